"""Grey levels into classes: Otsu's thresholds, and a median against noise."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.io.pixels import Array, Image

# A number, several in rising order, "otsu" or "otsu:N".
Threshold = float | Sequence[float] | str | None

_MOST_CLASSES, _FINE_BINS, _MOST_BINS = 16, 1 << 16, 1024
_SIDE_OF_A_SAMPLE, _COARSE_BINS, FEWEST_FOR_PEAKS = 128, 128, 4000
# Shares of all pixels. So few are next to nothing, and up to so many may be saturated or dead ones.
NEXT_TO_NOTHING, _MOST_OUTLIERS = 2e-4, 0.01
# Splitting one class leaves 36% of its variance if it is noise, and 25% if it is a ramp. Two real classes leave less.
_LEFT_BY_A_REAL_SPLIT = 0.22
_FEWEST_LEVELS_OF_A_SCAN = 8


class _Histogram(NamedTuple):
    lows: Array
    highs: Array
    counts: Array

    def classes(self, cuts: Sequence[float]) -> Array:
        """Returns the class of each bin."""
        return np.searchsorted(cuts, (self.lows + self.highs) / 2)

    def scatter(self, cuts: Sequence[float]) -> float:
        """Returns the sum of the squared distances from the means of the classes."""
        centres, classes = (self.lows + self.highs) / 2, self.classes(cuts)
        means = np.bincount(classes, self.counts * centres) / np.bincount(classes, self.counts).clip(min=1)
        return float(self.counts @ np.square(centres - means[classes]))


def _histogram(levels: Array) -> _Histogram:
    """The lowest and the highest level of each bin that has any, and their counts."""
    low, high = float(levels.min()), float(levels.max())
    is_exact = levels.dtype.kind != "f" and high - low < _FINE_BINS
    count, top = (int(high - low) + 1, high + 1) if is_exact else (_FINE_BINS, high if high > low else low + 1)
    counts, width = np.zeros(count), (top - low) / count
    for part in np.array_split(levels.ravel(), 1 + levels.size // 2**20):
        counts += np.bincount(
            ((part.astype(np.float64) - low) / width).astype(np.intp).clip(max=count - 1), minlength=count
        )
    starts = low + width * (used := np.flatnonzero(counts))
    return _Histogram(starts, starts + (0 if is_exact else width), counts[used])


def _least_variance(histogram: _Histogram, classes: int) -> list[float]:
    """The cuts that leave the least variance within the classes. Each lies midway between two levels that occur."""
    lows, highs, counts = histogram
    centres = (lows + highs) / 2 - lows[0]
    # Where a class may start. The best split up to each place follows from those with one class less.
    after_gaps = 1 + np.argsort(lows[1:] - highs[:-1])[-4 * _MOST_CLASSES :]
    places = np.union1d(np.linspace(0, len(counts), _MOST_BINS + 1).round().astype(np.intp), after_gaps)
    sizes, sums = (np.concatenate([[0], np.cumsum(terms)])[places] for terms in (counts, counts * centres))
    size, total = sizes - sizes[:, None], sums - sums[:, None]
    merit = np.where(size > 0, total**2 / np.maximum(size, 1), -np.inf)
    best, choices = merit[0], []
    for _ in range(classes - 1):
        choices.append((best[:, None] + merit).argmax(0))
        best = (best[:, None] + merit).max(0)
    ends = [len(places) - 1]
    for choice in choices[::-1]:
        ends.append(int(choice[ends[-1]]))
    return [float(f"{(highs[first - 1] + lows[first]) / 2:.10g}") for first in places[ends[:0:-1]]]


def _without_outliers(levels: Array, histogram: _Histogram, cuts: list[float]) -> Array | None:
    """Returns the other levels, if a few extreme ones have taken a class that the others need."""
    shares = np.bincount(histogram.classes(cuts), histogram.counts, len(cuts) + 1) / levels.size
    low = cuts[0] if shares[0] <= _MOST_OUTLIERS else -np.inf
    high = cuts[-1] if shares[-1] <= _MOST_OUTLIERS else np.inf
    if np.isinf([low, high]).all() or not (rest := levels[(levels >= low) & (levels < high)]).size:
        return None
    finer, classes = _histogram(rest), len(cuts) + 1
    if len(finer.counts) < classes:
        return None
    if classes == 2 and levels.size - rest.size <= NEXT_TO_NOTHING * levels.size:
        return rest
    with_one_less, with_all = (finer.scatter(_least_variance(finer, count)) for count in (classes - 1, classes))
    is_real = len(finer.counts) >= _FEWEST_LEVELS_OF_A_SCAN and with_all < _LEFT_BY_A_REAL_SPLIT * with_one_less
    return rest if is_real else None


def otsu(levels: Array, classes: int) -> list[float]:
    """Otsu's thresholds. Saturated and dead pixels do not choose them, and go to the class on their side."""
    histogram, counted = _histogram(levels), levels
    if (found := len(histogram.counts)) < classes:
        raise InputError(f"the image has {found} grey levels, too few for {classes} classes; leave the threshold out")
    cuts = plain_cuts = _least_variance(histogram, classes)
    while (rest := _without_outliers(counted, histogram, cuts)) is not None:
        if rest.size < (1 - 2 * _MOST_OUTLIERS) * levels.size:
            break
        histogram, counted = _histogram(rest), rest
        cuts = _least_variance(histogram, classes)
    if (share := 1 - counted.size / levels.size) > NEXT_TO_NOTHING:
        listed = " and ".join(f"{cut:g}" for cut in plain_cuts)
        message = f"{share:.2%} of the levels lie far from the rest, and Otsu's method takes them for outliers"
        warnings.warn(f"{message}; if they are a phase, split at {listed}", PixelfemWarning, stacklevel=2)
    return cuts


