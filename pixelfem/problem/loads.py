"""The same body under other loads, prescribed values or mean gradients."""

import copy
from typing import Any

import torch
from torch import Tensor

from pixelfem._utils.tensors import as_tensor, common_batch, moved, require_finite
from pixelfem.errors import InputError
from pixelfem.problem.periodic import Periodic
from pixelfem.problem.problem import Problem


def _nodal(data: Any, name: str, problem: Problem) -> Tensor:
    field = as_tensor(data, name)
    if field.shape[1:] != problem.values.shape[1:]:
        wanted = ", ".join(map(str, problem.values.shape[1:]))
        raise InputError(f"{name} has shape {list(field.shape)}, but the problem needs [B or 1, {wanted}]")
    require_finite(field, name)
    return moved(field, problem.device, problem.dtype)


def _periodic(gradient: Any, problem: Problem) -> Periodic:
    if not problem.periodic:
        raise InputError("only a periodic problem has a mean gradient; build it with periodic=pixelfem.Periodic()")
    given = Periodic(gradient, x=problem.periodic.x, y=problem.periodic.y, z=problem.periodic.z)
    return given.for_components(problem.components, problem.grid.ndim).map(
        lambda tensor: moved(tensor, problem.device, problem.dtype)
    )


def with_loads(problem: Problem, load: Any = None, values: Any = None, gradient: Any = None) -> Problem:
    """Each of the three replaces the problem's own, unless it is None."""
    if load is None and values is None and gradient is None:
        return problem
    changed, sizes = copy.copy(problem), {"the problem": len(problem)}
    if load is not None:
        changed.load = _nodal(load, "load", problem)
        sizes["load"] = len(changed.load)
        changed.boundaries = {
            name: region._replace(load=torch.zeros_like(region.load)) for name, region in problem.boundaries.items()
        }
    if values is not None:
        changed.values = _nodal(values, "values", problem)
        sizes["values"] = len(changed.values)
    if gradient is not None:
        changed.periodic = _periodic(gradient, problem)
        sizes["gradient"] = len(changed.periodic.gradient)
    batch = common_batch(sizes)
    changed.fixed, changed.free, changed.values, changed.load = (
        field.expand(batch, *field.shape[1:]) for field in (changed.fixed, changed.free, changed.values, changed.load)
    )
    if changed.periodic and (values is not None or gradient is not None) and changed.fixed.count_nonzero():
        if values is None:  # the copies follow the new gradient
            changed.values = changed.periodic.unfold(changed.values) + changed.periodic.jump(
                problem.shape, problem.spacing
            )
        changed._wrap_around(changed.periodic)
    return changed
