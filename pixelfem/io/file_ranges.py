"""Ranges in a problem file: `{ range = [low, high], name = "..." }` in the place of a number."""

import copy
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from pixelfem.errors import InputError
from pixelfem.grid.grid import DIRECTIONS
from pixelfem.io.file_conditions import PLACES
from pixelfem.io.toml_tables import Table, is_point

# These choose the grid, the phases or the places of conditions, which all members share.
_SHARED = "version page channel crop shape dtype threshold pixels refine pixel_size edge".split()  # noqa: SIM905
_VECTORS = ("traction", "force", "body_force")

# The keys and list indices that lead to an entry.
Route = tuple[str | int, ...]


class FileRange(NamedTuple):
    route: Route
    name: str
    ends: tuple[float, float]


def _place(route: Route) -> str:
    return " ".join(str(step + 1 if isinstance(step, int) else step) for step in route)


def _is_a_range(entry: dict[str, Any], route: Route) -> bool:
    """Also a misspelt one in a material or a boundary, so that the error names its key."""
    keys = [step for step in route if isinstance(step, str)]
    if keys[:1] in (["material"], ["boundary"]):
        return len(keys) > 1 and ("range" in entry or keys[-1] not in (*PLACES, "pixels", "convection"))
    return bool(keys) and "range" in entry


def _tables(entry: Any, route: Route = ()) -> Iterator[tuple[Route, Table]]:
    if isinstance(entry, dict) and _is_a_range(entry, route):
        yield route, Table(entry, _place(route), ("range", "name"))
    elif isinstance(entry, dict | list):
        for step, part in entry.items() if isinstance(entry, dict) else enumerate(entry):
            yield from _tables(part, (*route, step))


def _short_name(route: Route) -> str:
    """The key, and for a part of a list which."""
    last = max(index for index, step in enumerate(route) if isinstance(step, str))
    key, indices = str(route[last]), [int(step) for step in route[last + 1 :]]
    if key in _VECTORS and len(indices) == 1 and indices[0] < len(DIRECTIONS):
        return f"{key}_{DIRECTIONS[indices[0]]}"
    return "_".join([key, *(str(index + 1) for index in indices)])


def ranges_in(entries: dict[str, Any]) -> list[FileRange]:
    """One without a name is called after its key, and its table too if that is not enough."""
    tables = list(_tables(entries))
    uses = Counter(table.text("name", _short_name(route)) for route, table in tables)
    found: list[FileRange] = []
    for route, table in tables:
        if shared := [step for step in route if step in _SHARED]:
            table.fail(f"{shared[0]} cannot vary within a family; write a number")
        ends = table.get("range", lambda one: is_point(one) and one[0] < one[1], "[low, high], the lower one first")
        short = _short_name(route)
        name = table.text("name", short if uses[short] == 1 else _place(route).replace(" ", "_"))
        if not name.isidentifier():
            table.fail(f"name is {name!r}; use letters, digits and underscores, starting with a letter")
        found.append(FileRange(route, name, (float(ends[0]), float(ends[1]))))
        if any(other.name == name and other.ends != found[-1].ends for other in found):
            table.fail(f"{name} has another range elsewhere; make them equal, or give each its own name")
    return found


def refuse_ranges(entries: dict[str, Any]) -> None:
    if found := ranges_in(entries):
        raise InputError(
            f"{found[0].name} is a range, so the file describes a family; use `pixelfem sweep`, `pixelfem train` or "
            "pixelfem.io.read_family"
        )


def with_numbers(entries: dict[str, Any], ranges: list[FileRange], numbers: Mapping[str, float]) -> dict[str, Any]:
    changed = copy.deepcopy(entries)
    for (*steps, last), name, _ in ranges:
        entry: Any = changed
        for step in steps:
            entry = entry[step]
        entry[last] = numbers[name]
    return changed
