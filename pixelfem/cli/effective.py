import warnings
from collections import Counter
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import click
import torch

from pixelfem._utils.limits import is_out_of_memory
from pixelfem.api.effective import effective as effective_of
from pixelfem.cli.common import json_option, print_json, refuse_overwriting
from pixelfem.cli.scans import by_phase, numbers_of, scan_options
from pixelfem.errors import ConvergenceError, InputError, PixelfemWarning
from pixelfem.grid.grid import DIRECTIONS
from pixelfem.homogenisation.result import Effective
from pixelfem.io.effective_files import FORMATS, rows_of, write_effective, write_table
from pixelfem.io.export import check_output
from pixelfem.io.folders import template_of
from pixelfem.io.text import printable
from pixelfem.materials.base import ELEMENTS
from pixelfem.training.group import join

# One process may have a large volume left when the others are done.
_PATIENCE = timedelta(days=7)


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
    if result.expansion is not None:
        facts["expansion"] = listed(result.expansion)
    if constants := result.engineering_constants:
        facts["engineering_constants"] = {name: listed(value) for name, value in constants.items()}
    facts |= {name: listed(getattr(result, name)) for name in ("corner_contacts", "imbalance", "iterations")}
    facts |= {"phases": dict(result.phases), "thresholds": list(result.thresholds), "scheme": result.scheme}
    return facts | {"lengths": list(result.grid.lengths) if result.grid else None, "unit": result.unit}


def _own_names(images: Sequence[str], outputs: Sequence[str]) -> list[list[str]]:
    """The files for each image's fields. With several images, each adds its name."""
    stems = [Path(image).stem.strip("*?") for image in images]
    if len(set(stems)) < len(stems):
        stems = [f"{index}-{stem}" for index, stem in enumerate(stems)]
    paths = [Path(output) for output in outputs if Path(output).suffix.lower() != ".csv"]
    return [
        [str(path.with_stem(f"{path.stem}-{stem}") if len(stems) > 1 else path) for path in paths] for stem in stems
    ]


def _report(image: str, outputs: list[str], options: dict[str, Any]) -> dict[str, Any]:
    """Solves one image and writes its fields. Returns all that is printed or tabled, in plain terms."""
    result, page = effective_of(image, fields=bool(outputs), **options), options["page"]
    for output in outputs:
        write_effective(output, result, Path(image).name + f", page {page}" * isinstance(page, int))
    facts = _facts(result, page == "all", options["periodic"])
    rows = [{"file": image, **row, "error": ""} for row in rows_of(result)]
    return {"text": str(result), "facts": facts, "rows": rows, "outputs": outputs, "status": 0, "ndim": result.ndim}


def _report_or_failure(image: str, outputs: list[str], options: dict[str, Any]) -> dict[str, Any]:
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
            report |= {"outputs": [], "status": 2 if isinstance(error, InputError) else 1, "ndim": 0}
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
    tables, names = [output for output in outputs if output.lower().endswith(".csv")], _own_names(image, outputs)
    refuse_overwriting([*tables, *(name for own in names for name in own)], image)
    group, is_one = join(torch.device("cpu"), _PATIENCE), len(image) == 1
    shows_at_once, reports = not as_json and group.size == 1, []

    def show(name: str, report: dict[str, Any]) -> None:
        click.echo(report["text"] if is_one else f"{printable(name)}:\n{report['text']}\n")

    try:
        for index in range(group.rank, len(image), group.size):
            reports.append(report := (_report if is_one else _report_or_failure)(image[index], names[index], options))
            if shows_at_once:
                show(image[index], report)
    except KeyboardInterrupt:
        for table in tables if reports and group.size == 1 else ():  # what is done so far
            write_table(table, [row for report in reports for row in report["rows"]])
        raise
    shares = group.gathered(reports)
    if not group.is_writer:
        return
    reports = [shares[index % group.size][index // group.size] for index in range(len(image))]
    for table in tables:
        write_table(table, [row for report in reports for row in report["rows"]])
    if as_json:
        every = [{"file": name, **report["facts"]} for name, report in zip(image, reports, strict=True)]
        print_json(reports[0]["facts"] if is_one else every)
    for name, report in zip(image, reports, strict=True) if not (as_json or shows_at_once) else ():
        show(name, report)
    if not as_json and (written := [*(name for report in reports for name in report["outputs"]), *tables]):
        click.echo(f"wrote {', '.join(written)}")
    flat = Counter(template_of(Path(name)) for name, report in zip(image, reports, strict=True) if report["ndim"] == 2)
    if not (as_json or tables) and max(flat.values(), default=0) > 4:
        click.echo("each file was solved on its own; for one volume, name their folder, or put the pattern in quotes")
    if status := max(report["status"] for report in reports):
        raise SystemExit(status)
