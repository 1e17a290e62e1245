"""Effective properties in files: their fields, pictures of those, and tables."""

import csv
import io
import math
import warnings
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from pixelfem._utils.files import PathLike, atomic_write
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.grid.grid import DIRECTIONS, Grid
from pixelfem.homogenisation.cases import case_names
from pixelfem.homogenisation.result import Effective
from pixelfem.io import export
from pixelfem.io.drawing import as_array, rows_of_sections, save_figure, show_field
from pixelfem.io.quantities import length_of
from pixelfem.io.text import distinct, printable
from pixelfem.io.vtk import hidden_outside, write_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = (".csv", *export.FORMATS)

Row = dict[str, Any]
_MODULI = {"mu": "shear modulus", "conductivity": "conductivity", "xx": "conductivity along x"}


def rows_of(result: Effective) -> Iterator[Row]:
    """One for each page. It leaves out what was not asked for."""
    names = case_names(result.ndim, result.is_stiffness)
    columns: dict[str, Tensor] = {}
    for first, second in combinations_with_replacement(range(len(names)), 2):
        if result.is_stiffness:
            columns[f"C_{names[first]}{names[second]}"] = result.tensor[:, first, second]
        elif first == second or result.tensor[:, first, second].any():
            columns[f"conductivity_{names[first]}{names[second] * (first != second)}"] = result.tensor[:, first, second]
    by_direction = {"tortuosity_factor": result.tortuosity_factor, "formation_factor": result.formation_factor}
    if result.bounds is not None:
        by_direction = {"lower_bound": result.bounds[..., 0], "upper_bound": result.bounds[..., 1]} | by_direction
    by_direction |= {} if result.percolating is None else {"percolating": result.percolating}
    for key, table in by_direction.items():
        columns |= {f"{key}_{name}": column for name, column in zip(DIRECTIONS, table.T, strict=False)}
    columns |= result.engineering_constants | {"corner_contacts": result.corner_contacts, "imbalance": result.imbalance}
    if (principal := result.principal) is not None:
        columns |= {f"principal_value_{number}": column for number, column in enumerate(principal[0].T, 1)}
    if (expansion := result.expansion) is not None:
        columns |= {f"expansion_{name}": column for name, column in zip(names, expansion.T, strict=True)}
    shared: Row = {f"fraction_{label}": fraction for label, fraction in result.phases}
    shared |= {f"threshold_{number}": cut for number, cut in enumerate(result.thresholds, 1)}
    if grid := result.grid:
        shared |= {f"length_{name}": length for name, length in zip(DIRECTIONS, grid.lengths, strict=False)}
    for page in range(len(result.tensor)):
        own = {key: column[page].item() for key, column in columns.items() if not column.isnan().all()}
        yield (
            ({"page": page} if len(result.tensor) > 1 else {})
            | own
            | shared
            | {"unit": result.unit, "scheme": result.scheme}
        )


def _cell(value: Any) -> Any:
    """A spreadsheet would take some text for a formula."""
    if not isinstance(value, str):
        return "" if value is None or math.isnan(value) else value
    text = printable(value)
    return f"'{text}" if text.lstrip()[:1] in tuple("=+-@\uff1d\uff0b\uff0d\uff20") else text


def write_table(path: PathLike, rows: Sequence[Row]) -> None:
    """In UTF-8 with the mark that Excel needs. Text is quoted, so that no other separator splits it."""
    keys, text = list(dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row)), io.StringIO()
    lines: list[list[Any]] = [distinct(keys), *([row.get(key) for key in keys] for row in rows)]
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(map(_cell, line) for line in lines)
    with atomic_write(path) as file:
        file.write(text.getvalue().encode("utf-8-sig"))


def _inside(fields: dict[str, Tensor]) -> Tensor:
    return next((fields[name] for name in _MODULI if name in fields), torch.ones(())) > 0


