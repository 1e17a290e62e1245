"""Families after five minutes of training on one thread, and the inference example."""

import runpy
from functools import cache
from pathlib import Path

import pytest
import torch

import pixelfem as pf
from pixelfem import Boundary

pytestmark = pytest.mark.filterwarnings("ignore::pixelfem.errors.PixelfemWarning")

MINUTES, MEMBERS, BATCH = 5, 64, 32


def centres(nodes, ndim):
    """Of the elements, from the middle of a unit square or cube, [ndim, elements]."""
    line = (torch.arange(nodes - 1, dtype=torch.float64) + 0.5) / (nodes - 1) - 0.5
    return torch.stack(torch.meshgrid([line] * ndim, indexing="ij"))


PLANE, BALL = centres(64, 2), centres(32, 3).norm(dim=0) < 0.3
CLAMPED = Boundary("left", ux=0, uy=0)


def plate(stretch, shear, drag, pull, modulus):
    rubber = pf.NeoHookean.from_young(torch.where(PLANE.norm(dim=0) < 0.25, modulus[:, None, None], 1.0), 0.3)
    loads = [Boundary("right", ux=stretch, uy=shear), Boundary("top", traction=(drag, pull))]
    return pf.Problem(rubber, spacing=1 / 63, boundaries=[CLAMPED, *loads])


def cube(stretch, shear, pull, modulus):
    solid = pf.LinearElastic.from_young(torch.where(BALL, modulus[:, None, None, None], 1.0), 0.3)
    sides = [Boundary("left", ux=0, uy=0, uz=0), Boundary("right", ux=stretch, uy=shear, uz=0)]
    return pf.Problem(solid, spacing=1 / 31, boundaries=[*sides, Boundary("top", traction=(0, pull, 0))])


def moving(x, y, radius, modulus):
    x, y, radius, modulus = (column[:, None, None] for column in (x, y, radius, modulus))
    solid = pf.LinearElastic.from_young(torch.where((PLANE[1] - x).hypot(PLANE[0] + y) < radius, modulus, 1.0), 0.3)
    return pf.Problem(solid, spacing=1 / 63, boundaries=[CLAMPED, Boundary("right", traction=(0.01, 0.002))])


FAMILIES = {
    "neo-Hookean plate, 64²": pf.Family(
        plate, stretch=(0, 0.4), shear=(-0.2, 0.2), drag=(-0.05, 0.05), pull=(-0.1, 0.1), modulus=(1, 10)
    ),
    "elastic cube, 32³": pf.Family(cube, stretch=(0, 0.04), shear=(-0.02, 0.02), pull=(-0.01, 0.01), modulus=(1, 10)),
    "moving inclusion, 64²": pf.Family(moving, x=(-0.25, 0.25), y=(-0.25, 0.25), radius=(0.1, 0.2), modulus=(2, 20)),
}


@cache
def trained(name):
    return pf.train(FAMILIES[name], MINUTES, progress=False)


@pytest.mark.parametrize("name", list(FAMILIES))
def test_error(record, threads, name):
    threads(1)
    family, model = FAMILIES[name], trained(name)
    parameters = family.sample(MEMBERS)
    errors = pf.solve(family(**parameters)).error_of(model.field(**parameters), relative=True)
    assert errors.isfinite().all()
    record(name, (errors, model))


@pytest.mark.parametrize("solver", ["exact", "field"])
@pytest.mark.parametrize("turn", range(2))
@pytest.mark.parametrize("name", list(FAMILIES))
def test_time(measure, threads, name, turn, solver):
    """The exact solver's problems are built beforehand."""
    threads(1)
    parameters, model = FAMILIES[name].sample(BATCH), trained(name)
    problem = FAMILIES[name](**parameters)
    run = (lambda: pf.solve(problem).u) if solver == "exact" else lambda: model.field(**parameters)
    assert measure((name, solver), run, rounds=1 if solver == "exact" else 15).isfinite().all()


def test_inference(record, threads):
    threads(1)
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/inference.py"))
    Path("output").mkdir(exist_ok=True)
    found = example["main"]("output/inference.png")
    assert all(samples.isfinite().all() for samples, _ in found.values())
    record("inference", (example["TRUTH"], *found.values()))


def tables(figures):
    header = (
        "Family|Parameters|Steps|Fields|Mean error|Worst|Its own estimate|`field`, ms|`pf.solve` / `field`|Pays after"
    )
    rows = [header.split("|")]
    for name in FAMILIES:
        if {name, (name, "exact"), (name, "field")} <= set(figures):
            (errors, model), exact, field = figures[name], figures[name, "exact"], figures[name, "field"]
            sizes = len(model.ranges), model.report["steps"], model.network.layout.rank
            levels = errors.mean(), errors.max(), model.report["family"]["error"]
            times = f"{1e3 * field / BATCH:.3f}", f"{exact / field:.0f}x", f"{model.report['family']['break_even']:,}"
            rows.append([name, *map(str, sizes), *(f"{level:.1e}" for level in levels), *times])
    posterior = [["Parameter", "True", "By `field`", "By `pf.solve`", "Apart, in deviations"]]
    if "inference" in figures:
        truth, (own, fast), (exact, slow) = figures["inference"]
        for (name, true), *both in zip(truth.items(), own.T, exact.T, strict=True):
            apart = (both[0].mean() - both[1].mean()).abs() / both[1].std()
            posterior.append(
                [name, f"{true}", *(f"{one.mean():.4g} ± {one.std():.2g}" for one in both), f"{apart:.2f}"]
            )
        posterior.append(["seconds of NUTS", "", f"{fast:.1f}", f"{slow:.0f}, or {slow / fast:.0f} times that", ""])
    return [rows, posterior]
