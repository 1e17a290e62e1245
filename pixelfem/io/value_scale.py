"""Files whose stored numbers stand for others: ImageJ's calibration of values, and DICOM's rescaling."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pixelfem.errors import PixelfemWarning
from pixelfem.io.pixels import Image, ValueScale

_WHOLE_TYPES = (np.int16, np.int32, np.int64)


def rescaled(image: Image, scale: ValueScale | None) -> Image:
    """Returns the image with the values that the file's own viewer shows. Their type follows from the stored one."""
    stored = image.values
    if scale is None or (scale.slope, scale.intercept) == (1, 0) or stored.ndim == 4 or image.palette is not None:
        return image
    dtype: Any = np.float64 if stored.dtype.itemsize > 2 else np.float32
    if stored.dtype.kind in "iu" and stored.dtype.itemsize < 8 and scale.slope == 1 and scale.intercept % 1 == 0:
        least, greatest = (
            int(end + scale.intercept) for end in (np.iinfo(stored.dtype).min, np.iinfo(stored.dtype).max)
        )
        fitting = (one for one in _WHOLE_TYPES if np.iinfo(one).min <= least and greatest <= np.iinfo(one).max)
        dtype = next(fitting, np.float64)
    values = (stored * float(scale.slope) + np.float64(scale.intercept)).astype(dtype)
    return replace(image, values=values, meaning=scale.describe(), scale=scale._replace(stored=stored.dtype))


def as_stored(image: Image) -> Image:
    """Undoes `rescaled`."""
    if (scale := image.scale) is None:
        return image
    values = np.empty(image.shape, scale.stored)
    for page, shown in zip(values, image.values, strict=True):
        numbers = (shown.astype(np.float64) - scale.intercept) / scale.slope
        page[:] = numbers if values.dtype.kind == "f" else np.rint(numbers)
    return replace(image, values=values, meaning=f"the stored numbers, without {scale.source}", scale=None)


def _fit(image: Image, selectors: Sequence[Any], threshold: Any) -> tuple[bool, bool] | None:
    """Whether the numbers that a user names, if any, make sense as rescaled values, and as stored ones."""
    scale = image.scale
    assert scale is not None
    low, high = float(image.values.min()), float(image.values.max())
    cuts = [cut for cut in np.ravel(threshold).tolist() if isinstance(cut, Real)]
    numbers = [one for one in selectors if isinstance(one, Real)]
    ranges = [one for one in selectors if isinstance(one, list | tuple) and all(isinstance(end, Real) for end in one)]
    if not (cuts or numbers or ranges):
        return None

    def make_sense(slope: float, intercept: float) -> bool:
        def shown(number: Any) -> float:
            return slope * number + intercept

        if cuts:
            return all(low < shown(cut) <= high for cut in cuts)
        if threshold is not None:
            return all(low <= shown(number) <= high for number in numbers)
        is_present = all(np.isclose(image.values, shown(number), 0, abs(scale.slope) / 4).any() for number in numbers)
        return is_present and all(min(map(shown, one)) <= high and max(map(shown, one)) >= low for one in ranges if one)

    return make_sense(1, 0), make_sense(scale.slope, scale.intercept)


def in_meant_numbers(image: Image, selectors: Sequence[Any], threshold: Any, prefers_stored: bool = False) -> Image:
    """Returns the image in its rescaled values, unless the phases and thresholds can only mean the stored ones.

    A problem file that does not say `calibrated` may be from a time when only those were read, and `prefers_stored`."""
    if image.scale is None:
        return image
    if any(isinstance(one, str) and one.startswith("#") for one in selectors):
        return as_stored(image)
    if (fit := _fit(image, selectors, threshold)) is None:
        return image
    fits_rescaled, fits_stored = fit
    if fits_stored and fits_rescaled and prefers_stored:
        message = f"the levels are taken for stored numbers, and not for {image.scale.describe()}"
        warnings.warn(f"{message}; say which with calibrated = true or false", PixelfemWarning, stacklevel=2)
    if fits_stored and (prefers_stored or not fits_rescaled):
        return as_stored(image)
    return image
