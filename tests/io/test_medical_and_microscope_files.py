"""DICOM, VTK, MRC, MATLAB, SkyScan and DREAM.3D. ITK, VTK and SciPy write the files, or MATLAB and scanners did."""

import json
import locale
import random
import shutil
import zipfile
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pydicom
import pytest
import scipy.io
import SimpleITK
import tifffile
from helpers import run_program
from PIL import Image
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOLegacy import vtkStructuredPointsWriter
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

import pixelfem as pf
from pixelfem.io import read_image, read_volume

VOLUME = np.random.default_rng(0).integers(-900, 2000, (6, 5, 7)).astype(np.int16)
STEPS = (0.5, 0.25, 2.0)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def same_locale():
    """ITK's DICOM writer leaves the process in the C locale, where torch cannot read its own sources."""
    before = locale.setlocale(locale.LC_ALL)
    yield
    locale.setlocale(locale.LC_ALL, before)


def assert_reads(source, expected=VOLUME, spacing=STEPS, **options):
    found = read_volume(source, **options)
    np.testing.assert_array_equal(found.values, expected)
    assert found.spacing == (spacing and pytest.approx(spacing))
    np.testing.assert_array_equal(read_volume(source, crop="1:4,2:,:3", **options).values, expected[1:4, 2:, :3])


def in_itk(array):
    image = SimpleITK.GetImageFromArray(array)
    image.SetSpacing(STEPS[: array.ndim])
    return image


def dicom_series(folder, volume=VOLUME, heights=None, series=1, suffix=".dcm"):
    """A CT scan in Hounsfield units. The names and the instance numbers say nothing of the order."""
    Path(folder).mkdir(exist_ok=True)
    names = random.Random(series).sample(range(100), len(volume))
    for index, (name, layer) in enumerate(zip(names, volume, strict=True)):
        image = in_itk(layer)
        tags = {
            "0008|0060": "CT",
            "0020|000d": "1.2.3",
            "0020|000e": f"1.2.3.{series}",
            "0020|0011": series,
            "0020|0013": name,
            "0020|0032": rf"0\0\{heights[index] if heights else -5 + STEPS[2] * index}",
            "0020|0037": r"1\0\0\0\1\0",
            "0028|1052": -1024,
            "0028|1053": 1,
        }
        for tag, content in tags.items():
            image.SetMetaData(tag, str(content))
        writer = SimpleITK.ImageFileWriter()
        writer.KeepOriginalImageUIDOn()
        writer.SetImageIO("GDCMImageIO")
        writer.Execute(image, f"{folder}/s{series}_{name}{suffix}", False, -1)
    return folder


@pytest.mark.parametrize("suffix", [".dcm", "", ".IMA"])
def test_a_dicom_series_is_ordered_by_position(suffix):
    folder = dicom_series("scan", suffix=suffix)
    Image.new("L", (9, 9)).save("scan/preview.png")
    assert_reads(folder)
    assert_reads(shutil.make_archive("scan", "zip", ".", "scan"))
    assert read_volume(folder).unit == "mm"


@pytest.mark.parametrize(
    ("heights", "message"), [([0, 2, 4, 8, 10, 12], "uneven: 4 mm"), ([0, 2, 4, 0, 2, 4], "same position")]
)
def test_dicom_slices_that_make_no_even_volume_are_refused(heights, message):
    with pytest.raises(pf.InputError, match=message):
        read_volume(dicom_series("scan", heights=heights))


@pytest.mark.parametrize("length", [0, 140, 600])
def test_a_truncated_slice_is_not_left_out(length):
    file = min(
        Path(dicom_series("scan", suffix="")).iterdir(), key=lambda one: pydicom.dcmread(one).ImagePositionPatient[2]
    )
    file.write_bytes(file.read_bytes()[:length])
    with pytest.raises(pf.InputError, match="truncated or damaged"):
        read_volume("scan")


def test_positions_may_be_rounded_but_not_shifted_aside():
    dicom_series("scan", heights=[round(0.0125 * index, 3) for index in range(6)])
    assert read_volume("scan").spacing[2] == pytest.approx(0.0125, rel=0.02)
    slices = [pydicom.dcmread(file) for file in Path("scan").iterdir()]
    slices.sort(key=lambda one: one.ImagePositionPatient[2])
    slices[2].ImagePositionPatient[0] = 3
    slices[2].save_as(slices[2].filename)
    with pytest.raises(pf.InputError, match="3 mm to the side"):
        read_volume("scan")


