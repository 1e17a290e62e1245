"""Random numbers and other tables with one row per problem, which do not depend on how processes share the batch."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
import torch.distributed as dist
from torch import Tensor

from pixelfem._utils.process import is_joined

_share: ContextVar[tuple[slice, int] | None] = ContextVar("share", default=None)


@contextmanager
def as_rows_of(rows: slice, count: int) -> Iterator[None]:
    """Within the block, a batch is these rows of one that has `count`."""
    token = _share.set((rows, count))
    try:
        yield
    finally:
        _share.reset(token)


def draw(shape: Sequence[int], like: Tensor, distribution: Callable[..., Tensor] = torch.rand) -> Tensor:
    rows, count = _share.get() or (slice(None), shape[0])
    if len(range(count)[rows]) != shape[0]:
        rows, count = slice(None), shape[0]
    return distribution(count, *shape[1:], dtype=like.dtype, device=like.device)[rows]


def whole_batch(own: Tensor) -> tuple[Tensor, slice]:
    """The rows of all processes, and where this one's are. One without a share gets as many of the others'."""
    if not is_joined() or (share := _share.get()) is None:
        return own, slice(None)
    rows, whole = share[0], own.new_zeros(share[1], *own.shape[1:])
    has_share = len(whole[rows]) == len(own)
    if has_share:
        whole[rows] = own
    dist.all_reduce(whole)
    return whole, rows if has_share else slice(len(own))
