"""A polygon that cuts through the elements: how much of each it fills, and where its edges act."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from pixelfem.errors import InputError
from pixelfem.grid.grid import Grid
from pixelfem.grid.masks import Floats, Indices, Mask, sum_to_nodes
from pixelfem.grid.partial import LEAST_FILL
from pixelfem.grid.raster import Outline, Points, Rim

# In elements. A vertex this near to a line of the grid is on it.
_ON_LINE = 1e-7
# In elements. A node this near to a prescribed value has that value, which bounds the weight of the element between.
_HELD_WITHIN = 0.05


def _pieces(ends: Floats) -> tuple[Indices, Floats, Floats]:
    """Cuts segments [S, 2, 2] wherever a coordinate is whole. Returns each piece's segment, middle and extent."""
    start, extent, count = ends[:, 0], ends[:, 1] - ends[:, 0], len(ends)
    owners, shares = [np.arange(count)] * 2, [np.zeros(count), np.ones(count)]
    for axis in range(2):
        first = np.floor(ends[..., axis].min(1)) + 1
        crossings = (np.ceil(ends[..., axis].max(1)) - first).clip(min=0).astype(np.intp)
        owners.append(own := np.repeat(np.arange(count), crossings))
        lines = first[own] + np.arange(len(own)) - (crossings.cumsum() - crossings)[own]
        shares.append((lines - start[own, axis]) / extent[own, axis])
    order = np.lexsort((np.concatenate(shares), np.concatenate(owners)))
    owner, share = np.concatenate(owners)[order], np.concatenate(shares)[order]
    kept = np.flatnonzero((np.diff(owner) == 0) & (np.diff(share) > 0) & extent[owner[1:]].any(1))
    own, low, high = owner[kept], share[kept, None], share[kept + 1, None]
    return own, start[own] + (low + high) / 2 * extent[own], (high - low) * extent[own]


