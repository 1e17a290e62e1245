"""Elements that touch across a diagonal only. They share a node, so they conduct, and they hinge."""

from itertools import combinations, product

import torch
from torch import Tensor

from pixelfem.materials.base import Material

# The two elements of a contact are more than this many times as stiff as the two beside it.
_CONTRAST = 2.0
# With fewer elements per pixel, trimming its corners could leave nothing of it.
LEAST_REFINEMENT = 3


def _contacts(modulus: Tensor, axes: tuple[int, int], periodic: bool) -> tuple[Tensor, Tensor]:
    """At each element's last corner in the plane of two axes: a contact along the falling diagonal, and one along the
    rising one."""
    below, right = (modulus.roll(-1, axis) for axis in axes)
    falling, rising = (modulus, below.roll(-1, axes[1])), (below, right)
    found = [torch.minimum(*a) > _CONTRAST * torch.maximum(*b) for a, b in ((falling, rising), (rising, falling))]
    for mask, axis in () if periodic else product(found, axes):
        mask.select(axis, -1).fill_(False)
    return found[0], found[1]


def count_corner_contacts(material: Material, periodic: bool = False) -> Tensor:
    """[B], for whole element fields in float64 on the CPU."""
    count = torch.ops.pixelfem._count_corner_contacts
    return torch.tensor([count(one.contiguous(), periodic, _CONTRAST) for one in material.modulus()], device="cpu")


def cut_corner_contacts(material: Material, periodic: bool = False) -> Material:
    """Gives the two elements of each contact the material of the ones beside them. Refine the image first."""
    for down, right in combinations(range(1, material.ndim + 1), 2):
        falling, rising = _contacts(material.modulus(), (down, right), periodic)
        from_right, from_left = (
            falling | rising.roll(1, down),
            rising.roll(1, right) | falling.roll((1, 1), (down, right)),
        )
        trimmed = {
            name: torch.where(from_right, field.roll(-1, right), torch.where(from_left, field.roll(1, right), field))
            for name, field in material.coefficients.items()
        }
        material = material.with_coefficients(trimmed)
    return material
