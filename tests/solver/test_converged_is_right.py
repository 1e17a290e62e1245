"""Problems on which a small residual says little, against closed forms."""

import numpy as np
import pytest
import torch
from helpers import relative_error
from test_invariances import grains

import pixelfem as pf
from pixelfem import Boundary, Status


def layered(weak, dtype=torch.float64):
    conductivity = torch.ones(30, 50, dtype=dtype)
    conductivity[:, 10:14] = conductivity[:, 30:36] = weak
    return conductivity


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("weak", [2.0**-10, 2.0**-23, 2.0**-37])
@pytest.mark.parametrize("offset", [0, 101325])
def test_layers_in_series(dtype, weak, offset):
    sides = [Boundary("left", value=offset + 1), Boundary("right", value=offset)]
    solution, flow = pf.solve(pf.Problem(pf.Diffusion(layered(weak, dtype)), boundaries=sides)), 30 / (40 + 10 / weak)
    found = solution.flow["left"], -solution.flow["right"], 2 * solution.stored_energy, 30 * solution.flux[0, 0, 3, 3]
    assert [float(one) for one in found] == pytest.approx([flow] * 4, rel=1e-5, abs=0)


def test_separate_parts_with_their_own_offsets():
    conductivity, values = layered(1e-8), torch.zeros(31, 51, dtype=torch.float64)
    conductivity[10:20], values[15:] = 0, 2.0**33
    upper = (values == 0) & (torch.arange(51) == 0)
    sides = [Boundary(upper, "upper", value=1), Boundary(~upper & (torch.arange(51) == 0), "lower", value=values + 1)]
    flow = pf.solve(pf.Problem(pf.Diffusion(conductivity), boundaries=[*sides, Boundary("right", value=values)])).flow
    assert [float(flow["upper"]), float(flow["lower"])] == pytest.approx([10 / (40 + 1e9)] * 2, rel=1e-5, abs=0)


def test_a_small_leak_beside_a_large_flow():
    conductivity = grains(3, 1e-9, (60, 60))
    conductivity[:20], conductivity[20:24], conductivity[20:, [0, -1]] = 1, 1e-9, 0
    sides = [Boundary("left", value=1), Boundary("right", value=0), Boundary("bottom", value=0)]
    problem = pf.Problem(pf.Diffusion(conductivity), boundaries=sides)
    exact = pf.solve(problem, 1e-12, method="direct")
    assert -1e-7 < exact.flow["bottom"] < -1e-10
    assert relative_error(pf.solve(problem).flow["bottom"], exact.flow["bottom"]) < 1e-5


def test_u_is_right_in_a_phase_that_carries_no_flow():
    conductivity = grains(1, 1e-11, (80, 80))
    conductivity[:5] = 1
    problem = pf.Problem(pf.Diffusion(conductivity), boundaries=[Boundary("left", value=1), Boundary("right", value=0)])
    assert (pf.solve(problem).u - pf.solve(problem, 1e-12, method="direct").u).abs().max() < 1e-3


@pytest.mark.parametrize("right", [293.15, 20.0])
def test_no_flow_at_all_converges(right):
    sides = [Boundary("left", value=293.15), Boundary("right", value=right)]
    conductivity = grains(0, 1e-6)
    conductivity[:, 12] = right == 293.15
    assert pf.solve(pf.Problem(pf.Diffusion(conductivity), boundaries=sides)).flow["left"].abs() < 1e-12


@pytest.mark.parametrize("law", [pf.LinearElastic, pf.NeoHookean])
@pytest.mark.parametrize(("depth", "length"), [(8, 100), (8, 300)])
def test_a_slender_cantilever(law, depth, length):
    load = 1e-3 / length**3
    ends = [Boundary("left", ux=0, uy=0), Boundary("right", force=(0, -load))]
    grid = {"shape": (depth + 1, length * depth + 1), "spacing": 1 / depth}
    solution = pf.solve(pf.Problem(law.from_young(1.0, 0.3, "stress"), boundaries=ends, **grid))
    assert float(solution.u[0, 1, :, -1].mean()) == pytest.approx(-4e-3, rel=0.01)
    assert float(solution.flow["left"][0, 1]) == pytest.approx(load, rel=1e-6, abs=0)


