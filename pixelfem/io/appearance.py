"""What an image's pixels look like: their colours, grey levels, and stray values."""

from typing import Any

import numpy as np

from pixelfem.io import blends
from pixelfem.io.pixels import PALETTE_INDICES, Array, Image, rearranged

LUMA = np.array([0.299, 0.587, 0.114])
STRAYS_OF_A_BLUR = 3
# Values up to this, nearly all of which occur, are labels rather than greys.
_LARGEST_PLAIN_LABEL = 32
SLICES_IN_A_SAMPLE = 8


def rgb_of(colour: str) -> Array:
    return np.array(list(bytes.fromhex(colour[1:])))


def of_colour(image: Image, colour: str) -> Array:
    """The pixels that are shown in this colour, which may be "transparent"."""
    if colour == "transparent":
        return np.zeros(image.shape, dtype=bool) if image.opaque is None else ~image.opaque
    if image.palette is not None:
        found = (image.palette == rgb_of(colour)).all(1)[image.values]
    else:
        shown = image.values if image.white == 255 else np.rint(image.values * np.float32(255 / image.white))
        found = (
            (shown == rgb_of(colour)).all(-1)
            if shown.ndim == 4
            else (shown == rgb_of(colour)[0]) & (np.ptp(rgb_of(colour)) == 0)
        )
    return found if image.opaque is None else found & image.opaque


def codes(image: Image) -> Array:
    """One number for each kind of pixel."""
    if image.values.ndim == 3:
        return image.values
    channels = np.rint(image.values * np.float32(255 / image.white)).astype(np.int32)
    return channels @ np.array([1 << 16, 1 << 8, 1], dtype=np.int32)


def selector_of(image: Image, code: Any) -> str:
    """How a user would name that kind of pixel."""
    if image.values.ndim == 4:
        return f"#{code:06x}"
    return str(code)


def listing(image: Image, found: Array) -> str:
    def name(code: Any) -> str:
        shown = "" if image.palette is None else f" (#{bytes(image.palette[code].astype(np.uint8)).hex()})"
        return selector_of(image, code) + shown

    return ", ".join(map(name, found[:8])) + f" and {len(found) - 8} more" * (len(found) > 8)


def strays(image: Image, among: Array) -> Array:
    """The values of the pixels `among` that form no patches."""
    return blends.strays(codes(image), among)


def shown_colours(image: Image) -> Array:
    """As `blends` takes them. Plain numbers are stretched over the range from black to white."""
    if image.palette is not None:
        return image.palette.astype(np.float32)[image.values]
    if image.values.ndim == 4:
        return image.values.astype(np.float32) * np.float32(255 / image.white)
    values = image.values[..., None].astype(np.float32)
    return (values - values.min()) * np.float32(255 / (np.ptp(values) or 1))


def has_plain_labels(image: Image) -> bool:
    values = image.values
    if values.ndim == 4 or image.palette is not None or values.min() < -1 or values.max() > _LARGEST_PLAIN_LABEL:
        return False
    return bool((values == np.rint(values)).all())


def painted_pixels(image: Image, colour: str) -> Array:
    """Those of this colour, and the soft edge that a brush gives them."""
    exact = of_colour(image, colour)
    if colour == "transparent" or not exact.any() or len(found := strays(image, ~exact & opaque_pixels(image))) == 0:
        return exact
    colours, loose = shown_colours(image), np.isin(codes(image), found) & opaque_pixels(image)
    if len(found) < STRAYS_OF_A_BLUR and not blends.lie_between(colours, np.where(loose, -1, exact), loose):
        return exact
    return blends.with_soft_edge(colours, exact, loose, colours[exact][0])


def opaque_pixels(image: Image) -> Array:
    return np.ones(image.shape, dtype=bool) if image.opaque is None else image.opaque


def grey_levels(image: Image, as_shown: bool = False) -> Array:
    """A colour's is its brightness."""
    if as_shown and image.palette is not None:
        return np.rint(image.palette @ LUMA).astype(np.uint8)[image.values]
    if image.values.ndim == 3:
        return image.values
    brightness = image.values @ LUMA.astype(np.float32)
    brightness = brightness if image.values.dtype.kind == "f" else np.rint(brightness)
    return np.where(np.ptp(image.values, axis=-1) == 0, image.values[..., 0], brightness)


def visible_levels(image: Image) -> Array:
    """Those that a threshold would split."""
    levels = grey_levels(image, as_shown=image.meaning == PALETTE_INDICES)
    return levels[image.opaque] if image.opaque is not None and image.opaque.any() else levels


def middle_level(image: Image) -> float:
    levels = visible_levels(image)
    return float(f"{(float(levels.min()) + float(levels.max())) / 2:.4g}")


def sample_of(image: Image) -> Image:
    """A few slices of a volume, from all over it."""
    return rearranged(image, lambda array: array[:: 1 + len(array) // SLICES_IN_A_SAMPLE])
