"""A problem's conditions in a picture: marks on the nodes, arrows for the loads, and the boundaries' names."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pixelfem.grid.element import mean_gradient
from pixelfem.grid.grid import axis_of
from pixelfem.grid.masks import elements_within, sum_to_nodes
from pixelfem.io.drawing import Section, as_array, as_text, sections
from pixelfem.io.pixels import Array
from pixelfem.problem.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = {"prescribed": ("black", "s"), "loaded": ("tab:red", "o"), "convection": ("deepskyblue", "D")}
# Across a picture, and the longest and the shortest arrow as shares of it.
_ARROWS, _LONGEST, _SHORTEST = 12, 0.09, 0.05


class Mark(NamedTuple):
    nodes: Array
    amounts: Array | None = None  # [C, nodes]: a vector, or an inflow


def _surface_loads(problem: Problem) -> tuple[Tensor, bool]:
    """The loaded nodes, and whether there is a source or body force. Under one, the load per volume tells the rest."""
    load, ndim = problem.load[0].detach(), problem.grid.ndim
    loaded, around = (load != 0).any(0) & problem.domain[0, 0], sum_to_nodes(problem.inside[0].to(torch.uint8), ndim)
    is_inner = around == 2**ndim
    if not elements_within(loaded & is_inner, ndim).any():
        return loaded, False
    density = load / around.clamp(min=1)
    low, high = (ends.view(-1, *[1] * ndim) for ends in density[:, is_inner].aminmax(dim=1))
    slack = 0.25 * (high - low) + 1e-3 * torch.maximum(low.abs(), high.abs())
    stands_out = ((density < low - slack) | (density > high + slack)).any(0)
    for region in problem.boundaries.values():
        stands_out |= region.nodes[0] & region.load[0].any()
    return loaded & stands_out, True


class Marks:
    """For a batch of one."""

    def __init__(self, problem: Problem) -> None:
        self.problem, cooled = problem, torch.zeros_like(problem.domain[0, 0])
        for facets, _ in problem.convection.values():
            cooled |= facets.nodal_weights(problem.shape)[0, 0] > 0
        loaded, has_source = _surface_loads(problem)
        moves = as_array(torch.where(problem.fixed[0], problem.values[0], 0)) if problem.components > 1 else None
        self.remark = (", with a source" if problem.components == 1 else ", with a body force") * has_source
        load = as_array(problem.load[0])
        if problem.fill is not None:  # a cut surface shares its load unevenly between two layers of nodes
            from scipy.ndimage import gaussian_filter

            load = gaussian_filter(load * as_array(loaded), [0] + [1.5] * problem.grid.ndim, mode="nearest")
        self._marks = {
            "prescribed": Mark(as_array(problem.fixed[0].any(0)), moves),
            "loaded": Mark(as_array(loaded), load),
            "convection": Mark(as_array(cooled)),
        }
        self._missed = {label: self._between_sections(mark.nodes) for label, mark in self._marks.items()}

    def _between_sections(self, nodes: Array) -> Array | None:
        """Those of these nodes that no section of a volume would show any of: all, or a named boundary's."""
        if nodes.ndim == 2:
            return None
        groups = [nodes, *(nodes & as_array(region.nodes[0]) for region in self.problem.boundaries.values())]
        unseen = [group for group in groups if not any(one.of(group).any() for one in sections(self.problem.grid))]
        return np.any(unseen, 0) if unseen else None

    def _in_section(self, label: str, section: Section) -> Mark:
        """With what all sections miss projected onto it."""
        (nodes, amounts), missed = self._marks[label], self._missed[label]
        if amounts is not None and len(amounts) > 1:
            amounts = amounts[section.directions]
        shown = Mark(section.of(nodes), None if amounts is None else section.of(amounts))
        if missed is None or not missed.any():
            return shown
        projected = section.turned(missed.any(axis_of(section.across)))
        if amounts is not None:
            shown = shown._replace(
                amounts=shown.amounts + section.turned((amounts * missed).sum(axis_of(section.across)))
            )
        return shown._replace(nodes=shown.nodes | projected)

    def draw(self, axes: "Axes", section: Section, points: Array) -> None:
        """`points` [2, H, W] are where the section's nodes are drawn."""
        from scipy.ndimage import gaussian_filter

        inside = np.pad(section.of(as_array(self.problem.inside[0])), 1).astype(np.float32)
        blurred = torch.from_numpy(gaussian_filter(inside, 2, mode="constant"))  # so that a staircase has one normal
        inwards = torch.cat(mean_gradient(blurred[None, None], blurred.new_ones((), dtype=torch.bool))).numpy()
        for label, (colour, marker) in _STYLES.items():
            nodes, amounts = self._in_section(label, section)
            size = 2.5 if nodes.sum() < 200 else 1.2
            if self._marks[label].nodes.any():
                axes.plot(*points[:, nodes], marker, color=colour, markersize=size, label=label)
            if amounts is not None and nodes.any():
                vectors = amounts[:, nodes]
                if len(vectors) == 1:
                    vectors = vectors * inwards[:, nodes] / np.maximum(np.hypot(*inwards[:, nodes]), 1e-9)
                _draw_arrows(axes, points, nodes, vectors, inwards[:, nodes], colour)
        for name, region in self.problem.boundaries.items():
            nodes = as_array(region.nodes[0])
            if nodes.ndim == 3 and not section.of(nodes).any():
                is_seen = any(other.of(nodes).any() for other in sections(section.grid))
                _draw_name(axes, name, points[:, section.turned(nodes.any(axis_of(section.across))) & (not is_seen)].T)
            else:
                _draw_name(axes, name, points[:, section.of(nodes)].T)


def _draw_arrows(axes: "Axes", points: Array, nodes: Array, vectors: Array, inwards: Array, colour: str) -> None:
    """One for each patch of the picture. An arrow that points into the body ends on it."""
    size, acts = float(np.ptp(points.reshape(2, -1), axis=1).max()), vectors.any(0)
    if not acts.any():
        return
    places, vectors, inwards = points[:, nodes][:, acts], vectors[:, acts], inwards[:, acts]
    patches = np.floor((places - places.min(1, keepdims=True)) * (_ARROWS / size * 0.999))
    off_centre = np.hypot(*((places - places.min(1, keepdims=True)) * (_ARROWS / size) - patches - 0.5))
    order = off_centre.argsort(kind="stable")
    chosen = order[np.unique(patches[:, order], axis=1, return_index=True)[1]]
    lengths = np.hypot(*vectors[:, chosen])
    arrows = vectors[:, chosen] / lengths * size * np.maximum(_LONGEST * lengths / lengths.max(), _SHORTEST)
    tails = places[:, chosen] - arrows * ((arrows * inwards[:, chosen]).sum(0) > 0)
    axes.quiver(
        *tails, *arrows, color=colour, angles="xy", scale_units="xy", scale=1, units="inches", width=0.018, zorder=3
    )
    axes.update_datalim(np.concatenate([tails, tails + arrows], 1).T)


def _draw_name(axes: "Axes", name: str, places: Array) -> None:
    if not len(places):
        return
    middle = places[np.hypot(*(places - places.mean(0)).T).argmin()]
    box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
    style: dict[str, Any] = {"fontsize": 8, "ha": "center", "va": "center", "bbox": box}
    if len(places) == 1:  # clear of the label of an edge that it lies on
        style |= {
            "xytext": (18, 20),
            "textcoords": "offset points",
            "arrowprops": {"arrowstyle": "-", "linewidth": 0.5},
        }
    axes.annotate(as_text(name), middle, **style)
