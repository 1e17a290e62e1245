"""Rubber in plane stress, folds, and members that are one pixel deep, against closed forms."""

import numpy as np
import pytest
import torch
from helpers import relative_error
from scipy.optimize import brentq

import pixelfem as pf
from pixelfem import Boundary

ELEMENTS = pytest.mark.parametrize("element", ["standard", "enhanced"])


@ELEMENTS
@pytest.mark.parametrize("poisson", [0.3, 0.499])
@pytest.mark.parametrize("stretch", [0.8, 1.2, 2.5])
def test_a_sheet_in_tension_is_a_bar(element, poisson, stretch):
    """Both sides contract alike, until no stress acts across them."""
    mu = 3 / (2 * (1 + poisson))
    lam = 2 * mu * poisson / (1 - 2 * poisson)
    side = brentq(lambda t: mu * (t * t - 1) + lam * (stretch * t * t - 1) * stretch * t * t, 0.1, 2, xtol=1e-14)
    force = mu * (stretch - side**2 / stretch)
    ends = [Boundary("left", ux=0), Boundary("bottom", uy=0), Boundary("right", ux=stretch - 1)]
    sheet = pf.NeoHookean.from_young(3.0, poisson, plane="stress")
    solution = pf.solve(pf.Problem(sheet, shape=(3, 3), spacing=0.5, boundaries=ends, element=element), 1e-11)
    assert float(solution.flow["right"][0, 0]) == pytest.approx(force, rel=1e-7)
    assert float(solution.u[0, 1, 0, 0]) == pytest.approx(side - 1, rel=1e-7)
    assert float(solution.von_mises.mean()) == pytest.approx(abs(force) / side**2, rel=1e-7)


def test_a_held_sheet_that_swells_much_warns():
    def force(strain, shape):
        ends = [Boundary("left", ux=0), Boundary("bottom", uy=0), Boundary("right", ux=0)]
        ends += [Boundary("back", uz=0)] if len(shape) == 3 else []
        rubber = pf.NeoHookean.from_young(1.0, 0.45, "stress" if len(shape) == 2 else "strain")
        return float(
            pf.solve(pf.Problem(rubber, shape=shape, boundaries=ends, thermal_strain=strain, element="enhanced")).flow[
                "right"
            ][0, 0]
        )

    assert force(0.01, (2, 2)) == pytest.approx(force(0.01, (2, 2, 2)), rel=0.02)
    with pytest.warns(pf.PixelfemWarning, match="swells by more than 2.5%"):
        force(0.1, (2, 2))


@ELEMENTS
def test_a_pad_that_folds_says_how_far_it_got(element):
    def pad(share):
        sides = [Boundary("bottom", ux=0, uy=0), Boundary("top", ux=0, uy=-6 * share)]
        return pf.Problem(pf.NeoHookean.from_young(3.0, 0.48), shape=(9, 17), boundaries=sides, element=element)

    solution = pf.solve(pad(1), on_failure="return")
    assert not solution.converged.any()
    reached = float(solution.load_reached)
    assert 0.05 < reached < 0.95
    with pytest.raises(pf.ConvergenceError, match=r"last equilibrium was at [\d.]+% of the load"):
        pf.solve(pad(1))
    place = np.mgrid[8:-1:-1, :17][::-1] + pf.solve(pad(0.9 * reached)).u[0].numpy()
    along, up = np.diff(place, axis=2), -np.diff(place, axis=1)
    for one in (along[:, 1:], along[:, :-1]):
        for other in (up[:, :, 1:], up[:, :, :-1]):
            assert (one[0] * other[1] - one[1] * other[0]).min() > 0


