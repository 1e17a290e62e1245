"""`load_model`: opens a model file of any kind."""

import os
from pathlib import Path

from torch import nn

from pixelfem._utils.files import PathLike
from pixelfem.bayes import BayesianModel, BayesianNetwork
from pixelfem.errors import InputError
from pixelfem.nn.model import NETWORKS, Model, read_network

SHIPPED = ("diffusion", "elasticity", "diffusion-bayes", "elasticity-bayes")
_WEIGHTS = Path(__file__).parent.parent / "weights"


def load_model(path: PathLike, *, network: nn.Module | None = None) -> Model:
    """Opens a model on the CPU.

    Args:
        path: a model file, a checkpoint, or a shipped model: "diffusion", "elasticity", "diffusion-bayes" or
            "elasticity-bayes". A shipped name goes before a file of that name, which "./diffusion" opens.
        network: for a model that was trained with your own module, an instance of that.

    Returns:
        A `Model` or a `BayesianModel`.

    Raises:
        InputError: the file is missing, damaged or of a later format, or its weights do not fit `network`.

    Example:
        >>> pf.load_model("elasticity").physics
        'linear-elasticity'
    """
    if path in SHIPPED:
        path = _WEIGHTS / f"{path}.safetensors"
    elif not os.path.exists(path):
        raise InputError(f"{os.fspath(path)}: no such file; check the path, or choose one of: {', '.join(SHIPPED)}")
    found, report = read_network(path, network, NETWORKS | {BayesianNetwork.kind: BayesianNetwork})
    return (BayesianModel if isinstance(found, BayesianNetwork) else Model)(found, report)
