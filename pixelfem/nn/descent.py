"""The operator that the multilevel network preconditions, in float32."""

import copy
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from pixelfem._utils.tensors import per_problem
from pixelfem.nn.corrector import Filters, correct, stencil_of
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
        if tangent.law:  # these are proportional to their coefficients, so the op can run in float32
            scaled = copy.copy(problem)
            scaled.material = problem.material.map(lambda field: (field / self.scale[:, 0]).float())
            robin = (part / self.scale[:, 0, 0] for part in tangent.robin[1:])
            single = RobinTerms(tangent.robin.ends, *(part.float() for part in robin))
            self._force = Tangent(scaled, tangent.state.float(), single).force

    def __call__(self, v: Tensor) -> Tensor:
        return self._force(v) * self.free

    @torch.no_grad()
    def stencil(self) -> Tensor:
        return stencil_of(self._force, self.free)


def descend(filters: Sequence[Filters], stiffness: Stiffness, residual: Tensor) -> Iterator[Step]:
    """Conjugate gradients with these filters as the preconditioner, so that the energy never rises."""
    return conjugate_gradients(stiffness, lambda rest: correct(filters, rest[:, None])[:, 0], residual)
