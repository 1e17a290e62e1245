"""Every way to install pixelfem, each into an environment outside the checkout. It tests the committed tree."""

import json
import os
import platform
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import torch
from packaging.requirements import Requirement

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
BUILDING = [Requirement(text) for text in PROJECT["build-system"]["requires"]]
BUILDING = [f"{one.name}{one.specifier}" for one in BUILDING if not one.marker or one.marker.evaluate()]
OLDEST_TORCH = next(name for name in BUILDING if name.startswith("torch"))
NEWEST_TORCH = "torch>=2.16"

# Each route meets each compiler, and is built with and without nvcc and isolation. So does each compiler.
ROUTES = [
    ("wheel", "g++", "nvcc", "isolated"),
    ("wheel", "clang++", "cpu", "shared"),
    ("sdist", "g++", "cpu", "isolated"),
    ("sdist", "clang++", "nvcc", "shared"),
    ("git", "g++", "nvcc", "shared"),
    ("git", "clang++", "cpu", "isolated"),
]

MAIN_JOB = """
import pixelfem as pf

problem = pf.Problem.from_polygon([(0, 0), (2, 0), (1, 2)], pf.Diffusion(1.0), {0: {"value": 0}, 1: {"flux": 1}})
exact = pf.solve(problem)
pf.train(problem, steps=3, start="diffusion").save("tuned.safetensors")
for name in ("diffusion", "diffusion-bayes", "tuned.safetensors"):
    assert exact.error_of(pf.load_model(name).predict(problem), relative=True) < 1e-3
assert pf.train(problem, steps=3, start="diffusion", bayes=True).predict(problem, samples=2).std.max() > 0
assert pf.load_model("elasticity").predict(pf.datasets.l_shape()).u.isfinite().all()
assert "site-packages" in pf.__file__
"""


def run(*command, cwd, **variables):
    environment = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "PYTEST_ADDOPTS")}
    environment |= {"PIXELFEM_BUILD": "quick"} | variables
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, f"{command}\n{done.stdout[-4000:]}\n{done.stderr[-4000:]}"
    return done.stdout


def require(program):
    if not shutil.which(program):
        pytest.skip(f"{program} is not on PATH")


def new_environment(folder, *packages, python=sys.executable):
    run(python, "-m", "venv", folder, cwd=folder)
    run(folder / "bin/pip", "install", "--quiet", "--no-compile", *packages, cwd=folder)
    return folder / "bin"


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    """What a build without isolation needs. The first install brings the dependencies."""
    return new_environment(tmp_path_factory.mktemp("venv"), *BUILDING, "build", "mypy")


@pytest.fixture(scope="module")
def dist(tmp_path_factory, programs):
    folder = tmp_path_factory.mktemp("dist")
    run("git", "clone", "--quiet", ROOT, "clone", cwd=folder)
    run(programs / "python", "-m", "build", "--sdist", "--no-isolation", "--outdir", folder, "clone", cwd=folder)
    return folder


@pytest.mark.parametrize(("route", "compiler", "cuda", "isolation"), ROUTES)
def test_route(programs, dist, tmp_path, route, compiler, cuda, isolation):
    require(compiler)
    variables = {"CXX": compiler, "PIXELFEM_WERROR": "1"}
    if cuda == "nvcc":
        require("nvcc")
    else:
        variables["CUDA_HOME"] = str(tmp_path)  # where it looks for nvcc in vain
    pip, source = programs / "pip", f"git+{ROOT.as_uri()}" if route == "git" else next(dist.glob("*.tar.gz"))
    options = ["--no-cache-dir", *["--no-build-isolation"] * (isolation == "shared")]
    run(pip, "uninstall", "--yes", "pixelfem", cwd=tmp_path)
    if route == "wheel":
        run(pip, "wheel", "--no-deps", *options, "--wheel-dir", dist / compiler, source, cwd=tmp_path, **variables)
        source = next((dist / compiler).glob("*.whl"))
    run(pip, "install", *options, source, cwd=tmp_path, **variables)

    info = json.loads(run(programs / "pixelfem", "info", "--json", cwd=tmp_path))
    assert ("clang" in info["compiler"]) == (compiler == "clang++")
    assert bool(info["cuda_targets"]) == (cuda == "nvcc")
    run(programs / "python", "-c", MAIN_JOB, cwd=tmp_path)
    typed = "import pixelfem as pf; reveal_type(pf.solve(pf.datasets.load_path()))"
    assert "solution.Solution" in run(programs / "mypy", "--cache-dir", dist / "mypy", "-c", typed, cwd=tmp_path)
    if (route, compiler) == ("wheel", "clang++"):
        assert_tests_pass(
            programs,
            tmp_path,
            "test_ops_values.py",
            "test_solve_multigrid.py",
            "test_filters.py",
            options=["-k", "not emulated"],
        )


def test_an_nvcc_that_refuses_the_compiler_leaves_a_cpu_build(programs, dist, tmp_path):
    require("nvcc")
    source, refused = next(dist.glob("*.tar.gz")), {"CUDAHOSTCXX": shutil.which("false")}
    install = programs / "pip", "install", "--force-reinstall", "--no-deps", "--no-cache-dir", "--no-build-isolation"
    run(*install, source, cwd=tmp_path, **refused)
    info = json.loads(run(programs / "pixelfem", "info", "--json", cwd=tmp_path))
    assert (info["cuda_targets"], "CUDAHOSTCXX" in info["cuda_skipped_because"]) == ([], True)


