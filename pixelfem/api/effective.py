"""`effective`: from a file, an array or a material to its effective properties."""

import os
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from pixelfem._utils.files import about
from pixelfem._utils.tensors import uncompiled
from pixelfem.errors import InputError
from pixelfem.homogenisation.contacts import LEAST_REFINEMENT
from pixelfem.homogenisation.effective import Plan, of_material
from pixelfem.homogenisation.result import Effective
from pixelfem.io.bodies import Blended, FieldOf, Whole
from pixelfem.io.image_fields import checked_refinement
from pixelfem.io.images import read_scan
from pixelfem.io.phases import Selector, segment
from pixelfem.io.pixels import Image, Page
from pixelfem.io.preparing import describe, prepared
from pixelfem.io.thresholds import Threshold
from pixelfem.io.value_scale import in_meant_numbers
from pixelfem.materials.base import Material, element_field, fitted, is_uniform
from pixelfem.materials.diffusion import Diffusion
from pixelfem.materials.elastic import LinearElastic

_BYTES_PER_STACKED_PIXEL = 48
_SCHEMES = {"fem": "finite elements", "fvm": "finite volumes"}


@uncompiled
def effective(
    image: Any,
    phases: Mapping[Selector, Any] | None = None,
    *,
    poisson: float | Mapping[Selector, float] | None = None,
    plane: Literal["strain", "stress"] = "strain",
    periodic: bool = False,
    page: Page = None,
    threshold: Threshold = None,
    refine: int = 1,
    cut_corners: bool = False,
    channel: int | None = None,
    ndim: int | None = None,
    axis: str | None = None,
    scheme: Literal["fem", "fvm"] = "fem",
    spacing: Any = None,
    bounds: bool = False,
    tol: float | None = None,
    fields: bool = False,
    crop: Any = None,
    denoise: bool = False,
    shape: Any = None,
    dtype: Any = None,
    dataset: str | None = None,
    element: str | None = None,
    smooth: bool = False,
    expansion: Any = None,
) -> Effective:
    """The effective conductivity of an image or a volume, or with `poisson` its stiffness.

    It is differentiable, once, in a material's coefficients and in the phases' values that are tensors. A coefficient
    of zero is outside the domain, and gets no gradient.

    Args:
        image: a file, an array or a tensor; or, without `phases`, a linear material of element fields. A
            file of several slices is a volume unless it gets a `page`. An array of three axes is a batch of images
            unless `ndim` is 3.
        phases: the conductivity or Young's modulus of each phase, as for `pixelfem.io.map_phases`.
        poisson: one ratio, or one for each phase.
        plane: "strain" or "stress", for the stiffness of an image.
        periodic: a periodic cell. Otherwise conductivity has fixed values on two sides and no flux through the others,
            and stiffness has a uniform strain prescribed on all.
        page: of a stack, counting from 0, or "all" for a batch.
        threshold: a number, a list of them, "otsu" or "otsu:N". A value or colour then stands for its whole class.
        refine: elements along each pixel or voxel.
        cut_corners: refine at least threefold, and trim the contacts of those that touch across a diagonal only.
        channel: of a file that has several.
        ndim: 3 for a volume, or 2 for images.
        axis: "x", "y" or "z", to load the cell along that direction alone.
        scheme: "fem" for finite elements, or for a conductivity "fvm" for finite volumes, which are faster.
        spacing: the size of a pixel or voxel, or (hx, hy, hz), instead of the file's.
        bounds: solve by both schemes, between which the true conductivity lies.
        tol: the relative error that the iteration may leave in the tensor. By default 1e-8 for a volume, and as little
            as possible for an image or a gradient.
        fields: keep the fields, as `pixelfem.io.write_effective` needs them.
        crop: as for `pixelfem.io.read_volume`.
        denoise: take the median over each pixel's or voxel's neighbours first.
        shape: of a RAW file.
        dtype: of a RAW file.
        dataset: the array or the DICOM series, in a file or folder that has several.
        element: "enhanced" for a stiffness without locking.
        smooth: a grey between two phases' is a pixel with some of each. With one phase, the far end of the greys is
            empty.
        expansion: the thermal expansion of each phase, or for a material an element field. It gives the cell's.

    Returns:
        An `Effective`, with one entry for each page, volume or problem. A direction in which nothing percolates gives
        zero, and a warning.

    Raises:
        InputError: the image cannot be read, its phases do not match it, or it would not fit in memory.
        ConvergenceError: inflow and outflow cannot be made to agree.

    Example:
        >>> layers = torch.tensor([[0, 0, 255, 255]] * 4)
        >>> result = pf.effective(layers, {0: 1.0, 255: 3.0})
        >>> round(result.x.item(), 6), round(result.y.item(), 6)
        (1.5, 2.0)
        >>> block = pf.effective(layers.expand(4, 4, 4), {0: 1.0, 255: 3.0}, ndim=3, axis="x", bounds=True)
        >>> block.bounds[0, 0].round(decimals=6).tolist()
        [1.5, 1.5]
    """
    if isinstance(image, Material) != (phases is None):
        raise InputError("pass an image with its phases, such as {255: 1.0, 0: 0.001}, or a material alone")
    refine = max(checked_refinement(refine), LEAST_REFINEMENT * cut_corners)
    plan = Plan(periodic, refine, cut_corners, axis, scheme, bounds, tol, fields)
    plan.check(is_solid := image.components > 1 if phases is None else poisson is not None)
    reading = {"page": page, "channel": channel, "crop": crop, "shape": shape, "dtype": dtype, "dataset": dataset}
    notes = [
        "a periodic cell" if periodic else "fixed sides" + ", which give an upper bound" * is_solid,
        *["corner contacts cut"] * cut_corners,
        *["the enhanced element"] * (element == "enhanced" and is_solid),
    ]
    notes += [_SCHEMES[scheme]] * (bounds or scheme != "fem")
    if phases is None:
        given = {
            "poisson": poisson,
            "threshold": threshold,
            "denoise": denoise or None,
            "smooth": smooth or None,
            **reading,
        }
        given["plane"] = None if plane in ("strain", getattr(image, "plane", None)) else plane
        if dropped := [name for name, option in given.items() if option is not None]:
            raise InputError(f"{dropped[0]} is for an image with phases, and a material has its own; leave it out")
        material = _whole(image, ndim).with_element(image.element if element is None else element)
        strain = None if expansion is None else _on_cells_of(material, expansion)
        return of_material(
            material, 1.0 if spacing is None else spacing, plan, strain, phases=[], description=", ".join(notes)
        )
    if smooth and (threshold is not None or cut_corners):
        raise InputError("smooth keeps the greys that a threshold or cut_corners would decide; choose one of them")
    if expansion is not None and not is_solid:
        raise InputError("the expansion follows from the stiffness; give Poisson's ratio too")
    if plane != "strain" and poisson is None:
        raise InputError(f"plane is {plane!r}, which is for a stiffness; give Poisson's ratio too, or leave it out")

    def bytes_per_pixel(ndim: int) -> float:
        """Pages are solved one at a time, so a stack needs room for its coefficients alone."""
        return _BYTES_PER_STACKED_PIXEL if reading["page"] == "all" else plan.bytes_per_pixel(ndim, is_solid)

    is_file = isinstance(image, str | os.PathLike)
    if not (is_file or isinstance(image, Image)) and ndim != 3:
        ndim, sizes = ndim or 2, np.shape(image)
        is_stack = len(sizes) == 4 or (len(sizes) == 3 and sizes[-1] not in (1, 3, 4))
        if page is None and is_stack and sizes[0] > 1:
            reading["page"] = "all"
            notes.append("each page on its own; ndim=3 would make them a volume")
    picture = read_scan(image, ndim=ndim, bytes_per_pixel=bytes_per_pixel, is_size_given=spacing is not None, **reading)
    with about(image if is_file else "the image"):
        picture = prepared(in_meant_numbers(picture, list(phases), threshold), spacing, denoise, periodic)
        plan.cases(picture.ndim, is_solid)
        material, strain, facts = _material(picture, phases, poisson, plane, threshold, smooth, expansion, periodic)
    notes += [f"plane {plane}"] * (is_solid and picture.ndim == 2)
    facts["description"] += f"\n{', '.join(notes)}"
    spacing = picture.spacing or 1.0
    del picture
    return of_material(
        material.with_element("standard" if element is None else element), spacing, plan, strain, **facts
    )


