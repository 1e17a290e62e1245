"""The material of an element that an interface between two phases runs through."""

from typing import NamedTuple

import torch
from torch import Tensor

from pixelfem.grid.element import Gradient
from pixelfem.grid.grid import DIRECTIONS
from pixelfem.materials.anisotropic import ENTRIES, AnisotropicDiffusion
from pixelfem.materials.base import Material
from pixelfem.materials.elastic import Lame
from pixelfem.ops.reference import inside_elements, total

# The most by which a pixel on a well conducting grain may conduct better along it than across it.
_MOST_ANISOTROPY = 4.0


def _moduli(solid: Material) -> tuple[Tensor, Tensor]:
    """In shear and in bulk."""
    lam, mu = solid.coefficients.values()
    return mu, lam + mu * (2 / solid.ndim)


class Mixture(NamedTuple):
    """Two materials of one law on the same elements. Either may be absent."""

    first: Material
    second: Material
    share: Tensor  # of the second
    normal: Gradient  # of the interface: a unit vector, or zero where it has no direction
    host: Tensor  # 1 where the second surrounds the first, -1 for the reverse, and 0 where neither does

    def _present(self) -> tuple[Tensor, Tensor]:
        return inside_elements(*self.first.coefficients.values()), inside_elements(*self.second.coefficients.values())

    def fill(self) -> Tensor:
        first, second = (present.to(self.share.dtype) for present in self._present())
        return torch.lerp(first, second, self.share)

    def material(self) -> Material:
        """Of the filled part."""
        first, second = self._present()
        is_mixed = first & second & (self.share > 0)
        pairs = zip(self.first.coefficients.items(), self.second.coefficients.values(), strict=True)
        pure = self.first.with_coefficients({name: torch.where(first, one, other) for (name, one), other in pairs})
        if not is_mixed.any():
            return pure
        return self._solid(pure, is_mixed) if isinstance(pure, Lame) else self._laminate(pure, is_mixed)

    def _is_on_stiff_grain(self) -> Tensor:
        return (self.second.modulus() - self.first.modulus()) * self.host < 0

    def _solid(self, pure: Material, is_mixed: Tensor) -> Material:
        """Voigt's mean suits the rim of a pore, and Reuss's that of a rigid grain. The contrast weighs the two."""
        pairs = [[torch.where(is_mixed, one, 1) for one in pair] for pair in zip(*map(_moduli, self[:2]), strict=True)]
        softer = torch.minimum(*pairs[0]) / torch.add(*pairs[0])
        in_series = torch.where(self._is_on_stiff_grain(), 1 - softer, softer)
        mu, bulk = (
            torch.lerp(one, other, self.share) ** (1 - in_series)
            / torch.lerp(1 / one, 1 / other, self.share) ** in_series
            for one, other in pairs
        )
        mixed = {"lam": bulk - mu * (2 / pure.ndim), "mu": mu}
        return pure.with_coefficients(
            {name: torch.where(is_mixed, mixed[name], pure.coefficients[name]) for name in mixed}
        )

    def _laminate(self, pure: Material, is_mixed: Tensor) -> Material:
        """In parallel along the interface, and in series across it."""
        share, fluxes = self.share, [one.flux(self.normal) for one in (self.first, self.second)]
        gaps, (own, other) = list(map(torch.sub, *fluxes)), (total(map(torch.mul, one, self.normal)) for one in fluxes)
        crosswise = torch.where(own * other > 0, torch.lerp(other, own, share), 1)
        across, along = own * other / crosswise, torch.lerp(own, other, share)
        # On a grain, a normal that is slightly off would let a large conductivity along it act across it.
        is_capped = self._is_on_stiff_grain() & (along > _MOST_ANISOTROPY * across) & (across > 0)
        kept = torch.where(is_capped, (_MOST_ANISOTROPY - 1) * across / torch.where(is_capped, along - across, 1), 1)
        entries = {}
        for name in ENTRIES[pure.ndim]:
            i, j = map(DIRECTIONS.index, name)
            unit = [torch.full_like(share, direction == j) for direction in range(pure.ndim)]
            first, second, alone = (material.flux(unit)[i] for material in (self.first, self.second, pure))
            layered = torch.lerp(first, second, share) - share * (1 - share) * gaps[i] * gaps[j] / crosswise
            entries[name] = torch.where(is_mixed, torch.lerp(across * (i == j), layered, kept), alone)
        return AnisotropicDiffusion(**entries)

    def mean(self, first: Tensor, second: Tensor, by_bulk: bool) -> Tensor:
        """Over the filled part, of an amount that each phase has. A free strain counts by the bulk modulus."""
        weights = [_moduli(one)[1] for one in (self.first, self.second)] if by_bulk else self._present()
        own, other = weights[0] * (1 - self.share), weights[1] * self.share
        return (own * first + other * second) / torch.where(own + other > 0, own + other, 1)
