import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from helpers import run_program
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import pixelfem as pf

LAYERS = np.repeat(np.uint8([60, 60, 200, 200, 200, 200]), 56).reshape(6, 7, 8)
PHASES = "--phase", "60=1", "--phase", "200=4"


@pytest.fixture(autouse=True)
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    metadata = {"axes": "ZYX", "spacing": 2, "unit": "um"}
    tifffile.imwrite("scan.tif", LAYERS, imagej=True, resolution=(2, 2), metadata=metadata)


def facts(capsys, *arguments):
    status, output, errors = run_program(capsys, *arguments, "--json")
    assert status == 0, errors
    return json.loads(output)


def table(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_volume_gets_its_bracket_and_the_size_of_its_voxels(capsys):
    found = facts(capsys, "effective", "scan.tif", *PHASES)
    assert [found[name] for name in "xyz"] == pytest.approx([3, 3, 2])
    assert found["bounds"] == {name: pytest.approx([found[name]] * 2) for name in "xyz"}
    assert (found["lengths"], found["unit"]) == ([4, 3.5, 12], "µm")
    text = run_program(capsys, "effective", "scan.tif", *PHASES, "--axis", "z")[1]
    assert "voxel size 0.5 x 0.5 x 2 µm, from ImageJ's metadata" in text
    assert "lies between 2 and 2, and the tortuosity factor between 1.5 and 1.5" in text
    assert "--refine" not in text


def test_the_options_of_a_volume(capsys):
    LAYERS.astype(">u2").tofile("scan.raw")
    options = (
        "--shape 6,7,8 --dtype uint16be --crop 1:3,:,:4 --pixel-size 1,2,3 --axis z --scheme fvm --no-bounds --tol 1e-9"
    )
    found = facts(capsys, "effective", "scan.raw", *PHASES, *options.split())
    assert (found["x"], found["z"], found["lengths"], "bounds" in found) == (
        None,
        pytest.approx(1.6),
        [4, 14, 6],
        False,
    )


def test_an_image_gets_a_bracket_too_and_advice_if_it_is_wide(capsys):
    np.save("board.npy", np.indices((6, 6)).sum(0) % 2)
    text = run_program(capsys, "effective", "board.npy", "--phase", "0=1", "--phase", "1=9", "--periodic")[1]
    assert "lies between 1.8 and 5" in text
    assert "64% apart; doubling --refine" in text


def test_an_images_own_calibration_makes_its_pixels_oblong(capsys):
    image = np.random.default_rng(0).choice(np.uint8([60, 200]), (9, 9))
    tifffile.imwrite("flat.tif", image, imagej=True, resolution=(1, 0.25), metadata={"unit": "mm"})
    expected = [pf.effective(image, {60: 1, 200: 4}, spacing=spacing).x.item() for spacing in ((1, 4), 1)]
    found = [facts(capsys, "effective", "flat.tif", *PHASES, *more)["x"] for more in ((), ("--pixel-size", "3"))]
    assert found == pytest.approx(expected)
    assert abs(expected[0] / expected[1] - 1) > 0.01


@pytest.mark.filterwarnings("ignore:no pixel matches 60")
@pytest.mark.parametrize("more", [(), ("--scheme", "fvm"), ("--poisson", "0", "--periodic"), ("--page", "2")])
@pytest.mark.full_size
def test_the_fields_are_written(capsys, more):
    outputs = [word for suffix in ("npz", "vti", "png", "csv") for word in ("-o", f"out.{suffix}")]
    found = facts(capsys, "effective", "scan.tif", *PHASES, *more, *outputs)
    name, sign, column = ("stress_xx", 1, "C_xxxx") if "--poisson" in more else ("flux_x", -1, "conductivity_x")
    with np.load("out.npz") as file:
        assert sign * file[name][0, 0].mean() == pytest.approx(found["x"]) == file["tensor"][0, 0, 0]
    reader = vtkXMLImageDataReader()
    reader.SetFileName("out.vti"), reader.Update()
    values = vtk_to_numpy(reader.GetOutput().GetCellData().GetArray("stress_xx.xx" if sign > 0 else name))
    values = sign * values.reshape(len(values), -1)[:, 0]
    assert (values[0], values[-1]) == pytest.approx(
        (4, 4 if "--page" in more else 1), rel=1e-3
    )  # VTK starts at the back
    assert reader.GetOutput().GetSpacing()[:2] == (0.5, 0.5)
    assert float(table("out.csv")[0][column]) == found["x"]
    assert Path("out.png").stat().st_size > 10_000


def test_one_bad_file_does_not_lose_the_others_and_names_stay_text(capsys):
    Path("bad.tif").write_bytes(Path("scan.tif").read_bytes()[:300])
    np.save("=1+1.npy", LAYERS[1:3])
    arguments = "effective", "scan.tif", "bad.tif", "=1+1.npy", *PHASES, "-o", "all.csv", "-o", "f.npz"
    status, output, errors = run_program(capsys, *arguments, "--json")
    assert (status, errors.count("\n"), "bad.tif: the image is truncated" in errors) == (2, 1, True)
    assert [one.get("z") for one in json.loads(output)] == [pytest.approx(2), None, pytest.approx(1.6)]
    rows = table("all.csv")
    assert [(row["file"], bool(row["error"])) for row in rows] == [
        ("scan.tif", False),
        ("bad.tif", True),
        ("'=1+1.npy", False),
    ]
    assert float(rows[2]["lower_bound_z"]) == pytest.approx(1.6)
    assert sorted(path.name for path in Path().glob("f*.npz")) == ["f-=1+1.npz", "f-scan.npz"]


@pytest.mark.full_size
def test_processes_share_the_files(capsys):
    names = [f"part{index}.npy" for index in range(3)]
    for index, name in enumerate(names):
        np.save(name, LAYERS[: 3 + index])
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    command = [*launcher, "-m", "pixelfem", "effective", *names, *PHASES, "-o", "shared.csv"]
    shared = subprocess.run(command, check=True, timeout=300, stdout=subprocess.PIPE, text=True).stdout
    alone = run_program(capsys, "effective", *names, *PHASES, "-o", "alone.csv")[1]
    assert shared.replace("shared.csv", "alone.csv") == alone
    assert [float(row["conductivity_x"]) for row in table("shared.csv")] == pytest.approx([2, 2.5, 2.8])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("scan.tif -o scan.txt", ".csv, .npz"),
        ("scan.tif --pixel-size 0,5", "positive"),
        ("scan.tif --pixel-size 1,5", "one for each of x, y, z"),
        ("scan.tif --threshold dark", "or otsu"),
        ("scan.tif --crop 1,2,3", "START:END"),
        ("a.png -o a.png", "the command reads this file"),
    ],
)
def test_bad_options_get_one_line(capsys, arguments, message):
    Path("a.png").write_bytes(b"kept")
    status, output, errors = run_program(capsys, "effective", *arguments.split(), *PHASES)
    assert (status, output, errors.count("\n"), message in errors) == (2, "", 1, True)


