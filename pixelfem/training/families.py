"""A family as a set of problems to train on, and the account that its training ends with."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from pixelfem._utils.silence import silenced
from pixelfem._utils.tensors import has_float64, row_numbers
from pixelfem.nn import Model
from pixelfem.nn.family_network import training_table
from pixelfem.nn.verdict import size_of
from pixelfem.problem.family import Family
from pixelfem.problem.problem import Problem
from pixelfem.solver.estimate import estimate_error
from pixelfem.solver.solve import solve
from pixelfem.training.fingerprint import fingerprints

_MEMBERS = 1 << 18
# The account takes this many fresh members, as far as their nodes allow.
_FEWEST, _MOST, _NODES = 8, 64, 1 << 19
_FRESH_SEED = 1_000_003


class Members:
    """The members of a family with the parameters in a table [B, P], as a `Source`."""

    def __init__(self, family: Family, table: np.ndarray) -> None:
        self.family, self.table = family, table
        first = self[:1]
        self.physics, self.shape, self.dtype = first.physics, first.shape, first.dtype

    @classmethod
    def for_training(cls, family: Family, seed: int) -> "Members":
        return cls(family, training_table(family.ranges, _MEMBERS, np.random.default_rng([seed, 5])))

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, index: Any) -> Problem:
        with torch.no_grad():
            return self.family._members(torch.from_numpy(self.table[row_numbers(index, len(self))]))

    def dtype_on(self, device: torch.device) -> torch.dtype:
        """A family may be offset from zero by far more than it varies."""
        return self.dtype if has_float64(device) else torch.float32

    def __repr__(self) -> str:
        return repr(self.family)


def timed(work: Callable[[], Any], device: torch.device) -> tuple[Any, float]:
    """Its result, and its seconds."""
    started, result = time.perf_counter(), work()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return result, time.perf_counter() - started


@torch.no_grad()
def account(model: Model, members: Members, seconds: float) -> dict[str, Any]:
    """The estimated error on fresh members, and when so many `seconds` of training have paid for themselves. The exact
    solver runs only to be timed."""
    nodes = math.prod(members.shape)
    count, size = min(max(_NODES // nodes, _FEWEST), _MOST), max(1, min(_NODES // 4 // nodes, _MOST // 4))
    parameters, errors, solving = members.family.sample(count, _FRESH_SEED), [], None
    with silenced():
        for start in range(0, count, size):
            part = {name: column[start : start + size] for name, column in parameters.items()}
            problem = members.family(**part)
            u = problem.constrain(model.field(**part).to(problem.device).to(problem.dtype))
            errors += (estimate_error(u, problem) / size_of(u, problem)).nan_to_num(0, math.inf).tolist()
            if solving is None:
                solving = timed(partial(solve, problem, on_failure="return"), problem.device)[1] / len(problem)
                answering = min(timed(partial(model.field, **part), u.device)[1] for _ in range(3)) / len(problem)
    assert solving is not None
    facts: dict[str, Any] = {"members": count, "error": float(np.mean(errors)), "worst_error": max(errors)}
    facts |= {"seconds_per_field": answering, "seconds_per_solve": solving, "seconds_of_training": seconds}
    facts |= fingerprints(members.family)
    return facts | {"break_even": math.ceil(seconds / (solving - answering)) if solving > answering else None}


def describe_account(facts: dict[str, Any]) -> str:
    error = f"{facts['error']:.1e} on average and {facts['worst_error']:.1e} at worst"
    if math.isinf(facts["worst_error"]):
        error = "unknown, since some fields turn elements inside out; train for longer, or narrow the ranges"
    times = (f"{1e3 * facts[f'seconds_per_{name}']:.2g} ms" for name in ("field", "solve"))
    paid = f"has paid for itself after {facts['break_even']:,} queries" if facts["break_even"] else "never pays"
    return (
        f"On {facts['members']} fresh members, the estimated relative error is {error}.\n"
        f"A member takes {' and its exact solve '.join(times)}, so the training {paid}."
    )
