"""Builds pixelfem._C with ninja, against torch's stable ABI.

PIXELFEM_CUDA         1 requires CUDA, 0 skips it; by default it is built when nvcc is found and works
CUDAHOSTCXX           the compiler that nvcc uses for host code; by default CXX
TORCH_CUDA_ARCH_LIST  GPUs to build for, in any of torch's forms, such as "8.0;9.0+PTX" or "Ampere Hopper"
PIXELFEM_WERROR       1 makes warnings errors
PIXELFEM_OBJECTS      the folder for object files
CXX, CXXFLAGS, LDFLAGS, CUDA_HOME and MAX_JOBS have their usual meaning.
"""

import importlib.metadata
import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path

import ninja
import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCE = Path(__file__).resolve().parent / "csrc"
OLDEST_TORCH = "0x020d000000000000"
WARNINGS_ARE_ERRORS = os.environ.get("PIXELFEM_WERROR") == "1"
DEFAULT_GPUS = "7.5;8.0;9.0+PTX;10.0;12.0"
# As torch.utils.cpp_extension and torch's CMake files define them.
GPU_FAMILIES = {
    "Kepler+Tesla": "3.7",
    "Kepler": "3.5+PTX",
    "Maxwell+Tegra": "5.3",
    "Maxwell": "5.0;5.2+PTX",
    "Pascal": "6.0;6.1+PTX",
    "Volta+Tegra": "7.2",
    "Volta": "7.0+PTX",
    "Turing": "7.5+PTX",
    "Ampere+Tegra": "8.7",
    "Ampere": "8.0;8.6+PTX",
    "Ada": "8.9+PTX",
    "Hopper": "9.0+PTX",
    "Blackwell+Tegra": "11.0",
    "Blackwell": "10.0;10.3;12.0;12.1+PTX",
    "Common": DEFAULT_GPUS,
}


class CudaUnusable(Exception):
    """nvcc is there, but cannot build the kernels as they are asked for."""


def announce(message: str) -> None:
    """pip hides the output of a build that succeeds, so this also goes straight to the terminal, if there is one."""
    text = "\n".join(["", "*" * 100, f"pixelfem: {message}", "*" * 100, ""])
    print(text, file=sys.stderr, flush=True)
    if not sys.stderr.isatty():
        with suppress(OSError), open("/dev/tty", "w") as terminal:
            print(text, file=terminal)


def output_of(*command: str) -> str:
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def instruction_sets() -> dict[str, list[str]]:
    """Portable comes first: of an inline function that several builds emit, the linker keeps the first copy."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return {"portable": []}
    avx2 = ["-mavx2", "-mfma"]
    return {"portable": [], "avx2": avx2, "avx512": [*avx2, "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]}


def find_nvcc() -> str | None:
    wanted = os.environ.get("PIXELFEM_CUDA", "")
    if wanted not in ("", "0", "1"):
        sys.exit(f"PIXELFEM_CUDA is {wanted!r}; set it to 1 to require CUDA or to 0 to skip it")
    if wanted == "0":
        return None
    home = os.environ.get("CUDA_HOME")
    nvcc = (
        shutil.which(f"{home}/bin/nvcc") if home else shutil.which("nvcc") or shutil.which("/usr/local/cuda/bin/nvcc")
    )
    if nvcc is None and wanted == "1":
        sys.exit("PIXELFEM_CUDA=1, but nvcc was not found; put it on PATH or set CUDA_HOME")
    return nvcc


def present_gpus() -> list[str]:
    with suppress(OSError, subprocess.CalledProcessError):
        return re.findall(r"\d+\.\d+", output_of("nvidia-smi", "--query-gpu=compute_cap", "--format=csv,noheader"))
    return []


def cuda_targets(known: list[str], listed: str) -> list[str]:
    """Machine code for each listed GPU, and PTX for the newest, which later GPUs compile when they load it.
    `known` is what nvcc builds. Base images list GPUs that it has dropped, so those are left out aloud."""
    families = {name.lower(): versions for name, versions in GPU_FAMILIES.items()}
    families["all"] = ";".join(known)
    with_ptx: dict[str, bool] = {}
    unknown = []
    for entry in re.findall(r"""[^;,\s"']+""", listed) or ["Common"]:
        name = entry.lower().removesuffix("+ptx")
        members = ";".join(present_gpus()) or DEFAULT_GPUS if name in ("auto", "native") else families.get(name, name)
        versions = {}
        for member in members.lower().split(";"):
            if not (parts := re.fullmatch(r"(?:sm_|compute_)?(\d+)\.?(\d[af]?)(?:\([\d.]+\))?(\+ptx)?", member)):
                sys.exit(
                    f"TORCH_CUDA_ARCH_LIST has {entry!r}; write versions or families, as in '8.0;9.0+PTX' or 'Ada'"
                )
            if f"sm_{parts[1]}{parts[2][0]}" in known:
                versions[parts[1] + parts[2]] = bool(parts[3]) or (member == name and name != entry.lower())
        with_ptx |= {version: ptx or with_ptx.get(version, False) for version, ptx in versions.items()}
        unknown += [] if versions else [entry]
    cause = f"TORCH_CUDA_ARCH_LIST has {', '.join(unknown)}, but this nvcc builds only {', '.join(known)}"
    if not with_ptx:
        raise CudaUnusable(cause)
    if unknown:
        announce(f"{cause}, so the library will not run on those GPUs")
    with_ptx[max(with_ptx, key=lambda version: int(version.rstrip("af")))] = True
    return [f"sm_{v}" for v in with_ptx] + [f"compute_{v}" for v, ptx in with_ptx.items() if ptx]


