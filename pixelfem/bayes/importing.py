"""Imports Pyro on any release of torch."""

import importlib
import threading
from types import ModuleType
from typing import Any, NoReturn

import torch

from pixelfem._utils.torch_internals import keeping_validation_flag

_lock = threading.Lock()


def _removed_script(*arguments: Any, **options: Any) -> NoReturn:
    raise RuntimeError(f"torch {torch.__version__} has no torch.jit.script; leave Pyro's jit options off")


def import_pyro() -> ModuleType:
    """Imports Pyro, and returns it. Call it before your own `import pyro`, or in its place.

    Pyro 1.9.2 names `torch.jit.script` as it loads, without calling it, and torch 2.16 no longer has that. So the name
    is lent to torch for the time of the import.

    Example:
        >>> pf.bayes.import_pyro().distributions.Normal(3.0, 1.0).mean.item()
        3.0
    """
    with _lock, keeping_validation_flag():
        if hasattr(torch.jit, "script"):
            return importlib.import_module("pyro")
        vars(torch.jit)["script"] = _removed_script
        try:
            return importlib.import_module("pyro")
        finally:
            del vars(torch.jit)["script"]
