"""Finds nvcc, and chooses the GPUs to build for."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from buildtools.machine import announce, is_quick_build, output_of, warnings_are_errors

DEFAULT_GPUS = "7.5;8.0;9.0+PTX;10.0;12.0"
# What a quick build compiles for on a machine that has no GPU.
STAND_IN_GPU = "8.0"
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


def wanted_gpus() -> str:
    """The user's list, or else one GPU for a quick build. An empty list stands for the default one."""
    listed = os.environ.get("TORCH_CUDA_ARCH_LIST", "")
    if listed or not is_quick_build():
        return listed
    return ";".join(present_gpus()) or STAND_IN_GPU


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
        targets = cuda_targets(output_of(nvcc, "--list-gpu-code").split(), wanted_gpus())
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
    if warnings_are_errors():
        flags += ["-Xptxas=--warn-on-spills", "-Werror=all-warnings", "-Xcompiler=-Werror"]
    return flags


def cuda_libraries(nvcc: str) -> list[str]:
    """The static runtime, from the folders that nvcc itself would search: torch's CPU wheel brings none."""
    plan = subprocess.run([nvcc, "--dryrun", "any.o"], check=True, capture_output=True, text=True).stderr
    folders = re.search(r"^#\$ LIBRARIES=(.*)$", plan, re.MULTILINE)
    return [*shlex.split(folders[1] if folders else ""), "-lcudart_static", "-ldl", "-lrt", "-lpthread"]
