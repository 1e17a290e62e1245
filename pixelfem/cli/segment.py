from pathlib import Path
from typing import Any

import click

from pixelfem._utils.files import about
from pixelfem._utils.ledger import refuse_replacing
from pixelfem.cli.common import json_option, print_json
from pixelfem.cli.scans import by_phase, scan_options
from pixelfem.io import phases as sorting
from pixelfem.io.drawing import FIGURE_FORMATS, save_figure
from pixelfem.io.export import check_output
from pixelfem.io.guessing import guess_phases
from pixelfem.io.images import read_scan
from pixelfem.io.preparing import describe, prepared, segmentation_figure
from pixelfem.io.value_scale import in_meant_numbers


@click.command()
@click.argument("image")
@click.option("--phase", "phases", multiple=True, metavar="PIXELS", help="As for effective.  [default: a guess]")
@scan_options
@click.option(
    "-o", "--output", "outputs", multiple=True, metavar="OUT", help=f"A picture: {', '.join(FIGURE_FORMATS)}."
)
@json_option
def segment(
    image: str,
    phases: tuple[str, ...],
    threshold: Any,
    denoise: bool,
    spacing: Any,
    outputs: tuple[str, ...],
    as_json: bool,
    **reading: Any,
) -> None:
    """Show how an image or a volume is read and split into phases, without solving anything."""
    for output in outputs:
        check_output(output, FIGURE_FORMATS)
    selectors = list(by_phase(tuple(phase if "=" in phase else f"{phase}=1" for phase in phases)))
    scan = read_scan(image, is_size_given=spacing is not None, **reading)
    refuse_replacing(outputs)
    with about(image):
        scan, chosen = prepared(in_meant_numbers(scan, selectors, threshold), spacing, denoise), threshold
        if not selectors:
            selectors, guessed = guess_phases(scan, threshold)
            is_otsu = isinstance(threshold, str)
            chosen = f"otsu:{len(selectors)}" if is_otsu else guessed
        segmentation = sorting.segment(scan, selectors, chosen, option="--threshold ")
    page = 0 if reading["page"] == "all" else reading["page"]
    for output in outputs:
        save_figure(
            output, segmentation_figure(scan, segmentation, Path(image).name + f", page {page}" * (page is not None))
        )
    if as_json:
        facts = {"shape": scan.shape[-scan.ndim :], "spacing": scan.spacing, "unit": scan.unit}
        print_json(
            facts | {"thresholds": list(segmentation.cuts), "phases": dict(segmentation.phases), "outputs": outputs}
        )
        return
    click.echo(describe(scan, segmentation) + f"\nwrote {', '.join(outputs)}" * bool(outputs))
