import math

import numpy as np
import pytest
import torch

import pixelfem as pf

LAYERS = np.repeat([1, 2, 2, 2], 30).reshape(4, 5, 6)


def test_three_axes_are_a_batch_unless_they_are_called_a_volume(tmp_path):
    batch, volume = (pf.effective(LAYERS, {1: 1.0, 2: 3.0}, ndim=ndim) for ndim in (None, 3))
    assert (batch.x.tolist(), batch.z.isnan().all()) == (pytest.approx([1, 3, 3, 3]), True)
    assert "ndim=3" in str(batch)
    assert [volume.x.item(), volume.y.item(), volume.z.item()] == pytest.approx([2.5, 2.5, 2])
    np.save(tmp_path / "a.npy", LAYERS)
    for source, phases in ((tmp_path / "a.npy", {1: 1.0, 2: 3.0}), (pf.Diffusion(2.0 * LAYERS[None] - 1), None)):
        assert torch.equal(pf.effective(source, phases).tensor, volume.tensor)
    assert torch.equal(pf.effective(tmp_path / "a.npy", {1: 1.0, 2: 3.0}, page="all").tensor, batch.tensor)
    assert pf.effective(LAYERS[:1], {1: 4.0}, ndim=3).z.item() == pytest.approx(4)


@pytest.mark.parametrize("scheme", ["fem", "fvm"])
def test_a_direction_that_was_not_asked_for_is_nan(scheme):
    result = pf.effective(LAYERS, {1: 1.0, 2: 3.0}, ndim=3, axis="Z", scheme=scheme, bounds=True, periodic=True)
    assert result.z.item() == pytest.approx(2)
    assert (result.tensor.isnan().sum(), result.bounds.isnan().sum(), result.tortuosity_factor.isnan().sum()) == (
        8,
        4,
        2,
    )
    assert result.percolates.all()
    assert "along x" not in str(result)


def test_oblong_voxels_are_several_cubes():
    field = torch.rand(1, 4, 5, 3, dtype=torch.float64) ** 3 + 0.01
    oblong = pf.effective(pf.Diffusion(field), spacing=(2e-6, 2e-6, 6e-6), bounds=True, refine=6).bounds
    cubes = pf.effective(pf.Diffusion(field.repeat_interleave(3, 1)), bounds=True, refine=6).bounds
    assert (oblong[..., 0] <= cubes[..., 0]).all()
    assert (cubes[..., 1] <= oblong[..., 1]).all()
    unstretched = pf.effective(pf.Diffusion(field), bounds=True, refine=6).bounds
    assert (oblong - cubes).mean(2).norm() < 0.2 * (unstretched - cubes).mean(2).norm()


@pytest.mark.filterwarnings("ignore:no phase percolates")
@pytest.mark.parametrize("scheme", ["fem", "fvm"])
def test_the_share_that_percolates(scheme):
    pores = np.zeros((6, 7, 8))
    pores[:, 1, 1] = pores[2, 4, :2] = pores[3, 5, 4:6] = 1
    result = pf.effective(pores, {1: 1.0}, ndim=3, scheme=scheme)
    assert result.percolating.tolist() == [[0, 0, 0.6]]
    assert result.z.item() == pytest.approx(1 / 56)
    assert result.tortuosity_factor[0].tolist() == [math.inf, math.inf, pytest.approx(1 / 0.6)]
    assert "60.00% of the material percolates" in str(result)


@pytest.mark.parametrize("periodic", [False, True])
def test_the_engineering_constants_of_a_uniform_solid_are_its_own(periodic):
    result = pf.effective(np.ones((3, 4, 5)), {1: 200.0}, poisson=0.25, ndim=3, periodic=periodic, spacing=(1, 2, 3))
    expected = {"E": 200, "G": 80, "nu": 0.25}
    assert len(result.engineering_constants) == 9
    for name, value in result.engineering_constants.items():
        assert value.item() == pytest.approx(expected[name.split("_")[0]])
    assert "E_x 200, E_y 200, E_z 200" in str(result)


def test_the_engineering_constants_of_a_laminate():
    constants = pf.effective(LAYERS, {1: 1.0, 2: 3.0}, poisson=0.0, ndim=3, periodic=True).engineering_constants
    found = [constants[name].item() for name in ("E_x", "E_z", "G_xy", "G_xz", "G_yz", "nu_xz")]
    assert found == pytest.approx([2.5, 2, 1.25, 1, 1, 0], abs=1e-7)
    with pytest.warns(pf.PixelfemWarning, match="along z"):
        plates = pf.effective(LAYERS, {2: 4.0}, poisson=0.3, ndim=3, periodic=True).engineering_constants
    assert [plates[name].item() for name in ("E_x", "E_z", "nu_xy")] == pytest.approx([3, 0, 0.3])
    assert not pf.effective(LAYERS, {1: 1.0, 2: 3.0}, poisson=0.0, ndim=3, axis="x").engineering_constants


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(4, 5), (2, 3, 3)])
@pytest.mark.parametrize("kind", ["fem", "fvm", "stiffness"])
def test_gradients_in_a_field(kind, shape, periodic):
    present = torch.ones(1, *shape, dtype=torch.float64)
    present.view(-1)[4] = 0

    def tensor(field):
        material = (
            pf.LinearElastic(field**2 * present, field * present)
            if kind == "stiffness"
            else pf.Diffusion(field * present)
        )
        options = {"scheme": "fvm" if kind == "fvm" else "fem", "spacing": (1, 2, 1.5)[: len(shape)], "tol": 1e-16}
        return pf.effective(material, periodic=periodic, **options).tensor

    assert torch.autograd.gradcheck(tensor, (torch.rand_like(present) + 0.5).requires_grad_(), eps=1e-4, fast_mode=True)


