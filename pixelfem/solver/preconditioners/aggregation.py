"""Aggregation multigrid, which follows the material. It is set up on the host, and runs on the CPU or a GPU."""

import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from functools import partial

import torch
from torch import Tensor

from pixelfem._utils.progress import working
from pixelfem.materials.base import Material
from pixelfem.materials.elastic import NeoHookean
from pixelfem.ops import library
from pixelfem.problem.problem import Problem
from pixelfem.solver.krylov import Correction, LinearMap, iterate, norm
from pixelfem.solver.robin import RobinTerms
from pixelfem.solver.tangent import Tangent
from pixelfem.solver.tolerance import contrast

# Beyond these, rounding to float32 would drown the weakest phase or the smoothest mode.
_MOST_CONTRAST_IN_FLOAT32, _LONGEST_IN_FLOAT32, _LEAST_HOLD_IN_FLOAT32 = 1e7, 4096, 3e-3
# The host reads the first arrays of a hierarchy, wherever the iteration runs.
_ON_HOST = 2
_RUNNING, _REACHED, _NOT_POSITIVE = 0, 1, 2
# So many iterations run before the host first looks. After that, the rate so far says how many more to run.
_FIRST_ITERATIONS = 6
# Unknowns times iterations between two looks, which keeps the progress bar moving and Ctrl-C prompt.
_WORK_ON_CPU, _WORK_ON_GPU = 10**7, 3 * 10**8
UNKNOWNS_WORTH_A_BAR = 500_000


def with_kernels(material: Material) -> Material:
    """A user's law has no fused tangent. A neo-Hookean one with its small-strain moduli turns with the body too."""
    if material.law:
        return material
    law, strain = material.map(Tensor.detach), 1e-2
    modulus = law.modulus()
    zero = torch.zeros_like(modulus)
    forth, back = (law.flux([zero, zero + amount, *[zero] * (law.ndim**2 - 2)])[1] for amount in (strain, -strain))
    mu = ((forth - back).detach().abs() / (2 * strain)).clamp(1e-6 * modulus, modulus)
    return NeoHookean(1.0, 1.0).with_coefficients({"lam": (modulus - 2 * mu).clamp(min=0), "mu": mu})


def _iterations_left(first: float, now: float, tolerance: float, done: float) -> int:
    if now <= tolerance:
        return 0
    if not 0 < tolerance < now < first:
        return _FIRST_ITERATIONS
    return math.ceil(done * math.log(now / tolerance) / math.log(first / now))


class Hierarchy:
    """The native levels for one system: a law's tangent at `fields`, or with `finite_volumes` diffusion by those."""

    def __init__(
        self,
        unknown: Tensor,
        robin: RobinTerms,
        fields: list[Tensor],
        law: str,
        steps: Sequence[float],
        periodic: Sequence[int],
        contrast: float,
        finite_volumes: bool = False,
    ) -> None:
        self._device = unknown.device if library.has_kernels(unknown.device) else torch.device("cpu")
        self._is_double = contrast > _MOST_CONTRAST_IN_FLOAT32 or max(unknown.shape) > _LONGEST_IN_FLOAT32
        with library.interruptible():
            arrays = torch.ops.pixelfem._aggregation_set_up(
                *(tensor.cpu().contiguous() for tensor in (unknown, *robin)),
                *(fields, law, list(steps), list(periodic), self._is_double, finite_volumes),
            )
        self._arrays = arrays[:_ON_HOST] + [one.to(self._device) if len(one) else one for one in arrays[_ON_HOST:]]

    def _start(self, rhs: Tensor, tolerance: Tensor) -> list[Tensor]:
        """The residual, the state of the iteration and its workspace."""
        rhs = rhs.to(self._device).contiguous()
        size = norm(rhs)
        # A power of two, since the last bit of torch's norm depends on the thread count.
        scale = size.clamp(min=1e-300).log2().round().neg().exp2()
        progress = torch.cat([size, tolerance.to(self._device), size.new_zeros(2), scale, size.new_zeros(3)])
        workspace = rhs.new_empty(torch.ops.pixelfem._aggregation_workspace(self._arrays[0]), dtype=torch.uint8)
        return [rhs, progress, workspace]

    def _advance(self, fields: list[Tensor], work: list[Tensor], iterations: int) -> None:
        with library.interruptible():
            torch.ops.pixelfem._aggregation_iterate(self._arrays, fields, *work, iterations)

    def cycle(self, fields: list[Tensor], residual: Tensor, iterations: int = 0) -> Tensor:
        """One cycle; or so many `iterations` of conjugate gradients, which overwrite the residual."""
        result = torch.zeros(residual.shape, dtype=residual.dtype, device=self._device)
        fields = [field.to(self._device) for field in fields]
        self._advance(fields, [result, *self._start(residual, residual.new_zeros(1))], iterations)
        return result.to(residual.device)

    def descend(self, fields: list[Tensor], x: Tensor, residual: Tensor) -> Iterator[float]:
        """Conjugate gradients on `x` and its `residual`, in place, for as long as they can go on. Each iteration
        yields how far it has lowered twice the energy."""
        _, progress, _ = work = self._start(residual, residual.new_zeros(1))
        outcome = _RUNNING if 0 < float(progress[0]) < math.inf else _REACHED
        while outcome == _RUNNING:
            self._advance(fields, [x, *work], 1)
            _, _, _, outcome, _, slope, length, _ = progress.tolist()
            yield length * slope


