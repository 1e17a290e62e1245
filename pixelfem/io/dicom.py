"""DICOM: a series of one file for each slice, or one file with several frames. Slices are ordered by their position."""

import warnings
from collections import defaultdict
from dataclasses import replace
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pixelfem._utils.files import about, require_readable
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.io import signatures
from pixelfem.io.calibration import Calibration, calibrated, sizes_of_axes
from pixelfem.io.folders import template_of
from pixelfem.io.pixels import MIN_IS_WHITE, Array, Image, ValueScale, from_samples
from pixelfem.io.request import Request
from pixelfem.io.text import printable
from pixelfem.io.value_scale import rescaled

# Of the usual gap between slices. Gaps may differ by so much, or by the last digit of the positions.
_UNEVEN = 0.02
# Transfer syntaxes, and their decoders in imagecodecs.
_LOSSLESS_JPEGS = dict.fromkeys(("1.2.840.10008.1.2.4.57", "1.2.840.10008.1.2.4.70"), "jpeg8_decode")
_LOSSLESS_JPEGS |= dict.fromkeys(("1.2.840.10008.1.2.4.80", "1.2.840.10008.1.2.4.81"), "jpegls_decode")
_MOST_LISTED, _SIBLINGS_TO_TRY = 8, 20


class _Frame(NamedTuple):
    path: Path
    header: Any
    number: int  # within its file

    def get(self, group: str, key: str, default: Any = None) -> Any:
        """An enhanced file keeps a fact in a group: the frame's own, or one that all frames share."""
        own = self.header.get("PerFrameFunctionalGroupsSequence", [])[self.number : self.number + 1]
        groups = [*own, *self.header.get("SharedFunctionalGroupsSequence", [])]
        holders = [*(one.get(group)[0] for one in groups if one.get(group)), self.header]
        return next((holder.get(key) for holder in holders if holder.get(key) not in (None, "")), default)

    @property
    def axes(self) -> Array:
        """[3, 3]: the directions in which the columns count, the rows count, and the slices follow each other."""
        in_plane = self.get("PlaneOrientationSequence", "ImageOrientationPatient", [1, 0, 0, 0, 1, 0])
        across, down = np.array(in_plane, np.float64).reshape(2, 3)
        return np.stack([across, down, np.cross(across, down)])

    @property
    def position(self) -> Array | None:
        stated = self.get("PlanePositionSequence", "ImagePositionPatient")
        if stated is None:
            height = self.header.get("SliceLocation") if _count_frames(self.header) == 1 else None
            return None if height in (None, "") else float(height) * self.axes[2]
        if self.header.get("PerFrameFunctionalGroupsSequence") or _count_frames(self.header) == 1:
            return np.array(stated, np.float64)
        offsets = self.header.get("GridFrameOffsetVector")
        return np.array(stated, np.float64) + float(offsets[self.number]) * self.axes[2] if offsets else None

    @property
    def scale(self) -> ValueScale:
        group = "PixelValueTransformationSequence"
        slope, intercept = float(self.get(group, "RescaleSlope", 1)), float(self.get(group, "RescaleIntercept", 0))
        return ValueScale(slope or 1.0, intercept, "DICOM's rescaling")


def _count_frames(header: Any) -> int:
    return int(header.get("NumberOfFrames") or 1)


def _header(path: Path) -> Any:
    import pydicom

    require_readable(path)
    header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
    if "SOPClassUID" not in header and not signatures.is_dicom(signatures.start_of(path)):
        raise InputError("this has no DICOM header; check that it is the right file")
    return header


def _one_series(headers: dict[Path, Any], name: str | None) -> dict[Path, Any]:
    """Reports, a directory and scout views stand beside the slices, and are left out."""
    pictures = {path: header for path, header in headers.items() if "Rows" in header}
    for path, header in headers.items():
        kind = getattr(header.file_meta.get("MediaStorageSOPClassUID"), "name", "")
        if path not in pictures and ("Image Storage" in kind or not len(header)):
            raise InputError(f"{path.name} is a DICOM image that is truncated or damaged; copy it again")
    slices = {path: one for path, one in pictures.items() if "LOCALIZER" not in one.get("ImageType", [])} or pictures
    if not slices:
        raise InputError("this DICOM data holds no image; name the folder of its slices")
    series: dict[str, dict[Path, Any]] = defaultdict(dict)
    for path, header in slices.items():
        series[str(header.get("SeriesInstanceUID", ""))][path] = header
    keys = ("SeriesNumber", "SeriesDescription", "SeriesInstanceUID")
    names = {
        uid: [printable(str(next(iter(own.values())).get(key) or "")) for key in keys] for uid, own in series.items()
    }
    chosen = [uid for uid in series if name is None or name in names[uid]]
    if len(chosen) == 1:
        return series[chosen[0]]
    listed = [f"{number or uid!r} {words} ({len(series[uid])} files)" for uid, (number, words, _) in names.items()]
    cause = "it holds several DICOM series" if name is None else f"no one DICOM series is {name!r}"
    raise InputError(f"{cause}; choose a dataset by its number, description or UID: {', '.join(listed[:_MOST_LISTED])}")


