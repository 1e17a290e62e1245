"""What this machine offers to a build, and what its user asks of it."""

import math
import os
import platform
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")

_AVX2 = ["-mavx2", "-mfma"]
# Portable comes first: of an inline function that several builds emit, the linker keeps the first copy.
X86_INSTRUCTION_SETS = {
    "portable": [],
    "avx2": _AVX2,
    "avx512": [*_AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"],
}


def announce(message: str) -> None:
    """Prints a notice. pip hides the output of a build that succeeds, so it also goes straight to the terminal."""
    text = "\n".join(["", "*" * 100, f"pixelfem: {message}", "*" * 100, ""])
    print(text, file=sys.stderr, flush=True)
    if not sys.stderr.isatty():
        with suppress(OSError), open("/dev/tty", "w") as terminal:
            print(text, file=terminal)


def output_of(*command: str) -> str:
    """Runs a command that must succeed, and returns what it printed."""
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def warnings_are_errors() -> bool:
    """Whether a compiler's warning stops the build."""
    return os.environ.get("PIXELFEM_WERROR") == "1"


def is_quick_build() -> bool:
    """Whether the library is for this machine alone."""
    kind = os.environ.get("PIXELFEM_BUILD") or "full"
    if kind not in ("quick", "full"):
        sys.exit(f"PIXELFEM_BUILD is {kind!r}; set it to quick for this machine alone, or to full for any")
    return kind == "quick"


def instruction_sets(compiler: list[str]) -> dict[str, list[str]]:
    """Returns the compiler's flags for each instruction set that is to be built."""
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    known = X86_INSTRUCTION_SETS if is_x86 else {"portable": []}
    if not is_quick_build() or not is_x86:
        return known
    name = os.environ.get("PIXELFEM_INSTRUCTION_SET") or _best_instruction_set(compiler)
    if name not in known:
        sys.exit(f"PIXELFEM_INSTRUCTION_SET is {name!r}; choose one of: {', '.join(known)}")
    return {name: known[name]}


def _best_instruction_set(compiler: list[str]) -> str:
    macros = output_of(*compiler, "-march=native", "-dM", "-E", "-x", "c++", os.devnull).split()
    supported = [
        name
        for name, flags in X86_INSTRUCTION_SETS.items()
        if all(f"__{flag.removeprefix('-m').upper()}__" in macros for flag in flags)
    ]
    return supported[-1]


def usable_cores() -> int:
    """Returns how many compilers can run at once. In a container that is often far below the host's cores."""
    if jobs := os.environ.get("MAX_JOBS"):
        if not jobs.isdecimal() or int(jobs) < 1:
            sys.exit(f"MAX_JOBS is {jobs!r}; set it to a whole number above zero")
        return int(jobs)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *(math.ceil(quota) for quota in _cpu_quotas())])


def _cpu_quotas() -> list[float]:
    """Returns the cores that this process's control group may use, and those of the groups above it."""
    groups = {Path()}
    with suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {own, *own.parents}
    quotas = []
    for group in groups:
        version_2 = [CGROUPS / group / "cpu.max"]
        version_1 = [CGROUPS / "cpu" / group / name for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us")]
        for files in (version_2, version_1):
            with suppress(OSError, ValueError):  # the file is missing, or says "max"
                quota, period = (int(word) for file in files for word in file.read_text().split())
                if quota > 0:
                    quotas.append(quota / period)
    return quotas
