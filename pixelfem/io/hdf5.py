"""Arrays in HDF5 files, with the conventions of Fiji, ilastik, NeXus and DREAM.3D."""

import importlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from pixelfem.errors import InputError
from pixelfem.io.axes import by_labels, letters_of
from pixelfem.io.calibration import Calibration, calibrated
from pixelfem.io.request import Request
from pixelfem.io.stored import Stored, Window, chosen_array


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Without a lock, which some file systems lack; or with one, if this process has the file open with one."""
    try:
        import h5py
    except ImportError:
        raise InputError("this is an HDF5 file, and h5py is not installed; run pip install h5py") from None

    try:
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        file = h5py.File(path, "r")
    with file:
        yield file


def numeric_arrays(file: Any, named: str | None) -> dict[str, tuple[int, ...]]:
    """Returns the shapes of its datasets of real numbers, by name."""
    import h5py

    shapes: dict[str, tuple[int, ...]] = {}

    def note(name: str, thing: Any) -> None:
        if isinstance(thing, h5py.Dataset) and thing.dtype.kind in "biuf":
            shapes[name] = thing.shape or ()

    file.visititems(note)
    if named:  # a link, as NeXus has them, is not visited
        note(named.strip("/"), file.get(named))
    return shapes


def stored_in(path: Path, dataset: Any, name: str) -> Stored:
    """Returns a dataset as it is stored, if all of it can be read."""
    import h5py

    if dataset.is_virtual or dataset.external:  # a part that is missing would read as zeros
        raise InputError(f"the data of {name!r} lie in other files; copy them into one")
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        number, _, _, label = properties.get_filter(index)
        if not h5py.h5z.filter_avail(number):
            with suppress(ImportError):
                importlib.import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(number):
            described = f"{number} {label.decode(errors='replace')[:40]}".strip()
            raise InputError(
                f"{name!r} is compressed with the HDF5 filter {described}, which is not installed; run pip install "
                "hdf5plugin, or rewrite the file with h5repack -f GZIP=4"
            )

    def read(window: Window) -> Any:
        with opened(path) as file:
            return file[name][window]

    return Stored(dataset.shape, dataset.dtype, read)


def _axis_tags(dataset: Any) -> list[dict[str, Any]]:
    """As ilastik and VIGRA write them."""
    with suppress(KeyError, TypeError, ValueError):
        return [dict(axis) for axis in json.loads(dataset.attrs["axistags"])["axes"]]
    return []


def _words(attribute: Any) -> list[Any]:
    """Of a list of labels, or of one text such as "zyx", "z:y:x" or "z, y, x"."""
    attribute = attribute.decode(errors="replace") if isinstance(attribute, bytes) else attribute
    if not isinstance(attribute, str):
        return np.ravel(attribute).tolist()
    words = re.split(r"[\s,:]+", attribute.strip())
    return words if len(words) > 1 else list(words[0])


def _letters(dataset: Any) -> str | None:
    if dataset.ndim == 4 and "ComponentDimensions" in dataset.attrs:  # DREAM.3D
        return "zyxc"
    stated = [
        [axis.get("key") for axis in _axis_tags(dataset)],
        *(dataset.attrs.get(key, []) for key in ("DIMENSION_LABELS", "axes", "axis_order", "dimension_order")),
        dataset.parent.attrs.get("axes", []),  # NeXus
    ]
    found = (letters_of(words) for words in map(_words, stated) if len(words) == dataset.ndim)
    return next(filter(None, found), None)


def _dream3d_steps(dataset: Any) -> list[float]:
    """The geometry is two groups above its arrays. Version 6 has its spacing in a dataset, and 7 in an attribute."""
    geometry = dataset.parent.parent
    steps = geometry.get("_SIMPL_GEOMETRY/SPACING", geometry.attrs.get("_SPACING", []))
    return np.ravel(steps).tolist()


def _calibration(dataset: Any) -> Calibration | None:
    if steps := np.ravel(dataset.attrs.get("element_size_um", []))[::-1][:3].tolist():  # from z to x
        return calibrated(steps, "µm", "the attribute element_size_um")
    if steps := _dream3d_steps(dataset):
        return calibrated(steps[:3], "", "DREAM.3D's geometry")
    sizes = {axis.get("key"): axis.get("resolution") for axis in _axis_tags(dataset)}
    return calibrated([sizes.get(letter) for letter in "xyz"], "", "the attribute axistags")


def read_hdf5(path: Path, request: Request) -> Stored:
    """Axes without labels are slices, rows and columns."""
    with opened(path) as file:
        name = chosen_array(numeric_arrays(file, request.dataset), request.dataset)
        dataset = file[name]
        stored = stored_in(path, dataset, name)._replace(calibration=_calibration(dataset))
        letters = _letters(dataset)
    return by_labels(stored, letters, request) if letters else stored
