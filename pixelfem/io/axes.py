"""Puts an array whose axes have labels into the order of slices, rows and columns."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from pixelfem.errors import InputError
from pixelfem.io.pixels import Array
from pixelfem.io.request import Request
from pixelfem.io.stored import Stored, Window

_SPELLINGS = {
    "x": "x|columns?|cols?|width",
    "y": "y|rows?|height",
    "z": "z|slices?|depth|planes?",
    "c": "c|s|channels?|components?|bands?|colou?rs?",
    "t": "t|times?|frames?",
}


def letters_of(labels: Sequence[Any]) -> str | None:
    """Returns x, y, z, c or t for each label, or None unless all are known, distinct, and x and y among them."""
    words = [
        (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip().lower() for label in labels
    ]
    letters = "".join(
        next((letter for letter, pattern in _SPELLINGS.items() if re.fullmatch(pattern, word)), "?") for word in words
    )
    is_whole = "?" not in letters and len(set(letters)) == len(letters) and {"x", "y"} <= set(letters)
    return letters if is_whole else None


def by_labels(stored: Stored, letters: str, request: Request) -> Stored:
    """Returns the array as [pages, rows, columns], with the channel that was asked for.

    The pages are the slices. They are the frames of a film only where pages were asked for, and never a volume."""
    sizes = dict(zip(letters, stored.shape, strict=True))
    frames, slices = sizes.get("t", 1), sizes.get("z", 1)
    if frames > 1 and (request.takes_volumes or slices > 1):
        remedy = "save one volume of it" if slices > 1 else "choose a page, or all for a batch"
        raise InputError(f"the file has a time axis of {frames} frames; {remedy}")
    channel = request.one_channel(sizes.get("c", 1))
    kept = ["t" if frames > 1 else "z", "y", "x"]

    def read(window: Window) -> Array:
        parts = dict(zip(kept, window, strict=True)) | {"c": slice(channel, channel + 1)}
        array = np.asarray(stored.read(tuple(parts.get(letter, slice(None)) for letter in letters)))
        order = [letters.index(letter) for letter in kept if letter in letters]
        array = np.moveaxis(array, order, range(-len(order), 0))
        return array.reshape(-1, *array.shape[-2:])

    shape = tuple(sizes.get(letter, 1) for letter in kept)
    return stored._replace(shape=shape, read=read, may_be_colours=False, has_chosen_channel=True)
