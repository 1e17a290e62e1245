"""Between the nodes and the elements of fields and masks. `axes` count from the end; a number means that many."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]
Floats = NDArray[np.float64]


def _axes(axes: int | Sequence[int]) -> Sequence[int]:
    return range(-axes, 0) if isinstance(axes, int) else axes


def ends_along(field: Any, axis: int) -> tuple[Any, Any]:
    """A tensor or an array without its last, and without its first layer."""
    rest = [slice(None)] * (-1 - axis)
    return field[(..., slice(-1), *rest)], field[(..., slice(1, None), *rest)]


def sum_to_nodes(elements: Tensor, axes: int | Sequence[int] = 2) -> Tensor:
    """For each node, the sum over the elements around it; for a mask, whether any is set."""
    padding = [int(axis in _axes(axes)) for axis in range(-1, min(_axes(axes)) - 1, -1) for _ in range(2)]
    join = torch.bitwise_or if elements.dtype == torch.bool else torch.add  # torch adds masks five times slower
    field = F.pad(elements, padding)
    for axis in _axes(axes):
        field = join(*ends_along(field, axis)[::-1])
    return field


def mean_to_nodes(elements: Tensor, inside: Tensor, axes: int | Sequence[int] = 2) -> Tensor:
    """For each node, the mean over the elements `inside` around it, of a field that is zero in the others."""
    return sum_to_nodes(elements, axes) / sum_to_nodes(inside.to(elements.dtype), axes).clamp(min=1)


def mean_of_corners(nodes: Tensor, axes: int | Sequence[int] = 2) -> Tensor:
    """For each element, the mean of a nodal field."""
    for axis in _axes(axes):
        nodes = torch.lerp(*ends_along(nodes, axis), 0.5)
    return nodes


def elements_within(nodes: Any, axes: int | Sequence[int] = 2) -> Any:
    """The elements that have all their corners in a mask of nodes."""
    for axis in _axes(axes):
        first, second = ends_along(nodes, axis)
        nodes = first & second
    return nodes


def refined(field: Tensor, factor: int) -> Tensor:
    """A batch of element fields, with `factor` elements along each of the old ones."""
    for axis in range(1, field.dim()) if factor > 1 else ():
        field = field.repeat_interleave(factor, axis)
    return field


def largest_parts(inside: Mask, count: int = 1) -> Mask:
    """The elements of the largest parts that hang together along facets."""
    from scipy.ndimage import label

    labels, found = label(inside)
    if found <= count:
        return inside
    return np.isin(labels, 1 + np.bincount(labels.ravel())[1:].argsort(kind="stable")[-count:])
