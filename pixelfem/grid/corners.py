"""Finds the places near an element where the continuum's gradient has no bound. Lengths are in elements."""

from itertools import combinations

import numpy as np

from pixelfem.grid.masks import Floats, Indices, Mask, ends_along

# How far around the element it looks, and how near a corner must be.
REACH, _NEAR = 10, 2.5
_FINE, _COARSE = 1.0, 2.5
# Between those two blurs, a surface moves this far at a notch of 217 degrees, or of a radius of 6.5.
_SHARP = 0.4
# The share of a blur that the body fills at an obtuse corner. A right angle has a quarter.
_OBTUSE = 0.31


def _is_near(mask: Mask, centre: Indices) -> bool:
    """`centre` is in a field of elements. The mask may have one more or one less along any axis."""
    shifts = (np.array(mask.shape) - (2 * REACH + 1)) / 2
    return bool((np.abs(np.argwhere(mask) - shifts - centre).max(1) <= _NEAR).any())


def _around_nodes(field: Floats) -> Floats:
    """The mean over the elements around each node."""
    field = np.pad(field, 1, mode="edge")
    for axis in range(-field.ndim, 0):
        field = np.add(*ends_along(field, axis)) / 2
    return field


def _has_notch(fill: Floats, centre: Indices) -> bool:
    from scipy.ndimage import gaussian_filter
    from scipy.special import ndtri

    if ((fill == 0) | (fill == 1)).all():
        for first, second in combinations(range(-fill.ndim, 0), 2):
            if _is_near(np.add(*ends_along(np.add(*ends_along(fill, first)), second)) == 3, centre):
                return True
        return False
    # Each blur tells the depth below a plane surface alike.
    fine, coarse = (
        blur * ndtri(gaussian_filter(fill, blur, mode="nearest").clip(1e-9, 1 - 1e-9)) for blur in (_FINE, _COARSE)
    )
    return _is_near((np.abs(fine) < 0.8) & (coarse - fine > _SHARP), centre)


def _has_end_of_support(fill: Floats, fixed: Mask, centre: Indices) -> bool:
    """A prescribed value ends without a singularity at a right angle only, and a clamp not even there."""
    from scipy.ndimage import binary_dilation, gaussian_filter

    around = _around_nodes((fill > 0).astype(np.float64))
    is_rim = (around > 0) & (around < 1)
    is_wide = _around_nodes(gaussian_filter(fill, _COARSE, mode="nearest")) > _OBTUSE
    if len(fixed) > 1:  # where two rollers meet, all components are held too
        is_wide |= fixed.all(0) & ~binary_dilation(fixed.any(0) & ~fixed.all(0))
    return any(_is_near(held & is_wide & binary_dilation(is_rim & ~held), centre) for held in fixed)


def has_corner(own: Floats, other: Floats, fixed: Mask) -> bool:
    """Near the middle of a window of `2 REACH + 1` elements. `own` is the fill of that element's material, `other` that
    of the rest, and `fixed` [C, nodes] has the prescribed components."""
    centre = np.full(own.ndim, REACH)
    touches = [_around_nodes((fill > 0.5).astype(np.float64)) > 0 for fill in (own, other, 1 - own - other)]
    is_junction = _is_near(np.logical_and.reduce(touches), centre)
    return (
        is_junction
        or any(_has_notch(fill, centre) for fill in (own, other))
        or _has_end_of_support(own + other, fixed, centre)
    )
