"""Chooses the reader for a file, a folder or an archive, and says why one cannot be read."""

import errno
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from pixelfem._utils.files import about, require_readable
from pixelfem._utils.silence import silenced
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.io import folders, headers, signatures
from pixelfem.io.archives import unpacked
from pixelfem.io.arrays import read_npy
from pixelfem.io.bitmaps import read_netpbm, read_with_pillow
from pixelfem.io.coordinate_tables import refuse_coordinates, refuse_named_coordinates
from pixelfem.io.dicom import read_dicom
from pixelfem.io.hdf5 import read_hdf5
from pixelfem.io.matlab import read_matlab
from pixelfem.io.mrc import read_mrc
from pixelfem.io.nifti import read_nifti
from pixelfem.io.npz import read_npz
from pixelfem.io.pixels import Image, rearranged
from pixelfem.io.request import Request
from pixelfem.io.stored import Stored, images_of
from pixelfem.io.text import read_text_array
from pixelfem.io.tiff import other_files_of_set, read_tiff
from pixelfem.io.vtk_images import read_legacy_vtk, read_vti

Reader = Callable[[Path, Request], Stored]

MAX_FILE_BYTES = 1 << 33
TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".asc")
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PILLOW_FORMATS = {b"\x89P": "PNG", b"\xff\xd8": "JPEG", b"BM": "BMP"}
_BY_START: dict[bytes, Reader] = {
    rb"NRRD": headers.read_nrrd,
    rb"\x89HDF": read_hdf5,
    rb"MATLAB \d\.\d MAT-file": read_matlab,
    rb"# vtk DataFile": read_legacy_vtk,
    rb".{0,200}<VTKFile[^>]*\"ImageData\"": read_vti,
    rb".{208}MAP[ \0]": read_mrc,
}
_BY_SUFFIX: dict[str, Reader] = {
    **dict.fromkeys((".mhd", ".mha"), headers.read_metaimage),
    **dict.fromkeys((".nrrd", ".nhdr"), headers.read_nrrd),
    **dict.fromkeys((".nii", ".hdr"), read_nifti),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".dream3d"), read_hdf5),
    **dict.fromkeys((".mrc", ".mrcs", ".map"), read_mrc),
    ".mat": read_matlab,
    ".vti": read_vti,
}
_READ_GZIPPED = (read_nifti, read_mrc)
_WITH_DATASETS = (read_hdf5, read_npz, read_matlab, read_vti, read_legacy_vtk)
_UNKNOWN = (
    "this is not a PNG, TIFF, BMP, JPEG, PGM, PPM, DICOM, NRRD, MetaImage, NIfTI, MRC, VTK, HDF5, MATLAB, .npy, .npz "
    f"or zip file, nor a text array ({', '.join(TEXT_SUFFIXES)}); convert it, or give the shape and dtype of a RAW file"
)
# A decoder that is led astray by damage may seek to nowhere. Any other error of the system is not the file's fault.
_ERRORS_OF_DAMAGE = (None, errno.EINVAL, errno.EOVERFLOW)


@contextmanager
def failures_named() -> Iterator[None]:
    """The decoders raise all kinds of error, for a damaged file and for a sound one that is beyond them."""
    try:
        with silenced(Warning, but=(PixelfemWarning,)):
            yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno not in _ERRORS_OF_DAMAGE:
            raise
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        if isinstance(error, NotImplementedError) or re.search("(?i)not supported|unsupported|cannot handle", cause):
            raise InputError(f"the file uses a feature that is not read ({cause}); save it as a plain TIFF") from None
        raise InputError(f"the image is truncated or damaged ({cause}); copy or export it again") from None


def _read_npy(path: Path, request: Request) -> Stored:
    refuse_coordinates(array := read_npy(path, mapped_from=2))
    return Stored.of(array)


def _read_text(path: Path, request: Request) -> Stored:
    refuse_coordinates(array := read_text_array(path, refuse_named_coordinates))
    return Stored.of(array)


