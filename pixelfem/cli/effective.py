import re
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from pixelfem._utils import ledger
from pixelfem._utils.limits import is_out_of_memory
from pixelfem.api.effective import effective as effective_of
from pixelfem.cli.board import Board
from pixelfem.cli.common import json_option, keep_finished, print_json
from pixelfem.cli.scans import by_phase, numbers_of, scan_options
from pixelfem.errors import ConvergenceError, InputError, PixelfemWarning
from pixelfem.grid.grid import DIRECTIONS
from pixelfem.homogenisation.effective import Interrupted
from pixelfem.homogenisation.result import Effective
from pixelfem.io.effective_files import FORMATS, rows_of, write_effective, write_table
from pixelfem.io.export import check_output
from pixelfem.io.folders import files_of, is_pattern, template_of
from pixelfem.io.text import printable
from pixelfem.materials.base import ELEMENTS

# All that is printed or tabled of one image, in terms that JSON has.
Report = dict[str, Any]


def _facts(result: Effective, is_batch: bool, periodic: bool) -> dict[str, Any]:
    def listed(tensor: Any) -> Any:
        return (tensor if is_batch else tensor[0]).tolist()

    def by_direction(table: Any) -> dict[str, Any]:
        return {name: listed(table[:, index]) for index, name in enumerate(DIRECTIONS[: result.ndim])}

    facts = by_direction(result.tensor.diagonal(0, 1, 2)) | {"converged": bool(result.converged.all())}
    if result.is_stiffness or periodic:
        facts["stiffness" if result.is_stiffness else "conductivity"] = listed(result.tensor)
    names = ["percolates", "percolating"] + ["formation_factor", "tortuosity_factor"] * (not result.is_stiffness)
    facts |= {name: by_direction(getattr(result, name)) for name in names + ["bounds"] * (result.bounds is not None)}
    if (principal := result.principal) is not None:
        facts["principal_values"], facts["principal_directions"] = map(listed, principal)
    if result.expansion is not None:
        facts["expansion"] = listed(result.expansion)
    if constants := result.engineering_constants:
        facts["engineering_constants"] = {name: listed(value) for name, value in constants.items()}
    facts |= {name: listed(getattr(result, name)) for name in ("corner_contacts", "imbalance", "iterations")}
    facts |= {"phases": dict(result.phases), "thresholds": list(result.thresholds), "scheme": result.scheme}
    return facts | {"lengths": list(result.grid.lengths) if result.grid else None, "unit": result.unit}


def _note_inputs(images: Sequence[str]) -> None:
    """The fields of one image must not replace another that has yet to be read."""
    for path in map(Path, images):
        with suppress(InputError, OSError):  # that image's own turn will report it
            for file in files_of(path) if path.is_dir() or is_pattern(path) else [path]:
                if file == path or file.suffix.lower() == ".png":
                    ledger.note_read(file)


def _own_names(images: Sequence[str], outputs: Sequence[str], has_pages: bool) -> list[list[str]]:
    """The files for each image's fields. With several images, each adds its name, and then a page its number."""
    stems = [Path(image).stem.strip("*?") for image in images]
    folded = {stem.casefold() for stem in stems}
    looks_like_a_page = any(re.sub(r"-\d+$", "", stem) in folded - {stem} for stem in folded)
    if len(folded) < len(stems) or (has_pages and looks_like_a_page):
        stems = [f"{index}-{stem}" for index, stem in enumerate(stems)]
    paths = [Path(output) for output in outputs if Path(output).suffix.lower() != ".csv"]
    return [
        [str(path.with_stem(f"{path.stem}-{stem}") if len(stems) > 1 else path) for path in paths] for stem in stems
    ]


def _in_plain_terms(image: str, result: Effective, outputs: list[str], options: dict[str, Any]) -> Report:
    return {
        "file": image,
        "text": str(result),
        "facts": _facts(result, options["page"] == "all", options["periodic"]),
        "rows": [{"file": image, **row, "error": ""} for row in rows_of(result)],
        "outputs": outputs,
        "status": 0,
        "ndim": result.ndim,
    }


def _report(image: str, outputs: list[str], options: dict[str, Any]) -> Report:
    """Solves one image and writes its fields."""
    result, page = effective_of(image, fields=bool(outputs), **options), options["page"]
    try:
        for output in outputs:
            write_effective(output, result, Path(image).name + f", page {page}" * isinstance(page, int))
    except KeyboardInterrupt as interrupt:
        raise Interrupted(result) from interrupt
    return _in_plain_terms(image, result, outputs, options)


def _report_or_failure(image: str, outputs: list[str], options: dict[str, Any]) -> Report:
    """One bad file of several does not stop the others. Its warnings name it."""
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            report = _report(image, outputs, options)
        except (InputError, ConvergenceError, OSError, MemoryError, RuntimeError) as error:
            if not (isinstance(error, InputError | ConvergenceError | OSError) or is_out_of_memory(error)):
                raise
            cause = "out of memory; crop it" if is_out_of_memory(error) else str(error).removeprefix(f"{image}: ")
            click.echo(f"pixelfem: {printable(image)}: {cause}", err=True)
            report = {"text": f"failed: {cause}", "facts": {"error": cause}, "rows": [{"file": image, "error": cause}]}
            report |= {"file": image, "outputs": [], "status": 2 if isinstance(error, InputError) else 1, "ndim": 0}
    for warning in said or ():
        if issubclass(warning.category, PixelfemWarning):
            warnings.warn(f"{printable(image)}: {warning.message}", PixelfemWarning, stacklevel=2)
    return report


