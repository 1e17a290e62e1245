"""Names the formats that are not read, from their first bytes, and says how to convert them."""

import re
from pathlib import Path

from pixelfem.errors import InputError

BYTES_TO_TELL = 512

_UNPACK = "unpack it first"
_FIJI = "open it in Fiji, and save a TIFF stack"
_BIO_FORMATS = "open it in Fiji with Bio-Formats, and save a TIFF stack"
_PICTURE = "save it as PNG or TIFF, in any image editor"
_VOXELS = "it has no voxels, so sample it on a grid, as ParaView's Resample To Image does, and save a .vti file"
_FORMATS = [
    (rb"\x1f\x8b", "a gzip file", f"only RAW, NIfTI and MRC files are read in that form, so {_UNPACK}"),
    (rb"BZh\d1AY", "a bzip2 file", _UNPACK),
    (rb"\xfd7zXZ", "an xz file", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard file", _UNPACK),
    (rb"7z\xbc\xaf\x27\x1c", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb".{257}ustar", "a tar archive", _UNPACK),
    (rb"PK\x03\x04.{26}(\[Content_Types|mimetype|_rels/|docProps/)", "an office document", "save its table as CSV"),
    (rb"GIF8[79]a", "a GIF image", _PICTURE),
    (rb"RIFF....WEBP", "a WebP image", _PICTURE),
    (rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", "a JPEG 2000 image", _PICTURE),
    (rb"\0\0\0\x0cJXL ", "a JPEG XL image", _PICTURE),
    (rb"....ftyp(hei[cx]|mif1|avif)", "a HEIF or AVIF image", _PICTURE),
    (rb"8BPS", "a Photoshop document", _PICTURE),
    (rb"\x76\x2f\x31\x01", "an OpenEXR image", _PICTURE),
    (rb"%PDF-", "a PDF document", "export its picture as PNG"),
    (rb"(<\?xml[^>]*>\s*)?(<!--.*?-->\s*|<!DOCTYPE[^>]*>\s*)*<svg", "an SVG drawing", "export it as PNG"),
    (rb"RIFF....AVI |....ftyp", "a film", "save its frames as numbered PNG files, as ffmpeg does"),
    (rb"ZISRAWFILE", "a Zeiss CZI file", _BIO_FORMATS),
    (rb"\xda\xce\xbe\x0a", "a Nikon ND2 file", _BIO_FORMATS),
    (rb"\x70\0\0\0....\x2a", "a Leica LIF file", _BIO_FORMATS),
    (rb"\0\0\0[\x03\x04].{4,8}\0\0\0\x01", "a Gatan DigitalMicrograph file", _BIO_FORMATS),
    (
        rb"\xd0\xcf\x11\xe0",
        "an OLE file, such as Zeiss Xradia's TXM",
        "export a TIFF stack from the scanner's software",
    ),
    (rb"CTDATA-HEADER_V1", "a Scanco ISQ file", "import it in Fiji with BoneJ, and save a TIFF stack"),
    (rb"AIMDATA_V030|\x14\0\0\0\x8c\0\0\0", "a Scanco AIM file", "convert it to NIfTI, as itk-ioscanco does"),
    (rb"# (AmiraMesh|Avizo)", "an Amira or Avizo file", _FIJI),
    (rb"\{volume\d", "a VGStudio header", "read its .vol file as RAW, with the shape and dtype that this one gives"),
    (rb"ENVI\s", "an ENVI header", "read its data file as RAW, with the shape and dtype that this one gives"),
    (rb"SIMPLE  =", "a FITS file", _FIJI),
    (rb"CDF[\x01\x02\x05]", "a classic NetCDF file", "convert it to NetCDF-4, which is HDF5, with nccopy -k nc4"),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", "convert it with h4toh5"),
    (
        rb".{0,200}<VTKFile[^>]*\"PImageData",
        "a VTK image in several pieces",
        "open it in ParaView, and save one .vti file",
    ),
    (rb".{0,200}<VTKFile[^>]*\"P?(Unstruct|Poly|Struct|Rectil)", "a VTK mesh", _VOXELS),
    (rb"solid .*facet normal|ply\r?\nformat|\$MeshFormat", "a mesh", _VOXELS),
    (
        rb"\x80[\x02-\x05]|PK\x03\x04.{26}[^/]*/data\.pkl",
        "a pickle, which is never loaded",
        "save the array with numpy.save",
    ),
]


def start_of(path: Path) -> bytes:
    """Returns as much of a file as tells its format."""
    with path.open("rb") as file:
        return file.read(BYTES_TO_TELL)


def is_dicom(start: bytes) -> bool:
    """Whether a file that starts so is DICOM. Its preamble may hold anything, such as a TIFF header."""
    return start[128:132] == b"DICM"


def foreign_format(start: bytes) -> str | None:
    """Returns what the file is and what to do with it, if it is of a known format that is not read."""
    for pattern, name, remedy in _FORMATS:
        if re.match(pattern, start, re.DOTALL):
            return f"{name}; {remedy}"
    return None


def refuse_foreign(start: bytes) -> None:
    """Raises for a file that is empty, or of a known format that is not read."""
    if not start:
        raise InputError("the file is empty; copy or export it again")
    if found := foreign_format(start):
        raise InputError(f"this is {found}")
