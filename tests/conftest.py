import ctypes
import gc
import os
import signal
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import pixelfem as pf
from pixelfem import ops
from pixelfem.ops import library

# For buildtools. It comes last, so that a pixelfem that is installed elsewhere is the one that is tested.
sys.path.append(str(Path(__file__).parent.parent))

INSTRUCTION_SETS = ["avx512", "avx2", "portable"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--seed", type=int, default=0, help="changes what torch draws, and how models start and sample")


def can_run(item):
    """Whether this machine and this build have the back end that a test is for."""
    parameters = getattr(getattr(item, "callspec", None), "params", {})
    back_end = parameters.get("device", parameters.get("instruction_set"))
    if back_end == "gpu" or "gpu" in item.fixturenames:
        return torch.cuda.is_available() and bool(library.native.cuda_targets)
    if item.get_closest_marker("sanitized"):
        return "asan" in os.environ.get("LD_PRELOAD", "")
    return back_end not in INSTRUCTION_SETS or back_end in library.instruction_sets()


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[item for item in items if not can_run(item)])
    items[:] = filter(can_run, items)


def pytest_collection_finish():
    """Each full collection of garbage would otherwise walk through all of torch and all of the tests."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_interrupts():
    """A run that was started in the background inherits an ignored Ctrl-C, and some tests send one."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True, scope="session")
def other_seeds(request):
    """`--seed` shifts every seed that torch gets, and becomes the default of the calls that take one."""
    shift, manual_seed = request.config.getoption("seed"), torch.manual_seed
    with pytest.MonkeyPatch.context() as patch:
        if shift:
            patch.setattr(torch, "manual_seed", lambda seed: manual_seed(seed + shift))
            patch.setattr(pf.train.__wrapped__, "__defaults__", (None, shift))
            patch.setattr(pf.Family.sample, "__defaults__", (shift,))
            patch.setitem(pf.bayes.BayesianModel.predict.__kwdefaults__, "seed", shift)
        yield shift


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
def emulated_kernels():
    if sys.platform != "linux":
        pytest.skip("host emulation of CUDA needs Linux")
    from emulation.build import build

    return ctypes.CDLL(build())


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
    """Without one, a test that asks for this is deselected."""


@pytest.fixture(params=INSTRUCTION_SETS)
def instruction_set(request):
    with library.instruction_set(request.param):
        yield request.param


@pytest.fixture(params=[*INSTRUCTION_SETS, "emulated-forwards", "emulated-backwards", "gpu"])
def device(request):
    """Runs the test on each back end, and gives the device that its tensors belong on."""
    name = request.param
    if name == "gpu":
        yield "cuda"
    elif name.startswith("emulated"):
        request.getfixturevalue("emulated_kernels").run_threads_backwards(name.endswith("backwards"))
        with served_by_emulation():
            yield "cpu"
    else:
        with library.instruction_set(name):
            yield "cpu"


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
