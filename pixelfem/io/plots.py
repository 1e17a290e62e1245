"""Pictures of solutions. Matplotlib is imported on first use."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from pixelfem.errors import InputError
from pixelfem.grid.outline import outline
from pixelfem.io.drawing import (
    ColourScale,
    Section,
    as_array,
    as_text,
    axis_label,
    new_figure,
    rows_of_sections,
    sections,
    show_field,
)
from pixelfem.io.marks import Marks
from pixelfem.io.pixels import Array
from pixelfem.io.quantities import scalar_field
from pixelfem.problem.problem import Problem
from pixelfem.solver.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Beyond this many elements a side, a picture shows every few of them.
_MOST_CELLS = 1000
_MESH_LINES_UP_TO = 40
_VISIBLE_DEFORMATION = 0.1
_MOST_PHASES, _MOST_INTERFACE_EDGES = 12, 20_000


def positions(problem: Problem, displacement: Tensor | None = None) -> Array:
    """[2, H, W], for a batch of one."""
    points = torch.stack(problem.grid.coordinates(problem.values))
    return as_array(points if displacement is None else points + displacement.nan_to_num(0, 0, 0))


def _scale_of(problem: Problem, field: Tensor) -> ColourScale:
    return ColourScale.of(
        as_array(field)[as_array(problem.domain[0, 0] if field.shape == problem.shape else problem.inside[0])]
    )


def draw_field(axes: "Axes", problem: Problem, field: Tensor, points: Array | None = None, **style: Any) -> Any:
    """A nodal field [H, W] or an element field, on the domain of a batch of one. Returns what a colour bar needs."""
    values, points = as_array(field), positions(problem) if points is None else points
    values, style = Section(problem.grid, 2).on_elements(values), _scale_of(problem, field).limits | style
    stride = -(-max(values.shape) // _MOST_CELLS)
    rows, columns = (np.append(np.arange(0, size, stride), size) for size in values.shape)
    x, y = points[:, rows][:, :, columns]
    cells = np.ma.array(values, mask=~as_array(problem.inside[0]))[::stride, ::stride]
    axes.set_aspect("equal")
    return axes.pcolormesh(x, y, cells, rasterized=True, **style)


def draw_mesh(axes: "Axes", problem: Problem, points: Array, every_element: bool = False, **style: Any) -> None:
    """The domain's outline, or all edges of a coarse mesh."""
    from matplotlib.collections import LineCollection

    inside = as_array(problem.inside[0])
    masks = [inside]
    if every_element and max(problem.shape) <= _MESH_LINES_UP_TO:
        masks.append(inside & (np.indices(inside.shape).sum(0) % 2 == 0))
    edges = np.unique(np.concatenate([outline(mask) for mask in masks]), axis=0)
    axes.add_collection(LineCollection(list(points.reshape(2, -1).T[edges]), rasterized=len(edges) > 20_000, **style))
    axes.autoscale_view()


def _draw_interfaces(axes: "Axes", problem: Problem, points: Array) -> None:
    """Between a few materials, unless the lines would hide the field."""
    from matplotlib.collections import LineCollection

    inside = as_array(problem.inside[0])
    modulus = np.broadcast_to(as_array(problem.material.modulus()[0]), inside.shape)
    if not 1 < len(phases := np.unique(modulus[inside])) <= _MOST_PHASES:
        return
    edges = np.concatenate([outline(inside & (modulus == phase)) for phase in phases])
    if len(edges) <= 2 * _MOST_INTERFACE_EDGES:
        edges, counts = np.unique(np.sort(edges, 1), axis=0, return_counts=True)
        lines = list(points.reshape(2, -1).T[edges[counts > 1]])
        axes.add_collection(LineCollection(lines, colors="white", linewidths=0.5, alpha=0.8))


def magnification(solution: Solution) -> float:
    """One for large strains. A small displacement is magnified by a round factor, until it shows."""
    largest = float(solution.u.detach().nan_to_num(0, 0, 0).abs().max())
    if not solution.problem.material.linear or largest == 0:
        return 1.0
    return float(f"{_VISIBLE_DEFORMATION * max(solution.problem.grid.lengths) / largest:.0e}")


def _heading(solution: Solution, marks: Marks, title: str) -> str:
    return f"{f'{as_text(title)}: ' * bool(title)}{solution.problem.physics}{marks.remark}, {solution.status[0]}"


def _finish(axes: "Axes", has_legend: bool = True) -> None:
    """Leaves room around the marks and the arrows."""
    axes.use_sticky_edges = False
    axes.autoscale()
    axes.margins(0.04)
    if has_legend and axes.get_legend_handles_labels()[0]:
        axes.legend(
            loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=3.5, ncols=3, frameon=False, markerscale=2
        )


