"""Every private name of torch that pixelfem uses. No other module may name one.

A release of torch may drop any of them. So each is looked up here, and has a slower public substitute, or else raises
when the one feature that needs it is used.
"""

import importlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.distributions import Distribution

MISSING: list[str] = []


def _find(module: str, name: str, substitute: Any = None) -> Any:
    """Returns a name of a module, which may have dots. If torch lacks it, notes that and returns the substitute."""
    try:
        return reduce(getattr, name.split("."), importlib.import_module(module))
    except (ImportError, AttributeError):
        MISSING.append(f"{module}.{name}")
        return substitute


def _unavailable(feature: str) -> RuntimeError:
    return RuntimeError(
        f"{feature} needs a name that torch {torch.__version__} does not have ({', '.join(MISSING)}); "
        "upgrade pixelfem, or use an earlier torch"
    )


# Dispatch

_BelowAutograd = _find("torch", "_C._AutoDispatchBelowAutograd")


def below_autograd(op: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """Runs an op's kernel without passing through its derivative rules."""
    if _BelowAutograd is None:
        with torch.inference_mode():
            result = op(*arguments)
        return result.clone()
    with _BelowAutograd():
        return op(*arguments)


def _any_requires_grad(*arguments: Any) -> bool:
    return any(isinstance(one, Tensor) and one.requires_grad for one in arguments)


any_requires_grad: Callable[..., bool] = _find("torch", "_C._any_requires_grad", _any_requires_grad)


def direct_apply(function: type[torch.autograd.Function]) -> Callable[..., Tensor]:
    """Returns `function.apply` without its search for the wrappers of torch.func."""
    return getattr(super(torch.autograd.Function, function), "apply", function.apply)


def version_of(tensor: Tensor) -> int | None:
    """Returns how often torch has changed the tensor in place, or None if it does not say."""
    return getattr(tensor, "_version", None)


# Forward mode

_counts_dual_levels = _find("torch.autograd.forward_ad", "_current_level") is not None
_set_forward_grad = _find("torch.autograd.forward_ad", "_set_fwd_grad_enabled")


def may_be_in_dual_level() -> bool:
    """Whether Python has entered forward mode. If torch does not say, it may have."""
    return not _counts_dual_levels or forward_ad._current_level >= 0


def forward_grad_enabled() -> AbstractContextManager[None]:
    """Turns forward mode back on inside a Function's `jvp`."""
    if _set_forward_grad is None:
        raise _unavailable("forward mode through pixelfem's ops")
    return _set_forward_grad(True)


# torch.func

may_be_transformed: Callable[[], bool] = _find("torch", "_C._are_functorch_transforms_active", lambda: True)
is_legacy_batch: Callable[[Tensor], bool] = _find("torch", "_C._functorch.is_legacy_batchedtensor", lambda _: False)
ignoring_transforms: Callable[[], AbstractContextManager[None]] = _find("torch", "_C._DisableFuncTorch", nullcontext)
_interpreter_stack = _find("torch", "_C._functorch.get_interpreter_stack")
_clear_interpreter_stack = _find("torch._functorch.pyfunctorch", "temporarily_clear_interpreter_stack")


@contextmanager
def outside_transforms(tensors: list[Tensor]) -> Iterator[None]:
    """Suspends the transforms of torch.func, which may be following these tensors."""
    is_transformed = any(torch.func.debug_unwrap(one) is not one for one in tensors)
    if is_transformed and not (_interpreter_stack and _clear_interpreter_stack):
        raise _unavailable("pixelfem.solve inside torch.func")
    with (_clear_interpreter_stack or nullcontext)():
        yield


def active_transforms() -> list[str]:
    """Returns the kinds of the running transforms of torch.func, such as "Grad", "Jvp" or "Vmap"."""
    interpreters = _interpreter_stack() if _interpreter_stack else None
    return [interpreter.key().name for interpreter in interpreters or []]


def implement_before_transforms(library: torch.library.Library, op: Any, function: Callable[..., Tensor]) -> None:
    """Registers `function` for the moment before any transform of torch.func has looked at a call of `op`."""
    with suppress(RuntimeError):  # without this key, torch itself refuses the op inside a transform
        library.impl(op, function, "FuncTorchDynamicLayerFrontMode")


# Data loaders and compiled modules

_collate_functions = _find("torch.utils.data._utils.collate", "default_collate_fn_map", {})


def register_collation(kind: type, collate: Callable[..., Any]) -> None:
    """Lets a DataLoader batch this type without a `collate_fn`."""
    _collate_functions[kind] = collate


def uncompiled_name(name: str) -> str:
    """Returns a weight's name without the wrapper that torch.compile puts around a module."""
    return name.replace("._orig_mod.", ".")


# Pyro


@contextmanager
def keeping_validation_flag() -> Iterator[None]:
    """Puts back whether torch's distributions check their arguments, which Pyro changes."""
    before = getattr(Distribution, "_validate_args", __debug__)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)
