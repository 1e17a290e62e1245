"""A problem as an image network sees it, in numbers of order one."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pixelfem._utils.tensors import per_node, per_problem
from pixelfem.errors import InputError
from pixelfem.grid.grid import Grid, Shape, Spacing, shape_text, steps_of
from pixelfem.grid.masks import sum_to_nodes
from pixelfem.materials.base import is_uniform
from pixelfem.problem.problem import Problem

OUTSIDE, FREE, ZERO = -1.0, 0.0, 0.5
# From a scale of u to its channel. In own units the thin lines of values and loads are made to outweigh the outline,
# without which a network is slow to leave the constant guess.
_GAIN, _OWN_GAIN, _OWN_LOAD = 0.4, 8.0, 4.0


def coefficient_extremes(problem: Problem) -> tuple[Tensor, Tensor]:
    """The least and the greatest value of each coefficient within the domain, each [B, K]."""
    least, greatest = [], []
    for field in problem.material.coefficients.values():
        inside = problem.inside if not is_uniform(field) else problem.inside.new_ones(())
        least.append(torch.where(inside, field, torch.inf).flatten(1).amin(1).expand(len(problem)))
        greatest.append(torch.where(inside, field, -torch.inf).flatten(1).amax(1).expand(len(problem)))
    return torch.stack(least, 1), torch.stack(greatest, 1)


def _length_for_stiffness(grid: Grid) -> float:
    """A body's stiffness is its modulus times this: nothing in the plane, and its size in space."""
    return max(grid.lengths) ** (grid.ndim - 2)


def _convection_fields(problem: Problem) -> tuple[Tensor, Tensor]:
    """Per node, the conductance to the surroundings, and the inflow at u = 0."""
    zero = torch.zeros_like(problem.load[:, :1])
    inflow = -sum((convection.outflow(zero) for convection in problem.convection.values()), zero)
    return sum((convection.outflow(zero + 1) for convection in problem.convection.values()), inflow), inflow


def _known_values(problem: Problem) -> Tensor:
    """Prescribed or ambient, and NaN elsewhere."""
    conductance, inflow = _convection_fields(problem)
    known = torch.where(problem.fixed, problem.values, torch.nan)
    return torch.where((conductance > 0) & ~problem.fixed, inflow / conductance, known)


def _sizes(problem: Problem, departures: Tensor, stiffness: Tensor) -> Tensor:
    """[B]: how far the known values, the loads or a periodic cell's gradient take u from its offset."""
    loads = problem.total_load.abs().flatten(1).sum(1) / (stiffness * _length_for_stiffness(problem.grid))
    sizes = torch.maximum(departures.nan_to_num().abs().flatten(1).amax(1), loads)
    if problem.periodic:
        sizes = torch.maximum(sizes, problem.periodic.jump(problem.shape, problem.spacing).abs().flatten(1).amax(1))
    return sizes


class Units(NamedTuple):
    """u = offset + scale * output. Each broadcasts over a nodal field."""

    offset: Tensor
    scale: Tensor
    load: Tensor

    @classmethod
    def own(cls, problem: Problem) -> "Units":
        """Each problem's mean known value, and the size of what departs from it. A linear law then gives the same
        output for every offset and every multiple of its data."""
        known, stiffness = _known_values(problem), coefficient_extremes(problem)[1].abs().amax(1)
        offset = per_node(known.flatten(2).nanmean(2).nan_to_num(), known)
        # Not zero, and so small that a field without any departure comes out as its offset.
        scale = _sizes(problem, known - offset, stiffness).clamp(min=torch.finfo(known.dtype).tiny ** 0.25)
        return cls(offset, per_problem(scale, known), per_problem(scale * stiffness, known))


