"""Places on a grid, as users name them: sides, points, segments, boxes, masks and functions.

Two points are the ends of a segment in an image, and opposite corners of a box in a volume.
"""

import math
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pixelfem._utils.tensors import any_along, as_tensor, per_problem, to_numpy, uncompiled
from pixelfem.errors import InputError
from pixelfem.grid.facets import Facets
from pixelfem.grid.grid import DIRECTIONS, Grid, axis_of, shape_text, sign_of
from pixelfem.grid.masks import Floats, elements_within, sum_to_nodes
from pixelfem.grid.raster import Rim
from pixelfem.grid.torus import Wraps, across_sides, periodic_axes, without_copies

_SNAP = 0.501


class Place(NamedTuple):
    nodes: Tensor  # bool [B or 1, nodes], whether or not they are in the domain
    side: str | None = None
    ends: Floats | None = None  # [2, d], of a point, a segment or a box
    rim: Rim | None = None
    held: Tensor | None = None  # the nodes that take a prescribed value, if not all do
    drawn: Tensor | None = None  # all its nodes, once `nodes` has only those of the domain

    @property
    def holding(self) -> Tensor:
        return self.nodes if self.held is None else self.held


@uncompiled
def _between(ends: Tensor, grid: Grid) -> tuple[Tensor, Floats]:
    """In float64 whatever the problem's dtype, since a far origin would leave float32 no digits for the spacing."""
    points = to_numpy(ends.expand(2, -1)).astype(np.float64)
    start, end = (points - grid.origin) / grid.steps
    unit = Grid.checked(grid.shape)
    if grid.ndim == 2 and (direction := end - start).any():
        offsets = unit.points(*np.indices(grid.shape, sparse=True)) - start
        along = (offsets @ direction / (direction @ direction)).clip(0, 1)
        return torch.from_numpy(np.linalg.norm(offsets - along[..., None] * direction, axis=-1) <= _SNAP), points
    nodes = np.ones(grid.shape, dtype=bool)
    for number, (low, high) in enumerate(np.sort([start, end], 0).T):
        line = np.arange(grid.shape[axis_of(number)])[:: sign_of(number)]
        first, last = (line[np.abs(line - limit).argmin()] for limit in (low, high))
        is_on_grid = low - _SNAP <= line.max() and high + _SNAP >= 0
        nodes &= ((first <= line) & (line <= last) & is_on_grid).reshape(-1, *[1] * number)
    return torch.from_numpy(nodes), points


def locate(where: Any, grid: Grid, like: Tensor, label: str) -> Place:
    """A function sees coordinates with the dtype and device of `like`."""
    where = where(*grid.coordinates(like)) if callable(where) else where
    nodes = torch.zeros(1, *grid.shape, dtype=torch.bool, device=like.device)
    if isinstance(where, str):
        nodes[grid.side(where)] = True
        return Place(nodes, side=where)
    if isinstance(where, Rim):
        held = torch.zeros_like(nodes)
        for mask, numbers in ((nodes, where.ends), (held, where.ends if where.held is None else where.held)):
            mask.view(-1)[torch.from_numpy(numbers.ravel())] = True
        return Place(nodes | held, rim=where, held=held)
    nodes, ends = as_tensor(where, f"the place of {label}"), None
    if nodes.dtype != torch.bool and nodes.shape in ((grid.ndim,), (2, grid.ndim)):
        nodes, ends = _between(nodes, grid)
    if nodes.dim() == grid.ndim + 2 and nodes.shape[1] == 1:  # a nodal field has an axis for its components
        nodes = nodes[:, 0]
    if nodes.dtype != torch.bool or nodes.shape[-grid.ndim :] != grid.shape or nodes.dim() > grid.ndim + 1:
        raise InputError(
            f"the place of {label} is {nodes.dtype} of shape {list(nodes.shape)}; pass a side, a point "
            f"({', '.join(DIRECTIONS[: grid.ndim])}), "
            f"{'a segment' if grid.ndim == 2 else 'a box'} or a bool mask of {shape_text(grid.shape)} nodes"
        )
    return Place(nodes.to(like.device).reshape(-1, *grid.shape), ends=ends)


def count(nodes: Tensor) -> Tensor:
    """[B]"""
    return nodes.flatten(1).count_nonzero(1)


def _reach(nodes: Tensor) -> Tensor:
    """[B]: the layers from the first that has a node to the last, along the axis where those are most."""
    reaches = []
    for axis in range(1, nodes.dim()):
        layers = any_along(nodes.movedim(axis, 1).flatten(2), 2)
        reaches.append(((layers.cumsum(1) > 0) & (layers.flip(1).cumsum(1).flip(1) > 0)).sum(1))
    return reduce(torch.maximum, reaches)


def mostly_misses(place: Place, domain: Tensor, grid: Grid) -> Tensor:
    """[B]. A side or a patch stands for whatever part of the body it meets, but a line is meant to lie on it."""
    on_body, nodes = place.nodes & domain, count(place.nodes)
    if place.side:  # unless the body stops just short of the side
        return 4 * count(on_body) < count(domain[grid.side(place.side, inset=1)])
    if place.ends is not None and grid.ndim == 2:
        return (2 * count(on_body) < nodes) & (nodes > 4)
    reach = _reach(place.nodes)
    is_off_sides = count(place.nodes[(slice(None), *[slice(1, -1)] * grid.ndim)]) > 0
    return (4 * nodes < reach**grid.ndim) & is_off_sides & (2 * _reach(on_body) < reach)


def true_measure(place: Place, grid: Grid) -> tuple[float, float] | None:
    """The length of a segment or the area of a flat box, within the grid, and how much snapping can change that."""
    if place.ends is None:
        return None
    ends = place.ends.clip(grid.origin, np.add(grid.origin, grid.lengths))
    extents = np.abs(ends[1] - ends[0])
    if grid.ndim == 2:
        return float(np.linalg.norm(extents)), 1.01 * max(grid.steps)
    others = np.arange(grid.ndim) != (extents / grid.steps).argmin()
    area = float(extents[others].prod())
    return area, 1.01 * float((extents + grid.steps)[others].prod() - area)


def even_shares(nodes: Tensor, rim: Facets, grid: Grid, wraps: Wraps) -> Tensor:
    """[B or 1, 1, nodes]: each node's share of a total. It is uniform over the facets `rim` if they have all the nodes,
    or else over a sheet or a line of nodes, and otherwise equal. `nodes` has both copies of any on a periodic side."""
    ndim, repeated = grid.ndim, periodic_axes(wraps)
    shares = without_copies(nodes.to(rim.weight.dtype), repeated)
    thin = nodes & ~across_sides(sum_to_nodes(elements_within(nodes, ndim), ndim), wraps)
    candidates = []
    for size in range(1, ndim):
        weights = []
        for directions in combinations(range(ndim), size):
            axes, measure = [axis_of(one) for one in directions], math.prod(grid.steps[one] for one in directions)
            weight = sum_to_nodes(elements_within(thin, axes).to(shares.dtype), axes) * measure
            weights.append(without_copies(weight, [axis for axis in repeated if axis not in axes]))
        candidates.append(reduce(torch.add, weights))
    for weight in [*candidates, rim.nodal_weights(grid.shape)[:, 0]]:
        has_all_nodes = count(nodes & (across_sides(weight, wraps) <= 0)) == 0
        shares = torch.where(per_problem(has_all_nodes, shares), weight, shares)
    return (shares / per_problem(shares.flatten(1).sum(1), shares))[:, None]
