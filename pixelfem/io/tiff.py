"""TIFF files, in each layout that tifffile, ImageJ and OME give a stack."""

import html
import logging
import math
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pixelfem._utils.files import about, require_readable
from pixelfem._utils.limits import require_memory
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.io.axes import by_labels, letters_of
from pixelfem.io.calibration import Calibration, of_tiff
from pixelfem.io.pixels import MIN_IS_WHITE, PALETTE_INDICES, Array, Image, ValueScale, from_samples, grey_ramp, turned
from pixelfem.io.request import MAX_PAGES, MOST_CHANNELS, Request
from pixelfem.io.stored import Stored, images_of
from pixelfem.io.tiff_segments import require_whole_segments
from pixelfem.io.value_scale import rescaled

# As ImageJ numbers its calibration functions.
_STRAIGHT_LINE = 0


class _Plane(NamedTuple):
    """Where one channel of one slice is stored."""

    page: Any
    skipped: int = 0  # pages of data between the directory's own and this, in a stack that has one directory
    depth: int = 0
    sample: int | None = None  # None for all, as grey or colour with any alpha


def _is_colour(page: Any) -> bool:
    from tifffile import COMPRESSION, PHOTOMETRIC

    kind = page.photometric
    return bool(kind == PHOTOMETRIC.RGB or (kind == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG))


def _has_alpha(page: Any) -> bool:
    return bool(page.extrasamples and page.extrasamples[0])


def _may_be_stack(page: Any) -> bool:
    """Unless it is told otherwise, tifffile stores three or four slices as the planes of one colour image."""
    file = page.parent
    is_alone = len(file.pages) == 1 and not (file.is_imagej or file.is_ome)
    return _is_colour(page) and page.shaped[0] > 1 and is_alone and page.software.startswith("tifffile")


def _slices(pages: list[Any], axes: str, shape: tuple[int, ...], planes_are_slices: bool) -> list[list[_Plane]]:
    """The channels of each slice of one series. Its leading axes run over pages, separate samples and depth."""
    first = pages[0].keyframe
    separate, depth, *_, interleaved = first.shaped
    count = math.prod(shape) // first.size
    if count * separate * depth > 16 * MAX_PAGES:
        raise InputError(f"the file is over the limit of {MAX_PAGES:,} pages; split it")
    if len(pages) not in (1, count) or any(page is None for page in pages):
        raise EOFError("a page is missing")
    leading = next(end for end in range(len(shape) + 1) if math.prod(shape[:end]) == count * separate * depth)
    numbers, axes = np.arange(count * separate * depth).reshape(shape[:leading]), axes[:leading]
    of_samples = axes[leading - 1 - (depth > 1)] if separate > 1 else "S"
    is_whole = (_is_colour(first) or _has_alpha(first)) and of_samples in "SC" and not planes_are_slices
    if is_whole and separate > 1:
        numbers = numbers.take([0], leading - 1 - (depth > 1))
    channels = [axis for axis, letter in enumerate(axes) if letter in ("C" if planes_are_slices else "CS")]
    numbers = np.moveaxis(numbers, channels, range(-len(channels), 0))
    numbers = numbers.reshape(-1, math.prod(numbers.shape[leading - len(channels) :]))

    def planes(number: int) -> list[_Plane]:
        index, sample, level = np.unravel_index(number, (count, separate, depth))
        place = (pages[index], 0) if len(pages) == count else (first, int(index))
        samples = [None] if is_whole else range(interleaved) if interleaved > 1 else [int(sample)]
        return [_Plane(*place, int(level), one) for one in samples]

    return [[plane for number in row for plane in planes(number)] for row in numbers.tolist()]


def _require_spatial_axes(series: list[Any], are_separate: bool) -> None:
    """The pages of a film, or of several stacks, are no volume."""
    axes = [(letter, size) for letter, size in zip(series[0].axes, series[0].shape, strict=True) if size > 1]
    if times := dict(axes).get("T"):
        raise InputError(
            f"the file has a time axis of {times} frames; choose a page, or all for a batch. If the frames are slices, "
            "say so in ImageJ's Image > Properties, and save it again"
        )
    if len(leading := [size for letter, size in axes if letter not in "CSYX"]) > 1:
        raise InputError(
            f"the file has {leading[0]} stacks, along a time or channel axis; save one of them, or choose a page"
        )
    if are_separate and len(series) > 1:
        raise InputError(f"the file has {len(series)} separate images; save one of them, or choose a page")


