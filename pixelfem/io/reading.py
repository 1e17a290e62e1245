"""Opens problems from a problem file or a marker array."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pixelfem._utils.files import PathLike, about
from pixelfem.errors import InputError
from pixelfem.io.arrays import read_npy
from pixelfem.io.file_ranges import ranges_in
from pixelfem.io.folders import DICOM_SUFFIXES, HEADER_SUFFIXES, RAW_SUFFIXES, SLICE_SUFFIXES, suffix_of
from pixelfem.io.markers import Range, from_markers
from pixelfem.io.problem_file import Loaded, read_problem_file
from pixelfem.io.toml_tables import read_toml
from pixelfem.materials.base import Material
from pixelfem.problem.problem import Problem

_IMAGE_SUFFIXES = {*SLICE_SUFFIXES, *DICOM_SUFFIXES, *HEADER_SUFFIXES, *RAW_SUFFIXES, ".csv", ".zip"}


def is_marker_array(path: PathLike) -> bool:
    if Path(path).suffix.lower() in (".npy", ".npz") or not Path(path).is_file():
        return True
    with open(path, "rb") as file:
        return file.read(1) in (b"\x93", b"\x80")


def may_be_toml(path: PathLike) -> bool:
    return not is_marker_array(path) and suffix_of(Path(path)) not in _IMAGE_SUFFIXES


def has_ranges(path: PathLike, **options: Any) -> bool:
    """Whether it is a family's file. With any of a marker array's `options` it is none, which `load` explains."""
    if not may_be_toml(path) or any(options.values()):
        return False
    with about(path):
        return bool(ranges_in(read_toml(path)))


def load(path: PathLike, physics: str | None = None, **options: Any) -> Loaded:
    """`read_problem`, and the phases that it found. An option that is None has not been given."""
    options = {name: value for name, value in options.items() if value is not None}
    with about(path):
        if is_marker_array(path):
            return Loaded(from_markers(read_npy(path), physics, **options))
        if suffix_of(Path(path)) in _IMAGE_SUFFIXES:
            raise InputError("an image holds no materials or conditions; `pixelfem init` writes a problem file for it")
        if options:
            raise InputError(f"{next(iter(options))} is an option for marker arrays; set it in the problem file")
        return read_problem_file(path, physics)


def read_problem(
    path: PathLike,
    physics: str | None = None,
    *,
    material: Material | None = None,
    spacing: float | None = None,
    value_range: Range | None = None,
    load_range: Range | None = None,
) -> Problem:
    """Reads a TOML problem file, or a marker array from an .npy file. All but `path` is for the latter.

    Args:
        path: the file.
        physics: "diffusion", "linear-elasticity" or "neo-hookean".
        material: instead of the paper's constants.
        spacing: by default the grid's longer side has length 1.
        value_range: the physical values that a stored 0 and 1 stand for.
        load_range: the same for loads; by default `value_range`.

    Returns:
        A `Problem` in float64.

    Raises:
        InputError: the file cannot be read, or describes no valid problem. The message names the place in it.
    """
    return load(
        path, physics, material=material, spacing=spacing, value_range=value_range, load_range=load_range
    ).problem


class MarkerFile:
    """A marker array that stays on disk. Index it as you would a `Problem`."""

    def __init__(self, path: PathLike, physics: str | None, options: dict[str, Any]) -> None:
        self.path, given = path, {name: value for name, value in options.items() if value is not None}
        self._read: Callable[[Any], Problem] = lambda array: from_markers(array, physics, **given)
        with about(path):
            array = read_npy(path, mapped_from=4)
            first = self._read(array[:1] if array.ndim == 4 else array)
        self._array, self.physics, self.shape = array if array.ndim == 4 else array[None], first.physics, first.shape

    def __len__(self) -> int:
        return len(self._array)

    def __getitem__(self, index: Any) -> Problem:
        start = index.start if isinstance(index, slice) else 0
        with about(f"{self.path}, counting from problem {start}" if start else self.path):
            return self._read(self._array[index if isinstance(index, slice) else np.ravel(index)])

    def __repr__(self) -> str:
        return f"MarkerFile({len(self)} on {self.shape[0]} x {self.shape[1]} nodes, {self.physics})"


def open_problems(path: PathLike, physics: str | None = None, **options: Any) -> MarkerFile | Problem:
    """Opens a marker array that is too large for memory, with the `path`, `physics` and `options` of `read_problem`.

    Returns:
        What `Model.stream` and `train` can read batch by batch. Any other file gives its `Problem`.
    """
    return MarkerFile(path, physics, options) if is_marker_array(path) else read_problem(path, physics, **options)
