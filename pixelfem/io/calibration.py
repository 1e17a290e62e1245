"""The size of a pixel or voxel, as files state it."""

import html
import math
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pixelfem.errors import PixelfemWarning
from pixelfem.io.text import printable

_METRES = {"pm": 1e-12, "Å": 1e-10, "nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "inch": 0.0254}
_SPELLINGS = {
    "µm": r"(u|µ|μ|\\u00b5|\\u03bc|micro)(m|ns?|met(er|re)s?)",
    "nm": "nm|nanomet(er|re)s?",
    "mm": "mm|millimet(er|re)s?",
    "cm": "cm|centimet(er|re)s?",
    "m": "m|met(er|re)s?",
    "Å": r"å|\\u00c5|\\u212b|angstroms?",
    "inch": "in|inch(es)?",
    "": "pixels?|px|unknown|none",
}
# Up to here, square dots are a screen's or a printer's, and say nothing about the specimen.
_FINEST_PRINT_DPI = 1201
# The cosine of the angle between two edges of a voxel.
_MOST_SHEAR = 0.01
# Of a pixel, in a scan whose slices really are one unit apart.
_USUAL_WIDTHS = (0.1, 2.0)


class Calibration(NamedTuple):
    steps: tuple[float, ...]  # along x, y and z
    unit: str
    source: str
    doubt: str = ""  # why the distance between the slices may not be the true one

    def describe(self) -> str:
        size = " x ".join(f"{step:.6g}" for step in self.steps)
        return (
            f"{'voxel' if len(self.steps) == 3 else 'pixel'} size {f'{size} {self.unit}'.strip()}, from {self.source}"
        )


def unit_named(text: Any) -> str:
    word = printable(str(text or "")).strip()[:20]
    return next((unit for unit, pattern in _SPELLINGS.items() if re.fullmatch(pattern, word.lower())), word)


def calibrated(steps: Sequence[Any], units: Any, source: str) -> Calibration | None:
    """From one unit, or one for each step. Only the first steps that are positive numbers count, if there are two."""
    names = [unit_named(unit) for unit in (units if isinstance(units, list) else [units] * len(steps))]
    found: list[float] = []
    for step, name in zip(steps, names, strict=False):
        if step is None or not 0 < float(step) < math.inf:
            break
        factor = _METRES[name] / _METRES[names[0]] if name in _METRES and names[0] in _METRES else 1
        found.append(float(f"{float(step) * factor:.7g}"))  # many formats keep float32, or a fraction near it
    if len(found) < 2 and any(step is not None and 0 < float(step) < math.inf for step in steps):
        message = f"{source} gives a size along some axes only, which is ignored; give the size yourself"
        warnings.warn(message, PixelfemWarning, stacklevel=2)
    return Calibration(tuple(found), names[0], source) if len(found) > 1 else None


def sizes_of_axes(axes: Any) -> list[float]:
    """Returns the lengths of a voxel's edges, one in each row. It warns if they are not at right angles."""
    sizes = np.linalg.norm(axes, axis=1)
    if sizes.all() and np.abs(axes @ axes.T / np.outer(sizes, sizes) - np.eye(len(sizes))).max() > _MOST_SHEAR:
        message = "the file's voxels are sheared, and are taken for boxes; resample it"
        warnings.warn(message, PixelfemWarning, stacklevel=2)
    return sizes.tolist()


def for_volume(calibration: Calibration) -> Calibration:
    """Returns it with three steps, and with its `doubt` if the third is assumed, or looks like a default."""
    across, _, *depth = calibration.steps
    if not depth:
        doubt = "the file gives no distance between its slices, so that is taken for a pixel's width"
        return Calibration(
            (*calibration.steps, across), calibration.unit, f"{calibration.source}, with z assumed", doubt
        )
    if depth == [1] and not calibration.doubt and not _USUAL_WIDTHS[0] <= across <= _USUAL_WIDTHS[1]:
        doubt = f"the distance between the file's slices is 1 beside pixels of {across:.6g}, and may be a default"
        return calibration._replace(doubt=doubt)
    return calibration


def of_resolution(dots: Sequence[float], unit: str, source: str) -> Calibration | None:
    """From the pixels in one unit along x and y. Without a unit they give the pixel's shape alone."""
    if not all(0 < count < math.inf for count in dots):
        return None
    is_square = math.isclose(*dots, rel_tol=1e-3)
    if not unit:
        return None if is_square else calibrated([1, dots[0] / dots[1]], "", source)
    if is_square and dots[0] * _METRES["inch"] / _METRES[unit] < _FINEST_PRINT_DPI:
        return None
    return calibrated([_METRES[unit] * 1e6 / count for count in dots], "µm", source)


def _of_ome(description: str) -> Calibration | None:
    pixels = re.search(r"<(?:\w+:)?Pixels\s[^>]*", description)
    facts = {
        key: html.unescape(text)
        for key, _, text in re.findall(r"""(\w+)\s*=\s*(["'])(.*?)\2""", pixels[0] if pixels else "")
    }
    units = [facts.get(f"PhysicalSize{name}Unit", "µm") for name in "XYZ"]
    return calibrated([facts.get(f"PhysicalSize{name}") for name in "XYZ"], units, "the OME metadata")


def _of_imagej(facts: dict[str, Any], dots: list[float]) -> Calibration | None:
    unit = unit_named(facts.get("unit"))
    if not (unit or "spacing" in facts):
        return None
    steps = [1 / count if count else 1 for count in dots]
    units = [unit, facts.get("yunit", unit), facts.get("zunit", unit)]
    if "spacing" in facts:
        return calibrated([*steps, abs(float(facts["spacing"]))], units, "ImageJ's metadata")
    # ImageJ leaves out a spacing of one, which is also its default. tifffile, which poses as version 1.11a, leaves out
    # what it was not told. And ImageJ keeps a printer's resolution as if it were the specimen's.
    is_for_print = unit in ("inch", "cm") and of_resolution(dots, unit, "") is None
    if str(facts.get("ImageJ")) == "1.11a" or facts.get("images", 1) == 1 or is_for_print:
        return calibrated(steps, units, "ImageJ's metadata")
    found = calibrated([*steps, 1], units, "ImageJ's metadata")
    if found is None or set(found.steps) == {1}:
        return found
    return found._replace(
        doubt=f"the file states no distance between its slices, so ImageJ's default of 1 {unit} is taken"
    )


def _dots(count: int, length: int) -> float:
    """ImageJ cuts the pixels in a unit off after six decimals. This finds the shortest size that they can come from."""
    sizes = (float(f"{length / count:.{digits}g}") for digits in range(1, 8) if length == 10**6)
    return next((1 / size for size in sizes if count <= length / size < count + 1), count / length)


def of_tiff(file: Any) -> Calibration | None:
    tags = file.pages.first.tags
    fractions = [tags.valueof(name, (0, 1)) for name in ("XResolution", "YResolution")]
    dots = [_dots(count, length) if count and length else 0 for count, length in fractions]
    found = (
        _of_ome(file.ome_metadata)
        if file.is_ome
        else _of_imagej(file.imagej_metadata, dots)
        if file.is_imagej
        else None
    )
    unit = {2: "inch", 3: "cm", 4: "mm", 5: "µm"}.get(tags.valueof("ResolutionUnit", 2), "")
    return found or of_resolution(dots, unit, "the TIFF file's resolution")
