"""Guesses the phases of an image, and its background, for a problem file to start from."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pixelfem._utils.silence import silenced
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.io import appearance, blends, phases
from pixelfem.io.phases import Selector
from pixelfem.io.pixels import PALETTE_INDICES, Array, Image
from pixelfem.io.thresholds import FEWEST_FOR_PEAKS, Threshold, class_name, cuts_of, otsu, valleys_of

_MOST_LABELS = 256
# Of white: on a transparent ground, levels that differ by less are one material's noise.
_ONE_SHADE = 0.125


class Guess(NamedTuple):
    selectors: list[Selector]  # the brightest first
    threshold: Threshold = None


def _has_one_shade(image: Image, opaque: Array) -> bool:
    """Away from the outline, where resizing rings."""
    from scipy.ndimage import binary_erosion

    core, is_palette = binary_erosion(opaque, np.ones((1, 7, 7))), image.meaning == PALETTE_INDICES
    levels = appearance.grey_levels(image, as_shown=is_palette)[core if core.any() else opaque]
    return bool(np.ptp(levels) < _ONE_SHADE * (255 if is_palette else image.white))


def _labels(image: Image, found: Array) -> Guess:
    """Each value is a phase. Thousands of grains are one, beside the lowest label."""
    if image.values.ndim == 4:
        return Guess([appearance.selector_of(image, code) for code in found[::-1]])
    numbers = [int(code) if code == int(code) else float(str(code)) for code in found[::-1]]
    return Guess(numbers if len(numbers) <= _MOST_LABELS else [[numbers[-2], numbers[0]], numbers[-1]])


def _warn_of_one_peak(levels: Array, cut: float) -> None:
    """Thin, blurred parts never reach their own grey, so that the threshold decides how thick they are."""
    sample = levels.ravel()[:: 1 + levels.size // 1_000_003]
    if (sample < cut).all() or (sample >= cut).all():
        return
    step = (sample[sample >= cut].mean() - sample[sample < cut].mean()) / 4
    more, less = ((sample >= one).mean() for one in (cut - step, cut + step))
    message = (
        f"the histogram has no valley, so Otsu's threshold of {cut:g} is a guess: from {cut - step:.4g} to "
        f"{cut + step:.4g} the bright share goes from {more:.1%} to {less:.1%}; look at `pixelfem segment`"
    )
    warnings.warn(message, PixelfemWarning, stacklevel=2)


def _by_brightness(image: Image, opaque: Array) -> Guess:
    """Otsu's method makes a class for each peak of the histogram, and at least two."""
    levels = appearance.grey_levels(image, as_shown=image.meaning == PALETTE_INDICES)
    visible = appearance.visible_levels(image)
    is_whole = levels.dtype.kind != "f" or bool((levels == np.rint(levels)).all())
    ends = [int(end) if is_whole else float(end) for end in (visible.min(), visible.max())]
    peaks = 1 + len(valleys_of(levels, opaque))
    cuts = [float(np.floor(cut) + 0.5 if is_whole else cut) for cut in otsu(visible, max(2, peaks))]
    if peaks == 1 and visible.size >= FEWEST_FOR_PEAKS:
        _warn_of_one_peak(visible, cuts[0])
    if len(cuts) == 1:
        return Guess([ends[1], ends[0]], cuts[0])
    starts = [
        ends[0],
        *(int(cut + 0.5) if is_whole else float(np.nextafter(levels.dtype.type(cut), np.inf)) for cut in cuts),
    ]
    stops = [*(int(cut - 0.5) if is_whole else float(levels.dtype.type(cut)) for cut in cuts), ends[1]]
    return Guess([list(pair) for pair in zip(starts, stops, strict=True)][::-1])


