import contextlib
import re
import resource
import struct
import subprocess
import sys
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import pixelfem as pf
from pixelfem.io import map_phases, read_image

MASK = np.kron(np.random.default_rng(0).random((5, 7)) > 0.4, np.ones((8, 8))).astype(bool)
GREY = MASK.astype(np.uint8) * 255


def test_the_reference_tiffs_have_their_listed_sums(reference_data):
    folder = reference_data / "image-formats"
    rows = re.findall(
        r"\| (\S+\.tiff?) \| (\d+) x (\d+).*?\| (\d+) \|.*\| ([\d.]+) \|", (folder / "SOURCES.md").read_text()
    )
    assert len(rows) == 24
    for name, height, width, pages, total in rows:
        image = read_image(folder / "tiff" / name, 0)
        assert image.shape == (1, int(height), int(width)), name
        alpha = tifffile.imread(folder / "tiff" / name)[..., 1].sum() if name == "rdf.tif" else 0
        copies = 3 if name == "copyleft.tiff" else 1  # grey, but stored as RGB
        assert copies * image.values.sum(dtype=np.float64) + alpha == pytest.approx(float(total), rel=1e-8), name
        if int(pages) > 1:
            with pytest.raises(pf.InputError, match="3 pages"):
                read_image(folder / "tiff" / name)


def test_the_png_suite_agrees_with_libpng(reference_data):
    files = sorted((reference_data / "image-formats/pngsuite").glob("*.png"))
    assert len(files) == 145
    for file in files:
        image, expected = read_image(file), np.atleast_3d(imagecodecs.png_decode(file.read_bytes()))
        shown = np.atleast_3d(image.values[0] if image.palette is None else image.palette[image.values[0]])
        colours = 3 if expected.shape[2] > 2 else 1
        assert (shown == expected[..., :colours]).all(), file.name
        opaque = expected[..., -1] > np.iinfo(expected.dtype).max / 2 if expected.shape[2] > colours else True
        assert np.all(opaque == (True if image.opaque is None else image.opaque[0])), file.name


def with_palette(path):
    image = Image.fromarray((~MASK).astype(np.uint8), "P")
    image.putpalette([255] * 3 + [0] * 3)
    image.save(path)


def turned(path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(GREY)).save(path, exif=exif, quality=100)


WRITERS = {
    **{
        f"{mode}.{kind}": lambda path, mode=mode: Image.fromarray(GREY).convert(mode).save(path)
        for mode in ("1", "L", "P", "RGB", "RGBA")
        for kind in ("png", "tif", "bmp")
    },
    "LA.png": lambda path: Image.fromarray(GREY).convert("LA").save(path),
    "palette.png": with_palette,
    "turned.jpg": turned,
    "group4.tif": lambda path: Image.fromarray(MASK).save(path, compression="group4"),
    "white-is-zero.tif": lambda path: tifffile.imwrite(path, ~MASK, photometric="miniswhite"),
    "big-endian.tif": lambda path: tifffile.imwrite(path, GREY.astype(">u2"), compression="lzw"),
    "float.tif": lambda path: tifffile.imwrite(path, GREY.astype("f4"), compression="zlib", tile=(16, 16)),
    "planar.tif": lambda path: tifffile.imwrite(path, np.stack([GREY] * 3), photometric="rgb", planarconfig="separate"),
    "16.png": lambda path: Image.fromarray(GREY.astype(np.uint16)).save(path),
    "bool.npy": lambda path: np.save(path, MASK),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(GREY.astype(">f8"))),
    "misnamed.tif": lambda path: Image.fromarray(GREY).save(path, "PNG"),
    "plain.txt": lambda path: np.savetxt(path, GREY, header="a mask"),
    "excel.csv": lambda path: path.write_text(
        "sep=;\n" + "".join(";".join(f"{x},0" for x in row) + ";\r\n" for row in GREY), "utf-16"
    ),
}


@pytest.mark.parametrize("name", list(WRITERS))
def test_one_mask_in_each_format_gives_one_answer(tmp_path, name):
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(map_phases(tmp_path / name, {255: 2.0, 0: 0.5})[0], np.where(MASK, 2.0, 0.5))


def test_a_value_is_the_stored_number_and_a_colour_is_as_shown(tmp_path):
    with_palette(tmp_path / "a.png")
    tifffile.imwrite(tmp_path / "a.tif", 255 - GREY, photometric="miniswhite")
    for name in ("a.png", "a.tif"):
        for phases in ({0: 1.0}, {"#FFFFFF": 1.0}):
            np.testing.assert_array_equal(map_phases(tmp_path / name, phases)[0], MASK)


def test_ranges_maps_transparency_pages_and_refinement(tmp_path):
    ramp = torch.tensor([[0, 50], [100, 200]])
    assert map_phases(ramp, {(0, 100): (1.0, 3.0), 200: 9.0}, refine=2)[0, ::3].tolist() == [[1, 1, 2, 2], [3, 3, 9, 9]]
    Image.fromarray(np.dstack([0 * GREY] * 3 + [GREY])).save(tmp_path / "drawing.png")
    np.testing.assert_array_equal(map_phases(tmp_path / "drawing.png", {0: 1.0, "transparent": 3.0})[0], 3 - 2 * MASK)
    tifffile.imwrite(tmp_path / "stack.tif", np.stack([GREY, 255 - GREY]), photometric="minisblack")
    np.testing.assert_array_equal(map_phases(tmp_path / "stack.tif", {255: 1.0}, page="all"), [MASK, ~MASK])
    np.testing.assert_array_equal(map_phases(tmp_path / "stack.tif", {255: 1.0}, page=1), [~MASK])


