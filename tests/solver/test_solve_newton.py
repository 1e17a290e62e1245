"""Large strains, and a user's own law."""

import pytest
import torch
from cases import TINY
from helpers import relative_error

import pixelfem as pf
from pixelfem import Boundary, Status
from pixelfem.problem import weak_form

CLAMP = Boundary("left", ux=0, uy=0)


def neo_hookean_density(F, lam, mu):
    J = F[..., 0, 0] * F[..., 1, 1] - F[..., 0, 1] * F[..., 1, 0]
    return mu / 2 * (F.square().sum((-2, -1)) - 2 - 2 * J.log()) + lam / 2 * (J - 1) ** 2


def block(*boundaries, material=None, shape=(11, 11)):
    return pf.Problem(material or pf.NeoHookean(2.0, 1.0), shape=shape, spacing=0.1, boundaries=boundaries)


@pytest.mark.parametrize("stretch", [0.05, 0.9, 3.0])
def test_a_solution_may_lie_outside_the_j_mask(stretch):
    sides = [
        Boundary("left", ux=0),
        Boundary("bottom", uy=0),
        Boundary("right", ux=0.2 * (stretch - 1)),
        Boundary("top", uy=0.2 * (stretch - 1)),
    ]
    solution = pf.solve(block(*sides, shape=(3, 3)))
    j = stretch**2
    assert relative_error(solution.jacobian, torch.full((1, 2, 2), j, dtype=torch.float64)) < 1e-7
    assert float(solution.stress[0, 0, 0, 0, 0]) == pytest.approx(2 * (j - 1) + (j - 1) / j, rel=1e-6)


def test_a_zero_guess_that_flattens_an_element_does_no_harm():
    for push in (-0.1, -0.1 + 1e-15, -0.3):
        problem = block(CLAMP, Boundary("right", ux=push, uy=0))
        assert pf.residual(pf.solve(problem).u, problem).norm() < 1e-7


def test_a_cantilever_bends_over_through_load_steps():
    problem = block(CLAMP, Boundary("right", traction=(0, [-1e-4, -0.05])), shape=(5, 61))
    solution = pf.solve(problem)
    assert solution.u[1, 1, 2, -1] < -4.5
    assert solution.iterations[0] < solution.iterations[1]
    assert weak_form.volume_ratios(solution.u, problem).min() > 0
    assert torch.equal(solution.u[:1], pf.solve(problem[0]).u)


def test_an_impossible_load_fails_alone():
    problem = block(Boundary("left", ux=0, uy=0), Boundary("right", ux=[0.05, -0.3], uy=0), shape=(3, 2))
    with pytest.raises(pf.ConvergenceError, match=r"problem 1 \(no equilibrium found\)"):
        pf.solve(problem)
    solution = pf.solve(problem, on_failure="return")
    assert solution.status == [Status.CONVERGED, Status.NO_EQUILIBRIUM]


def test_a_guess_saves_iterations_and_a_bad_one_costs_nothing_but_time():
    problem = pf.datasets.load_path([30])
    cold = pf.solve(problem)
    assert pf.solve(problem, guess=cold).iterations == 0
    assert pf.solve(problem, guess=cold.u + 1e-4 * torch.randn_like(cold.u)).iterations < cold.iterations
    for guess in (torch.randn_like(cold.u), torch.full_like(cold.u, torch.nan)):
        assert relative_error(pf.solve(problem, guess=guess).u, cold.u) < 1e-6


def test_tiny_strains_give_the_linear_solution():
    def solved(law):
        return pf.solve(block(CLAMP, Boundary("right", traction=(0, 1e-12)), material=law(2.0, 1.0))).u

    assert relative_error(solved(pf.NeoHookean), solved(pf.LinearElastic)) < 1e-7


def own_and_fused(shape=(30, 24)):
    lam, mu = torch.rand(2, 2, shape[0] - 1, shape[1] - 1, dtype=torch.float64) + 1
    lam[:, 3:5, 3:5] = mu[:, 3:5, 3:5] = 0
    materials = pf.Hyperelastic(neo_hookean_density, lam=lam, mu=mu), pf.NeoHookean(lam, mu)
    return [
        block(CLAMP, Boundary("right", ux=0.3, traction=(0, 0.1)), material=material, shape=shape)
        for material in materials
    ]


def test_a_users_law_matches_the_fused_one():
    own, fused = own_and_fused()
    u = 0.03 * torch.randn_like(own.values)
    u[:, :, 4, 4] = torch.nan
    for function in (pf.residual, pf.energy):
        assert relative_error(function(u, own, j_range=(0.1, 5)), function(u, fused, j_range=(0.1, 5))) < 1e-12
    first, second = pf.solve(own), pf.solve(fused)
    assert relative_error(first.u, second.u) < 1e-7
    assert relative_error(first.stress, second.stress) < 1e-6
    assert first.error_estimate.max() < 1e-7


@pytest.mark.full_size
def test_a_users_law_trains_and_its_model_refuses_another_law(tmp_path):
    own, _ = own_and_fused((8, 8))
    pf.train(own[0], steps=200, network=TINY).save(tmp_path / "model")
    model = pf.load_model(tmp_path / "model")
    assert relative_error(model.predict(own[0]).u, pf.solve(own[0]).u) < 0.03
    own.material.density = lambda F, lam, mu: 2 * neo_hookean_density(F, lam, mu)
    with pytest.raises(pf.InputError, match="was trained for hyperelastic law"):
        model.predict(own[0])


def test_a_density_of_the_wrong_shape_is_named():
    with pytest.raises(pf.InputError, match="one value per point"):
        pf.solve(block(CLAMP, material=pf.Hyperelastic(lambda F, mu: F.sum(), mu=1.0)))
