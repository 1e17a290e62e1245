"""Problem files with ranges, and the commands that train, sweep and evaluate."""

import csv
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import run_program
from PIL import Image

import pixelfem as pf
from pixelfem.io import problem_file

LAYERS = """
physics = "diffusion"
image = "layers.png"
[[material]]
pixels = 0
conductivity = 1
[[material]]
pixels = 255
conductivity = { range = [2, 20] }
[[boundary]]
where = "left"
value = { range = [1, 2], name = "hot" }
[[boundary]]
name = "=cold"
where = "right"
value = 0
"""
SQUARE = """
physics = "linear-elasticity"
polygon = [[0, 0], [1, 0], [1, 1], [0, 1]]
pixel_size = 0.25
plane = "stress"
[[material]]
young = { range = [1, 2] }
poisson = 0
[[boundary]]
edge = 3
ux = 0
uy = 0
[[boundary]]
edge = 1
traction = [{ range = [0, 1] }, 0]
"""
pytestmark = pytest.mark.usefixtures("short_accounts")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(np.tile(np.repeat(np.uint8([0, 255]), 4), (4, 1))).save("layers.png")
    Path("layers.toml").write_text(LAYERS)


def run(capsys, command):
    return run_program(capsys, *command.split())


def in_series(row):
    return row["hot"] / (1 + 1 / row["conductivity"])


def family_of(text):
    Path("family.toml").write_text(text)
    return pf.io.read_family("family.toml")


def test_the_exact_sweep_has_the_closed_form_and_reads_the_image_once(capsys, monkeypatch):
    reads, read = [], problem_file.read_scan
    monkeypatch.setattr(problem_file, "read_scan", lambda *one, **more: reads.append(1) or read(*one, **more))
    arguments = "sweep layers.toml --set hot=1:2:5 --points 2 --json -o rows.csv -o u.npz"
    rows = json.loads(run(capsys, arguments)[1])["members"]
    assert [(row["conductivity"], row["hot"]) for row in rows] == [(k, 1 + n / 4) for k in (2, 20) for n in range(5)]
    assert [row["flow at left"] for row in rows] == pytest.approx([in_series(row) for row in rows])
    with open("rows.csv", encoding="utf-8-sig") as file:
        assert [float(row["flow at =cold"]) for row in csv.DictReader(file)] == [row["flow at =cold"] for row in rows]
    assert (np.load("u.npz")["u"].shape, len(reads)) == ((10, 1, 5, 9), 1)


def test_the_program_trains_sweeps_and_evaluates_a_family(capsys):
    status, _, account = run(capsys, "train layers.toml --steps 200 --batch-size 4 -o model")
    assert (status, "paid for itself" in account or "never pays" in account) == (0, True)
    rows = json.loads(run(capsys, "sweep layers.toml --model model --json")[1])["members"]
    assert [row["flow at left"] for row in rows] == pytest.approx([in_series(row) for row in rows], rel=0.02)
    assert {row["status"] for row in rows} == {"predicted"}
    with warnings.catch_warnings(action="always"):
        _, table, warning = run(capsys, "sweep layers.toml --model model --set hot=3 --no-check -o u.png")
    assert ("3 unchecked" in table, "hot is outside its range" in warning) == (True, True)

    facts = json.loads(run(capsys, "evaluate layers.toml --model model --count 6 --json")[1])
    family, model = pf.io.read_family("layers.toml"), pf.load_model("model")
    errors = pf.solve(family(**family.sample(6))).error_of(model.field(**family.sample(6)), relative=True)
    assert facts["relative_error"]["mean"] == pytest.approx(float(errors.mean()))
    assert facts["relative_error"]["worst"] == pytest.approx(float(errors.max()))
    assert (facts["status"], set(facts["seconds_per_problem"])) == ({"predicted": 6}, {"exact", "model", "field"})

    Path("layers.toml").write_text(LAYERS.replace("[1, 2]", "[1.5, 2]"))
    assert run(capsys, "sweep layers.toml --model model --tol 1e-6")[0] == 0
    held_at_zero = LAYERS + "[[boundary]]\nwhere = [3, 0]\nvalue = 0\n"
    for edited in (LAYERS.replace("conductivity = 1", "conductivity = 1.0000001"), held_at_zero):
        Path("layers.toml").write_text(edited)
        status, _, message = run(capsys, "sweep layers.toml --model model --no-check")
        assert (status, "another version of this family" in message) == (2, True)


def test_evaluate_takes_datasets_and_plain_files_and_measures_error_bars(capsys):
    facts = json.loads(run(capsys, "evaluate t2 --model diffusion --count 3 --json")[1])
    assert (facts["problems"], 0 < facts["relative_error"]["worst"] < 1e-4, "coverage" in facts) == (3, True, False)
    Path("one.toml").write_text(
        LAYERS.replace("{ range = [2, 20] }", "5").replace('{ range = [1, 2], name = "hot" }', "1")
    )
    assert "two deviations cover" in run(capsys, "evaluate one.toml --model diffusion-bayes")[1]
    status, _, message = run(capsys, "evaluate one.toml --model elasticity")
    assert (status, "physics is diffusion" in message) == (2, True)


def test_ranges_stand_in_polygons_and_vectors():
    family = family_of(SQUARE)
    assert family.ranges == {"young": (1, 2), "traction_x": (0, 1)}
    ends = pf.solve(family(young=[1, 2], traction_x=0.5)).u[:, 0, 0, -1]
    torch.testing.assert_close(ends, torch.tensor([0.5, 0.25]).double())


def test_a_name_ties_two_places_and_a_repeated_key_takes_its_tables():
    tied = LAYERS.replace("value = 0", 'value = { name = "hot", range = [1, 2] }')
    assert (pf.solve(family_of(tied)(conductivity=3, hot=1.5)).u == 1.5).all()
    names = family_of(LAYERS.replace("conductivity = 1", "conductivity = { range = [1, 2] }")).ranges
    assert list(names) == ["material_1_conductivity", "material_2_conductivity", "hot"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[2, 20]", "[20, 2]", "material 2 conductivity: range is .*the lower one first"),
        ("[2, 20]", "[2,5, 20]", "decimal point"),
        ("[2, 20] }", "[2, 20], step = 1 }", "unknown key 'step'"),
        ("{ range = [2, 20] }", "{ rnage = [2, 20] }", "did you mean 'range'"),
        ("[2, 20]", "[-2, 20]", "at conductivity = -2.*negative"),
        ('"hot"', '"hot side"', "use letters"),
        ("value = 0", 'value = { name = "hot", range = [1, 3] }', "another range elsewhere"),
        ("pixels = 0", "pixels = { range = [0, 9] }", "pixels cannot vary"),
    ],
)
def test_mistakes_in_the_file_are_named(old, new, message):
    with pytest.raises(pf.InputError, match=message):
        family_of(LAYERS.replace(old, new))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve layers.toml", "use `pixelfem sweep`"),
        ("sweep layers.toml --set hto=1", "did you mean 'hot'"),
        ("sweep layers.toml --set hot=1,5", "decimal points"),
        ("sweep layers.toml --set hot=1:2:0", "LOW:HIGH:COUNT"),
        ("sweep layers.toml --set hot=1 --set hot=2", "twice"),
        ("sweep layers.toml --points 2000", "more than 1,000,000 members"),
        ("sweep layers.toml -o layers.png", "the command reads this file"),
        ("sweep layers.png", "no problem file"),
    ],
)
def test_mistakes_in_the_command_are_named(capsys, command, message):
    status, _, found = run(capsys, command)
    assert (status, message in found) == (2, True), found
