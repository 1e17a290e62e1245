"""Runs every block of the manual, page by page, and the demo."""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from helpers import run_program
from PIL import Image

import pixelfem as pf

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def name_of(toml):
    """A problem file that starts with its name is solved by its page's commands."""
    return (found := re.match(r"# (\w+\.toml)\n", toml)) and found[1]


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("&&", "\n").splitlines()
    return [shlex.split(line, comments=True) for line in lines]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_block_is_of_a_kind_that_is_run(page):
    prose = re.sub(
        r"^```(python|sh|toml)\n.*?^```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE
    )
    assert not re.findall(r"^(?:```|    ).*", prose, re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_the_commands_run(page, tmp_path, monkeypatch, capsys):
    """Training is cut to one step. The targets of make, which this test is a part of, are only planned."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pixelfem.training.evaluation.EVALUATED_BATCHES", 1)
    Image.fromarray(np.pad(np.zeros((5, 8), np.uint8), 4, constant_values=255)).save("slice.png")
    tifffile.imwrite("scan.tif", np.pad(np.full((4, 5, 6), 200, np.uint8), 3, constant_values=40))
    if page.name.startswith("tutorial"):  # which makes its own input first
        Path("input.py").write_text(blocks(page)[0], encoding="utf-8")
        runpy.run_path("input.py")
    for text in filter(name_of, blocks(page, "toml")):
        Path(name_of(text)).write_text(text, encoding="utf-8")
    for program, *arguments in commands(page):
        arguments += ["--steps", "1"] * bool({"train", "reproduce"} & {*arguments})
        if program == "pixelfem":
            assert run_program(capsys, *arguments)[0] == 0, arguments
        else:
            launchers = {
                "make": ["make", "--dry-run", "-C", ROOT],
                "torchrun": [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"],
            }
            subprocess.run([*launchers[program], *arguments], check=True, timeout=300)


@pytest.mark.parametrize(
    "text", [text for page in PAGES for text in blocks(page, "toml") if not name_of(text)], ids=lambda _: "toml"
)
def test_the_problem_files_solve(text, tmp_path):
    (tmp_path / "problem.toml").write_text(text, encoding="utf-8")
    assert pf.solve(pf.read_problem(tmp_path / "problem.toml")).u.any()


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text("\n".join(blocks(page)), encoding="utf-8")
    assert {"pf", "pixelfem"} & set(runpy.run_path("page.py"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


@pytest.mark.filterwarnings("ignore::pixelfem.errors.PixelfemWarning")
def test_the_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["demo", "--steps", "200", "-o", str(tmp_path)])
    runpy.run_path(ROOT / "examples/demo.py", run_name="__main__")
    output = capsys.readouterr().out
    assert float(re.search(r"against pf.solve: (\S+)", output)[1]) < 1e-2
    assert float(re.search(r"30 +(\S+) +-17.9468", output)[1]) == pytest.approx(-17.9468, rel=0.03)
    assert float(re.search(r"relative error (\S+)", output)[1]) < 2e-5
    assert sorted(path.name for path in tmp_path.iterdir()) == ["gear.png", "load-path.png"]