def _array_reader(path: Path, start: bytes) -> Reader:
    """By the file's first bytes where they tell, and otherwise by its name."""
    suffix = folders.suffix_of(path)
    if start.startswith(b"\x93NUMPY"):
        return _read_npy
    for pattern, reader in _BY_START.items():
        if re.match(pattern, start, re.DOTALL):
            return reader
    if path.suffix.lower() == ".gz" and _BY_SUFFIX.get(suffix) in _READ_GZIPPED:
        return _BY_SUFFIX[suffix]
    signatures.refuse_foreign(start)
    if suffix in (".npy", ".npz"):
        return read_npz if suffix == ".npz" and start.startswith(b"PK") else _read_npy
    if start.startswith(b"PK\3\4"):
        raise InputError("this is a zip archive; end its name in .zip, or in .npz if NumPy wrote it")
    if suffix not in (*_BY_SUFFIX, *TEXT_SUFFIXES):
        raise InputError(_UNKNOWN)
    return _BY_SUFFIX.get(suffix, _read_text)


def _bitmap_format(path: Path, start: bytes) -> str | None:
    is_text = folders.suffix_of(path) in TEXT_SUFFIXES  # whose title may start like a bitmap
    if start[:4] in _TIFF_STARTS:
        return "TIFF"
    if re.match(rb"P[1-6][\s#]", start) and not is_text:
        return "Netpbm"
    return None if is_text and start.startswith(b"BM") else _PILLOW_FORMATS.get(start[:2])


def _pages_of_file(path: Path, request: Request) -> list[Image]:
    require_readable(path)
    start, suffix = signatures.start_of(path), folders.suffix_of(path)
    has_header = suffix in (*folders.SLICE_SUFFIXES, *folders.HEADER_SUFFIXES, *folders.DICOM_SUFFIXES)
    if has_header and (request.shape or request.dtype is not None):
        raise InputError("shape and dtype are for a RAW file, and this one has a header; leave them out")
    if not request.shape and (suffix in folders.DICOM_SUFFIXES or signatures.is_dicom(start)):
        return read_dicom([path], request)
    if suffix == ".img" and not request.shape and (header := folders.companion(path, ".hdr")):
        return _pages_of_file(header, request)

    is_raw = request.shape or suffix in folders.RAW_SUFFIXES
    bitmap = None if is_raw else _bitmap_format(path, start)
    reader = headers.read_raw if is_raw or bitmap else _array_reader(path, start)
    if request.dataset is not None and reader not in _WITH_DATASETS:
        raise InputError("dataset is for an HDF5, .npz, MATLAB or VTK file, or for DICOM series; leave it out")
    if bitmap is None:
        return images_of(reader(path, request), request)
    if bitmap == "TIFF":
        return read_tiff(path, request)
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"the file is over the limit of {MAX_FILE_BYTES >> 30} GB; split it")
    pages = read_netpbm(path, request) if bitmap == "Netpbm" else read_with_pillow(path, request, bitmap)
    return [request.cut(page) for page in pages]


def _is_one_ome_set(files: list[Path]) -> bool:
    """Its metadata then say how its files fit together, which their names may not."""
    is_tiff = signatures.start_of(files[0])[:4] in _TIFF_STARTS
    return is_tiff and set(other_files_of_set(files[0])) == set(files[1:])


def _pages_of_files(files: list[Path], request: Request) -> list[Image]:
    found = folders.contents(files)
    if found.is_dicom:
        return read_dicom(found.files, request)
    if len(found.files) == 1 or _is_one_ome_set(found.files):
        with about(found.files[0].name):
            pages = _pages_of_file(found.files[0], request)
    else:
        pages = folders.read_slices(found.files, request, _pages_of_file)
    return [replace(page, calibration=found.calibration or page.calibration) for page in pages]


def read_pages(path: Path, request: Request) -> list[Image]:
    """Returns the pages or slices that are asked for, of a file, a folder, a pattern or an archive."""
    if path.is_dir() or folders.is_pattern(path):
        return _pages_of_files(folders.files_of(path), request)
    if path.suffix.lower() != ".zip":
        return _pages_of_file(path, request)
    require_readable(path)
    with unpacked(path, request) as files:
        return [rearranged(page, np.array) for page in _pages_of_files(files, request)]  # none may stay mapped