def test_slice_locations_stand_in_for_positions():
    for file in Path(dicom_series("scan", heights=[0, 2, 4, 8, 10, 12])).iterdir():
        one = pydicom.dcmread(file)
        one.SliceLocation = one.ImagePositionPatient[2]
        del one.ImagePositionPatient
        one.save_as(file)
    with pytest.raises(pf.InputError, match="uneven"):
        read_volume("scan")


def test_a_preview_beside_a_subfolder_is_not_the_scan():
    Path("job").mkdir()
    dicom_series("job/slices")
    Image.new("L", (9, 9)).save("job/preview.png")
    with pytest.raises(pf.InputError, match=r"mere preview.*slices"):
        read_volume("job")


def test_pictures_without_numbers_become_a_volume_with_a_warning():
    for name in ("front", "side"):
        Image.new("L", (9, 9)).save(f"{name}.png")
    with pytest.warns(pf.PixelfemWarning, match="have no numbers"):
        read_volume(".")


def test_one_of_two_dicom_series_is_chosen():
    dicom_series("scan")
    dicom_series("scan", VOLUME[::-1], series=2)
    with pytest.raises(pf.InputError, match="several DICOM series"):
        read_volume("scan")
    assert_reads("scan", VOLUME[::-1], dataset="2")


def test_one_slice_of_a_series_is_not_taken_for_the_scan():
    file = next(Path(dicom_series("scan")).iterdir())
    with pytest.warns(pf.PixelfemWarning, match="one slice of a DICOM series"):
        pf.effective(file, {(-2000, 3000): 1.0})


@pytest.mark.parametrize(
    "name", ["CT_small", "MR_small_bigendian", "MR_small_RLE", "MR_small_jp2klossless", "MR_small_jpeg_ls_lossless"]
)
def test_a_scanners_own_slice_is_read_as_itk_reads_it(name):
    file = shutil.copy(Path(pydicom.__file__).parent / f"data/test_files/{name}.dcm", "a.dcm")
    expected = SimpleITK.ReadImage(file)
    found = read_image(file)
    np.testing.assert_array_equal(found.values, SimpleITK.GetArrayFromImage(expected))
    assert found.spacing == pytest.approx(expected.GetSpacing()[:2])


def test_dicom_in_lossless_jpeg_keeps_its_signs():
    image = np.tile(VOLUME[0], (8, 8))
    SimpleITK.WriteImage(in_itk(image), "a.dcm", True, compressor="JPEG", imageIO="GDCMImageIO")
    np.testing.assert_array_equal(read_image("a.dcm").values[0], image)


def test_a_threshold_is_in_hounsfield_units_and_the_program_says_so(capsys):
    layers = np.where(np.arange(6)[:, None, None] < 2, 900, -50) + np.zeros_like(VOLUME)
    dicom_series("scan", layers.astype(np.int16))
    output = run_program(capsys, "init", "scan", "--threshold", 300)[1]
    assert "the stored numbers - 1024, by DICOM's rescaling" in output
    assert "calibrated = true" in Path("scan.toml").read_text()
    assert (pf.read_problem("scan.toml").material.conductivity == 1).double().mean() == pytest.approx(1 / 3)
    assert pf.effective("scan", {"bright": 3.0, "dark": 1.0}, threshold=300, axis="x").x.item() == pytest.approx(5 / 3)


def test_a_problem_file_from_before_calibrations_keeps_its_stored_numbers():
    shown = np.where(np.arange(6)[:, None, None] < 2, 900, -50) + np.zeros_like(VOLUME)
    facts = {"axes": "ZYX", "cf": 0, "c0": -32768.0, "c1": 1.0, "vunit": "Gray Value"}
    tifffile.imwrite("a.tif", (shown + 32768).astype(np.uint16), imagej=True, metadata=facts)
    np.testing.assert_array_equal(read_volume("a.tif").values, shown)
    for setting in ("threshold = 33000", "threshold = 300", "threshold = 33000\ncalibrated = false"):
        text = f'physics = "diffusion"\nimage = "a.tif"\n{setting}\n[[material]]\npixels = "bright"\nconductivity = 1\n'
        Path("a.toml").write_text(text)
        assert pf.read_problem("a.toml").inside.double().mean() == pytest.approx(1 / 3)


