"""A problem keeps what it was given, in any of the shapes and precisions that users have."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import relative_error

import pixelfem as pf
from pixelfem import Boundary


def arguments(seed, kind):
    """Arrays or tensors, for every argument of a solid that takes one."""
    random = np.random.default_rng(seed)
    cells, nodes = (4, 6), (5, 7)
    shapes = {"lam": cells, "mu": cells, "source": (2, *cells), "strain": nodes, "ux": nodes, "traction": (2, *nodes)}
    return {name: kind(random.uniform(0.5, 1.5, shape)) for name, shape in shapes.items()} | {"point": [6.0, 4.0]}


def solid(lam, mu, source, strain, ux, traction, point):
    sides = [Boundary("left", ux=ux, uy=0), Boundary("top", traction=traction), Boundary(point, "tip", force=(1, 0))]
    options = {"source": source, "thermal_strain": strain, "element": "enhanced"}
    return pf.Problem(pf.LinearElastic(lam, mu), boundaries=sides, **options), sides


@pytest.mark.filterwarnings("ignore::pixelfem.errors.PixelfemWarning")
@pytest.mark.parametrize("kind", [np.asarray, torch.from_numpy])
@pytest.mark.parametrize("name", list(arguments(0, np.asarray)))
def test_changing_an_argument_afterwards_changes_nothing(name, kind, other_seeds):
    given = arguments(other_seeds, kind)
    problem, sides = solid(**given)
    untouched, _ = solid(**arguments(other_seeds, kind))
    if name == "point":
        given[name][1] = 0.0
    else:
        np.asarray(given[name])[...] *= 3  # torch does not count this as a change
    sides.pop()
    assert torch.equal(pf.solve(problem).u, pf.solve(untouched).u)
    found, expected = (pf.check_mesh(one, grids=2).peak["u"].values for one in (problem, untouched))
    assert torch.equal(found, expected)


def test_check_mesh_refuses_a_function_that_has_changed():
    rate = [1.0]
    problem = pf.Problem(
        pf.Diffusion(1.0), shape=(5, 5), source=lambda x, y: rate[0] * x, boundaries=[Boundary("left", value=0)]
    )
    rate[0] = 2.0
    with pytest.raises(pf.InputError, match="function"):
        pf.check_mesh(problem)


def test_a_gradient_to_a_tensor_that_has_moved_on_warns():
    conductivity = torch.ones(3, 4, dtype=torch.float64, requires_grad=True)
    problem = pf.Problem(pf.Diffusion(conductivity), boundaries=[Boundary("left", value=0)], source=1)
    with torch.no_grad():
        conductivity += 1
    with pytest.warns(pf.PixelfemWarning, match="build the problem again"):
        pf.solve(problem).u.sum().backward()


@pytest.mark.parametrize("law", [pf.LinearElastic, pf.NeoHookean])
@pytest.mark.parametrize(("dtype", "other"), [(torch.float32, torch.float64), (torch.float64, torch.float32)])
def test_the_modulus_sets_the_precision_and_a_field_may_have_either(law, dtype, other):
    problem = pf.Problem(law.from_young(torch.rand(3, 4, dtype=dtype) + 1, 0.3), source=(0, 1))
    assert problem.values.dtype == dtype
    u = (0.01 * torch.randn(1, 2, 4, 5)).to(other).requires_grad_()
    assert relative_error(pf.residual(u, problem), pf.residual(u.to(dtype), problem)) < 1e-5
    assert relative_error(torch.autograd.grad(pf.energy(u, problem).sum(), u)[0], pf.residual(u, problem)) < 1e-5


def test_nodal_amounts_have_the_shape_of_a_solution():
    """u = x + 2 y is held on two sides of a plate without a source, and a nodal source is integrated exactly."""
    y, x = torch.meshgrid(torch.arange(3.0, -1, -1), torch.arange(5.0), indexing="ij")
    u = (x + 2 * y).double()[None, None]
    sides = [Boundary(side, value=u) for side in ("left", "right", "top", "bottom")]
    assert relative_error(pf.solve(pf.Problem(pf.Diffusion(1.0), shape=(4, 5), boundaries=sides)).u, u) < 1e-9
    load = pf.Problem(pf.Diffusion(1.0), shape=(4, 5), source=u).load
    assert [float(load.sum()), float((load * x).sum())] == pytest.approx([12 * (2 + 3), 3 * 64 / 3 + 8 * 9])
    pulled = pf.Problem(
        pf.LinearElastic(1, 1), shape=(4, 5), boundaries=[Boundary("top", traction=u.repeat(1, 2, 1, 1))]
    )
    assert pulled.load.sum((2, 3))[0].tolist() == pytest.approx([4 * (2 + 6)] * 2)


@pytest.mark.parametrize(
    ("attempt", "wanted", "misleading"),
    [
        (lambda: pf.effective(np.ones((4, 4)), {1: [1.0, 2.0, 3.0]}), "one number", "quotes"),
        (
            lambda: pf.Problem(
                pf.Diffusion(torch.ones(3, 4, 5)), boundaries=[Boundary(lambda x, y, z: z == 0, value=0)]
            ),
            "a volume needs a batch axis",
            "positional",
        ),
        (lambda: pf.effective(np.ones((4, 4)), {1: lambda grey: grey}), "function", "comma"),
        (
            lambda: pf.Problem(pf.LinearElastic(1, torch.ones(4, 4, 4)), boundaries=[Boundary("left", uz=0)]),
            "a volume needs a batch axis",
            "comma",
        ),
    ],
)
def test_a_message_points_at_the_cause(attempt, wanted, misleading):
    with pytest.raises(pf.InputError, match=wanted) as caught:
        attempt()
    assert misleading not in str(caught.value)


def test_warnings_survive_threads(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).random((12, 12)) < 0.8)
    with warnings.catch_warnings(record=True, action="always") as said, ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: pf.effective(tmp_path / "a.npy", {1: 1.0, 0: 0.1}), range(16)))
        list(pool.map(lambda _: pf.effective(np.array([[1, 0, 1]] * 3), {1: 1.0}), range(16)))
    assert sum("percolates" in str(one.message) for one in said) == 16
