import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import click
import numpy as np
import torch

from pixelfem._utils.files import about
from pixelfem._utils.progress import working
from pixelfem._utils.tensors import per_problem
from pixelfem.cli.common import json_option, named_dataset, print_json, problem_options
from pixelfem.errors import ConvergenceError, PixelfemWarning
from pixelfem.io import open_problems, read_family
from pixelfem.io.reading import has_ranges, is_marker_array
from pixelfem.nn import Model
from pixelfem.nn.model import chunk_size
from pixelfem.nn.verdict import checked
from pixelfem.problem.family import Family
from pixelfem.problem.problem import Problem
from pixelfem.solver.solve import solve
from pixelfem.solver.status import Status
from pixelfem.training.families import Members, timed
from pixelfem.training.fingerprint import require_same_family
from pixelfem.training.loading import SHIPPED, load_model


def _batches(problems: Any, count: int) -> Iterator[Problem]:
    """Up to `count` problems, drawn from all over a set."""
    if isinstance(problems, Family):
        problems = Members(problems, torch.stack(list(problems.sample(count).values()), 1).numpy())
    sources = problems if isinstance(problems, list) else [problems]
    for source, share in zip(sources, np.array_split(np.arange(count), len(sources)), strict=True):
        rows = np.sort(np.random.default_rng(0).choice(len(source), min(len(share), len(source)), replace=False))
        size = chunk_size(source)
        yield from (source[rows[start : start + size].tolist()] for start in range(0, len(rows), size))


def _measured(model: Model, batches: Iterator[Problem]) -> dict[str, Any]:
    errors: list[float] = []
    statuses: Counter[str] = Counter()
    seconds: dict[str, float] = defaultdict(float)
    sums, unsolved = torch.zeros(4, dtype=torch.float64), 0
    for problem in batches:
        works: dict[str, Any] = {"exact": partial(solve, problem, on_failure="return")}
        works["model"] = partial(model.predict, problem, check=False)
        if model.ranges and problem._member:
            works["field"] = partial(
                model.field, **dict(zip(problem._member.names, problem._member.numbers.T, strict=True))
            )
        if not seconds:  # a first call loads code
            model.predict(problem[:1], check=False), solve(problem[:1], on_failure="return")
        answers = {}
        for name, work in works.items():
            answers[name], taken = timed(work, problem.device)
            seconds[name] += taken
        exact, solution = answers["exact"], answers["model"]
        solved = exact.converged
        unsolved += int((~solved).sum())
        is_exact = exact.error_of(solution) == 0
        errors += torch.where(is_exact, 0, exact.error_of(solution, relative=True))[solved].tolist()
        causes = [Status.INACCURATE if one is Status.UNCHECKED else one for one in solution.status]
        statuses.update(checked(causes, solution.u, problem)[0])
        if (std := solution.std) is not None:
            counted = problem.free & per_problem(solved, std)
            error, std = (solution.u - exact.u)[counted].abs(), std[counted]
            sums += torch.stack([counted.sum(), (error <= 2 * std).sum(), std.sum(), error.square().sum()])
    if not errors:
        raise ConvergenceError("the exact solver failed on every problem; `pixelfem solve` says why")
    count, levels = (
        len(errors) + unsolved,
        np.quantile(np.nan_to_num(errors, nan=np.inf), [0.5, 0.9, 1], method="higher"),
    )
    facts: dict[str, Any] = {"problems": count, "unsolved": unsolved, "status": dict(statuses)}
    facts["relative_error"] = {
        "mean": float(np.mean(errors)),
        **dict(zip(("median", "ninth_decile", "worst"), levels.tolist(), strict=True)),
    }
    facts["seconds_per_problem"] = {name: total / count for name, total in seconds.items()}
    if sums[0]:
        _, covered, deviation, squares = sums / sums[0]
        facts |= {"coverage": float(covered), "deviation_over_error": float(deviation / squares.sqrt())}
    return facts


def _describe(facts: dict[str, Any]) -> Iterator[str]:
    errors, times = facts["relative_error"], facts["seconds_per_problem"]
    yield ", ".join(f"{count} {status}" for status, count in facts["status"].items())
    if facts["unsolved"]:
        yield f"the errors leave out {facts['unsolved']} problems on which the exact solver failed"
    yield "relative error: " + ", ".join(f"{name.replace('_', ' ')} {error:.2g}" for name, error in errors.items())
    if "coverage" in facts:
        yield f"two deviations cover {facts['coverage']:.1%} of the unknowns"
        yield f"the mean deviation is {facts['deviation_over_error']:.2g} times the RMS error"
    labels = {"exact": "the exact solver", "model": "the model, without its check", "field": "model.field"}
    for name, seconds in times.items():
        speed = f", {times['exact'] / seconds:.3g} times the exact solver's speed" * (name != "exact")
        yield f"{labels[name]}: {1e3 * seconds:.3g} ms per problem{speed}"


@click.command()
@problem_options
@click.option("--model", "model_path", required=True, metavar="MODEL", help=f"A file, or: {', '.join(SHIPPED)}.")
@click.option(
    "--count", type=click.IntRange(1, 1_000_000), default=128, show_default=True, help="The most problems to take."
)
@json_option
def evaluate(file: str, physics: str | None, model_path: str, count: int, as_json: bool, **reading: Any) -> None:
    """Compare a model with the exact solver, in error and in time.

    FILE is a problem file, with or without ranges, a marker array, or a dataset such as t2.
    """
    model, problems = load_model(model_path), named_dataset(file, physics, **reading)
    if problems is None and has_ranges(file, **reading):
        problems = read_family(file, physics)
    elif problems is None:
        problems = open_problems(file, physics or (model.physics if is_marker_array(file) else None), **reading)
    # The statuses are counted instead.
    with about(f"{file} with {model_path}"), working("evaluating"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "do not trust", PixelfemWarning)
        if isinstance(problems, Family):
            require_same_family(model, problems)
        facts = _measured(model, _batches(problems, count))
    if as_json:
        print_json(facts)
    else:
        click.echo("\n".join(_describe(facts)))
