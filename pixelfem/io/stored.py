"""Arrays in files, of which only the header has been read, and the images that they hold."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import IO, Any, NamedTuple

import numpy as np

from pixelfem.errors import InputError
from pixelfem.io.calibration import Calibration
from pixelfem.io.pixels import Array, Image, from_samples, grey_ramp
from pixelfem.io.request import MAX_PIXELS, Request

Window = tuple[slice, ...]
Opener = Callable[[], AbstractContextManager[IO[bytes]]]


class Stored(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Window], Array]  # what lies within one slice for each axis
    calibration: Calibration | None = None
    may_be_colours: bool = False  # a last axis of three or four

    @classmethod
    def of(cls, array: Any) -> "Stored":
        return cls(array.shape, array.dtype, array.__getitem__, may_be_colours=True)


def require_length(found: int, shape: tuple[int, ...], dtype: np.dtype, what: str = "the file") -> None:
    if found < (needed := math.prod(shape) * dtype.itemsize):
        raise InputError(
            f"{what} is truncated: {' x '.join(map(str, shape))} values of {dtype.name} take {needed:,} bytes, "
            f"and it has {max(found, 0):,}; copy it again"
        )


def in_stream(opened: Opener, start: int, shape: tuple[int, ...], dtype: np.dtype) -> Callable[[Window], Array]:
    """Reads layer by layer, so that a crop of a large compressed array takes little memory."""

    def read(window: Window) -> Array:
        outer = next((axis for axis, size in enumerate(shape) if size > 1), 0)
        if math.prod(shape[outer + 1 :]) > MAX_PIXELS:
            raise InputError(f"one layer of the array is over the limit of {MAX_PIXELS:,} values; split it")
        layers, size = range(shape[outer])[window[outer]], math.prod(shape[outer + 1 :]) * dtype.itemsize
        found = np.empty([len(range(count)[part]) for count, part in zip(shape, window, strict=True)], dtype)
        with opened() as stream:
            stream.seek(start + layers.start * size)
            for index in range(len(layers)):
                if len(content := stream.read(size)) < size:
                    raise EOFError("the data end before the array does")
                found[(0,) * outer + (index,)] = np.frombuffer(content, dtype).reshape(shape[outer + 1 :])[
                    window[outer + 1 :]
                ]
            stream.read(1)  # at its end, a decompressor checks the sum
        return found

    return read


def _roles(stored: Stored, request: Request) -> tuple[int | None, int, int, int | None]:
    """The axes of the pages, the rows, the columns and the colours."""
    shape = stored.shape
    axes = list(range(len(shape)))
    has_colours = len(shape) > 2 and shape[-1] in (1, 3, 4) and stored.may_be_colours
    has_colours &= len(shape) > 3 or (request.page is None and request.ndim != 3 and len(request.crop) != 3)
    colours = axes.pop() if has_colours else None
    for axis in [axis for axis in axes if shape[axis] == 1][: max(len(axes) - 3, 0)]:
        axes.remove(axis)
    if len(axes) not in (2, 3) or stored.dtype.kind not in "biuf":
        cause = (
            "it has a time or channel axis, so save one volume of it"
            if len(axes) > 3
            else "pass [H, W] or [P, H, W] of real numbers"
        )
        raise InputError(f"an array of shape {list(shape)} and dtype {stored.dtype} is no image or volume; {cause}")
    return axes[0] if len(axes) == 3 else None, axes[-2], axes[-1], colours


def images_of(stored: Stored, request: Request) -> list[Image]:
    pages, rows, columns, colours = _roles(stored, request)
    chosen, _ = request.pages(1 if pages is None else stored.shape[pages]), request.one_channel(1)
    request.admit(len(chosen), stored.shape[rows], stored.shape[columns])
    parts = dict(zip((rows, columns), request.window(stored.shape[rows], stored.shape[columns]), strict=True))
    parts |= {} if pages is None else {pages: slice(chosen.start, chosen.stop)}
    array = np.asarray(stored.read(tuple(parts.get(axis, slice(None)) for axis in range(len(stored.shape)))))
    array = array.reshape(len(chosen), array.shape[rows], array.shape[columns], -1)
    is_unit = array.dtype == bool or (array.dtype.kind == "f" and array.max() <= 1)
    white = 1 if is_unit else 65535 if array.dtype.str[1:] == "u2" else 255
    facts: dict[str, Any] = {"palette": grey_ramp(2)} if array.dtype == bool else {}
    facts |= {"meaning": "the array's numbers", "calibration": stored.calibration}
    return [from_samples(page, 1 if colours is None or array.shape[3] == 1 else 3, white, **facts) for page in array]
