"""Newton's method with a line search and automatic load steps. Each problem of the batch takes its own steps.

The energy is infinite for an inverted point, so no accepted field has one, and the J mask plays no part. An element
can still fold at a corner, and an equilibrium that has such an element counts as none.

In a rubber, a step changes the volume at second order, and lam magnifies that into a pressure and an energy which the
next step removes. So there, as in a mixed method, the tangent has the pressure that the last step predicted, and no
step is shortened for its energy's sake. If they do not settle soon, the load step is halved.
"""

import copy
import math

import torch
from torch import Tensor

from pixelfem._utils.tensors import per_problem
from pixelfem.grid.element import mean_gradient
from pixelfem.ops.reference import cofactors, dilation
from pixelfem.problem.problem import Problem
from pixelfem.problem.weak_form import boundary_energy, is_folded, solver_residual
from pixelfem.solver.krylov import norm
from pixelfem.solver.linear import Corrector
from pixelfem.solver.mixed import is_rubber
from pixelfem.solver.tangent import Tangent

_MOST_ITERATIONS, _MOST_IN_A_RUBBER = 40, 12
_MOST_HALVINGS = 12
_MOST_LOAD_STEPS = 200
_SMALLEST_LOAD_STEP = 2.0**-12
# Of the reference residual, for the equilibria on the way to the full load.
_INTERMEDIATE_TOLERANCE = 1e-5
# A correction this small, relative to u, is rounding.
_ROUNDING = 1e-12


def _share_of_load(problem: Problem, share: Tensor) -> Problem:
    scaled = copy.copy(problem)
    factor = per_problem(share, problem.values)
    scaled.values, scaled.load = problem.values * factor, problem.load * factor
    if problem._thermal:
        scaled._thermal = problem._thermal.map(lambda part: part * per_problem(share, part))
    if problem.periodic:
        scaled.periodic = problem.periodic.map(lambda gradient: gradient * share[:, None, None])
    return scaled


