"""A polygon on a grid: the elements that it covers, and the edges of the mesh that stand for each of its own."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pixelfem.errors import InputError
from pixelfem.grid.grid import Grid
from pixelfem.grid.masks import Indices, Mask, largest_parts
from pixelfem.grid.outline import outline

Points = NDArray[np.float64]

# Crumbs of up to this many elements break off at sharp tips, and are dropped without a word.
_CRUMB = 4


def as_polygon(polygon: Any) -> Any:
    """A valid Shapely polygon or multipolygon, from one or from vertices."""
    import shapely

    if not isinstance(polygon, shapely.Geometry):
        try:
            vertices = np.asarray(polygon, dtype=np.float64)
        except (TypeError, ValueError):
            vertices = np.zeros(0)
        if vertices.ndim != 2 or vertices.shape[1] != 2 or len(vertices) < 3 or not np.isfinite(vertices).all():
            raise InputError("a polygon needs three or more finite vertices [[x, y], ...], or a Shapely polygon")
        polygon = shapely.Polygon(vertices)
    if not isinstance(polygon, shapely.Polygon | shapely.MultiPolygon) or polygon.is_empty:
        raise InputError(f"this {polygon.geom_type} has no area; pass a Polygon or a MultiPolygon")
    if not polygon.is_valid:
        raise InputError(f"the polygon is not valid ({shapely.is_valid_reason(polygon)}); list its vertices in order")
    return polygon


class Trace(NamedTuple):
    """Edges of the mesh's rim that stand for a part of the outline. Their lengths add up to that part's."""

    ends: Indices  # [E, 2]
    lengths: NDArray[np.float64]  # [E]
    along: NDArray[np.float64]  # [E, 2]: where each end lies on its edge of the polygon, from 0 to 1
    points: Points  # [E, 2, 2]: that place's x and y


class Rim(NamedTuple):
    """Edges of the mesh that stand for some of the polygon's, as the place of a boundary."""

    ends: Indices  # [E, 2]
    lengths: NDArray[np.float64]  # [E], of the outline that each stands for
    areas: Points  # [E, 2]: the integral of the outward normal over that
    points: Points  # [E, 2, 2]: where each end lies on the outline
    held: Indices | None = None  # the nodes that take a prescribed value, if they are not the ends


class Outline:
    """A polygon's edges are numbered in the order of its vertices, first around the exterior and then around each
    hole."""

    def __init__(self, polygon: Any, grid: Grid) -> None:
        import shapely

        self.polygon, self.grid, parts = polygon, grid, shapely.get_parts(polygon)
        rings = [shapely.get_coordinates(ring) for part in parts for ring in (part.exterior, *part.interiors)]
        self.segments: Points = np.concatenate([np.stack([ring[:-1], ring[1:]], 1) for ring in rings])
        self.rings = [range(*ends) for ends in pairwise(np.cumsum([0, *(len(ring) - 1 for ring in rings)]))]
        self.is_hole = [index > 0 for part in parts for index in range(1 + len(part.interiors))]

    @cached_property
    def normals(self) -> Points:
        """Of each edge, pointing out of the body."""
        (starts, ends), normals = self.segments.swapaxes(0, 1) - self.segments[0, 0], np.empty((len(self.segments), 2))
        for ring, is_hole in zip(self.rings, self.is_hole, strict=True):
            is_anticlockwise = (starts[ring] * ends[ring, ::-1]).sum(0) @ [1, -1] > 0
            normals[ring] = (ends - starts)[ring, ::-1] * ([1, -1] if is_anticlockwise != is_hole else [-1, 1])
        return normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(min=1e-300)


class Raster(Outline):
    """An element belongs to the polygon if its centre does."""

    def __init__(self, polygon: Any, grid: Grid) -> None:
        import shapely

        super().__init__(polygon, grid)
        # The nudge settles centres that lie on the outline, so that a rectangle keeps its area.
        x, y = np.moveaxis(grid.centres() + np.multiply(grid.steps, [1e-7, 2e-7]), -1, 0)
        covered = shapely.contains_xy(polygon, x, y)
        self.inside: Mask = largest_parts(covered, self.is_hole.count(False))
        lost = covered.sum() - self.inside.sum()
        if not self.inside.any() or lost > max(_CRUMB, 0.005 * covered.sum()):
            raise InputError(
                f"parts of the polygon are thinner than the spacing, {max(grid.steps):g}, and it falls apart on this "
                "grid; use more nodes"
            )
        self._ends = outline(self.inside)
        self._middles = grid.nodes(self._ends).mean(1)
        # At a corner an edge can be as near to the wrong side as to its own, so look from a little way outside it.
        (rows, columns), is_horizontal = np.divmod(self._ends[:, 0], grid.shape[1]), np.diff(self._ends)[:, 0] == 1
        outward = np.where(np.pad(self.inside, (0, 1))[rows, columns], 0.25, -0.25)
        shifts = np.where(is_horizontal[:, None], [0, 1], [-1, 0]) * outward[:, None] * grid.steps
        points = self._middles + shifts
        self._owners = shapely.STRtree(shapely.linestrings(self.segments)).nearest(shapely.points(points))

    def trace(self, edge: int) -> Trace:
        start, end = self.segments[edge]
        direction, own = end - start, np.flatnonzero(self._owners == edge)
        along = (self.grid.nodes(self._ends[own]) - start) @ direction
        if len(own) and np.ptp(along) > 0:
            along = (along - along.min()) / np.ptp(along)
        else:  # shorter than an element, so it shares the nearest edge of the mesh
            distances = np.hypot(*(self._middles - (start + end) / 2).T)
            own = np.flatnonzero(distances < 2 * max(self.grid.steps))
            own = own[distances[own].argsort()[:1]]
            along = np.full((len(own), 2), 0.5)
        shares = np.abs(along[:, 1] - along[:, 0]) if along.size > 2 else np.ones(len(own))
        lengths = shares * (np.hypot(*direction) / (shares.sum() or 1))
        return Trace(self._ends[own], lengths, along, start + along[..., None] * direction)

    def rim(self, edges: Sequence[int]) -> Rim:
        traces = {edge: self.trace(edge) for edge in edges}
        if missing := [edge for edge, trace in traces.items() if not len(trace.ends)]:
            raise InputError(f"edge {missing[0]} of the polygon is too small for this grid, or off it; use more nodes")
        ends, lengths, _, points = map(np.concatenate, zip(*traces.values(), strict=True))
        normals = np.repeat(self.normals[list(traces)], [len(trace.ends) for trace in traces.values()], 0)
        return Rim(ends, lengths, lengths[:, None] * normals, points)
