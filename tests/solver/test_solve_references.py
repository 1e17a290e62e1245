"""Published solutions, and values computed independently with the same elements."""

import numpy as np
import pytest
import torch
from PIL import Image

import pixelfem as pf
from pixelfem import Boundary
from pixelfem.grid.grid import coordinates
from pixelfem.grid.masks import sum_to_nodes

ACROSS = [Boundary("left", value=1), Boundary("right", value=0)]


@pytest.mark.parametrize(("name", "physics"), [("linear", "linear-elasticity"), ("neo-hookean", "neo-hookean")])
def test_deal_ii_fields(reference_data, name, physics):
    u = pf.solve(pf.read_problem(reference_data / f"paper/{name}-features.npy", physics)).u
    labels = np.load(reference_data / f"paper/{name}-labels.npy").transpose(0, 3, 1, 2)
    assert np.abs(u.numpy() - (2 * labels - 1)).max() < 2e-6


def test_deal_ii_reactions():
    lifted = pf.solve(pf.datasets.l_shape()).flow["bottom"][:, 1]
    np.testing.assert_allclose(lifted, -0.578464 * np.array([0.01, 0.02, 0.03]), rtol=1e-5)
    pulled = pf.solve(pf.datasets.load_path()).flow["left"][[0, 14, 29], 0]
    np.testing.assert_allclose(pulled, [-0.920359, -10.7676, -17.9468], rtol=1e-5)


