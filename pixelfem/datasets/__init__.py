"""The paper's problem sets, and harder families."""

from collections.abc import Callable
from functools import partial

from pixelfem.datasets.families import FAMILIES, shapes
from pixelfem.datasets.generated import Dataset
from pixelfem.datasets.paper import diffusivities, l_shape, load_path, octagon, rectangles
from pixelfem.datasets.polygons import PAPER_SETS, paper_set
from pixelfem.errors import InputError
from pixelfem.problem import Problem

__all__ = [
    "FAMILIES",
    "NAMES",
    "Dataset",
    "diffusivities",
    "get",
    "l_shape",
    "load_path",
    "octagon",
    "rectangles",
    "shapes",
]

_MIXED_GRIDS = [(64, 64), (33, 48), (64, 64), (81, 50), (20, 17), (65, 65), (40, 130), (128, 128), (64, 64), (150, 215)]


def _mixture(physics: str) -> list[Dataset]:
    """What the shipped models learn from. Their seeds are far from any that a test set is likely to be given."""
    return [shapes("mixed", physics, grid, seed=1_000_000 + index) for index, grid in enumerate(_MIXED_GRIDS)]


_HARD = [
    ("microstructure", (64, 64)),
    ("polygons", (64, 64)),
    ("microstructure", (49, 70)),
    ("slender", (9, 161)),
    ("microstructure", (64, 64)),
    ("mixed", (65, 65)),
    ("microstructure", (65, 40)),
    ("slender", (130, 6)),
    ("microstructure", (64, 64)),
    ("mixed", (100, 120)),
    ("microstructure", (64, 64)),
    ("slender", (16, 200)),
]


def _hard_mixture() -> list[Dataset]:
    """What the shipped elasticity model goes on to learn from."""
    return [shapes(name, "linear-elasticity", grid, seed=2_000_000 + index) for index, (name, grid) in enumerate(_HARD)]


_NAMED: dict[str, Callable[[], Problem | Dataset | list[Dataset]]] = {
    **{name: partial(paper_set, name) for name in PAPER_SETS},
    "d2-sample": lambda: paper_set("d2")[::751],
    "load-path": load_path,
    "l-shape": l_shape,
    "mixed-diffusion": partial(_mixture, "diffusion"),
    "mixed-elasticity": partial(_mixture, "linear-elasticity"),
    "hard-elasticity": _hard_mixture,
    "grains-sample": partial(shapes, "microstructure", "linear-elasticity", count=256, seed=3_000_000),
}
NAMES = tuple(_NAMED)


def get(name: str) -> Problem | Dataset | list[Dataset]:
    """Returns the problems with this `name`. A mixture is a list of datasets on different grids.

    Raises:
        InputError: the name is not one of `NAMES`.
    """
    if name.lower() not in _NAMED:
        raise InputError(f"unknown dataset {name!r}; choose one of: {', '.join(NAMES)}")
    return _NAMED[name.lower()]()
