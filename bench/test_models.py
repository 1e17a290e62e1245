"""The shipped models on unseen problems: their error, what the learning adds, and a short run from scratch."""

import pytest
from crops import SLICES, crops
from problems import microstructure

import pixelfem as pf
from pixelfem.datasets import get, shapes
from pixelfem.reproduce.scoring import constant_guess

pytestmark = pytest.mark.filterwarnings("ignore::pixelfem.errors.PixelfemWarning")

ELASTIC = "linear-elasticity"


def on_slices(contrast):
    return lambda: pf.Problem.concatenate([crops(name, contrast, True, 25) for name in SLICES])


def cantilever(depth):
    ends = [pf.Boundary("left", ux=0, uy=0), pf.Boundary("right", traction=(0, 1))]
    return pf.Problem(pf.LinearElastic.from_young(1, 0.3), shape=(depth + 1, 20 * depth + 1), boundaries=ends)


SETS = {
    "T1, two values": lambda: get("t1")[::2],
    "T1, with a flux": lambda: get("t1")[1::2],
    "T2, two values": lambda: get("t2")[::2],
    "T2, with a flux": lambda: get("t2")[1::2],
    "holes and two phases, contrast up to 100, 64²": lambda: shapes("two-phases")[:256],
    "porous, 64²": lambda: shapes("porous")[:128],
    "polygons, 256²": lambda: shapes(shape=(256, 256))[:32],
    "polygons, 100 x 300": lambda: shapes(shape=(100, 300))[:32],
    "elastic polygons, 64²": lambda: shapes(physics=ELASTIC)[:128],
    "elastic polygons, 128²": lambda: shapes(physics=ELASTIC, shape=(128, 128))[:32],
    "elastic polygons, 256²": lambda: shapes(physics=ELASTIC, shape=(256, 256))[:16],
    "elastic, holes and two phases, 64²": lambda: shapes("two-phases", ELASTIC)[:128],
    "elastic crops of the four slices, contrast 100, 64²": on_slices(100),
    "elastic crops of the four slices, contrast 1000, 64²": on_slices(1000),
    "elastic cantilever, 20:1, 9 x 161": lambda: cantilever(8),
    "elastic Berea slice, contrast 100": lambda: microstructure("berea_z200", 255, is_elastic=True, weak=0.01),
    "neo-Hookean polygons, strains up to 30%, 64²": lambda: shapes(physics="neo-hookean")[:64],
}
EQUAL_STEPS = {1: 6, 2: 10}


@pytest.mark.parametrize("name", list(SETS))
def test_accuracy(record, name):
    problem = SETS[name]()
    exact, model = pf.solve(problem, 1e-9), pf.load_model("diffusion" if problem.components == 1 else "elasticity")
    solution = model.predict(problem)
    errors = exact.error_of(solution, relative=True)
    assert errors.isfinite().all()
    gain = ""
    if problem.material.linear:
        few, steps = problem[:32], EQUAL_STEPS[problem.components]
        untrained, trained = (
            pf.solve(few, 1e-9).error_of(one.predict(few, steps=steps, check=False), relative=True).mean()
            for one in (pf.train(few[0], steps=0), model)
        )
        gain = f"{untrained / trained:.0f}x"
    guess = exact.error_of(constant_guess(exact), relative=True).mean()
    levels = errors.mean(), errors.quantile(0.9), errors.max()
    figures = *(f"{level:.1e}" for level in levels), f"{solution.iterations.float().mean():.1f}"
    record(name, [name, str(len(problem)), *figures, str(int((~solution.converged).sum())), gain, f"{guess:.2f}"])


def test_two_minutes_from_scratch(record):
    model, problem = pf.train("d2", minutes=2), get("t2")[:]
    solution = model.predict(problem)
    error = pf.solve(problem).error_of(solution, relative=True).mean()
    assert error.isfinite()
    share = model.report["data_seconds"] / model.report["seconds"]
    record(
        "scratch",
        [str(model.report["steps"]), f"{error:.1e}", f"{solution.iterations.float().mean():.1f}", f"{share:.1%}"],
    )


def tables(rows):
    header = ["Test", "Problems", "Mean error", "Nine in ten", "Worst", "Steps", "Flagged", "Untrained / trained"]
    header += ["Constant guess"]
    scratch = [["Updates in two minutes on D2", "Mean error on T2", "Steps", "Time spent on data"]]
    return [
        [header, *(rows[name] for name in SETS if name in rows)],
        scratch + [rows[key] for key in rows if key == "scratch"],
    ]
