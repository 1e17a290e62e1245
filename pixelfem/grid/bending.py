"""The modes in which the enhanced element bends: how its gradient changes from one side of it to the other.

A change "along" a direction is that from the element's centre to its side, which is half a step. It strains the element
in the other directions, "across".
"""

import math
from collections.abc import Sequence
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from pixelfem.grid.element import Gradient, mean_slope, slope_forces
from pixelfem.grid.grid import axis_of, sign_of
from pixelfem.grid.masks import ends_along, sum_to_nodes

# The mean over an element of the square of a coordinate that runs from -1 to 1.
SECOND_MOMENT = 1 / 3


def across(along: int, ndim: int) -> list[int]:
    """Returns the other directions."""
    return [direction for direction in range(ndim) if direction != along]


def change_along(nodal: Tensor, along: int, ndim: int) -> Tensor:
    """Returns for each element by how much a nodal field changes along a direction."""
    return mean_slope(nodal, along, [1.0] * ndim) / 2


def _mixed_weight(along: int, direction: int, steps: Sequence[float]) -> float:
    return sign_of(along) * sign_of(direction) / (2 ** (len(steps) - 1) * steps[direction])


def slope_change(component: Tensor, along: int, direction: int, steps: Sequence[float]) -> Tensor:
    """Returns for each element how a component's derivative in one `direction` changes `along` another."""
    for other in range(len(steps)):
        low, high = ends_along(component, axis_of(other))
        component = high - low if other in (along, direction) else high + low
    return component * _mixed_weight(along, direction, steps)


def slope_change_forces(moment: Tensor, along: int, direction: int, steps: Sequence[float]) -> Tensor:
    """The transpose of `slope_change`."""
    forces = moment * _mixed_weight(along, direction, steps)
    for other in range(len(steps)):
        if other in (along, direction):
            forces = torch.sub(*ends_along(F.pad(forces, [0, 0] * other + [1, 1]), axis_of(other)))
        else:
            forces = sum_to_nodes(forces, [axis_of(other)])
    return forces


def bending_strain(u: Tensor, mean: Gradient | None, along: int, i: int, j: int, steps: Sequence[float]) -> Tensor:
    """Returns how the entry ij of the strain changes `along` a third direction, before it is made symmetric. With the
    `mean` gradient it is Green's strain."""
    strain = slope_change(u[:, i], along, j, steps)
    if mean is None:
        return strain
    for component in range(len(steps)):
        strain = strain + mean[component * len(steps) + i] * slope_change(u[:, component], along, j, steps)
    return strain


def bending_work(u: Tensor, moments: Tensor, steps: Sequence[float], is_linear: bool) -> Tensor:
    """Returns the work per volume [B, elements] of normal stresses across each direction, whose changes along it are
    `moments` [B or 1, d, elements]."""
    ndim = len(steps)
    mean = (
        None if is_linear else [mean_slope(part, direction, steps) for part in u.unbind(1) for direction in range(ndim)]
    )
    terms = [
        moments[:, along] * bending_strain(u, mean, along, direction, direction, steps)
        for along in range(ndim)
        for direction in across(along, ndim)
    ]
    return SECOND_MOMENT * reduce(torch.add, terms)


def bending_forces(moments: Tensor, steps: Sequence[float]) -> Tensor:
    """Returns the derivative [B or 1, C, nodes] of the integral of `bending_work` at rest."""
    ndim, measure = len(steps), SECOND_MOMENT * math.prod(steps)
    components = [
        reduce(torch.add, [slope_change_forces(moments[:, along], along, own, steps) for along in across(own, ndim)])
        for own in range(ndim)
    ]
    return torch.stack(components, 1) * measure


def turned_bending_forces(u: Tensor, moments: Tensor, steps: Sequence[float]) -> Tensor:
    """Returns what Green's strain adds to `bending_forces` at `u`. It is linear in `u`, and so its own tangent."""
    ndim, measure = len(steps), math.prod(steps)
    components = []
    for component in u.unbind(1):
        terms = []
        for along in range(ndim):
            for direction in across(along, ndim):
                moment = SECOND_MOMENT * moments[:, along]
                terms.append(slope_forces(moment * slope_change(component, along, direction, steps), direction, steps))
                turned = measure * moment * mean_slope(component, direction, steps)
                terms.append(slope_change_forces(turned, along, direction, steps))
        components.append(reduce(torch.add, terms))
    return torch.stack(components, 1)