def plot(solution: Solution, field: str, axes: "Axes", scale: float | None, title: str = "", unit: str = "") -> None:
    """For a batch of one."""
    problem, (values, label) = solution.problem, scalar_field(solution, field)
    marks, colour_scale, points = Marks(problem), _scale_of(problem, values[0]), positions(problem)
    title = f"{_heading(solution, marks, title)}\n{colour_scale.describe(label)}"
    if problem.components == 2:
        is_large = scale is None and magnification(solution) < 1
        scale = magnification(solution) if scale is None else scale
        draw_mesh(axes, problem, points, colors="0.6", linewidths=0.8, zorder=0)
        points = positions(problem, scale * solution.u[0])
        title += "" if scale in (0, 1) else f", displacement x {scale:g}"
        title += "\n(too large for the linear law)" if is_large else ""
    colours = draw_field(axes, problem, values[0], points)
    if problem.components == 2 and max(problem.shape) <= _MESH_LINES_UP_TO:
        draw_mesh(axes, problem, points, every_element=True, colors="white", linewidths=0.3)
    _draw_interfaces(axes, problem, points)
    marks.draw(axes, Section(problem.grid, 2), points)
    axes.set(xlabel=axis_label(0, unit), ylabel=axis_label(1, unit))
    axes.set_title(title, fontsize=10)
    axes.figure.colorbar(colours, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label, extend=colour_scale.extend)
    _finish(axes)


def _plot_slices(solution: Solution, field: str, axes: Any, title: str, unit: str) -> str:
    """The middle layer of elements across z, y and x, for a batch of one. Returns their heading."""
    problem, (values, label) = solution.problem, scalar_field(solution, field)
    extent = show_field(axes, problem.grid, as_array(values[0]), as_array(problem.inside[0]), label, unit)
    marks, coordinates = Marks(problem), [as_array(one) for one in problem.grid.coordinates(problem.values)]
    for section, panel in zip(sections(problem.grid), axes, strict=True):
        marks.draw(panel, section, np.stack([section.of(coordinates[one]) for one in section.directions]))
        _finish(panel, has_legend=section.across == 1)
    return f"{_heading(solution, marks, title)}; {extent}"


def _draw(solution: Solution, field: str, axes: Any, scale: float | None, title: str) -> "Figure":
    """`Solution.plot`, for a batch of one."""
    import matplotlib.pyplot as plt

    scalar_field(solution, field)  # before a window opens
    if solution.problem.grid.ndim == 2:
        axes = plt.subplots(layout="constrained")[1] if axes is None else axes
        plot(solution, field, axes, scale, title)
        return axes.figure
    if scale:
        raise InputError(
            "the slices of a volume are drawn undeformed; leave scale out, or warp a .vti file in ParaView"
        )
    if axes is None:
        figure, axes = plt.subplots(1, 3, figsize=(11.5, 4.4), layout="constrained")
        figure.suptitle(_plot_slices(solution, field, axes, title, ""))
    elif np.shape(axes) != (3,):
        raise InputError("a volume is drawn as three slices; pass three axes, as from plt.subplots(1, 3)")
    else:
        heading = _plot_slices(solution, field, axes, title, "")
        axes[1].set_title(f"{heading}\n{axes[1].get_title()}", fontsize=10)
    return axes[0].figure


Solution._draw = staticmethod(_draw)


def overview(solutions: list[Solution], field: str, titles: Sequence[str], unit: str) -> "Figure":
    """Of batches of one."""
    if not solutions:
        raise InputError("there is no problem to draw; pass at least one")
    if len({solution.problem.grid.ndim for solution in solutions}) > 1:
        raise InputError("these are images and volumes; draw them into separate files")
    if solutions[0].problem.grid.ndim == 3:
        figure, rows = rows_of_sections(len(solutions), solutions[0].problem.grid)
        for solution, title, (part, row) in zip(solutions, titles, rows, strict=True):
            part.suptitle(_plot_slices(solution, field, row, title, unit))
        return figure
    columns = min(3, len(solutions))
    figure, axes = new_figure(-(-len(solutions) // columns), columns, *((6.4, 5.2) if columns == 1 else (4.8, 4.2)))
    for solution, title, axis in zip(solutions, titles, axes.flat, strict=False):
        plot(solution, field, axis, None, title, unit)
    for axis in axes.flat[len(solutions) :]:
        axis.remove()
    return figure
