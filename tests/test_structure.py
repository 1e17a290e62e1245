"""The direction of imports, and what importing costs and reports."""

import ast
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pixelfem as pf

PACKAGE = Path(pf.__file__).parent

# A module may import from its own folder and from those before it.
LAYERS = [
    *("_C", "errors", "_utils", "grid", "ops", "autograd", "materials", "problem", "solver", "homogenisation", "nn"),
    *("bayes", "datasets", "training", "io", "reproduce", "api", "__init__", "cli", "__main__"),
]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        parts = (f"{name}.__init__".split(".")[1] for name in names if name.split(".")[0] == "pixelfem")
        yield from (part if part in LAYERS else "__init__" for part in parts)


@pytest.mark.parametrize("path", sorted(PACKAGE.rglob("*.py")), ids=lambda path: str(path.relative_to(PACKAGE)))
def test_imports_point_one_way(path):
    own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
    assert set(imported_parts(path)) <= set(LAYERS[: LAYERS.index(own) + 1])


def test_the_top_level_holds_three_modules_and_the_folders():
    assert {path.stem for path in PACKAGE.glob("*.py")} == {"__init__", "__main__", "autograd", "errors"}


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


@pytest.mark.full_size
def test_heavy_libraries_load_on_first_use():
    heavy = {"scipy", "matplotlib", "pyro", "shapely", "tifffile", "PIL", "torch._dynamo"}
    code = f"import sys, pixelfem.cli; print({heavy} & set(sys.modules))"
    assert python(code).stdout.strip() == "set()"


def test_a_library_that_does_not_load_says_why_and_how_to_rebuild(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "pixelfem")
    next((tmp_path / "pixelfem").glob("_C*.so")).write_bytes(b"not a library")
    message = python("import pixelfem", cwd=tmp_path).stderr.splitlines()[-1]
    assert "does not load" in message
    assert "pip install" in message


def test_an_unknown_instruction_set_lists_the_choices():
    with pytest.raises(ValueError, match=pf.library.instruction_sets()[0]), pf.library.instruction_set("mmx"):
        pass
