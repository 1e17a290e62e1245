"""Diffusion with a conductivity tensor."""

from functools import reduce
from typing import Any, Self

import torch
from torch import Tensor

from pixelfem._utils.tensors import refuse
from pixelfem.errors import InputError
from pixelfem.grid.element import Gradient
from pixelfem.grid.grid import Shape
from pixelfem.materials.base import Material, aligned, has_batch_axis
from pixelfem.ops import reference

# In the order of the ops' arguments, by dimension.
ENTRIES = {2: ("xx", "yy", "xy"), 3: ("xx", "yy", "zz", "yz", "xz", "xy")}


class AnisotropicDiffusion(Material):
    """Steady diffusion or heat conduction with a symmetric tensor: flux = K grad u.

    Args:
        xx: the conductivity along x: a number, one number per problem [B], or an element field as for any `Material`.
        yy: the same along y.
        xy: the flux along x from a unit gradient along y.
        zz: the conductivity along z, which a volume needs.
        yz: in a volume, as xy.
        xz: likewise. All are zero outside the domain.

    Raises:
        InputError: the tensor is not positive definite within the domain.

    Example:
        >>> pf.AnisotropicDiffusion(xx=2.0, yy=1.0, xy=0.5)
        AnisotropicDiffusion(xx=2, yy=1, xy=0.5)
    """

    physics, components, linear, law = "anisotropic-diffusion", 1, True, "anisotropic_diffusion"

    def __init__(self, xx: Any, yy: Any, xy: Any = 0.0, *, zz: Any = None, yz: Any = None, xz: Any = None) -> None:
        given = {"xx": xx, "yy": yy, "zz": zz, "yz": yz, "xz": xz, "xy": xy}
        if zz is None and not (yz is None and xz is None):
            raise InputError("yz and xz are for a volume, which needs zz too; add it, or leave them out")
        fields = aligned({name: 0.0 if given[name] is None else given[name] for name in ENTRIES[3 - (zz is None)]})
        super().__init__(**fields)
        self._is_batched = has_batch_axis(*given.values())
        size = super().modulus()  # in SI units, the products of permeabilities would underflow
        minors = reference.leading_minors(reference.symmetric([field.detach() / size for field in fields.values()]))
        refuse(
            reference.inside_elements(*fields.values()) & reduce(torch.logical_or, [minor <= 0 for minor in minors]),
            "the conductivity tensor is not positive definite",
            "make xx and yy positive and xy^2 less than xx yy, and likewise with z; outside the domain make all zero",
        )

    def on_cells(self, cells: Shape) -> Self:
        """Returns the same material, with the axes that a grid with so many `cells` needs.

        Raises:
            InputError: its tensor is for the other dimension.
        """
        if tuple(self.coefficients) == ENTRIES[len(cells)]:
            return super().on_cells(cells)
        raise InputError(
            "a volume needs the conductivity zz too; add it"
            if len(cells) == 3
            else "zz is for a volume; leave it out, or pass shape=(D, H, W) or fields [B, D - 1, H - 1, W - 1]"
        )

    def modulus(self) -> Tensor:
        """Returns the largest entry of the diagonal, detached."""
        return reduce(torch.maximum, [field.detach() for name, field in self.coefficients.items() if len({*name}) == 1])

    def flux(self, gradient: Gradient) -> Gradient:
        """Returns the tensor times the `gradient`, both as lists of element fields."""
        return reference.anisotropic_flux(gradient, list(self.coefficients.values()))
