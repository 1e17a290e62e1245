"""The Pyro model and guide. All parameters stay in their modules, so the global store is never touched."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pixelfem._utils.torch_internals import keeping_validation_flag
from pixelfem.bayes.flipout import flipout_layers
from pixelfem.bayes.importing import import_pyro

pyro = import_pyro()
poutine = pyro.poutine
Normal = pyro.distributions.Normal


class Observation(NamedTuple):
    """What should be zero, up to Gaussian noise of the standard deviation `noise`."""

    residual: Tensor  # [B, ...]
    counts: Tensor  # bool, where it is observed
    noise: Tensor


class Inference:
    """For a module with Flipout layers. `observe` runs it on one batch from a set of `count` examples.
    The ELBO is per example, so the KL has the weight 1 / count whatever the batch size."""

    def __init__(self, module: nn.Module, count: int) -> None:
        self.layers, self.count = flipout_layers(module), count

    def _weights(self, name: str, mean: Tensor, spread: Tensor) -> Tensor:
        with poutine.scale(scale=1 / self.count):
            return pyro.sample(f"{name}.weight", Normal(mean, spread, validate_args=False).to_event())

    def model(self, observe: Callable[[], Observation]) -> None:
        with ExitStack() as stack:
            for name, layer in self.layers.items():
                weight = self._weights(name, torch.zeros_like(layer.weight), torch.ones_like(layer.weight))
                stack.enter_context(layer.holding(weight))
            residual, counts, noise = observe()
        likelihood = Normal(residual, noise, validate_args=False).mask(counts).to_event(residual.dim() - 1)
        with pyro.plate("batch", len(residual)), poutine.scale(scale=1 / len(residual)):
            pyro.sample("residual", likelihood, obs=torch.zeros_like(residual))

    def guide(self, observe: Callable[[], Observation]) -> None:
        for name, layer in self.layers.items():
            self._weights(name, layer.weight, layer.spread)

    def loss(self, observe: Callable[[], Observation]) -> Tensor:
        """Minus the ELBO, with the KL in closed form."""
        elbo = pyro.infer.TraceMeanField_ELBO(max_plate_nesting=1)
        with keeping_validation_flag(), pyro.validation_enabled(False):
            return elbo.differentiable_loss(self.model, self.guide, observe)
