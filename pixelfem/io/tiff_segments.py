"""Checks that each strip or tile of a TIFF page holds all of its pixels. tifffile fills what is missing with zeros."""

import math
import zlib
from collections.abc import Iterator
from typing import Any

from pixelfem.errors import InputError

_NONE, _DEFLATE = 1, (8, 32946, 50013)
# The methods that give plain bytes, whose number can be checked: LZW, PackBits, LZMA and Zstandard.
_OTHER_BYTE_CODECS = (5, 32773, 34925, 34926, 50000)


def _sizes(page: Any) -> Iterator[tuple[int, int]]:
    """Yields the least and the most bytes of each segment in turn. The last strip may be short, or padded."""
    separate, depth, height, width, interleaved = page.shaped
    bits = page.bitspersample if isinstance(page.bitspersample, int) else sum(page.bitspersample) / interleaved
    if page.is_tiled:
        size = page.tiledepth * page.tilelength * math.ceil(page.tilewidth * interleaved * bits / 8)
        while True:
            yield size, size
    row, rows = math.ceil(width * interleaved * bits / 8), page.rowsperstrip or height
    for _ in range(separate * depth):
        for start in range(0, height, rows):
            yield min(rows, height - start) * row, min(rows, height) * row


def _inflated_length(content: bytes, most: int) -> int:
    """zlib checks the sum only where it reaches the end."""
    decoder, length = zlib.decompressobj(), 0
    while not decoder.eof and length <= 2 * most:
        part = decoder.decompress(content, most + 1)
        content, length = decoder.unconsumed_tail, length + len(part)
        if not (part or decoder.eof):
            break
    if not decoder.eof:
        raise EOFError("a compressed strip does not end where it should")
    return length


def require_whole_segments(page: Any) -> None:
    """Raises `EOFError` for a strip or a tile that is missing or short, and `InputError` for an unknown compression."""
    from tifffile import TIFF

    first, handle = page.keyframe, page.parent.filehandle
    if first.compression not in TIFF.DECOMPRESSORS:
        name = getattr(first.compression, "name", first.compression)
        raise InputError(
            f"this TIFF is compressed as {name}, which is not read; save it again with LZW or without compression"
        )
    if first.is_contiguous and sum(page.databytecounts) >= math.ceil(first.size * first.bitspersample / 8):
        return
    if len(page.databytecounts) < math.prod(first.chunked):
        raise EOFError("a strip of pixels is missing")
    for offset, count, (least, most) in zip(page.dataoffsets, page.databytecounts, _sizes(first), strict=False):
        if not (offset and count):
            raise EOFError("a strip of pixels is empty")
        length = count if first.compression == _NONE else least
        if first.compression in (*_DEFLATE, *_OTHER_BYTE_CODECS):
            handle.seek(offset)
            content = handle.read(count)
            if first.fillorder == 2:
                import imagecodecs

                content = imagecodecs.bitorder_decode(content)
            if first.compression in _DEFLATE:
                length = _inflated_length(content, most)
            else:
                length = len(TIFF.DECOMPRESSORS[first.compression](content, out=most))
        if length < least:
            raise EOFError(f"a strip has {length:,} bytes of pixels instead of {least:,}")
