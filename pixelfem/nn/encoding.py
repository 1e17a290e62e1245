"""A problem as an image network sees it, in numbers of order one."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pixelfem._utils.tensors import per_node
from pixelfem.errors import InputError
from pixelfem.grid.grid import Grid, Shape, Spacing, shape_text, steps_of
from pixelfem.grid.masks import sum_to_nodes
from pixelfem.materials.base import is_uniform
from pixelfem.problem.problem import Problem

OUTSIDE, FREE, ZERO = -1.0, 0.0, 0.5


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

    @classmethod
    def fit(cls, problems: Problem) -> "Encoding":
        """Takes its scales from the problems' data, never from their solutions."""
        least, greatest = coefficient_extremes(problems)
        stiffness = torch.maximum(least.abs(), greatest.abs())
        conductance, inflow = _convection_fields(problems)
        known = torch.where(problems.fixed, problems.values, torch.nan)
        known = torch.where((conductance > 0) & ~problems.fixed, inflow / conductance, known)
        by_component = known.transpose(0, 1).flatten(1)
        lowest, highest = by_component.nan_to_num(torch.inf).amin(1), by_component.nan_to_num(-torch.inf).amax(1)
        offsets = torch.where(lowest <= highest, torch.zeros_like(lowest).clamp(lowest, highest), 0)
        sizes = [(known - per_node(offsets, known)).nan_to_num().abs().max()]
        size = _length_for_stiffness(problems.grid)
        sizes.append((problems.total_load.abs().flatten(1).sum(1) / (stiffness.amax(1) * size)).max())
        if problems.periodic:
            sizes.append(problems.periodic.jump(problems.shape, problems.spacing).abs().max())
        varies_between = "scalars" if (least != least[0]).any() else "none"
        return cls(
            physics=problems.material.identity(),
            components=problems.components,
            shape=problems.shape,
            spacing=problems.spacing,
            periodic=problems.wraps,
            offsets=tuple(offsets.tolist()),
            scale=float(max(sizes)) or 1.0,
            load_scale=float(problems.total_load.abs().max()) or float(stiffness.max() * max(sizes)) or 1.0,
            conductance_scale=float(conductance.max()),
            coefficient_scales=tuple(scale or 1.0 for scale in stiffness.amax(0).tolist()),
            material_input="image" if (least != greatest).any() else varies_between,
        )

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
        prescribed = ZERO + (problem.values - self.offset(problem.values)) / (2.5 * self.scale)
        values = torch.where(problem.domain, torch.where(problem.fixed, prescribed, fill), OUTSIDE)
        planes, scalars = [values, problem.total_load / self.load_scale], [values.new_zeros(len(problem), 0)]
        if self.material_input == "image":
            for field, scale in zip(problem.material.fields(values), self.coefficient_scales, strict=False):
                means = sum_to_nodes(field / (2 ** len(self.shape) * scale), len(self.shape))
                planes.append(means[:, None].expand(len(problem), 1, *self.shape))
        elif self.material_input == "scalars":
            scalars.append(coefficient_extremes(problem)[1] / values.new_tensor(self.coefficient_scales))
        if self.conductance_scale:
            conductance, inflow = (field / self.conductance_scale for field in _convection_fields(problem))
            planes += [conductance, (inflow - conductance * self.offsets[0]) / self.scale]
        if problem.periodic:
            size = max(self.shape) * max(problem.grid.steps) / self.scale
            scalars.append(problem.periodic.gradient.flatten(1).expand(len(problem), -1) * size)
        return torch.cat(planes, 1), torch.cat(scalars, 1)

    def offset(self, like: Tensor) -> Tensor:
        return per_node(like.new_tensor(self.offsets), like)

    def decode(self, output: Tensor) -> Tensor:
        return torch.add(self.offset(output), output, alpha=self.scale)