def _last_digit(places: Array) -> float:
    """Returns what the positions are rounded to, in mm."""
    units = (10.0**-digits for digits in range(2, 7))
    return next((unit for unit in units if np.allclose(places / unit, np.rint(places / unit), 0, 1e-3)), 0.0)


def _in_order(frames: list[_Frame], request: Request) -> tuple[list[_Frame], float | None]:
    """Returns the slices in order, and the distance between them if it is known."""
    first, positions = frames[0], [frame.position for frame in frames]
    if len(frames) == 1 or any(position is None for position in positions):
        if len(frames) > 1 and "FrameTime" in first.header and request.takes_volumes:
            raise InputError(f"the file has a time axis of {len(frames)} frames; choose a page, or all for a batch")
        return _by_number(frames), first.get("PixelMeasuresSequence", "SpacingBetweenSlices")
    for frame in frames:
        if not np.allclose(frame.axes, first.axes, atol=1e-3):
            raise InputError(
                f"{frame.path.name} lies in another plane than {first.path.name}; keep one stack of slices"
            )
    places = np.array(positions)
    order = np.argsort(places @ first.axes[2], kind="stable")
    frames, places = [frames[index] for index in order], places[order]
    gaps = np.diff(places @ first.axes[2])
    usual = float(np.sort(gaps)[(len(gaps) - 1) // 2])
    slack = min(max(_UNEVEN * usual, 1.01 * _last_digit(places)), usual / 3)
    for gap, (before, after) in zip(gaps, pairwise(frames), strict=True):
        if gap <= 1e-3 * gaps.max():
            raise InputError(
                f"{before.path.name} and {after.path.name} are DICOM slices at the same position, as along a time or "
                "channel axis; keep one volume of them"
            )
    for gap, (before, after) in zip(gaps, pairwise(frames), strict=True):
        if abs(gap - usual) > slack:
            raise InputError(
                f"the gaps between the DICOM slices are uneven: {gap:.6g} mm from {before.path.name} to "
                f"{after.path.name}, and {usual:.6g} mm elsewhere; add any missing slice, or resample the series"
            )
    pixel = min(map(float, first.get("PixelMeasuresSequence", "PixelSpacing", [usual])))
    asides = np.linalg.norm((places - np.linspace(places[0], places[-1], len(places))) @ first.axes[:2].T, axis=1)
    if asides.max() > max(pixel / 2, slack):
        name = frames[int(asides.argmax())].path.name
        raise InputError(f"{name} lies {asides.max():.3g} mm to the side of the other slices; resample the series")
    sizes_of_axes(np.stack([*first.axes[:2], places[-1] - places[0]]))  # a tilted gantry shears the voxels
    return frames, float(gaps.mean())


def _by_number(frames: list[_Frame]) -> list[_Frame]:
    if len({frame.path for frame in frames}) == 1:
        return frames
    numbers = [int(frame.header.get("InstanceNumber") or 0) for frame in frames]
    if sorted(numbers) != list(range(min(numbers), min(numbers) + len(numbers))):
        raise InputError(
            "the DICOM slices have no positions, and their numbers do not count one run; export them again"
        )
    return [frames[index] for index in np.argsort(numbers)]


def _calibration(frame: _Frame, distance: float | None) -> Calibration | None:
    down, across = frame.get("PixelMeasuresSequence", "PixelSpacing", [None, None])
    thickness = frame.get("PixelMeasuresSequence", "SliceThickness")
    found = calibrated([across, down, abs(float(distance)) if distance else thickness], "mm", "the DICOM headers")
    if found and thickness and not distance:
        return found._replace(
            doubt="the DICOM files give no distance between their slices, so their thickness is taken"
        )
    return found


def _warn_of_siblings(frame: _Frame) -> None:
    template = template_of(frame.path)
    others = [path for path in frame.path.parent.iterdir() if path != frame.path]
    others.sort(key=lambda path: (template_of(path) != template, path.suffix != frame.path.suffix, path))
    for path in islice(filter(Path.is_file, others), _SIBLINGS_TO_TRY):
        is_dicom = signatures.is_dicom(signatures.start_of(path))
        if is_dicom and _header(path).get("SeriesInstanceUID") == frame.header.get("SeriesInstanceUID"):
            message = f"{frame.path.name} is one slice of a DICOM series; for the volume, name its folder"
            warnings.warn(message, PixelfemWarning, stacklevel=2)
            return


def _from_lossless_jpeg(frame: _Frame, decoder: str) -> Array:
    """Hospitals export much of their CT like this, and pydicom has no decoder of its own for it."""
    import imagecodecs
    from pydicom.encaps import get_frame

    header = frame.header
    content = get_frame(_whole_file(frame.path).PixelData, frame.number, number_of_frames=_count_frames(header))
    samples = getattr(imagecodecs, decoder)(content)
    if samples.shape[:2] != (header.Rows, header.Columns):
        raise EOFError("its JPEG has another size than its header")
    if not header.PixelRepresentation:
        return samples
    spare_bits = 8 * samples.itemsize - header.BitsStored  # the sign is the highest of the stored ones
    return (samples << spare_bits).view(f"i{samples.itemsize}") >> spare_bits


def _pixels(frame: _Frame) -> Image:
    from pydicom.pixels import get_decoder, pixel_array

    kind, syntax = frame.header.get("PhotometricInterpretation"), frame.header.file_meta.get("TransferSyntaxUID")
    if syntax in _LOSSLESS_JPEGS:
        samples = _from_lossless_jpeg(frame, _LOSSLESS_JPEGS[syntax])
    elif syntax and not get_decoder(syntax).is_available:
        raise InputError(f"its DICOM pixels are compressed as {syntax.name}; run pip install python-gdcm")
    elif syntax and not syntax.is_deflated:
        samples = pixel_array(frame.path, index=frame.number)
    else:  # these cannot be read in part
        samples = pixel_array(_whole_file(frame.path), index=frame.number)
    facts: dict[str, Any] = {"meaning": MIN_IS_WHITE} if kind == "MONOCHROME1" else {}
    white = 2 ** int(frame.header.get("BitsStored") or 8) - 1
    return from_samples(np.atleast_3d(samples), 3 if samples.ndim == 3 else 1, white, **facts)


def _whole_file(path: Path) -> Any:
    import pydicom

    file = pydicom.dcmread(path, force=True)
    file.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian)
    return file


def read_dicom(files: list[Path], request: Request) -> list[Image]:
    """Returns the slices in the order of their positions along the normal, with their values rescaled."""
    headers = {}
    for path in files:
        with about(path.name if len(files) > 1 else None):
            headers[path] = _header(path)
    series = _one_series(headers, request.dataset)
    chosen = request.pages(sum(map(_count_frames, series.values())), "slices")
    frames = [
        _Frame(path, header, number) for path, header in series.items() for number in range(_count_frames(header))
    ]
    request.one_channel(1)
    first = frames[0]
    for frame in frames:
        sizes = [
            (one.header.Rows, one.header.Columns, one.get("PixelMeasuresSequence", "PixelSpacing"))
            for one in (first, frame)
        ]
        if sizes[0][:2] != sizes[1][:2] or (sizes[0][2] and not np.allclose(sizes[0][2], sizes[1][2] or 0, rtol=1e-3)):
            raise InputError(f"the slices differ in size: {frame.path.name} and {first.path.name}; make them equal")
    request.admit(len(chosen), first.header.Rows, first.header.Columns)
    if len(files) == len(frames) == 1 and request.takes_volumes:
        _warn_of_siblings(first)
    frames, distance = _in_order(frames, request)

    calibration, is_one_scale = _calibration(first, distance), len({frame.scale for frame in frames}) == 1
    images = []
    for frame in frames[chosen.start : chosen.stop]:
        with about(frame.path.name if len(files) > 1 else None):
            image = rescaled(request.cut(_pixels(frame)), frame.scale)
        if not is_one_scale:
            facts: dict[str, Any] = {"meaning": "the values after DICOM's rescaling of each slice", "scale": None}
            image = replace(image, values=image.values.astype(np.float32), **facts)
        images.append(replace(image, calibration=calibration))
    return images
