"""The element fields of a solution: means over each element's points, and over its filled part."""

import math
from collections.abc import Callable
from itertools import combinations

import torch
import torch.nn.functional as F
from torch import Tensor

from pixelfem.grid.element import Gradient, mean_gradient
from pixelfem.grid.masks import elements_within, ends_along, sum_to_nodes
from pixelfem.grid.torus import extended, trimmed
from pixelfem.materials.elastic import Lame, NeoHookean
from pixelfem.ops import reference
from pixelfem.problem.problem import Problem

# From lam = 4 mu, which is a Poisson's ratio of 0.4, the enhanced element's pressure can alternate.
_ALTERNATES_FROM = 4.0
# Elements whose moduli are within this factor are of one material.
SAME_MATERIAL = 1.5


def _matrix(parts: Gradient) -> Tensor:
    """[B, d, d, elements] from its entries, row by row."""
    return torch.stack(torch.broadcast_tensors(*parts), 1).unflatten(1, (math.isqrt(len(parts)), -1))


def _times_transpose(a: Tensor, b: Tensor) -> Tensor:
    return (a[:, :, None] * b[:, None]).sum(3)


def _checkerboard(pressure: Tensor, lam: Tensor) -> Tensor:
    """The part that alternates within some plane of one material. Its mixed differences tell it from a smooth field."""
    rest = pressure
    for axes in combinations(range(1 - pressure.dim(), 0), 2):
        mixed, least, greatest = rest, lam, lam
        for axis in axes:
            mixed = torch.sub(*ends_along(mixed, axis)) / 2
            least, greatest = torch.minimum(*ends_along(least, axis)), torch.maximum(*ends_along(greatest, axis))
        counts = elements_within(lam > 0, axes) & (greatest <= SAME_MATERIAL * least)
        part = torch.where(counts, mixed, 0)
        for axis in axes:
            part = -torch.sub(*ends_along(F.pad(part, [0, 0] * (-1 - axis) + [1, 1]), axis))
        rest = rest - part / sum_to_nodes(counts.to(part.dtype), axes).clamp(min=1)
    return pressure - rest


def von_mises(normal: list[Tensor], shears: list[Tensor]) -> Tensor:
    """Of the three normal stresses and the shear stresses."""
    parts = [first - second for first, second in combinations(normal, 2)] + [6**0.5 * shear for shear in shears]
    # As a norm, its gradient is zero rather than NaN where there is no stress.
    return torch.linalg.vector_norm(torch.stack(parts, -1), dim=-1) / 2**0.5