def cuts_of(threshold: Any, levels: Array, phases: int) -> list[float]:
    """Otsu's method makes one class for each phase that is listed, and at least two."""
    if isinstance(threshold, str) and (named := re.fullmatch(r"otsu(?::(\d{1,2}))?", threshold.strip().lower())):
        if not 2 <= (classes := int(named[1] or max(phases, 2))) <= _MOST_CLASSES:
            raise InputError(f"Otsu's method cannot make {classes} classes; ask for 2 to {_MOST_CLASSES}")
        return otsu(levels, classes)
    cuts = list(threshold) if isinstance(threshold, list | tuple) else [threshold]
    are_numbers = cuts and all(isinstance(cut, Real) and not isinstance(cut, bool) and cut == cut for cut in cuts)
    if not are_numbers or any(first >= second for first, second in pairwise(cuts)):
        raise InputError(
            f"threshold is {threshold!r}; give a number, several in rising order, otsu, or otsu:N for N classes"
        )
    return cuts


def is_class(selector: Any) -> bool:
    return isinstance(selector, str) and re.fullmatch(r"dark|bright|class[0-9]{1,2}", selector) is not None


def class_name(index: int, count: int) -> str:
    return "dark" if index == 0 else "bright" if index == count - 1 else f"class{index}"


def class_number(name: str, count: int) -> int:
    index = 0 if name == "dark" else count - 1 if name == "bright" else int(name.removeprefix("class"))
    if index >= count:
        raise InputError(f"there is no {name}; the threshold makes {count} classes, which count from 0")
    return index


def valleys_of(levels: Array, opaque: Array) -> list[float]:
    """Between the peaks of the histogram. A median first narrows the peaks, and takes the edges out of the valleys."""
    from scipy.ndimage import gaussian_filter1d, median_filter
    from scipy.signal import find_peaks

    stride = 1 + len(levels) // 8
    smooth = median_filter(levels[::stride, :2000, :2000].astype(np.float32), (1, 3, 3))[opaque[::stride, :2000, :2000]]
    if not len(smooth) or (limits := np.quantile(smooth, [0.001, 0.999]))[0] == limits[1]:
        return []
    counts, edges = np.histogram(smooth.clip(*limits), _COARSE_BINS)
    width = max(2.0, _COARSE_BINS / np.ptp(limits) if levels.dtype.kind != "f" else 0)
    density = gaussian_filter1d(np.pad(counts, _COARSE_BINS // 8).astype(float), width, mode="constant")
    peaks, facts = find_peaks(density, prominence=0.02 * density.max(), distance=_COARSE_BINS // 16)
    peaks = peaks[(facts["prominences"] > 0.3 * density[peaks]) & (facts["prominences"] > 2 * np.sqrt(density[peaks]))]
    places = []
    for left, right in pairwise(peaks):
        between = density[left : right + 1]
        floor = np.flatnonzero(between <= between.min() + 0.05 * (min(between[0], between[-1]) - between.min()))
        places.append(float(edges[0] + (left + floor.mean() + 0.5 - _COARSE_BINS // 8) * (edges[1] - edges[0])))
    return places


def count_peaks(levels: Array, opaque: Array, expected: int) -> int:
    """Of the histogram. More than are `expected` count only if they explain most of the variance that is left."""
    if levels.size < FEWEST_FOR_PEAKS or (peaks := min(1 + len(valleys_of(levels, opaque)), _MOST_CLASSES)) == expected:
        return expected
    if peaks < expected:
        return peaks
    sample = levels.ravel()[:: 1 + levels.size // 200_003].astype(np.float64)
    histogram = _histogram(sample.clip(*np.quantile(sample, [0.001, 0.999])))
    if len(histogram.counts) < peaks:
        return expected
    with_peaks, as_expected = (histogram.scatter(_least_variance(histogram, count)) for count in (peaks, expected))
    return peaks if with_peaks < as_expected / 3 else expected


def denoised(image: Image, wraps: Sequence[bool] = ()) -> Image:
    """By the median of each pixel or voxel and all that touch it. That keeps edges, and makes no new values.

    `wraps` says for x, y and z whether the image is periodic along it."""
    from scipy.ndimage import median_filter

    window = (3 if image.ndim == 3 else 1, 3, 3, 1)[: image.values.ndim]
    values = image.values.astype(np.float32) if image.values.dtype == np.float16 else image.values
    margins = [0] * values.ndim
    for direction, is_periodic in enumerate(wraps):
        margins[2 - direction] = int(is_periodic)
    if any(margins):
        values = np.pad(values, [(margin, margin) for margin in margins], "wrap")
    within = tuple(slice(margin, size - margin) for margin, size in zip(margins, values.shape, strict=True))
    values = np.ascontiguousarray(median_filter(values, window, mode="nearest")[within])
    return replace(image, values=values, meaning=f"{image.meaning}, after a median")


def share_of_specks(labels: Array, ndim: int) -> float:
    """Of the pixels or voxels in the middle of an image, those that differ from all that share a face with them."""
    middle = labels[
        tuple(slice(max(size - _SIDE_OF_A_SAMPLE, 0) // 2, (size + _SIDE_OF_A_SAMPLE) // 2) for size in labels.shape)
    ]
    axes = [axis for axis in range(3 - ndim, 3) if middle.shape[axis] > 2]
    differences = [middle != np.roll(middle, step, axis) for axis in axes for step in (1, -1)]
    return float(np.all(differences, 0).mean()) if differences else 0.0
