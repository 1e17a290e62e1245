"""The choices that make up a training run."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch

from pixelfem.errors import InputError
from pixelfem.nn.losses import LOSSES
from pixelfem.training.soap import Soap

OPTIMIZERS = ("soap", "adam", "nadam")
DECAY_SHARE = 0.6


@dataclass(frozen=True)
class Recipe:
    """How to train. `RECIPES` holds the default and the paper's; change one with `dataclasses.replace`.

    Attributes:
        loss: "energy", "residual" or "preconditioned".
        optimizer: "soap", "adam" or "nadam". By default the network's own.
        learning_rate: by default the network's own.
        decay: warm up, hold, then fall linearly to zero. Otherwise the rate is constant.
        batch_size: by default from the grid's size.
        zero_init_epochs: in which the network learns a zero field. At most a tenth of the run.
        random_fill: fresh U(0, 1) noise in the free pixels of a small set.
        duplicate_to: a smaller set is duplicated until it has this many problems, before it is split.
        split: the shares for training, validation and test.
        epochs: the length of a run that is given neither minutes nor steps.
        warm_up_steps: by default the network's own.
        active: draw half of each batch from the problems with the largest error estimates.
        own_units: the encoder-decoder takes each problem of a linear law as a departure from its mean prescribed
            value, over its own range of values and loads. By default for more than 64 problems.

    Raises:
        InputError: a name is unknown, or a number is out of range.
    """

    loss: str = "energy"
    optimizer: str | None = None
    learning_rate: float | None = None
    decay: bool = True
    batch_size: int | None = None
    zero_init_epochs: int = 0
    random_fill: bool = False
    duplicate_to: int = 1
    split: tuple[float, float, float] = (1.0, 0.0, 0.0)
    epochs: int | None = None
    warm_up_steps: int | None = None
    active: bool = False
    own_units: bool | None = None

    def __post_init__(self) -> None:
        for name, choices in (("loss", tuple(LOSSES)), ("optimizer", OPTIMIZERS)):
            if getattr(self, name) not in choices and (name, getattr(self, name)) != ("optimizer", None):
                raise InputError(f"unknown {name} {getattr(self, name)!r}; choose one of: {', '.join(choices)}")
        for name in ("learning_rate", "batch_size", "duplicate_to", "epochs", "warm_up_steps"):
            if (amount := getattr(self, name)) is not None and not 0 < amount < math.inf:
                raise InputError(f"{name} is {amount}; pass a positive number")
        if len(self.split) != 3 or min(self.split) < 0 or self.split[0] == 0 or not math.isclose(sum(self.split), 1):
            raise InputError(f"split is {self.split}; pass the shares for training, validation and test, summing to 1")

    def completed_by(self, defaults: "Recipe") -> "Recipe":
        """Returns a copy with its open choices taken from `defaults`."""
        return replace(defaults, **{name: value for name, value in vars(self).items() if value is not None})

    def make_optimizer(self, groups: list[dict[str, Any]]) -> torch.optim.Optimizer:
        """Returns the optimiser for these parameter `groups`, each of which has its own "lr"."""
        if self.optimizer == "soap":
            return Soap(groups)
        if self.optimizer == "adam":
            return torch.optim.Adam(groups, betas=(0.9, 0.99), eps=1e-12)
        return torch.optim.NAdam(groups, eps=1e-12)

    def is_decaying(self, progress: float) -> bool:
        """Returns whether the rate falls at this `progress`, from 0 to 1."""
        return self.decay and 1 - progress < DECAY_SHARE

    def share_of_rate(self, step: int, progress: float) -> float:
        """Returns the factor on the learning rate at this `step` and `progress`, from 0 to 1."""
        warm = min(1, (step + 1) / (self.warm_up_steps or 1))
        return warm * min(1, (1 - progress) / DECAY_SHARE) if self.decay else 1.0


RECIPES = {
    "default": Recipe(),
    "paper": Recipe(
        loss="residual",
        optimizer="nadam",
        learning_rate=2.5e-4,
        decay=False,
        batch_size=256,
        zero_init_epochs=100,
        random_fill=True,
        duplicate_to=4096,
        split=(0.8, 0.1, 0.1),
        epochs=20_000,
        own_units=False,
    ),
}


@dataclass(frozen=True)
class Budget:
    """The length of a run, in steps or in minutes."""

    steps: int | None = None
    minutes: float | None = None

    def __post_init__(self) -> None:
        if (self.steps is None) == (self.minutes is None):
            raise InputError("give either minutes or steps, not both")
        if self.steps is not None and (not isinstance(self.steps, int) or self.steps < 0):
            raise InputError(f"steps is {self.steps!r}; pass a whole number, zero or more")
        if self.minutes is not None and not 0 < self.minutes < math.inf:
            raise InputError(f"minutes is {self.minutes!r}; pass a positive number")

    def divided(self, share: float) -> tuple["Budget", "Budget"]:
        if self.minutes is not None:
            return Budget(minutes=self.minutes * share), Budget(minutes=self.minutes * (1 - share))
        first = round((self.steps or 0) * share)
        return Budget(first), Budget((self.steps or 0) - first)

    def progress(self, step: int, seconds: float) -> float:
        if self.minutes is not None:
            return seconds / (60 * self.minutes)
        return step / self.steps if self.steps else 1.0
