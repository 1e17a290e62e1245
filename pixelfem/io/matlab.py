"""Arrays in MATLAB's .mat files. A(row, column, slice) is what MATLAB shows as a volume."""

import math
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from pixelfem._utils.limits import require_memory
from pixelfem.errors import InputError
from pixelfem.io import hdf5
from pixelfem.io.axes import by_labels
from pixelfem.io.pixels import Array
from pixelfem.io.request import Request
from pixelfem.io.stored import Stored, chosen_array

_CLASSES = {"logical": "uint8", "single": "float32", "double": "float64"}
_CLASSES |= {f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def _is_picture(shape: tuple[int, ...]) -> bool:
    """Every number is a matrix to MATLAB, and so is every list of numbers."""
    return sum(size > 1 for size in shape) > 1


def _arrays_within(name: str, variable: Any) -> Iterator[tuple[str, Array]]:
    """Yields the pictures in structs and cells by their paths, such as scan/volume. Cells count from 1."""
    if not isinstance(variable, np.ndarray):
        return
    if variable.dtype.kind in "biuf" and _is_picture(variable.shape):
        yield name, variable
    for number, entry in enumerate(variable.ravel("F") if variable.dtype.hasobject else (), 1):
        path = name if variable.size == 1 else f"{name}/{number}"
        for field in variable.dtype.names or ():
            yield from _arrays_within(f"{path}/{field}", entry[field])
        yield from _arrays_within(path, entry)


def _before_version_7_3(path: Path, request: Request) -> Stored:
    from scipy.io import loadmat, whosmat

    variables = whosmat(path, appendmat=False)
    arrays = {name: (shape, kind) for name, shape, kind in variables if kind in _CLASSES}
    shapes = {name: shape for name, (shape, _) in arrays.items() if _is_picture(shape) or name == request.dataset}
    nested: dict[str, Array] = {}
    containers = [name for name, _, kind in variables if kind in ("struct", "cell")]
    if containers and request.dataset not in shapes:
        require_memory(4 * path.stat().st_size, "this file, whose structs cannot be read in part,")
        loaded = loadmat(path, appendmat=False, variable_names=containers)
        nested = {key: array for name in containers for key, array in _arrays_within(name, loaded[name])}
    name = chosen_array(shapes | {key: array.shape for key, array in nested.items()}, request.dataset)
    if name in nested:
        return Stored(nested[name].shape, nested[name].dtype, nested[name].__getitem__)
    shape, dtype = arrays[name][0], np.dtype(_CLASSES[arrays[name][1]])

    @cache
    def whole() -> Array:
        require_memory(2 * math.prod(shape) * dtype.itemsize, f"the array {name!r}, which cannot be read in part,")
        array = loadmat(path, appendmat=False, variable_names=[name])[name]
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
            raise InputError(f"{name!r} is sparse or complex; save a full array of real numbers")
        return array.astype(dtype, copy=False)

    return Stored(shape, dtype, lambda window: whole()[window])


def _of_version_7_3(path: Path, request: Request) -> Stored:
    """It is an HDF5 file, with the axes of each array reversed."""
    with hdf5.opened(path) as file:
        shapes = {
            name: shape[::-1]
            for name, shape in hdf5.numeric_arrays(file, request.dataset).items()
            if not name.startswith("#") and file[name].attrs.get("MATLAB_class") != b"char"
            if _is_picture(shape) or name == request.dataset
        }
        name = chosen_array(shapes, request.dataset)
        stored = hdf5.stored_in(path, file[name], name)
    return stored._replace(shape=stored.shape[::-1], read=lambda window: stored.read(window[::-1]).T)


def read_matlab(path: Path, request: Request) -> Stored:
    """Three pages may be the colours of one image, as in any array."""
    from scipy.io.matlab import matfile_version

    is_hdf5 = matfile_version(path, appendmat=False)[0] == 2
    stored = _of_version_7_3(path, request) if is_hdf5 else _before_version_7_3(path, request)
    if len(stored.shape) > 4:
        raise InputError(f"the array has {len(stored.shape)} axes; save one volume of it")
    if stored.shape[2:] == (3,) and request.may_mean_colours:
        return stored._replace(may_be_colours=True)
    # MATLAB's own image stacks are rows, columns, channels and slices.
    letters = "yxcz" if len(stored.shape) == 4 and stored.shape[2] == 1 else "yxzt"[: len(stored.shape)]
    return by_labels(stored, letters, request)
