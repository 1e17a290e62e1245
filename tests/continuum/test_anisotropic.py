"""A conductivity tensor."""

import math

import numpy as np
import pytest
import shapes
import torch
from helpers import relative_error

import pixelfem as pf

both = pytest.mark.parametrize("ndim", [2, 3])


@both
def test_the_rotated_patch_test(ndim):
    assert shapes.rotated_patch_error(ndim) < 1e-13


@pytest.mark.parametrize("method", ["geometric", "aggregation", "direct"])
def test_an_ellipse_along_the_axes_of_the_tensor_is_a_circle(method):
    """With a unit source and a cold rim, the middle of that circle has u = 1/4."""
    turn = np.array([[math.cos(0.5), -math.sin(0.5)], [math.sin(0.5), math.cos(0.5)]])
    (xx, xy), (_, yy) = turn @ np.diag([4.0, 1.0]) @ turn.T
    outline, rim = shapes.circle(1) * [2, 1] @ turn.T, {"exterior": {"value": 0}}
    problem = pf.Problem.from_polygon(outline, pf.AnisotropicDiffusion(xx, yy, xy), rim, source=1, smooth=True)
    solution = pf.solve(problem, method=method)
    assert float(solution.peak("u").value) == pytest.approx(0.25, rel=0.005)
    assert solution.iterations <= 20


@both
def test_a_uniform_cell_has_its_own_tensor_and_an_isotropic_one_is_diffusion(ndim):
    field = torch.rand(1, *[6] * ndim, dtype=torch.float64) + 0.1
    third = {"zz": 2.0, "xz": -0.3} if ndim == 3 else {}
    uniform = pf.effective(pf.AnisotropicDiffusion(3 + 0 * field, 1.0, 0.5, **third), periodic=True).tensor[0]
    assert relative_error(uniform, np.array([[3, 0.5, -0.3], [0.5, 1, 0], [-0.3, 0, 2]])[:ndim, :ndim]) < 1e-12
    isotropic = pf.AnisotropicDiffusion(field, field, **({"zz": field} if ndim == 3 else {}))
    assert relative_error(pf.effective(isotropic).tensor, pf.effective(pf.Diffusion(field)).tensor) < 1e-7


def test_gradients():
    def flow(xx, xy):
        ends = [pf.Boundary("left", value=1), pf.Boundary("top", value=0)]
        return pf.solve(pf.Problem(pf.AnisotropicDiffusion(xx, 1.0, xy), boundaries=ends), 1e-12).flow["left"]

    inputs = torch.rand(3, 4, dtype=torch.float64) + 1, torch.zeros((), dtype=torch.float64)
    assert torch.autograd.gradcheck(flow, [one.requires_grad_() for one in inputs])


def test_a_tensor_that_is_passed_to_diffusion_gets_a_pointer():
    with pytest.warns(pf.PixelfemWarning, match="AnisotropicDiffusion"):
        material = pf.Diffusion([[2.0, 0.5], [0.5, 1.0]])
    with pytest.raises(pf.InputError, match="AnisotropicDiffusion"):
        pf.Problem(material, shape=(9, 9))
    with pytest.raises(pf.InputError, match="AnisotropicDiffusion"):
        pf.Problem.from_polygon(shapes.ring(), material)
    with pytest.raises(pf.InputError, match="AnisotropicDiffusion"):
        pf.Diffusion([[2.0, -0.5], [-0.5, 1.0]])
    for image in ([[1.0, 2.0], [3.0, 4.0]], np.ones((2, 2)), [[[2.0, 0.5], [0.5, 1.0]]]):
        assert pf.Problem(pf.Diffusion(image)).shape == (3, 3)


def test_bad_tensors_are_named():
    for entries, shape, message in [
        ({"xx": 1, "yy": 1, "xy": 1}, (3, 3), "not positive definite"),
        ({"xx": 1, "yy": 1, "zz": 1, "xy": 0.9, "xz": 0.9}, (3, 3, 3), "not positive definite"),
        ({"xx": 1, "yy": 1}, (3, 3, 3), "needs the conductivity zz"),
        ({"xx": 1, "yy": 1, "zz": 1}, (3, 3), "zz is for a volume"),
        ({"xx": 1, "yy": 1, "xz": 0.1}, (3, 3), "needs zz too"),
    ]:
        with pytest.raises(pf.InputError, match=message):
            pf.Problem(pf.AnisotropicDiffusion(**entries), shape=shape)
