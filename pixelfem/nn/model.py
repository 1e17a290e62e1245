"""A trained solver."""

import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, IterableDataset

from pixelfem._utils.files import PathLike, about
from pixelfem._utils.process import full_precision, is_writer
from pixelfem._utils.tensors import has_float64, moved, uncompiled
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.nn import model_file
from pixelfem.nn.family_network import FamilyNetwork
from pixelfem.nn.image_network import ImageNetwork
from pixelfem.nn.multilevel import Multilevel
from pixelfem.nn.network import Network
from pixelfem.nn.sources import Source, as_source, is_source
from pixelfem.nn.verdict import CERTAIN_FAILURES, checked, unchecked, with_field_checks
from pixelfem.problem.problem import Problem
from pixelfem.solver.adjoint import needs_gradient, with_gradient_of_solution, without_derivatives
from pixelfem.solver.estimate import refine_to
from pixelfem.solver.exact import Outcome
from pixelfem.solver.solution import Solution, Spread
from pixelfem.solver.status import Status, describe_failures, name_problems

NETWORKS: dict[str, type[Network]] = {network.kind: network for network in (ImageNetwork, Multilevel, FamilyNetwork)}
_NODES_PER_CHUNK = 1 << 17


class Model:
    """A trained neural solver. `train` and `load_model` make one.

    Attributes:
        network: the torch module, in evaluation mode.
        report: of its training: recipe, seed, steps, seconds, history, losses and masked points.
    """

    def __init__(self, network: Network, report: dict[str, Any]) -> None:
        self.network, self.report = network.eval(), report
        if family := self._family_network:  # so that `field` needs a gradient only if a parameter does
            family.requires_grad_(False)

    @property
    def physics(self) -> str:
        """The law that it was trained for."""
        return self.network.physics

    def to(self, device: torch.device | str) -> "Model":
        """Moves the network to `device`, and returns the model itself."""
        (self.network if has_float64(torch.device(device)) else self.network.float()).to(device)
        return self

    @property
    def _family_network(self) -> FamilyNetwork | None:
        network = getattr(self.network, "inner", self.network)
        return network if isinstance(network, FamilyNetwork) else None

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Of its family's parameters. It is empty if the model was not trained on a `Family`."""
        return dict(network.layout.ranges) if (network := self._family_network) else {}

    def _table(self, parameters: dict[str, Any]) -> tuple[FamilyNetwork, Tensor]:
        if (network := self._family_network) is None:
            raise InputError("only a model of a pixelfem.Family takes parameters; pass a Problem to predict")
        table = network.layout.ranges.table(parameters)
        network.layout.ranges.warn_of_outsiders(table, stacklevel=3)
        return network, moved(table, network.device, network.unit.dtype)

    def field(self, /, **parameters: Any) -> Tensor:
        """Answers members of its family in one pass. It builds no `Problem`, and so checks no answer.

        Args:
            **parameters: for each of the family's, a number or [B] numbers. One outside its range warns.

        Returns:
            u, [B, C, nodes], on the model's device and in the dtype of the family's problems. It has the prescribed
            values, and is differentiable in the parameters.

        Raises:
            InputError: this is no family's model, or a parameter is missing, unknown or not finite.

        Example:
            >>> def bar(hot):
            ...     ends = [pf.Boundary("left", value=hot), pf.Boundary("right", value=20)]
            ...     return pf.Problem(pf.Diffusion(1.0), shape=(3, 5), boundaries=ends)
            >>> model = pf.train(pf.Family(bar, hot=(40, 100)), steps=40, progress=False)
            >>> model.field(hot=60)[0, 0, 0].round().tolist()
            [60.0, 50.0, 40.0, 30.0, 20.0]
        """
        network, table = self._table(parameters)
        with full_precision(network.device) if network.fields.dtype == torch.float32 else nullcontext():
            return network.answer(table)

    def predict(
        self, problem: Problem, tol: float | None = None, *, steps: int | None = None, check: bool = True
    ) -> Solution:
        """Answers a batch of problems with the network, and checks each answer by its error estimate.

        Args:
            problem: the batch.
            tol: an RMS error in the units of u. The exact solver then refines the answer until its estimate meets that.
            steps: of the multilevel network, per linear solve. By default each problem takes what it needs, up to 12
                in diffusion and 20 in elasticity.
            check: False saves the time of the estimate. The status is then "unchecked".

        Returns:
            A `Solution`, on the problem's device and in its dtype. Where the estimate is above 0.5% of the size of u,
            `converged` is false, and it warns. Like that of `solve`, it is differentiable in the problem's tensors, by
            one linear solve in the backward pass. The gradient is about as accurate as the prediction.

        Raises:
            InputError: the model does not serve this physics, grid or dimension.

        Example:
            >>> pf.load_model("diffusion").predict(pf.datasets.octagon()).converged.tolist()
            [True]
        """
        return self._predict(problem, tol, steps=steps, check=check)

    def stream(
        self, problems: Source | Iterable[Problem], tol: float | None = None, **options: Any
    ) -> Iterator[Solution]:
        """Predicts batch by batch, in memory that does not grow with the number of problems.

        Args:
            problems: a dataset, a file from `pixelfem.io.open_problems`, or any iterable of batches.
            tol: as for `predict`.
            **options: the keywords of `predict`.

        Yields:
            A `Solution` for each batch. It warns of failures at the end.
        """
        statuses = []
        for batch in batches_of(problems):
            yield (solution := self._answer(batch, tol, **options))
            statuses += solution.status
        _warn_of_failures(statuses, stacklevel=3)

    def _predict(self, problem: Problem, tol: float | None, **options: Any) -> Solution:
        solution = self._answer(problem, tol, **options)
        _warn_of_failures(solution.status, stacklevel=4)
        return solution

    @uncompiled
    def _answer(self, problem: Problem, tol: float | None, **options: Any) -> Solution:
        if not isinstance(problem, Problem):
            remedy = "use stream for a dataset, or call a family with its parameters"
            raise InputError(f"predict takes a pixelfem.Problem, got a {type(problem).__name__}; {remedy}")
        with without_derivatives(problem) as plain:
            solution = self._plain_answer(plain, tol, **options)
        u = solution.u
        if needs_gradient(problem):
            # A flow or an energy depends on the coefficients directly too, and that part alone would be wrong.
            u = with_gradient_of_solution(u, problem, [status not in CERTAIN_FAILURES for status in solution.status])
        return solution._of(problem, u)

    def _plain_answer(
        self, problem: Problem, tol: float | None, steps: int | None = None, check: bool = True, **options: Any
    ) -> Solution:
        if tol is not None and not 0 < tol < math.inf:
            raise InputError(f"tol is {tol}; pass a positive RMS error, in the units of u")
        if steps is not None and (not isinstance(steps, int) or steps < 1):
            raise InputError(f"steps is {steps!r}; pass a whole number above zero")
        self.network.check(problem)
        if family := self._family_network:
            family.layout.ranges.warn_of_outsiders(family.table_of(problem), stacklevel=6)
        with full_precision(self.network.device):
            # The network adds its answer to an offset, and float32 could lose the one in the other.
            precise = problem.to(torch.float64) if has_float64(problem.device) else problem
            outcome, spread = self._by_network(precise, steps, **options)
        if spread:
            scaled = None if spread.scaled is None else spread.scaled.to(problem.dtype)
            spread = spread._replace(raw=spread.raw.to(problem.dtype), scaled=scaled)
        if tol is not None:
            return Solution._rounded(problem, refine_to(outcome.u, problem, tol), spread)
        if not check:
            return Solution._rounded(problem, outcome._replace(status=unchecked(outcome.status)), spread)
        statuses, found = checked(outcome.status, outcome.u.to(problem.dtype), precise)
        solution = Solution._rounded(problem, outcome._replace(status=statuses), spread)
        vars(solution)["error_estimate"] = moved(found.error, problem.device, problem.dtype)
        return solution

    def _by_network(self, problem: Problem, steps: int | None) -> tuple[Outcome, Spread | None]:
        u = torch.empty_like(problem.values, memory_format=torch.contiguous_format)
        outcome = Outcome(u, [], u.new_zeros(len(u), dtype=torch.int64), ["network"] * len(u))
        for chunk in chunks(problem):
            chunk, place = self._near_network(chunk), slice(len(outcome.status), len(outcome.status) + len(chunk))
            part = self.network.predict(chunk, steps)
            u[place], outcome.iterations[place] = moved(part.u, u.device, u.dtype), part.iterations.to(u.device)
            outcome.status.extend(with_field_checks(part.status, part.u, chunk))
        return outcome, None

    def _near_network(self, problem: Problem) -> Problem:
        return problem.to(self.network.device, None if has_float64(self.network.device) else torch.float32)

    def save(self, path: PathLike) -> None:
        """Writes a model file to `path`, atomically. Under `torchrun`, only the first process writes.

        Raises:
            InputError: the file cannot be written.
        """
        if is_writer():
            weights = model_file.with_prefix("network", self.network.state_dict())
            model_file.write(path, describe(self.network, self.report), weights)

    def __repr__(self) -> str:
        weights = sum(parameter.numel() for parameter in self.network.parameters())
        facts = f"{self.physics}, {self.network.kind}, {weights:,} weights, {self.report.get('steps')} steps"
        if account := self.report.get("family"):
            facts += f", estimated error {account['error']:.1e}"
        return f"{type(self).__name__}({facts})"


