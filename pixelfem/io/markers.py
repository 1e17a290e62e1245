"""The paper authors' marker arrays, [N, row, column, channel].

The first C channels hold the prescribed values. The loads follow: one block of C channels that acts on every edge
(4 channels in all), or one block for vertical and one for horizontal edges (3 or 6 in all).
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from pixelfem._utils.files import PathLike, atomic_write
from pixelfem._utils.tensors import as_tensor, refuse, require_finite
from pixelfem.errors import InputError
from pixelfem.grid.masks import elements_within, sum_to_nodes
from pixelfem.io.marker_loads import edge_intensities, nodal_loads
from pixelfem.materials.base import Material
from pixelfem.materials.diffusion import Diffusion
from pixelfem.materials.paper import paper_material
from pixelfem.problem.problem import Problem

Range = tuple[float, float]

OUTSIDE, FREE, UNMARKED = -1.0, -2.0, 0.0
_COMPONENTS = {3: 1, 4: 2, 6: 2}


def _checked_range(limits: Range) -> Range:
    if len(limits) != 2 or not -math.inf < limits[0] < limits[1] < math.inf:
        raise InputError(f"the range {limits} is not (low, high); pass the values that a stored 0 and 1 stand for")
    return limits


def _physical(stored: torch.Tensor, limits: Range) -> torch.Tensor:
    low, high = _checked_range(limits)
    return torch.where(stored > 0, low + (high - low) * stored, 0)


def _material_for(channels: int, physics: str | None, material: Material | None) -> Material:
    if material is None:
        if physics is None and _COMPONENTS[channels] == 2:
            raise InputError(f"{channels} channels fit two laws; give the physics, linear-elasticity or neo-hookean")
        material = paper_material(physics or Diffusion.physics)
    if physics not in (None, material.physics):
        raise InputError(f"the physics is {physics}, but the material is for {material.physics}; give one of them")
    if material.components != _COMPONENTS[channels]:
        wanted = "3" if material.components == 1 else "4 or 6"
        raise InputError(f"the array has {channels} channels, but {material.physics} needs {wanted}; check the physics")
    return material


def from_markers(
    array: Any,
    physics: str | None = None,
    *,
    material: Material | None = None,
    spacing: float | None = None,
    value_range: Range = (-1.0, 1.0),
    load_range: Range | None = None,
) -> Problem:
    """Returns the float64 problems of an array in the paper's format.

    Args:
        array: [N, H, W, channels], with 3, 4 or 6 channels.
        physics: "diffusion", "linear-elasticity" or "neo-hookean", with the paper's constants.
        material: instead of those constants.
        spacing: by default the grid's longer side has length 1.
        value_range: the physical values that a stored 0 and 1 stand for.
        load_range: the same for loads; by default `value_range`.

    Raises:
        InputError: the array is not in that format, or does not suit the physics.
    """
    stored = as_tensor(array, "the marker array").to("cpu", torch.float64)
    if (
        stored.dim() not in (3, 4)
        or stored.shape[-1] not in _COMPONENTS
        or min(stored.shape[-3:-1]) < 2
        or not len(stored)
    ):
        raise InputError(
            f"the array has shape {list(stored.shape)}; a marker array is [N, row, column, channel], with 3, 4 or 6 "
            "channels and at least 2 x 2 pixels"
        )
    stored = stored.reshape(-1, *stored.shape[-3:])
    require_finite(stored, "the array")
    material = _material_for(stored.shape[-1], physics, material)
    components = material.components
    remedy = "use -1 outside, -2 or 0 where nothing is set, and a number above 0 for a value or a load"
    refuse((stored < 0) & (stored != OUTSIDE) & (stored != FREE), "the array has an unknown negative marker", remedy)
    outside = stored[..., :components] == OUTSIDE
    refuse(outside.any(-1) != outside.all(-1), "only one value channel marks a pixel as outside", "put -1 in both")
    pixels = ~outside[..., 0]
    refuse((stored > 0) & ~pixels[..., None], "a pixel outside the domain is loaded", "mark it as inside, or unload it")

    stored = stored.permute(0, 3, 1, 2).contiguous()
    values, loads, inside = stored[:, :components], stored[:, components:], elements_within(pixels)
    spacing = 1 / (max(stored.shape[2:]) - 1) if spacing is None else spacing
    if not inside.all():
        for name, field in material.coefficients.items():
            if len(field) not in (1, len(inside)) or field.shape[1:] not in ((1, 1), inside.shape[1:]):
                raise InputError(
                    f"{name} has shape {list(field.shape)}; the array needs {list(inside.shape)}, [N] or a number"
                )
        material = material.map(lambda field: torch.where(inside, field.cpu(), 0))
    refuse(~inside.any((1, 2)), "the domain is empty", "mark at least one block of 2 x 2 pixels as inside")
    intensities = _physical(loads, load_range or value_range).numpy()
    load = nodal_loads(intensities, (loads > 0).numpy(), inside.numpy(), sum_to_nodes(inside).numpy(), components)
    return Problem(material, values > 0, _physical(values, value_range), torch.from_numpy(load) * spacing, spacing)


def _stored(
    physical: NDArray[np.float64], marked: NDArray[np.bool_], limits: Range, option: str
) -> NDArray[np.float64]:
    low, high = _checked_range(limits)
    stored = (physical[marked] - low) / (high - low)
    if len(stored) and not (stored.min() > 0 and stored.max() <= 1 + 1e-6):
        raise InputError(
            f"numbers from {physical[marked].min():g} to {physical[marked].max():g} do not fit the marker range "
            f"above {low:g} and up to {high:g}; widen {option}"
        )
    return stored


def _refuse_what_markers_lack(problem: Problem, material: Material | None, spacing: float | None) -> None:
    if problem.grid.ndim != 2 or len(set(problem.grid.steps)) > 1:
        raise InputError("a marker array holds an image of square pixels; write a volume or oblong pixels another way")
    if problem.convection or problem.periodic:
        raise InputError("a marker array cannot hold convection or periodic sides")
    if problem._thermal or problem._cut or (material or paper_material(problem.physics)).element != problem.element:
        raise InputError("a marker array cannot hold a thermal strain, cut elements or the enhanced element")
    if not math.isclose(problem.grid.steps[0], spacing or 1 / (max(problem.shape) - 1), rel_tol=1e-6):
        raise InputError(
            f"a marker array holds no spacing; pass spacing={problem.grid.steps[0]:g} here and when you read it"
        )
    gaps = elements_within(problem.domain[:, 0]) != problem.inside
    refuse(gaps, "a marker array cannot hold a gap that is one element wide", "widen or close it")
    assumed = material or paper_material(problem.physics)
    for field, other in zip(problem.material.coefficients.values(), assumed.coefficients.values(), strict=True):
        if (problem.inside & ((field - other.to(field)).abs() > 1e-5 * field.abs())).any():
            raise InputError(
                f"a marker array holds no material, and {assumed} would be assumed; pass material=problem.material "
                "here and when you read it"
            )


def to_markers(
    problem: Problem,
    channels: int | None = None,
    *,
    material: Material | None = None,
    spacing: float | None = None,
    value_range: Range = (-1.0, 1.0),
    load_range: Range | None = None,
    free: float = FREE,
) -> NDArray[np.float64]:
    """Writes problems in the paper's format. Given the same options, `from_markers` reads them back, without names.

    Args:
        problem: the batch, of images.
        channels: 3 for diffusion, and 4 (the default) or 6 for elasticity.
        material: instead of the paper's constants.
        spacing: by default the grid's longer side has length 1.
        value_range: the physical values that a stored 0 and 1 stand for.
        load_range: the same for loads; by default `value_range`.
        free: the marker of a free node, -2 or 0.

    Returns:
        The array [N, H, W, channels].

    Raises:
        InputError: the format cannot hold this problem.
    """
    components = problem.components
    channels = 2 + components if channels is None else channels
    if _COMPONENTS.get(channels) != components or free not in (FREE, UNMARKED):
        raise InputError("use 3 channels for diffusion and 4 or 6 for elasticity, and -2 or 0 for free pixels")
    problem = problem.detach().to("cpu", torch.float64)
    _refuse_what_markers_lack(problem, material, spacing)
    load = torch.where(problem.domain, problem.load, 0).numpy() / problem.grid.steps[0]
    intensities, loaded = edge_intensities(
        load, problem.inside.expand(len(problem), -1, -1).numpy(), channels - components
    )
    fixed = problem.fixed.numpy()
    values, loads = np.full(fixed.shape, float(free)), np.full(loaded.shape, UNMARKED)
    values[fixed] = _stored(problem.values.numpy(), fixed, value_range, "value_range")
    loads[loaded] = _stored(intensities, loaded, load_range or value_range, "load_range")
    stored = np.where(problem.domain.numpy(), np.concatenate([values, loads], 1), OUTSIDE)
    return np.ascontiguousarray(stored.transpose(0, 2, 3, 1))


def write_markers(path: PathLike, problem: Problem, channels: int | None = None, **options: Any) -> None:
    """Saves `to_markers(problem, channels, **options)` as an .npy file at `path`, atomically."""
    array = to_markers(problem, channels, **options)
    with atomic_write(path) as file:
        np.save(file, array)
