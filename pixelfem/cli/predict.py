from collections import deque
from typing import Any

import click

from pixelfem._utils.files import about
from pixelfem._utils.ledger import refuse_replacing
from pixelfem._utils.progress import working
from pixelfem.cli.common import Summary, captions, named_dataset, problem_options, result_options
from pixelfem.errors import InputError
from pixelfem.io import open_problems, write_solution
from pixelfem.io.export import check_output
from pixelfem.io.reading import is_marker_array, load
from pixelfem.solver.solution import Solution
from pixelfem.training.loading import SHIPPED, load_model


@click.command()
@problem_options
@click.option("--model", "model_path", required=True, metavar="MODEL", help=f"A file, or: {', '.join(SHIPPED)}.")
@click.option("--tol", type=float, help="Refine until the estimated RMS error, in the units of u, is at most this.")
@click.option("--no-check", is_flag=True, help="Skip the error estimate. The status is then: unchecked.")
@result_options
def predict(
    file: str,
    physics: str | None,
    model_path: str,
    tol: float | None,
    no_check: bool,
    outputs: tuple[str, ...],
    field: str,
    as_json: bool,
    **reading: Any,
) -> None:
    """Predict the solutions of FILE: a problem file, a marker array of any length, or a dataset such as t2.

    A marker array's physics defaults to the one that the model was trained on.
    """
    for output in outputs:
        check_output(output)
    model, problems, loaded = load_model(model_path), named_dataset(file, physics, **reading), None
    if isinstance(problems, list):
        raise InputError(f"{file}: this dataset mixes grids, which one output cannot hold; choose another")
    if problems is None and is_marker_array(file):
        problems = open_problems(file, physics or model.physics, **reading)
    elif problems is None:
        problems = (loaded := load(file, physics, **reading)).problem
    refuse_replacing(outputs)
    first, summary = problems[:1], Summary(loaded, field)
    with about(f"{file} with {model_path}"):
        model.network.check(first)
    with working("predicting", len(problems)) as bar:

        def counted(solution: Solution) -> Solution:
            bar.update(len(solution))
            return summary.add(solution)

        stream = map(counted, model.stream(problems, tol, check=not no_check))
        batches = list(stream) if len(outputs) > 1 else stream
        for output in outputs:
            write_solution(output, batches, field, **captions(file, len(problems), loaded))
        deque(stream, maxlen=0)  # without an output, nothing has drawn on it yet
    summary.print(outputs, as_json)
