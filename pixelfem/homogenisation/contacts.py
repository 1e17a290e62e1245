"""Elements that touch across a diagonal only. They share a node, so they conduct, and they hinge."""

from itertools import combinations, product

import torch
from torch import Tensor

from pixelfem.grid.torus import Wraps
from pixelfem.materials.base import Material

# The two elements of a contact are more than this many times as stiff as the two beside it.
_CONTRAST = 2.0
# With fewer elements per pixel, trimming its corners could leave nothing of it.
LEAST_REFINEMENT = 3


def _contacts(modulus: Tensor, axes: tuple[int, int], wraps: Wraps) -> tuple[Tensor, Tensor]:
    """At each element's last corner in the plane of two axes: a contact along the falling diagonal, and one along the
    rising one."""
    below, right = (modulus.roll(-1, axis) for axis in axes)
    falling, rising = (modulus, below.roll(-1, axes[1])), (below, right)
    found = [torch.minimum(*a) > _CONTRAST * torch.maximum(*b) for a, b in ((falling, rising), (rising, falling))]
    for mask, axis in product(found, axes):
        if not wraps[axis - 1]:
            mask.select(axis, -1).fill_(False)
    return found[0], found[1]


def count_corner_contacts(material: Material, periodic: bool = False) -> Tensor:
    """[B], for whole element fields in float64 on the CPU."""
    count = torch.ops.pixelfem._count_corner_contacts
    return torch.tensor([count(one.contiguous(), periodic, _CONTRAST) for one in material.modulus()], device="cpu")


class Trimming:
    """Gives the two elements of each contact whatever the ones beside them have. Refine the image first.

    Call it on every element field of the body, so that all describe the same geometry."""

    def __init__(self, material: Material, periodic: bool | Wraps = False) -> None:
        wraps = periodic if isinstance(periodic, tuple) else (periodic,) * material.ndim
        self._moves: list[tuple[int, Tensor, Tensor]] = []
        modulus = material.modulus()
        for down, right in combinations(range(1, material.ndim + 1), 2):
            falling, rising = _contacts(modulus, (down, right), wraps)
            from_right = falling | rising.roll(1, down)
            from_left = rising.roll(1, right) | falling.roll((1, 1), (down, right))
            self._moves.append((right, from_right, from_left))
            modulus = _moved(modulus, *self._moves[-1])

    def __call__(self, field: Tensor) -> Tensor:
        for move in self._moves:
            field = _moved(field, *move)
        return field


def _moved(field: Tensor, axis: int, from_right: Tensor, from_left: Tensor) -> Tensor:
    return torch.where(from_right, field.roll(-1, axis), torch.where(from_left, field.roll(1, axis), field))


def cut_corner_contacts(material: Material, periodic: bool = False) -> Material:
    """Returns the material after `Trimming`."""
    return material.map(Trimming(material, periodic))
