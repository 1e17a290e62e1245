"""A cell's load cases by finite volumes with harmonic means. They give a lower bound on a conductivity.

An element's value is kept at its first node, as the native solver has it. The kernel takes the faces between elements,
and the few on the cell's sides are here.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pixelfem.errors import ConvergenceError
from pixelfem.grid.grid import Grid, axis_of, sign_of
from pixelfem.grid.masks import Mask, ends_along
from pixelfem.homogenisation.cases import Cell, directions_of
from pixelfem.homogenisation.clusters import Clusters
from pixelfem.homogenisation.settling import Settled, settle
from pixelfem.materials.base import Material
from pixelfem.solver.preconditioners.aggregation import Hierarchy
from pixelfem.solver.robin import RobinTerms


def _on_elements(u: Tensor) -> Tensor:
    """[elements], from [1, 1, nodes]."""
    return u[0, 0][(slice(-1),) * (u.dim() - 2)]


def _ends(field: Tensor, direction: int) -> list[Tensor]:
    """Its layers at the low and at the high side."""
    return [field.narrow(axis_of(direction), end, 1) for end in (0, -1)][:: sign_of(direction)]


def _half(grid: Grid, direction: int) -> float:
    """The conductance from the centre of an element of unit conductivity to its face."""
    return 2 * grid.element_measure / grid.steps[direction] ** 2


def _in_series(first: Tensor, second: Tensor) -> Tensor:
    both = (first > 0) & (second > 0)
    return torch.where(both, first * (second / torch.where(both, first + second, 1)), 0)


class _Faces(NamedTuple):
    """A layer of faces across a direction. Beyond a fixed side there is no element."""

    direction: int
    conductance: Tensor
    rise: Tensor  # of u, from the low to the high side of each face
    low: tuple[int, int] | None  # the first layer of the elements on that side, and their number
    high: tuple[int, int] | None

    def beside(self, field: Tensor) -> Iterator[tuple[int, Tensor]]:
        """The elements on each side, with the sign of what a rise makes flow out of them."""
        for sign, layers in ((-1, self.low), (1, self.high)):
            if layers:
                yield sign, field.narrow(axis_of(self.direction), *layers)


def _outer_faces(conductivity: Tensor, cell: Cell, u: Tensor, gradient: Tensor) -> Iterator[_Faces]:
    """u is zero on the low fixed side."""
    for direction in range(cell.grid.ndim) if cell.periodic else directions_of(gradient):
        half, jump = _half(cell.grid, direction), float(gradient[0, direction]) * cell.grid.lengths[direction]
        (k_low, k_high), (u_low, u_high) = _ends(conductivity, direction), _ends(_on_elements(u), direction)
        first, last = [(0, 1), (-1, 1)][:: sign_of(direction)]
        if cell.periodic:
            yield _Faces(direction, half * _in_series(k_low, k_high), u_low - u_high + jump, last, first)
        else:
            yield _Faces(direction, half * k_low, u_low, None, first)
            yield _Faces(direction, half * k_high, jump - u_high, last, None)


def _all_faces(conductivity: Tensor, cell: Cell, u: Tensor, gradient: Tensor) -> Iterator[_Faces]:
    for direction in range(cell.grid.ndim):
        axis, order = axis_of(direction), sign_of(direction)
        low, high = ends_along(_on_elements(u), axis)[::order]
        conductance = _half(cell.grid, direction) * _in_series(*ends_along(conductivity, axis))
        yield _Faces(direction, conductance, high - low, *[(0, low.shape[axis]), (1, low.shape[axis])][::order])
    yield from _outer_faces(conductivity, cell, u, gradient)


def _mutual_work(conductivity: Tensor, cell: Cell, *pair: tuple[Tensor, Tensor]) -> Tensor:
    faces = zip(*(_all_faces(conductivity, cell, *one) for one in pair), strict=True)
    return torch.stack([(first.conductance * first.rise * second.rise).sum() for first, second in faces]).sum()


def mutual_work(material: Material, cell: Cell, first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> Tensor:
    """Of two fields, each with its mean gradient. It is differentiable in the material."""
    return _mutual_work(material.coefficients["conductivity"][0], cell, first, second)


class _System:
    """On the `kept` elements, in a periodic cell or between the sides across one direction."""

    def __init__(self, conductivity: Tensor, kept: Mask, cell: Cell, seeds: np.ndarray, direction: int) -> None:
        self.conductivity, self.cell, grid = conductivity, cell, cell.grid
        self.unknown = torch.from_numpy(np.pad(kept, (0, 1)))[None, None]
        self.kept = _on_elements(self.unknown)
        if cell.periodic:  # a spring on one element of each cluster fixes its level, and carries nothing in the end
            index, stiffness = tuple(seeds.T), 1.0
        else:
            sides = [
                np.insert(np.argwhere(kept.take(end, axis := axis_of(direction))), axis % grid.ndim, end, 1)
                for end in (0, kept.shape[axis_of(direction)] - 1)
            ]
            index, stiffness = tuple(np.concatenate(sides).T), _half(grid, direction)
        places = torch.from_numpy(np.ravel_multi_index(index, grid.shape))
        # Each end of a Robin term adds its diagonal.
        diagonal = conductivity[tuple(map(torch.from_numpy, index))][None] * (stiffness / 2)
        self.springs = RobinTerms(places.expand(1, 2, -1), diagonal, torch.zeros_like(diagonal))
        self.fields = [conductivity.new_zeros(()).expand_as(self.unknown), conductivity[None]]
        values = conductivity.numpy()
        contrast = float(values.max() / min(layer.min(where=layer > 0, initial=math.inf) for layer in values))
        periodic = range(grid.ndim) if cell.periodic else ()
        self.hierarchy = Hierarchy(
            self.unknown, self.springs, self.fields, "diffusion", grid.steps, periodic, contrast, True
        )

    def outer_faces(self, u: Tensor, gradient: Tensor) -> Iterator[_Faces]:
        """Those of the clusters that were left out conduct nothing."""
        for faces in _outer_faces(self.conductivity, self.cell, u, gradient):
            yield faces._replace(conductance=faces.conductance * next(faces.beside(self.kept))[1])

    def balance(self, u: Tensor, gradient: Tensor, residual: Tensor) -> tuple[float, float, Tensor]:
        """The work of u, its imbalance, and in `residual` what flows into each element."""
        grid = self.cell.grid
        torch.ops.pixelfem._finite_volume_outflow(u, self.conductivity[None], list(grid.steps), residual)
        work, flows = float(residual.flatten() @ u.flatten()), []
        for faces in self.outer_faces(u, gradient):
            flow = faces.conductance * faces.rise
            work += float((flow * faces.rise).sum())
            for sign, elements in faces.beside(_on_elements(residual)):
                elements.add_(flow, alpha=sign)
            if gradient[0, faces.direction]:
                flows.append(float(flow.sum()) * grid.lengths[faces.direction])
        return work, max(abs(flow / work - 1) for flow in flows) if work > 0 else math.inf, residual.neg_()


@dataclass
class _Response:
    gradient: Tensor
    u: Tensor
    settled: Settled
    system: _System

    def work_on(self, others: list[tuple[Tensor, Tensor]]) -> list[float]:
        conductivity = self.system.conductivity * self.system.kept
        return [float(_mutual_work(conductivity, self.system.cell, (self.u, self.gradient), other)) for other in others]

    def fields(self) -> dict[str, Tensor]:
        grid, kept = self.system.cell.grid, self.system.kept
        flux = self.u.new_zeros(grid.ndim, *grid.cells)
        for faces in _all_faces(self.system.conductivity * kept, self.system.cell, self.u, self.gradient):
            for _, elements in faces.beside(flux[faces.direction]):  # the mean over an element's two faces
                elements.addcmul_(
                    faces.conductance, faces.rise, value=-grid.steps[faces.direction] / (2 * grid.element_measure)
                )
        return {"u": _on_elements(self.u)[None, None], "domain": kept[None], "flux": flux[None]}


def _converged(system: _System, gradient: Tensor) -> _Response:
    cell, (direction,) = system.cell, directions_of(gradient)
    u = torch.zeros(system.unknown.shape, dtype=torch.float64, device="cpu")
    centres = torch.add(*ends_along(cell.grid._line(direction, u), axis_of(direction))) / 2
    torch.where(system.kept, centres, u.new_zeros(()), out=_on_elements(u))
    balance = partial(system.balance, u, gradient, torch.zeros_like(u))
    if not (found := settle(balance, partial(system.hierarchy.descend, system.fields, u), cell.tol)).is_reached:
        raise ConvergenceError(
            f"inflow and outflow differ by {found.imbalance:.1e} of the flow in the finite volumes, after "
            f"{found.iterations} iterations; leave the weakest phase out, or use the finite elements"
        )
    return _Response(gradient, u, found, system)


def responses(material: Material, clusters: Clusters, cell: Cell, gradients: Tensor) -> Iterator[_Response]:
    """The cases of a periodic cell share one set-up."""
    conductivity, shared = material.coefficients["conductivity"][0].contiguous(), None
    for gradient in gradients:
        (direction,) = directions_of(gradient)
        if cell.periodic:
            shared = shared or _System(conductivity, clusters.along(range(cell.grid.ndim)), cell, clusters.seeds, 0)
        yield _converged(
            shared or _System(conductivity, clusters.along([direction]), cell, clusters.seeds, direction), gradient
        )
