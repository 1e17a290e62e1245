"""A polynomial fit to the element means around one element, after Zienkiewicz and Zhu. Lengths are in elements."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pixelfem.grid.corners import REACH, has_corner
from pixelfem.grid.element import corners
from pixelfem.grid.grid import Grid, sign_of
from pixelfem.grid.masks import Floats, Indices, Mask
from pixelfem.grid.partial import slopes_of
from pixelfem.grid.torus import Wraps
from pixelfem.solver.fields import SAME_MATERIAL

# The radius of a patch, and of the bell that weights its members.
_REACH, _BELL = 5, 1.8
# A fit's highest degree, the members that it needs, and by how much it may magnify their noise.
_DEGREE, _MEMBERS_PER_TERM, _MOST_LEVERAGE = 3, 2, 12
# A cut element's weight is its fill to this power.
_DISTRUST = 12
# Of the thermal pressure. A smaller step in it is the solver's noise.
UNSOLVED = 1e-6


def _monomials(offsets: Floats, degree: int) -> Floats:
    powers = (
        axes for order in range(degree + 1) for axes in combinations_with_replacement(range(offsets.shape[1]), order)
    )
    return np.stack([offsets[:, list(axes)].prod(1) for axes in powers], 1)


def is_one_material(modulus: Floats, other: Floats) -> Mask:
    """Whether elements with these moduli count as one material."""
    return (modulus < SAME_MATERIAL * other) & (SAME_MATERIAL * modulus > other)


def _is_alike(modulus: Floats, pressure: Floats, own: tuple[int, ...]) -> Mask:
    """The elements of a window that are of one's material. A jump in the thermal pressure parts two as well."""
    is_alike = is_one_material(modulus, modulus[own])
    within = np.where(is_alike, pressure, np.nan)
    step, kink = (
        max(np.nan_to_num(np.abs(np.diff(within, order, axis))).max(initial=0) for axis in range(within.ndim))
        for order in (1, 2)
    )
    has_jump = kink > 0.7 * step > UNSOLVED * np.nanmax(np.abs(within))
    return is_alike & (np.abs(pressure - pressure[own]) < 0.7 * step) if has_jump else is_alike


class Body(NamedTuple):
    """What a patch needs to know of one problem."""

    modulus: Floats
    pressure: Floats  # of a thermal strain
    fill: Floats
    fixed: Mask
    grid: Grid
    wraps: Wraps
    bends: bool  # whether its elements know their own bending stress

    def _window(self, field: np.ndarray, centre: Indices) -> np.ndarray:
        """Of an element or a nodal field. Beyond a side that is not periodic it is zero."""
        for axis, (at, count, wraps) in enumerate(zip(centre, self.grid.cells, self.wraps, strict=True), -len(centre)):
            index = np.arange(at - REACH, at + REACH + 1 + field.shape[axis] - count)
            is_there = wraps | ((index >= 0) & (index < field.shape[axis]))
            field = field.take(index % count if wraps else index, axis, mode="clip") * is_there.reshape(
                -1, *[1] * (-1 - axis)
            )
        return field

    def has_corner_near(self, centre: Indices, with_supports: bool = True) -> bool:
        """Whether the continuum's gradient has no bound near this element."""
        modulus, pressure, fill, fixed = (self._window(field, centre) for field in self[:4])
        is_own = _is_alike(modulus, pressure, (REACH,) * len(centre))
        return has_corner(fill * is_own, fill * ~is_own, fixed & with_supports)


def _is_alone_along(members: Mask, axis: int) -> Mask:
    """The members that have no other on either side along this axis."""
    padded = np.pad(members, [(int(other == axis),) * 2 for other in range(members.ndim)])
    return (
        members & ~padded.take(range(members.shape[axis]), axis) & ~padded.take(range(2, members.shape[axis] + 2), axis)
    )


class Patch:
    """The elements around one that are of its material and hang together with it.

    Attributes:
        index: of those members.
        points: where the centre element has its corners, or its surface if it is cut, as offsets from its middle.
        thin_axes: those across which it is a member of one element, whose means show nothing of its bending.
    """

    def __init__(self, centre: Indices, body: Body) -> None:
        from scipy.ndimage import label

        lines = [
            np.arange(at - _REACH, at + _REACH + 1)
            if wraps
            else np.arange(max(at - _REACH, 0), min(at + _REACH + 1, count))
            for at, count, wraps in zip(centre, body.grid.cells, body.wraps, strict=True)
        ]
        window = np.ix_(*(line % count for line, count in zip(lines, body.grid.cells, strict=True)))
        own = tuple(int(at - line[0]) for at, line in zip(centre, lines, strict=True))
        fills = body.fill[window]
        is_member = _is_alike(body.modulus[window], body.pressure[window], own) & (fills > 0)
        alone = [_is_alone_along(is_member, axis) for axis in range(len(centre))] if body.bends else []
        self.thin_axes = [axis for axis, mask in enumerate(alone) if mask[own]]
        for axis in self.thin_axes:
            is_member = is_member & alone[axis]
        labels, _ = label(is_member)
        members = np.argwhere(labels == labels[own])

        self.centre, self._offsets, self._fills = centre, members - own, fills[tuple(members.T)]
        self.index = tuple(((centre + self._offsets) % body.grid.cells).T)
        self._axes = np.flatnonzero(self._offsets.any(0))  # the fit varies along these alone
        self._weights = np.exp(-(self._offsets**2).sum(1) / (2 * _BELL**2)) * self._fills**_DISTRUST
        self.points = np.array(corners(len(centre))) - 0.5
        if fills[own] < 1:
            slopes = slopes_of(fills[None], Grid.checked([size + 1 for size in fills.shape]))
            inward = np.array([sign_of(direction) * slope[0][own] for direction, slope in enumerate(slopes)])[::-1]
            self.points = (inward * (0.5 - fills[own]) * np.abs(inward).max() / max(inward @ inward, 1e-30))[None]
        # With few members, a high degree would swing wildly beyond them.
        for degree in range(_DEGREE, -1, -1):
            self._degree = degree
            self._fit = self._least_squares()
            is_ample = (self._fills > 0.9).sum() >= _MEMBERS_PER_TERM * len(self._fit)
            if is_ample and np.abs(self.at(self.points)).sum(1).max() <= _MOST_LEVERAGE:
                break

    def _terms(self, offsets: np.ndarray) -> Floats:
        return _monomials(offsets[:, self._axes].astype(np.float64), self._degree)

    def _least_squares(self) -> Floats:
        """[terms, members]. Where the members lie in too few layers, the higher terms give way."""
        terms = self._terms(self._offsets)
        orders = np.log2(self._terms(np.full((1, len(self.centre)), 2.0))[0])
        penalty = np.diag(np.where(orders > 0, 1e-15 * 1e4**orders, 0)) * self._weights.max()
        weighted = terms.T * self._weights
        return np.linalg.solve(weighted @ terms + penalty, weighted)

    def at(self, offsets: Floats) -> Floats:
        """The weights [points, members] that give the fit there."""
        return self._terms(offsets) @ self._fit

    def misfit(self, components: Floats) -> float:
        """The largest, over the whole elements beside the centre."""
        beside = (self._fills == 1) & (np.abs(self._offsets).max(1) <= 2)
        misses = self.at(self._offsets[beside]) @ components - components[beside]
        return float(np.linalg.norm(misses, axis=1).max(initial=0))
