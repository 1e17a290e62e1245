from pathlib import Path
from typing import Any

import click

from pixelfem._utils.ledger import allow_rewriting
from pixelfem.nn.losses import LOSSES
from pixelfem.reproduce import EXPERIMENTS, Settings, running, scoring
from pixelfem.training.recipe import RECIPES


@click.command(epilog=f"\b\nExperiments:\n{chr(10).join(f'  {name}' for name in EXPERIMENTS)}")
@click.argument("name", type=click.Choice([*EXPERIMENTS, "all"], case_sensitive=False), metavar="NAME|all")
@click.option("--minutes", type=float, help="Of training, for all the networks of one experiment together.")
@click.option("--steps", type=int, help="Instead of minutes, for each network.")
@click.option("--recipe", type=click.Choice(list(RECIPES)), default="default", show_default=True)
@click.option("--loss", type=click.Choice(list(LOSSES)), help="In place of the recipe's.")
@click.option("--seed", type=int, default=0, show_default=True)
@click.option("--device", default="cpu", show_default=True, help="Such as cuda or mps.")
@click.option(
    "-o", "--output", required=True, metavar="DIRECTORY", help="With all, each experiment gets a folder in it."
)
def reproduce(name: str, output: str, device: str, **options: Any) -> None:
    """Run one of the paper's experiments, or all. The same command continues a run that was stopped."""
    allow_rewriting()
    for one in EXPERIMENTS if name == "all" else [name]:
        rows = running.reproduce(one, Path(output, one if name == "all" else ""), Settings(**options), device)
        click.echo(f"## {one}\n\n{scoring.table(rows)}")
