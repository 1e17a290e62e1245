import math
from collections import deque
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch

from pixelfem._utils.files import about
from pixelfem._utils.ledger import refuse_replacing
from pixelfem._utils.progress import working
from pixelfem.cli.common import captions, keep_finished, print_json, result_options
from pixelfem.errors import InputError
from pixelfem.grid.grid import DIRECTIONS
from pixelfem.io import write_solution
from pixelfem.io.effective_files import FORMATS, Row, write_table
from pixelfem.io.export import MOST_PANELS, check_output
from pixelfem.io.family_file import FamilyFile
from pixelfem.io.quantities import extremes
from pixelfem.io.text import distinct
from pixelfem.io.toml_tables import nearest
from pixelfem.nn.model import chunks
from pixelfem.problem.family import Family
from pixelfem.problem.problem import Problem
from pixelfem.solver.solution import Solution
from pixelfem.solver.solve import solve
from pixelfem.solver.status import count_statuses
from pixelfem.training.families import Members
from pixelfem.training.fingerprint import require_same_family
from pixelfem.training.loading import load_model

MOST_MEMBERS = 1_000_000
_PRINTED_ROWS = 40


def _numbers(setting: str, text: str) -> np.ndarray:
    try:
        if text.count(":") == 2:
            low, high, count = text.split(":")
            numbers = np.linspace(float(low), float(high), min(int(count), MOST_MEMBERS + 1))
        else:
            numbers = np.array([float(text)])
    except ValueError:
        numbers = np.zeros(0)
    if not len(numbers) or not np.isfinite(numbers).all():
        raise InputError(f"--set {setting}: write NAME=NUMBER or NAME=LOW:HIGH:COUNT, with decimal points")
    return numbers


def _table(family: Family, settings: tuple[str, ...], points: int) -> np.ndarray:
    """[members, P], with the last parameter changing fastest."""
    axes = {
        name: np.linspace(*ends, points) if points > 1 else np.mean([ends], 1) for name, ends in family.ranges.items()
    }
    names = [setting.partition("=")[0].strip() for setting in settings]
    for name, setting in zip(names, settings, strict=True):
        if names.count(name) > 1:
            raise InputError(f"--set names {name} twice; give it once, as NAME=LOW:HIGH:COUNT for several numbers")
        if name not in axes:
            raise InputError(f"--set {setting}: the file has no range called {name!r}; {nearest(name, list(axes))}")
        axes[name] = _numbers(setting, setting.partition("=")[2])
    if math.prod(map(len, axes.values())) > MOST_MEMBERS:
        raise InputError(f"that is more than {MOST_MEMBERS:,} members; lower --points, or fix some with --set")
    places = np.arange(math.prod(map(len, axes.values())))
    columns = []
    for axis in reversed(axes.values()):
        places, index = np.divmod(places, len(axis))
        columns.append(axis[index])
    return np.column_stack(columns[::-1])


def _rows(solution: Solution, middle: Problem, field: str, is_checked: bool) -> list[Row]:
    """The `middle` member decides on the columns, so that every batch has the same."""
    problem = solution.problem
    columns: dict[str, torch.Tensor] = {}
    assert problem._member is not None
    kind, parts = ("flow", [""]) if problem.components == 1 else ("force", DIRECTIONS[: problem.components])
    for name, totals in solution.flow.items():
        if is_point := int((region := middle.boundaries[name]).nodes.sum()) == 1:
            at_point = torch.where(problem.boundaries[name].nodes[:, None], solution.u, 0).flatten(2).sum(2)
            columns |= {f"u{part} at {name}": column for part, column in zip(parts, at_point.T, strict=True)}
        if not is_point or region.held.any() or region.load.any():
            labels = (f"{kind} {part}".strip() + f" at {name}" for part in parts)
            columns |= dict(zip(labels, totals.T, strict=True))
    if problem.periodic and problem.components == 1:
        columns |= {f"mean flux {name}": column for name, column in zip(DIRECTIONS, solution.mean_flux.T, strict=False)}
    elif problem.periodic:
        stress = solution.mean_stress
        for i, j in product(range(problem.components), repeat=2):
            if i <= j or not problem.material.linear:
                columns[f"mean stress {DIRECTIONS[i]}{DIRECTIONS[j]}"] = stress[:, i, j]
    rows = []
    for index, numbers in enumerate(problem._member.numbers.tolist()):
        row: Row = dict(zip(problem._member.names, numbers, strict=True))
        label, found = extremes(solution[index], field)
        facts: Row = {"status": solution.status[index]}
        facts |= {"estimated RMS error": float(solution.error_estimate[index])} if is_checked else {}
        facts |= {f"largest {label}": found[-1].value if found else math.nan}
        facts |= {name: float(column[index]) for name, column in columns.items()}
        rows.append(row | {name + " of the result" * (name in row): fact for name, fact in facts.items()})
    return rows