def test_segment_shows_the_threshold_and_draws_it(capsys):
    found = facts(capsys, "segment", "scan.tif", "--threshold", "otsu", "-o", "phases.svg")
    assert (found["shape"], found["spacing"], found["thresholds"]) == ([6, 7, 8], [0.5, 0.5, 2], [130])
    assert found["phases"] == {"bright": pytest.approx(2 / 3), "dark": pytest.approx(1 / 3)}
    assert "66.67%" in Path("phases.svg").read_text()
    assert "split at 130 by Otsu's method" in run_program(capsys, "segment", "scan.tif", "--threshold", "otsu")[1]


@pytest.mark.parametrize("physics", ["diffusion", "linear-elasticity"])
def test_init_and_solve_take_a_volume(capsys, physics):
    assert (
        run_program(capsys, "init", "scan.tif", "--physics", physics, "--crop", "1:,:,:", "--threshold", "otsu")[0] == 0
    )
    problem = pf.read_problem("scan.toml")
    assert (problem.shape, problem.spacing) == ((6, 8, 9), (0.5, 0.5, 2))
    found = facts(capsys, "solve", "scan.toml", "-o", "u.png", "-o", "u.vti")
    if physics == "diffusion":
        assert found["flow"]["inlet"] == pytest.approx([(8 + 2 * 0.01) * 3.5 / 4])
        assert (found["extremes"]["max"]["value"], found["extremes"]["max"]["at"][0]) == (1, 0)
    assert found["converged"]


SOLID = """physics = "linear-elasticity"
image = "scan.tif"
material = { pixels = [0, 255], young = 10, poisson = 0.25 }
[[boundary]]
where = "back"
uz = 0
[[boundary]]
where = [[0, 0, 0], [0, 3.5, 12]]
ux = 0
[[boundary]]
where = "bottom"
uy = 0
[[boundary]]
where = "front"
force = [0, 0, -28]
[[boundary]]
name = "corner"
where = [4, 3.5, 12]
"""


def test_a_problem_file_on_a_volume_has_its_lengths(capsys):
    Path("a.toml").write_text(SOLID)
    assert facts(capsys, "solve", "a.toml")["u_at"]["corner"] == pytest.approx([0.2, 0.175, -2.4])
    text = run_program(capsys, "solve", "a.toml", "--field", "uz")[1]
    assert "voxel size 0.5 x 0.5 x 2 µm" in text
    assert "uz runs from -2.4 at (" in text


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ("[0, 0, -28]", "[0, -28]", r"write \[x, y, z\]"),
        ("material =", 'plane = "stress"\nmaterial =', "plane does not apply to a volume"),
        ("material =", "page = 0\nmaterial =", "uz does not apply to an image"),
        ("material =", "pixel_size = [1, 2]\nmaterial =", "for a volume write one number"),
        ("uz = 0", "uz = [0, 1]", "not one edge"),
    ],
)
def test_keys_of_the_other_dimension_are_refused(before, after, message):
    Path("a.toml").write_text(SOLID.replace(before, after))
    with pytest.raises(pf.InputError, match=message):
        pf.read_problem("a.toml")


def test_a_problem_file_on_an_image_keeps_its_pixel_size_and_warns():
    text = 'physics = "diffusion"\nimage = "scan.tif"\npage = 0\nmaterial = { pixels = 60, conductivity = 1 }\n'
    Path("a.toml").write_text(text)
    with pytest.warns(pf.PixelfemWarning, match="pixel size 0.5 x 0.5 µm.*the problem has 1"):
        assert pf.read_problem("a.toml").spacing == 1
    Path("a.toml").write_text(f"pixel_size = 5e-7\n{text}")  # the same in metres
    assert pf.read_problem("a.toml").spacing == 5e-7
