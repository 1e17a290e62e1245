import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from cases import same_weights, square
from helpers import run_program

import pixelfem as pf


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    array = square(3)
    array[0, 0, :, 0] = 1
    np.save("plate.npy", array)
    return tmp_path


def test_info(capsys):
    status, output, _ = run_program(capsys, "info")
    assert status == 0
    assert pf.build_info()["instruction_set"] in output
    assert json.loads(run_program(capsys, "info", "--json")[1]) == pf.build_info()


@pytest.mark.parametrize(
    ("name", "physics", "bound"),
    [("linear", "linear-elasticity", 1e-3), ("neo-hookean", "neo-hookean", 1e-3), ("octagon", "diffusion", 0.012)],
)
@pytest.mark.full_size
def test_train_and_predict_match_the_authors_solutions(capsys, folder, reference_data, name, physics, bound):
    file = reference_data / f"paper/{name}-features.npy"
    assert run_program(capsys, "train", file, "--physics", physics, "--steps", 30, "-o", "model")[0] == 0
    status, output, _ = run_program(capsys, "predict", file, "--model", "model", "-o", "u.npz", "--json")
    assert (status, json.loads(output)["converged"]) == (0, True)
    labels = np.load(reference_data / f"paper/{name}-labels.npy").transpose(0, 3, 1, 2)
    assert np.sqrt(np.mean((np.load("u.npz")["u"] - (2 * labels - 1))[labels != -1] ** 2)) < bound


@pytest.mark.full_size
def test_ctrl_c_and_resume(capsys, folder):
    arguments = ["train", "plate.npy", "--steps", "40", "-o"]
    process = subprocess.Popen(
        [sys.executable, "-m", "pixelfem", *arguments, "model"], stderr=subprocess.PIPE, text=True
    )
    while process.poll() is None and not (folder / "model.checkpoint").exists():
        time.sleep(0.01)
    process.send_signal(signal.SIGINT)
    assert process.communicate()[1].startswith("pixelfem: interrupted; the checkpoint of step")
    assert process.returncode == 1
    assert not (folder / "model").exists()
    assert run_program(capsys, *arguments, "model", "--resume")[0] == 0
    assert run_program(capsys, *arguments, "unbroken")[0] == 0
    assert same_weights(pf.load_model("model"), pf.load_model("unbroken"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train absent.npy -o m", "absent.npy: no such file"),
        ("train plate.npy --physics neo-hookean -o m", "plate.npy: the array has 3 channels"),
        ("train plate.npy --steps 1 --minutes 1 -o m", "not both"),
        ("train plate.npy --resume -o m", "no checkpoint at m.checkpoint"),
        ("train plate.npy -o plate.npy/m", "folder cannot be created"),
        ("train plate.npy -o .", "name a file"),
        ("predict plate.npy --model plate.npy -o u.npz", "plate.npy: this is not a model file"),
        ("predict plate.npy --model model -o u.doc", "u.doc: results are written as"),
        ("predict large.npy --model model -o u.npz", "large.npy with model: the model was trained on a grid of 9 x 9"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(capsys, folder, arguments, message):
    pf.train(pf.read_problem("plate.npy"), steps=0, network="encoder-decoder").save("model")
    np.save("large.npy", square(3, side=10))
    status, output, errors = run_program(capsys, *arguments.split())
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert message in errors


def test_solve(capsys, folder):
    status, output, errors = run_program(capsys, "solve", "plate.npy", "-o", "u.npz", "--json")
    assert (status, errors, json.loads(output)["converged"]) == (0, "", True)
    np.testing.assert_allclose(np.load("u.npz")["u"][0, 0, :, 3], np.linspace(1, 0, 9), atol=1e-8)


def test_a_failed_solve_writes_nothing_unless_asked(capsys, folder):
    loose = square(3)
    loose[0, -1, :, 0], loose[0, :, 0, 1] = -2, 1
    np.save("loose.npy", np.concatenate([square(3), loose]))
    status, _, errors = run_program(capsys, "solve", "loose.npy", "-o", "u.npz")
    assert (status, "loose.npy: problem 1 cannot be solved" in errors) == (2, True)
    uneven = square(3)  # an even plate's solution is a row of eighths, with no rounding at all
    uneven[0, 0, :, 0] = np.linspace(0.6, 1, 9) ** 0.5
    np.save("plate.npy", uneven)
    status, _, errors = run_program(capsys, "solve", "plate.npy", "--rtol", "1e-30", "-o", "u.npz")
    assert (status, "plate.npy: not solved" in errors, (folder / "u.npz").exists()) == (1, True, False)
    status, output, _ = run_program(capsys, "solve", "loose.npy", "--keep-going", "--json", "-o", "u.npz")
    assert (status, json.loads(output)["status"]) == (1, ["converged", "singular"])
    assert np.load("u.npz")["converged"].tolist() == [True, False]
