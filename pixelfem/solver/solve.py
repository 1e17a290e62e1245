"""`solve` and `Solver`: they check their arguments, solve, report and attach the gradient."""

import math
import warnings
from typing import Any, Literal

import torch
from torch import Tensor

from pixelfem._utils.tensors import as_tensor, uncompiled
from pixelfem.errors import ConvergenceError, InputError, PixelfemWarning
from pixelfem.materials.elastic import NeoHookean
from pixelfem.problem.loads import with_loads
from pixelfem.problem.problem import Problem
from pixelfem.problem.snapshot import snapshot
from pixelfem.solver.adjoint import Adjoint, attach_gradient, needs_gradient, without_derivatives
from pixelfem.solver.exact import SetUp, solve_anchored
from pixelfem.solver.linear import LinearSolver
from pixelfem.solver.locking import excess_stiffness, may_lock, warn_of_locking
from pixelfem.solver.memory import require_room_to_solve
from pixelfem.solver.solution import Solution
from pixelfem.solver.status import Status, describe_failures, describe_load_reached
from pixelfem.solver.tangent import Tangent

_SMALL_SWELLING = 0.025


@uncompiled
def solve(
    problem: Problem,
    rtol: float = 1e-8,
    *,
    guess: Tensor | Solution | None = None,
    method: str = "auto",
    max_iterations: int | None = None,
    on_failure: Literal["raise", "return"] = "raise",
) -> Solution:
    """The finite-element solution, differentiable in everything that defines the problem.

    Args:
        problem: a batch, of which each problem is solved on its own.
        rtol: the reduced residual's norm over its norm at the start. It must also fall below 100 `rtol` of the flows.
            The iteration is in float64, whatever the problem's dtype, and each problem stops on its own.
        guess: a field [B or 1, C, nodes] or a solution to start from, such as a network's.
        method: "multigrid", "direct" (sparse LU), or "auto" for the first and, where it stalls, the second. The
            multigrid is chosen for each problem; "geometric" or "aggregation" asks for one kind.
        max_iterations: of multigrid, in each linear solve.
        on_failure: "return" gives a status for each problem instead of raising.

    Returns:
        A `Solution` on the problem's device and in its dtype. A body without supports whose loads balance gets the
        solution of zero mean, with a warning. Where the standard element locks, there is a `LockingWarning`.

    Raises:
        InputError: an unbalanced load acts on a part that nothing holds in place, or the solve would not fit in memory.
        ConvergenceError: a problem did not reach `rtol`, or folds an element. Under a large-strain law, the message
            says how much of the load it carried.

    Example:
        >>> conductivity = torch.full((10, 20), 2.0, dtype=torch.float64, requires_grad=True)
        >>> sides = [pf.Boundary("left", value=1), pf.Boundary("right", value=0)]
        >>> flow = pf.solve(pf.Problem(pf.Diffusion(conductivity), boundaries=sides)).flow["left"]
        >>> flow.backward()
        >>> round(flow.item(), 6), round(conductivity.grad.sum().item(), 6)
        (1.0, 0.5)
    """
    return _solve(problem, _set_up(problem, method, max_iterations), rtol, guess, on_failure)


class Solver:
    """One set-up for many solves of one body: the search for loose parts, and the multigrid's hierarchy.

    The first solve makes it. Later ones use it, and so do their gradients and error estimates. A large-strain law needs
    a hierarchy for each Newton step all the same.

    Args:
        problem: gives the material, the places of the prescribed values, and the convection.
        method: as for `solve`.
        max_iterations: as for `solve`.

    Raises:
        InputError: the method is unknown, or a solve would not fit in memory.

    Example:
        >>> bar = pf.Problem(pf.Diffusion(1.0), shape=(3, 3, 9), boundaries=[pf.Boundary("left", value=0)], source=1)
        >>> solver = pf.Solver(bar)
        >>> [round(solver.solve(load=factor * bar.load).u.max().item(), 5) for factor in (1, 2)]
        [32.0, 64.0]
    """

    def __init__(self, problem: Problem, *, method: str = "auto", max_iterations: int | None = None) -> None:
        self.problem, self._set_up = problem, _set_up(problem, method, max_iterations)

    @uncompiled
    def solve(
        self,
        load: Any = None,
        values: Any = None,
        *,
        gradient: Any = None,
        rtol: float = 1e-8,
        guess: Tensor | Solution | None = None,
        on_failure: Literal["raise", "return"] = "raise",
    ) -> Solution:
        """Returns the solution with other loads or values. What is left out stays the problem's own.

        Args:
            load: [B or 1, C, nodes], all nodal forces or inflows, in place of those of the boundaries and the source.
                A boundary's `flow` then counts its reactions and its convection alone.
            values: [B or 1, C, nodes], which count where the problem prescribes a value.
            gradient: the mean gradient of a periodic cell. For a problem of one, any of these three may be a batch.
            rtol: as for `solve`.
            guess: as for `solve`.
            on_failure: as for `solve`.

        Raises:
            InputError: a field does not fit the problem, or an unbalanced load acts on a part that nothing holds.
            ConvergenceError: a problem did not reach `rtol`.
        """
        problem = with_loads(self.problem, *snapshot((load, values, gradient)))
        if len(problem) > len(self.problem):
            require_room_to_solve(problem)
        return _solve(problem, self._set_up, rtol, guess, on_failure)._sharing(self._set_up)


