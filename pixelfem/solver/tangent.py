"""The linearised problem, as an operator and as its entries."""

from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from pixelfem.grid.bending import turned_bending_forces
from pixelfem.grid.element import corners, gauss_gradients
from pixelfem.materials.base import Material
from pixelfem.problem.problem import Problem
from pixelfem.problem.thermal import following_stiffness
from pixelfem.solver.robin import RobinTerms

# From a step along each axis to the blocks [B, C, C, nodes] that couple each node to its neighbour at that step.
Stencil = dict[tuple[int, ...], Tensor]


def neighbours(field: Tensor, step: tuple[int, ...]) -> Tensor:
    """The value at each node's neighbour, around the ends."""
    return field.roll([-one for one in step], list(range(-len(step), 0))) if any(step) else field


@dataclass
class Tangent:
    """The derivative of a problem's reduced residual at the constrained field `state`. The solvers need float64."""

    problem: Problem
    state: Tensor
    robin: RobinTerms
    # In each element, by how much the pressure at `state` is to count less. Newton's method for a rubber sets it.
    overshoot: Tensor | None = None

    def __getitem__(self, index: Tensor | slice) -> "Tangent":
        robin, overshoot = RobinTerms(*(part[index] for part in self.robin)), self.overshoot
        return Tangent(self.problem[index], self.state[index], robin, None if overshoot is None else overshoot[index])

    def at(self, state: Tensor, overshoot: Tensor | None = None) -> "Tangent":
        return Tangent(self.problem, state, self.robin, overshoot)

    def reduce(self, force: Tensor) -> Tensor:
        problem = self.problem
        return torch.where(problem.free, problem.periodic.fold(force) if problem.periodic else force, 0)

    @property
    def _pressure(self) -> Tensor | None:
        """Beside the law's own, where that changes the tangent."""
        if not (thermal := self.problem._thermal) or self.problem.material.linear:
            return self.overshoot
        return thermal.pressure if self.overshoot is None else thermal.pressure + self.overshoot

    @property
    def law(self) -> str:
        """The name of the fused op that gives all of the elements' part, or nothing."""
        return self.problem.material.law if self._pressure is None else ""

    @property
    def _moments(self) -> Tensor | None:
        """Those of a thermal strain, where they change the tangent."""
        thermal = self.problem._thermal
        return thermal.moments if thermal and thermal.bends and not self.problem.material.linear else None

    def _element_force(
        self, material: Material, pressure: Tensor | None, moments: Tensor | None, state: Tensor, v: Tensor
    ) -> Tensor:
        force = material.tangent_force(state, v, self.problem.spacing)
        if pressure is not None:
            force = force - following_stiffness(state, v, pressure, material, self.problem.spacing)
        if moments is not None:
            force = force - turned_bending_forces(v, moments, self.problem.grid.steps)
        return force

    def element_force(self, v: Tensor) -> Tensor:
        return self._element_force(self.problem.material, self._pressure, self._moments, self.state, v)

    def force(self, v: Tensor) -> Tensor:
        return self.element_force(v) + self.robin.force(v) if self.robin.ends.numel() else self.element_force(v)

    def __call__(self, x: Tensor) -> Tensor:
        return self.reduce(self.force(self.problem.periodic.unfold(x) if self.problem.periodic else x))

    def element_matrices(self) -> Tensor:
        """[B, corners C, corners C, elements], with the components within each corner."""
        problem, ndim = self.problem, self.problem.grid.ndim
        size, like = 2**ndim * problem.components, {"dtype": self.state.dtype, "device": problem.device}
        corner_units = torch.eye(size, **like).view(size, *[2] * ndim, -1).movedim(-1, 1)  # type: ignore[call-overload]
        if problem.element == "enhanced" or self._pressure is not None:
            return self._probed(corner_units)
        shape_gradients = gauss_gradients(corner_units, problem.inside.new_ones(()), problem.spacing)
        matrices, weight = self.state.new_zeros(()), problem.grid.element_measure / 2**ndim
        for point, shapes in zip(
            gauss_gradients(self.state, problem.inside, problem.spacing), shape_gradients, strict=True
        ):
            pull_back, zero = torch.func.vjp(problem.material.flux, point)[1], torch.zeros_like(point[0])
            units = [[zero + (row == column) for column in range(len(point))] for row in range(len(point))]
            moduli = torch.stack([torch.stack(pull_back(unit)[0]) for unit in units])
            b = torch.stack(shapes).flatten(1)
            matrices = matrices + torch.einsum(
                "pqij,pqb...->bij...", b[:, None, :, None] * b[None, :, None] * weight, moduli
            )
        return torch.where(problem.inside[:, None, None], matrices, 0)

    def _probed(self, corner_units: Tensor) -> Tensor:
        """The same from the tangent itself, with each element as a problem of its own."""
        batch, ndim, cells = len(self.problem), self.problem.grid.ndim, self.problem.grid.cells

        def apart(field: Tensor) -> Tensor:
            return field.expand(batch, *cells).reshape(-1, *[1] * ndim)

        state = reduce(lambda field, axis: field.unfold(axis, 2, 1), range(2, 2 + ndim), self.state)
        state = state.movedim(1, 1 + ndim).flatten(0, ndim)
        material, pressure = self.problem.material.map(apart), None if self._pressure is None else apart(self._pressure)
        moments = None if self._moments is None else torch.stack([apart(one) for one in self._moments.unbind(1)], 1)
        columns = [
            self._element_force(material, pressure, moments, state, one.expand_as(state)) for one in corner_units
        ]
        matrices = torch.stack([column.movedim(1, -1).flatten(1) for column in columns], 2)
        return matrices.unflatten(0, (batch, *cells)).movedim((-2, -1), (1, 2))

    def stencil(self) -> Stencil:
        """On the grid without its repeated nodes, with zero rows and columns for all but the unknowns."""
        problem, grid, components = self.problem, self.problem.grid, self.problem.components
        steps, count = list(product((-1, 0, 1), repeat=grid.ndim)), 2**grid.ndim
        matrices = self.element_matrices().unflatten(2, (count, -1)).unflatten(1, (count, -1))
        full = self.state.new_zeros(len(problem), len(steps), components, components, *grid.shape)
        for (i, own), (j, other) in product(enumerate(corners(grid.ndim)), repeat=2):
            nodes = [slice(start, start + size) for start, size in zip(own, grid.cells, strict=True)]
            full[:, steps.index(tuple(np.subtract(other, own)))][:, :, :, *nodes] += matrices[:, i, :, j]
        batch = torch.arange(len(problem), device=problem.device)[:, None, None]
        component, *index = torch.unravel_index(self.robin.ends, problem.values.shape[1:])
        to_partner = reduce(lambda number, axis: 3 * number + axis, [1 + axis.flip(1) - axis for axis in index])
        for step, amount in (
            (torch.full_like(component, len(steps) // 2), self.robin.diagonal),
            (to_partner, self.robin.coupling),
        ):
            full.index_put_((batch, step, component, component, *index), amount[:, None], accumulate=True)
        full, free = (
            self.unrepeated(problem.periodic.fold(full) if problem.periodic else full),
            self.unrepeated(problem.free),
        )
        return {
            step: torch.where(free[:, :, None] & neighbours(free, step)[:, None], blocks, 0)
            for step, blocks in zip(steps, full.unbind(1), strict=True)
        }

    def unrepeated(self, field: Tensor) -> Tensor:
        return field[(..., *(slice(-1 if wraps else None) for wraps in self.problem.wraps))]

    def on_full_grid(self, x: Tensor) -> Tensor:
        return F.pad(x, [count for wraps in self.problem.wraps[::-1] for count in (0, int(wraps))])
