"""A damaged file is refused, or gives the right numbers. A sound one is never called damaged."""

import bz2
import errno
import gzip
import shutil
import zipfile

import h5py
import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import scipy.io
import SimpleITK
import tifffile
from PIL import Image
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

import pixelfem as pf
from pixelfem.io import read_volume

VOLUME = np.random.default_rng(0).integers(0, 40, (6, 24, 32)).astype(np.uint16)


def as_zip(path):
    np.save(path.with_suffix(".npy"), VOLUME)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(path.with_suffix(".npy"), "a.npy")


def as_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("scan", data=VOLUME, compression="gzip", chunks=VOLUME.shape)


def as_vti(path):
    image, writer = vtkImageData(), vtkXMLImageDataWriter()
    image.SetDimensions(*VOLUME.shape[::-1])
    image.GetPointData().SetScalars(numpy_to_vtk(VOLUME.ravel(), deep=True))
    writer.SetInputData(image)
    writer.SetFileName(str(path))
    writer.EncodeAppendedDataOff()
    writer.Write()


WRITERS = {
    "a.nii.gz": lambda path: nibabel.save(nibabel.Nifti1Image(VOLUME.T, np.eye(4)), path),
    "gzip.nrrd": lambda path: nrrd.write(str(path), VOLUME.T, {"encoding": "gzip"}),
    "bzip2.nrrd": lambda path: nrrd.write(str(path), VOLUME.T, {"encoding": "bzip2"}),
    "a.mha": lambda path: SimpleITK.WriteImage(SimpleITK.GetImageFromArray(VOLUME), str(path), True),
    "a.raw.gz": lambda path: path.write_bytes(gzip.compress(VOLUME.tobytes())),
    "a.mrc.gz": lambda path: mrcfile.new(path, VOLUME, compression="gzip").close(),
    "a.npz": lambda path: np.savez_compressed(path, scan=VOLUME),
    "a.zip": as_zip,
    "a.h5": as_hdf5,
    "a.mat": lambda path: scipy.io.savemat(path, {"scan": VOLUME.transpose(1, 2, 0)}, do_compression=True),
    "a.vti": as_vti,
    "a.tif": lambda path: tifffile.imwrite(path, VOLUME.reshape(-1, 32), compression="zlib"),
    "lzma.tif": lambda path: tifffile.imwrite(path, VOLUME.reshape(-1, 32), compression="lzma"),
    "a.png": lambda path: Image.fromarray(VOLUME.reshape(-1, 32)).save(path),
}


@pytest.mark.parametrize("crop", [None, ":1,:2,:"])
@pytest.mark.parametrize("name", list(WRITERS))
def test_one_flipped_bit_never_gives_other_numbers(tmp_path, name, crop, other_seeds):
    """The bits are in the compressed data, which fill the last third of each file but for a trailer."""
    WRITERS[name](path := tmp_path / name)
    options = {"crop": crop} | ({"shape": VOLUME.shape, "dtype": "uint16"} if "raw" in name else {})
    sound, content = read_volume(path, **options).values.copy(), path.read_bytes()
    assert np.array_equal(sound.ravel(), VOLUME.ravel()[: sound.size])
    refused = 0
    for bit in np.random.default_rng(other_seeds).integers(8 * len(content) * 2 // 3, 8 * len(content), 24):
        damaged = bytearray(content)
        damaged[bit // 8] ^= 1 << bit % 8
        path.write_bytes(damaged)
        try:
            np.testing.assert_array_equal(read_volume(path, **options).values, sound)
        except pf.InputError:
            refused += 1
    assert refused >= 12


@pytest.mark.parametrize(("encoding", "pack"), [("gzip", gzip.compress), ("bzip2", bz2.compress)])
def test_a_stream_has_the_length_that_its_header_says(tmp_path, encoding, pack):
    header = f"NRRD0004\ntype: ushort\ndimension: 3\nsizes: 32 24 6\nendian: little\nencoding: {encoding}\n\n".encode()
    data, path = VOLUME.astype("<u2").tobytes(), tmp_path / "a.nrrd"
    path.write_bytes(header + pack(data[:1000]) + pack(data[1000:]))
    np.testing.assert_array_equal(read_volume(path).values, VOLUME)
    for wrong, message in ((data + data, "there are more"), (data[:-64], "end before")):
        path.write_bytes(header + pack(wrong))
        with pytest.raises(pf.InputError, match=message):
            read_volume(path, crop=":1,:,:")


@pytest.mark.parametrize("compression", [None, "lzw", "packbits", "zlib"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_short_strip_is_no_run_of_zeros(tmp_path, compression, share):
    tifffile.imwrite(path := tmp_path / "a.tif", VOLUME[0], compression=compression, rowsperstrip=8)
    with tifffile.TiffFile(path, mode="r+") as file:
        first, second, third = (counts := file.pages[0].tags["StripByteCounts"]).value
        counts.overwrite((first, int(second * share), third))
    with pytest.raises(pf.InputError, match="truncated or damaged"):
        pf.io.read_image(path)


def test_a_full_disk_is_not_the_archives_fault(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    as_zip(path := tmp_path / "a.zip")
    monkeypatch.setattr(shutil, "copyfileobj", full)
    with pytest.raises(OSError, match=r"No space left.*TMPDIR"):
        read_volume(path)
