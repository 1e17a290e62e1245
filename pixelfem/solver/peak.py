"""The greatest stress or flux, recovered at the surface from a patch of elements.

An element's mean lies half an element below the surface, and a cut element's is noisy. So a cubic is fitted to each
component over the whole elements nearby, and evaluated on the surface (Zienkiewicz and Zhu).
"""

from collections.abc import Callable
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pixelfem._utils.tensors import moved, to_numpy
from pixelfem.errors import InputError
from pixelfem.grid.corners import REACH, has_corner
from pixelfem.grid.element import corners
from pixelfem.grid.grid import Grid, sign_of
from pixelfem.grid.masks import Floats, Indices, Mask, mean_to_nodes
from pixelfem.grid.partial import slopes_of
from pixelfem.solver.fields import SAME_MATERIAL, Fields, von_mises

# In elements: the radius of a patch, and of the bell that weights its members.
_REACH, _BELL = 5, 1.8
# A fit's highest degree, the members that it needs, and by how much it may magnify their noise.
_DEGREE, _MEMBERS_PER_TERM, _MOST_LEVERAGE = 3, 2, 12
# The elements with the largest values, around which the peak is sought.
_CANDIDATES = 64
# A cut element's weight is its fill to this power.
_DISTRUST = 12
# Of the peak. A fit that misses by less than the first is at no singularity, even in a corner. One that misses by more
# than the second is at one, such as a point load.
_SMOOTH, _ROUGH = 0.003, 0.15
# A cut element with this fill, and this many times the peak, is a neck that is thinner than the grid.
_NECK_FILL, _NECK_EXCESS = 0.05, 2.5
# A body is free of stress below these shares of the stress of its whole displacement, and of its thermal one.
_ROUNDING, _UNSOLVED = 1e-12, 1e-6
AT_A_SINGULARITY = (
    "sits at a singular corner, where it grows with every refinement, or at a detail that is too small for this grid; "
    "round the corner and use smooth boundaries, or refine"
)


class Peak(NamedTuple):
    """What `Solution.peak` returns.

    Attributes:
        value: [B], differentiable if the solution is.
        at: [B, d], in the undeformed body.
        singular: bool [B]: it sits at a singular corner, where it grows with every refinement, or at a detail that is
            too small for this grid. The value is then no property of the body.
    """

    value: Tensor
    at: Tensor
    singular: Tensor


def _largest_principal(parts: Tensor) -> Tensor:
    matrix = torch.diag_embed(parts[..., :3])
    for place, (i, j) in enumerate(list(combinations(range(3), 2))[: parts.shape[-1] - 3], 3):
        matrix[..., i, j] = matrix[..., j, i] = parts[..., place]
    return torch.linalg.eigvalsh(matrix.nan_to_num())[..., -1]


# From the components, along the last axis.
_MEASURES: dict[str, Callable[[Tensor], Tensor]] = {
    "flux": lambda parts: torch.linalg.vector_norm(parts, dim=-1),
    "von_mises": lambda parts: von_mises(list(parts[..., :3].unbind(-1)), list(parts[..., 3:].unbind(-1))),
    "principal": _largest_principal,
}


def _monomials(offsets: Floats, degree: int) -> Floats:
    powers = (
        axes for order in range(degree + 1) for axes in combinations_with_replacement(range(offsets.shape[1]), order)
    )
    return np.stack([offsets[:, list(axes)].prod(1) for axes in powers], 1)


def _is_alike(modulus: Floats, pressure: Floats, own: tuple[int, ...]) -> Mask:
    """The elements of a window that are of one's material. A jump in the thermal pressure parts two as well."""
    is_alike = (modulus < SAME_MATERIAL * modulus[own]) & (SAME_MATERIAL * modulus > modulus[own])
    within = np.where(is_alike, pressure, np.nan)
    step, kink = (
        max(np.nan_to_num(np.abs(np.diff(within, order, axis))).max(initial=0) for axis in range(within.ndim))
        for order in (1, 2)
    )
    has_jump = kink > 0.7 * step > _UNSOLVED * np.nanmax(np.abs(within))
    return is_alike & (np.abs(pressure - pressure[own]) < 0.7 * step) if has_jump else is_alike


