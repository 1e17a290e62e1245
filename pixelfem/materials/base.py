"""What every material has: its coefficients, and the ops of its law."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from pixelfem import autograd as autograd  # registers the ops' derivatives
from pixelfem._utils.tensors import as_tensor, require_finite, together
from pixelfem.errors import InputError
from pixelfem.grid.element import Gradient, gauss_gradients, mean_gradient
from pixelfem.grid.grid import Shape, Spacing, shape_text, steps_of

JRange = tuple[float, float]
PAPER_J_RANGE: JRange = (0.1, 5.0)
ELEMENTS = ("standard", "enhanced")


def element_field(data: Any, name: str) -> Tensor:
    """[B or 1, elements], or [B or 1, 1, 1] for numbers. A network's one channel is dropped."""
    field = as_tensor(data, name)
    if field.dim() in (4, 5) and field.shape[1] == 1:
        field = field[:, 0]
    if field.dim() > 4:
        raise InputError(
            f"{name} has shape {list(field.shape)}; pass a number, [B], [H - 1, W - 1], [B, H - 1, W - 1] or, for a "
            "volume, [B, D - 1, H - 1, W - 1]"
        )
    if field.dtype in (torch.float16, torch.bfloat16):  # as autocast gives
        field = field.float()
    require_finite(field, name)
    return field.reshape(-1, 1, 1) if field.dim() < 2 else field[None] if field.dim() == 2 else field


def has_batch_axis(*given: Any) -> bool:
    """Whether a field came as [B, 1, H, W], which is a batch of images or of volumes, but never one volume."""
    return any(getattr(data, "ndim", 0) == 4 for data in given)


def is_uniform(field: Tensor) -> bool:
    return field.shape[1:].numel() == 1


def fitted(field: Tensor, cells: Shape) -> Tensor:
    """An element field with as many axes as a grid of these `cells` needs. In a volume, three axes are one problem's,
    unless the volume is one element thick and they are a batch."""
    if field.dim() > len(cells):
        return field
    is_batch = is_uniform(field) or (cells[0] == 1 and field.shape[1:] == cells[1:])
    return field[:, None] if is_batch else field[None]


def aligned(data: dict[str, Any]) -> dict[str, Tensor]:
    """Element fields on one device and with one number of axes, that broadcast."""
    fields = together([element_field(one, name) for name, one in data.items()])
    cells = tuple(fields[0].shape[1:])
    for field in fields:
        if field.dim() - 1 > len(cells) or (field.dim() - 1 == len(cells) and not is_uniform(field)):
            cells = tuple(field.shape[1:])
    found = {name: fitted(field, cells) for name, field in zip(data, fields, strict=True)}
    if any(len(set(sizes) - {1}) > 1 for sizes in zip(*(field.shape for field in found.values()), strict=True)):
        listed = " and ".join(f"{name} has shape {list(field.shape)}" for name, field in found.items())
        raise InputError(f"{listed}; give them the same shape, or make one a number")
    return found


