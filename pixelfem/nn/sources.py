"""Where a network's problems come from: a `Problem`, a dataset, or one of torch's datasets and loaders."""

import copy
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch.utils import data

from pixelfem._utils.tensors import row_numbers
from pixelfem.errors import InputError
from pixelfem.grid.grid import Shape
from pixelfem.grid.masks import Indices
from pixelfem.nn.encoding import Encoding
from pixelfem.problem.problem import Problem

# An image network takes its scales and its range from this many problems of a dataset.
SAMPLED_PROBLEMS = 1024


class Source(Protocol):
    """Problems on one grid: a `Problem`, a dataset, or a file that is read on demand."""

    @property
    def shape(self) -> Shape: ...

    def __len__(self) -> int: ...

    def __getitem__(self, index: Any) -> Problem: ...


def is_source(candidate: object) -> bool:
    return all(hasattr(candidate, name) for name in ("physics", "shape", "__len__", "__getitem__"))


def join_anywhere(problems: Sequence[Problem]) -> Problem:
    """One batch, whatever their origins, which no network sees."""
    placed = [copy.copy(problem) for problem in problems]
    for problem in placed:
        problem.origin = placed[0].origin
    return Problem.concatenate(placed)


class _Items:
    """Some items of one of torch's datasets, as a `Source`."""

    def __init__(self, dataset: Any, rows: Sequence[int], collate: Any = join_anywhere) -> None:
        self.dataset, self.rows, self.collate = dataset, rows, collate
        if not len(rows) or not isinstance(first := self[:1], Problem) or len(first) != 1:
            raise InputError(f"each item of this {type(dataset).__name__} must be a pixelfem.Problem of one problem")
        self.physics, self.shape = first.physics, first.shape

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Problem:
        items = [self.dataset[self.rows[row]] for row in row_numbers(index, len(self))]
        are_problems = all(isinstance(item, Problem) for item in items)
        return self.collate(items) if are_problems or self.collate is not join_anywhere else items  # type: ignore[return-value]

    def __repr__(self) -> str:
        return f"{len(self)} problems of a {type(self.dataset).__name__}"


def as_source(problems: Any) -> Any:
    """A `Subset`, another of torch's datasets or a `DataLoader` becomes a `Source`. Anything else stays as it is."""
    if isinstance(problems, data.DataLoader):
        sampler = problems.sampler if problems.batch_sampler is None else problems.batch_sampler
        if isinstance(problems.dataset, data.IterableDataset):
            return as_source(problems.dataset)
        if type(problems.sampler) in (data.RandomSampler, data.SequentialSampler) and problems.batch_size:
            rows = np.arange(len(problems.sampler)) % len(problems.dataset)  # type: ignore[arg-type]
        else:
            with torch.random.fork_rng([]):
                rows = np.sort(np.concatenate([np.ravel(part) for part in sampler]))
        is_own = problems.batch_sampler is not None and problems.collate_fn is not data.default_collate
        return _Items(problems.dataset, rows.tolist(), problems.collate_fn if is_own else join_anywhere)
    if isinstance(problems, data.IterableDataset):
        raise InputError("training draws problems by their index; pass a dataset with __getitem__ and __len__")
    if isinstance(problems, data.Dataset) and not is_source(problems):
        return _Items(problems, range(len(problems)))  # type: ignore[arg-type]
    return problems


def as_sources(problems: Any) -> list[Source]:
    """Problems that can share a batch are joined."""
    listed = [as_source(one) for one in (problems if isinstance(problems, list | tuple) else [problems])]
    if not listed or not all(is_source(source) and len(source) for source in listed):
        choices = "a pixelfem.Problem that is not empty, a dataset, a DataLoader, or a list of them"
        raise InputError(f"pass {choices}; or one pixelfem.Family")
    alike: dict[object, list[Any]] = {}
    for position, source in enumerate(listed):
        key = repr(source.layout() | {"the origin": None}) if isinstance(source, Problem) else position
        alike.setdefault(key, []).append(source)
    return [join_anywhere(group) if len(group) > 1 else group[0] for group in alike.values()]


def sample_of(sources: Sequence[Source], rows: Sequence[Indices]) -> Problem:
    """What an image network takes its scales from: these rows of each source, or the first few if it is generated."""
    if len({source.shape for source in sources}) > 1:
        raise InputError("only the multilevel network takes problems on different grids; choose it, or one grid")
    chosen = [
        np.sort(own if isinstance(one, Problem) else own[:SAMPLED_PROBLEMS])
        for one, own in zip(sources, rows, strict=True)
    ]
    return join_anywhere([source[own].detach().to(torch.float32) for source, own in zip(sources, chosen, strict=True)])


def input_channels(problems: Any) -> int:
    """Returns how many channels your own network receives when it is trained on `problems`: a `Problem`, a dataset, a
    `DataLoader` or a list of them.

    Raises:
        InputError: they are on different grids, or are no problems.

    Example:
        >>> pf.nn.input_channels(pf.datasets.l_shape())
        4
    """
    sources = as_sources(problems)
    encoding = Encoding.fit(
        sample_of(sources, [np.random.default_rng([0, 0]).permutation(len(one)) for one in sources])
    )
    return encoding.channels + encoding.scalars