def test_a_slender_beams_gradient():
    young = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    ends = [Boundary("left", ux=0, uy=0), Boundary("right", force=(0, -1))]
    tip = pf.solve(pf.Problem(pf.LinearElastic.from_young(young, 0.3), shape=(5, 801), boundaries=ends)).u[0, 1, 2, -1]
    assert float(torch.autograd.grad(tip, young)[0]) == pytest.approx(-float(tip.detach()) / 2, rel=1e-6)


def test_the_gradient_of_a_small_flow():
    weak = torch.tensor(1e-9, dtype=torch.float64, requires_grad=True)
    conductivity = torch.where(grains(1, 0, (50, 50)) > 0, 1, weak)
    conductivity[:, 25] = weak
    sides = [Boundary("left", value=301), Boundary("right", value=300)]
    flow = pf.solve(pf.Problem(pf.Diffusion(conductivity), boundaries=sides)).flow["left"]
    assert float(torch.autograd.grad(flow, weak)[0]) == pytest.approx(flow.item() / 1e-9, rel=1e-4)


@pytest.mark.filterwarnings("ignore:no phase percolates along y")
@pytest.mark.parametrize("height", [100, 1200])
def test_a_serpentine_spring_is_soft_but_not_loose(height):
    cell = np.zeros((height + 8, 24))
    cell[2 : height + 6, 2:6] = cell[2 : height + 6, 14:18] = cell[2:6, 2:18] = 1
    cell[height + 2 : height + 6, 14:] = cell[height + 2 : height + 6, :6] = 1
    # Two guided legs in series. Bilinear elements make a leg four pixels deep 3% too stiff, and its ends are not rigid.
    expected = 4**3 / height**3 / 2 * 24 / (height + 8)
    found = pf.effective(cell, {1: 1.0}, poisson=0.3, plane="stress", periodic=True)
    assert (float(found.x), float(found.y)) == (pytest.approx(expected, rel=0.35 if height < 500 else 0.06, abs=0), 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_balanced_fluxes_give_the_solution_of_zero_mean(dtype):
    conductivity = torch.full((7, 20), 2.0, dtype=dtype, requires_grad=True)
    gap = torch.ones(7, 1, dtype=dtype).index_fill(0, torch.tensor(2), 0)
    sides = [Boundary("left", flux=0.1), Boundary("right", flux=-0.1)]
    with pytest.warns(pf.PixelfemWarning, match="zero mean"):
        solution = pf.solve(pf.Problem(pf.Diffusion(conductivity * gap), spacing=0.3, boundaries=sides))
    assert solution.status == [Status.FLOATING]
    assert relative_error(solution.u[0, 0], torch.linspace(0.15, -0.15, 21).expand(8, -1)) < 1e-6
    assert solution.error_estimate < 1e-7
    assert float(torch.autograd.grad(solution.u[0, 0, 0, 0], conductivity)[0].sum()) == pytest.approx(-0.075, rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*nothing holds", "ignore:.*zero mean")
@pytest.mark.parametrize("law", [pf.LinearElastic, pf.NeoHookean])
@pytest.mark.parametrize("support", [{"traction": (-0.01, 0)}, {"ux": 0}], ids=str)
@pytest.mark.parametrize("notched", [False, True])
def test_a_bar_in_tension_needs_no_support(law, support, notched):
    young = torch.ones(8, 60, dtype=torch.float64)
    young[:3, 25:30] = 1 - notched
    ends = [Boundary("left", **support), Boundary("right", traction=(0.01, 0))]
    solution = pf.solve(pf.Problem(law.from_young(young, 0.3, "stress"), boundaries=ends))
    assert solution.status == [Status.FLOATING]
    assert pf.residual(solution.u, solution.problem).abs().max() < 1e-8
    if not notched:
        assert relative_error(solution.von_mises, young[None] * 0.01) < (1e-6 if law.linear else 0.01)
    if "traction" in support:
        assert solution.u.sum((2, 3)).abs().max() < 1e-9
    if "traction" in support and law.linear:
        x, y = torch.arange(61.0) - 30, (4 - torch.arange(9.0))[:, None]
        assert abs((x * solution.u[0, 1] - y * solution.u[0, 0]).sum()) < 1e-7


@pytest.mark.filterwarnings("ignore:.*zero mean")
def test_a_free_block_under_compression_does_not_flip_over():
    ends = [Boundary("left", traction=(0.1, 0)), Boundary("right", traction=(-0.1, 0))]
    u = pf.solve(pf.Problem(pf.NeoHookean(0.0, 1.0), shape=(9, 11), boundaries=ends)).u
    stretch = (4.01**0.5 - 0.1) / 2  # the root of stretch - 1 / stretch = -0.1
    assert relative_error(u[0, 0], (stretch - 1) * (torch.arange(11.0) - 5).expand(9, -1)) < 1e-6


def test_balanced_forces_with_a_moment_are_refused():
    couple = [Boundary("left", traction=(0, 1)), Boundary("right", traction=(0, -1))]
    with pytest.raises(pf.InputError, match="balance its loads"):
        pf.solve(pf.Problem(pf.LinearElastic(1.0, 1.0), shape=(5, 9), boundaries=couple))
    with pytest.raises(pf.InputError, match="balance its loads"):
        pf.solve(pf.Problem(pf.Diffusion(1.0), shape=(5, 9), source=0.12501, boundaries=[Boundary("left", flux=-1)]))


def test_a_periodic_cell_with_a_balanced_source():
    cell = pf.Problem(
        pf.Diffusion(1.0),
        shape=(5, 65),
        spacing=1 / 64,
        periodic=pf.Periodic(),
        source=lambda x, y: (2 * np.pi * x).sin(),
    )
    with pytest.warns(pf.PixelfemWarning, match="zero mean"):
        u = pf.solve(cell).u[0, 0, 0]
    assert relative_error(u, (torch.arange(65.0) * np.pi / 32).sin() / (2 * np.pi) ** 2) < 1e-3


@pytest.mark.parametrize("where", ["right", ((8, 0), (8, 4)), lambda x, y: x == 8])
def test_a_force_on_a_line_is_a_uniform_traction(where):
    ends = [Boundary("left", ux=0), Boundary((0, 0), uy=0), Boundary(where, "end", force=(2, 0))]
    solution = pf.solve(pf.Problem(pf.LinearElastic(1.0, 1.0), shape=(5, 9), boundaries=ends))
    assert relative_error(solution.stress[0, 0, 0], torch.full((4, 8), 0.5)) < 1e-7
    assert solution.flow["end"].tolist() == [[2, 0]]


def test_a_force_inside_the_body_and_on_a_polygons_edge():
    material, clamp = pf.LinearElastic(1.0, 1.0), Boundary("left", ux=0, uy=0)
    inner = pf.Problem(material, shape=(5, 9), boundaries=[clamp, Boundary(((4, 0), (4, 4)), force=(4, 0))])
    assert inner.load[0, 0, :, 4].tolist() == [0.5, 1, 1, 1, 0.5]
    loads = [
        pf.Problem.from_polygon([(0, 0), (4, 0), (0, 3)], material, {1: condition}).load
        for condition in ({"force": (5, 10)}, {"traction": (1, 2)})
    ]
    torch.testing.assert_close(*loads)


def plate_with(*boundaries):
    conductivity = np.zeros((40, 100))
    conductivity[10:30, 1:80] = conductivity[10, 0] = 1
    return pf.Problem(pf.Diffusion(conductivity), boundaries=boundaries)


@pytest.mark.parametrize(
    "boundary",
    [
        Boundary(((10, 30), (80, 33)), value=1),
        Boundary(((10, 30), (80, 26)), flux=1),
        Boundary(lambda x, y: (y - 30 - (x - 70).abs() / 4).abs() < 1, value=1),
        Boundary("left", value=1),
    ],
)
def test_a_boundary_that_mostly_misses_the_body_warns(boundary):
    with pytest.warns(pf.PixelfemWarning, match="mostly"):
        plate_with(boundary)


def test_a_patch_or_a_line_on_the_body_does_not_warn(recwarn):
    plate_with(Boundary(((5, 30), (85, 30)), flux=1), Boundary(lambda x, y: (x > 78) & (y < 20), value=0))
    assert not recwarn


def test_a_far_origin_and_an_offset_hide_nothing_in_float32():
    ones, sides = torch.ones(4, 8), [Boundary(((1e7 + 2.0, 0), (1e7 + 2.0, 1)), value=1)]
    assert pf.Problem(pf.Diffusion(ones), spacing=0.25, origin=(1e7, 0), boundaries=sides).fixed.sum() == 5
    with pytest.raises(pf.InputError, match="different values"):
        pf.Problem(
            pf.Diffusion(ones.double()),
            boundaries=[Boundary("left", name, value=1e8 + len(name)) for name in ("a", "bb")],
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pf.effective(pf.Diffusion(torch.ones(3, 3)), poisson=0.3), "poisson is for an image"),
        (lambda: pf.effective(pf.Diffusion(torch.ones(3, 3)), threshold=1), "threshold is for an image"),
        (lambda: pf.effective(pf.LinearElastic(torch.ones(3, 3), 1), plane="stress"), "plane is for an image"),
        (lambda: pf.effective(np.ones((3, 3)), {1: 1}, plane="stress"), "give Poisson's ratio"),
        (lambda: pf.load_model("diffusion", network=torch.nn.Linear(1, 1)), "needs no module"),
        (lambda: pf.io.read_image(np.ones((3, 3)), channel=1), "no channel 1"),
        (lambda: pf.Problem(pf.Diffusion(1.0), shape=(3, 3), origin=(0, 0, 1)), "origin"),
        (
            lambda: pf.Problem.concatenate([pf.Problem(pf.Diffusion(1), shape=(2, 2), origin=(0, y)) for y in (0, 1)]),
            "origin",
        ),
    ],
)
def test_an_argument_that_would_be_dropped_is_refused(call, message):
    with pytest.raises(pf.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: pf.Periodic((0, 1), y=False),
        lambda: pf.solve(pf.datasets.l_shape(), method="direct", max_iterations=3),
        lambda: pf.Problem(pf.LinearElastic(1, 1), shape=(3, 3), boundaries=[Boundary("top", ux=0, traction=(1, 0))]),
    ],
)
def test_an_argument_without_effect_warns(call):
    with pytest.warns(pf.PixelfemWarning, match="no effect|moves nothing"):
        call()


