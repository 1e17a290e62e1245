"""Trains an experiment's networks, or finds them trained, and measures them."""

import json
import os
import sys
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from pixelfem._utils.files import PathLike, atomic_write
from pixelfem._utils.silence import silenced
from pixelfem.bayes import Bayes
from pixelfem.errors import InputError
from pixelfem.nn import Model
from pixelfem.reproduce import figures, scoring
from pixelfem.reproduce.experiments import EXPERIMENTS, Case
from pixelfem.training.loading import load_model
from pixelfem.training.recipe import RECIPES, Budget
from pixelfem.training.train import train

_PAPER_WARM_START_RATE = 2e-6


@dataclass(frozen=True)
class Settings:
    """Without minutes or steps, an experiment takes its own time, or with the paper's recipe that recipe's epochs."""

    minutes: float | None = None  # of training, for all of an experiment's networks together
    steps: int | None = None  # for each network
    recipe: str = "default"
    loss: str | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.minutes is not None or self.steps is not None:
            Budget(self.steps, self.minutes)
        if self.recipe not in RECIPES:
            raise InputError(f"unknown recipe {self.recipe!r}; choose one of: {', '.join(RECIPES)}")


def _write(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def _claim(folder: Path, name: str, settings: Settings) -> None:
    """A folder serves one run, so that nothing in it is overwritten or mixed up."""
    run, path = {"experiment": name, **asdict(settings)}, folder / "run.json"
    if not path.exists():
        _write(path, json.dumps(run))
        return
    try:
        earlier = dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError):
        raise InputError(f"{path}: this is no record of an experiment; choose another directory") from None
    for key, value in earlier.items():
        if run.get(key) != value:
            raise InputError(f"{folder}: it holds a run with {key} = {value}; repeat that, or choose another directory")


def _trained(path: Path, case: Case, **options: Any) -> Model:
    checkpoint = Path(f"{path}.checkpoint")
    if not path.exists():
        print(f"training {path}", file=sys.stderr)
        train(case.training, checkpoint=checkpoint, resume=checkpoint.exists(), **options).save(path)
    checkpoint.unlink(missing_ok=True)
    return load_model(path)


def _models(folder: Path, case: Case, settings: Settings, minutes: float | None, device: str) -> dict[str, Model]:
    """`minutes` is for a share of one."""
    models: dict[str, Model] = {}
    for name, share in case.shares.items():
        options: dict[str, Any] = {
            "recipe": settings.recipe,
            "loss": settings.loss or (case.loss if settings.recipe == "default" else None),
            "seed": settings.seed,
        } | case.options
        if name == "multilevel":
            options |= {"network": name, "recipe": "default", "loss": None}
        elif name == "bayes":
            recipe = RECIPES[settings.recipe]
            options |= {"start": models["network"], "bayes": True}
            options["recipe"] = replace(recipe, learning_rate=recipe.learning_rate and _PAPER_WARM_START_RATE)
        else:
            options |= {"network": "encoder-decoder", "bayes": name == "bayes-cold" and Bayes(cold=True)}
        budget = {"steps": settings.steps, "minutes": minutes and minutes * share}
        models[name] = _trained(folder / f"{name}.safetensors", case, device=device, **options, **budget).to(device)
    return models


def reproduce(
    name: str, directory: PathLike, settings: Settings | None = None, device: str = "cpu"
) -> list[scoring.Row]:
    """Runs one experiment in `directory`, or continues it there, and returns its table's rows."""
    if name not in EXPERIMENTS:
        raise InputError(f"unknown experiment {name!r}; choose one of: {', '.join(EXPERIMENTS)}")
    folder, settings, experiment = Path(os.fspath(directory)), settings or Settings(), EXPERIMENTS[name]
    _claim(folder, name, settings)
    if (results := folder / "results.json").exists():
        return [scoring.Row(**row) for row in json.loads(results.read_bytes())]
    cases, rows = experiment.cases(), []
    is_timed = settings.steps is None and (settings.minutes or not RECIPES[settings.recipe].epochs)
    minutes = (settings.minutes or experiment.minutes) / sum(sum(case.shares.values()) for case in cases)
    for case in cases:
        models = _models(folder / case.folder, case, settings, minutes if is_timed else None, device)
        with silenced():  # the table counts what is flagged
            answers = scoring.answers(case, models)
        rows += scoring.rows(case, models, answers)
        figures.draw_all(folder / case.folder, case, models, answers)
    _write(folder / "table.md", scoring.table(rows))
    _write(results, json.dumps([row._asdict() for row in rows], indent=1))
    return rows