@pytest.mark.filterwarnings("ignore:.*without supports")
@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.parametrize(("ndim", "plane", "swelling"), [(2, "stress", 1), (2, "strain", 1.3), (3, "strain", 1)])
def test_a_linear_temperature_bends_a_free_beam_without_stress(depth, ndim, plane, swelling):
    shape = (2, depth + 1, 11)[-ndim:]
    material = pf.LinearElastic.from_young(1.0, 0.3, plane)
    options = {"shape": shape, "spacing": (1.0, 0.4, 0.7)[:ndim], "element": "enhanced"}
    solution = pf.solve(pf.Problem(material, thermal_strain=lambda *at: 1e-3 * at[1], **options), 1e-11)
    curvature = solution.u[0, 1].diff(2)
    assert relative_error(curvature, torch.full_like(curvature, -1e-3 * swelling)) < 1e-6
    if plane == "stress" or ndim == 3:
        assert solution.peak().value < 1e-9


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_peak_has_the_bending_stress_of_a_beam_one_pixel_deep(ndim):
    """Its ends are turned against each other, which gives a curvature of 0.001."""
    held = [Boundary("left", ux=0), Boundary("right", ux=lambda *at: 0.012 * (at[1] - 0.25))]
    material = pf.LinearElastic.from_young(200.0, 0.3, "stress" if ndim == 2 else "strain")
    options = {"shape": (2, 2, 13)[-ndim:], "spacing": (1.0, 0.5, 0.5)[:ndim], "element": "enhanced"}
    with pytest.warns(pf.PixelfemWarning):
        solution = pf.solve(pf.Problem(material, boundaries=held, **options), 1e-11)
    assert solution.von_mises.max() < 1e-8
    assert float(solution.peak().value) == pytest.approx(200 * 0.001 * 0.25, rel=1e-6)


def test_the_peak_is_found_beside_a_broad_and_slightly_lower_one():
    """The flux is given along x: a plateau of 1, and a ramp up to 1.04 whose last element has a mean of 0.99."""

    def field(x, y):
        return torch.where(x < 40, x, 40 + (x - 40) * 0.04 + (x - 40) ** 2 * 0.05)

    conductivity = torch.ones(6, 50, dtype=torch.float64)
    conductivity[:, 39:41] = 0
    held = Boundary(lambda x, y: x >= 0, value=field)
    peak = pf.solve(pf.Problem(pf.Diffusion(conductivity), boundaries=[held]))._peak("flux")
    assert (float(peak.value), float(peak.at[0, 0])) == pytest.approx((1.04, 50), rel=1e-4)


def test_plane_strain_has_a_stress_across_its_plane(tmp_path):
    ends = [Boundary("left", ux=0), Boundary("bottom", uy=0), Boundary("right", traction=(5, 0))]
    solution = pf.solve(pf.Problem(pf.LinearElastic.from_young(7.0, 0.3), shape=(4, 5), boundaries=ends))
    pf.io.write_solution(tmp_path / "a.vti", solution)
    np.testing.assert_allclose(pf.io.read_volume(tmp_path / "a.vti", dataset="stress_zz").values, 0.3 * 5, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:no phase percolates")
@pytest.mark.parametrize("options", [{}, {"periodic": True}, {"cut_corners": True}])
@pytest.mark.parametrize("body", ["porous", "bar"])
def test_a_cell_of_one_material_expands_as_that_does(body, options):
    cell = np.ones((8, 8), np.uint8)
    cell[2:4, 2:4] = cell[4:6, 4:6] = 0
    if body == "bar":
        cell[[0, -1]] = 0
    found = pf.effective(cell, {1: 70.0}, poisson=0.3, plane="stress", expansion=2e-5, **options).expansion[0]
    assert float(found[0]) == pytest.approx(2e-5, rel=1e-6)
    assert body == "bar" or found[1:].tolist() == pytest.approx([2e-5, 0], abs=1e-11)


@pytest.mark.filterwarnings("ignore::pixelfem.errors.PixelfemWarning")
@pytest.mark.parametrize(("tol", "bound"), [(None, 0.05), (1e-10, 1e-6)])
def test_a_prediction_has_the_gradient_of_the_solution(tol, bound):
    conductivity = (torch.rand(12, 12, dtype=torch.float64) + 1).requires_grad_()

    def gradient(answer):
        sides = [Boundary("left", value=0), Boundary("right", flux=1)]
        solution = answer(pf.Problem(pf.Diffusion(conductivity), boundaries=sides))
        return torch.autograd.grad(solution.u.mean() + solution.flux.square().sum() / 100, conductivity)[0]

    model = pf.load_model("diffusion")
    assert relative_error(gradient(lambda problem: model.predict(problem, tol)), gradient(pf.solve)) < bound