def by_determinant(F, lam, mu):
    J = torch.linalg.det(F)
    return mu / 2 * (torch.linalg.matrix_norm(F) ** 2 - 2) - mu * torch.logdet(F) + lam / 2 * (J - 1) ** 2


def by_stretches(stretches, lam, mu):
    J = stretches.prod(-1)
    return mu / 2 * (stretches.square().sum(-1) - 2) - mu * J.log() + lam / 2 * (J - 1) ** 2


def by_eigenvectors(F, lam, mu):
    values, vectors = torch.linalg.eigh(F.mT @ F)
    stretch = vectors @ torch.diag_embed(values.sqrt()) @ vectors.mT
    J = values.prod(-1).sqrt()
    return mu / 2 * (stretch.square().sum((-1, -2)) - 2) - mu * J.log() + lam / 2 * (J - 1) ** 2


@pytest.mark.parametrize(
    "density",
    [
        by_determinant,
        lambda F, lam, mu: by_stretches(torch.linalg.svdvals(F), lam, mu),
        lambda F, lam, mu: by_stretches(torch.linalg.eigvalsh(F.mT @ F).sqrt(), lam, mu),
        by_eigenvectors,
    ],
    ids=["det", "svdvals", "eigvalsh", "eigh"],
)
@pytest.mark.parametrize("is_dilation", [False, True])
def test_a_law_written_with_torch_linalg_is_the_built_in_one(density, is_dilation):
    """Under a dilation the two stretches stay equal, so the solution itself is a singular point."""
    ends = [Boundary("left", ux=0, uy=0), Boundary("right", ux=1.0)]
    if is_dilation:
        ends = [
            Boundary(side, ux=lambda x, y: x / 4, uy=lambda x, y: y / 4) for side in ("left", "right", "top", "bottom")
        ]
    found = []
    for law in (lambda lam, mu: pf.Hyperelastic(density, lam=lam, mu=mu), pf.NeoHookean):
        mu = torch.ones(4, 4, dtype=torch.float64, requires_grad=True)
        flow = pf.solve(pf.Problem(law(5.0, mu), boundaries=ends)).flow["right"][0, 0]
        found.append([flow, *torch.autograd.grad(flow, mu)])
    torch.testing.assert_close(*found, rtol=1e-6, atol=1e-7)
