"""What is asked of a reader, and the limits that it checks against a header."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from pixelfem._utils.limits import require_memory
from pixelfem.errors import InputError
from pixelfem.io.pixels import Image, Page, rearranged

MAX_PIXELS, MAX_VOXELS, MAX_PAGES = 1 << 28, 1 << 31, 10_000
# Where a file leaves it open, an axis that is longer than this runs over slices.
MOST_CHANNELS = 4
_BYTES_TO_DECODE = 24


def checked_crop(crop: Any) -> tuple[slice, ...]:
    """From text such as "0:64,:,10:-10", or from slices or pairs."""
    if crop is None:
        return ()
    try:
        parts = crop.strip("[] ").split(",") if isinstance(crop, str) else list(crop)
        pairs = [
            [int(end) if end.strip() else None for end in part.split(":")] if isinstance(part, str) else part
            for part in parts
        ]
        slices = tuple(
            pair if isinstance(pair, slice) else slice(*pair)
            for pair in pairs
            if isinstance(pair, slice) or len(pair) == 2
        )
        ends = [end for one in slices for end in (one.start, one.stop) if end is not None]
        is_plain = all(isinstance(end, Integral) for end in ends) and all(one.step in (None, 1) for one in slices)
        if is_plain and len(slices) == len(parts) in (2, 3):
            return slices
    except (TypeError, ValueError):
        pass
    raise InputError(f"crop is {crop!r}; write START:END for each axis in the array's order, such as 0:64,0:100,20:120")


def checked_shape(shape: Any) -> tuple[int, ...]:
    """Of a RAW file, from numbers or from text such as "100,256,256"."""
    try:
        sizes = (
            [int(part) for part in re.split(r"[,x\s]+", shape.strip().lower())]
            if isinstance(shape, str)
            else list(shape)
        )
        if len(sizes) in (2, 3) and all(isinstance(size, Integral) and int(size) > 0 for size in sizes):
            return tuple(map(int, sizes))
    except (TypeError, ValueError):
        pass
    raise InputError(f"shape is {shape!r}; give the slices, rows and columns, such as 100,256,256")


@dataclass(frozen=True)
class Request:
    """Without `ndim` or a page, several slices are a volume, and one is an image."""

    page: Page
    bytes_per_pixel: Callable[[int], float]  # by the dimension
    channel: int | None = None
    ndim: int | None = 2
    crop: tuple[slice, ...] = ()
    shape: tuple[int, ...] | None = None  # these two are for a RAW file
    dtype: Any = None
    dataset: str | None = None
    is_one_slice: bool = False  # of a folder, so that the other files of its set are read anyway

    @property
    def takes_volumes(self) -> bool:
        return self.page is None and self.ndim != 2

    @property
    def may_mean_colours(self) -> bool:
        """Whether an array of three axes, with three or four along the last, is taken for one colour image."""
        return self.page is None and self.ndim != 3 and len(self.crop) != 3

    def ndim_of(self, pages: int) -> int:
        """Of a result with so many pages."""
        return 3 if self.takes_volumes and (self.ndim == 3 or pages > 1 or len(self.crop) == 3) else 2

    def one_channel(self, count: int) -> int:
        if self.channel is None and count > 1:
            raise InputError(f"the file has {count} channels; choose a channel from 0 to {count - 1}")
        if not 0 <= (self.channel or 0) < count:
            raise InputError(f"there is no channel {self.channel}; choose one from 0 to {count - 1}")
        return self.channel or 0

    def _kept(self, axis: int, count: int) -> range:
        if not (kept := range(count)[self.crop[axis] if self.crop else slice(None)]) and count:
            noun = ("slices", "rows", "columns")[axis]
            raise InputError(f"the crop leaves none of the {count} {noun}; give it as slices, rows, columns, from 0")
        return kept

    def pages(self, count: int, noun: str = "pages") -> range:
        if count > MAX_PAGES:
            raise InputError(f"the file is over the limit of {MAX_PAGES:,} pages; split it")
        is_volume = self.takes_volumes and (count > 1 or self.ndim == 3)
        if self.crop and len(self.crop) != 2 + is_volume:
            wanted = "a volume; give slices, rows and columns" if is_volume else "an image; give rows and columns"
            raise InputError(f"the crop has {len(self.crop)} axes, and this is {wanted}")
        if is_volume:
            return self._kept(-3, count)
        if self.page is None and count > 1:
            raise InputError(f"the file has {count} {noun}; choose a page from 0 to {count - 1}, or all")
        if self.page != "all" and not 0 <= (self.page or 0) < count:
            raise InputError(f"there is no page {self.page}; choose one from 0 to {count - 1}, or all")
        return range(count) if self.page == "all" else range(self.page or 0, (self.page or 0) + 1)

    def window(self, height: int, width: int) -> tuple[slice, slice]:
        rows, columns = self._kept(-2, height), self._kept(-1, width)
        return slice(rows.start, rows.stop), slice(columns.start, columns.stop)

    def cut(self, image: Image) -> Image:
        """Its rows and columns within the crop, without a hold on the rest."""
        window = (slice(None), *self.window(*image.shape[1:]))
        return rearranged(image, lambda array: array[window].copy()) if self.crop else image

    def admit(self, pages: int, height: int, width: int, decoded: int = 0) -> None:
        """For so many chosen pages, whose size is that before the crop. `decoded` counts all the pixels that a reader
        unpacks for them, where that may be more."""
        rows, columns = (part.stop - part.start for part in self.window(height, width))
        ndim, count = self.ndim_of(pages), pages * rows * columns
        if ndim == 3:
            what, most, things = f"a volume of {pages:,} x {rows:,} x {columns:,} voxels", MAX_VOXELS, "voxels"
        else:
            what, most, things = f"an image of {rows:,} x {columns:,} pixels", MAX_PIXELS, "pixels"
            what += f" with {count:,} in all" if pages > 1 else ""
        at_once = max(height * width, decoded // max(pages, 1))
        if not 0 < max(count, 0 if self.crop else decoded) <= most or not count:
            raise InputError(f"{what} is empty or over the limit of {most:,} {things}; crop it")
        if at_once > MAX_PIXELS:
            raise InputError(f"a page of {height:,} x {width:,} is over the limit of {MAX_PIXELS:,} pixels; split it")
        require_memory(max(count * self.bytes_per_pixel(ndim), at_once * _BYTES_TO_DECODE), what)
