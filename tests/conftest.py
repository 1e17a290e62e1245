import ctypes
import os
import shlex
import signal
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from pixelfem import ops
from pixelfem.ops import library

ROOT = Path(__file__).parent.parent

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_interrupts():
    """A run that was started in the background inherits an ignored Ctrl-C, and some tests send one."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("PIXELFEM_REFERENCE_DATA")
    if not folder:
        pytest.skip("PIXELFEM_REFERENCE_DATA does not point at the reference data")
    return Path(folder)


@pytest.fixture(scope="session")
def emulated_kernels(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("host emulation of CUDA needs Linux")
    import fcntl

    # The workers of one run share the build.
    base = tmp_path_factory.getbasetemp()
    target = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "emulated_kernels.so"
    folder = Path(torch.__file__).parent
    flags = "-std=c++20 -O1 -shared -fPIC -fvisibility=hidden -Wall -Wextra -Werror -U_FORTIFY_SOURCE"
    command = shlex.split(f"{os.environ.get('CXX', 'c++')} {flags} {os.environ.get('CXXFLAGS', '')}")
    command += [f"-I{ROOT}/csrc", "-isystem", folder / "include", "-DTORCH_TARGET_VERSION=0x020d000000000000"]
    command += [ROOT / "tests/emulation/emulated_kernels.cpp", f"-L{folder}/lib", "-ltorch_cpu", "-o", target]
    with target.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.exists():
            subprocess.run(command, check=True)
    return ctypes.CDLL(target)


@contextmanager
def served_by_emulation():
    """The emulated ops take the place of the CPU kernels."""
    with torch.library._scoped_library("pixelfem", "IMPL") as overrides:
        with warnings.catch_warnings(action="ignore"):
            for op in (*ops.OPS.values(), torch.ops.pixelfem._aggregation_iterate.default):
                emulated = getattr(torch.ops.pixelfem_emulated, op._opname).default
                overrides.impl(op, emulated, "CPU", allow_override=True)
        yield


@pytest.fixture
def gpu():
    if not (torch.cuda.is_available() and library.native.cuda_targets):
        pytest.skip("there is no GPU")


@pytest.fixture(params=["avx512", "avx2", "portable"])
def instruction_set(request):
    if request.param not in library.instruction_sets():
        pytest.skip(f"this processor has no {request.param}")
    with library.instruction_set(request.param):
        yield request.param


@pytest.fixture(params=["avx512", "avx2", "portable", "emulated-forwards", "emulated-backwards", "gpu"])
def device(request):
    """Runs the test on each back end, and gives the device that its tensors belong on."""
    name = request.param
    if name == "gpu":
        request.getfixturevalue("gpu")
        yield "cuda"
    elif name.startswith("emulated"):
        request.getfixturevalue("emulated_kernels").run_threads_backwards(name.endswith("backwards"))
        with served_by_emulation():
            yield "cpu"
    elif name in library.instruction_sets():
        with library.instruction_set(name):
            yield "cpu"
    else:
        pytest.skip(f"this processor has no {name}")


@pytest.fixture
def threads():
    """Sets torch's thread count for this test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def short_accounts(monkeypatch):
    monkeypatch.setattr("pixelfem.training.evaluation.EVALUATED_BATCHES", 2)
    monkeypatch.setattr("pixelfem.training.families._MOST", 16)