class Cuts(Outline):
    """The outline in pieces, each within one element. A piece's area vector is shared among that element's edges, by
    how near they are. Summed over the outline, an edge then has the difference between the fills on its two sides."""

    def __init__(self, polygon: Any, grid: Grid) -> None:
        super().__init__(polygon, grid)
        (rows, columns), width = grid.cells, grid.shape[1]
        ends = (self.segments - grid.origin) / grid.steps
        ends = np.where(np.abs(ends - ends.round()) < _ON_LINE, ends.round(), ends)
        self._edge, middles, extents = _pieces(ends)
        normals = self.normals[self._edge]
        cells = np.floor(middles - _ON_LINE / 2 * normals).clip(0, [columns - 1, rows - 1]).astype(np.intp)
        within = (middles - cells).clip(0, 1)
        self._elements = (rows - 1 - cells[:, 1]) * columns + cells[:, 0]
        # Top left, top right, bottom left and bottom right; and then the left, right, bottom and top edges.
        self._corners = (self._elements + self._elements // columns)[:, None] + [0, 1, width, width + 1]
        self._ends = self._corners[:, [[0, 2], [1, 3], [2, 3], [0, 1]]]
        shares = np.stack([1 - within, within], -1).reshape(-1, 4) * np.hypot(*(extents * grid.steps).T)[:, None]
        self._areas = shares[..., None] * normals[:, None] * np.repeat(np.eye(2), 2, 0)
        self._lengths = (self._areas * normals[:, None]).sum(2)

        self._middles, self._extents = middles, extents
        jumps = np.bincount(self._ends[:, :2, 0].ravel(), self._areas[:, :2, 0].ravel(), rows * width)
        fill = -jumps.reshape(rows, width).cumsum(1)[:, :-1] / grid.steps[1]
        self.fill: Floats = np.where(fill < LEAST_FILL, 0, np.where(fill > 1 - _ON_LINE, 1, fill))
        if not self.fill.any():
            raise InputError(f"the polygon is far thinner than the spacing, {max(grid.steps):g}; use more nodes")

    def bridges(self) -> Indices:
        """The nodes that elements on both sides of a gap share. Around them, the normals point at each other."""
        nodes, own = np.unique(self._corners, return_inverse=True)
        lengths = np.hypot(*self._extents.T) * (self.fill.ravel()[self._elements] > 0)
        normals = self.normals[self._edge] * self.grid.steps
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)

        def mean(amounts: Floats) -> Floats:
            sums = (np.bincount(own.ravel(), np.repeat(one, 4)) for one in (lengths * amounts, lengths))
            return next(sums) / next(sums).clip(min=1e-300)

        normal, middle = (np.stack([mean(part) for part in field.T], 1) for field in (normals, self._middles))
        spread = mean((normals * self._middles).sum(1)) - (normal * middle).sum(1)
        return nodes[(np.linalg.norm(normal, axis=1) < 0.6) & (spread < -_ON_LINE)]

    def _nearest(self, nodes: Indices, edges: Sequence[int]) -> tuple[Points, Indices]:
        """For each node, the nearest point on these edges, and its edge."""
        import shapely

        points, segments = self.grid.nodes(nodes.ravel()), self.segments[list(edges)]
        own = shapely.STRtree(shapely.linestrings(segments)).nearest(shapely.points(points))
        start, extent = segments[own, 0], segments[own, 1] - segments[own, 0]
        along = ((points - start) * extent).sum(1) / (extent * extent).sum(1).clip(min=1e-300)
        return (start + along.clip(0, 1)[:, None] * extent).reshape(*nodes.shape, 2), np.take(edges, own)

    def _crossed(self, edges: Sequence[int]) -> tuple[Indices, Indices]:
        """The elements that these edges run through, and their corners [N, 4]."""
        own = np.flatnonzero(np.isin(self._edge, edges) & (self.fill.ravel()[self._elements] > 0))
        if not len(own):
            raise InputError(f"edge {edges[0]} of the polygon is too small for this grid, or off it; use more nodes")
        elements, first = np.unique(self._elements[own], return_index=True)
        return elements, self._corners[own[first]]

    def _depths(self, nodes: Indices, edges: Sequence[int]) -> tuple[Floats, Floats]:
        """How far each node is behind these edges, and the step between layers of nodes there."""
        import shapely

        points, (nearest, edge) = self.grid.nodes(nodes), self._nearest(nodes, edges)
        normals = self.normals[edge].reshape(points.shape)
        is_inside = shapely.intersects_xy(self.polygon, points[..., 0], points[..., 1])
        depths = np.where(is_inside, np.linalg.norm(nearest - points, axis=-1), ((nearest - points) * normals).sum(-1))
        return depths, np.abs(normals * self.grid.steps).max(-1)

    def rim(self, edges: Sequence[int]) -> Rim:
        self._crossed(edges)  # which refuses edges that miss the body
        domain = sum_to_nodes(torch.from_numpy(self.fill > 0)).numpy().ravel()
        kept = np.isin(self._edge, edges)[:, None] & (self._lengths > 0) & domain[self._ends].all(2)
        ends = self._ends[kept]
        return Rim(ends, self._lengths[kept], self._areas[kept], self._nearest(ends, edges)[0])

    def held(self, edges: Sequence[int], is_exact: bool) -> tuple[Indices, Floats]:
        """The nodes that take the value of these edges, and their distances from them. They are those beyond the edges
        if `weights` makes up for the gap, and otherwise begin at the nearest ones."""
        nodes = np.unique(self._crossed(edges)[1])
        depths, steps = self._depths(nodes, edges)
        nodes = nodes[depths <= max((_HELD_WITHIN if is_exact else 0.501) * steps.min(), depths.min())]
        return nodes, np.linalg.norm(self._nearest(nodes, edges)[0] - self.grid.nodes(nodes), axis=1)

    def _is_alone(self, elements: Indices, edges: Sequence[int]) -> Mask:
        """Whether no other edge runs through these elements."""
        return ~np.isin(elements, self._elements[~np.isin(self._edge, edges)])

    def _mean_product(self, first: Floats, second: Floats) -> Floats:
        """Of the gradients of two fields, each given at the corners [N, 4] of some elements."""
        total = np.zeros(len(first))
        for axis, step in zip((2, 1), self.grid.steps, strict=True):
            own, other = (
                np.diff(field.reshape(-1, 2, 2), axis=axis).reshape(-1, 2) / step for field in (first, second)
            )
            total += (own * (2 * other + other[:, ::-1])).sum(1) / 6
        return total

    def weights(self, exact: Sequence[int], nearest: Sequence[int]) -> Floats:
        """The fill, but for the elements along prescribed values.

        Beside a constant value, u rises with the depth, but the nodes beyond the edge cut that field off. The weight
        restores its forces on the other nodes: this is Shortley and Weller's rule, for a slanted edge. Where instead
        the nearest nodes hold a value, their elements are whole."""
        weights = self.fill.ravel().copy()
        if nearest:
            elements = self._crossed(nearest)[0]
            weights[elements[self._is_alone(elements, nearest)]] = 1
        if exact:
            elements, corners = self._crossed(exact)
            (depths, steps), fill = self._depths(corners, exact), self.fill.ravel()[elements]
            cut_off = np.where(depths > _HELD_WITHIN * steps.min(), depths, 0)
            work = np.where(is_alone := self._is_alone(elements, exact), self._mean_product(cut_off, depths), fill)
            squares = self._mean_product(cut_off, cut_off)
            ratios = np.where(squares > 0, work / squares.clip(min=1e-300), 1).clip(
                np.where(is_alone, 1, fill), 2 / _HELD_WITHIN
            )
            weights[elements] = np.where(fill < 1, ratios, 1)
        return weights.reshape(self.fill.shape)
