"""The greatest stress or flux, recovered at the surface from a patch of elements.

An element's mean lies half an element below the surface, and a cut element's is noisy. So a cubic is fitted to each
component over the whole elements nearby, and evaluated on the surface (Zienkiewicz and Zhu). Across a member of one
element there is nothing to fit, and the enhanced element's own bending stress takes the place of that.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pixelfem._utils.tensors import moved, to_numpy
from pixelfem.errors import InputError
from pixelfem.grid.element import corners
from pixelfem.grid.grid import sign_of
from pixelfem.grid.masks import Floats, Indices
from pixelfem.grid.torus import mean_around_nodes
from pixelfem.problem.problem import Problem
from pixelfem.solver.bending_stress import bending_stresses
from pixelfem.solver.fields import Fields, von_mises
from pixelfem.solver.patch import UNSOLVED, Body, Patch, is_one_material

# The peak is sought around so many elements with the largest means, and as many whose slopes promise the most.
_CANDIDATES = 64
# A concentration is steeper towards its top, so an element's slopes count so many times for its promise.
_STEEPENING = 1.5
# A corner that is near a place so many elements away still bends a fit.
_PATCHES_EDGE = 3
_ELEMENTS_AT_ONCE = 1 << 16
# Of the peak. A fit that misses by less than the first is at no singularity, even in a corner. One that misses by more
# than the second is at one, such as a point load.
_SMOOTH, _ROUGH = 0.003, 0.15
# A cut element with this fill, and this many times the peak, is a neck that is thinner than the grid.
_NECK_FILL, _NECK_EXCESS = 0.05, 2.5
# A body is free of stress below this share of the stress of its whole displacement.
_ROUNDING = 1e-12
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


class _Fit(NamedTuple):
    size: float
    patch: Patch
    point: Floats


class _Search:
    """For the peak of one problem, whose `parts` are [elements, K]."""

    def __init__(self, parts: Tensor, measure: Callable[[Tensor], Tensor], body: Body, u: Tensor, one: Problem) -> None:
        self.parts, self.measure, self.body, self.u, self.problem = parts, measure, body, u, one
        self.plain = torch.from_numpy(to_numpy(parts))
        self.means = measure(self.plain).numpy()
        self.values = np.where(body.fill >= min(0.5, body.fill.max()), self.means, -np.inf)

    def _bending(self, index: tuple[Indices, ...]) -> Tensor:
        """[N, axes, K]: the change of the stress from one element to the next along each axis of the array."""
        signs = [2 * sign_of(direction) for direction in range(len(index))]
        return (bending_stresses(self.u, self.problem, index) * self.u.new_tensor(signs)[:, None]).flip(1)

    def _fitted(self, patch: Patch, points: Floats, parts: Tensor) -> Tensor:
        """[points], from `parts` or from their plain copy."""
        weights = moved(torch.from_numpy(patch.at(points)), parts.device, parts.dtype)
        components = weights @ parts[patch.index]
        if patch.thin_axes:
            slopes = moved(self._bending(patch.index), parts.device, parts.dtype)
            for axis in patch.thin_axes:
                components = components + weights.new_tensor(points[:, [axis]]) * (weights @ slopes[:, axis])
        return self.measure(components)

    @torch.no_grad()
    def _best_of(self, numbers: Indices, to_beat: float = -np.inf) -> _Fit | None:
        """A fit swings wildly at a singularity, so only a smooth one beats a given value."""
        fits = []
        for number in numbers:
            patch = Patch(np.array(np.unravel_index(number, self.values.shape)), self.body)
            found = self._fitted(patch, patch.points, self.plain)
            size = float(found.max())
            if to_beat == -np.inf or (size > to_beat and not self._is_rough(patch, size, _PATCHES_EDGE)):
                fits.append(_Fit(size, patch, patch.points[int(found.argmax())]))
        return max(fits, key=lambda fit: fit.size, default=None)

    def _is_rough(self, patch: Patch, size: float, reach: int = 0) -> bool:
        """Corners are sought near its centre, and near the places `reach` elements from there."""
        misfit = patch.misfit(self.plain[patch.index].double().numpy())
        if not _SMOOTH * abs(size) < misfit <= _ROUGH * abs(size):
            return misfit > _ROUGH * abs(size)
        steps = reach * np.eye(len(patch.centre), dtype=int)
        places = [patch.centre, *patch.centre + steps, *patch.centre - steps] if reach else [patch.centre]
        return any(map(self.body.has_corner_near, places))

    def _slopes(self, index: tuple[Indices, ...]) -> Floats:
        """[N, axes, K], from the neighbours of the same material, or where there is none from the element's bending."""
        body, parts = self.body, self.plain.numpy()
        slopes = np.zeros((len(index[0]), len(index), parts.shape[-1]))
        neighbours = np.zeros(slopes.shape[:2])
        for axis, count in enumerate(body.grid.cells):
            for step in (-1, 1):
                layer = index[axis] + step
                beside = (*index[:axis], layer % count, *index[axis + 1 :])
                is_alike = is_one_material(body.modulus[beside], body.modulus[index]) & np.isfinite(self.values[beside])
                is_alike &= body.wraps[axis] | ((layer >= 0) & (layer < count))
                slopes[:, axis] += step * is_alike[:, None] * (parts[beside] - parts[index])
                neighbours[:, axis] += is_alike
        slopes /= np.maximum(neighbours, 1)[..., None]
        if body.bends and (thin := (neighbours == 0).any(1)).any():
            bending = to_numpy(self._bending(tuple(layers[thin] for layers in index)))
            slopes[thin] += (neighbours[thin] == 0)[..., None] * bending
        return slopes

    @torch.no_grad()
    def _promising(self, numbers: Indices, best: float) -> Indices:
        """Those of these elements that may have a greater value than `best` at a corner, as far as there is time."""
        offsets = _STEEPENING * (np.array(corners(self.values.ndim)) - 0.5)
        kept, promises = [numbers[:0]], [np.zeros(0)]
        for start in range(0, len(numbers), _ELEMENTS_AT_ONCE):
            some = numbers[start : start + _ELEMENTS_AT_ONCE]
            index = np.unravel_index(some, self.values.shape)
            slopes = self._slopes(index)
            # No measure grows faster than the root of three times the length of its components.
            may_win = self.means[index] + 3**0.5 * _STEEPENING * np.linalg.norm(slopes, axis=2).sum(1) / 2 > best
            at_corners = self.plain.numpy()[index][may_win, None] + offsets @ slopes[may_win]
            kept.append(some[may_win])
            promises.append(self.measure(torch.from_numpy(at_corners)).amax(1).numpy())
        promise = np.concatenate(promises)
        order = np.argsort(-promise)[:_CANDIDATES]
        return np.concatenate(kept)[order[promise[order] > best]]

    def run(self) -> tuple[Tensor, Floats, bool]:
        """Returns the value, its place, and whether that is singular."""
        values, fill, grid = self.values, self.body.fill, self.body.grid
        if not np.isfinite(values.max()):
            return self.parts.new_full((), torch.nan), np.full(grid.ndim, np.nan), False
        counted = np.flatnonzero(np.isfinite(values))
        count = min(_CANDIDATES, len(counted))
        ranked = counted[np.argpartition(-values.ravel()[counted], count - 1)]
        best = self._best_of(ranked[:count])
        assert best is not None
        promising = self._promising(np.sort(ranked[count:]), best.size)
        size, patch, point = self._best_of(promising, to_beat=best.size) or best

        spike = np.unravel_index(np.where(fill == fill.max(), values, -np.inf).argmax(), values.shape)
        is_singular = self.means[fill > _NECK_FILL].max(initial=0) > _NECK_EXCESS * abs(size)
        is_singular |= any(self._is_rough(one, size) for one in (patch, Patch(np.array(spike), self.body)))
        # A fit along a thin member cannot show that it ends in a sharp corner.
        is_singular |= bool(patch.thin_axes) and self.body.has_corner_near(patch.centre, with_supports=False)
        if is_singular and values[spike] > size:  # the fit has smoothed it away
            return self.measure(self.parts[spike]), grid.points(*np.add(spike, 0.5)), True
        value = self._fitted(patch, point[None], self.parts)[0]
        return value, grid.points(*(patch.centre + point + 0.5)), bool(is_singular)


