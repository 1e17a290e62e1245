"""Iterations, time and peak memory on whole volumes, each in a fresh process on two threads.

The solid carries the load from left to right. The memory includes the problem's own arrays.
"""

import json
import sys
import time
import warnings

import problems
import pytest

import pixelfem as pf

FILES = {"electrode": "electrode.tiff", "Ketton": "ketton.zip", "Berea": "berea.zip", "bone": "bone.npz"}
WEAK = (0, 1e-3, 1e-6)
# Elasticity on all 400³ of Berea takes 18 GB.
CASES = [
    *(("diffusion", *case) for case in [("electrode", 128), ("electrode", 256), ("Ketton", 256), ("Berea", 400)]),
    *(("elasticity", *case) for case in [("electrode", 128), ("electrode", 256), ("Ketton", 256), ("Berea", 200)]),
    ("elasticity", "bone", 100),
]


def solve_one(law, name, side, weak):
    warnings.simplefilter("ignore", pf.PixelfemWarning)
    solid = problems.reference_volume(FILES[name])[:side, :side, :side] > 0
    pf.solve(problems.between_two_sides(solid[:40, :40, :40], law == "elasticity", 0.5))
    before = problems.reset_peak_memory()
    problem = problems.between_two_sides(solid, law == "elasticity", weak)
    start = time.perf_counter()
    solution = pf.solve(problem, method="multigrid")
    return (
        int(solution.iterations),
        (time.perf_counter() - start) / side**3,
        (problems.memory("VmHWM") - before) / side**3,
    )


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak memory from /proc")
@pytest.mark.parametrize("weak", WEAK)
@pytest.mark.parametrize(("law", "name", "side"), CASES)
def test_volume(record, law, name, side, weak):
    figures = problems.in_fresh_process(__file__, law, name, side, weak)
    record((law, name, side, weak), figures)
    assert figures[0] <= (20 if law == "diffusion" else 60 if weak == 1e-6 else 40)


def tables(figures):
    rows = [["Law", "Volume", "Iterations", "µs per voxel", "Bytes per voxel"]]
    for law, name, side in CASES:
        if all((law, name, side, weak) in figures for weak in WEAK):
            counts, times, sizes = zip(*(figures[law, name, side, weak] for weak in WEAK), strict=True)
            cells = (map(str, counts), (f"{one * 1e6:.1f}" for one in times), (f"{one:.0f}" for one in sizes))
            rows.append([law, f"{name}, {side}³", *map(", ".join, cells)])
    return [rows]


if __name__ == "__main__":
    print(json.dumps(solve_one(*json.loads(sys.argv[1]))))
