"""Diffusion."""

import warnings
from typing import Any

import torch
from torch import Tensor

from pixelfem._utils.tensors import as_tensor, first_true, refuse
from pixelfem.errors import PixelfemWarning
from pixelfem.grid.element import Gradient
from pixelfem.materials.base import Material
from pixelfem.ops.reference import leading_minors

_FOR_A_TENSOR = "for a tensor use AnisotropicDiffusion(xx=..., yy=..., xy=...)"


def _has_shape_of_tensor(conductivity: Tensor) -> bool:
    return conductivity.shape[-2:] in ((2, 2), (3, 3))


def hint_for(material: Material) -> str:
    """The end of a message about a coefficient of the wrong shape."""
    return f"; {_FOR_A_TENSOR}" * (isinstance(material, Diffusion) and _has_shape_of_tensor(material.conductivity))


def _looks_like_a_tensor(given: Tensor) -> bool:
    """Symmetric and positive definite, with no batch axis."""
    if (
        torch.compiler.is_compiling()
        or given.dim() != 2
        or not given.is_floating_point()
        or not _has_shape_of_tensor(given)
    ):
        return False
    minors = torch.stack(leading_minors(list((given.detach() / given.detach().abs().max()).flatten())))
    return first_true(minors > 0) is not None and first_true((given != given.T) | (minors <= 0)) is None


class Diffusion(Material):
    """Steady diffusion or heat conduction: flux = conductivity grad u.

    Args:
        conductivity: a number, one number per problem [B], or an element field as for any `Material`. It is zero
            outside the domain. A tensor needs `AnisotropicDiffusion`.

    Raises:
        InputError: it is negative or not finite.

    Example:
        >>> pf.Diffusion(torch.rand(8, 63, 63))
        Diffusion(conductivity=<8 x 63 x 63>)
    """

    physics, components, linear, law = "diffusion", 1, True, "diffusion"

    def __init__(self, conductivity: Any = 1.0) -> None:
        super().__init__(conductivity=(given := as_tensor(conductivity, "conductivity")))
        remedy = "use a positive value, or zero outside the domain" + hint_for(self)
        refuse(self.conductivity < 0, "conductivity is negative", remedy)
        if _looks_like_a_tensor(given):
            message = f"conductivity is taken for an image of {given.numel()} pixels; {_FOR_A_TENSOR}"
            warnings.warn(f"{message}, and for an image add a batch axis", PixelfemWarning, stacklevel=2)

    @property
    def conductivity(self) -> Tensor:
        """[B or 1, elements], with ones in place of the elements for a number."""
        return self.coefficients["conductivity"]

    def modulus(self) -> Tensor:
        """Returns the conductivity, detached."""
        return self.conductivity.detach()

    def flux(self, gradient: Gradient) -> Gradient:
        """Returns the conductivity times each part of the `gradient`."""
        return [self.conductivity * part for part in gradient]
