"""One run of the trainer: builds the network that was asked for, settles the recipe, and wraps up the model."""

import copy
import math
import os
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import torch
from torch import nn

from pixelfem._utils.files import PathLike
from pixelfem._utils.process import full_precision, own_random_numbers, seed
from pixelfem.bayes import Bayes, BayesianModel, BayesianNetwork
from pixelfem.errors import InputError
from pixelfem.nn import ARCHITECTURES, Architecture, Model, Multilevel, model_file
from pixelfem.nn.family_network import FamilyNetwork
from pixelfem.nn.image_network import ImageNetwork
from pixelfem.nn.network import Network
from pixelfem.nn.sources import Source
from pixelfem.problem.problem import Problem
from pixelfem.training.batches import Batches
from pixelfem.training.checkpoint import run_of
from pixelfem.training.families import Members
from pixelfem.training.group import ProcessGroup
from pixelfem.training.recipe import Budget, Recipe
from pixelfem.training.trainer import Trainer

# A network's name or size, a user's module, or a trained `Network` to start from.
Choice = str | Architecture | nn.Module

# Of a network's own learning rate, for weights that are trained already.
_FINE_TUNING_RATE, _WARM_START_RATE = 0.2, 0.005
# With a new problem in every step, a higher rate kills most of the decoder's ReLUs.
_RATE_IN_OWN_UNITS = 7e-4
_BAYESIAN_WARM_UP_STEPS = 10
_CALIBRATED_BATCHES = 12
# A network learns so few problems by heart, and their sizes help it to tell them apart.
_MEMORISED = 64
# Compressing a family's fields may change them by this share of its loss, and by no more than the second number.
_COMPRESSION, _MOST_COMPRESSION = 0.5, 1e-3


def _kind(choice: Choice) -> type[Network]:
    choice = choice.inner if isinstance(choice, BayesianNetwork) else choice
    kinds = Multilevel, FamilyNetwork
    return next((kind for kind in kinds if choice == kind.kind or isinstance(choice, kind)), ImageNetwork)


def is_for_a_family(choice: Choice) -> bool:
    return _kind(choice) is FamilyNetwork


def _by_default_on(device: torch.device) -> AbstractContextManager[object]:
    """Optimisers and Pyro make tensors on the default device. The mode costs time, so it is entered only if needed."""
    return nullcontext() if torch.empty(0).is_cpu else device


