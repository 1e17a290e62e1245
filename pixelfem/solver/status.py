"""What became of each problem."""

import math
from collections import Counter
from collections.abc import Sequence
from enum import StrEnum

from torch import Tensor


class Status(StrEnum):
    """What became of one problem. `explanation` gives the meaning and the remedy."""

    CONVERGED = "converged"
    FLOATING = "floating"
    PREDICTED = "predicted"
    SINGULAR = "singular"
    ROUNDING = "limited by rounding"
    STALLED = "stalled"
    NO_EQUILIBRIUM = "no equilibrium found"
    OUT_OF_RANGE = "out of range"
    UNSETTLED = "unsettled"
    INACCURATE = "inaccurate"
    UNCHECKED = "unchecked"
    INVERTED = "inverted"
    NOT_FINITE = "not finite"

    @property
    def ok(self) -> bool:
        """Whether the answer can be trusted."""
        return self in (Status.CONVERGED, Status.FLOATING, Status.PREDICTED)

    @property
    def explanation(self) -> str:
        """What it means, and for a failure what to do."""
        return _EXPLANATIONS[self]


_TOO_WRONG = "its estimated error is above 0.5%"
_EXPLANATIONS = {
    Status.CONVERGED: "it meets the tolerance",
    Status.FLOATING: "solved, but nothing holds some part, so u there is one choice of many",
    Status.PREDICTED: "a network's answer, whose estimated error is within 0.5%",
    Status.SINGULAR: "a part with an unbalanced load is not held in place; anchor it",
    Status.ROUNDING: "rounding keeps it from meeting the tolerance; ask for a looser one",
    Status.STALLED: "it converged too slowly; reduce the contrast, or allow more iterations or a direct solve",
    Status.NO_EQUILIBRIUM: "Newton's method failed even with small load steps; reduce the load, or give a guess",
    Status.OUT_OF_RANGE: f"{_TOO_WRONG}, and the model was trained on nothing like it; pass tol, or train on such",
    Status.UNSETTLED: f"{_TOO_WRONG} after the network's steps; pass tol, allow more steps, or train on such problems",
    Status.INACCURATE: f"{_TOO_WRONG}; pass tol, or train for longer",
    Status.UNCHECKED: "a network's answer that nothing has checked; read its error_estimate",
    Status.INVERTED: "the field turns elements inside out; reduce the load, or train a network for longer",
    Status.NOT_FINITE: "the field has a NaN or an infinity; check the sizes of the loads and coefficients",
}


def name_problems(indices: Sequence[int]) -> str:
    listed = ", ".join(map(str, indices[:5])) + (f" and {len(indices) - 5} more" if len(indices) > 5 else "")
    return f"{'problems' if len(indices) > 1 else 'problem'} {listed}"


def count_statuses(statuses: Sequence[Status]) -> str:
    return ", ".join(f"{count} {status}" for status, count in Counter(statuses).items())


def describe_failures(statuses: Sequence[Status]) -> str:
    """One sentence on each kind of failure in a batch, with the first few problems that it hit."""
    return ". ".join(
        f"{name_problems([index for index, found in enumerate(statuses) if found is status])} ({status}): "
        f"{status.explanation}"
        for status in dict.fromkeys(statuses)
        if not status.ok and status is not Status.UNCHECKED
    )


def describe_load_reached(statuses: Sequence[Status], shares: Sequence[float]) -> str:
    """How far the load paths got that failed, or nothing."""
    failed = [index for index, share in enumerate(shares) if share < 1 and statuses[index] is not Status.SINGULAR]
    if not failed:
        return ""
    listed = ", ".join(f"{math.floor(1000 * shares[index]) / 10:g}%" for index in failed[:5])
    whose = f" in {name_problems(failed)}" if len(shares) > 1 else ""
    return f"the last equilibrium{whose} was at {listed} of the load"


def first_status(signs: dict[Status, Tensor], otherwise: Status) -> list[Status]:
    """For each problem, the first status whose sign [B] is true."""
    statuses = [*signs, otherwise]
    rows = zip(*(sign.tolist() for sign in signs.values()), strict=True)
    return [statuses[(*row, True).index(True)] for row in rows]
