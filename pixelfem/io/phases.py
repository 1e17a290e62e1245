"""Sorts an image's pixels into phases, by value, range, colour or threshold."""

import math
import re
import warnings
from collections.abc import Sequence
from itertools import combinations
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.io import blends
from pixelfem.io.appearance import (
    LUMA,
    SLICES_IN_A_SAMPLE,
    STRAYS_OF_A_BLUR,
    codes,
    grey_levels,
    has_plain_labels,
    listing,
    middle_level,
    of_colour,
    opaque_pixels,
    painted_pixels,
    rgb_of,
    sample_of,
    shown_colours,
    strays,
)
from pixelfem.io.pixels import PALETTE_INDICES, Array, Image
from pixelfem.io.thresholds import (
    NEXT_TO_NOTHING,
    Threshold,
    class_number,
    count_peaks,
    cuts_of,
    is_class,
    share_of_specks,
)

# A value, a range [low, high], "#rrggbb", "transparent", or under a threshold "dark", "class1" or "bright".
Selector = Any

_ONLY_TWO_PHASES = "a threshold tells only dark from bright, so leave it out, or use ranges of brightness"
# With a larger share of single pixels, a threshold has cut through noise.
_MOST_SPECKS = 0.002


class Phase(NamedTuple):
    label: str
    fraction: float  # of the area or volume


class Segmentation(NamedTuple):
    labels: Array  # [P, H, W]: the position of each pixel's selector, or -1
    levels: Array  # [P, H, W]: the numbers that values and ranges refer to
    phases: list[Phase]  # one for each selector, and then the rest if there is any
    meaning: str
    paint: dict[str, Array]  # the pixels [P, H, W] of each colour that marks a boundary
    ndim: int = 2
    cuts: Sequence[float] = ()  # the thresholds

    def describe(self) -> str:
        listed = ", ".join(f"{phase.label}: {phase.fraction:.2%}" for phase in self.phases)
        return f"phases by {'volume' if self.ndim == 3 else 'area'} ({self.meaning}): {listed}"


def is_colour(selector: Selector) -> bool:
    return isinstance(selector, str) and re.fullmatch("#[0-9a-fA-F]{6}", selector) is not None


def is_number(value: Any) -> bool:
    return isinstance(value, Real | np.bool_) and not math.isnan(value)


def is_range(selector: Selector) -> bool:
    return isinstance(selector, list | tuple) and len(selector) == 2 and all(map(is_number, selector))


def label_of(selector: Selector) -> str:
    if is_range(selector) and selector[0] <= selector[1]:
        return f"{selector[0]:g} to {selector[1]:g}"
    if is_number(selector):
        return f"{selector:g}"
    if is_colour(selector) or is_class(selector) or selector == "transparent":
        return selector.lower()
    raise InputError(
        f"{selector!r} selects no pixels; use a value, a range [low, high], '#rrggbb', 'transparent' or a class"
    )


def _listed(cuts: Sequence[float]) -> str:
    return " and ".join(f"{cut:g}" for cut in cuts)


def _threshold_advice(image: Image, option: str) -> str:
    otsu = '"otsu"' if "=" in option else "otsu"
    if image.ndim == 3:
        return f"give a threshold ({option}{otsu})"
    return f"give a threshold ({option}{middle_level(image):g}) or {otsu}"


