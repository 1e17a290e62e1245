"""RAW files, and MetaImage and NRRD, which put a text header on the same plain run of numbers."""

import math
import os
import re
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pixelfem._utils.files import about, require_readable
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.io import streams
from pixelfem.io.axes import by_labels, letters_of
from pixelfem.io.calibration import Calibration, calibrated, sizes_of_axes
from pixelfem.io.request import Request
from pixelfem.io.stored import Stored, Window
from pixelfem.io.text import MAX_ARRAY_BYTES, decoded

_MOST_HEADER_BYTES = 1 << 22
_WIDEST_DTYPE = 8
_META_TYPES = {"char": "i1", "short": "i2", "int": "i4", "long": "i4", "long_long": "i8", "float": "f4", "double": "f8"}
_NRRD_TYPES = {"char": "i1", "short": "i2", "int": "i4", "longlong": "i8", "float": "f4", "double": "f8"}
_NRRD_TYPES |= {f"int{8 * size}": f"i{size}" for size in (1, 2, 4, 8)}
_SPATIAL_KINDS = ("domain", "space", "???", "none")
_BYTE_ORDERS = {">": "be|big|big-?endian|msb", "<": "le|little|little-?endian|lsb"}


def _as_text(path: Path, start: int, shape: tuple[int, ...], dtype: np.dtype, window: Window) -> Any:
    if path.stat().st_size > MAX_ARRAY_BYTES:
        raise InputError(f"the text is over the limit of {MAX_ARRAY_BYTES >> 20} MB; save the volume in binary")
    numbers = decoded(path.read_bytes()[start:]).replace(",", " ").split()
    if len(numbers) != math.prod(shape):
        raise EOFError(f"it has {len(numbers):,} numbers instead of {math.prod(shape):,}")
    return np.array(numbers, dtype=np.float64).astype(dtype).reshape(shape)[window]


def _payload(path: Path, start: int, skip: int, encoding: str, shape: tuple[int, ...], dtype: np.dtype) -> Stored:
    if encoding == "text" and min(shape) > 0:
        return Stored(shape, dtype, partial(_as_text, path, start, shape, dtype))
    return streams.payload(path, start, skip, encoding, shape, dtype)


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


def _unpacked_length(path: Path, expected: int) -> int:
    """A gzip file ends in the length of its last member, but for multiples of 4 GB. If that will not do, it counts."""
    with path.open("rb") as file:
        file.seek(-4, os.SEEK_END)
        if int.from_bytes(file.read(), "little") == expected % 2**32:
            return expected
    with streams.opened(path, encoding="zlib") as stream:
        return streams.skip(stream, _WIDEST_DTYPE * expected + 1)


