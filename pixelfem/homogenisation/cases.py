"""The load cases of a cell, and what a scheme returns for one."""

from itertools import combinations
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from pixelfem.grid.grid import DIRECTIONS, Grid
from pixelfem.homogenisation.settling import Settled
from pixelfem.materials.base import Material


def voigt_order(ndim: int) -> list[tuple[int, int]]:
    return [*((i, i) for i in range(ndim)), *list(combinations(range(ndim), 2))[::-1]]


def case_names(ndim: int, is_solid: bool) -> list[str]:
    return [DIRECTIONS[i] + DIRECTIONS[j] for i, j in voigt_order(ndim)] if is_solid else list(DIRECTIONS[:ndim])


def unit_gradients(material: Material) -> Tensor:
    """[cases, C, d]: along each direction, or each strain with engineering shear."""
    units = torch.eye(material.ndim, dtype=torch.float64, device="cpu")
    if material.components == 1:
        return units[:, None]
    strains = torch.stack([units[i].outer(units[j]) for i, j in voigt_order(material.ndim)])
    return (strains + strains.mT) / 2


def directions_of(gradient: Tensor) -> tuple[int, ...]:
    """Those along which a field with this gradient [C, d] varies."""
    return tuple(gradient.any(0).nonzero()[:, 0].tolist())


class Cell(NamedTuple):
    """How a cell is solved. Without `tol`, as far as the solver goes."""

    grid: Grid
    periodic: bool
    tol: float | None


class Response(Protocol):
    """The field under one mean gradient."""

    gradient: Tensor
    u: Tensor
    settled: Settled

    def work_on(self, others: list[tuple[Tensor, Tensor]]) -> list[float]:
        """Of its forces, on fields that are each given with their mean gradient."""

    def fields(self) -> dict[str, Tensor]:
        """By name, for a batch of one."""