def _pure_colour(image: Image, colours: Array, selector: Selector, pixels: Array) -> Array | None:
    if selector == "transparent":
        return None
    if pixels.any():
        return np.median(colours[pixels][:: 1 + np.count_nonzero(pixels) // 10_000], 0)
    return rgb_of(selector).astype(np.float32) if is_colour(selector) and colours.shape[3] == 3 else None


def _blends_resolved(image: Image, selectors: Sequence[Selector], labels: Array, option: str) -> tuple[Array, int]:
    """The labels with each blended pixel in the nearest phase, or in the nearest unlisted one, and their number."""
    if not (unlisted := (labels < 0) & opaque_pixels(image)).any():
        return labels, 0
    if image.ndim == 3 and _has_patches_of_all(image, unlisted):
        return labels, 0
    found, in_colour = strays(image, unlisted), image.values.ndim == 4 or image.meaning == PALETTE_INDICES
    if not (len(found) or (in_colour and np.ptp(shown_colours(image)[unlisted], axis=1).any())) or _has_two_values(
        codes(image)
    ):
        return labels, 0
    message = (
        f"it has stray values that no phase lists: {listing(image, found)}. A grey scan looks like this, and so does "
        f"a mask that was resized or saved as JPEG; {_threshold_advice(image, option)}, or list them with a range"
    )
    is_blurred = len(found) >= STRAYS_OF_A_BLUR
    has_threshold_as_cure = len(selectors) <= 2 and not any(map(is_colour, selectors))
    if is_blurred and (has_threshold_as_cure or has_plain_labels(image)):
        raise InputError(message)

    colours = shown_colours(image)
    listed = {
        index: colour
        for index, selector in enumerate(selectors)
        if (colour := _pure_colour(image, colours, selector, labels == index)) is not None
    }
    if not listed:
        return labels, 0
    gaps = [float(blends.distance(*pair)) for pair in combinations(listed.values(), 2)]
    radius = min([blends.NOISE, *(gap / 3 for gap in gaps)]) if is_blurred else 0.01
    others = blends.plateaus(colours, unlisted, radius)
    others = [one for one in others if min(blends.distance(one, colour) for colour in listed.values()) > radius]
    every = np.array([*listed.values(), *others])
    thin = [blends.is_thin_mixture(colours, one, np.delete(every, at, 0)) for at, one in enumerate(others, len(listed))]
    pure = every[[True] * len(listed) + [not one for one in thin]]
    classes, mixed = np.full(labels.shape, -1, dtype=np.int16), unlisted.copy()
    for number, index in enumerate(listed):
        classes[(labels == index) | (blends.distance(colours, pure[number]) <= radius / 4)] = number
    for number in range(len(listed), len(pure)):
        classes[own := unlisted & (blends.distance(colours, pure[number]) <= radius / 4)] = number
        mixed &= ~own
    if not (is_blurred or any(thin)):
        mixed &= np.isin(codes(image), found)
        if not mixed.any():
            return labels, 0
        if not blends.lie_between(colours, classes, mixed):
            warnings.warn(f"the image may be blurred: {message}", PixelfemWarning, stacklevel=3)
            return labels, 0
        if not np.ptp(colours[mixed], axis=1).any():
            message = f"{listing(image, found)} is taken for a blend of the phases beside it; if it is a phase, list it"
            warnings.warn(message, PixelfemWarning, stacklevel=3)
    elif len(others) > blends.MOST_COLOURS or not _is_drawing(colours[mixed], pure, labels.size):
        raise InputError(message)
    labels = labels.copy()
    labels[mixed] = np.array([*listed, *[-1] * len(others)])[blends.nearest_classes(colours, classes, mixed, pure)]
    return labels, int(np.count_nonzero(mixed))


def _has_patches_of_all(image: Image, among: Array) -> bool:
    """Whether a sample shows that none of the grey values of the pixels `among` is a stray."""
    sample, stride = sample_of(image), 1 + len(among) // SLICES_IN_A_SAMPLE
    found = np.unique(sample.values[among[::stride]])
    if (
        image.values.ndim == 4
        or image.meaning == PALETTE_INDICES
        or len(found) > blends.MOST_COLOURS
        or len(strays(sample, among[::stride]))
    ):
        return False
    return sum(np.count_nonzero(among & (image.values == value)) for value in found) == np.count_nonzero(among)


def _has_two_values(values: Array) -> bool:
    return bool(((values == values.min()) | (values == values.max())).all())


def _is_drawing(mixed: Array, pure: Array, pixels: int) -> bool:
    """Rather than a photograph: most pixels are near a pure colour, and most others near a mixture of two."""
    sample = mixed[:: 1 + len(mixed) // 100_000]
    is_far = np.min([blends.distance(sample, colour) for colour in pure], 0) > blends.NOISE
    is_foreign = blends.off_mixtures(sample, pure) > 1.5 * blends.NOISE
    return bool(is_far.mean() * len(mixed) < 0.4 * pixels and is_foreign.mean() < 0.2)


def _paint_beside(image: Image, paint: dict[str, Array], labels: Array) -> dict[str, Array]:
    """Under a threshold or ranges. Paint takes its soft edge, unless that is a grey that they select, and any blend
    beside it that they leave out."""
    if not paint or not len(found := strays(image, opaque_pixels(image) & ~np.any(list(paint.values()), 0))):
        return paint
    is_grey = np.ptp(shown_colours(image), axis=-1) == 0
    paint = {colour: exact | painted_pixels(image, colour) & ~is_grey for colour, exact in paint.items()}
    gaps = np.isin(codes(image), found) & opaque_pixels(image) & (labels < 0) & ~np.any(list(paint.values()), 0)
    return {colour: blends.grown_over(pixels, gaps) for colour, pixels in paint.items()}


def _classes(image: Image, selectors: Sequence[Selector], cuts: list[float]) -> list[int]:
    """The class that each selector names, or that its level lies in."""
    if any(map(is_range, selectors)):
        raise InputError("a threshold goes with values, not with a range; name each side by one value on it")

    def class_of(selector: Selector) -> int:
        if is_class(selector):
            return class_number(selector, len(cuts) + 1)
        level = rgb_of(selector) @ LUMA * image.white / 255 if is_colour(selector) else selector
        return int(np.searchsorted(cuts, level, "right")) if is_number(level) else 0

    return [class_of(selector) for selector in selectors]


def _doubt_the_split(
    image: Image, levels: Array, labels: Array, threshold: Threshold, classes: int, option: str
) -> None:
    """Otsu's method splits any histogram into as many classes as it is asked for."""
    if isinstance(threshold, str) and (peaks := count_peaks(levels, opaque_pixels(image), classes)) != classes:
        remedy = f"try otsu:{peaks}" if peaks > 1 else "look at the segmentation before you trust it"
        message = f"the histogram shows {peaks} peak{'s' * (peaks > 1)}, but is split into {classes} classes; {remedy}"
        warnings.warn(message, PixelfemWarning, stacklevel=4)
    if (specks := share_of_specks(labels, image.ndim)) > _MOST_SPECKS:
        remedy = option.replace("threshold", "denoise").strip() + (
            " true" if "= " in option else "True" * ("=" in option)
        )
        message = f"{specks:.1%} of the segmentation are single specks, as from noise; {remedy} removes most"
        warnings.warn(message, PixelfemWarning, stacklevel=4)


def _doubt_a_class(levels: Array, cuts: Sequence[float], reported: Sequence[int]) -> None:
    """Warns of a threshold with next to nothing on one side. An empty class that is `reported` has its warning."""
    sides = (0, "below", levels < cuts[0], cuts[0]), (len(cuts), "above", levels >= cuts[-1], cuts[-1])
    for index, side, pixels, cut in sides:
        count = int(np.count_nonzero(pixels))
        if count <= NEXT_TO_NOTHING * levels.size and (count or index not in reported):
            message = (
                f"the threshold {cut:g} splits {'next to ' * bool(count)}nothing: {count:,} of {levels.size:,} values "
                f"lie {side} it, and they run from {levels.min():g} to {levels.max():g}; look at `pixelfem segment`"
            )
            warnings.warn(message, PixelfemWarning, stacklevel=4)


def _matches(image: Image, levels: Array, selector: Selector, between: Sequence[float] | None) -> Array:
    """Under thresholds, `between` has the two that the selector's class lies between."""
    if selector == "transparent":
        return of_colour(image, selector)
    if between:
        found = (levels >= between[0]) & (levels < between[1])
    elif is_colour(selector):
        return of_colour(image, selector)
    elif is_range(selector):
        found = (levels >= selector[0]) & (levels <= selector[1])
    else:
        found = levels == (levels.dtype.type(selector) if levels.dtype.kind == "f" else selector)
        found &= np.ptp(image.values, axis=-1) == 0 if image.values.ndim == 4 else True
    return found if image.opaque is None else found & image.opaque


def _means_shown_levels(image: Image, selectors: Sequence[Selector], threshold: Threshold) -> bool:
    """255 can only mean white in a file whose stored numbers, such as 0 and 1, stop short of it."""
    if image.palette is None:
        return False
    if threshold is not None and (image.meaning == PALETTE_INDICES or any(map(is_colour, selectors))):
        return True
    numbers = [selector for selector in selectors if is_number(selector)]
    stored = np.unique(image.values)
    shown = [colour[0] for colour in image.palette[stored] if np.ptp(colour) == 0]
    largest = stored.max() if image.meaning == PALETTE_INDICES else len(image.palette) - 1
    overshoots = len(shown) == len(stored) and any(is_range(one) and one[1] > largest for one in selectors)
    some_are_not_stored = overshoots or any(number not in stored for number in numbers)
    return some_are_not_stored and all(number in shown for number in numbers)


def segment(
    image: Image,
    selectors: Sequence[Selector],
    threshold: Threshold = None,
    painted: Sequence[str] = (),
    option: str = "threshold=",
) -> Segmentation:
    """With a threshold, a value or colour stands for all pixels on its side of it; the upper side includes it.
    The colours `painted` mark boundaries, and belong to a phase only if its own colour or value selects them."""
    names = [label_of(selector) for selector in selectors]
    if not names:
        raise InputError("list at least one phase")
    if threshold is None and (named := [selector for selector in selectors if is_class(selector)]):
        raise InputError(f"{named[0]} is a class of grey levels; {_threshold_advice(image, option)}")
    if image.may_be_stack and not any(map(is_colour, [*selectors, *painted])):
        raise InputError(
            "this TIFF holds either a few slices or the planes of one colour image; choose a page, or all, for slices, "
            "or select its phases by colour"
        )
    as_shown = _means_shown_levels(image, selectors, threshold)
    levels, labels = grey_levels(image, as_shown), np.full(image.shape, -1, dtype=np.int16)
    paint, blended = {colour: of_colour(image, colour) for colour in painted}, 0
    is_paint = np.any(list(paint.values()), 0) if paint else None
    cuts: list[float] = []
    if threshold is not None:
        counted = (
            levels
            if image.opaque is None and is_paint is None
            else levels[opaque_pixels(image) & ~np.any([*paint.values(), ~opaque_pixels(image)], 0)]
        )
        cuts = cuts_of(
            threshold, counted if counted.size else levels, sum(selector != "transparent" for selector in selectors)
        )
        classes = _classes(image, selectors, cuts)
    for index, selector in enumerate(selectors):
        found = _matches(image, levels, selector, [-np.inf, *cuts, np.inf][classes[index] :][:2] if cuts else None)
        if is_paint is not None and (threshold is not None or is_range(selector)):
            found &= ~is_paint
        if index and (found & (labels >= 0)).any():
            other, remedy = int(labels[found].max()), "keep them apart" if threshold is None else _ONLY_TWO_PHASES
            if cuts and not is_number(threshold):
                remedy = f"the classes are split at {_listed(cuts)}, so name a value in each, or dark, class1, bright"
            raise InputError(f"the phases {names[other]} and {names[index]} select the same pixels; {remedy}")
        labels += found * np.int16(index + 1)
    meaning = f"values are {'the grey levels as shown' if as_shown else image.meaning}"

    def require_matches(by_colour: bool) -> None:
        asked = [index for index, selector in enumerate(selectors) if is_colour(selector) == by_colour]
        if not (unmatched := [names[index] for index in asked if not (labels == index).any()]):
            return
        present = listing(image, np.unique(codes(image)))
        message = f"no pixel matches {' or '.join(unmatched)}; {meaning}, and the image has {present}"
        unlisted = (
            (labels < 0) & opaque_pixels(image) & ~np.any([*paint.values(), np.zeros_like(labels, dtype=bool)], 0)
        )
        if unlisted.any() or len(unmatched) == len(names):
            raise InputError(f"{message}; list those, or {_threshold_advice(image, option)}")
        warnings.warn(message, PixelfemWarning, stacklevel=3)

    require_matches(by_colour=False)
    if threshold is None and not all(map(is_range, selectors)):
        # Paint that is no material counts as one more phase while the blends are shared out.
        loose = [colour for colour, pixels in paint.items() if (labels[pixels] < 0).all()]
        for index, colour in enumerate(loose, len(selectors)):
            labels[paint[colour]] = index
        before = labels
        labels, blended = _blends_resolved(image, [*selectors, *loose], labels, option)
        for colour, pixels in paint.items() if blended else ():
            index = len(selectors) + loose.index(colour) if colour in loose else int(before[pixels].max())
            paint[colour] = pixels | (labels == index) & (before < 0)
        labels = np.where(labels < len(selectors), labels, -1) if loose else labels
    elif paint:
        paint = _paint_beside(image, paint, labels)
        labels[np.any(list(paint.values()), 0)] = -1
    require_matches(by_colour=True)

    phases = [Phase(name, int(np.count_nonzero(labels == index)) / labels.size) for index, name in enumerate(names)]
    if rest := int(np.count_nonzero(labels < 0)):
        phases.append(Phase("absent", rest / labels.size))
    meaning += f", split at {_listed(cuts)}" * bool(cuts) + " by Otsu's method" * isinstance(threshold, str)
    if cuts:
        _doubt_a_class(counted if counted.size else levels, cuts, classes)
    if cuts and (isinstance(threshold, str) or image.ndim == 3):
        _doubt_the_split(image, levels, labels, threshold, len(cuts) + 1, option)
    meaning += f", and {blended:,} blended pixels go to the nearest" if blended else ""
    return Segmentation(labels, levels, phases, meaning, paint, image.ndim, cuts)
