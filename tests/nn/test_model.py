import contextlib
import os
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from cases import TINY, Hooked, bars, error
from hypothesis import given
from hypothesis import strategies as st

import pixelfem as pf
from pixelfem.nn import model_file

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def model():
    return pf.train(bars(), steps=450, network=TINY)


@pytest.fixture(scope="module")
def model_path(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.safetensors"
    model.save(path)
    return path


def test_a_saved_model_predicts_the_same(model, model_path):
    loaded = pf.load_model(model_path)
    assert torch.equal(loaded.predict(bars()).u, model.predict(bars()).u)
    assert loaded.report["steps"] == 450


def test_format_version_1_still_opens():
    assert error(pf.load_model(FIXTURES / "model-v1.safetensors"), bars()) < 1e-3


def test_a_version_1_bayesian_multilevel_model_still_opens():
    assert error(pf.load_model(FIXTURES / "bayesian-multilevel-v1.safetensors"), bars()) < 1e-3


def test_a_version_1_checkpoint_still_resumes(tmp_path):
    (tmp_path / "run").write_bytes((FIXTURES / "checkpoint-v1.safetensors").read_bytes())
    network = pf.nn.Architecture((2,), (16,), (2, 2))
    model = pf.train(bars(), steps=12, seed=0, network=network, checkpoint=tmp_path / "run", resume=True)
    assert model.report["steps"] == 12


def test_a_users_module_is_saved_as_weights_only(tmp_path):
    model = pf.train(bars(), steps=3, network=Hooked())
    model.save(tmp_path / "own")
    loaded = pf.load_model(tmp_path / "own", network=Hooked())
    assert torch.equal(*(one.predict(bars(), check=False).u for one in (loaded, model)))
    with pytest.raises(pf.InputError, match="network=YourModule"):
        pf.load_model(tmp_path / "own")
    with pytest.raises(pf.InputError, match="do not fit this module"):
        pf.load_model(tmp_path / "own", network=torch.nn.Linear(1, 1))


def test_a_prediction_has_the_problems_dtype_and_values(model):
    for problem in (bars(), bars().to(torch.float32), bars()[:0]):
        solution = model.predict(problem)
        assert solution.u.dtype == problem.dtype
        assert torch.equal(solution.u[problem.fixed], problem.values[problem.fixed])
        assert solution.converged.tolist() == [True] * len(problem)


def test_the_estimate_decides_and_the_training_range_names_the_cause(model):
    with pytest.warns(pf.PixelfemWarning, match="out of range"):
        assert model.predict(bars(values=(1.0, 30.0))).converged.tolist() == [True, False]
    # Unlike anything that it has seen, but the conductivity does not change this answer.
    assert model.predict(bars(conductivity=[1, 5])).converged.all()
    with pytest.warns(pf.PixelfemWarning, match="inaccurate"):
        assert not pf.train(bars(), steps=2, network=TINY).predict(bars()).converged.any()


def test_the_wrong_physics_or_grid_is_refused(model):
    with pytest.raises(pf.InputError, match="trained for diffusion, but the problem's physics is neo-hookean"):
        model.predict(pf.datasets.load_path())
    with pytest.raises(pf.InputError, match="8 x 8 nodes, but the problem has 8 x 9"):
        model.predict(bars(shape=(8, 9)))


@given(st.data())
def test_a_damaged_file_is_refused_or_gives_the_same_answer(model, model_path, data):
    content = bytearray(model_path.read_bytes())
    position = data.draw(st.integers(0, 2500) | st.integers(0, len(content) - 1))
    content[position] ^= data.draw(st.integers(1, 255))
    path = model_path.with_name("damaged")
    path.write_bytes(content[: data.draw(st.sampled_from([len(content), position]))])
    with contextlib.suppress(pf.InputError):
        assert torch.equal(pf.load_model(path).predict(bars()).u, model.predict(bars()).u)


def test_other_files_are_named_for_what_they_are(model_path, tmp_path, monkeypatch):
    torch.save({"weight": torch.ones(1)}, tmp_path / "pickle")
    safetensors.torch.save_file({"weight": torch.ones(1)}, tmp_path / "foreign")
    description, tensors = model_file.read(model_path)
    with monkeypatch.context() as patch:
        patch.setattr(model_file, "FORMAT_VERSION", 99)
        model_file.write(tmp_path / "future", description, tensors)
    description["settings"]["architecture"]["dense"] = [2**20, 2**20]
    model_file.write(tmp_path / "huge", description, tensors)
    messages = {
        "pickle": "not a model file",
        "foreign": "not a pixelfem model",
        "future": "upgrade",
        "huge": "damaged",
        "absent": "no such file",
    }
    for name, message in messages.items():
        with pytest.raises(pf.InputError, match=f"{name}: .*{message}"):
            pf.load_model(tmp_path / name)


def test_a_failed_write_leaves_the_old_file(model, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space left on device: .*model"):
        model.save(tmp_path / "model")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("model", "old")]


@pytest.mark.full_size
def test_the_load_path_reaches_deal_iis_reactions():
    problems = pf.datasets.load_path([15, 30])
    forces = pf.train(problems, steps=250, network="encoder-decoder").predict(problems, check=False).flow
    np.testing.assert_allclose(forces["left"][:, 0], [-10.7676, -17.9468], rtol=0.02)
