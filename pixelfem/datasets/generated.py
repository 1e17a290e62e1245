"""Sets of problems that are drawn on demand, each from the seed and its index alone."""

import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray

from pixelfem.errors import InputError
from pixelfem.grid.element import integrate_on_facets
from pixelfem.grid.grid import Grid
from pixelfem.grid.masks import Mask
from pixelfem.grid.raster import Raster, Trace
from pixelfem.materials.paper import paper_material
from pixelfem.problem.problem import Problem

Array = NDArray[np.float64]
_CACHED_NODES = 1 << 25


class Outline(NamedTuple):
    """A rasterised polygon, with a trace for each edge of its exterior."""

    inside: Mask
    traces: list[Trace]


class Draft:
    """One problem's arrays while it is drawn. Nodal ones are [C, H W]."""

    def __init__(self, coefficients: Array, fixed: Mask, values: Array, load: Array) -> None:
        self.coefficients, self.fixed, self.values, self.load = coefficients, fixed, values, load

    def prescribe(self, component: int, trace: Trace, at_ends: Array | float) -> None:
        self.fixed[component, trace.ends], self.values[component, trace.ends] = True, at_ends

    def apply(self, component: int, trace: Trace, at_ends: Array) -> None:
        """A load per length, linear between the ends of each edge."""
        np.add.at(self.load[component], trace.ends, integrate_on_facets(at_ends.T, trace.lengths).T)


def profile(random: Generator, trace: Trace, low: float, high: float) -> Array:
    """Constant, linear, quadratic or sinusoidal along the edge, between two limits."""
    kind, a, b, c, phase = random.random(5).tolist()
    s = trace.along
    if kind < 0.25:
        shape = np.full_like(s, a)
    elif kind < 0.5:
        shape = a + (b - a) * s
    elif kind < 0.75:
        shape = a + s * (2 * (c - a) + s * (a + b - 2 * c))
    else:
        shape = (a + b) / 2 + (b - a) / 2 * np.sin(math.pi * ((1 + 2 * c) * s + 2 * phase))
    return low + (high - low) * shape


@dataclass(frozen=True)
class Dataset:
    """Problems that are drawn on demand, on one grid whose longer side has length 1. Index it as you would a `Problem`.

    Attributes:
        name: with the seed, it selects the random numbers.
        physics: "diffusion", "linear-elasticity" or "neo-hookean".
        shape: the nodes, (H, W).
        seed: a whole number, zero or more.
    """

    name: str
    physics: str
    shape: tuple[int, int]
    seed: int

    def __post_init__(self) -> None:
        if not isinstance(self.seed, int) or self.seed < 0:
            raise InputError(f"seed is {self.seed!r}; pass a whole number, zero or more")
        cached = lru_cache(max(1, _CACHED_NODES // math.prod(self.shape)))(self._rasterise)
        object.__setattr__(self, "_outline", cached)

    def __len__(self) -> int:
        raise NotImplementedError

    def polygon_number(self, index: int) -> int:
        """Returns the number of the polygon of the problem at `index`. Several problems may share one."""
        raise NotImplementedError

    def draw_polygon(self, number: int, random: Generator) -> Any:
        """For a subclass: returns the Shapely polygon with this `number`, drawn with the generator `random`."""
        raise NotImplementedError

    def draw_problem(self, index: int, outline: Outline, draft: Draft, random: Generator) -> None:
        """For a subclass: fills `draft` with the problem at `index`, on this `outline`, drawn with `random`."""
        raise NotImplementedError

    @property
    def grid(self) -> Grid:
        """The grid of every problem."""
        return Grid(self.shape, 1 / (max(self.shape) - 1))

    def _random(self, stream: int, number: int) -> Generator:
        return np.random.default_rng([self.seed, zlib.crc32(self.name.encode()), stream, number])

    def _usable_polygon(self, number: int) -> tuple[Any, Outline]:
        random = self._random(0, number)
        while True:
            polygon = self.draw_polygon(number, random)
            try:
                raster = Raster(polygon, self.grid)
            except InputError:
                continue
            traces = [raster.trace(edge) for edge in raster.rings[0]]
            if all(len(trace.ends) for trace in traces):
                return polygon, Outline(raster.inside, traces)

    def _rasterise(self, number: int) -> Outline:
        return self._usable_polygon(number)[1]

    def polygon(self, index: int) -> Any:
        """Returns the outline of the problem at `index`, as a Shapely polygon."""
        return self._usable_polygon(self.polygon_number(range(len(self))[index]))[0]

    def __getitem__(self, index: Any) -> Problem:
        every = range(len(self))
        indices = every[index] if isinstance(index, slice) else [every[one] for one in np.ravel(index).tolist()]
        law, (height, width) = paper_material(self.physics), self.shape
        coefficients = np.zeros((len(indices), len(law.coefficients), height - 1, width - 1))
        values, load = np.zeros((2, len(indices), law.components, height * width))
        fixed = np.zeros(values.shape, dtype=bool)
        outline_of: Callable[[int], Outline] = vars(self)["_outline"]
        for position, one in enumerate(indices):
            draft = Draft(coefficients[position], fixed[position], values[position], load[position])
            self.draw_problem(one, outline_of(self.polygon_number(one)), draft, self._random(1, one))
        nodal = [torch.from_numpy(field).unflatten(2, self.shape) for field in (fixed, values, load)]
        material = type(law)(*torch.from_numpy(coefficients).unbind(1))
        return Problem._taking_over(material, nodal[0], nodal[1], nodal[2], self.grid.spacing)

    def batches(self, size: int) -> Iterator[Problem]:
        """Yields all problems in order, `size` at a time."""
        return (self[start : start + size] for start in range(0, len(self), size))

    def __iter__(self) -> Iterator[Problem]:
        return self.batches(1)

    def __reduce__(self) -> tuple[Any, ...]:
        """Worker processes start with an empty cache."""
        return type(self), tuple(getattr(self, name) for name in self.__dataclass_fields__)
