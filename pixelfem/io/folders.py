"""Volumes in several files: which files of a folder, a pattern or an archive hold the scan, and in what order."""

import glob
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from itertools import filterfalse, pairwise
from pathlib import Path, PurePath
from typing import NamedTuple

from pixelfem._utils.files import about, require_readable
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.io import signatures, skyscan
from pixelfem.io.calibration import Calibration
from pixelfem.io.pixels import Image
from pixelfem.io.request import Request

SLICE_SUFFIXES = (".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg", ".pgm", ".ppm", ".pbm", ".pnm", ".npy")
HEADER_SUFFIXES: tuple[str, ...] = (
    ".mhd",
    ".mha",
    ".nhdr",
    ".nrrd",
    ".hdr",
    ".nii",
    ".h5",
    ".hdf5",
    ".hdf",
    ".nxs",
    ".npz",
)
HEADER_SUFFIXES += (".dream3d", ".vti", ".vtk", ".mrc", ".mrcs", ".mat", ".stk", ".lsm")
DICOM_SUFFIXES = (".dcm", ".dicom", ".ima")
RAW_SUFFIXES = (".raw", ".bin", ".vol", ".img")
_NOTE_SUFFIXES: tuple[str, ...] = (
    ".txt",
    ".log",
    ".md",
    ".rst",
    ".pdf",
    ".xml",
    ".json",
    ".yml",
    ".yaml",
    ".toml",
    ".ini",
    ".cfg",
    ".csv",
)
_NOTE_SUFFIXES += (".html", ".htm", ".doc", ".docx", ".xls", ".xlsx", ".rtf", ".py", ".m", ".md5", ".sha256", ".info")
_NOTE_NAMES = ("readme", "license", "licence", "dicomdir")
_PREVIEW_SUFFIXES = (".png", ".jpg", ".bmp")


def suffix_of(path: PurePath) -> str:
    """In lower case, and without .gz."""
    return PurePath(path.name.lower().removesuffix(".gz")).suffix


def is_pattern(path: Path) -> bool:
    return bool(re.search(r"[*?[]", str(path))) and not path.exists()


def is_hidden(path: PurePath) -> bool:
    """Whether an operating system left it there."""
    return path.name.startswith(".") or path.name.lower() == "thumbs.db" or "__MACOSX" in path.parts


def is_note(path: PurePath) -> bool:
    """Whether its name says that it holds no pixels."""
    return suffix_of(path) in _NOTE_SUFFIXES or path.name.lower() in _NOTE_NAMES


def companion(path: Path, suffix: str) -> Path | None:
    """Returns the file of the same name with this suffix, in any case, and gzipped or not."""
    stem = PurePath(path.name.lower().removesuffix(".gz")).stem
    found = [one for one in path.parent.iterdir() if one.name.lower() in (stem + suffix, f"{stem}{suffix}.gz")]
    # Where there are several, it is the one that is named most like the file.
    found.sort(
        key=lambda one: (
            one.name[: len(stem)] != path.name[: len(stem)],
            (one.suffix == ".gz") != (path.suffix == ".gz"),
        )
    )
    for one in found[:1]:
        require_readable(one)
    return found[0] if found else None


def template_of(path: PurePath) -> str:
    """Its name, with a star for each number."""
    return re.sub(r"[0-9]+", "*", path.stem.casefold())


def _by_number(files: list[Path], number: str) -> list[Path]:
    """Their names differ in something that matches `number`, which must go up evenly."""
    columns = zip(*([Decimal(text) for text in re.findall(number, file.stem)] for file in files), strict=False)
    if not (numbers := next((column for column in columns if len(set(column)) == len(files)), ())):
        raise InputError(
            f"names such as {files[0].name} and {files[1].name} do not count one run of slices, as with a time or "
            "channel axis; give a pattern in quotes for one volume"
        )
    ordered = sorted(zip(numbers, files, strict=True))
    step = min(after - before for (before, _), (after, _) in pairwise(ordered))
    for (before, first), (after, second) in pairwise(ordered):
        if after - before != step:
            raise InputError(f"slice {before + step} is missing, between {first.name} and {second.name}; add it")
    return [file for _, file in ordered]


