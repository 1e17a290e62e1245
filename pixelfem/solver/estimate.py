"""The error of any approximate field, without a solved one, and refinement to a tolerance on it."""

from typing import NamedTuple

import torch
from torch import Tensor

from pixelfem._utils.tensors import moved, uncompiled
from pixelfem.problem import weak_form
from pixelfem.problem.problem import Problem
from pixelfem.solver.anchoring import Anchoring
from pixelfem.solver.exact import Outcome, SetUp, in_float64, solve_anchored
from pixelfem.solver.krylov import norm
from pixelfem.solver.status import Status
from pixelfem.solver.tangent import Tangent
from pixelfem.solver.tolerance import contrast

# A smooth error leaves little residual, so the residual must fall well below the rough part's before it shows. An error
# in a weak phase leaves less still, by the contrast.
_REDUCTION, _REDUCTION_TIMES_CONTRAST, _LEAST_REDUCTION = 1e-4, 1e-1, 1e-12
_REFINEMENTS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14)


class Estimate(NamedTuple):
    error: Tensor  # [B]: the RMS
    corrected: Tensor  # the field less its estimated error
    anchoring: Anchoring


@uncompiled
def estimate(u: Tensor, problem: Problem, set_up: SetUp | None = None) -> Estimate:
    """In float64, on the device where the solver runs."""
    with torch.no_grad():
        set_up = set_up or SetUp()
        anchoring = set_up.anchor(problem.detach())
        problem = anchoring.problem
        u = problem.constrain(moved(u, problem.device, problem.dtype))
        residual = weak_form.solver_residual(u, problem)
        size = norm(residual)
        valid = anchoring.solvable & size.isfinite()
        if not problem.material.linear:
            valid &= problem.material.stored_energy(u, problem.spacing).isfinite() & ~weak_form.is_folded(u, problem)
        reduction = (_REDUCTION_TIMES_CONTRAST / contrast(problem)).clamp(_LEAST_REDUCTION, _REDUCTION)
        tolerance = torch.where(valid, reduction * size, torch.inf)
        step = set_up.for_estimates()(Tangent(problem, u, anchoring.robin), residual, tolerance)
        error = anchoring.centred(problem.unfolded(step.x))
        count = problem.domain.flatten(1).sum(1) * problem.components
        rms = torch.where(valid & step.reached, norm(error) / count.to(error.dtype).sqrt(), torch.inf)
        return Estimate(rms, u - error, anchoring)


def estimate_error(u: Tensor, problem: Problem) -> Tensor:
    """Estimates the error of any field, without a solved one.

    It is the size of the correction that a few iterations find from the residual; for a large-strain law, that of one
    Newton step. It measures the distance to the finite-element solution, not to the continuum's.

    Args:
        u: [B, C, nodes]. A problem of one is repeated for each field.
        problem: on the same device.

    Returns:
        [B]: the RMS over the domain's nodes and components, in the units of u. Islands do not count. It is infinite for
        a field that inverts an element or is not finite, and for a singular problem.

    Raises:
        InputError: `u` does not fit the problem.

    Example:
        >>> bar = pf.Problem(pf.Diffusion(1.0), shape=(2, 2), boundaries=[pf.Boundary("left", value=2)])
        >>> round(pf.estimate_error(bar.zero_guess(), bar).item(), 4)
        1.4142
    """
    problem.check_field(u)
    problem = problem if len(u) in (1, len(problem)) else problem[[0] * len(u)]
    return moved(estimate(u.expand_as(problem.values), problem).error, problem.device, problem.dtype)


def refine_to(u: Tensor, problem: Problem, tol: float) -> Outcome:
    """Iterates from `u`, each problem until its error estimate, in the problem's dtype, is at most `tol`.
    The result is in float64."""
    exact = in_float64(problem.detach())
    u, set_up, body = moved(u.detach(), exact.device, exact.dtype).clone(), SetUp(), exact
    floats = set_up.anchor(exact).floating.flatten(1).any(1).expand(len(u)).tolist()
    statuses, methods = [Status.FLOATING if loose else Status.CONVERGED for loose in floats], ["network"] * len(u)
    iterations, pending = u.new_zeros(len(u), dtype=torch.int64), torch.arange(len(u), device=u.device)
    load_reached = u.new_ones(len(u))

    def keep_pending() -> Problem:
        """A set-up serves until some problem is done."""
        nonlocal set_up, body
        if len(pending) < len(body):
            set_up, body = SetUp(), exact[pending]
        return body

    for rtol in (*_REFINEMENTS, None):
        remaining = keep_pending()
        error = estimate(u[pending].to(problem.dtype), remaining, set_up).error
        if not len(pending := pending[~(error <= tol)]) or rtol is None:
            break
        remaining = keep_pending()
        anchoring = set_up.anchor(remaining)
        outcome = solve_anchored(anchoring, set_up.solver, rtol, u[pending])
        u[pending] = anchoring.centred(outcome.u)
        iterations[pending] += outcome.iterations
        for index, status, method in zip(pending.tolist(), outcome.status, outcome.method, strict=True):
            statuses[index], methods[index] = statuses[index] if status is Status.ROUNDING else status, method
        if outcome.load_reached is not None:
            load_reached[pending] = outcome.load_reached
        pending = pending[[statuses[index].ok for index in pending.tolist()]]
    for index in pending.tolist():
        statuses[index] = Status.ROUNDING
    return Outcome(u, statuses, iterations, methods, load_reached=load_reached)
