"""Isotropic elasticity, at small and at large strains."""

import copy
import math
from typing import Any, Literal, Self

import torch
from torch import Tensor

from pixelfem._utils.tensors import is_plain, refuse
from pixelfem._utils.torch_internals import version_of
from pixelfem.errors import InputError
from pixelfem.grid.element import Gradient
from pixelfem.grid.grid import Shape, Spacing
from pixelfem.materials.base import PAPER_J_RANGE, Material, aligned, fitted, has_batch_axis, is_uniform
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
            plane: for an image. In plane stress, a neo-Hookean sheet thins as it is stretched.

        Raises:
            InputError: one of them is out of range.
        """
        if plane not in ("strain", "stress"):
            raise InputError(f"plane is {plane!r}; use 'strain' or 'stress'")
        is_batched = has_batch_axis(young, poisson)
        young, poisson = aligned({"young": young, "poisson": poisson}).values()
        refuse(young < 0, "young is negative", "use a positive modulus, or zero outside the domain")
        too_large = poisson >= 0.5 if plane == "strain" else poisson > 0.5
        refuse((poisson <= -1) | too_large, "poisson is out of range", "give every material a ratio in (-1, 0.5)")
        mu = young / (2 * (1 + poisson))
        lam = 2 * mu * poisson / (1 - 2 * poisson if plane == "strain" else 1 - poisson)
        # The first field decides the precision, and a number does not, as in a problem.
        fields = [field for field in (young, poisson) if field.is_floating_point() and not is_uniform(field)]
        dtype = fields[0].dtype if fields else mu.dtype
        material = cls(lam.to(dtype), mu.to(dtype))
        material.plane, material._is_batched = plane, is_batched
        material.law = material._law_in(material.element)
        return material

    def _law_in(self, element: str) -> str:
        """The name of its ops in this element."""
        law = type(self).law
        if self.plane == "stress" and not self.linear:
            law = f"plane_stress_{law}"
        return f"enhanced_{law}" if element == "enhanced" else law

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
        changed.element, changed.law = element, self._law_in(element)
        return changed

    def _bending_lam(self) -> Tensor:
        """Kept where no derivative passes through it, since it takes longer than the op."""
        lam, mu = self.lam, self.mu
        may_keep = not torch.compiler.is_compiling() and is_plain(lam, mu) and version_of(lam) is not None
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
        density = (
            reference.neo_hookean_density if self.plane == "strain" else reference.plane_stress_neo_hookean_density
        )
        return pressure, pressure * dilation - density(free, self.lam, self.mu)

    def free_strain_in_grid(self, strain: Tensor) -> Tensor:
        """Returns by how much a free `strain` in every direction stretches the grid, to first order. Both are element
        fields. In plane strain the body cannot lengthen, and swells 1 + nu times as much instead."""
        if self.ndim == 3 or self.plane == "stress":
            return strain
        return strain * (1 + self.lam / torch.where(self.mu > 0, 2 * (self.lam + self.mu), 1))

    def thermal_bending(self, strain: Tensor, changes: Tensor) -> tuple[Tensor, Tensor]:
        """Returns what the `changes` [B, d, elements] of a free `strain` within the enhanced element do to it: the
        normal stresses across each direction, of that shape, and the energy density that makes the freely bent body's
        zero."""
        free = torch.stack([self.free_strain_in_grid(change) for change in changes.unbind(1)], 1)
        if not self.linear:  # in Green's strain
            free = free * (1 + self.free_strain_in_grid(strain))[:, None]
        directions_across = self.ndim - 1
        moments = (2 * self.mu + directions_across * self._bending_lam())[:, None] * free
        return moments, directions_across * (moments * free).sum(1) / 2

    def thickness(self, gradient: Gradient) -> Tensor:
        """Returns the stretch normal to an image that the Cauchy stress counts, for a `gradient` as in `flux`. It is 1
        but for a neo-Hookean sheet in plane stress."""
        if self.linear or self.plane == "strain":
            return torch.ones_like(gradient[0])
        return 1 + reference.thickening(reference.dilation(gradient), self.lam, self.mu)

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

    An image is in plane strain. `from_young(..., plane="stress")` gives a thin sheet instead: the law of a volume, at
    the thickness where no stress acts across it.

    Args:
        lam: Lamé's first constant: a number, one number per problem [B], or an element field as for any `Material`.
        mu: the shear modulus, likewise. Both are zero outside the domain.

    Raises:
        InputError: mu or lam + mu is not positive within the domain.
    """

    physics, linear, law = "neo-hookean", False, "neo_hookean"

    def training_energy(self, u: Tensor, spacing: Spacing) -> Tensor:
        """Returns the stored energy [B] of `u` at this `spacing`, continued finitely below J = 0.1."""
        prefix, j_min = "enhanced_" if self.element == "enhanced" else "", PAPER_J_RANGE[0]
        extended = self._run(f"{prefix}extended_neo_hookean", "energy", [u], spacing, [j_min])
        if self.plane == "strain":
            return extended
        # A sheet has its own law where it is not crushed, and that of plane strain pushes the rest back.
        crushed = extended - self._run(f"{prefix}neo_hookean", "energy", [u], spacing, [j_min, math.inf])
        return self.stored_energy(u, spacing, (j_min, math.inf)) + crushed

    def flux(self, gradient: Gradient) -> Gradient:
        """Returns the first Piola stress for a displacement `gradient`, both as lists of element fields, row by row."""
        stress = reference.neo_hookean_stress if self.plane == "strain" else reference.plane_stress_neo_hookean_stress
        return stress(gradient, self.lam, self.mu)
