import json
import re
import warnings
from itertools import combinations

import numpy as np
import pytest
import torch
from helpers import run_program

import pixelfem as pf
from pixelfem.io import thresholds

RANDOM = np.random.default_rng(0)
CLASSES = np.repeat(np.repeat(RANDOM.integers(0, 3, (6, 8)), 5, 0), 5, 1)
GREY = (np.array([40, 110, 200])[CLASSES] + RANDOM.integers(-20, 21, CLASSES.shape)).astype(np.uint8)


@pytest.mark.parametrize("classes", [2, 3, 4])
def test_otsus_cuts_leave_the_least_variance(classes):
    levels = np.random.default_rng(classes).integers(0, 5, (4, 500)).prod(0) % 19

    def spread(cuts):
        found = np.searchsorted(cuts, levels)
        return sum(levels[found == one].var() * (found == one).sum() for one in np.unique(found))

    best = min(map(spread, combinations(np.arange(18) + 0.5, classes - 1)))
    assert spread(thresholds.otsu(levels, classes)) == pytest.approx(best)


@pytest.mark.parametrize("convert", [lambda a: a, lambda a: a.astype(np.int16) * 100 - 9000, lambda a: 1e6 + a / 255])
def test_a_value_stands_for_its_class_in_any_units(convert):
    phases = {
        convert(np.array(level, np.uint8)).item(): amount for level, amount in ((40, 0.0), (110, 1.0), (200, 2.0))
    }
    assert torch.equal(pf.io.map_phases(convert(GREY), phases, threshold="otsu")[0], torch.tensor(CLASSES).double())


@pytest.mark.parametrize("threshold", ["otsu:3", [75, 155]])
def test_classes_have_names(threshold):
    np.testing.assert_array_equal(
        pf.io.map_phases(GREY - 300.0, {"class1": 1.0}, threshold=threshold if "o" in threshold else [-225, -145])[0],
        CLASSES == 1,
    )
    np.testing.assert_array_equal(
        pf.io.map_phases(GREY, {"dark": 1.0, "bright": 1.0}, threshold=threshold)[0], CLASSES != 1
    )


def test_a_clean_mask_is_split_midway():
    assert thresholds.otsu(np.array([0, 0, 255], np.uint8), 2) == [127.5]


@pytest.mark.parametrize(
    ("threshold", "message"),
    [
        ("mean", "give a number"),
        ([9, 3], "rising"),
        ("otsu:1", "2 to 16"),
        ("otsu:3", "split at .* name a value in each"),
    ],
)
def test_bad_thresholds(threshold, message):
    with pytest.raises(pf.InputError, match=message):
        pf.io.map_phases(GREY, {200: 1.0, 255: 2.0}, threshold=threshold)


def test_noise_warns_and_a_median_removes_it():
    layers = np.repeat([60.0, 160.0, 60.0], 8)[:, None, None] + RANDOM.normal(0, 25, (24, 20, 20))
    with pytest.warns(pf.PixelfemWarning, match="specks.*denoise"):
        pf.effective(layers, {255: 1.0, 0: 0.5}, ndim=3, threshold="otsu", axis="x")
    result = pf.effective(layers, {255: 1.0, 0: 0.5}, ndim=3, threshold="otsu", axis="x", denoise=True)
    assert result.x.item() == pytest.approx(2 / 3, rel=0.005)
    assert 90 < result.thresholds[0] < 130


def test_a_split_that_does_not_fit_the_peaks_warns():
    with pytest.warns(pf.PixelfemWarning, match="shows 3 peaks, but is split into 2 classes; try otsu:3"):
        pf.io.map_phases(np.kron(np.array([40, 110, 200])[CLASSES], np.ones((2, 2))), {"dark": 1.0}, threshold="otsu")
    with pytest.raises(pf.InputError, match="dark is a class"):
        pf.io.map_phases(GREY, {"dark": 1.0})


def test_far_peaks_are_split_in_the_gap_between_them():
    levels = np.repeat([1.5, 3.0], [70_001, 30_000]) + RANDOM.normal(0, 0.05, 100_001)
    assert thresholds.otsu(levels, 2) == pytest.approx([2.25], abs=0.05)


def noisy_halves(dtype=np.uint16):
    noise = np.random.default_rng(1).normal(0, 20, (12, 40, 40))
    return (np.where(np.arange(40) < 10, 900, 500) + noise).astype(dtype)


@pytest.mark.parametrize(("dtype", "outlier"), [(np.uint16, 65535), (np.int16, -32768), (np.float32, 1e30)])
def test_a_saturated_or_dead_voxel_does_not_choose_the_threshold(capsys, tmp_path, dtype, outlier):
    scan = noisy_halves(dtype)
    scan[3, 4, 20 if outlier < 0 else 5] = outlier
    np.save(tmp_path / "a.npy", scan)
    for options in ([], ["--threshold", "otsu"]):
        output = run_program(capsys, "segment", tmp_path / "a.npy", "--json", *options)[1]
        assert sorted(json.loads(output)["phases"].values()) == [0.25, 0.75]


def test_a_saturated_streak_is_left_out_with_a_warning():
    scan = noisy_halves()
    scan[3, :, 5] = 65535
    with pytest.warns(pf.PixelfemWarning, match="0.21% of the levels .* outliers"):
        assert 600 < pf.effective(scan, {"bright": 1.0}, threshold="otsu", ndim=3, axis="y").thresholds[0] < 800


def test_a_rare_phase_beside_plain_noise_is_no_outlier():
    scan = noisy_halves()[:, :, 10:]
    scan[:, 5, 5] += 4000
    assert 600 < pf.io.thresholds.otsu(scan, 2)[0] < 4400


@pytest.mark.parametrize(("threshold", "phase", "side"), [(100, "bright", "below"), (5000, "dark", "above")])
def test_a_threshold_that_splits_nothing_warns(threshold, phase, side):
    with pytest.warns(pf.PixelfemWarning, match=f"splits nothing: 0 of 1,600 values lie {side}"):
        pf.io.map_phases(noisy_halves()[0], {phase: 1.0}, threshold=threshold)


def test_init_finds_otsus_fraction_of_the_bone(capsys, tmp_path, reference_data):
    with warnings.catch_warnings(action="always"):
        output = run_program(capsys, "init", reference_data / "volumes/bone-slices", "-o", tmp_path / "bone.toml")[1]
    assert min(map(float, re.findall(r"([\d.]+)%", output))) == pytest.approx(15.6, rel=0.03)


def test_a_median_goes_round_a_periodic_cell():
    image = np.random.default_rng(0).integers(0, 2, (12, 14))
    options = {"phases": {0: 1.0, 1: 5.0}, "periodic": True, "denoise": True}
    here, rolled = (pf.effective(one, **options).tensor for one in (image, np.roll(image, (3, 5), (0, 1))))
    np.testing.assert_allclose(here, rolled, atol=1e-9)
