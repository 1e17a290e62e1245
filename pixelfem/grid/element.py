"""The multilinear element with two Gauss points along each axis, as a tensor product, in any dimension.

Corners and Gauss points are in the order of an array's entries. A gradient is a list of element fields: the derivatives
along x, y and z of each component in turn. A flux has the same order.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import product
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from pixelfem.grid.grid import Spacing, axis_of, sign_of, steps_of
from pixelfem.grid.masks import ends_along, sum_to_nodes

Corner = tuple[int, ...]
Gradient = list[Tensor]

# The weight of the nearer end at a Gauss point.
NEAR = (1 + 1 / math.sqrt(3)) / 2


def corners(ndim: int) -> list[Corner]:
    return list(product((0, 1), repeat=ndim))


def _without(corner: Corner, axis: int) -> Corner:
    place = axis % len(corner)
    return corner[:place] + corner[place + 1 :]


def _interpolated(values: dict[Corner, Tensor]) -> dict[Corner, Tensor]:
    """From the corners to the Gauss points. It is its own transpose."""
    for axis in range(len(next(iter(values)))):
        values = {
            corner: torch.lerp(values[(*corner[:axis], 1 - corner[axis], *corner[axis + 1 :])], value, NEAR)
            for corner, value in values.items()
        }
    return values


def gauss_gradients(u: Tensor, inside: Tensor, spacing: Spacing = 1.0) -> list[Gradient]:
    """The gradient of a nodal field at each Gauss point; zero outside the domain."""
    ndim = u.dim() - 2
    points: dict[Corner, Gradient] = {point: [] for point in corners(ndim)}
    for component, (direction, step) in product(u.unbind(1), enumerate(steps_of(spacing, ndim))):
        axis = axis_of(direction)
        low, high = ends_along(component, axis)[:: sign_of(direction)]
        slope = high - low if step == 1 else (high - low) / step
        on_edges = {}
        for edge in corners(ndim - 1):
            part = slope
            for other, end in zip(_without(tuple(range(-ndim, 0)), axis), edge, strict=True):
                part = ends_along(part, other)[end]
            on_edges[edge] = torch.where(inside, part, 0)
        at_points = _interpolated(on_edges)
        for point, gradient in points.items():
            gradient.append(at_points[_without(point, axis)])
    return list(points.values())


def mean_slope(component: Tensor, direction: int, steps: Sequence[float]) -> Tensor:
    """The mean over each element of a nodal field's derivative in one direction."""
    low, high = ends_along(component, axis_of(direction))[:: sign_of(direction)]
    total = high - low
    for other in _without(tuple(range(-len(steps), 0)), axis_of(direction)):
        total = torch.add(*ends_along(total, other))
    return total / (steps[direction] * 2 ** (len(steps) - 1))


def slope_forces(flux: Tensor, direction: int, steps: Sequence[float]) -> Tensor:
    """The transpose of `mean_slope`, weighted by the element's measure."""
    axis, ndim = axis_of(direction), len(steps)
    share = sign_of(direction) * math.prod(steps) / (steps[direction] * 2 ** (ndim - 1))
    sums = sum_to_nodes(flux * share, _without(tuple(range(-ndim, 0)), axis))
    return torch.sub(*ends_along(F.pad(sums, [0, 0] * direction + [1, 1]), axis))


def mean_gradient(u: Tensor, inside: Tensor, spacing: Spacing = 1.0) -> Gradient:
    """The mean of `gauss_gradients` over the points, in a fraction of their memory."""
    steps = steps_of(spacing, u.dim() - 2)
    return [torch.where(inside, mean_slope(*pair, steps), 0) for pair in product(u.unbind(1), range(len(steps)))]


def mean_divergence(u: Tensor, spacing: Spacing) -> Tensor:
    steps = steps_of(spacing, u.dim() - 2)
    return reduce(torch.add, [mean_slope(part, direction, steps) for direction, part in enumerate(u.unbind(1))])