def test_the_oldest_versions_that_are_admitted(dist, tmp_path):
    pinned = [requirement.replace(">=", "==") for requirement in PROJECT["project"]["dependencies"]]
    building = [requirement.replace(">=", "==") for requirement in BUILDING]
    programs, source = new_environment(tmp_path, *pinned, *building), next(dist.glob("*.tar.gz"))
    run(programs / "pip", "install", "--no-build-isolation", source, *pinned, cwd=tmp_path, PIXELFEM_CUDA="0")
    run(programs / "python", "-c", MAIN_JOB, cwd=tmp_path)
    files = ["images", "stacks_and_bitmaps", "drawings", "problem_files", "polygon", "solve_awkward", "bayes", "cli"]
    files += ["damage", "medical_and_microscope_files"]
    assert_tests_pass(programs, tmp_path, *(f"test_{name}.py" for name in files))


def assert_tests_pass(programs, folder, *patterns, options=()):
    run(programs / "pip", "install", "--quiet", "pytest", "hypothesis", "scikit-fem", "vtk", "SimpleITK", cwd=folder)
    files = [file for pattern in patterns for file in (ROOT / "tests").rglob(pattern)]
    assert " passed" in run(programs / "pytest", "-q", "-p", "no:cacheprovider", *options, *files, cwd=folder)


@pytest.fixture(scope="module")
def wheel(dist):
    """The one for release, with every instruction set and GPU."""
    (clone := dist / "clone").joinpath(".venv").symlink_to(ROOT / ".venv")
    run("make", "wheel", cwd=clone, PIXELFEM_WERROR="1")
    return next(clone.glob("dist/*manylinux*.whl"))


def newest_python():
    """The one that NEWEST_PYTHON names, or else the newest on PATH."""
    found = (shutil.which(f"python3.{minor}") for minor in range(30, sys.version_info.minor, -1))
    return os.environ.get("NEWEST_PYTHON") or next(filter(None, found), None) or pytest.skip("there is no newer Python")


def test_the_wheel_runs_the_demo_without_a_compiler(wheel, tmp_path):
    assert "manylinux" in run(ROOT / ".venv/bin/auditwheel", "show", wheel, cwd=tmp_path)
    programs = new_environment(tmp_path, "--only-binary=:all:", OLDEST_TORCH, wheel)
    shutil.copy(ROOT / "examples/demo.py", tmp_path)
    assert "relative error" in run(programs / "python", "demo.py", "--steps", "200", cwd=tmp_path, PATH=str(programs))
    info = json.loads(run(programs / "pixelfem", "info", "--json", cwd=tmp_path))
    assert len(info["cuda_targets"]) > 4 or not shutil.which("nvcc")


def test_the_wheel_on_the_newest_torch(wheel, tmp_path):
    programs = new_environment(tmp_path, NEWEST_TORCH, wheel)
    info = json.loads(run(programs / "pixelfem", "info", "--json", cwd=tmp_path))
    assert info["built_with_torch"].startswith(OLDEST_TORCH.removeprefix("torch=="))
    run(programs / "python", "-c", MAIN_JOB, cwd=tmp_path)
    assert_tests_pass(programs, tmp_path, "test_ops_values.py", "test_bayes*.py", options=["-k", "not emulated"])
    assert_tests_pass(programs, tmp_path, "test_examples.py", options=["-m", "full_size", "-k", "inference"])


def test_the_newest_python_builds_in_isolation(dist, tmp_path):
    """Where the oldest torch has no wheel, the build takes a newer one."""
    programs = new_environment(tmp_path, "pip", python=newest_python())
    run(programs / "pip", "install", "--no-compile", next(dist.glob("*.tar.gz")), cwd=tmp_path, PIXELFEM_CUDA="0")
    run(programs / "python", "-c", MAIN_JOB, cwd=tmp_path)


@pytest.mark.skipif(platform.machine() == "aarch64", reason="the routes compile it natively")
@pytest.mark.parametrize("source", sorted((ROOT / "csrc/cpu").rglob("*.cpp")), ids=lambda source: source.name)
def test_the_cpu_kernels_compile_for_aarch64(tmp_path, source):
    require(compiler := "aarch64-linux-gnu-g++")
    flags = ["-std=c++20", "-O3", "-fPIC", "-Wall", "-Wextra", "-Werror", "-DPIXELFEM_ISA=portable"]
    flags += ["-DPIXELFEM_REAL=float", "-DPIXELFEM_HAS_PORTABLE", "-fopenmp-simd"]
    flags += ["-isystem", Path(torch.__file__).parent / "include", "-DTORCH_TARGET_VERSION=0x020d000000000000"]
    run(compiler, *flags, "-c", source, "-o", "kernels.o", cwd=tmp_path)
    assert "aarch64" in run("aarch64-linux-gnu-objdump", "--file-headers", "kernels.o", cwd=tmp_path)
