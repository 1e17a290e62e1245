import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from helpers import run_program
from matplotlib.quiver import Quiver

import pixelfem as pf
from pixelfem.io.drawing import ColourScale

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def marked(axes, label):
    return next(line.get_xydata() for line in axes.lines if line.get_label() == label)


def arrows(axes):
    found = [one for one in axes.collections if isinstance(one, Quiver)]
    return np.concatenate([np.stack([one.X, one.Y, one.U, one.V], 1) for one in found])


def test_one_singular_value_does_not_flatten_the_colours():
    values = np.linspace(0, 1, 400)
    assert (ColourScale.of(values).limits, ColourScale.of(values).extend) == ({"vmin": 0, "vmax": 1}, "neither")
    values[7] = 1e3
    scale = ColourScale.of(values)
    assert (scale.limits["vmax"], scale.extend, scale.describe("u")) == (
        pytest.approx(1, abs=0.01),
        "max",
        "u from 0 to 1000",
    )
    assert ColourScale.of(300 + values[:5] / 10).describe("u") == "u from 300 to 300.001"


@pytest.mark.parametrize("source", [None, (0, -0.01), (0, lambda x, y: -0.001 * x)])
def test_every_loaded_edge_is_marked_with_arrows_beside_any_body_force(source):
    bending = pf.Boundary(lambda x, y: x == 20, traction=(lambda x, y: y - 5, 0))  # unnamed, and its total is zero
    sides = [pf.Boundary("left", ux=0, uy=0), pf.Boundary(((4, 10), (9, 10)), "roof", traction=(0, -2)), bending]
    problem = pf.Problem(pf.LinearElastic(1e4, 1e4), shape=(11, 21), boundaries=sides, source=source)
    axes = pf.solve(problem).plot(scale=0).axes[0]
    expected = {(x, 10) for x in range(4, 10)} | {(20, y) for y in range(11) if y != 5}
    assert expected <= set(map(tuple, marked(axes, "loaded"))) <= expected | {(20, 5)}
    x, y, right, up = arrows(axes).T
    assert (up[x < 10] < 0).all()
    assert (y + up)[x < 10] == pytest.approx(10)  # they end on the edge that they push
    assert (np.sign(right[x > 10]) == np.sign(y[x > 10] - 5)).all()
    assert ("body force" in axes.get_title()) == (source is not None)


def test_an_inflow_points_inwards_and_a_batch_is_numbered():
    sides = [pf.Boundary("left", value=0), pf.Boundary("right", flux=[1.0, -1.0])]
    solution = pf.solve(pf.Problem(pf.Diffusion(1.0), shape=(9, 9), boundaries=sides))
    inwards, outwards = (solution.plot(index=index).axes[0] for index in (0, 1))
    assert (arrows(inwards)[:, 2] < 0).all()
    assert (arrows(outwards)[:, 2] > 0).all()
    assert outwards.get_title().startswith("problem 1: diffusion, converged\nu from -8 to")


def test_a_load_between_the_slices_of_a_volume_is_projected_onto_them():
    sides = [pf.Boundary("back", ux=0, uy=0, uz=0), pf.Boundary((1, 1, 8), "tip", force=(0, 0, -1))]
    panels = pf.solve(pf.Problem(pf.LinearElastic(1.0, 1.0), shape=(9, 9, 9), boundaries=sides)).plot().axes[:3]
    assert [marked(panel, "loaded").tolist() for panel in panels] == [[[1, 1]], [[1, 8]], [[1, 8]]]
    assert arrows(panels[2])[0, 3] < 0


def test_pages_have_their_numbers(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("stack.npy", torch.ones(3, 5, 6).numpy())
    for page, titles in (("2", ["page 2"]), ("all", ["page 0", "page 1", "page 2"])):
        run_program(capsys, "init", "stack.npy", "--page", page, "--force")
        run_program(capsys, "solve", "stack.toml", "-o", "a.svg")
        run_program(capsys, "effective", "stack.npy", "--phase", "1=1", "--page", page, "-o", "b.svg")
        for name in ("a.svg", "b.svg"):
            text = (tmp_path / name).read_text()
            assert [f"page {number}" for number in range(3) if f"page {number}" in text] == titles
