"""Where an iteration starts: at the rigid motion that is nearest to the prescribed values.

So an offset in the values, which changes no flow, changes no iteration either.
"""

import math
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from pixelfem._utils.tensors import moved, per_node, per_problem, to_numpy
from pixelfem.grid.grid import Grid, axis_of
from pixelfem.grid.rigid import rigid_modes
from pixelfem.problem.problem import Problem


def _mean_ambient(problem: Problem) -> Tensor:
    nothing, cooled = problem.values.new_zeros(1), problem.convection.values()
    inflow = sum(((facets.weight * ambient.mean((1, 2))).sum(1) for facets, ambient in cooled), nothing)
    weight = sum((facets.weight.sum(1) for facets, _ in cooled), nothing)
    return per_problem(inflow / weight.clamp(min=torch.finfo(problem.dtype).tiny), problem.values)


def nearest_rigid_motion(problem: Problem) -> Tensor:
    """A field that broadcasts to [B, C, nodes]. Without any prescribed value it is the mean ambient value.

    It turns only under a linear law in a grid with sides, since only there a small rotation is free of stress.
    """
    return reduce(torch.add, rigid_terms(problem))


def rigid_terms(problem: Problem) -> list[Tensor]:
    """The same as a sum of fields that each vary along one axis at most, and so take no memory."""
    batch, components, nodes = len(problem), problem.components, math.prod(problem.shape)
    fields, places = np.divmod(np.flatnonzero(to_numpy(problem.fixed)), nodes)
    index = (*np.divmod(fields, components), *np.unravel_index(places, problem.shape))
    values = to_numpy(problem.values)[index].astype(np.float64)
    counts = np.bincount(fields, minlength=batch * components)

    def mean(amounts: np.ndarray) -> np.ndarray:
        return np.bincount(fields, amounts, len(counts)) / counts.clip(min=1)

    def as_field(amounts: np.ndarray) -> Tensor:
        return per_node(
            moved(torch.from_numpy(amounts.reshape(batch, components)), problem.device, problem.dtype), problem.values
        )

    means = mean(values)
    means += mean(values - means[fields])  # so that equal values have exactly that mean
    if problem.convection:
        return [torch.where(as_field(counts) > 0, as_field(means), _mean_ambient(problem))]
    if components == 1 or not problem.material.linear or problem.periodic or (values == means[fields]).all():
        return [as_field(means)]

    # The least-squares rotation, about the centre of each component's own nodes.
    grid = Grid.checked(problem.shape, problem.spacing)
    points = grid.nodes(places)
    centres = np.column_stack([mean(axis) for axis in points.T])
    levers = rigid_modes(points - centres[fields], components)[np.arange(len(fields)), index[1], components:]
    gram, moments = np.zeros((batch, levers.shape[1], levers.shape[1])), np.zeros((batch, levers.shape[1], 1))
    np.add.at(gram, index[0], levers[:, :, None] * levers[:, None])
    np.add.at(moments, index[0], (levers * (values - means[fields])[:, None])[:, :, None])
    angles = (np.linalg.pinv(gram, 1e-10, hermitian=True) * moments.swapaxes(1, 2)).sum(2)
    unit_rotations = rigid_modes(np.eye(components), components)[..., components:]
    slopes = (unit_rotations.swapaxes(0, 1) * angles[:, None, None]).sum(3).reshape(len(counts), components)
    terms = [as_field(means - (slopes * centres).sum(1))]
    for direction, along in enumerate(grid.coordinates(terms[0])):
        line = along[tuple(slice(None if axis == axis_of(direction) else 1) for axis in range(-grid.ndim, 0))]
        terms.append(as_field(slopes[:, direction].copy()) * line)
    return terms