def in_vtk(per_cell):
    image = vtkImageData()
    image.SetDimensions(*(size + per_cell for size in VOLUME.shape[::-1]))
    image.SetSpacing(*STEPS)
    array = numpy_to_vtk(VOLUME.ravel(), deep=True)
    array.SetName("grey")
    (image.GetCellData() if per_cell else image.GetPointData()).SetScalars(array)
    return image


@pytest.mark.parametrize("per_cell", [False, True])
@pytest.mark.parametrize(
    "settings",
    [
        "SetDataModeToAscii",
        "SetDataModeToBinary SetCompressorTypeToNone",
        "SetDataModeToBinary SetHeaderTypeToUInt64 SetByteOrderToBigEndian",
        "SetDataModeToAppended SetCompressorTypeToLZMA",
        "SetDataModeToAppended EncodeAppendedDataOff SetCompressorTypeToLZ4",
        "SetDataModeToAppended EncodeAppendedDataOff SetCompressorTypeToNone",
        "SetFileTypeToASCII",
        "SetFileTypeToBinary",
    ],
)
def test_vtk_image_data(settings, per_cell):
    is_legacy = "FileType" in settings
    writer = vtkStructuredPointsWriter() if is_legacy else vtkXMLImageDataWriter()
    writer.SetFileName(name := "a.vtk" if is_legacy else "a.vti")
    writer.SetInputData(in_vtk(per_cell))
    for setting in settings.split():
        getattr(writer, setting)()
    writer.Write()
    assert_reads(name)


def test_our_own_vti_comes_back_the_right_way_up():
    conductivity = VOLUME + 1000.0
    problem = pf.Problem(pf.Diffusion(conductivity[None]), spacing=STEPS, boundaries=[pf.Boundary("top", value=1)])
    pf.io.write_solution("a.vti", pf.solve(problem))
    assert_reads("a.vti", conductivity, dataset="conductivity")


@pytest.mark.parametrize("dtype", [np.int16, np.uint16, np.float32, np.uint8])
def test_mrc(dtype):
    SimpleITK.WriteImage(in_itk(VOLUME.astype(dtype)), "a.mrc")
    assert_reads("a.mrc", VOLUME.astype(dtype))


def test_the_axes_of_an_mrc_file_follow_its_header():
    with mrcfile.new("a.mrc.gz", VOLUME.transpose(2, 0, 1).copy(), compression="gzip") as file:
        file.header.maps, file.header.mapr, file.header.mapc = 1, 3, 2
        file.header.mx, file.header.my, file.header.mz = VOLUME.shape[::-1]
        file.voxel_size = STEPS
    assert_reads("a.mrc.gz")


@pytest.mark.parametrize("is_compressed", [False, True])
def test_matlabs_third_axis_counts_the_slices(is_compressed):
    variables = {"scan": VOLUME.transpose(1, 2, 0), "size": 0.5, "note": "a scan"}
    scipy.io.savemat("a.mat", variables, do_compression=is_compressed)
    assert_reads("a.mat", spacing=None)


def test_a_volume_in_a_struct_goes_before_a_matrix():
    scipy.io.savemat("a.mat", {"scan": {"volume": VOLUME.transpose(1, 2, 0), "unit": "mm"}, "rotation": np.eye(3)})
    assert_reads("a.mat", spacing=None)
    assert_reads("a.mat", spacing=None, dataset="scan/volume")


def test_a_volume_that_matlab_itself_wrote():
    file = Path(scipy.io.__file__).parent / "matlab/tests/data/test3dmatrix_7.4_GLNX86.mat"
    if not file.exists():
        pytest.skip("this SciPy comes without its test data")
    np.testing.assert_array_equal(read_volume(file).values, np.arange(1, 25).reshape(4, 3, 2).transpose(0, 2, 1))


