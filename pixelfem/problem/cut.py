"""Elements that the body fills only in part."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pixelfem._utils.tensors import moved, refuse
from pixelfem.errors import InputError
from pixelfem.grid.facets import Facets
from pixelfem.grid.grid import Grid
from pixelfem.grid.masks import mean_of_corners, sum_to_nodes
from pixelfem.grid.partial import LEAST_FILL
from pixelfem.grid.torus import Wraps, across_sides
from pixelfem.materials.base import element_field, fitted

_SLIVER = 0.5


class Cut(NamedTuple):
    """Both are [B or 1, elements]."""

    fill: Tensor  # the share of each element that lies in the body
    weight: Tensor  # on its coefficients. It is the fill, except along a prescribed value.

    @classmethod
    def of(cls, given: Any, grid: Grid, like: Tensor) -> "Cut":
        if not isinstance(given, Cut):
            fill = fitted(element_field(given, "fill"), grid.cells)
            if fill.shape[1:] != grid.cells:
                raise InputError(f"fill has shape {list(fill.shape)}; pass one share for each element")
            refuse((fill < 0) | (fill > 1), "fill is out of range", "pass shares from 0 to 1")
            fill = moved(fill, like.device, like.dtype)
            given = cls(*[torch.where(fill < LEAST_FILL, 0, fill)] * 2)
        return given.map(lambda field: moved(field, like.device, like.dtype))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Cut":
        return Cut(*map(function, self))

    def unweighted(self, coefficient: Tensor) -> Tensor:
        return coefficient / torch.where(self.weight > 0, self.weight, 1)

    def lumped_film(
        self, coefficient: Tensor, facets: Facets, conductivity: Tensor, grid: Grid, wraps: Wraps
    ) -> Tensor:
        """The coefficient of convection [B or 1, F] that the facets around cut elements need, to act as the true one
        does on the surface between them. A large one would otherwise short those elements. It is exact for a wall."""
        is_cut = (self.fill > 0) & (self.fill < 1)

        def around_facets(field: Tensor) -> Tensor:
            at_nodes = across_sides(sum_to_nodes(torch.where(is_cut, field, 0), grid.ndim), wraps)
            return facets.at_corners(at_nodes[:, None]).sum((1, 2))

        count, fill, modulus = map(
            around_facets, (torch.ones_like(self.fill), self.fill, self.unweighted(conductivity))
        )
        share = torch.where(count > 0, fill, 0.5) / count.clamp(min=1)
        resistance = grid.element_measure ** (1 / grid.ndim) * count / torch.where(modulus > 0, modulus, 1)
        in_series = coefficient / (1 + share * coefficient * resistance)
        rest = 1 - in_series * resistance
        return 2 * in_series / (rest + (rest**2 + 4 * (1 - rest) * (1 - share)).sqrt())

    def without_slivers(self, field: Tensor, wraps: Wraps) -> Tensor:
        """Hardly anything holds a sliver's outer nodes, so its own gradient is noise. It gets the mean around it."""
        ndim, fill = self.fill.dim() - 1, self._like(self.fill, field)
        sums, fills = (
            mean_of_corners(across_sides(sum_to_nodes(one, ndim), wraps), ndim) for one in (fill * field, fill)
        )
        return torch.where((fill > 0) & (fill < _SLIVER), sums / torch.where(fills > 0, fills, 1), field)

    @staticmethod
    def _like(own: Tensor, field: Tensor) -> Tensor:
        return own.reshape(len(own), *[1] * (field.dim() - own.dim()), *own.shape[1:])

    def within_body(self, field: Tensor) -> Tensor:
        """From what an element's weighted coefficients give to the mean over its filled part."""
        return field / self._like(torch.where(self.weight > 0, self.weight.clamp(max=1), 1), field)
