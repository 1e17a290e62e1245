"""The paper's kinds of figure."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from pixelfem.io import plots
from pixelfem.io.drawing import new_figure, save_figure
from pixelfem.nn import Model
from pixelfem.reproduce.experiments import Case, LoadCurve
from pixelfem.reproduce.scoring import Answers
from pixelfem.solver.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# One problem, by solver.
Shown = dict[str, Solution]

_TITLES = {"bayes": "Bayesian mean", "bayes-cold": "cold-start mean", "multilevel": "multilevel network"}
_CAPTIONS = {
    "fields": "fields",
    "cuts": "along the middle row",
    "losses": "training",
    "meshes": "deformed meshes",
    "reactions": "reactions",
}
_MARKERS = {"trained": "o", "interpolated": "s", "extrapolated": "^"}


def _fields(problems: list[Shown]) -> "Figure":
    components = problems[0]["exact"].problem.components
    lines = [(shown, c) for shown in problems for c in range(components)]
    names = ["exact", *(name for name in problems[0] if name not in ("exact", "constant guess"))]
    spreads = [name for name in names if problems[0][name].std is not None]
    figure, axes = new_figure(len(lines), len(names) + len(spreads), 2.4, 1.8)
    for (shown, c), row in zip(lines, axes, strict=True):
        exact = shown["exact"]
        within = exact.u[0, c][exact.problem.domain[0, 0]]
        limits: dict[str, Any] = {"vmin": float(within.min()), "vmax": float(within.max())}
        panels = [(_TITLES.get(name, name), shown[name].u, limits) for name in names]
        for name in spreads:
            if (std := shown[name].std) is not None:
                panels.append((_TITLES[name].replace("mean", "deviation"), std, {"vmin": 0.0}))
        for axis, (title, field, style) in zip(row, panels, strict=True):
            colours = plots.draw_field(
                axis, exact.problem, field[0, c], cmap="viridis" if style is limits else "magma", **style
            )
            figure.colorbar(colours, ax=axis, shrink=0.9).ax.tick_params(labelsize=7)
            axis.set_title(title + ("", ", " + ("ux", "uy")[c])[components - 1], fontsize=9)
            axis.tick_params(labelsize=7)
    return figure


def _cuts(problems: list[Shown]) -> "Figure":
    """Along the middle row of the domain. The second line shows the errors, since the bands are too thin otherwise."""
    figure, axes = new_figure(2, len(problems), 4.2, 2.4)
    for shown, (field_axis, error_axis) in zip(problems, axes.T, strict=True):
        exact = shown["exact"]
        domain, c = exact.problem.domain[0, 0], int(exact.u[0].abs().amax((1, 2)).argmax())
        row = int(domain.nonzero()[:, 0].median())
        x, y = plots.positions(exact.problem)[:, row]
        truth = torch.where(domain, exact.u[0, c], torch.nan)[row].numpy()
        field_axis.plot(x, truth, "k", label="exact")
        for index, name in enumerate(name for name in shown if name not in ("exact", "constant guess")):
            u, std = torch.where(domain, shown[name].u[0, c], torch.nan)[row].numpy(), shown[name].std
            for axis, values in ((field_axis, u), (error_axis, u - truth)):
                axis.plot(x, values, ".--", color=f"C{index}", linewidth=1, label=_TITLES.get(name, name))
                if std is not None:
                    band = 2 * std[0, c, row].numpy()
                    axis.fill_between(x, values - band, values + band, color=f"C{index}", alpha=0.2, linewidth=0)
        error_axis.axhline(0, color="k", linewidth=0.8)
        field_axis.set(title=f"at y = {y[0]:.2f}", ylabel="u" if len(exact.u[0]) == 1 else ("ux", "uy")[c])
        error_axis.set(xlabel="x", ylabel="error, with two deviations")
    axes[0, 0].legend(fontsize=8)
    return figure


def _meshes(problems: list[Shown]) -> "Figure":
    figure, axes = new_figure(1, len(problems), 3.8, 3.2)
    for shown, axis in zip(problems, axes[0], strict=True):
        problem, scale = shown["exact"].problem, plots.magnification(shown["exact"])
        plots.draw_mesh(axis, problem, plots.positions(problem), colors="0.7", label="undeformed")
        for name, colour, width in (("exact", "black", 1.4), ("network", "tab:orange", 0.6)):
            points = plots.positions(problem, scale * shown[name].u[0])
            plots.draw_mesh(axis, problem, points, every_element=True, colors=colour, linewidths=width, label=name)
        axis.set(aspect="equal", xlabel="x", ylabel="y", title="" if scale == 1 else f"displacement x {scale:g}")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _reactions(curve: LoadCurve, found: Answers) -> "Figure":
    names = [name for name in found["trained"] if name != "exact"]
    figure, axes = new_figure(1, len(names), 4.2, 3.2)
    for name, axis in zip(names, axes[0], strict=True):
        exact: list[tuple[float, float]] = []
        for group, solutions in found.items():
            loads, solution = curve.loads[group][: len(solutions[name])], solutions[name]
            true, force = (
                one.flow[curve.boundary][: len(loads), curve.component] for one in (solutions["exact"], solution)
            )
            bars = 2 * solution.std_of("flow")[curve.boundary][:, curve.component] if solution.spread else None
            axis.errorbar(loads, force, bars, fmt=_MARKERS[group], markersize=4, label=group)
            exact += zip(loads, true.tolist(), strict=True)
        axis.plot(*np.transpose(sorted(exact)), "k", linewidth=1, zorder=0, label="exact")
        axis.set(
            title=_TITLES.get(name, name), xlabel="load", ylabel=f"F{'xy'[curve.component]} on the {curve.boundary}"
        )
    axes[0, 0].legend(fontsize=8)
    return figure


def _histories(models: dict[str, Model]) -> "Figure":
    curves: list[tuple[str, list[int], Any]] = []
    for name, model in models.items():
        history = model.report["history"]
        for key, label in (("loss", "loss"), ("residual_noise", "Sigma_2")):
            if history and key in history[0]:
                curves.append((f"{name}: {label}", [one["step"] for one in history], [one[key] for one in history]))
    figure, axes = new_figure(1, max(1, len(curves)), 2.9, 2.4)
    for (title, steps, values), axis in zip(curves, axes[0], strict=False):
        # The energy falls to a level that depends on the problems, so only its excess shows progress.
        is_excess = title == "network: loss" and models["network"].report["recipe"]["loss"] == "energy"
        if is_excess and (np.array(values) > min(values)).any():
            title, values = f"{title} above its least", np.ma.masked_equal(np.array(values) - min(values), 0)
        axis.plot(steps, values, ".-", markersize=3)
        axis.set(xlabel="step", yscale="log" if np.min(values) > 0 else "linear")
        axis.set_title(title, fontsize=10)
    return figure


def draw_all(folder: Path, case: Case, models: dict[str, Model], found: Answers) -> None:
    last = list(found.values())[-1]
    count = min(map(len, last.values()))
    indices = dict.fromkeys(min(index, count - 1) % count for index in case.shown)
    problems = [{name: solution[index] for name, solution in last.items()} for index in indices]
    figures = {"fields": _fields(problems), "cuts": _cuts(problems), "losses": _histories(models)}
    if last["exact"].problem.components == 2:
        figures["meshes"] = _meshes(problems)
    if case.curve:
        figures["reactions"] = _reactions(case.curve, found)
    for name, figure in figures.items():
        figure.suptitle(f"{folder.name}: {_CAPTIONS[name]}", fontsize=11)
        save_figure(folder / f"{name}.png", figure, dpi=90)
