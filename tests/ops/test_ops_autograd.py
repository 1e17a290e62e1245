"""Derivatives in every mode, compilation, and the reference as the stand-in on other devices."""

import math
import re

import pytest
import torch
from helpers import LAWS, SOME_LAWS, every_law, every_op, make_case, ops_of, relative_error, some_ops
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, jacfwd, jacrev, jvp, vmap

import pixelfem as pf
from pixelfem import autograd, ops

TRACED = "diffusion", "neo_hookean", "enhanced_elasticity", "anisotropic_diffusion_3d"
# Derivatives are built from the kernels in one way. These laws differ from others in their kernels alone.
DISTINCT = [
    name
    for name in LAWS
    if not re.match(r"(enhanced|anisotropic).*_2d|enhanced_extended.*_3d|.*plane_stress.*_2d", name)
]


def trainable(case):
    return [tensor.requires_grad_() for tensor in case.tensors]


@pytest.fixture(params=["cpu", "gpu"])
def device(request):
    """The back ends' values are compared elsewhere, and the derivatives are built from those."""
    return "cuda" if request.param == "gpu" else "cpu"


@ops_of(DISTINCT)
def test_gradcheck_and_gradgradcheck(device, law, kernel):
    case = make_case(law, kernel, (2, 3, 4), device)
    assert gradcheck(case, trainable(case), fast_mode=True, check_forward_ad=True)
    # The others' second derivatives are torch's own, taken of the reference.
    if kernel in ("residual", "energy") or law in TRACED:
        assert gradgradcheck(case, trainable(case), fast_mode=True)


@pytest.mark.parametrize("law", SOME_LAWS)
def test_full_jacobians_of_the_residual(law):
    case = make_case(law, "residual", (2, 3, 3) if LAWS[law].ndim == 2 else (2, 2, 2, 2))
    assert gradcheck(case, trainable(case), check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(case, trainable(case), fast_mode=True, check_fwd_over_rev=True)


@some_ops
@pytest.mark.parametrize(
    "checks",
    [
        pytest.param(["test_schema", "test_autograd_registration", "test_faketensor"], id="registration"),
        pytest.param(["test_aot_dispatch_dynamic"], id="tracing", marks=pytest.mark.full_size),
    ],
)
def test_opcheck(device, law, kernel, checks):
    case = make_case(law, kernel, (2, 3, 4), device)
    # A tangent's derivatives have a kernel for v alone. Tracing the reference for the others is slow, and all alike.
    for tensor in case.tensors[1:2] if kernel == "tangent" and law not in TRACED else case.tensors:
        tensor.requires_grad_()
    results = torch.library.opcheck(case.op, (*case.tensors, *case.form.parameters), test_utils=checks)
    assert set(results.values()) == {"SUCCESS"}


@pytest.mark.parametrize("law", ["diffusion", "neo_hookean", "neo_hookean_3d"])
@pytest.mark.parametrize("kernel", ["residual", "energy"])
@pytest.mark.parametrize(("outer", "inner"), [(jacfwd, jacfwd), (jacfwd, jacrev), (jacrev, jacfwd), (jacrev, jacrev)])
def test_nested_transforms(law, kernel, outer, inner):
    case = make_case(law, kernel, (2, 2, 3) if LAWS[law].ndim == 2 else (1, 2, 2, 2), size=0.1)

    def hessian(function):
        arguments = (0, len(case.tensors) - 1)
        return outer(inner(lambda *tensors: function(*tensors).sin().sum(), arguments), arguments)(*case.tensors)

    torch.testing.assert_close(hessian(case), hessian(case.reference))


@every_op
def test_vmap(law, kernel):
    case = make_case(law, kernel)
    for position in (0, len(case.tensors) - 1):

        def at(tensor, position=position):
            return case(*case.tensors[:position], tensor, *case.tensors[position + 1 :])

        stacked = torch.stack([case.tensors[position] * factor for factor in (1.0, 1.25, 1.5)], 1)
        assert torch.equal(vmap(at, 1)(stacked), torch.stack([at(tensor) for tensor in stacked.unbind(1)]))


@every_law
def test_gradients_outside_the_domain_are_zero(law):
    case = make_case(law, "residual", (1, 5, 6))
    u, *coefficients = case.tensors
    for field in coefficients:
        field[..., 3:] = 0
    u[..., 4:] = math.nan
    grads = torch.autograd.grad(case(*trainable(case)).square().sum(), case.tensors)
    assert all(tensor.isfinite().all() for tensor in grads)
    assert not grads[0][..., 4:].any()
    assert not grads[1][..., 3:].any()


@pytest.mark.full_size
def test_compiles_inside_a_model_for_any_size():
    cases = [make_case(law, "residual", dtype=torch.float32) for law in ("diffusion", "elasticity", "neo_hookean")]
    layer = torch.nn.Conv2d(2, 2, 3, padding=1)

    def loss(x, k):
        u = 0.1 * layer(x)
        return sum(
            case(u[:, : case.form.law.components], *[k] * case.form.law.coefficients).square().mean() for case in cases
        )

    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True, dynamic=True)
    for height, width in [(5, 6), (9, 7)]:
        x, k = torch.randn(3, 2, height, width), torch.rand(3, height - 1, width - 1).requires_grad_()
        found, expected = (torch.autograd.grad(function(x, k), [layer.weight, k]) for function in (compiled, loss))
        torch.testing.assert_close(found, expected)


