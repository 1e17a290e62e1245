"""TOML as people write it, and typed access to its tables, with errors that say what to change."""

import difflib
import math
import os
import re
import tomllib
import unicodedata
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, NoReturn

from pixelfem._utils.files import PathLike
from pixelfem.errors import InputError
from pixelfem.io.text import read_text

MAX_BYTES, MAX_DEPTH = 1 << 22, 32
_DECIMAL_COMMA = "it looks like a decimal comma; write a decimal point"
_HINTS = [
    (r"^[^\[]*=\s*\"?[-+]?\d+,\d", _DECIMAL_COMMA),
    ("[\u2018\u2019\u201c\u201d\u201e]", "it has typographic quotes; use straight ones"),
    ("[\u00a0\u2212\u2013\u200b]", "it has a typographic space or minus; type the line again"),
    (r"[=\[,\s][-+]?(\.\d|\d+\.(\D|$))", "a number needs digits on both sides of its point"),
    (r"=\s*(#|[A-Za-z])", "text needs quotes, and true and false are in lower case"),
]


def _with_plain_paths(text: str) -> str:
    """TOML would take the backslashes of a Windows path for escapes, and some of them silently."""
    separator = r"\\\\|\\(?!u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})"
    return re.sub(
        r'(?m)^[ \t]*(?:image|temperature)[ \t]*=[ \t]*"[^"\n]*"', lambda line: re.sub(separator, "/", line[0]), text
    )


def _refuse_deep_nesting(text: str) -> None:
    """The parser's time grows with the square of a dotted key's length."""
    strings = r'"{3}(?:\\.|[^\\])*?(?:"{3,5}|\Z)', r"'{3}.*?(?:'{3,5}|\Z)", r'"(?:\\.|[^"\\\n])*+"?', r"'[^'\n]*+'?"
    bare = re.sub("|".join([*strings, r"#[^\n]*"]), "", text, flags=re.DOTALL)
    dots = max(part.count(".") for part in re.split(r"[=,\n]", bare))
    brackets = accumulate(1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    if max(dots, max(brackets, default=0)) > MAX_DEPTH:
        raise InputError(f"its keys or lists are nested more than {MAX_DEPTH} deep; check that it is the right file")


def read_toml(path: PathLike) -> dict[str, Any]:
    text = _with_plain_paths(read_text(path, MAX_BYTES))
    _refuse_deep_nesting(text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:1000] if number else ""
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "correct it")
        raise InputError(
            f"this is not valid TOML: {str(error)[:200]}{f' in {line[:80]!r}' * bool(line)}; {hint}"
        ) from None


def nearest(word: str, choices: Sequence[str]) -> str:
    close = difflib.get_close_matches(word.lower().strip(), choices, 1, 0.5)
    return f"did you mean {close[0]!r}?" if close else f"choose from: {', '.join(choices)}"


def is_finite(value: Any) -> bool:
    return (
        isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e308 and not math.isnan(value)
    )


def is_list(value: Any, of: Callable[[Any], bool] = is_finite, length: int | None = None) -> bool:
    return isinstance(value, list) and len(value) == (length or len(value) or 1) and all(map(of, value))


def is_point(value: Any, ndim: int = 2) -> bool:
    return is_list(value, length=ndim)


def _likely_slip(value: Any, wanted: str) -> str:
    """The end of a message about a value of the wrong kind, if the value shows what went wrong."""
    if isinstance(value, str) and re.fullmatch(r"[-+]?\d+,\d\S*", value):
        return " without quotes, with a decimal point, not a comma"
    if isinstance(value, str) and "number" in wanted and "quotes" not in wanted:
        return " without quotes"
    # A comma within a number splits it into two whole ones.
    if is_list(value) and len(value) > 2 and any(isinstance(a, int) and isinstance(b, int) for a, b in pairwise(value)):
        return "; if a comma in it is a decimal one, write a decimal point"
    return ""


class Table:
    def __init__(self, entries: Any, place: str, keys: Sequence[str], outer_keys: Sequence[str] = ()) -> None:
        self.entries, self.place, self.keys = entries, place, keys
        if not isinstance(entries, dict):
            self.fail(f"expected a table with {', '.join(keys)}; write {{ key = value, ... }}")
        for key in entries:
            if key not in keys and key in outer_keys:
                self.fail(f"{key} belongs to the whole file; move it above the first table")
            if key not in keys:
                self.fail(f"unknown key {key!r}; {nearest(key, keys)}")

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def fail(self, message: str) -> NoReturn:
        raise InputError(f"{self.place}: {message}" if self.place else message)

    def get(self, key: str, accepts: Callable[[Any], bool], wanted: str, default: Any = ...) -> Any:
        if key not in self.entries:
            return self.fail(f"{key} is missing; add it, as {wanted}") if default is ... else default
        if not accepts(value := self.entries[key]):
            self.fail(f"{key} is {repr(value)[:60]}; write {wanted}{_likely_slip(value, wanted)}")
        return value

    def number(self, key: str, default: Any = ...) -> Any:
        return self.get(key, is_finite, "a number", default)

    def flag(self, key: str, default: bool) -> bool:
        return self.get(key, lambda value: isinstance(value, bool), "true or false", default)

    def text(self, key: str, default: Any = ...) -> Any:
        return self.get(key, lambda value: isinstance(value, str) and "\0" not in value, "text in quotes", default)

    def choice(self, key: str, choices: Sequence[str], default: Any = ...) -> Any:
        word = self.get(key, lambda value: isinstance(value, str), f"one of: {', '.join(choices)}", default)
        if (word := word.strip().lower() if key in self else word) != default and word not in choices:
            self.fail(f"{key} is {word!r}; {nearest(word, choices)}")
        return word

    def tables(self, key: str, keys: Sequence[str]) -> list["Table"]:
        found = self.get(key, lambda value: isinstance(value, list | dict), f"[[{key}]] tables", [])
        return [
            Table(one, f"{key} {index}", keys, self.keys)
            for index, one in enumerate([found] if isinstance(found, dict) else found, 1)
        ]

    def path(self, key: str, folder: Path) -> Path:
        """As it is written, or as another system would spell it."""
        written = self.text(key)
        spellings = [written, *(unicodedata.normalize(form, written.replace("\\", "/")) for form in ("NFC", "NFD"))]
        return next((folder / one for one in spellings if os.path.exists(folder / one)), folder / spellings[1])

    def refuse(self, keys: Sequence[str], reason: str) -> None:
        for key in keys:
            if key in self:
                self.fail(f"{key} {reason}; remove it")