def _set_up(problem: Problem, method: str, max_iterations: int | None) -> SetUp:
    if not isinstance(problem, Problem):
        remedy = "open a file with read_problem, or call a family with its parameters"
        raise InputError(f"solve takes a pixelfem.Problem, got a {type(problem).__name__}; {remedy}")
    solver = LinearSolver(method, max_iterations)
    if method == "direct" and max_iterations is not None:
        warnings.warn("max_iterations has no effect on method='direct'", PixelfemWarning, stacklevel=4)
    require_room_to_solve(problem)
    return SetUp(solver)


def _warn_of_swollen_sheets(u: Tensor, problem: Problem) -> None:
    """In plane stress a rubber's thermal pressure acts within the plane alone, which is exact only for a free sheet."""
    material, thermal = problem.material, problem._thermal
    if not (thermal and isinstance(material, NeoHookean) and material.plane == "stress"):
        return
    swells = (thermal.pressure.abs() > 2 * _SMALL_SWELLING * (material.lam + material.mu)).flatten(1).any(1)
    stored = material.stored_energy(u, problem.spacing) + thermal.energy(u, material, problem.grid)
    if (swells & (stored > 1e-4 * thermal.offset[:, 0].abs())).any():
        message = (
            f"a rubber sheet swells by more than {_SMALL_SWELLING:.1%} and is not free, so its stresses are off by "
            "about twice that strain; solve it as a volume of one slice"
        )
        warnings.warn(message, PixelfemWarning, stacklevel=5)


def _solve(problem: Problem, set_up: SetUp, rtol: float, guess: Tensor | Solution | None, on_failure: str) -> Solution:
    if not 0 <= rtol < math.inf:
        raise InputError(f"rtol is {rtol}; pass a small positive number, such as 1e-8")
    if on_failure not in ("raise", "return"):
        raise InputError(f"on_failure is {on_failure!r}; use 'raise' or 'return'")
    if (guess := guess.u if isinstance(guess, Solution) else guess) is not None:
        guess = as_tensor(guess, "guess").detach()
        if guess.shape[1:] != problem.values.shape[1:] or len(guess) not in (1, len(problem)):
            raise InputError(f"guess has shape {list(guess.shape)}, but the problem needs {list(problem.values.shape)}")

    with without_derivatives(problem) as plain:
        anchoring = set_up.anchor(plain)
        if on_failure == "raise":
            anchoring.require_solvable()
        guess = None if guess is None else torch.func.debug_unwrap(guess)
        outcome = solve_anchored(anchoring, set_up.solver, rtol, guess)
        u, status = outcome.u, outcome.status
        solved = torch.tensor([one.ok for one in status], dtype=torch.bool, device=u.device)
        if may_lock(plain.material):
            warn_of_locking(torch.where(solved, excess_stiffness(u, anchoring.problem), 0), stacklevel=4)
        if plain._thermal:
            _warn_of_swollen_sheets(u, anchoring.problem)
    if on_failure == "raise" and (failures := describe_failures(status)):
        shares = [] if outcome.load_reached is None else outcome.load_reached.tolist()
        sentences = [f"not solved to rtol = {rtol:g}: {failures}", describe_load_reached(status, shares)]
        raise ConvergenceError("; ".join(filter(None, sentences)))
    if Status.FLOATING in status:
        warnings.warn(anchoring.describe_floating(status), PixelfemWarning, stacklevel=4)

    if needs_gradient(problem):
        assert outcome.reduction is not None
        tangent = Tangent(anchoring.problem, u, anchoring.robin)
        u = attach_gradient(Adjoint(tangent, set_up.solver, outcome.reduction, solved), problem)
    return Solution._rounded(problem, outcome._replace(u=anchoring.centred(u)))
