"""Arrays in NIfTI, HDF5 and .npz files."""

import logging
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from pixelfem.errors import InputError
from pixelfem.io.arrays import read_npy_header
from pixelfem.io.calibration import calibrated
from pixelfem.io.request import Request
from pixelfem.io.stored import Stored, Window, in_stream, require_length

_MOST_LISTED = 8


def _chosen(shapes: Mapping[str, tuple[int, ...]], name: str | None) -> str:
    """The array that is named, or else the only one of three axes or more, or the only one of two."""
    if name is not None and name.strip("/") in shapes:
        return name.strip("/")
    found = [key for key in shapes if len(shapes[key]) > 2] or [key for key in shapes if len(shapes[key]) == 2]
    if name is None and len(found) == 1:
        return found[0]
    if not found:
        raise InputError("the file holds no array of two or three axes; check that it is the right one")
    listed = ", ".join(f"{key!r} {list(shapes[key])}" for key in found[:_MOST_LISTED])
    cause = "the file holds several arrays" if name is None else f"there is no dataset {name!r}"
    raise InputError(f"{cause}; choose a dataset from: {listed}{' and more' * (len(found) > _MOST_LISTED)}")


def read_nifti(path: Path, request: Request) -> Stored:
    """Its first axis is x. The numbers are scaled if the header says so."""
    import nibabel

    logger = logging.getLogger("nibabel.global")
    was_disabled, logger.disabled = logger.disabled, True  # it prints what it mends in a header
    try:
        file: Any = nibabel.load(path, mmap=False)
    finally:
        logger.disabled = was_disabled
    if (dtype := file.get_data_dtype()).names:
        raise InputError(f"the file has {len(dtype.names)} channels; save one of them")
    if len(extra := [size for size in file.shape[3:] if size > 1]):
        raise InputError(f"the file has a time or channel axis of {extra[0]} volumes; save one of them")
    unit = file.header.get_xyzt_units()[0] if hasattr(file.header, "get_xyzt_units") else ""
    calibration = calibrated(file.header.get_zooms()[:3], unit, "the NIfTI header")
    return Stored(file.shape[::-1], dtype, lambda window: file.dataobj[window[::-1]].T, calibration)


def read_hdf5(path: Path, request: Request) -> Stored:
    """The attribute element_size_um is Fiji's and ilastik's, in the array's order."""
    import h5py

    shapes: dict[str, tuple[int, ...]] = {}

    def note(name: str, thing: Any) -> None:
        if isinstance(thing, h5py.Dataset) and thing.dtype.kind in "biuf":
            shapes[name] = thing.shape or ()

    def read(window: Window) -> Any:
        with h5py.File(path, "r", locking=False) as file:
            return file[name][window]

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(note)
        if request.dataset:  # a link, as NeXus has them, is not visited
            note(request.dataset.strip("/"), file.get(request.dataset))
        dataset = file[name := _chosen(shapes, request.dataset)]
        if dataset.is_virtual or dataset.external:  # a part that is missing would read as zeros
            raise InputError(f"the data of {name!r} lie in other files; copy them into one")
        steps = np.ravel(dataset.attrs.get("element_size_um", []))[::-1][:3].tolist()
        return Stored(dataset.shape, dataset.dtype, read, calibrated(steps, "µm", "the attribute element_size_um"))


@contextmanager
def _member(path: Path, name: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
        yield stream


def read_npz(path: Path, request: Request) -> Stored:
    headers = {}
    with zipfile.ZipFile(path) as archive, warnings.catch_warnings(action="ignore"):
        for member in archive.infolist():
            try:
                with archive.open(member) as stream:
                    headers[member.filename.removesuffix(".npy")] = *read_npy_header(stream), stream.tell(), member
            except InputError:
                if request.dataset == member.filename.removesuffix(".npy") or len(archive.infolist()) == 1:
                    raise
    shape, is_fortran, dtype, start, member = headers[
        _chosen({key: one[0] for key, one in headers.items()}, request.dataset)
    ]
    require_length(member.file_size - start, shape, dtype)
    read = in_stream(partial(_member, path, member.filename), start, shape[::-1] if is_fortran else shape, dtype)
    return Stored(shape, dtype, (lambda window: read(window[::-1]).T) if is_fortran else read, may_be_colours=True)
