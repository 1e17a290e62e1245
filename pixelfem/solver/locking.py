"""Tells where the standard element is likely to be too stiff."""

import copy
import warnings

import torch
from torch import Tensor

from pixelfem.errors import InputError, LockingWarning
from pixelfem.materials.base import Material
from pixelfem.materials.elastic import Lame
from pixelfem.problem.problem import Problem
from pixelfem.problem.weak_form import solver_residual
from pixelfem.solver.anchoring import anchor
from pixelfem.solver.krylov import norm
from pixelfem.solver.linear import LinearSolver
from pixelfem.solver.memory import require_room_to_solve
from pixelfem.solver.status import name_problems
from pixelfem.solver.tangent import Tangent

# The enhanced element would relax further, so an excess of this much at a fixed field means about 5%.
_LARGEST_EXCESS = 0.045
# Of the stiffest modulus times the squares of u. Less energy is the rounding of a rigid motion.
_ROUNDING = 1e-24
# The lam over mu from which it is worth relaxing, and the most iterations for that.
_RUBBERY, _ITERATIONS = 10, 40


def may_lock(material: Material) -> bool:
    return isinstance(material, Lame) and material.element == "standard"


def _relaxation(u: Tensor, problem: Problem, wanted: Tensor) -> Tensor:
    """[B]: how far the energy falls from u, in a rough solve. It is infinite if there is no room for one."""
    try:
        require_room_to_solve(problem)
    except InputError:
        return torch.where(wanted, torch.inf, 0)
    anchoring = anchor(problem)
    residual = solver_residual(u, anchoring.problem)
    tangent, aim = Tangent(anchoring.problem, u, anchoring.robin), torch.where(wanted, 1e-3 * norm(residual), torch.inf)
    step = LinearSolver("multigrid", _ITERATIONS)(tangent, residual.clone(), aim, accept_indefinite=True).x
    return (step * (residual - tangent(step) / 2)).flatten(1).sum(1).clamp(min=0)


@torch.no_grad()
def excess_stiffness(u: Tensor, problem: Problem) -> Tensor:
    """[B]: by what share the standard element stores more energy in its own solution than the enhanced one would.

    A rubber may lock so hard that its solution avoids the modes in which the two differ. Where that could hide a
    large excess, the enhanced element is let relax."""
    material, grid, enhanced = problem.material, problem.grid, copy.copy(problem)
    enhanced.material = material.with_element("enhanced")
    own, other = (one.material.stored_energy(u, grid.spacing) for one in (problem, enhanced))
    lam, mu = material.coefficients.values()
    scale = material.modulus().flatten(1).amax(1) * grid.element_measure / min(grid.steps) ** 2
    energy, ratio = other + _ROUNDING * scale * norm(u) ** 2, (lam / mu).nan_to_num_(0).flatten(1).amax(1)
    excess = ((own - other) / energy).nan_to_num(0)
    if (is_unclear := (ratio > _RUBBERY) & (excess <= _LARGEST_EXCESS) & (excess * ratio > _LARGEST_EXCESS)).any():
        gain = torch.minimum(_relaxation(u, enhanced, is_unclear) / energy, excess * ratio)
        return torch.where(is_unclear, excess + gain.nan_to_num(0), excess)
    return excess


def warn_of_locking(excess: Tensor, stacklevel: int) -> None:
    if locked := (excess > _LARGEST_EXCESS).nonzero()[:, 0].tolist():
        message = (
            f"the standard element locks{f' in {name_problems(locked)}' * (len(excess) > 1)}, in bending or near "
            f'incompressibility, and is likely to be {excess.max():.0%} or more too stiff; use element="enhanced"'
        )
        warnings.warn(message, LockingWarning, stacklevel=stacklevel + 1)
