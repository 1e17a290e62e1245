"""Error against time per problem, for every way to solve the same batch on one thread."""

from functools import cache, partial
from pathlib import Path

import matplotlib.pyplot as plt
import peers
import pytest

import pixelfem as pf

pytestmark = pytest.mark.filterwarnings("ignore::pixelfem.errors.PixelfemWarning")

FIGURE = Path("output/error-against-time.png")
PAPER_MINUTES = 2
SETS = {
    "diffusion": lambda: pf.datasets.get("t2")[::5],
    "elasticity": lambda: pf.datasets.shapes(physics="linear-elasticity")[:32],
}
DIRECT = {"diffusion": "SciPy, direct", "elasticity": "scikit-fem, direct"}


@cache
def exact(law):
    return pf.solve(SETS[law](), 1e-11)


@cache
def model(name):
    return (
        pf.train("d2", PAPER_MINUTES, network="encoder-decoder", loss="preconditioned")
        if name == "paper"
        else pf.load_model(name)
    )


def runs(law):
    """By solver and setting, a function from the problems to u."""
    found = {
        ("shipped model", steps): lambda p, steps=steps: model(law).predict(p, steps=steps, check=False).u
        for steps in (1, 2, 3, 4, 6, 8, 12)
    }
    found["shipped model, default", 0] = lambda p: model(law).predict(p, check=False).u
    found |= {("pf.solve", -n): lambda p, n=n: pf.solve(p, 10.0**-n).u for n in (1, 2, 3, 4, 6, 8)}
    found[DIRECT[law], 0] = peers.by_scipy if law == "diffusion" else peers.by_skfem
    if law == "diffusion":
        found["paper's network", 0] = lambda p: model("paper").predict(p, check=False).u
        found["scikit-fem, direct", 0] = peers.by_skfem
        for n in (2, 4, 8):
            found["pyamg", -n] = partial(peers.by_scipy, linear_solver=partial(peers.by_ruge_stuben, rtol=10.0**-n))
    return found


@pytest.mark.parametrize(
    ("law", "turn", "run"), [(law, turn, run) for law in SETS for turn in range(3) for run in runs(law)], ids=str
)
def test_run(measure, record, threads, law, turn, run):
    model("paper" if run[0] == "paper's network" else law)
    threads(1)
    problem = exact(law).problem
    error = exact(law).error_of(measure((law, *run), lambda: runs(law)[run](problem), rounds=1), relative=True).mean()
    assert error < 1
    record((law, *run, "error"), float(error))


def tables(figures):
    rows = [["Law", "Solver", "ms per problem", "Mean relative error", "Direct peer / this"]]
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharex=True, sharey=True, layout="constrained")
    colours = {}
    for axis, law in zip(axes, SETS, strict=True):
        curves = {}
        for solver, setting in runs(law):
            if seconds := figures.get((law, solver, setting)):
                point = seconds * 1e3 / len(exact(law)), figures[law, solver, setting, "error"]
                curves.setdefault(solver, []).append(point)
                if setting in (0, -8) and (peer := figures.get((law, DIRECT[law], 0))):
                    rows.append([law, solver, f"{point[0]:.2f}", f"{point[1]:.0e}", f"{peer / seconds:.1f}x"])
        for solver, points in curves.items():
            times, errors = zip(*points, strict=True)
            colour = colours.setdefault(solver, f"C{len(colours)}")
            axis.loglog(times, [max(error, 1e-11) for error in errors], "o-", color=colour, label=solver)
        axis.set(title=f"{law}, polygons on 64 x 64 nodes", xlabel="ms per problem, on one thread")
        axis.tick_params(which="minor", labelbottom=False)
        axis.grid(alpha=0.3)
    axes[0].set_ylabel("mean relative error (at least 1e-11)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=110)
    return [rows]
