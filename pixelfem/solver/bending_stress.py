"""The stress that an enhanced element has beyond its mean. In a member one element deep, that is all of its bending."""

from itertools import combinations, product

import numpy as np
import torch
from torch import Tensor

from pixelfem.grid.bending import across, bending_strain
from pixelfem.grid.element import corners, mean_gradient
from pixelfem.grid.masks import Indices
from pixelfem.materials.elastic import Lame
from pixelfem.ops import reference
from pixelfem.problem.problem import Problem


def bending_stresses(u: Tensor, problem: Problem, index: tuple[Indices, ...]) -> Tensor:
    """Returns [N, d, K] for the elements at `index`, in a problem of one: how the stress changes from each one's centre
    to its side along each direction. The components are the three normal stresses, and then xy, or xy, xz and yz."""
    grid, ndim = problem.grid, problem.grid.ndim

    def taken(field: Tensor) -> Tensor:
        """Each element becomes a problem of its own."""
        return field.expand(1, *grid.cells)[0][tuple(map(torch.from_numpy, index))].reshape(-1, *[1] * ndim)

    at_nodes = u[0].movedim(0, -1)
    at_corners = [at_nodes[tuple(torch.from_numpy(np.add(index, np.c_[list(one)])))] for one in corners(ndim)]
    u = torch.stack(at_corners, -1).unflatten(2, (2,) * ndim)
    material = problem.material.map(taken)
    assert isinstance(material, Lame)
    lam, mu, bending_lam = material.fields(u)
    mean = None if material.linear else mean_gradient(u, u.new_ones((), dtype=torch.bool), grid.spacing)

    changes = []
    for along in range(ndim):
        others = across(along, ndim)
        moment = taken(problem._thermal.moments[:, along]) if problem._thermal else torch.zeros_like(mu)
        strain = {(i, j): bending_strain(u, mean, along, i, j, grid.steps) for i, j in product(others, repeat=2)}
        pressure = bending_lam * reference.total(strain[i, i] for i in others) - moment
        stress = u.new_zeros(len(u), 3, 3)
        for i, j in strain:
            stress[:, i, j] = (mu * (strain[i, j] + strain[j, i]) + (pressure if i == j else 0)).flatten()
        if ndim == 2 and material.plane == "strain":
            poisson, thermal = lam / (2 * (lam + mu)), 2 * mu * moment / (2 * mu + bending_lam)
            stress[:, 2, 2] = poisson.flatten() * stress[:, others[0], others[0]].clone() - thermal.flatten()
        if mean is not None:
            stress = _pushed_forward(stress, mean, material)
        changes.append(
            torch.stack([stress[:, i, j] for i, j in [(0, 0), (1, 1), (2, 2), *combinations(range(ndim), 2)]], 1)
        )
    found = torch.stack(changes, 1)
    if problem._cut:
        found = found / taken(problem._cut.weight).clamp(max=1).reshape(-1, 1, 1)
    return found


def _pushed_forward(stress: Tensor, gradient: list[Tensor], material: Lame) -> Tensor:
    """Returns the Cauchy stress for a second Piola-Kirchhoff one."""
    ndim = material.ndim
    in_grid = torch.stack([part.flatten() for part in gradient], 1).unflatten(1, (ndim, ndim))
    deformation = torch.nn.functional.pad(in_grid, [0, 3 - ndim] * 2) + torch.eye(
        3, dtype=stress.dtype, device=stress.device
    )
    volume = (1 + reference.dilation(gradient)) * material.thickness(gradient)
    return deformation @ stress @ deformation.mT / volume.reshape(-1, 1, 1)
