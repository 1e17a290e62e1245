from itertools import combinations

import numpy as np
import pytest
import torch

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
