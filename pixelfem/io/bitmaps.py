"""PNG, JPEG and BMP through Pillow, and the Netpbm formats, whose numbers Pillow would rescale."""

import io
import re
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from pixelfem._utils.files import PathLike
from pixelfem.errors import InputError
from pixelfem.io.calibration import of_resolution
from pixelfem.io.pixels import MIN_IS_WHITE, PALETTE_INDICES, Array, Image, from_samples, grey_ramp, turned
from pixelfem.io.request import Request

# Pillow refuses a file in which these are large, and none of them changes a stored number.
_PNG_NOTES = b"tEXt", b"zTXt", b"iTXt", b"iCCP"


def _png_without_notes(stream: BinaryIO) -> BinaryIO:
    kept = [stream.read(8)]
    while len(head := stream.read(8)) == 8:
        length, kind = struct.unpack(">I4s", head)
        if kind in _PNG_NOTES:
            stream.seek(length + 4, io.SEEK_CUR)
        else:
            kept += [head, stream.read(length + 4)]
    return io.BytesIO(b"".join(kept))


def _open_bmp(stream: BinaryIO) -> Any:
    """Pillow takes a palette of black and white for one bit a pixel, and a ramp of greys for eight, whatever the file
    has. So it is shown a palette that is neither."""
    from PIL.BmpImagePlugin import BmpImageFile

    header, _ = stream.read(30), stream.seek(0)
    file, size = BmpImageFile(stream), int.from_bytes(header[14:18], "little")
    if (file.mode, header[24 if size == 12 else 28]) not in (("1", 4), ("1", 8), ("L", 1), ("L", 4)):
        return file
    stream.seek(0)
    content = bytearray(stream.read())
    content[14 + size] = 1
    file = BmpImageFile(io.BytesIO(content))
    file.info["first_is_black"] = True
    return file


def read_with_pillow(path: PathLike, request: Request, kind: str) -> list[Image]:
    from PIL import JpegImagePlugin, PngImagePlugin

    # These read the header alone, and leave the limits to us.
    readers: dict[str, Any] = {
        "PNG": PngImagePlugin.PngImageFile,
        "JPEG": JpegImagePlugin.JpegImageFile,
        "BMP": _open_bmp,
    }
    request.pages(1)
    request.one_channel(1)
    with open(path, "rb") as whole:
        header, _ = whole.read(26), whole.seek(0)
        if kind == "PNG":
            width, height = struct.unpack(">II", header[16:24])
            request.admit(1, height, width)
        stream = _png_without_notes(whole) if kind == "PNG" else whole
        file = readers[kind](stream)
        if kind == "PNG" and file.n_frames > 1:
            raise InputError("this PNG is animated; save its frames as a TIFF stack")
        request.admit(1, file.height, file.width)
        if kind == "PNG":  # Pillow does not check the sums of the pixel data as it reads them
            file.verify()
            stream.seek(0)
            file = readers[kind](stream)
        bits = header[24] if kind == "PNG" else 1 if file.mode == "1" else 8
        samples = np.asarray(file.convert("RGB") if file.mode in ("CMYK", "YCbCr") else file)
        orientation = file.getexif().get(0x0112)
    dpi, aspect = file.info.get("dpi"), file.info.get("aspect") or file.info.get("jfif_density")
    calibration = of_resolution(dpi or aspect or (1, 1), "inch" if dpi else "", f"the {kind} file's resolution")
    if bits == 16 and header[25] != 0:  # Pillow keeps only the high bytes of colours
        import imagecodecs

        samples = imagecodecs.png_decode(Path(path).read_bytes())
    samples, key = np.atleast_3d(samples != 0 if file.mode == "1" else samples), file.info.get("transparency")
    if file.mode == "P":
        palette, alphas = np.zeros((256, 3)), np.full(256, 255)
        entries = np.reshape(file.getpalette() or [], (-1, 3))
        palette[: len(entries)] = entries
        palette[0] = 0 if file.info.get("first_is_black") else palette[0]
        if key is not None:
            alphas[slice(len(key)) if isinstance(key, bytes) else key] = list(key) if isinstance(key, bytes) else 0
        image = Image(samples[None, :, :, 0], alphas[samples[None, :, :, 0]] > 127, palette, meaning=PALETTE_INDICES)
        return [turned(replace(image, calibration=calibration), orientation)]
    white = 2**bits - 1
    samples = samples // (255 // white) if bits in (2, 4) else samples
    facts: dict[str, Any] = {"palette": grey_ramp(white + 1)} if bits < 8 else {}
    if key is not None:
        facts["opaque"] = (samples[None, :, :, : np.size(key)] != np.minimum(key, white)).any(-1)
    image = from_samples(samples, 3 if samples.shape[2] > 2 else 1, white, calibration=calibration, **facts)
    return [turned(image, orientation)]


def _netpbm_samples(content: bytes, kind: int, height: int, width: int, white: int) -> Array:
    """All that follow the header."""
    if kind <= 3:
        text = re.sub(rb"#[^\r\n]*", b"", content).rstrip(b"\x1a")
        return np.array(re.findall(rb"\S", text) if kind == 1 else text.split()).astype(np.int64)
    size = height * (-(-width // 8) if kind == 4 else width * (3 if kind == 6 else 1) * (1 + (white > 255)))
    # One blank ends the header, or both characters of a Windows line end.
    start = 2 if content.startswith(b"\r\n") and len(content) >= size + 2 else 1
    if content[start + size :].strip():
        raise InputError("the file holds more than one image, or its header is wrong; save a TIFF stack")
    samples = np.frombuffer(content[start : start + size], ">u2" if white > 255 else np.uint8)
    return np.unpackbits(samples.reshape(height, -1), 1)[:, :width] if kind == 4 else samples


def read_netpbm(path: PathLike, request: Request) -> list[Image]:
    """PBM, PGM and PPM, as text or binary."""
    request.pages(1)
    request.one_channel(1)
    with open(path, "rb") as file:
        start = file.read(1 << 20)
        kind = int(start[1:2])
        numbers = rb"(?:\s|#[^\r\n]*+)++(\d{1,10})" * (2 if kind in (1, 4) else 3)
        if not (header := re.match(rb"P\d" + numbers, start)):
            raise EOFError("it has no whole header")
        width, height, white = (*map(int, header.groups()), 1)[:3]
        request.admit(1, height, width)
        file.seek(header.end())
        samples = _netpbm_samples(file.read(), kind, height, width, white)
    colours = 3 if kind in (3, 6) else 1
    if samples.size != height * width * colours or not 0 <= samples.min() <= samples.max() <= white < 65536:
        raise EOFError(f"its values do not fit a header of {width} x {height} pixels up to {white}")
    facts: dict[str, Any] = {"palette": grey_ramp(white + 1)} if white < 255 and colours == 1 else {}
    if kind in (1, 4):
        facts = {"palette": grey_ramp(2)[::-1], "meaning": MIN_IS_WHITE}
    samples = samples.reshape(height, width, colours).astype(np.uint16 if white > 255 else np.uint8)
    return [from_samples(samples, colours, white, **facts)]
