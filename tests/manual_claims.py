"""What each page of the manual must arrive at, from closed forms, balances, bounds and the numbers in its text.

A check of a page's Python gets its variables, and a check of its commands gets what each one printed.
"""

import csv
import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import relative_error

import pixelfem as pf
from pixelfem.ops import reference

OF_CODE = {}
OF_COMMANDS = {}


def checks(table, page):
    return lambda function: table.setdefault(page, function)


def number_after(words, text):
    return float(re.search(rf"{words}\s*\[?(-?[\d.]+(?:e[-+]?\d+)?)", text)[1])


def table_in(name):
    return list(csv.DictReader(Path(name).read_text("utf-8-sig").splitlines()))


def error_of(problem, u):
    return float(pf.solve(problem).error_of(u, relative=True).max())


def assert_balanced(solution):
    flows = torch.stack(list(solution.flow.values())).detach()
    assert flows.sum(0).abs().max() < 1e-6 * flows.abs().max()


def assert_within_wieners_bounds(found, conductivity):
    assert 1 / (1 / conductivity).mean() < found < conductivity.mean()


@checks(OF_CODE, "README.md")
def _(page):
    assert page.net.weight.grad.abs().min() > 0
    assert float(page.exact.flow["cold"]) == pytest.approx(-math.sqrt(5))
    assert page.exact.error_of(page.predicted, relative=True) < 1e-3
    rise = pf.solve(page.plate(5.0, 3.0)).u - 20
    assert relative_error(page.u[-1:] - 20, rise) < 0.05


@checks(OF_COMMANDS, "README.md")
def _(printed):
    # The median rounds off the block's edges, so less than its 120 of 1320 voxels are bright.
    assert 100 * 1200 / 1320 < number_after("dark:", printed[0]) < 97
    assert 1 < number_after("tortuosity factor", printed[1]) < 1.1
    assert number_after("flow through inlet:", printed[3]) == pytest.approx(-number_after("outlet:", printed[3]))


@checks(OF_CODE, "accuracy.md")
def _(page):
    # Howland's strip: a hole of 0.375 of the width concentrates the stress in the net section 2.26 times.
    assert float(page.solution.peak("von_mises").value) == pytest.approx(2.26 * 100 / (1 - 0.375), rel=0.05)


@checks(OF_CODE, "effective.md")
def _(page):
    lower, upper = page.result.bounds[0, 2].tolist()
    assert lower < upper == float(page.result.z)
    assert_within_wieners_bounds(upper, torch.where(page.grains == 1, 1.0, 0.01))
    ends = [pf.effective(page.grains, {1: 1.0, 0: binder}, ndim=3, axis="z").z for binder in (0.009, 0.011)]
    assert float(page.binder.grad) == pytest.approx(float(ends[1] - ends[0]) / 0.002, rel=0.01)


@checks(OF_COMMANDS, "effective.md")
def _(printed):
    slice_ = torch.nn.functional.pad(torch.full((5, 8), 0.001), [4] * 4, value=1)
    assert_within_wieners_bounds(number_after("along x: conductivity", printed[0]), slice_)
    assert 1 - 30 / 132 < number_after("along z: conductivity", printed[1]) < 1 - 120 / 1320
    matrix = 3 * 0.7 / (1.3 * 0.4)
    assert matrix < json.loads(printed[2])["x"] < 2 * matrix
    assert [row["file"] for row in table_in("table.csv")] == ["slice.png", "scan.tif"]
    assert printed[4] == printed[3]


@checks(OF_CODE, "families.md")
def _(page):
    assert page.solution.converged.all()
    assert error_of(page.solution.problem, page.u.detach()) < 5e-3
    modulus = page.modulus.detach().double().requires_grad_()
    pf.solve(page.family(stretch=0.3, modulus=modulus)).u[:, 1, 0, 12].sum().backward()
    assert relative_error(page.modulus.grad, modulus.grad) < 0.3


@checks(OF_COMMANDS, "families.md")
def _(printed):
    rows = table_in("rows.csv")
    assert len(rows) == 3 * 4
    assert [-float(row["force x at wall"]) for row in rows] == pytest.approx([float(row["pull"]) for row in rows], 1e-3)


@checks(OF_CODE, "files.md")
def _(page):
    assert page.conductivity.shape == (1, 80, 120)
    assert_within_wieners_bounds(float(page.solution.flow["left"]) * 120 / 80, page.conductivity)


@checks(OF_COMMANDS, "files.md")
def _(printed):
    flow = json.loads(printed[1])["flow"]
    assert flow["inlet"][0] == pytest.approx(-flow["outlet"][0])
    assert number_after("200:", printed[2]) == pytest.approx(100 * 120 / 1320, abs=0.01)


@checks(OF_CODE, "ops.md")
def _(page):
    assert not page.force.any()
    assert relative_error(page.heat, reference.diffusion_residual(page.u, page.conductivity, [1.0, 1.0, 2.5])) < 1e-5


