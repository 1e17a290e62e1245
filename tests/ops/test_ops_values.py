"""The kernels against the reference, on every back end."""

import functools
import math
from dataclasses import replace

import pytest
import torch
from helpers import LAWS, every_law, every_op, make_case, ops_of, relative_error, some_ops

from pixelfem.ops import reference

# Widths on both sides of every vector length and tile size.
SHAPES = [(1, 2, 2), (2, 3, 5), (3, 8, 9), (2, 9, 16), (1, 4, 17), (2, 18, 31), (1, 7, 32), (2, 15, 33), (1, 35, 67)]
VOLUMES = [(1, 2, 2, 2), (2, 3, 4, 5), (1, 2, 9, 17), (2, 4, 3, 16), (1, 19, 2, 9), (1, 3, 8, 34)]


@functools.cache
def case_and_answer(law, kernel, shape, dtype):
    """The reference takes longer than the kernels, so the back ends share it."""
    # In float32 a point at the very edge of the J range could fall on either side of it.
    case = make_case(law, kernel, shape, "cpu", dtype, size=0.25 if dtype == torch.float64 else 0.05)
    return case, case.reference(*(tensor.double() for tensor in case.tensors))


@every_op
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 2e-5)])
def test_agrees_with_the_reference(device, law, kernel, dtype, tolerance):
    for shape in SHAPES if LAWS[law].ndim == 2 else VOLUMES:
        case, expected = case_and_answer(law, kernel, shape, dtype)
        found = case(*(tensor.to(device) for tensor in case.tensors))
        assert found.dtype == dtype
        assert relative_error(found.cpu(), expected) < tolerance, shape


@some_ops
def test_any_strides_give_the_same_bits(device, law, kernel):
    case = make_case(law, kernel, (3, 6, 21), device)
    layouts = [
        lambda t: t.mT.contiguous().mT,
        lambda t: t.movedim(-3, -1).contiguous().movedim(-1, -3),
        lambda t: t.repeat_interleave(3, -1)[..., ::3],
        lambda t: torch.nn.functional.pad(t, (1, 2, 3, 1), value=math.nan)[..., 3:-1, 1:-2],
    ]
    for layout in layouts:
        assert torch.equal(case(*map(layout, case.tensors)), case())
    broadcast = [*case.tensors[:-1], case.tensors[-1].flatten()[0].expand(3, *case.tensors[-1].shape[1:])]
    assert torch.equal(case(*broadcast), case(*(tensor.contiguous() for tensor in broadcast)))


@pytest.mark.parametrize(
    ("device", "kernel"),
    [("emulated-forwards", "residual"), ("gpu", "residual"), ("gpu", "energy")],
    indirect=["device"],
)
def test_a_batch_beyond_the_limit_of_a_cuda_grids_second_axis(device, kernel):
    case = make_case("diffusion", kernel, (65_537, 2, 2), device)
    assert relative_error(case(), case.reference()) < 1e-12


@some_ops
def test_empty_batch(device, law, kernel):
    case = make_case(law, kernel, (0, 4, 5), device)
    assert case().shape == case.reference().shape
    assert len(case()) == 0


@every_op
def test_outside_elements_ignore_nan(device, law, kernel):
    case = make_case(law, kernel, (2, 8, 19), device)
    u, directions, coefficients = case.form.split(case.tensors)
    for field in coefficients:
        field[..., 2:5, 14:] = 0
    clean = case()
    for field in (u, *directions):
        field[..., 3:5, 15:] = math.nan
    assert torch.equal(case(), clean)
    assert relative_error(case.reference(), clean) < 1e-12