def read_network(
    path: PathLike, module: nn.Module | None, kinds: dict[str, type[Network]]
) -> tuple[Network, dict[str, Any]]:
    """The network of a model file, and its report."""
    with about(path):
        description, tensors = model_file.read(path)
        if (kind := str(description.get("kind"))) not in kinds:
            raise InputError(f"the model's network is of the unknown kind {kind!r}; upgrade pixelfem")
        try:
            if module is not None and not _has_own_module(description["settings"]):
                raise InputError("it holds one of pixelfem's own networks, which needs no module; leave network out")
            # Built without memory, so that no size in the file is allocated before its tensor has been seen.
            with torch.device("meta" if module is None else "cpu"):
                network = kinds[kind].from_settings(description["settings"], module)
            network.load_state_dict(model_file.under_prefix("network", tensors), assign=True)
            return network, dict(description["report"])
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            cause = " ".join(str(error).split())[:300]
            if module is not None:
                raise InputError(
                    f"its weights do not fit this module ({cause}); pass the one it was trained with"
                ) from None
            raise InputError(model_file.DAMAGED.format(cause)) from None


def _has_own_module(settings: dict[str, Any]) -> bool:
    return settings.get("settings", settings).get("architecture", True) is None


def describe(network: Network, report: dict[str, Any]) -> dict[str, Any]:
    """The description in a model file."""
    return {"kind": network.kind, "settings": network.settings(), "report": report}


def chunk_size(source: Source) -> int:
    return max(1, _NODES_PER_CHUNK // math.prod(source.shape))


def chunks(source: Source) -> Iterator[Problem]:
    size = chunk_size(source)
    return (source[start : start + size] for start in range(0, len(source), size))


def batches_of(problems: Source | Iterable[Problem]) -> Iterable[Problem]:
    problems = problems if isinstance(problems, DataLoader | IterableDataset) else as_source(problems)
    return chunks(cast(Source, problems)) if is_source(problems) else cast(Iterable[Problem], problems)


def _warn_of_failures(statuses: list[Status], stacklevel: int) -> None:
    if failures := describe_failures(statuses):
        warnings.warn(f"do not trust the prediction for {failures}", PixelfemWarning, stacklevel)
    if floating := [index for index, status in enumerate(statuses) if status is Status.FLOATING]:
        warnings.warn(f"{name_problems(floating)}: {Status.FLOATING.explanation}", PixelfemWarning, stacklevel)
