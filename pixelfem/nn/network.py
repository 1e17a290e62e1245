"""What training, prediction and model files ask of a network."""

from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from pixelfem.problem.problem import Problem
from pixelfem.solver.exact import Outcome


class Score(NamedTuple):
    losses: Tensor  # [B], dimensionless
    masked_points: int  # that the J mask drops, if they were counted


class Network(nn.Module):
    """Maps a `Problem` to a field [B, C, nodes] in physical units. Prescribed values need not be in place."""

    kind: ClassVar[str]  # its name in a model file
    defaults: ClassVar[dict[str, Any]]  # for what a recipe leaves open
    nodes_per_batch: ClassVar[int]
    most_per_batch: ClassVar[int] = 1 << 30
    largest_gradient: ClassVar[float] = 1.0  # a longer one is clipped
    trains_means: ClassVar[bool] = True  # as well as spreads, in its Bayesian version

    @property
    def physics(self) -> str:
        raise NotImplementedError

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    @property
    def trained_steps(self) -> int | None:
        """The steps after which its loss is taken, if it takes steps."""
        return None

    def settings(self) -> dict[str, Any]:
        """Plain data from which `from_settings` builds a network of the same shape."""
        raise NotImplementedError

    @classmethod
    def from_settings(cls, settings: dict[str, Any], module: nn.Module | None) -> "Network":
        raise NotImplementedError

    def adapted_to(self, problems: Problem) -> "Network":
        """A copy that can go on training on these problems."""
        raise NotImplementedError

    def check(self, problem: Problem) -> None:
        """Raises InputError for problems that it cannot take."""
        raise NotImplementedError

    def score(self, problem: Problem, loss: str, count_masked: bool) -> Score:
        """For one of `LOSSES`, or "zero"."""
        raise NotImplementedError

    def predict(self, problem: Problem, steps: int | None) -> Outcome:
        """The constrained field, and for each problem the status that names the likely cause if it is wrong."""
        raise NotImplementedError

    def prepare(self, problem: Problem, count: int) -> None:
        """Sees the first batch, and the number of training problems, before a run."""

    def parameter_groups(self, rate: float) -> list[dict[str, Any]]:
        return [{"params": [parameter for parameter in self.parameters() if parameter.requires_grad], "lr": rate}]

    def project(self) -> None:
        """Brings its parameters back within their limits, after a step."""

    def facts(self) -> dict[str, float]:
        """What the history of a run records beside the loss."""
        return {}

    # The rest serves its Bayesian version.

    def misfit(self, problem: Problem, jitter: Tensor, count_masked: bool) -> tuple[Tensor, int]:
        """The dimensionless reduced residual of its field plus `jitter` times that field's largest absolute value,
        and the number of masked points."""
        raise NotImplementedError

    def sampled_steps(self, steps: Tensor) -> Tensor:
        """How many steps each problem takes with drawn weights, if it took these with the mean ones."""
        return steps

    def field(self, problem: Problem, steps: Tensor) -> Tensor:
        """The constrained field alone."""
        return problem.constrain(self(problem))
