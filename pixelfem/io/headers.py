"""RAW files, and MetaImage and NRRD, which put a text header on the same plain run of numbers."""

import bz2
import gzip
import io
import math
import os
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from pixelfem._utils.files import about, require_readable
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.io.calibration import calibrated
from pixelfem.io.request import Request
from pixelfem.io.stored import Stored, Window, in_stream, require_length
from pixelfem.io.text import MAX_ARRAY_BYTES, decoded

_MOST_HEADER_BYTES, _CHUNK = 1 << 22, 1 << 20
_META_TYPES = {"char": "i1", "short": "i2", "int": "i4", "long": "i4", "long_long": "i8", "float": "f4", "double": "f8"}
_NRRD_TYPES = {"char": "i1", "short": "i2", "int": "i4", "longlong": "i8", "float": "f4", "double": "f8"}
_NRRD_TYPES |= {f"int{8 * size}": f"i{size}" for size in (1, 2, 4, 8)}
_SPATIAL_KINDS = ("domain", "space", "???", "none")
_BYTE_ORDERS = {">": "be|big|big-?endian|msb", "<": "le|little|little-?endian|lsb"}


class _Inflated(io.RawIOBase):
    """A zlib or gzip stream, read forwards."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._inflater = file, zlib.decompressobj(zlib.MAX_WBITS | 32)

    def read(self, size: int = -1) -> bytes:
        parts: list[bytes] = []
        while size and not self._inflater.eof:
            content = self._inflater.unconsumed_tail or self._file.read(_CHUNK)
            parts.append(self._inflater.decompress(content, max(size, 0)))
            size -= len(parts[-1])
            if not (content or parts[-1]):
                raise EOFError("the compressed data end too soon")
        return b"".join(parts)

    def seek(self, offset: int, whence: int = 0) -> int:
        """From the start, once."""
        for position in range(0, offset, _CHUNK):
            self.read(min(_CHUNK, offset - position))
        return offset


@contextmanager
def _opened(path: Path, start: int, encoding: str) -> Iterator[Any]:
    with path.open("rb") as file:
        file.seek(start)
        if encoding == "bzip2":  # it would seek back to the file's start, and not to the stream's
            yield bz2.BZ2File(io.BytesIO(file.read()))
        else:
            yield _Inflated(file) if encoding == "zlib" else gzip.GzipFile(fileobj=file)


def _as_text(path: Path, start: int, shape: tuple[int, ...], dtype: np.dtype, window: Window) -> Any:
    if path.stat().st_size > MAX_ARRAY_BYTES:
        raise InputError(f"the text is over the limit of {MAX_ARRAY_BYTES >> 20} MB; save the volume in binary")
    numbers = decoded(path.read_bytes()[start:]).replace(",", " ").split()
    if len(numbers) != math.prod(shape):
        raise EOFError(f"it has {len(numbers):,} numbers instead of {math.prod(shape):,}")
    return np.array(numbers, dtype=np.float64).astype(dtype).reshape(shape)[window]


def _payload(path: Path, start: int, skip: int, encoding: str, shape: tuple[int, ...], dtype: np.dtype) -> Stored:
    """The numbers lie `skip` bytes into what follows `start`, or with a skip of -1 at its end."""
    if min(shape) < 1:
        raise InputError(f"the header gives the sizes {list(shape[::-1])}; correct it")
    if encoding == "text":
        return Stored(shape, dtype, partial(_as_text, path, start, shape, dtype))
    if encoding != "raw":
        return Stored(shape, dtype, in_stream(partial(_opened, path, start, encoding), max(skip, 0), shape, dtype))
    length, needed = path.stat().st_size - start - max(skip, 0), math.prod(shape) * dtype.itemsize
    require_length(length, shape, dtype, "the data file" if not start else "the file")
    if skip >= 0 and length > needed + 2:  # an editor may have added a line end
        raise InputError(
            f"the header describes {needed:,} bytes of data, and there are {length:,}; correct its sizes or its type"
        )
    start += length - needed if skip < 0 else skip
    return Stored(shape, dtype, in_stream(lambda: path.open("rb"), start, shape, dtype))


def _raw_dtype(given: Any) -> np.dtype:
    name, order = given, "<"
    if isinstance(given, str):
        name = given.strip().lower()
        for sign, words in _BYTE_ORDERS.items():
            if found := re.fullmatch(f"{sign}(.*)|(.*?)[-_ ,]?(?:{words})", name):
                name, order = (
                    ("double" if name == "double" else found[1] or found[2]),
                    order if name == "double" else sign,
                )
        if not re.fullmatch(r"u?int(8|16|32|64)|float(16|32|64)|double|bool|\|?[uif][1248]", name):
            name = "object"
    try:
        dtype = np.dtype(name)
    except TypeError:
        dtype = np.dtype(object)
    if dtype.kind not in "biuf":
        raise InputError(
            f"dtype is {given!r}; give uint8, int16, float32 or the like, and for big-endian data uint16be"
        )
    return dtype.newbyteorder(order) if isinstance(given, str) else dtype


def read_raw(path: Path, request: Request) -> Stored:
    length = path.stat().st_size
    if request.shape is None:
        side = round(length ** (1 / 3))
        hint = f"; {side},{side},{side} of uint8 would fit" if side**3 == length else ""
        raise InputError(f"a RAW file has no header, so give its shape and dtype (--shape D,H,W --dtype uint8){hint}")
    shape, dtype = request.shape, _raw_dtype("uint8" if request.dtype is None else request.dtype)
    if path.suffix.lower() == ".gz":
        with path.open("rb") as file:  # its trailer has the length, but for multiples of 4 GB
            file.seek(-4, os.SEEK_END)
            length = int.from_bytes(file.read(), "little") + (math.prod(shape) * dtype.itemsize >> 32 << 32)
    if length != (needed := math.prod(shape) * dtype.itemsize):
        each, rest = divmod(length, math.prod(shape))
        layers, left = divmod(length, needed // shape[0])
        hint = f" That would fit a dtype of {8 * each} bits." if each in (1, 2, 4, 8) and not rest else ""
        hint = hint or (f" That would fit a first size of {layers}." if layers and not left else "")
        raise InputError(
            f"the file's length is {length:,} bytes, but {' x '.join(map(str, shape))} values of {dtype.name} take "
            f"{needed:,}; check the shape and the dtype.{hint}"
        )
    return _payload(path, 0, 0, "gzip" if path.suffix.lower() == ".gz" else "raw", shape, dtype)


def _header(path: Path, last: str) -> tuple[list[str], int]:
    """Its lines, up to the one that matches `last`, and where the next begins in the file."""
    with path.open("rb") as file:
        content = file.read(_MOST_HEADER_BYTES)
    if b"\0" in content[:8]:  # UTF-16, which only a header without data can be in
        return re.split("\r*\n|\r", decoded(content).lstrip("\ufeff")), len(content)
    ending = re.search(rb"\r*\n|\r", content)
    # Only the header's own kind of line end counts at its end, since the data may start with any byte.
    stop = re.search(last.encode() % {b"end": ending[0] if ending else b"\n"}, content, re.IGNORECASE)
    end = stop.end() if stop else len(content)
    return re.split("\r*\n|\r", decoded(content[:end])), end


def _data_file(header: Path, name: str) -> Path:
    """As it is written, or beside the header in any letter case."""
    name = name.strip("\"'").replace("\\", "/")
    if name.upper().split()[:1] == ["LIST"] or re.search(r"%\d*d", name):
        raise InputError("the data are spread over several files, which is not supported; save them as one")
    beside = (file for file in header.parent.iterdir() if file.name.casefold() == Path(name).name.casefold())
    found = header.parent / name if (header.parent / name).exists() else next(beside, header.parent / name)
    with about(f"its data file {name}"):
        require_readable(found)
    return found


def _numbers(text: str, name: str) -> list[float]:
    try:
        return [float(part) for part in text.split()]
    except ValueError:
        raise InputError(f"the header's {name} is {text[:60]!r}; write numbers, with a decimal point") from None


def read_metaimage(path: Path, request: Request) -> Stored:
    lines, end = _header(path, r"ElementDataFile[^\r\n]*(?:%(end)s|\n|\Z)")
    facts = {key.strip().lower(): text.strip() for key, _, text in (line.partition("=") for line in lines)}
    if missing := [key for key in ("DimSize", "ElementType", "ElementDataFile") if not facts.get(key.lower())]:
        raise InputError(f"the MetaImage header has no {missing[0]}; add it, or export the volume again")

    def is_set(*keys: str) -> bool:
        return any(facts.get(key, "").lower() in ("true", "t", "1") for key in keys)

    kind = re.fullmatch("met_(u?)(.*?)(_array)?", facts["elementtype"].lower())
    if not kind or kind[2] not in _META_TYPES:
        raise InputError(f"the ElementType {facts['elementtype'][:40]!r} is no kind of real number; convert the volume")
    if (channels := facts.get("elementnumberofchannels", "1")) != "1":
        raise InputError(f"the file has {channels[:9]} channels; save one of them")
    order = ">" if is_set("binarydatabyteordermsb", "elementbyteordermsb") else "<"
    dtype = np.dtype(order + _META_TYPES[kind[2]].replace("i", kind[1] or "i"))
    shape = tuple(int(size) for size in _numbers(facts["dimsize"], "DimSize"))[::-1]
    is_binary = "binarydata" not in facts or is_set("binarydata")
    encoding = "zlib" if is_set("compresseddata") else "raw" if is_binary else "text"
    skip, name = int(facts.get("headersize", 0)), facts["elementdatafile"]
    source, start = (path, end) if name.lower() == "local" else (_data_file(path, name), 0)
    start, skip = (start, skip) if encoding == "raw" and (skip < 0 or not start) else (max(start, skip), 0)
    steps = _numbers(facts.get("elementspacing", facts.get("elementsize", "")), "ElementSpacing")[:3]
    calibration = calibrated(steps, facts.get("distanceunits"), "the MetaImage header")
    return _payload(source, start, skip, encoding, shape, dtype)._replace(calibration=calibration)


def _nrrd_fields(lines: list[str]) -> dict[str, Any]:
    import nrrd

    plain = ["NRRD0005"]
    for line in lines[1:]:
        key, colon, text = (part.strip() for part in line.partition(":"))
        if colon and not key.startswith("#") and not text.startswith("="):
            key = " ".join(key.lower().split())
            keeps_case = key.replace(" ", "") in ("datafile", "spaceunits", "units")
            plain.append(f"{key}: {text if keeps_case else re.sub(r',[ ]+', ',', text.lower())}")
    return {key.replace(" ", ""): value for key, value in nrrd.read_header(plain).items()}


def _nrrd_steps(facts: dict[str, Any]) -> list[float]:
    if "spacedirections" not in facts:
        steps = zip(facts.get("spacings", []), facts["sizes"], strict=False)
        return [abs(step) for step, size in steps if size > 1 or not math.isnan(step)]
    vectors = np.array([row for row in facts["spacedirections"] if row is not None and not np.isnan(row).any()])
    sizes = np.linalg.norm(vectors, axis=1)
    if sizes.all() and np.abs(vectors @ vectors.T / np.outer(sizes, sizes) - np.eye(len(sizes))).max() > 0.01:
        warnings.warn(
            "the file's voxels are sheared, and are taken for boxes; resample it", PixelfemWarning, stacklevel=2
        )
    return sizes.tolist()


def read_nrrd(path: Path, request: Request) -> Stored:
    lines, end = _header(path, r"%(end)s%(end)s")
    if not lines[0].upper().startswith("NRRD"):
        raise InputError("this is no NRRD file, which would start with NRRD; check that it is the right one")
    facts = _nrrd_fields(lines)
    if missing := [key for key in ("type", "sizes", "encoding") if key not in facts]:
        raise InputError(f"the NRRD header has no {missing[0]}; add it, or export the volume again")
    for kind, size in zip(facts.get("kinds", []), facts["sizes"], strict=False):
        if kind not in _SPATIAL_KINDS and size > 1:
            raise InputError(
                f"the file has a time or channel axis, of the kind {kind} and size {size}; save one volume of it"
            )
    kind = re.fullmatch("(unsigned|signed|u)?(.*?)(?:(?<=short)int|(?<=long)int|_t)?", facts["type"].replace(" ", ""))
    encodings = {"raw": "raw", "gz": "zlib", "gzip": "zlib", "bz2": "bzip2", "bzip2": "bzip2"}
    encoding = (encodings | dict.fromkeys(("ascii", "text", "txt"), "text")).get(facts["encoding"])
    if not kind or kind[2] not in _NRRD_TYPES or not encoding:
        raise InputError(
            f"data of type {facts['type'][:40]} in {facts['encoding'][:40]} are not supported; convert them"
        )
    code = _NRRD_TYPES[kind[2]].replace("i", "u" if kind[1] in ("u", "unsigned") else "i")
    dtype = np.dtype((">" if facts.get("endian") == "big" else "<") + code)
    source, start = (_data_file(path, facts["datafile"]), 0) if "datafile" in facts else (path, end)
    with source.open("rb") as file:
        file.seek(start)
        start += sum(len(line) for _, line in zip(range(facts.get("lineskip", 0)), file, strict=False))
    units = [unit for unit in facts.get("spaceunits", facts.get("units", [])) if unit]
    calibration = calibrated(_nrrd_steps(facts)[:3], units or "", "the NRRD header")
    shape = tuple(int(size) for size in facts["sizes"])[::-1]
    return _payload(source, start, facts.get("byteskip", 0), encoding, shape, dtype)._replace(calibration=calibration)
