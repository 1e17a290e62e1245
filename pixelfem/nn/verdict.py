"""Decides whether a prediction can be trusted, by its estimated error and the same way for every network."""

import torch
from torch import Tensor

from pixelfem.problem.problem import Problem
from pixelfem.problem.weak_form import is_folded
from pixelfem.solver.estimate import Estimate, estimate
from pixelfem.solver.status import Status

# Of the size of u. The estimate is good to well within a factor of two, so nothing that is 1% off gets through.
LARGEST_ERROR = 5e-3


def size_of(u: Tensor, problem: Problem) -> Tensor:
    """[B]: the largest absolute value, or the widest range of a component if an offset makes that smaller."""
    counted = problem.free | problem.fixed
    highest, negated = (torch.where(counted, sign * u, -torch.inf).flatten(2).amax(2) for sign in (1, -1))
    return torch.minimum((highest + negated).amax(1), torch.maximum(highest, negated).amax(1)).clamp(min=0)


def with_field_checks(statuses: list[Status], u: Tensor, problem: Problem) -> list[Status]:
    finite = (0 * u).flatten(1).sum(1).isfinite().tolist()
    inverted = is_folded(u, problem).tolist()
    return [
        Status.NOT_FINITE if not is_finite else Status.INVERTED if is_inverted else status
        for status, is_finite, is_inverted in zip(statuses, finite, inverted, strict=True)
    ]


def unchecked(causes: list[Status]) -> list[Status]:
    return [cause if cause in CERTAIN_FAILURES else Status.UNCHECKED for cause in causes]


CERTAIN_FAILURES = Status.SINGULAR, Status.NOT_FINITE, Status.INVERTED


def checked(causes: list[Status], u: Tensor, problem: Problem) -> tuple[list[Status], Estimate]:
    """`causes` are the statuses that the network gives to the problems that turn out wrong."""
    found = estimate(u, problem)
    anchoring, corrected = found.anchoring, found.corrected
    rounding = 4 * torch.finfo(u.dtype).eps * corrected.flatten(1).abs().amax(1)
    is_right = found.error <= LARGEST_ERROR * size_of(corrected, anchoring.problem) + rounding
    floats = anchoring.floating.flatten(1).any(1).expand(len(u))
    statuses = []
    for index, (cause, right, loose) in enumerate(zip(causes, is_right.tolist(), floats.tolist(), strict=True)):
        if index in anchoring.singular:
            statuses.append(Status.SINGULAR)
        elif right and cause not in CERTAIN_FAILURES:
            statuses.append(Status.FLOATING if loose else Status.PREDICTED)
        else:
            statuses.append(cause)
    return statuses, found