def _stack(file: Any, request: Request) -> list[list[_Plane]]:
    pages = [page for page in islice(file.pages, 4 * MAX_PAGES + 1) if not getattr(page, "is_reduced", False)]
    if not pages:
        raise EOFError("a page is missing")
    if len(pages) > 4 * MAX_PAGES:
        request.pages(len(pages))
    planes_are_slices = (request.page is not None or request.ndim == 3) and _may_be_stack(pages[0])
    has_layout = file.is_imagej or file.is_ome or file.is_shaped or file.is_stk or file.is_lsm
    if not has_layout or file.series[0].kind in ("generic", "uniform"):
        stack = [one for page in pages for one in _slices([page], page.axes, page.shape, planes_are_slices)]
    else:
        whole = [series for series in file.series if not series.keyframe.is_reduced]
        if request.takes_volumes:
            _require_spatial_axes(whole, file.is_ome)
        stack = [one for series in whole for one in _slices(list(series), series.axes, series.shape, planes_are_slices)]
    if file.is_imagej and file.imagej_metadata.get("images", 1) > sum(map(len, stack)):
        raise EOFError("a slice is missing")
    return stack


def _chosen(stack: list[list[_Plane]], request: Request) -> list[_Plane]:
    # Without a word on its axes, tifffile files the slices of an ImageJ or OME stack as channels.
    if len(stack) == 1 and len(stack[0]) > 1 and request.channel is None:
        if (
            request.takes_volumes
            and len(stack[0]) <= MOST_CHANNELS
            and stack[0][0].page.parent.series[0].axes[0] == "C"
        ):
            raise InputError(f"the file has {len(stack[0])} channels or slices; choose a channel or a page, or all")
        return [stack[0][index] for index in request.pages(len(stack[0]), "channels or slices")]
    return [stack[index][request.one_channel(len(stack[index]))] for index in request.pages(len(stack))]


@contextmanager
def _opened(handle: Any) -> Iterator[None]:
    """The other files of a set are kept closed, since they may be thousands."""
    was_closed = handle.closed
    handle.open()
    try:
        yield
    finally:
        if was_closed:
            handle.close()


def _stored(page: Any, skipped: int) -> Array:
    """The axes are separate samples, depth, rows, columns and interleaved samples."""
    handle, first = page.parent.filehandle, page.keyframe
    ends = [start + count for start, count in zip(page.dataoffsets, page.databytecounts, strict=True)]
    if max(ends) + skipped * first.nbytes > handle.size:
        raise EOFError("the pixel data runs past the end of the file")
    if not skipped:
        require_whole_segments(page)
        return page.asarray(squeeze=False).reshape(first.shaped)
    handle.seek(page.dataoffsets[0] + skipped * first.nbytes)
    return handle.read_array(page.parent.byteorder + first.dtype.char, first.size).reshape(first.shaped)


def _value_scale(file: Any) -> ValueScale | None:
    """ImageJ stores signed numbers plus 32768, for one, and shows them without."""
    facts = (file.is_imagej and file.imagej_metadata) or {}
    if "cf" not in facts:
        return None
    if facts["cf"] != _STRAIGHT_LINE or not facts.get("c1"):
        message = "ImageJ's calibration of the values is a curve, which is not applied; levels are the stored numbers"
        warnings.warn(message, PixelfemWarning, stacklevel=2)
        return None
    return ValueScale(float(facts["c1"]), float(facts.get("c0", 0)), "ImageJ's calibration")


def other_files_of_set(path: Path) -> list[Path]:
    """Returns the other files that an OME-TIFF says its image lies in, or its metadata."""
    import tifffile

    with tifffile.TiffFile(path, _multifile=False) as file:
        description = file.ome_metadata or ""
    own = re.search(r"<(?:\w+:)?OME\s[^>]*?UUID=\"([^\"]*)", description)
    listed = re.findall(r"<(?:\w+:)?UUID\s[^>]*?FileName=\"([^\"]*)\"[^>]*>\s*([^<\s]*)", description)
    names = [name for name, uuid in listed if not (own and uuid == own[1])]
    names += re.findall(r"<(?:\w+:)?BinaryOnly\s[^>]*?MetadataFile=\"([^\"]*)", description)
    return [path.parent / name for name in dict.fromkeys(map(html.unescape, names)) if name != path.name]


