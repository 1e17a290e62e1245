"""What a problem holds, and how a batch of them is indexed, moved and joined."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from pixelfem._utils.tensors import FLOAT_TYPES, moved, row_numbers
from pixelfem.errors import InputError
from pixelfem.grid.grid import Grid
from pixelfem.materials.base import Material
from pixelfem.problem.conditions import Region
from pixelfem.problem.convection import Convection
from pixelfem.problem.cut import Cut
from pixelfem.problem.periodic import Periodic
from pixelfem.problem.ranges import Member
from pixelfem.problem.thermal import Thermal


class Batch:
    """The tensors of a `Problem`. Each has the batch along its first axis, where a size of 1 is shared."""

    material: Material
    grid: Grid
    fixed: Tensor
    values: Tensor
    load: Tensor
    inside: Tensor
    domain: Tensor
    free: Tensor
    boundaries: dict[str, Region]
    convection: dict[str | int, Convection]
    periodic: Periodic | None
    _thermal: Thermal | None = None
    _cut: Cut | None = None
    _member: Member | None = None

    @property
    def dtype(self) -> torch.dtype:
        """float32 or float64."""
        return self.values.dtype

    @property
    def device(self) -> torch.device:
        """Where its tensors are."""
        return self.values.device

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        """The problems at an index, a slice, a list of indices or a mask. One index gives a batch of one."""
        if not isinstance(index, slice):
            index = torch.tensor(row_numbers(index, len(self)), dtype=torch.int64, device=self.device)
        taken = self._map(lambda tensor: tensor if len(tensor) == 1 else tensor[index])
        if len(self) == 1:
            taken.fixed, taken.values, taken.load, taken.free = (
                field[index] for field in (self.fixed, self.values, self.load, self.free)
            )
        return taken

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        changed = copy.copy(self)
        changed.material = self.material.map(function)
        changed.fixed, changed.values, changed.load = function(self.fixed), function(self.values), function(self.load)
        changed.inside, changed.domain, changed.free = function(self.inside), function(self.domain), function(self.free)
        changed.boundaries = {name: region.map(function) for name, region in self.boundaries.items()}
        changed.convection = {key: convection.map(function) for key, convection in self.convection.items()}
        changed.periodic = self.periodic.map(function) if self.periodic else None
        changed._thermal = self._thermal.map(function) if self._thermal else None
        changed._cut = self._cut.map(function) if self._cut else None
        changed._member = self._member.map(function) if self._member else None
        return changed

    def tensors(self) -> list[Tensor]:
        """Returns every tensor that it holds."""
        found: list[Tensor] = []
        self._map(lambda tensor: found.append(tensor) or tensor)  # type: ignore[func-returns-value]
        return found

    def to(self, *targets: Any, device: Any = None, dtype: torch.dtype | None = None) -> Self:
        """Returns the same problems on another `device`, in another `dtype`, or both. `targets` name them in any order.

        Raises:
            InputError: the dtype is neither float32 nor float64.
        """
        for target in (one for one in targets if one is not None):
            device, dtype = (device, target) if isinstance(target, torch.dtype) else (target, dtype)
        if dtype is not None and dtype not in FLOAT_TYPES:
            raise InputError(f"a problem cannot have dtype {dtype}; use float32 or float64")
        return self._map(lambda tensor: moved(tensor, device, dtype if tensor.is_floating_point() else None))

    def pin_memory(self) -> Self:
        """Returns it in page-locked memory, as a `DataLoader` with `pin_memory=True` asks."""
        return self._map(lambda tensor: tensor.contiguous().pin_memory())

    def detach(self) -> Self:
        """Returns the same problems, without a way back to the tensors that they were made from."""
        return self._map(Tensor.detach)

    @classmethod
    def concatenate(cls, problems: Sequence[Self]) -> Self:
        """Returns one batch from several `problems`.

        Raises:
            InputError: there are none, or they differ in their `layout`.
        """
        if not problems:
            raise InputError("there are no problems to join; pass at least one")
        if len({problem._member and problem._member.names for problem in problems}) > 1:
            problems = [copy.copy(problem) for problem in problems]
            for problem in problems:  # together they are no one family's
                problem._member = None
        for index, problem in enumerate(problems):
            for aspect, expected in problems[0].layout().items():
                if (found := problem.layout()[aspect]) != expected:
                    raise InputError(f"problem {index} has {aspect} {found}, the first has {expected}; make them equal")
        if len(problems) == 1:
            return problems[0]
        batches = [len(problem) for problem in problems]
        joined = iter([_join(parts, batches) for parts in zip(*map(Batch.tensors, problems), strict=True)])
        return problems[0]._map(lambda _: next(joined))

    def layout(self) -> dict[str, object]:
        """Returns what problems must share to form one batch: the law, the grid, the boundaries' names and so on."""
        material, grid = self.material, self.grid
        return {
            "the material": (material.identity(), getattr(material, "plane", ""), *material.coefficients),
            "the element": material.element,
            "the thermal strain": "given" if self._thermal else None,
            "the outline": "smooth" if self._cut else "stepped",
            "the grid": grid.shape,
            "the spacing": grid.steps if len(set(grid.steps)) > 1 else grid.steps[0],
            "the origin": grid.origin,
            "the dtype and device": (self.dtype, self.device),
            "the boundaries": list(self.boundaries),
            "convection on": list(self.convection),
            "the periodic directions": repr(self.periodic),
        }


def _is_one_per_grid(part: Tensor) -> bool:
    return part.dim() > 2 and part.shape[-2:] == (1, 1)


def _join(parts: Sequence[Tensor], batches: Sequence[int]) -> Tensor:
    """Concatenates along the batch. Uniform coefficients are spread over the grid, and lists of facets are padded."""
    sizes = [max(axis) for axis in zip(*(part.shape[1:] for part in parts), strict=True)]
    spread = [part if _is_one_per_grid(part) else F.pad(part, (0, sizes[-1] - part.shape[-1])) for part in parts]
    return torch.cat([part.expand(batch, *sizes) for part, batch in zip(spread, batches, strict=True)])
