from contextlib import nullcontext
from typing import Any

import click

from pixelfem._utils.files import about
from pixelfem._utils.ledger import refuse_replacing
from pixelfem._utils.progress import working
from pixelfem.cli.common import Summary, captions, problem_options, result_options
from pixelfem.io import write_solution
from pixelfem.io.export import check_output
from pixelfem.io.reading import load
from pixelfem.solver import mesh_error
from pixelfem.solver.linear import METHODS
from pixelfem.solver.solve import Solver


@click.command()
@problem_options
@click.option("--rtol", type=float, default=1e-8, show_default=True, help="Of the residual's norm at the zero guess.")
@click.option("--method", type=click.Choice(METHODS), default="auto", show_default=True)
@click.option(
    "--keep-going", is_flag=True, help="Write the result even if some problems fail. The exit status is then 1."
)
@click.option(
    "--check-mesh", is_flag=True, help="Solve again on finer grids, and say how far each flow and peak moves."
)
@result_options
def solve(
    file: str,
    rtol: float,
    method: str,
    keep_going: bool,
    check_mesh: bool,
    outputs: tuple[str, ...],
    field: str,
    as_json: bool,
    **reading: Any,
) -> None:
    """Solve FILE exactly: a problem file, or a marker array."""
    for output in outputs:
        check_output(output)
    loaded = load(file, **reading)
    refuse_replacing(outputs)
    problem, summary = loaded.problem, Summary(loaded, field)
    with about(file), working("solving"):
        solution = summary.add(
            Solver(problem, method=method).solve(rtol=rtol, on_failure="return" if keep_going else "raise")
        )
    for output in outputs:
        write_solution(output, solution, field, **captions(file, len(problem), loaded))
    if solution.converged.all():
        summary.add_peak(solution)
        with about(file), working("checking the mesh") if check_mesh else nullcontext():
            summary.mesh = mesh_error.check_mesh(solution, rtol=rtol) if check_mesh else None
    summary.print(outputs, as_json)
    if not solution.converged.all():
        raise SystemExit(1)
