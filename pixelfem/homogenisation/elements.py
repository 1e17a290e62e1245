"""A cell's load cases by finite elements. They give an upper bound."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import product
from typing import Any

import torch
from torch import Tensor

from pixelfem._utils.silence import silenced
from pixelfem._utils.tensors import per_node
from pixelfem.errors import ConvergenceError
from pixelfem.grid.grid import Grid, axis_of
from pixelfem.grid.masks import Mask
from pixelfem.homogenisation.cases import Cell, directions_of, voigt_order
from pixelfem.homogenisation.clusters import Clusters
from pixelfem.homogenisation.settling import Settled, acceptable_imbalance, settle
from pixelfem.materials.base import Material
from pixelfem.problem.loads import with_loads
from pixelfem.problem.periodic import Periodic
from pixelfem.problem.problem import Problem
from pixelfem.solver.mixed import suits_mixed
from pixelfem.solver.solution import Solution
from pixelfem.solver.solve import Solver
from pixelfem.solver.status import Status, describe_failures
from pixelfem.solver.tangent import Tangent


def _force(solution: Solution) -> Tensor:
    def force(u: Tensor, problem: Problem, remainder: Tensor | None) -> Tensor:
        whole = problem.material.internal_force(u, problem.spacing)
        return whole if remainder is None else whole.add_(problem.material.internal_force(remainder, problem.spacing))

    return solution._precisely(force)


@dataclass
class Response:
    gradient: Tensor
    u: Tensor
    settled: Settled
    solution: Solution

    def work_on(self, others: list[tuple[Tensor, Tensor]]) -> list[float]:
        force = _force(self.solution).flatten()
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


def _imbalance(force: Tensor, work: float, problem: Problem, gradient: Tensor) -> float:
    """How far the work is from that of the forces on the sides."""
    grid = problem.grid
    if problem.periodic:
        sides = [(one, force[grid.side(grid.sides[2 * one + 1])].flatten(2).sum(2)[0]) for one in range(grid.ndim)]
        works = [sum(float(total @ gradient[:, one]) * grid.lengths[one] for one, total in sides)]
    else:
        held = problem.fixed.nonzero(as_tuple=True)
        values = problem.values[held]
        # With u = 0 at one end and u = L at the other, the two give L times the inflow and the outflow.
        works = [float(force[held] @ (values - shift)) for shift in (0, values.max())[: 1 + (problem.components == 1)]]
    return max(abs(one / work - 1) for one in works) if work > 0 else math.inf


def _to_tolerance(solver: Solver, problem: Problem, gradient: Tensor, tol: float, negligible: float) -> Response:
    """From the uniform gradient, until the work has settled."""
    anchoring, material = solver._set_up.anchor(problem), problem.material
    u = anchoring.problem.constrain(_linear_field(gradient, problem.grid)).contiguous()
    tangent = Tangent(anchoring.problem, u, anchoring.robin)
    hierarchy = solver._set_up.solver.hierarchy(tangent)

    def balance() -> tuple[float, float, Tensor]:
        if problem.periodic:
            problem.periodic._repeat_in_place(u, problem.domain, problem.grid)
        force, work = material.internal_force(u, problem.spacing), 2 * float(material.stored_energy(u, problem.spacing))
        imbalance = _imbalance(force, work, problem, gradient)
        if problem.periodic:
            problem.periodic._fold_in_place(force)
        return work, imbalance, torch.where(anchoring.problem.free, force.neg_(), force.new_zeros(()), out=force)

    found = settle(balance, partial(hierarchy.descend, [u, *material.fields(u)], u), tol, negligible)
    iterations = torch.tensor([found.iterations], device="cpu")
    return Response(gradient, u, found, Solution(problem, u, [Status.CONVERGED], iterations, ["aggregation"]))


@torch.no_grad()
def _converged(solver: Solver, gradient: Tensor, tol: float | None, negligible: float) -> Response | None:
    """Nothing if its work is negligible. Where rounding keeps the work from settling, the solver itself takes over."""
    linear, is_periodic = _linear_field(gradient, solver.problem.grid), bool(solver.problem.periodic)
    given: Any = {"gradient": gradient[None]} if is_periodic else {"values": linear}
    if tol and not any(suits_mixed(solver.problem)):
        response = _to_tolerance(solver, with_loads(solver.problem, **given), gradient, tol, negligible)
        if response.settled.is_reached:
            return response if response.settled.work > negligible else None
        del response
    with silenced():  # loose parts carry nothing
        solution = solver.solve(**given, guess=linear if is_periodic else None, on_failure="return")
    if (work := 2 * float(solution.stored_energy)) <= negligible:  # converged or not, it is an upper bound
        return None
    imbalance = _imbalance(_force(solution), work, solution.problem, gradient)
    if not (solution.converged.all() and imbalance <= acceptable_imbalance(tol)):
        failure = describe_failures(solution.status) or "rounding is in the way"
        raise ConvergenceError(
            f"inflow and outflow differ by {imbalance:.1e} of the flow: {failure}. Or leave the weakest phase out"
        )
    return Response(gradient, solution.u, Settled(work, 0.0, imbalance, int(solution.iterations)), solution)


def _least_work(material: Material, inside: Mask, grid: Grid) -> float:
    """Far less than a single thread of the weakest phase would store, if it wound through all of the material.
    A thread conducts by its length and bends by the cube of that."""
    moduli = material.coefficients.get("mu", material.modulus())[0].numpy()[inside]
    threads = 1 if material.components == 1 else 3
    least = 1e-3 * float(moduli.min()) * min(inside.shape) ** 2 / (len(moduli) * max(grid.steps)) ** threads
    rounding = 1e-30 * float(moduli.max()) * max(inside.shape) ** 2 * inside.size / min(inside.shape)
    return max(least, rounding * grid.element_measure)


def held_cell(material: Material, kept: Mask, cell: Cell, directions: Sequence[int], strain: Any = None) -> Problem:
    """On the `kept` elements, in a periodic cell or between the sides across these directions."""
    material = material if kept.all() else material.map(lambda field: torch.where(torch.from_numpy(kept), field, 0))
    if cell.periodic:
        return Problem._taking_over(material, periodic=Periodic(), thermal_strain=strain, **cell.grid._asdict())
    fixed = torch.zeros(1, material.components, *cell.grid.shape, dtype=torch.bool, device="cpu")
    for direction, end in product(directions, (0, -1)):
        fixed.select(axis_of(direction), end).fill_(True)
    values = torch.zeros((), dtype=torch.float64, device="cpu").expand_as(fixed)
    return Problem._taking_over(material, fixed, values, spacing=cell.grid.spacing, thermal_strain=strain)


def responses(material: Material, clusters: Clusters, cell: Cell, gradients: Tensor) -> Iterator[Response | None]:
    """The cases share one set-up, except between insulated sides, where each has other ones."""
    every, solver, negligible = range(cell.grid.ndim), None, 0.0
    for gradient in gradients:
        if material.components == 1 and not cell.periodic:
            own = directions_of(gradient)
            yield _converged(Solver(held_cell(material, clusters.along(own), cell, own)), gradient, cell.tol, 0.0)
            continue
        if solver is None:
            solver = Solver(held_cell(material, clusters.along(every), cell, every))
            negligible = _least_work(material, clusters.along(every), cell.grid) if cell.periodic else 0.0
        yield _converged(solver, gradient, cell.tol, negligible)


def mutual_work(material: Material, cell: Cell, first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> Tensor:
    """Of two fields, each with its mean gradient. It is differentiable in the material."""
    return (material.internal_force(first[0], cell.grid.spacing) * second[0]).sum()
