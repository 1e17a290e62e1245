"""Nearly incompressible solids in the enhanced element, solved for displacement and pressure together.

Conjugate gradients would need iterations in proportion to the root of lam / mu. Instead, most of lam goes into one
pressure per element. What is left is a compressible solid, which the multigrid suits. The system is then indefinite, so
flexible GMRES solves it, with a block triangular preconditioner. The displacement is the same.
"""

import copy
import math
from contextlib import nullcontext

import torch
from torch import Tensor

from pixelfem._utils.progress import working
from pixelfem.grid.element import assemble_mean, mean_divergence, mean_gradient, pressure_forces
from pixelfem.ops import reference
from pixelfem.problem.problem import Problem
from pixelfem.solver.krylov import Correction, flexible_gmres, norm
from pixelfem.solver.memory import has_room
from pixelfem.solver.preconditioners.aggregation import UNKNOWNS_WORTH_A_BAR, Aggregation
from pixelfem.solver.preconditioners.pressure import PressureInverse
from pixelfem.solver.robin import RobinTerms
from pixelfem.solver.tangent import Tangent

# In units of mu: the lam from which this is worth it, and the lam that stays with the solid.
_FROM_LAM, _KEPT_LAM = 150.0, 8.0
# Of conjugate gradients on that solid, in each iteration.
_CYCLES = 3
_DIRECTIONS_BEFORE_RESTART = 20
# The peak, with some to spare, by dimension.
_BYTES_PER_NODE = {2: 2200, 3: 3500}


def is_rubber(problem: Problem) -> list[bool]:
    """For each problem, whether it is nearly incompressible somewhere, and in the enhanced element."""
    if problem.element != "enhanced":
        return [False] * len(problem)
    lam, mu = problem.material.coefficients.values()
    return (lam > _FROM_LAM * mu).flatten(1).any(1).expand(len(problem)).tolist()


def suits_mixed(problem: Problem) -> list[bool]:
    """Where there is no room for it, conjugate gradients get there too."""
    found = is_rubber(problem)
    return found if any(found) and has_room(problem, _BYTES_PER_NODE[problem.grid.ndim]) else [False] * len(problem)


class _Volumes:
    """The change of each element's volume along a direction, per volume, and the transpose of that."""

    def __init__(self, tangent: Tangent, at_rest: bool) -> None:
        problem = self._problem = tangent.problem
        self._reduce = tangent.reduce
        self._cofactors = (
            None if at_rest else reference.cofactors(mean_gradient(tangent.state, problem.inside, problem.spacing))
        )

    def change(self, v: Tensor) -> Tensor:
        problem = self._problem
        v = problem.periodic.unfold(v) if problem.periodic else v
        if self._cofactors is None:
            return mean_divergence(v, problem.spacing)
        return reference.total(map(torch.mul, self._cofactors, mean_gradient(v, problem.inside, problem.spacing)))

    def push(self, pressure: Tensor) -> Tensor:
        grid = self._problem.grid
        if self._cofactors is None:
            return self._reduce(pressure_forces(pressure, grid.spacing))
        return self._reduce(assemble_mean([pressure * part for part in self._cofactors], grid.ndim, grid.spacing))


class Mixed:
    """The set-up for the tangent of one problem. It serves any right-hand side."""

    def __init__(self, tangent: Tangent) -> None:
        problem, grid = copy.copy(tangent.problem), tangent.problem.grid
        lam, mu = problem.material.coefficients.values()
        kept = torch.minimum(lam, _KEPT_LAM * mu)
        problem.material, problem._thermal = problem.material.with_coefficients({"lam": kept, "mu": mu}), None
        self._solid, stiffness = problem, (kept + 2 * mu).expand(-1, *grid.cells)
        self._excess = (lam - kept).expand_as(stiffness)
        # The pressure's equations in units of a force.
        self._scale = torch.where(self._excess > 0, stiffness * (grid.element_measure / min(grid.steps)), 0)
        self._hierarchy = Aggregation(Tangent(problem, tangent.state, tangent.robin))
        self._inverse = PressureInverse(problem, stiffness, self._excess, _Volumes(tangent, True).push)

    def fits(self, problem: Problem, robin: RobinTerms) -> bool:
        """For a problem of the same material."""
        return self._hierarchy.fits(problem, robin)

    def solve(self, tangent: Tangent, rhs: Tensor, tolerance: Tensor, most: int) -> Correction:
        """Until the norm of the displacement's own residual is within `tolerance` [1]."""
        volumes, excess, scale = _Volumes(tangent, tangent.problem.material.linear), self._excess, self._scale
        solve_solid = self._hierarchy.preconditioner(Tangent(self._solid, tangent.state, tangent.robin), _CYCLES)
        unscale, compliance = (torch.where(excess > 0, 1 / field, 0) for field in (scale, excess))

        def parts(residual: Tensor) -> tuple[Tensor, Tensor]:
            return residual[: rhs.numel()].view(rhs.shape), residual[rhs.numel() :].view(scale.shape) * unscale

        def step(residual: Tensor) -> tuple[Tensor, Tensor]:
            force, misfit = parts(residual)
            pressure = self._inverse(misfit).neg_()
            v = solve_solid(force - volumes.push(pressure))
            misfit = volumes.change(v).addcmul_(pressure, compliance, value=-1)
            return v, torch.cat(
                [tangent(v).sub_(volumes.push(excess * misfit)).flatten(), misfit.mul_(scale).flatten()]
            )

        def error(residual: Tensor) -> float:
            force, misfit = parts(residual)
            return float(norm(force + volumes.push(excess * misfit)))

        start = torch.cat([rhs.flatten(), rhs.new_zeros(scale.numel())])
        x, errors, aim = torch.zeros_like(rhs), [float(norm(rhs))], float(tolerance)
        with working("iterating", 100) if rhs.numel() > UNKNOWNS_WORTH_A_BAR else nullcontext() as bar:
            for found in flexible_gmres(step, error, start, x, aim, _DIRECTIONS_BEFORE_RESTART, most):
                errors.append(found)
                if bar is not None and 0 < aim < found:
                    bar.update(max(int(100 * math.log(found / max(errors)) / math.log(aim / max(errors))) - bar.n, 0))
        return Correction(x, *(torch.tensor([part], device=x.device) for part in (len(errors) - 1, errors[-1] <= aim)))
