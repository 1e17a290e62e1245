"""Copies the arguments of a problem, so that nothing that the caller does to them later can reach it."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pixelfem._utils.torch_internals import may_be_transformed, version_of
from pixelfem.errors import PixelfemWarning
from pixelfem.materials.base import Material
from pixelfem.problem.periodic import Periodic

_UNCHANGING = (type(None), bool, int, float, str)
_STALE = (
    "a gradient goes to a tensor that was changed after its problem was built, and the problem has the old values; "
    "build the problem again after each change, such as in each step of an optimiser"
)


def _copy_of_tensor(tensor: Tensor) -> Tensor:
    if may_be_transformed():
        return tensor.clone()
    if not tensor.requires_grad:
        # A field that is broadcast stays so, and takes no memory.
        distinct = tensor[tuple(slice(None) if stride else slice(1) for stride in tensor.stride())]
        return distinct.clone().expand_as(tensor) if distinct.shape != tensor.shape else tensor.clone()
    copy, version = tensor.clone(), version_of(tensor)

    def warn_if_stale(_: Any) -> None:
        if version_of(tensor) != version:
            warnings.warn(_STALE, PixelfemWarning, stacklevel=2)

    if copy.grad_fn is not None:
        copy.grad_fn.register_prehook(warn_if_stale)
    return copy


def snapshot(data: Any) -> Any:
    """Returns a copy of an argument, with all its tensors, arrays and lists. Gradients still reach the original.

    A function cannot be copied. It is called as the problem is built, and `check_mesh` makes sure that it still gives
    the same."""
    if isinstance(data, _UNCHANGING) or torch.compiler.is_compiling():
        return data
    if isinstance(data, Tensor):
        return _copy_of_tensor(data)
    if isinstance(data, np.ndarray):
        return data.copy()
    if isinstance(data, Material | Periodic):
        return data.map(_copy_of_tensor)
    if isinstance(data, Mapping):
        return {key: snapshot(part) for key, part in data.items()}
    if type(data) in (list, tuple):
        return type(data)(map(snapshot, data))
    if dataclasses.is_dataclass(data) and not isinstance(data, type) and not callable(data):
        changeable = {name: snapshot(part) for name, part in vars(data).items() if not isinstance(part, _UNCHANGING)}
        return dataclasses.replace(data, **changeable) if changeable else data
    return data