class Fields:
    """Of `u` plus the `remainder` that rounding took from it."""

    def __init__(self, u: Tensor, problem: Problem, remainder: Tensor | None) -> None:
        self.u, self.problem, self.remainder, self.material = u, problem, remainder, problem.material

    def _mean(self, at_point: Callable[[Gradient], Tensor], is_linear: bool | None = None) -> Tensor:
        def at_points(field: Tensor) -> list[Gradient]:
            if self.material.linear if is_linear is None else is_linear:
                return [mean_gradient(field, self.problem.inside, self.problem.spacing)]
            return self.material.gradients(field, self.problem.inside, self.problem.spacing)

        points = at_points(self.u)
        if self.remainder is not None:
            points = [list(map(torch.add, *pair)) for pair in zip(points, at_points(self.remainder), strict=True)]
        values = [at_point(point) for point in points]
        return sum(values[1:], values[0]) / len(values)

    def _shown(self, field: Tensor) -> Tensor:
        return self.problem._cut.without_slivers(field, self.problem.wraps) if self.problem._cut else field

    def _within_body(self, field: Tensor) -> Tensor:
        return self.problem._cut.within_body(field) if self.problem._cut else field

    def flux(self) -> Tensor:
        return self._shown(self.own_flux())

    def own_flux(self) -> Tensor:
        """Each sliver keeps its own."""
        return self._within_body(self._mean(lambda point: -torch.stack(self.material.flux(point), 1)))

    def strain(self) -> Tensor:
        def at_point(point: Gradient) -> Tensor:
            h, transposed = _matrix(point), _matrix(point).transpose(1, 2)
            return (h + transposed + (0 if self.material.linear else _times_transpose(transposed, transposed))) / 2

        return self._shown(self._mean(at_point))

    def jacobian(self) -> Tensor:
        return self._shown(self._mean(reference.dilation, is_linear=False)) + self.problem.inside

    def _cauchy(self, point: Gradient) -> Tensor:
        stress = _matrix(self.material.flux(point))
        if self.material.linear:
            return stress
        return (stress + _times_transpose(stress, _matrix(point))) / (1 + reference.dilation(point))[:, None, None]

    def _spurious_and_thermal(self) -> Tensor | None:
        """What the law's normal stresses have beyond the true ones, or None."""
        problem, material = self.problem, self.material
        thermal = self._within_body(problem._thermal.pressure) if problem._thermal else None
        if not isinstance(material, Lame) or material.element != "enhanced":
            return thermal
        lam = torch.where(material.lam >= _ALTERNATES_FROM * material.mu, material.lam, 0).detach()
        if not lam.count_nonzero():
            return thermal
        thermal = lam.new_zeros(()) if thermal is None else thermal
        pressure = self._within_body(material.lam * self._mean(material.dilation)) - thermal
        wraps, reach = problem.wraps, problem.grid.ndim  # the filter reaches one element for each plane
        fields = (extended(field.expand(-1, *problem.grid.cells), wraps, reach) for field in (pressure, lam))
        return thermal + trimmed(_checkerboard(*fields), wraps, reach)

    def stress(self) -> Tensor:
        return self._shown(self._own_stress(self._spurious_and_thermal()))

    def _own_stress(self, excess: Tensor | None) -> Tensor:
        stress = self._within_body(self._mean(self._cauchy))
        if excess is not None:
            ndim = self.problem.grid.ndim
            stress = stress - _matrix([excess * (place % (ndim + 1) == 0) for place in range(ndim**2)])
        if isinstance(self.material, NeoHookean) and self.material.plane == "stress":
            stress = stress / self._mean(self.material.thickness)[:, None, None]
        return stress

    def mean_stress(self) -> Tensor:
        """[B, d, d], over the whole grid: the force per undeformed area."""
        thermal = self.problem._thermal

        def nominal(point: Gradient) -> Tensor:
            stress = self.material.flux(point)
            if thermal:
                at_rest = [torch.zeros_like(part) for part in point]
                cofactors = reference.cofactors(at_rest if self.material.linear else point)
                stress = [part - thermal.pressure * cofactor for part, cofactor in zip(stress, cofactors, strict=True)]
            return _matrix(stress).flatten(3).mean(3)

        return self._mean(nominal)

    def mean_flux(self) -> Tensor:
        """[B, d], over the whole grid."""
        return self._mean(lambda point: -torch.stack(self.material.flux(point), 1).flatten(2).mean(2))

    def stress_parts(self) -> tuple[list[Tensor], list[Tensor]]:
        """The three normal stresses, and the shear stresses xy, or xy, xz and yz. Each sliver keeps its own."""
        excess = self._spurious_and_thermal()
        stress, ndim = self._own_stress(excess), self.problem.grid.ndim
        normal = list(stress.diagonal(0, 1, 2).unbind(-1))
        if ndim < 3:
            across = self._within_body(self._mean(self.material.normal_stress))
            excess = excess if getattr(self.material, "plane", "") == "strain" else None
            normal.append(across if excess is None else across - excess)
        return normal, [stress[:, i, j] for i, j in combinations(range(ndim), 2)]

    def normal_stress(self) -> Tensor:
        return self._shown(self.stress_parts()[0][2])

    def von_mises(self) -> Tensor:
        return von_mises(*([self._shown(part) for part in kind] for kind in self.stress_parts()))
