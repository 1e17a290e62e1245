"""Families of problems that are harder than the paper's, for any law and grid."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pixelfem.datasets import outlines
from pixelfem.datasets.generated import Array, Dataset, Draft, Outline, profile
from pixelfem.datasets.microstructure import log_uniform, pattern, smooth_noise
from pixelfem.errors import InputError
from pixelfem.grid.masks import Mask, largest_parts
from pixelfem.grid.raster import Trace
from pixelfem.materials.elastic import NeoHookean
from pixelfem.materials.paper import paper_material

LARGEST_POISSON = 0.45
LARGEST_STRAIN = 0.3
_FEWEST_NODES, _FEWEST_ACROSS_A_STRIP = 12, 4


@dataclass(frozen=True)
class Family:
    """The chance of each feature."""

    concave: float = 0.0
    rectangle: float = 0.0  # the whole grid
    holes: float = 0.0  # one to three
    phases: float = 0.0
    most_phases: int = 2
    contrast: float = 100.0  # the largest; its logarithm is uniform
    pores: float = 0.0  # many small holes, as in a micrograph
    sources: float = 0.0
    more_edges: float = 0.0  # for each edge past the first two, that it has a condition as well
    grains: bool = False  # two phases as in a scan, with a contrast of at least a hundredth of the largest
    strip: bool = False  # along the longer side, held at one end and loaded at the other


FAMILIES = {
    "polygons": Family(),
    "concave": Family(concave=1),
    "holes": Family(holes=1),
    "two-phases": Family(holes=1, phases=1),
    "many-phases": Family(rectangle=0.5, phases=1, most_phases=5),
    "porous": Family(rectangle=1, pores=1),
    "loads": Family(sources=1, more_edges=0.5),
    "mixed": Family(0.3, 0.25, 0.4, 0.55, 3, 300.0, 0.12, 0.25, 0.12),
    "microstructure": Family(rectangle=1, contrast=2000.0, more_edges=0.1, grains=True),
    "slender": Family(phases=0.2, contrast=10.0, sources=0.2, strip=True),
}


def _inclusions(random: Generator, shape: tuple[int, ...]) -> Mask:
    """A few ellipses, boxes and layers, or blobs of any size."""
    if random.random() < 0.5:
        wavelength = log_uniform(random, 10, max(shape))
        return smooth_noise(random, shape, wavelength) > random.uniform(-0.7, 0.7)
    rows, columns = np.arange(shape[0])[:, None], np.arange(shape[1])
    covered = np.zeros(shape, dtype=bool)
    for _ in range(random.integers(1, 7)):
        centre, radii = random.uniform(0.1, 0.9, 2) * shape, random.uniform(0.04, 0.22, 2) * min(shape)
        down, across = np.abs(rows - centre[0]) / radii[0], np.abs(columns - centre[1]) / radii[1]
        kind = random.random()
        if kind < 0.9:
            covered |= (down**2 + across**2 if kind < 0.7 else np.maximum(down, across)) < 1
        else:
            covered |= (down if kind < 0.95 else across) < 0.5
    return covered


def _corners_of(elements: NDArray[Any]) -> NDArray[Any]:
    padded = np.pad(elements, 1)
    return (padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]).ravel()


@dataclass(frozen=True)
class Shapes(Dataset):
    family: Family
    count: int
    polygons: int

    def __len__(self) -> int:
        return self.count

    def polygon_number(self, index: int) -> int:
        return index % self.polygons

    def draw_polygon(self, number: int, random: Generator) -> Any:
        kind, family = random.random(), self.family
        if family.strip:
            vertices = self._strip(random)
        elif kind < family.rectangle:
            vertices = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
        elif kind < family.rectangle + family.concave:
            vertices = outlines.concave(random, int(random.integers(5, 13)))
        else:
            vertices = outlines.convex(random, int(random.integers(4, 12)))
        extent = (np.array(self.shape[::-1]) - 1) * self.grid.steps[0]
        holes = int(random.integers(1, 4))
        holes = holes if random.random() < family.holes else 0
        return outlines.with_holes(random, vertices * extent, holes, max(0.04 * extent.min(), 2 * self.grid.steps[0]))

    def _strip(self, random: Generator) -> Array:
        """Its first and third edges are its ends. Half of them fill the grid, and the others taper and slant."""
        least = (_FEWEST_ACROSS_A_STRIP - 1) / (min(self.shape) - 1)
        depths = np.ones(2) if random.random() < 0.5 else random.uniform(least, 1, 2)
        low = (1 - depths) * random.random(2)
        vertices = np.array([[0, low[0] + depths[0]], [0, low[0]], [1, low[1]], [1, low[1] + depths[1]]])
        return vertices if self.shape[1] >= self.shape[0] else vertices[::-1, ::-1]

    def draw_problem(self, index: int, outline: Outline, draft: Draft, random: Generator) -> None:
        inside, traces = self._porous(outline, random) if random.random() < self.family.pores else outline
        self._draw_material(inside, draft, random)
        corners, start = len(traces), int(random.integers(len(traces)))
        if self.family.strip:
            start -= start % 2
        elif len(traces[start].ends) < 3:  # too short to hold a body well
            start = int(np.argmax([len(trace.ends) for trace in traces]))
        first, *others = traces[start:] + traces[:start]
        if self.physics == NeoHookean.physics:
            self._stretch(first, others[corners // 2 - 1], draft, random)
            return
        second = others.pop(int(random.integers(1, corners - 2)))
        chosen = [second, *(trace for trace in others if random.random() < self.family.more_edges)]
        (self._heat if len(draft.load) == 1 else self._push)(first, chosen, draft, random)
        if random.random() < self.family.sources:
            for load in draft.load:
                source = random.normal() + random.random() * smooth_noise(random, inside.shape, max(self.shape))
                load += _corners_of(source * inside) * (self.grid.element_measure / 4)

    def _porous(self, outline: Outline, random: Generator) -> Outline:
        """The largest part that the pores leave, if it still reaches every edge."""
        for _ in range(8):
            solid = smooth_noise(random, outline.inside.shape, random.uniform(10, 24)) < random.uniform(0.4, 1.2)
            inside = largest_parts(outline.inside & solid)
            nodes = _corners_of(inside)
            kept = [nodes[trace.ends].all(1) for trace in outline.traces]
            traces = [
                Trace._make(part[mask] for part in trace) for trace, mask in zip(outline.traces, kept, strict=True)
            ]
            if all(len(trace.ends) >= 3 for trace in traces):
                return Outline(inside, traces)
        return outline

    def _draw_material(self, inside: Mask, draft: Draft, random: Generator) -> None:
        family, phase, count = self.family, np.zeros(inside.shape, dtype=np.intp), 1
        moduli = np.ones(1)
        if family.grains:
            phase, count = pattern(random, inside.shape).astype(np.intp), 2
            moduli = np.array([100 ** random.random() ** 2 / family.contrast, 1])
        elif random.random() < family.phases:
            count = int(random.integers(2, family.most_phases + 1))
            for number in range(1, count):
                phase[_inclusions(random, inside.shape)] = number
            moduli = (family.contrast ** -random.random()) ** random.permutation(np.linspace(0, 1, count))
        if len(draft.coefficients) == 1:
            draft.coefficients[0] = moduli[phase] * inside
            return
        poisson = random.uniform(0, LARGEST_POISSON, count)
        mu = moduli / (2 + 2 * poisson)
        draft.coefficients[:] = np.stack([2 * mu * poisson / (1 - 2 * poisson), mu])[:, phase] * inside

    def _heat(self, first: Trace, others: list[Trace], draft: Draft, random: Generator) -> None:
        draft.prescribe(0, first, profile(random, first, 0, 1))
        for trace in others:
            if random.random() < 0.5:
                draft.prescribe(0, trace, profile(random, trace, 0, 1))
            else:
                draft.apply(0, trace, profile(random, trace, -1, 1))

    def _push(self, first: Trace, others: list[Trace], draft: Draft, random: Generator) -> None:
        """The first edge is clamped, or it is a roller and the second one holds the other component."""
        normal = int(np.ptp(first.points, axis=(0, 1)).argmin())
        rolls, moved = random.random() < 0.3, 0.75 if self.family.grains else 0.4
        for component in [normal] if rolls else [0, 1]:
            draft.prescribe(component, first, 0.0)
        for trace in others:
            for component in range(2):
                if random.random() < moved or (rolls and component != normal and trace is others[0]):
                    draft.prescribe(component, trace, profile(random, trace, -0.01, 0.01))
                else:
                    draft.apply(component, trace, profile(random, trace, -0.01, 0.01))

    def _stretch(self, first: Trace, opposite: Trace, draft: Draft, random: Generator) -> None:
        """Moves the opposite edge by a share of the gap between the two: away or sideways, or half as far towards."""
        gaps = opposite.points.reshape(-1, 1, 2) - first.points.reshape(1, -1, 2)
        away = gaps.mean((0, 1)) / np.hypot(*gaps.mean((0, 1)))
        angle, strain = random.uniform(0, 2 * math.pi), LARGEST_STRAIN * math.sqrt(random.random())
        direction = max(math.cos(angle), math.cos(angle) / 2) * away + math.sin(angle) * away[::-1] * (-1, 1)
        for component, move in enumerate(direction * strain * np.hypot(*gaps.T).min()):
            draft.prescribe(component, first, 0.0)
            draft.prescribe(component, opposite, move)


def shapes(
    family: str = "polygons",
    physics: str = "diffusion",
    shape: tuple[int, int] = (64, 64),
    count: int = 100_000,
    seed: int = 0,
) -> Shapes:
    """Returns a `Dataset` of random shapes, materials and conditions.

    Args:
        family: one of `FAMILIES`.
        physics: "diffusion", "linear-elasticity" or "neo-hookean".
        shape: the nodes, (H, W).
        count: the number of problems.
        seed: different families and seeds share no problem.

    Raises:
        InputError: a name is unknown, or the grid is too small.

    Example:
        >>> pf.datasets.shapes("holes", shape=(32, 48))[:3].values.shape
        torch.Size([3, 1, 32, 48])
    """
    if family not in FAMILIES:
        raise InputError(f"unknown family {family!r}; choose one of: {', '.join(FAMILIES)}")
    fewest = _FEWEST_ACROSS_A_STRIP if FAMILIES[family].strip else _FEWEST_NODES
    if len(shape) != 2 or min(shape) < fewest or max(shape) < _FEWEST_NODES or count < 1:
        raise InputError(f"a family needs a shape (H, W) of {fewest} nodes a side or more, and a positive count")
    physics, polygons = paper_material(physics).physics, max(256, (1 << 23) // math.prod(shape))
    return Shapes(family, physics, (shape[0], shape[1]), seed, FAMILIES[family], count, min(polygons, 2048))