def try_nvcc(nvcc: str, host_compiler: str) -> list[str]:
    """The targets, once it has compiled a kernel. Each release of nvcc refuses host compilers that are newer."""
    try:
        targets = cuda_targets(output_of(nvcc, "--list-gpu-code").split(), os.environ.get("TORCH_CUDA_ARCH_LIST", ""))
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "probe.cu").write_text("#include <stdexcept>\n#include <string>\n__global__ void probe() {}\n")
            output_of(nvcc, *cuda_flags(targets[:1], host_compiler), "-c", f"{folder}/probe.cu", "-o", f"{folder}/o")
    except (OSError, subprocess.CalledProcessError) as error:
        said = " ".join(str(getattr(error, "stderr", "") or error).split())[:400]
        raise CudaUnusable(
            f"{nvcc} cannot compile with {host_compiler} ({said}). Set CUDAHOSTCXX to a compiler that it supports"
        ) from None
    return targets


def usable_cuda(host_compiler: str) -> tuple[str | None, list[str], str]:
    """nvcc and its targets, or why the build goes on without them."""
    if (nvcc := find_nvcc()) is None:
        return None, [], ""
    try:
        return nvcc, try_nvcc(nvcc, host_compiler), ""
    except CudaUnusable as cause:
        if os.environ.get("PIXELFEM_CUDA") == "1":
            sys.exit(f"PIXELFEM_CUDA=1, but {cause}")
        announce(f"WARNING: building WITHOUT CUDA, for the CPU only, because {cause}")
        return None, [], str(cause)


def cuda_flags(targets: list[str], host_compiler: str) -> list[str]:
    flags = ["-std=c++17", "-O3", "-ccbin", host_compiler, "-Xcompiler=-fPIC,-fvisibility=hidden,-Wall,-Wextra"]
    flags += [f"-gencode=arch=compute_{target.split('_')[1]},code={target}" for target in targets]
    return flags + ["-Xptxas=--warn-on-spills", "-Werror=all-warnings", "-Xcompiler=-Werror"] * WARNINGS_ARE_ERRORS


def cuda_libraries(nvcc: str) -> list[str]:
    """The static runtime, from the folders that nvcc itself would search: torch's CPU wheel brings none."""
    plan = subprocess.run([nvcc, "--dryrun", "any.o"], check=True, capture_output=True, text=True).stderr
    folders = re.search(r"^#\$ LIBRARIES=(.*)$", plan, re.MULTILINE)
    return [*shlex.split(folders[1] if folders else ""), "-lcudart_static", "-ldl", "-lrt", "-lpthread"]


def torch_folder() -> Path:
    spec = importlib.util.find_spec("torch")
    if spec is None or spec.origin is None:
        sys.exit("building pixelfem needs torch 2.13 or later; install it first")
    return Path(spec.origin).parent


