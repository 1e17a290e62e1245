"""Builds pixelfem._C with ninja, against the stable ABIs of torch and Python. docs/install.md lists its options."""

import importlib.metadata
import os
import re
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

sys.path.insert(0, str(Path(__file__).resolve().parent))  # pip runs this file without its folder on the path

from buildtools import cuda, machine
from buildtools.plan import ROOT, SOURCE, Plan, cxx, torch_headers, torch_libraries

# A Python without the global lock has no stable ABI.
HAS_STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")
OLDEST_PYTHON = "0x030b0000"
OLDEST_PYTHON_TAG = "cp311"


def host_compiler() -> str:
    """Returns the program that nvcc gives host code to. It takes no launcher, such as ccache, and no flags."""
    command = shlex.split(os.environ.get("CUDAHOSTCXX", "")) or cxx()
    return [word for word in command if not word.startswith("-")][-1]


def build_facts(nvcc: str | None, targets: list[str], why_no_cuda: str) -> dict[str, str]:
    """Returns what `pixelfem info` reports."""
    return {
        "COMPILER": machine.output_of(*cxx(), "--version").splitlines()[0].replace('"', ""),
        "TORCH_VERSION": importlib.metadata.version("torch"),
        "CUDA_VERSION": re.findall(r"release ([\d.]+)", machine.output_of(nvcc, "--version"))[0] if nvcc else "",
        "CUDA_TARGETS": " ".join(targets),
        "WHY_NO_CUDA": re.sub(r"[^\w ,.:;()/+=-]", "", why_no_cuda),
    }


def tuning(source: Path, is_clang: bool) -> list[str]:
    """Returns the flags that one vectorised file runs fastest with."""
    flags = ["-ffp-contract=fast", "-fno-math-errno"]
    if source.name == "iterate.simd.cpp":
        flags += ["-fopenmp-simd", "-fno-trapping-math"]
    if source.name in ("squares.simd.cpp", "rectangles.simd.cpp") and not is_clang:
        # GCC would otherwise leave the long chains of the four Gauss points one after the other.
        flags += ["-fschedule-insns", "-fsched-pressure"]
    return flags


def build_library(folder: Path) -> Path:
    """Compiles whatever has changed, and returns the linked library."""
    plan = Plan(folder)
    nvcc, targets, why_no_cuda = cuda.usable_cuda(host_compiler())
    facts = build_facts(nvcc, targets, why_no_cuda)
    instruction_sets = machine.instruction_sets(cxx())

    common = [*cxx(), "-std=c++20", "-O3", "-fPIC", "-fvisibility=hidden", "-Wall", "-Wextra"]
    if machine.warnings_are_errors():
        common.append("-Werror")
    common += shlex.split(os.environ.get("CXXFLAGS", ""))

    module = ["-isystem", sysconfig.get_path("include")]
    module += [f'-DPIXELFEM_{name}="{fact}"' for name, fact in facts.items()]
    if HAS_STABLE_ABI:
        module.append(f"-DPy_LIMITED_API={OLDEST_PYTHON}")
    own_flags = {
        "module.cpp": module,
        "instruction_set.cpp": [f"-DPIXELFEM_HAS_{name.upper()}" for name in instruction_sets],
    }
    vectorised = sorted(SOURCE.rglob("*.simd.cpp"))
    for source in sorted(set(SOURCE.rglob("*.cpp")) - set(vectorised)):
        flags = own_flags.get(source.name, torch_headers())
        if nvcc and source.name.endswith("ops.cpp"):
            flags = [*flags, "-DPIXELFEM_CUDA"]
        plan.compile(source, [*common, *flags])

    for name, flags in instruction_sets.items():
        for source in vectorised:
            tuned = tuning(source, "clang" in facts["COMPILER"])
            plan.compile(source, [*common, *flags, *tuned, f"-DPIXELFEM_ISA={name}"], name)

    libraries = torch_libraries()
    if nvcc:
        for source in sorted(SOURCE.rglob("*.cu")):
            plan.compile(source, [nvcc, *cuda.cuda_flags(targets, host_compiler())])
        libraries += cuda.cuda_libraries(nvcc)
    return plan.link(libraries)


class NinjaBuild(build_ext):
    """Leaves the compiling to ninja, which runs it in parallel and knows which file includes which."""

    def build_extension(self, extension: Extension) -> None:
        # An editable install gets a throw-away build_temp; a fixed folder keeps its rebuilds incremental.
        library = build_library(ROOT / os.environ.get("PIXELFEM_OBJECTS", "build/objects"))
        target = Path(self.get_ext_fullpath(extension.name))
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)  # overwriting in place would crash a process that has it loaded
        shutil.copy2(library, target)

    def copy_extensions_to_source(self) -> None:
        # Python would prefer an older library that is named for its own version.
        for older in (ROOT / "pixelfem").glob("_C.cpython-*"):
            older.unlink()
        super().copy_extensions_to_source()


if __name__ == "__main__":
    setup(
        ext_modules=[Extension("pixelfem._C", sources=[], py_limited_api=HAS_STABLE_ABI)],
        cmdclass={"build_ext": NinjaBuild},
        options={"bdist_wheel": {"py_limited_api": OLDEST_PYTHON_TAG}} if HAS_STABLE_ABI else {},
    )
