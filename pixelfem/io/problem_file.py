"""The problem file: TOML that puts materials and conditions on an image, a volume or a polygon."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from pixelfem._utils.files import PathLike, about
from pixelfem._utils.limits import BYTES_PER_NODE, bytes_per_node, require_memory
from pixelfem._utils.silence import silenced
from pixelfem._utils.tensors import refuse
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.grid.grid import DIRECTIONS, Grid, Spacing
from pixelfem.grid.masks import elements_within, refined
from pixelfem.grid.raster import as_polygon
from pixelfem.homogenisation.contacts import LEAST_REFINEMENT
from pixelfem.io import file_conditions
from pixelfem.io.appearance import painted_pixels
from pixelfem.io.bodies import Blended, FieldOf, Whole
from pixelfem.io.calibration import Calibration
from pixelfem.io.file_conditions import vector_text
from pixelfem.io.file_materials import OWN_KEYS, SHARED_KEYS, Materials
from pixelfem.io.file_ranges import refuse_ranges
from pixelfem.io.image_fields import checked_refinement, corners_of
from pixelfem.io.images import read_scan
from pixelfem.io.phases import Segmentation, is_colour, segment
from pixelfem.io.pixels import Image, Page
from pixelfem.io.thresholds import denoised
from pixelfem.io.toml_tables import Table, is_finite, is_list, is_point, read_toml
from pixelfem.io.value_scale import as_stored, in_meant_numbers
from pixelfem.materials.base import ELEMENTS
from pixelfem.materials.paper import PHYSICS, paper_material
from pixelfem.problem.boundary import CONDITIONS
from pixelfem.problem.conditions import OverriddenLoadWarning
from pixelfem.problem.periodic import Periodic, wraps_of
from pixelfem.problem.polygon import grid_around
from pixelfem.problem.problem import Problem
from pixelfem.solver.solution import Solution
from pixelfem.solver.solve import solve

FORMAT_VERSION = 1
_FOR_READING = ("page", "channel", "crop", "shape", "dtype", "dataset")
_FOR_IMAGES = (*_FOR_READING, "calibrated", "threshold", "denoise", "cut_corners")
_KEYS = ("version", "physics", "image", "polygon", "holes", "pixel_size", "refine", *_FOR_IMAGES, "periodic")
_FOR_SOLIDS = ("plane", "temperature", "reference_temperature")


Entries = dict[Any, Any]


def _is_threshold(value: Any) -> bool:
    return is_finite(value) or is_list(value) or (isinstance(value, str) and value.strip().lower().startswith("otsu"))


def _is_size(size: Any) -> bool:
    return min(size) > 0 if is_point(size) or is_point(size, 3) else is_finite(size) and size > 0


class Loaded(NamedTuple):
    problem: Problem
    segmentation: Segmentation | None = None
    images: tuple[Path, ...] = ()
    calibration: Calibration | None = None  # if the problem's lengths are the file's
    page: Page = None
    has_no_size: bool = False  # a volume whose voxels neither its file nor the problem file measures


class _File:
    def __init__(
        self, path: PathLike, physics: str | None, entries: Entries | None = None, kept: Entries | None = None
    ) -> None:
        refuse_ranges(entries := entries or read_toml(path))
        self.folder, self._kept = Path(path).parent, {} if kept is None else kept
        if (version := entries.get("version", 1)) != FORMAT_VERSION or isinstance(version, bool):
            raise InputError(
                f"version is {version!r}, not the number {FORMAT_VERSION}; correct it, or upgrade pixelfem"
            )
        shared = (*SHARED_KEYS[1], *SHARED_KEYS[2])
        self.top = top = Table(
            entries, "", (*_KEYS, *_FOR_SOLIDS, *shared, "element", "smooth", "material", "boundary")
        )
        self.physics = top.choice("physics", PHYSICS, physics or ...)
        if physics not in (None, self.physics):
            raise InputError(f"the file's physics is {self.physics}, not {physics}; leave the option out")
        self.components = components = paper_material(self.physics).components
        self.materials = top.tables("material", ("pixels", "name", *OWN_KEYS[1], *OWN_KEYS[2], *shared))
        self.boundaries = top.tables("boundary", (*file_conditions.PLACES, *CONDITIONS[1], *CONDITIONS[3]))
        other = 3 - components
        foreign = [
            *OWN_KEYS[other],
            *SHARED_KEYS[other],
            *CONDITIONS[1 if other == 1 else 3],
            *_FOR_SOLIDS * (other == 2),
        ]
        for table in (top, *self.materials, *self.boundaries):
            table.refuse(foreign, f"does not apply to {self.physics}")
        if not self.materials or ("image" in top) == ("polygon" in top):
            top.fail("a problem needs either an image or a polygon, and a [[material]]; add what is missing")
        self.refine = checked_refinement(top.entries.get("refine", 1))
        self.pixel_size = top.get("pixel_size", _is_size, "a positive number, or one for each of x, y and z", None)
        self.ndim, self.smooth = 2, top.flag("smooth", False)
        self._heated: Solution | None = None

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        """For what no number of a family changes."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def _settle_dimension(self, ndim: int) -> None:
        self.ndim, kind = ndim, "a volume" if ndim == 3 else "an image"
        if isinstance(self.pixel_size, list) and len(self.pixel_size) != ndim:
            self.top.fail(f"pixel_size is {self.pixel_size}; for {kind} write one number, or {vector_text(ndim)}")
        for table in (self.top, *self.boundaries):
            table.refuse(["plane" if ndim == 3 else "uz"], f"does not apply to {kind}")

    def _calibration(self, image: Image) -> Calibration | None:
        """The image's, if the problem has its lengths. Only a volume takes them by default."""
        if not (found := image.calibration) or (self.pixel_size is None and self.ndim == 3):
            return found
        ratios = np.broadcast_to(self.pixel_size or 1.0, self.ndim) / found.steps
        if np.allclose(ratios, 1, rtol=1e-3):
            return found
        is_other_unit = self.pixel_size and np.allclose(ratios / 1e3 ** np.round(np.log10(ratios[0]) / 3), 1, rtol=1e-3)
        if not is_other_unit:
            message = (
                f"the image has a {found.describe()}, but the problem has {self.pixel_size or 1}; check pixel_size"
            )
            warnings.warn(message, PixelfemWarning, stacklevel=2)
        return None

    def _spacing(self, default: Any) -> Spacing:
        size = self.pixel_size or default
        return tuple(step / self.refine for step in size) if isinstance(size, list) else size / self.refine

    def _is_vector(self, value: Any) -> bool:
        return is_point(value, self.ndim)

    def _rise(self, grid: Grid) -> Any:
        """The temperature above the one that is free of stress: a number, or the solution of another problem file."""
        reference = self.top.number("reference_temperature", 0)
        wanted = "a number, or the name of a problem file for diffusion"
        if is_finite(given := self.top.get("temperature", lambda one: is_finite(one) or isinstance(one, str), wanted)):
            return given - reference
        with about(path := self.top.path("temperature", self.folder)):
            if (file := self._once("heat file", lambda: _File(path, None))).components != 1:
                self.top.fail(f'a temperature needs physics = "diffusion", and this file has {file.physics}')
            heat = self._once("heat", file.load).problem
            own, solids = ([*one.origin, *one.lengths] for one in (heat.grid, grid))
            if heat.shape != grid.shape or not np.allclose(own, solids, rtol=0, atol=1e-3 * min(grid.steps)):
                self.top.fail("its grid is not the solid's; give both files the same shape, pixel_size and refine")
            self._heated = heated = self._once("heated", partial(solve, heat))
        return heated.u[:, 0] - reference

    def _check_heat(self, problem: Problem) -> None:
        if self._heated is not None:
            known = self._heated.problem.inside & elements_within(~self._heated.floating, self.ndim)
            remedy = "give its file the same materials, and a value or convection on every part"
            refuse(problem.inside & ~known, "the temperature is not determined in the solid", remedy)

    def _options(self, field: FieldOf, strain: FieldOf, grid: Grid) -> dict[str, Any]:
        """The keywords that images and polygons share."""
        return {
            "element": self.top.choice("element", ELEMENTS, "standard"),
            "source": self._materials().source(field),
            "thermal_strain": self._materials().thermal_strain(strain, partial(self._rise, grid)),
        }

    def _materials(self) -> Materials:
        return Materials(self.top, self.materials, self.physics, self.ndim)

    def load(self) -> Loaded:
        with silenced(OverriddenLoadWarning):
            loaded = self.on_image() if "image" in self.top else self.on_polygon()
        self._check_heat(loaded.problem)
        return loaded

    def _periodic(self) -> Periodic | None:
        if "periodic" not in self.top:
            return None
        names = DIRECTIONS[: self.ndim]
        table = Table(self.top.entries["periodic"], "periodic", ("gradient", *names))
        rows = [
            f"[{', '.join(f'du{part}/d{name}' for name in names)}]"
            for part in ([""] if self.components == 1 else names)
        ]
        wanted = rows[0] if self.components == 1 else f"[{', '.join(rows)}]"
        gradient = table.get(
            "gradient", lambda one: self._is_vector(one) or is_list(one, self._is_vector, self.ndim), wanted, 0.0
        )
        return Periodic(gradient, **{name: table.flag(name, True) for name in names})

    def _is_on_own_image(self, table: Table) -> bool:
        own = self.top.path("image", self.folder)
        return "image" not in table or ((named := table.path("image", self.folder)).exists() and named.samefile(own))

    def on_image(self) -> Loaded:
        top, cuts = self.top, self.top.flag("cut_corners", False)
        top.refuse(["holes"], "is for a polygon")
        self.refine = refine = max(self.refine, LEAST_REFINEMENT * cuts)
        reading = {key: top.entries.get(key) for key in _FOR_READING}
        reading["dataset"] = top.text("dataset", None)
        selectors = [
            table.get("pixels", lambda _: True, 'a value, a range [low, high] or "#rrggbb"') for table in self.materials
        ]
        threshold = top.get("threshold", _is_threshold, 'a number without quotes, a list of them, or "otsu"', None)

        def size(ndim: int) -> float:
            return bytes_per_node(1 if self.components == 1 else ndim, ndim) * refine**ndim

        def read() -> Image:
            path = top.path("image", self.folder)
            scan = read_scan(path, bytes_per_pixel=size, is_size_given=self.pixel_size is not None, **reading)
            if "calibrated" not in top:
                scan = in_meant_numbers(scan, selectors, threshold, prefers_stored=True)
            elif not top.flag("calibrated", True):
                scan = as_stored(scan)
            self.ndim = scan.ndim
            return denoised(scan, wraps_of(self._periodic(), scan.ndim)) if top.flag("denoise", False) else scan

        image: Image = self._once("image", read)
        self._settle_dimension(ndim := image.ndim)
        colours = [table.entries.get("where") for table in self.boundaries if self._is_on_own_image(table)]
        marks = [str(colour) for colour in colours if is_colour(colour)]
        top.refuse(["threshold", *["cut_corners"] * cuts] if self.smooth else (), "does not go with smooth")
        calibration = self._calibration(image)
        spacing = self._spacing(list(calibration.steps) if calibration and ndim == 3 else 1.0)
        periodic = self._periodic()
        body: Whole
        if self.smooth:
            body = Blended(
                image, selectors, self._materials().material, spacing, refine, marks, wraps_of(periodic, ndim)
            )
        else:
            segmentation = self._once("phases", partial(segment, image, selectors, threshold, marks, "threshold = "))
            body = Whole(segmentation, selectors, self._materials().material, refine)
        if cuts:
            body.cut_corners(wraps_of(periodic, ndim))
        segmentation = body.segmentation

        def painted(table: Table, colour: str) -> Tensor:
            if self._is_on_own_image(table) and colour in segmentation.paint:
                return corners_of(segmentation.paint[colour], colour, body.on_elements, ndim)
            if self._is_on_own_image(table):
                return corners_of(painted_pixels(image, colour), colour, body.on_elements, ndim)
            canvas = read_scan(table.path("image", self.folder), ndim=ndim, crop=reading["crop"], is_size_given=True)
            if canvas.shape[-ndim:] != image.shape[-ndim:]:
                table.fail("its image has another size than the problem's; make them equal")
            return corners_of(painted_pixels(canvas, colour), colour, partial(refined, factor=refine), ndim)

        grid = Grid.checked([count * refine + 1 for count in image.shape[-ndim:]], spacing)
        for table in self.boundaries:
            table.refuse(["edge"], "is for a polygon")

        def painted_once(table: Table, colour: str) -> Tensor:
            return self._once(table.place, partial(painted, table, colour))

        # Which corners are cut depends on the moduli, which a family may vary.
        boundaries = [
            file_conditions.boundary(table, grid, painted if cuts else painted_once) for table in self.boundaries
        ]
        options = self._options(body.field, body.strain, grid)
        problem = Problem._taking_over(
            body.material, boundaries=boundaries, periodic=periodic, fill=body.fill, **options, **grid._asdict()
        )
        file_conditions.refuse_overridden_loads(
            problem, {str(one.key): table for one, table in zip(boundaries, self.boundaries, strict=True)}
        )
        images = tuple(table.path("image", self.folder) for table in (top, *self.boundaries) if "image" in table)
        has_no_size = ndim == 3 and self.pixel_size is None and not calibration
        return Loaded(problem, segmentation, images, calibration, reading["page"], has_no_size)

    def on_polygon(self) -> Loaded:
        import shapely

        top, (table, *others) = self.top, self.materials
        top.refuse([*_FOR_IMAGES, "periodic"], "is for an image")
        table.refuse(["pixels"], "is for an image")
        self._settle_dimension(2)
        if others:
            top.fail("a polygon has one material; for several, draw an image")

        def is_ring(value: Any) -> bool:
            return is_list(value, is_point) and len(value) >= 3

        def uniform(amounts: Sequence[Any]) -> float:
            return (
                amounts[0]
                if is_finite(amounts[0])
                else table.fail(f"{amounts[0]} is not one number; check for a decimal comma")
            )

        def painted(table: Table, colour: str) -> Tensor:
            table.fail("a colour needs an image; choose an edge of the polygon")

        holes = top.get("holes", lambda value: value == [] or is_list(value, is_ring), "a list of polygons", [])
        polygon = as_polygon(
            shapely.Polygon(top.get("polygon", is_ring, "three or more vertices [[x, y], ...]"), holes)
        )
        spacing = self._spacing(1.0 if self.pixel_size else grid_around(polygon.bounds, None, None).steps[0])
        grid = grid_around(polygon.bounds, None, spacing, self.smooth)
        require_memory(grid.shape[0] * grid.shape[1] * BYTES_PER_NODE[self.components], "this grid")
        segments = [np.array(pair) for ring in (polygon.exterior, *polygon.interiors) for pair in pairwise(ring.coords)]
        edges, boundaries, named = {}, [], {}
        for one in self.boundaries:
            if "edge" not in one:
                boundaries.append(file_conditions.boundary(one, grid, painted))
                named[str(boundaries[-1].key)] = one
                continue
            one.refuse(["where", "image"], "does not go with edge")
            key = one.get(
                "edge",
                lambda value: isinstance(value, str) or is_finite(value) or is_list(value),
                'a number, a list of them, "exterior" or "holes"',
            )
            if (key := tuple(key) if isinstance(key, list) else key) in edges:
                one.fail(f"conflicting conditions: edge {key} has a boundary already; merge the two")
            line = segments[key] if isinstance(key, int) and -len(segments) <= key < len(segments) else None
            edges[key] = {"name": one.text("name", one.place), **file_conditions.conditions(one, line)}
            named[edges[key]["name"]] = one
        options = {"spacing": spacing, "boundaries": boundaries, **self._options(uniform, uniform, grid)}
        problem = Problem.from_polygon(
            polygon, self._materials().material(uniform), edges, smooth=self.smooth, **options
        )
        file_conditions.refuse_overridden_loads(problem, named)
        return Loaded(problem)


def read_problem_file(
    path: PathLike, physics: str | None = None, entries: Entries | None = None, kept: Entries | None = None
) -> Loaded:
    """A family's member has its own `entries`, and shares `kept` with the others."""
    return _File(path, physics, entries, kept).load()