@checks(OF_COMMANDS, "paper.md")
def _(printed):
    assert Path("results/table.md").read_text(encoding="utf-8").strip() in printed[0]
    assert pf.load_model("results/network.safetensors").physics == "diffusion"


@checks(OF_CODE, "problems.md")
def _(page):
    assert_balanced(page.heat)
    assert page.warm.flow["left"].abs().max() < 1e-6 * page.warm.reactions.abs().max()
    # The traction -x acts along an edge of length sqrt(17), whose middle is at x = 2.
    assert pf.solve(page.beam).flow["wall"][0].tolist() == pytest.approx([0, 2 * math.sqrt(17)], abs=1e-4)
    assert float(page.cooled.load.sum()) == pytest.approx(-0.1 * page.bracket.exterior.length)


@checks(OF_CODE, "solving.md")
def _(page):
    assert page.solution.flow["left"][0].tolist() == pytest.approx([0, 0.16], abs=1e-6)
    # Under given loads, the energy is inversely proportional to the modulus.
    assert (page.young.grad * page.young).sum().item() == pytest.approx(-page.solution.stored_energy.item())
    assert [float(one.flow["left"]) for one in (page.heated, page.warmer)] == pytest.approx([-1728, -1.1 * 1728])
    assert_balanced(pf.solve(page.rubber))


@checks(OF_CODE, "training.md")
def _(page):
    assert error_of(page.problems, page.solution.u) < 1e-3
    assert error_of(page.problems, pf.load_model("tuned.safetensors").predict(page.problems).u) < 1e-3
    assert page.own.report["steps"] == 5
    assert np.load("results.npz")["converged"].tolist() == [True] * 40


@checks(OF_COMMANDS, "training.md")
def _(printed):
    assert number_after("worst", printed[0]) < 1e-3
    assert pf.load_model("model.safetensors").report["processes"] == 2


@checks(OF_CODE, "uncertainty.md")
def _(page):
    error = pf.solve(page.problem, 1e-12).error_of(page.solution)
    assert 0.5 < page.solution.std[page.problem.domain].square().mean().sqrt() / error < 2
    assert isinstance(page.model, pf.bayes.BayesianModel)


@checks(OF_CODE, "volumes.md")
def _(page):
    assert_balanced(page.solution)
    # Under a uniform strain, the solid would be stiffer.
    confined = 200 * 0.7 / (1.3 * 0.4) * float(page.solid.double().mean()) * 2.4**2 * 0.01 / 3.6
    assert 0.2 * confined < -page.solution.flow["front"][0, 2] < confined


@checks(OF_CODE, "tutorial-bone.md")
def _(page):
    assert (page.width, page.depth, page.height) == pytest.approx((2, 2, 2))
    assert_balanced(page.solution)
    apparent = float(page.solution.flow["back"][0, 2]) / 4 / 0.01
    assert 0.3 * page.young.mean() < apparent < page.young.mean()


@checks(OF_COMMANDS, "tutorial-bone.md")
def _(printed):
    force = pf.solve(pf.read_problem("bone.toml")).flow["front"][0, 2]
    assert f"{force:.7g}]" in printed[0]


@checks(OF_CODE, "tutorial-image.md")
def _(page):
    assert_balanced(page.solution)
    assert 293 < page.solution.u.min() < page.solution.u.max() == pytest.approx(350)


@checks(OF_COMMANDS, "tutorial-image.md")
def _(printed):
    """`init` gives the phases the same two conductivities, and the sides a difference of one."""
    conductivity = number_after("along x: conductivity", printed[0])
    assert number_after("flow through inlet:", printed[2]) == pytest.approx(conductivity * 120 / 180, rel=1e-5)


@checks(OF_CODE, "tutorial-ops.md")
def _(page):
    assert relative_error((page.u * page.residual).sum((1, 2, 3)) / 2, page.energy) < 1e-4
    assert relative_error(pf.estimate_error(page.guess, page.unseen), page.exact.error_of(page.guess)) < 0.2


@checks(OF_CODE, "tutorial-training.md")
def _(page):
    assert page.predicted.converged.all()
    assert page.exact.error_of(page.predicted, relative=True) < 5e-3
    assert page.exact.error_of(page.refined) < 2e-6


@checks(OF_CODE, "tutorial-volume.md")
def _(page):
    lower, upper = page.result.bounds[0, 2].tolist()
    assert f"{1 - lower / upper:.0%}" == "11%"


@checks(OF_COMMANDS, "tutorial-volume.md")
def _(printed):
    assert "voxel size 0.5 x 0.5 x 1 µm" in printed[0]
    assert number_after("split at", printed[0]) == pytest.approx(120, abs=5)
    assert "up to 11% apart" in printed[1]
