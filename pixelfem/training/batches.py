"""Splits problems into training, validation and test, and says which of them each step sees."""

import hashlib
import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from pixelfem._utils.process import seed
from pixelfem.errors import InputError
from pixelfem.grid.masks import Indices
from pixelfem.nn.sources import Source, sample_of
from pixelfem.problem.problem import Problem
from pixelfem.training.families import Members
from pixelfem.training.recipe import Recipe

PARTS = ("training", "validation", "test")


class Split:
    """One source. A step's batch depends on the seed and the step alone, so a resumed run sees what an unbroken one
    would."""

    def __init__(self, source: Source, recipe: Recipe, seed: int, nodes: int, device: torch.device) -> None:
        self.device, self.seed = device, seed
        self.dtype = source.dtype_on(device) if isinstance(source, Members) else torch.float32
        self.source = self._ready(source) if isinstance(source, Problem) else source
        self.is_duplicated = len(source) < recipe.duplicate_to
        count = len(source) * math.ceil(recipe.duplicate_to / len(source))
        held_out = [max(1, round(share * count)) if share else 0 for share in recipe.split[1:]]
        if sum(held_out) >= count:
            raise InputError(f"{count} problems are too few to split as {recipe.split}; add more, or hold none out")
        order = np.random.default_rng([seed, 0]).permutation(count) % len(source)
        self.indices = dict(zip(PARTS, np.split(order, count - np.array([sum(held_out), held_out[1]])), strict=True))
        available = len(self.indices["training"])
        fewest = min(4, max(2, 4 * nodes // math.prod(source.shape)))
        self.steps_per_epoch = math.ceil(
            available / (recipe.batch_size or max(fewest, nodes // math.prod(source.shape)))
        )
        self.size = math.ceil(available / self.steps_per_epoch)
        self._epoch, self._order = -1, self.indices["training"]
        self._last: tuple[Indices, Problem] | None = None

    def _ready(self, problem: Problem) -> Problem:
        return problem.detach().to(self.device, self.dtype)

    def take(self, indices: Indices) -> Problem:
        if self._last is None or not np.array_equal(self._last[0], indices):
            self._last = indices, self._ready(self.source[indices])
        return self._last[1]

    def for_step(self, step: int) -> Indices:
        epoch, position = divmod(step, self.steps_per_epoch)
        if epoch != self._epoch and self.steps_per_epoch > 1:
            self._epoch = epoch
            self._order = np.random.default_rng([self.seed, 1, epoch]).permutation(self.indices["training"])
        return self._order[position :: self.steps_per_epoch]

    def distinct(self, part: str) -> Indices:
        """In their shuffled order."""
        return self.indices[part][np.sort(np.unique(self.indices[part], return_index=True)[1])]


class Batches:
    """The sources take turns."""

    def __init__(
        self, sources: Sequence[Source], recipe: Recipe, seed: int, nodes: int, device: torch.device | str = "cpu"
    ) -> None:
        self.seed, self.splits = seed, [Split(one, recipe, seed, nodes, torch.device(device)) for one in sources]
        self.count = sum(len(split.indices["training"]) for split in self.splits)
        self.steps_per_epoch = len(sources) * max(split.steps_per_epoch for split in self.splits)

    def sample(self) -> Problem:
        """What an image network takes its scales from."""
        sources, rows = zip(*((split.source, split.distinct("training")) for split in self.splits), strict=True)
        return sample_of(sources, rows).to(self.splits[0].device)

    def seed_step(self, step: int, device: torch.device) -> None:
        """So that a step draws the same random numbers in a resumed run."""
        seed(int(np.random.SeedSequence([self.seed, 2, step]).generate_state(1)[0]), device)

    def has(self, part: str) -> bool:
        return bool(len(self.splits[0].indices[part]))

    def for_step(self, step: int) -> tuple[Split, Indices]:
        turn, which = divmod(step, len(self.splits))
        return self.splits[which], self.splits[which].for_step(turn)

    def of_part(self, part: str, most: int | None = None) -> Iterator[Problem]:
        """The part's distinct problems, or a fixed sample of about `most` batches of them."""
        for split in self.splits:
            indices = split.distinct(part)
            for start in range(0, len(indices), split.size)[: most and math.ceil(most / len(self.splits))]:
                yield split.take(indices[start : start + split.size])

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for split in self.splits:
            problem = split.source
            if not isinstance(problem, Problem):
                digest.update(f"{len(problem)} ".encode())
                problem = split.take(np.linspace(0, len(problem) - 1, 4).astype(np.int64))
            digest.update(f"{problem.physics} {problem.spacing}".encode())
            tensors = [*problem.material.coefficients.values(), problem.fixed, problem.values, problem.total_load]
            tensors += [part for one in problem.convection.values() for part in (*one.facets, one.ambient)]
            for tensor in tensors + ([problem.periodic.gradient] if problem.periodic else []):
                digest.update(tensor.cpu().contiguous().numpy().tobytes())
        return digest.hexdigest()
