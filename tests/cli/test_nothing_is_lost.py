"""No result replaces an input or another result, and an interrupt keeps what is finished."""

import csv
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import run_program
from PIL import Image

import pixelfem as pf

MASK = np.full((6, 8), 255, np.uint8)
BAR = """physics = "diffusion"
image = "{image}"
[[material]]
pixels = 255
conductivity = {conductivity}
[[boundary]]
name = "a\\tb"
where = "left"
value = 1
[[boundary]]
name = "a b"
where = "right"
value = 0
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scan").mkdir()
    for name in ("a.png", "b.png", "c.png", "f-a.png", "scan/s1.png", "scan/s2.png"):
        Image.fromarray(MASK).save(name)
    Path("link.png").symlink_to("a.png")
    Path("bar.toml").write_text(BAR.format(image="a.png", conductivity=1))
    Path("scan.toml").write_text(BAR.format(image="scan/*.png", conductivity=1))
    Path("family.toml").write_text(BAR.format(image="a.png", conductivity="{ range = [1, 2] }"))
    Path("solid.toml").write_text(
        'physics = "linear-elasticity"\nimage = "b.png"\ntemperature = "bar.toml"\n'
        "[[material]]\npixels = 255\nyoung = 1\npoisson = 0.3\nexpansion = 1\n"
    )
    np.savetxt("a.csv", MASK, "%d", ",")


def table(path):
    return list(csv.DictReader(Path(path).read_text("utf-8-sig").splitlines()))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "solve bar.toml -o link.png",
        "solve scan.toml -o scan/s2.png",
        "solve solid.toml -o a.png",
        "solve bar.toml -o u.png -o ./u.png",
        "segment scan -o scan/s1.png",
        "init a.png --force -o a.png",
        "effective a.csv --phase 255=1 -o a.csv",
        "effective a.png f-a.png --phase 255=1 -o f.png",
        "effective scan --phase 255=1 -o scan/s1.png",
        "train bar.toml --steps 1 -o bar.toml",
        "train bar.toml --steps 1 --start c.png -o c.png",
        "predict bar.toml --model diffusion -o a.png",
    ],
)
def test_no_output_replaces_an_input_or_another_output(capsys, command):
    before = contents()
    status, _, errors = run_program(capsys, *command.split())
    assert (status, "reads this file" in errors or "two results" in errors) == (2, True), errors
    assert contents() == before


def test_a_pages_number_does_not_run_into_another_images_name(capsys):
    np.save("p.npy", np.stack([MASK, MASK]))
    np.save("p-1.npy", MASK)
    assert (
        run_program(capsys, "effective", "p.npy", "p-1.npy", "--page", "all", "--phase", "255=1", "-o", "f.vti")[0] == 0
    )
    assert len(list(Path().glob("*.vti"))) == 3


def test_names_that_look_alike_get_their_own_columns(capsys):
    assert run_program(capsys, "sweep", "family.toml", "--points", 2, "-o", "t.csv")[0] == 0
    row = table("t.csv")[1]
    assert [float(row["flow at a b"]), float(row["flow at a b (2)"])] == pytest.approx([1.5, -1.5])


def signal_at_call(monkeypatch, module, name, count, number):
    function, calls = getattr(sys.modules[module], name), []

    def signalling(*arguments, **options):
        calls.append(None)
        if len(calls) == count:
            signal.raise_signal(number)
        return function(*arguments, **options)

    monkeypatch.setattr(sys.modules[module], name, signalling)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("inputs", ["a.png b.png c.png", "stack.npy --page all"])
def test_a_signal_keeps_the_finished_rows_of_effective(capsys, monkeypatch, number, inputs):
    np.save("stack.npy", np.stack([MASK] * 5))
    signal_at_call(monkeypatch, "pixelfem.homogenisation.effective", "_solved", 3, number)
    status, output, errors = run_program(
        capsys, "effective", *inputs.split(), "--phase", "255=2", "-o", "t.csv", "--json"
    )
    assert len(json.loads(output)["x"] if "all" in inputs else json.loads(output)) == 2
    assert (status, errors) == (1, "pixelfem: interrupted; the 2 finished rows are in t.csv\n")
    assert [float(row["conductivity_x"]) for row in table("t.csv")] == pytest.approx([2, 2])
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_signal_keeps_the_finished_rows_of_a_sweep(capsys, monkeypatch):
    monkeypatch.setattr(
        sys.modules["pixelfem.cli.sweep"], "chunks", lambda members: (members[i : i + 2] for i in (0, 2))
    )
    signal_at_call(monkeypatch, "pixelfem.cli.sweep", "solve", 2, signal.SIGTERM)
    assert run_program(capsys, "sweep", "family.toml", "--points", 4, "-o", "u.npz", "-o", "t.csv")[0] == 1
    assert [float(row["flow at a b"]) for row in table("t.csv")] == pytest.approx([0.75, 1])
    assert not [*Path().glob(".*"), *Path().glob("*.npz")]


def test_a_signal_leaves_no_unpacked_archive(capsys, monkeypatch):
    with zipfile.ZipFile("scan.zip", "w") as archive:
        archive.write("a.png")
    Path("scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", "scratch")
    signal_at_call(monkeypatch, "pixelfem.io.formats", "_pages_of_files", 1, signal.SIGTERM)
    assert run_program(capsys, "segment", "scan.zip")[0] == 1
    assert not list(Path("scratch").iterdir())


def test_sigterm_saves_a_training_run(capsys, monkeypatch):
    take_step = pf.training.trainer.Trainer.take_step

    def signalling(trainer):
        if trainer.state.step == 2:
            signal.raise_signal(signal.SIGTERM)
        return take_step(trainer)

    monkeypatch.setattr(pf.training.trainer.Trainer, "take_step", signalling)
    assert run_program(capsys, "train", "bar.toml", "--steps", 50, "-o", "model")[0] == 1
    assert pf.load_model("model.checkpoint").report["steps"] == 3


# The program, with one image that takes for ever.
STALLING = """
import sys, time, pixelfem.cli
module = sys.modules["pixelfem.cli.effective"]
solve = module.effective_of
def stalling(image, **options):
    if image in ("c.png", "f-a.png"):
        open(image + ".started", "w").close()
        time.sleep(600)
    return solve(image, **options)