def _in_order(files: list[Path]) -> list[Path]:
    files = sorted(files, key=lambda file: (template_of(file), file))
    template, count = Counter(map(template_of, files)).most_common(1)[0]
    if count == 1:
        if len(files) > 1 and not all(re.search("[0-9]", file.stem) for file in files):
            message = f"{files[0].name} and the others have no numbers, and are taken for slices in alphabetical order"
            warnings.warn(f"{message}; if they are separate images, name each", PixelfemWarning, stacklevel=2)
        return files
    if odd := [file for file in files if template_of(file) != template]:
        raise InputError(f"{odd[0].name} is not named like the other slices; move it, or give a pattern in quotes")
    if "*.*" in template:  # positions, such as 1.25 mm, unless the dot parts two numbers
        with suppress(InputError):
            return _by_number(files, r"[0-9]+\.[0-9]+")
    return _by_number(files, "[0-9]+")


class Contents(NamedTuple):
    """The files that hold a scan."""

    files: list[Path]  # one that holds or heads it, or else its slices: in order, unless they are DICOM
    is_dicom: bool = False
    calibration: Calibration | None = None  # from a log beside them


def _kind_of(file: Path) -> str | None:
    """One suffix for all spellings of a format, or None if it is not read. DICOM files often have no suffix."""
    suffix = suffix_of(file)
    if suffix in (*SLICE_SUFFIXES, *HEADER_SUFFIXES):
        return {".tiff": ".tif", ".jpeg": ".jpg"}.get(suffix, suffix)
    if suffix in DICOM_SUFFIXES or signatures.is_dicom(signatures.start_of(file)):
        return ".dcm"
    return suffix if suffix in RAW_SUFFIXES else None


def _refuse_preview(pictures: list[Path], unread: list[Path]) -> None:
    """A picture or a few beside larger files of an unknown kind are a preview of those."""
    sizes = {file: file.stat().st_size for file in (*pictures, *unread)}
    if not unread or (pictures and sum(sizes[file] for file in unread) <= sum(sizes[file] for file in pictures)):
        return
    largest = max(unread, key=sizes.__getitem__)
    what = signatures.foreign_format(signatures.start_of(largest)) or "not read from a folder; name that file"
    beside = (
        f"{pictures[0].name} may be a mere preview, and must be named on its own" if pictures else "it holds no slices"
    )
    raise InputError(f"{beside}. Its largest other file, {largest.name}, is {what}")


def contents(files: Iterable[Path]) -> Contents:
    """Notes and a preview are left out."""
    files = sorted(file for file in files if not is_hidden(file))
    kinds: dict[str | None, list[Path]] = {}
    for file in filterfalse(is_note, files):
        kinds.setdefault(_kind_of(file), []).append(file)
    unread = kinds.pop(None, [])
    pictures = [file for suffix, found in kinds.items() if suffix in SLICE_SUFFIXES for file in found]
    slices, log = skyscan.slices_with_log((file for file in files if suffix_of(file) == ".log"), pictures)
    if log:
        slices = _in_order(slices)
        return Contents(slices, calibration=log.calibration(slices))
    if set(kinds) <= set(SLICE_SUFFIXES):
        _refuse_preview(pictures, unread)
    if len(pictures) == 1 == len(kinds):
        _refuse_preview(pictures, [file for file in files if suffix_of(file) == ".csv"])
    if not kinds:
        raise InputError(f"it holds no volume and no slices ({', '.join(SLICE_SUFFIXES)} or DICOM); check the path")

    has_header = bool({".mhd", ".nhdr", ".hdr"} & set(kinds))
    main = {
        suffix: found
        for suffix, found in kinds.items()
        if not (suffix in _PREVIEW_SUFFIXES and len(found) == 1) and not (has_header and suffix in RAW_SUFFIXES)
    } or kinds
    (suffix, chosen), *others = main.items()
    if others or (len(chosen) > 1 and suffix not in (*SLICE_SUFFIXES, ".dcm")):
        first, second = (chosen[0], others[0][1][0]) if others else chosen[:2]
        raise InputError(
            f"it holds several volumes or kinds of slice, such as {first.name} and {second.name}; name one file, or "
            "give a pattern in quotes"
        )
    if suffix == ".dcm":
        templates = set(map(template_of, chosen))
        for file in unread:
            if template_of(file) in templates:
                raise InputError(
                    f"{file.name} is named like the DICOM slices, but is truncated or damaged; copy it again"
                )
        return Contents(chosen, is_dicom=True)
    if len({file.name for file in chosen}) < len(chosen):
        raise InputError("it holds several folders of slices; name one")
    return Contents(_in_order(chosen))


