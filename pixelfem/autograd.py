"""Derivatives of the ops, of every order and in every mode.

The derivative of a `Form` is another `Form`, so one Function serves them all. First derivatives of the residual run in
fused kernels; orders that have no kernel go to the reference implementation.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from pixelfem._utils import torch_internals
from pixelfem._utils.tensors import per_problem
from pixelfem._utils.torch_internals import any_requires_grad, below_autograd, may_be_in_dual_level, may_be_transformed
from pixelfem.ops.forms import Form, Signature, needs_reference, on_other_device, registrations
from pixelfem.ops.laws import OPS, Result
from pixelfem.ops.reference import inside_elements


def _derive(form: Form, result: Result, u: Tensor, directions: Sequence[Tensor], fields: Sequence[Tensor]) -> Tensor:
    if form.law.linear and len(directions) + (result is Result.NODAL) > 2:  # a quadratic energy has no third derivative
        return _derive(form, result, torch.zeros_like(u), [], fields)
    derived, tensors = Form(form.law, result, form.parameters), (u, *directions, *fields)
    if (op := derived.op(tensors)) is None:
        return derived.by_reference(*tensors)
    return _call(op, *tensors, *form.parameters)


_has_compiled_forward_mode = False


def _in_forward_mode(arguments: Sequence[Any]) -> bool:
    """A compiled graph enters a dual level without telling Python, so once one exists, each argument is asked."""
    global _has_compiled_forward_mode
    if may_be_in_dual_level():
        _has_compiled_forward_mode |= torch.compiler.is_compiling()
        return True
    if not _has_compiled_forward_mode:
        return False
    # The batches of a vectorised Jacobian cannot be asked, and no compiled graph has them.
    tensors = (one for one in arguments if isinstance(one, Tensor) and not torch_internals.is_legacy_batch(one))
    return any(forward_ad.unpack_dual(one, level=0).tangent is not None for one in tensors)


def _call(op: Any, *arguments: Any) -> Tensor:
    if torch.is_grad_enabled() or _in_forward_mode(arguments) or may_be_transformed():
        return op(*arguments)
    return below_autograd(op, *arguments)  # a plain backward pass: spare it a trip through Python


def _within_domain(fields: Sequence[Tensor], coefficients: Sequence[Tensor]) -> list[Tensor]:
    inside = inside_elements(*coefficients)
    return [torch.where(inside, field, 0) for field in fields]


def _pull_back(form: Form, tensors: Sequence[Tensor], needed: Sequence[bool], grad: Tensor) -> list[Tensor | None]:
    u, directions, coefficients = form.split(tensors)
    u_needed, directions_needed, coefficients_needed = form.split(needed)
    # A nodal cotangent acts as one more direction, an element cotangent as the coefficients.
    extra = [grad] if form.result is Result.NODAL else []
    fields = _within_domain(grad.unbind(1), coefficients) if form.result is Result.ELEMENT else coefficients

    def along(result: Result, kept: list[Tensor]) -> Tensor:
        derivative = _derive(form, result, u, kept + extra, fields)
        return derivative * per_problem(grad, derivative) if form.result is Result.TOTAL else derivative

    grads = [along(Result.NODAL, directions) if u_needed else None]
    for index, wanted in enumerate(directions_needed):
        grads.append(along(Result.NODAL, directions[:index] + directions[index + 1 :]) if wanted else None)
    if form.result is Result.ELEMENT or not any(coefficients_needed):
        return grads + [None] * len(coefficients)
    parts = along(Result.ELEMENT, directions).unbind(1)
    return grads + [part.sum_to_size(field.shape) for part, field in zip(parts, coefficients, strict=True)]


def _along_coefficients(form: Form, tensors: Sequence[Tensor], changes: Sequence[Tensor]) -> Tensor:
    u, directions, coefficients = form.split(tensors)
    if form.law.linear_in_coefficients:
        return _derive(form, form.result, u, directions, changes)
    coefficients = [field.expand_as(change) for field, change in zip(coefficients, changes, strict=True)]
    # Pulling back is linear, so pulling it back in turn pushes forward.
    result, pull_back = torch.func.vjp(partial(form.by_reference, u, *directions), *coefficients)[:2]
    return torch.func.vjp(pull_back, torch.zeros_like(result))[1](tuple(changes))[0]


def _push_forward(form: Form, tensors: Sequence[Tensor], tangents: Sequence[Tensor | None]) -> Tensor:
    u, directions, coefficients = form.split(tensors)
    du, direction_tangents, coefficient_tangents = form.split(tangents)
    terms = []
    if du is not None and form.result is Result.TOTAL:
        parts = _derive(form, Result.ELEMENT, u, [du], coefficients).unbind(1)
        terms += [(part * field).flatten(1).sum(1) for part, field in zip(parts, coefficients, strict=True)]
    elif du is not None:
        terms.append(_derive(form, form.result, u, [*directions, du], coefficients))
    for index, tangent in enumerate(direction_tangents):
        if tangent is not None:
            replaced = [*directions[:index], tangent, *directions[index + 1 :]]
            terms.append(_derive(form, form.result, u, replaced, coefficients))
    if any(tangent is not None for tangent in coefficient_tangents):
        # An element result is per unit coefficient, so its derivative by them is zero.
        changes = [
            torch.zeros_like(field) if tangent is None or form.result is Result.ELEMENT else tangent
            for field, tangent in zip(coefficients, coefficient_tangents, strict=True)
        ]
        terms.append(_along_coefficients(form, tensors, _within_domain(changes, coefficients)))
    return reduce(torch.add, terms)


class FieldGradientOp(torch.autograd.Function):
    """The usual case alone, a residual's gradient by the field. On a small grid the general one costs more than the
    kernel does."""

    @staticmethod
    def forward(ctx: Any, signature: Signature, arguments: tuple[Any, ...], u: Tensor) -> Tensor:
        count = 1 + signature.law.coefficients
        ctx.tangent, ctx.parameters = OPS[signature.law, Result.NODAL, 1], arguments[count:]
        ctx.save_for_backward(*arguments[:count])
        return below_autograd(OPS[signature], *arguments)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        u, *coefficients = ctx.saved_tensors
        return None, None, _call(ctx.tangent, u, grad, *coefficients, *ctx.parameters)


# Function.apply first looks for torch.func's wrappers, which never get this far.
_apply_for_field = torch_internals.direct_apply(FieldGradientOp)


def _run_kernel(form: Form, *tensors: Tensor) -> Tensor:
    op = form.op(tensors)
    assert op is not None
    return below_autograd(op, *tensors, *form.parameters)


def _remember(ctx: Any, form: Form, tensors: Sequence[Tensor]) -> None:
    ctx.form = form
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


class FusedOp(torch.autograd.Function):
    """Any of the ops, in reverse and forward mode."""

    @staticmethod
    def forward(ctx: Any, form: Form, *tensors: Tensor) -> Tensor:
        _remember(ctx, form, tensors)
        return _run_kernel(form, *tensors)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> Any:
        if grad is None:
            return (None,) * len(ctx.needs_input_grad)
        return None, *_pull_back(ctx.form, ctx.saved_tensors, ctx.needs_input_grad[1:], grad)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        # Torch turns forward mode off in here, which would give an enclosing jvp silent zeros.
        with torch_internals.forward_grad_enabled():
            primals = [forward_ad.unpack_dual(tensor, level=0).primal for tensor in ctx.saved_tensors]
            return _push_forward(ctx.form, primals, tangents[1:])


class TransformedOp(FusedOp):
    """The same under torch.func, which needs `setup_context`. That costs more per call than a small kernel does."""

    @staticmethod
    def forward(form: Form, *tensors: Tensor) -> Tensor:  # type: ignore[override]
        return _run_kernel(form, *tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _remember(ctx, inputs[0], inputs[1:])

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], form: Form, *tensors: Tensor) -> tuple[Tensor, int]:
        """Folds the mapped dimension into the batch."""
        mapped = [
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(tensors, in_dims[1:], strict=True)
        ]
        batch = mapped[0].shape[1]
        folded = [tensor.expand(-1, batch, *tensor.shape[2:]).flatten(0, 1) for tensor in mapped]
        return _derive(form, form.result, *form.split(folded)).unflatten(0, (info.batch_size, batch)), 0


def _differentiable(signature: Signature, *arguments: Any) -> Tensor:
    if needs_reference(arguments[0]):
        return on_other_device(signature, *arguments)
    is_forward_mode = _in_forward_mode(arguments)
    if is_forward_mode or (torch.is_grad_enabled() and any_requires_grad(*arguments)):
        is_residual = signature.result is Result.NODAL and not signature.directions
        if is_residual and not (is_forward_mode or any_requires_grad(*arguments[1:])):
            return _apply_for_field(signature, arguments, arguments[0])
        form, tensors = signature.parse(arguments)
        return FusedOp.apply(form, *tensors)
    return below_autograd(OPS[signature], *arguments)


def _transformed(signature: Signature, *arguments: Any) -> Tensor:
    if needs_reference(arguments[0]):
        return on_other_device(signature, *arguments)
    form, tensors = signature.parse(arguments)
    return TransformedOp.apply(form, *tensors)


for _key, _op in OPS.items():
    registrations.impl(_op, partial(_differentiable, Signature(*_key)), "Autograd")
    torch_internals.implement_before_transforms(registrations, _op, partial(_transformed, Signature(*_key)))
