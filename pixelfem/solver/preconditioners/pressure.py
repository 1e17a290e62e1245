"""Approximates the inverse of the pressure's Schur complement in the enhanced element.

A smooth pressure meets the solid's modulus, and nothing else. One that alternates within a plane hardly pushes on any
node. Its envelope diffuses over that plane, so a scalar multigrid cycle finds it.
"""

import math
from collections.abc import Callable
from itertools import combinations, product
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from pixelfem.grid.masks import mean_of_corners, sum_to_nodes
from pixelfem.problem.problem import Problem
from pixelfem.solver.preconditioners.aggregation import Hierarchy
from pixelfem.solver.robin import RobinTerms

# In units of mu: an element's stiffness against a displacement that alternates in a plane.
_HOURGLASS = 16 / 3
# The step for a smooth pressure is lengthened, since the solid is solved in part only.
_SMOOTH = 1.5


class _Checkerboards:
    """The pressures that alternate along two `axes`. In a volume each plane has its own, so an empty one parts them."""

    def __init__(
        self, problem: Problem, axes: tuple[int, ...], excess: Tensor, push: Callable[[Tensor], Tensor]
    ) -> None:
        grid, is_active, mu = problem.grid, excess > 0, problem.material.fields(problem.values)[1]
        lines = (torch.arange(grid.cells[axis], device=mu.device).view(-1, *[1] * (-1 - axis)) for axis in axes)
        self._sign = (1 - 2 * (torch.add(*lines) % 2)).to(mu.dtype)
        strides = [1 if axis in axes else 2 for axis in range(-grid.ndim, 0)]
        self._shape = (1, 1, *(stride * count + 1 for stride, count in zip(strides, grid.cells, strict=True)))
        self._planes: Any = (0, 0, *(slice(0, -1, stride) for stride in strides))

        # Even a uniform envelope pushes on a free surface, and leaks there.
        around = [sum_to_nodes(field, grid.ndim) for field in (mu * _HOURGLASS, is_active.to(mu.dtype))]
        around = [problem.periodic.fold(field) for field in around] if problem.periodic else around
        work = push(self._sign * is_active).square().sum(1) / (around[0] * around[1]).clamp(min=1e-300)
        work = problem.periodic.unfold(work) if problem.periodic else work
        leak = mean_of_corners(work, grid.ndim) * 4**grid.ndim / grid.element_measure ** (2 - 2 / grid.ndim)
        conductance, wrapped = 1 / (_HOURGLASS * mu), [axis for axis in axes if problem.wraps[axis]]
        # An odd number of elements cannot alternate around a period.
        for axis, end in product([axis for axis in wrapped if grid.cells[axis] % 2], (0, -1)):
            leak.select(axis, end).add_(2 * conductance.select(axis, end))

        conductance, leak = (
            self._spread(torch.where(is_active, field, 0)) for field in (conductance, leak + 1 / excess)
        )
        places = conductance.flatten().nonzero()[:, 0]
        leak = leak.flatten()[places][None] / 2  # each end of a Robin term adds its diagonal
        robin = RobinTerms(places.expand(1, 2, -1), leak, torch.zeros_like(leak))
        on_elements = F.pad(conductance[:, 0], [0, -1] * grid.ndim).contiguous()
        self._fields = [conductance.new_zeros(()).expand(self._shape), on_elements]
        periodic = sorted(-1 - axis for axis in wrapped if grid.cells[axis] % 2 == 0)
        fields = [field.cpu() for field in self._fields]
        self._hierarchy = Hierarchy(
            conductance > 0, robin, fields, "diffusion", [1.0] * grid.ndim, periodic, math.inf, True
        )

    def _spread(self, field: Tensor) -> Tensor:
        nodal = field.new_zeros(self._shape)
        nodal[self._planes] = field[0]
        return nodal

    def __call__(self, residual: Tensor) -> Tensor:
        return self._hierarchy.cycle(self._fields, self._spread(residual * self._sign))[self._planes] * self._sign


class PressureInverse:
    """`stiffness` is each element's against a smooth change of volume, and `excess` the part of lam that the pressure
    carries. `push` gives the forces of a pressure on the undeformed body's unknowns."""

    def __init__(self, problem: Problem, stiffness: Tensor, excess: Tensor, push: Callable[[Tensor], Tensor]) -> None:
        self._smooth = _SMOOTH * excess * stiffness / torch.where(excess > 0, excess + stiffness, 1)
        planes = combinations(range(-problem.grid.ndim, 0), 2)
        self._checkerboards = [_Checkerboards(problem, axes, excess, push) for axes in planes]

    def __call__(self, residual: Tensor) -> Tensor:
        return sum((one(residual) for one in self._checkerboards), self._smooth * residual)
