"""The Bayesian version of any of the solver networks."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from pixelfem.bayes.flipout import PAPER_SPREAD, flipout_layers, to_bayesian
from pixelfem.errors import InputError
from pixelfem.nn import noise
from pixelfem.nn.model import NETWORKS
from pixelfem.nn.network import Network, Score
from pixelfem.problem.problem import Problem
from pixelfem.solver.exact import Outcome

# Of rho and of log Sigma_2. They have further to go than the means of a warm start.
_SPREAD_RATE = 0.02
# The weights of a dead ReLU feel only the prior. Their spread would grow until rare draws wake it and wreck the field,
# too rarely for a gradient to tell. So no spread passes this many times its start.
_MOST_GROWTH = 2.0
# A wider cold start drowns the smooth part of the error, which the residual barely shows.
_COLD_SPREAD = 2e-5
# With more weights than observations, a mean-field posterior explains everything as noise. So a small set counts as
# duplicated, as it is in the paper, until it has this many.
_UNKNOWNS_PER_WEIGHT = 20


@dataclass(frozen=True)
class Bayes:
    """The choices of a Bayesian run, for `train(bayes=...)`.

    Attributes:
        cold: start from random means, not from a trained deterministic network.
        spread: of every weight at the start. By default the paper's, or less if that would swamp the residual.
        output_noise: Sigma_1, a standard deviation, relative to each problem's largest absolute value.

    Raises:
        InputError: a number is out of range.
    """

    cold: bool = False
    spread: float | None = None
    output_noise: float = 1e-8

    def __post_init__(self) -> None:
        if not ((self.spread is None or 0 < self.spread < math.inf) and 0 <= self.output_noise < math.inf):
            raise InputError(f"{self} is out of range; make spread positive, and output_noise zero or more")


class BayesianNetwork(Network):
    """The Bayesian version of a `network`, with its likelihood and its calibration, made with these `options`."""

    kind = "bayesian"
    calibration: Tensor  # the factor from the raw spread to the calibrated one
    largest_rho: Tensor

    def __init__(self, network: Network, options: Bayes) -> None:
        super().__init__()
        spread = options.spread or (_COLD_SPREAD if options.cold else PAPER_SPREAD)
        self.inner, self.output_noise = to_bayesian(network, spread), options.output_noise
        self.chooses_spread = options.spread is None
        zero = torch.zeros((), dtype=torch.float32, device=network.device)
        self.log_residual_noise = nn.Parameter(zero.clone())  # log Sigma_2
        self.register_buffer("calibration", zero + 1)
        self.register_buffer("largest_rho", zero)
        self.problem_count = 1
        # Whether a spread is scaled by its problem's error estimate. Files of version 1 have `calibration` alone.
        self.per_problem = False

    @property
    def physics(self) -> str:
        return self.inner.physics

    @property
    def trained_steps(self) -> int | None:
        return self.inner.trained_steps

    def settings(self) -> dict[str, Any]:
        inner = {"kind": self.inner.kind, "settings": self.inner.settings(), "output_noise": self.output_noise}
        return inner | ({"per_problem": True} if self.per_problem else {})

    @classmethod
    def from_settings(cls, settings: dict[str, Any], module: nn.Module | None) -> "BayesianNetwork":
        inner = NETWORKS[settings["kind"]].from_settings(settings["settings"], module)
        network = cls(inner, Bayes(spread=PAPER_SPREAD, output_noise=float(settings["output_noise"])))
        network.per_problem = bool(settings.get("per_problem"))
        return network

    def check(self, problem: Problem) -> None:
        self.inner.check(problem)

    def forward(self, problem: Problem) -> Tensor:
        return self.inner(problem)

    def predict(self, problem: Problem, steps: int | None) -> Outcome:
        """With the mean weights."""
        return self.inner.predict(problem, steps)

    def parameter_groups(self, rate: float) -> list[dict[str, Any]]:
        spreads = [self.log_residual_noise, *(layer.rho for layer in flipout_layers(self).values())]
        means = [one for one in self.parameters() if one.requires_grad and all(one is not other for other in spreads)]
        rate *= self.inner.trains_means
        return [{"params": means, "lr": rate}, {"params": spreads, "lr": _SPREAD_RATE, "rotated": False}]

    def facts(self) -> dict[str, float]:
        spreads = torch.cat([layer.spread.detach().flatten() for layer in flipout_layers(self).values()])
        return {"residual_noise": float(self.log_residual_noise.detach().exp()), "spread": float(spreads.median())}

    def _misfit(self, problem: Problem, count_masked: bool) -> tuple[Tensor, int]:
        jitter = self.output_noise * noise.draw(problem.values.shape, problem.values, torch.randn)
        return self.inner.misfit(problem, jitter, count_masked)

    @torch.no_grad()
    def prepare(self, problem: Problem, count: int) -> None:
        """Starts Sigma_2 where this batch would put it."""

        def mean_square(perturbed: bool) -> float:
            squares = self.train(perturbed)._misfit(problem, False)[0].square().sum()
            return max(float(squares / problem.free.sum().clamp(min=1)), 1e-24)

        layers = flipout_layers(self).values()
        unknowns = max(1.0, float(problem.free.sum()) / len(problem))
        self.problem_count = max(
            count, math.ceil(_UNKNOWNS_PER_WEIGHT * sum(one.rho.numel() for one in layers) / unknowns)
        )
        if self.chooses_spread and (ratio := mean_square(True) / mean_square(False)) > 2:
            for layer in layers:
                layer.rho.sub_(math.log(ratio - 1) / 2)
        if self.largest_rho == 0:
            self.largest_rho.copy_(max(layer.rho.max() for layer in layers) + math.log(_MOST_GROWTH))
        self.chooses_spread = False
        self.log_residual_noise.fill_(math.log(mean_square(True)) / 2)

    @torch.no_grad()
    def project(self) -> None:
        for layer in flipout_layers(self).values():
            layer.rho.clamp_(max=self.largest_rho)

    def score(self, problem: Problem, loss: str, count_masked: bool) -> Score:
        """Minus the ELBO, per problem and per node of the grid."""
        from pixelfem.bayes.inference import Inference, Observation

        if loss == "zero":
            return self.inner.score(problem, loss, count_masked)
        masked = 0

        def observe() -> Observation:
            nonlocal masked
            residual, masked = self._misfit(problem, count_masked)
            return Observation(residual, problem.free, self.log_residual_noise.exp())

        total = Inference(self.inner, self.problem_count).loss(observe) / problem.values.shape[1:].numel()
        return Score(total.expand(len(problem)), masked)

    def draws(self, count: int, seed: int) -> Iterator[Network]:
        """One plain network, each time with new weights from the posterior. A seed gives the same on any device."""
        network, generator = copy.deepcopy(self.inner).eval(), torch.Generator("cpu").manual_seed(seed)
        posteriors = [(layer.weight.detach(), layer.spread.detach()) for layer in flipout_layers(self.inner).values()]
        targets = [layer.weight.detach() for layer in flipout_layers(network).values()]
        for number in range(count):
            # In opposite pairs, the draws add next to no noise to their mean.
            is_mirrored = self.per_problem and number % 2
            for (mean, spread), target in zip(posteriors, targets, strict=True):
                if is_mirrored:
                    torch.lerp(target, mean, 2.0, out=target)
                else:
                    draw = torch.randn(mean.shape, generator=generator, dtype=torch.float32, device="cpu")
                    torch.addcmul(mean, spread, draw.to(mean), out=target)
            yield network