def _panels(result: Effective, fields: dict[str, Tensor], page: int) -> Iterator[tuple[str, Tensor, Tensor, str]]:
    """A heading, a field, where it counts, and its label."""
    start = f"page {page}, " * (len(result.tensor) > 1)
    name, label = next(one for one in _MODULI.items() if one[0] in fields)
    yield f"{start}material", fields[name][page], _inside(fields)[page], label
    for index, case in enumerate(case_names(result.ndim, result.is_stiffness)):
        if (inside := fields.get(f"domain_{case}")) is None:
            continue
        value = f"{float(result.tensor.detach()[page, index, index]):.4g}"
        if result.is_stiffness:
            yield (
                f"{start}unit strain {case}, stiffness {value}",
                fields[f"von_mises_{case}"][page],
                inside[page],
                "von Mises stress",
            )
            continue
        if result.bounds is not None:
            value += " ({:.4g} to {:.4g})".format(*result.bounds[page, index].tolist())
        if sum(key.startswith("domain_") for key in fields) == 1:
            yield f"{start}along {case}", fields[f"u_{case}"][page, 0], inside[page], "u"
        yield (
            f"{start}along {case}, conductivity {value}",
            length_of(fields[f"flux_{case}"][page : page + 1])[0],
            inside[page],
            "|flux|",
        )


def _figure(result: Effective, fields: dict[str, Tensor], grid: Grid, title: str) -> "Figure":
    pages = [list(_panels(result, fields, 0))]
    pages += [
        list(_panels(result, fields, page))
        for page in range(1, min(len(result.tensor), export.MOST_PANELS // len(pages[0])))
    ]
    if rest := len(result.tensor) - len(pages):
        warnings.warn(f"the picture leaves out the last {rest} pages; .npz holds all", PixelfemWarning, stacklevel=3)
    panels = [panel for page in pages for panel in page]
    figure, parts = rows_of_sections(len(panels), grid, title)
    for (heading, field, inside, label), (part, axes) in zip(panels, parts, strict=True):
        is_material = heading.endswith("material")
        style: dict[str, Any] = {"cmap": "cividis" if is_material else "viridis" if label == "u" else "inferno"}
        extent = show_field(axes, grid, as_array(field), as_array(inside), label, result.unit, not is_material, **style)
        part.suptitle(("; " if grid.ndim == 3 else "\n").join([heading, extent]), fontsize=11)
    return figure


def _write_vti(path: PathLike, result: Effective, fields: dict[str, Tensor], grid: Grid, page: int) -> None:
    sections: dict[str, dict[str, Tensor]] = {"PointData": {}, "CellData": hidden_outside(_inside(fields)[page][None])}
    for name, field in fields.items():
        section = sections["PointData" if field.shape[-grid.ndim :] == grid.shape else "CellData"]
        own = field[page] if field.dim() > grid.ndim + 1 else field[page][None]
        if name.startswith("stress_"):
            section |= {f"{name}.{part}": one[None] for part, one in zip(case_names(grid.ndim, True), own, strict=True)}
        else:
            section[name] = own
    write_grid(path, grid, sections, {"tensor": result.tensor[page]})


def write_effective(path: PathLike, result: Effective, title: str = "") -> None:
    """Writes an `Effective`, atomically, in the format that the name ends with. All but a table need its `fields`.

    - .csv: a row for each page.
    - .npz: the fields by their names, and `tensor`, `spacing` and any `bounds`.
    - .vti: VTK image data. Several pages go to NAME-0.vti, NAME-1.vti and so on.
    - .png, .svg, .pdf: the material, and the flux or stress of each load case. A volume is drawn as three slices.

    Args:
        path: the file.
        result: what `pixelfem.effective` returned.
        title: of a picture.

    Raises:
        InputError: the name has another ending or cannot be written, or the result has no fields.
    """
    export.check_output(path, FORMATS)
    target, fields, grid = Path(path), result.fields, result.grid
    if (suffix := target.suffix.lower()) == ".csv":
        return write_table(path, list(rows_of(result)))
    if fields is None or grid is None:
        raise InputError(f"{path}: this result has no fields; call effective with fields=True")
    if suffix == ".npz":
        tensors = fields | {"tensor": result.tensor} | ({} if result.bounds is None else {"bounds": result.bounds})
        arrays: dict[str, Any] = {name: as_array(tensor) for name, tensor in tensors.items()}
        with atomic_write(path) as file:
            np.savez(file, spacing=grid.steps, **arrays)
    elif suffix == ".vti":
        for page in range(count := len(result.tensor)):
            _write_vti(target.with_stem(f"{target.stem}-{page}") if count > 1 else path, result, fields, grid, page)
    else:
        save_figure(path, _figure(result, fields, grid, title))
