"""The coverage of the shipped Bayesian models' error bars, and the paper's timing table."""

from functools import cache, partial

import numpy as np
import pytest
import shapely
from crops import SLICES, crops, reservoir

import pixelfem as pf
from pixelfem.datasets import get, shapes

pytestmark = pytest.mark.filterwarnings("ignore::pixelfem.errors.PixelfemWarning")


def gears(count=48):
    """Curved teeth around a bore. No training set has anything like them."""
    random, angles, problems = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 120, endpoint=False), []
    for _ in range(count):
        radii = 0.8 + random.uniform(0.05, 0.2) * np.sin(random.integers(4, 11) * angles)
        outline = shapely.Polygon(np.column_stack([np.cos(angles), np.sin(angles)]) * radii[:, None])
        gear = outline - shapely.Point(random.uniform(-0.2, 0.2, 2)).buffer(random.uniform(0.1, 0.3), 4)
        edges = {
            "holes": {"value": random.random()},
            range(random.integers(10, 60)): {"flux": random.random(), "name": None},
        }
        problems.append(pf.Problem.from_polygon(gear, pf.Diffusion(1.0), edges, bounds=(-1, -1, 1, 1)))
    return pf.Problem.concatenate(problems)


def on_slices(contrast, is_elastic, count):
    return lambda: [crops(name, contrast, is_elastic, count) for name in SLICES]


# Each is a list of batches, whose coverages the table gives in turn.
SETS = {
    "diffusion, T1 and T2": lambda: [get("t1")[::31], get("t2")[::9]],
    "diffusion, gears": lambda: [gears()],
    "diffusion, slices at 100": on_slices(100, False, 12),
    "diffusion, slices at 1000": on_slices(1000, False, 12),
    "diffusion, SPE10's two layers": lambda: [reservoir("tarbert"), reservoir("ness")],
    "elasticity, polygons": lambda: [shapes(physics="linear-elasticity", seed=1)[:24]],
    "elasticity, slices at 100": on_slices(100, True, 12),
    "elasticity, slices at 1000": on_slices(1000, True, 12),
}


@pytest.mark.parametrize("name", list(SETS))
def test_coverage(record, name):
    model, figures, count = pf.load_model(f"{name.split(',')[0]}-bayes"), [], 0
    for problem in SETS[name]():
        solution, free, count = model.predict(problem, check=False), problem.free, count + len(problem)
        errors, std = (solution.u - pf.solve(problem, 1e-11).u)[free].abs(), solution.std[free]
        assert std.isfinite().all()
        covered = [(errors <= 2 * one).double().mean() for one in (std, solution.raw_std[free])]
        figures.append([*covered, std.mean() / errors.square().mean().sqrt()])
    columns = zip(zip(*figures, strict=True), (".1%", ".0%", ".2f"), strict=True)
    record(name, [name, str(count), *(", ".join(format(one, style) for one in column) for column, style in columns)])


@cache
def solvers(work):
    if work == "64² polygons":
        return get("t2")[:32], pf.load_model("diffusion"), pf.load_model("diffusion-bayes")
    # The time does not depend on what the weights are.
    network = pf.train(problems := pf.datasets.load_path(), steps=30, network="encoder-decoder")
    return problems, network, pf.train(problems, steps=1, start=network, bayes=True)


WORK, SOLVERS = ["load path", "64² polygons"], ["exact", "network", "bayes"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("turn", range(3))
@pytest.mark.parametrize("work", WORK)
def test_time(measure, threads, work, turn, solver):
    threads(1)
    problems, network, bayes = solvers(work)
    run = pf.solve if solver == "exact" else partial({"network": network, "bayes": bayes}[solver].predict, check=False)
    assert measure((work, solver), lambda: run(problems), rounds=1 if solver == "bayes" else 9).u.isfinite().all()


def tables(figures):
    coverage = [["Unseen problems", "Count", "Coverage", "Before scaling", "Mean deviation / RMS error"]]
    times = [["Work, ms per problem", "`pf.solve`", "Network", "50 samples", "50 samples / network"]]
    for work in WORK:
        if all(found := [figures.get((work, solver)) for solver in SOLVERS]):
            each = [f"{seconds * 1e3 / len(solvers(work)[0]):.2f}" for seconds in found]
            times.append([work, *each, f"{found[2] / found[1]:.0f}"])
    return [coverage + [figures[name] for name in SETS if name in figures], times]
