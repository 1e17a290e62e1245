"""Text files, however they were saved, and arrays of numbers in them."""

import codecs
import itertools
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pixelfem._utils.files import PathLike, require_readable
from pixelfem._utils.limits import require_memory
from pixelfem.errors import InputError

MAX_ARRAY_BYTES = 1 << 29
_MOST_HEADER_LINES, _MOST_NAMED_COLUMNS = 5, 8
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_UNDECODED = "[\udc80-\udcff]"
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None}
)


# What a spreadsheet writes for a failed formula, in any language, or for a cell that is too narrow or has no value.
_FAILED_CELL = re.compile(
    r"""(?:^|(?<=[\s,;|"']))"""
    r"(#[\u00a1\u00bf]?[^\W\d_a-z][^\W_a-z]*(?:[/_.][^\W_a-z]+)?[!?]|#[^\W\d_a-z]/[^\W\d_a-z]|#NV|#GETTING_DATA"
    r"|Err:\d+|N/A|NA|#{3,}(?=[,;|\t])|(?<=[,;|\t])#{3,})"
    r"""(?=$|[\s,;|"'])"""
)


def printable(text: str) -> str:
    """XML has no way to write control characters."""
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", text)


def distinct(names: Iterable[str]) -> list[str]:
    """Returns the names as printable text. Where two would look alike, the later one gets a number."""
    taken: dict[str, None] = {}
    for name in map(printable, names):
        numbered = (f"{name} ({number})" for number in itertools.count(2))
        taken[next(one for one in itertools.chain([name], numbered) if one not in taken)] = None
    return list(taken)


