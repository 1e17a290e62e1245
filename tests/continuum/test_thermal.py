"""Thermal strain, and the effective expansion."""

import pytest
import shapes
import torch
from helpers import relative_error

import pixelfem as pf

pytestmark = pytest.mark.filterwarnings("ignore:.*without supports")
states = pytest.mark.parametrize(("ndim", "plane"), [(2, "strain"), (2, "stress"), (3, "strain")])
each_law = pytest.mark.parametrize("law", [pf.LinearElastic, pf.NeoHookean])
each_element = pytest.mark.parametrize("element", ["standard", "enhanced"])


def on_rollers(ndim):
    sides = zip(("left", "bottom", "back"), shapes.NAMES[:ndim], strict=False)
    return [pf.Boundary(side, **{name: 0}) for side, name in sides]


@each_law
@each_element
@pytest.mark.parametrize(("ndim", "plane"), [(2, "stress"), (3, "strain")])
@pytest.mark.parametrize("poisson", [0.3, 0.499])
def test_a_free_body_expands_without_stress(law, element, ndim, plane, poisson):
    options = {"shape": [3] * ndim, "boundaries": on_rollers(ndim), "element": element}
    problem = pf.Problem(law.from_young(5.0, poisson, plane), thermal_strain=0.1, **options)
    solution = pf.solve(problem, 1e-12)
    assert relative_error(solution.u[0], 0.1 * torch.stack(problem.grid.coordinates(solution.u))) < 1e-9
    for nothing in (solution.stress, solution.von_mises, solution.stored_energy, solution.reactions):
        assert nothing.abs().max() < 1e-7


@states
def test_a_held_body_has_the_closed_forms_stress(ndim, plane):
    walls = [shapes.clamp(side, ndim) for side in pf.Grid((3,) * ndim).sides]
    material = pf.LinearElastic.from_young(5.0, 0.3, plane)
    solution = pf.solve(pf.Problem(material, shape=[4] * ndim, boundaries=walls, thermal_strain=[1e-3, 2e-3]))
    expected = -5 * torch.tensor([1e-3, 2e-3], dtype=torch.float64) / (0.7 if plane == "stress" else 0.4)
    assert relative_error(solution.stress[:, 0, 0].flatten(1).mean(1), expected) < 1e-12
    assert solution.von_mises.flatten(1).amax(1).tolist() == pytest.approx((-expected * (plane == "stress")).tolist())


@each_element
def test_a_disc_in_a_smooth_clamp_stays_at_rest(element):
    options = {"shape": 33, "smooth": True, "element": element, "thermal_strain": 0.01}
    sheet, rim = pf.LinearElastic.from_young(1.0, 0.3, "stress"), {"exterior": {"ux": 0, "uy": 0}}
    solution = pf.solve(pf.Problem.from_polygon(shapes.circle(1), sheet, rim, **options))
    assert solution.u.abs().max() < 1e-12
    assert (solution.von_mises[solution.problem.inside] - 0.01 / 0.7).abs().max() < 1e-12


@each_law
@pytest.mark.filterwarnings("error")
def test_a_periodic_cell_needs_no_support_and_may_be_uniform(law):
    young = torch.tensor([[1.0, 1.0, 3.0]] * 3, dtype=torch.float64)
    for strain, moves in ((1e-2, True), (1e-9 / young, False)):
        cell = pf.Problem(law.from_young(young, 0.3), spacing=0.3, periodic=pf.Periodic(), thermal_strain=strain)
        assert (pf.solve(cell).u.abs().max() > 1e-14) == moves
    found = pf.effective(torch.ones(8, 8), {1: 1.0}, poisson=0.3, expansion=1e-5, periodic=True)
    assert found.expansion[0].tolist() == pytest.approx([1.3e-5, 1.3e-5, 0], abs=1e-14)


def test_the_peak_of_a_free_body_is_nothing_and_that_of_a_bimetal_is_at_its_bond():
    sheet, options = pf.LinearElastic.from_young(1.0, 0.3, "stress"), {"element": "enhanced", "spacing": (0.1, 0.3)}
    free = pf.Problem(sheet, thermal_strain=torch.full((8, 16), 0.01).double(), boundaries=on_rollers(2), **options)
    assert pf.solve(free).peak("principal").value < 1e-9
    layers = torch.where(torch.arange(8)[:, None].expand(8, 80) < 4, 1.0, 1.6).double()
    strip = pf.Problem(pf.LinearElastic.from_young(1.0, 0.3, "stress"), thermal_strain=layers, element="enhanced")
    assert float(pf.solve(strip)._peak("principal").value) == pytest.approx(0.6 / 2, rel=0.03)


def test_in_plane_strain_the_body_cannot_lengthen():
    options = {"shape": (3, 3), "boundaries": on_rollers(2), "thermal_strain": 1e-3}
    solution = pf.solve(pf.Problem(pf.LinearElastic.from_young(5.0, 0.3), **options))
    assert float(solution.strain[0, 0, 0].mean()) == pytest.approx(1.3e-3)
    assert float(solution.peak("von_mises").value) == pytest.approx(5e-3)


