"""The exact solver, a family and the shipped model on the same problems: a crop of a real rock under varying loads."""

from functools import cache

import pytest
import torch
from problems import reference_slice

import pixelfem as pf
from pixelfem import Boundary

pytestmark = pytest.mark.filterwarnings("ignore::pixelfem.errors.PixelfemWarning")

MINUTES, MEMBERS = 1, 32


@cache
def family():
    grains = torch.from_numpy(reference_slice("berea_z200")[:63, :63] == 255)

    def build(stretch, shear, filling):
        rock = pf.LinearElastic.from_young(torch.where(grains, 1.0, filling[:, None, None]), 0.3)
        return pf.Problem(rock, boundaries=[Boundary("left", ux=0, uy=0), Boundary("right", ux=stretch, uy=shear)])

    return pf.Family(build, stretch=(0.1, 1), shear=(-0.5, 0.5), filling=(0.01, 0.1))


@cache
def solvers():
    parameters, shipped, bayes = (
        family().sample(MEMBERS),
        pf.load_model("elasticity"),
        pf.load_model("elasticity-bayes"),
    )
    problem, own = family()(**parameters), pf.train(family(), MINUTES, progress=False)
    return {
        "`pf.solve`": lambda: pf.solve(problem).u,
        "a family, by `field`": lambda: own.field(**parameters),
        "a family, by `predict`": lambda: own.predict(family()(**parameters)).u,
        "`elasticity`, unchecked": lambda: shipped.predict(problem, check=False).u,
        "`elasticity`": lambda: shipped.predict(problem).u,
        "`elasticity-bayes`": lambda: bayes.predict(problem).u,
    }


@pytest.mark.parametrize("which", range(6))
@pytest.mark.parametrize("turn", range(2))
def test_solver(measure, record, threads, turn, which):
    threads(1)
    name, run = list(solvers().items())[which]
    u = measure((name, "seconds"), run, rounds=1 if "bayes" in name else 5)
    error = pf.solve(family()(**family().sample(MEMBERS)), 1e-12).error_of(u, relative=True).mean()
    assert error < 1
    record((name, "error"), float(error))


def tables(figures):
    rows = [
        [name, f"{1e3 * seconds / MEMBERS:.3g}", f"{figures[name, 'error']:.0e}"]
        for (name, kind), seconds in figures.items()
        if kind == "seconds"
    ]
    return [[["Solver", "ms per problem", "Mean relative error"], *rows]]
