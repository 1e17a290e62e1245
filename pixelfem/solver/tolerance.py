"""When a solve may stop.

A flow is wrong by about the norm of the residual. At a high contrast, or in a slender body, the flows are far below the
residual at the start, so a small share of that residual proves nothing. It must be small beside the flows too. And u
in a weak phase is wrong by about the residual over that phase's modulus, though it may carry no flow to speak of.
"""

from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from pixelfem.problem import weak_form
from pixelfem.problem.problem import Problem
from pixelfem.solver.krylov import norm

# The residual's norm may be this many times `rtol` of the flows, its sum this many, and its norm this many of the force
# that moves the weakest phase across the range of u.
_OF_FLOWS, _SUM_OF_FLOWS, _OF_WEAKEST = 1e2, 1e3, 1e6
# Below this, float64 cannot hold a field that meets the tolerance.
SMALLEST_RTOL = 1e-15
# Of the residual at the start, over the contrast. A smaller flow is no flow at all.
_NO_FLOW = 1e-10
# Of the flows. No residual is sure to fall further.
_ROUNDING = 1e-15
# Above this contrast, the flow through one boundary may be far below the others.
_HIGH_CONTRAST = 1e3


def _modulus_range(problem: Problem) -> tuple[Tensor, Tensor]:
    """A sliver is no weak phase: its nodes follow their neighbours."""
    modulus = problem.material.modulus()
    modulus = (problem._cut.unweighted(modulus) if problem._cut else modulus).flatten(1)
    least, greatest = modulus.amin(1), modulus.amax(1)
    return least if least.all() else F.threshold(modulus, 0, torch.inf).amin(1), greatest


def contrast(problem: Problem) -> Tensor:
    """[B or 1]: the largest modulus in the domain over the smallest."""
    least, greatest = _modulus_range(problem)
    return greatest / least


class Tolerance:
    """On the norm of the reduced residual. `reference` [B] is that norm at the start, and `rigid` adds up to the rigid
    motion that is nearest to the prescribed values. It is infinite for the problems that are not `wanted`."""

    def __init__(self, problem: Problem, rtol: float, reference: Tensor, rigid: list[Tensor], wanted: Tensor) -> None:
        self.problem, self.rtol, self.reference, self.rigid = problem, max(rtol, SMALLEST_RTOL), reference, rigid
        self.at_start = torch.where(wanted, self.rtol * reference, torch.inf)
        self._weakest, strongest = _modulus_range(problem)
        self._contrast = strongest / self._weakest
        self.has_high_contrast = bool((self._contrast > _HIGH_CONTRAST).any())

    def _span(self, u: Tensor, remainder: Tensor | None) -> Tensor:
        """The range of u, without its rigid motion."""
        deviation = reduce(Tensor.sub_, self.rigid, u.clone())
        deviation = deviation if remainder is None else deviation.add_(remainder)
        return 2 * deviation.abs_().masked_fill_(~(self.problem.free | self.problem.fixed), 0).flatten(1).amax(1)

    def _least_boundary_flow(self, u: Tensor, remainder: Tensor | None) -> Tensor:
        """Of the named boundaries that hold or cool something, without the signs, which could cancel."""
        problem, least = self.problem, torch.full_like(self.reference, torch.inf)
        reactions = weak_form.full_residual(u, problem, remainder=remainder).abs_()
        for name, region in problem.boundaries.items():
            held = problem.periodic.fold(region.held) if problem.periodic else region.held
            flow = torch.where(held, reactions, 0).flatten(1).sum(1) + region.load.abs().sum(1)
            if name in problem.convection:
                flow = flow + problem.convection[name].total_outflow(u, remainder).abs().sum(1)
            least = torch.where(flow > 0, torch.minimum(least, flow), least)
        return least

    def __call__(self, u: Tensor, remainder: Tensor | None, residual: Tensor) -> Tensor:
        """For the field `u + remainder`, which has this residual."""
        problem, error = self.problem, norm(residual)
        stored = weak_form.stored_energy(u, problem, remainder)
        work = 2 * sum((convection.energy(u) for convection in problem.convection.values()), stored)
        # The sum of the residual is by how much the flows fail to balance.
        share = (_SUM_OF_FLOWS * error / residual.flatten(2).sum(2).abs().amax(1)).nan_to_num(_OF_FLOWS)
        share = self.rtol * share.clamp(max=_OF_FLOWS)
        # The work over the range of u is the flow that does it. The range with the offset in it is cheaper, and safe.
        flat = u.flatten(1)
        tolerance = torch.fmin(self.at_start, share * work / (flat.amax(1).clamp(min=0) - flat.amin(1).clamp(max=0)))
        if self.has_high_contrast or ((error > tolerance) & self.at_start.isfinite()).any():
            span = self._span(u, remainder)
            flow = least = work / span
            if self.has_high_contrast and len(problem.boundaries) > 1:
                least = self._least_boundary_flow(u, remainder).clamp(flow / self._contrast, flow)
                least = torch.where(self._contrast > _HIGH_CONTRAST, least, flow)
            tolerance = share * least.clamp(min=_NO_FLOW * self.reference / self._contrast)
            for_weakest = torch.fmin(tolerance, _OF_WEAKEST * self.rtol * self._weakest * span)
            tolerance = torch.where(self._contrast > _HIGH_CONTRAST, for_weakest, tolerance)
            tolerance = torch.fmin(self.at_start, tolerance.clamp(min=_ROUNDING * flow))
        return torch.where(self.at_start.isfinite(), tolerance, self.at_start)
