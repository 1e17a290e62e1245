import contextlib
import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from cases import same
from helpers import run_program
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import pixelfem as pf

T4 = (Path(__file__).parents[1] / "fixtures/problem-v1.toml").read_text(encoding="utf-8")
BAR = """\
physics = "diffusion"
image = "plain.png"
pixel_size = 0.5
[[material]]
pixels = 255
conductivity = 2.5
[[boundary]]
name = "inlet"
where = "left"
value = 1.0
[[boundary]]
where = "right"
value = 0
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.new("L", (10, 4), 255).save("plain.png")
    return tmp_path


def read(text):
    Path("problem.toml").write_text(text, encoding="utf-8")
    return pf.read_problem("problem.toml")


def solved(capsys, text, *more):
    Path("problem.toml").write_text(text, encoding="utf-8")
    status, output, errors = run_program(capsys, "solve", "problem.toml", "-o", "u.npz", "--json", *more)
    assert (status, errors) == (0, "")
    return json.loads(output), np.load("u.npz")["u"]


def test_one_pixel_is_one_element(capsys):
    facts, u = solved(capsys, BAR)
    assert u.shape == (1, 1, 5, 11)
    assert facts["flow"] == {"inlet": [pytest.approx(1.0)], "right": [pytest.approx(-1.0)]}
    assert solved(capsys, "refine = 3\n" + BAR)[1].shape == (1, 1, 13, 31)


def test_nafems_t4_from_the_version_1_fixture(capsys):
    facts, _ = solved(capsys, T4)
    assert facts["u_at"]["E"] == [pytest.approx(18.213653, abs=1e-5)]
    assert facts["flow"]["Wärmequelle"][0] == pytest.approx(-facts["flow"]["air"][0])


def test_iso_10211_case_1(capsys):
    Image.new("L", (4, 8), 255).save("plain.png")
    sides = "".join(
        f'[[boundary]]\nwhere = "{side}"\nvalue = {value}\n'
        for side, value in [("top", 20), ("left", 0), ("bottom", 0)]
    )
    u = solved(capsys, "refine = 16\n" + BAR[: BAR.index("[[boundary]]")] + sides)[1][0, 0, 16:-1:16, 16::16]
    n, x, y = np.arange(1, 200, 2)[:, None, None] * np.pi, np.arange(1, 5) / 8, np.arange(7, 0, -1)[:, None] / 8
    assert np.abs(u - (80 * np.sin(n * x) * np.sinh(n * y) / (n * np.sinh(n))).sum(0)).max() < 0.001


def test_lists_run_along_the_edge():
    problem = read(
        BAR.replace("value = 1.0", "value = [0, 4, 2]").replace('"right"\nvalue = 0', "[[5, 2], [1, 2]]\nflux = [0, 3]")
    )
    assert problem.values[0, 0, :, 0].tolist() == [2, 3, 4, 2, 0]
    assert float(problem.load.sum()) == pytest.approx(6)
    assert problem.load[0, 0, 0, 3] > problem.load[0, 0, 0, 9]


@pytest.mark.parametrize("separate", [False, True])
def test_painted_boundaries(separate):
    pixels = np.full((4, 10, 3), 255, dtype=np.uint8)
    pixels[:, :2] = (255, 0, 0)
    Image.fromarray(pixels).save("paint.png" if separate else "plain.png")
    problem = read(BAR.replace('"left"', '"#FF0000"' + '\nimage = "paint.png"' * separate))
    assert float(pf.solve(problem).flow["inlet"]) == pytest.approx(2.5 * 4 / 8)


@pytest.mark.parametrize("physics", ["linear-elasticity", "neo-hookean"])
def test_elasticity_with_every_kind_of_load(capsys, physics):
    text = f"""
        physics = "{physics}"
        image = "plain.png"
        plane = "stress"
        body_force = [0, -0.01]
        material = [{{ pixels = [128, 255], young = 1000, poisson = 0.25, body_force = [0.02, 0] }}]
        boundary = [
            {{ where = "left", ux = 0, uy = 0 }},
            {{ where = "right", traction = [[0, 1], 0] }},
            {{ where = [5, 4], force = [0, -0.5] }},
        ]
    """
    assert solved(capsys, text)[0]["flow"]["left"] == pytest.approx([-2 - 0.8, 0.4 + 0.5])
    assert run_program(capsys, "predict", "problem.toml", "--model", "elasticity", "-o", "v.npz")[0] == 0
    np.testing.assert_allclose(np.load("v.npz")["u"], np.load("u.npz")["u"], atol=1e-4)
    assert run_program(capsys, "train", "problem.toml", "--steps", 1, "-o", "model")[0] == 0


def test_a_periodic_cell_and_a_source():
    head = BAR[: BAR.index("[[boundary]]")]
    flux = pf.solve(read(head + "[periodic]\ngradient = [2, 0]")).flux
    torch.testing.assert_close(flux.mean((0, 2, 3)), torch.tensor([-5.0, 0]).double())
    assert float(read(head + "source = 3").load.sum()) == pytest.approx(30)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "spelling",
    [
        '"données brutes/new.png"',
        r'"données brutes\new.png"',
        r"'données brutes\new.png'",
        r'"données brutes\\new.png"',
    ],
)
def test_however_it_was_saved(folder, encoding, spelling):
    clean = read(BAR)
    os.renames("plain.png", "a b/données brutes/new.png")
    Path("a b/p.toml").write_text(BAR.replace('"plain.png"', spelling), encoding, newline="\r\n")
    assert same(pf.read_problem(folder / "a b/p.toml"), clean)


def test_an_unknown_code_page_is_refused_unless_only_comments_use_it():
    Path("p.toml").write_text(f"# пластина\n{BAR}", "cp1251")
    assert same(pf.read_problem("p.toml"), read(BAR))
    Path("p.toml").write_text(BAR.replace("inlet", "вход"), "cp1251")
    with pytest.raises(pf.InputError, match="save it as UTF-8"):
        pf.read_problem("p.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("conductivity", "conductivty", "did you mean 'conductivity'"),
        ("[[boundary]]\nname", "[[boundry]]\nname", "did you mean 'boundary'"),
        ('"left"', '"lefft"', "did you mean 'left'"),
        ("2.5", "2,5", "decimal comma"),
        ("2.5", '"2,5"', "decimal point"),
        ("2.5", "nan", "a number"),
        ("2.5", "-1", "negative"),
        ('"left"', "[7, 7]", "'inlet' touches no node"),
        ('"left"', '"#00ff00"', "no pixel has the colour"),
        ('"left"', '"right"', "prescribe different values"),
        ('"left"\nvalue', '"right"\nflux', "conflicting conditions"),
        ("value = 1.0", "value = 1.0\nflux = 1", "both a value and flux"),
        ("value = 1.0", "ux = 1.0", "does not apply to diffusion"),
        ("plain.png", "absent.png", "absent.png: no such file"),
        ("pixels = 255", "pixels = 1", "the image has 255"),
        ("pixel_size = 0.5", "version = 2", "upgrade"),
        ("pixel_size = 0.5", "refine = 100000", "GB of memory"),
    ],
)
def test_bad_input_gets_one_line_and_spares_the_output(capsys, old, new, message):
    Path("problem.toml").write_text(BAR.replace(old, new))
    Path("u.npz").write_text("old")
    status, output, errors = run_program(capsys, "solve", "problem.toml", "-o", "u.npz")
    assert (status, output, errors.count("\n"), Path("u.npz").read_text()) == (2, "", 1, "old")
    assert errors.startswith("pixelfem: problem.toml: ")
    assert message in errors


@pytest.mark.parametrize(
    ("constants", "message"),
    [("young = 2\npoisson = 0.5", "poisson is out of range;"), ("young = [1, -2]\npoisson = 0", "young is negative;")],
)
def test_a_bad_constant_is_traced_to_its_material(constants, message):
    Image.fromarray(np.array([[0, 100, 255]], np.uint8)).save("three.png")
    text = 'physics = "linear-elasticity"\nimage = "three.png"\n[[material]]\npixels = 0\nyoung = 1\npoisson = 0.3\n'
    with pytest.raises(pf.InputError, match=f"material 2: {message}"):
        read(f'{text}[[material]]\nname = "rubber"\npixels = [100, 255]\n{constants}')


VALUES = st.recursive(
    st.sampled_from(
        ["0", "-1", "0.5", "3", "1e300", "inf", "true", '"left"', '"#ffffff"', '""', '"all"', "1979-05-27", "{}"]
    ),
    lambda items: st.lists(items, max_size=3).map(lambda parts: f"[{', '.join(parts)}]"),
    max_leaves=5,
)


@pytest.mark.filterwarnings("ignore::pixelfem.errors.PixelfemWarning")
@pytest.mark.parametrize("base", [BAR, T4], ids=["image", "polygon"])
def test_any_value_under_any_key_is_read_or_refused(base):
    keys = ["page", "threshold", "refine", "holes", "periodic", "source", "pixels", "name", "where", "edge", "value"]
    keys += ["flux", "convection", "conductivity"]

    @given(st.integers(0, base.count("\n") - 1), st.none() | st.sampled_from(keys), VALUES)
    def check(number, key, value):
        lines = base.splitlines()
        own = lines[number].partition(" =")[0]
        lines[number] = f"{lines[number]}\n{key} = {value}" if key else f"{own} = {value}"
        with contextlib.suppress(pf.InputError):
            assert all(tensor.isfinite().all() for tensor in read("\n".join(lines)).tensors())

    check()


@pytest.mark.parametrize("physics", ["diffusion", "neo-hookean"])
@pytest.mark.parametrize("name", ["a mask.png", "blurred é.jpg", "colours.png"])
def test_init_writes_a_file_that_solves(capsys, physics, name):
    pixels = np.full((20, 30, 3), 255, dtype=np.uint8)
    pixels[5:11, 7:19] = (200, 0, 40) if "colours" in name else 0
    Image.fromarray(pixels).save(name)
    status, output, _ = run_program(capsys, "init", name, "--physics", physics, "-o", "sub/p.toml")
    assert (status, "88.00%" in output) == (0, True)
    assert pf.solve(pf.read_problem("sub/p.toml")).converged
    assert run_program(capsys, "init", name, "-o", "sub/p.toml")[0] == 2


def test_a_result_never_replaces_the_problems_image(capsys):
    read(BAR)
    assert run_program(capsys, "solve", "problem.toml", "-o", "plain.png")[0] == 2
    assert "flow through inlet: [" in run_program(capsys, "predict", "problem.toml", "--model", "diffusion")[1]


def test_a_probe_takes_no_share_of_a_reaction(capsys):
    probed = BAR + '[[boundary]]\nname = "probe"\nwhere = [0, 1]\n'
    flow = pf.solve(read(probed)).flow
    assert (float(flow["inlet"]), float(flow["probe"])) == pytest.approx((1.0, 0.0))
    output = run_program(capsys, "predict", "problem.toml", "--model", "diffusion-bayes")[1]
    assert "deviation of u at probe: [0]" in output
    assert "through probe" not in output


def test_a_boundary_may_name_the_problems_own_image():
    pixels = np.zeros((4, 10, 3), np.uint8)
    pixels[:, 0], pixels[0, 5] = (255, 0, 0), 255
    Image.fromarray(pixels).save("plain.png")
    text = "threshold = 128\n" + BAR.replace("255", "0").replace('"left"', '"#ff0000"')
    assert same(read(text.replace('name = "inlet"', 'name = "inlet"\nimage = "./plain.png"')), read(text))
    assert not read(text).inside[..., 0].any()


@pytest.mark.parametrize("noise", [0, 9])
def test_init_leaves_a_transparent_margin_out(capsys, noise):
    pixels = np.zeros((20, 30, 4), np.uint8)
    pixels[5:15, 5:25] = 160, 160, 160, 255
    pixels[5:15, 5:25, :3] += np.random.default_rng(0).integers(0, noise + 1, (10, 20, 1), np.uint8)
    Image.fromarray(pixels).save("part.png")
    assert run_program(capsys, "init", "part.png")[::2] == (0, "")
    assert float(pf.solve(pf.read_problem("part.toml")).flow["inlet"]) == pytest.approx(10 / 20)
    exposed = '[[boundary]]\nname = "air"\nwhere = "transparent"\nflux = 1\n'
    assert float(pf.solve(read(Path("part.toml").read_text() + exposed)).flow["air"]) == pytest.approx(2 * 20)


def test_a_side_that_misses_the_body_gives_its_extent(capsys):
    Image.fromarray(np.pad(np.zeros((4, 6), np.uint8), 2, constant_values=255)).save("plain.png")
    assert "255 runs all around the image" in run_program(capsys, "init", "plain.png")[1]
    with pytest.raises(pf.InputError, match="a side is the grid's, and the body spans x = 1 to 4 and y = 1 to 3"):
        read(BAR.replace("255", "0"))


@pytest.mark.filterwarnings("always::pixelfem.errors.PixelfemWarning")
def test_error_bars_that_are_too_narrow_are_reported(capsys):
    read(BAR)
    model = pf.load_model("diffusion-bayes")
    model.network.per_problem = False  # as in a file of version 1
    for factor, is_narrow in ((1e3, False), (1e-6, True)):
        model.network.calibration.mul_(factor)
        model.save("model")
        errors = run_program(capsys, "predict", "problem.toml", "--model", "model")[2]
        assert ("above two deviations" in errors) == is_narrow


@pytest.mark.parametrize("body", ['image = "body.npy"', "polygon = [[0, 0], [3, 0], [3, 8], [0, 8]]"])
def test_oblong_pixels(tmp_path, body):
    np.save(tmp_path / "body.npy", np.ones((4, 6), np.uint8))
    lines = ['physics = "diffusion"', body, "pixel_size = [0.5, 2]", "refine = 2", "[[material]]", "conductivity = 3"]
    lines += ["pixels = 1"] if "image" in body else []
    lines += [
        "[[boundary]]",
        'where = "left"',
        "value = 0",
        "[[boundary]]",
        "where = [[3, 0], [3, 8]]",
        "flux = [0, 2]",
    ]
    (tmp_path / "oblong.toml").write_text("\n".join(lines))
    solution = pf.solve(pf.read_problem(tmp_path / "oblong.toml"))
    assert (solution.problem.shape, solution.problem.spacing) == ((9, 13), (0.25, 1))
    assert float(solution.flow["left"]) == pytest.approx(-8)
    assert float(torch.trapezoid(solution.u[0, 0, :, -1]) / 8) == pytest.approx(1)


@pytest.mark.parametrize(("refine", "nodes"), [(1, 13), (2, 13), (4, 17)])
def test_cutting_corners_refines_the_grid_and_keeps_its_size(tmp_path, refine, nodes):
    np.save(tmp_path / "square.npy", np.ones((4, 4), dtype=np.uint8))
    head = f'physics = "diffusion"\nimage = "square.npy"\npixel_size = 0.5\ncut_corners = true\nrefine = {refine}\n'
    (tmp_path / "a.toml").write_text(head + "[[material]]\npixels = 1\nconductivity = 1\n")
    grid = pf.read_problem(tmp_path / "a.toml").grid
    assert (grid.shape, grid.lengths) == ((nodes, nodes), pytest.approx((2, 2)))