@ops_of(name for name, law in LAWS.items() if law.ndim == 3)
def test_empty_runs_rows_and_slices_of_voxels(device, law, kernel):
    """They are skipped, and their nodes must still be written."""
    case = make_case(law, kernel, (1, 7, 6, 40), device)
    u, directions, coefficients = case.form.split(case.tensors)
    for field in coefficients:
        field[:, 0], field[:, 3:5], field[:, :, 2:4], field[:, 1, :, 7:35], field[:, 5, 4, 16:] = 0, 0, 0, 0, 0
    expected = case.reference()
    for field in (u, *directions):
        field[:, :, 0], field[:, :, 4], field[:, :, :, 3] = math.nan, math.nan, math.inf
    assert relative_error(case(), expected) < 1e-12


@some_ops
@pytest.mark.parametrize("shape", [(1, 301, 259), (37, 45, 50)])
def test_bits_do_not_depend_on_the_thread_count(instruction_set, threads, law, kernel, shape):
    shape = shape if LAWS[law].ndim == 2 else (1 + shape[0] // 10, 23, 29, 37)
    case = make_case(law, kernel, shape, dtype=torch.float32)
    threads(1)
    expected = case()
    for count in (2, 3):
        threads(count)
        assert torch.equal(case(), expected)


@pytest.mark.parametrize("law", [name for name, law in LAWS.items() if not law.linear])
@pytest.mark.parametrize("kernel", ["residual", "energy", "tangent"])
def test_small_strains_keep_their_precision(device, law, kernel):
    case = make_case(law, kernel, (2, 9, 20), device, torch.float32, size=1e-5)
    exact = case.reference(*(tensor.double() for tensor in case.tensors))
    assert relative_error(case(), exact) < 1e-5
    assert relative_error(case.reference(), exact) < 1e-5


def stretched(j, device):
    u = torch.zeros(1, 2, 2, 2, dtype=torch.float64, device=device)
    u[:, 0, :, 1] = j - 1
    return u, u.new_full((1, 1, 1), 3.0), u.new_full((1, 1, 1), 2.0), 1.0


@pytest.mark.parametrize("j", [-1.0, 0.0, 0.09, 5.01, math.nan, math.inf])
def test_masked_points_give_no_value_and_no_gradient(device, j):
    u, lam, mu, spacing = stretched(j, device)
    for op in (torch.ops.pixelfem.neo_hookean_residual, torch.ops.pixelfem.neo_hookean_energy):
        inputs = [tensor.clone().requires_grad_() for tensor in (u, lam, mu)]
        result = op(*inputs, spacing)
        for tensor in (result, *torch.autograd.grad(result, inputs, torch.randn_like(result))):
            assert not tensor.any()


@pytest.mark.parametrize("kernel", ["residual", "tangent"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 2e-5)])
@pytest.mark.parametrize("j_range", [(0.7, math.inf), (-math.inf, 1.3)])
def test_one_masked_gauss_point_anywhere_in_a_long_row(device, kernel, dtype, tolerance, j_range):
    """The CPU takes a strip of elements by a shorter route unless it holds such a point."""
    case = make_case("neo_hookean", kernel, (133, 3, 133), device, dtype, size=1e-3)
    case.tensors[0][:, :, 1].diagonal(dim1=0, dim2=2).add_(0.24)
    masked, unmasked = (
        case._replace(form=replace(case.form, parameters=(1.0, *limits))) for limits in (j_range, (-math.inf, math.inf))
    )
    expected = masked.reference(*(tensor.double() for tensor in case.tensors))
    assert relative_error(unmasked(), expected) > 1e-2
    assert relative_error(masked(), expected) < tolerance


@pytest.mark.parametrize("j", [1e-9, 0.05, 0.7, 0.71, 1.41, 1.42, 3.0, 1e6])
def test_energy_in_closed_form(device, j):
    u, *rest = stretched(j, device)
    j = float(u[0, 0, 0, 1]) + 1
    energy = torch.ops.pixelfem.neo_hookean_energy(u, *rest, -math.inf, math.inf)
    assert float(energy) == pytest.approx(j * j - 1 - 2 * math.log(j) + 1.5 * (j - 1) ** 2, rel=1e-13)


