"""Fields on a grid whose opposite sides are one. `wraps` says for each of the last axes whether it is periodic.

Along such an axis an element field has no repeated entry, and a nodal field repeats its first layer as its last.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pixelfem.grid.masks import sum_to_nodes

Wraps = tuple[bool, ...]


def periodic_axes(wraps: Wraps) -> list[int]:
    """Returns the periodic axes, counted from the end."""
    return [axis for axis, is_periodic in enumerate(wraps, -len(wraps)) if is_periodic]


def across_sides(nodes: Tensor, wraps: Wraps) -> Tensor:
    """Gives both copies of each node on a periodic side their sum, or in a mask whether either is set."""
    for axis in periodic_axes(wraps):
        first, middle, last = nodes.split([1, nodes.shape[axis] - 2, 1], axis)
        nodes = torch.cat([first + last, middle, first + last], axis)
    return nodes


def mean_around_nodes(elements: Tensor, inside: Tensor, wraps: Wraps) -> Tensor:
    """Returns for each node the mean over the elements `inside` around it, of a field that is zero in the others."""
    sums, counts = (across_sides(sum_to_nodes(one, len(wraps)), wraps) for one in (elements, inside.to(elements.dtype)))
    return sums / counts.clamp(min=1)


def without_copies(nodes: Tensor, axes: Sequence[int]) -> Tensor:
    """Returns a nodal field whose last layer along these axes is zero."""
    for axis in axes:
        kept, last = nodes.split([nodes.shape[axis] - 1, 1], axis)
        nodes = torch.cat([kept, torch.zeros_like(last)], axis)
    return nodes


def extended(elements: Any, wraps: Wraps, reach: int) -> Any:
    """Returns an element field, as a tensor or an array, with so many more layers beyond each periodic side."""
    for axis in periodic_axes(wraps):
        index = np.arange(-reach, elements.shape[axis] + reach) % elements.shape[axis]
        elements = elements[(..., index.tolist(), *[slice(None)] * (-1 - axis))]
    return elements


def trimmed(elements: Any, wraps: Wraps, reach: int) -> Any:
    """Undoes `extended`."""
    return elements[(..., *(slice(reach, -reach) if is_periodic else slice(None) for is_periodic in wraps))]


def surrounded(elements: NDArray[Any], wraps: Wraps) -> NDArray[Any]:
    """Returns an element field with one more layer on every side: zeros, or beyond a periodic side what lies there."""
    margins = [(0, 0)] * (elements.ndim - len(wraps)) + [(0, 0) if is_periodic else (1, 1) for is_periodic in wraps]
    return np.pad(extended(elements, wraps, 1), margins)


def filter_modes(wraps: Wraps, otherwise: str) -> list[str]:
    """Returns the `mode` of a SciPy filter for each axis."""
    return ["wrap" if is_periodic else otherwise for is_periodic in wraps]


def filtered_nodes(nodes: NDArray[Any], wraps: Wraps, apply: Callable[..., NDArray[Any]]) -> NDArray[Any]:
    """Applies a SciPy filter to a nodal field whose copies are equal."""
    distinct = nodes[tuple(slice(-1) if is_periodic else slice(None) for is_periodic in wraps)]
    filtered = apply(distinct, mode=filter_modes(wraps, "reflect"))
    return np.pad(filtered, [(0, int(is_periodic)) for is_periodic in wraps], mode="wrap")


def label_parts(mask: NDArray[np.bool_], wraps: Wraps) -> NDArray[np.intp]:
    """Numbers the parts of a mask of elements that hang together along facets, from 1. The rest is 0."""
    from scipy.ndimage import label
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    labels, count = label(mask)
    if not any(wraps):
        return labels
    first, last = (np.concatenate([labels.take(end, axis).ravel() for axis in periodic_axes(wraps)]) for end in (0, -1))
    touch = (first > 0) & (last > 0)
    links = coo_array((np.ones(touch.sum()), (first[touch], last[touch])), shape=(count + 1, count + 1))
    return connected_components(links, directed=False)[1][labels]
