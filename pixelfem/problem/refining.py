"""The same problem on a finer grid. It is built again from its arguments, since nodal loads cannot be refined."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from pixelfem._utils.tensors import as_tensor
from pixelfem.errors import InputError
from pixelfem.grid.grid import Grid
from pixelfem.grid.masks import refined
from pixelfem.grid.partial import sharpened, spread
from pixelfem.grid.regions import locate
from pixelfem.grid.torus import Wraps
from pixelfem.materials.base import Material
from pixelfem.problem.boundary import Boundary, prescribed_keys
from pixelfem.problem.cut import Cut
from pixelfem.problem.free_strain import ThermalStrain
from pixelfem.problem.periodic import wraps_of

# They are no part of a problem, so that a copy, which may have been changed, has none, and a pickle holds no function.
_builders: WeakKeyDictionary[Any, Callable[[int], Any]] = WeakKeyDictionary()


def remember(problem: Any, build: Callable[[int], Any]) -> None:
    if not torch.compiler.is_compiling():
        _builders[problem] = build


def finer(problem: Any, factor: int) -> Any:
    """With `factor` elements along each of the problem's own."""
    if problem not in _builders:
        raise InputError(
            "this problem was copied, indexed, moved or joined, so it cannot be refined; pass it as it was built"
        )
    return _builders[problem](factor)


def require_as_built(problem: Any) -> None:
    """Makes sure that the arguments still give this problem. A function among them may see other variables by now."""
    again = finer(problem, 1)
    if again.layout() != problem.layout() or not all(map(_are_equal, again.tensors(), problem.tensors())):
        raise InputError(
            "this problem has been changed since it was built, or a function among its arguments gives other values "
            "now, so finer grids would have another problem; build it again, and check it at once"
        )


def _are_equal(first: Tensor, second: Tensor) -> bool:
    """Up to rounding, which a polygon's grid has when it is laid out again."""
    if first.shape != second.shape or not first.is_floating_point() or not first.numel():
        return torch.equal(first, second)
    return bool((first - second).abs().max() <= torch.finfo(first.dtype).eps ** 0.5 * second.abs().max())


def on_finer_grid(data: Any, grid: Grid, factor: int) -> Any:
    """An argument of a problem, with its element fields repeated and its nodal ones interpolated."""

    def each(part: Any) -> Any:
        return on_finer_grid(part, grid, factor)

    if factor == 1:
        return data
    if isinstance(data, Material):
        return data.map(each)
    if isinstance(data, Boundary | ThermalStrain):
        return replace(data, **{field.name: each(getattr(data, field.name)) for field in fields(data)})
    if isinstance(data, Mapping):
        return {key: each(part) for key, part in data.items()}
    if isinstance(data, list | tuple):
        is_field = (
            len(data) > 0 and isinstance(data[0], list) and np.shape(data)[-grid.ndim :] in (grid.shape, grid.cells)
        )
        return each(np.array(data)) if is_field else [each(part) for part in data]
    if not isinstance(data, Tensor | np.ndarray) or data.shape[-grid.ndim :] not in (grid.shape, grid.cells):
        return data
    field = as_tensor(data, "a field").reshape(-1, *data.shape[-grid.ndim :])
    if field.shape[1:] == grid.cells:
        field = refined(field, factor)
    else:
        numbers, size = field.double() if field.dtype == torch.bool else field, grid.refined(factor).shape
        between = F.interpolate(numbers[None], size, mode=("bilinear", "trilinear")[grid.ndim - 2], align_corners=True)
        field = between[0] > 1 - 1e-6 if field.dtype == torch.bool else between[0]
    return field.reshape(*data.shape[: -grid.ndim], *field.shape[1:])


def _reaching(given: Boundary, finer: Boundary, fill: Tensor, grid: Grid, factor: int, wraps: Wraps) -> Boundary:
    """A loaded place keeps the partly filled pixels that it took in, though not their faces on the grid's sides."""
    if not given.conditions:
        return finer
    place = locate(given.where, grid, fill, given.label)
    if place.side or place.ends is not None or {*given.conditions} & {*prescribed_keys(1), *prescribed_keys(3)}:
        return finer
    nodes, wider = (on_finer_grid(mask, grid, factor) for mask in (place.nodes, spread(place.nodes, fill, wraps)))
    inner = (..., *(slice(None) if is_periodic else slice(1, -1) for is_periodic in wraps))
    nodes = nodes.expand_as(wider).clone()
    nodes[inner] = wider[inner]
    return replace(finer, where=nodes)


def rebuilt(make: Callable[..., Any], arguments: dict[str, Any], grid: Grid, factor: int) -> Any:
    if arguments["load"] is not None and as_tensor(arguments["load"], "load").count_nonzero():
        raise InputError("nodal loads cannot be moved to a finer grid; give them as boundaries and a source")
    again = on_finer_grid(arguments, grid, factor)
    if factor > 1 and isinstance(arguments["fill"], Tensor | np.ndarray | list):
        wraps = wraps_of(arguments["periodic"], grid.ndim)
        fill = Cut.of(arguments["fill"], grid, torch.zeros((), dtype=torch.float64, device="cpu")).fill.detach()
        again["fill"] = sharpened(fill.numpy(), grid, factor, wraps)
        pairs = zip(arguments["boundaries"], again["boundaries"], strict=True)
        again["boundaries"] = [_reaching(given, finer, fill, grid, factor, wraps) for given, finer in pairs]
    return make(**again, **grid.refined(factor)._asdict())
