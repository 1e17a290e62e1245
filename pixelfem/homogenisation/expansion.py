"""The effective thermal expansion of a cell, from the mean stress when it is heated and held."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pixelfem._utils.silence import silenced
from pixelfem.homogenisation.cases import Cell, voigt_order
from pixelfem.homogenisation.clusters import Clusters
from pixelfem.homogenisation.elements import held_cell
from pixelfem.materials.base import Material
from pixelfem.materials.elastic import Lame
from pixelfem.ops.reference import inside_elements
from pixelfem.solver.solve import solve

# The stress is wrong in proportion to the field, not to its square.
_RTOL = 1e-10
_SAME_EXPANSION = 1e-12


class Heated(NamedTuple):
    """A cell under a unit rise in temperature. Both are in the stiffness's order."""

    stress: Tensor  # the mean, when it is held
    free_strain: Tensor  # where that is known without inverting the reported stiffness, and otherwise NaN


def heated(material: Material, expansion: Tensor, cell: Cell, whole_stiffness: Tensor | None) -> Heated:
    """For a batch of one."""
    every, inside = range(cell.grid.ndim), inside_elements(*material.coefficients.values())
    kept = Clusters(inside[0].numpy(), cell.periodic, True).along(every)
    rows, columns = zip(*voigt_order(cell.grid.ndim), strict=True)
    stress = expansion.new_full((len(rows),), math.nan)
    if kept.any():
        with silenced():  # loose parts expand freely
            stress = solve(held_cell(material, kept, cell, every, expansion), _RTOL).mean_stress[0, rows, columns]
    if whole_stiffness is not None:
        return Heated(stress, -torch.linalg.solve(whole_stiffness, stress))
    # A body that expands alike everywhere does so in any shape, even if it is a mechanism.
    assert isinstance(material, Lame)
    strains = material.free_strain_in_grid(expansion).detach()[inside]
    is_uniform = len(strains) > 0 and strains.max() - strains.min() <= _SAME_EXPANSION * strains.abs().max()
    if not is_uniform:
        return Heated(stress, torch.full_like(stress, math.nan))
    return Heated(stress, strains[0] * (torch.arange(len(rows), device="cpu") < cell.grid.ndim))
