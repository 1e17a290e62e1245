"""Tells a table of coordinates and values, with a row for each point, from a picture."""

import math
import re
from collections.abc import Sequence

import numpy as np

from pixelfem.errors import InputError
from pixelfem.io.pixels import Array

# A table has few columns. Without names, only so many rows for each column make it certain.
_MOST_COLUMNS, _ROWS_PER_COLUMN = 16, 4
_REMEDY = (
    "this is a table of coordinates, with a row for each point, and no picture; put the values on their grid, as "
    "array[z, y, x] = value does in NumPy, and save that"
)


def refuse_named_coordinates(header: Sequence[str]) -> None:
    """Raises if the names of the columns are such as x and y, "X [mm]", Points:0 or row and column."""
    names = {re.sub(r"[\s_]*([(\[].*|pos(ition)?|coord\w*|index)$", "", name.strip("# ").lower()) for name in header}
    pairs = [{"x", "y"}, {"i", "j"}, {"row", "col"}, {"row", "column"}, {"points:0", "points:1"}]
    if any(pair <= names for pair in pairs):
        raise InputError(_REMEDY)


def _are_places(columns: Array) -> bool:
    """Whether each row is another point of an even grid, and they come in order or fill it."""
    is_in_order = any((steps >= 0).all() or (steps <= 0).all() for steps in np.diff(columns, axis=0).T)
    if not is_in_order and math.prod(len(np.unique(column)) for column in columns.T) > len(columns):
        return False
    for column in columns.T:
        gaps = np.diff(np.unique(column))
        if not 0 < len(gaps) < len(column) / 2 or not np.allclose(
            gaps / gaps.min(), np.rint(gaps / gaps.min()), atol=0.05
        ):
            return False
    return len(np.unique(columns, axis=0)) == len(columns)


def refuse_coordinates(array: Array) -> None:
    """Raises if two or three columns beside each other list places on a grid."""
    if array.ndim != 2 or array.shape[1] > _MOST_COLUMNS or len(array) < _ROWS_PER_COLUMN * array.shape[1]:
        return
    array = np.asarray(array, np.float64)
    if not np.isfinite(array).all():
        return
    varying = array[:, np.ptp(array, axis=0) > 0] if array.size else array
    groups = (varying[:, start : start + count] for count in (2, 3) for start in range(varying.shape[1] - count + 1))
    if any(map(_are_places, groups)):
        raise InputError(_REMEDY)
