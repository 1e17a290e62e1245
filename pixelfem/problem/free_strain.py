"""A thermal strain as users give it, and as the elements take it."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pixelfem.errors import InputError
from pixelfem.grid.bending import change_along
from pixelfem.grid.grid import Grid
from pixelfem.grid.masks import mean_of_corners
from pixelfem.problem.amounts import element_or_nodal_field

# Of half a step: where the Gauss points are. There a function that jumps between two elements is still on its own side.
_GAUSS = 1 / math.sqrt(3)


@dataclass(frozen=True, eq=False)
class ThermalStrain:
    """The `thermal_strain` of a body of several materials under a temperature field: `expansion` x `rise` + `initial`.

    The expansion may jump between elements while the temperature varies within them, which no single field can say.
    The enhanced element needs that variation to bend rightly.

    Attributes:
        expansion: per degree: a number, or an element field.
        rise: the temperature above the one that is free of stress: a number, an element field, a nodal field such as a
            solution's `u`, or a function of the coordinates.
        initial: a further free strain, such as a shrinkage: a number, or an element field.

    Example:
        >>> strain = pf.ThermalStrain(expansion=1e-3, rise=lambda x, y: y)
        >>> ends = [pf.Boundary((0, 0), ux=0, uy=0), pf.Boundary((10, 0), uy=0)]
        >>> options = {"shape": (2, 11), "boundaries": ends, "element": "enhanced", "thermal_strain": strain}
        >>> beam = pf.Problem(pf.LinearElastic.from_young(1.0, 0.3, plane="stress"), **options)
        >>> round(pf.solve(beam).u[0, 1, 1, 5].item(), 6)
        0.0125
    """

    expansion: Any
    rise: Any
    initial: Any = 0.0


class FreeStrain(NamedTuple):
    """Within each element."""

    mean: Tensor  # [B or 1, elements]
    changes: Tensor | None  # [B or 1, d, elements]: from the centre to the side along each direction, if it varies


def free_strain(data: Any, grid: Grid, like: Tensor, with_changes: bool) -> FreeStrain:
    """Returns the strain from any of the forms of `thermal_strain`."""
    if not isinstance(data, ThermalStrain):
        return _of_one_amount(data, "thermal_strain", grid, like, with_changes)
    expansion, initial = (
        element_or_nodal_field(getattr(data, name), name, grid, like) for name in ("expansion", "initial")
    )
    if grid.shape in (expansion.shape[1:], initial.shape[1:]):
        raise InputError("a ThermalStrain's expansion and initial strain take one value per element, not per node")
    rise = _of_one_amount(data.rise, "rise", grid, like, with_changes)
    changes = None if rise.changes is None else expansion[:, None] * rise.changes
    return FreeStrain(expansion * rise.mean + initial, changes)


def _of_one_amount(data: Any, name: str, grid: Grid, like: Tensor, with_changes: bool) -> FreeStrain:
    field = element_or_nodal_field(data, name, grid, like)
    is_nodal = field.shape[1:] == grid.shape
    mean = mean_of_corners(field, grid.ndim) if is_nodal else field
    if not with_changes or not (is_nodal or callable(data)):
        return FreeStrain(mean, None)

    def beside_centres(direction: int, sign: int) -> Tensor:
        origin = list(grid.origin)
        origin[direction] += sign * _GAUSS * grid.steps[direction] / 2
        return element_or_nodal_field(data, name, grid._replace(origin=tuple(origin)), like)

    if is_nodal:
        changes = [change_along(field, direction, grid.ndim) for direction in range(grid.ndim)]
    else:
        changes = [(beside_centres(one, 1) - beside_centres(one, -1)) / (2 * _GAUSS) for one in range(grid.ndim)]
    return FreeStrain(mean, torch.stack(changes, 1))
