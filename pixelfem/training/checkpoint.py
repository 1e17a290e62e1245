"""The checkpoint file of a run. It is a model file with more in it, so `load_model` opens it too."""

import math
import os
from dataclasses import asdict, dataclass
from typing import Any

from pixelfem._utils.files import PathLike, about
from pixelfem._utils.process import is_writer
from pixelfem.errors import InputError
from pixelfem.nn import model_file
from pixelfem.nn.model import describe
from pixelfem.nn.model_file import Tensors, under_prefix, with_prefix
from pixelfem.nn.network import Network
from pixelfem.training.recipe import Budget, Recipe

SECONDS_PER_CHECKPOINT = 30.0


def run_of(path: PathLike) -> dict[str, Any]:
    """What identifies the run of a checkpoint. It is empty for a finished model."""
    with about(path):
        return model_file.read(path)[0].get("checkpoint", {}).get("run", {})


@dataclass(frozen=True)
class Snapshot:
    """The state of a run, as it stood before one step."""

    facts: dict[str, Any]
    tensors: Tensors


@dataclass
class Checkpoint:
    path: PathLike
    run: dict[str, Any]  # what identifies the run
    # The state before the rate began to fall. Up to there, runs of any length are the same run.
    plateau: Snapshot | None = None
    saved_step: int | None = None
    saved_seconds: float = -math.inf

    def is_due(self, seconds: float) -> bool:
        return seconds - self.saved_seconds >= SECONDS_PER_CHECKPOINT

    def is_of_this_run(self) -> bool:
        found = run_of(self.path) if os.path.exists(self.path) else {}
        return bool(found) and self._difference(found) is None

    def _difference(self, run: dict[str, Any]) -> str | None:
        """An earlier release's run has fewer entries."""
        return next((name for name, value in run.items() if self.run.get(name) != value), None)

    def save(self, network: Network, latest: Snapshot, seconds: float) -> None:
        if not latest.tensors:
            return
        if is_writer():
            facts = {"run": self.run, "latest": latest.facts, "plateau": self.plateau.facts if self.plateau else None}
            tensors = latest.tensors | with_prefix("plateau", self.plateau.tensors if self.plateau else {})
            model_file.write(self.path, describe(network, latest.facts) | {"checkpoint": facts}, tensors)
        self.saved_step, self.saved_seconds = latest.facts["steps"], seconds

    def load(self, recipe: Recipe, budget: Budget) -> Snapshot:
        """Where a run of this length continues."""
        with about(self.path):
            description, tensors = model_file.read(self.path)
            if not (facts := description.get("checkpoint")):
                raise InputError("this is a finished model, not a checkpoint; resume from the run's checkpoint file")
            if name := self._difference(facts["run"]):
                raise InputError(
                    f"the checkpoint's run differs in its {name}; repeat that run's arguments, or start afresh"
                )
            snapshot = Snapshot(facts["latest"], tensors)
            self.plateau = Snapshot(facts["plateau"], under_prefix("plateau", tensors)) if facts["plateau"] else None
            if snapshot.facts["budget"] != asdict(budget):
                snapshot, self.plateau = self.plateau or snapshot, None
                reached = budget.progress(snapshot.facts["steps"] - 1, snapshot.facts["seconds"])
                if reached >= 1 or recipe.is_decaying(reached):
                    raise InputError("the checkpoint is too far along for so short a run; ask for a longer one")
        self.saved_step = snapshot.facts["steps"]
        return snapshot
