"""Isotropic elasticity, at small and at large strains."""

import copy
from typing import Any, Literal, Self

import torch
from torch import Tensor

from pixelfem._utils.tensors import is_plain, refuse
from pixelfem._utils.torch_internals import version_of
from pixelfem.errors import InputError
from pixelfem.grid.element import Gradient
from pixelfem.grid.grid import Shape, Spacing
from pixelfem.materials.base import PAPER_J_RANGE, Material, aligned, fitted
from pixelfem.ops import reference


class Lame(Material):
    """What the isotropic solids share."""

    components = 2
    plane = "strain"

    def __init__(self, lam: Any, mu: Any) -> None:
        super().__init__(lam=lam, mu=mu)
        inside = reference.inside_elements(self.lam, self.mu)
        remedy = "make it positive, or set both lam and mu to zero outside the domain"
        refuse(inside & (self.mu <= 0), "mu is negative or zero", remedy)
        refuse(inside & (self.lam + self.mu <= 0), "lam + mu is negative or zero", remedy)

    @classmethod
    def from_young(cls, young: Any, poisson: Any, plane: Literal["strain", "stress"] = "strain") -> Self:
        """Returns the material of these engineering constants.

        Args:
            young: Young's modulus, shaped like any coefficient. It is zero outside the domain.
            poisson: Poisson's ratio, between -1 and 0.5.
            plane: for an image. Under the neo-Hookean law, plane stress matches at small strains only.

        Raises:
            InputError: one of them is out of range.
        """
        if plane not in ("strain", "stress"):
            raise InputError(f"plane is {plane!r}; use 'strain' or 'stress'")
        young, poisson = aligned({"young": young, "poisson": poisson}).values()
        refuse(young < 0, "young is negative", "use a positive modulus, or zero outside the domain")
        too_large = poisson >= 0.5 if plane == "strain" else poisson > 0.5
        refuse((poisson <= -1) | too_large, "poisson is out of range", "give every material a ratio in (-1, 0.5)")
        mu = young / (2 * (1 + poisson))
        material = cls(2 * mu * poisson / (1 - 2 * poisson if plane == "strain" else 1 - poisson), mu)
        material.plane = plane
        return material

    def on_cells(self, cells: Shape) -> Self:
        """Returns the same material, with the axes that a grid with so many `cells` needs.

        Raises:
            InputError: in a volume, it is for plane stress or has no positive bulk modulus.
        """
        if len(cells) == 3:
            if self.plane != "strain":
                raise InputError("plane stress is for images, and this is a volume; leave plane out")
            is_unstable = (self.mu > 0) & (3 * self.lam + 2 * self.mu <= 0)
            refuse(is_unstable, "3 lam + 2 mu is negative or zero", "a volume needs a positive bulk modulus")
        return super().on_cells(cells)

    def _take(self, coefficients: dict[str, Tensor]) -> None:
        super()._take(coefficients)
        self._kept: tuple[object, Tensor] | None = None

    def _in_element(self, element: str) -> Self:
        changed = copy.copy(self)
        changed.element, changed.law = element, "enhanced_" * (element == "enhanced") + type(self).law
        return changed

    def _bending_lam(self) -> Tensor:
        """Kept where no derivative passes through it, since it takes longer than the op."""
        lam, mu = self.lam, self.mu
        may_keep = not torch.compiler.is_compiling() and is_plain(lam, mu)
        if may_keep and self._kept and self._kept[0] == (version_of(lam), version_of(mu)):
            return self._kept[1]
        found = 2 * mu * (lam / torch.where(mu > 0, lam + 2 * mu, 1))
        if may_keep:
            self._kept = (version_of(lam), version_of(mu)), found
        return found

    def fields(self, u: Tensor) -> list[Tensor]:
        """Returns the coefficients as the ops take them for the nodal field `u`: [B or 1, elements] each. The enhanced
        element has a third, 2 lam mu / (lam + 2 mu), which takes the place of lam in bending."""
        fields = super().fields(u)
        if self.element == "enhanced":
            fields.append(fitted(self._bending_lam(), fields[0].shape[1:]).expand(-1, *fields[0].shape[1:]))
        return fields

    def dilation(self, gradient: Gradient) -> Tensor:
        """Returns the relative change in area or volume, per element, for a `gradient` as in `flux`."""
        return reference.trace(gradient) if self.linear else reference.dilation(gradient)

    def thermal_stress(self, strain: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the pressure that a free `strain` in every direction exerts, and the energy density that then makes
        the freely expanded body's zero. All three are element fields.

        Raises:
            InputError: under large strains, it is -1 or less.
        """
        size = 2 if self.plane == "stress" else 3
        free = [strain * (place % (size + 1) == 0) for place in range(size**2)]
        stress, dilation = self.flux(free)[0], self.dilation(free)
        if self.linear:
            return stress, stress * dilation / 2
        refuse(strain <= -1, "thermal_strain is -1 or less", "pass the expansion times the change in temperature")
        pressure = stress * (1 + strain) / (1 + dilation)
        return pressure, pressure * dilation - reference.neo_hookean_density(free, self.lam, self.mu)

    def normal_stress(self, gradient: Gradient) -> Tensor:
        """Returns the Cauchy stress normal to the plane of an image, per element, for a `gradient` as in `flux`."""
        dilation = self.dilation(gradient)
        return self.lam * dilation if self.plane == "strain" else torch.zeros_like(dilation)

    @property
    def lam(self) -> Tensor:
        """Lamé's first constant, [B or 1, elements]."""
        return self.coefficients["lam"]

    @property
    def mu(self) -> Tensor:
        """The shear modulus, [B or 1, elements]."""
        return self.coefficients["mu"]


class LinearElastic(Lame):
    """Small strains: stress = lam tr(eps) I + 2 mu eps. An image is in plane strain unless `from_young` says otherwise.

    Args:
        lam: Lamé's first constant: a number, one number per problem [B], or an element field as for any `Material`.
        mu: the shear modulus, likewise. Both are zero outside the domain.

    Raises:
        InputError: mu or lam + mu is not positive within the domain.

    Example:
        >>> pf.LinearElastic.from_young(25, 0.3)
        LinearElastic(lam=14.4231, mu=9.61538)
    """

    physics, linear, law = "linear-elasticity", True, "elasticity"

    def flux(self, gradient: Gradient) -> Gradient:
        """Returns the stress for a displacement `gradient`, both as lists of element fields, row by row."""
        return reference.elastic_stress(gradient, self.lam, self.mu)


class NeoHookean(Lame):
    """Large strains: W = mu/2 (F:F - d - 2 ln J) + lam/2 (J - 1)^2, in d dimensions.

    Args:
        lam: Lamé's first constant: a number, one number per problem [B], or an element field as for any `Material`.
        mu: the shear modulus, likewise. Both are zero outside the domain.

    Raises:
        InputError: mu or lam + mu is not positive within the domain.
    """

    physics, linear, law = "neo-hookean", False, "neo_hookean"

    def training_energy(self, u: Tensor, spacing: Spacing) -> Tensor:
        """Returns the stored energy [B] of `u` at this `spacing`, continued finitely below J = 0.1."""
        return self._run(self.law.replace("neo_", "extended_neo_"), "energy", [u], spacing, PAPER_J_RANGE[:1])

    def flux(self, gradient: Gradient) -> Gradient:
        """Returns the first Piola stress for a displacement `gradient`, both as lists of element fields, row by row."""
        return reference.neo_hookean_stress(gradient, self.lam, self.mu)
