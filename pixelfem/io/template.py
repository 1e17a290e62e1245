"""A commented problem file to start from."""

import json
import os
import textwrap
from collections.abc import Sequence
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from pixelfem._utils.files import PathLike, atomic_write
from pixelfem.errors import InputError
from pixelfem.io import guessing, phases
from pixelfem.io.file_conditions import vector_text
from pixelfem.io.images import read_scan
from pixelfem.io.pixels import Array, Image, Page
from pixelfem.io.preparing import describe, prepared
from pixelfem.io.problem_file import FORMAT_VERSION
from pixelfem.io.thresholds import Threshold
from pixelfem.io.value_scale import in_meant_numbers
from pixelfem.materials.diffusion import Diffusion
from pixelfem.materials.paper import paper_material

_HEAD = """\
# Solve this with: pixelfem solve FILE -o result.png
version = {version}
physics = "{physics}"  # diffusion, linear-elasticity or neo-hookean
image = {image}  # relative to this file; {extent}
# One {thing} is one element. {axes}
pixel_size = {size}
# refine = 2  # elements along each {thing}
"""
_AXES = {
    2: "x runs to the right and y up, from the bottom left corner.",
    3: "x runs to the right, y up, and z from the last slice (the back) to the first (the front).",
}
_PLACES = {
    2: 'a side, a point [x, y], a segment [[x0, y0], [x1, y1]], or a colour "#rrggbb" painted in the image.\n'
    "# A list of numbers is interpolated along the edge. Edges",
    3: "a side (left, right, bottom, top, back or front), a point [x, y, z], or a box\n"
    "# [[x0, y0, z0], [x1, y1, z1]]. Surfaces",
}

_DIFFUSION = """
# A place is $places without a condition are insulated.
[[boundary]]
name = "inlet"
where = $left
value = 1.0  # or flux = 1.0 (inward), or convection = { coefficient = 10.0, ambient = 0.0 }

[[boundary]]
name = "outlet"
where = $right
value = 0.0
"""

_ELASTICITY = """
# A place is $places without a condition are free.
[[boundary]]
name = "wall"
where = $left
ux = 0.0
uy = 0.0$held

[[boundary]]
name = "end"
where = $right
ux = $pull  # or traction = $vector or pressure = p per $measure, or force = $vector in total
"""


def _ends(body: Array, steps: Sequence[float]) -> dict[str, str]:
    """Segments along its leftmost and its rightmost edge, as TOML."""
    pixels, lines = np.flipud(body.any(0)), {}
    columns = np.flatnonzero(pixels.any(0))
    for side, column, x in (("left", columns[0], columns[0]), ("right", columns[-1], columns[-1] + 1)):
        rows = np.flatnonzero(pixels[:, column])
        if 2 * len(rows) <= np.ptp(rows):  # prongs, and a segment across them would mostly miss
            rows = max(np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1), key=len)
        lines[side] = f"[{', '.join(f'[{x * steps[0]:.10g}, {y * steps[1]:.10g}]' for y in (rows[0], rows[-1] + 1))}]"
    return lines


def _quoted(text: str) -> str:
    return (
        '"'
        + "".join(f"\\u{ord(letter):04x}" if letter in '"\\\x7f' or letter < " " else letter for letter in text)
        + '"'
    )


def _head(path: PathLike, image_path: PathLike, image: Image, physics: str) -> str:
    pages, rows, columns = image.shape
    thing, size = "voxel" if image.ndim == 3 else "pixel", "1.0"
    if calibration := image.calibration:
        steps = list(calibration.steps) if len(set(calibration.steps)) > 1 else calibration.steps[0]
        size = f"{steps}  # {f'in {calibration.unit}, ' * bool(calibration.unit)}from {calibration.source}"
    return _HEAD.format(
        version=FORMAT_VERSION,
        physics=physics,
        image=_quoted(Path(os.path.relpath(Path(image_path).resolve(), Path(path).resolve().parent)).as_posix()),
        extent=f"{columns} {thing}s wide and {rows} high" + f", in {pages} slices" * (image.ndim == 3),
        thing=thing,
        axes=_AXES[image.ndim],
        size=size,
    )


