"""Turns what users pass into tensors, and checks their values."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pixelfem._utils.torch_internals import ignoring_transforms, may_be_in_dual_level, may_be_transformed
from pixelfem.errors import InputError

FLOAT_TYPES = (torch.float32, torch.float64)

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def uncompiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For work that looks at values. `torch.compiler.disable` alone would import the compiler with pixelfem."""

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        chosen = torch.compiler.disable(function) if torch.compiler.is_compiling() else function
        return chosen(*arguments, **options)

    return call


def as_tensor(data: Any, name: str) -> Tensor:
    """A tensor as it is. Numbers and arrays go on the CPU with NumPy's dtype, so that a float keeps its 64 bits."""
    if isinstance(data, Tensor):
        if data.is_complex():
            raise InputError(f"{name} is complex; pass real numbers")
        return data
    if isinstance(data, float | int) and not isinstance(data, bool):
        return torch.tensor(data, dtype=torch.float64, device="cpu")
    if isinstance(data, list | tuple) and any(isinstance(item, Tensor | list | tuple) for item in data):
        try:
            return torch.stack(together([as_tensor(item, name) for item in data]))
        except RuntimeError:
            raise InputError(f"{name} has parts of different sizes; make them equal") from None
    array = np.asarray(data)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be a number, an array or a tensor, got {type(data).__name__}")
    dtype = np.float64 if array.dtype.kind in "iu" else array.dtype.newbyteorder("=")
    return torch.from_numpy(np.array(array, dtype=dtype, order="C"))


def together(tensors: list[Tensor]) -> list[Tensor]:
    """On one device. Those on the CPU, such as plain numbers, join one that is elsewhere and take its dtype."""
    like = next((tensor for tensor in tensors if not tensor.is_cpu), None)
    if like is None:
        return tensors
    dtype = like.dtype if like.is_floating_point() else torch.float32
    return [moved(tensor, like.device, dtype) if tensor.is_cpu else tensor for tensor in tensors]


def per_problem(numbers: Tensor, like: Tensor) -> Tensor:
    """Numbers [B], shaped to broadcast over the fields `like`."""
    return numbers.reshape(-1, *[1] * (like.dim() - 1))


def per_node(numbers: Tensor, like: Tensor) -> Tensor:
    """Numbers [..., C], shaped to broadcast over the nodal fields `like`."""
    return numbers.reshape(*numbers.shape, *[1] * (like.dim() - 2))


def row_numbers(index: Any, count: int) -> list[int]:
    """The rows of a batch that an index, a slice, a list of indices or a mask selects."""
    if not isinstance(index, slice):
        index = np.asarray(index.cpu() if isinstance(index, Tensor) else index)
        index = index if index.size else index.astype(np.intp)
    return np.arange(count)[index].reshape(-1).tolist()


def two_sum(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """The rounded sum, and exactly what the rounding left out (Knuth)."""
    total = first + second
    with torch.no_grad():
        from_second = total - first
        return total, (first - (total - from_second)).add_(second - from_second)


def has_float64(device: torch.device) -> bool:
    """Apple's GPUs have none."""
    if device.type in ("cpu", "cuda"):
        return True
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def moved(tensor: Tensor, device: torch.device | str | None, dtype: torch.dtype | None) -> Tensor:
    """`tensor.to(device, dtype)`, in the order that never puts float64 on a device on the way."""
    if dtype == torch.float64:
        return tensor.to(device=device).to(dtype=dtype)
    return tensor.to(dtype=dtype).to(device=device)


def any_along(mask: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """`mask.any(dim)`, which torch does not vectorise."""
    return mask.to(torch.uint8).amax(dim).bool()


def to_numpy(tensor: Tensor) -> NDArray[Any]:
    """Its values, also from inside torch.func.grad or jvp."""
    plain = torch.func.debug_unwrap(tensor)
    if plain.shape != tensor.shape:
        raise InputError("facets cannot be found inside vmap; give the Problem a batch instead")
    with ignoring_transforms():
        return plain.detach().cpu().numpy()


def is_plain(*tensors: Tensor) -> bool:
    """Whether a result of these can be kept for later: nothing takes derivatives, and changes to them are counted."""
    if torch.is_inference_mode_enabled() or may_be_transformed() or may_be_in_dual_level():
        return False
    return not any(one.requires_grad or one.is_inference() for one in tensors)


def first_true(mask: Tensor) -> list[int] | None:
    """The index of the first true entry. Traced tensors have no values to look at, so they have none."""
    if torch.compiler.is_compiling() or mask.is_meta:
        return None
    mask = torch.func.debug_unwrap(mask)
    return mask.nonzero()[0].tolist() if mask.count_nonzero() else None


def refuse(mask: Tensor, cause: str, remedy: str) -> None:
    if (index := first_true(mask)) is not None:
        raise InputError(f"{cause}{f' at index {index}' if mask.numel() > 1 else ''}; {remedy}")


def require_finite(tensor: Tensor, name: str) -> None:
    # A finite sum clears every term, in a tenth of the time.
    if tensor.is_floating_point() and first_true(~tensor.detach().sum().isfinite()) is not None:
        refuse(~tensor.isfinite(), f"{name} has a NaN or an infinity", "replace it with a finite number")


def common_batch(sizes: dict[str, int]) -> int:
    """The batch size of things that each have it, or 1."""
    named = {name: size for name, size in sizes.items() if size != 1}
    if len(set(named.values())) > 1:
        listed = ", ".join(f"{name} has {size}" for name, size in named.items())
        raise InputError(f"the batch sizes differ: {listed}; give each the same size, or 1")
    return next(iter(named.values()), 1)
