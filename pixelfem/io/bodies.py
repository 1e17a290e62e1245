"""From an image and its phases to element fields: pixel by pixel, or with a grey as a partly filled pixel."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pixelfem._utils.limits import require_memory
from pixelfem.errors import InputError
from pixelfem.grid.grid import Grid, Spacing
from pixelfem.grid.masks import Floats, Indices, refined
from pixelfem.grid.partial import slopes_of
from pixelfem.grid.torus import Wraps, filter_modes, label_parts
from pixelfem.homogenisation.contacts import Trimming
from pixelfem.io.appearance import grey_levels, of_colour, opaque_pixels
from pixelfem.io.image_fields import field_of
from pixelfem.io.phases import Phase, Segmentation, Selector, is_number, is_range, label_of
from pixelfem.io.pixels import Image
from pixelfem.materials.base import Material
from pixelfem.materials.mixtures import Mixture

# Turns one amount for each phase into an element field.
FieldOf = Callable[[Sequence[Any]], Any]
# Of the way between two phases. A grey this near to one, as in a file of floats, is that phase.
_PURE = 1e-6
_BYTES_PER_ELEMENT = 600


class Whole:
    """Each pixel is of one phase."""

    fill: Tensor | None = None
    _trimming: Trimming | None = None

    def __init__(
        self,
        segmentation: Segmentation,
        selectors: Sequence[Selector],
        make: Callable[[FieldOf], Material],
        refine: int,
    ) -> None:
        self.segmentation, self._selectors, self._refine = segmentation, selectors, refine
        self.material = make(partial(self._field, segmentation))

    def _field(self, segmentation: Segmentation, amounts: Sequence[Any]) -> Tensor:
        return self.on_elements(field_of(segmentation, self._selectors, amounts))

    def cut_corners(self, wraps: Wraps) -> None:
        """Trims its material, and from now on every field of it."""
        self._trimming = Trimming(self.material, wraps)
        self.material = self.material.map(self._trimming)

    def on_elements(self, pixels: Tensor) -> Tensor:
        """Returns a field of its pixels on its elements."""
        elements = refined(pixels, self._refine)
        return self._trimming(elements) if self._trimming else elements

    def field(self, amounts: Sequence[Any]) -> Tensor:
        return self._field(self.segmentation, amounts)

    def strain(self, amounts: Sequence[Any]) -> Tensor:
        return self.field(amounts)


def _plateaus(selectors: Sequence[Selector], least: float, greatest: float) -> list[tuple[float, float, int]]:
    """The lowest and the highest level of each phase, and its label, in order. The label -1 is for no material."""
    for selector in selectors:
        if not (is_number(selector) or is_range(selector)):
            raise InputError(
                f"smooth takes grey levels or ranges of them, not {selector!r}; name each phase by its grey"
            )
    found = sorted((*np.broadcast_to(one, 2).astype(float).tolist(), label) for label, one in enumerate(selectors))
    if len(found) == 1:
        end = least if found[0][0] - least > greatest - found[0][1] else greatest
        found = sorted([*found, (end, end, -1)]) if not found[0][0] <= end <= found[0][1] else found
    gaps = [after[0] - before[1] for before, after in pairwise(found)] or [0]
    if len(found) > 1 and min(gaps) <= 0:
        raise InputError("two phases select the same grey; keep them apart")
    for level, beyond, gap in ((least, found[0][0] - least, gaps[0]), (greatest, greatest - found[-1][1], gaps[-1])):
        if beyond > gap / 2:
            raise InputError(f"the grey {level:g} is far from every phase; list it, with zero if it is no material")
    return found  # type: ignore[return-value]


def _extents(labels: Indices) -> Floats:
    """For each label, the largest share of the layers along any axis that it has an element in."""
    shares = np.zeros((labels.ndim, labels.max() + 1))
    for axis, count in enumerate(labels.shape):
        for layer in np.moveaxis(labels, axis, 0):
            shares[axis, np.unique(layer)] += 1
        shares[axis] /= count
    shares[:, 0] = 0
    return shares.max(0)


def _hosts(place: Floats, wraps: Wraps) -> Floats:
    """For one image of places among the phases: 1 where the brighter of two reaches further in one piece, -1 where the
    darker does, and 0 where both reach as far."""
    from scipy.ndimage import maximum_filter

    reaches = []
    for parity in (0, 1):
        labels = label_parts(place.round() % 2 == parity, wraps)
        reaches.append(maximum_filter(_extents(labels)[labels], 5, mode=filter_modes(wraps, "reflect")))
    return np.sign(reaches[1] - reaches[0]) * (1 - 2 * (np.floor(place) % 2))


class Blended(Whole):
    """A grey between two phases' has some of each. With one phase listed, the far end of the greys is empty."""

    def __init__(
        self,
        image: Image,
        selectors: Sequence[Selector],
        make: Callable[[FieldOf], Material],
        spacing: Spacing,
        refine: int = 1,
        painted: Sequence[str] = (),
        wraps: Wraps = (),
    ) -> None:
        require_memory(
            _BYTES_PER_ELEMENT * math.prod(image.shape) * refine**image.ndim, "mixing the phases of its greys"
        )
        names, levels = [label_of(selector) for selector in selectors], grey_levels(image, image.palette is not None)
        paint = {colour: of_colour(image, colour) for colour in painted}
        counts = opaque_pixels(image) & ~np.any([*paint.values(), np.zeros(image.shape, dtype=bool)], 0)
        if not (names and counts.any()):
            raise InputError("list at least one phase, in an image that is not all paint")
        plateaus = _plateaus(selectors, float(levels[counts].min()), float(levels[counts].max()))
        place = np.interp(levels, [end for one in plateaus for end in one[:2]], np.arange(2 * len(plateaus)) // 2)
        place = np.where(np.abs(place - place.round()) < _PURE, place.round(), place)
        labels, share = np.array([one[2] for one in plateaus], dtype=np.int16), place % 1
        lower, upper = (np.where(counts, labels[nearest(place).astype(np.intp)], -1) for nearest in (np.floor, np.ceil))
        shares = sum(
            np.bincount(one.ravel() + 1, part.ravel(), len(names) + 1)
            for one, part in ((lower, 1 - share), (upper, share))
        )
        absent, *fractions = (np.asarray(shares) / place.size).tolist()
        phases = [*map(Phase, names, fractions), *[Phase("absent", absent)] * (absent > 0)]
        meaning = f"{np.count_nonzero(share):,} greys between two phases have some of each"
        self.segmentation = Segmentation(
            np.where(share < 0.5, lower, upper), levels, phases, meaning, paint, image.ndim
        )
        self._selectors, self._refine = selectors, refine
        self._sides = [self.segmentation._replace(labels=side) for side in (lower, upper)]

        place = place[None] if image.ndim == 3 else place
        slopes = slopes_of(place, Grid.checked([size + 1 for size in place.shape[1:]], spacing), wraps=wraps)
        normal = slopes / np.linalg.norm(slopes, axis=0).clip(min=1e-6 * np.abs(slopes).max() + 1e-300)
        hosts = np.stack([_hosts(one, wraps or (False,) * image.ndim) for one in place])
        share_field, host, *normals = (
            refined(torch.from_numpy(field), refine) for field in (place % 1, hosts, *normal)
        )
        first, second = (make(partial(self._field, side)).on_cells(share_field.shape[1:]) for side in self._sides)
        self._mixture = Mixture(first, second, share_field, normals, host)
        self.material, self.fill = self._mixture.material(), self._mixture.fill()

    def field(self, amounts: Sequence[Any]) -> Tensor:
        return self._mean(amounts, by_bulk=False)

    def strain(self, amounts: Sequence[Any]) -> Tensor:
        return self._mean(amounts, by_bulk=True)

    def _mean(self, amounts: Sequence[Any], by_bulk: bool) -> Tensor:
        first, second = (self._field(side, amounts) for side in self._sides)
        return self._mixture.mean(first, second, by_bulk)
