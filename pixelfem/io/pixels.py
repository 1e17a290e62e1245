"""An image or a volume as it is stored."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pixelfem.io.calibration import Calibration

PALETTE_INDICES = "palette indices"
MIN_IS_WHITE = "the stored numbers, of which 0 is shown as white"

Page = int | Literal["all"] | None
Array = NDArray[Any]


class ValueScale(NamedTuple):
    """A value is `slope` times the stored number plus `intercept`."""

    slope: float
    intercept: float
    source: str
    stored: Any = None  # the stored numbers' dtype, once it has been applied

    def describe(self) -> str:
        """Returns what the values are, in words."""
        factor = "" if self.slope == 1 else f" x {self.slope:.6g}"
        sign = "-" if self.intercept < 0 else "+"
        term = f" {sign} {abs(self.intercept):.6g}" if self.intercept else ""
        return f"the stored numbers{factor}{term}, by {self.source}"


@dataclass(frozen=True, repr=False)
class Image:
    """Pages or the slices of a volume, the right way up, as `read_image` and `read_volume` return them.

    Attributes:
        values: [P, H, W], or [P, H, W, 3] if some pixel is not grey. They are the stored numbers, unless the file says
            what those stand for.
        opaque: bool [P, H, W], if the file has transparency.
        palette: [N, 3] from 0 to 255: how each stored number is shown, unless that is plain.
        white: the stored number of full brightness.
        meaning: what the numbers are, in words.
        may_be_stack: whether its colour planes may be slices, which tifffile stores the same way.
        ndim: 3 if its pages are the slices of one volume, and otherwise 2.
        calibration: the size of a pixel or voxel, with its unit and its source, if the file gives one.
        scale: the `slope` and `intercept` that ImageJ's or DICOM's stored numbers were turned into `values` with.
    """

    values: Array
    opaque: Array | None = None
    palette: Array | None = None
    white: float = 255
    meaning: str = "the stored grey levels"
    may_be_stack: bool = False
    ndim: int = 2
    calibration: Calibration | None = None
    scale: ValueScale | None = None

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """The size of a pixel or voxel along x, y and z, if the file gives it."""
        return self.calibration.steps if self.calibration else None

    @property
    def unit(self) -> str:
        """Of `spacing`, if the file names one."""
        return self.calibration.unit if self.calibration else ""

    @property
    def shape(self) -> tuple[int, int, int]:
        """Pages, rows and columns."""
        return self.values.shape[0], self.values.shape[1], self.values.shape[2]

    def __repr__(self) -> str:
        return f"Image({' x '.join(map(str, self.values.shape))}, {self.values.dtype}; values are {self.meaning})"


def from_samples(samples: Array, colours: int, white: float, **facts: Any) -> Image:
    """From [H, W, S]. A sample after the colours is alpha."""
    if samples.shape[2] > colours:
        facts["opaque"] = samples[None, :, :, colours] > white / 2
    return Image(samples[None, :, :, :3] if colours == 3 else samples[None, :, :, 0], white=white, **facts)


def turned(image: Image, orientation: Any) -> Image:
    """By the orientation tag of TIFF and EXIF."""

    def turn(array: Array) -> Array:
        array = array.swapaxes(1, 2) if orientation in (5, 6, 7, 8) else array
        return array[:, :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]

    if image.calibration and orientation in (5, 6, 7, 8):
        x, y, *z = image.calibration.steps
        image = replace(image, calibration=image.calibration._replace(steps=(y, x, *z)))
    return rearranged(image, turn)


def rearranged(image: Image, function: Callable[[Array], Array]) -> Image:
    return replace(
        image, values=function(image.values), opaque=None if image.opaque is None else function(image.opaque)
    )


def grey_ramp(count: int) -> Array:
    return np.linspace(0, 255, count).round()[:, None].repeat(3, 1)