def write_template(
    path: PathLike,
    image_path: PathLike,
    physics: str,
    page: Page = None,
    replace: bool = False,
    channel: int | None = None,
    *,
    threshold: Threshold = None,
    denoise: bool = False,
    spacing: Any = None,
    **reading: Any,
) -> str:
    """Returns a description of the phases that it found. `reading` has more of `read_scan`'s keywords."""
    if os.path.exists(path) and not replace:
        raise InputError(f"{os.fspath(path)}: this file exists; choose another with -o, or pass --force")
    reading = {key: value for key, value in {"page": page, "channel": channel, **reading}.items() if value is not None}
    scan = read_scan(image_path, is_size_given=spacing is not None, **reading)
    image = prepared(in_meant_numbers(scan, [], threshold), spacing, denoise)
    is_diffusion = paper_material(physics).physics == Diffusion.physics
    ndim, steps = image.ndim, image.spacing or (1.0,) * image.ndim
    selectors, threshold = guessing.guess_phases(image, threshold)
    segmentation = phases.segment(image, selectors, threshold)
    text = _head(path, image_path, image, physics) + "denoise = true\n" * denoise
    text += "".join(
        f"{key} = {_quoted(value) if isinstance(value, str) else value}\n" for key, value in reading.items()
    )
    if scan.scale:
        text += f"calibrated = {json.dumps(bool(image.scale))}  # if true, levels are {scan.scale.describe()}\n"
    if threshold is not None:
        text += f"threshold = {threshold}  # the image is no clean mask, so a value stands for its side of this\n"
    if not is_diffusion:
        text += 'element = "enhanced"  # it does not lock; "standard" is too stiff in thin or rubbery parts\n'
    if not is_diffusion and ndim == 2:
        text += 'plane = "strain"  # or "stress"\n'
    text += f"\n# Here {segmentation.meaning}. A range [low, high] or a colour selects pixels too.\n"
    text += "# These numbers are placeholders. Remove a material to leave its pixels out.\n"
    places, advice = {side: f'"{side}"' for side in ("left", "right")}, ""
    margin, background = guessing.margin(segmentation.labels), None
    if margin is not None and ndim == 2:
        rest, name = segmentation.labels != margin, segmentation.phases[margin].label
        body = guessing.main_body(rest)
        if body is not None or selectors[margin] == "transparent":
            background, ends = margin, _ends(rest if body is None else body, steps)
            places = {side: f"{line}  # the body's {side} end; scale it with pixel_size" for side, line in ends.items()}
            advice = f"\n{name} runs all around the image, so it is left out. If it is a material, uncomment it."
        else:
            advice = f"\n{name} runs all around the image. If it is a background, remove its material."
    amounts = iter([1.0])
    for index, (selector, phase) in enumerate(zip(selectors, segmentation.phases, strict=False)):
        amount = 0.01 if index == background else next(amounts, 0.01)
        law = (
            f"conductivity = {amount}\n# source = 0.0"
            if is_diffusion
            else f"young = {amount}\npoisson = 0.3\n# body_force = {[0.0] * ndim}\n# thermal_strain = 0.0"
        )
        share = f"{phase.fraction:.2%} of the {'volume' if ndim == 3 else 'area'}"
        table = f"[[material]]\npixels = {json.dumps(selector)}  # {share}\n{law}\n"
        if index == background:
            table = textwrap.indent(f"The background:\n{table}", "# ")
        text += f"\n{table}" if index else table
    text += Template(_DIFFUSION if is_diffusion else _ELASTICITY).substitute(
        places,
        places=_PLACES[ndim],
        held="\nuz = 0.0" * (ndim == 3),
        pull=float(f"{0.1 * steps[0]:.3g}"),
        vector=vector_text(ndim),
        measure="area" if ndim == 3 else "length",
    )
    with atomic_write(path) as file:
        file.write(text.encode(errors="replace"))
    return describe(image, segmentation) + advice
