import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import pixelfem as pf
from pixelfem.homogenisation import settling
from pixelfem.homogenisation.clusters import Clusters

pytestmark = pytest.mark.filterwarnings("ignore:no phase percolates")
shapes = st.one_of(st.tuples(*[st.integers(1, 9)] * 2), st.tuples(*[st.integers(1, 5)] * 3))


def effective(field, **options):
    return pf.effective(pf.Diffusion(torch.as_tensor(field, dtype=torch.float64)[None]), ndim=np.ndim(field), **options)


def blobs(shape, weak, seed=0):
    return np.where(
        gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.5, mode="wrap") > -0.01, 1.0, weak
    )


def by_sparse_matrix(field, steps, direction, periodic):
    """The energy of the resistor network, from its edges."""
    numbers, along = np.arange(field.size).reshape(field.shape), field.ndim - 1 - direction
    halves = [2 * field * np.prod(steps) / step**2 for step in steps[::-1]]
    length, edges = field.shape[along] * steps[direction], []
    for axis, half in enumerate(halves):
        is_seam = np.indices(field.shape)[axis] == field.shape[axis] - 1
        conductance = 1 / (1 / half + 1 / np.roll(half, -1, axis)) * (periodic | ~is_seam)
        edges.append((numbers, np.roll(numbers, -1, axis), conductance, is_seam * (axis == along) * length))
    for end, value in () if periodic else ((0, 0), (-1, length)):
        own = numbers.take(end, along)
        edges.append((own, np.full_like(own, field.size), halves[along].take(end, along), np.full(own.shape, value)))
    first, second, conductance, jump = (
        np.concatenate([part.ravel() for part in column]) for column in zip(*edges, strict=True)
    )
    rows = np.tile(np.arange(len(first)), 2)
    rise = scipy.sparse.csc_array(
        (np.repeat([-1.0, 1.0], len(first)), (rows, np.r_[first, second])), (len(first), field.size + 1)
    )
    rise = rise[:, int(periodic) : -1]
    u = scipy.sparse.linalg.spsolve((rise.T @ (rise * conductance[:, None])).tocsc(), -rise.T @ (conductance * jump))
    return conductance @ (rise @ u + jump) ** 2 / (field.size * np.prod(steps))


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(7, 41), (5, 2, 19), (2, 9, 1)])
def test_finite_volumes_are_the_resistor_network(device, shape, periodic):
    if device == "cuda":
        pytest.skip("effective runs on the CPU")
    field, steps = 10 ** np.random.default_rng(0).uniform(-2, 2, shape), (0.7, 1.1, 2.0)[: len(shape)]
    found = effective(field, scheme="fvm", spacing=steps, periodic=periodic, tol=1e-12).tensor[0].diagonal()
    assert found.tolist() == pytest.approx(
        [by_sparse_matrix(field, steps, one, periodic) for one in range(len(shape))], rel=1e-10
    )


@given(shapes, st.sampled_from([0, 1e-6, 0.01, 0.5]), st.booleans(), st.integers(0, 10**6))
def test_the_bounds_hold_each_other_and_refinement_never_widens_them(shape, weak, periodic, seed):
    random = np.random.default_rng(seed)
    field = random.choice([weak, 1.0, 3.0], shape, p=[0.4, 0.4, 0.2])
    options = {"bounds": True, "periodic": periodic, "spacing": tuple(random.uniform(0.5, 2, len(shape))), "tol": 1e-11}
    coarse, fine = (effective(field, refine=refine, **options).bounds[0] for refine in (1, 2))
    chain = torch.stack(
        [
            coarse[:, 0],
            fine[:, 0],
            fine[:, 1],
            coarse[:, 1],
            torch.full((len(shape),), field.mean(), dtype=torch.float64),
        ]
    )
    assert (coarse[:, 0] <= coarse[:, 1]).all()
    assert (chain[:-1] <= chain[1:] * (1 + 1e-9)).all()


@given(shapes, st.integers(0, 2), st.booleans(), st.integers(0, 10**6))
def test_the_bounds_meet_on_laminates(shape, axis, periodic, seed):
    axis %= len(shape)
    layers = 10 ** np.random.default_rng(seed).uniform(-4, 2, shape[axis])
    field = np.broadcast_to(layers.reshape(-1, *[1] * (len(shape) - 1 - axis)), shape).copy()
    exact = [1 / np.mean(1 / layers) if one == axis else layers.mean() for one in range(len(shape))][::-1]
    bounds = effective(field, bounds=True, periodic=periodic, spacing=(1, 2, 0.5)[: len(shape)]).bounds[0]
    np.testing.assert_allclose(bounds.T, [exact, exact], rtol=2e-8)
    assert (bounds[:, 0] <= bounds[:, 1]).all()


def test_a_checkerboard_has_the_geometric_mean_within_its_bounds():
    board = np.array([[1.0, 9.0], [9.0, 1.0]])
    brackets = [
        effective(board, bounds=True, periodic=True, refine=refine).bounds[0, 0].tolist() for refine in (1, 8, 64)
    ]
    assert brackets[0] == pytest.approx([1.8, 5])
    assert brackets[1][0] < brackets[2][0] < 3 < brackets[2][1] < brackets[1][1]
    # The singular corners make the error fall with the power 0.82 of the elements' size, so eight times gives 5.5.
    assert np.ptp(brackets[1]) / np.ptp(brackets[2]) == pytest.approx(8 ** (8 / np.pi * np.arctan(1 / 3)), rel=0.03)