@click.command()
@click.argument("image", nargs=-1, required=True)
@click.option(
    "--phase",
    "phases",
    multiple=True,
    required=True,
    metavar="PIXELS=AMOUNT",
    help="A conductivity, or a Young's modulus. PIXELS is a value, LOW:HIGH or #rrggbb; under a threshold also dark, "
    "class1 or bright. A range can map to FROM:TO. Unlisted pixels are absent.",
)
@click.option(
    "--poisson", multiple=True, metavar="[PIXELS=]RATIO", help="Of all phases or of each. Gives the stiffness."
)
@click.option("--plane", type=click.Choice(["strain", "stress"]), default="strain", show_default=True)
@click.option(
    "--element",
    type=click.Choice(ELEMENTS),
    default="standard",
    show_default=True,
    help="The enhanced one does not lock.",
)
@click.option(
    "--expansion", multiple=True, metavar="[PIXELS=]AMOUNT", help="Thermal, of all phases or of each. Gives the cell's."
)
@click.option(
    "--smooth", is_flag=True, help="A grey between two phases is a pixel with some of each. It gives no bounds."
)
@click.option("--periodic", is_flag=True, help="A periodic cell, instead of fixed sides.")
@click.option("--axis", type=click.Choice([*DIRECTIONS, "all"], case_sensitive=False), default="all", show_default=True)
@click.option(
    "--scheme",
    type=click.Choice(["fem", "fvm"], case_sensitive=False),
    default="fem",
    show_default=True,
    help="Finite elements, or for a conductivity finite volumes.",
)
@click.option("--no-bounds", is_flag=True, help="Skip the other scheme, which brackets a conductivity.")
@click.option(
    "--tol", type=float, help="The relative error that the iteration may leave.  [default: 1e-8 for a volume]"
)
@click.option("--refine", type=int, default=1, show_default=True, help="Elements along each pixel or voxel.")
@click.option(
    "--cut-corners", is_flag=True, help="Refine, and trim the contacts of pixels that touch at a corner only."
)
@scan_options
@click.option(
    "-o",
    "--output",
    "outputs",
    multiple=True,
    metavar="OUT",
    help=f"A file to write: {', '.join(FORMATS)}. May be repeated.",
)
@json_option
def effective(
    image: tuple[str, ...],
    phases: tuple[str, ...],
    poisson: tuple[str, ...],
    expansion: tuple[str, ...],
    no_bounds: bool,
    outputs: tuple[str, ...],
    as_json: bool,
    **options: Any,
) -> None:
    """Effective conductivity or stiffness of images and volumes.

    IMAGE is a file, a folder of slices, or a pattern of them in quotes. Each gets its own result, and under torchrun
    the processes share them out.
    """
    for name, amounts in (("poisson", poisson), ("expansion", expansion)):
        is_shared = len(amounts) == 1 and "=" not in amounts[0]
        options[name] = numbers_of(amounts[0], amounts[0]) if is_shared else by_phase(amounts) or None
    options |= {"phases": by_phase(phases), "bounds": not (no_bounds or poisson or options["smooth"])}
    for output in outputs:
        check_output(output, FORMATS)
    tables = [output for output in outputs if output.lower().endswith(".csv")]
    names = _own_names(image, outputs, options["page"] == "all")
    _note_inputs(image)
    ledger.refuse_replacing([*tables, *(name for own in names for name in own)])
    board, is_one = Board(len(image)), len(image) == 1
    shows_at_once, index = not as_json and board.size == 1, 0

    def show(report: Report) -> None:
        click.echo(report["text"] if is_one else f"{printable(report['file'])}:\n{report['text']}\n")

    def show_the_rest(reports: list[Report]) -> None:
        if as_json:
            every = [{"file": report["file"], **report["facts"]} for report in reports]
            print_json(reports[0]["facts"] if is_one else every)
        elif not shows_at_once:
            for report in reports:
                show(report)

    try:
        for index in board.own_jobs:
            report = (_report if is_one else _report_or_failure)(image[index], names[index], options)
            board.post(index, report)
            if shows_at_once:
                show(report)
        if board.rank:
            return
        reports = board.finished()
        for table in tables:
            write_table(table, [row for report in reports for row in report["rows"]])
    except KeyboardInterrupt as interrupt:
        if isinstance(interrupt, Interrupted):
            board.post(index, report := _in_plain_terms(image[index], interrupt.finished, [], options))
            if shows_at_once:
                show(report)
        reports = board.posted()
        if reports and not board.rank:
            show_the_rest(reports)
        # Each process writes all that it finds, since any of the others may have been killed.
        raise keep_finished(tables, [row for report in reports for row in report["rows"]]) from None
    show_the_rest(reports)
    if not as_json and (written := [*(name for report in reports for name in report["outputs"]), *tables]):
        click.echo(f"wrote {', '.join(written)}")
    flat = Counter(template_of(Path(name)) for name, report in zip(image, reports, strict=True) if report["ndim"] == 2)
    if not (as_json or tables) and max(flat.values(), default=0) > 4:
        click.echo("each file was solved on its own; for one volume, name their folder, or put the pattern in quotes")
    if status := max(report["status"] for report in reports):
        raise SystemExit(status)
