"""Reads images and volumes with the numbers that they store, before any palette, scaling or inversion."""

import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pixelfem._utils.files import about, require_readable
from pixelfem._utils.tensors import to_numpy
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.io import containers, folders, headers
from pixelfem.io.arrays import read_npy
from pixelfem.io.bitmaps import read_netpbm, read_with_pillow
from pixelfem.io.pixels import Image, Page, rearranged
from pixelfem.io.request import Request, checked_crop, checked_shape
from pixelfem.io.stored import Stored, images_of
from pixelfem.io.text import read_text_array
from pixelfem.io.tiff import read_tiff

MAX_FILE_BYTES = 1 << 33
TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".asc")
_BYTES_PER_PIXEL, _BYTES_PER_VOXEL = 24, 8
_PILLOW_FORMATS = {b"\x89P": "PNG", b"\xff\xd8": "JPEG", b"BM": "BMP"}
_BY_SUFFIX: dict[str, Callable[[Path, Request], Stored]] = {
    **dict.fromkeys((".mhd", ".mha"), headers.read_metaimage),
    **dict.fromkeys((".nrrd", ".nhdr"), headers.read_nrrd),
    **dict.fromkeys((".nii", ".hdr"), containers.read_nifti),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs"), containers.read_hdf5),
}
_BY_START = {b"NRRD": headers.read_nrrd, b"\x89HDF": containers.read_hdf5}


def _in_one_palette(pages: list[Image]) -> list[Image]:
    """Some programs give each slice a palette of its own. Its indices then mean nothing, and its colours do."""
    palettes = [page.palette for page in pages if page.palette is not None]
    if len(palettes) < len(pages) or all(np.array_equal(palette, palettes[0]) for palette in palettes):
        return pages
    shown = [np.asarray(page.palette, np.uint8).take(page.values, 0) for page in pages]
    facts: dict[str, Any] = {"palette": None, "white": 255, "meaning": "the greys as shown, since the palettes differ"}
    return [replace(page, values=colours, **facts) for page, colours in zip(pages, shown, strict=True)]


def _joined(pages: list[Image]) -> Image:
    first = (pages := _in_one_palette(pages))[0]
    for index, page in enumerate(pages):
        if (page.values.shape, page.white, page.meaning) != (first.values.shape, first.white, first.meaning):
            raise InputError(f"page {index} differs from the first in its size or kind; choose one page")
    values = np.concatenate([page.values for page in pages])
    if values.ndim == 4 and (values[..., 1:] == values[..., :1]).all():
        values = values[..., 0]
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise InputError("the image has a NaN or an infinity; replace it with a number")
    opaque = None
    if not all(page.opaque is None or page.opaque.all() for page in pages):
        opaque = np.concatenate(
            [np.ones(page.shape, dtype=bool) if page.opaque is None else page.opaque for page in pages]
        )
    meaning = "grey levels, and a colour has its brightness" if values.ndim == 4 else first.meaning
    values = np.ascontiguousarray(values, np.uint8 if values.dtype == bool else values.dtype.newbyteorder("="))
    return replace(first, values=values, opaque=opaque, meaning=meaning)


def _in_dimension(image: Image, ndim: int) -> Image:
    """With a step for each of its directions."""
    if calibration := image.calibration:
        if len(steps := calibration.steps) < ndim:
            message = "the file gives no distance between its slices; unless that is a pixel's width, give the size"
            warnings.warn(message, PixelfemWarning, stacklevel=4)
            calibration = calibration._replace(source=f"{calibration.source}, with z assumed")
        calibration = calibration._replace(steps=(*steps, steps[0])[:ndim])
    return replace(image, ndim=ndim, calibration=calibration)


