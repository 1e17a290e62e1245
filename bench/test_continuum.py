"""Errors against the continuum, and what the enhanced element costs."""

import json
import math
import os
import sys
from functools import partial

import numpy as np
import problems
import pytest
import shapes
import torch

import pixelfem as pf

pytestmark = pytest.mark.filterwarnings("ignore::pixelfem.errors.PixelfemWarning")

RATIOS = (0.3, 0.499, 0.4999)
GRIDS = {"256 x 64²": (256, 64, 64), "4 x 1024²": (4, 1024, 1024), "1 x 128³": (1, 128, 128, 128)}
ELEMENTS = ("standard", "enhanced")


def percent(*errors):
    return ", ".join(f"{100 * error:+.2f}%" for error in errors)


def cantilevers(ndim, element):
    depth = 32 if ndim == 2 else 16
    tips = (
        (
            shapes.tip(pf.solve(shapes.cantilever(ratio, count, ndim, kind)))
            for count, kind in ((4, element), (depth, "enhanced"))
        )
        for ratio in RATIOS
    )
    return percent(*(coarse / fine - 1 for coarse, fine in tips))


def rubber(element):
    tensors = (
        pf.effective(shapes.filled_rubber(ratio), periodic=True, element=element).tensor[0] for ratio in RATIOS[1:]
    )
    return percent(*(float(tensor[0, 0] - tensor[0, 1]) / 2 / 0.92 - 1 for tensor in tensors))


def cook(element):
    return percent(
        *(float(pf.solve(shapes.cooks_membrane(step, element)).u[0, 1, 0, -1]) / 7.769 - 1 for step in (4, 2, 1))
    )


def block(element):
    fine = float(pf.solve(shapes.punched_block(64)).u[0, 1, 0, 0])
    return percent(
        *(
            float(pf.solve(shapes.punched_block(count, element=element)).u[0, 1, 0, 0]) / fine - 1
            for count in (8, 16, 32)
        )
    )


def holes(smooth):
    centres = np.random.default_rng(0).random((20, 2))
    worst = (
        max(
            (
                float(pf.solve(shapes.kirsch_plate(radius, centre, smooth=smooth)).peak().value) / 3 - 1
                for centre in centres
            ),
            key=abs,
        )
        for radius in (16, 32, 64)
    )
    return percent(*worst)


def annulus(smooth):
    return percent(
        float(pf.solve(shapes.annulus(shape=64, smooth=smooth)).flow["holes"]) * math.log(2) / (2 * math.pi) - 1
    )


def cylinder(smooth):
    errors = [shapes.lame_errors(0.3, nodes, smooth=smooth) for nodes in (64, 128)]
    return "; ".join(f"{one.square().mean().sqrt():.2%}, {one.max():.2%}" for one in errors)


def thin_beams():
    """Their depth does not fit the grid. Timoshenko's beam sags by 4031."""
    edges, options = {3: {"ux": 0, "uy": 0}, 1: {"force": (0, -1)}}, {"smooth": True, "element": "enhanced"}
    outline, sheet = [(0, 0), (10, 0), (10, 1), (0, 1)], pf.LinearElastic.from_young(1.0, 0.3, "stress")
    beams = (pf.Problem.from_polygon(outline, sheet, edges, spacing=1 / depth, **options) for depth in (4.5, 8.5))
    return percent(*(shapes.tip(pf.solve(beam)) / 4031 - 1 for beam in beams))


def small_hole():
    return percent(float(pf.solve(shapes.kirsch_plate(7, (0.4, 0.7))).peak().value) / 3 - 1)


def loaded_bore():
    sheet, bore = pf.LinearElastic.from_young(1.0, 0.3, "stress"), {"holes": {"pressure": 1}}
    options = {"smooth": True, "element": "enhanced"}
    tubes = (pf.Problem.from_polygon(shapes.ring(), sheet, bore, shape=nodes, **options) for nodes in (64, 128, 256))
    return percent(*(float(pf.solve(tube).peak("principal").value) * 0.6 - 1 for tube in tubes))


CASES = {
    **{case.__name__: [str, case] for case in (thin_beams, small_hole, loaded_bore)},
    "cantilever, image": [partial(cantilevers, 2, element) for element in ELEMENTS],
    "cantilever, volume": [partial(cantilevers, 3, element) for element in ELEMENTS],
    **{case.__name__: [partial(case, element) for element in ELEMENTS] for case in (rubber, cook, block)},
    **{case.__name__: [partial(case, smooth) for smooth in (False, True)] for case in (holes, annulus, cylinder)},
    "bimetal": [
        str,
        lambda: percent(*(shapes.bimetal_curvature(*one) - 1 for one in [("stress",), ("strain",), ("strain", 3)])),
    ],
    "levin": [str, lambda: ", ".join(f"{shapes.levin_error(ndim, 'enhanced'):.0e}" for ndim in (2, 3))],
    "rotated patch": [str, lambda: ", ".join(f"{shapes.rotated_patch_error(ndim):.0e}" for ndim in (2, 3))],
}


