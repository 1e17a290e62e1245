"""The enhanced element, smooth boundaries, pressure, heat and tensors: from problem files, and as a training loss."""

import json
import math

import numpy as np
import pytest
import shapes
import torch
from cases import TINY
from helpers import relative_error, run_program
from PIL import Image

import pixelfem as pf

RING = "polygon = {}\nholes = [{}]\nsmooth = true\n".format(*(shapes.circle(r, count=180).tolist() for r in (1, 0.5)))
HEAT = 'physics = "diffusion"\n'
SOLID = 'physics = "linear-elasticity"\nelement = "enhanced"\nplane = "stress"\n'
SHEET = "[[material]]\nyoung = 1.0\npoisson = 0.3\n"
HOT_BORE = '[[boundary]]\nedge = "holes"\nname = "bore"\nvalue = 120\n[[boundary]]\nedge = "exterior"\nvalue = 20\n'
pytestmark = pytest.mark.filterwarnings("ignore:.*without supports")


def written(folder, name, *parts):
    (folder / name).write_text("".join(parts))
    return folder / name


def test_the_program_checks_the_mesh(tmp_path, capsys):
    path = written(tmp_path, "ring.toml", HEAT, RING, "pixel_size = 0.08\n[[material]]\nconductivity = 1\n", HOT_BORE)
    status, text, _ = run_program(capsys, "solve", path)
    assert status == 0
    assert "leaves out the mesh's error, which solve --check-mesh measures" in text
    assert (
        "flow through bore: 9" in run_program(capsys, "solve", path, "--check-mesh")[1].split("mesh's error, from")[1]
    )
    facts = json.loads(run_program(capsys, "solve", path, "--check-mesh", "--json", "--field", "flux")[1])
    assert facts["mesh"]["flow"]["bore"]["extrapolated"] == pytest.approx([200 * math.pi / math.log(2)], rel=1e-3)
    assert facts["mesh"]["peak"]["flux"]["values"][0] == facts["peak"]["value"]


def test_a_tube_under_pressure(tmp_path, capsys):
    path = written(tmp_path, "tube.toml", SOLID, RING, SHEET, '[[boundary]]\nedge = "holes"\npressure = 1\n')
    assert pf.read_problem(path).element == "enhanced"
    peak = json.loads(run_program(capsys, "solve", path, "--json")[1])["peak"]
    assert (peak["value"], peak["singular"]) == (pytest.approx(7 / 3, rel=0.05), False)


def test_a_temperature_from_a_number_or_from_another_file(tmp_path):
    written(tmp_path, "heat.toml", HEAT, RING, "[[material]]\nconductivity = 1\n", HOT_BORE)
    tube = (SOLID, RING, "reference_temperature = 20\n", SHEET, "expansion = 0.01\n")
    heated = pf.read_problem(written(tmp_path, "tube.toml", 'temperature = "heat.toml"\n', *tube))
    assert float(pf.solve(heated).peak().value) == pytest.approx(0.6120, rel=0.04)
    uniform = pf.read_problem(written(tmp_path, "tube.toml", "temperature = 30\nthermal_strain = 0.2\n", *tube))
    given = pf.read_problem(written(tmp_path, "given.toml", SOLID, RING, SHEET, "thermal_strain = 0.3\n"))
    assert relative_error(uniform.total_load, given.total_load) < 1e-12
    for start, message in [
        ("", "has no effect unless the file has a temperature"),
        ('temperature = "tube.toml"\n', 'needs physics = "diffusion"'),
        ('temperature = "heat.toml"\nrefine = 2\n', "its grid is not the solid's"),
        ('temperature = "gone.toml"\n', "gone.toml"),
    ]:
        with pytest.raises(pf.InputError, match=message):
            pf.read_problem(written(tmp_path, "tube.toml", start, *tube))


def test_a_grey_image_with_a_painted_bore(tmp_path):
    radius = np.hypot(*(np.indices((72, 72)) - 35.5))
    grey = np.round(255 * np.minimum(32.5 - radius, radius - 15.5).clip(0, 1)).astype(np.uint8)
    Image.fromarray(grey).save(tmp_path / "tube.png")
    Image.fromarray(np.uint8((radius < 15.5)[..., None] * [255, 0, 0])).save(tmp_path / "paint.png")
    bore = '[[boundary]]\nwhere = "#ff0000"\nimage = "paint.png"\npressure = 1\n'
    path = written(tmp_path, "tube.toml", SOLID, 'image = "tube.png"\nsmooth = true\n', SHEET, "pixels = 255\n", bore)
    u = pf.solve(pf.read_problem(path)).u[0]
    assert float(u[0, 36, 60]) == pytest.approx((0.7 * 24 + 1.3 * 32**2 / 24) / 3, rel=0.005)


