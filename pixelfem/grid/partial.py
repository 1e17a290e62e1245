"""The surface of a body that fills some elements in part.

Each facet between two elements stands for as much of the surface as their fills differ. With coefficients that are
weighted by the fill, a pressure on these facets leaves a uniform stress in equilibrium.
"""

import math
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from pixelfem._utils.tensors import moved, to_numpy
from pixelfem.grid.element import corners
from pixelfem.grid.facets import Facets
from pixelfem.grid.grid import Grid, axis_of, sign_of
from pixelfem.grid.masks import Floats, elements_within, ends_along, sum_to_nodes

# An element with less is left out.
LEAST_FILL = 1e-6
# In elements: how far a slope is averaged, and how thick a layer of partly filled ones a place may stand for.
_SLOPE_REACH, _THICKEST = 1.0, 2


def slopes_of(fill: Floats, grid: Grid) -> Floats:
    """The gradient [d, B, elements] of a batch of smoothed fills. It is normal to the surface, and points inwards."""
    from scipy.ndimage import gaussian_filter

    slopes = []
    for direction, step in enumerate(grid.steps):
        order = [int(axis == axis_of(direction)) for axis in range(-fill.ndim, 0)]
        reaches = [0] + [_SLOPE_REACH] * grid.ndim
        slopes.append(gaussian_filter(fill, reaches, order, mode="nearest") * (sign_of(direction) / step))
    return np.stack(slopes)


def surface_facets(nodes: Tensor, fill: Tensor, grid: Grid, spreads: bool) -> tuple[Facets, Tensor]:
    """The facets between `nodes` [B or 1, nodes], with the true measures that they stand for, and their outward area
    vectors [B or 1, d, F]. If the place `spreads`, it takes in the partly filled elements beside it."""
    ndim, is_partial = grid.ndim, (fill > 0) & (fill < 1)
    grown, slopes = nodes, slopes_of(to_numpy(fill).astype(np.float64), grid)
    for _ in range(_THICKEST * spreads):
        grown = grown | sum_to_nodes(is_partial & ~elements_within(~grown, ndim), ndim)
    numbers, measures, areas = [], [], []
    for direction, step in enumerate(grid.steps):
        axis, padding = axis_of(direction), [0, 0] * direction + [1, 1]
        others = [other for other in range(-ndim, 0) if other != axis]
        is_side = torch.zeros(grid.shape[axis], *[1] * direction, dtype=torch.bool, device=fill.device)
        is_side[0] = is_side[-1] = True
        jumps = torch.sub(*ends_along(F.pad(fill, padding), axis))
        chosen = torch.where(is_side, elements_within(nodes, others), elements_within(grown, others))
        chosen = chosen & ((jumps != 0) | sum_to_nodes(is_partial, [axis]))
        index = np.nonzero(to_numpy(chosen.any(0)))
        strides = [math.prod(grid.shape[ndim + other + 1 :]) for other in others]
        numbers.append(np.ravel_multi_index(index, grid.shape) + (np.array(corners(ndim - 1)) @ strides)[:, None])

        around = np.zeros((*slopes.shape[:2], len(index[0])))
        for shift in (-1, 0):
            beside: list[Any] = list(index)
            beside[axis] = (index[axis] + shift).clip(0, grid.cells[axis] - 1)
            around += slopes[(..., *beside)]
        size, on_side = np.linalg.norm(around, axis=0), to_numpy(is_side).ravel()[index[axis]]
        cosines = np.where(on_side | (size == 0), 1, np.abs(around[direction]) / np.where(size > 0, size, 1))
        places: list[Any] = [torch.from_numpy(at).to(fill.device) for at in index]
        area = torch.where(chosen, jumps, 0)[(..., *places)] * (sign_of(direction) * grid.element_measure / step)
        measures.append(area.abs() * moved(torch.from_numpy(cosines), fill.device, fill.dtype))
        areas.append(torch.stack([area * (other == direction) for other in range(ndim)], 1))
    found = torch.from_numpy(np.concatenate(numbers, 1))[None].to(fill.device)
    return Facets(found, torch.cat(measures, 1)), torch.cat(areas, 2)
