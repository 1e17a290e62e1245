"""The files that a command has read and written, so that no result replaces one of them."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from pixelfem.errors import InputError


def _identity(path: str | os.PathLike[str]) -> object:
    """Equal for any two names of one file: through links, or in another case where that does not count."""
    with suppress(OSError):
        if (status := os.stat(path)).st_ino:
            return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path))


@dataclass
class _Ledger:
    guards_writing: bool = True
    read: dict[object, Path] = field(default_factory=dict)
    written: dict[object, Path] = field(default_factory=dict)


_ledger: ContextVar[_Ledger | None] = ContextVar("the files of this command", default=None)


@contextmanager
def keeping_ledger() -> Iterator[None]:
    """Notes the files of one command, and checks each write against them."""
    token = _ledger.set(_Ledger())
    try:
        yield
    finally:
        _ledger.reset(token)


def allow_rewriting() -> None:
    """For a command that keeps its state in files, which it reads and writes again and again."""
    if ledger := _ledger.get():
        ledger.guards_writing = False


def note_read(path: str | os.PathLike[str]) -> None:
    """Notes a file that the command reads, or will read."""
    if ledger := _ledger.get():
        ledger.read[_identity(path)] = Path(path).absolute()


def note_written(path: str | os.PathLike[str]) -> None:
    """Notes a result that is whole."""
    if ledger := _ledger.get():
        ledger.written[_identity(path)] = Path(path).absolute()


def _is_among(path: str | os.PathLike[str], files: dict[object, Path]) -> bool:
    """A temporary file may be gone, and another may have its number by now."""
    identity = _identity(path)
    return identity in files and _identity(files[identity]) == identity


def refuse_replacing(outputs: Iterable[str | os.PathLike[str]]) -> None:
    """Raises if one of these names is an input, or if two are one file. Call it before long work."""
    ledger, seen = _ledger.get(), set()
    for output in outputs:
        if ledger and _is_among(output, ledger.read):
            raise InputError(f"{os.fspath(output)}: the command reads this file; choose another name for the result")
        if _identity(output) in seen or (ledger and _is_among(output, ledger.written)):
            raise InputError(f"{os.fspath(output)}: two results would have this name; choose another for one of them")
        seen.add(_identity(output))


def guard(path: str | os.PathLike[str]) -> None:
    """The last check before a write. It knows the numbered names too, which depend on what was read."""
    if (ledger := _ledger.get()) and ledger.guards_writing:
        refuse_replacing([path])
