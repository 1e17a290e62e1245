"""Identities that hold for any field: rigid motions, symmetry and flux balance."""

import math
from dataclasses import replace
from itertools import combinations

import pytest
import torch
from helpers import LAWS, SPACING, STEPS, every_law, make_case, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st

import pixelfem as pf
from pixelfem.ops import reference

shapes = st.tuples(st.integers(1, 3), st.integers(2, 12), st.integers(2, 40))
seeds = st.integers(0, 2**31)


def with_holes(law, kernel, shape, seed):
    torch.manual_seed(seed)
    case = make_case(law, kernel, shape, size=0.03)
    solid = torch.rand(case.tensors[-1].shape[1:]) < 0.8
    solid.view(-1)[0] = True
    for field in case.form.split(case.tensors)[2]:
        field *= solid
    return case


def positions(case):
    u = case.tensors[0]
    return torch.stack(
        pf.Grid.checked(u.shape[2:], STEPS[: u.dim() - 2] if case.form.law.suffix else SPACING).coordinates(u)
    )


def times(matrix, field):
    return torch.einsum("ij,bj...->bi...", matrix, field)


@every_law
@given(shapes, seeds, st.floats(-math.pi, math.pi), st.floats(-10, 10))
def test_rigid_motions_change_no_energy(law, shape, seed, angle, shift):
    case = with_holes(law, "energy", shape, seed)
    (u, *coefficients), x = case.tensors, positions(case)[None]
    moved, spin = u + shift, angle * torch.rand(2 * [u.shape[1]], dtype=u.dtype)
    if not LAWS[law].linear:
        # Cayley's rotation, since torch's exponential is orthogonal to 1e-11 only.
        unit = torch.eye(len(spin), dtype=u.dtype)
        moved = times(torch.linalg.solve(unit - spin + spin.T, unit + spin - spin.T), moved + x) - x
    elif u.shape[1] > 1:
        moved = moved + times(spin - spin.T, x)
    assert relative_error(case(moved, *coefficients), case()) < 1e-10


@every_law
@given(shapes, seeds)
def test_forces_and_moments_balance(law, shape, seed):
    case = with_holes(law, "residual", shape, seed)
    force, u = case().flatten(2), case.tensors[0]
    assert force.sum(2).abs().max() < 1e-13 * force.abs().sum()
    if u.shape[1] > 1:
        moment = (positions(case) + (0 if LAWS[law].linear else u)).flatten(-u.dim() + 2) @ force.mT
        assert (moment - moment.mT).abs().max() < 1e-12 * force.abs().sum()


@every_law
@given(shapes, seeds)
def test_tangent_is_symmetric(law, shape, seed):
    case = with_holes(law, "tangent", shape, seed)
    u, v, *coefficients = case.tensors
    w = torch.randn_like(v)
    assert abs(((w * case()).sum() - (v * case(u, w, *coefficients)).sum()) / (w * case()).abs().sum()) < 1e-13


@pytest.mark.parametrize("law", [name for name in LAWS if "anisotropic" not in name])
@settings(max_examples=15)
@given(shapes, seeds)
def test_mirrors_commute_with_the_residual(law, shape, seed):
    """The plane of a mirror is normal to one direction, or diagonal between two."""
    case = with_holes(law, "residual", shape, seed)
    (u, *coefficients), ndim = case.tensors, LAWS[law].ndim
    for normal in [*combinations(range(ndim), 1), *combinations(range(ndim), 2)]:
        order = [normal[::-1][normal.index(d)] if d in normal else d for d in range(ndim)]
        # x runs along its axis, and y and z against theirs.
        signs = [-1 if d in normal and (len(normal) == 1 or 0 in normal) else 1 for d in range(ndim)]
        matrix = u.new_tensor(signs).diag()[order] if u.shape[1] > 1 else u.new_ones(1, 1)

        def moved(field, normal=normal):
            return field.flip(-1 - normal[0]) if len(normal) == 1 else field.transpose(-1 - normal[0], -1 - normal[1])

        form = replace(case.form, parameters=([STEPS[d] for d in order],)) if LAWS[law].suffix else case.form
        found = case._replace(form=form)(times(matrix, moved(u)), *map(moved, coefficients))
        assert relative_error(found, times(matrix, moved(case()))) < 1e-12


@pytest.mark.parametrize("shape", [(4, 6), (4, 5, 6)])
@pytest.mark.parametrize("law", ["elasticity", "neo_hookean"])
def test_the_reference_passes_the_patch_test(shape, law):
    """A uniform gradient leaves no force inside, and the closed form's stress on each side."""
    ndim, one = len(shape), torch.ones(1, *(size - 1 for size in shape), dtype=torch.float64)
    grid, eye = pf.Grid.checked(shape, STEPS[:ndim]), torch.eye(ndim, dtype=torch.float64)
    h = 0.1 * torch.randn_like(eye)
    u = times(h, torch.stack(grid.coordinates(one))[None])
    force = getattr(reference, f"{law}_residual")(u, 3 * one, 2 * one, grid.spacing)[0]
    j, turned = (eye + h).det(), (eye + h).inverse().T
    stress = (
        3 * h.trace() * eye + 2 * (h + h.T)
        if law == "elasticity"
        else 3 * (j * j - j) * turned + 2 * (eye + h - turned)
    )
    assert force[:, *[slice(1, -1)] * ndim].abs().max() < 1e-14
    for d, side in enumerate(grid.sides[1::2]):
        area = math.prod(grid.lengths) / grid.lengths[d]
        assert relative_error(force[grid.side(side)].flatten(1).sum(1), area * stress[:, d]) < 1e-13