class _Patch:
    """The elements around one that are of its material and hang together with it."""

    def __init__(self, centre: Indices, body: "_Body") -> None:
        from scipy.ndimage import label

        self.centre, start = centre, (centre - _REACH).clip(min=0)
        window, own = tuple(map(slice, start, centre + _REACH + 1)), tuple(centre - start)
        fills = body.fill[window]
        labels, _ = label(_is_alike(body.modulus[window], body.pressure[window], own) & (fills > 0))
        members = np.argwhere(labels == labels[own])
        self.offsets, self.index, self.fills = members - own, tuple((members + start).T), fills[tuple(members.T)]
        self.weights = np.exp(-(self.offsets**2).sum(1) / (2 * _BELL**2)) * self.fills**_DISTRUST
        self.points = np.array(corners(len(centre))) - 0.5
        if fills[own] < 1:
            slopes = slopes_of(fills[None], Grid.checked([size + 1 for size in fills.shape]))
            inward = np.array([sign_of(direction) * slope[0][own] for direction, slope in enumerate(slopes)])[::-1]
            self.points = (inward * (0.5 - fills[own]) * np.abs(inward).max() / max(inward @ inward, 1e-30))[None]
        # With few members, a high degree would swing wildly beyond them.
        for degree in range(_DEGREE, -1, -1):
            self.degree = degree
            self._fit = self._least_squares()
            is_ample = (self.fills > 0.9).sum() >= _MEMBERS_PER_TERM * len(self._fit)
            if is_ample and np.abs(self.at(self.points)).sum(1).max() <= _MOST_LEVERAGE:
                break

    def _least_squares(self) -> Floats:
        """[terms, members]. Where the members lie in too few layers, the higher terms give way."""
        terms = _monomials(self.offsets.astype(np.float64), self.degree)
        orders = np.log2(_monomials(np.full((1, self.offsets.shape[1]), 2.0), self.degree)[0])
        penalty = np.diag(np.where(orders > 0, 1e-15 * 1e4**orders, 0)) * self.weights.max()
        weighted = terms.T * self.weights
        return np.linalg.solve(weighted @ terms + penalty, weighted)

    def at(self, offsets: Floats) -> Floats:
        """The weights [points, members] that give the fit there."""
        return _monomials(offsets.astype(np.float64), self.degree) @ self._fit

    def misfit(self, components: Floats) -> float:
        """The largest, over the whole elements beside the centre."""
        beside = (self.fills == 1) & (np.abs(self.offsets).max(1) <= 2)
        misses = self.at(self.offsets[beside]) @ components - components[beside]
        return float(np.linalg.norm(misses, axis=1).max(initial=0))


class _Body(NamedTuple):
    """One problem's."""

    modulus: Floats
    pressure: Floats  # of a thermal strain
    fill: Floats
    fixed: Mask
    grid: Grid
    wraps: tuple[bool, ...]

    def _window(self, field: np.ndarray, centre: Indices) -> np.ndarray:
        """Of an element or a nodal field. Beyond a side that is not periodic it is zero."""
        for axis, (at, count, wraps) in enumerate(zip(centre, self.grid.cells, self.wraps, strict=True), -len(centre)):
            index = np.arange(at - REACH, at + REACH + 1 + field.shape[axis] - count)
            is_there = wraps | ((index >= 0) & (index < field.shape[axis]))
            field = field.take(index % count if wraps else index, axis, mode="clip") * is_there.reshape(
                -1, *[1] * (-1 - axis)
            )
        return field

    def has_corner_near(self, centre: Indices) -> bool:
        modulus, pressure, fill, fixed = (self._window(field, centre) for field in self[:4])
        is_own = _is_alike(modulus, pressure, (REACH,) * len(centre))
        return has_corner(fill * is_own, fill * ~is_own, fixed)


