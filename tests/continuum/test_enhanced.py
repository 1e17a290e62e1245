"""The enhanced element: it is consistent and stable, it does not lock, and its solver does not slow down."""

import itertools
import warnings

import numpy as np
import pytest
import shapes
import torch
from helpers import relative_error

import pixelfem as pf
from pixelfem.solver.anchoring import anchor
from pixelfem.solver.tangent import Tangent

STEPS = (0.7, 0.9, 0.6)
both = pytest.mark.parametrize("ndim", [2, 3])
each_law = pytest.mark.parametrize("law", [pf.LinearElastic, pf.NeoHookean])


def one_element(law, ndim, lam=3.0, state=None):
    problem = pf.Problem(law(lam, 2.0), shape=[2] * ndim, spacing=STEPS[:ndim], element="enhanced")
    state = (
        problem.zero_guess() if state is None else state(torch.stack(problem.grid.coordinates(problem.values)))[None]
    )
    return Tangent(problem, state, anchor(problem).robin).element_matrices()[0].flatten(2)[..., 0].numpy()


def test_on_a_rectangle_it_is_wilsons_element_condensed():
    signs, (hx, hy) = np.array([(-1, 1), (1, 1), (-1, -1), (1, -1)]), STEPS[:2]
    moduli, whole = np.array([[7.0, 3, 0], [3, 7, 0], [0, 0, 2]]), np.zeros((12, 12))
    for x, y in itertools.product([-(3**-0.5), 3**-0.5], repeat=2):
        slopes = [(a * (1 + b * y) / (2 * hx), b * (1 + a * x) / (2 * hy)) for a, b in signs] + [(x, 0), (0, y)]
        strains = np.hstack([[[dx, 0], [0, dy], [dy, dx]] for dx, dy in slopes])
        whole += strains.T @ moduli @ strains * hx * hy / 4
    condensed = whole[:8, :8] - whole[:8, 8:] @ np.linalg.solve(whole[8:, 8:], whole[8:, :8])
    assert one_element(pf.LinearElastic, 2) == pytest.approx(condensed, abs=1e-13)


@both
@each_law
def test_only_rigid_motions_are_free_and_only_one_mode_feels_lam(law, ndim):
    soft, stiff = (np.linalg.eigvalsh(one_element(law, ndim, lam)) for lam in (3.0, 1e6))
    assert (soft < 1e-2).sum() == (np.abs(soft) < 1e-12).sum() == ndim * (ndim + 1) // 2
    assert (stiff > 100).sum() == 1


@both
def test_no_hourglass_mode_softens_under_compression(ndim):
    squeeze = torch.tensor([0.8, -0.5, 0.1][:ndim], dtype=torch.float64).view(-1, *[1] * ndim)
    matrix = one_element(pf.NeoHookean, ndim, state=lambda points: squeeze * points)
    affine = np.kron([(1, *corner) for corner in itertools.product((0, 1), repeat=ndim)], np.eye(ndim))
    others = np.linalg.svd(affine)[0][:, affine.shape[1] :]
    assert np.linalg.eigvalsh(others.T @ matrix @ others).min() > 1e-2


@both
@each_law
@pytest.mark.parametrize("lam", [3.0, 3e3])
def test_patch_test(law, ndim, lam):
    grid, gradient = (
        pf.Grid.checked((4, 5, 6)[:ndim], STEPS[:ndim]),
        0.02 * torch.randn(ndim, ndim, dtype=torch.float64),
    )
    gradient -= torch.eye(ndim) * gradient.trace() / ndim
    exact = torch.einsum("ij,j...->i...", gradient, torch.stack(grid.coordinates(gradient)))[None]
    fixed = torch.ones_like(exact, dtype=torch.bool)
    fixed[(..., *[slice(1, -1)] * ndim)] = False
    enhanced, standard = (
        pf.solve(pf.Problem(law(lam, 2.0), fixed, exact * fixed, spacing=grid.spacing, element=element), 1e-12)
        for element in ("enhanced", "standard")
    )
    assert relative_error(enhanced.u, exact) < 1e-10
    assert relative_error(enhanced.stress, standard.stress) < 1e-8


@both
@pytest.mark.parametrize("poisson", [0.3, 0.499, 0.4999])
def test_a_cantilever_of_four_pixels_does_not_lock(ndim, poisson):
    coarse = shapes.tip(pf.solve(shapes.cantilever(poisson, 4, ndim)))
    assert coarse == pytest.approx(shapes.deflection(poisson, ndim), rel=0.02)
    if ndim == 2:
        assert coarse == pytest.approx(shapes.tip(pf.solve(shapes.cantilever(poisson, 16))), rel=0.01)


