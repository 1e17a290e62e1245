"""A run of numbers in a file, plain or compressed. A compressed one is read to its end, where its checksum is."""

import bz2
import io
import math
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pixelfem.errors import InputError
from pixelfem.io.pixels import Array
from pixelfem.io.request import MAX_PIXELS
from pixelfem.io.stored import Stored, Window, require_length

Opener = Callable[[], AbstractContextManager[Any]]

_CHUNK = 1 << 20
# An editor may have added a line end to the data.
_LINE_END = 2
_STARTS = {"zlib": b"\x1f\x8b", "bzip2": b"BZh"}


class _Unpacked(io.RawIOBase):
    """A zlib, gzip or bzip2 stream, read forwards. Parallel compressors write several members in a row."""

    def __init__(self, file: Any, encoding: str) -> None:
        self._file, self._encoding = file, encoding
        self._decoder, self._pending = self._new_decoder(), b""

    def _new_decoder(self) -> Any:
        return zlib.decompressobj(zlib.MAX_WBITS | 32) if self._encoding == "zlib" else bz2.BZ2Decompressor()

    def _starts_another_member(self) -> bool:
        rest = self._decoder.unused_data + self._file.read(_CHUNK)
        if not rest.startswith(_STARTS[self._encoding]):
            return False
        self._decoder, self._pending = self._new_decoder(), rest
        return True

    def read(self, size: int = -1) -> bytes:
        parts = []
        while size > 0 and (not self._decoder.eof or self._starts_another_member()):
            content = self._pending
            if not content and getattr(self._decoder, "needs_input", True):
                content = self._file.read(_CHUNK)
            parts.append(self._decoder.decompress(content, size))
            self._pending = getattr(self._decoder, "unconsumed_tail", b"")
            size -= len(parts[-1])
            if not (content or parts[-1] or self._decoder.eof):
                raise EOFError("the compressed data end too soon")
        return b"".join(parts)


@contextmanager
def opened(path: Path, start: int = 0, encoding: str = "raw") -> Iterator[Any]:
    """Opens what lies in a file from `start` on. The encoding is "raw", "bzip2", or "zlib", which takes gzip too."""
    with path.open("rb") as file:
        file.seek(start)
        yield file if encoding == "raw" else _Unpacked(file, encoding)


def encoding_of(path: Path) -> str:
    """Of a file that may be gzipped as a whole."""
    return "zlib" if path.suffix.lower() == ".gz" else "raw"


def skip(stream: Any, most: float = math.inf) -> int:
    """Reads up to so many bytes without keeping them, and returns how many there were."""
    count = 0
    while count < most and (content := stream.read(int(min(_CHUNK, most - count)))):
        count += len(content)
    return count


def _too_long(needed: int, found: str) -> InputError:
    return InputError(
        f"the header describes {needed:,} bytes of data, and there are {found}; correct its sizes or its type"
    )


def in_stream(
    open_stream: Opener, start: int, shape: tuple[int, ...], dtype: np.dtype, slack: int | None
) -> Callable[[Window], Array]:
    """Reads layer by layer, so that a crop of a large array takes little memory.

    With a `slack` the stream is a compressed one. It is then read to its end, which may lie so many bytes beyond the
    array's."""

    def read(window: Window) -> Array:
        outer = next((axis for axis, size in enumerate(shape) if size > 1), 0)
        if math.prod(shape[outer + 1 :]) > MAX_PIXELS:
            raise InputError(f"one layer of the array is over the limit of {MAX_PIXELS:,} values; split it")
        layers, size = range(shape[outer])[window[outer]], math.prod(shape[outer + 1 :]) * dtype.itemsize
        found = np.empty([len(range(count)[part]) for count, part in zip(shape, window, strict=True)], dtype)
        with open_stream() as stream:
            if slack is None:
                stream.seek(start + layers.start * size)
            else:
                skip(stream, start + layers.start * size)
            for index in range(len(layers)):
                if len(content := stream.read(size)) < size:
                    raise EOFError("the data end before the array does")
                layer = np.frombuffer(content, dtype).reshape(shape[outer + 1 :])
                found[(0,) * outer + (index,)] = layer[window[outer + 1 :]]
            if slack is not None:
                rest = (shape[outer] - layers.stop) * size
                if (count := skip(stream, rest + slack + 1)) < rest:
                    raise EOFError("the data end before the array does")
                if count > rest + slack:
                    raise _too_long(shape[outer] * size, "more, once they are unpacked")
        return found

    return read


def payload(
    path: Path, start: int, offset: int, encoding: str, shape: tuple[int, ...], dtype: np.dtype, slack: int = _LINE_END
) -> Stored:
    """The numbers lie `offset` bytes into what follows `start`, or with an offset of -1 at its end. At most `slack`
    bytes may follow them."""
    if min(shape) < 1:
        raise InputError(f"the header gives the sizes {list(shape[::-1])}; correct it")
    needed, open_stream = math.prod(shape) * dtype.itemsize, partial(opened, path, start, encoding)
    if encoding != "raw" and offset >= 0:
        return Stored(shape, dtype, in_stream(open_stream, offset, shape, dtype, slack))
    if encoding != "raw":

        def read_from_end(window: Window) -> Array:
            with open_stream() as stream:
                length = skip(stream, 2 * needed + _CHUNK)
            require_length(length, shape, dtype, "the unpacked file")
            return in_stream(open_stream, length - needed, shape, dtype, 0)(window)

        return Stored(shape, dtype, read_from_end)
    length = path.stat().st_size - start - max(offset, 0)
    require_length(length, shape, dtype, "the file" if start or offset > 0 else "the data file")
    if offset >= 0 and length > needed + slack:
        raise _too_long(needed, f"{length:,}")
    start += length - needed if offset < 0 else offset
    return Stored(shape, dtype, in_stream(open_stream, start, shape, dtype, None))
