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
from pixelfem.grid.grid import Grid
from pixelfem.grid.masks import Floats, Indices, Mask, sum_to_nodes
from pixelfem.grid.partial import slopes_of
from pixelfem.solver.fields import SAME_MATERIAL, Fields, von_mises

# In elements: the radius of a patch, and of the bell that weights its members.
_REACH, _BELL = 5, 1.8
_DEGREE = 3
# The elements with the largest values, around which the peak is sought.
_CANDIDATES = 64
# A cut element's weight is its fill to this power.
_DISTRUST = 12
# Of the peak. A fit that misses by less than the first is at no singularity, even in a corner. One that misses by more
# than the second is at one, such as a point load.
_SMOOTH, _ROUGH = 0.003, 0.15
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


def _is_alike(ratios: Floats) -> Mask:
    return (ratios < SAME_MATERIAL) & (ratios > 1 / SAME_MATERIAL)


class _Patch:
    """The elements around one that are of its material and hang together with it."""

    def __init__(self, centre: Indices, modulus: Floats, fill: Floats, grid: Grid) -> None:
        from scipy.ndimage import label

        self.centre, start = centre, (centre - _REACH).clip(min=0)
        window, own = tuple(map(slice, start, centre + _REACH + 1)), tuple(centre - start)
        ratios, fills = modulus[window] / modulus[tuple(centre)], fill[window]
        labels, _ = label(_is_alike(ratios) & (fills > 0))
        members = np.argwhere(labels == labels[own])
        self.offsets, self.index, self.fills = members - own, tuple((members + start).T), fills[tuple(members.T)]
        self.weights = np.exp(-(self.offsets**2).sum(1) / (2 * _BELL**2)) * self.fills**_DISTRUST
        # Where its members lie in too few layers, the higher terms give way.
        terms = _monomials(self.offsets.astype(np.float64), _DEGREE)
        orders = np.log2(_monomials(np.full((1, grid.ndim), 2.0), _DEGREE)[0])
        penalty = np.diag(np.where(orders > 0, 1e-15 * 1e4**orders, 0)) * self.weights.max()
        weighted = terms.T * self.weights
        self._fit = np.linalg.solve(weighted @ terms + penalty, weighted)
        self.points = np.array(corners(grid.ndim)) - 0.5
        if fills[own] < 1:
            inward = slopes_of(fills[None], Grid.checked([size + 1 for size in fills.shape]))[(..., 0, *own)]
            inward = (inward * [1, -1, -1][: grid.ndim])[::-1]
            self.points = (inward * (0.5 - fills[own]) * np.abs(inward).max() / max(inward @ inward, 1e-30))[None]

    def at(self, offsets: Floats) -> Floats:
        """The weights [points, members] that give the fit there."""
        return _monomials(offsets.astype(np.float64), _DEGREE) @ self._fit

    def misfit(self, components: Floats) -> float:
        """The largest, over the whole elements beside the centre."""
        beside = (self.fills == 1) & (np.abs(self.offsets).max(1) <= 2)
        misses = self.at(self.offsets[beside]) @ components - components[beside]
        return float(np.linalg.norm(misses, axis=1).max(initial=0))


class _Body(NamedTuple):
    """One problem's."""

    modulus: Floats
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
        modulus, fill, fixed = (self._window(field, centre) for field in self[:3])
        is_own = _is_alike(modulus / self.modulus[tuple(centre)])
        return has_corner(fill * is_own, fill * ~is_own, fixed)


def _recovered(parts: Tensor, measure: Callable[[Tensor], Tensor], body: _Body) -> tuple[Tensor, Floats, bool]:
    """For one problem's components [elements, K]."""
    plain, (modulus, fill, _, grid, _) = torch.from_numpy(to_numpy(parts)), body
    values = np.where(fill >= min(0.5, fill.max()), measure(plain).numpy(), -np.inf)
    if not np.isfinite(values.max()):
        return parts.new_full((), torch.nan), np.full(grid.ndim, np.nan), False
    count, fits = min(_CANDIDATES, int(np.isfinite(values).sum())), []
    for number in np.argpartition(-values.ravel(), count - 1)[:count]:
        patch = _Patch(np.array(np.unravel_index(number, values.shape)), modulus, fill, grid)
        found = measure(torch.from_numpy(patch.at(patch.points)).to(plain) @ plain[patch.index])
        fits.append((float(found.max()), patch, patch.points[int(found.argmax())]))
    size, patch, point = max(fits, key=lambda fit: fit[0])

    spike = np.unravel_index(np.where(fill == fill.max(), values, -np.inf).argmax(), values.shape)
    is_singular = False
    for one in (patch, _Patch(np.array(spike), modulus, fill, grid)):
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
        ndim = problem.grid.ndim
        shares = sum_to_nodes(problem.fill, ndim) / sum_to_nodes(problem.inside.to(u.dtype), ndim).clamp(min=1)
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
    components = fields.flux().unbind(1) if name == "flux" else [one for kind in fields.stress_parts() for one in kind]
    modulus, fill = problem.material.modulus(), problem.inside.to(u.dtype)
    if problem._cut:
        modulus, fill = problem._cut.unweighted(modulus), problem._cut.fill * fill
    each = [to_numpy(field.expand(len(u), *problem.grid.cells)) for field in (modulus, fill)]
    each.append(to_numpy(problem.fixed))
    found = [
        _recovered(parts, _MEASURES[name], _Body(own[0], own[1], own[2], problem.grid, problem.wraps))
        for parts, *own in zip(torch.stack(components, -1), *each, strict=True)
    ]
    values, points, flags = zip(*found, strict=True)
    return Peak(
        torch.stack(values),
        moved(torch.from_numpy(np.stack(points)), u.device, u.dtype),
        torch.tensor(flags, device=u.device),
    )
