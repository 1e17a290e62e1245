"""The exact solver on real microstructure, against a specialist for each case. Set-up is included on both sides."""

from functools import partial

import numpy as np
import peers
import problems
import pytest

import pixelfem as pf

pytestmark = pytest.mark.filterwarnings("ignore:.*nothing holds")

SLICES = ["berea_z200", "ketton_z128", "ggg40_z50", "electrode_z128"]
OURS = ["one thread", "two threads"]


def rivals(peer):
    """The peers take minutes, so they run once, between two turns of ours."""
    return [*OURS, peer, *OURS]


def volume_peers():
    for package in ("h5py", "muGrid", "parosol_py"):
        pytest.importorskip(package)
    import volume_peers

    return volume_peers


@pytest.mark.parametrize("solver", rivals("ParOSol"))
def test_bone(measure, threads, tmp_path, solver):
    """ParOSol stops at its default tolerance of 1e-6."""
    threads(2 if solver == "two threads" else 1)
    bone = problems.reference_volume("bone.npz")

    def compress():
        plates = [pf.Boundary("front", ux=0, uy=0, uz=0), pf.Boundary("back", uz=0.04)]
        problem = pf.Problem(pf.LinearElastic.from_young(18000.0 * bone[None], 0.3), spacing=0.039, boundaries=plates)
        return float(pf.solve(problem).flow["back"][0, 2])

    if solver == "ParOSol":
        run, reaction = volume_peers().parosol_compression(bone, 18000.0, 0.039, 0.04, 1e-6, tmp_path)
        measure(("bone in compression", solver), run, rounds=1)
        assert reaction() == pytest.approx(247.3045, abs=1e-2)
    else:
        assert measure(("bone in compression", solver), compress, rounds=1) == pytest.approx(247.3045, abs=5e-5)


@pytest.mark.parametrize("solver", rivals("muGrid"))
def test_cast_iron(measure, threads, solver):
    """Both must give eight decimals of a tight solve. For that muGrid needs 1e-7 on its residual, and we 1e-10."""
    threads(2 if solver == "two threads" else 1)
    graphite = problems.reference_volume("ggg40_100.raw")[None] == 87
    iron = pf.LinearElastic.from_young(np.where(graphite, 39.7, 210), np.where(graphite, 0.2225, 0.3))
    lam, mu = (field[0].numpy()[::-1, ::-1].T for field in iron.coefficients.values())
    if solver == "muGrid":
        run = partial(volume_peers().mugrid_stiffness, lam, mu, 1e-7)
    else:
        run = lambda: pf.effective(iron, periodic=True, tol=1e-10).tensor[0].numpy()  # noqa: E731
    column = measure(("cast iron, six load cases", solver), run, rounds=1)[:, 1]
    tight = [94.19608744, 233.16141642, 92.87917326, -0.77676095, 0.22786814, -0.21523666]
    assert column == pytest.approx(tight, abs=3e-8)


@pytest.mark.parametrize("solver", rivals("pyamg"))
@pytest.mark.parametrize("name", SLICES)
def test_elastic_slice(measure, threads, name, solver):
    """pyamg's time is without the assembly of its matrix."""
    threads(2 if solver == "two threads" else 1)
    image, key = problems.reference_slice(name), (f"{name}, elastic, contrast 1e3", solver)
    problem = problems.between_two_sides(image > image.min(), True, 1e-3)
    if solver == "pyamg":
        u = peers.by_skfem(problem, lambda *system: measure(key, partial(peers.by_aggregation, *system), rounds=1))
    else:
        u = measure(key, lambda: problems.build_and_solve(problem).u, rounds=3)
    assert (u - pf.solve(problem, 1e-10).u).abs().max() < 1e-4


def tables(times):
    rows = [["Work", "pixelfem, s", "Peer", "Peer / pixelfem", "Two threads against one"]]
    for (work, peer), time in times.items():
        if peer not in OURS and all((work, ours) in times for ours in OURS):
            one, two = (times[work, ours] for ours in OURS)
            rows.append([work, f"{one:.2f}", peer, f"{time / one:.1f}x", f"{one / two:.2f}x"])
    return [rows]
