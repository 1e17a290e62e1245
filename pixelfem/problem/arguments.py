"""Checks the arguments of a `Problem`, and works out its grid, dtype and device from them."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pixelfem._utils.limits import require_memory
from pixelfem._utils.tensors import FLOAT_TYPES, as_tensor, has_float64, moved, require_finite
from pixelfem.errors import InputError
from pixelfem.grid.grid import Shape, axes_text, shape_text
from pixelfem.materials.base import Material, element_field, is_uniform
from pixelfem.materials.diffusion import hint_for
from pixelfem.problem.free_strain import ThermalStrain

_UNCHECKED_VALUES = 1 << 26


def require_material(material: Any) -> None:
    if not isinstance(material, Material):
        raise InputError(f"material is a {type(material).__name__}; pass one such as pixelfem.Diffusion(1.0)")


def fit_material(
    material: Material, fields: dict[str, Tensor], shape: Sequence[int] | None, amounts: dict[str, Any]
) -> tuple[Material, Shape]:
    """The material for the grid, and the grid's nodes, on which everything must agree. `amounts` may give them too."""
    grids = {} if shape is None else {"shape": tuple(shape)}
    grids |= {name: tuple(field.shape[2:]) for name, field in fields.items() if field.dim() in (4, 5)}
    for name, data in amounts.items() if all(map(is_uniform, material.coefficients.values())) else ():
        data = data.expansion if isinstance(data, ThermalStrain) else data
        if not (grids or data is None or callable(data) or is_uniform(field := element_field(data, name))):
            grids[name] = tuple(size + 1 for size in field.shape[1:])
    cells = tuple(size - 1 for size in next(iter(grids.values()), (2,) * material.ndim))
    material = material.on_cells(cells)
    for name, field in fields.items():
        if field.dim() != 2 + len(cells) or field.shape[1] != material.components:
            wanted = f"[B, {material.components}, {axes_text(len(cells))}]"
            raise InputError(f"{name} has shape {list(field.shape)}; {type(material).__name__} needs {wanted}")
    for name, field in material.coefficients.items():
        if not is_uniform(field) or field.dim() > 1 + len(cells):
            grids[name] = tuple(size + 1 for size in field.shape[1:])
    if not grids:
        raise InputError("nothing gives the grid's size; pass shape=(H, W) or (D, H, W), or a field")
    (first, grid), *others = grids.items()
    for name, other in others:
        if other != grid:
            raise InputError(
                f"the shape of {name} is for {shape_text(other)} nodes, but {first} is for {shape_text(grid)}; nodal "
                f"fields are [B, C, {axes_text(len(grid))}] and element fields [B, {axes_text(len(grid), ' - 1')}]"
                + hint_for(material)
            )
    return material, grid


def given_fields(**given: Any) -> dict[str, Tensor]:
    """Those of `fixed`, `values` and `load` that are not None."""
    fields = {name: as_tensor(data, name) for name, data in given.items() if data is not None}
    if "values" in fields and "fixed" not in fields:
        raise InputError("values are given without fixed; pass a bool mask that says where they apply")
    for name, field in fields.items():
        if field.dtype not in ((torch.bool,) if name == "fixed" else FLOAT_TYPES):
            wanted = "bool" if name == "fixed" else "float32 or float64"
            raise InputError(f"{name} has dtype {field.dtype}; convert it to {wanted}")
    return fields


def nodal_fields(material: Material, fields: dict[str, Tensor], shape: Shape) -> tuple[Tensor, Tensor, Tensor]:
    """`fixed`, `values` and `load` with the problem's dtype and device. Those that are missing are zero."""
    coefficients = material.coefficients.values()
    candidates = [fields.get("values"), fields.get("load"), *(one for one in coefficients if not is_uniform(one))]
    like = next((field for field in candidates if field is not None and field.dtype in FLOAT_TYPES), None)
    if like is None:
        default, elsewhere = (
            torch.empty(0).device,
            [one.device for one in (*fields.values(), *coefficients) if not one.is_cpu],
        )
        device = next(iter(elsewhere), torch.device("cpu") if fields or default.type == "meta" else default)
        like = torch.zeros((), dtype=torch.float64 if has_float64(device) else torch.float32, device=device)
    if like.is_cpu and (count := material.components * math.prod(shape)) > _UNCHECKED_VALUES:
        require_memory(count * like.element_size(), f"one field on {shape_text(shape)} nodes")
    zeros = like.new_zeros(()).expand(1, material.components, *shape)
    values, load = (moved(fields.get(name, zeros), like.device, like.dtype) for name in ("values", "load"))
    require_finite(values, "values")
    require_finite(load, "load")
    return fields.get("fixed", zeros.bool()).to(like.device), values, load
