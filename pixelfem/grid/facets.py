"""The facets of the mesh, which are edges in an image and faces in a volume, and integrals over them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pixelfem._utils.tensors import moved, to_numpy
from pixelfem.grid.element import integrate_on_facets
from pixelfem.grid.faces import rim_faces
from pixelfem.grid.grid import Grid, sign_of
from pixelfem.grid.masks import Floats, Indices, Mask
from pixelfem.grid.outline import rim_edges, true_lengths
from pixelfem.grid.torus import Wraps, surrounded


class Facets(NamedTuple):
    """Weighted facets for a batch. Problems with fewer facets than others are padded with weight zero.

    Attributes:
        nodes: [B or 1, corners, F], as positions in a flattened field.
        weight: [B or 1, F]: each one's true length or area, or that times a coefficient.
    """

    nodes: Tensor
    weight: Tensor

    @classmethod
    def on_rim(cls, nodes: Tensor, inside: Tensor, grid: Grid, like: Tensor, wraps: Wraps = ()) -> "Facets":
        """Returns the facets between `nodes` [B or 1, nodes] on the rim of the elements `inside`, with the dtype and
        device of `like`. A staircase gets the measure of the slope that it stands for. Where the body goes on through
        a side that `wraps`, it has no rim."""
        wraps = wraps or (False,) * grid.ndim
        batch, find = max(len(nodes), len(inside)), _measured_edges if grid.ndim == 2 else rim_faces
        masks = [to_numpy(mask.expand(batch, *mask.shape[1:])) for mask in (nodes, inside)]
        found = [find(own_nodes, own_inside, grid, wraps) for own_nodes, own_inside in zip(*masks, strict=True)]
        numbers = np.zeros((batch, 2 ** (grid.ndim - 1), max(len(facets) for facets, _ in found)), dtype=np.int64)
        measures = np.zeros_like(numbers[:, 0], dtype=np.float64)
        for index, (facets, measure) in enumerate(found):
            numbers[index, :, : len(facets)], measures[index, : len(facets)] = facets.T, measure
        return cls(
            torch.from_numpy(numbers).to(like.device), moved(torch.from_numpy(measures), like.device, like.dtype)
        )

    def areas(self, inside: Tensor, grid: Grid, wraps: Wraps) -> Tensor:
        """Returns the facets' own area vectors [B, d, F], out of the elements `inside`; zero for the padding."""
        points = grid.nodes(to_numpy(self.nodes))
        tangents = np.stack([points[:, 2**axis] - points[:, 0] for axis in range(grid.ndim - 1)], -2)
        cofactors = [(-1) ** axis * np.linalg.det(np.delete(tangents, axis, -1)) for axis in range(grid.ndim)]
        areas, filled = np.stack(cofactors, -1), surrounded(to_numpy(inside), wraps)
        middles, reach = (points.mean(1) - grid.origin) / grid.steps, 0.75 * np.sign(areas)

        def is_filled(places: Floats) -> Indices:
            cells = np.floor(places).astype(np.intp) + 1
            index = [(cells[..., one] if sign_of(one) > 0 else -1 - cells[..., one]) for one in range(grid.ndim)]
            return filled[np.arange(len(filled))[:, None], *index[::-1]].astype(np.intp)

        outward = areas * (is_filled(middles - reach) - is_filled(middles + reach))[..., None]
        return moved(torch.from_numpy(outward).mT, inside.device, self.weight.dtype)

    def at_corners(self, field: Tensor) -> Tensor:
        """Returns the values [B, C, corners, F] of a nodal field."""
        batch = len(field) if len(self.nodes) == 1 else len(self.nodes)
        index = self.nodes.flatten(1)[:, None].expand(batch, field.shape[1], -1)
        return field.flatten(2).expand(batch, -1, -1).gather(2, index).unflatten(2, self.nodes.shape[1:])

    def integrate(self, at_corners: Tensor) -> Tensor:
        """Returns the weighted integral of each corner's shape function times a quantity [B, C, corners, F]."""
        return integrate_on_facets(at_corners, self.weight[:, None, None])

    def to_nodes(self, at_corners: Tensor, shape: Sequence[int]) -> Tensor:
        """Returns the sums of amounts [B, C, corners, F] at the nodes of a grid of this shape."""
        flat = at_corners.flatten(2)
        index = self.nodes.flatten(1)[:, None].expand_as(flat)
        return flat.new_zeros(*flat.shape[:2], math.prod(shape)).scatter_add(2, index, flat).unflatten(2, shape)

    def nodal_weights(self, shape: Sequence[int]) -> Tensor:
        """Returns each node's share of the weights, [B or 1, 1, nodes]."""
        count = self.nodes.shape[1]
        shares = (self.weight[:, None, None] / count).expand(max(len(self.nodes), len(self.weight)), 1, count, -1)
        return self.to_nodes(shares, shape)


def _measured_edges(nodes: Mask, inside: Mask, grid: Grid, wraps: Wraps) -> tuple[Indices, Floats]:
    edges, (across, down) = rim_edges(nodes, inside, wraps), grid.steps
    rows, columns = (count if is_periodic else 0 for count, is_periodic in zip(grid.cells, wraps, strict=True))
    return edges, true_lengths(edges, grid.shape[1], down / across, (rows, columns)) * across