def _of_u(fields: Fields) -> Peak:
    """Over the nodes that lie in the body."""
    problem, u = fields.problem, fields.u
    sizes = u[:, 0] if problem.components == 1 else torch.linalg.vector_norm(u.movedim(1, -1), dim=-1)
    counts = problem.domain[:, 0]
    if problem.fill is not None:
        shares = mean_around_nodes(problem.fill, problem.inside, problem.wraps)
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
    moduli, pressures, fills = (to_numpy(one.expand(len(u), *problem.grid.cells)) for one in (modulus, pressure, fill))
    bends = problem.element == "enhanced"
    found = []
    for row, (parts, fixed) in enumerate(zip(torch.stack(components, -1), to_numpy(problem.fixed), strict=True)):
        body = Body(moduli[row], pressures[row], fills[row], fixed, problem.grid, problem.wraps, bends)
        found.append(_Search(parts, _MEASURES[name], body, u[row : row + 1], problem[row : row + 1]).run())
    values, points, flags = zip(*found, strict=True)
    noise = _ROUNDING * modulus.flatten(1).amax(1) * u.detach().abs().flatten(1).amax(1) / min(problem.grid.steps)
    if problem._thermal:
        noise = noise + UNSOLVED * problem._thermal.pressure.detach().abs().flatten(1).amax(1)
    return Peak(
        torch.stack(values),
        moved(torch.from_numpy(np.stack(points)), u.device, u.dtype),
        torch.tensor(flags, device=u.device) & (torch.stack(values).abs() > noise),
    )