@pytest.mark.parametrize("case", CASES)
def test_error(record, case):
    record(("error", case), figures := [run() for run in CASES[case]])
    assert "nan" not in "".join(figures)


@pytest.mark.parametrize("element", ELEMENTS)
@pytest.mark.parametrize("law", [pf.LinearElastic, pf.NeoHookean])
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("turn", range(4))
def test_residual(measure, threads, turn, grid, law, element):
    threads(1)
    batch, *nodes = GRIDS[grid]
    u = 0.02 * torch.randn(batch, len(nodes), *nodes)
    material = law(*(torch.rand(2, batch, *(count - 1 for count in nodes)) + 0.5)).with_element(element)
    assert measure((grid, law.physics, element), partial(material.internal_force, u, 1.0), rounds=9).shape == u.shape


def squeezed(poisson, ndim):
    plates = [
        shapes.clamp("bottom", ndim),
        pf.Boundary("top", **dict(zip(shapes.NAMES[:ndim], (0, -1, 0), strict=False))),
    ]
    shape = [257 if ndim == 2 else 49] * ndim
    return pf.Problem(pf.LinearElastic.from_young(1.0, poisson), shape=shape, boundaries=plates, element="enhanced")


def sheared(poisson, ndim):
    cell, strain = shapes.filled_rubber(poisson, 256 if ndim == 2 else 48, ndim), np.eye(ndim)[::-1].copy()
    return pf.Problem(cell, periodic=pf.Periodic(strain), element="enhanced")


BODIES = {
    "cantilever, 640 x 32": partial(shapes.cantilever, depth=32),
    "cantilever, 160 x 8 x 8": partial(shapes.cantilever, depth=8, ndim=3),
    "block between plates, 256²": partial(squeezed, ndim=2),
    "block between plates, 48³": partial(squeezed, ndim=3),
    "filled cell, 256²": partial(sheared, ndim=2),
    "filled cell, 48³": partial(sheared, ndim=3),
}


@pytest.mark.parametrize("method", ["multigrid", "aggregation"])
@pytest.mark.parametrize("poisson", RATIOS[1:])
@pytest.mark.parametrize("body", BODIES)
def test_solve(measure, record, threads, body, poisson, method):
    threads(1)
    solution = measure((body, poisson, method), partial(pf.solve, BODIES[body](poisson), method=method), rounds=1)
    record((body, poisson, method, "iterations"), int(solution.iterations))
    assert solution.converged.all()


def bytes_per_element(ndim):
    pf.solve(shapes.cantilever(0.499, 2, ndim))
    before = problems.reset_peak_memory()
    solution = pf.solve(sheared(0.499, ndim))
    return (problems.memory("VmHWM") - before) / math.prod(solution.problem.grid.cells)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak memory from /proc")
@pytest.mark.parametrize("ndim", [2, 3])
def test_memory(record, monkeypatch, ndim):
    monkeypatch.setenv("PYTHONPATH", os.path.dirname(shapes.__file__), prepend=os.pathsep)
    record(("memory", ndim), figure := problems.in_fresh_process(__file__, ndim))
    assert figure > 0


def tables(figures):
    errors = [["Case", "Default", "Enhanced or smooth"]]
    errors += [[case, *figures["error", case]] for case in CASES if ("error", case) in figures]
    laws = pf.LinearElastic.physics, pf.NeoHookean.physics
    costs = [["Batch x grid", *(f"Enhanced / standard, {law}" for law in laws)]]
    for grid in GRIDS:
        if all((grid, law, element) in figures for law in laws for element in ELEMENTS):
            costs.append(
                [grid, *(f"{figures[grid, law, 'enhanced'] / figures[grid, law, 'standard']:.2f}" for law in laws)]
            )
    solves = [["Body", "Iterations", "Seconds", "Conjugate gradients: iterations", "Seconds"]]
    for body in BODIES:
        row = [body]
        for method in ("multigrid", "aggregation"):
            if all((body, ratio, method) in figures for ratio in RATIOS[1:]):
                row.append(", ".join(str(figures[body, ratio, method, "iterations"]) for ratio in RATIOS[1:]))
                row.append(", ".join(f"{figures[body, ratio, method]:.1f}" for ratio in RATIOS[1:]))
        solves += [row] * (len(row) == 5)
    sizes = [["Filled cell, dimensions", "Bytes per element"]]
    sizes += [[str(ndim), f"{figures['memory', ndim]:.0f}"] for ndim in (2, 3) if ("memory", ndim) in figures]
    return [errors, costs, solves, sizes]


if __name__ == "__main__":
    print(json.dumps(bytes_per_element(*json.loads(sys.argv[1]))))
