"""Volumes in several files: a folder or a pattern of slices, and a zip archive."""

import glob
import re
import shutil
import tempfile
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from decimal import Decimal
from itertools import pairwise
from pathlib import Path, PurePath

from pixelfem._utils.files import about
from pixelfem._utils.limits import require_memory
from pixelfem.errors import InputError
from pixelfem.io.pixels import Image
from pixelfem.io.request import MAX_PAGES, Request

SLICE_SUFFIXES = (".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg", ".pgm", ".ppm", ".pbm", ".pnm", ".npy")
HEADER_SUFFIXES = (".mhd", ".mha", ".nhdr", ".nrrd", ".hdr", ".nii", ".h5", ".hdf5", ".hdf", ".nxs", ".npz")
RAW_SUFFIXES = (".raw", ".bin", ".vol", ".img")
MAX_UNPACKED_BYTES = 1 << 35
_WIDEST_VOXEL = 8


def suffix_of(path: PurePath) -> str:
    """In lower case, and without .gz."""
    return PurePath(path.name.lower().removesuffix(".gz")).suffix


def is_pattern(path: Path) -> bool:
    return bool(re.search(r"[*?[]", str(path))) and not path.exists()


def _is_hidden(path: PurePath) -> bool:
    return path.name.startswith(".") or path.name.lower() == "thumbs.db" or "__MACOSX" in path.parts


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
        return files
    if odd := [file for file in files if template_of(file) != template]:
        raise InputError(f"{odd[0].name} is not named like the other slices; move it, or give a pattern in quotes")
    if "*.*" in template:  # positions, such as 1.25 mm, unless the dot parts two numbers
        with suppress(InputError):
            return _by_number(files, r"[0-9]+\.[0-9]+")
    return _by_number(files, "[0-9]+")


def contents(files: Iterable[Path]) -> list[Path]:
    """The one file that holds or heads a volume, or else the slices in order. Notes and a preview are left out."""
    kinds: dict[str, list[Path]] = {}
    for file in sorted(file for file in files if not _is_hidden(file)):
        if (suffix := suffix_of(file)) in (*SLICE_SUFFIXES, *HEADER_SUFFIXES, *RAW_SUFFIXES):
            kinds.setdefault(suffix.replace(".tiff", ".tif").replace(".jpeg", ".jpg"), []).append(file)
    if not kinds:
        raise InputError(f"it holds no volume and no slices ({', '.join(SLICE_SUFFIXES)}); check the path")
    has_header = bool({".mhd", ".nhdr", ".hdr"} & set(kinds))
    main = [
        found
        for suffix, found in kinds.items()
        if not (suffix in (".png", ".jpg", ".bmp") and len(found) == 1) and not (has_header and suffix in RAW_SUFFIXES)
    ] or list(kinds.values())
    if len(main) > 1 or (len(main[0]) > 1 and suffix_of(main[0][0]) not in SLICE_SUFFIXES):
        first, second = (main[0][0], main[1][0]) if len(main) > 1 else main[0][:2]
        raise InputError(
            f"it holds several volumes or kinds of slice, such as {first.name} and {second.name}; name one file, or "
            "give a pattern in quotes"
        )
    if len({file.name for file in main[0]}) < len(main[0]):
        raise InputError("it holds several folders of slices; name one")
    return _in_order(main[0])


def files_of(path: Path) -> list[Path]:
    """Of a folder or a pattern."""
    if path.is_dir():
        return contents(file for file in path.iterdir() if file.is_file())
    folder = glob.escape(str(path.parent)) if path.parent.is_dir() else str(path.parent)
    if not (matches := glob.glob(str(Path(folder, path.name)))):
        raise InputError("no file matches this pattern; check the path")
    return contents(file for file in map(Path, matches) if file.is_file())


def read_slices(files: list[Path], request: Request, read: Callable[[Path, Request], list[Image]]) -> list[Image]:
    chosen, images = request.pages(len(files), "slices"), []
    single = replace(request, page=None, ndim=None, crop=(), bytes_per_pixel=lambda _: 0)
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
    return images


@contextmanager
def unpacked(path: Path, request: Request) -> Iterator[list[Path]]:
    """The `contents` of a zip archive, in a temporary folder. Its directory says beforehand how large they are."""
    with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory(prefix="pixelfem-") as folder:
        members = [one for one in archive.infolist() if not (one.is_dir() or _is_hidden(PurePath(one.filename)))]
        if len(members) > 2 * MAX_PAGES:
            raise InputError(f"the archive is over the limit of {MAX_PAGES:,} slices; split it")
        if any(member.flag_bits & 1 for member in members):
            raise InputError("the archive is encrypted; unpack it first")
        names = contents(Path(member.filename) for member in members)
        if suffix_of(names[0]) not in (".mhd", ".nhdr", ".hdr"):  # whose data are in another file
            wanted = set(names)
            members = [member for member in members if Path(member.filename) in wanted]
        size = sum(member.file_size for member in members)
        if size > (room := min(MAX_UNPACKED_BYTES, shutil.disk_usage(folder).free)):
            raise InputError(
                f"the archive unpacks to {size / 1e9:.3g} GB, over the limit of {room / 1e9:.3g} GB; crop the volume"
            )
        if not request.crop and request.page in (None, "all"):
            least = min(request.bytes_per_pixel(ndim) for ndim in (2, 3)) * size / _WIDEST_VOXEL
            require_memory(least, f"the archive's {size / 1e9:.3g} GB of data")
        places = {Path(member.filename): Path(archive.extract(member, folder)) for member in members}
        yield [places[name] for name in names]
