"""What all pictures share: figures, colour scales, and sections through a grid. Matplotlib is imported on first use."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pixelfem._utils.files import PathLike, atomic_write
from pixelfem.grid.grid import DIRECTIONS, Grid, axis_of, sign_of
from pixelfem.grid.masks import ends_along, sum_to_nodes
from pixelfem.io.pixels import Array
from pixelfem.io.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FIGURE_FORMATS = (".png", ".svg", ".pdf")
# This share of the values at either end is off the scale, if it would stretch that by more than half.
_OUTLIERS, _STRETCH = 0.005, 0.5
_FEWEST_TO_TRIM, _ROUNDING = 50, 1e-7


def as_array(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()


def as_text(label: str) -> str:
    """Matplotlib would read dollar signs as mathematics."""
    return printable(label).replace("$", r"\$")


def axis_label(direction: int, unit: str) -> str:
    return DIRECTIONS[direction] + f" ({as_text(unit)})" * bool(unit)


def new_figure(rows: int, columns: int, width: float = 2.8, height: float = 2.4) -> tuple["Figure", Array]:
    """Without pyplot, so that it needs no screen and is freed like any object. The axes are [rows, columns]."""
    from matplotlib.figure import Figure

    figure = Figure((width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def save_figure(path: PathLike, figure: "Figure", dpi: int = 120) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=dpi, bbox_inches="tight")


class ColourScale(NamedTuple):
    """The range of a field, and the part of it that the colours span."""

    least: float
    greatest: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Array, trims: bool = True) -> "ColourScale":
        """A few extreme values, as at a singular corner, do not flatten the rest."""
        if not len(values := values[np.isfinite(values)]):
            return cls(np.nan, np.nan, 0, 1)
        least, greatest, left_out = float(values.min()), float(values.max()), max(1, int(_OUTLIERS * len(values)))
        if not trims or len(values) < _FEWEST_TO_TRIM:
            return cls(least, greatest, least, greatest)
        low, high = np.partition(values, [left_out, -1 - left_out])[[left_out, -1 - left_out]].tolist()
        allowed = _STRETCH * (high - low) if high - low > _ROUNDING * max(abs(low), abs(high)) else np.inf
        return cls(
            least, greatest, least if low - least <= allowed else low, greatest if greatest - high <= allowed else high
        )

    @property
    def limits(self) -> dict[str, Any]:
        """Rounding in a uniform field gets no colours of its own."""
        margin = 0.1 * abs(self.high) * (self.high - self.low <= _ROUNDING * abs(self.high))
        return {"vmin": self.low - margin, "vmax": self.high + margin}

    @property
    def extend(self) -> str:
        """Which ends of a colour bar point beyond it."""
        return ("neither", "min", "max", "both")[(self.least < self.low) + 2 * (self.greatest > self.high)]

    def describe(self, label: str) -> str:
        """With enough digits to tell the two ends apart."""
        for digits in range(4 if max(abs(self.least), abs(self.greatest)) < 1e4 else 5, 8):
            if (least := f"{self.least:.{digits}g}") != (greatest := f"{self.greatest:.{digits}g}"):
                return f"{label} from {least} to {greatest}"
        return f"{label} = {least}"


class Section(NamedTuple):
    """An image, or the middle layer of a volume across one direction, seen with its lower direction to the right."""

    grid: Grid
    across: int

    @property
    def directions(self) -> list[int]:
        """To the right, and up."""
        return [direction for direction in range(3) if direction != self.across]

    @property
    def middle(self) -> int:
        return self.grid.cells[axis_of(self.across)] // 2

    def of(self, field: Array) -> Array:
        """The layer of a nodal or an element field, with any leading axes."""
        if self.grid.ndim == 2:
            return field
        return self.turned(np.moveaxis(field, axis_of(self.across), 0)[self.middle])

    def turned(self, layer: Any) -> Array:
        return layer[..., :: sign_of(self.directions[0])]

    def on_elements(self, field: Array) -> Array:
        """The layer of an element field, or of the means of a nodal one."""
        if field.shape != self.grid.shape:
            return self.of(field)
        layer = field if self.grid.ndim == 2 else sum(map(self.of, ends_along(field, axis_of(self.across)))) / 2
        for axis in (-1, -2):
            layer = sum(ends_along(layer, axis)) / 2
        return np.asarray(layer)

    @property
    def extent(self) -> tuple[float, float, float, float]:
        (left, bottom), (width, height) = (
            [along[one] for one in self.directions] for along in (self.grid.origin, self.grid.lengths)
        )
        return left, left + width, bottom, bottom + height

    def show(self, axes: "Axes", layer: Array, unit: str, **style: Any) -> Any:
        """Returns what a colour bar needs."""
        right, up = self.directions
        axes.set(xlabel=axis_label(right, unit), ylabel=axis_label(up, unit))
        if self.grid.ndim == 3:
            place = self.grid.points(*(size // 2 + 0.5 for size in self.grid.cells))[self.across]
            noun = ("column", "row", "slice")[self.across]
            axes.set_title(f"{noun} {self.middle}, {DIRECTIONS[self.across]} = {place:.4g}", fontsize=10)
        return axes.imshow(layer, extent=self.extent, interpolation="nearest", **style)


def sections(grid: Grid) -> list[Section]:
    return [Section(grid, across) for across in ((2, 1, 0) if grid.ndim == 3 else (2,))]


def show_field(
    panels: Iterable["Axes"],
    grid: Grid,
    field: Array,
    inside: Array,
    label: str,
    unit: str,
    trims: bool = True,
    **style: Any,
) -> str:
    """A nodal or an element field on the elements `inside`, in each section, on one colour scale. Returns its range."""
    counts = (
        sum_to_nodes(torch.tensor(inside, device="cpu"), grid.ndim).numpy() if field.shape == grid.shape else inside
    )
    scale = ColourScale.of(field[counts], trims)
    for section, panel in zip(sections(grid), panels, strict=True):
        layer = np.ma.masked_invalid(np.ma.array(section.on_elements(field), mask=~section.of(inside)))
        colours = section.show(panel, layer, unit, **scale.limits, **style)
    panel.figure.colorbar(colours, cax=panel.inset_axes((1.04, 0, 0.05, 1)), label=label, extend=scale.extend)
    return scale.describe(label)


def rows_of_sections(count: int, grid: Grid, title: str = "") -> tuple["Figure", list[tuple[Any, Array]]]:
    """A figure with so many parts, each with room for a title of its own and with the axes for `sections`."""
    from matplotlib.figure import Figure

    columns, each = 1 if grid.ndim == 3 else min(count, 3), len(sections(grid))
    rows = -(-count // columns)
    widths = [section.extent[1] - section.extent[0] for section in sections(grid)]
    tallest = max(section.extent[3] - section.extent[2] for section in sections(grid)) / max(widths)
    figure = Figure(
        ((11.5 if each > 1 else 4.8) * columns, (1.3 + 2.8 * min(max(tallest, 0.3), 1.3)) * rows + 0.3),
        layout="constrained",
    )
    parts = figure.subfigures(rows, columns, squeeze=False).ravel()[:count]
    if title:
        figure.suptitle(as_text(title), fontweight="bold")
    return figure, [(part, part.subplots(1, each, squeeze=False)[0]) for part in parts]
