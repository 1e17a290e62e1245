"""The load cases of a cell, and what a scheme returns for one."""

import math
from itertools import combinations
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from pixelfem.grid.grid import DIRECTIONS, Grid
from pixelfem.materials.base import Material

_LEAST_ACCEPTABLE_IMBALANCE = 1e-4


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


def acceptable_imbalance(tol: float | None) -> float:
    """The error of a flow is the square root of the energy's."""
    return max(_LEAST_ACCEPTABLE_IMBALANCE, math.sqrt(tol or 0))


class Cell(NamedTuple):
    """How a cell is solved. Without `tol`, as far as the solver goes."""

    grid: Grid
    periodic: bool
    tol: float | None


class Response(Protocol):
    """The field under one mean gradient. Its work is twice its energy."""

    gradient: Tensor
    u: Tensor
    work: float
    error: float  # by how much that work may be too high
    imbalance: float  # the largest relative difference between inflow, outflow and the work's measure of them
    iterations: int

    def work_on(self, others: list[tuple[Tensor, Tensor]]) -> list[float]:
        """Of its forces, on fields that are each given with their mean gradient."""

    def fields(self) -> dict[str, Tensor]:
        """By name, for a batch of one."""