@dataclass(frozen=True)
class Run:
    sources: list[Source]
    recipe: Recipe
    seed: int
    group: ProcessGroup
    checkpoint: PathLike | None
    resume: bool
    progress: bool | None
    may_restart: bool = False  # if the checkpoint is of another run

    def _batches(self, choice: Choice) -> Batches:
        kind = _kind(choice)
        nodes = min(kind.nodes_per_batch, kind.most_per_batch * math.prod(self.sources[0].shape))
        return Batches(self.sources, self.recipe, self.seed, nodes, self.group.device)

    def full_budget(self, choice: Choice) -> Budget:
        epochs = self.recipe.epochs
        return Budget(epochs * self._batches(choice).steps_per_epoch) if epochs else Budget(minutes=1.0)

    def _recipe(self, choice: Choice, network: Network) -> Recipe:
        defaults, recipe = Recipe(**_kind(choice).defaults), self.recipe
        is_bayesian = isinstance(network, BayesianNetwork)
        if isinstance(inner := getattr(network, "inner", network), ImageNetwork) and inner.encoding.own_units:
            defaults = replace(defaults, learning_rate=_RATE_IN_OWN_UNITS)
        if isinstance(choice, Network):
            # On another grid an image network starts far from the answer, and a gentle rate would hold it back.
            moves = isinstance(choice, ImageNetwork) and choice.encoding.shape != self.sources[0].shape
            share = _WARM_START_RATE if is_bayesian else 1.0 if moves else _FINE_TUNING_RATE
            defaults = replace(defaults, learning_rate=(defaults.learning_rate or math.nan) * share)
            recipe = replace(recipe, zero_init_epochs=0)
            if is_bayesian:
                defaults = replace(defaults, warm_up_steps=_BAYESIAN_WARM_UP_STEPS)
                if self.may_restart and recipe.learning_rate:  # that rate was meant for the warm-up
                    recipe = replace(recipe, learning_rate=recipe.learning_rate * share)
        return recipe.completed_by(defaults)

    def _family_network(self, choice: Choice, bayes: Bayes | None) -> Network:
        members, *others = self.sources
        if others or not isinstance(members, Members):
            raise InputError("this model answers one family; pass that pixelfem.Family to train it further")
        is_other_recipe = self.recipe.loss == "residual" or self.recipe.optimizer not in (None, "soap")
        if is_other_recipe or self.recipe.zero_init_epochs or (bayes and bayes.cold):
            raise InputError(
                "a family's network has its own loss and optimiser, and no cold start; leave those out, or choose "
                "network='encoder-decoder'"
            )
        if isinstance(choice, FamilyNetwork):
            return choice.continued_on(members.family, self.group.device, is_frozen=bayes is not None)
        return FamilyNetwork.for_family(members.family, self.group.device)

    def _has_own_units(self, seen: Problem) -> bool:
        if self.recipe.own_units is not None:
            return self.recipe.own_units
        return len(seen) > _MEMORISED and not self._resumes_version_1()

    def _resumes_version_1(self) -> bool:
        """Such a run goes on as it began."""
        path = self.checkpoint
        return bool(self.resume and path and os.path.exists(path) and "own_units" not in run_of(path))

    def _network(self, choice: Choice, batches: Batches, bayes: Bayes | None) -> Network:
        if isinstance(choice, BayesianNetwork):
            network = copy.deepcopy(choice)
            network.inner = self._network(choice.inner, batches, Bayes())
            return network
        if is_for_a_family(choice):
            return self._family_network(choice, bayes)
        if _kind(choice) is Multilevel:
            first = self.sources[0][:1]
            return choice.adapted_to(first) if isinstance(choice, Network) else Multilevel(first.physics)
        seen = batches.sample()
        if isinstance(choice, Network):
            return choice.adapted_to(seen)
        body = ARCHITECTURES.get(choice) if isinstance(choice, str) else choice
        random_fill = self.recipe.random_fill and batches.splits[0].is_duplicated
        return ImageNetwork.for_problems(seen, body, random_fill, self._has_own_units(seen))

    def model(self, choice: Choice, budget: Budget, bayes: Bayes | None) -> Model:
        batches, device = self._batches(choice), self.group.device
        start = model_file.checksum("", model_file.copied(choice.state_dict())) if isinstance(choice, Network) else None
        with own_random_numbers(device), full_precision(device), _by_default_on(device), torch.enable_grad():
            seed(self.seed, device)
            with _by_default_on(torch.device("cpu")):  # so that a seed gives the same weights on any device
                network = self._network(choice, batches, bayes).to(device)
            if bayes and not isinstance(network, BayesianNetwork):
                network = BayesianNetwork(network, bayes)
            if isinstance(network, BayesianNetwork):
                network.per_problem = not self._resumes_version_1()
            for source in self.sources:
                network.check(source[:1])
            recipe = self._recipe(choice, network)
            trainer = Trainer(network, batches, recipe, budget, self.checkpoint, self.group, start)
            if self.resume and trainer.checkpoint and (not self.may_restart or trainer.checkpoint.is_of_this_run()):
                trainer.state.restore(trainer.checkpoint.load(recipe, budget))
            report = trainer.run(self.progress)
            if isinstance(network, FamilyNetwork):
                network = network.compressed(min(_COMPRESSION * report["loss"]["training"], _MOST_COMPRESSION))
        if not isinstance(network, BayesianNetwork):
            return Model(network, report)
        part = "validation" if batches.has("validation") else "training"
        sample = batches.of_part(part, _CALIBRATED_BATCHES)
        return BayesianModel(network, report).calibrate(sample)