def _with_labelled_axes(file: Any, request: Request) -> list[Image] | None:
    """tifffile stores the last two axes as rows and columns, whatever it is told that they are."""
    series = file.series[0] if file.is_shaped and not (file.is_imagej or file.is_ome) else None
    letters = series and letters_of(series.axes)
    if not (series and letters) or re.search("yxc?$", letters):
        return None
    require_memory(2 * series.nbytes, "this TIFF, which cannot be read in part,")
    for page in series:
        require_whole_segments(page)
    stored = Stored(series.shape, series.dtype, lambda window: series.asarray()[window])
    return images_of(by_labels(stored, letters, request), request)


def _image(plane: _Plane, stored: Array, calibration: Calibration | None) -> Image:
    from tifffile import PHOTOMETRIC

    page = plane.page.keyframe
    kind, white = page.photometric, 1.0 if stored.dtype.kind == "f" else 2**page.bitspersample - 1
    if stored.dtype.kind not in "biuf" or not (_is_colour(page) or kind in (0, 1, PHOTOMETRIC.PALETTE)):
        raise InputError("this TIFF holds no plain grey, palette or RGB pages; convert it to one of those")
    samples = np.moveaxis(stored[:, plane.depth], 0, 2).reshape(*stored.shape[2:4], -1)
    colours = 3 if _is_colour(page) and plane.sample is None else 1
    samples = samples[:, :, : colours + _has_alpha(page)] if plane.sample is None else samples[:, :, [plane.sample]]
    facts: dict[str, Any] = {"palette": grey_ramp(int(white) + 1)} if page.bitspersample < 8 else {}
    if kind == PHOTOMETRIC.PALETTE:
        palette = page.colormap.T
        facts = {"palette": palette >> 8 if palette.max() > 255 else palette, "meaning": PALETTE_INDICES}
    elif kind == PHOTOMETRIC.MINISWHITE:
        facts = {"meaning": MIN_IS_WHITE}
        if samples.dtype.kind in "bu" and page.bitspersample <= 16:
            facts["palette"] = grey_ramp(int(white) + 1)[::-1]
    image = turned(
        from_samples(samples, colours, white, calibration=calibration, **facts), page.tags.valueof("Orientation")
    )
    is_grey = (samples[:, :, 1:3] == samples[:, :, :1]).all() and (image.opaque is None or image.opaque.all())
    return replace(image, may_be_stack=colours == 3 and not is_grey and _may_be_stack(page))


def read_tiff(path: Path, request: Request) -> list[Image]:
    """One file of an OME set stands for the whole set."""
    import tifffile

    others = [] if request.is_one_slice else other_files_of_set(path)
    for other in others:
        with about(f"it is one file of an OME set, with {other.name}"):
            require_readable(other)
        if not other.name.lower().endswith((".tif", ".tiff", ".btf", ".tf2", ".tf8")):
            raise InputError(
                f"it is one file of an OME set, which {other.name} describes; open that in Fiji with Bio-Formats, and "
                "save a TIFF stack"
            )
    complaints: list[logging.LogRecord] = []
    thread = threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        """Keeps what tifffile says in this thread, instead of printing it."""
        if record.thread == thread:
            complaints.append(record)
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        with tifffile.TiffFile(path, _multifile=bool(others)) as file:
            if (labelled := _with_labelled_axes(file, request)) is not None:
                return labelled
            stack = _stack(file, request)
            if any("page offset" in record.getMessage() for record in complaints):
                raise EOFError("a page is missing")
            planes = _chosen(stack, request)
            pages = {(id(plane.page), plane.skipped): plane.page.keyframe for plane in planes}
            first = planes[0].page.keyframe
            sizes = [page.size // page.samplesperpixel * max(1, page.samplesperpixel // 4) for page in pages.values()]
            height, width = (first.imagelength, first.imagewidth)[
                :: -1 if first.tags.valueof("Orientation", 1) > 4 else 1
            ]
            request.admit(len(planes), height, width, decoded=sum(sizes))
            images, last, calibration, scale = [], None, of_tiff(file), _value_scale(file)
            for plane in planes:
                if (key := (id(plane.page), plane.skipped)) != last:
                    with _opened(plane.page.parent.filehandle):
                        last, stored = key, _stored(plane.page, plane.skipped)
                images.append(rescaled(request.cut(_image(plane, stored, calibration)), scale))
            return images
    finally:
        logger.removeFilter(note)
