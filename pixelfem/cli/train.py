from dataclasses import replace
from typing import Any

import click

from pixelfem._utils import ledger
from pixelfem._utils.files import require_writable
from pixelfem._utils.process import is_writer
from pixelfem.bayes import Bayes
from pixelfem.cli.common import named_dataset, problem_options
from pixelfem.io.family_file import FamilyFile
from pixelfem.io.reading import has_ranges, load
from pixelfem.nn.losses import LOSSES
from pixelfem.training.loading import SHIPPED
from pixelfem.training.recipe import OPTIMIZERS, RECIPES
from pixelfem.training.train import NETWORKS
from pixelfem.training.train import train as train_on


@click.command()
@problem_options
@click.option("--minutes", type=float, help="How long to train.  [default: 1]")
@click.option("--steps", type=int, help="Instead of minutes, for a run that repeats exactly.")
@click.option("--seed", type=int, default=0, show_default=True)
@click.option("--network", type=click.Choice(NETWORKS), help="[default: multilevel, or a family's own]")
@click.option("--start", metavar="MODEL", help="A model to fine-tune: a file or a shipped name.")
@click.option("--bayes", is_flag=True, help="Train a Bayesian model, whose predictions have a spread.")
@click.option("--cold", is_flag=True, help="With --bayes: start from random means, not from a deterministic network.")
@click.option("--recipe", type=click.Choice(list(RECIPES)), default="default", show_default=True)
@click.option("--loss", type=click.Choice(list(LOSSES)), help="In place of the recipe's.")
@click.option("--optimizer", type=click.Choice(OPTIMIZERS), help="In place of the recipe's or the network's.")
@click.option("--learning-rate", type=float, help="In place of the recipe's or the network's.")
@click.option("--batch-size", type=int, help="[default: from the grid's size]")
@click.option(
    "--active", is_flag=True, help="Draw half of each batch from the problems with the largest error estimates."
)
@click.option("--device", default="cpu", show_default=True, help="Such as cuda or mps.")
@click.option("--resume", is_flag=True, help="Continue from MODEL.checkpoint, to the same length or a greater one.")
@click.option("-o", "--output", required=True, metavar="MODEL", help="The model file to write.")
def train(file: str, physics: str | None, output: str, device: str, **options: Any) -> None:
    """Train a neural solver, without labels, on the problems in FILE or on a dataset: d1, d2, d3, d2-sample, load-path,
    l-shape, mixed-diffusion, mixed-elasticity, hard-elasticity or grains-sample. A problem file with ranges is a
    family, which `pixelfem sweep` then answers.

    The run's state is kept in MODEL.checkpoint. Ctrl-C and SIGTERM save it. Under torchrun, the processes share each
    batch.
    """
    reading = {name: options.pop(name) for name in ("value_range", "load_range")}
    problems: Any
    if named_dataset(file, physics, **reading) is not None:
        problems, segmentation = file, None
    elif has_ranges(file, **reading):
        problems, segmentation = (opened := FamilyFile(file, physics)).family, opened.middle.segmentation
    else:
        problems, segmentation, *_ = load(file, physics, **reading)
    if segmentation and is_writer():
        click.echo(segmentation.describe())
    choices = {name: options.pop(name) for name in ("optimizer", "learning_rate", "batch_size", "active")}
    changes = {name: choice for name, choice in choices.items() if choice is not None}
    options["recipe"] = replace(RECIPES[options["recipe"]], **changes)
    if options.pop("cold"):
        options["bayes"] = Bayes(cold=True)
    require_writable(output)
    if options["start"] and options["start"] not in SHIPPED:
        ledger.note_read(options["start"])
    checkpoint = f"{output}.checkpoint"
    ledger.refuse_replacing([output, checkpoint])
    ledger.allow_rewriting()
    model = train_on(problems, device=device, checkpoint=checkpoint, **options)
    model.save(output)
    if is_writer():
        losses = ", ".join(f"{part} loss {loss:.6g}" for part, loss in model.report["loss"].items())
        click.echo(f"wrote {output}: {model}, {model.report['seconds']:.0f} s, {losses}")