def test_matlab_7_3():
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file.create_dataset("scan", data=VOLUME.transpose(0, 2, 1)).attrs["MATLAB_class"] = np.bytes_("int16")
    with open("a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert_reads("a.mat", spacing=None)


@pytest.mark.parametrize("version", [6, 7])
def test_dream3d(version):
    with h5py.File("a.dream3d", "w") as file:
        geometry = file.create_group("DataContainers/Volume")
        ids = geometry.create_dataset("CellData/FeatureIds", data=VOLUME[..., None])
        ids.attrs["ComponentDimensions"] = [1]
        if version == 6:
            geometry["_SIMPL_GEOMETRY/SPACING"] = STEPS
        else:
            geometry.attrs["_SPACING"] = STEPS
    assert_reads("a.dream3d")


LOG = """[System]\r
Scanner=SkyScan1272\r
[Acquisition]\r
Image Pixel Size (um)=3.00\r
[Reconstruction]\r
Sections Count={count}\r
Pixel Size (um)=6,50\r
[File name convention]\r
Filename Prefix=bone_rec\r
"""


def skyscan(count=6):
    Path("rec").mkdir()
    for index, layer in enumerate(VOLUME.astype(np.uint8)):
        Image.fromarray(layer).save(f"rec/bone_rec{100 + 2 * index:08}.bmp")
    Image.new("L", (30, 20)).save("rec/bone_rec_spr.bmp")
    Path("rec/bone_rec.log").write_text(LOG.format(count=count))
    return "rec"


def test_a_skyscan_folder_has_its_logs_size_and_leaves_its_preview_out():
    assert_reads(skyscan(), VOLUME.astype(np.uint8), (6.5, 6.5, 13))
    Path("rec/bone_rec.log").rename("rec/bone_rec.LOG")
    assert read_volume(shutil.make_archive("rec", "zip", "rec")).unit == read_volume("rec/*.bmp").unit == "µm"


def test_a_part_of_a_skyscan_says_so():
    with pytest.warns(pf.PixelfemWarning, match="lists 900 slices, and only 6"):
        read_volume(skyscan(900))


@pytest.mark.parametrize("labels", ["zyx", "xyz", "yxz"])
@pytest.mark.parametrize("convention", ["dimension labels", "axistags", "axes"])
def test_hdf5_axes_follow_their_labels(labels, convention):
    with h5py.File("a.h5", "w") as file:
        array = file.create_dataset("scan", data=np.einsum(f"zyx->{labels}", VOLUME))
        if convention == "axistags":
            axes = [{"key": key, "resolution": STEPS["xyz".index(key)]} for key in labels]
            array.attrs["axistags"] = json.dumps({"axes": axes})
        elif convention == "axes":
            array.attrs["axes"] = ":".join(labels)
        else:
            for dimension, label in zip(array.dims, labels, strict=True):
                dimension.label = label
    assert_reads("a.h5", spacing=STEPS if convention == "axistags" else None)


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"ZISRAWFILE", "Zeiss CZI"),
        (b"CTDATA-HEADER_V1", "Scanco ISQ"),
        (b"GIF89a", "GIF"),
        (b"7z\xbc\xaf'\x1c", "7-Zip"),
    ],
)
def test_a_foreign_format_is_named_and_never_called_damaged(start, name):
    for file in ("scan.tif", "scan.xyz"):
        Path(file).write_bytes(start + bytes(5000))
        with pytest.raises(pf.InputError, match=f"this is an? {name}") as caught:
            read_volume(file)
        assert "damaged" not in str(caught.value).replace(str(Path.cwd()), "")
    Image.new("L", (4, 4)).save("thumbnail.png")
    with zipfile.ZipFile("scan.zip", "w") as archive:
        archive.write("thumbnail.png"), archive.write("scan.xyz")
    with pytest.raises(pf.InputError, match=f"preview.*{name}"):
        read_volume("scan.zip")


@pytest.mark.parametrize(("header", "before"), [("", 0), ("x,y,phase", 0), ("", 7)])
def test_a_table_of_coordinates_is_no_picture(header, before):
    y, x = np.mgrid[:6, :9].reshape(2, -1)
    np.savetxt(
        "a.csv",
        np.c_[np.random.default_rng(0).random((len(x), before)), x * 0.5, y * 0.5, x > 3],
        delimiter=",",
        header=header,
        comments="",
    )
    with pytest.raises(pf.InputError, match="table of coordinates"):
        read_image("a.csv")


def test_a_default_distance_between_slices_warns_unless_the_size_is_given():
    facts = {"axes": "ZYX", "unit": "um"}
    tifffile.imwrite("a.tif", np.ones((3, 4, 5), np.uint8), imagej=True, resolution=(20, 20), metadata=facts)
    with pytest.warns(pf.PixelfemWarning, match="no distance between its slices"):
        pf.effective("a.tif", {1: 1.0}, axis="x")
    assert pf.effective("a.tif", {1: 1.0}, axis="x", spacing=STEPS).grid.steps == STEPS
