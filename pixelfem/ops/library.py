"""Loads the compiled library, and reports how it was built."""

import importlib
import importlib.metadata
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import torch

OLDEST_TORCH = (2, 13)
_REBUILD = "Rebuild it from pixelfem's source folder: pip install --force-reinstall --no-deps ."


def _load() -> ModuleType:
    if tuple(int(part) for part in torch.__version__.split(".")[:2]) < OLDEST_TORCH:
        raise ImportError(f"pixelfem needs torch 2.13 or later, found {torch.__version__}; upgrade torch")
    try:
        return importlib.import_module("pixelfem._C")
    except ModuleNotFoundError as error:
        raise ImportError(
            f"pixelfem's compiled library has not been built for Python {platform.python_version()} in "
            f"{os.path.dirname(__file__)}. {_REBUILD}"
        ) from error
    except ImportError as error:
        raise ImportError(
            f"pixelfem's compiled library does not load beside torch {torch.__version__}: {error}. {_REBUILD}"
        ) from error


native = _load()

if _requested := os.environ.get("PIXELFEM_INSTRUCTION_SET"):
    try:
        native.select_instruction_set(_requested)
    except ValueError as error:
        raise ImportError(f"PIXELFEM_INSTRUCTION_SET: {error}") from None


def instruction_sets() -> list[str]:
    """The builds of the CPU kernels that this processor runs, best first."""
    return native.instruction_sets()


@contextmanager
def instruction_set(name: str) -> Iterator[None]:
    """Runs the CPU kernels with one of `instruction_sets()`, in every thread, until the block ends."""
    before = native.instruction_set()
    native.select_instruction_set(name)
    try:
        yield
    finally:
        native.select_instruction_set(before)


@contextmanager
def interruptible() -> Iterator[None]:
    """Raises what a signal's handler raised while an op ran, such as `KeyboardInterrupt`, in place of its error."""
    try:
        yield
    except RuntimeError:
        if (interruption := native.take_interruption()) is None:
            raise
        raise interruption from None


def has_kernels(device: torch.device) -> bool:
    """Whether the library serves this device. The reference implementation serves the others."""
    return device.type == "cpu" or (device.type == "cuda" and bool(native.cuda_targets))


def build_info() -> dict[str, object]:
    """Versions, the instruction set in use, and the GPUs that the library was built for."""
    return {
        "pixelfem": importlib.metadata.version("pixelfem"),
        "python": platform.python_version(),
        "torch": str(torch.__version__),
        "built_with_torch": native.torch_version,
        "compiler": native.compiler,
        "instruction_set": native.instruction_set(),
        "instruction_sets": instruction_sets(),
        "threads": torch.get_num_threads(),
        "cuda_compiler": native.cuda_version or None,
        "cuda_targets": native.cuda_targets.split(),
        "cuda_devices": torch.cuda.device_count(),
    } | ({"cuda_skipped_because": native.why_no_cuda} if native.why_no_cuda else {})
