"""Effective conductivity and stiffness of a material's element fields."""

import warnings
from collections.abc import Iterator
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pixelfem._utils.tensors import per_node
from pixelfem.errors import ConvergenceError, PixelfemWarning
from pixelfem.grid.grid import Grid, axis_of
from pixelfem.grid.masks import Mask
from pixelfem.materials.base import Material
from pixelfem.ops.reference import inside_elements
from pixelfem.problem.periodic import Periodic
from pixelfem.problem.problem import Problem
from pixelfem.solver.solution import Solution
from pixelfem.solver.solve import Solver
from pixelfem.solver.status import describe_failures

ACCEPTABLE_FLUX_ERROR = 1e-4


class Homogenised(NamedTuple):
    tensor: Tensor
    flux_error: float  # the largest relative difference between inflow, outflow and the energy's measure of them


def voigt_order(ndim: int) -> list[tuple[int, int]]:
    return [*((i, i) for i in range(ndim)), *list(combinations(range(ndim), 2))[::-1]]


def _unit_gradients(material: Material) -> Tensor:
    """[cases, C, d]: along each direction, or each strain with engineering shear."""
    units = torch.eye(material.ndim, dtype=torch.float64, device="cpu")
    if material.components == 1:
        return units[:, None]
    strains = torch.stack([units[i].outer(units[j]) for i, j in voigt_order(material.ndim)])
    return (strains + strains.mT) / 2


def _spanning(inside: Mask, axes: tuple[int, ...]) -> Mask:
    """The clusters that touch both ends of one of these axes."""
    from scipy.ndimage import label

    if inside.all():
        return inside
    labels, count = label(inside, np.ones((3,) * inside.ndim))
    spans = np.zeros(count + 1, dtype=bool)
    for axis in axes:
        spans[np.intersect1d(labels.take(0, axis), labels.take(-1, axis))] = True
    return spans[labels] & inside


def _linear_field(gradient: Tensor, grid: Grid) -> Tensor:
    field = gradient.new_zeros(1, len(gradient), *grid.shape)
    for slopes, along in zip(gradient.T, grid.coordinates(gradient), strict=True):
        if slopes.any():
            field.addcmul_(per_node(slopes, field), along)
    return field


def _balanced(solver: Solver, gradient: Tensor, negligible: float) -> tuple[Solution | None, float]:
    """The solution, unless its work is negligible, and how far that is from the work of its boundary forces."""
    problem = solver.problem
    linear = _linear_field(gradient, problem.grid)
    given: Any = {"gradient": gradient[None], "guess": linear} if problem.periodic else {"values": linear}
    with warnings.catch_warnings(action="ignore", category=PixelfemWarning):  # loose parts carry nothing
        solution = solver.solve(**given, on_failure="return")
    if (work := 2 * float(solution.stored_energy)) <= negligible:  # converged or not, it is an upper bound
        return None, 0.0
    held: Any = ... if problem.periodic else problem.fixed.nonzero(as_tuple=True)
    force = _force(solution)[held]
    # With u = 0 at one end and u = L at the other, the two give L times the inflow and the outflow.
    shifts = [0.0] if problem.periodic or problem.components > 1 else [0.0, float(linear[held].max())]
    flux_error = max(abs(float((force * (linear[held] - shift)).sum()) / work - 1) for shift in shifts)
    if not flux_error <= ACCEPTABLE_FLUX_ERROR or not solution.converged.all():
        failure = describe_failures(solution.status) or "rounding is in the way"
        raise ConvergenceError(
            f"inflow and outflow differ by {flux_error:.1e} of the flow: {failure}. Or leave the weakest phase out"
        )
    return solution, flux_error


def _force(solution: Solution) -> Tensor:
    def force(u: Tensor, problem: Problem, remainder: Tensor | None) -> Tensor:
        whole = problem.material.internal_force(u, 1.0)
        return whole if remainder is None else whole + problem.material.internal_force(remainder, 1.0)

    return solution._precisely(force)


def _least_work(material: Material, inside: Mask) -> float:
    """Far less than a single thread of the weakest phase would store, if it wound through all of the material.
    A thread conducts by its length and bends by the cube of that."""
    moduli = material.coefficients.get("mu", material.modulus())[0].numpy()[inside]
    least = (
        1e-3
        * float(moduli.min())
        * min(inside.shape) ** 2
        / float(inside.sum()) ** (1 if material.components == 1 else 3)
    )
    rounding = 1e-30 * float(moduli.max()) * max(inside.shape) ** 2 * inside.size / min(inside.shape)
    return max(least, rounding)


def _held(material: Material, inside: Mask, axes: tuple[int, ...]) -> Solver:
    """Between the sides across these axes, without the clusters that span none of them."""
    kept = _spanning(inside, axes)
    material = material if kept.all() else material.map(lambda field: torch.where(torch.from_numpy(kept), field, 0))
    fixed = torch.zeros(1, material.components, *(size + 1 for size in inside.shape), dtype=torch.bool, device="cpu")
    for axis, end in product(axes, (0, -1)):
        fixed.select(axis, end).fill_(True)
    return Solver(Problem(material, fixed, torch.zeros((), dtype=torch.float64, device="cpu").expand_as(fixed)))


def _cases(material: Material, inside: Mask, periodic: bool) -> Iterator[tuple[int, Solution | None, float]]:
    """The number of each mean gradient that something may carry, with its solution and its flux error. They share one
    set-up, except between insulated sides, where each has other ones."""
    if not inside.any():
        return
    every, solver, negligible = tuple(range(-inside.ndim, 0)), None, 0.0
    if periodic:
        solver = Solver(Problem(material, periodic=Periodic(), shape=[size + 1 for size in inside.shape]))
        negligible = _least_work(material, inside)
    spanned = [axis for axis in every if periodic or _spanning(inside, (axis,)).any()]
    for index, gradient in enumerate(_unit_gradients(material)):
        axes = tuple(axis_of(direction) for direction, slopes in enumerate(gradient.T) if slopes.any())
        if not all(axis in spanned for axis in axes):
            continue
        if material.components == 1 and not periodic:
            yield index, *_balanced(_held(material, inside, axes), gradient, negligible)
        else:
            solver = solver or _held(material, inside, every)
            yield index, *_balanced(solver, gradient, negligible)


def homogenise(material: Material, periodic: bool) -> Homogenised:
    """For a batch of one. The tensor comes from the energy, whose error is the square of the field's."""
    gradients = _unit_gradients(material)
    inside = inside_elements(*material.coefficients.values())[0].numpy()
    tensor, area = gradients.new_zeros(len(gradients), len(gradients)), inside.size
    earlier: dict[int, Tensor] = {}
    worst = 0.0
    for index, solution, flux_error in _cases(material, inside, periodic):
        if solution is None:
            continue
        tensor[index, index], worst = 2 * solution.stored_energy[0] / area, max(worst, flux_error)
        if periodic or material.components > 1:  # insulated sides define no coupling
            force = _force(solution)
            for other, field in earlier.items():
                tensor[index, other] = tensor[other, index] = (force * field).sum() / area
            earlier[index] = solution.u
        del solution
    return Homogenised(tensor, worst)
