"""What torch needs to know about the compiled ops beyond their kernels: shapes, autocast, and other devices."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pixelfem.errors import PixelfemWarning
from pixelfem.grid.grid import axes_text, shape_text
from pixelfem.ops import enhanced, reference
from pixelfem.ops.laws import OPS, Law, Result
from pixelfem.ops.library import has_kernels


@dataclass(slots=True)
class Form:
    """One derivative of one law's energy. Its tensors are u, then the directions, then the coefficients."""

    law: Law
    result: Result
    parameters: tuple[Any, ...]

    def split(self, tensors: Sequence[Any]) -> tuple[Any, list[Any], list[Any]]:
        count = self.law.coefficients
        return tensors[0], list(tensors[1:-count]), list(tensors[-count:])

    def op(self, tensors: Sequence[Tensor]) -> Callable[..., Tensor] | None:
        """The fused op for this many directions, if there is one."""
        return OPS.get((self.law, self.result, len(tensors) - 1 - self.law.coefficients))

    def by_reference(self, *tensors: Tensor) -> Tensor:
        u, directions, coefficients = self.split(tensors)
        name = self.law.name.removeprefix("enhanced_")
        module = reference if name == self.law.name else enhanced

        def run(kernel: str, *fields: Tensor) -> Tensor:
            return getattr(module, f"{name}_{kernel}")(*fields, *self.parameters)

        if self.result is Result.TOTAL:
            return run("energy", u, *coefficients)
        if self.result is Result.NODAL:
            return reference.nodal_derivative(lambda field: run("residual", field, *coefficients), u, directions)
        energy, residual = partial(run, "energy"), partial(run, "residual")
        return reference.element_derivative(energy, residual, u, directions, coefficients)


class Signature(NamedTuple):
    """Reads the arguments that the dispatcher passes to one op."""

    law: Law
    result: Result
    directions: int

    def parse(self, arguments: Sequence[Any]) -> tuple[Form, Sequence[Tensor]]:
        count = 1 + self.directions + self.law.coefficients
        return Form(self.law, self.result, tuple(arguments[count:])), arguments[:count]


def check_arguments(form: Form, tensors: Sequence[Tensor]) -> None:
    """The library's checks, for the calls that never reach it."""
    u, directions, coefficients = form.split(tensors)
    ndim = form.law.ndim
    if u.dim() != 2 + ndim or u.shape[1] != form.law.components or any(size < 2 for size in u.shape[2:]):
        raise RuntimeError(
            f"pixelfem: {form.law.name} needs u of shape [B, {form.law.components}, {axes_text(ndim)}] with at least "
            f"{shape_text([2] * ndim)} nodes, got {list(u.shape)}"
        )
    if form.law.suffix and len(form.parameters[0]) != ndim:
        raise RuntimeError(f"pixelfem: spacing must be {ndim} numbers, got {len(form.parameters[0])}")
    elements = tuple(size - 1 for size in u.shape[2:])
    for field in coefficients:
        if field.shape[1:] != elements or not (field.shape[0] == 1 or field.shape[0] == u.shape[0]):
            raise RuntimeError(
                f"pixelfem: a coefficient needs one value per element, shape [B or 1, {axes_text(ndim, ' - 1')}] for "
                f"u of shape {list(u.shape)}, got {list(field.shape)}"
            )
    if any(v.shape != u.shape for v in directions):
        raise RuntimeError(f"pixelfem: v must have the shape of u, {list(u.shape)}")
    for other in tensors[1:]:
        if other.dtype != u.dtype or other.device != u.device:
            raise RuntimeError(
                f"pixelfem: u has dtype {u.dtype} on device {u.device}, but another argument has {other.dtype} on "
                f"{other.device}; convert it with .to(u)"
            )


def _output_like(signature: Signature, *arguments: Any) -> Tensor:
    form, tensors = signature.parse(arguments)
    check_arguments(form, tensors)
    u = tensors[0]
    if form.result is Result.ELEMENT:
        return u.new_empty(u.shape[0], form.law.coefficients, *(size - 1 for size in u.shape[2:]))
    return u.new_empty(u.shape if form.result is Result.NODAL else u.shape[:1])


def needs_reference(u: Tensor) -> bool:
    return not (u.is_cpu or u.is_meta or has_kernels(u.device))


def on_other_device(signature: Signature, *arguments: Any) -> Tensor:
    form, tensors = signature.parse(arguments)
    check_arguments(form, tensors)
    if tensors[0].is_cuda:
        message = "pixelfem was built without CUDA, so the slower reference implementation runs; rebuild it with nvcc"
        warnings.warn(message, PixelfemWarning, stacklevel=2)
    return form.by_reference(*tensors).contiguous()


registrations = torch.library.Library("pixelfem", "FRAGMENT")

for _key, _op in OPS.items():
    registrations.impl(_op, partial(on_other_device, Signature(*_key)), "CompositeExplicitAutograd")
    torch.library.register_fake(_op, partial(_output_like, Signature(*_key)), lib=registrations)
    for _device in ("cpu", "cuda"):
        torch.library.register_autocast(_op, _device, torch.float32, lib=registrations)