class NinjaBuild(build_ext):
    def build_extension(self, extension: Extension) -> None:
        # An editable install gets a throw-away build_temp; a fixed folder keeps its rebuilds incremental.
        folder = SOURCE.parent / os.environ.get("PIXELFEM_OBJECTS", f"build/ninja-{sys.implementation.cache_tag}")
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / "build.ninja").open("w") as file:
            self.write_rules(ninja.Writer(file, width=10_000))
        program = shutil.which("ninja") or os.path.join(ninja.BIN_DIR, "ninja")
        subprocess.run([program, "-C", str(folder), "-j", os.environ.get("MAX_JOBS", str(os.cpu_count()))], check=True)
        target = Path(self.get_ext_fullpath(extension.name))
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)  # overwriting in place would crash a process that has it loaded
        shutil.copy(folder / "library.so", target)

    def write_rules(self, rules: ninja.Writer) -> None:
        compiler = shlex.split(os.environ.get("CXX", "c++"))
        named = [word for word in shlex.split(os.environ.get("CUDAHOSTCXX", "")) or compiler if word[0] != "-"]
        torch, (nvcc, targets, why_no_cuda) = torch_folder(), usable_cuda(host_compiler := named[-1])
        rules.rule("compile", "$command_line -MD -MF $out.d -c $in -o $out", "$out", depfile="$out.d", deps="gcc")
        rules.rule("link", "$command_line -o $out $in $libraries", "$out")
        objects: list[str] = []

        def text(words: list[str]) -> str:
            return ninja.escape(shlex.join(words))

        def add(source: Path, command: list[str], variant: str = "") -> None:
            objects.append(f"{source.relative_to(SOURCE).as_posix().replace('/', '-')}{variant}.o")
            rules.build(objects[-1], "compile", str(source), variables={"command_line": text(command)})

        common = [*compiler, "-std=c++20", "-O3", "-fPIC", "-fvisibility=hidden", "-Wall", "-Wextra"]
        common += ["-Werror"] * WARNINGS_ARE_ERRORS + shlex.split(os.environ.get("CXXFLAGS", ""))
        with_torch = [*common, "-isystem", str(torch / "include"), f"-DTORCH_TARGET_VERSION={OLDEST_TORCH}"]
        facts = {
            "COMPILER": output_of(*compiler, "--version").splitlines()[0].replace('"', ""),
            "TORCH_VERSION": importlib.metadata.version("torch"),
            "CUDA_VERSION": re.findall(r"release ([\d.]+)", output_of(nvcc, "--version"))[0] if nvcc else "",
            "CUDA_TARGETS": " ".join(targets),
            "WHY_NO_CUDA": re.sub(r"[^\w ,.:;()/+=-]", "", why_no_cuda),
        }
        with_python = [*common, "-isystem", pybind11.get_include(), "-isystem", sysconfig.get_path("include")]
        add(SOURCE / "module.cpp", with_python + [f'-DPIXELFEM_{name}="{fact}"' for name, fact in facts.items()])

        vectorised = sorted(SOURCE.rglob("*.simd.cpp"))
        for source in sorted({*SOURCE.rglob("*.cpp")} - {*vectorised, SOURCE / "module.cpp"}):
            add(source, with_torch + ["-DPIXELFEM_CUDA"] * bool(nvcc))
        # GCC would otherwise leave the long chains of the four Gauss points one after the other.
        interleaving = [] if "clang" in facts["COMPILER"] else ["-fschedule-insns", "-fsched-pressure"]
        for name, flags in instruction_sets().items():
            for source in vectorised:
                tuning = [
                    "-ffp-contract=fast",
                    *["-fopenmp-simd", "-fno-trapping-math"] * (source.name == "iterate.simd.cpp"),
                    *interleaving * (source.name in ("squares.simd.cpp", "rectangles.simd.cpp")),
                ]
                add(source, [*common, *flags, *tuning, f"-DPIXELFEM_ISA={name}"], f".{name}")

        libraries = [f"-L{torch / 'lib'}", "-ltorch_cpu", *shlex.split(os.environ.get("LDFLAGS", ""))]
        if nvcc:
            for source in sorted(SOURCE.rglob("*.cu")):
                add(source, [nvcc, *cuda_flags(targets, host_compiler)])
            libraries += cuda_libraries(nvcc)
        shared = ["-bundle", "-undefined", "dynamic_lookup"] if sys.platform == "darwin" else ["-shared"]
        variables = {"command_line": text(compiler + shared), "libraries": text(libraries)}
        rules.build("library.so", "link", objects, variables=variables)


if __name__ == "__main__":
    setup(ext_modules=[Extension("pixelfem._C", sources=[])], cmdclass={"build_ext": NinjaBuild})
