"""Runs every block of the manual, page by page, and checks what it gives."""

import re
import runpy
import shlex
import subprocess
import sys
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import manual_claims
import numpy as np
import pytest
import tifffile
from helpers import relative_error, run_program
from PIL import Image

import pixelfem as pf

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAUNCHERS = {
    "make": ["make", "--dry-run", "-C", ROOT],
    "torchrun": [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"],
}


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def pages_with(content):
    return [pytest.param(page, id=page.name) for page in PAGES if content(page)]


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


@pytest.mark.parametrize("page", pages_with(commands))
@pytest.mark.full_size
def test_the_commands_give_what_the_page_says(page, tmp_path, monkeypatch, capsys):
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
    printed = []
    for program, *arguments in commands(page):
        if {"train", "reproduce"} & set(arguments):
            arguments += ["--steps", "1"]
        if program == "pixelfem":
            status, output, errors = run_program(capsys, *arguments)
            assert status == 0, errors
        else:
            command = [*LAUNCHERS[program], *arguments]
            output = subprocess.run(command, check=True, timeout=300, stdout=subprocess.PIPE, encoding="utf-8").stdout
        printed.append(output)
        assert all(Path(name).exists() for flag, name in pairwise(arguments) if flag == "-o")
    manual_claims.OF_COMMANDS[page.name](printed)


@pytest.mark.parametrize(
    "text", [text for page in PAGES for text in blocks(page, "toml") if not name_of(text)], ids=lambda _: "toml"
)
def test_the_problem_files_solve(text, tmp_path):
    (tmp_path / "problem.toml").write_text(text, encoding="utf-8")
    problem = pf.read_problem(tmp_path / "problem.toml")
    reactions, loads = pf.solve(problem).reactions.flatten(2).sum(2), problem.load.flatten(2).sum(2)
    assert relative_error(-reactions, loads) < 1e-6


@pytest.mark.parametrize("page", pages_with(blocks))
@pytest.mark.full_size
def test_the_code_gives_what_the_page_says(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text("\n".join(blocks(page)), encoding="utf-8")
    manual_claims.OF_CODE[page.name](SimpleNamespace(**runpy.run_path("page.py")))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
