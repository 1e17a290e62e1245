"""The default network for images: a learned preconditioner, in a few steps of conjugate gradients."""

import copy
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from pixelfem._utils.tensors import moved, per_problem
from pixelfem.errors import InputError
from pixelfem.materials.diffusion import Diffusion
from pixelfem.nn.corrector import Corrector, Filters
from pixelfem.nn.descent import Stiffness, descend
from pixelfem.nn.network import Network, Score
from pixelfem.nn.verdict import size_of
from pixelfem.problem import weak_form
from pixelfem.problem.problem import Problem
from pixelfem.solver.anchoring import Anchoring, anchor
from pixelfem.solver.exact import Outcome, in_float64, newton_for
from pixelfem.solver.krylov import Correction, Step, dot, norm
from pixelfem.solver.start import nearest_rigid_motion
from pixelfem.solver.status import Status, first_status
from pixelfem.solver.tangent import Tangent
from pixelfem.solver.tolerance import contrast

MOST_STEPS = {1: 12, 2: 20}  # by the number of components
# A problem stops at a step whose RMS is below the first of these, relative to the range of u, and which gains less
# than the second of the energy gained so far.
_SETTLED = {1: (1e-4, 1e-6), 2: (7e-5, 5e-7)}
# Beyond these, a soft mode can hide from every step.
LARGEST_CONTRAST, LARGEST_LAM_OVER_MU = 2000.0, 50.0
_NEWTON_TOLERANCE = 1e-6
_TRAINED_STEPS = {1: 4, 2: 7}
_STEPS_AHEAD = 2
_FEATURES = {1: (16, 32, 32), 2: (24, 48, 64)}


