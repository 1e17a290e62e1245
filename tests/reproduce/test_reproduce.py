import json

import pytest
from helpers import run_program

import pixelfem as pf
from pixelfem.reproduce import EXPERIMENTS, Settings, experiments, figures, reproduce, running
from pixelfem.training.trainer import Trainer

pytestmark = [pytest.mark.full_size, pytest.mark.filterwarnings("ignore:after training, J is outside")]


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr("pixelfem.verbs.run._CALIBRATED_BATCHES", 1)
    monkeypatch.setattr("pixelfem.nn.sources.SAMPLED_PROBLEMS", 32)
    monkeypatch.setattr("pixelfem.training.evaluation.EVALUATED_BATCHES", 1)
    monkeypatch.setattr(experiments, "_MEASURED", (1, 1))
    monkeypatch.setattr(experiments, "_SPLITS", {"split-3": experiments._SPLITS["split-3"]})
    draws = pf.bayes.BayesianNetwork.draws
    monkeypatch.setattr(pf.bayes.BayesianNetwork, "draws", lambda network, _, seed: draws(network, 2, seed))
    monkeypatch.setattr(pf.nn.Multilevel, "nodes_per_batch", 1 << 13)
    monkeypatch.setattr("pixelfem.nn.image_network.ImageNetwork.nodes_per_batch", 1 << 11)
    monkeypatch.setattr(figures, "draw_all", lambda *_: None)


# The squared residual is slow to start, and so is the multilevel network's learning rate.
STEPS = {"zero-initialisation": 60, "losses": 60, "octagon-dirichlet": 30, "d1": 30, "d2": 30, "d3": 30}


@pytest.mark.parametrize("name", list(EXPERIMENTS))
def test_a_short_form_lowers_the_error(quick, tmp_path, name):
    def errors(steps):
        rows = reproduce(name, tmp_path / str(steps), Settings(steps=steps))
        totals = {}
        for row in rows:
            totals[row.case, row.solver] = totals.get((row.case, row.solver), 0) + row.error
        return {key: total for key, total in totals.items() if key[1] != "constant guess"}

    before, after = errors(0), errors(STEPS.get(name, 12))
    assert [key for key in before if not after[key] < before[key]] == []


def test_the_command_leaves_models_figures_and_a_table_and_resumes(capsys, tmp_path, monkeypatch):
    arguments, take_step, taken = ["reproduce", "l-shape", "--steps", 6, "-o", tmp_path], Trainer.take_step, []

    def counted(trainer):
        taken.append(trainer.state.step)
        if len(taken) == 9:
            raise KeyboardInterrupt
        return take_step(trainer)

    monkeypatch.setattr(Trainer, "take_step", counted)
    monkeypatch.setattr("pixelfem.training.checkpoint.SECONDS_PER_CHECKPOINT", 0)
    assert run_program(capsys, *arguments)[0] == 1
    status, table, _ = run_program(capsys, *arguments)
    assert (status, taken[9:]) == (0, [1, 2, 3, 4, 5])
    pictures = {f"{name}.png" for name in ("fields", "cuts", "losses", "meshes", "reactions")}
    files = {"network.safetensors", "bayes.safetensors", "table.md", "results.json", "run.json"}
    assert {path.name for path in tmp_path.iterdir()} == pictures | files
    assert pf.load_model(tmp_path / "bayes.safetensors").report["steps"] == 6
    assert len(json.loads((tmp_path / "results.json").read_text())) == 4

    monkeypatch.setattr(running, "_models", None)
    assert run_program(capsys, *arguments)[:2] == (0, table)
    status, _, message = run_program(capsys, "reproduce", "d1", "-o", tmp_path)
    assert (status, "experiment = l-shape" in message) == (2, True)


def test_the_papers_recipe_is_an_option(quick, tmp_path):
    reproduce("diffusivities", tmp_path, Settings(steps=1, recipe="paper"))
    recipes = [pf.load_model(tmp_path / f"{name}.safetensors").report["recipe"] for name in ("network", "bayes")]
    assert [(recipe["optimizer"], recipe["learning_rate"]) for recipe in recipes] == [
        ("nadam", 2.5e-4),
        ("nadam", 2e-6),
    ]
    assert recipes[0]["loss"] == "residual"
