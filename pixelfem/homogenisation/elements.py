"""A cell's load cases by finite elements. They give an upper bound."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import torch
from torch import Tensor

from pixelfem._utils.tensors import per_node
from pixelfem.errors import ConvergenceError, PixelfemWarning
from pixelfem.grid.grid import Grid, axis_of
from pixelfem.grid.masks import Mask
from pixelfem.homogenisation.cases import Cell, acceptable_imbalance, directions_of, voigt_order
from pixelfem.homogenisation.clusters import Clusters
from pixelfem.materials.base import Material
from pixelfem.problem.periodic import Periodic
from pixelfem.problem.problem import Problem
from pixelfem.solver.estimate import excess_energy
from pixelfem.solver.solution import Solution
from pixelfem.solver.solve import Solver
from pixelfem.solver.status import describe_failures

_TIGHTEST_RTOL = 1e-8
# The first solve goes to this many times the square root of the tolerance on the energy, which usually suffices.
_FIRST_RTOL = 0.3


@dataclass
class _Response:
    gradient: Tensor
    u: Tensor
    work: float
    solution: Solution
    error: float = 0.0
    imbalance: float = 0.0
    iterations: int = 0

    def force(self) -> Tensor:
        def force(u: Tensor, problem: Problem, remainder: Tensor | None) -> Tensor:
            whole = problem.material.internal_force(u, problem.spacing)
            return (
                whole if remainder is None else whole.add_(problem.material.internal_force(remainder, problem.spacing))
            )

        return self.solution._precisely(force)

    def work_on(self, others: list[tuple[Tensor, Tensor]]) -> list[float]:
        force = self.force().flatten()
        return [float(force @ u.flatten()) for u, _ in others]

    def fields(self) -> dict[str, Tensor]:
        solution = self.solution
        found = {"u": self.u, "domain": solution.problem.inside}
        if solution.problem.components == 1:
            return found | {"flux": solution.flux}
        rows, columns = zip(*voigt_order(solution.problem.grid.ndim), strict=True)
        return found | {"stress": solution.stress[:, rows, columns], "von_mises": solution.von_mises}


def _linear_field(gradient: Tensor, grid: Grid) -> Tensor:
    """It takes no memory along the axes that it does not vary on."""
    like = gradient.new_zeros(1, len(gradient), *[1] * grid.ndim)
    terms = [per_node(gradient[:, one], like) * grid._line(one, gradient) for one in directions_of(gradient)]
    return reduce(torch.add, terms, like).expand(-1, -1, *grid.shape)


def _imbalance(response: _Response, linear: Tensor) -> float:
    """How far the work is from that of the boundary forces."""
    problem = response.solution.problem
    held: Any = ... if problem.periodic else problem.fixed.nonzero(as_tuple=True)
    force = response.force()[held]
    # With u = 0 at one end and u = L at the other, the two give L times the inflow and the outflow.
    if problem.periodic or problem.components > 1:
        return abs(float(force.mul_(linear[held]).sum()) / response.work - 1)
    shifts = 0.0, float(linear[held].max())
    return max(abs(float((force * (linear[held] - shift)).sum()) / response.work - 1) for shift in shifts)


def _converged(solver: Solver, gradient: Tensor, tol: float | None, negligible: float) -> _Response | None:
    """Nothing if its work is negligible."""
    problem, iterations = solver.problem, 0
    guess = linear = _linear_field(gradient, problem.grid)
    given: Any = {"gradient": gradient[None]} if problem.periodic else {"values": linear}
    rtol = _FIRST_RTOL * math.sqrt(tol or 0)
    while True:
        is_last = rtol <= _TIGHTEST_RTOL
        with warnings.catch_warnings(action="ignore", category=PixelfemWarning):  # loose parts carry nothing
            starts_afresh = tol is None and not problem.periodic
            solution = solver.solve(
                **given, rtol=max(rtol, _TIGHTEST_RTOL), guess=None if starts_afresh else guess, on_failure="return"
            )
        iterations += int(solution.iterations)
        if (work := 2 * float(solution.stored_energy)) <= negligible:  # converged or not, it is an upper bound
            return None
        response = _Response(gradient, solution.u, work, solution, iterations=iterations)
        response.imbalance, acceptable = _imbalance(response, linear), acceptable_imbalance(tol)
        if not solution.converged.all() or (is_last and not response.imbalance <= acceptable):
            failure = describe_failures(solution.status) or "rounding is in the way"
            raise ConvergenceError(
                f"inflow and outflow differ by {response.imbalance:.1e} of the flow: {failure}. "
                "Or leave the weakest phase out"
            )
        if is_last or not tol:
            return response
        response.error = 2 * float(excess_energy(solution.u, solution.problem, solver._set_up))
        if (excess := max(math.sqrt(response.error / (tol * work)), response.imbalance / acceptable)) <= 1:
            return response
        rtol, guess = rtol / (2 * excess), solution.u
        del solution, response


def _least_work(material: Material, inside: Mask, grid: Grid) -> float:
    """Far less than a single thread of the weakest phase would store, if it wound through all of the material.
    A thread conducts by its length and bends by the cube of that."""
    moduli = material.coefficients.get("mu", material.modulus())[0].numpy()[inside]
    threads = 1 if material.components == 1 else 3
    least = 1e-3 * float(moduli.min()) * min(inside.shape) ** 2 / (len(moduli) * max(grid.steps)) ** threads
    rounding = 1e-30 * float(moduli.max()) * max(inside.shape) ** 2 * inside.size / min(inside.shape)
    return max(least, rounding * grid.element_measure)


def _solver(material: Material, kept: Mask, cell: Cell, directions: Sequence[int]) -> Solver:
    """On the `kept` elements, in a periodic cell or between the sides across these directions."""
    material = material if kept.all() else material.map(lambda field: torch.where(torch.from_numpy(kept), field, 0))
    if cell.periodic:
        return Solver(Problem(material, periodic=Periodic(), **cell.grid._asdict()))
    fixed = torch.zeros(1, material.components, *cell.grid.shape, dtype=torch.bool, device="cpu")
    for direction, end in product(directions, (0, -1)):
        fixed.select(axis_of(direction), end).fill_(True)
    values = torch.zeros((), dtype=torch.float64, device="cpu").expand_as(fixed)
    return Solver(Problem(material, fixed, values, spacing=cell.grid.spacing))


def responses(material: Material, clusters: Clusters, cell: Cell, gradients: Tensor) -> Iterator[_Response | None]:
    """The cases share one set-up, except between insulated sides, where each has other ones."""
    every, solver, negligible = range(cell.grid.ndim), None, 0.0
    for gradient in gradients:
        if material.components == 1 and not cell.periodic:
            own = directions_of(gradient)
            yield _converged(_solver(material, clusters.along(own), cell, own), gradient, cell.tol, 0.0)
            continue
        if solver is None:
            solver = _solver(material, clusters.along(every), cell, every)
            negligible = _least_work(material, clusters.along(every), cell.grid) if cell.periodic else 0.0
        yield _converged(solver, gradient, cell.tol, negligible)


def mutual_work(material: Material, cell: Cell, first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> Tensor:
    """Of two fields, each with its mean gradient. It is differentiable in the material."""
    return (material.internal_force(first[0], cell.grid.spacing) * second[0]).sum()
