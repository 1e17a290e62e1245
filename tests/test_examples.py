import runpy
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("agg")


@pytest.fixture
def run(tmp_path):
    def main(name, **options):
        script = runpy.run_path(Path(__file__).parent.parent / f"examples/{name}.py")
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


def test_inference_through_a_family_holds_the_truth(run):
    """The exact solver's chain is only begun here. The benchmark compares the two in full."""
    (own, _), (exact, _) = run("inference", nodes=5, steps=60, samples=(80, 4)).values()
    assert ((own.mean(0) - own.new_tensor([0.21, 0.018, 2.7])).abs() < 3 * own.std(0)).all()
    assert (own.std(0) < own.new_tensor([0.3, 0.1, 7]) / 10).all()
    assert exact.isfinite().all()
