"""Silences warnings in one thread alone.

`warnings.catch_warnings` swaps the filters of the whole process. It would swallow the warnings of other threads, and
two such blocks that overlap leave one's filters behind for good.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import NamedTuple

from pixelfem.errors import PixelfemWarning


class _Rule(NamedTuple):
    category: type[Warning]
    exception: tuple[type[Warning], ...]


_rules: ContextVar[tuple[_Rule, ...]] = ContextVar("silenced warnings", default=())


class _AsksTheThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return any(
            issubclass(category, rule.category) and not issubclass(category, rule.exception) for rule in _rules.get()
        )


class _Silenced(Warning, metaclass=_AsksTheThread):
    """A filter on this category matches whatever the thread that warns has silenced."""


_FILTER = ("ignore", None, _Silenced, None, 0)
_lock = threading.Lock()
_open_blocks = 0


@contextmanager
def silenced(category: type[Warning] = PixelfemWarning, but: tuple[type[Warning], ...] = ()) -> Iterator[None]:
    """Drops the warnings of this category that the present thread gives, but for those of some subcategories."""
    global _open_blocks
    with _lock:
        _open_blocks += 1
        if _FILTER not in warnings.filters[:1]:
            warnings.simplefilter("ignore", _Silenced)
    token = _rules.set((*_rules.get(), _Rule(category, but)))
    try:
        yield
    finally:
        _rules.reset(token)
        with _lock, suppress(ValueError):
            _open_blocks -= 1
            if not _open_blocks:
                warnings.filters.remove(_FILTER)  # type: ignore[attr-defined]