def read_raw(path: Path, request: Request) -> Stored:
    length = path.stat().st_size
    if request.shape is None:
        side = round(length ** (1 / 3))
        hint = f"; {side},{side},{side} of uint8 would fit" if side**3 == length else ""
        raise InputError(f"a RAW file has no header, so give its shape and dtype (--shape D,H,W --dtype uint8){hint}")
    shape, dtype = request.shape, _raw_dtype("uint8" if request.dtype is None else request.dtype)
    needed, encoding = math.prod(shape) * dtype.itemsize, streams.encoding_of(path)
    if encoding != "raw":
        length = _unpacked_length(path, needed)
    if length != needed:
        each, rest = divmod(length, math.prod(shape))
        layers, left = divmod(length, needed // shape[0])
        hint = f" That would fit a dtype of {8 * each} bits." if each in (1, 2, 4, 8) and not rest else ""
        hint = hint or (f" That would fit a first size of {layers}." if layers and not left else "")
        raise InputError(
            f"the file's length is {length:,} bytes, but {' x '.join(map(str, shape))} values of {dtype.name} take "
            f"{needed:,}; check the shape and the dtype.{hint}"
        )
    return _payload(path, 0, 0, encoding, shape, dtype)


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

    def is_set(key: str) -> bool:
        return facts.get(key, "").lower() in ("true", "t", "1")

    kind = re.fullmatch("met_(u?)(.*?)(_array)?", facts["elementtype"].lower())
    if not kind or kind[2] not in _META_TYPES:
        raise InputError(f"the ElementType {facts['elementtype'][:40]!r} is no kind of real number; convert the volume")
    if (channels := facts.get("elementnumberofchannels", "1")) != "1":
        raise InputError(f"the file has {channels[:9]} channels; save one of them")
    order_key = "binarydatabyteordermsb" if "binarydatabyteordermsb" in facts else "elementbyteordermsb"
    order = ">" if is_set(order_key) else "<"
    dtype = np.dtype(order + _META_TYPES[kind[2]].replace("i", kind[1] or "i"))
    sizes = [int(size) for size in _numbers(facts["dimsize"], "DimSize")]
    if extra := [size for size in sizes[3:] if size != 1]:
        raise InputError(f"the file has a time or channel axis of {extra[0]} volumes; save one of them")
    shape = tuple(sizes[:3][::-1])
    is_binary = "binarydata" not in facts or is_set("binarydata")
    encoding = "zlib" if is_set("compresseddata") else "raw" if is_binary else "text"
    skip, name = int(facts.get("headersize", 0)), facts["elementdatafile"]
    source, start = (path, end) if name.lower() == "local" else (_data_file(path, name), 0)
    start, skip = (start, skip) if encoding == "raw" and (skip < 0 or not start) else (max(start, skip), 0)
    steps = _numbers(facts.get("elementspacing", facts.get("elementsize", "")), "ElementSpacing")[:3]
    axes = _numbers(facts.get("transformmatrix", ""), "TransformMatrix")
    if len(axes) == len(sizes) ** 2:
        sizes_of_axes(np.reshape(axes, (len(sizes), -1))[:3, :3])
    calibration = calibrated(np.abs(steps).tolist(), facts.get("distanceunits"), "the MetaImage header")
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


def _nrrd_axes(facts: dict[str, Any]) -> dict[str, int]:
    """Returns which of the header's axes are x, y and z. Any other has a size of one, or is refused."""
    sizes = [int(size) for size in facts["sizes"]]
    is_spatial = [kind in _SPATIAL_KINDS for kind in facts.get("kinds", ["domain"] * len(sizes))]
    for axis, row in enumerate(facts.get("spacedirections", [])):
        is_spatial[axis] &= row is not None and not np.isnan(row).any()
    if letters := letters_of(facts.get("labels", [])):
        is_spatial = [letter in "xyz" for letter in letters]
    axes = [axis for axis in range(len(sizes)) if is_spatial[axis]]
    # Of too many, one of size one goes: first one without a spacing, then a last one, and then the first such.
    steps = list(facts.get("spacings", np.ones(len(sizes))))
    spare = sorted(
        (axis for axis in axes if sizes[axis] == 1), key=lambda axis: (not math.isnan(steps[axis]), axis < 3)
    )
    if spare[:1] in ([1], [2]) and len(axes) > 3 and not math.isnan(steps[spare[0]]):
        spare = []  # a single slice, beside a fourth axis
    axes = [axis for axis in axes if axis not in spare[: max(len(axes) - 3, 0)]][:3]
    for axis, size in enumerate(sizes):
        if axis not in axes and size != 1:
            kind = f"of the kind {facts['kinds'][axis]} and size" if "kinds" in facts else "of size"
            raise InputError(f"the file has a time or channel axis, {kind} {size}; save one volume of it")
    return {letters[axis] if letters else letter: axis for letter, axis in zip("xyz", axes, strict=False)}


def _nrrd_calibration(facts: dict[str, Any], axes: list[int]) -> Calibration | None:
    """For the axes that are x, y and z."""
    if "spacedirections" in facts:
        steps = sizes_of_axes(np.array([facts["spacedirections"][axis] for axis in axes]))
        units = facts.get("spaceunits", [])
    else:
        steps = [abs(facts["spacings"][axis]) for axis in axes if axis < len(facts.get("spacings", []))]
        units = [facts["units"][axis] for axis in axes if axis < len(facts.get("units", []))]
    return calibrated(steps, [unit for unit in units if unit] or "", "the NRRD header")


def _nrrd_byte_order(facts: dict[str, Any], matters: bool) -> str:
    stated = facts.get("endian", "").strip()
    order = next((sign for sign, words in _BYTE_ORDERS.items() if re.fullmatch(words, stated.replace(" ", "-"))), None)
    if order is None and matters:
        cause = f"the byte order {stated[:20]!r}" if stated else "no byte order"
        message = f"the NRRD header gives {cause}, so little-endian is assumed; add 'endian: little' or 'endian: big'"
        warnings.warn(message, PixelfemWarning, stacklevel=2)
    return order or "<"


def read_nrrd(path: Path, request: Request) -> Stored:
    lines, end = _header(path, r"%(end)s%(end)s")
    if not lines[0].upper().startswith("NRRD"):
        raise InputError("this is no NRRD file, which would start with NRRD; check that it is the right one")
    facts = _nrrd_fields(lines)
    if missing := [key for key in ("type", "sizes", "encoding") if key not in facts]:
        raise InputError(f"the NRRD header has no {missing[0]}; add it, or export the volume again")
    axes = _nrrd_axes(facts)
    kind = re.fullmatch("(unsigned|signed|u)?(.*?)(?:(?<=short)int|(?<=long)int|_t)?", facts["type"].replace(" ", ""))
    encodings = {"raw": "raw", "gz": "zlib", "gzip": "zlib", "bz2": "bzip2", "bzip2": "bzip2"}
    encoding = (encodings | dict.fromkeys(("ascii", "text", "txt"), "text")).get(facts["encoding"])
    if not kind or kind[2] not in _NRRD_TYPES or not encoding:
        raise InputError(
            f"data of type {facts['type'][:40]} in {facts['encoding'][:40]} are not supported; convert them"
        )
    code = _NRRD_TYPES[kind[2]].replace("i", "u" if kind[1] in ("u", "unsigned") else "i")
    dtype = np.dtype(_nrrd_byte_order(facts, matters=code[1] != "1" and encoding != "text") + code)
    source, start = (_data_file(path, facts["datafile"]), 0) if "datafile" in facts else (path, end)
    with source.open("rb") as file:
        file.seek(start)
        start += sum(len(line) for _, line in zip(range(facts.get("lineskip", 0)), file, strict=False))
    letters = "".join(sorted(axes, key=lambda letter: -axes[letter]))
    shape = tuple(int(facts["sizes"][axes[letter]]) for letter in letters)
    stored = _payload(source, start, facts.get("byteskip", 0), encoding, shape, dtype)
    stored = stored._replace(calibration=_nrrd_calibration(facts, [axes[letter] for letter in sorted(axes)]))
    return by_labels(stored, letters, request) if len(letters) > 1 else stored