@pytest.mark.parametrize(("n", "expected"), [(10, 17.953960), (40, 18.213653), (160, 18.251261)])
def test_nafems_t4(n, expected):
    boundaries = [
        Boundary("bottom", value=100),
        Boundary("right", convection=(750, 0)),
        Boundary("top", convection=(750, 0)),
    ]
    solution = pf.solve(
        pf.Problem(pf.Diffusion(52), shape=(n + 1, 6 * n // 10 + 1), spacing=1 / n, boundaries=boundaries)
    )
    assert float(solution.u[0, 0, n - n // 5, -1]) == pytest.approx(expected, abs=2e-6)
    assert abs(float(sum(solution.flow.values()))) < 1e-6 * float(solution.flow["bottom"])


@pytest.mark.parametrize(
    ("n", "from_table", "from_series"), [(8, 0.228, None), (32, 0.060, 0.0136), (128, 0.049, 0.00085)]
)
def test_iso_10211_case_1(n, from_table, from_series):
    boundaries = [Boundary("top", value=20), Boundary("left", value=0), Boundary("bottom", value=0)]
    u = pf.solve(pf.Problem(pf.Diffusion(1), shape=(n + 1, n // 2 + 1), boundaries=boundaries)).u[0, 0].numpy()
    found = u[n // 8 : n : n // 8, n // 8 :: n // 8]
    x, y, k = np.arange(1, 5) / 8, np.arange(7, 0, -1)[:, None] / 8, np.pi * np.arange(1, 200, 2)[:, None, None]
    series = (80 * np.sin(k * x) * np.sinh(k * y) / (k * np.sinh(k))).sum(0)
    assert np.abs(found - series.round(1)).max() == pytest.approx(from_table, abs=5e-4)
    assert from_series is None or np.abs(found - series).max() == pytest.approx(from_series, rel=0.01)


@pytest.mark.parametrize(("n", "expected"), [(32, 0.21282626), (64, 0.21368858), (128, 0.21394929), (256, 0.21403239)])
def test_l_shaped_membrane(n, expected):
    inside = torch.ones(n, n, dtype=torch.float64)
    inside[n // 2 :, n // 2 :] = 0
    problem = pf.Problem(
        pf.Diffusion(inside), spacing=2 / n, source=1, boundaries=[Boundary(sum_to_nodes(inside) < 4, value=0)]
    )
    assert 2 * float(pf.solve(problem).stored_energy) == pytest.approx(expected, abs=1e-8)


def cell(n, kind):
    conductivity = torch.ones(n, n, dtype=torch.float64)
    if kind == "inclusion":
        conductivity[n // 4 : -n // 4, n // 4 : -n // 4] = 10
    else:
        conductivity[: n // 2, : n // 2] = conductivity[n // 2 :, n // 2 :] = 10
    return pf.Diffusion(conductivity)


@pytest.mark.parametrize(
    ("kind", "n", "expected"),
    [
        ("inclusion", 32, 1.54624663),
        ("inclusion", 64, 1.54495796),
        ("inclusion", 128, 1.54448817),
        ("checkerboard", 32, 3.32318686),
        ("checkerboard", 64, 3.25496829),
        ("checkerboard", 128, 3.21592654),
    ],
)
def test_periodic_cells(kind, n, expected):
    flux = pf.solve(pf.Problem(cell(n, kind), spacing=1 / n, periodic=pf.Periodic((1, 0))), 1e-10).flux
    assert -float(flux[0, 0].mean()) == pytest.approx(expected, abs=1e-8)
    between_sides = pf.Problem(cell(n if kind == "inclusion" else n // 2, kind), boundaries=ACROSS)
    assert float(pf.solve(between_sides, 1e-10).flow["left"]) == pytest.approx(expected, abs=1e-8)


def test_mbb_beam():
    material = pf.LinearElastic.from_young(1e-9 + 0.5**3 * (1 - 1e-9), 0.3, "stress")
    boundaries = [Boundary("left", ux=0), Boundary((60, 0), uy=0), Boundary((0, 20), force=(0, -1))]
    problem = pf.Problem(material, shape=(21, 61), boundaries=boundaries)
    assert float((problem.load * pf.solve(problem).u).sum()) == pytest.approx(1007.022101, abs=2e-6)


@pytest.mark.filterwarnings("ignore::pixelfem.errors.PixelfemWarning")
@pytest.mark.parametrize(
    ("name", "value", "absent", "weak"),
    [
        ("berea_z200", 255, 0.36387682, 0.37038578),
        ("berea_z200", 0, 0, 0.0032509145),
        ("ketton_z128", 255, 0.41925936, 0.43133439),
        ("ketton_z128", 0, 0, 0.0031311288),
        ("ggg40_z50", 182, 0.78898188, 0.78945783),
        ("ggg40_z50", 87, 0, 0.0013144788),
        ("electrode_z128", 0, 0.052311997, 0.064510183),
        ("electrode_z128", 85, 0, 0.0036790970),
        ("electrode_z128", 170, 0, 0.0020620872),
        ("chfem-2d/100x100", 0, 0.82193001, 0.82226381),
        ("chfem-2d/100x100", 255, 0, 0.0012202466),
    ],
)
def test_microstructures(reference_data, name, value, absent, weak):
    phase = np.array(Image.open(reference_data / f"microstructures/{name}.png")) == value
    material = pf.Diffusion(np.stack([np.where(phase, 1.0, rest) for rest in (0, 1e-3)]))
    fixed = torch.zeros(1, 1, phase.shape[0] + 1, phase.shape[1] + 1, dtype=torch.bool)
    fixed[..., [0, -1]] = True
    solution = pf.solve(pf.Problem(material, fixed, (torch.arange(fixed.shape[3]) == 0).double().expand_as(fixed)))
    assert "direct" not in solution.method
    found = solution.reactions[..., 0].sum((1, 2))
    assert float(found[0]) == pytest.approx(absent, rel=1e-6, abs=0 if absent else 1e-7)
    assert float(found[1]) == pytest.approx(weak, rel=1e-6)


def test_chfem_periodic_stiffness(reference_data):
    disc = np.array(Image.open(reference_data / "microstructures/chfem-2d/100x100.png")) == 255
    material = pf.LinearElastic.from_young(np.where(disc, 10.0, 1.0), np.where(disc, 0.1, 0.3))
    strains = [[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 0.5], [0.5, 0]]]
    stress = pf.solve(pf.Problem(material, periodic=pf.Periodic(strains))).stress.mean((3, 4))
    found = [stress[0, 0, 0], stress[1, 1, 1], stress[0, 1, 1], stress[2, 0, 1]]
    np.testing.assert_allclose(found, [1.51087471, 1.51087471, 0.63429760, 0.44485159], atol=2e-8, rtol=0)


def mnist_density(F, young):
    mu, lam = young / 2.6, young * 0.3 / (1.3 * 0.4)
    J = F[..., 0, 0] * F[..., 1, 1] - F[..., 0, 1] * F[..., 1, 0]
    return mu / 2 * (F.square().sum((-2, -1)) - 2 - 2 * J.log()) + lam / 2 * ((J**2 - 1) / 2 - J.log())


@pytest.mark.parametrize(
    ("refinement", "expected"),
    [
        (
            1,
            [
                154.88257,
                171.95807,
                141.64685,
                178.67872,
                158.54487,
                145.56418,
                162.47866,
                147.75171,
                141.29817,
                173.12360,
            ],
        ),
        (
            2,
            [
                153.00879,
                170.10716,
                140.54003,
                177.21343,
                156.81574,
                144.44799,
                160.47280,
                146.45516,
                140.03935,
                170.79202,
            ],
        ),
    ],
)
def test_mechanical_mnist(reference_data, refinement, expected):
    bitmaps = np.stack([np.loadtxt(reference_data / f"mechanical-mnist/test_data_{i}.txt") for i in range(10)])
    young = (1 + 99 * bitmaps / 255).repeat(refinement, 1).repeat(refinement, 2)
    boundaries = [Boundary("bottom", ux=0, uy=0), Boundary("top", ux=0, uy=14)]
    problem = pf.Problem(pf.Hyperelastic(mnist_density, young=young), spacing=1 / refinement, boundaries=boundaries)
    np.testing.assert_allclose(pf.solve(problem).stored_energy, expected, atol=1e-5, rtol=0)


def exact_field(x, y):
    return 0.05 * torch.stack([torch.sin(2 * x + y) * torch.exp(y), torch.cos(3 * y) * (1 + x * x)])


def derivatives(field, x, y):
    return list(torch.autograd.grad(field.sum(), (x, y), create_graph=True))


@pytest.mark.parametrize("law", [pf.Diffusion, pf.LinearElastic, pf.NeoHookean])
def test_manufactured_solutions_converge_at_orders_2_and_1(law):
    errors, sizes = [], (16, 32, 64)
    for n in sizes:
        x, y = coordinates((n + 1, n + 1), 1 / n, torch.zeros((), dtype=torch.float64))
        values = exact_field(x, y)[None, : law.components]
        x, y = (x[1:, :-1] + 0.5 / n).requires_grad_(), (y[1:, :-1] + 0.5 / n).requires_grad_()
        gradient = [part for component in exact_field(x, y)[: law.components] for part in derivatives(component, x, y)]
        material = law(*[1 + x * y] * law.components)
        flux = material.flux(gradient)
        source = [
            -(derivatives(flux[i], x, y)[0] + derivatives(flux[i + 1], x, y)[1]).detach()
            for i in range(0, len(flux), 2)
        ]
        rim = (sum_to_nodes(torch.ones(n, n)) < 4).expand_as(values)
        problem = pf.Problem(material, rim, values, spacing=1 / n, source=source if len(source) == 2 else source[0])
        u = pf.solve(problem.detach(), 1e-11).u
        along_top_edges = (
            u[0, 0, :-1, 1:] - u[0, 0, :-1, :-1]
        ) * n  # away from the centres, where it is superconvergent
        errors.append(
            [float(part.detach().square().mean().sqrt()) for part in (u - values, along_top_edges - gradient[0])]
        )
    orders = -np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    np.testing.assert_allclose(orders, [2, 1], atol=0.1)