def _material(
    picture: Image,
    phases: Mapping[Selector, Any],
    poisson: Any,
    plane: Any,
    threshold: Threshold,
    smooth: bool,
    expansion: Any,
    periodic: bool,
) -> tuple[Material, Tensor | None, dict[str, Any]]:
    """With its expansion, and the fields of the result that say how it was made."""

    def make(field: FieldOf) -> Material:
        moduli = field(list(phases.values()))
        if poisson is None:
            return Diffusion(moduli)
        return LinearElastic.from_young(moduli, field(_for_each(phases, poisson, "a Poisson's ratio")), plane)

    body: Whole
    if smooth:
        body = Blended(picture, list(phases), make, picture.spacing or 1.0, wraps=(periodic,) * picture.ndim)
    else:
        body = Whole(segment(picture, list(phases), threshold, option="--threshold "), list(phases), make, 1)
    material, segmentation = body.material.on_cells(picture.shape[-picture.ndim :]), body.segmentation
    if (fill := body.fill) is not None:
        material = material.map(lambda field: field * fill)
    strain = None if expansion is None else body.strain(_for_each(phases, expansion, "an expansion"))
    facts = {"phases": segmentation.phases, "thresholds": tuple(segmentation.cuts), "unit": picture.unit}
    return material, strain, facts | {"description": describe(picture, segmentation)}


def _on_cells_of(material: Material, expansion: Any) -> Tensor:
    shape = material.modulus().shape
    field = fitted(element_field(expansion, "expansion"), shape[1:]).to("cpu").to(torch.float64)
    if field.dim() != len(shape) or any(size not in (1, own) for size, own in zip(field.shape, shape, strict=True)):
        raise InputError(f"expansion has shape {list(field.shape)}; pass a number or one value per element")
    return field.expand(shape)


def _whole(material: Material, ndim: int | None) -> Material:
    if not material.linear:
        raise InputError("effective properties need a linear law; pass a Diffusion or a LinearElastic")
    if ndim not in (None, material.ndim, 3):
        raise InputError(f"ndim is {ndim!r}, but the material has {material.ndim} dimensions; leave it out")
    shape = tuple(material.modulus().shape)
    if ndim == 3 > material.ndim:
        is_batch = material._is_batched or is_uniform(material.modulus())
        shape = (shape[0], 1, *shape[1:]) if is_batch else (1, *shape)
    material = material.on_cells(tuple(shape[1:]))
    return material.map(lambda field: field.to("cpu").to(torch.float64).expand(shape))


def _for_each(phases: Mapping[Selector, Any], amounts: Any, what: str) -> list[Any]:
    if isinstance(amounts, Mapping) and set(amounts) != set(phases):
        raise InputError(f"the phases with {what} are not those with a modulus; give each phase both")
    return [amounts[key] if isinstance(amounts, Mapping) else amounts for key in phases]
