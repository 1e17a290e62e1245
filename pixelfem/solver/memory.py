"""Refuses a solve that cannot fit in memory, before it starts."""

import math

import torch

from pixelfem._utils.limits import available_memory, bytes_per_node
from pixelfem.errors import InputError
from pixelfem.grid.grid import shape_text
from pixelfem.problem.problem import Problem

# Reading the limits takes longer than a small solve.
_UNCHECKED_BYTES = 10**8


def _available_on(device: torch.device) -> float:
    return torch.cuda.mem_get_info(device)[1] if device.type == "cuda" else available_memory()


def has_room(problem: Problem, bytes_per_node: int) -> bool:
    needed = len(problem) * math.prod(problem.shape) * bytes_per_node
    return needed <= _UNCHECKED_BYTES or needed <= _available_on(problem.device)


def require_room_to_solve(problem: Problem) -> None:
    each = math.prod(problem.shape) * bytes_per_node(problem.components, problem.grid.ndim)
    if (needed := each * len(problem)) <= _UNCHECKED_BYTES or problem.device.type not in ("cpu", "cuda"):
        return
    on_gpu, available = problem.device.type == "cuda", _available_on(problem.device)
    if needed <= available:
        return
    factor = (max(available, 0) / each) ** (1 / problem.grid.ndim)
    smaller = shape_text([int(size * factor) for size in problem.shape])
    remedy = f"Solve {int(available // each)} at a time" if factor >= 1 else f"Crop or shrink it to {smaller} nodes"
    raise InputError(
        f"solving {len(problem)} on {shape_text(problem.shape)} nodes would need about {needed / 1e9:.3g} GB of "
        f"memory, and {available / 1e9:.3g} GB is available{' on the GPU' * on_gpu}. {remedy}, which would fit"
    )
