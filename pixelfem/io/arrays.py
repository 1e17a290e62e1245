"""Reads .npy files without unpickling anything."""

import math
import os
import tokenize
from typing import IO, Literal

import numpy as np
from numpy.typing import NDArray

from pixelfem._utils.files import PathLike, require_readable
from pixelfem._utils.limits import require_memory
from pixelfem._utils.silence import silenced
from pixelfem.errors import InputError

MAX_VALUES = 1 << 28
_BYTES_PER_VALUE = 40  # while a marker array is decoded


def read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether it is in Fortran's order, and the dtype."""
    try:
        version = np.lib.format.read_magic(file)
        read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        with silenced(Warning):  # NumPy remarks on headers from Python 2, and reads them correctly
            shape, fortran_order, dtype = read_header(file)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError):
        raise InputError("this is not an .npy file, or its header is damaged; save it with numpy.save") from None
    if dtype.hasobject:
        raise InputError("the array holds pickled Python objects, which are never loaded; save plain numbers")
    if dtype.kind not in "biuf" or min(shape, default=0) < 0:
        raise InputError(f"the array has dtype {dtype} and shape {list(shape)}; save an array of real numbers")
    return shape, fortran_order, dtype


def read_npy(path: PathLike, mapped_from: int | None = None) -> NDArray[np.generic]:
    """Checks the header against the limit and against the file's size before it reads any data.

    An array of `mapped_from` dimensions or more is mapped into memory, and the limit holds along its first one.
    """
    require_readable(path)
    with open(path, "rb") as file:
        start = file.read(2)
        file.seek(0)
        if start == b"PK":
            raise InputError("this is a zip archive, such as an .npz; save the one array with numpy.save")
        if start[:1] == b"\x80":
            raise InputError("this is a pickle, which is never loaded; save the array with numpy.save")
        shape, fortran_order, dtype = read_npy_header(file)
        count = math.prod(shape)
        mapped = mapped_from is not None and len(shape) >= mapped_from and count > 0
        if max((math.prod(shape[mapped:]), *shape)) > MAX_VALUES:
            raise InputError(f"the array of shape {list(shape)} is over the limit of {MAX_VALUES:,} values; split it")
        if os.fstat(file.fileno()).st_size - file.tell() < count * dtype.itemsize:
            raise InputError(f"the file is truncated, too short for an array of shape {list(shape)}; copy it again")
        order: Literal["C", "F"] = "F" if fortran_order else "C"
        if mapped:
            return np.memmap(file, dtype, "r", file.tell(), shape, order)
        require_memory(count * (dtype.itemsize + _BYTES_PER_VALUE), f"an array of shape {list(shape)}")
        return np.fromfile(file, dtype, count).reshape(shape, order=order)
