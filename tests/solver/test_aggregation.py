"""The aggregation multigrid on every back end, against sparse LU and against what a preconditioner must be."""

import numpy as np
import pytest
import torch
from conftest import served_by_emulation
from helpers import relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import pixelfem as pf
from pixelfem import Boundary
from pixelfem.solver.anchoring import anchor
from pixelfem.solver.preconditioners import aggregation
from pixelfem.solver.preconditioners.aggregation import Aggregation
from pixelfem.solver.tangent import Tangent

pytestmark = pytest.mark.filterwarnings("ignore:.*nothing holds")


def grains(cells, weak, seed=0, width=1.2):
    noise = gaussian_filter(np.random.default_rng(seed).standard_normal(cells), width, mode="wrap")
    solid = noise > np.quantile(noise, 0.3)
    solid[..., 0] = solid[..., -1] = True
    return torch.from_numpy(np.where(solid, 1.0, weak))[None]


def material_of(law, modulus):
    return law(modulus) if law is pf.Diffusion else law.from_young(modulus, 0.3)


def pulled(law, modulus, by=0.05, **options):
    across = dict.fromkeys(["uy", "uz"][: modulus.dim() - 2], 0)
    ends = [{"value": 0}, {"value": 1}] if law is pf.Diffusion else [{"ux": 0, **across}, {"ux": by, **across}]
    sides = [Boundary(side, **end) for side, end in zip(("left", "right"), ends, strict=True)]
    return pf.Problem(material_of(law, modulus), boundaries=sides, **options)


def cell(law, modulus, wraps=(True, True, True), **options):
    ndim = modulus.dim() - 1
    gradient = 0.01 * torch.randn(1 if law is pf.Diffusion else ndim, ndim, dtype=torch.float64)
    periodic = pf.Periodic(gradient, **dict(zip("xyz"[:ndim], wraps, strict=False)))
    return pf.Problem(material_of(law, modulus), periodic=periodic, **options)


def agrees_with_lu(problem, most, device="cpu"):
    solution = pf.solve(problem.to(device), method="aggregation")
    exact = pf.solve(problem, 1e-10, method="direct")
    assert solution.method == ["aggregation"] * len(problem)
    assert solution.iterations.max() <= most
    assert relative_error(solution.stored_energy.cpu(), exact.stored_energy) < 1e-7
    held = ~exact.floating[:, None]
    assert relative_error(solution.u.cpu() * held, exact.u * held) < 1e-4


@pytest.mark.parametrize("law", [pf.Diffusion, pf.LinearElastic, pf.NeoHookean])
@pytest.mark.parametrize("cells", [(23, 34), (7, 6, 9)], ids=str)
def test_every_back_end_agrees_with_sparse_lu(device, law, cells):
    agrees_with_lu(pulled(law, grains(cells, 1e-3)), 25, device)


@pytest.mark.parametrize("law", [pf.Diffusion, pf.LinearElastic])
@pytest.mark.parametrize(("cells", "weak"), [((17, 22), 1e-10), ((5, 8, 7), 1e-2)], ids=str)
def test_every_back_end_on_a_periodic_cell(device, law, cells, weak):
    agrees_with_lu(cell(law, grains(cells, weak)), 35, device)


