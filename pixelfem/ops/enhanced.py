"""The reference implementation of the enhanced element, which csrc/enhanced.h describes."""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import product

import torch
from torch import Tensor

from pixelfem.grid.element import Corner, Gradient, assemble, corners, gauss_gradients, integrate
from pixelfem.grid.grid import Spacing, axis_of
from pixelfem.ops import reference

# The entries of a strain or a stress that lie across a monomial, by row and column.
Bending = dict[tuple[int, int], Tensor]


def _transformed(fields: list[Gradient]) -> list[Gradient]:
    """Walsh's sums and differences: from the Gauss points to the monomials, or back."""
    if len(fields) == 1:
        return fields
    pairs = list(zip(_transformed(fields[: len(fields) // 2]), _transformed(fields[len(fields) // 2 :]), strict=True))
    return [list(map(join, *pair)) for join in (torch.add, torch.sub) for pair in pairs]


class _Element:
    """The monomials of a gradient, each with a mean square of one."""

    def __init__(self, u: Tensor, coefficients: tuple[Tensor, ...], spacing: Spacing, is_linear: bool) -> None:
        _, self.mu, self.bending_lam = coefficients
        self.ndim, self.spacing, self.is_linear = u.dim() - 2, spacing, is_linear
        points = gauss_gradients(u, reference.inside_elements(*coefficients), spacing)
        self.parts = [[entry / len(points) for entry in part] for part in _transformed(points)]

    def masked(self, j_min: float, j_max: float) -> "_Element":
        """An element whose centre is masked is undeformed."""
        keep = reference.within_range(reference.dilation(self.parts[0]), j_min, j_max)
        self.parts = [[torch.where(keep, entry, 0) for entry in part] for part in self.parts]
        return self

    def _bendings(self) -> Iterator[tuple[Gradient, Bending, Bending]]:
        """Each monomial's part of the gradient, its strain and its stress."""
        monomials: list[Corner] = corners(self.ndim)
        for monomial, part in zip(monomials[1:], self.parts[1:], strict=True):
            across = [direction for direction in range(self.ndim) if not monomial[axis_of(direction)]]
            strain = {(i, j): part[i * self.ndim + j] for i, j in product(across, repeat=2)}
            for (i, j), c in product(strain, () if self.is_linear else range(self.ndim)):
                strain[i, j] = strain[i, j] + self.parts[0][c * self.ndim + i] * part[c * self.ndim + j]
            stress = {(i, j): self.mu * (strain[i, j] + strain[j, i]) for i, j in strain}
            for i, j in product(across, repeat=2):
                stress[i, i] = stress[i, i] + self.bending_lam * strain[j, j]
            yield part, strain, stress

    def energy(self, density: Callable[[Gradient], Tensor]) -> Tensor:
        terms = [strain[pair] * stress[pair] / 2 for _, strain, stress in self._bendings() for pair in strain]
        return integrate([reduce(torch.add, terms, density(self.parts[0]))] * 2**self.ndim, self.spacing)

    def residual(self, stress_of: Callable[[Gradient], Gradient]) -> Tensor:
        mean, size = self.parts[0], self.ndim
        fluxes = [stress_of(mean)]
        for part, _, stress in self._bendings():
            flux = [stress.get(divmod(entry, size), torch.zeros_like(mean[0])) for entry in range(size**2)]
            for (i, j), c in product(stress, () if self.is_linear else range(size)):
                flux[c * size + j] = flux[c * size + j] + stress[i, j] * mean[c * size + i]
                fluxes[0][c * size + i] = fluxes[0][c * size + i] + stress[i, j] * part[c * size + j]
            fluxes.append(flux)
        return assemble(_transformed(fluxes), self.spacing)


def elasticity_residual(u: Tensor, lam: Tensor, mu: Tensor, bending_lam: Tensor, spacing: Spacing = 1.0) -> Tensor:
    element = _Element(u, (lam, mu, bending_lam), spacing, True)
    return element.residual(lambda mean: reference.elastic_stress(mean, lam, mu))


def elasticity_energy(u: Tensor, lam: Tensor, mu: Tensor, bending_lam: Tensor, spacing: Spacing = 1.0) -> Tensor:
    element = _Element(u, (lam, mu, bending_lam), spacing, True)
    return element.energy(lambda mean: reference.elastic_density(mean, lam, mu))


def neo_hookean_residual(
    u: Tensor, lam: Tensor, mu: Tensor, bending_lam: Tensor, spacing: Spacing, j_min: float = 0.1, j_max: float = 5.0
) -> Tensor:
    element = _Element(u, (lam, mu, bending_lam), spacing, False).masked(j_min, j_max)
    return element.residual(lambda mean: reference.neo_hookean_stress(mean, lam, mu, -math.inf, math.inf))


def neo_hookean_energy(
    u: Tensor, lam: Tensor, mu: Tensor, bending_lam: Tensor, spacing: Spacing, j_min: float = 0.1, j_max: float = 5.0
) -> Tensor:
    element = _Element(u, (lam, mu, bending_lam), spacing, False).masked(j_min, j_max)
    return element.energy(lambda mean: reference.neo_hookean_density(mean, lam, mu))


def extended_neo_hookean_residual(
    u: Tensor, lam: Tensor, mu: Tensor, bending_lam: Tensor, spacing: Spacing, j_min: float = 0.1
) -> Tensor:
    element = _Element(u, (lam, mu, bending_lam), spacing, False)
    return element.residual(lambda mean: reference.extended_neo_hookean_stress(mean, lam, mu, j_min))


def extended_neo_hookean_energy(
    u: Tensor, lam: Tensor, mu: Tensor, bending_lam: Tensor, spacing: Spacing, j_min: float = 0.1
) -> Tensor:
    element = _Element(u, (lam, mu, bending_lam), spacing, False)
    return element.energy(lambda mean: reference.extended_neo_hookean_density(mean, lam, mu, j_min))


def plane_stress_neo_hookean_residual(
    u: Tensor, lam: Tensor, mu: Tensor, bending_lam: Tensor, spacing: Spacing, j_min: float = 0.1, j_max: float = 5.0
) -> Tensor:
    element = _Element(u, (lam, mu, bending_lam), spacing, False).masked(j_min, j_max)
    return element.residual(lambda mean: reference.plane_stress_neo_hookean_stress(mean, lam, mu))


def plane_stress_neo_hookean_energy(
    u: Tensor, lam: Tensor, mu: Tensor, bending_lam: Tensor, spacing: Spacing, j_min: float = 0.1, j_max: float = 5.0
) -> Tensor:
    element = _Element(u, (lam, mu, bending_lam), spacing, False).masked(j_min, j_max)
    return element.energy(lambda mean: reference.plane_stress_neo_hookean_density(mean, lam, mu))
