"""A ninja file that compiles some sources and links them, and the call that runs it."""

import importlib.util
import io
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import ninja

from buildtools.machine import usable_cores

ROOT = Path(__file__).resolve().parent.parent
SOURCE = ROOT / "csrc"
OLDEST_TORCH = "0x020d000000000000"
# The element kernels take most of a build's time, so a file that names PIXELFEM_REAL is compiled for each of these.
PRECISIONS = ("double", "float")


def cxx() -> list[str]:
    """Returns the command of the C++ compiler."""
    return shlex.split(os.environ.get("CXX", "c++"))


def _torch_folder() -> Path:
    spec = importlib.util.find_spec("torch")
    if spec is None or spec.origin is None:
        sys.exit("building pixelfem needs torch 2.13 or later; install it first")
    return Path(spec.origin).parent


def torch_headers() -> list[str]:
    """Returns the compiler's flags for torch's stable ABI."""
    return ["-isystem", str(_torch_folder() / "include"), f"-DTORCH_TARGET_VERSION={OLDEST_TORCH}"]


def torch_libraries() -> list[str]:
    """Returns the linker's flags for torch, and the user's own."""
    return [f"-L{_torch_folder() / 'lib'}", "-ltorch_cpu", *shlex.split(os.environ.get("LDFLAGS", ""))]


def _escaped(words: list[str]) -> str:
    return ninja.escape(shlex.join(words))


class Plan:
    """Builds `library.so` in a folder. Only what has changed since the last run there is compiled again."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._objects: list[str] = []
        text: Any = io.StringIO()  # ninja's own annotations are wrong
        self._rules: Any = ninja.Writer(text, width=10_000)
        compile_command = "$command_line -MD -MF $out.d -c $in -o $out"
        self._rules.rule("compile", compile_command, "$out", depfile="$out.d", deps="gcc")
        self._rules.rule("link", "$command_line -o $out $in $libraries", "$out")

    def compile(self, source: Path, command: list[str], *variant: str) -> None:
        """Adds a source. `variant` tells its object files apart, where it is added several times."""
        if "PIXELFEM_REAL" not in source.read_text(encoding="utf-8"):
            self._add_object(source, command, *variant)
            return
        for precision in PRECISIONS:
            self._add_object(source, [*command, f"-DPIXELFEM_REAL={precision}"], *variant, precision)

    def _add_object(self, source: Path, command: list[str], *variant: str) -> None:
        name = ".".join([source.relative_to(ROOT).as_posix().replace("/", "-"), *variant, "o"])
        self._objects.append(name)
        self._rules.build(name, "compile", str(source), variables={"command_line": _escaped(command)})

    def link(self, libraries: list[str]) -> Path:
        """Runs the build, and returns the library."""
        shared = ["-bundle", "-undefined", "dynamic_lookup"] if sys.platform == "darwin" else ["-shared"]
        variables = {"command_line": _escaped(cxx() + shared), "libraries": _escaped(libraries)}
        self._rules.build("library.so", "link", self._objects, variables=variables)
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "build.ninja").write_text(self._rules.output.getvalue())
        program = shutil.which("ninja") or os.path.join(ninja.BIN_DIR, "ninja")
        subprocess.run([program, "-C", str(self.folder), "-j", str(usable_cores())], check=True)
        return self.folder / "library.so"
