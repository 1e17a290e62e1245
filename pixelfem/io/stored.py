"""Arrays in files, of which only the header has been read, and the images that they hold."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pixelfem.errors import InputError
from pixelfem.io.calibration import Calibration
from pixelfem.io.pixels import Array, Image, from_samples, grey_ramp
from pixelfem.io.request import Request

Window = tuple[slice, ...]
_MOST_LISTED = 8


class Stored(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Window], Array]  # what lies within one slice for each axis
    calibration: Calibration | None = None
    may_be_colours: bool = False  # a last axis of three or four
    has_chosen_channel: bool = False
    meaning: str = "the array's numbers"

    @classmethod
    def of(cls, array: Any) -> "Stored":
        return cls(array.shape, array.dtype, array.__getitem__, may_be_colours=True)


def require_length(found: int, shape: tuple[int, ...], dtype: np.dtype, what: str = "the file") -> None:
    if found < (needed := math.prod(shape) * dtype.itemsize):
        raise InputError(
            f"{what} is truncated: {' x '.join(map(str, shape))} values of {dtype.name} take {needed:,} bytes, "
            f"and it has {max(found, 0):,}; copy it again"
        )


def chosen_array(shapes: Mapping[str, tuple[int, ...]], name: str | None) -> str:
    """The array that is named, or else the only one of three axes or more, or the only one of two. The last part of a
    path will do for a name, if it is the only such."""
    if name is not None:
        if name.strip("/") in shapes:
            return name.strip("/")
        if len(ending_so := [key for key in shapes if key.endswith(f"/{name}")]) == 1:
            return ending_so[0]
    found = [key for key in shapes if len(shapes[key]) > 2] or [key for key in shapes if len(shapes[key]) == 2]
    if name is None and len(found) == 1:
        return found[0]
    if not found:
        raise InputError("the file holds no array of two or three axes; check that it is the right one")
    listed = ", ".join(f"{key!r} {list(shapes[key])}" for key in found[:_MOST_LISTED])
    cause = "the file holds several arrays" if name is None else f"there is no dataset {name!r}"
    raise InputError(f"{cause}; choose a dataset from: {listed}{' and more' * (len(found) > _MOST_LISTED)}")


def _roles(stored: Stored, request: Request) -> tuple[int | None, int, int, int | None]:
    """The axes of the pages, the rows, the columns and the colours."""
    shape = stored.shape
    axes = list(range(len(shape)))
    has_colours = len(shape) > 2 and shape[-1] in (1, 3, 4) and stored.may_be_colours
    has_colours &= len(shape) > 3 or request.may_mean_colours
    has_colours |= len(shape) > 3 and shape[-1] == 1  # one component, and no volume that is one column wide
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
    chosen = request.pages(1 if pages is None else stored.shape[pages])
    if not stored.has_chosen_channel:
        request.one_channel(1)
    request.admit(len(chosen), stored.shape[rows], stored.shape[columns])
    parts = dict(zip((rows, columns), request.window(stored.shape[rows], stored.shape[columns]), strict=True))
    parts |= {} if pages is None else {pages: slice(chosen.start, chosen.stop)}
    array = np.asarray(stored.read(tuple(parts.get(axis, slice(None)) for axis in range(len(stored.shape)))))
    array = array.reshape(len(chosen), array.shape[rows], array.shape[columns], -1)
    is_unit = array.dtype == bool or (array.dtype.kind == "f" and array.max() <= 1)
    white = 1 if is_unit else 65535 if array.dtype.str[1:] == "u2" else 255
    facts: dict[str, Any] = {"palette": grey_ramp(2)} if array.dtype == bool else {}
    facts |= {"meaning": stored.meaning, "calibration": stored.calibration}
    return [from_samples(page, 1 if colours is None or array.shape[3] == 1 else 3, white, **facts) for page in array]
