import bz2
import gzip
import re
import time
import zipfile
import zlib

import h5py
import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
from PIL import Image

import pixelfem as pf
from pixelfem.io import read_image, read_volume

# Its first byte is a line feed, which a header's reader must not take.
VOLUME = (np.random.default_rng(0).integers(0, 60000, (12, 5, 7)) // 256 * 256 + 10).astype("<u2")
STEPS = (0.5, 0.25, 2.0)
META = "ObjectType = Image\nNDims = 3\nDimSize = 7 5 12\nElementSpacing = 0.5 0.25 2\nElementType = MET_USHORT\n"
NRRD = (
    "NRRD0004\n# a note\ntype: unsigned short\ndimension: 3\nsizes: 7 5 12\nendian: little\nspace dimension: 3\n"
    'space directions: (0.5,0,0) (0, -0.25, 0) (0,0,2)\nspace units: "µm" "µm" "µm"\nnote:=Größe: 3\n'
)


def slices(folder, name="s{}.png", numbers=range(1, 13)):
    folder.mkdir(exist_ok=True)
    for number, layer in zip(numbers, VOLUME, strict=False):
        Image.fromarray(layer).save(folder / name.format(number))
    return folder


def written(path, *parts):
    path.write_bytes(b"".join(part.encode() if isinstance(part, str) else part for part in parts))
    return path


def zipped(path, files, prefix="scan/"):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in files:
            archive.write(file, prefix + file.name)
        archive.writestr("__MACOSX/._scan.tif", "junk"), archive.writestr("README.txt", "a scan")
    return path


def tiff(path, array=VOLUME, **options):
    tifffile.imwrite(path, array, **options)
    return path


def detached_meta(folder):
    written(folder / "Data.RAW", b"junk", VOLUME.astype(">u2").tobytes())
    return written(folder / "a.mhd", META, "ElementByteOrderMSB = True\nHeaderSize = -1\nElementDataFile = data.raw\n")


def by_pynrrd(folder, name, encoding):
    nrrd.write(str(folder / name), VOLUME, {"spacings": STEPS, "encoding": encoding}, index_order="C")
    return folder / name


def nifti(path, array=VOLUME.T):
    nibabel.save(nibabel.Nifti1Image(array, np.diag([*STEPS, 1])), path)
    return path


def hdf5(path, **others):
    with h5py.File(path, "w") as file:
        file.create_dataset("scan/data", data=VOLUME, compression="gzip").attrs["element_size_um"] = STEPS[::-1]
        file.update({"angles": np.arange(5), **others})
    return path


def saved(save, path, *arrays, **named):
    save(path, *arrays, **named)
    return path


OME = {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 2000, "PhysicalSizeZUnit": "nm"}
IMAGEJ = {"imagej": True, "resolution": (2, 4), "metadata": {"axes": "ZYX", "spacing": 2, "unit": "micron"}}
CALIBRATED = {
    "ImageJ": lambda folder: tiff(folder / "a.tif", **IMAGEJ),
    "OME": lambda folder: tiff(folder / "a.ome.tif", ome=True, metadata=OME),
    "mha": lambda folder: written(folder / "a.MHA", META, "ElementDataFile = LOCAL\n", VOLUME.tobytes()),
    "compressed mha": lambda folder: written(
        folder / "a.mha", META, "CompressedData = True\nElementDataFile = LOCAL\n", zlib.compress(VOLUME.tobytes())
    ),
    "mhd": detached_meta,
    "mhd in a zip": lambda folder: zipped(folder / "a.zip", [detached_meta(folder), folder / "Data.RAW"]),
    **{
        f"nrrd {kind}": lambda folder, kind=kind: by_pynrrd(folder, "a.nrrd", kind)
        for kind in ("raw", "gzip", "bzip2", "ascii")
    },
    "nhdr": lambda folder: by_pynrrd(folder, "a.nhdr", "gzip"),
    "nii": lambda folder: nifti(folder / "a.nii"),
    "nii.gz with a time of one": lambda folder: nifti(folder / "a.nii.gz", VOLUME.T[..., None]),
    "hdf5": lambda folder: hdf5(folder / "a.h5"),
}
PLAIN = {
    "pages": lambda folder: tiff(folder / "a.tif", metadata=None, compression="zlib"),
    "BigTIFF": lambda folder: tiff(folder / "a.btf", bigtiff=True, byteorder=">"),
    "ImageJ without axes": lambda folder: tiff(folder / "a.tif", imagej=True),
    "folder": lambda folder: slices(folder / "scan [1]"),
    "pattern": lambda folder: slices(slices(folder / "scan [1]"), "mask{:03}.tif") / "s*.png",
    "positions": lambda folder: slices(folder, "z_{:.2f}mm.png", np.arange(12) * 1.25),
    "beside a preview": lambda folder: zipped(
        folder / "a.zip", [tiff(folder / "b.tif"), slices(folder, "a.png", [0]) / "a.png"]
    ),
    "every other slice": lambda folder: slices(folder, "scan7_{}.tif", range(0, 24, 2)),
    "zipped slices": lambda folder: zipped(folder / "a.zip", slices(folder / "scan").iterdir()),
    "zipped npy": lambda folder: zipped(folder / "a.ZIP", [saved(np.save, folder / "a.npy", VOLUME)], "../"),
    "npy": lambda folder: saved(np.save, folder / "a.npy", np.asfortranarray(VOLUME)),
    "npz": lambda folder: saved(
        np.savez_compressed, folder / "a.npz", scan=VOLUME, size=np.ones(3), about=np.array("x")
    ),
    "Fortran npz": lambda folder: saved(np.savez, folder / "a.npz", np.asfortranarray(VOLUME.astype(">u2"))),
}


@pytest.mark.parametrize("kind", CALIBRATED | PLAIN)
def test_each_format_gives_the_volume_its_spacing_and_any_part_of_it(tmp_path, kind):
    path = (CALIBRATED | PLAIN)[kind](tmp_path)
    volume = read_volume(path)
    assert (volume.values.dtype, volume.spacing) == (np.uint16, STEPS if kind in CALIBRATED else None)
    np.testing.assert_array_equal(volume.values, VOLUME)
    np.testing.assert_array_equal(read_volume(path, crop="3:-2, :4, 2:").values, VOLUME[3:-2, :4, 2:])
    np.testing.assert_array_equal(read_image(path, 10).values, VOLUME[10:11])


@pytest.mark.parametrize(
    "dtype", ["uint16", "<u2", ">u2", "uint16be", "UINT16-big-endian", "float32", ">f8", np.dtype(">i4")]
)
@pytest.mark.parametrize("name", ["a.raw", "a.raw.gz", "a.dat"])
def test_raw_files(tmp_path, name, dtype):
    content = VOLUME.astype(">u2" if re.search("be|big", str(dtype)) else dtype).tobytes()
    path = written(tmp_path / name, gzip.compress(content) if name.endswith("gz") else content)
    np.testing.assert_array_equal(read_volume(path, shape="12,5,7", dtype=dtype).values, VOLUME)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("case", [str, str.lower, str.upper])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
def test_headers_however_they_were_saved(tmp_path, end, case, encoding):
    def saved_as(text):
        return re.sub("[ -~]+", lambda run: case(run[0]), text).replace("\n", end).encode(encoding)

    written(tmp_path / "data.raw", VOLUME.tobytes())
    files = [
        written(tmp_path / "a.mhd", saved_as(f"Comment = Größe\n{META}ElementDataFile = data.raw\n")),
        written(tmp_path / "a.nhdr", saved_as(f"{NRRD}encoding: raw\ndata file: .\\data.raw")),
    ]
    if "16" not in encoding:
        files.append(written(tmp_path / "a.mha", saved_as(f"{META}ElementDataFile = LOCAL\n"), VOLUME.tobytes()))
        files.append(written(tmp_path / "a.nrrd", saved_as(f"{NRRD}encoding: raw\n\n"), VOLUME.tobytes()))
    for file in files:
        volume = read_volume(file)
        assert (volume.spacing, volume.unit) == (STEPS, "µm" * ("n" in file.suffix)), file.name
        np.testing.assert_array_equal(volume.values, VOLUME)


def with_odd_slice(folder, array, name="s5.png"):
    Image.fromarray(array).save(slices(folder) / name)
    return folder


FAULTS = {
    "length is 839 bytes.*take 840": (lambda f: written(f / "a.raw", bytes(839)), {"shape": (12, 5, 7), "dtype": "u2"}),
    "would fit a dtype of 16 bits": (lambda f: written(f / "a.raw", VOLUME.tobytes()), {"shape": (12, 5, 7)}),
    "no header.*4,4,4 of uint8 would fit": (lambda f: written(f / "a.raw", bytes(64)), {}),
    "dtype is 'O'": (lambda f: written(f / "a.raw", bytes(64)), {"shape": (2, 2, 2), "dtype": "O"}),
    "this one has a header": (lambda f: tiff(f / "a.tif"), {"shape": (12, 5, 7)}),
    "slice 4 is missing, between s3.png and s5.png": (lambda f: slices(f, numbers=[1, 2, 3, 5, 6]), {}),
    "differ in size: s5.png is 5 x 6, and s1.png is 5 x 7": (lambda f: with_odd_slice(f, VOLUME[0, :, :6]), {}),
    "differ in type: s5.png is uint8": (lambda f: with_odd_slice(f, VOLUME[0].astype(np.uint8)), {}),
    "preview.png is not named like": (lambda f: with_odd_slice(f, VOLUME[0], "preview.png"), {}),
    "one run of slices, as with a time or channel": (lambda f: slices(slices(f, "c0z{}.png"), "c1z{}.png"), {}),
    "kinds of slice, such as s1.png and s1.tif": (lambda f: slices(slices(f), "s{}.tif"), {}),
    "such as a.nii and s1.png": (lambda f: slices(nifti(f / "a.nii").parent), {}),
    "stacks cannot be joined": (lambda f: tiff(tiff(f / "part1.tif").with_stem("part2")).parent, {}),
    "no file matches": (lambda f: slices(f) / "t*.png", {}),
    "no volume and no slices": (lambda f: f, {}),
    "time axis of 12 frames": (lambda f: tiff(f / "a.tif", imagej=True, metadata={"axes": "TYX"}), {}),
    "time axis of 2": (
        lambda f: tiff(f / "a.tif", VOLUME.reshape(2, 6, 5, 7), ome=True, metadata={"axes": "TZYX"}),
        {},
    ),
    "has 2 channels; choose": (lambda f: tiff(f / "a.tif", VOLUME.reshape(6, 2, 5, 7), imagej=True), {}),
    "has 2 channels or slices": (lambda f: tiff(f / "a.tif", VOLUME[:2], imagej=True, metadata={"axes": "CYX"}), {}),
    "2 stacks, along a time or channel": (lambda f: tiff(f / "a.tif", VOLUME.reshape(2, 6, 5, 7)), {}),
    "time or channel axis of 2": (lambda f: nifti(f / "a.nii", VOLUME.reshape(2, 6, 5, 7).T), {}),
    r"\[2, 6, 5, 7\].*time or channel axis": (lambda f: saved(np.save, f / "a.npy", VOLUME.reshape(2, 6, 5, 7)), {}),
    "of the kind time": (lambda f: written(f / "a.nrrd", NRRD, "kinds: domain domain time\nencoding: raw\n\n"), {}),
    "has 3 channels": (
        lambda f: written(f / "a.mha", META, "ElementNumberOfChannels = 3\nElementDataFile = LOCAL\n"),
        {},
    ),
    "truncated.*take 840 bytes": (lambda f: written(f / "a.mha", META, "ElementDataFile = LOCAL\n", bytes(800)), {}),
    "describes 840 bytes": (lambda f: written(f / "a.mha", META, "ElementDataFile = LOCAL\n", bytes(1680)), {}),
    "truncated or damaged": (lambda f: written(f / "a.nrrd", NRRD, "encoding: gz\n\n", gzip.compress(bytes(800))), {}),
    "its data file b.raw: no such file": (lambda f: written(f / "a.mhd", META, "ElementDataFile = b.raw"), {}),
    "with a decimal point": (
        lambda f: written(f / "a.mha", META.replace("0.5", "0,5"), "ElementDataFile = LOCAL\n"),
        {},
    ),
    "several arrays.*'mask'.*'scan/data'": (lambda f: hdf5(f / "a.h5", mask=VOLUME), {}),
    "no dataset 'b'": (lambda f: saved(np.savez, f / "a.npz", a=VOLUME), {"dataset": "b"}),
    "never loaded": (lambda f: saved(np.savez, f / "a.npz", np.array([[{}]])), {}),
    "leaves none of the 12 slices": (lambda f: tiff(f / "a.tif"), {"crop": "12:20,:,:"}),
    "the crop has 2 axes": (lambda f: tiff(f / "a.tif"), {"crop": ":4,:4"}),
    "write START:END": (lambda f: tiff(f / "a.tif"), {"crop": "0:8:2,:,:"}),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(tmp_path, message):
    make, options = FAULTS[message]
    with pytest.raises(pf.InputError, match=message):
        read_volume(make(tmp_path), **options)


def test_a_dataset_or_a_channel_can_be_chosen(tmp_path):
    np.testing.assert_array_equal(
        read_volume(hdf5(tmp_path / "a.h5", mask=VOLUME > 9), dataset="/scan/data").values, VOLUME
    )
    path = tiff(tmp_path / "a.tif", VOLUME.reshape(6, 2, 5, 7), imagej=True)
    np.testing.assert_array_equal(read_volume(path, channel=1).values, VOLUME[1::2])


def test_a_few_slices_that_look_like_colours_are_a_volume_when_one_is_asked_for(tmp_path):
    np.testing.assert_array_equal(
        read_volume(tiff(tmp_path / "a.tif", VOLUME[:3], photometric="rgb", planarconfig="separate")).values, VOLUME[:3]
    )
    np.testing.assert_array_equal(read_volume(VOLUME[..., :3]).values, VOLUME[..., :3])


def test_limits_are_checked_before_anything_is_decompressed(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("scan", (4000,) * 3, "u1", chunks=True, fillvalue=7)
    files = [
        tmp_path / "a.h5",
        written(tmp_path / "a.nrrd", NRRD.replace("7 5 12", "4000 4000 4000"), "encoding: bz2\n\n", bz2.compress(b"")),
        written(
            tmp_path / "a.mha",
            META.replace("7 5 12", "4000 4000 4000"),
            "CompressedData = True\nElementDataFile = LOCAL\n",
        ),
    ]
    for file in (*files, zipped(tmp_path / "a.zip", files[:1])):
        start = time.monotonic()
        with pytest.raises(pf.InputError, match="4,000 x 4,000 x 4,000 voxels is empty or over the limit"):
            read_volume(file)
        assert time.monotonic() - start < 20
    assert read_volume(files[0], crop=[(0, 2), (0, 3), slice(-4, None)]).values.sum() == 7 * 24


def test_an_image_has_its_calibration_too(tmp_path):
    flat = Image.fromarray(VOLUME[0])
    flat.save(tmp_path / "screen.png", dpi=(96, 96)), flat.save(tmp_path / "oblong.png", dpi=(254, 127))
    assert read_image(tmp_path / "screen.png").spacing is None
    assert read_image(tmp_path / "oblong.png").spacing == (100, 200)
    path = tiff(tmp_path / "a.tif", VOLUME[0], resolution=(2e4, 4e4), resolutionunit="CENTIMETER")
    assert read_image(path).calibration.describe() == "pixel size 0.5 x 0.25 µm, from the TIFF file's resolution"
    turned = tiff(tmp_path / "b.tif", VOLUME[0], resolution=(2e4, 4e4), resolutionunit=3, extratags=[(274, "H", 1, 6)])
    assert read_image(turned).spacing == (0.25, 0.5)


def test_a_distance_between_slices_is_not_made_up_silently(tmp_path):
    with pytest.warns(pf.PixelfemWarning, match="no distance between its slices"):
        assert read_volume(tiff(tmp_path / "a.tif", resolution=(2e4, 2e4), resolutionunit=3)).spacing == (0.5,) * 3


def test_a_single_slice_says_nothing_of_that_distance(tmp_path):
    for number, layer in enumerate(VOLUME):
        tiff(
            tmp_path / f"{number}.tif",
            layer,
            description="ImageJ=1.54f\nunit=mm\n",
            metadata=None,
            resolution=(200, 200),
        )
    with pytest.warns(pf.PixelfemWarning, match="no distance between its slices"):
        assert read_volume(tmp_path).spacing == (0.005,) * 3


def test_a_size_along_some_axes_only_is_ignored_aloud(tmp_path):
    nrrd.write(str(tmp_path / "a.nrrd"), VOLUME, {"spacings": [np.nan, 0.5, 2]}, index_order="C")
    for path in (tmp_path / "a.nrrd", tiff(tmp_path / "a.tif", ome=True, metadata={"axes": "ZYX", "PhysicalSizeZ": 5})):
        with pytest.warns(pf.PixelfemWarning, match="some axes only"):
            assert read_volume(path).spacing is None


def test_slices_with_palettes_of_their_own_count_by_their_colours(tmp_path):
    mask = np.uint8(VOLUME > 30000) * 255
    mask[3], mask[4] = 0, 255
    for number, layer in enumerate(mask):
        Image.fromarray(layer).convert("RGB").convert("P", palette=Image.Palette.ADAPTIVE).save(
            tmp_path / f"{number}.png"
        )
    np.testing.assert_array_equal(read_volume(tmp_path).values, mask)


def test_a_link_names_a_dataset(tmp_path):
    path = hdf5(tmp_path / "a.nxs", link=h5py.SoftLink("/scan/data"))
    np.testing.assert_array_equal(read_volume(path, dataset="link").values, VOLUME)


def test_the_files_of_other_programs(reference_data):
    folder = reference_data / "volume-formats"
    rows = re.findall(r"^\| (`.*?) \| (.*?) \| (.*?) \| (-?\d+) \|", (folder / "SOURCES.md").read_text(), re.MULTILINE)
    assert len(rows) == 10
    for names, layout, spacing, total in rows:
        shape = (100,) * 3 if layout.startswith("100^3") else tuple(map(int, layout.split(", ")[:3]))
        steps = None if spacing.startswith("none") else tuple(map(float, spacing.removesuffix(" mm").split(", ")))
        first = names.split("`")[1]
        for file in folder.glob(first.replace("*.nrrd", "*.n[rh]*")):
            volume = read_volume(file)
            assert (volume.shape, volume.spacing, volume.values.sum(dtype=np.int64)) == (shape, steps, int(total)), file


@pytest.mark.parametrize(
    ("name", "shape", "values"),
    [
        ("ggg40_100.raw", (100,) * 3, [87, 182]),
        ("electrode.tiff", (256,) * 3, [0, 85, 170]),
        ("channels-500.tiff.zip", (500,) * 3, [0, 255]),
        ("berea.zip", (400,) * 3, [0, 255]),
        ("ketton.zip", (256,) * 3, [0, 255]),
        ("bone.npz", (100,) * 3, [0, 1]),
        ("bone-slices", (24, 200, 200), None),
    ],
)
@pytest.mark.full_size
def test_real_volumes(reference_data, name, shape, values):
    volume = read_volume(reference_data / "volumes" / name, shape=shape if name.endswith("raw") else None)
    assert volume.shape == shape
    assert volume.values.sum() == 35_393_994 if values is None else np.unique(volume.values[::9]).tolist() == values