def assemble_mean(flux: Gradient, ndim: int, spacing: Spacing = 1.0) -> Tensor:
    """`assemble` of a flux that is the same at every point, in a fraction of the time."""
    forces = [slope_forces(part, place % ndim, steps_of(spacing, ndim)) for place, part in enumerate(flux)]
    return torch.stack([reduce(torch.add, forces[first : first + ndim]) for first in range(0, len(flux), ndim)], 1)


def pressure_forces(pressure: Tensor, spacing: Spacing) -> Tensor:
    """What a pressure within each element exerts on the nodes."""
    steps = steps_of(spacing, pressure.dim() - 1)
    return torch.stack([slope_forces(pressure, direction, steps) for direction in range(len(steps))], 1)


def assemble(fluxes: Sequence[Gradient], spacing: Spacing = 1.0) -> Tensor:
    """The nodal integral of B^T flux: the transpose of `gauss_gradients`, weighted by each point's measure."""
    ndim = len(fluxes).bit_length() - 1
    steps, components = steps_of(spacing, ndim), []
    for first in range(0, len(fluxes[0]), ndim):
        forces: dict[Corner, Tensor] = {}
        for direction, step in enumerate(steps):
            axis, sums = axis_of(direction), defaultdict(list)
            for point, flux in zip(corners(ndim), fluxes, strict=True):
                sums[_without(point, axis)].append(flux[first + direction])
            on_edges = _interpolated({edge: torch.add(*pair) for edge, pair in sums.items()})
            ratio = steps[0] / step if isinstance(spacing, tuple | list) else 1
            for corner in corners(ndim):
                force, sign = on_edges[_without(corner, axis)], sign_of(direction) * (2 * corner[axis] - 1)
                if direction:
                    forces[corner] = torch.add(forces[corner], force, alpha=sign * ratio)
                else:
                    forces[corner] = force if sign > 0 else -force
        padded = [F.pad(force, [n for end in corner[::-1] for n in (end, 1 - end)]) for corner, force in forces.items()]
        components.append(reduce(torch.add, padded))
    return torch.stack(components, 1) * (math.prod(steps[1:]) / len(fluxes))


def integrate(densities: Sequence[Tensor], spacing: Spacing = 1.0) -> Tensor:
    """The integral over each problem of a quantity given at the Gauss points, [B]."""
    measure = math.prod(steps_of(spacing, len(densities).bit_length() - 1))
    return reduce(torch.add, densities).flatten(1).sum(1) * (measure / len(densities))


def integrate_on_facets(at_corners: Any, measures: Any) -> Any:
    """Each corner's shape function times a multilinear quantity [..., corners, F], over facets of these measures.
    It takes tensors or arrays."""
    count = at_corners.shape[-2]
    for axis in range(ndim := count.bit_length() - 1):
        pairs = at_corners.reshape(*at_corners.shape[:-2], 2**axis, 2, count // 2 ** (axis + 1), at_corners.shape[-1])
        at_corners = (pairs + pairs.sum(-3)[..., None, :, :]).reshape(at_corners.shape)
    return at_corners * (measures / 6**ndim)


def corner_gradients(u: Tensor, spacing: Spacing) -> Iterator[Gradient]:
    """Yields the gradient of a nodal field at each corner of the elements. All are views of the same few fields."""
    ndim = u.dim() - 2
    slopes = []
    for component, (direction, step) in product(u.unbind(1), enumerate(steps_of(spacing, ndim))):
        low, high = ends_along(component, axis_of(direction))[:: sign_of(direction)]
        slopes.append((axis_of(direction), (high - low) / step))
    for corner in corners(ndim):
        gradient = []
        for axis, slope in slopes:
            for other in _without(tuple(range(-ndim, 0)), axis):
                slope = ends_along(slope, other)[corner[other]]
            gradient.append(slope)
        yield gradient
