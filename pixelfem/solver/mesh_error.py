"""The mesh's error, from solves on finer grids and Richardson's extrapolation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pixelfem._utils.limits import bytes_per_node, require_memory
from pixelfem._utils.silence import silenced
from pixelfem._utils.tensors import per_problem, uncompiled
from pixelfem.errors import InputError
from pixelfem.grid.grid import DIRECTIONS
from pixelfem.problem.problem import Problem
from pixelfem.problem.refining import finer, require_as_built
from pixelfem.solver.solution import Solution
from pixelfem.solver.solve import solve

# Unknowns. Up to here, a third grid is worth its time.
_CHEAP = 1_500_000
# For the fields that a peak comes from.
_BYTES_PER_GRADIENT_ENTRY = 48
# By how much halving the spacing divides the error: what two grids must assume, the least that counts as converging,
# and the most that the element can give.
_ASSUMED_GAIN, _LEAST_GAIN, _MOST_GAIN = 2.0, 1.1, 4.0
# An outline meets each grid differently, and a small gain would magnify that noise. So none counts as less than this.
_LEAST_TRUSTED_GAIN = 2.0
# Of a quantity. A smaller step without a trend is noise. And of all loads and reactions: a smaller flow is rounding.
_SETTLED, _ZERO = 1e-2, 1e-7


class Trend(NamedTuple):
    """One quantity under refinement. A flow is [B, C], and a peak [B].

    Attributes:
        values: on each grid, along a first axis.
        moved: from the problem's own grid to the finest.
        extrapolated: to a spacing of zero. It is NaN where the quantity does not converge.
    """

    values: Tensor
    moved: Tensor
    extrapolated: Tensor

    @classmethod
    def of(cls, values: list[Tensor], diverges: Tensor | None = None, zero: Tensor | float = 0) -> "Trend":
        """Returns the trend of `values` on grids that halve the spacing. The mask `diverges` overrules them. A
        quantity that stays below `zero` is rounding, and counts as none."""
        is_none = torch.stack(values).abs().amax(0) <= zero
        values = [torch.where(is_none, 0, value) for value in values]
        last, step = values[-1], values[-1] - values[-2]
        gain = (values[-2] - values[-3]) / step if len(values) > 2 else torch.full_like(last, _ASSUMED_GAIN)
        size = per_problem(last.abs().reshape(len(last), -1).amax(1), last)
        limit = torch.where(
            gain >= _LEAST_GAIN, last + step / (gain.clamp(_LEAST_TRUSTED_GAIN, _MOST_GAIN) - 1), math.nan
        )
        limit = torch.where(limit.isnan() & ((gain < 0) | (step.abs() <= _SETTLED * size)), last, limit)
        limit = limit if diverges is None else torch.where(diverges, math.nan, limit)
        return cls(torch.stack(values), last - values[0], limit)


def _line(label: str, first: float, last: float, limit: float) -> str:
    moved = f"{last / first - 1:+.2%}" if first else f"{last:+.3g}"
    end = "it does not converge" if math.isnan(limit) else f"extrapolated {limit:.6g}"
    return f"{label}: {first:.6g} moves by {moved} to {last:.6g}; {end}"


@dataclass(frozen=True, repr=False)
class MeshCheck:
    """What `check_mesh` returns. Print it for a report.

    Attributes:
        factors: the elements along each of the problem's own, on each grid.
        flow: a `Trend` for each named boundary.
        peak: one for "u", and one for "flux" or "von_mises".
    """

    factors: tuple[int, ...]
    flow: dict[str, Trend]
    peak: dict[str, Trend]

    def _lines(self, row: int) -> Iterator[str]:
        for name, (values, _, limits) in self.flow.items():
            shown = name if name.isprintable() else repr(name)
            for part, limit in enumerate(limits[row].tolist()):
                label = (
                    f"flow through {shown}" if limits.shape[1] == 1 else f"force at {shown} along {DIRECTIONS[part]}"
                )
                if values[:, row, part].any():
                    yield _line(label, float(values[0, row, part]), float(values[-1, row, part]), limit)
        for name, (values, _, limits) in self.peak.items():
            yield _line(f"peak of {name}", float(values[0, row]), float(values[-1, row]), float(limits[row]))

    def __repr__(self) -> str:
        count = len(self.peak["u"].moved)
        head = "the mesh's error, from grids 2 and 4 times as fine:"
        if len(self.factors) == 2:
            head = "the mesh's error, from a grid twice as fine, if that halves it:"
        lines = (f"  {f'problem {row}, ' * (count > 1)}{line}" for row in range(count) for line in self._lines(row))
        return "\n".join([head, *lines])


@uncompiled
@torch.no_grad()
def check_mesh(problem: Problem | Solution, grids: int | None = None, rtol: float = 1e-8) -> MeshCheck:
    """Solves again on finer grids, to measure the distance to the continuum that `error_estimate` leaves out.

    A polygon is laid on each grid anew. An image keeps its pixels, so the limit is that of the body which they show.

    Args:
        problem: as it was built or read, or its solution.
        grids: 2 or 3, with the problem's own. Each halves the spacing. Three show how fast the error falls, and two
            assume that it halves. By default three, unless the third has more than 1.5 million unknowns.
        rtol: as for `solve`.

    Returns:
        A `MeshCheck`: for each flow and peak, how far it moved and an extrapolated value.

    Raises:
        InputError: the problem has nodal loads, was copied, indexed, moved, joined or changed, or is too large to
            refine.
        ConvergenceError: a solve did not reach `rtol`.

    Example:
        >>> held = [pf.Boundary(side, value=0) for side in ("left", "right", "bottom", "top")]
        >>> plate = pf.Problem(pf.Diffusion(1.0), shape=(5, 5), spacing=0.25, boundaries=held, source=1)
        >>> centre = pf.check_mesh(plate).peak["u"]
        >>> round(centre.values[0].item(), 4), round(centre.extrapolated.item(), 4)
        (0.0777, 0.0737)
    """
    given = problem if isinstance(problem, Solution) and "network" not in problem.method else None
    problem = problem.problem if isinstance(problem, Solution) else problem
    if not isinstance(problem, Problem):
        raise InputError(f"check_mesh takes a pixelfem.Problem or its solution, got a {type(problem).__name__}")
    if grids not in (None, 2, 3):
        raise InputError(f"grids is {grids!r}; pass 2 or 3")
    factors = (1, 2, 4)[: grids or 2 + (problem.values.numel() * 4**problem.grid.ndim <= _CHEAP)]
    ndim = problem.grid.ndim
    each = bytes_per_node(problem.components, ndim) + _BYTES_PER_GRADIENT_ENTRY * problem.components**2
    require_memory(len(problem) * math.prod(problem.shape) * factors[-1] ** ndim * each, "checking the mesh")
    with silenced():
        require_as_built(problem)
    names, flows, peaks = ("u", "flux" if problem.components == 1 else "von_mises"), [], []
    for factor in factors:
        if factor > 1:
            with silenced():  # the warnings would repeat the problem's own
                solution = solve(finer(problem, factor), rtol)
        elif given is not None and given.converged.all():
            solution = given
        else:
            solution = solve(problem, rtol)
        flows.append(solution.flow)
        if factor == 1:
            forces = problem.total_load.abs() + solution.reactions.abs()
            zero = _ZERO * forces.flatten(1).sum(1, keepdim=True)
        peaks.append([solution._peak(name) for name in names])
    return MeshCheck(
        factors,
        {name: Trend.of([flow[name] for flow in flows], zero=zero) for name in flows[0]},
        {
            name: Trend.of([one.value for one in own], own[-1].singular)
            for name, *own in zip(names, *peaks, strict=True)
        },
    )
