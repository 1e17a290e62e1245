"""Solves a batch, and accounts for each problem."""

import copy
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from pixelfem._utils.tensors import has_float64, per_problem
from pixelfem.problem import weak_form
from pixelfem.problem.problem import Problem
from pixelfem.solver.anchoring import Anchoring, anchor
from pixelfem.solver.krylov import norm
from pixelfem.solver.linear import Corrector, Equations, LinearSolver, Refined, refine
from pixelfem.solver.newton import Newton
from pixelfem.solver.start import nearest_rigid_motion, rigid_terms
from pixelfem.solver.status import Status, first_status
from pixelfem.solver.tangent import Tangent
from pixelfem.solver.tolerance import SMALLEST_RTOL, Tolerance


class Outcome(NamedTuple):
    u: Tensor
    status: list[Status]
    iterations: Tensor
    method: list[str]
    remainder: Tensor | None = None  # what float64 cannot hold of the solution
    reduction: Tensor | None = None  # [B]: by how much the residual had to fall
    load_reached: Tensor | None = None  # [B], under a large-strain law: the share of the load at the last equilibrium


def in_float64(problem: Problem) -> Problem:
    """On the CPU if its own device has no float64."""
    return problem.to(None if has_float64(problem.device) else "cpu", torch.float64)


class SetUp:
    """What the solves of one body share, whatever their loads and values."""

    def __init__(self, solver: LinearSolver | None = None) -> None:
        self.solver = solver or LinearSolver()
        self._anchoring: Anchoring | None = None

    def anchor(self, problem: Problem) -> Anchoring:
        """In float64."""
        exact = in_float64(problem)
        if self._anchoring and (found := self._anchoring.for_loads_of(exact)):
            return found
        self._anchoring = anchor(exact)
        return self._anchoring

    def for_estimates(self) -> LinearSolver:
        """An estimate is not bound by the solve's limit on the iterations."""
        return self.solver if self.solver.max_iterations is None else LinearSolver()

    def __reduce__(self) -> tuple[type["SetUp"], tuple[LinearSolver]]:
        """A copy starts afresh: a hierarchy is large, and only for the build that made it."""
        return SetUp, (LinearSolver(self.solver.method, self.solver.max_iterations),)


def _equations(anchoring: Anchoring, tolerance: Tolerance) -> Equations:
    problem = anchoring.problem

    def residual(u: Tensor, remainder: Tensor | None) -> Tensor:
        if problem.periodic and remainder is None:  # with one, the repeated nodes follow their originals exactly
            problem.periodic._repeat_in_place(u, problem.domain, problem.grid)
        return weak_form.solver_residual(u, problem, remainder)

    return Equations(lambda u: Tangent(problem, u, anchoring.robin), residual, tolerance)


def _solve_linear(
    anchoring: Anchoring, solver: LinearSolver, rtol: float, guess: Tensor | None
) -> tuple[Refined, Tolerance]:
    """It takes over `guess`."""
    problem = anchoring.problem
    u, rigid = problem.zero_guess(), rigid_terms(problem)
    # In a list, so that `refine` alone holds it and can let it go.
    residual = [weak_form.solver_residual(u, problem)]
    reference = norm(residual[0])
    if any(term.any() for term in rigid):
        u = torch.where(problem.free, reduce(torch.add, rigid), u, out=u)
        if problem.periodic:
            problem.periodic._repeat_in_place(u, problem.domain, problem.grid)
        residual = [weak_form.solver_residual(u, problem)]
        at_zero, reference = reference, norm(residual[0])
        reference = torch.where(at_zero > 0, torch.minimum(at_zero, reference), reference)
    tolerance = Tolerance(problem, rtol, reference, rigid, anchoring.solvable)
    aim = tolerance.at_start
    if guess is not None:
        u = torch.where(per_problem(reference > 0, u), guess, u, out=guess)
        residual = [weak_form.solver_residual(u, problem)]
    if guess is not None or tolerance.has_high_contrast:
        aim = tolerance(u, None, residual[0])
    return refine(solver, _equations(anchoring, tolerance), u, residual.pop(), aim), tolerance


def newton_for(anchoring: Anchoring, solver: Corrector) -> tuple[Newton, Tensor]:
    """Newton's method for the departure from a translation, and that translation."""
    shifted, rigid = copy.copy(anchoring.problem), nearest_rigid_motion(anchoring.problem)
    shifted.values = shifted.values - rigid
    if anchoring.held is not None:  # under compression the equilibrium is unstable, and a line search would leave it
        shifted.free = shifted.free & ~anchoring.held
    tangent = Tangent(shifted, shifted.values.new_zeros(shifted.values.shape), anchoring.robin)
    return Newton(solver, tangent, anchoring.solvable), rigid


def _solve_nonlinear(
    anchoring: Anchoring, solver: LinearSolver, rtol: float, guess: Tensor | None
) -> tuple[Refined, Tolerance, Newton]:
    newton, rigid = newton_for(anchoring, solver)
    problem, shifted, reference = anchoring.problem, newton.problem, newton.reference_norm()
    guess = None if guess is None else shifted.constrain(guess - rigid)
    u, settled = newton.solve(reference, max(rtol, SMALLEST_RTOL) * reference, guess)
    residual = weak_form.solver_residual(u, shifted)
    aim = Tolerance(shifted, rtol, reference, [], settled)(u, None, residual)
    if (short := norm(residual) > aim).any():
        u, _ = newton.iterate(u, shifted, aim, short)
    # What is left is rounding, or a slight turn of a free body, and needs no line search.
    u, tolerance = problem.constrain(u + rigid), Tolerance(problem, rtol, reference, [rigid], settled)
    result = refine(solver, _equations(anchoring, tolerance), u, weak_form.solver_residual(u, problem), aim, True)
    return result._replace(iterations=newton.iterations, stalled=result.stalled | ~settled), tolerance, newton


def solve_anchored(anchoring: Anchoring, solver: LinearSolver, rtol: float, guess: Tensor | None = None) -> Outcome:
    """The field of a body without supports is still pinned; `Anchoring.centred` frees it."""
    problem = anchoring.problem
    if guess is not None:
        guess = problem.constrain(guess.detach().to(problem.device).to(problem.dtype).nan_to_num(0, 0, 0))
        guess = guess.contiguous()
    if problem.material.linear:
        result, tolerance = _solve_linear(anchoring, solver, rtol, guess)
        load_reached, has_folded = None, torch.zeros_like(result.stalled)
    else:
        result, tolerance, newton = _solve_nonlinear(anchoring, solver, rtol, guess)
        load_reached, has_folded = newton.load_reached, newton.has_folded
    met = (result.error <= (result.tolerance if rtol >= SMALLEST_RTOL else 0)) & result.tolerance.isfinite()
    signs = {
        Status.SINGULAR: ~anchoring.solvable,
        Status.FLOATING: met & anchoring.floating.flatten(1).any(1),
        Status.CONVERGED: met,
        Status.INVERTED: has_folded,
        Status.STALLED if problem.material.linear else Status.NO_EQUILIBRIUM: result.stalled,
        Status.NOT_FINITE: ~result.error.isfinite(),
    }
    methods = list(solver.methods(problem))
    reduction = (result.tolerance / tolerance.reference).nan_to_num(tolerance.rtol, tolerance.rtol)
    statuses = first_status(signs, Status.ROUNDING)
    return Outcome(result.x, statuses, result.iterations, methods, result.remainder, reduction, load_reached)