def _energy(u: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """The potential energy of a constrained field, and the size of its rounding."""
    stored, boundary = problem.material.stored_energy(u, problem.spacing), boundary_energy(u, problem)
    # A user's density may be written as a difference of terms as large as its modulus.
    size = math.prod(problem.shape) * problem.grid.element_measure
    offset = 0 if problem.material.law else problem.material.modulus().flatten(1).amax(1) * size
    offset += problem._thermal.offset[:, 0].abs() if problem._thermal else 0
    return stored + boundary, 1e-13 * (stored.abs() + boundary.abs() + offset)


class Newton:
    def __init__(self, solver: Corrector, tangent: Tangent, wanted: Tensor) -> None:
        """`tangent` is at the undeformed state. Only the problems that are `wanted` [B] are solved."""
        self.solver, self.tangent, self.problem, self.wanted = solver, tangent, tangent.problem, wanted
        self.iterations = torch.zeros_like(wanted).long()
        self.load_reached = torch.zeros_like(wanted).double()  # the share of the load at the last equilibrium
        self.has_folded = torch.zeros_like(wanted)  # in a load step beyond that
        self._is_rubber = torch.tensor(is_rubber(self.problem), device=wanted.device)

    def _overshoot(self, before: Tensor | None, u: Tensor) -> Tensor | None:
        """The pressure at u, less what the linearisation `before` predicted."""
        if before is None or not self._is_rubber.any():
            return None
        old, new = (mean_gradient(field, self.problem.inside, self.problem.spacing) for field in (before, u))
        changes = map(torch.mul, cofactors(old), map(torch.sub, new, old))
        unforeseen = dilation(new) - sum(changes, dilation(old))
        return (
            self.problem.material.coefficients["lam"] * unforeseen * per_problem(self._is_rubber, unforeseen)
        ).nan_to_num()

    def _linearised_residual(self, u: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
        """u moved onto the problem's prescribed values, and the residual there to first order."""
        moved = problem.constrain(u)
        tangent = self.tangent.at(u)
        return moved, solver_residual(u, problem) + tangent.reduce(tangent.element_force(moved - u))

    def reference_norm(self) -> Tensor:
        """The residual's norm at the zero guess. That guess may crush an element and make the norm huge or NaN, so its
        first-order value bounds it."""
        zero_guess, linearised = self._linearised_residual(self.tangent.state, self.problem)
        return torch.fmin(norm(solver_residual(zero_guess, self.problem)), norm(linearised))

    def _correction(self, tangent: Tangent, residual: Tensor, tolerance: Tensor, running: Tensor) -> Tensor:
        """Multigrid stops at negative curvature with a way downhill, which serves better than the exact step."""
        self.iterations += running
        tolerance = torch.where(running, torch.where(self._is_rubber, tolerance / 100, tolerance), torch.inf)
        x = self.solver(tangent, residual.clone(), tolerance, accept_indefinite=True).x
        return -self.problem.unfolded(x)

    def iterate(
        self, u: Tensor, problem: Problem, tolerance: Tensor, running: Tensor, before: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The field, and whether it has settled: met the tolerance, or got as near as rounding lets it. A linear step
        from `before` may have led to u."""
        energy, noise = _energy(u, problem)
        running = running & energy.isfinite()
        settled, first_error = torch.zeros_like(running), None
        for count in range(_MOST_ITERATIONS):
            residual = solver_residual(u, problem)
            error = norm(residual)
            first_error = error if first_error is None else first_error
            settled |= running & (error <= tolerance)
            if not (running := running & ~settled & ~(self._is_rubber & (count >= _MOST_IN_A_RUBBER))).any():
                break
            # Solve only as far as the next quadratic step can use.
            aim = torch.maximum(error * (0.1 * error / first_error).clamp(1e-8, 1e-2), tolerance / 2)
            step = self._correction(self.tangent.at(u, self._overshoot(before, u)), residual, aim, running)
            before, slope = u, (residual * step).flatten(1).sum(1)
            step, slope = step * per_problem(-slope.sign(), step), -slope.abs()
            size, scale = norm(step), norm(u)
            searching, length = running, 1.0
            for _ in range(_MOST_HALVINGS):
                trial = torch.add(u, step, alpha=length)
                trial_energy, _ = _energy(trial, problem)
                is_lower = trial_energy <= energy + 1e-4 * length * slope + noise
                accepted = searching & torch.where(self._is_rubber, trial_energy.isfinite(), is_lower)
                u = trial if accepted.all() else torch.where(per_problem(accepted, u), trial, u)
                energy = torch.where(accepted, trial_energy, energy)
                if not (searching := searching & ~accepted).any():
                    break
                length /= 2
            settled |= running & (size <= _ROUNDING * scale) & (size > 0)
            running = running & ~searching & (size > 0)
        return u, settled

    def solve(self, reference: Tensor, tolerance: Tensor, guess: Tensor | None) -> tuple[Tensor, Tensor]:
        """The field, and whether it has settled under the full load. One that has not keeps its last equilibrium."""
        u, done = self.tangent.state, torch.zeros_like(self.wanted)
        if guess is not None:
            from_guess, done = self.iterate(guess, self.problem, tolerance, self.wanted & (reference > 0))
            done = done & ~is_folded(from_guess, self.problem)
            u = torch.where(per_problem(done, u), from_guess, u)
        reached, increment = done.to(u.dtype), torch.ones_like(reference)
        for _ in range(_MOST_LOAD_STEPS):
            if not (running := self.wanted & (reached < 1) & (increment >= _SMALLEST_LOAD_STEP)).any():
                break
            share = (reached + increment).clamp(max=1)
            problem = _share_of_load(self.problem, share)
            moved, residual = self._linearised_residual(u, problem)
            tangent = self.tangent.at(u)
            if problem._thermal:  # the full pressure on a body that has yet to expand could make it look unstable
                tangent = Tangent(_share_of_load(self.problem, reached), u, tangent.robin)
            start = moved + self._correction(tangent, residual, 1e-4 * norm(residual), running)
            aim = torch.where(share < 1, tolerance.clamp(min=_INTERMEDIATE_TOLERANCE * share * reference), tolerance)
            found, settled = self.iterate(start, problem, aim, running, u)
            folded = settled & is_folded(found, problem)
            settled = settled & ~folded
            self.has_folded = folded | (self.has_folded & ~settled)
            u = torch.where(per_problem(settled, u), found, u)
            increment = torch.where(settled, 2 * increment, torch.minimum(increment, 1 - reached) / 2)
            reached = torch.where(settled, share, reached)
        self.load_reached = reached
        return u, reached >= 1
