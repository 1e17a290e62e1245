"""What each experiment trains on, and what it is measured on."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from pixelfem import datasets
from pixelfem.datasets.polygons import PaperPolygons, paper_set
from pixelfem.nn.sources import Source
from pixelfem.problem.problem import Problem
from pixelfem.training.recipe import RECIPES


@dataclass(frozen=True)
class LoadCurve:
    """A reaction to draw against the load."""

    boundary: str
    component: int
    loads: dict[str, list[float]]  # of each group of problems


@dataclass(frozen=True)
class Case:
    """One training set. Each of its networks gets its share of the experiment's time."""

    folder: str
    training: Source
    groups: dict[str, Problem]  # to measure on
    shares: dict[str, float] = field(default_factory=lambda: {"network": 0.7, "bayes": 0.3})
    options: dict[str, Any] = field(default_factory=dict)  # for `train`, before any that the user gives
    curve: LoadCurve | None = None
    baseline: bool = False  # measure a constant guess too
    shown: tuple[int, ...] = (-1,)  # problems of the last group, for the figures
    loss: str | None = None  # in place of the default recipe's


@dataclass(frozen=True)
class Experiment:
    minutes: float  # of training, for all its networks together
    cases: Callable[[], list[Case]]


def _on_itself(problems: Problem, folder: str = "", **options: Any) -> Case:
    return Case(folder, problems, {"trained": problems}, **options)


def _octagon_dirichlet() -> list[Case]:
    return [_on_itself(datasets.octagon(), shares={"network": 0.15, "bayes": 0.05, "bayes-cold": 0.8})]


def _octagon_mixed() -> list[Case]:
    return [_on_itself(datasets.octagon(True, nodes), folder) for folder, nodes in {"": 32, "64": 64}.items()]


def _rectangles(physics: str) -> list[Case]:
    problems = datasets.rectangles(physics)
    count = len(problems) // 5
    kinds = (
        {"value": (0, 1), "flux": (2, 3)}
        if count == 4
        else {"displacement": (0, 3), "mixed": (2, 5), "traction": (1, 4)}
    )
    groups = {name: problems[[i for i in range(len(problems)) if i % count in kind]] for name, kind in kinds.items()}
    return [Case("", problems, groups, {"network": 0.8, "bayes": 0.2}, shown=(2, 5, 8))]


def _l_shape() -> list[Case]:
    loads = {"trained": [0.01, 0.02, 0.03], "interpolated": [0.015, 0.025]}
    groups = {name: datasets.l_shape(levels) for name, levels in loads.items()}
    return [Case("", groups["trained"], groups, {"network": 0.85, "bayes": 0.15}, curve=LoadCurve("bottom", 1, loads))]


# The paper shows its splits in a picture only, so these are our own.
_SPLITS = {
    "split-1": range(1, 30, 2),
    "split-2": range(1, 26, 3),
    "split-3": range(6, 25, 2),
    "split-4": range(1, 16, 2),
}


def _load_path_case(folder: str, trained: range, **options: Any) -> Case:
    others = [level for level in range(1, 31) if level not in trained]
    between = [level for level in others if trained[0] < level < trained[-1]]
    levels = {"trained": list(trained), "interpolated": between, "extrapolated": sorted({*others} - {*between})}
    loads = {name: [float(level) for level in group] for name, group in levels.items() if group}
    groups = {name: datasets.load_path(group) for name, group in loads.items()}
    return Case(folder, groups["trained"], groups, curve=LoadCurve("left", 0, loads), **options)


def _load_path() -> list[Case]:
    whole = _load_path_case("", range(1, 31), shares={"network": 2.0, "bayes": 0.6}, shown=(0, 14, 29))
    return [whole, *(_load_path_case(*split) for split in _SPLITS.items())]


# Training and test problems to measure on, of each kind.
_MEASURED = 20, 50


def _by_kind(dataset: PaperPolygons, role: str, most: int) -> dict[str, Problem]:
    """Up to `most` problems for each number of edges, without and with a flux."""
    groups: dict[str, Problem] = {}
    start = 0
    for group in dataset.groups:
        count = group.polygons * group.conditions
        evens = range(start, start + count, 2 * max(1, count // 2 // most))[:most]
        name = f"{role}, {group.corners} edges{', extreme' * group.extreme}"
        groups |= {f"{name}, no flux": dataset[list(evens)], f"{name}, flux": dataset[[i + 1 for i in evens]]}
        start += count
    return groups


def _polygons(name: str, test: str) -> list[Case]:
    groups = _by_kind(paper_set(name), "training", _MEASURED[0]) | _by_kind(paper_set(test), "test", _MEASURED[1])
    shares = {"network": 0.87, "bayes": 0.05, "multilevel": 0.08}
    return [Case("", paper_set(name), groups, shares, baseline=True, shown=(0, 1, 2), loss="preconditioned")]


def _variants(case: Case, **options: dict[str, Any]) -> list[Case]:
    return [
        replace(case, folder=name.replace("_", "-"), shares={"network": 1}, options=one)
        for name, one in options.items()
    ]


def _zero_initialisation() -> list[Case]:
    # The paper's recipe, but on the 30 problems themselves, so that an epoch is one step.
    recipe = replace(RECIPES["paper"], duplicate_to=31, split=(1.0, 0.0, 0.0))
    options = {"with": {"recipe": recipe}, "without": {"recipe": replace(recipe, zero_init_epochs=0)}}
    return _variants(_load_path_case("", range(1, 31)), **options)


def _losses() -> list[Case]:
    return _variants(_load_path_case("", range(1, 31)), energy={"loss": "energy"}, residual={"loss": "residual"})


def _seeds() -> list[Case]:
    cases = {
        "load_path": _load_path_case("", range(1, 31)),
        "d1": Case("", paper_set("d1"), {"test": paper_set("t1")[:: 250 // _MEASURED[1]]}, loss="preconditioned"),
    }
    return [
        variant
        for name, case in cases.items()
        for variant in _variants(case, **{f"{name}_seed_{seed}": {"seed": seed} for seed in range(3)})
    ]


EXPERIMENTS = {
    "octagon-dirichlet": Experiment(2, _octagon_dirichlet),
    "octagon-mixed": Experiment(1.5, _octagon_mixed),
    "diffusivities": Experiment(1, lambda: [_on_itself(datasets.diffusivities(), shown=(0, 2))]),
    "rectangles-diffusion": Experiment(1.5, partial(_rectangles, "diffusion")),
    "rectangles-linear": Experiment(2, partial(_rectangles, "linear-elasticity")),
    "rectangles-neo-hookean": Experiment(2, partial(_rectangles, "neo-hookean")),
    "l-shape": Experiment(3, _l_shape),
    "load-path": Experiment(6, _load_path),
    "d1": Experiment(7, partial(_polygons, "d1", "t1")),
    "d2": Experiment(7, partial(_polygons, "d2", "t2")),
    "d3": Experiment(7, partial(_polygons, "d3", "t2")),
    "zero-initialisation": Experiment(1, _zero_initialisation),
    "losses": Experiment(1, _losses),
    "seeds": Experiment(3, _seeds),
}