def _is_barely_held(problem: Problem, robin: RobinTerms) -> bool:
    """By weak convection alone, or by a pin in a weak phase. Rounding in the net force then moves the whole body."""
    if not robin.diagonal.numel() or problem.fixed.count_nonzero():
        return False
    stiffest = problem.material.modulus().max() * problem.grid.element_measure / min(problem.grid.steps) ** 2
    return bool(robin.diagonal.sum() < _LEAST_HOLD_IN_FLOAT32 * stiffest)


class Aggregation(Hierarchy):
    """The hierarchy for the tangent of one problem. It serves any right-hand side."""

    def __init__(self, tangent: Tangent) -> None:
        problem = tangent.problem
        self._free, self._robin = problem.free, tangent.robin
        self._stand_in = None if tangent.law else with_kernels(problem.material)
        self._set_up(tangent, math.inf if _is_barely_held(problem, tangent.robin) else float(contrast(problem)))

    def _set_up(self, tangent: Tangent, contrast: float) -> None:
        problem, fields = tangent.problem, self._fields(tangent, torch.device("cpu"))
        law, periodic = (
            (self._stand_in or problem.material).law,
            problem.periodic.directions if problem.periodic else [],
        )
        self._arrays = []  # the old ones would double the memory
        super().__init__(problem.free, tangent.robin, fields, law, problem.grid.steps, periodic, contrast)

    def fits(self, problem: Problem, robin: RobinTerms) -> bool:
        """For a problem of the same material."""
        pairs = zip((self._free, *self._robin), (problem.free, *robin), strict=True)
        return all(kept.shape == given.shape and torch.equal(kept, given) for kept, given in pairs)

    def _fields(self, tangent: Tangent, device: torch.device) -> list[Tensor]:
        material, state = self._stand_in or tangent.problem.material, tangent.state
        if material.linear:  # its tangent is the same everywhere
            state = torch.zeros((), dtype=state.dtype, device=device).expand_as(state)
        return [state.to(device), *material.map(lambda field: field.to(device)).fields(state)]

    def preconditioner(self, tangent: Tangent, iterations: int = 0) -> LinearMap:
        """`cycle`, for a loop other than the native one."""
        return partial(self.cycle, self._fields(tangent, self._device), iterations=iterations)

    def solve(self, tangent: Tangent, rhs: Tensor, tolerance: Tensor, most: int, x: Tensor | None = None) -> Correction:
        """Conjugate gradients, until the residual's norm is within `tolerance` [1]. It may overwrite `rhs`. With `x`,
        it adds the solution to that, and needs no field of its own for it."""
        is_here = rhs.device == self._device
        if x is not None and (self._stand_in or not is_here or not x.is_contiguous()):
            found = self.solve(tangent, rhs, tolerance, most)
            return found._replace(x=x.add_(found.x))
        if self._stand_in:
            return iterate(tangent, self.preconditioner(tangent), rhs, tolerance, most)

        x = torch.zeros(rhs.shape, dtype=rhs.dtype, device=self._device) if x is None else x
        fields = self._fields(tangent, self._device)
        _, residual, progress, _ = work = [x, *self._start(rhs, tolerance)]
        first, aim = progress[:2].tolist()
        error, done, outcome = first, 0, _RUNNING if aim < first < math.inf else _REACHED if first <= aim else None
        between_looks = max((_WORK_ON_CPU if x.is_cpu else _WORK_ON_GPU) // x.numel(), 1)
        with working("iterating", 100) if x.numel() > UNKNOWNS_WORTH_A_BAR else nullcontext() as bar:
            while outcome == _RUNNING and done < most:
                # A GPU learns of the end by itself, but only the host can stop launching.
                wanted = min(_iterations_left(first, error, aim, done), max(done, 2) * 3)
                self._advance(fields, work, min(wanted, between_looks, most - done))
                error, _, count, outcome = progress[:4].tolist()
                done = int(count)
                if bar is not None:
                    bar.update(100 * done // (done + _iterations_left(first, error, aim, done)) - bar.n)
        if outcome == _NOT_POSITIVE and tangent.problem.material.linear and not self._is_double and done < most:
            del work  # a linear law is positive, so rounding has spoiled the cycle
            self._set_up(tangent, math.inf)
            found = self.solve(tangent, residual, tolerance, most - done, x)
            return Correction(*(part.to(rhs.device) for part in found._replace(iterations=found.iterations + done)))
        return Correction(
            x.to(rhs.device), *(part.to(rhs.device) for part in (progress[2:3].long(), progress[:1] <= aim))
        )
