"""The grid. It alone knows which axis of an array each direction has, and which way it runs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pixelfem.errors import InputError
from pixelfem.grid.masks import Floats

Shape = tuple[int, ...]
Spacing = float | tuple[float, ...]

DIRECTIONS = "xyz"
# For each direction, the sides at its low and its high end.
_SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
_AXES = (("slice", "D"), ("row", "H"), ("column", "W"))


def axis_of(direction: int) -> int:
    """Counted from the end, so that it holds for any field. x runs along the columns."""
    return -1 - direction


def sign_of(direction: int) -> int:
    """y runs against the rows, and z against the slices."""
    return 1 if direction == 0 else -1


def steps_of(spacing: Any, ndim: int) -> tuple[float, ...]:
    return tuple(spacing) if isinstance(spacing, tuple | list) else (spacing,) * ndim


def shape_text(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def axes_text(ndim: int, suffix: str = "") -> str:
    """Such as "H, W", for messages."""
    return ", ".join(letter + suffix for _, letter in _AXES[-ndim:])


def checked_spacing(spacing: Any) -> Spacing:
    try:
        is_array = isinstance(spacing, (Tensor, np.ndarray))
        is_listed = spacing.ndim == 1 < len(spacing) if is_array else isinstance(spacing, (tuple, list))
        steps = tuple(float(step) for step in spacing) if is_listed else (float(spacing),)
        if all(0 < step < math.inf for step in steps):
            return steps if is_listed else steps[0]
    except (TypeError, ValueError, RuntimeError):
        pass
    raise InputError(f"spacing is {spacing!r}; pass one positive, finite number, or one for each of x, y and z")


class Grid(NamedTuple):
    """Evenly spaced nodes, in two dimensions or three.

    Shapes and indices are in the order of an array's axes: (H, W) or (D, H, W). Points, components and spacings are in
    the order x, y, z. x runs along the columns, y against the rows and z against the slices.

    Attributes:
        shape: the nodes along each axis.
        spacing: the distance between neighbouring nodes, or one for each direction.
        origin: the node with the lowest coordinates.

    Example:
        >>> grid = pf.Grid((3, 5), spacing=(0.5, 2.0))
        >>> grid.points(0, 4).tolist()
        [2.0, 4.0]
    """

    shape: Shape
    spacing: Spacing = 1.0
    origin: tuple[float, ...] = (0.0, 0.0)

    @classmethod
    def checked(cls, shape: Sequence[int], spacing: Any = 1.0, origin: Sequence[float] = ()) -> "Grid":
        """Returns the grid of this `shape`, `spacing` and `origin`. A zero origin may have any length.

        Raises:
            InputError: one of them is out of range, or is for another dimension.
        """
        shape, spacing, origin = tuple(shape), checked_spacing(spacing), tuple(float(part) for part in origin)
        if len(shape) not in (2, 3) or min(shape) < 2:
            least = shape_text([2] * min(max(len(shape), 2), 3))
            raise InputError(f"the grid has shape {shape_text(shape)}; it needs at least {least} nodes, in 2 or 3 axes")
        origin = origin if any(origin) or len(origin) > len(shape) else (0.0,) * len(shape)
        for name, parts in (("spacing", steps_of(spacing, len(shape))), ("origin", origin)):
            if len(parts) != len(shape):
                raise InputError(
                    f"{name} is {parts}, but the grid has {shape_text(shape)} nodes; pass a number for each of "
                    f"{', '.join(DIRECTIONS[: len(shape)])}. A volume's coefficients are [B, D - 1, H - 1, W - 1], "
                    "and with one slice they need shape= too"
                )
        return cls(shape, spacing, origin)

    @property
    def ndim(self) -> int:
        """2 or 3."""
        return len(self.shape)

    @property
    def cells(self) -> Shape:
        """The elements along each axis."""
        return tuple(size - 1 for size in self.shape)

    @property
    def steps(self) -> tuple[float, ...]:
        """The spacing along each direction."""
        return steps_of(self.spacing, self.ndim)

    @property
    def lengths(self) -> tuple[float, ...]:
        """The extent along each direction."""
        return tuple(step * count for step, count in zip(self.steps, self.cells[::-1], strict=True))

    @property
    def element_measure(self) -> float:
        """The area or volume of one element."""
        return math.prod(self.steps)

    @property
    def sides(self) -> tuple[str, ...]:
        """The names of its sides: the low and the high one of each direction in turn."""
        return tuple(name for pair in _SIDES[: self.ndim] for name in pair)

    def side(self, name: str, inset: int = 0) -> tuple[Any, ...]:
        """Returns the index of a side's nodes in any nodal field, or of the layer that is `inset` nodes inside it.

        Raises:
            InputError: it has no side of this name.
        """
        if name not in self.sides:
            hint = ". For a volume, give coefficients as [B, D - 1, H - 1, W - 1]" if name in _SIDES[2] else ""
            raise InputError(f"there is no side {name!r}; choose one of: {', '.join(self.sides)}{hint}")
        direction, is_high = divmod(self.sides.index(name), 2)
        is_last = bool(is_high) == (sign_of(direction) > 0)
        return (..., -1 - inset if is_last else inset, *[slice(None)] * direction)

    def _along(self, direction: int, index: Any) -> Any:
        counted = index if sign_of(direction) > 0 else self.cells[axis_of(direction)] - index
        return counted * self.steps[direction] + self.origin[direction]

    def coordinates(self, like: Tensor) -> tuple[Tensor, ...]:
        """Returns x, y and z of every node, each of the grid's shape, with the dtype and device of `like`."""
        return tuple(self._line(direction, like).expand(self.shape) for direction in range(self.ndim))

    def _line(self, direction: int, like: Tensor) -> Tensor:
        """One coordinate of the nodes, shaped to broadcast over a field."""
        index = torch.arange(self.shape[axis_of(direction)], dtype=like.dtype, device=like.device)
        return self._along(direction, index).reshape(-1, *[1] * direction)

    def points(self, *index: Any) -> Floats:
        """Returns the points [..., d] at an index or array of indices for each axis, which may be fractions."""
        parts = [self._along(direction, np.asarray(index[axis_of(direction)])) for direction in range(self.ndim)]
        return np.stack(np.broadcast_arrays(*parts), -1).astype(np.float64)

    def nodes(self, numbers: Any) -> Floats:
        """Returns the points [..., d] of the nodes with these `numbers` in a flattened field."""
        return self.points(*np.unravel_index(numbers, self.shape))

    def centres(self) -> Floats:
        """Returns the centre of every element, [..., d]."""
        return self.points(*(index + 0.5 for index in np.indices(self.cells, sparse=True)))

    def of_centres(self) -> "Grid":
        """Returns the grid whose nodes are the centres of these elements."""
        origin = tuple(start + step / 2 for start, step in zip(self.origin, self.steps, strict=True))
        return Grid(self.cells, self.spacing, origin)

    def refined(self, factor: int) -> "Grid":
        """Returns the grid with `factor` elements along each of these."""
        steps = tuple(step / factor for step in self.steps)
        shape = tuple(count * factor + 1 for count in self.cells)
        return Grid(shape, steps if isinstance(self.spacing, tuple) else steps[0], self.origin)

    def describe(self, index: Sequence[int]) -> str:
        """Returns a node's index and coordinates in words."""
        place = ", ".join(f"{name} {at}" for (name, _), at in zip(_AXES[-self.ndim :], index, strict=True))
        point = ", ".join(f"{name} = {at:g}" for name, at in zip(DIRECTIONS, self.points(*index), strict=False))
        return f"{place} ({point})"


def coordinates(shape: Shape, spacing: Spacing, like: Tensor, origin: Sequence[float] = ()) -> tuple[Tensor, ...]:
    return Grid.checked(shape, spacing, origin).coordinates(like)