module.effective_of = stalling
pixelfem.cli.main(sys.argv[1:])
"""


@pytest.mark.full_size
def test_under_torchrun_a_signal_keeps_the_rows_of_every_process():
    Path("stalling.py").write_text(STALLING)
    launcher = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    arguments = ["effective", "a.png", "b.png", "c.png", "f-a.png", "--phase", "255=2", "-o", "t.csv"]
    with subprocess.Popen(
        [*launcher, "--nproc-per-node=2", "stalling.py", *arguments], stderr=subprocess.DEVNULL
    ) as run:
        while len(list(Path().glob("*.started"))) < 2 and run.poll() is None:
            time.sleep(0.05)
        os.kill(run.pid, signal.SIGTERM)
    assert [row["file"] for row in table("t.csv")] == ["a.png", "b.png"]


def test_a_repeated_option_is_not_dropped_in_silence(capsys):
    status, _, errors = run_program(capsys, "segment", "a.png", "--crop", "0:2,:", "--crop", ":,0:3")
    assert (status, "--crop is given twice" in errors) == (2, True)
    with (
        pytest.raises(pf.PixelfemWarning, match="--pixel-size is given 2 times"),
        warnings.catch_warnings(action="error"),
    ):
        run_program(capsys, "segment", "a.png", "--pixel-size", 1, "--pixel-size=2")


def test_a_periodic_cell_reports_its_whole_response(capsys):
    """Layers at 45 degrees conduct best along themselves."""
    np.save("layers.npy", np.add.outer(np.arange(16), np.arange(16)) % 16 < 8)
    arguments = "effective", "layers.npy", "--phase", "1=10", "--phase", "0=1", "--periodic"
    facts = json.loads(run_program(capsys, *arguments, "--json")[1])
    (xx, xy), _ = facts["conductivity"]
    assert facts["principal_values"] == pytest.approx([xx + xy, xx - xy])
    assert facts["principal_directions"][0] == pytest.approx([0.5**0.5] * 2)
    assert f"{xx + xy:.5g}"[:4] in run_program(capsys, *arguments)[1]
    materials = "".join(f"[[material]]\npixels = {level}\nconductivity = {k}\n" for level, k in ((1, 10), (0, 1)))
    Path("cell.toml").write_text(
        f'physics = "diffusion"\nimage = "layers.npy"\n{materials}[periodic]\ngradient = [1, 0]\n'
    )
    assert json.loads(run_program(capsys, "solve", "cell.toml", "--json")[1])["mean_flux"] == pytest.approx([-xx, -xy])
    assert "mean flux of the cell" in run_program(capsys, "solve", "cell.toml")[1]
