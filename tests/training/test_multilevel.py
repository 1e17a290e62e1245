"""Training the default network, and fine-tuning any."""

import subprocess
import sys

import pytest
import torch
from cases import TINY, bars, error, same_weights
from helpers import run_program

import pixelfem as pf
from pixelfem.datasets import shapes

SMALL_BATCHES = pf.nn.Recipe(batch_size=4, warm_up_steps=10)


def mean_error(model, problems, steps):
    with pytest.warns(pf.PixelfemWarning, match="unsettled"):
        return pf.solve(problems).error_of(model.predict(problems, steps=steps), relative=True).mean()


@pytest.fixture
def no_multigrid(monkeypatch):
    def refuse(*_):
        raise AssertionError("the exact solver ran")

    for route in ("iterative._natively", "iterative._in_torch", "linear.solve_directly"):
        monkeypatch.setattr(f"pixelfem.solver.{route}", refuse)


def test_it_is_the_default_and_learns_on_mixed_grids_what_serves_another():
    sources = [shapes("polygons", shape=(20, 20), count=40), shapes("holes", shape=(17, 30), count=40)[:]]
    trained, untrained = (pf.train(sources, steps=steps, recipe=SMALL_BATCHES) for steps in (80, 0))
    unseen = shapes("polygons", shape=(50, 41), count=8, seed=1)[:]
    assert isinstance(trained.network, pf.nn.Multilevel)
    assert mean_error(trained, unseen, 2) < mean_error(untrained, unseen, 2) / 3


def test_no_solver_enters_training_or_prediction(no_multigrid):
    for problems in (bars(), pf.datasets.load_path([3])):
        assert set(pf.train(problems, steps=3).predict(problems, check=False).status) == {pf.Status.UNCHECKED}


def test_resuming_on_a_dataset_gives_the_same_weights(tmp_path):
    dataset, options = shapes("mixed", shape=(16, 16), count=50), {"recipe": SMALL_BATCHES}
    pf.train(dataset, steps=6, checkpoint=tmp_path / "run", **options)
    resumed = pf.train(dataset, steps=12, checkpoint=tmp_path / "run", resume=True, **options)
    assert same_weights(resumed, pf.train(dataset, steps=12, **options))
    with pytest.raises(pf.InputError, match="its set of problems"):
        pf.train(shapes("mixed", shape=(16, 16), count=50, seed=1), steps=12, checkpoint=tmp_path / "run", resume=True)


def test_fine_tuning_a_shipped_model_improves_it_and_leaves_it_alone():
    start, problems = pf.load_model("diffusion"), shapes("porous", shape=(24, 24), count=4)[:]
    tuned = pf.train(problems, steps=40, start=start, recipe=SMALL_BATCHES)
    assert tuned.report["loss"]["training"] < tuned.report["history"][0]["loss"] - 0.5
    assert same_weights(start, pf.load_model("diffusion"))
    assert tuned.report["start"]["problems"] == "mixed-diffusion"


@pytest.mark.full_size
def test_an_encoder_decoder_is_fine_tuned_on_another_grid():
    coarse, fine = pf.train(bars(), steps=200, network=TINY), bars(shape=(12, 12))
    moved = pf.train(fine, steps=0, start=coarse).network.body
    torch.testing.assert_close(moved.decoder.state_dict(), coarse.network.body.decoder.state_dict())
    assert error(pf.train(fine, steps=500, start=coarse), fine) < 3e-3
    with pytest.raises(pf.InputError, match="no input of this model"):
        pf.train(bars(conductivity=[1, 2]), start=coarse)


def test_the_encoder_decoder_is_the_default_where_the_multilevel_network_does_not_apply():
    cell = pf.Problem(pf.Diffusion(1.0), shape=(8, 8), periodic=pf.Periodic((1, 0)))
    for problems, options in [(cell, {}), (bars(), {"loss": "residual"})]:
        assert pf.train(problems, steps=1, **options).network.kind == "image"
        with pytest.raises(pf.InputError, match="encoder-decoder"):
            pf.train(problems, steps=1, network="multilevel", **options)


@pytest.mark.full_size
def test_two_processes_resume_a_run_to_the_weights_of_one(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr("pixelfem.training.evaluation.EVALUATED_BATCHES", 1)

    def together(*arguments):
        launcher = [
            sys.executable,
            "-m",
            "torch.distributed.run",
            "--nproc-per-node=2",
            "--standalone",
            "--local-addr=127.0.0.1",
        ]
        command = [*launcher, "-m", "pixelfem", "train", "d2", "-o", tmp_path / "two", *arguments]
        return subprocess.run(command, check=True, capture_output=True, text=True, timeout=300).stdout

    assert run_program(capsys, "train", "d2", "--steps", 4, "-o", tmp_path / "two")[0] == 0
    assert together("--steps", "10", "--resume").count("wrote") == 1
    assert run_program(capsys, "train", "d2", "--steps", 10, "-o", tmp_path / "one")[0] == 0
    one, two = (pf.load_model(tmp_path / name) for name in ("one", "two"))
    torch.testing.assert_close(two.network.state_dict(), one.network.state_dict(), rtol=0, atol=1e-5)
    assert (two.report["processes"], two.report["steps"]) == (2, 10)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["one", "one.checkpoint", "two", "two.checkpoint"]
