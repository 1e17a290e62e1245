"""NIfTI and Analyze files, as one file or as a pair of a header and its data."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.io import streams
from pixelfem.io.calibration import Calibration, calibrated, sizes_of_axes
from pixelfem.io.folders import companion, suffix_of
from pixelfem.io.pixels import Array
from pixelfem.io.request import Request
from pixelfem.io.stored import Stored, Window

_LONGEST_HEADER = 540
_MOST_HEADER_FILE_BYTES = 1 << 26


def _header(path: Path) -> Any:
    """Returns it as it is stored. nibabel would otherwise turn a size of zero into one."""
    import nibabel

    with streams.opened(path, encoding=streams.encoding_of(path)) as stream:
        content = stream.read(_LONGEST_HEADER)
        if suffix_of(path) == ".hdr":
            streams.skip(stream, _MOST_HEADER_FILE_BYTES)
    for kind in (nibabel.Nifti2Header, nibabel.Nifti1Header, nibabel.Spm99AnalyzeHeader):
        if kind.may_contain_header(content):
            return kind(io.BytesIO(content).read(kind.template_dtype.itemsize), check=False)
    raise InputError("this has no NIfTI or Analyze header; check that it is the right file, and copied whole")


def _calibration(header: Any, ndim: int) -> Calibration | None:
    """A header states the voxel's size twice: as numbers, and within the matrix that places the voxels."""
    unit = header.get_xyzt_units()[0] if hasattr(header, "get_xyzt_units") else ""
    stated = np.abs(header["pixdim"][1 : 1 + ndim]).astype(np.float64)
    if "sform_code" not in header or header["sform_code"] <= 0:
        return calibrated(stated.tolist(), unit, "the NIfTI header")
    of_matrix = np.array(sizes_of_axes(header.get_sform()[:3, :ndim].T))
    if not of_matrix.all() or np.allclose(stated, of_matrix, rtol=1e-3, atol=0):
        return calibrated(stated.tolist(), unit, "the NIfTI header")
    is_unset = not stated.all() or (stated == 1).all()
    if stated.all():
        sizes = [" x ".join(f"{size:.6g}" for size in one) for one in (stated, of_matrix)]
        message = (
            f"the NIfTI header's voxel size is {sizes[0]}, but its matrix gives {sizes[1]}; {sizes[int(is_unset)]} is "
            "taken, unless you give the size"
        )
        warnings.warn(message, PixelfemWarning, stacklevel=2)
    if is_unset:
        return calibrated(of_matrix.tolist(), unit, "the NIfTI header's matrix")
    return calibrated(stated.tolist(), unit, "the NIfTI header")


def read_nifti(path: Path, request: Request) -> Stored:
    """Its first axis is x. The numbers are scaled if the header says so."""
    header = _header(path)
    sizes, dtype = header.get_data_shape(), header.get_data_dtype()
    if dtype.names:
        raise InputError(f"the file has {len(dtype.names)} channels; save one of them")
    if extra := [size for size in sizes[3:] if size > 1]:
        raise InputError(f"the file has a time or channel axis of {extra[0]} volumes; save one of them")
    shape, offset = tuple(sizes[:3][::-1]), header.get_data_offset()
    if suffix_of(path) == ".hdr":
        if (path := companion(path, ".img") or path).name.lower().endswith((".hdr", ".hdr.gz")):
            raise InputError("its data file, which ends in .img, is missing; put it beside the header")
    else:
        offset = max(offset, header.template_dtype.itemsize + 4)
    # Some programs pad the data, but a whole slice more means that the header is wrong.
    slack = int(np.prod(shape[1:])) * dtype.itemsize - 1
    stored = streams.payload(path, 0, offset, streams.encoding_of(path), shape, dtype, slack)
    stored = stored._replace(calibration=_calibration(header, len(shape)))
    slope, intercept = header.get_slope_inter()
    slope, intercept = 1.0 if slope is None else slope, intercept or 0.0
    if (slope, intercept) == (1, 0):
        return stored

    def read(window: Window) -> Array:
        return stored.read(window).astype(np.float64) * slope + intercept

    meaning = f"the stored numbers x {slope:.6g} + {intercept:.6g}, by the NIfTI header"
    return stored._replace(read=read, meaning=meaning)