@pytest.mark.parametrize("name", ["resized.png", "lossy.jpg"])
def test_a_blurred_mask_is_recognised_and_a_threshold_mends_it(tmp_path, name):
    clean = np.roll(GREY, 3, (0, 1))
    image = Image.fromarray(clean)
    (image.resize((112, 80), Image.BILINEAR) if "png" in name else image).save(tmp_path / name)
    with pytest.raises(pf.InputError, match=r"stray values.*\d+, \d+.*threshold=127.5"):
        map_phases(tmp_path / name, {255: 1.0, 0: 0.1})
    assert map_phases(tmp_path / name, {255: 1.0}, threshold=127.5).mean() == pytest.approx(MASK.mean(), abs=0.01)


def test_many_solid_labels_are_no_blur():
    assert map_phases(np.kron(np.arange(100).reshape(10, 10), np.ones((4, 4))), {7: 1.0}).sum() == 16


@pytest.mark.parametrize(
    ("phases", "message"),
    [
        ({1: 1.0}, "no pixel matches 1.*has 0, 255"),
        ({255: 1.0, (9, 300): 2.0}, "same pixels"),
        ({"white": 1.0}, "#rrggbb"),
        ({255: (1, 2)}, "only a range"),
    ],
)
def test_bad_phases_are_named(phases, message):
    with pytest.raises(pf.InputError, match=message):
        map_phases(GREY, phases)


@pytest.mark.parametrize("name", ["L.png", "L.tif", "L.bmp", "float.tif", "turned.jpg", "bool.npy"])
@given(data=st.data())
def test_a_truncated_image_is_refused_or_whole(tmp_path_factory, name, data):
    WRITERS[name](path := tmp_path_factory.mktemp("cut") / name)
    expected, content = read_image(path).values, path.read_bytes()
    path.write_bytes(content[: data.draw(st.integers(0, len(content) - 1))])
    with contextlib.suppress(pf.InputError):
        np.testing.assert_array_equal(read_image(path).values, expected)


@given(
    st.sampled_from([" ", "   ", "\t", ",", ", ", ";", "|"]),
    st.sampled_from(["{:g}", "{:.3e}", '"{:g}"', "{:+.2f}"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "# é\n", "Probe à 20 °C\n\n"]),
    st.booleans(),
)
def test_a_text_array_however_it_was_typed(tmp_path_factory, delimiter, style, encoding, newline, title, comma):
    array = np.array([[0.5, -2, 1000], [3, 0, 1.25]])
    cells = [
        [style.format(x).replace(".", "," if comma and "," not in delimiter else ".") for x in row] for row in array
    ]
    path = tmp_path_factory.mktemp("text") / "array.txt"
    path.write_text(title + "".join(f"{delimiter.join(row)}\n" for row in cells), encoding, newline=newline)
    np.testing.assert_array_equal(read_image(path).values, [array])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n3\n", "line 2 has 1 values"),
        ("1,,2\n1,2,3", "line 1 has ''"),
        ("1;1,000\n2;3", "thousands"),
        ("1 2\n3 x\n", "'x'"),
        ("0,1,2,3\n1,1,1,1", "header"),
        ("", "is empty"),
    ],
)
def test_a_doubtful_text_array_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(pf.InputError, match=message):
        read_image(tmp_path / "a.csv")


def png_claiming(path, side):
    Image.fromarray(GREY).save(path)
    content = bytearray(path.read_bytes())
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    path.write_bytes(content)


@pytest.mark.full_size
def test_what_is_too_large_is_refused_from_the_header(tmp_path):
    png_claiming(tmp_path / "huge.png", 100_000)
    with pytest.raises(pf.InputError, match="over the limit"):
        read_image(tmp_path / "huge.png")
    png_claiming(tmp_path / "large.png", 6000)
    run = subprocess.run(
        [sys.executable, "-m", "pixelfem", "effective", tmp_path / "large.png", "--phase", "255=1"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30)),
        capture_output=True,
        text=True,
    )
    assert (run.returncode, run.stderr.count("\n"), "9 GB of memory" in run.stderr) == (2, 1, True)


def test_ranges_and_thresholds_on_colours_palettes_and_bits(tmp_path):
    noisy = (np.where(MASK, 200, 30) + np.random.default_rng(0).integers(-20, 20, MASK.shape)).astype(np.uint8)
    Image.fromarray(noisy).convert("RGB").quantize(32).save(tmp_path / "palette.png")
    Image.fromarray(MASK).save(tmp_path / "bits.png")
    halves = {(0, 127): 1.0, (128, 255): 2.0}
    for name in ("palette.png", "bits.png"):
        np.testing.assert_array_equal(map_phases(tmp_path / name, halves)[0], MASK + 1)
    assert 100 < pf.io.phases.middle_level(read_image(tmp_path / "palette.png")) < 130
    assert map_phases(np.random.default_rng(0).integers(0, 256, (50, 50, 3), dtype=np.uint8), halves).all()
