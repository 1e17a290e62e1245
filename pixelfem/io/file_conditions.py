"""The [[boundary]] tables of a problem file."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pixelfem.errors import InputError
from pixelfem.grid.grid import DIRECTIONS, Grid
from pixelfem.io.phases import is_colour
from pixelfem.io.toml_tables import Table, is_finite, is_list, is_point, nearest
from pixelfem.problem.boundary import Boundary
from pixelfem.problem.problem import Problem

PLACES = ("name", "where", "edge", "image")
_AMOUNT = "a number, or a list of numbers along the edge"

# The start and the end of an edge, [2, 2].
Line = np.ndarray


def _is_amount(value: Any) -> bool:
    return is_finite(value) or is_list(value)


def _along(amount: Any, line: Line | None, table: Table) -> Any:
    """A list becomes a function that interpolates it, at equal distances from the start to the end."""
    if not isinstance(amount, list):
        return amount
    if line is None or not (direction := line[1] - line[0]).any():
        table.fail(
            f"{amount} varies along an edge, but this place is not one edge; write one number, with a decimal point"
        )

    def interpolated(x: Tensor, y: Tensor) -> Tensor:
        share = (np.stack([x.numpy(), y.numpy()], -1) - line[0]) @ direction / (direction @ direction)
        return torch.from_numpy(np.interp(share, np.linspace(0, 1, len(amount)), amount))

    return interpolated


def vector_text(ndim: int, suffix: str = "") -> str:
    """Such as "[x, y]", for messages."""
    return f"[{', '.join(name + suffix for name in DIRECTIONS[:ndim])}]"


def conditions(table: Table, line: Line | None, ndim: int = 2) -> dict[str, Any]:
    """The keywords of a `Boundary`."""
    found = {
        key: _along(table.get(key, _is_amount, _AMOUNT), line, table)
        for key in ("value", "flux", "ux", "uy", "uz", "pressure")
        if key in table
    }
    if "traction" in table:
        pair = table.get(
            "traction", lambda value: is_list(value, _is_amount, ndim), f"{vector_text(ndim)}, each {_AMOUNT}"
        )
        found["traction"] = [_along(part, line, table) for part in pair]
    if "force" in table:
        found["force"] = table.get("force", partial(is_point, ndim=ndim), vector_text(ndim))
    if "convection" in table:
        keys = "coefficient", "ambient"
        inner = Table(table.entries["convection"], f"{table.place}, convection", keys)
        found["convection"] = [_along(inner.get(key, _is_amount, _AMOUNT), line, table) for key in keys]
    return found


def _extent(nodes: Tensor, grid: Grid) -> Line:
    """From left to right, or from bottom to top if the nodes reach further that way."""
    points = grid.points(*nodes.any(0).numpy().nonzero())
    ends = np.array([points.min(0), points.max(0)])
    return ends * (np.arange(2) == np.ptp(points, axis=0).argmax())


def boundary(table: Table, grid: Grid, painted: Callable[[Table, str], Tensor]) -> Boundary:
    ndim, is_flat = grid.ndim, grid.ndim == 2
    is_place, between = partial(is_point, ndim=ndim), f"[{vector_text(ndim, '0')}, {vector_text(ndim, '1')}]"
    wanted = f'a side such as "left", a point {vector_text(ndim)}, a {"segment" if is_flat else "box"} {between}'
    wanted += ' or a colour "#rrggbb"'
    where = table.get(
        "where", lambda value: isinstance(value, str) or is_place(value) or is_list(value, is_place, 2), wanted
    )
    name, line = table.place, None
    if is_colour(where) or where == "transparent":
        name, where = where, painted(table, where)
        line = _extent(where, grid) if is_flat else None
    elif isinstance(where, str):
        if (name := (where := where.strip().lower())) not in grid.sides:
            table.fail(
                f'where is {where!r}, which is no side, point, segment or colour such as "#ff0000"; '
                + nearest(where, grid.sides)
            )
        if is_flat:
            diagonal = grid.points(np.array([grid.shape[0] - 1, 0]), np.array([0, grid.shape[1] - 1]))
            line = diagonal * ((0, 1) if where in ("left", "right") else (1, 0))
    elif is_flat and not is_place(where):
        line = np.array(where, dtype=np.float64)
    if not isinstance(where, Tensor):
        table.refuse(["image"], "is for a painted colour")
    return Boundary(where, table.text("name", name), **conditions(table, line, ndim))


def refuse_overridden_loads(problem: Problem, loaded: dict[str, Table]) -> None:
    """A load on nothing but prescribed components would silently go into the reactions."""
    for name, table in loaded.items():
        amounts = [table.entries[key] for key in ("traction", "force") if key in table]
        acts = [any(np.any(amount[c]) for amount in amounts) for c in range(problem.components)]
        if problem.components == 1:
            acts = [bool(np.any(table.entries.get("flux", 0))) or "convection" in table]
        nodes = problem.boundaries[name].nodes
        for other, region in problem.boundaries.items() if np.any(table.entries.get("pressure", 0)) else ():
            if not (nodes & ~region.held.all(1)).any():
                raise InputError(f"conflicting conditions: {name!r} loads what {other!r} prescribes; remove one")
        for component in np.flatnonzero(acts).tolist():
            for other, region in problem.boundaries.items():
                if not (nodes & ~region.held[:, component]).any():
                    raise InputError(f"conflicting conditions: {name!r} loads what {other!r} prescribes; remove one")
    for label in problem._overridden:
        raise InputError(f"conflicting conditions: {label} loads what other boundaries prescribe; remove it")