@dataclass(frozen=True)
class Encoding:
    """The channels are the prescribed values and the loads, per component; then the coefficients, if they vary within
    a problem; then two for convection. Coefficients that vary only between problems are scalars, as is a periodic
    cell's mean gradient."""

    physics: str
    components: int
    shape: Shape
    spacing: Spacing
    periodic: tuple[bool, ...]
    offsets: tuple[float, ...]  # u = offset + scale * output
    scale: float
    load_scale: float
    conductance_scale: float  # zero without convection
    coefficient_scales: tuple[float, ...]
    material_input: str  # "none", "scalars" or "image"
    own_units: bool = False  # each problem has an offset and a scale of its own, in place of the shared ones

    @classmethod
    def fit(cls, problems: Problem) -> "Encoding":
        """Takes its scales from the problems' data, never from their solutions."""
        least, greatest = coefficient_extremes(problems)
        stiffness, known = torch.maximum(least.abs(), greatest.abs()), _known_values(problems)
        by_component = known.transpose(0, 1).flatten(1)
        lowest, highest = by_component.nan_to_num(torch.inf).amin(1), by_component.nan_to_num(-torch.inf).amax(1)
        offsets = torch.where(lowest <= highest, torch.zeros_like(lowest).clamp(lowest, highest), 0)
        size = _sizes(problems, known - per_node(offsets, known), stiffness.amax(1)).max()
        varies_between = "scalars" if (least != least[0]).any() else "none"
        return cls(
            physics=problems.material.identity(),
            components=problems.components,
            shape=problems.shape,
            spacing=problems.spacing,
            periodic=problems.wraps,
            offsets=tuple(offsets.tolist()),
            scale=float(size) or 1.0,
            load_scale=float(problems.total_load.abs().max()) or float(stiffness.max() * size) or 1.0,
            conductance_scale=float(_convection_fields(problems)[0].max()),
            coefficient_scales=tuple(scale or 1.0 for scale in stiffness.amax(0).tolist()),
            material_input="image" if (least != greatest).any() else varies_between,
        )

    def in_own_units(self, problems: Problem) -> "Encoding":
        loads = (problems.total_load / Units.own(problems).load).abs().flatten(1).amax(1)
        typical = float(loads[loads > 0].median()) if loads.any() else 1.0
        return replace(self, own_units=True, load_scale=typical / _OWN_LOAD)

    def units(self, problem: Problem) -> Units:
        if self.own_units:
            offset, scale, load = Units.own(problem)
            return Units(offset, scale, load * self.load_scale)
        numbers = (problem.values.new_tensor(part) for part in (self.offsets, [self.scale], [self.load_scale]))
        return Units(*(per_node(part, problem.values) for part in numbers))

    @property
    def cell_stiffness(self) -> float:
        """One element's stiffness over its modulus."""
        return Grid(self.shape, self.spacing).element_measure ** (1 - 2 / len(self.shape))

    @property
    def channels(self) -> int:
        material = len(self.coefficient_scales) if self.material_input == "image" else 0
        return 2 * self.components + material + (2 if self.conductance_scale else 0)

    @property
    def scalars(self) -> int:
        material = len(self.coefficient_scales) if self.material_input == "scalars" else 0
        return material + (len(self.shape) * self.components if any(self.periodic) else 0)

    def check(self, problem: Problem) -> None:
        """Refuses a problem that cannot be encoded."""
        if problem.grid.ndim != len(self.shape):
            own, other = ("images", "a volume") if len(self.shape) == 2 else ("volumes", "an image")
            raise InputError(f"the model was trained on {own}, and this is {other}; train a model on that grid")
        if (physics := problem.material.identity()) != self.physics:
            raise InputError(
                f"the model was trained for {self.physics}, but the problem's physics is {physics}; "
                "use a model trained for that"
            )
        if problem.shape != self.shape:
            raise InputError(
                f"the model was trained on a grid of {shape_text(self.shape)} nodes, but the problem has "
                f"{shape_text(problem.shape)}; train a model on that grid"
            )
        # In the plane, a linear law sees only the shape of a pixel, and not its size.
        ratios = np.divide(problem.grid.steps, steps_of(self.spacing, len(self.shape)))
        if not np.allclose(
            ratios, ratios[0] if problem.material.linear and len(self.shape) == 2 else 1, rtol=1e-6, atol=0
        ):
            raise InputError(
                f"the model was trained on a grid with spacing {self.spacing}, but the problem has {problem.spacing}; "
                "train a model on that grid"
            )
        if problem.wraps != self.periodic or (problem.convection and not self.conductance_scale):
            raise InputError("the model was trained with other periodic sides, or without convection; train a new one")

    def encode(self, problem: Problem, fill: Tensor | float = FREE) -> tuple[Tensor, Tensor]:
        """The image [B, channels, nodes] and the scalars [B, scalars]. Free pixels of the value channels get `fill`."""
        units = self.units(problem)
        prescribed = ZERO + (problem.values - units.offset) / units.scale * (_OWN_GAIN if self.own_units else _GAIN)
        values = torch.where(problem.domain, torch.where(problem.fixed, prescribed, fill), OUTSIDE)
        planes, scalars = [values, problem.total_load / units.load], [values.new_zeros(len(problem), 0)]
        if self.material_input == "image":
            for field, scale in zip(problem.material.fields(values), self.coefficient_scales, strict=False):
                means = sum_to_nodes(field / (2 ** len(self.shape) * scale), len(self.shape))
                planes.append(means[:, None].expand(len(problem), 1, *self.shape))
        elif self.material_input == "scalars":
            scalars.append(coefficient_extremes(problem)[1] / values.new_tensor(self.coefficient_scales))
        if self.conductance_scale:
            conductance, inflow = (field / self.conductance_scale for field in _convection_fields(problem))
            planes += [conductance, (inflow - conductance * units.offset) / units.scale]
        if problem.periodic:
            size = max(self.shape) * max(problem.grid.steps) / units.scale.reshape(-1, 1)
            scalars.append(problem.periodic.gradient.flatten(1).expand(len(problem), -1) * size)
        return torch.cat(planes, 1), torch.cat(scalars, 1)
