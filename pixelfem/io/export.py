"""Writes results."""

import math
import shutil
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from pixelfem._utils.files import PathLike, atomic_write, require_writable
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.grid.grid import Spacing
from pixelfem.io import plots
from pixelfem.io.drawing import FIGURE_FORMATS, save_figure
from pixelfem.io.vtk import write_vti
from pixelfem.solver.solution import Solution
from pixelfem.solver.status import Status

FORMATS = (".npz", ".vti", *FIGURE_FORMATS)
_ELEMENT_FIELDS = ("flux", "von_mises", "jacobian")
MOST_PANELS = 12
_BYTES_IN_MEMORY = 1 << 25


def check_output(path: PathLike, formats: Sequence[str] = FORMATS) -> None:
    if Path(path).suffix.lower() not in formats:
        raise InputError(f"{path}: results are written as {', '.join(formats)}; end the name with one of those")
    require_writable(path)


def _arrays(solution: Solution, field: str) -> dict[str, NDArray[Any]]:
    u = solution.u.detach().cpu()
    extras = {"std": solution.std, "raw_std": solution.raw_std}
    if field not in ("u", "ux", "uy", "uz", *_ELEMENT_FIELDS, *["std"] * bool(solution.spread)):
        choices = ", ".join(("u", *_ELEMENT_FIELDS))
        raise InputError(f"there is no field {field!r} to store; choose one of: {choices}, or a Bayesian model's std")
    if field in _ELEMENT_FIELDS:
        extras[field] = getattr(solution, field)
    return {
        "u": u.numpy(),
        **{name: extra.detach().cpu().numpy() for name, extra in extras.items() if extra is not None},
        "domain": solution.problem.domain.cpu().expand_as(u)[:, 0].numpy(),
        "converged": solution.converged.cpu().numpy(),
        "status": np.array(solution.status, dtype=f"U{max(map(len, Status))}"),
    }


def write_solution(
    path: PathLike,
    solution: Solution | Iterable[Solution],
    field: str = "u",
    *,
    titles: Sequence[str] = (),
    unit: str = "",
) -> None:
    """Writes results, atomically, in the format that the name ends with.

    - .npz: `u` [B, C, nodes], `domain` [B, nodes], `converged` and `status` [B], `spacing`, `origin`, and for a
      Bayesian prediction `std` and `raw_std`. Batches are joined on disk, never in memory.
    - .vti: VTK image data. Several problems go to NAME-0.vti, NAME-1.vti and so on.
    - .png, .svg, .pdf: a picture of the first 12 problems. A volume is drawn as three slices.

    Args:
        path: the file.
        solution: a `Solution`, or the batches of `Model.stream`.
        field: what a picture shows. An .npz file holds it too, if it is flux, von_mises or jacobian.
        titles: of the problems in a picture. By default several are numbered.
        unit: of length, for a picture's axes.

    Raises:
        InputError: the name has another ending or cannot be written, there is no such field, or the batches of an
            .npz file differ in their grid.
    """
    check_output(path)
    batches, target = [solution] if isinstance(solution, Solution) else solution, Path(path)
    singles = (batch[index] for batch in batches for index in range(len(batch)))
    if target.suffix.lower() == ".npz":
        _write_npz(path, batches, field)
    elif target.suffix.lower() == ".vti":
        head = list(islice(singles, 2))
        for index, single in enumerate(chain(head, singles)):
            write_vti(target.with_stem(f"{target.stem}-{index}") if len(head) > 1 else path, single)
    else:
        shown = list(islice(singles, MOST_PANELS))
        numbered = [f"problem {index}" * (len(shown) > 1) for index in range(len(shown))]
        save_figure(path, plots.overview(shown, field, [*titles, *numbered[len(titles) :]][: len(shown)], unit))
        if rest := sum(1 for _ in singles):
            warnings.warn(f"{path} leaves out the last {rest} problems; .npz holds all", PixelfemWarning, stacklevel=2)


def _write_npz(path: PathLike, batches: Iterable[Solution], field: str) -> None:
    folder = str(Path(path).parent)
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive, ExitStack() as stack:
        spools: dict[str, IO[bytes]] = {}
        headers: dict[str, dict[str, Any]] = {}
        spacing: Spacing = math.nan
        origin: tuple[float, ...] = (0.0, 0.0)
        count = 0
        for part in batches:
            for name, array in _arrays(part, field).items():
                header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape[1:]}
                if name not in spools:
                    spools[name] = stack.enter_context(SpooledTemporaryFile(_BYTES_IN_MEMORY, dir=folder))
                is_moved = count and (part.problem.spacing, part.problem.origin) != (spacing, origin)
                if headers.setdefault(name, header) != header or is_moved:
                    raise InputError(
                        f"{path}: the batches differ in grid, origin or dtype; write them to separate files"
                    )
                spools[name].write(array.tobytes())
            count, spacing, origin = count + len(part), part.problem.spacing, part.problem.origin
        for name, spool in spools.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array_header_1_0(entry, headers[name] | {"shape": (count, *headers[name]["shape"])})
                spool.seek(0)
                shutil.copyfileobj(spool, entry)
        for name, fact in (("spacing", spacing), ("origin", origin)):
            with archive.open(f"{name}.npy", "w") as entry:
                np.save(entry, fact)
