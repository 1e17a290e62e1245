"""Element fields and nodes from an image. One pixel is one element, or several if it is refined."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pixelfem.errors import InputError
from pixelfem.grid.masks import refined, sum_to_nodes
from pixelfem.io.appearance import painted_pixels
from pixelfem.io.images import read_image, read_scan
from pixelfem.io.phases import Segmentation, Selector, is_colour, is_number, is_range, segment
from pixelfem.io.pixels import Array, Image, Page
from pixelfem.io.thresholds import Threshold
from pixelfem.io.value_scale import in_meant_numbers


def checked_refinement(refine: Any) -> int:
    if not isinstance(refine, int) or isinstance(refine, bool) or refine < 1:
        raise InputError(f"refine is {refine!r}; pass the number of elements along a pixel, 1 or more")
    return refine


def _what_is_wrong_with(amount: Any) -> str:
    """For an amount that is no number, and no pair for a range."""
    if callable(amount):
        return (
            "a function; give it a number, or a range of levels and a pair to interpolate between. For any other map, "
            "apply it to the values from read_image or read_volume, and pass the field in a material"
        )
    if not is_range(amount):
        return f"{repr(amount)[:60]}; give it one number. For several moduli, make one call for each"
    may_be_one_number = all(isinstance(part, int) for part in amount) and amount[1] >= 0
    hint = ", with a point and not a decimal comma" if may_be_one_number else ""
    return f"{amount!r}; only a range takes a pair. Give it one number{hint}, and for several moduli make several calls"


def field_of(segmentation: Segmentation, selectors: Sequence[Selector], amounts: Sequence[Any]) -> Tensor:
    """[P, H, W] or [1, D, H, W], zero where no phase is.
    An amount is a number, or for a range a pair to interpolate between."""
    if any(isinstance(amount, Tensor) for amount in amounts):
        return _differentiable_field(segmentation, selectors, amounts)
    by_label = np.array([amount if is_number(amount) else 0 for amount in amounts] + [0], dtype=np.float64)
    field = np.empty(segmentation.labels.shape)
    for labels, page in zip(segmentation.labels, field, strict=True):  # NumPy would first widen all the labels
        by_label.take(labels, out=page, mode="wrap")
    for index, (selector, amount) in enumerate(zip(selectors, amounts, strict=True)):
        if is_number(amount):
            continue
        if isinstance(amount, float):
            raise InputError(f"phase {selector!r} has {amount}; give it a number")
        if not (is_range(amount) and is_range(selector) and np.isfinite(selector).all() and selector[0] < selector[1]):
            raise InputError(f"phase {selector!r} has {_what_is_wrong_with(amount)}")
        within: Array = segmentation.labels == index
        field[within] = np.interp(segmentation.levels[within], selector, amount)
    return torch.from_numpy(field[None] if segmentation.ndim == 3 else field)


def _differentiable_field(segmentation: Segmentation, selectors: Sequence[Selector], amounts: Sequence[Any]) -> Tensor:
    plain = field_of(segmentation, selectors, [0 if isinstance(amount, Tensor) else amount for amount in amounts])
    if any(isinstance(amount, Tensor) and amount.numel() != 1 for amount in amounts):
        raise InputError("a phase's tensor must hold one number; for a field, pass a material such as Diffusion(field)")
    numbers = [
        one.reshape(()).cpu().double() if isinstance(one, Tensor) else plain.new_zeros(()) for one in (*amounts, 0)
    ]
    return plain + torch.stack(numbers)[torch.from_numpy(segmentation.labels).int()]


def map_phases(
    image: Any,
    phases: Mapping[Selector, Any],
    *,
    page: Page = None,
    threshold: Threshold = None,
    refine: int = 1,
    channel: int | None = None,
) -> Tensor:
    """Turns an image into a coefficient field.

    Args:
        image: a file, an array or a tensor, or a volume from `read_volume`.
        phases: the coefficient of each value, range `(low, high)`, colour `"#rrggbb"` or `"transparent"`, or under a
            threshold of `"dark"`, `"class1"` and so on, or `"bright"`. A range may map to a pair, which is
            interpolated over it.
        page: of a stack, counting from 0, or "all".
        threshold: a value or colour then stands for all pixels on its side of this. It may be "otsu".
        refine: elements along each pixel.
        channel: of a TIFF that has several.

    Returns:
        The coefficient [P, H, W], or for a volume [1, D, H, W]. Pixels that `phases` does not list get zero.

    Raises:
        InputError: the image cannot be read, or the phases do not match it.

    Example:
        >>> pf.io.map_phases(torch.tensor([[0, 255], [255, 255]]), {255: 2.5}).tolist()
        [[[0.0, 2.5], [2.5, 2.5]]]
    """
    ndim = image.ndim if isinstance(image, Image) else 2
    scan = read_scan(image, page, ndim=ndim, channel=channel, is_size_given=True)
    segmentation = segment(in_meant_numbers(scan, list(phases), threshold), list(phases), threshold)
    return refined(field_of(segmentation, list(phases), list(phases.values())), checked_refinement(refine))


def painted_nodes(image: Any, colour: str, *, page: Page = None, refine: int = 1, channel: int | None = None) -> Tensor:
    """Finds a place that is painted in an image, for a `Boundary`.

    Args:
        image: a file, an array or a tensor.
        colour: `"#rrggbb"` or `"transparent"`.
        page: of a stack, counting from 0, or "all".
        refine: elements along each pixel.
        channel: of a TIFF that has several.

    Returns:
        The corners of those pixels, bool [P, H + 1, W + 1].

    Raises:
        InputError: the image cannot be read, or has no such pixel.
    """
    if not (is_colour(colour) or colour == "transparent"):
        raise InputError(f"{colour!r} is no colour; write it as '#rrggbb'")
    pixels = painted_pixels(read_image(image, page, channel=channel), colour)
    return corners_of(pixels, colour, partial(refined, factor=checked_refinement(refine)))


def corners_of(pixels: Array, colour: str, on_elements: Callable[[Tensor], Tensor], ndim: int = 2) -> Tensor:
    if not pixels.any():
        raise InputError(f"no pixel has the colour {colour}; paint with exactly that colour")
    return sum_to_nodes(on_elements(torch.from_numpy(pixels[None] if ndim == 3 else pixels)), ndim)