def _recovered(parts: Tensor, measure: Callable[[Tensor], Tensor], body: _Body) -> tuple[Tensor, Floats, bool]:
    """For one problem's components [elements, K]."""
    plain, fill, grid = torch.from_numpy(to_numpy(parts)), body.fill, body.grid
    every = measure(plain).numpy()
    values = np.where(fill >= min(0.5, fill.max()), every, -np.inf)
    if not np.isfinite(values.max()):
        return parts.new_full((), torch.nan), np.full(grid.ndim, np.nan), False
    count, fits = min(_CANDIDATES, int(np.isfinite(values).sum())), []
    for number in np.argpartition(-values.ravel(), count - 1)[:count]:
        patch = _Patch(np.array(np.unravel_index(number, values.shape)), body)
        found = measure(torch.from_numpy(patch.at(patch.points)).to(plain) @ plain[patch.index])
        fits.append((float(found.max()), patch, patch.points[int(found.argmax())]))
    size, patch, point = max(fits, key=lambda fit: fit[0])

    spike = np.unravel_index(np.where(fill == fill.max(), values, -np.inf).argmax(), values.shape)
    is_singular = every[fill > _NECK_FILL].max(initial=0) > _NECK_EXCESS * abs(size)
    for one in (patch, _Patch(np.array(spike), body)):
        misfit = one.misfit(plain[one.index].double().numpy())
        is_singular |= misfit > _ROUGH * abs(size) or (
            misfit > _SMOOTH * abs(size) and body.has_corner_near(one.centre)
        )
    if is_singular and values[spike] > size:  # the fit has smoothed it away
        return measure(parts[spike]), grid.points(*np.add(spike, 0.5)), True
    weights = moved(torch.from_numpy(patch.at(point[None])[0]), parts.device, parts.dtype)
    return measure(weights @ parts[patch.index]), grid.points(*(patch.centre + point + 0.5)), bool(is_singular)


def _of_u(fields: Fields) -> Peak:
    """Over the nodes that lie in the body."""
    problem, u = fields.problem, fields.u
    sizes = u[:, 0] if problem.components == 1 else torch.linalg.vector_norm(u.movedim(1, -1), dim=-1)
    counts = problem.domain[:, 0]
    if problem.fill is not None:
        shares = mean_to_nodes(problem.fill, problem.inside, problem.grid.ndim)
        counts = (counts & problem.fixed.any(1)) | (shares >= shares.flatten(1).amax(1).min() / 2)
    value, numbers = torch.where(counts, sizes, -torch.inf).flatten(1).max(1)
    at = moved(torch.from_numpy(problem.grid.nodes(to_numpy(numbers))), u.device, u.dtype)
    return Peak(value, at, torch.zeros_like(value, dtype=torch.bool))


def peak(fields: Fields, name: str) -> Peak:
    problem, u = fields.problem, fields.u
    names = ("u", "flux") if problem.components == 1 else ("u", "von_mises", "principal")
    if name not in names:
        raise InputError(f"a solution for {problem.physics} has no peak of {name!r}; choose one of: {', '.join(names)}")
    if name == "u":
        return _of_u(fields)
    components = (
        fields.own_flux().unbind(1) if name == "flux" else [one for kind in fields.stress_parts() for one in kind]
    )
    modulus, fill = problem.material.modulus(), problem.inside.to(u.dtype)
    pressure = problem._thermal.pressure if problem._thermal else u.new_zeros(())
    if cut := problem._cut:
        modulus, fill = cut.unweighted(modulus), cut.fill * fill
        pressure = cut.within_body(pressure.expand(len(u), *problem.grid.cells))
    each = [to_numpy(field.expand(len(u), *problem.grid.cells)) for field in (modulus, pressure, fill)]
    each.append(to_numpy(problem.fixed))
    found = [
        _recovered(parts, _MEASURES[name], _Body(own[0], own[1], own[2], own[3], problem.grid, problem.wraps))
        for parts, *own in zip(torch.stack(components, -1), *each, strict=True)
    ]
    values, points, flags = zip(*found, strict=True)
    noise = _ROUNDING * modulus.flatten(1).amax(1) * u.detach().abs().flatten(1).amax(1) / min(problem.grid.steps)
    if problem._thermal:
        noise = noise + _UNSOLVED * problem._thermal.pressure.detach().abs().flatten(1).amax(1)
    return Peak(
        torch.stack(values),
        moved(torch.from_numpy(np.stack(points)), u.device, u.dtype),
        torch.tensor(flags, device=u.device) & (torch.stack(values).abs() > noise),
    )