@contextmanager
def _damage_named() -> Iterator[None]:
    """The decoders raise all kinds of error for a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore", record=True) as said:
            warnings.simplefilter("always", PixelfemWarning)
            yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"the image is truncated or damaged ({cause}); copy or export it again") from None
    for warning in said or ():
        warnings.warn(warning.message, stacklevel=5)


def _stored(path: Path, start: bytes, request: Request) -> Stored:
    suffix = folders.suffix_of(path)
    if reader := _BY_START.get(start) or _BY_SUFFIX.get(suffix):
        return reader(path, request)
    if suffix == ".npz" and start.startswith(b"PK"):
        return containers.read_npz(path, request)
    if start == b"\x93NUM" or suffix in (".npy", ".npz"):
        return Stored.of(read_npy(path, mapped_from=2))
    if path.suffix.lower() in TEXT_SUFFIXES:
        return Stored.of(read_text_array(path))
    raise InputError(
        "this is not a PNG, TIFF, BMP, JPEG, PGM, PPM, NRRD, MetaImage, NIfTI, HDF5, .npy, .npz or zip file, nor a "
        f"text array ({', '.join(TEXT_SUFFIXES)}); convert it, or give the shape and dtype of a RAW file"
    )


def _pages_of_file(path: Path, request: Request) -> list[Image]:
    require_readable(path)
    with path.open("rb") as file:
        start = file.read(4)
    suffix, is_tiff = folders.suffix_of(path), start in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
    has_header = suffix in (*folders.SLICE_SUFFIXES, *folders.HEADER_SUFFIXES)
    if has_header and (request.shape or request.dtype is not None):
        raise InputError("shape and dtype are for a RAW file, and this one has a header; leave them out")
    if request.dataset is not None and not (
        suffix == ".npz" or containers.read_hdf5 in (_BY_START.get(start), _BY_SUFFIX.get(suffix))
    ):
        raise InputError("dataset is for an HDF5 or .npz file; leave it out")
    if suffix == ".img" and not request.shape and path.with_suffix(".hdr").exists():
        return _pages_of_file(path.with_suffix(".hdr"), request)
    if request.shape or suffix in folders.RAW_SUFFIXES:
        return images_of(headers.read_raw(path, request), request)
    if is_tiff:
        return read_tiff(path, request)
    is_text = suffix in TEXT_SUFFIXES  # whose title may start like a bitmap
    is_netpbm = re.match(rb"P[1-6][\s#]", start) and not is_text
    if not is_netpbm and (start[:2] not in _PILLOW_FORMATS or (is_text and start.startswith(b"BM"))):
        return images_of(_stored(path, start, request), request)
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"the file is over the limit of {MAX_FILE_BYTES >> 30} GB; split it")
    pages = read_netpbm(path, request) if is_netpbm else read_with_pillow(path, request, _PILLOW_FORMATS[start[:2]])
    return [request.cut(page) for page in pages]


def _pages(path: Path, request: Request) -> list[Image]:
    def of_files(files: list[Path]) -> list[Image]:
        if len(files) > 1:
            return folders.read_slices(files, request, _pages_of_file)
        with about(files[0].name):
            return _pages_of_file(files[0], request)

    if path.is_dir() or folders.is_pattern(path):
        return of_files(folders.files_of(path))
    if path.suffix.lower() != ".zip":
        return _pages_of_file(path, request)
    require_readable(path)
    with folders.unpacked(path, request) as files:
        return [rearranged(page, np.array) for page in of_files(files)]  # none may stay mapped


def read_scan(
    source: Any,
    page: Page = None,
    *,
    ndim: int | None = None,
    bytes_per_pixel: Callable[[int], float] = lambda _: _BYTES_PER_PIXEL,
    channel: int | None = None,
    crop: Any = None,
    shape: Any = None,
    dtype: Any = None,
    dataset: str | None = None,
) -> Image:
    """An image or a volume. Without `ndim` or a page, several slices are a volume."""
    if not (channel is None or (isinstance(channel, int) and not isinstance(channel, bool))):
        raise InputError(f"channel is {channel!r}; pass a number from 0")
    if not (page in (None, "all") or (isinstance(page, int) and not isinstance(page, bool))):
        raise InputError(f"page is {page!r}; pass a number from 0, or 'all'")
    if ndim not in (None, 2, 3) or (ndim == 3 and page is not None):
        raise InputError(f"ndim is {ndim!r}; pass 2 for images, or 3 for a volume, which takes no page")
    shape = None if shape is None else checked_shape(shape)
    request = Request(page, bytes_per_pixel, channel, ndim, checked_crop(crop), shape, dtype, dataset)
    if isinstance(source, str | os.PathLike):
        with about(source), _damage_named():
            image = _joined(_pages(Path(source), request))
        return _in_dimension(image, request.ndim_of(len(image.values)))
    if any(option is not None for option in (shape, dtype, dataset)):
        raise InputError("shape, dtype and dataset are for a file, and this is an array; leave them out")
    if isinstance(source, Image):
        if page not in (None, "all") or channel is not None:
            raise InputError("this image has been read already; pass page and channel to read_image")
        ndim = ndim or (2 if page else source.ndim)
        request = replace(request, ndim=ndim, page=None if ndim == 3 else "all")
        pages = request.pages(len(source.values))
        return _in_dimension(request.cut(rearranged(source, lambda array: array[pages.start : pages.stop])), ndim)
    if isinstance(source, Tensor):
        source = to_numpy(source.float() if source.dtype == torch.bfloat16 else source)
    image = _joined(images_of(Stored.of(np.asarray(source)), request))
    return _in_dimension(image, request.ndim_of(len(image.values)))


def read_image(
    source: Any, page: Page = None, *, bytes_per_pixel: float = _BYTES_PER_PIXEL, channel: int | None = None
) -> Image:
    """Reads the numbers that an image stores.

    Args:
        source: a file, an array or a tensor.
        page: of a stack, counting from 0, or "all".
        bytes_per_pixel: what would not fit in memory at this rate is refused from the header.
        channel: of a TIFF that has several.

    Returns:
        An `Image`.

    Raises:
        InputError: the file is damaged, of an unknown kind or over the limits, or needs a page or a channel.
    """
    return read_scan(source, page, ndim=2, bytes_per_pixel=lambda _: bytes_per_pixel, channel=channel)


def read_volume(
    source: Any,
    *,
    crop: Any = None,
    shape: Any = None,
    dtype: Any = None,
    dataset: str | None = None,
    channel: int | None = None,
) -> Image:
    """Reads the numbers that a volume stores, and the size of its voxels.

    Args:
        source: a TIFF stack; a RAW, NRRD, MetaImage, NIfTI, HDF5, .npy or .npz file; a folder or a pattern of slices; a
            zip archive of one of those; or an array or a tensor.
        crop: the slices, rows and columns to keep, as slices, as pairs or as text such as "0:64,:,10:-10". The rest is
            never held in memory.
        shape: of a RAW file: (D, H, W).
        dtype: of a RAW file, such as "uint16", which is little-endian, or ">u2". By default uint8.
        dataset: the name of the array, in an HDF5 or .npz file that has several.
        channel: of a TIFF that has several.

    Returns:
        An `Image`, whose `values` are [D, H, W], and whose `spacing` is (hx, hy, hz) or None.

    Raises:
        InputError: the file is damaged, of an unknown kind or over the limits, a slice is missing or of another size,
            or there is a time or channel axis.

    Example:
        >>> pf.io.read_volume(torch.zeros(10, 20, 30), crop="2:6,:,:10").shape
        (4, 20, 10)
    """
    options: dict[str, Any] = {"crop": crop, "shape": shape, "dtype": dtype, "dataset": dataset, "channel": channel}
    return read_scan(source, ndim=3, bytes_per_pixel=lambda _: _BYTES_PER_VOXEL, **options)
