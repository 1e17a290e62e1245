"""The amounts of boundaries and sources, in each shape that users give them."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pixelfem._utils.tensors import as_tensor, moved
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.grid.grid import Grid, axis_of
from pixelfem.grid.masks import ends_along, sum_to_nodes
from pixelfem.materials.base import element_field, fitted, is_uniform


def parts_of(vector: Any, count: int, name: str, grid: Grid, hint: str = "") -> Sequence[Any]:
    """Returns the amounts of a vector. It lists them along its first axis, or is a nodal field [B, C, nodes]."""
    shape = tuple(getattr(vector, "shape", ()))
    if shape[1:] == (count, *grid.shape):
        if shape[0] != count:
            return [vector[:, component] for component in range(count)]
        message = (
            f"{name} has shape {list(shape)}, and its first axis is taken for the directions; if it is a nodal field "
            "[B, C, nodes], pass field.unbind(1)"
        )
        warnings.warn(message, PixelfemWarning, stacklevel=6)
    is_sized = not isinstance(vector, str) and hasattr(vector, "__len__") and getattr(vector, "ndim", 1) > 0
    if not is_sized or len(vector) != count:
        noun = "pair" if count == 2 else "triple"
        raise InputError(f"{name} must be a {noun} of amounts: {', '.join('xyz'[:count])}{hint}")
    return list(vector)


def element_or_nodal_field(data: Any, name: str, grid: Grid, like: Tensor) -> Tensor:
    """Returns [B or 1, elements], [B or 1, nodes], or numbers that broadcast over either. A function is called at the
    centres of the elements."""
    field = as_tensor(data(*grid.of_centres().coordinates(like)) if callable(data) else data, name)
    is_nodal = field.shape[-grid.ndim :] == grid.shape
    field = fitted(element_field(field, name), grid.shape if is_nodal else grid.cells)
    if field.dim() != 1 + grid.ndim or not (is_uniform(field) or field.shape[1:] in (grid.cells, grid.shape)):
        raise InputError(f"{name} has shape {list(field.shape)}; pass a number, or one value per element or per node")
    return moved(field, like.device, like.dtype)


def nodal_integrals(density: Tensor, inside: Tensor, fill: Tensor | None, grid: Grid) -> Tensor:
    """Returns [B or 1, nodes]: the integral over the body of each node's shape function times a density, which is an
    element field, or a nodal one that the shape functions interpolate."""

    def within_body(field: Tensor) -> Tensor:
        return torch.where(inside, field, 0) if fill is None else field * fill

    def integrated(field: Tensor, direction: int) -> Tensor:
        """The mass matrix of an element is a product of one for each direction."""
        if direction == grid.ndim:
            return within_body(field)
        low, high = ends_along(field, axis_of(direction))
        at_low = integrated(low / 3 + high / 6, direction + 1)
        at_high = integrated(low / 6 + high / 3, direction + 1)
        margins = [0, 0] * direction
        return torch.nn.functional.pad(at_low, [*margins, 0, 1]) + torch.nn.functional.pad(at_high, [*margins, 1, 0])

    if density.shape[1:] == grid.shape:
        return integrated(density, 0) * grid.element_measure
    return sum_to_nodes(within_body(density), grid.ndim) * (grid.element_measure / 2**grid.ndim)