@pytest.mark.parametrize("poisson", [0.499, 0.4999])
def test_filled_rubber(poisson):
    stiffness = pf.effective(shapes.filled_rubber(poisson), periodic=True, element="enhanced").tensor[0]
    assert float(stiffness[0, 0] - stiffness[0, 1]) / 2 == pytest.approx(0.92, rel=0.015)


def test_cooks_membrane_converges():
    errors = [abs(float(pf.solve(shapes.cooks_membrane(step)).u[0, 1, 0, -1]) / 7.769 - 1) for step in (4, 2, 1)]
    assert errors == sorted(errors, reverse=True)
    assert errors[0] < 0.1
    assert errors[-1] < 0.02


def test_a_neo_hookean_block_converges_in_few_steps():
    solutions = [pf.solve(shapes.punched_block(count)) for count in (8, 16, 32)]
    coarse, middle, fine = (float(one.u[0, 1, 0, 0]) for one in solutions)
    assert abs(fine - middle) < abs(middle - coarse) < 0.01 * abs(fine)
    assert max(int(one.iterations) for one in solutions) <= 10
    assert (solutions[-1].jacobian - 1).abs().max() < 1e-3


@both
def test_rubber_in_tension_follows_the_closed_form(ndim):
    held = [
        pf.Boundary(side, **{name: 0})
        for side, name in zip(("left", "bottom", "back"), shapes.NAMES[:ndim], strict=False)
    ]
    rubber, pull = pf.NeoHookean(1e5, 1.0), pf.Boundary("right", ux=1.0)
    bar = pf.Problem(rubber, shape=[3] * ndim, spacing=0.5, boundaries=[*held, pull], element="enhanced")
    assert float(pf.solve(bar).flow["right"][0, 0]) == pytest.approx(2 - (1 / 8 if ndim == 2 else 1 / 4), rel=1e-4)


def test_a_neo_hookean_beam_follows_the_elastica():
    """At P L^2 / E I = 2, the tip falls by 0.4935 of the length (Bisshopp and Drucker)."""
    beam = shapes.cantilever(0.3, 2, law=pf.NeoHookean, force=2 / (12 * 0.91 * 400))
    assert shapes.tip(pf.solve(beam)) / 20 == pytest.approx(0.4935, rel=0.01)


