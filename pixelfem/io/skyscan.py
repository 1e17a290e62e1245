"""The log that Bruker's SkyScan software writes beside its reconstructed slices."""

import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.io.calibration import Calibration, calibrated
from pixelfem.io.text import read_text

_MOST_BYTES = 1 << 22


class Log(NamedTuple):
    """Its settings by section and key, all in lower case."""

    name: str
    sections: dict[str, dict[str, str]]

    @property
    def is_of_slices(self) -> bool:
        """Whether it describes a reconstruction, rather than the projections that one is made from."""
        return "reconstruction" in self.sections

    def number(self, key: str) -> float | None:
        """Returns a setting of the reconstruction. The software follows the machine's decimal mark."""
        with suppress(KeyError, ValueError):
            return float(self.sections["reconstruction"][key].replace(",", "."))
        return None

    def describes(self, file: Path) -> bool:
        """Whether this is one of its numbered pictures, rather than a preview or a picture of another run."""
        prefixes = [self.sections.get("file name convention", {}).get("filename prefix"), Path(self.name).stem.lower()]
        if self.is_of_slices and "rec" not in Path(self.name).stem.lower():
            prefixes = [prefixes[0], f"{prefixes[1]}_rec", f"{prefixes[1]}rec"]
        return any(re.fullmatch(re.escape(one) + "_?[0-9]{3,}", file.stem.lower()) for one in prefixes if one)

    def calibration(self, slices: list[Path]) -> Calibration | None:
        """A slice's number counts rows of the detector, each of which is one pixel. Warns if slices are missing."""
        numbers = [int(re.findall("[0-9]+$", file.stem)[0]) for file in (slices[0], slices[-1])]
        step = (numbers[1] - numbers[0]) / (len(slices) - 1) if len(slices) > 1 else 1
        stated = self.number("sections count")
        first, last = self.number("first section"), self.number("last section")
        if stated is None and first is not None and last is not None:
            stated = (last - first) // step + 1
        if stated is not None and len(slices) < stated:
            message = f"{self.name} lists {stated:g} slices, and only {len(slices)} are here, a part of the scan"
            warnings.warn(message, PixelfemWarning, stacklevel=2)
        size = self.number("pixel size (um)")
        return calibrated([size, size, size * step], "µm", "the SkyScan log") if size else None


def _read(path: Path) -> Log | None:
    sections: dict[str, dict[str, str]] = {}
    settings: dict[str, str] = {}
    with suppress(InputError):  # any other log may be anything
        for line in read_text(path, _MOST_BYTES).lower().splitlines():
            key, _, value = (part.strip().strip('"') for part in line.partition("="))
            if key.startswith("[") and key.endswith("]"):
                settings = sections.setdefault(key[1:-1].strip(), {})
            else:
                settings[" ".join(key.split())] = value
    is_skyscan = "scanner" in sections.get("system", {}) or "pixel size (um)" in sections.get("reconstruction", {})
    return Log(path.name, sections) if is_skyscan else None


def slices_with_log(logs: Iterable[Path], pictures: list[Path]) -> tuple[list[Path], Log | None]:
    """Returns the pictures that a log calls reconstructed slices, and that log. Without one they are all returned."""
    described = [(log, [file for file in pictures if log.describes(file)]) for log in filter(None, map(_read, logs))]
    described = [(log, files) for log, files in described if files]
    if not described:
        return pictures, None
    runs = {tuple(files): log for log, files in described if log.is_of_slices}
    if not runs:
        raise InputError("these are a SkyScan's projections, and no slices; reconstruct them, and name that folder")
    if len(runs) > 1:
        listed = " and ".join(log.name for log in list(runs.values())[:2])
        raise InputError(f"it holds several reconstructions, such as {listed}; give a pattern in quotes for one")
    [(files, log)] = runs.items()
    return list(files), log
