"""The residual, the energy and the boundary flows of a field on a problem.

A `remainder` is what rounding to float64 leaves out of a solution. It is far too small to show in u, but differences
between neighbours are exact, so it restores the flows where those differences are tiny beside u.
"""

from functools import reduce

import torch
from torch import Tensor

from pixelfem._utils.tensors import any_along
from pixelfem.grid.element import corner_gradients
from pixelfem.grid.grid import Grid, axis_of
from pixelfem.materials.base import JRange
from pixelfem.ops.reference import dilation
from pixelfem.problem.problem import Problem


def _as_precise_as(u: Tensor, problem: Problem) -> Problem:
    """A float64 field is not rounded for the sake of a float32 problem."""
    is_more_precise = isinstance(u, Tensor) and u.dtype == torch.float64 != problem.dtype and u.device == problem.device
    return problem.to(torch.float64) if is_more_precise else problem


def residual(u: Tensor, problem: Problem, *, j_range: JRange | None = None) -> Tensor:
    """The reduced residual: the internal force minus the load at the unknowns, and zero elsewhere.

    Args:
        u: [B or 1, C, nodes]. `Problem.constrain` is applied to it first.
        problem: on the same device. Of its dtype and that of `u`, the result has the more precise one.
        j_range: such as the paper's (0.1, 5). Under a large-strain law, a Gauss point whose J is outside it contributes
            nothing.

    Returns:
        [B, C, nodes], differentiable to any order in `u` and in the problem's tensors.

    Raises:
        InputError: `u` does not fit the problem.

    Example:
        >>> problem = pf.datasets.octagon()
        >>> bool(pf.residual(pf.solve(problem).u, problem).abs().max() < 1e-7)
        True
    """
    problem = _as_precise_as(u, problem)
    return torch.where(problem.free, full_residual(problem.constrain(u), problem, j_range), 0)


def energy(u: Tensor, problem: Problem, *, j_range: JRange | None = None) -> Tensor:
    """The potential energy. The solution minimises it, and its gradient is `residual`, whose arguments it takes.

    Returns:
        [B]. Without `j_range` it is infinite for a field that inverts an element of a large-strain law.

    Raises:
        InputError: `u` does not fit the problem.

    Example:
        >>> problem = pf.datasets.octagon()
        >>> u = torch.zeros_like(problem.values, requires_grad=True)
        >>> pf.energy(u, problem).sum().backward()
        >>> torch.allclose(u.grad, pf.residual(u, problem))
        True
    """
    problem = _as_precise_as(u, problem)
    u = problem.constrain(u)
    return problem.material.stored_energy(u, problem.spacing, j_range) + boundary_energy(u, problem)


def boundary_energy(u: Tensor, problem: Problem) -> Tensor:
    """The potential of the loads, of convection and of a thermal strain, for a constrained field."""
    work = (problem.load * u).flatten(1).sum(1)
    if problem._thermal:
        work = work - problem._thermal.energy(u, problem.material, problem.grid)
    return reduce(torch.add, [convection.energy(u) for convection in problem.convection.values()], -work)


def stored_energy(u: Tensor, problem: Problem, remainder: Tensor | None = None) -> Tensor:
    """The integral of the energy density, [B], as if there were no thermal strain."""
    material, spacing = problem.material, problem.spacing
    stored = material.stored_energy(u, spacing)
    if remainder is None:
        return stored
    work = (material.internal_force(u, spacing) * remainder).flatten(1).sum(1)
    return stored + work + (material.tangent_force(u, remainder, spacing) * remainder).flatten(1).sum(1) / 2


def full_residual(
    u: Tensor, problem: Problem, j_range: JRange | None = None, remainder: Tensor | None = None
) -> Tensor:
    """The full residual of a constrained field. At a prescribed component it is the reaction."""
    force = problem.material.internal_force(u, problem.spacing, j_range) - problem.load
    force = _with_surroundings(force, u, problem, remainder)
    return problem.periodic.fold(force) if problem.periodic else force


def solver_residual(u: Tensor, problem: Problem, remainder: Tensor | None = None) -> Tensor:
    """`residual` of a constrained field with the problem's batch size. It works in place: a temporary for a large
    image costs more than the op."""
    force = problem.material.internal_force(u, problem.spacing).sub_(problem.load)
    force = _with_surroundings(force, u, problem, remainder)
    if problem.periodic:
        problem.periodic._fold_in_place(force)
    return torch.where(problem.free, force, force.new_zeros(()), out=force)


def _with_surroundings(force: Tensor, u: Tensor, problem: Problem, remainder: Tensor | None) -> Tensor:
    if remainder is not None:
        force += problem.material.tangent_force(u, remainder, problem.spacing)
    if problem._thermal:
        force = force - problem._thermal.force(u, problem.material, problem.spacing)
    for convection in problem.convection.values():
        force = force + convection.outflow(u, remainder)
    return force


def flows(u: Tensor, problem: Problem, remainder: Tensor | None = None) -> dict[str, Tensor]:
    """For each named boundary, the total inflow or force [B, C] that it applies to the body.

    Boundaries that hold the same node share its reaction equally, so that the totals balance.
    """
    if not problem.boundaries:
        return {}
    u = problem.constrain(u) if remainder is None else u
    held = {name: region.held for name, region in problem.boundaries.items()}
    if problem.periodic:
        held = {name: problem.periodic.fold(mask) for name, mask in held.items()}
    owners = reduce(torch.add, [mask.to(torch.int16) for mask in held.values()])
    share = full_residual(u, problem, remainder=remainder) / owners.clamp(min=1)
    totals = {}
    for name, region in problem.boundaries.items():
        totals[name] = torch.where(held[name], share, 0).flatten(2).sum(2) + region.load
        if name in problem.convection:
            totals[name] = totals[name] - problem.convection[name].total_outflow(u, remainder)
    return totals


def volume_ratios(u: Tensor, problem: Problem) -> Tensor:
    """J where the law acts, for a constrained displacement, [B, points, elements]; 1 outside the domain."""
    points = problem.material.gradients(u, problem.inside, problem.spacing)
    return torch.stack([dilation(point) for point in points], 1) + 1


def masked_points(u: Tensor, problem: Problem, j_range: JRange) -> Tensor:
    """How many Gauss points of each problem the J mask would drop, [B]. A linear law has none."""
    if problem.material.linear:
        return torch.zeros(len(u), dtype=torch.int64, device=u.device)
    j = volume_ratios(problem.constrain(u), problem)
    return (~((j >= j_range[0]) & (j <= j_range[1]))).flatten(1).sum(1)


def _is_gentle(u: Tensor, grid: Grid) -> bool:
    """Whether no slope reaches 1 / d. F is then diagonally dominant, which is cheaper to see than its determinant."""
    steep = (u.diff(dim=axis_of(direction)).abs() >= step / grid.ndim for direction, step in enumerate(grid.steps))
    return not any(one.any() for one in steep)


def is_folded(u: Tensor, problem: Problem) -> Tensor:
    """[B]: whether a constrained displacement turns some element inside out at one of its corners.

    The energy cannot tell, since it sees the Gauss points, or in the enhanced element the centre alone."""
    if problem.material.linear or _is_gentle(u, problem.grid):
        return torch.zeros(len(u), dtype=torch.bool, device=u.device)
    least = reduce(torch.minimum, map(dilation, corner_gradients(u, problem.spacing)))
    # Most corners of a sliver lie outside the body.
    counted = problem.inside if problem.fill is None else problem.inside & (problem.fill >= 0.5)
    return any_along((counted & (least <= -1)).flatten(1), 1)