@both
def test_the_pressure_has_no_checkerboard(ndim):
    """A lid that drags its corners along excites it."""
    grid = pf.Grid.checked([17 if ndim == 2 else 9] * ndim)
    fixed = torch.ones(1, ndim, *grid.shape, dtype=torch.bool)
    fixed[(..., *[slice(1, -1)] * ndim)] = False
    values = torch.zeros(fixed.shape, dtype=torch.float64)
    values[:, 0, ..., 0, 2:-1] = 1
    solution = pf.solve(pf.Problem(pf.LinearElastic(5e3, 1.0), fixed, values, element="enhanced"))

    def alternation(stress):
        lower = stress.diagonal(0, 1, 2).mean(-1)[..., grid.cells[0] // 2 :, :]
        return float(lower.diff(dim=-1).diff(dim=-2).abs().max())

    raw = 5e3 * solution.strain
    assert alternation(solution.stress) < 0.05 * alternation(raw) * ndim


def test_the_filter_leaves_bending_stresses_alone():
    solution = pf.solve(shapes.cantilever(0.4999, 8))
    x, y = solution.problem.grid.of_centres().coordinates(solution.u)
    assert relative_error(solution.stress[0, 0, 0, :, 40:120], (12 * (20 - x) * (y - 0.5))[:, 40:120]) < 2e-3


@both
@pytest.mark.parametrize("case", ["cantilever", "cell", "odd cell"])
def test_rubber_takes_few_iterations_and_agrees_with_lu(ndim, case):
    problem = shapes.cantilever(0.499, 8 if ndim == 2 else 2, ndim)
    if case != "cantilever":
        cell, strain = (
            shapes.filled_rubber(0.499, (32 if ndim == 2 else 6) + (case == "odd cell"), ndim),
            np.eye(ndim)[::-1],
        )
        problem = pf.Problem(cell, periodic=pf.Periodic(strain.copy()), element="enhanced")
    solution = pf.solve(problem)
    assert solution.method == ["mixed"]
    assert solution.iterations <= 50
    assert relative_error(solution.stress, pf.solve(problem, method="direct").stress) < 1e-5


@each_law
def test_without_room_for_the_mixed_method_rubber_is_still_solved(law, monkeypatch):
    problem = shapes.cantilever(0.499, 1, 3, law=law, force=1e-5)
    expected = pf.solve(problem)
    monkeypatch.setattr("pixelfem.solver.mixed.has_room", lambda *_: False)
    found = pf.solve(problem)
    assert found.method == ["aggregation"]
    assert relative_error(found.u, expected.u) < 1e-6


@each_law
@pytest.mark.parametrize("poisson", [0.3, 0.499])
def test_gradients(law, poisson):
    def sag(young, poisson):
        ends = [shapes.clamp("left"), pf.Boundary("right", force=(0, -0.01))]
        solution = pf.solve(pf.Problem(law.from_young(young, poisson), boundaries=ends, element="enhanced"), 1e-12)
        return solution.u.square().sum() + solution.stress.square().sum()

    inputs = torch.rand(2, 4, dtype=torch.float64) * 0.2 + 1, torch.tensor(poisson, dtype=torch.float64)
    assert torch.autograd.gradcheck(sag, [one.requires_grad_() for one in inputs], fast_mode=True, rtol=1e-4)


def test_a_batch_mixes_rubber_with_other_solids():
    poisson = torch.tensor([0.3, 0.4999], dtype=torch.float64)
    for law in (pf.LinearElastic, pf.NeoHookean):
        together = pf.solve(shapes.cantilever(poisson, 1, law=law, force=1e-4))
        assert together.method == ["multigrid", "mixed"]
        for row, ratio in enumerate(poisson):
            assert relative_error(together[row].u, pf.solve(shapes.cantilever(ratio, 1, law=law, force=1e-4)).u) < 1e-7


def test_a_coefficient_of_the_problem_itself_may_change_in_place():
    mu, u = torch.ones(3, 4, dtype=torch.float64), torch.randn(1, 2, 4, 5, dtype=torch.float64)
    problem = pf.Problem(pf.LinearElastic(2.0, mu), element="enhanced")
    pf.residual(u, problem)
    problem.material.mu.mul_(3)
    stiffer = pf.Problem(pf.LinearElastic(2.0, 3 * mu), element="enhanced")
    assert torch.equal(pf.residual(u, problem), pf.residual(u, stiffer))


@pytest.mark.parametrize(
    ("poisson", "depth", "ndim", "locks"),
    [
        (0.3, 2, 2, True),
        (0.3, 4, 2, False),
        (0.499, 4, 2, True),
        (0.499, 32, 2, True),
        (0.3, 2, 3, True),
        (0.3, 4, 3, False),
    ],
)
def test_the_standard_element_warns_where_it_loses_five_percent(poisson, depth, ndim, locks):
    with warnings.catch_warnings(record=True, action="always") as said:
        found = shapes.tip(pf.solve(shapes.cantilever(poisson, depth, ndim, "standard")))
    assert (found < 0.95 * shapes.deflection(poisson, ndim)) == locks
    assert [one.category for one in said] == [pf.LockingWarning] * locks


def test_effective_warns_of_locking_and_a_uniform_strain_does_not():
    with pytest.warns(pf.LockingWarning, match="enhanced"):
        pf.effective(shapes.filled_rubber(0.499, 16), periodic=True)
    with warnings.catch_warnings(action="error"):
        pf.effective(pf.LinearElastic(1e4 * torch.ones(4, 4), 1.0))
        pf.solve(pf.Problem(pf.LinearElastic(1e4, 1.0), shape=(4, 4), boundaries=[pf.Boundary("left", ux=1e3, uy=7)]))


def test_bad_elements_are_named():
    with pytest.raises(pf.InputError, match="'enhanced'"):
        pf.Problem(pf.LinearElastic(1.0, 1.0), shape=(3, 3), element="mixed")
    with pytest.raises(pf.InputError, match="LinearElastic and NeoHookean only"):
        pf.Problem(
            pf.Hyperelastic(lambda f, mu: mu * f.square().sum((-1, -2)), mu=1.0), shape=(3, 3), element="enhanced"
        )
    with pytest.raises(pf.InputError, match="the element"):
        pf.Problem.concatenate([shapes.cantilever(0.3, 1, element=one) for one in ("standard", "enhanced")])
