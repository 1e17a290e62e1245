import math

import numpy as np
import pytest
import torch
from helpers import relative_error

import pixelfem as pf
from pixelfem.problem import weak_form


def fields(batch=3, components=1, shape=(4, 5)):
    fixed = torch.zeros(batch, components, *shape, dtype=torch.bool)
    fixed[..., 0] = True
    return {"fixed": fixed, "values": torch.rand(fixed.shape).double(), "load": torch.rand(fixed.shape).double()}


def test_residual_overwrites_prescribed_values_and_clears_them_and_the_outside():
    conductivity = torch.rand(3, 3, 4).double() + 1
    conductivity[:, :, -1] = 0
    given = fields()
    given["load"][..., -1] = 0
    problem = pf.Problem(pf.Diffusion(conductivity), **given)
    u = torch.rand(3, 1, 4, 5).double()
    u[..., 0] = given["values"][..., 0]
    expected = torch.ops.pixelfem.diffusion_residual(u, conductivity) - given["load"]
    expected[..., 0] = u[..., 0] = u[..., -1] = math.nan
    assert torch.equal(pf.residual(u, problem), expected.nan_to_num())
    assert pf.energy(u, problem).isfinite().all()


@pytest.mark.parametrize("material", [pf.Diffusion(2.0), pf.LinearElastic(1.0, 2.0), pf.NeoHookean(1.0, 2.0)], ids=repr)
def test_the_energys_gradient_is_the_residual(material):
    problem = pf.Problem(material, **fields(components=material.components), spacing=9.0)
    u = torch.rand_like(problem.values).requires_grad_()
    assert relative_error(torch.autograd.grad(pf.energy(u, problem).sum(), u)[0], pf.residual(u, problem)) < 1e-13


def test_the_j_mask_is_an_option_and_its_points_are_counted():
    problem = pf.datasets.load_path([30]).to(torch.float32)
    u = torch.zeros_like(problem.values)  # the last column of elements is stretched 16 times
    assert pf.residual(u, problem)[..., :-1].abs().max() > 100
    assert not pf.residual(u, problem, j_range=(0.1, 5))[..., :-1].any()
    assert weak_form.masked_points(u, problem, (0.1, 5)).tolist() == [15 * 4]


@pytest.mark.parametrize("index", [1, -1, slice(1, None), [2, 0], np.array([True, False, True]), slice(0, 0)], ids=str)
def test_indexing_takes_every_part_along(index):
    boundaries = [pf.Boundary("left", value=[1.0, 2.0, 3.0]), pf.Boundary("top", convection=([4.0, 5.0, 6.0], 0.5))]
    problem = pf.Problem(pf.Diffusion(torch.rand(3, 3, 4).double() + 1), boundaries=boundaries, source=1.0)
    u = torch.rand_like(problem.values)
    rows = torch.arange(3)[index].reshape(-1)
    assert torch.equal(pf.residual(u[rows], problem[index]), pf.residual(u, problem)[rows])
    assert torch.equal(weak_form.flows(u[rows], problem[index])["top"], weak_form.flows(u, problem)["top"][rows])


def test_concatenation_keeps_each_problem():
    def make(conductivity, where):
        return pf.Problem(
            pf.Diffusion(conductivity), shape=(4, 6), boundaries=[pf.Boundary(where, "air", convection=(2, 1))]
        )

    parts = [make(2.0, "left"), make(torch.rand(2, 3, 5).double() + 1, "top")]
    u = torch.rand(3, 1, 4, 6).double()
    expected = torch.cat([pf.residual(u[:1], parts[0]), pf.residual(u[1:], parts[1])])
    assert relative_error(pf.residual(u, pf.Problem.concatenate(parts)), expected) < 1e-14
    assert [len(problem) for problem in pf.Problem.concatenate(parts)] == [1, 1, 1]
    with pytest.raises(pf.InputError, match="problem 1 has the material"):
        pf.Problem.concatenate([parts[0], pf.datasets.load_path()])


