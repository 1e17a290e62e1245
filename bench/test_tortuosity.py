"""Tortuosity factors of the pores along the slices: against TauFactor, and on whole volumes."""

import json
import sys
import time

import numpy as np
import problems
import pytest

import pixelfem as pf

FILES = {"electrode": "electrode.tiff", "Berea": "berea.zip", "channels": "channels-500.tiff.zip"}
# At this tolerance the error must be below TauFactor's.
TOL = 1e-4
ROUTES = ["finite volumes", "TauFactor", "both bounds"]
WHOLE = [("electrode", 128, 0), ("Berea", 128, 0), ("electrode", 256, 0), ("Berea", 400, 0), ("channels", 500, 255)]
# The electrode's is TauFactor's, which stops at an error of some 1e-5.
PUBLISHED = {("electrode", 256): [2.07716], ("Berea", 128): [5.11758]}


def tortuosity(volume, value=0, axis="z", **options):
    factors = pf.effective(volume, {value: 1.0}, ndim=3, axis=axis, scheme="fvm", **options).tortuosity_factor[0]
    return factors[~factors.isnan()].tolist()


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", ["electrode", "Berea"])
@pytest.mark.parametrize("turn", range(3))
def test_against_taufactor(measure, record, threads, turn, name, route):
    """Both start from the array of phases. TauFactor stops at conv_crit=1e-3."""
    taufactor = pytest.importorskip("taufactor")
    threads(1)
    volume = problems.reference_volume(FILES[name])[:128, :128, :128].copy()

    def by_taufactor():
        solver = taufactor.Solver((volume == 0).astype(np.uint8), device="cpu")
        solver.solve(verbose=False, conv_crit=1e-3)
        return solver.tau

    if route == "TauFactor":
        (found,) = measure((name, route), by_taufactor, rounds=1)
    else:
        options = {"bounds": True} if route == "both bounds" else {"tol": TOL}
        (found,) = measure((name, route), lambda: tortuosity(volume, **options), rounds=3)
    record((name, route, "error"), abs(found / tortuosity(volume, tol=1e-12)[0] - 1))


def solve_whole(name, side, value):
    volume = problems.reference_volume(FILES[name])[:side, :side, :side].copy()
    tortuosity(np.pad(volume[:20, :20, :20], 1, constant_values=value), value)
    before, start = problems.reset_peak_memory(), time.perf_counter()
    factors = tortuosity(volume, value, "all" if name == "channels" else "z")
    peak = problems.memory("VmHWM")
    return factors, time.perf_counter() - start, (peak - before) / side**3, peak / 1e9


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak memory from /proc")
@pytest.mark.parametrize(("name", "side", "value"), WHOLE)
def test_whole_volume(record, name, side, value):
    record((name, side), figures := problems.in_fresh_process(__file__, name, side, value))
    assert figures[0] == pytest.approx(PUBLISHED.get((name, side), figures[0]), abs=1e-4)


def tables(figures):
    speeds = [
        ["Volume, 128³", "pixelfem, s", "Its error", "TauFactor / pixelfem", "Its error", "Both bounds to 1e-8, s"]
    ]
    for name in FILES:
        if all((name, route) in figures for route in ROUTES):
            (own, peer, both), errors = (
                (figures[name, route] for route in ROUTES),
                [f"{figures[name, route, 'error']:.0e}" for route in ROUTES],
            )
            speeds.append([name, f"{own:.2f}", errors[0], f"{peer / own:.0f}x", errors[1], f"{both:.2f}"])
    sizes = [["Volume", "Tortuosity factors", "Seconds", "Bytes per voxel", "Whole process, GB"]]
    for name, side, _ in WHOLE:
        if (name, side) in figures:
            factors, seconds, each, peak = figures[name, side]
            listed = ", ".join(f"{factor:.5f}" for factor in factors)
            sizes.append([f"{name}, {side}³", listed, f"{seconds:.1f}", f"{each:.0f}", f"{peak:.1f}"])
    return [speeds, sizes]


if __name__ == "__main__":
    print(json.dumps(solve_whole(*json.loads(sys.argv[1]))))