@pytest.mark.parametrize("scheme", ["fem", "fvm"])
@pytest.mark.parametrize("weak", [0, 1e-6])
@pytest.mark.parametrize("periodic", [False, True])
def test_the_property_is_within_its_tolerance_and_a_loose_one_saves_iterations(scheme, weak, periodic):
    field = blobs((20, 24, 28), weak)
    tight, *others = (effective(field, scheme=scheme, periodic=periodic, tol=tol) for tol in (1e-14, 1e-8, 1e-5, 1e-2))
    for result in others:
        assert (result.tensor - tight.tensor).abs().max() <= result.tol * tight.tensor.max()
        assert result.converged.all()
    assert others[2].iterations < others[0].iterations < tight.iterations


def test_a_loose_tolerance_widens_the_bounds():
    tight, loose = (effective(blobs((20, 24, 28), 0), bounds=True, tol=tol).bounds for tol in (1e-12, 1e-2))
    assert (loose[..., 0] <= tight[..., 0]).all()
    assert (loose[..., 1] >= tight[..., 1]).all()


def test_the_two_schemes_agree_on_the_sign_of_a_coupling():
    slices, rows, columns = np.indices((12, 12, 12))
    stripes = np.where((columns + rows - slices) % 12 < 6, 5.0, 1.0)  # across (1, -1, 1)
    fem, fvm = (effective(stripes, periodic=True, scheme=scheme, refine=2).tensor[0] for scheme in ("fem", "fvm"))
    assert fem[0, 1] > 0.2 > -0.2 > fem[0, 2]
    torch.testing.assert_close(fvm, fem, rtol=0, atol=0.2)
    assert torch.linalg.eigvalsh(fem - fvm).min() > 0


@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_finite_volumes_in_any_units(factor):
    field = blobs((9, 10, 11), 0)
    scaled = effective(factor * field, scheme="fvm", spacing=1e-9).tensor / factor
    torch.testing.assert_close(scaled, effective(field, scheme="fvm").tensor, rtol=1e-8, atol=0)


def test_finite_volumes_give_the_same_on_any_threads_and_in_dirty_memory(threads):
    field, found = blobs((30, 33, 70), 0), []
    for count in (1, 3):
        threads(count)
        torch.use_deterministic_algorithms(count == 3)  # which fills fresh memory with NaN
        try:
            found.append(effective(field, scheme="fvm", axis="y", fields=True).fields["u_y"])
        finally:
            torch.use_deterministic_algorithms(False)
    assert torch.equal(*found)


def test_a_lower_bound_that_fails_is_unknown_and_says_so(monkeypatch):
    monkeypatch.setattr(settling, "_MOST_ITERATIONS", 1)
    monkeypatch.setattr(settling, "_MOST_ROUNDS", 1)
    with pytest.warns(pf.PixelfemWarning, match="lower bound is not known"):
        result = effective(blobs((20, 20), 0.01), bounds=True)
    assert result.bounds[..., 0].isnan().all()
    assert torch.equal(result.bounds[0, :, 1], result.tensor[0].diagonal())
    with pytest.raises(pf.ConvergenceError, match="inflow and outflow differ"):
        effective(blobs((20, 20), 0.01), scheme="fvm")


def test_a_path_through_corners_has_no_lower_bound_until_they_are_cut():
    result = effective(np.eye(6), bounds=True)
    assert result.bounds[0, 0, 0] == 0 < result.bounds[0, 0, 1]
    assert "--cut-corners" in str(result)
    assert not effective(np.eye(6), bounds=True, cut_corners=True).bounds.any()


def test_periodic_clusters_percolate_only_if_they_go_on_without_end():
    cell = np.zeros((9, 9), dtype=bool)
    cell[1, :5] = cell[3, 4:] = cell[1:4, 4] = True  # it touches both sides, at different heights
    assert Clusters(cell, False, False).shares() == [1, 0]
    assert Clusters(cell, True, True).shares() == [0, 0]
    cell[2, -1] = True
    assert (Clusters(cell, True, True).shares(), Clusters(cell, True, False).shares()) == ([1, 0], [0, 0])
    cell[1, -1] = cell[7, 0] = cell[7, -1] = True
    assert Clusters(cell, True, False).shares() == [13 / 15, 0]


@pytest.mark.parametrize(
    ("name", "side", "refine", "by_volumes", "by_elements"),
    [
        ("electrode.tiff", 48, 1, 1.92597, 1.73633),
        ("electrode.tiff", 48, 2, 1.86027, 1.77541),
        ("electrode.tiff", 96, 1, 2.21268, 1.86506),
        ("berea.zip", 128, 1, 5.11758, 4.43140),
    ],
)
@pytest.mark.full_size
def test_published_tortuosity_factors(reference_data, name, side, refine, by_volumes, by_elements):
    options = {"axis": "z", "crop": [(0, side)] * 3, "refine": refine, "bounds": True}
    result = pf.effective(reference_data / "volumes" / name, {0: 1.0}, **options)
    assert (result.phases[0].fraction / result.bounds[0, 2]).tolist() == pytest.approx(
        [by_volumes, by_elements], abs=1e-5
    )
    assert result.tortuosity_factor[0, 2].item() == pytest.approx(by_elements, abs=1e-5)
