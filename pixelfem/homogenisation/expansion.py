"""The effective thermal expansion of a cell, from the mean stress when it is heated and held."""

import math
import warnings

from torch import Tensor

from pixelfem.errors import PixelfemWarning
from pixelfem.homogenisation.cases import Cell, voigt_order
from pixelfem.homogenisation.clusters import Clusters
from pixelfem.homogenisation.elements import held_cell
from pixelfem.materials.base import Material
from pixelfem.ops.reference import inside_elements
from pixelfem.solver.fields import Fields
from pixelfem.solver.solve import solve

# The stress is wrong in proportion to the field, not to its square.
_RTOL = 1e-10


def thermal_stress(material: Material, expansion: Tensor, cell: Cell) -> Tensor:
    """For a batch of one: the mean stress under a unit rise in temperature, in the stiffness's order."""
    every = range(cell.grid.ndim)
    kept = Clusters(inside_elements(*material.coefficients.values())[0].numpy(), cell.periodic, True).along(every)
    rows, columns = zip(*voigt_order(cell.grid.ndim), strict=True)
    if not kept.any():
        return expansion.new_full((len(rows),), math.nan)
    with warnings.catch_warnings(action="ignore", category=PixelfemWarning):  # loose parts expand freely
        solution = solve(held_cell(material, kept, cell, every, expansion), _RTOL)
    return solution._precisely(lambda *state: Fields(*state).mean_stress())[0, rows, columns]
