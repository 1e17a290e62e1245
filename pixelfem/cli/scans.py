"""The options of the commands that read an image or a volume."""

import re
from collections.abc import Callable
from typing import Any

import click

from pixelfem.errors import InputError
from pixelfem.io.thresholds import is_class


def numbers_of(text: str, entry: str) -> Any:
    try:
        numbers = tuple(float(part) for part in text.split(":"))
    except ValueError:
        hint = "a decimal point, not a comma" if re.search(r"\d,\d", text) else "PIXELS=NUMBER, such as 255=1.0"
        raise InputError(f"{entry!r} cannot be read; write {hint}") from None
    return numbers[0] if len(numbers) == 1 else numbers


def by_phase(entries: tuple[str, ...]) -> dict[Any, Any]:
    found = {}
    for entry in entries:
        pixels, _, amount = (part.strip().lower() for part in entry.partition("="))
        is_word = pixels.startswith("#") or pixels == "transparent" or is_class(pixels)
        if (key := pixels if is_word else numbers_of(pixels, entry)) in found:
            raise InputError(f"the phase {pixels} is listed twice; list it once")
        found[key] = numbers_of(amount, entry)
    return found


def _page(_: Any, __: Any, text: str | None) -> Any:
    return int(text) if text and text.isascii() and text.isdigit() else text


def _list_of(separator: str, wanted: str) -> Callable[..., Any]:
    """Reads one number, or several."""

    def read(_: Any, option: click.Option, text: str | None) -> Any:
        if text is None or (option.name == "threshold" and text.strip().lower().startswith("otsu")):
            return text
        try:
            numbers = [float(part) for part in text.split(separator)]
        except ValueError:
            raise InputError(f"{option.opts[0]} is {text!r}; write {wanted}, with a decimal point") from None
        return numbers[0] if len(numbers) == 1 else numbers

    return read


def scan_options(command: Callable[..., None]) -> Callable[..., None]:
    """The keywords of `read_scan`, and `threshold`, `denoise` and `spacing`."""
    for option in (
        click.option("--channel", type=int, help="Of a file that has several, counting from 0."),
        click.option("--dataset", metavar="NAME", help="The array or the DICOM series, where there are several."),
        click.option(
            "--dtype", metavar="TYPE", help="Of a RAW file: uint8, uint16, float32 and so on. Big-endian: uint16be."
        ),
        click.option("--shape", metavar="D,H,W", help="Of a RAW file: its slices, rows and columns."),
        click.option("--page", metavar="N|all", callback=_page, help="Take a stack as images, counting from 0."),
        click.option(
            "--pixel-size",
            "spacing",
            metavar="H|HX,HY,HZ",
            callback=_list_of(",", "H or HX,HY,HZ"),
            help="Instead of the file's.",
        ),
        click.option(
            "--crop", metavar="Z0:Z1,Y0:Y1,X0:X1", help="The slices, rows and columns to keep, as NumPy counts."
        ),
        click.option("--denoise", is_flag=True, help="Take the median over each pixel's or voxel's neighbours first."),
        click.option(
            "--threshold",
            metavar="T|T1:T2|otsu[:N]",
            callback=_list_of(":", "a number, several between colons, or otsu"),
            help="Split the grey levels into classes. A value then stands for its whole class.",
        ),
    ):
        command = option(command)
    return command
