"""The operator that the multilevel network preconditions, in float32."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

import torch
import torch.nn.functional as F
from torch import Tensor

from pixelfem._utils.tensors import per_problem
from pixelfem.nn.corrector import Filters, correct, stencil_of
from pixelfem.nn.filters import windows
from pixelfem.problem.problem import Problem
from pixelfem.solver.krylov import Step, conjugate_gradients
from pixelfem.solver.robin import RobinTerms
from pixelfem.solver.tangent import Tangent


class Stiffness:
    """A tangent over each problem's largest modulus, `scale`, on float32 fields."""

    def __init__(self, tangent: Tangent) -> None:
        problem = tangent.problem
        self.scale = per_problem(problem.material.modulus().amax((1, 2)), problem.values)
        self.free = problem.free.float()
        self._force: Callable[[Tensor], Tensor] = lambda v: (tangent.force(v.to(problem.dtype)) / self.scale).float()
        self._plain: Problem | None = None  # if the stencil is a sum of fixed ones, times the coefficients
        if tangent.law:  # these are proportional to their coefficients, so the op can run in float32
            scaled = copy.copy(problem)
            scaled.material = problem.material.map(lambda field: (field / self.scale[:, 0]).float())
            robin = (part / self.scale[:, 0, 0] for part in tangent.robin[1:])
            single = RobinTerms(tangent.robin.ends, *(part.float() for part in robin))
            self._force = Tangent(scaled, tangent.state.float(), single).force
            if problem.material.linear and problem.element == "standard" and not tangent.robin.ends.numel():
                self._plain = scaled

    def __call__(self, v: Tensor) -> Tensor:
        return self._force(v) * self.free

    @torch.no_grad()
    def stencil(self) -> Tensor:
        if (problem := self._plain) is None:
            return stencil_of(self._force, self.free)
        (batch, components), shape, material = self.free.shape[:2], problem.shape, problem.material
        fields = F.pad(torch.stack([one.expand(batch, -1, -1) for one in material.fields(self.free)], 1), (1, 1, 1, 1))
        around = fields.unfold(2, shape[0], 1).unfold(3, shape[1], 1).reshape(batch, -1, math.prod(shape))
        units = _unit_stencils(material.law, fields.shape[1], components, tuple(problem.grid.steps))
        stencil = (units.to(around.device) @ around).view(batch, components, components, 9, *shape)
        return stencil.mul_(self.free[:, :, None, None]).mul_(windows(self.free, 1, shape)[:, None])


@lru_cache(16)
def _unit_stencils(law: str, count: int, components: int, steps: tuple[float, ...]) -> Tensor:
    """[9 C C, 4 count]: a node's stencil where one coefficient is one in one of the four elements around it."""
    with torch.inference_mode(False):
        units = torch.eye(4 * count, dtype=torch.float32, device="cpu").view(-1, count, 2, 2).unbind(1)
        residual = getattr(torch.ops.pixelfem, f"{law}_residual_2d")
        found = stencil_of(lambda v: residual(v, *units, steps), units[0].new_ones(4 * count, components, 3, 3))
        return found[..., 1, 1].flatten(1).T.contiguous()


def descend(filters: Sequence[Filters], stiffness: Stiffness, residual: Tensor) -> Iterator[Step]:
    """Conjugate gradients with these filters as the preconditioner, so that the energy never rises."""
    return conjugate_gradients(stiffness, lambda rest: correct(filters, rest[:, None])[:, 0], residual)
