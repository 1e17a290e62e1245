"""Gradients through a solution, by one linear solve at the converged state.

At the solution R(u, p) = 0, so du = -K^-1 (dR/dp) dp. Autograd supplies dR/dp from the ordinary residual, whatever p
is: coefficients, loads, prescribed values, convection, a mean gradient, or a tensor that a user's law closes over.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor
from torch.autograd import forward_ad

from pixelfem._utils.tensors import moved, per_problem
from pixelfem._utils.torch_internals import active_transforms, is_legacy_batch, outside_transforms
from pixelfem.errors import ConvergenceError, PixelfemWarning
from pixelfem.problem import weak_form
from pixelfem.problem.problem import Problem
from pixelfem.solver.exact import SetUp, in_float64
from pixelfem.solver.krylov import norm
from pixelfem.solver.linear import LinearSolver, solve_tangent
from pixelfem.solver.status import name_problems
from pixelfem.solver.tangent import Tangent

_FIRST_ORDER_ONLY = "pixelfem.solve has first derivatives only; call backward without create_graph=True"
_REDUCTION_BESIDE_A_PREDICTION = 1e-8


@dataclass(eq=False)
class Adjoint:
    """Solves with the tangent at a solution. The residual falls by `reduction` [B], as the solution's had to."""

    tangent: Tangent
    solver: LinearSolver
    reduction: Tensor
    solved: Tensor  # bool [B]

    def __call__(self, grad: Tensor) -> Tensor:
        rhs = torch.where(self.tangent.problem.free, grad, 0)
        size = norm(rhs)
        if unsolved := (~self.solved & (size != 0)).nonzero()[:, 0].tolist():
            message = f"no gradient passes through the solution of {name_problems(unsolved)}, which did not converge"
            warnings.warn(message, PixelfemWarning, stacklevel=2)
        result = solve_tangent(
            self.solver, self.tangent, rhs, torch.where(self.solved, self.reduction * size, torch.inf)
        )
        if stalled := result.stalled.nonzero()[:, 0].tolist():
            raise ConvergenceError(f"the adjoint solve stalled for {name_problems(stalled)}; try method='direct'")
        # A NaN from upstream must stay one.
        return torch.where(per_problem(self.solved & ~size.isfinite(), rhs), torch.nan, -result.x)


# `jacobian(vectorize=True)` passes batched tensors that no Function can look into, but it maps any op row by row.
_adjoints: WeakValueDictionary[int, Adjoint] = WeakValueDictionary()
_library = torch.library.Library("pixelfem", "FRAGMENT")
_library.define("_adjoint_solve(Tensor grad, int adjoint) -> Tensor")
_library.impl("_adjoint_solve", lambda grad, key: _adjoints[key](grad), "CompositeExplicitAutograd")


class _AdjointSolve(torch.autograd.Function):
    """`residual` only ties the result to the problem, so that a second derivative raises instead of being wrong."""

    @staticmethod
    def forward(grad: Tensor, residual: Tensor, adjoint: Adjoint) -> Tensor:
        if not is_legacy_batch(grad):
            return adjoint(grad)
        _adjoints[id(adjoint)] = adjoint
        return torch.ops.pixelfem._adjoint_solve(grad, id(adjoint))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        raise RuntimeError(_FIRST_ORDER_ONLY)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], grad: Tensor, *others: Any) -> tuple[Tensor, int]:
        return torch.stack([_AdjointSolve.apply(row, *others) for row in grad.unbind(in_dims[0])]), 0


class _NewtonStep(torch.autograd.Function):
    """-K^-1 R for a residual that is zero: no step, but with the right derivative."""

    @staticmethod
    def forward(residual: Tensor, adjoint: Adjoint, is_transformed: bool) -> Tensor:
        return torch.zeros_like(residual)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        residual, ctx.adjoint, ctx.is_transformed = inputs
        # The coefficients are saved so that autograd refuses a backward pass after they have been changed in place.
        ctx.save_for_backward(residual, *ctx.adjoint.tangent.problem.material.coefficients.values())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        # torch.func always records the backward pass, whether or not anything differentiates it.
        if torch.is_grad_enabled() and not ctx.is_transformed:
            raise RuntimeError(_FIRST_ORDER_ONLY)
        return _AdjointSolve.apply(grad, ctx.saved_tensors[0], ctx.adjoint), None, None

    @staticmethod
    def vmap(*_: Any) -> Any:
        raise RuntimeError("pixelfem.solve cannot run inside vmap; give the Problem a batch instead")


@contextmanager
def without_derivatives(problem: Problem) -> Iterator[Problem]:
    """The problem as plain tensors, in a block where neither autograd nor torch.func follows them."""
    transforms = active_transforms()
    tensors = problem.tensors()
    if "Jvp" in transforms or any(forward_ad.unpack_dual(one).tangent is not None for one in tensors):
        raise RuntimeError(
            "solve and predict serve backward passes only, not forward mode; use jacrev or torch.autograd"
        )
    if any(torch.func.debug_unwrap(one).shape != one.shape for one in tensors if transforms):
        _NewtonStep.vmap()
    with outside_transforms(tensors), torch.no_grad():
        yield problem._map(lambda tensor: torch.func.debug_unwrap(tensor).detach())


def needs_gradient(problem: Problem) -> bool:
    # A user's law may hold tensors of its own.
    return torch.is_grad_enabled() and (not problem.material.law or any(t.requires_grad for t in problem.tensors()))


def attach_gradient(adjoint: Adjoint, problem: Problem) -> Tensor:
    """The solution `adjoint.tangent.state`, as a differentiable function of the tensors of `problem`."""
    exact, u = in_float64(problem), adjoint.tangent.state
    solved = per_problem(adjoint.solved, u)
    # A failed field may hold anything, and would spoil the gradient of whatever the batch shares.
    state = torch.where(solved, u, 0)
    if (residual := weak_form.full_residual(torch.where(solved, exact.constrain(state), 0), exact)).requires_grad:
        step = _NewtonStep.apply(residual, adjoint, bool(active_transforms()))
        following = exact.constrain(state + step)
        u = torch.where(solved, u + (following - following.detach()), u)
    return u


def with_gradient_of_solution(u: Tensor, problem: Problem, usable: Sequence[bool]) -> Tensor:
    """An approximate solution `u`, with the derivatives that the exact one would have if it were there. They are as
    accurate as `u` is. A problem that is not `usable` passes none."""
    with without_derivatives(problem) as plain:
        set_up = SetUp()
        anchoring = set_up.anchor(plain)
        state = moved(u, anchoring.problem.device, anchoring.problem.dtype)
        solved = torch.tensor(usable, dtype=torch.bool, device=state.device) & anchoring.solvable
        reduction = torch.full_like(solved, _REDUCTION_BESIDE_A_PREDICTION, dtype=state.dtype)
    adjoint = Adjoint(Tangent(anchoring.problem, state, anchoring.robin), set_up.solver, reduction, solved)
    change = attach_gradient(adjoint, problem)
    change = anchoring.centred(change - change.detach())
    return u + moved(change, u.device, u.dtype)