@pytest.mark.parametrize("scheme", ["fem", "fvm"])
def test_gradients_in_the_phases_values(scheme):
    weak, strong = torch.tensor(1.0, requires_grad=True), torch.tensor([3.0], requires_grad=True)
    result = pf.effective(LAYERS, {1: weak, 2: strong}, ndim=3, scheme=scheme, bounds=True, refine=2)
    # The harmonic mean, 2, changes by its square times each share over the square of that phase's value.
    for quantity, expected in ((result.z, [1, 1 / 3]), (result.x, [0.25, 0.75]), (result.bounds[0, 2, 0], [1, 1 / 3])):
        found = torch.autograd.grad(quantity.sum(), (weak, strong), retain_graph=True)
        assert [one.item() for one in found] == pytest.approx(expected, rel=1e-5)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(result.z.sum(), weak, create_graph=True)


def test_a_blocked_or_unasked_direction_does_not_spoil_a_gradient():
    value, ratio = torch.tensor(2.0, requires_grad=True), torch.tensor(0.3, requires_grad=True)
    with pytest.warns(pf.PixelfemWarning, match="along z"):
        factors = pf.effective(LAYERS, {2: value}, ndim=3).tortuosity_factor
    assert torch.autograd.grad(factors[0, 0], value)[0].item() == pytest.approx(0, abs=1e-6)
    stiffness = pf.effective(LAYERS[0], {1: value}, poisson=ratio, plane="stress", axis="x").x  # E / (1 - nu^2)
    found = torch.autograd.grad(stiffness.sum(), (value, ratio))
    assert [one.item() for one in found] == pytest.approx([1 / 0.91, 1.2 / 0.91**2], rel=1e-5)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("kind", ["fem", "fvm", "stiffness"])
def test_the_mean_of_the_fields_is_the_tensor(kind, periodic):
    field = (torch.rand(2, 4, 5, 6, dtype=torch.float64) - 0.1).clamp(min=0)
    material, scheme = (pf.LinearElastic(field, field), "fem") if kind == "stiffness" else (pf.Diffusion(field), kind)
    result = pf.effective(material, periodic=periodic, scheme=scheme, fields=True, spacing=(2, 3, 4), tol=1e-14)
    mean = (result.fields["stress_yy"] if kind == "stiffness" else -result.fields["flux_y"]).flatten(2).mean(2)
    compared = slice(None) if periodic or kind == "stiffness" else 1
    torch.testing.assert_close(mean[:, compared], result.tensor[:, 1, compared].float(), rtol=0, atol=1e-6)
    if kind == "fem" and not periodic:
        assert result.fields["u_y"].max() == 15


@pytest.mark.parametrize("periodic", [False, True])
def test_contacts_along_edges_are_counted_in_each_plane(periodic):
    solid = np.random.default_rng(0).integers(0, 2, (5, 6, 19))
    planes = [np.moveaxis(solid, axis, 0) for axis in range(3)]
    expected = 0
    for plane in planes:
        a = np.pad(plane, [(0, 0), (0, periodic * 1), (0, periodic * 1)], "wrap")
        expected += (
            (a[:, 1:, 1:] == a[:, :-1, :-1]) & (a[:, 1:, :-1] == a[:, :-1, 1:]) & (a[:, 1:, 1:] != a[:, 1:, :-1])
        ).sum()
    assert pf.effective(solid, {1: 1.0, 0: 0.1}, ndim=3, periodic=periodic, axis="x").corner_contacts.item() == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axis": "z"}, "for an image choose one of: x, y, all"),
        ({"scheme": "fdm"}, "use 'fem'"),
        ({"scheme": "fvm", "poisson": 0.3}, "are for a conductivity"),
        ({"bounds": True, "poisson": 0.3}, "are for a conductivity"),
        ({"tol": 0.0}, "relative tolerance"),
        ({"ndim": 3, "page": 0}, "takes no page"),
        ({"ndim": 3, "spacing": (1, 2)}, "one for each of x, y, z"),
        ({"ndim": 3, "poisson": 0.3, "plane": "stress"}, "plane stress is for images"),
        ({"ndim": 3, "refine": 3000}, "GB of memory"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(pf.InputError, match=message):
        pf.effective(LAYERS, {1: 1.0, 2: 3.0}, **options)