def decoded(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    even, odd = content[:200:2].count(0), content[1:200:2].count(0)
    if encoding is None and max(even, odd) > len(content[:200]) / 4:  # UTF-16 without its mark
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = content.decode(encoding) if encoding else content.decode("utf-8-sig", "surrogateescape")
    except UnicodeDecodeError:
        raise InputError(f"this {encoding} text is damaged or truncated; save it again, as UTF-8") from None
    return text if text.isascii() else _as_western(text)


def _as_western(text: str) -> str:
    """Takes the bytes that are no UTF-8 for Windows-1252. Its accents come one or two at a time, so a longer run in a
    setting is some other code page's."""
    for setting in re.findall(r"""(?m)^[^#\n"']*=[^#\n]*""", text):
        if any(re.search(_UNDECODED, run) for run in re.findall(r"[^\x00-\x7f]{3,}", setting)):
            raise InputError("this text is in an unknown code page; save it as UTF-8")
    return re.sub(_UNDECODED, lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text)


def read_text(path: PathLike, most_bytes: int) -> str:
    """UTF-8, UTF-16 or UTF-32, and failing those Windows-1252. Lines end in a line feed."""
    require_readable(path)
    if os.path.getsize(path) > most_bytes:
        raise InputError(
            f"the file is over the limit of {most_bytes >> 20} MB for its kind; check that it is the right one"
        )
    text = decoded(Path(path).read_bytes()).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("this is not a text file; check that it is the right one")
    return re.sub("\r+\n?", "\n", text)


def _delimiter(lines: list[str]) -> str | None:
    """None stands for white space."""
    sample = "\n".join(line.strip(" \t") for line in lines[-20:])
    if ";" in sample or "|" in sample:
        return ";" if ";" in sample else "|"
    if "," in sample and not re.search(r'[\d"][ \t]+[-+\d"]', sample):
        return ","
    return "\t" if "\t" in sample else None


def _cells(line: str, delimiter: str | None) -> list[str]:
    if '"' in line and delimiter == ",":
        line = re.sub(r'"[^"]*"', lambda quoted: quoted[0].replace(",", "\0"), line)
    cells = line.split(delimiter)
    if delimiter or "'" in line or '"' in line:
        cells = [cell.strip(" \t\"'").replace("\0", ",") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?|[-+]?(?i:nan|inf)", cell) is not None


def _without_labels(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """Drops a title, a header and an empty first column, and the row and column numbers that pandas writes."""
    start = next(
        (
            index
            for index, (_, cells) in enumerate(rows)
            if any(map(_is_number, cells)) and all(_is_number(cell) or not cell for cell in cells)
        ),
        0,
    )
    titles = [cells for _, cells in rows[:start] if 2 * sum(map(_is_number, cells)) <= len(cells)]
    rows = rows[start if len(titles) == start else 0 :]
    while rows and not any(cells[0] for _, cells in rows):
        rows = [(number, cells[1:]) for number, cells in rows]
    header = rows[0][1] if rows else []
    if header[1:] == [str(column) for column in range(len(header) - 1)] and header[:1] == [""]:
        return [(number, cells[1:]) for number, cells in rows[1:]]
    if len(header) > 3 and header == [str(column) for column in range(len(header))] and rows[-1][1] != header:
        raise InputError(
            f"line {rows[0][0]} counts 0, 1, 2, ... and looks like a header; remove it, or write 0.0 for 0"
        )
    return rows


def _with_decimal_points(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    with_comma = [(number, cell) for number, cells in rows if "," in "".join(cells) for cell in cells if "," in cell]
    if not with_comma:
        return rows
    has_points = any("." in cell for _, cells in rows for cell in cells)
    if has_points or all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", cell) for _, cell in with_comma):
        number, cell = with_comma[0]
        raise InputError(
            f"line {number} has {cell!r}, with a decimal comma or a thousands separator; use a decimal point only"
        )
    return [(number, [cell.replace(",", ".") for cell in cells]) for number, cells in rows]


def _refuse_failed_cells(lines: list[str]) -> None:
    """They would pass for comments, or in the first row for a header."""
    for number, line in enumerate(lines, 1):
        if ("#" in line or "A" in line or ":" in line) and (cell := _FAILED_CELL.search(line)):
            rest = _FAILED_CELL.sub("0", line)
            if not re.search(r"[^\W\deE]|#", re.split(r"(?<=\d)\s+#", rest)[0]) and "#" not in line[: cell.start()]:
                raise InputError(f"line {number} has {cell[0]}, a spreadsheet's error or a missing value; correct it")


def read_text_array(path: PathLike, check_header: Callable[[list[str]], None] = lambda _: None) -> NDArray[np.float64]:
    """Rows of numbers, separated by white space, commas, semicolons or bars. `check_header` sees the words of the first
    few lines."""
    require_readable(path)
    require_memory(24 * min(os.path.getsize(path), MAX_ARRAY_BYTES), "this text array")
    lines = read_text(path, MAX_ARRAY_BYTES).translate(_TYPOGRAPHY).split("\n")
    _refuse_failed_cells(lines)
    for line in lines[:_MOST_HEADER_LINES]:
        if len(words := re.findall(r"[^\s,;|\"'#]+(?: ?[(\[][^)\]]*[)\]])?", line[:1000])) <= _MOST_NAMED_COLUMNS:
            check_header([] if any(_is_number(word) or "=" in word for word in words) else words)
    numbered = [
        (n, line.partition("#")[0] if "#" not in line[1:] or " #" in line else line) for n, line in enumerate(lines, 1)
    ]
    numbered = [
        (n, line) for n, line in numbered if line.strip(' \t,;"') and not line.lstrip('"').startswith(("sep=", "#"))
    ]
    delimiter = _delimiter([line for _, line in numbered if not re.search("[a-df-zA-DF-Z]", line)])
    rows = [(number, cells) for number, line in numbered if (cells := _cells(line, delimiter))]
    if not (rows := _with_decimal_points(_without_labels(rows))):
        raise InputError("the file holds no numbers; save the image as rows of numbers")
    array = np.empty((len(rows), len(rows[0][1])))
    for row, (number, cells) in zip(array, rows, strict=True):
        if len(cells) != len(row):
            raise InputError(
                f"line {number} has {len(cells)} values and line {rows[0][0]} has {len(row)}; make them equal"
            )
        try:
            row[:] = cells
        except ValueError:
            wrong = next((cell for cell in cells if not _is_number(cell) or cell.count(".") > 1), cells[0])
            raise InputError(f"line {number} has {wrong[:40]!r}, which is not a number; correct it") from None
    return array
