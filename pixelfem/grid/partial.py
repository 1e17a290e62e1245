"""The surface of a body that fills some elements in part.

Each facet between two elements stands for as much of the surface as their fills differ. With coefficients that are
weighted by the fill, a pressure on these facets leaves a uniform stress in equilibrium.
"""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from pixelfem._utils.tensors import moved, to_numpy
from pixelfem.grid.faces import facet_nodes
from pixelfem.grid.facets import Facets
from pixelfem.grid.grid import Grid, axis_of, sign_of
from pixelfem.grid.masks import Floats, elements_within, ends_along, refined, sum_to_nodes
from pixelfem.grid.torus import Wraps, across_sides, filter_modes

# An element with less is left out.
LEAST_FILL = 1e-6
# In pixels: how far a slope is averaged, and how thick a layer of partly filled ones a place may stand for.
_SLOPE_REACH, _THICKEST = 1.0, 2
_NEARLY = 0.9


def _pixel_size(fill: Floats) -> int:
    """The elements along each pixel, if the fill is that of a refined image."""
    changes = (
        np.diff(np.moveaxis(fill, axis, 0), axis=0).reshape(fill.shape[axis] - 1, -1).any(1)
        for axis in range(1, fill.ndim)
        if fill.shape[axis] > 1
    )
    return int(np.gcd.reduce(np.concatenate([fill.shape[1:], *(1 + np.flatnonzero(one) for one in changes)])))


def slopes_of(fill: Floats, grid: Grid, pixel_size: int = 1, wraps: Wraps = ()) -> Floats:
    """The gradient [d, B, elements] of a batch of smoothed fills. It is normal to the surface, and points inwards."""
    from scipy.ndimage import gaussian_filter

    slopes, modes = [], filter_modes((False, *(wraps or (False,) * grid.ndim)), "nearest")
    for direction, step in enumerate(grid.steps):
        order = [int(axis == axis_of(direction)) for axis in range(-fill.ndim, 0)]
        reaches = [0] + [_SLOPE_REACH * pixel_size] * grid.ndim
        slopes.append(gaussian_filter(fill, reaches, order, mode=modes) * (sign_of(direction) / step))
    return np.stack(slopes)


def sharpened(fill: Floats, grid: Grid, factor: int, wraps: Wraps) -> Floats:
    """A batch of fills on a finer grid. A pixel between a full and an empty one gets a plane surface, and keeps its
    share. Any other stays as it is throughout."""
    from scipy.ndimage import maximum_filter, minimum_filter

    around = {"size": [1] + [3] * grid.ndim, "mode": filter_modes((False, *wraps), "reflect")}
    is_edge = (maximum_filter(fill, **around) > _NEARLY) & (minimum_filter(fill, **around) < 1 - _NEARLY)
    index = np.nonzero(is_edge & (fill > 0) & (fill < 1))
    slopes = np.stack([slope[index] for slope in slopes_of(fill, grid, wraps=wraps)], 1) * grid.steps
    offsets = Grid.checked([factor + 1] * grid.ndim).centres().reshape(-1, grid.ndim) - factor / 2
    depths = slopes @ offsets.T / np.linalg.norm(slopes, axis=1, keepdims=True).clip(min=1e-300)
    shift, shares = np.zeros((len(depths), 1)), depths
    for halving in range(40):
        shares = (depths + shift + 0.5).clip(0, 1)
        shift += np.sign(fill[index] - shares.mean(1))[:, None] * factor / 2**halving
    finer = refined(torch.from_numpy(fill), factor).numpy()
    within = np.indices([factor] * grid.ndim).reshape(grid.ndim, -1)
    finer[(index[0][:, None], *(at[:, None] * factor + own for at, own in zip(index[1:], within, strict=True)))] = (
        shares
    )
    return finer


def spread(nodes: Tensor, fill: Tensor, wraps: Wraps, pixel_size: int = 1) -> Tensor:
    """With the corners of the partly filled elements beside them."""
    ndim, is_partial = fill.dim() - 1, (fill > 0) & (fill < 1)
    for _ in range(_THICKEST * pixel_size):
        nodes = across_sides(nodes | sum_to_nodes(is_partial & ~elements_within(~nodes, ndim), ndim), wraps)
    return nodes


def surface_facets(nodes: Tensor, fill: Tensor, grid: Grid, spreads: bool, wraps: Wraps) -> tuple[Facets, Tensor]:
    """The facets between `nodes` [B or 1, nodes], with the true measures that they stand for, and their outward area
    vectors [B or 1, d, F]. If the place `spreads`, it takes in the partly filled elements beside it."""
    ndim, is_partial = grid.ndim, (fill > 0) & (fill < 1)
    pixel_size = _pixel_size(plain := to_numpy(fill).astype(np.float64))
    grown = spread(nodes, fill, wraps, pixel_size) if spreads else nodes
    slopes = slopes_of(plain, grid, pixel_size, wraps)
    numbers, measures, areas = [], [], []
    for direction, step in enumerate(grid.steps):
        axis, padding = axis_of(direction), [0, 0] * direction + [1, 1]
        others = [other for other in range(-ndim, 0) if other != axis]
        is_side = torch.zeros(grid.shape[axis], *[1] * direction, dtype=torch.bool, device=fill.device)
        is_side[0] = is_side[-1] = not wraps[axis]
        jumps = torch.sub(*ends_along(F.pad(fill, padding), axis))
        is_cut = sum_to_nodes(is_partial, [axis])
        chosen = torch.where(is_side, elements_within(nodes, others), elements_within(grown, others))
        if wraps[axis]:  # the facets on its two sides are the same ones
            along = tuple(other == axis for other in range(-ndim, 0))
            jumps, is_cut = across_sides(jumps, along), across_sides(is_cut, along)
            # A load belongs on the copy that has an element beside it.
            starts_full = fill.narrow(axis, 0, 1) > 0
            between = torch.ones_like(fill.narrow(axis, 1, grid.cells[axis] - 1), dtype=torch.bool)
            chosen = chosen & torch.cat([starts_full, between, ~starts_full], axis)
        chosen = chosen & ((jumps != 0) | is_cut)
        index = np.nonzero(to_numpy(chosen.any(0)))
        numbers.append(facet_nodes(index, others, grid).T)

        around = np.zeros((*slopes.shape[:2], len(index[0])))
        for shift in (-1, 0):
            beside: list[Any] = list(index)
            layers = np.arange(grid.cells[axis])
            beside[axis] = layers.take(index[axis] + shift, mode="wrap" if wraps[axis] else "clip")
            around += slopes[(..., *beside)]
        size, on_side = np.linalg.norm(around, axis=0), to_numpy(is_side).ravel()[index[axis]]
        cosines = np.where(on_side | (size == 0), 1, np.abs(around[direction]) / np.where(size > 0, size, 1))
        places: list[Any] = [torch.from_numpy(at).to(fill.device) for at in index]
        area = torch.where(chosen, jumps, 0)[(..., *places)] * (sign_of(direction) * grid.element_measure / step)
        measures.append(area.abs() * moved(torch.from_numpy(cosines), fill.device, fill.dtype))
        areas.append(torch.stack([area * (other == direction) for other in range(ndim)], 1))
    found = torch.from_numpy(np.concatenate(numbers, 1))[None].to(fill.device)
    return Facets(found, torch.cat(measures, 1)), torch.cat(areas, 2)
