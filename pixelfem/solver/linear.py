"""Solves a linear system to a tolerance on its true residual."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from pixelfem._utils.tensors import two_sum
from pixelfem.errors import InputError
from pixelfem.problem.problem import Problem
from pixelfem.solver.direct import may_factorise, solve_directly
from pixelfem.solver.iterative import solve_geometrically, suits_geometric
from pixelfem.solver.krylov import Correction, norm
from pixelfem.solver.mixed import Mixed, suits_mixed
from pixelfem.solver.preconditioners.aggregation import Aggregation
from pixelfem.solver.tangent import Tangent

METHODS = ("auto", "multigrid", "geometric", "aggregation", "direct")
# As `Solution.method` names them.
_GEOMETRIC, _AGGREGATION, _MIXED, _DIRECT = "multigrid", "aggregation", "mixed", "direct"
# On an image, aggregation costs less than the first of these many iterations, and sparse LU about the second.
_ITERATIONS_BEFORE_AGGREGATION, _ITERATIONS_BEFORE_DIRECT, _MOST_ITERATIONS = 60, 400, 10_000
# In one round of iterative refinement.
_SMALLEST_REDUCTION = 1e-12
_MOST_ROUNDS = 12


class Corrector(Protocol):
    """`LinearSolver`, or a network in its place."""

    def __call__(self, tangent: Tangent, rhs: Tensor, tolerance: Tensor, accept_indefinite: bool = False) -> Correction:
        """It may overwrite `rhs`."""


class LinearSolver:
    """For one material. Each problem starts with the multigrid that suits it, and where that stalls goes on to
    aggregation and then to sparse LU, as far as `method` allows. That choice and the hierarchies are kept."""

    def __init__(self, method: str = "auto", max_iterations: int | None = None) -> None:
        if method not in METHODS:
            raise InputError(f"unknown method {method!r}; choose one of: {', '.join(METHODS)}")
        if max_iterations is not None and (not isinstance(max_iterations, int) or max_iterations < 1):
            raise InputError(f"max_iterations is {max_iterations!r}; pass a whole number above zero")
        self.method, self.max_iterations = method, max_iterations
        self._methods: list[str] = []
        self._hierarchies: dict[int, Any] = {}
        self._nonlinear: Tangent | None = None  # the one that they are for

    def methods(self, problem: Problem) -> list[str]:
        """The one that each problem has got to."""
        if len(self._methods) != len(problem):
            if self.method == "geometric" and problem.grid.ndim > 2:
                raise InputError("the geometric multigrid is for images only; use method='auto' for a volume")
            if self.method in ("auto", "multigrid"):
                self._methods = [
                    _MIXED if is_rubbery else _GEOMETRIC if is_plain else _AGGREGATION
                    for is_rubbery, is_plain in zip(suits_mixed(problem), suits_geometric(problem), strict=True)
                ]
            else:
                self._methods = [_GEOMETRIC if self.method == "geometric" else self.method] * len(problem)
        return self._methods

    def _may_fall_back(self, problem: Problem) -> bool:
        return self.method == "auto" and may_factorise(problem)

    def hierarchy(self, one: Tangent, index: int = 0, is_shared: bool = False, kind: Any = Aggregation) -> Any:
        """For the problem with this number: the one that was kept, if it fits, or else a new one of this `kind`."""
        candidates = (self._hierarchies.get(index), self._hierarchies.get(index - 1) if is_shared else None)
        kept = next((found for found in candidates if found and found.fits(one.problem, one.robin)), None)
        self._hierarchies[index] = kept or kind(one)
        return self._hierarchies[index]

    def __call__(self, tangent: Tangent, rhs: Tensor, tolerance: Tensor, accept_indefinite: bool = False) -> Correction:
        """Skips the problems whose tolerance is infinite. It may overwrite `rhs`."""
        problem, methods = tangent.problem, self.methods(tangent.problem)
        if not problem.material.linear and tangent is not self._nonlinear:
            self._hierarchies, self._nonlinear = {}, tangent
        may_fall_back = self._may_fall_back(problem)
        wanted = [index for index, aim in enumerate(tolerance.tolist()) if math.isfinite(aim)]

        def on(method: str) -> list[int]:
            return [index for index in wanted if methods[index] == method]

        def has_stalled(result: Correction, limit: int) -> Tensor:
            return ~result.reached & ((result.iterations >= limit) | (not accept_indefinite))

        result = None
        if first := on(_GEOMETRIC):
            may_go_on = self.method != "geometric"
            limit = self.max_iterations or (_ITERATIONS_BEFORE_AGGREGATION if may_go_on else _MOST_ITERATIONS)
            aims = tolerance
            if len(first) < len(wanted):
                aims = torch.full_like(tolerance, torch.inf)
                aims[first] = tolerance[first]
            result = solve_geometrically(tangent, rhs, aims, limit)
            for index in has_stalled(result, limit).nonzero()[:, 0].tolist() if may_go_on else []:
                methods[index] = _AGGREGATION if index in first else methods[index]

        limit = self.max_iterations or (_ITERATIONS_BEFORE_DIRECT if may_fall_back else _MOST_ITERATIONS)
        is_shared = problem.material.linear and all(len(one) == 1 for one in problem.material.coefficients.values())
        for index in on(_AGGREGATION) + on(_MIXED):
            row, kind = slice(index, index + 1), Mixed if methods[index] == _MIXED else Aggregation
            one, own = tangent[row], rhs[row].clone() if may_fall_back else rhs[row]
            found = self.hierarchy(one, index, is_shared, kind).solve(one, own, tolerance[row], limit)
            if may_fall_back and has_stalled(found, limit):
                methods[index] = _DIRECT
            if result is None and len(rhs) == 1:
                result = found
            else:
                result = result or Correction.nothing(rhs)
                result.x[row], result.reached[row] = found.x, found.reached
                result.iterations[row] += found.iterations

        result = result or Correction.nothing(rhs)
        for index in on(_DIRECT):
            row = slice(index, index + 1)
            result.x[row] = solve_directly(tangent[row], rhs[row])
            result.reached[row] = result.x[row].isfinite().all()
        return result

    def correct(self, x: Tensor, tangent: Tangent, residual: Tensor, tolerance: Tensor) -> Correction:
        """Takes the solution from the unknowns of `x`, in place. It may overwrite `residual`."""
        problem = tangent.problem
        if self.methods(problem) == [_AGGREGATION] and problem.material.linear and not self._may_fall_back(problem):
            limit = self.max_iterations or _MOST_ITERATIONS
            return self.hierarchy(tangent).solve(tangent, residual.neg_(), tolerance, limit, x)
        step = self(tangent, residual, tolerance)
        return step._replace(x=x.sub_(step.x))


class Refined(NamedTuple):
    x: Tensor
    remainder: Tensor | None  # what float64 cannot hold of x, if that was needed
    error: Tensor  # [B]: the norm of the true residual
    tolerance: Tensor  # [B]: on that norm
    iterations: Tensor
    stalled: Tensor  # the iteration gave up, as opposed to rounding being in the way


class Equations(NamedTuple):
    tangent: Callable[[Tensor], Tangent]  # at a field
    residual: Callable[[Tensor, Tensor | None], Tensor]  # of a field and its remainder
    tolerance: Callable[[Tensor, Tensor | None, Tensor], Tensor]  # on the norm, from those two and their residual


def _add_exactly(x: Tensor, change: Tensor) -> Tensor:
    """In place, and `change` becomes what rounding left out. Piece by piece, the temporaries stay small."""
    pieces = 1 + x.numel() // 2**20
    for total, rest in zip(x.chunk(pieces, 2), change.chunk(pieces, 2), strict=True):
        for target, result in zip((total, rest), two_sum(total, rest), strict=True):
            target.copy_(result)
    return change


def refine(
    solver: LinearSolver, equations: Equations, x: Tensor, residual: Tensor, tolerance: Tensor, exactly: bool = False
) -> Refined:
    """Iterative refinement: corrects x in place until its residual meets the tolerance, or stops falling.

    An iteration's own residual drifts from the true one, and so does one from an assembled matrix, so each round
    evaluates it afresh by the fused op. `tolerance` is the one to aim for at first. The later rounds, or with `exactly`
    all, keep what rounding takes from x, so that an offset or a large rotation sets no floor to the residual.
    """
    error, remainder = norm(residual), None
    running = error > tolerance
    iterations, stalled = torch.zeros_like(error).long(), torch.zeros_like(running)
    for attempt in range(_MOST_ROUNDS):
        if not running.any():
            break
        aim = tolerance if attempt == 0 else torch.minimum(tolerance / 2, error / 4)
        aim = torch.where(running, aim.clamp(min=_SMALLEST_REDUCTION * error), torch.inf)
        tangent = equations.tangent(x)
        if attempt == 0 and not exactly:
            count, reached = solver.correct(x, tangent, residual, aim)[1:]
        else:
            change, count, reached = solver(tangent, residual, aim)
            change = tangent.problem.unfolded(change).neg_()
            remainder = _add_exactly(x, change if remainder is None else change.add_(remainder))
        del residual
        residual = equations.residual(x, remainder)
        before, error = error, norm(residual)
        tolerance = torch.where(running, equations.tolerance(x, remainder, residual), tolerance)
        iterations += count
        stalled |= running & ~reached
        running &= reached & (error > tolerance) & ((error < before / 2) | (attempt == 0))
    return Refined(x, remainder, error, tolerance, iterations, stalled)


def solve_tangent(solver: LinearSolver, tangent: Tangent, rhs: Tensor, tolerance: Tensor) -> Refined:
    def residual(x: Tensor, remainder: Tensor | None) -> Tensor:
        return tangent(x) - rhs if remainder is None else tangent(x) - rhs + tangent(remainder)

    equations = Equations(lambda _: tangent, residual, lambda *_: tolerance)
    return refine(solver, equations, torch.zeros_like(rhs), -rhs, tolerance)
