"""A problem with named parameters."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pixelfem._utils.tensors import has_float64, moved
from pixelfem.errors import InputError
from pixelfem.problem.problem import Problem
from pixelfem.problem.ranges import Member, Ranges


class Family:
    """A problem with named parameters in ranges: loads, moduli, or a geometry that varies through the coefficients.

    `train` learns it, and `Model.field` then answers in one pass. Call it with a number or [B] numbers for each
    parameter to get those members as a `Problem`, which is differentiable in them.

    Args:
        build: takes a float64 tensor [B] for each parameter, by name, and returns a `Problem` of B members. All have
            one grid and one law, and prescribe values at the same places.
        **ranges: (low, high) for each parameter.

    Attributes:
        ranges: by name.

    Raises:
        InputError: a range is no pair of rising numbers, or `build` does not take these names.

    Example:
        >>> def bar(heat, conductivity):
        ...     ends = [pf.Boundary("left", value=20), pf.Boundary("right", flux=heat)]
        ...     return pf.Problem(pf.Diffusion(conductivity), shape=(3, 9), boundaries=ends)
        >>> family = pf.Family(bar, heat=(0, 5), conductivity=(1, 10))
        >>> pf.solve(family(heat=[1, 2], conductivity=4)).u[:, 0, 0, -1].round(decimals=6).tolist()
        [22.0, 24.0]
    """

    def __init__(self, build: Callable[..., Problem], /, **ranges: tuple[float, float]) -> None:
        if not callable(build):
            raise InputError(f"build is a {type(build).__name__}; pass a function that returns a pixelfem.Problem")
        self.build, self.ranges = build, Ranges.checked(ranges)
        try:
            with suppress(ValueError):  # it has no signature
                inspect.signature(build).bind(**ranges)
        except TypeError as error:
            raise InputError(f"build does not fit the ranges ({error}); give one for each of its arguments") from None

    def __call__(self, /, **parameters: Any) -> Problem:
        """Returns the members with these `parameters`: for each name a number, or [B] numbers."""
        self.ranges.require_finite(table := self.ranges.table(parameters))
        return self._members(table)

    def _members(self, table: Tensor) -> Problem:
        problem = self.build(**{name: column.clone() for name, column in zip(self.ranges, table.T, strict=True)})
        if not isinstance(problem, Problem):
            raise InputError(f"build returned a {type(problem).__name__}; let it return a pixelfem.Problem")
        if len(problem) != len(table):
            raise InputError(
                f"build got {len(table)} members and returned {len(problem)}; let each parameter run along the first "
                "axis, as in modulus[:, None, None] * image"
            )
        dtype = table.dtype if has_float64(problem.device) else torch.float32
        problem._member = Member(tuple(self.ranges), moved(table.detach(), problem.device, dtype))
        return problem

    def sample(self, count: int, seed: int = 0) -> dict[str, Tensor]:
        """Returns `count` parameters for each name, drawn evenly from its range with this `seed`, unseen in training.

        Raises:
            InputError: either is no whole number, or is negative.
        """
        if not all(isinstance(number, int) and number >= 0 for number in (count, seed)):
            raise InputError(f"count is {count!r} and seed {seed!r}; pass whole numbers, zero or more")
        table = self.ranges.at(np.random.default_rng([seed, 4]).random((count, len(self.ranges))))
        return {name: torch.from_numpy(column.copy()) for name, column in zip(self.ranges, table.T, strict=True)}

    def __repr__(self) -> str:
        return f"Family({self.ranges})"
