"""The faces on the rim of a volume's voxels, and the area that they stand for."""

import math
from functools import partial

import numpy as np
import torch

from pixelfem.grid.element import corners
from pixelfem.grid.grid import Grid, axis_of
from pixelfem.grid.masks import Floats, Indices, Mask, elements_within, ends_along
from pixelfem.grid.torus import Wraps, across_sides, filtered_nodes, surrounded

# In voxels: how far a face looks for steps, and for the slope of the surface.
_STEP_REACH, _SLOPE_REACH = 2, 1.5


def _is_stepped(inside: Mask, wraps: Wraps) -> Mask:
    """The nodes with both a convex and a concave edge nearby. The edges of a box or of a slot have one kind alone."""
    from scipy.ndimage import maximum_filter

    around, near = surrounded(inside, wraps).astype(np.int8), []
    for voxels_at_edge in (1, 3):
        nodes = np.zeros(np.add(inside.shape, 1), dtype=bool)
        for along in range(-inside.ndim, 0):
            count = around
            for axis in {*range(-inside.ndim, 0)} - {along}:
                count = np.add(*ends_along(count, axis))
            nodes |= np.logical_or(*ends_along(count == voxels_at_edge, along))
        near.append(filtered_nodes(nodes, wraps, partial(maximum_filter, size=2 * _STEP_REACH + 1)))
    return near[0] & near[1]


def facet_nodes(index: tuple[Indices, ...], axes: list[int], grid: Grid) -> Indices:
    """The nodes [F, corners] of the facets that start at `index` and extend along `axes`."""
    strides = [math.prod(grid.shape[grid.ndim + axis + 1 :]) for axis in axes]
    return np.ravel_multi_index(index, grid.shape)[:, None] + np.array(corners(grid.ndim - 1)) @ strides


def rim_faces(nodes: Mask, inside: Mask, grid: Grid, wraps: Wraps) -> tuple[Indices, Floats]:
    """The faces [F, corners] that have a voxel on one side only and all corners in `nodes`, and their areas.

    The faces of a staircase count by their share of the slope that it stands for, so a sphere keeps its area.
    """
    from scipy.ndimage import gaussian_filter

    ndim, faces = grid.ndim, []
    for direction in range(ndim):
        axis = axis_of(direction)
        others = [other for other in range(-ndim, 0) if other != axis]
        padded = np.pad(inside, [(int(other == axis),) * 2 for other in range(-ndim, 0)])
        is_rim = np.not_equal(*ends_along(padded, axis))
        if wraps[axis]:  # the body may go on beyond the side
            is_rim &= np.not_equal(*ends_along(np.take(inside, range(-1, grid.shape[axis]), axis, mode="wrap"), axis))
        index = np.nonzero(is_rim & elements_within(nodes, others))
        faces.append(facet_nodes(index, others, grid))
    counts, found = [len(part) for part in faces], np.concatenate(faces)
    areas = grid.element_measure / np.array(grid.steps)
    if np.count_nonzero(counts) < 2 or not (stepped := _is_stepped(inside, wraps).ravel()[found].all(1)).any():
        return found, np.repeat(areas, counts)
    # On a plane, the area of the faces across each direction is in proportion to that part of its normal.
    normal = np.empty((len(found), ndim))
    for direction, part in enumerate(faces):
        density = np.bincount(part.ravel(), minlength=nodes.size).astype(np.float32).reshape(grid.shape)
        density = across_sides(torch.from_numpy(density), wraps).numpy()
        blurred = filtered_nodes(density, wraps, partial(gaussian_filter, sigma=_SLOPE_REACH))
        normal[:, direction] = areas[direction] * blurred.ravel()[found].sum(1)
    own = normal[np.arange(len(found)), np.repeat(range(ndim), counts)] / np.linalg.norm(normal, axis=1)
    return found, np.repeat(areas, counts) * np.where(stepped, own, 1)