def test_the_ops_for_volumes_compile_for_any_size():
    def loss(u, k):
        force = torch.ops.pixelfem.neo_hookean_residual_3d(0.1 * u.sin(), k, k, [1.0, 0.5, 2.0])
        return force.square().mean() + torch.ops.pixelfem.diffusion_energy_3d(u[:, :1], k, [1.0, 0.5, 2.0]).sum()

    compiled = torch.compile(loss, fullgraph=True, dynamic=True, backend="aot_eager")
    for nodes in [(4, 5, 6), (6, 9, 7)]:
        inputs = torch.randn(2, 3, *nodes, requires_grad=True), torch.rand(2, *(n - 1 for n in nodes)).requires_grad_()
        found, expected = (torch.autograd.grad(function(*inputs), inputs) for function in (compiled, loss))
        torch.testing.assert_close(found, expected)


def test_problem_functions_serve_torch_func_and_compile():
    problem = pf.datasets.load_path([3, 9])
    u, v = torch.randn(2, 2, 2, 16, 16, dtype=torch.float64) * 1e-3

    def total(field):
        return pf.energy(field, problem).sum()

    residual = pf.residual(u, problem)
    assert relative_error(grad(total)(u), residual) < 1e-12
    assert relative_error(jvp(total, (u,), (v,))[1], (residual * v).sum()) < 1e-12
    assert relative_error(vmap(grad(total))(torch.stack([v, u]))[1], residual) < 1e-12
    for function in (grad(total), lambda field: pf.residual(field, problem)):
        assert relative_error(torch.compile(function, fullgraph=True, backend="aot_eager")(u), residual) < 1e-12


def test_a_problem_can_be_built_inside_a_transform():
    u = torch.randn(1, 1, 4, 4, dtype=torch.float64)

    def energy(conductivity):
        return pf.energy(u, pf.Problem(pf.Diffusion(conductivity), shape=(4, 4))).sum()

    conductivities = torch.tensor([1.0, 2.0], dtype=torch.float64)
    torch.testing.assert_close(vmap(grad(energy))(conductivities), energy(1.0).expand(2))


@every_op
def test_the_reference_serves_other_devices(monkeypatch, law, kernel):
    case = make_case(law, kernel, size=0.1)
    expected = case(*trainable(case))
    expected_grads = torch.autograd.grad(expected.square().sum(), case.tensors[0], materialize_grads=True)
    monkeypatch.setattr(autograd, "needs_reference", lambda u: True)
    found = case()
    assert "FusedOp" not in type(found.grad_fn).__name__
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        torch.autograd.grad(found.square().sum(), case.tensors[0], materialize_grads=True), expected_grads
    )
    assert torch._C._dispatch_has_computed_kernel_for_dispatch_key(case.op.name(), "MPS")
    assert not ops.forms.has_kernels(torch.device("mps"))
