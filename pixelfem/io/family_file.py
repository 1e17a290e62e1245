"""A problem file with ranges, as a `Family`."""

from typing import Any

import torch
from torch import Tensor

from pixelfem._utils.files import PathLike, about, require_readable
from pixelfem.errors import InputError
from pixelfem.io.file_ranges import ranges_in, with_numbers
from pixelfem.io.problem_file import Loaded, read_problem_file
from pixelfem.io.reading import may_be_toml
from pixelfem.io.toml_tables import read_toml
from pixelfem.problem.family import Family
from pixelfem.problem.problem import Problem


class FamilyFile:
    """It reads the file and its images once."""

    def __init__(self, path: PathLike, physics: str | None = None) -> None:
        self.path, self._physics = path, physics
        self._kept: dict[Any, Any] = {}
        with about(path):
            require_readable(path)
            if not may_be_toml(path):
                raise InputError("this is no problem file; `pixelfem init` writes one for an image")
            self._entries = read_toml(path)
            self._ranges = ranges_in(self._entries)
            if not self._ranges:
                raise InputError("it has no range; write { range = [low, high] } in the place of a number")
            ends = {one.name: one.ends for one in self._ranges}
            self.family = Family(self._build, **ends)
        self.middle = self._member({name: (low + high) / 2 for name, (low, high) in ends.items()})
        for end in range(2):  # so that a range that leaves what is valid shows now, and not within a run
            self._member({name: pair[end] for name, pair in ends.items()})

    def _member(self, numbers: dict[str, float]) -> Loaded:
        with about(f"{self.path}, at {', '.join(f'{name} = {number:g}' for name, number in numbers.items())}"):
            entries = with_numbers(self._entries, self._ranges, numbers)
            if len((loaded := read_problem_file(self.path, self._physics, entries, self._kept)).problem) > 1:
                raise InputError("a family has one image, and this has several pages; choose one with page")
        return loaded

    def _build(self, /, **columns: Tensor) -> Problem:
        if torch.is_grad_enabled() and any(column.requires_grad for column in columns.values()):
            raise InputError("a file's members have no gradient; use model.field, or write build in Python")
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        members = [self._member(dict(zip(columns, row, strict=True))).problem for row in rows]
        if any(member.grid != self.middle.problem.grid for member in members):
            raise InputError(f"{self.path}: the grid changes with the ranges; keep the polygon's bounding box the same")
        return Problem.concatenate(members) if members else self.middle.problem[:0]


def read_family(path: PathLike, physics: str | None = None) -> Family:
    """Reads a problem file in which some numbers are ranges, such as `ux = { range = [0, 0.4], name = "stretch" }`.

    Args:
        path: the file.
        physics: for a file that names none.

    Returns:
        A `Family`. Its members are not differentiable in the parameters, but a trained model's `field` is.

    Raises:
        InputError: the file has no range, or describes no valid problem in the middle of its ranges.
    """
    return FamilyFile(path, physics).family
