"""The gallery, at full size. `make examples` runs it."""

import math
import re
import runpy
import sys
from pathlib import Path

import matplotlib
import pytest
import torch

import pixelfem as pf

matplotlib.use("agg")

ROOT = Path(__file__).parent.parent
pytestmark = pytest.mark.full_size


@pytest.fixture
def run(tmp_path):
    def main(name, **options):
        script = runpy.run_path(ROOT / f"examples/{name}.py")
        result = script["main"](tmp_path / "figure.png", **options)
        assert (tmp_path / "figure.png").stat().st_size > 5000
        return result

    return main


def test_a_compiled_unet_learns_from_the_op(run):
    assert run("unet_loss") < 0.03


def test_the_inverse_problem_finds_the_inclusions(run):
    assert run("inverse_problem") < 0.2


def test_the_mbb_beam_ends_at_the_published_compliances(run):
    assert run("topology")[:2] == pytest.approx([216.81, 233.71], rel=1e-3)


def test_the_designed_cell_comes_near_the_bound_of_hashin_and_shtrikman(run):
    found, bound = run("cell_design")
    assert 0.93 * bound < found <= bound


def test_the_own_law_starts_as_the_built_in_one_and_stiffens(run):
    built_in, own = run("own_law").values()
    assert own[0] == pytest.approx(built_in[0], rel=1e-3)
    assert own[-1] > 1.5 * built_in[-1]


def test_the_error_bars_mostly_hold_on_a_spiral(run):
    assert run("uncertainty") > 0.75


def test_a_unet_learns_on_volumes(run):
    error, without_learning = run("unet_volume")
    assert error < 0.5 * without_learning


def test_both_chains_of_the_inference_find_laplaces_posterior(run):
    """With so little noise the posterior is nearly Gaussian, and its covariance follows from the exact solver's slopes.

    Short chains estimate a mean to about a fifth of a deviation, and a deviation to about 15%."""
    example = runpy.run_path(ROOT / "examples/inference.py")
    family, truth = example["blocks"](5), torch.tensor(list(example["TRUTH"].values()), dtype=torch.float64)

    def readings(parameters):
        return example["at_sensors"](pf.solve(family(**dict(zip(family.ranges, parameters, strict=True)))).u).flatten()

    data, best = example["measurement"](family).flatten(), truth
    for _ in range(4):  # Gauss-Newton, to the most probable parameters
        slopes = torch.stack([(readings(best + 1e-5 * unit) - readings(best)) / 1e-5 for unit in torch.eye(3)], 1)
        best = best + torch.linalg.lstsq(slopes, data - readings(best)).solution
    deviation = example["NOISE"] * torch.linalg.inv(slopes.T @ slopes).diagonal().sqrt()
    assert ((best - truth).abs() < 5 * deviation).all()
    for samples, _ in run("inference", nodes=5, steps=200, samples=(200, 150)).values():
        assert ((samples.mean(0) - best).abs() < deviation).all()
        assert ((samples.std(0) / deviation).log().abs() < math.log(2)).all()


@pytest.mark.filterwarnings("ignore::pixelfem.errors.PixelfemWarning")
def test_the_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["demo", "--steps", "200", "-o", str(tmp_path)])
    runpy.run_path(ROOT / "examples/demo.py", run_name="__main__")
    output = capsys.readouterr().out
    assert float(re.search(r"against pf.solve: (\S+)", output)[1]) < 1e-2
    assert float(re.search(r"30 +(\S+) +-17.9468", output)[1]) == pytest.approx(-17.9468, rel=0.03)
    assert float(re.search(r"relative error (\S+)", output)[1]) < 2e-5
    assert sorted(path.name for path in tmp_path.iterdir()) == ["gear.png", "load-path.png"]