def test_without_the_mask_a_broken_field_shows(device):
    no_mask = (-math.inf, math.inf)
    assert torch.ops.pixelfem.neo_hookean_residual(*stretched(math.nan, device), *no_mask).isnan().all()
    for energy in (torch.ops.pixelfem.neo_hookean_energy, reference.neo_hookean_energy):
        assert energy(*stretched(-0.5, device), *no_mask) == math.inf


def test_extended_law_is_the_same_above_j_min_and_pushes_back_below(device):
    extended, plain = torch.ops.pixelfem.extended_neo_hookean_energy, torch.ops.pixelfem.neo_hookean_energy
    assert relative_error(extended(*stretched(0.2, device)), plain(*stretched(0.2, device))) < 1e-14
    energies = [float(extended(*stretched(j, device))) for j in (0.2, 0.05, 0.0, -1.0)]
    assert energies == sorted(energies)
    assert math.isfinite(energies[-1])


def test_negative_lam_is_inside_the_domain(device):
    case = make_case("elasticity", "residual", device=device)
    u, _, mu = case.tensors
    assert relative_error(case(u, -0.5 * mu, mu), case.reference(u, -0.5 * mu, mu)) < 1e-12


@every_law
def test_autocast_computes_in_float32(law):
    case = make_case(law, "residual", dtype=torch.float32)
    u, *coefficients = case.tensors
    low = u.bfloat16().requires_grad_()
    with torch.autocast("cpu"):
        result = case(low, *coefficients)
    assert torch.equal(result, case(low.float(), *coefficients))
    result.square().sum().backward()
    assert low.grad.dtype == torch.bfloat16


@pytest.mark.parametrize("where", ["cpu", "meta"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda u, lam, mu: (u[0], lam, mu), r"\[B, 2, H, W\]"),
        (lambda u, lam, mu: (u[:, :1], lam, mu), r"\[B, 2, H, W\]"),
        (lambda u, lam, mu: (u[:, :, :1], lam[:, :0], mu[:, :0]), "at least 2 x 2"),
        (lambda u, lam, mu: (u, lam, u[:, 0]), "one value per element"),
        (lambda u, lam, mu: (u, lam.repeat(2, 1, 1), mu), "one value per element"),
        (lambda u, lam, mu: (u, lam.float(), mu), "dtype"),
        (lambda u, lam, mu: (u, lam.to("meta"), torch.ones(1, 4, 5, dtype=u.dtype)), "device"),
    ],
)
def test_bad_arguments_are_named(where, change, message):
    case = make_case("elasticity", "residual", device=where)
    with pytest.raises(RuntimeError, match=message):
        case(*change(*case.tensors))


def test_bad_arguments_for_a_volume_are_named():
    u, k = make_case("diffusion_3d", "residual").tensors
    op = torch.ops.pixelfem.diffusion_residual_3d
    for arguments, message in [
        ((u[:, :, 0], k, [1, 1, 1]), r"\[B, 1, D, H, W\]"),
        ((u, k[0], [1, 1, 1]), "one value per element"),
        ((u, k, [1, 1]), "spacing"),
        ((u, k, [1, 0, 1]), "spacing"),
    ]:
        with pytest.raises(RuntimeError, match=message):
            op(*arguments)
    with pytest.raises(RuntimeError, match="_3d"):
        torch.ops.pixelfem.diffusion_residual(u, k)


def test_bad_numbers_are_named():
    tensors = make_case("neo_hookean", "residual").tensors
    for parameters, message in [((0.0,), "spacing"), ((math.nan,), "spacing"), ((1.0, 2.0, 1.0), "j_min")]:
        with pytest.raises(RuntimeError, match=message):
            torch.ops.pixelfem.neo_hookean_residual(*tensors, *parameters)
    with pytest.raises(RuntimeError, match="float32 or float64"):
        torch.ops.pixelfem.elasticity_residual(*(tensor.half() for tensor in tensors))
