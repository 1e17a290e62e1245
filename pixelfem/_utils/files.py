"""Atomic writes, and file errors that name the file."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from pixelfem._utils import ledger
from pixelfem.errors import ConvergenceError, InputError

PathLike = str | os.PathLike[str]


@contextmanager
def about(path: PathLike | None) -> Iterator[None]:
    """Puts the file's name, if there is one, in front of an error about its content."""
    try:
        yield
    except (InputError, ConvergenceError) as error:
        if path is None:
            raise
        raise type(error)(f"{os.fspath(path)}: {error}") from None


def require_readable(path: PathLike) -> None:
    """Every reader calls this, and so a command knows its inputs."""
    if not Path(path).is_file():
        cause = "this is a folder or a device, not a file" if Path(path).exists() else "no such file"
        raise InputError(f"{cause}; check the path")
    if not os.access(path, os.R_OK):
        raise InputError("this file may not be read; check its permissions")
    ledger.note_read(path)


def require_writable(path: PathLike) -> None:
    """Creates the file's folder. Call it before long work, so that a bad path costs nothing."""
    target = Path(path)
    with about(path):
        if target.exists() and not target.is_file():
            raise InputError("this is a folder or a device; name a file to write")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"its folder cannot be created ({error.strerror}); choose another") from None
        if not os.access(target.parent, os.W_OK):
            raise InputError("its folder may not be written to; choose another")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A file that replaces `path` only once it is whole and on disk."""
    require_writable(path)
    ledger.guard(path)
    target = Path(path).resolve()
    draft = target.with_name(f".pixelfem-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
        ledger.note_written(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)