@states
@each_law
def test_the_bimetal_strip(ndim, plane, law):
    assert shapes.bimetal_curvature(plane, ndim, law) == pytest.approx(1, abs=0.005)


def test_the_thermal_stress_turns_with_the_body():
    problem = pf.Problem(
        pf.NeoHookean(2.0, 1.0), shape=(4, 5), thermal_strain=torch.rand(3, 4, dtype=torch.float64) / 10
    )
    x, y = problem.grid.coordinates(problem.values)
    u = 0.05 * torch.randn_like(problem.values)
    turned = torch.stack([-(y + u[0, 1]) - x, x + u[0, 0] - y])[None]
    assert relative_error(pf.energy(turned, problem), pf.energy(u, problem)) < 1e-12
    assert relative_error(torch.func.grad(lambda u: pf.energy(u, problem).sum())(u), pf.residual(u, problem)) < 1e-12


def test_a_solved_temperature_stresses_a_tube_as_in_closed_form():
    """The hoop stress at the hot bore, in plane stress, is E alpha T (1 / ln(b / a) - 2 b^2 / (b^2 - a^2)) / 2."""
    heat = pf.solve(shapes.annulus(shape=96))
    sheet = pf.LinearElastic.from_young(1.0, 0.3, "stress")
    for strain in (heat.u, heat.element_means):
        tube = pf.Problem.from_polygon(shapes.ring(), sheet, shape=96, smooth=True, thermal_strain=strain)
        assert float(pf.solve(tube).peak().value) == pytest.approx(0.6120, rel=0.03)


@each_law
def test_gradients_pass_from_the_conductivity_to_the_stress(law):
    def stress(conductivity, expansion):
        ends = [pf.Boundary("left", value=1), pf.Boundary("right", value=0)]
        heat = pf.solve(pf.Problem(pf.Diffusion(conductivity), boundaries=ends), 1e-12)
        walls, strain = [shapes.clamp("left"), shapes.clamp("right")], expansion * heat.element_means
        solution = pf.solve(pf.Problem(law(2.0, 1.0), shape=(3, 5), boundaries=walls, thermal_strain=strain), 1e-12)
        return solution.von_mises.sum() + solution.flow["left"].sum() + solution.energy

    inputs = torch.rand(2, 4, dtype=torch.float64) + 1, torch.tensor(0.05, dtype=torch.float64)
    assert torch.autograd.gradcheck(stress, [one.requires_grad_() for one in inputs], fast_mode=True)


def test_a_solver_keeps_the_thermal_strain_under_other_loads():
    sides = [*on_rollers(2), pf.Boundary("top", pressure=0.01)]
    problem = pf.Problem(pf.LinearElastic(2.0, 1.0), shape=(3, 4), boundaries=sides, thermal_strain=1e-2)
    assert relative_error(pf.Solver(problem).solve(load=problem.load).u, pf.solve(problem).u) < 1e-12


@each_law
@pytest.mark.parametrize("method", ["geometric", "aggregation", "direct"])
def test_every_method_agrees(law, method):
    options = {"boundaries": [shapes.clamp("left")], "thermal_strain": lambda x, y: 0.01 * y, "element": "enhanced"}
    problem = pf.Problem(law(2.0, 1.0), shape=(4, 9), **options)
    solution = pf.solve(problem, method=method)
    assert solution.iterations <= 20
    assert pf.residual(solution.u, problem).abs().max() < 1e-8


@states
@each_element
@pytest.mark.parametrize("periodic", [False, True])
def test_levins_relation(ndim, plane, element, periodic):
    assert shapes.levin_error(ndim, element, periodic, plane) < 1e-8


def test_a_porous_solid_expands_as_its_material_does_and_that_is_differentiable():
    image, alpha = (torch.rand(16, 16) < 0.85).int(), torch.tensor(2e-5, dtype=torch.float64, requires_grad=True)
    found = pf.effective(image, {1: 70.0}, poisson=0.3, plane="stress", periodic=True, expansion=alpha)
    assert found.expansion[0].tolist() == pytest.approx([2e-5, 2e-5, 0], abs=1e-13)
    assert float(torch.autograd.grad(found.expansion[0, 0], alpha)[0]) == pytest.approx(1)
    assert "expansion (xx, yy, xy): 2e-05" in str(found)


def test_bad_thermal_strains_are_named():
    for material, strain, message in [
        (pf.Diffusion(1.0), 0.1, "for LinearElastic and NeoHookean"),
        (pf.LinearElastic(1.0, 1.0), torch.ones(5, 5), "per element or per node"),
        (pf.LinearElastic(1.0, 1.0), torch.nan, "NaN"),
        (pf.NeoHookean(1.0, 1.0), -1.0, "-1 or less"),
    ]:
        with pytest.raises(pf.InputError, match=message):
            pf.Problem(material, shape=(3, 3), thermal_strain=strain)
    with pytest.raises(pf.InputError, match="Poisson"):
        pf.effective(torch.ones(3, 3), {1: 1.0}, expansion=1e-5)
