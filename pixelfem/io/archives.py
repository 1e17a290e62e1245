"""Zip archives."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pixelfem._utils.limits import require_memory
from pixelfem.errors import InputError
from pixelfem.io import signatures
from pixelfem.io.folders import is_hidden, is_note, suffix_of
from pixelfem.io.request import MAX_PAGES, Request

MAX_UNPACKED_BYTES = 1 << 35
_WIDEST_VOXEL = 8
_METHODS = {1: "Shrink", 6: "Implode", 9: "Deflate64", 93: "Zstandard", 95: "XZ", 98: "PPMd", 99: "AES"}
# The record at an archive's end, where it counts the members, and what it says there if they are too many for it.
_END, _PLACE_OF_COUNT, _UNCOUNTED = b"PK\5\6", 10, 0xFFFF


def _stated_count(path: Path) -> int:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - (1 << 17), 0))
        record = file.read().rpartition(_END)[2]
    return int.from_bytes(record[_PLACE_OF_COUNT - len(_END) :][:2], "little")


@contextmanager
def opened_zip(path: Path) -> Iterator[zipfile.ZipFile]:
    """Opens an archive whose directory agrees with its members. That has no checksum, and a member that it misnames
    or loses would be left out in silence."""
    signatures.refuse_foreign(signatures.start_of(path))
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        if len(members) > 2 * MAX_PAGES:
            raise InputError(f"the archive is over the limit of {MAX_PAGES:,} slices; split it")
        if any(member.flag_bits & 1 for member in members):
            raise InputError("the archive is encrypted; unpack it first")
        if _stated_count(path) not in (len(members), _UNCOUNTED):
            raise EOFError("its directory has lost a member")
        for member in members:
            try:
                archive.open(member).close()
            except NotImplementedError:
                if member.compress_type not in _METHODS:
                    raise EOFError(f"{member.filename} has no valid header") from None
                raise InputError(
                    f"the archive is compressed with {_METHODS[member.compress_type]}, which Python does not unpack; "
                    "unpack it with 7-Zip or unzip, and name the folder"
                ) from None
        yield archive


@contextmanager
def unpacked(path: Path, request: Request) -> Iterator[list[Path]]:
    """The files of an archive, in a temporary folder. Its directory says beforehand how large they are."""
    with opened_zip(path) as archive, tempfile.TemporaryDirectory(prefix="pixelfem-") as folder:
        names = {member: Path(member.filename) for member in archive.infolist() if not member.is_dir()}
        members = [
            one
            for one, name in names.items()
            if not is_hidden(name) and (suffix_of(name) == ".log" or not is_note(name))
        ]
        size = sum(member.file_size for member in members)
        if size > MAX_UNPACKED_BYTES:
            limit = MAX_UNPACKED_BYTES / 1e9
            raise InputError(
                f"the archive unpacks to {size / 1e9:.3g} GB, over the limit of {limit:.3g} GB; crop the volume"
            )
        if size > (room := shutil.disk_usage(folder).free):
            raise InputError(
                f"the archive unpacks to {size / 1e9:.3g} GB, and the disk of {Path(folder).parent} has "
                f"{room / 1e9:.3g} GB free; make room, or set TMPDIR to a folder on another disk"
            )
        if not request.crop and request.page in (None, "all"):
            least = min(request.bytes_per_pixel(ndim) for ndim in (2, 3)) * size / _WIDEST_VOXEL
            require_memory(least, f"the archive's {size / 1e9:.3g} GB of data")
        try:
            files = [Path(archive.extract(member, folder)) for member in members]
        except OSError as error:
            if error.errno is not None:
                error.filename = (
                    f"{Path(folder).parent}, where the archive is unpacked unless TMPDIR names another folder"
                )
            raise
        yield files