class Multilevel(Network):
    """A learned form of the Bramble-Pasciak-Xu preconditioner, for images of any size. `train` builds it.

    Args:
        physics: what it is trained on. A network for one elastic law serves every other.
        features: the widths of the networks of the finest level, of the next, and of all others.
    """

    kind = "multilevel"
    defaults: ClassVar[dict[str, Any]] = {"optimizer": "adam", "learning_rate": 2e-2, "warm_up_steps": 150}
    nodes_per_batch = 1 << 15

    def __init__(self, physics: str, features: Sequence[int] | None = None) -> None:
        super().__init__()
        self.trained_on, self.components = physics, 1 if physics == Diffusion.physics else 2
        first, second, rest = features or _FEATURES[self.components]
        self.features = first, second, rest
        self.corrector = Corrector(self.components, self.features)

    @property
    def physics(self) -> str:
        return self.trained_on

    @property
    def trained_steps(self) -> int:
        return _TRAINED_STEPS[self.components]

    def settings(self) -> dict[str, Any]:
        return {"physics": self.physics, "features": list(self.features)}

    @classmethod
    def from_settings(cls, settings: dict[str, Any], module: nn.Module | None) -> "Multilevel":
        return cls(str(settings["physics"]), settings["features"])

    def adapted_to(self, problems: Problem) -> "Multilevel":
        self.check(problems)
        network = copy.deepcopy(self)
        network.trained_on = problems.physics
        return network

    def check(self, problem: Problem) -> None:
        if problem.grid.ndim != 2:
            raise InputError(
                "the multilevel network is for images, and this is a volume; use solve, or train an encoder-decoder"
            )
        if problem.components != self.components:
            raise InputError(
                f"the model was trained for {self.physics}, but the problem's physics is {problem.physics}; "
                f"use a model trained for that, such as {'diffusion' if problem.components == 1 else 'elasticity'}"
            )
        if problem.periodic:
            raise InputError("the multilevel network takes no periodic cell; use solve, or train an encoder-decoder")

    def forward(self, problem: Problem) -> Tensor:
        return self.predict(problem, None).u

    def _descent(self, problem: Problem) -> tuple[Tensor, Stiffness, Tensor, Iterator[Step]]:
        anchoring = anchor(problem)
        anchoring.require_solvable()
        u, stiffness, residual, unit = _linearised(anchoring)
        return u, stiffness, unit, descend(self.corrector(stiffness.stencil()), stiffness, residual)

    def misfit(self, problem: Problem, jitter: Tensor, count_masked: bool) -> tuple[Tensor, int]:
        """In units of the largest force that is out of balance at the start."""
        u, stiffness, unit, steps = self._descent(problem)
        taken = list(islice(steps, self.trained_steps))
        largest = sum((step.change.detach() for step in taken), u / unit).abs().amax((1, 2, 3), keepdim=True)
        return stiffness(jitter * largest * stiffness.free) - taken[-1].residual, 0

    def sampled_steps(self, steps: Tensor) -> Tensor:
        """The last step only confirms the others, and would leave a spread near float32's rounding."""
        return steps - (steps > 1).long()

    def field(self, problem: Problem, steps: Tensor) -> Tensor:
        if not problem.material.linear:
            return self(problem)
        u, stiffness, residual, unit = _linearised(anchoring := anchor(problem))
        x, steps = torch.zeros_like(residual), steps.to(residual.device) * anchoring.solvable
        descent = descend(self.corrector(stiffness.stencil()), stiffness, residual)
        for count, step in enumerate(islice(descent, int(steps.max()))):
            x.addcmul_(step.change, per_problem(steps > count, x))
        return anchoring.centred(torch.addcmul(u, x.to(u.dtype), unit))

    def score(self, problem: Problem, loss: str, count_masked: bool) -> Score:
        """The gradient is that of the energy after a few steps, over what a few more steps still gain. So an easy
        problem counts as much as a hard one. The value is the logarithm of that gain's share of all that was gained.
        A large-strain problem is linearised at its undeformed state."""
        if loss != "energy":
            raise InputError("the multilevel network is trained by the energy alone; choose the encoder-decoder")
        _, _, _, steps = self._descent(problem)
        taken = list(islice(steps, self.trained_steps))
        with torch.no_grad():
            ahead = sum(step.gain for step in islice(steps, _STEPS_AHEAD))
            total = torch.stack([step.gain for step in taken]).sum(0) + ahead + 1e-18
            remaining = ahead + 1e-12 * total
        # The energy's gradient is minus the residual, and the steps' own is more precise than a fresh one.
        energy = -dot(torch.stack([step.change for step in taken]).sum(0), taken[-1].residual.detach())
        return Score(((remaining / total).log() + (energy - energy.detach()) / remaining).flatten(), 0)

    def predict(self, problem: Problem, steps: int | None) -> Outcome:
        anchoring = anchor(problem if problem.material.linear else in_float64(problem))
        u, taken = (self._linear if problem.material.linear else self._large_strain)(anchoring, steps)
        signs = {Status.SINGULAR: ~anchoring.solvable, Status.OUT_OF_RANGE: _is_extreme(problem)}
        causes = first_status({key: sign.cpu().expand(len(u)) for key, sign in signs.items()}, Status.UNSETTLED)
        u = moved(anchoring.centred(u), problem.device, problem.dtype)
        return Outcome(u, causes, taken.to(problem.device), ["network"] * len(u))

    def _linear(self, anchoring: Anchoring, steps: int | None) -> tuple[Tensor, Tensor]:
        u, stiffness, residual, unit = _linearised(anchoring)
        x, nodes = torch.zeros_like(residual), stiffness.free.sum((1, 2, 3)).clamp(min=1)
        span = (size_of(u, anchoring.problem) / unit.flatten()).float()
        running = anchoring.solvable & (norm(residual) > 0)
        taken, gained = torch.zeros_like(running).long(), torch.zeros_like(nodes)
        least_change, least_gain = _SETTLED[self.components]
        descent = descend(self.corrector(stiffness.stencil()), stiffness, residual)
        for step in islice(descent, steps or MOST_STEPS[self.components]):
            x = torch.addcmul(x, step.direction, step.length * per_problem(running, x))
            taken, gained = taken + running, gained + (gain := step.gain.flatten())
            if steps is None and (is_slow := running & (gain <= least_gain * gained)).any():
                change = step.length.flatten() * norm(step.direction)
                is_small = change <= least_change * torch.maximum(span * nodes.sqrt(), norm(x))
                running = running & ~(is_slow & is_small)
            if steps is None and not running.any():
                break
        return torch.addcmul(u, x.to(u.dtype), unit), taken

    def _large_strain(self, anchoring: Anchoring, steps: int | None) -> tuple[Tensor, Tensor]:
        # Newton's method needs float64, so it may have moved to the CPU.
        device = anchoring.problem.device
        corrector = self.corrector if device == self.device else copy.deepcopy(self.corrector).to(device)
        filters = corrector(Stiffness(_undeformed(anchoring)).stencil())
        newton, rigid = newton_for(anchoring, _NewtonSteps(filters, steps))
        reference = newton.reference_norm()
        u, _ = newton.solve(reference, _NEWTON_TOLERANCE * reference, None)
        return anchoring.problem.constrain(u + rigid), newton.iterations


