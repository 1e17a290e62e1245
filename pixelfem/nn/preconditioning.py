"""The energy's gradient, preconditioned by one multigrid cycle on the undeformed body.

The plain gradient weighs a rough error far above a smooth one. This one weighs them nearly alike. The cycle is never
repeated, so no problem is solved.
"""

import copy

import torch
from torch import Tensor

from pixelfem._utils.tensors import moved
from pixelfem.materials.elastic import LinearElastic
from pixelfem.problem import weak_form
from pixelfem.problem.problem import Problem
from pixelfem.solver.anchoring import Anchoring, anchor
from pixelfem.solver.exact import in_float64
from pixelfem.solver.iterative import solve_geometrically, suits_geometric
from pixelfem.solver.krylov import dot
from pixelfem.solver.preconditioners.aggregation import Aggregation, with_kernels
from pixelfem.solver.robin import RobinTerms
from pixelfem.solver.start import nearest_rigid_motion
from pixelfem.solver.tangent import Tangent

# The share of a step over which the energy's curvature is measured.
_SECANT = 0.25


def _at_small_strains(problem: Problem) -> Problem:
    if problem.material.linear:
        return problem
    linear, coefficients = copy.copy(problem), with_kernels(problem.material).coefficients
    linear.material = LinearElastic(1.0, 1.0).with_coefficients(coefficients).with_element(problem.element)
    return linear


def _anchored(problem: Problem) -> Anchoring:
    """The search for loose parts takes longer than a cycle, so members of one shape share the first one's."""
    is_one_shape = all(bool((mask == mask[:1]).all()) for mask in (problem.inside, problem.fixed))
    if is_one_shape and not problem.convection and len(problem) > 1:
        return anchor(problem[:1]).for_loads_of(problem) or anchor(problem)
    return anchor(problem)


def _cycle(tangent: Tangent, residual: Tensor) -> Tensor:
    """At the length that lowers the energy most. It may overwrite `residual`."""
    if all(suits_geometric(tangent.problem)):
        return solve_geometrically(tangent, residual, residual.new_zeros(len(residual)), 1).x
    changes, hierarchy = [], None
    is_shared = all(len(field) == 1 for field in tangent.problem.material.coefficients.values())
    for row in range(len(residual)):
        one = tangent[row : row + 1]
        if not (hierarchy and is_shared and hierarchy.fits(one.problem, one.robin)):
            hierarchy = Aggregation(one)
        changes.append(hierarchy.solve(one, residual[row : row + 1], residual.new_zeros(1), 1).x)
    return torch.cat(changes)


def _gradient(u: Tensor, problem: Problem) -> Tensor:
    """Of an energy that stays finite where elements are inverted."""
    with torch.enable_grad():
        field = problem.constrain(u := u.detach().requires_grad_())
        energy = problem.material.training_energy(field, problem.spacing) + weak_form.boundary_energy(field, problem)
        return torch.autograd.grad(energy.sum(), u)[0]


def _pull_of_pins(u: Tensor, anchoring: Anchoring) -> Tensor:
    """The energy leaves a loose part anywhere. This brings it to where the exact solver puts it."""
    problem = anchoring.problem
    moved_by = u - nearest_rigid_motion(problem)
    pull = anchoring.robin.force(moved_by) - RobinTerms.of(problem, None).force(moved_by)
    pull[list(anchoring.bodies)] = 0
    return pull * problem.free


@torch.no_grad()
def preconditioned_gradient(u: Tensor, problem: Problem, linearised: bool = False) -> Tensor:
    """[B, C, nodes] in the units of u, and zero except at the unknowns. `linearised` takes a large-strain law at small
    strains, for a field that is still far off."""
    like, anchoring = u, _anchored(in_float64(problem.detach()))
    anchoring.require_solvable()
    problem, linear = anchoring.problem, _at_small_strains(anchoring.problem)
    u, is_linear = problem.constrain(moved(u, problem.device, problem.dtype)), linearised or problem.material.linear
    gradient = weak_form.solver_residual(u, linear) if is_linear else _gradient(u, problem)
    is_loose = bool(problem.periodic or anchoring.floating.any())
    residual = gradient + _pull_of_pins(u, anchoring) if is_loose else gradient.clone()
    change = _cycle(Tangent(linear, u, anchoring.robin), residual)
    if not is_linear:  # the deformed body may be far stiffer along it
        share = _SECANT * dot(change, gradient) / dot(change, gradient - _gradient(u - _SECANT * change, problem))
        change *= torch.where(share > 0, share.clamp(max=1), 1)
    if is_loose:
        change = u - anchoring.centred(u - change)
    return moved(change, like.device, like.dtype)
