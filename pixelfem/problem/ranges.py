"""Named parameters, each with its range."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pixelfem._utils.tensors import as_tensor, common_batch, first_true, has_float64, moved, require_finite, together
from pixelfem.errors import InputError, PixelfemWarning

MOST_PARAMETERS = 64
# An end that was rounded to float32 is still inside.
_SLACK = 2e-7


class Member(NamedTuple):
    """The parameters that a family made a problem from."""

    names: tuple[str, ...]
    numbers: Tensor  # [B, P]

    def map(self, function: Callable[[Tensor], Tensor]) -> "Member":
        return Member(self.names, function(self.numbers))


def _checked(name: str, given: Any) -> tuple[float, float]:
    try:
        low, high = (float(end) for end in ([] if isinstance(given, str) else given))
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"the range of {name} is {given!r}; pass two numbers, (low, high)") from None
    if not (low < high and math.isfinite(high - low)):
        raise InputError(f"the range of {name} is ({low:g}, {high:g}); pass two finite numbers, the lower one first")
    return low, high


class Ranges(dict[str, tuple[float, float]]):
    """Their order is that of the columns of a table of parameters, [B, P]."""

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> "Ranges":
        if not 0 < len(given) <= MOST_PARAMETERS:
            raise InputError(f"a family has 1 to {MOST_PARAMETERS} parameters; give each a range, as in load=(0, 1)")
        return cls({name: _checked(name, ends) for name, ends in given.items()})

    @property
    def ends(self) -> NDArray[np.float64]:
        """[2, P]."""
        return np.array(list(self.values())).T

    def table(self, given: Mapping[str, Any]) -> Tensor:
        """From a number or [B] numbers for each name. It is in float64 where the device has that."""
        if set(given) != set(self):
            wrong = [f"{name} is missing" for name in self if name not in given]
            wrong += [f"{name} is unknown" for name in given if name not in self]
            raise InputError(f"{', and '.join(wrong)}; give exactly these parameters: {', '.join(self)}")
        columns = together([as_tensor(given[name], name) for name in self])
        for name, column in zip(self, columns, strict=True):
            if column.dim() > 1:
                raise InputError(f"{name} has shape {list(column.shape)}; pass a number, or one for each member, [B]")
        count = common_batch({name: column.numel() for name, column in zip(self, columns, strict=True)})
        dtype = torch.float64 if has_float64(columns[0].device) else torch.float32
        return torch.stack([moved(column, None, dtype).expand(count) for column in columns], 1)

    def require_finite(self, table: Tensor) -> None:
        for name, column in zip(self, table.unbind(1), strict=True):
            require_finite(column, name)

    def outside(self, table: Tensor) -> Tensor:
        """bool [B, P]. A NaN is outside."""
        limits = [(low - _SLACK * abs(low), high + _SLACK * abs(high)) for low, high in self.values()]
        low, high = table.new_tensor(limits).T
        return ~((table >= low) & (table <= high))

    def warn_of_outsiders(self, table: Tensor, stacklevel: int) -> None:
        if (index := first_true(self.outside(table))) is not None:
            self.require_finite(table)
            name, (low, high) = list(self.items())[index[-1]]
            message = f"{name} is outside its range, {low:g} to {high:g}, first in member {index[0]}"
            remedy = "the model never saw such a member, so check its error estimate, or train on a wider range"
            warnings.warn(f"{message}; {remedy}", PixelfemWarning, stacklevel + 1)

    def at(self, shares: NDArray[np.float64]) -> NDArray[np.float64]:
        """The table at these shares of each range."""
        low, high = self.ends
        return (low + shares * (high - low)).clip(low, high)

    def __str__(self) -> str:
        return ", ".join(f"{name}=({low:g}, {high:g})" for name, (low, high) in self.items())
