"""From a scan as it was read to one that can be segmented, and words and a picture for the result."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pixelfem.errors import InputError
from pixelfem.grid.grid import DIRECTIONS, Grid, checked_spacing, shape_text, steps_of
from pixelfem.io.calibration import Calibration
from pixelfem.io.drawing import as_text, rows_of_sections, sections, show_field
from pixelfem.io.phases import Segmentation
from pixelfem.io.pixels import Array, Image
from pixelfem.io.thresholds import denoised

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GIVEN = "the options"
NO_VOXEL_SIZE = "no voxel size is known, so they are cubes"
_MOST_IN_A_LEGEND = 10


def prepared(image: Image, spacing: Any, denoise: bool, periodic: bool = False) -> Image:
    """A `spacing` takes the place of the file's."""
    if spacing is not None:
        if len(steps := steps_of(checked_spacing(spacing), image.ndim)) != image.ndim:
            kind, names = "a volume" if image.ndim == 3 else "an image", ", ".join(DIRECTIONS[: image.ndim])
            raise InputError(f"the spacing is {steps}, and this is {kind}; give one size, or one for each of {names}")
        image = replace(image, calibration=Calibration(steps, "", GIVEN))
    return denoised(image, (periodic,) * image.ndim) if denoise else image


def describe(image: Image, segmentation: Segmentation) -> str:
    lines = [f"a volume of {shape_text(image.shape)} voxels (slices, rows, columns)"] * (image.ndim == 3)
    if image.calibration:
        lines.append(image.calibration.describe())
    elif image.ndim == 3:
        lines.append(NO_VOXEL_SIZE)
    return "\n".join(["; ".join(lines)] * bool(lines) + [segmentation.describe()])


def _draw_histogram(axes: Any, levels: Array, cuts: Any) -> None:
    sample = levels.ravel()[:: 1 + levels.size // 4_000_037].astype(np.float64)
    width = 0 if levels.dtype.kind == "f" else np.ceil((np.ptp(sample) + 1) / 256)
    bins = np.arange(sample.min() - 0.5, sample.max() + width, width) if width else 256
    counts, edges = np.histogram(sample, bins)
    axes.stairs(100 * counts / len(sample), edges, fill=True, color="0.5")
    for cut in cuts:
        axes.axvline(cut, color="tab:red")
        axes.annotate(f" {cut:g}", (cut, 0.9), xycoords=("data", "axes fraction"), color="tab:red")
    axes.set(xlabel="grey level", ylabel="share, %")


def segmentation_figure(image: Image, segmentation: Segmentation, title: str) -> "Figure":
    """The grey levels, the phases and the histogram. Of a batch of images it shows the first."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    grid = Grid.checked([size + 1 for size in image.shape[-image.ndim :]], image.spacing or 1.0)
    levels, labels = (array if image.ndim == 3 else array[0] for array in (segmentation.levels, segmentation.labels))
    figure, ((above, greys), (middle, classes), (below, spare)) = rows_of_sections(3, grid, title)
    above.suptitle(
        show_field(greys, grid, levels, np.ones(levels.shape, dtype=bool), "grey level", image.unit, cmap="gray")
    )
    palette = [colormaps["tab10"](index % 10) for index in range(len(segmentation.phases))]
    if segmentation.phases[-1].label == "absent":
        palette[-1] = (0.92, 0.92, 0.92, 1.0)
    for section, panel in zip(sections(grid), classes, strict=True):
        style = {"cmap": ListedColormap(palette), "vmin": -0.5, "vmax": len(palette) - 0.5}
        section.show(panel, section.of(labels) % len(palette), image.unit, **style)
    patches = [
        Patch(color=colour, label=f"{as_text(phase.label)}: {phase.fraction:.2%}")
        for colour, phase in zip(palette[:_MOST_IN_A_LEGEND], segmentation.phases, strict=False)
    ]
    middle.suptitle("phases")
    classes[-1].legend(handles=patches, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for axes in spare:
        axes.remove()
    below.suptitle("histogram" + ", with the thresholds" * bool(segmentation.cuts))
    _draw_histogram(below.subplots(), segmentation.levels, segmentation.cuts)
    return figure
