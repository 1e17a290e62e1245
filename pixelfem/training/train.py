"""`train`: checks its arguments, and runs the trainer once or, for a Bayesian model, twice."""

import os
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset

from pixelfem import datasets
from pixelfem._utils.files import PathLike, require_writable
from pixelfem._utils.tensors import uncompiled
from pixelfem.bayes import Bayes
from pixelfem.errors import InputError
from pixelfem.nn import ARCHITECTURES, Architecture, Model
from pixelfem.nn.sources import Source, as_sources
from pixelfem.problem.family import Family
from pixelfem.problem.problem import Problem
from pixelfem.training.families import Members, account, describe_account
from pixelfem.training.group import join
from pixelfem.training.loading import load_model
from pixelfem.training.recipe import RECIPES, Budget, Recipe
from pixelfem.training.run import Choice, Run, is_for_a_family

NETWORKS = ("multilevel", "encoder-decoder", *ARCHITECTURES)
# Of a Bayesian run. A family's second part learns the spread alone.
_WARM_UP_SHARE, _FAMILY_WARM_UP_SHARE = 0.6, 0.9


@uncompiled
def train(
    problems: Family | Source | Sequence[Source] | Dataset[Any] | DataLoader[Any] | str,
    minutes: float | None = None,
    seed: int = 0,
    *,
    steps: int | None = None,
    network: str | Architecture | nn.Module | None = None,
    start: Model | PathLike | None = None,
    bayes: bool | Bayes = False,
    recipe: str | Recipe = "default",
    loss: str | None = None,
    device: torch.device | str | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    progress: bool | None = None,
) -> Model:
    """Trains a neural solver, without any solved field. Under `torchrun`, the processes share each batch.

    Args:
        problems: a `Family`; or a `Problem`, a dataset or its name, a `Subset` or a `DataLoader`, or a list of them.
            A loader gives its problems and its batch size, but `seed` gives the order. The multilevel network takes
            mixed grids.
        minutes: how long to train. Without it and `steps`: the recipe's epochs, or else one minute.
        seed: of the weights and the batches. Torch's own generators are left as they were.
        steps: instead of minutes, for a run that repeats exactly.
        network: "multilevel"; "encoder-decoder", sized for the grid; a name in `pixelfem.nn.ARCHITECTURES`; an
            `Architecture`; or your own module from [B, pixelfem.nn.input_channels(problems), nodes] to [B, C, nodes],
            trained in place. By default the first, or the second for a volume, a periodic cell or another loss.
            A family has a network of its own.
        start: a model to fine-tune, its file or a shipped name. It is left as it is.
        bayes: true or a `pixelfem.bayes.Bayes`, for a Bayesian model. Its means start from `start`, or else from a
            deterministic run on the first 60% of the budget, or 90% for a family. A Bayesian `start` stays Bayesian.
        recipe: "default", "paper" or a `Recipe`.
        loss: "energy", "residual" or "preconditioned", in place of the recipe's.
        device: where to train; by default the problems'.
        checkpoint: a file for the run's state, written twice a minute, on Ctrl-C and at the end.
        resume: continue from `checkpoint`, to the same length or a greater one.
        progress: show a bar on standard error; by default only in a terminal. False also hides a family's account.

    Returns:
        A `Model`, or with `bayes` a `BayesianModel`, on that device. For a family, `report["family"]` has the
        estimated error on fresh members, and the number of queries after which the training has paid for itself.

    Raises:
        InputError: the network cannot take the problems, or the checkpoint is of another run.
        TrainingDiverged: the loss stopped being finite.

    Example:
        >>> problems = pf.datasets.shapes("holes", shape=(24, 24), count=4)
        >>> model = pf.train(problems, steps=2, start="diffusion")
        >>> model.predict(problems[:]).converged.tolist()
        [True, True, True, True]
    """
    if not isinstance(seed, int) or not 0 <= seed < 2**63:
        raise InputError(f"seed is {seed!r}; pass a whole number, zero or more")
    started, is_continued = time.monotonic(), start is not None
    members = Members.for_training(problems, seed) if isinstance(problems, Family) else None
    sources = as_sources(members or (datasets.get(problems) if isinstance(problems, str) else problems))
    recipe = _chosen_recipe(recipe, loss)
    if isinstance(problems, DataLoader) and recipe.batch_size is None:
        recipe = replace(recipe, batch_size=problems.batch_size)
    if resume and (checkpoint is None or not any(map(os.path.exists, [checkpoint, _warm_up_path(checkpoint)]))):
        raise InputError(f"there is no checkpoint{f' at {checkpoint}' if checkpoint else ''} to resume; start afresh")
    if start is not None and network is not None:
        raise InputError("a model to start from has its own network; give either start or network")
    if checkpoint is not None:
        require_writable(checkpoint)
    start = start if start is None or isinstance(start, Model) else load_model(start)
    first = sources[0][:1]
    run = Run(sources, recipe, seed, join(_usable(device) or first.device), checkpoint, resume, progress)
    choice = "family" if members and network is None else _chosen_network(network, recipe, first)
    choice = start.network if start else choice
    budget = run.full_budget(choice) if minutes is None and steps is None else Budget(steps, minutes)
    options = bayes if isinstance(bayes, Bayes) else Bayes() if bayes else None
    if options and not options.cold and not start:
        warm_up, budget = budget.divided(_FAMILY_WARM_UP_SHARE if is_for_a_family(choice) else _WARM_UP_SHARE)
        path = checkpoint and _warm_up_path(checkpoint)
        start = replace(run, checkpoint=path).model(choice, warm_up, None)
        # A longer warm-up ends at other weights, and then the Bayesian part starts afresh.
        choice, run = start.network, replace(run, may_restart=True)
    model = run.model(choice, budget, options)
    model.report["problems"] = problems if isinstance(problems, str) else [repr(source) for source in sources]
    if start:
        model.report["start"] = {key: fact for key, fact in start.report.items() if key != "history"}
    if members and is_for_a_family(choice):
        # The clock has the set-up too, and the report has what came before a resumption.
        earlier = _seconds(model.report["start"]) if is_continued else 0
        seconds = max(time.monotonic() - started + earlier, _seconds(model.report))
        model.report["family"] = account(model, members, seconds)
        if progress is not False and run.group.is_writer:
            print(describe_account(model.report["family"]), file=sys.stderr)
    return model


