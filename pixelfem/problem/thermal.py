"""Thermal strain, as a pressure within each element. It works on the change in volume, so it turns with the body.

Where the strain varies within an enhanced element, it also bends that.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pixelfem._utils.tensors import common_batch
from pixelfem.grid.bending import SECOND_MOMENT, bending_forces, bending_work, turned_bending_forces
from pixelfem.grid.element import Gradient, assemble, assemble_mean, mean_divergence, pressure_forces
from pixelfem.grid.grid import Grid, Spacing, steps_of
from pixelfem.grid.masks import sum_to_nodes
from pixelfem.materials.base import Material
from pixelfem.materials.elastic import Lame
from pixelfem.ops import reference
from pixelfem.problem.free_strain import FreeStrain
from pixelfem.problem.periodic import Periodic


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
    # [B or 1, d, elements]: the stresses that bend an enhanced element, as `grid.bending` takes them. They are one zero
    # for each direction where the strain is uniform within each element.
    moments: Tensor

    @classmethod
    def of(cls, strain: FreeStrain, material: Material, grid: Grid, periodic: Periodic | None) -> "Thermal":
        batches = {"thermal_strain": len(strain.mean), "the material": max(map(len, material.coefficients.values()))}
        common_batch(batches)
        pressure, offset = (field.expand(-1, *grid.cells) for field in material.thermal_stress(strain.mean))
        load, sizes = pressure_forces(pressure, grid.spacing), sum_to_nodes(pressure.detach().abs(), grid.ndim)[:, None]
        moments = pressure.new_zeros(1, grid.ndim, *[1] * grid.ndim)
        if strain.changes is not None and isinstance(material, Lame):
            moments, density = material.thermal_bending(strain.mean, strain.changes)
            moments = moments.expand(-1, -1, *grid.cells)
            load, offset = load + bending_forces(moments, grid.steps), offset + SECOND_MOMENT * density
        load, sizes = (periodic.fold(field) if periodic else field for field in (load, sizes))
        # Where the pressure is uniform, rounding must not pass for a load that a solver then has to balance.
        noise = 4 * torch.finfo(load.dtype).eps * sizes * (grid.element_measure / min(grid.steps))
        load = load - torch.where(load.abs() <= noise, load.detach(), 0)
        return cls(pressure, load, offset.flatten(1).sum(1, keepdim=True) * grid.element_measure, moments)

    @property
    def bends(self) -> bool:
        """Whether it has moments. A single element cannot tell, and so counts as having them."""
        return self.moments.shape[2:] == self.pressure.shape[1:]

    def map(self, function: Callable[[Tensor], Tensor]) -> "Thermal":
        return Thermal(*map(function, self))

    def force(self, u: Tensor, material: Material, spacing: Spacing) -> Tensor:
        if material.linear:
            return self.load
        excesses = [reference.cofactor_excesses(point) for point in _points(u, material, spacing)]
        force = self.load + _assembled(self.pressure, excesses, spacing)
        if self.bends:
            force = force + turned_bending_forces(u, self.moments, steps_of(spacing, u.dim() - 2))
        return force

    def energy(self, u: Tensor, material: Material, grid: Grid) -> Tensor:
        """[B], which it adds to the stored energy."""
        if material.linear:
            swelling = mean_divergence(u, grid.spacing)
        else:
            swelling = torch.stack([reference.dilation(point) for point in _points(u, material, grid.spacing)]).mean(0)
        work = self.pressure * swelling
        if self.bends:
            work = work + bending_work(u, self.moments, grid.steps, material.linear)
        return self.offset[:, 0] - work.flatten(1).sum(1) * grid.element_measure
