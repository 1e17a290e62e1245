import re
from pathlib import Path
from typing import Any

import click

from pixelfem.cli.scans import scan_options
from pixelfem.io.template import write_template
from pixelfem.materials.paper import PHYSICS


@click.command()
@click.argument("image")
@click.option("--physics", type=click.Choice(PHYSICS), default=PHYSICS[0], show_default=True)
@click.option("--force", is_flag=True, help="Replace an existing file.")
@click.option("-o", "--output", metavar="FILE", help="[default: the image's name, with .toml]")
@scan_options
def init(image: str, physics: str, force: bool, output: str | None, **options: Any) -> None:
    """Write a commented problem file for an image or a volume, to start from."""
    source = Path(image) if Path(image).name not in ("", "..") else Path(image).resolve()
    stem = source.stem if source.exists() else re.sub(r"[*?[\]]", "", source.stem).strip("_-. ") or "slices"
    output = output or str(source.parent / f"{stem}.toml")
    click.echo(write_template(output, image, physics, replace=force, **options))
    click.echo(f"wrote {output}")
