"""Thermal strain, as a pressure within each element. It works on the change in volume, so it turns with the body."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pixelfem._utils.tensors import as_tensor, common_batch, moved
from pixelfem.errors import InputError
from pixelfem.grid.element import Gradient, assemble, assemble_mean, mean_divergence, pressure_forces
from pixelfem.grid.grid import Grid, Spacing
from pixelfem.grid.masks import mean_of_corners, sum_to_nodes
from pixelfem.materials.base import Material, element_field, fitted, is_uniform
from pixelfem.ops import reference
from pixelfem.problem.periodic import Periodic


def free_strain(data: Any, grid: Grid, like: Tensor) -> Tensor:
    """An element field, from one, from a nodal field or from a function of the coordinates."""
    name = "thermal_strain"
    field = as_tensor(data(*grid.of_centres().coordinates(like)) if callable(data) else data, name)
    is_nodal = field.shape[-grid.ndim :] == grid.shape
    field = moved(fitted(element_field(field, name), grid.shape if is_nodal else grid.cells), like.device, like.dtype)
    field = mean_of_corners(field, grid.ndim) if is_nodal else field
    if field.dim() != 1 + grid.ndim or not (is_uniform(field) or field.shape[1:] == grid.cells):
        raise InputError(f"{name} has shape {list(field.shape)}; pass a number, or one value per element or per node")
    return field


def _points(u: Tensor, material: Material, spacing: Spacing) -> list[Gradient]:
    return material.gradients(u, u.new_ones((), dtype=torch.bool), spacing)


def _assembled(pressure: Tensor, matrices: list[Gradient], spacing: Spacing) -> Tensor:
    fluxes = [[pressure * part for part in matrix] for matrix in matrices]
    return assemble(fluxes, spacing) if len(fluxes) > 1 else assemble_mean(fluxes[0], pressure.dim() - 1, spacing)


def following_stiffness(u: Tensor, v: Tensor, pressure: Tensor, material: Material, spacing: Spacing) -> Tensor:
    """The derivative along v of what a `pressure` in each element exerts on the deformed body."""
    pairs = zip(_points(u, material, spacing), _points(v, material, spacing), strict=True)
    return _assembled(pressure, [reference.cofactor_slopes(*pair) for pair in pairs], spacing)


class Thermal(NamedTuple):
    """What a free strain does to one material."""

    pressure: Tensor  # [B or 1, elements]
    load: Tensor  # [B or 1, C, nodes]: its force on the undeformed body, with any periodic copies folded
    offset: Tensor  # [B or 1, 1]: with this, a body that expands freely stores no energy

    @classmethod
    def of(cls, strain: Tensor, material: Material, grid: Grid, periodic: Periodic | None) -> "Thermal":
        common_batch({"thermal_strain": len(strain), "the material": max(map(len, material.coefficients.values()))})
        pressure, offset = (field.expand(-1, *grid.cells) for field in material.thermal_stress(strain))
        load, sizes = pressure_forces(pressure, grid.spacing), sum_to_nodes(pressure.detach().abs(), grid.ndim)[:, None]
        load, sizes = (periodic.fold(field) if periodic else field for field in (load, sizes))
        # Where the pressure is uniform, rounding must not pass for a load that a solver then has to balance.
        noise = 4 * torch.finfo(load.dtype).eps * sizes * (grid.element_measure / min(grid.steps))
        load = load - torch.where(load.abs() <= noise, load.detach(), 0)
        return cls(pressure, load, offset.flatten(1).sum(1, keepdim=True) * grid.element_measure)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Thermal":
        return Thermal(*map(function, self))

    def force(self, u: Tensor, material: Material, spacing: Spacing) -> Tensor:
        if material.linear:
            return self.load
        return self.load + _assembled(
            self.pressure, list(map(reference.cofactor_excesses, _points(u, material, spacing))), spacing
        )

    def energy(self, u: Tensor, material: Material, grid: Grid) -> Tensor:
        """[B], which it adds to the stored energy."""
        if material.linear:
            swelling = mean_divergence(u, grid.spacing)
        else:
            swelling = torch.stack([reference.dilation(point) for point in _points(u, material, grid.spacing)]).mean(0)
        return self.offset[:, 0] - (self.pressure * swelling).flatten(1).sum(1) * grid.element_measure
