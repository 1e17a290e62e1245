"""Compiles the CUDA kernels for the host. The objects stay in build/, so only a change costs time."""

import fcntl
import os
import shlex
import sys
from pathlib import Path

from buildtools.plan import ROOT, SOURCE, Plan, cxx, torch_headers, torch_libraries

HERE = Path(__file__).resolve().parent
FLAGS = "-std=c++20 -O1 -fPIC -fvisibility=hidden -Wall -Wextra -Werror -U_FORTIFY_SOURCE"


def build():
    plan = Plan(ROOT / os.environ.get("PIXELFEM_OBJECTS", "build/objects") / "emulation")
    command = [*cxx(), *FLAGS.split(), *shlex.split(os.environ.get("CXXFLAGS", "")), f"-I{SOURCE}"]
    for source in sorted(SOURCE.rglob("*.cu")):
        plan.compile(source, [*command, "-x", "c++", "-include", str(HERE / "cuda_on_host.h")])
    plan.compile(HERE / "emulated_kernels.cpp", [*command, *torch_headers()])
    plan.folder.mkdir(parents=True, exist_ok=True)
    with (plan.folder / "lock").open("w") as lock:  # the workers of one run share the build
        fcntl.flock(lock, fcntl.LOCK_EX)
        return plan.link(torch_libraries())


if __name__ == "__main__" and sys.platform == "linux":
    build()
