"""MRC files, as electron tomography writes them."""

from pathlib import Path
from typing import Any

import numpy as np

from pixelfem.errors import InputError
from pixelfem.io import streams
from pixelfem.io.axes import by_labels
from pixelfem.io.calibration import calibrated
from pixelfem.io.request import Request
from pixelfem.io.stored import Stored

_HEADER_BYTES = 1024
# From this space group on, the file is a stack of volumes.
_VOLUME_STACK = 401
# IMOD puts this stamp, and then its flags, at this place in the header. Its bytes are signed if the first flag is set.
_IMOD_STAMP, _IMOD_PLACE = 1146047817, 152


def _has_unsigned_bytes(header: Any, content: bytes, order: str) -> bool:
    """The standard makes bytes signed, but much software does not."""
    stamp, flags = np.frombuffer(content, f"{order}i4", 2, _IMOD_PLACE)
    return bool(not flags & 1 if stamp == _IMOD_STAMP else header["dmax"] > 127)


def read_mrc(path: Path, request: Request) -> Stored:
    """The header says which of x, y and z its columns, rows and sections run along."""
    from mrcfile import dtypes, utils

    with streams.opened(path, encoding=streams.encoding_of(path)) as stream:
        content = stream.read(_HEADER_BYTES)
    if len(content) < _HEADER_BYTES:
        raise EOFError("it has no whole header")
    # Old files have no stamp of their byte order. But the first of the three axes is 1, 2 or 3 in the right one.
    order = ">" if content[64:67] == bytes(3) and content[67] else "<"
    header = np.frombuffer(content, dtypes.HEADER_DTYPE.newbyteorder(order))[0]
    directions = [int(header[key]) for key in ("maps", "mapr", "mapc")]
    if not any(directions) and content[208:211] == b"MAP":
        directions = [3, 2, 1]
    if sorted(directions) != [1, 2, 3]:
        raise InputError("this has no MRC header; check that it is the right file, or read it as RAW with its shape")
    if (mode := int(header["mode"])) not in (0, 1, 2, 6, 12):
        raise InputError(f"its MRC mode is {mode}, which is no plain real number; convert it, as IMOD's newstack does")
    dtype = utils.dtype_from_mode(mode).newbyteorder(order)
    if mode == 0 and _has_unsigned_bytes(header, content, order):
        dtype = np.dtype(np.uint8)
    shape = tuple(int(header[key]) for key in ("nz", "ny", "nx"))
    if header["ispg"] >= _VOLUME_STACK and shape[0] > header["mz"]:
        raise InputError("the file is a stack of several volumes, along a time or channel axis; save one of them")

    offset = _HEADER_BYTES + max(int(header["nsymbt"]), 0)
    stored = streams.payload(path, 0, offset, streams.encoding_of(path), shape, dtype, slack=_HEADER_BYTES)
    samples = [int(header[f"m{name}"]) for name in "xyz"]
    steps = [
        float(header["cella"][name]) / count if count > 0 else 0 for name, count in zip("xyz", samples, strict=True)
    ]
    stored = stored._replace(calibration=calibrated(steps, "Å", "the MRC header"))
    return by_labels(stored, "".join("xyz"[direction - 1] for direction in directions), request)
