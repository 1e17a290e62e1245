"""The shipped models, on problems that their training never saw."""

import json
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from cases import crops_of_slices, square
from helpers import run_program

import pixelfem as pf
from pixelfem.datasets import get, shapes
from pixelfem.nn import corrector, descent
from pixelfem.training.loading import SHIPPED


def model_for(problem):
    return pf.load_model("diffusion" if problem.components == 1 else "elasticity")


def predicted(problem, model=None, **options):
    with warnings.catch_warnings(action="ignore", category=pf.PixelfemWarning):
        return (model or model_for(problem)).predict(problem, **options)


@pytest.mark.parametrize("name", SHIPPED)
def test_each_is_small_and_records_its_recipe(name):
    assert (Path(pf.__file__).parent / f"weights/{name}.safetensors").stat().st_size < 1e6
    report = pf.load_model(name).report
    assert report["problems"] in pf.datasets.NAMES
    assert report["budget"]["steps"] == report["steps"]
    assert report["recipe"]["loss"] == "energy"


@pytest.mark.parametrize(
    ("problems", "mean", "worst"),
    [
        (lambda: get("t1")[::9], 1e-5, 6e-5),
        (lambda: get("t2")[::3], 1e-5, 6e-5),
        (lambda: shapes("two-phases")[:64], 1.5e-5, 1.5e-4),
        (lambda: shapes(shape=(256, 256))[:4], 5e-6, 1e-5),
        (lambda: shapes(shape=(100, 300))[:4], 1e-5, 2e-5),
        (lambda: shapes(physics="linear-elasticity")[:32], 3e-5, 1e-4),
        (lambda: shapes(physics="linear-elasticity", shape=(256, 256))[:2], 4e-5, 6e-5),
        (lambda: shapes(physics="neo-hookean")[:8], 3e-7, 1e-6),
    ],
    ids=["t1", "t2", "two-phases", "256", "100x300", "elastic", "elastic-256", "neo-hookean"],
)
def test_accuracy(problems, mean, worst):
    problem = problems()
    solution = predicted(problem)
    errors = pf.solve(problem).error_of(solution, relative=True)
    assert errors.mean() <= mean
    assert errors.max() <= worst
    assert solution.converged.all()
    assert solution.iterations.max() <= 12


@pytest.mark.parametrize(("contrast", "limit"), [(100, 1e-3), (1000, 1e-2)])
def test_nine_real_elastic_crops_in_ten_are_right_and_a_tolerance_mends_the_rest(reference_data, contrast, limit):
    problem = crops_of_slices(reference_data, contrast, True, 10)
    exact = pf.solve(problem)
    assert (exact.error_of(predicted(problem, check=False), relative=True) < limit).sum() >= 36
    refined = predicted(problem[20:23], tol=1e-7)
    assert (refined.method, refined.converged.all()) == (["aggregation"] * 3, True)
    assert exact[20:23].error_of(refined).max() < 2e-7


@pytest.mark.parametrize("depth", [4, 8, 11])
def test_a_slender_cantilever_is_right(depth):
    problem = held(pf.LinearElastic.from_young(1, 0.3), (depth + 1, 20 * depth + 1), traction=(0, 1))
    assert pf.solve(problem).error_of(predicted(problem), relative=True) < 3e-3


@pytest.mark.parametrize("physics", ["diffusion", "linear-elasticity"])
def test_the_learning_does_the_work(monkeypatch, physics):
    problem = shapes(physics=physics)[:16]
    exact = pf.solve(problem)

    def mean_error(model=None):
        return exact.error_of(predicted(problem, model, steps=8), relative=True).mean()

    trained = mean_error()
    assert mean_error(pf.train(problem[0], steps=0)) > 10 * trained
    monkeypatch.setattr(corrector.Corrector, "forward", lambda _, stencil: stencil[:, :, :, 4].diagonal(0, 1, 2))
    monkeypatch.setattr(descent, "correct", lambda diagonal, r: r / (diagonal.movedim(-1, 1)[:, None] + 1e-30))
    assert mean_error() > 1000 * trained


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("physics", ["diffusion", "linear-elasticity"])
@pytest.mark.parametrize(("data", "stiffness"), [(1e-6, 1), (1e6, 1), (1, 1e9), (1, 1e-9)])
def test_units_do_not_matter(dtype, physics, data, stiffness):
    problem = shapes("loads", physics, (24, 24))[:4]
    material = problem.material.map(lambda field: field * stiffness)
    scaled = pf.Problem(material, problem.fixed, problem.values * data, problem.load * data * stiffness).to(dtype)
    expected, found = predicted(problem), predicted(scaled)
    assert expected.error_of(found.u / data, relative=True).max() < 1e-5
    assert found.iterations.tolist() == expected.iterations.tolist()


def test_each_problem_takes_its_own_steps_whatever_its_neighbours():
    batch = pf.Problem.concatenate([shapes()[0], shapes("porous")[0]])
    together, alone = predicted(batch), predicted(batch[0])
    assert together.iterations[0] == alone.iterations[0] < together.iterations[1]
    torch.testing.assert_close(together.u[:1], alone.u, rtol=0, atol=1e-6)


def held(material, shape=None, **right):
    left = {"value": 300.0} if material.components == 1 else {"ux": 0, "uy": 0}
    return pf.Problem(material, shape=shape, boundaries=[pf.Boundary("left", **left), pf.Boundary("right", **right)])


