"""Reads images and volumes with the numbers that they store or stand for, before any palette or inversion."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pixelfem._utils.files import about
from pixelfem._utils.tensors import to_numpy
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.io.calibration import for_volume
from pixelfem.io.formats import failures_named, read_pages
from pixelfem.io.pixels import MIN_IS_WHITE, PALETTE_INDICES, Image, Page, rearranged
from pixelfem.io.request import Request, checked_crop, checked_shape
from pixelfem.io.stored import Stored, images_of

_BYTES_PER_PIXEL, _BYTES_PER_VOXEL = 24, 8


def _in_one_palette(pages: list[Image]) -> list[Image]:
    """Some programs give each slice a palette of its own. Its indices then mean nothing, and its colours do."""
    palettes = [page.palette for page in pages if page.palette is not None]
    if len(palettes) < len(pages) or all(np.array_equal(palette, palettes[0]) for palette in palettes):
        return pages
    shown = [np.asarray(page.palette, np.uint8).take(page.values, 0) for page in pages]
    facts: dict[str, Any] = {"palette": None, "white": 255, "meaning": "the greys as shown, since the palettes differ"}
    return [replace(page, values=colours, **facts) for page, colours in zip(pages, shown, strict=True)]


def _in_one_polarity(pages: list[Image]) -> list[Image]:
    """A value is the stored number, whichever way a page is to be shown."""
    plain = [page for page in pages if page.meaning != MIN_IS_WHITE]
    if len(plain) in (0, len(pages)) or plain[0].meaning == PALETTE_INDICES:
        return pages
    message = (
        "some pages are min-is-white and others min-is-black; their stored numbers are taken, and none is inverted"
    )
    warnings.warn(message, PixelfemWarning, stacklevel=2)
    shown: dict[str, Any] = {"meaning": plain[0].meaning, "palette": plain[0].palette}
    return [replace(page, **shown) if page.meaning == MIN_IS_WHITE else page for page in pages]


def _joined(pages: list[Image]) -> Image:
    first = (pages := _in_one_palette(_in_one_polarity(pages)))[0]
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


def _in_dimension(image: Image, ndim: int, is_size_given: bool) -> Image:
    """With a step for each of its directions."""
    if calibration := image.calibration:
        calibration = (
            for_volume(calibration) if ndim == 3 else calibration._replace(steps=calibration.steps[:2], doubt="")
        )
        if calibration.doubt and not is_size_given:
            warnings.warn(f"{calibration.doubt}; if it is another, give the voxel size", PixelfemWarning, stacklevel=4)
    return replace(image, ndim=ndim, calibration=calibration)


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
    is_size_given: bool = False,
) -> Image:
    """An image or a volume. Without `ndim` or a page, several slices are a volume. If the user has given a size, it
    does not matter whether the file's is in doubt."""
    if not (channel is None or (isinstance(channel, int) and not isinstance(channel, bool))):
        raise InputError(f"channel is {channel!r}; pass a number from 0")
    if not (page in (None, "all") or (isinstance(page, int) and not isinstance(page, bool))):
        raise InputError(f"page is {page!r}; pass a number from 0, or 'all'")
    if ndim not in (None, 2, 3) or (ndim == 3 and page is not None):
        raise InputError(f"ndim is {ndim!r}; pass 2 for images, or 3 for a volume, which takes no page")
    shape = None if shape is None else checked_shape(shape)
    request = Request(page, bytes_per_pixel, channel, ndim, checked_crop(crop), shape, dtype, dataset)
    if isinstance(source, str | os.PathLike):
        with about(source), failures_named():
            image = _joined(read_pages(Path(source), request))
        return _in_dimension(image, request.ndim_of(len(image.values)), is_size_given)
    if any(option is not None for option in (shape, dtype, dataset)):
        raise InputError("shape, dtype and dataset are for a file, and this is an array; leave them out")
    if isinstance(source, Image):
        if page not in (None, "all") or channel is not None:
            raise InputError("this image has been read already; pass page and channel to read_image")
        ndim = ndim or (2 if page else source.ndim)
        request = replace(request, ndim=ndim, page=None if ndim == 3 else "all")
        pages = request.pages(len(source.values))
        return _in_dimension(
            request.cut(rearranged(source, lambda array: array[pages.start : pages.stop])),
            ndim,
            is_size_given or source.ndim == 3,
        )
    if isinstance(source, Tensor):
        source = to_numpy(source.float() if source.dtype == torch.bfloat16 else source)
    image = _joined(images_of(Stored.of(np.asarray(source)), request))
    return _in_dimension(image, request.ndim_of(len(image.values)), is_size_given)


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

    Where ImageJ, DICOM or NIfTI say what the stored numbers stand for, it returns those values, and `meaning` says so.

    Args:
        source: a TIFF stack; a RAW, DICOM, NRRD, MetaImage, NIfTI, MRC, VTK, HDF5, MATLAB, .npy or .npz file; a folder
            or a pattern of slices, or of a DICOM series; a zip archive of one of those; or an array or a tensor.
        crop: the slices, rows and columns to keep, as slices, as pairs or as text such as "0:64,:,10:-10". The rest is
            never held in memory, except from VTK files and older MATLAB ones.
        shape: of a RAW file: (D, H, W).
        dtype: of a RAW file, such as "uint16", which is little-endian, or ">u2". By default uint8.
        dataset: the name of the array in a file that has several, or the number or description of a DICOM series.
        channel: of a file that has several.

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