def _print(rows: list[Row]) -> None:
    lines = [distinct(rows[0])]
    lines += [
        [f"{cell:.5g}" if isinstance(cell, float) else cell for cell in row.values()] for row in rows[:_PRINTED_ROWS]
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        click.echo("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)))
    if len(rows) > _PRINTED_ROWS:
        click.echo(f"and {len(rows) - _PRINTED_ROWS:,} more, which -o TABLE.csv or --json gives")


@click.command()
@click.argument("file")
@click.option("--model", "model_path", metavar="MODEL", help="From `pixelfem train FILE`.  [default: the exact solver]")
@click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="NAME=NUMBER|LOW:HIGH:COUNT",
    help="The numbers that one parameter takes. May be repeated.",
)
@click.option(
    "--points", type=click.IntRange(1, MOST_MEMBERS), default=3, show_default=True, help="Along each other range."
)
@click.option("--tol", type=float, help="Refine a model's answers until their estimated RMS error is at most this.")
@click.option("--no-check", is_flag=True, help="Skip a model's error estimate, which takes most of the time.")
@result_options
def sweep(
    file: str,
    model_path: str | None,
    settings: tuple[str, ...],
    points: int,
    tol: float | None,
    no_check: bool,
    outputs: tuple[str, ...],
    field: str,
    as_json: bool,
) -> None:
    """Answer every combination of the parameters of FILE, a problem file with ranges, and print a row for each.

    -o TABLE.csv writes those rows. The exit status is 1 if the exact solver fails on a member.
    """
    for output in outputs:
        check_output(output, FORMATS)
    opened, model = FamilyFile(file), load_model(model_path) if model_path else None
    refuse_replacing(outputs)
    family, rows, statuses = opened.family, [], []
    members = Members(family, table := _table(family, settings, points))
    batches = chunks(members)
    if model:
        with about(f"{file} with {model_path}"):
            model.network.check(members[:1])
            require_same_family(model, family)

    def solutions() -> Iterator[Solution]:
        exact = (solve(batch, on_failure="return") for batch in batches)
        with working("sweeping", len(table)) as bar:
            for solution in model.stream(batches, tol, check=not no_check) if model else exact:
                rows.extend(_rows(solution, opened.middle.problem, field, bool(model) and not no_check))
                statuses.extend(solution.status)
                bar.update(len(solution))
                yield solution

    for_fields = [output for output in outputs if Path(output).suffix.lower() != ".csv"]
    tables = [output for output in outputs if output not in for_fields]
    titles = [
        ", ".join(f"{name} {number:.3g}" for name, number in zip(family.ranges, row, strict=True))
        for row in table[:MOST_PANELS].tolist()
    ]
    try:
        stream: Any = list(solutions()) if len(for_fields) > 1 else solutions()
        for output in for_fields:
            write_solution(output, stream, field, titles=titles, unit=captions(file, 1, opened.middle)["unit"])
        deque(stream, maxlen=0)  # without such an output, nothing has drawn on it yet
        for output in tables:
            write_table(output, rows)
    except KeyboardInterrupt:
        if rows and as_json:
            print_json({"converged": False, "members": rows, "outputs": tables})
        elif rows:
            _print(rows)
        raise keep_finished(tables, rows) from None
    if as_json:
        print_json({"converged": all(one.ok for one in statuses), "members": rows, "outputs": outputs})
    else:
        _print(rows)
        click.echo(count_statuses(statuses) + f"\nwrote {', '.join(outputs)}" * bool(outputs))
    if not model and not all(one.ok for one in statuses):
        raise SystemExit(1)