def _seconds(report: dict[str, Any]) -> float:
    """With the runs that it started from."""
    return report["seconds"] + (_seconds(report["start"]) if "start" in report else 0)


def _warm_up_path(checkpoint: PathLike) -> str:
    return f"{os.fspath(checkpoint)}.warm"


def _chosen_recipe(recipe: str | Recipe, loss: str | None) -> Recipe:
    if not isinstance(recipe, Recipe):
        if recipe not in RECIPES:
            raise InputError(f"unknown recipe {recipe!r}; choose one of: {', '.join(RECIPES)}")
        recipe = RECIPES[recipe]
    return recipe if loss is None else replace(recipe, loss=loss)


def _chosen_network(network: Any, recipe: Recipe, problem: Problem) -> Choice:
    if network is None:
        needs_other = recipe.loss != "energy" or recipe.zero_init_epochs or problem.periodic or problem.grid.ndim > 2
        return "encoder-decoder" if needs_other else "multilevel"
    if isinstance(network, nn.Module) and not any(parameter.requires_grad for parameter in network.parameters()):
        raise InputError("the network has no weights to train; pass a module with parameters")
    if not isinstance(network, Architecture | nn.Module) and network not in NETWORKS:
        raise InputError(f"unknown network {network!r}; pass a module or one of: {', '.join(NETWORKS)}")
    return network


def _usable(device: torch.device | str | None) -> torch.device | None:
    try:
        return None if device is None else torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"device {device!r} is not available to torch here; use 'cpu'") from None
