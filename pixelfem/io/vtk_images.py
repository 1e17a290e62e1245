"""Reads VTK image data: .vti files, and the structured points of the legacy format."""

import base64
import lzma
import math
import mmap
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, NamedTuple
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np

from pixelfem._utils.limits import require_memory
from pixelfem.errors import InputError
from pixelfem.io.axes import by_labels
from pixelfem.io.calibration import calibrated, sizes_of_axes
from pixelfem.io.pixels import Array
from pixelfem.io.request import Request
from pixelfem.io.stored import Stored, Window, chosen_array

_LEGACY_TYPES = {"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8", "vtktypeint64": "i8"}
_LEGACY_TYPES |= {f"unsigned_{name}": code.replace("i", "u") for name, code in _LEGACY_TYPES.items()}
_LEGACY_TYPES |= {"vtktypeuint64": "u8", "float": "f4", "double": "f8"}
# The field data by which pixelfem's own results are known.
_OWN_FACTS = (["converged"], ["tensor"])


class _Field(NamedTuple):
    shape: tuple[int, ...]  # along z, y and x, and the components
    dtype: np.dtype
    numbers: Callable[[], Array]  # all of them, flat


def _mapped(path: Path) -> mmap.mmap:
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def _shape(points: list[int], is_per_cell: bool, components: int) -> tuple[int, ...]:
    return (*(max(count - 1, 1) if is_per_cell else count for count in points[::-1]), components)


def _stored(fields: dict[str, _Field], steps: list[float], request: Request, is_own: bool = False) -> Stored:
    """VTK counts y upwards, and pixelfem's own results are turned over for it. Any other file is taken as stored."""
    name = chosen_array({name: field.shape for name, field in fields.items()}, request.dataset)
    field = fields[name]

    def read(window: Window) -> Array:
        require_memory(3 * math.prod(field.shape) * field.dtype.itemsize, f"{name!r}, which cannot be read in part,")
        if (numbers := field.numbers()).size != math.prod(field.shape):
            raise EOFError(f"{name!r} has {numbers.size:,} values instead of {math.prod(field.shape):,}")
        array = numbers.reshape(field.shape)
        return (array[::-1, ::-1] if is_own else array)[window]

    stored = Stored(field.shape, field.dtype, read, calibrated(steps, "", "the VTK file"))
    return by_labels(stored, "zyxc", request)


def _from_base64(text: bytes) -> bytes:
    """VTK encodes a header apart from its data, so padding can stand in the middle."""
    runs = re.findall(rb"[^=]+=*", re.sub(rb"\s", b"", text))
    return b"".join(base64.b64decode(run, validate=True) for run in runs)


def _unpacked_block(block: bytes, size: int, compressor: str) -> bytes:
    if compressor == "vtkLZ4DataCompressor":
        import imagecodecs

        return bytes(imagecodecs.lz4_decode(block, out=size))
    decoders: dict[str, Any] = {
        "vtkZLibDataCompressor": zlib.decompressobj,
        "vtkLZMADataCompressor": lzma.LZMADecompressor,
    }
    if compressor not in decoders:
        raise NotImplementedError(f"the compressor {compressor[:40]}")
    decoder = decoders[compressor]()
    content = decoder.decompress(block, size + 1)
    if not decoder.eof:
        raise EOFError("a compressed block does not end where it should")
    return content


def _unpacked(content: bytes, count_type: np.dtype, compressor: str | None, needed: int) -> bytes:
    """Returns the data behind a header of sizes."""
    if not compressor:
        size = int(np.frombuffer(content, count_type, 1)[0])
        return content[count_type.itemsize : count_type.itemsize + size]
    blocks, size, last_size = np.frombuffer(content, count_type, 3).tolist()
    if (blocks - 1) * size + (last_size or size) != needed:
        raise EOFError("its compressed blocks do not add up to its extent")
    lengths = np.frombuffer(content, count_type, blocks, 3 * count_type.itemsize).tolist()
    start, parts = (3 + blocks) * count_type.itemsize, []
    for length in lengths:
        parts.append(_unpacked_block(content[start : start + length], size, compressor))
        start += length
    return b"".join(parts)


def _require_whole(path: Path, image: ElementTree.Element) -> None:
    extents = [piece.get("Extent", "").split() for piece in image.iter("Piece")]
    index = path.parent / f"{re.sub(r'_[0-9]+$', '', path.stem)}.pvti"
    is_listed = index.is_file() and index.read_bytes().count(b"<Piece") > 1 and path.name.encode() in index.read_bytes()
    if extents != [image.get("WholeExtent", "").split()] or is_listed:
        raise InputError(
            "this is a VTK image in several pieces, or one of them; open it in ParaView, and save it whole"
        )