def test_dtype_and_device_follow_values_and_can_be_changed():
    given = fields()
    problem = pf.Problem(
        pf.Diffusion(np.ones((3, 4), dtype=">f8")), given["fixed"].numpy(), given["values"].float(), given["load"]
    )
    assert {tensor.dtype for tensor in problem.tensors()} == {torch.float32, torch.bool}
    assert {tensor.dtype for tensor in problem.to(torch.float64).tensors()} == {torch.float64, torch.bool}
    assert {tensor.device.type for tensor in problem.to("meta").tensors()} == {"meta"}


def test_networks_may_run_under_autocast():
    problem = pf.Problem(pf.Diffusion(1.0), **fields()).to(torch.float32)
    u = torch.rand(3, 1, 4, 5).bfloat16()
    with torch.autocast("cpu"):
        found = pf.residual(u, problem)
    assert torch.equal(found, pf.residual(u.float(), problem))


def test_young_and_poisson():
    strain, stress = pf.LinearElastic.from_young(25, 0.3), pf.LinearElastic.from_young(25, 0.3, "stress")
    assert (float(strain.lam), float(strain.mu)) == pytest.approx((14.4231, 9.61538), rel=1e-5)
    assert float(stress.lam + 2 * stress.mu) == pytest.approx(25 / (1 - 0.3**2))
    assert float(pf.NeoHookean.from_young(1, -0.5).lam) < 0


def changed(**changes):
    return lambda: pf.Problem(pf.Diffusion(1.0), **(fields() | changes))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pf.Diffusion(-1.0), "conductivity is negative"),
        (
            lambda: pf.Diffusion(torch.tensor([[1, math.nan]])),
            r"conductivity has a NaN or an infinity at index \[0, 1\]",
        ),
        (lambda: pf.Diffusion("copper"), "must be a number"),
        (lambda: pf.LinearElastic(1.0, -1.0), "mu is negative"),
        (lambda: pf.NeoHookean(-2.0, 1.0), r"lam \+ mu is negative"),
        (lambda: pf.LinearElastic(torch.ones(2, 3), torch.ones(3, 2)), "same shape"),
        (lambda: pf.LinearElastic.from_young(1.0, 0.5), "poisson"),
        (lambda: pf.Problem(pf.Diffusion(0.0), **fields()), "domain is empty"),
        (lambda: pf.Problem(pf.Diffusion(1.0)), "pass shape"),
        (lambda: pf.Problem(pf.Diffusion(torch.ones(4, 5)), **fields()), "shape of conductivity is for 5 x 6 nodes"),
        (lambda: pf.Problem(pf.Diffusion(torch.ones(2, 3, 4)), **fields()), "batch sizes differ"),
        (lambda: pf.Problem(pf.LinearElastic(1.0, 1.0), **fields()), r"needs \[B, 2, H, W\]"),
        (changed(fixed=torch.ones(3, 1, 4, 5)), "convert it to bool"),
        (changed(fixed=None), "without fixed"),
        (changed(values=torch.ones(3, 1, 4, 5).half()), "float32 or float64"),
        (changed(load=torch.full((3, 1, 4, 5), math.inf)), "load has a NaN or an infinity"),
        (changed(spacing=0), "spacing"),
        (lambda: pf.residual(torch.ones(3, 1, 5, 4).double(), changed()()), "u has shape"),
        (lambda: pf.residual(torch.ones(3, 1, 4, 5).long(), changed()()), "u has dtype"),
        (lambda: pf.energy(torch.ones(3, 1, 4, 5, device="meta").double(), changed()()), "device"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(pf.InputError, match=message):
        make()


def test_a_load_outside_the_domain_is_reported():
    with pytest.warns(pf.PixelfemWarning, match="load outside the domain"):
        pf.Problem(pf.Diffusion(torch.eye(3, 4)), **fields())
