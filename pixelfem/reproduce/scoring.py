"""Measures an experiment's networks against the exact solver."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pixelfem.nn import Model
from pixelfem.reproduce.experiments import Case
from pixelfem.solver.solution import Solution
from pixelfem.solver.solve import solve

# By group of problems, and then by solver: "exact", or a model's name.
Answers = dict[str, dict[str, Solution]]

_BAYESIAN_NODES = 1 << 14


class Row(NamedTuple):
    case: str
    group: str
    solver: str
    problems: int
    error: float  # the mean over the problems of the RMS error
    relative: float
    worst: float  # relative
    reaction: float | None  # the largest relative error
    deviation: float | None  # the mean of the calibrated RMS deviation
    flagged: int
    seconds: float  # of training


def constant_guess(exact: Solution) -> Solution:
    """The mean prescribed value everywhere."""
    problem = exact.problem
    mean = problem.zero_guess().sum((2, 3), keepdim=True) / problem.fixed.sum((2, 3), keepdim=True)
    return replace(exact, u=problem.constrain(mean.expand_as(problem.values)))


def answers(case: Case, models: dict[str, Model]) -> Answers:
    found: Answers = {}
    for group, problems in case.groups.items():
        # Fifty draws on every problem of a large set would take longer than the training.
        few = problems[: _BAYESIAN_NODES // problems.values[0, 0].numel()]
        found[group] = {name: model.predict(few if "bayes" in name else problems) for name, model in models.items()}
        found[group]["exact"] = solve(problems, 1e-10)
        if case.baseline:
            found[group]["constant guess"] = constant_guess(found[group]["exact"])
    return found


def rows(case: Case, models: dict[str, Model], found: Answers) -> list[Row]:
    table = []
    for group, solutions in found.items():
        for name, solution in solutions.items():
            if name == "exact":
                continue
            exact, reaction = solutions["exact"][: len(solution)], None
            relative = exact.error_of(solution, relative=True)
            if curve := case.curve:
                forces = [one.flow[curve.boundary][:, curve.component] for one in (solution, exact)]
                reaction = float((forces[0] / forces[1] - 1).abs().max())
            deviation = None if solution.std is None else float(exact.error_of(exact.u + solution.std).mean())
            errors = float(exact.error_of(solution).mean()), float(relative.mean()), float(relative.max())
            flagged, seconds = int((~solution.converged).sum()), models[name].report["seconds"] if name in models else 0
            table.append(Row(case.folder, group, name, len(solution), *errors, reaction, deviation, flagged, seconds))
    return table


def _side_by_side(found: list[Row]) -> list[list[str]]:
    """Mean relative errors, with a column for each solver."""
    cells: dict[str, dict[str, str]] = defaultdict(dict)
    for row in found:
        cells[row.group][row.solver] = f"{row.relative:.2g}"
    names = {row.solver: f"{row.solver}, on the first {row.problems}" for row in found if "bayes" in row.solver}
    solvers = [names.get(solver, solver) for solver in dict.fromkeys(row.solver for row in found)]
    for kind in ("no flux", "flux"):
        tested = [row for row in found if row.group.startswith("test") and row.group.endswith(f", {kind}")]
        for solver in dict.fromkeys(row.solver for row in tested):
            errors, counts = zip(*((row.relative, row.problems) for row in tested if row.solver == solver), strict=True)
            cells[f"all tests, {kind}"][solver] = f"{np.average(errors, weights=counts):.2g}"
    return [["Mean relative error", *solvers], *([group, *errors.values()] for group, errors in cells.items())]


def _in_full(found: list[Row]) -> list[list[str]]:
    formats = {
        "error": ".1e",
        "relative": ".1e",
        "worst": ".1e",
        "reaction": ".2%",
        "deviation": ".1e",
        "seconds": ".0f",
    }
    shown = [name for name in Row._fields if any(getattr(row, name) not in (None, "") for row in found)]
    cells = [[getattr(row, name) for name in shown] for row in found]
    texts = [
        ["" if cell is None else format(cell, formats.get(name, "")) for name, cell in zip(shown, row, strict=True)]
        for row in cells
    ]
    return [[name.capitalize() for name in shown], *texts]


def table(found: list[Row]) -> str:
    """In Markdown."""
    header, *body = (_side_by_side if any(row.solver == "constant guess" for row in found) else _in_full)(found)
    return "".join(f"| {' | '.join(line)} |\n" for line in (header, ["---"] * len(header), *body))
