"""Iterates until the work of a field has settled. Each step of conjugate gradients lowers it by a known amount."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from torch import Tensor

from pixelfem._utils.progress import working

_LEAST_ACCEPTABLE_IMBALANCE = 1e-4
_TIGHTEST, _MOST_ROUNDS, _MOST_ITERATIONS = 1e-13, 6, 400
# The gains to come are taken to fall at a rate between these. The first ones fall unusually fast.
_FASTEST, _SLOWEST = 0.3, 0.95
# Below this share of a round's first work, rounding spoils the sum of its gains.
_DEEPEST = 1e-9


class Settled(NamedTuple):
    work: float  # twice the energy
    error: float  # by how much that may be too high
    imbalance: float  # the largest relative difference between inflow, outflow and the work's measure of them
    iterations: int
    is_reached: bool = True


def acceptable_imbalance(tol: float | None) -> float:
    """The error of a flow is the square root of the energy's."""
    return max(_LEAST_ACCEPTABLE_IMBALANCE, math.sqrt(tol or 0))


def _still_to_gain(gains: Sequence[float]) -> float:
    """Twice the rest of a geometric series, at the slower rate of the last two."""
    rates = [after / before for before, after in zip(gains[-3:-1], gains[-2:], strict=False) if before > 0]
    rate = min(max(*rates, _FASTEST), _SLOWEST) if len(gains) > 2 and rates else _SLOWEST
    return 2 * gains[-1] * rate / (1 - rate)


def settle(
    balance: Callable[[], tuple[float, float, Tensor]],
    descend: Callable[[Tensor], Iterator[float]],
    tol: float | None,
    negligible: float = 0.0,
) -> Settled:
    """`balance` gives the field's work, imbalance and residual, and `descend` moves it against that residual. Each
    round ends with the true work, since the iteration's own residual drifts."""
    acceptable, iterations = acceptable_imbalance(tol), 0
    aim = tol = max(tol or 0, _TIGHTEST)
    work, imbalance, residual = balance()
    for _ in range(_MOST_ROUNDS):
        gains, error = [], 0.0
        with working("iterating", 100) as bar:
            for gain in islice(descend(residual), _MOST_ITERATIONS):
                gains.append(gain)
                error, left = _still_to_gain(gains), work - sum(gains)
                if not error > aim * left > aim * _DEEPEST * work:
                    break
                bar.update(max(int(100 * math.log(error / left) / math.log(aim)) - bar.n, 0))
        iterations, residual = iterations + len(gains), residual.new_empty(0)  # which makes room for the next
        work, imbalance, residual = balance()
        if is_reached := work <= negligible or (error <= tol * work and imbalance <= acceptable):
            break
        aim = max(aim / 100, _TIGHTEST**2)
    return Settled(work, error + _TIGHTEST * work, imbalance, iterations, is_reached)