def _undeformed(anchoring: Anchoring) -> Tangent:
    values = anchoring.problem.values
    return Tangent(anchoring.problem, values.new_zeros(1, *values.shape[1:]).expand_as(values), anchoring.robin)


def _unit_force(force: Tensor, stiffness: Stiffness) -> tuple[Tensor, Tensor]:
    """The force at a size of one, and the size of u that goes with it."""
    size = force.abs().amax((1, 2, 3), keepdim=True)
    size = torch.where(size > 0, size, stiffness.scale)
    return (force / size).float() * stiffness.free, size / stiffness.scale


def _linearised(anchoring: Anchoring) -> tuple[Tensor, Stiffness, Tensor, Tensor]:
    """A start at a rigid motion, the stiffness, the force that is out of balance, and the unit of u."""
    problem, tangent = anchoring.problem, _undeformed(anchoring)
    stiffness = Stiffness(tangent)
    u = torch.addcmul(problem.zero_guess(), nearest_rigid_motion(problem), stiffness.free)
    force = (
        weak_form.full_residual(u, problem)
        if problem.material.linear
        else tangent.element_force(u) - problem.total_load
    )
    return u, stiffness, *_unit_force(force * -stiffness.free, stiffness)


class _NewtonSteps:
    """Serves Newton's method in place of the exact linear solver. The filters are those of the undeformed body."""

    def __init__(self, filters: list[Filters], steps: int | None) -> None:
        self.filters, self.steps = filters, steps

    def __call__(self, tangent: Tangent, rhs: Tensor, tolerance: Tensor, accept_indefinite: bool = False) -> Correction:
        stiffness = Stiffness(tangent)
        residual, unit = _unit_force(rhs.nan_to_num(0, 0, 0), stiffness)
        x, running = torch.zeros_like(residual), tolerance.isfinite()
        taken = torch.zeros_like(running).long()
        for step in islice(descend(self.filters, stiffness, residual), self.steps or MOST_STEPS[rhs.shape[1]]):
            running = running & (step.gain.flatten() > 0)
            x, taken = torch.where(per_problem(running, x), x + step.change, x), taken + running
            if self.steps is None:
                running = running & (norm(step.residual) * (unit * stiffness.scale).flatten() > tolerance)
            if not running.any():
                break
        return Correction(x * unit, taken, ~running)


def _is_extreme(problem: Problem) -> Tensor:
    modulus, extreme = problem.material.modulus(), contrast(problem) > LARGEST_CONTRAST
    if (mu := problem.material.coefficients.get("mu")) is not None and problem.material.law:
        extreme = extreme | (modulus > LARGEST_LAM_OVER_MU * mu).any((1, 2))
    return extreme
