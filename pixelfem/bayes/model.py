"""A trained Bayesian solver: predictions with a spread, and the calibration of that spread."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from pixelfem._utils.process import full_precision
from pixelfem._utils.tensors import has_float64, moved, per_problem
from pixelfem.bayes.moments import Moments
from pixelfem.bayes.network import BayesianNetwork
from pixelfem.errors import InputError
from pixelfem.nn.family_network import FamilyNetwork
from pixelfem.nn.model import Model, batches_of, chunks
from pixelfem.nn.sources import Source
from pixelfem.nn.verdict import with_field_checks
from pixelfem.problem.problem import Problem
from pixelfem.solver.estimate import estimate_error
from pixelfem.solver.exact import Outcome
from pixelfem.solver.solution import Solution, Spread

SAMPLES = 50
_TWO_SIGMA = math.erf(math.sqrt(2))
# The posterior's share of a deviation's variance. The rest is even, since an error is often a single mode that the
# draws miss. With these, on generated problems, two deviations cover about 95% of the nodes, and 90% to 99% in most.
_PATTERN_SHARE, _OF_THE_ERROR = 0.3, 0.9


class BayesianModel(Model):
    """A `Model` whose predictions have a standard deviation. `train(bayes=True)` and `load_model` make one.

    Attributes:
        network: a `BayesianNetwork`.
        report: of its training.
    """

    network: BayesianNetwork

    def predict(
        self,
        problem: Problem,
        tol: float | None = None,
        *,
        steps: int | None = None,
        samples: int = SAMPLES,
        seed: int = 0,
        check: bool = True,
    ) -> Solution:
        """Answers a batch of problems with the mean and the spread of several draws of the weights.

        Args:
            problem: the batch.
            tol: as for `Model.predict`. The spread remains that of the answer before its refinement.
            steps: as for `Model.predict`.
            samples: the number of draws.
            seed: selects the draws.
            check: as for `Model.predict`. The spread takes an error estimate either way.

        Returns:
            A `Solution` with `std`. Each problem's error estimate gives its size, and the posterior shapes it.

        Raises:
            InputError: the model does not serve this physics, grid or dimension.
        """
        return self._predict(problem, tol, steps=steps, samples=samples, seed=seed, check=check)

    def _by_network(
        self, problem: Problem, steps: int | None, samples: int = SAMPLES, seed: int = 0
    ) -> tuple[Outcome, Spread]:
        _check_draws(samples, seed)
        (at_mean, _), moments = super()._by_network(problem, steps), Moments()
        counts = at_mean.iterations if steps else self.network.inner.sampled_steps(at_mean.iterations)
        draws = _Draws(
            self, problem, at_mean._replace(iterations=counts), samples, seed, float(self.network.calibration)
        )
        for field in draws.fields():
            moments.add(field)
        u = moments.mean
        output_noise = self.network.output_noise * torch.where(
            problem.free, per_problem(u.abs().flatten(1).amax(1), u), 0
        )
        outcome = draws.at_mean._replace(u=u, status=with_field_checks(at_mean.status, u, problem))
        raw = torch.hypot(moments.std, output_noise)
        if not (self.network.per_problem and len(problem)):
            return outcome, Spread(raw, draws.calibration, draws.std_of)
        factors = _error_over_spread(u, raw, problem)
        factors = torch.where(factors.isfinite(), factors, draws.calibration)
        std = _evened(raw) * per_problem(_OF_THE_ERROR * factors, raw)
        return outcome, Spread(raw, draws.calibration, replace(draws, mean=u, factors=factors).std_of, std)

    @torch.no_grad()
    def field_std(self, samples: int = SAMPLES, seed: int = 0, /, **parameters: Any) -> Tensor:
        """Returns the standard deviation of `field`, [B, C, nodes], without building a `Problem`.

        So no member has an error estimate of its own, and all share the factor that `calibrate` sets.

        Args:
            samples: the number of draws.
            seed: selects them. Both go by position where a parameter has their name.
            **parameters: as for `field`.

        Raises:
            InputError: as for `field`.
        """
        options = {name: parameters.pop(name) for name in {"samples", "seed"} & set(parameters) - set(self.ranges)}
        _check_draws(samples := options.get("samples", samples), seed := options.get("seed", seed))
        (family, table), moments = self._table(parameters), Moments()
        with full_precision(table.device):
            for network in self.network.draws(samples, seed):
                # Without the offset, which could drown the spread.
                moments.add(cast(FamilyNetwork, network).departure(table)[0])
        return moments.std.unflatten(1, family.layout.shape) * float(self.network.calibration)

    def calibrate(self, problems: Source | Iterable[Problem], samples: int = SAMPLES) -> "BayesianModel":
        """Sets the one factor for spreads that have no error estimate of their own: those of `field_std`, and all from
        a file of version 1. Training ends with this. It takes each problem's estimate, and no solved field.

        If a problem's errors were Gaussian, with the spread's pattern and the estimated RMS, two calibrated deviations
        would then cover 95.4% of the unknowns of these `problems`. It draws `samples` weights, and returns the model.
        """
        ratios, weights = [], []
        for problem in batches_of(problems):
            problem = problem.to(torch.float64) if has_float64(problem.device) else problem
            solution = self._answer(problem, None, samples=samples, check=False)
            assert solution.raw_std is not None
            ratios += _error_over_spread(solution.u, solution.raw_std, problem).tolist()
            weights += problem.free.flatten(1).sum(1).tolist()
        usable = [pair for pair in zip(ratios, weights, strict=True) if 0 < pair[0] < math.inf]
        factor = _covering_factor(*torch.tensor(usable, dtype=torch.float64, device="cpu").T) if usable else 1.0
        self.network.calibration.fill_(factor)
        self.report["calibration"] = {"factor": factor, "problems": len(usable)}
        return self


def _check_draws(samples: int, seed: int) -> None:
    if not isinstance(samples, int) or samples < 2 or not isinstance(seed, int) or not 0 <= seed < 2**63:
        raise InputError(f"samples is {samples!r} and seed {seed!r}; pass whole numbers, with 2 samples or more")


def _error_over_spread(u: Tensor, std: Tensor, problem: Problem) -> Tensor:
    """[B], both as RMS over the domain."""
    nodes = problem.domain.flatten(1).sum(1) * problem.components
    return estimate_error(u, problem) / (std.square().flatten(1).sum(1) / nodes).sqrt()


def _evened(std: Tensor) -> Tensor:
    """With the same RMS, and zero where it was."""
    variance, varies = std.square(), std > 0
    mean = per_problem(variance.flatten(1).sum(1) / varies.flatten(1).sum(1).clamp(min=1), std)
    return torch.lerp(mean * varies, variance, _PATTERN_SHARE).sqrt()


def _covering_factor(ratios: Tensor, weights: Tensor) -> float:
    from scipy.optimize import brentq

    def excess(log_factor: float) -> float:
        return float(torch.erf(math.sqrt(2) * math.exp(log_factor) / ratios) @ weights / weights.sum()) - _TWO_SIGMA

    return math.exp(brentq(excess, math.log(ratios.min()) - 1, math.log(ratios.max()) + 1))


@dataclass(frozen=True)
class _Draws:
    """The fields that the same draws of the weights give each time. Unlike a closure, it can be pickled."""

    model: BayesianModel
    problem: Problem
    at_mean: Outcome
    samples: int
    seed: int
    calibration: float
    mean: Tensor | None = None
    factors: Tensor | None = None  # on each problem's departures from the mean, in place of `calibration`

    def fields(self) -> Iterator[Tensor]:
        problem, parts = self.problem, list(chunks(self.problem))
        steps = self.at_mean.iterations.split([len(part) for part in parts]) if parts else ()
        parts = [self.model._near_network(part) for part in parts]
        for network in self.model.network.draws(self.samples, self.seed):
            with torch.no_grad(), full_precision(network.device):
                fields = [moved(field, problem.device, problem.dtype) for field in map(network.field, parts, steps)]
            yield fields[0] if len(fields) == 1 else torch.cat([problem.values[:0], *fields])

    def std_of(self, quantity: Any) -> Any:
        moments: dict[str | None, Moments] = {}
        for field in self.fields():
            if self.mean is not None and self.factors is not None:
                field = torch.addcmul(self.mean, field - self.mean, per_problem(self.factors, field))
            value = quantity(Solution._rounded(self.problem, self.at_mean._replace(u=field)))
            for key, part in value.items() if isinstance(value, dict) else [(None, value)]:
                moments.setdefault(key, Moments()).add(part)
        factor = self.calibration if self.factors is None else 1.0
        spreads = {key: factor * one.std for key, one in moments.items()}
        return spreads.get(None, spreads)
