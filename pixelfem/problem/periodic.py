"""Periodic cells. Along a periodic axis the last layer of nodes repeats the first, up to the mean gradient."""

import copy
import warnings
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from pixelfem._utils.tensors import as_tensor, first_true, require_finite
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.grid.grid import DIRECTIONS, Grid, Shape, Spacing, axis_of, sign_of
from pixelfem.grid.masks import ends_along
from pixelfem.grid.torus import Wraps


class Periodic:
    """Makes a problem periodic along some directions or all.

    Args:
        gradient: the mean gradient: (du/dx, du/dy) for diffusion, and for elasticity [[dux/dx, dux/dy],
            [duy/dx, duy/dy]], which may be a strain. A volume has a third of each. A leading dimension gives one per
            problem. Its part along a direction that is not periodic has no effect.
        x: whether the left and right sides are one.
        y: the same for the bottom and the top.
        z: the same for the back and the front, which by default they are in a volume.

    Raises:
        InputError: no direction is periodic, or the gradient is not finite.

    Example:
        >>> cell = pf.Problem(pf.Diffusion(2.0), shape=(9, 9), periodic=pf.Periodic((1, 0)))
        >>> round(pf.solve(cell).flux[0, 0].mean().item(), 6)
        -2.0
    """

    def __init__(self, gradient: Any = 0.0, *, x: bool = True, y: bool = True, z: bool | None = None) -> None:
        self.gradient, self.x, self.y, self.z = as_tensor(gradient, "gradient"), bool(x), bool(y), z
        require_finite(self.gradient, "gradient")
        self.ndim = 3 if self.gradient.shape[-1:] == (3,) else 2
        if not (z or self.directions):
            raise InputError("Periodic needs x=True, y=True or z=True; leave it out for a problem with sides")
        is_dropped = self.gradient.shape[-1:] == (self.ndim,) and first_true(self.gradient != 0) is not None
        if is_dropped and first_true(self.gradient[..., self.directions] != 0) is None:
            warnings.warn("the gradient is along no periodic direction, so it has no effect", PixelfemWarning, 2)

    @property
    def directions(self) -> list[int]:
        """The periodic ones, with 0 for x."""
        return [
            direction for direction, wraps in enumerate((self.x, self.y, self.z is not False)[: self.ndim]) if wraps
        ]

    def map(self, function: Callable[[Tensor], Tensor]) -> "Periodic":
        """Returns a copy with `function` applied to the gradient."""
        changed = copy.copy(self)
        changed.gradient = function(self.gradient)
        return changed

    def for_components(self, components: int, ndim: int = 2) -> "Periodic":
        """Returns a copy for a field of so many `components` in `ndim` dimensions, with a gradient [B or 1, C, d].

        Raises:
            InputError: the gradient has another shape, or an image is to be periodic in z.
        """
        shape, is_row = self.gradient.shape, components == 1 and self.gradient.shape[-1:] == (ndim,)
        if self.z and ndim < 3:
            raise InputError("an image cannot be periodic along z; leave z out")
        if not shape and self.gradient == 0:
            changed = self.map(lambda gradient: gradient.expand(1, components, ndim))
        elif (shape[-2:] == (components, ndim) and len(shape) <= 3) or (is_row and len(shape) < 3):
            changed = self.map(lambda gradient: gradient.reshape(-1, components, ndim))
        else:
            one = ndim if components == 1 else f"{ndim}, {ndim}"
            raise InputError(
                f"the periodic gradient has shape {list(shape)}; for this material pass [{one}] or [B, {one}]"
            )
        changed.ndim = ndim
        return changed

    def fold(self, field: Tensor) -> Tensor:
        """Returns a nodal `field` with its repeated nodes added to their originals, and cleared. Masks add by `or`."""
        for axis in map(axis_of, self.directions):
            first, middle, last = field.split([1, field.shape[axis] - 2, 1], axis)
            field = torch.cat([first + last, middle, torch.zeros_like(last)], axis)
        return field

    def unfold(self, field: Tensor) -> Tensor:
        """Returns a nodal `field` with the originals copied over the repeated nodes."""
        for axis in map(axis_of, self.directions):
            field = torch.cat([ends_along(field, axis)[0], field.narrow(axis, 0, 1)], axis)
        return field

    def _fold_in_place(self, field: Tensor) -> None:
        for axis in map(axis_of, self.directions):
            field.select(axis, 0).add_(field.select(axis, -1))
            field.select(axis, -1).zero_()

    def _repeat_in_place(self, u: Tensor, domain: Tensor, grid: Grid) -> None:
        """Sets the repeated nodes of the domain to their originals plus the jump."""
        for direction in self.directions:
            axis, jump = (
                axis_of(direction),
                self.gradient[..., direction] * (sign_of(direction) * grid.lengths[direction]),
            )
            repeated = u.select(axis, 0) + jump[(..., *[None] * (grid.ndim - 1))]
            u.select(axis, -1).copy_(torch.where(domain.select(axis, -1), repeated, 0))

    def jump(self, shape: Shape, spacing: Spacing) -> Tensor:
        """Returns what the mean gradient adds to each node, [B or 1, C, nodes], for this `shape` and `spacing`."""
        lengths, jumps = Grid(shape, spacing).lengths, []
        for direction in self.directions:
            line = self.gradient.new_zeros(shape[axis_of(direction)], *[1] * direction)
            line[-1] = sign_of(direction) * lengths[direction]
            jumps.append(self.gradient[(..., direction, *[None] * len(shape))] * line)
        return reduce(torch.add, jumps).expand(-1, -1, *shape)

    def __repr__(self) -> str:
        flags = (f"{name}={direction in self.directions}" for direction, name in enumerate(DIRECTIONS[: self.ndim]))
        return f"Periodic({', '.join(flags)})"


def wraps_of(periodic: Periodic | None, ndim: int) -> Wraps:
    """Returns for each axis of a grid's array whether it is periodic."""
    flags = (periodic.z is not False, periodic.y, periodic.x) if periodic else (False,) * 3
    return flags[-ndim:]