def test_a_tensor_beside_an_isotropic_phase(tmp_path):
    np.save(tmp_path / "layers.npy", np.array([[0, 0, 1, 1]] * 3))
    head = HEAT + 'image = "layers.npy"\n[[material]]\npixels = 0\nconductivity = 2\n[[material]]\npixels = 1\n'
    material = pf.read_problem(written(tmp_path, "a.toml", head, "xx = 3\nyy = 4\nxy = 1\n")).material
    assert [field[0, 0, 1:3].tolist() for field in material.coefficients.values()] == [[2, 3], [2, 4], [0, 1]]
    for entries, message in [
        ("xx = 3\n", "yy is missing"),
        ("xx = 1\nyy = 1\nxy = 2\n", "material 2: .* positive definite"),
    ]:
        with pytest.raises(pf.InputError, match=message):
            pf.read_problem(written(tmp_path, "a.toml", head, entries))


def test_init_writes_the_enhanced_element_and_effective_takes_the_options(tmp_path, capsys):
    Image.fromarray(np.uint8([[0, 0, 255, 255]] * 4)).save(image := tmp_path / "layers.png")
    assert run_program(capsys, "init", image, "--physics", "neo-hookean", "-o", tmp_path / "a.toml")[0] == 0
    assert pf.read_problem(tmp_path / "a.toml").element == "enhanced"
    phases = "--phase", "0=1", "--phase", "255=3", "--smooth"
    options = "--poisson", 0, "--element", "enhanced", "--expansion", "0=4", "--expansion", "255=8", "--periodic"
    facts = json.loads(run_program(capsys, "effective", image, *phases, *options, "--json")[1])
    assert facts["expansion"] == pytest.approx([6, 7, 0], abs=1e-8)
    Image.fromarray(np.uint8([[0, 0, 100, 255]] * 4)).save(image)
    outputs = [part for ending in ("png", "vti", "csv") for part in ("-o", tmp_path / f"out.{ending}")]
    assert run_program(capsys, "effective", image, *phases, *outputs)[0] == 0


def trainable_problems():
    wedge, loads = [(0, 0), (1, 0), (1, 0.6), (0, 0.93)], torch.tensor([0.5, 1.0], dtype=torch.float64)
    options = {"shape": (8, 8), "smooth": True}
    edges = {3: {"ux": 0, "uy": 0}, 2: {"pressure": 0.01 * loads}}
    yield pf.Problem.from_polygon(wedge, pf.LinearElastic(2.0, 1.0), edges, element="enhanced", **options)
    edges = {3: {"value": 0}, 2: {"flux": loads}}
    yield pf.Problem.from_polygon(wedge, pf.AnisotropicDiffusion(2.0, 1.0, 0.5), edges, **options)
    heated = {"thermal_strain": 0.05 * loads, "element": "enhanced", "boundaries": [shapes.clamp("left")]}
    yield pf.Problem(pf.NeoHookean(2.0, 1.0), shape=(8, 8), **heated)


@pytest.mark.parametrize("index", range(3))
@pytest.mark.full_size
def test_each_serves_as_a_loss(index):
    problem = list(trainable_problems())[index]
    exact = pf.solve(problem)
    model = pf.train(problem, network=TINY, steps=300)
    assert exact.error_of(model.predict(problem, check=False), relative=True).max() < 0.1
    u = torch.zeros_like(exact.u, requires_grad=True)
    energy = torch.compile(lambda u: pf.energy(u, problem).sum(), fullgraph=True, backend="aot_eager")(u)
    assert relative_error(torch.autograd.grad(energy, u)[0], pf.residual(u, problem)) < 1e-12


@pytest.mark.parametrize("index", range(3))
def test_the_shipped_models_predict_each(index):
    problem = list(trainable_problems())[index]
    predicted = pf.load_model("diffusion" if problem.components == 1 else "elasticity").predict(problem)
    assert pf.solve(problem).error_of(predicted, relative=True).max() < 1e-3
