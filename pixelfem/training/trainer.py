"""The training loop."""

import json
import math
import time
from dataclasses import asdict
from typing import Any

import torch
from torch import nn
from tqdm.auto import tqdm

from pixelfem._utils.files import PathLike
from pixelfem._utils.process import deferred_interrupt
from pixelfem.errors import TrainingDiverged
from pixelfem.nn import noise
from pixelfem.nn.network import Network, Score
from pixelfem.problem.problem import Problem
from pixelfem.training.active import ActiveSampler
from pixelfem.training.batches import Batches
from pixelfem.training.checkpoint import Checkpoint
from pixelfem.training.evaluation import Evaluation
from pixelfem.training.group import ProcessGroup
from pixelfem.training.recipe import Budget, Recipe
from pixelfem.training.state import State

STEPS_PER_RECORD = 100
_ZERO_INIT_SHARE = 0.1
_BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


class _Scoring(nn.Module):
    """DistributedDataParallel follows `forward` alone."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, problem: Problem, loss: str, count_masked: bool) -> Score:
        return self.network.score(problem, loss, count_masked)


class Trainer:
    def __init__(
        self,
        network: Network,
        batches: Batches,
        recipe: Recipe,
        budget: Budget,
        path: PathLike | None,
        group: ProcessGroup,
        start: str | None = None,
    ) -> None:
        """`start` identifies the weights that the run starts from, unless the seed does."""
        split, indices = batches.for_step(0)
        network.prepare(split.take(indices), batches.count)
        self.group, self.scoring = group, group.in_step(_Scoring(network))
        self.network, self.batches, self.recipe, self.budget = network, batches, recipe, budget
        self.parameters = [parameter for parameter in network.parameters() if parameter.requires_grad]
        self.state = State(network, recipe.make_optimizer(network.parameter_groups(recipe.learning_rate or 0.0)))
        self.rates = [weights["lr"] for weights in self.state.optimizer.param_groups]
        self.active = ActiveSampler(network, batches, group, self.state.hardest)
        self.evaluation = Evaluation(self.state, batches, recipe.loss)
        self.checkpoint = None if path is None else Checkpoint(path, self._identity() | {"start": start})

    def _identity(self) -> dict[str, Any]:
        network = [self.network.settings(), [name for name, _ in self.network.named_parameters()]]
        run = {"set of problems": self.batches.fingerprint(), "seed": self.batches.seed, "network": network}
        return json.loads(json.dumps(run | asdict(self.recipe)))

    @property
    def progress(self) -> float:
        return self.budget.progress(self.state.step, self.state.seconds)

    def _settings(self) -> dict[str, Any]:
        chosen = {"recipe": asdict(self.recipe), "seed": self.batches.seed, "budget": asdict(self.budget)}
        return chosen | {"processes": self.group.size, "threads": torch.get_num_threads()}

    def run(self, show_progress: bool | None) -> dict[str, Any]:
        """Returns the report."""
        hidden = not self.group.is_writer or (None if show_progress is None else not show_progress)
        state, checkpoint, interrupted = self.state, self.checkpoint, 0.0
        started = time.monotonic() - state.seconds
        bar = tqdm(total=1.0, initial=min(self.progress, 1), desc="training", bar_format=_BAR, disable=hidden)
        with bar, deferred_interrupt() as interrupt:
            while self.progress < 1:
                stopping, snapshot = interrupted > 0, None
                if checkpoint and checkpoint.plateau is None and self.recipe.is_decaying(self.progress):
                    checkpoint.plateau = state.snapshot(self._settings())
                # Taken before the step and written after it: only then are these weights known to be good.
                if checkpoint and (stopping or checkpoint.is_due(state.seconds)):
                    snapshot = state.snapshot(self._settings())
                loss = self.take_step()
                # One clock and one decision for all processes, so that they take the same steps.
                own_seconds = time.monotonic() - started if self.group.is_writer else 0.0
                state.seconds, interrupted = self.group.total(own_seconds, interrupt.is_set())
                if checkpoint and snapshot:
                    checkpoint.save(self.network, snapshot, state.seconds)
                if stopping:
                    raise KeyboardInterrupt(f"interrupted{self._kept()}")
                bar.set_postfix_str(f"step {state.step}, loss {loss:.6g}", refresh=False)
                bar.update(min(self.progress, 1) - bar.n)
        last = self.evaluation.of_part("training")
        self._require_finite(last[0])
        if checkpoint:
            checkpoint.save(self.network, state.snapshot(self._settings()), state.seconds)
        return self._settings() | state.facts() | self.evaluation.conclude(last)

    def take_step(self) -> float:
        started, state = time.monotonic(), self.state
        split, indices = (self.active if self.recipe.active else self.batches).for_step(state.step)
        rows = self.group.share(len(indices))
        # A process without a problem of its own still has to join in, with a weight of zero.
        weight = len(indices[rows]) * self.group.size / len(indices)
        problem = split.take(indices[rows] if weight else indices[:1])
        state.data_seconds += time.monotonic() - started
        self.batches.seed_step(state.step, problem.device)
        epoch = state.step // self.batches.steps_per_epoch
        initialising = epoch < self.recipe.zero_init_epochs and self.progress < _ZERO_INIT_SHARE
        recording = state.step % STEPS_PER_RECORD == 0 and not initialising
        if not self.network.training:
            self.network.train()
        state.optimizer.zero_grad()
        with noise.as_rows_of(rows, len(indices)):
            score = self.scoring(problem, "zero" if initialising else self.recipe.loss, recording)
        own_loss = score.losses.mean() * weight
        own_loss.backward()
        loss, masked = self.group.total(own_loss.item() / self.group.size, score.masked_points if weight else 0)
        length = torch.nn.utils.get_total_norm([one.grad for one in self.parameters if one.grad is not None])
        self._require_finite(loss + float(length))
        if self.network.largest_gradient < math.inf:
            torch.nn.utils.clip_grads_with_norm_(self.parameters, self.network.largest_gradient, length)
        for weights, rate in zip(state.optimizer.param_groups, self.rates, strict=True):
            weights["lr"] = rate * self.recipe.share_of_rate(state.step, self.progress)
        state.optimizer.step()
        self.network.project()
        if recording:
            record = {"step": state.step, "seconds": state.seconds, "loss": loss, "masked_points": int(masked)}
            record |= self.network.facts()
            if self.batches.has("validation"):
                record["validation_loss"] = self.evaluation.validate()
            state.history.append(record)
        state.step += 1
        return loss

    def _require_finite(self, loss: float) -> None:
        if not math.isfinite(loss):
            remedy = f"check the network and the learning rate{self._kept()}"
            raise TrainingDiverged(f"the loss became non-finite at step {self.state.step}; {remedy}")

    def _kept(self) -> str:
        if not self.checkpoint or self.checkpoint.saved_step is None:
            return ""
        return f"; the checkpoint of step {self.checkpoint.saved_step} is in {self.checkpoint.path}"
