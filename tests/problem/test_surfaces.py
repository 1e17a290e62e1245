"""What counts as the surface of a body: no periodic side, and no face whose value is prescribed."""

import numpy as np
import pytest
import torch
from helpers import relative_error

import pixelfem as pf
from pixelfem import Boundary

LOADS = {
    "convection": (pf.Diffusion, {"convection": (0.7, 2.0), "flux": 0.3}),
    "pressure": (lambda field: pf.LinearElastic(field, field), {"pressure": 0.4}),
}


def wrapped(field, ndim):
    """Nodes of a torus, with the first layers repeated at the ends."""
    return np.pad(field, [(0, 0)] * (field.ndim - ndim) + [(0, 1)] * ndim, "wrap")


def solved_cell(fill, load, smooth):
    law, amounts = LOADS[load]
    axes, ndim = tuple(range(fill.ndim)), fill.ndim
    walls = np.any([np.roll(fill < 1, shift, axes) for shift in np.ndindex((2,) * ndim)], 0)
    inside = torch.from_numpy(1.0 * (fill > 0))[None]
    problem = pf.Problem(
        law(inside),
        spacing=(0.5, 0.8, 0.6)[:ndim],
        shape=[size + 1 for size in fill.shape],
        periodic=pf.Periodic(),
        fill=torch.from_numpy(fill)[None] if smooth else None,
        boundaries=[Boundary(torch.from_numpy(wrapped(walls, ndim))[None], "walls", **amounts)],
        source=1.0 if load == "convection" else None,
    )
    return pf.solve(problem, 1e-11)


@pytest.mark.filterwarnings("ignore:.*without supports")
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("load", list(LOADS))
@pytest.mark.parametrize("shape", [(9, 11), (1, 8, 9), (6, 7, 6)])
def test_a_cell_with_loads_on_its_pores_may_start_anywhere(shape, load, smooth, other_seeds):
    random, axes = np.random.default_rng(other_seeds), tuple(range(len(shape)))
    fill = np.ones(shape)
    fill[tuple(slice(1, 4) if size > 1 else slice(None) for size in shape)] = 0
    if smooth:
        fill[..., 1:4, 1] = np.where(fill[..., 1:4, 1] == 0, random.uniform(0.3, 0.7), 1)
    first = solved_cell(fill, load, smooth)
    name, field = ("flux", first.flux) if load == "convection" else ("von_mises", first.von_mises)
    # The first three put the pore's walls on the cell's sides.
    for shift in [*([step] * len(shape) for step in (-1, -2, -4)), random.integers(0, 9, len(shape))]:
        rolled = solved_cell(np.roll(fill, shift, axes), load, smooth)
        assert (
            relative_error(getattr(rolled, name), field.roll(list(shift), [axis - len(shape) for axis in axes])) < 1e-6
        )
        torch.testing.assert_close(rolled.flow["walls"], first.flow["walls"], atol=1e-7, rtol=1e-6)
        torch.testing.assert_close(rolled._peak(name).value, first._peak(name).value, atol=0, rtol=1e-5)


def test_a_periodic_side_is_no_surface():
    """A strip of 6 x 3 that goes on along x has two faces of 6."""
    everywhere = Boundary(lambda x, y: x >= 0, "air", convection=(2.0, 1.0))
    options = {"shape": (4, 7), "periodic": pf.Periodic(y=False), "source": 1.0}
    u = pf.solve(pf.Problem(pf.Diffusion(1.0), boundaries=[everywhere], **options)).u
    assert u[0, 0, 0].tolist() == pytest.approx([1 + 18 / (2 * 12)] * 7)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_held_face_does_not_also_convect(ndim):
    air = Boundary(lambda *at: at[0] >= 0, "air", convection=(1e-3, 25.0))
    block = pf.Problem(pf.Diffusion(1e4), shape=(5,) * ndim, boundaries=[air, Boundary("bottom", value=60)])
    area = (2 * ndim - 1) * 4 ** (ndim - 1)
    flow = pf.solve(block, 1e-12).flow
    assert [float(flow["bottom"]), float(flow["air"])] == pytest.approx([0.035 * area, -0.035 * area], rel=1e-4)


def test_a_load_that_lies_wholly_on_a_held_face_warns():
    with pytest.warns(pf.PixelfemWarning, match="has no effect"):
        pf.Problem(
            pf.Diffusion(1.0), shape=(4, 4), boundaries=[Boundary("left", "in", flux=1), Boundary("left", value=0)]
        )