@pytest.mark.parametrize(
    ("device", "law", "side"),
    [("emulated-backwards", pf.Diffusion, 40), ("gpu", pf.Diffusion, 64), ("gpu", pf.LinearElastic, 64)],
    indirect=["device"],
)
def test_a_volume_whose_coarse_steps_take_several_blocks(device, law, side):
    """A step takes more than one block from 2048 cells on, and a cell has at most 8 voxels. The layers are serial."""
    modulus = torch.ones(1, side, side, side, dtype=torch.float64)
    modulus[..., side // 4 : side // 2] = 0.01
    material = law(modulus) if law is pf.Diffusion else law.from_young(modulus, 0.0)
    ends = [{"value": 0}, {"value": 1}] if law is pf.Diffusion else [{"ux": x, "uy": 0, "uz": 0} for x in (0, 1)]
    problem = pf.Problem(material, boundaries=[Boundary("left", **ends[0]), Boundary("right", **ends[1])])
    solution = pf.solve(problem.to(device), method="aggregation")
    assert float(solution.flow["right"][0, 0]) == pytest.approx(side / (0.75 + 25), rel=1e-6)
    assert solution.iterations <= (15 if law is pf.Diffusion else 30)


@settings(max_examples=40)
@given(
    st.sampled_from([pf.Diffusion, pf.LinearElastic]),
    st.tuples(st.integers(1, 40), st.integers(2, 40)) | st.tuples(*[st.integers(1, 9)] * 2, st.integers(2, 9)),
    st.sampled_from([0, 1, 1e-3]),
    st.sampled_from([None, (True, False, False), (True, True, False), (True, True, True)]),
    st.sampled_from([(1, 1, 1), (1, 1, 2.5), (2.5, 1, 1)]),
)
def test_any_grid_with_any_sides(law, cells, weak, wraps, spacing):
    torch.manual_seed(0)
    modulus, spacing = grains(cells, weak), spacing[-len(cells) :]
    options = {"spacing": spacing, "shape": [size + 1 for size in cells]}
    problem = cell(law, modulus, wraps, **options) if wraps else pulled(law, modulus, **options)
    solution = pf.solve(problem, method="aggregation")
    start, end = (pf.residual(u, problem).norm() for u in (torch.zeros_like(solution.u), solution.u))
    assert end <= 1e-8 * start + 1e-15
    assert solution.iterations <= (25 if law is pf.Diffusion else 70)


@pytest.mark.parametrize("law", [pf.Diffusion, pf.LinearElastic])
@pytest.mark.parametrize("cells", [(30, 41), (10, 9, 12)], ids=str)
@pytest.mark.parametrize("build", [pulled, cell])
def test_the_cycle_is_symmetric_and_positive(law, cells, build):
    anchoring = anchor(build(law, grains(cells, 0)))
    problem = anchoring.problem
    tangent = Tangent(problem, problem.zero_guess(), anchoring.robin)
    cycle = Aggregation(tangent).preconditioner(tangent)
    a, b = (tangent(torch.randn_like(problem.values) * problem.free) for _ in range(2))
    on_a, on_b = float((a * cycle(a)).sum()), float((b * cycle(b)).sum())
    assert min(on_a, on_b) > 0
    assert abs(float((a * cycle(b) - b * cycle(a)).sum())) < 1e-5 * (on_a * on_b) ** 0.5
    assert relative_error(cycle(3 * a - b), 3 * cycle(a) - cycle(b)) < 1e-3


@pytest.mark.parametrize("coefficient", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("cells", [(20, 50), (6, 7, 30)], ids=str)
def test_convection_alone_anchors(device, cells, coefficient):
    sides = [Boundary("left", flux=1), Boundary("right", "air", convection=(coefficient, 20))]
    solution = pf.solve(
        pf.Problem(pf.Diffusion(torch.ones(1, *cells).double()), boundaries=sides).to(device), method="aggregation"
    )
    assert float(solution.u.max()) == pytest.approx(20 + 1 / coefficient + cells[-1], rel=1e-7)
    assert solution.iterations <= 16


def test_sliding_supports_hold_one_component_only():
    sides = [
        Boundary("left", ux=0),
        Boundary("bottom", uy=0),
        Boundary("back", uz=0),
        Boundary("right", traction=(1, 0, 0)),
    ]
    solution = pf.solve(pf.Problem(pf.LinearElastic.from_young(10, 0.3), shape=(13, 14, 31), boundaries=sides))
    assert solution.u[0, :, 0, 0, -1].tolist() == pytest.approx([3.0, -0.39, -0.36], rel=1e-6)
    assert solution.iterations <= 20


def test_a_slender_beam_takes_few_iterations():
    sides = [Boundary("left", ux=0, uy=0, uz=0), Boundary("right", force=(0, -1e-3, 0))]
    solution = pf.solve(pf.Problem(pf.LinearElastic.from_young(1, 0.0), shape=(7, 7, 241), boundaries=sides))
    assert float(solution.u[0, 1].min()) == pytest.approx(-1e-3 * 240**3 / 3 / (6**4 / 12), rel=0.02)
    assert solution.iterations <= 50


def test_the_rigid_modes_turn_with_a_large_deformation(monkeypatch):
    counts, solve = [], Aggregation.solve
    monkeypatch.setattr(Aggregation, "solve", lambda *given: counts.append(found := solve(*given)) or found)
    sides = [Boundary("left", ux=0, uy=0), Boundary("right", force=(0, -0.01))]
    beam = pf.Problem(pf.NeoHookean.from_young(1, 0.3), shape=(9, 81), boundaries=sides)
    solution = pf.solve(beam, method="aggregation")
    assert solution.u[0, 1].min() < -30
    assert relative_error(solution.u, pf.solve(beam, method="direct").u) < 1e-6
    assert max(int(found.iterations) for found in counts) <= 40


def test_a_users_law_is_preconditioned_by_a_neo_hookean_one():
    def density(f, lam, mu):
        return mu / 2 * (f.square().sum((-1, -2)) - 3) - mu * f.det().log() + lam / 2 * (f.det() - 1) ** 2

    built_in = pulled(pf.NeoHookean, grains((3, 3, 5), 1e-2), 0.01)
    own = pf.Problem(pf.Hyperelastic(density, **built_in.material.coefficients), built_in.fixed, built_in.values)
    solution = pf.solve(own, method="multigrid", max_iterations=25)
    assert solution.method == ["aggregation"]
    assert relative_error(solution.u, pf.solve(built_in).u) < 1e-6


@pytest.mark.parametrize("law", [pf.Diffusion, pf.LinearElastic])
@pytest.mark.parametrize(("cells", "build"), [((130, 141), pulled), ((26, 27, 30), cell)], ids=["image", "volume"])
def test_bits_do_not_depend_on_threads(threads, law, cells, build):
    problem = build(law, grains(cells, 1e-3, width=3))
    fields = []
    for count in (1, 3):
        threads(count)
        fields.append(pf.solve(problem, 1e-4, method="aggregation").u)
    assert torch.equal(*fields)


@pytest.mark.parametrize("law", [pf.Diffusion, pf.LinearElastic, pf.NeoHookean])
def test_units_do_not_matter(law):
    modulus = grains((8, 9, 10), 1e-2)
    plain = pf.solve(pulled(law, modulus))
    for factor, spacing in [(210e9, 1e-6), (1e-40, 1e9)]:
        scaled = pf.solve(pulled(law, factor * modulus, 0.05 * spacing, spacing=spacing))
        assert abs(scaled.iterations - plain.iterations) <= 1
        assert relative_error(scaled.u / (1 if law is pf.Diffusion else spacing), plain.u) < 1e-6


@pytest.mark.parametrize("law", [pf.Diffusion, pf.LinearElastic])
def test_what_the_workspace_held_before_does_not_matter(law):
    problem = pulled(law, (grains((40, 50), 0) - (grains((40, 50), 0, seed=1) == 0).double()).clamp(min=0))
    clean = pf.solve(problem, method="aggregation")
    assert clean.floating.any()
    torch.use_deterministic_algorithms(True)  # which fills fresh memory with NaN
    try:
        assert torch.equal(pf.solve(problem, method="aggregation").u, clean.u)
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("least_hold", [aggregation._LEAST_HOLD_IN_FLOAT32, 0], ids=["foreseen", "after a breakdown"])
def test_a_periodic_cell_whose_pin_is_in_a_weak_phase(monkeypatch, least_hold):
    monkeypatch.setattr(aggregation, "_LEAST_HOLD_IN_FLOAT32", least_hold)
    modulus = grains((20, 20, 20), 1e-6)
    first_weak, first_stiff = (
        modulus.roll([-int(at) for at in torch.unravel_index(pick, modulus.shape)], (0, 1, 2, 3))
        for pick in (torch.nn.functional.max_pool3d(modulus, 3, 1, 1).argmin(), modulus.argmax())
    )
    stretch = pf.Periodic(torch.eye(3))
    weak, stiff = (
        pf.solve(pf.Problem(material_of(pf.LinearElastic, one), periodic=stretch), method="aggregation")
        for one in (first_weak, first_stiff)
    )
    assert weak.stored_energy.item() == pytest.approx(stiff.stored_energy.item(), rel=1e-9)
    assert weak.iterations < 2 * stiff.iterations


def test_each_image_gets_the_multigrid_that_suits_it():
    young = torch.cat([torch.ones(1, 48, 64).double(), grains((48, 64), 1e-6)])
    problem = pulled(pf.LinearElastic, young)
    solution = pf.solve(problem)
    assert solution.method == ["multigrid", "aggregation"]
    assert torch.equal(solution.u, torch.cat([pf.solve(one).u for one in problem]))
    assert pf.solve(problem[1], method="geometric").iterations > 2 * solution.iterations[1]
    with pytest.raises(pf.InputError, match="for images only"):
        pf.solve(pulled(pf.Diffusion, torch.ones(1, 3, 3, 3)), method="geometric")


def test_aggregation_takes_over_where_the_geometric_cycle_stalls():
    solution = pf.solve(pulled(pf.LinearElastic, grains((30, 34), 1e-6, width=0.8)), method="multigrid")
    assert solution.method == ["aggregation"]
    assert 60 < solution.iterations < 110


def test_an_iteration_takes_few_cuda_launches(emulated_kernels):
    problem = pulled(pf.LinearElastic, grains((12, 12, 14), 1e-3))
    emulated_kernels.run_threads_backwards(False)
    before = emulated_kernels.count_launches()
    with served_by_emulation():
        iterations = int(pf.solve(problem).iterations)
    assert 5 * iterations < emulated_kernels.count_launches() - before <= 20 * (iterations + 4)
