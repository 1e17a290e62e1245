"""The scalar fields of a solution that pictures show and the program prints."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pixelfem.errors import InputError
from pixelfem.grid.grid import DIRECTIONS
from pixelfem.solver.solution import Solution


def scalar_field(solution: Solution, name: str) -> tuple[Tensor, str]:
    """[B, nodes] or [B, elements], and its label."""
    is_scalar = solution.problem.components == 1
    fields = {"u": lambda: (solution.u[:, 0], "u") if is_scalar else (length_of(solution.u), "|u|")}
    if is_scalar:
        fields["flux"] = lambda: (length_of(solution.flux), "|flux|")
    else:
        names = [f"u{direction}" for direction in DIRECTIONS[: solution.problem.components]]
        fields |= {name: lambda c=c, name=name: (solution.u[:, c], name) for c, name in enumerate(names)}
        fields |= {
            "von_mises": lambda: (solution.von_mises, "von Mises stress"),
            "jacobian": lambda: (solution.jacobian, "J"),
        }
    if (std := solution.std) is not None:
        fields["std"] = lambda: (length_of(std), "standard deviation")
    elif name == "std":
        raise InputError("there is no field 'std' to draw; predict with a Bayesian model, such as diffusion-bayes")
    if name not in fields:
        raise InputError(f"there is no field {name!r} to draw; choose one of: {', '.join(fields)}")
    return fields[name]()


def length_of(vectors: Tensor) -> Tensor:
    """Over the components of a field. Torch's norm along that axis takes many times as long."""
    return vectors.detach().square().sum(1).sqrt()


class Extreme(NamedTuple):
    value: float
    at: list[float]  # a node, or the centre of an element
    problem: int


def extremes(solution: Solution, name: str) -> tuple[str, list[Extreme]]:
    """The field's label, and its least and its greatest value over the domains of a batch, if any is finite."""
    (field, label), problem = scalar_field(solution, name), solution.problem
    is_nodal = field.shape[1:] == problem.shape
    counts = (problem.domain[:, 0] if is_nodal else problem.inside) & field.isfinite()
    found = []
    for sign in (1, -1) if counts.any() else ():
        row, *index = np.unravel_index(int(torch.where(counts, sign * field.detach(), torch.inf).argmin()), field.shape)
        at = problem.grid.points(*(place + (0 if is_nodal else 0.5) for place in index))
        found.append(Extreme(float(field.detach()[(row, *index)]), at.tolist(), int(row)))
    return label, found
