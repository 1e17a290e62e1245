"""Translates a polygon with conditions on its edges into a grid, a material on it, and boundaries."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from itertools import permutations
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch

from pixelfem._utils.tensors import as_tensor
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.grid.cuts import Cuts
from pixelfem.grid.grid import Grid, Spacing
from pixelfem.grid.raster import Outline, Raster, Rim, as_polygon
from pixelfem.materials.base import Material
from pixelfem.materials.diffusion import hint_for
from pixelfem.problem.boundary import Boundary, prescribed_keys
from pixelfem.problem.cut import Cut

_DEFAULT_NODES, _MOST_DEFAULT_NODES, _FEWEST_ACROSS = 64, 4096, 8
_LARGEST_AREA_ERROR = 0.03
# The tip of any sharp notch closes at a few nodes.
_BRIDGES_AT_A_TIP = 6
MAX_NODES = 1 << 27


def _fitting_nodes(long: float, short: float) -> int:
    """64 along the longer side, or a few more if the shorter side is then a whole number of elements too."""
    least = max(_DEFAULT_NODES - 1, min(math.ceil(_FEWEST_ACROSS * long / short), _MOST_DEFAULT_NODES))
    across = {count: count * short / long for count in range(least, least * 3 // 2)}
    return 1 + next((count for count, share in across.items() if abs(share - round(share)) < 1e-6), least)


def grid_around(
    bounds: Sequence[float], shape: int | tuple[int, int] | None, spacing: Spacing | None, covers: bool = False
) -> Grid:
    """It ends at the nodes that are nearest to the bounds, or if it `covers` them at the next ones beyond."""
    if len(bounds) != 4 or not all(-math.inf < bounds[axis] < bounds[axis + 2] < math.inf for axis in (0, 1)):
        raise InputError(f"bounds is {bounds}; pass (left, bottom, right, top)")
    if shape is not None and spacing is not None:
        raise InputError("give either shape or spacing, not both")
    extents = bounds[3] - bounds[1], bounds[2] - bounds[0]
    counts: Any = _fitting_nodes(max(extents), min(extents)) if shape is None else shape
    counts = counts if isinstance(counts, Sequence) else [counts] * 2
    if len(counts) != 2 or not all(isinstance(count, Integral) and int(count) >= 2 for count in counts):
        raise InputError(f"shape is {shape}; pass a number of nodes, 2 or more, or a pair of them")
    spacing = spacing or max(extent / (count - 1) for extent, count in zip(extents, counts, strict=True))
    if not isinstance(shape, Sequence):
        steps = Grid.checked((2, 2), spacing).steps[::-1]
        counts = [
            max(1, math.ceil(min(extent / step, MAX_NODES) - (1e-8 if covers else 0.500001))) + 1
            for extent, step in zip(extents, steps, strict=True)
        ]
    if math.prod(counts) > MAX_NODES:
        raise InputError(f"the grid would have more than {MAX_NODES:,} nodes; use a coarser one")
    return Grid((int(counts[0]), int(counts[1])), spacing, (bounds[0], bounds[1]))


def _edges_of(key: Any, raster: Outline) -> list[int]:
    if key in ("exterior", "holes"):
        rings = [
            ring for ring, is_hole in zip(raster.rings, raster.is_hole, strict=True) if is_hole == (key == "holes")
        ]
        if not rings:
            raise InputError("the polygon has no holes; remove their conditions")
        return [edge for ring in rings for edge in ring]
    edges: list[Any] = list(key) if isinstance(key, tuple | range) else [key]
    count = len(raster.segments)
    if not edges or not all(isinstance(edge, Integral) and -count <= int(edge) < count for edge in edges):
        raise InputError(f"there is no edge {key!r}; use 0 to {count - 1}, a tuple of them, 'exterior' or 'holes'")
    return [int(edge) % count for edge in edges]


def _boundary(key: Any, conditions: Mapping[str, Any], raster: Raster | Cuts) -> Boundary:
    edges, known = _edges_of(key, raster), [field.name for field in fields(Boundary)[1:]]
    if not isinstance(conditions, Mapping) or not set(conditions) <= set(known):
        raise InputError(f"edge {key!r} has {conditions!r}; pass a dict with some of: {', '.join(known)}")
    name = key if isinstance(key, str) else f"{'edges' if len(edges) > 1 else 'edge'} {', '.join(map(str, edges))}"
    return Boundary(raster.rim(edges), **{"name": name, **conditions})


def _edges_for_side(boundary: Any, cuts: Cuts) -> list[int]:
    """If the boundary is a side of the grid that overshoots the polygon, the edges that it stands for."""
    grid = cuts.grid
    if not (isinstance(boundary, Boundary) and isinstance(boundary.where, str) and boundary.where in grid.sides):
        return []
    direction, is_high = divmod(grid.sides.index(boundary.where), 2)
    end, step = cuts.polygon.bounds[direction + 2 * is_high], grid.steps[direction]
    is_along = (np.abs(cuts.segments[..., direction] - end) < 1e-6 * step).all(1)
    gap = abs(grid.origin[direction] + is_high * grid.lengths[direction] - end)
    return np.flatnonzero(is_along).tolist() if 1e-7 < gap / step < 1 else []


def _held_on(cuts: Cuts, placed: list[tuple[Any, list[int]]], components: int) -> tuple[list[Boundary], Cut]:
    """Each boundary comes with its edges, if it has any. Returns them with the nodes that hold their values, and the
    weights that go with those."""
    held, keys, exact, nearest = {}, {}, [], []
    for number, (boundary, edges) in enumerate(placed):
        amounts = {name: getattr(boundary, name) for name in prescribed_keys(components) if edges}
        keys[number] = {name for name, amount in amounts.items() if amount is not None}
        is_whole = len(keys[number]) == components
        is_constant = is_whole and not any(
            callable(one) or as_tensor(one, boundary.label).dim() > 1 for one in amounts.values()
        )
        if keys[number]:
            held[number] = cuts.held(edges, is_constant)
            exact += edges * is_constant
            nearest += edges * (is_whole and not is_constant)
    # Around a vertex, the nodes beyond two edges go to the nearer one.
    kept, slack = {number: nodes for number, (nodes, _) in held.items()}, 1e-6 * min(cuts.grid.steps)
    for one, other in permutations(held, 2):
        if keys[one] & keys[other] and set(placed[one][1]).isdisjoint(placed[other][1]):
            shared, own, others = np.intersect1d(held[one][0], held[other][0], return_indices=True)
            distances = held[one][1][own]
            is_farther = distances > held[other][1][others] + (slack if one < other else -slack)
            kept[one] = np.setdiff1d(kept[one], shared[is_farther & (distances > slack)])
    found = [
        replace(
            one,
            where=(one.where if isinstance(one.where, Rim) else cuts.rim(edges))._replace(held=kept.get(number)),
            name=one.key,
        )
        if edges
        else one
        for number, (one, edges) in enumerate(placed)
    ]
    return found, Cut(*(torch.from_numpy(field)[None] for field in (cuts.fill, cuts.weights(exact, nearest))))


class Placed(NamedTuple):
    material: Material
    boundaries: list[Boundary]
    grid: Grid
    bounds: tuple[float, ...]  # of both the grid and the polygon
    cut: Cut | None = None


def on_grid(
    polygon: Any,
    material: Material,
    edges: Mapping[Any, Mapping[str, Any]],
    shape: int | tuple[int, int] | None,
    spacing: Spacing | None,
    bounds: Sequence[float] | None,
    smooth: bool,
    others: Sequence[Boundary],
) -> Placed:
    polygon = as_polygon(polygon)
    grid = grid_around(polygon.bounds if bounds is None else bounds, shape, spacing, smooth)
    lowest, highest = np.reshape(polygon.bounds, (2, 2)) - grid.origin
    if (np.maximum(-lowest, highest - grid.lengths) / grid.steps).max() > (1e-7 if smooth else 0.501):
        raise InputError(f"the polygon, within {polygon.bounds}, leaves the bounds {bounds}; widen them")
    if not isinstance(edges, Mapping):
        raise InputError("edges must be a dict from an edge's number to its conditions, such as {0: {'value': 1}}")
    for field in material.coefficients.values():
        if field.shape[1:] not in ((1, 1), grid.cells):
            cause = f"a coefficient has shape {list(field.shape)}, but the elements are {list(grid.cells)}"
            raise InputError(cause + hint_for(material))
    around = (
        *(np.minimum(lowest, 0) + grid.origin).tolist(),
        *(np.maximum(highest, grid.lengths) + grid.origin).tolist(),
    )
    raster = Cuts(polygon, grid) if smooth else Raster(polygon, grid)
    boundaries = {key: _boundary(key, conditions, raster) for key, conditions in edges.items()}
    covered = raster.fill > 0 if isinstance(raster, Cuts) else raster.inside
    material = material.map(lambda field: torch.where(torch.from_numpy(covered).to(field.device), field, 0))
    if isinstance(raster, Cuts):
        if len(bridges := raster.bridges()) > _BRIDGES_AT_A_TIP:
            place = grid.describe(np.unravel_index(bridges[0], grid.shape))
            message = f"a gap that is narrower than two elements is closed on this grid, first at {place}"
            warnings.warn(f"{message}; use more nodes", PixelfemWarning, stacklevel=3)
        placed = [(one, _edges_of(key, raster)) for key, one in boundaries.items()]
        placed += [(one, _edges_for_side(one, raster)) for one in others]
        held, cut = _held_on(raster, placed, material.components)
        return Placed(material, held, grid, around, cut)
    if abs(excess := covered.sum() * grid.element_measure / polygon.area - 1) > _LARGEST_AREA_ERROR:
        message = f"on this grid the polygon's area is off by {excess:+.0%}; use smooth=True or more nodes"
        warnings.warn(f"{message}, or a spacing that fits it", PixelfemWarning, stacklevel=3)
    return Placed(material, [*boundaries.values(), *others], grid, around)