def _refuse_scan_in_subfolder(folder: Path, files: list[Path]) -> None:
    """One picture beside a folder of more data is a preview of that."""
    data = [file for file in files if not is_hidden(file) and not is_note(file)]
    if len(data) > 1 or (data and suffix_of(data[0]) not in SLICE_SUFFIXES):
        return
    for subfolder in sorted(one for one in folder.iterdir() if one.is_dir() and not is_hidden(one)):
        inner = (file for file in subfolder.iterdir() if file.is_file() and not is_note(file))
        if sum(file.stat().st_size for file in inner) > sum(file.stat().st_size for file in data):
            cause = f"{data[0].name} may be a mere preview" if data else "it holds no slices of its own"
            raise InputError(f"{cause}; name a file, or a folder within it, such as {subfolder.name}")


def files_of(path: Path) -> list[Path]:
    """Of a folder, with its subfolders if it has a DICOMDIR; or of a pattern, with the logs beside its matches."""
    if path.is_dir():
        files = [file for file in path.iterdir() if file.is_file()]
        is_dicom_disc = any(file.name.upper() == "DICOMDIR" for file in files)
        if is_dicom_disc:
            return [file for file in path.rglob("*") if file.is_file()]
        _refuse_scan_in_subfolder(path, files)
        return files
    folder = glob.escape(str(path.parent)) if path.parent.is_dir() else str(path.parent)
    if not (matches := glob.glob(str(Path(folder, path.name)))):
        raise InputError("no file matches this pattern; check the path")
    logs = glob.glob(str(Path(folder, "*.[lL][oO][gG]")))
    return [file for file in map(Path, {*matches, *logs}) if file.is_file()]


def read_slices(files: list[Path], request: Request, read: Callable[[Path, Request], list[Image]]) -> list[Image]:
    chosen, images = request.pages(len(files), "slices"), []
    single = replace(request, page=None, ndim=None, crop=(), bytes_per_pixel=lambda _: 0, is_one_slice=True)
    first: Image | None = None
    for file in files[chosen.start : chosen.stop]:
        with about(file.name):
            image, *others = read(file, single)
            if others:
                raise InputError("it has several slices, and stacks cannot be joined; name one file")
        if first is None:
            request.admit(len(chosen), *(first := image).shape[1:])
        sizes, types = (
            [" x ".join(map(str, one.shape[1:])) for one in (image, first)],
            [one.values.dtype.name for one in (image, first)],
        )
        for noun, (own, usual) in (("size", sizes), ("type", types)):
            if own != usual:
                raise InputError(
                    f"the slices differ in {noun}: {file.name} is {own}, and {files[chosen.start].name} is {usual}; "
                    "make them equal"
                )
        images.append(request.cut(image))
    if len({image.calibration.steps[:2] for image in images if image.calibration}) > 1:
        message = "the slices state different sizes of their pixels, and the first one's is taken"
        warnings.warn(f"{message}; check that they are of one scan", PixelfemWarning, stacklevel=2)
    return images