def neo_hookean(f, mu):
    j = f[..., 0, 0] * f[..., 1, 1] - f[..., 0, 1] * f[..., 1, 0]
    return mu / 2 * (f.square().sum((-1, -2)) - 2 - 2 * j.log()) + mu * (j - 1) ** 2


@pytest.mark.parametrize(
    "problem",
    [
        held(pf.Diffusion(1.0), (2, 2), flux=1),
        held(pf.Diffusion(1.0), (2, 2), value=1),
        held(pf.Diffusion(1.0), (3, 200), flux=1),
        held(pf.Diffusion(1.0), (20, 20), value=300.0),
        held(pf.Diffusion(1.0), (40, 40), value=300.001),
        held(pf.Diffusion(52.0), (40, 30), convection=(10.0, 280.0)),
        pf.Problem(pf.Diffusion(1.0), shape=(30, 30), source=1, boundaries=[pf.Boundary("top", convection=(0.1, 0))]),
        held(pf.LinearElastic.from_young(210e9, 0.3), (16, 64), traction=(0, 1e6)),
        held(pf.Hyperelastic(neo_hookean, mu=1.0), (12, 12), ux=3.0),
        pf.datasets.l_shape(),
        pf.datasets.load_path([1, 30]),
    ],
)
def test_problems_of_other_kinds(problem):
    solution, exact = model_for(problem).predict(problem), pf.solve(problem, 1e-13, on_failure="return")
    inside = exact.u[problem.domain.expand_as(exact.u)]
    assert (solution.u - exact.u).abs().max() <= 2e-4 * (inside.max() - inside.min()) + 1e-9


def test_what_it_cannot_handle_is_flagged_or_right():
    grains = torch.rand(4, 21, 21).repeat_interleave(3, 1).repeat_interleave(3, 2).double() > 0.6
    hard = [held(pf.Diffusion(torch.where(grains, contrast, 1.0)), value=0) for contrast in (1e2, 1e3, 1e6, 1e-3, 1e-6)]
    hard += [held(pf.LinearElastic.from_young(torch.where(grains, 1e3, 1.0), 0.3), ux=0.1)]
    hard += [held(pf.LinearElastic.from_young(1, nu), (40, 40), uy=0.1) for nu in (0.49, 0.4999, -0.9)]
    hard += [held(pf.LinearElastic(1, 1), (4, 300), **right) for right in ({"ux": 1, "uy": 0.3}, {"traction": (0, 1)})]
    hard += [held(pf.LinearElastic(1, 1), (5, 201), traction=(1, across)) for across in (1e-4, 1e-5)]
    solutions = [predicted(problem) for problem in hard]
    converged = torch.cat([solution.converged for solution in solutions])
    errors = torch.cat([pf.solve(one.problem).error_of(one, relative=True) for one in solutions])
    assert converged[errors < 1e-3].all()
    assert not converged[errors > 1e-2].any()
    assert min((errors < 1e-3).sum(), (errors > 1e-2).sum()) >= 5
    with pytest.warns(pf.PixelfemWarning, match="out of range"):
        pf.load_model("diffusion").predict(hard[2])
    assert pf.load_model("diffusion").predict(hard[2], tol=1e-3).error_estimate.max() <= 1e-3


def test_loose_parts_are_reported():
    conductivity = torch.ones(2, 15, 15)
    conductivity[:, :, 9:11] = 0
    problem = held(pf.Diffusion(conductivity), flux=[0, 1])
    with pytest.warns(pf.PixelfemWarning) as caught:
        assert pf.load_model("diffusion").predict(problem).status == [pf.Status.FLOATING, pf.Status.SINGULAR]
    assert len(caught) == 2


def test_a_stream_gives_the_same_in_bounded_memory(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr("pixelfem.nn.model._NODES_PER_CHUNK", 100 * 81)
    monkeypatch.setattr("pixelfem.io.export._BYTES_IN_MEMORY", 1000)
    monkeypatch.setattr("pixelfem.io.arrays.MAX_VALUES", 3000)
    array = np.repeat(square(3), 2000, 0)
    array[:, 0, :, 0] = np.linspace(0.6, 1, 2000)[:, None]
    np.save(tmp_path / "many.npy", array)
    model = pf.load_model("diffusion")
    tracemalloc.start()
    pf.io.write_solution(tmp_path / "u.npz", model.stream(pf.io.open_problems(tmp_path / "many.npy")))
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert peak < array.nbytes / 2
    np.testing.assert_allclose(np.load(tmp_path / "u.npz")["u"], pf.solve(pf.io.from_markers(array)).u, atol=1e-4)
    arguments = "predict", tmp_path / "many.npy", "--model", "diffusion", "--json", "-o", tmp_path / "v.npz"
    assert len(json.loads(run_program(capsys, *arguments)[1])["status"]) == 2000


def test_an_offset_in_the_ambient_value_costs_no_accuracy():
    def error(ambient):
        boundaries = [pf.Boundary("left", flux=1), pf.Boundary("top", convection=(0.01, ambient))]
        problem = pf.Problem(pf.Diffusion(1.0), shape=(30, 50), boundaries=boundaries)
        return float(pf.solve(problem, 1e-12).error_of(pf.load_model("diffusion").predict(problem)))

    assert error(1e4) == pytest.approx(error(0.0), rel=0.1)