def _by_colour(image: Image, opaque: Array) -> Guess | None:
    """A drawing's own colours or greys, if the other pixels pass for blends of them."""
    colours = appearance.shown_colours(image)
    pure = blends.plateaus(colours, opaque)
    pure = [one for at, one in enumerate(pure) if not blends.is_thin_mixture(colours, one, np.delete(pure, at, 0))]
    if not 1 < len(pure) <= blends.MOST_COLOURS:
        return None
    pure.sort(key=lambda colour: -colour.sum())
    if np.ptp(pure, axis=1).max() > blends.NOISE / 3:
        guess = Guess([f"#{bytes(np.rint(colour).astype(np.uint8)).hex()}" for colour in pure])
    else:
        exact = [blends.distance(colours, colour) < 0.1 for colour in pure]
        if len(pure) == 2 or np.any(exact, 0).mean() < 0.5 or not all(pixels.any() for pixels in exact):
            return None
        guess = _labels(image, np.array([appearance.codes(image)[pixels][0] for pixels in exact[::-1]]))
    try:
        phases.segment(image, guess.selectors)
    except InputError:
        return None
    return guess


def _of_volume(image: Image) -> Guess:
    """A few slices tell the kind of image, and the whole tells the labels or the thresholds."""
    with silenced():
        guess = guess_phases(replace(appearance.sample_of(image), ndim=2))
    if not all(phases.is_number(one) or phases.is_range(one) for one in guess.selectors):
        return guess
    if guess.threshold is None and not all(map(phases.is_range, guess.selectors)):
        return _labels(image, np.unique(image.values))
    return _by_brightness(image, appearance.opaque_pixels(image))


def _by_threshold(image: Image, threshold: Threshold) -> Guess:
    cuts = cuts_of(threshold, appearance.visible_levels(image), 2)
    names = [class_name(index, len(cuts) + 1) for index in range(len(cuts), -1, -1)]
    return Guess(names, cuts if len(cuts) > 1 else cuts[0])


def guess_phases(image: Image, threshold: Threshold = None) -> Guess:
    """Labels as they are, the colours of a drawing, or the peaks of a noisy image's histogram."""
    if threshold is not None:
        return _by_threshold(image, threshold)
    if image.ndim == 3 and image.values.ndim == 3:
        return _of_volume(image)
    opaque = np.ones(image.shape, dtype=bool) if image.opaque is None else image.opaque
    ground = [] if opaque.all() else ["transparent"]
    found, strays = np.unique(appearance.codes(image)[opaque]), appearance.strays(image, opaque)
    in_patches = 1 - np.isin(appearance.codes(image)[opaque], strays).mean() if len(strays) else 1
    are_labels = len(strays) < appearance.STRAYS_OF_A_BLUR or (appearance.has_plain_labels(image) and len(found) <= 8)
    # A label image may have some grains too small to form a patch. JPEG has many patches too, but of close values.
    are_labels |= len(found) - len(strays) > max(blends.MOST_COLOURS, len(strays)) and in_patches > 0.8
    if are_labels and (image.values.ndim == 3 or len(found) <= _MOST_LABELS):
        guess = _labels(image, found)
    elif ground and _has_one_shade(image, opaque):
        stored = appearance.grey_levels(image)[opaque]
        guess = Guess([[stored.min().item(), stored.max().item()]])
    else:
        guess = _by_colour(image, opaque) or _by_brightness(image, opaque)
    return guess._replace(selectors=guess.selectors + ground)


def margin(labels: Array) -> int | None:
    """The phase that runs all around the image, if there is another within."""
    around = np.unique(np.concatenate([labels[:, [0, -1]].ravel(), labels[:, :, [0, -1]].ravel()]))
    return int(around[0]) if len(around) == 1 and (labels != around[0]).any() else None


def main_body(pixels: Array) -> Array | None:
    """The pixels, without specks, if they hang together on each page. Many parts are inclusions in a matrix."""
    from scipy.ndimage import label

    bodies = []
    for page in pixels:
        parts = label(page)[0]
        sizes = np.bincount(parts.ravel())[1:]
        if not len(sizes) or sizes.max() < 0.95 * sizes.sum():
            return None
        bodies.append(parts == 1 + sizes.argmax())
    return np.stack(bodies)