class Material:
    """A law with its coefficients.

    Args:
        **coefficients: each a number, one number per problem [B], or an element field: [H - 1, W - 1],
            [B, H - 1, W - 1] or [B, 1, H - 1, W - 1] for images, and [B, D - 1, H - 1, W - 1] for volumes. An element
            whose coefficients are all zero is outside the domain.

    Attributes:
        physics: the law's name in files and on the command line.
        components: of u: 1, or one for each direction.
        linear: whether the flux is linear in the gradient.
        law: the name of its fused ops, or empty if it has none.
        element: "standard" or "enhanced", as its problem asks.

    Raises:
        InputError: a coefficient is not finite, or their shapes differ.
    """

    physics: ClassVar[str]
    components: int
    linear: ClassVar[bool]
    law: str
    element = "standard"
    _is_batched = False

    def __init__(self, **coefficients: Any) -> None:
        self._take(aligned(coefficients))
        self._is_batched = has_batch_axis(*coefficients.values())

    def _take(self, coefficients: dict[str, Tensor]) -> None:
        self.coefficients = coefficients
        self.components = self.ndim if type(self).components > 1 else 1

    @property
    def ndim(self) -> int:
        """3 if its coefficients are a volume's, and otherwise 2."""
        return next(iter(self.coefficients.values())).dim() - 1

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Returns the same law with `function` applied to each coefficient."""
        return self.with_coefficients({name: function(field) for name, field in self.coefficients.items()})

    def with_coefficients(self, coefficients: dict[str, Tensor]) -> Self:
        """Returns the same law with other `coefficients`, by name, which are not checked."""
        changed = copy.copy(self)
        changed._take(coefficients)
        return changed

    def on_cells(self, cells: Shape) -> Self:
        """Returns the same material, with the axes that a grid with so many `cells` needs.

        Raises:
            InputError: the law does not apply in that dimension.
        """
        return self.map(lambda field: fitted(field, cells))

    def with_element(self, element: str) -> Self:
        """Returns the same material in this `element`. A scalar field does not lock, so there both are the same.

        Raises:
            InputError: there is no such element for this law.
        """
        if element not in ELEMENTS:
            raise InputError(f"element is {element!r}; use 'standard', or 'enhanced' for one that does not lock")
        return self if element == self.element or self.components == 1 else self._in_element(element)

    def _in_element(self, element: str) -> Self:
        raise InputError(f"the {element} element is for LinearElastic and NeoHookean only; leave element out")

    def gradients(self, u: Tensor, inside: Tensor, spacing: Spacing) -> list[Gradient]:
        """Returns the gradient of `u` in the elements `inside`, at this `spacing`, for each point where the law acts:
        the Gauss points, or the enhanced element's centre."""
        return (
            [mean_gradient(u, inside, spacing)] if self.element == "enhanced" else gauss_gradients(u, inside, spacing)
        )

    def fields(self, u: Tensor) -> list[Tensor]:
        """Returns the coefficients as the ops take them for the nodal field `u`: [B or 1, elements] each."""
        cells = tuple(size - 1 for size in u.shape[2:])
        return [fitted(field, cells).expand(-1, *cells) for field in self.coefficients.values()]

    def parameters(self, spacing: float, j_range: JRange | None = None) -> tuple[float, ...]:
        """Returns the numbers that its ops for squares take after the coefficients, for `spacing` and `j_range`."""
        return () if self.linear else (spacing, *(j_range or (-math.inf, math.inf)))

    def _run(self, law: str, kernel: str, fields: list[Tensor], spacing: Spacing, limits: Sequence[float]) -> Tensor:
        ndim, coefficients = fields[0].dim() - 2, self.fields(fields[0])
        steps, is_compiling = steps_of(spacing, ndim), torch.compiler.is_compiling()
        is_square = ndim == 2 and (not isinstance(spacing, tuple | list) or steps[0] == steps[1])
        op = getattr(torch.ops.pixelfem, f"{law}_{kernel}" if is_square else f"{law}_{kernel}_{ndim}d")
        if is_square and self.linear:
            return op(*fields, *coefficients)
        if not is_compiling:
            return op(*fields, *coefficients, steps[0] if is_square else steps, *limits)
        # The compiler would make a graph for each value of an op's float, so the size of the cell is applied outside.
        size = steps[0]
        ratios = [step / size for step in steps] if isinstance(spacing, tuple | list) else [1.0] * ndim
        result = op(*(field / size for field in fields), *coefficients, 1.0 if is_square else ratios, *limits)
        return result * size ** (ndim if kernel == "energy" else ndim - 1)

    def internal_force(self, u: Tensor, spacing: Spacing, j_range: JRange | None = None) -> Tensor:
        """Returns the assembled internal force of `u`, both [B, C, nodes], on a grid with this `spacing`.
        Under a large-strain law, a Gauss point whose J is outside `j_range` contributes nothing."""
        return self._run(self.law, "residual", [u], spacing, self.parameters(1.0, j_range)[1:])

    def stored_energy(self, u: Tensor, spacing: Spacing, j_range: JRange | None = None) -> Tensor:
        """Returns the stored energy of `u`, [B]. `spacing` and `j_range` are as for `internal_force`."""
        return self._run(self.law, "energy", [u], spacing, self.parameters(1.0, j_range)[1:])

    def tangent_force(self, u: Tensor, v: Tensor, spacing: Spacing) -> Tensor:
        """Returns the derivative of `internal_force` at `u` along `v`. All are [B, C, nodes], at this `spacing`."""
        return self._run(self.law, "tangent", [u, v], spacing, self.parameters(1.0)[1:])

    def training_energy(self, u: Tensor, spacing: Spacing) -> Tensor:
        """Returns the stored energy [B] of `u` at this `spacing`, kept finite for any field that a network may give."""
        return self.stored_energy(u, spacing)

    def flux(self, gradient: Gradient) -> Gradient:
        """Returns the derivative of the energy density by the `gradient`. Both are lists of element fields: the parts
        along x, y and z of each component in turn."""
        raise NotImplementedError

    def normal_stress(self, gradient: Gradient) -> Tensor:
        """Returns the Cauchy stress normal to the plane of an image, per element, for a `gradient` as in `flux`.

        Raises:
            InputError: the law says nothing about it.
        """
        raise InputError(f"{type(self).__name__} has no stress normal to the plane; work from `solution.stress`")

    def thermal_stress(self, strain: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the pressure that a free `strain` in every direction exerts, and the energy density that then makes
        the freely expanded body's zero. All three are element fields.

        Raises:
            InputError: the law has no thermal strain.
        """
        raise InputError(f"thermal_strain is for LinearElastic and NeoHookean, not {type(self).__name__}; leave it out")

    def modulus(self) -> Tensor:
        """Returns the size of each element's stiffness, to within a small factor, shaped like a coefficient."""
        return reduce(torch.maximum, [field.detach().abs() for field in self.coefficients.values()])

    def identity(self) -> str:
        """Returns a text that is equal for two materials whose laws are the same."""
        return self.physics

    def __repr__(self) -> str:
        def describe(field: Tensor) -> str:
            return f"{field.item():g}" if field.numel() == 1 else f"<{shape_text(field.shape)}>"

        listed = ", ".join(f"{name}={describe(field)}" for name, field in self.coefficients.items())
        return f"{type(self).__name__}({listed})"
