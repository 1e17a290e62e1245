"""Arrays in .npz files."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

from pixelfem.errors import InputError
from pixelfem.io.archives import opened_zip
from pixelfem.io.arrays import read_npy_header
from pixelfem.io.request import Request
from pixelfem.io.stored import Stored, chosen_array, require_length
from pixelfem.io.streams import in_stream


@contextmanager
def _member(path: Path, name: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
        yield stream


def read_npz(path: Path, request: Request) -> Stored:
    """Members that are no arrays of numbers are passed over, unless they are asked for."""
    headers = {}
    with opened_zip(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            try:
                with archive.open(member) as stream:
                    headers[name] = *read_npy_header(stream), stream.tell(), member
            except InputError:
                if request.dataset == name or len(archive.infolist()) == 1:
                    raise
                with archive.open(member) as stream:  # its checksum tells whether it is a damaged array
                    while stream.read(1 << 20):
                        pass
    name = chosen_array({key: one[0] for key, one in headers.items()}, request.dataset)
    shape, is_fortran, dtype, start, member = headers[name]
    require_length(member.file_size - start, shape, dtype)
    read = in_stream(partial(_member, path, member.filename), start, shape[::-1] if is_fortran else shape, dtype, 0)
    return Stored(shape, dtype, (lambda window: read(window[::-1]).T) if is_fortran else read, may_be_colours=True)