def read_vti(path: Path, request: Request) -> Stored:
    """Its arrays may be text, base64 or raw, inline or appended, and compressed or not."""
    content = _mapped(path)
    appended = re.search(rb"<AppendedData([^>]*)>\s*_", content)
    require_memory(4 * (appended.start() if appended else len(content)), "this VTK file")
    markup = content[: appended.start()] + b"</VTKFile>" if appended else content[:]
    if b"<!DOCTYPE" in markup or b"<!ENTITY" in markup:
        raise InputError("the file declares entities, which VTK never does; save it again from ParaView")
    root = ElementTree.fromstring(markup)
    if (image := root.find("ImageData")) is None:
        raise InputError("this VTK file holds no image data; sample it on a grid, as ParaView's Resample To Image does")
    _require_whole(path, image)
    order: Literal["<", ">"] = ">" if root.get("byte_order") == "BigEndian" else "<"
    count_type = np.dtype(root.get("header_type", "UInt32").lower()).newbyteorder(order)
    ends = [int(end) for end in image.attrib["WholeExtent"].split()]
    points = [high - low + 1 for low, high in zip(ends[::2], ends[1::2], strict=True)]
    offsets = sorted(int(array.attrib["offset"]) for array in root.iter() if "offset" in array.attrib)

    def bytes_of(array: ElementTree.Element) -> bytes:
        if array.get("format") != "appended" or appended is None:
            return _from_base64((array.text or "").encode())
        offset = int(array.attrib["offset"])
        end = next((appended.end() + other for other in offsets if other > offset), content.rfind(b"</AppendedData"))
        part = content[appended.end() + offset : end]
        return part if b"raw" in appended[1] else _from_base64(part)

    def field_of(array: ElementTree.Element, is_per_cell: bool) -> _Field:
        shape = _shape(points, is_per_cell, int(array.get("NumberOfComponents", 1)))
        dtype = np.dtype(array.attrib["type"].lower()).newbyteorder(order)

        def numbers() -> Array:
            if array.get("format") == "ascii":
                return np.array((array.text or "").split(), np.float64).astype(dtype)
            needed = math.prod(shape) * dtype.itemsize
            return np.frombuffer(_unpacked(bytes_of(array), count_type, root.get("compressor"), needed), dtype)

        return _Field(shape, dtype, numbers)

    fields = {}
    for section in ("PointData", "CellData"):
        for array in image.iterfind(f"Piece/{section}/DataArray"):
            name = array.get("Name", section)
            if re.fullmatch(r"U?Int(8|16|32|64)|Float(32|64)", array.get("type", "")) and name != "vtkGhostType":
                fields[f"{section}/{name}" if name in fields else name] = field_of(array, section == "CellData")
    steps = np.abs(np.array(image.get("Spacing", "1 1 1").split(), np.float64))
    axes = np.array(image.get("Direction", "1 0 0 0 1 0 0 0 1").split(), np.float64).reshape(3, 3).T
    facts = [array.get("Name") for array in image.iterfind("FieldData/DataArray")]
    return _stored(fields, sizes_of_axes(axes * steps[:, None]), request, is_own=facts in _OWN_FACTS)


def read_legacy_vtk(path: Path, request: Request) -> Stored:
    """A header of keywords, with each array's numbers after its own line. Binary ones are big-endian."""
    content = _mapped(path)
    _, _, encoding = (content.readline().strip().upper() for _ in range(3))
    points, steps, is_per_cell, fields = [1, 1, 1], [1.0, 1.0, 1.0], False, {}

    def take(name: str, components: int, kind: str, count: int | None = None) -> None:
        """Notes the array that starts here, and moves past it."""
        shape, start = _shape(points, is_per_cell, components), content.tell()
        dtype = np.dtype(">" + _LEGACY_TYPES[kind.lower()])
        is_on_grid, size = count in (None, math.prod(shape[:3])), components * (count or math.prod(shape[:3]))
        if encoding == b"BINARY":
            content.seek(start + size * dtype.itemsize)
            field = _Field(shape, dtype, lambda: np.frombuffer(content, dtype, size, start))
        else:
            keyword = re.compile(rb"\n\s*[A-Za-z_]").search(content, start)
            end = keyword.start() if keyword else len(content)
            content.seek(end)
            field = _Field(shape, dtype, lambda: np.array(content[start:end].split(), np.float64).astype(dtype))
        if is_on_grid:
            fields[unquote(name)] = field

    while line := content.readline():
        keyword, *words = line.decode(errors="replace").split() or [""]
        match keyword.upper():
            case "DATASET" if words[0].upper() != "STRUCTURED_POINTS":
                raise InputError("this is a VTK mesh; sample it on a grid, as ParaView's Resample To Image does")
            case "DIMENSIONS":
                points = [int(word) for word in words]
            case "SPACING" | "ASPECT_RATIO":
                steps = [abs(float(word)) for word in words]
            case "POINT_DATA" | "CELL_DATA":
                is_per_cell = keyword.upper() == "CELL_DATA"
            case "SCALARS":
                if content[content.tell() : content.tell() + 12].upper() == b"LOOKUP_TABLE":
                    content.readline()
                take(words[0], int(words[2]) if len(words) > 2 else 1, words[1])
            case "COLOR_SCALARS" if encoding == b"BINARY":
                take(words[0], int(words[1]), "unsigned_char")
            case "COLOR_SCALARS":  # as text, VTK writes bytes as shares of 255
                take(words[0], int(words[1]), "double")
                shares = fields[unquote(words[0])]
                as_bytes = lambda shares=shares: np.rint(255 * shares.numbers()).astype(np.uint8)  # noqa: E731
                fields[unquote(words[0])] = _Field(shares.shape, np.dtype(np.uint8), as_bytes)
            case "VECTORS" | "NORMALS" | "TENSORS":
                take(words[0], 9 if keyword.upper() == "TENSORS" else 3, words[1])
            case _ if len(words) == 3 and words[2].lower() in _LEGACY_TYPES:  # an array of a FIELD
                take(keyword, int(words[0]), words[2], int(words[1]))
    return _stored(fields, steps, request)
