"""Translates boundaries and sources into prescribed values, nodal loads and convection."""

import warnings
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pixelfem._utils.tensors import (
    as_tensor,
    common_batch,
    first_true,
    moved,
    per_problem,
    refuse,
    require_finite,
    uncompiled,
)
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.grid import regions
from pixelfem.grid.element import integrate_on_facets
from pixelfem.grid.facets import Facets
from pixelfem.grid.grid import DIRECTIONS, Grid, axes_text
from pixelfem.grid.masks import elements_within, mean_to_nodes, sum_to_nodes
from pixelfem.grid.partial import surface_facets
from pixelfem.grid.raster import Rim
from pixelfem.grid.regions import Place
from pixelfem.materials.base import Material, element_field, fitted, is_uniform
from pixelfem.problem.boundary import CONDITIONS, Boundary, prescribed_keys
from pixelfem.problem.convection import Convection
from pixelfem.problem.cut import Cut
from pixelfem.problem.prescriptions import Prescription, prescribe


class Region(NamedTuple):
    """What a named boundary applies to the body."""

    held: Tensor  # [B or 1, C, nodes]: the prescribed components whose reactions are its own
    load: Tensor  # [B or 1, C]: the total of its loads
    nodes: Tensor  # [B or 1, nodes]

    def map(self, function: Callable[[Tensor], Tensor]) -> "Region":
        return Region(*map(function, self))


class _Surface(NamedTuple):
    facets: Facets
    nodes: Tensor  # [B or 1, nodes]: the place's, and any more that the facets have
    areas: Tensor | None  # [B or 1, d, F]: the integral of the outward normal over what each facet stands for


def _parts(vector: Any, count: int, name: str) -> Sequence[Any]:
    is_sized = not isinstance(vector, str) and hasattr(vector, "__len__") and getattr(vector, "ndim", 1) > 0
    if not is_sized or len(vector) != count:
        raise InputError(
            f"{name} must be a {'pair' if count == 2 else 'triple'} of amounts: {', '.join('xyz'[:count])}"
        )
    return list(vector)


class Conditions:
    """Collects boundaries and sources on top of nodal `fixed`, `values` and `load`."""

    def __init__(
        self,
        fixed: Tensor,
        values: Tensor,
        load: Tensor,
        material: Material,
        inside: Tensor,
        grid: Grid,
        cut: Cut | None,
    ) -> None:
        self.fixed, self.values, self.load, self.inside, self.grid = fixed, values, load, inside, grid
        self.material, self.cut, self.fill = material, cut, cut.fill * inside if cut else None
        self.regions: dict[str, Region] = {}
        self.convection: dict[str | int, Convection] = {}
        self.components = values.shape[1]
        self.domain = sum_to_nodes(inside, grid.ndim)

    def add_source(self, source: Any) -> None:
        """Per area or volume: a source for diffusion, and a body force for elasticity."""
        grid, parts = self.grid, []
        for part in self._vector(source, "source"):
            part = part(*grid.of_centres().coordinates(self.values)) if callable(part) else part
            field = self._like_values(fitted(element_field(part, "source"), grid.cells))
            if field.dim() != self.inside.dim() or not (is_uniform(field) or field.shape[1:] == grid.cells):
                raise InputError(f"source has shape {list(field.shape)}; pass a number or one value per element")
            self._join_batch("source", field)
            field = torch.where(self.inside, field, 0) if self.fill is None else field * self.fill
            parts.append(sum_to_nodes(field, grid.ndim) * (grid.element_measure / 2**grid.ndim))
        self.load = self.load + torch.stack(torch.broadcast_tensors(*parts), 1)

    def add_boundaries(self, boundaries: Sequence[Boundary]) -> None:
        given_load = self.load
        located = [(boundary, self._locate(boundary)) for boundary in map(self._checked, boundaries)]
        self._prescribe(located)
        for index, (boundary, place) in enumerate(located):
            total, nodes = self._add_loads(boundary, place), place.nodes
            if boundary.convection is not None:
                self._add_convection(boundary, place, index if boundary.key is None else boundary.key)
            if boundary.key in self.regions:
                raise InputError(f"two boundaries are named {boundary.key!r}; merge them, or give one another name")
            if boundary.key is not None and boundary.conditions:
                self.regions[boundary.key] = Region(self._held(boundary, place.holding), total, nodes)
            elif boundary.key is not None:
                total = torch.where(nodes[:, None], given_load, 0).flatten(2).sum(2)
                claims = (self._held(one, its.holding) for one, its in located if one.key is not None)
                unclaimed = self.fixed & ~reduce(torch.logical_or, claims)
                self.regions[boundary.key] = Region(nodes[:, None] & unclaimed, total, nodes)

    def _checked(self, boundary: Boundary) -> Boundary:
        if not isinstance(boundary, Boundary):
            raise InputError(f"boundaries must be a list of pixelfem.Boundary, got a {type(boundary).__name__} in it")
        allowed = CONDITIONS[self.components]
        for key in boundary.conditions:
            if key not in allowed:
                raise InputError(f"{boundary.label} has {key}, but this material takes {', '.join(allowed)}")
        if boundary.value is not None and len(boundary.conditions) > 1:
            raise InputError(f"{boundary.label} has both a value and {boundary.conditions[1]}; keep one of them")
        return boundary

    def _like_values(self, tensor: Tensor) -> Tensor:
        return moved(tensor, self.values.device, self.values.dtype)

    def _vector(self, amounts: Any, name: str) -> Sequence[Any]:
        return [amounts] if self.components == 1 else _parts(amounts, self.components, name)

    def _join_batch(self, name: str, tensor: Tensor) -> None:
        batch = common_batch({"the problem": len(self.load), name: len(tensor)})
        self.load = self.load.expand(batch, *self.load.shape[1:])

    def _locate(self, boundary: Boundary) -> Place:
        """With its nodes within the domain."""
        place = regions.locate(boundary.where, self.grid, self.values, boundary.label)
        self._join_batch(boundary.label, place.nodes)
        on_body = place.nodes & self.domain
        if first_true(misses := regions.count(on_body) == 0) is not None:
            refuse(misses, f"{boundary.label} touches no node of the domain", self._remedy_for_a_miss(place))
        if first_true(regions.mostly_misses(place, self.domain, self.grid)) is not None:
            message = f"{boundary.label} mostly misses the body; {self._remedy_for_a_miss(place)}"
            warnings.warn(message, PixelfemWarning, stacklevel=5)
        return place._replace(nodes=on_body, drawn=place.nodes)

    def _remedy_for_a_miss(self, place: Place) -> str:
        within = [axis[self.domain.any(0)] for axis in self.grid.coordinates(self.values)]
        spans = [f"{name} = {axis.min():g} to {axis.max():g}" for name, axis in zip(DIRECTIONS, within, strict=False)]
        extent = f"the body spans {' and '.join(spans)}"
        if place.side:
            return f"a side is the grid's, and {extent}, so name the place by its coordinates, or paint it"
        return f"{extent} in physical units, so choose a place on it, outside its holes"

    def _nodal(self, amounts: Sequence[Any], name: str, nodes: Tensor, rim: Rim | None = None) -> Tensor:
        """[B or 1, len(amounts), nodes]. A function counts on `nodes` alone, and sees a rim's true points."""
        shape, ndim, fields = self.grid.shape, self.grid.ndim, []
        for amount in amounts:
            field = self._like_values(as_tensor(amount(*self._points(rim)) if callable(amount) else amount, name))
            if callable(amount) and field.shape[-ndim:] == shape:
                field = torch.where(nodes.any(0), field, 0)
            if field.dim() > ndim + 1 or (field.dim() > 1 and field.shape[-ndim:] != shape):
                axes = axes_text(ndim)
                raise InputError(f"{name} has shape {list(field.shape)}; pass a number, [B], [{axes}] or [B, {axes}]")
            require_finite(field, name)
            fields.append(field.reshape(-1, *shape) if field.dim() > 1 else per_problem(field, nodes))
            self._join_batch(name, fields[-1])
        return torch.stack(torch.broadcast_tensors(*fields), 1).expand(-1, -1, *shape)

    def _points(self, rim: Rim | None) -> tuple[Tensor, ...]:
        if rim is None:
            return self.grid.coordinates(self.values)
        points, ndim = torch.stack(self.grid.coordinates(self.values), -1), self.grid.ndim
        true_points = self._like_values(torch.from_numpy(rim.points.reshape(-1, ndim)))
        points.view(-1, ndim)[torch.from_numpy(rim.ends.ravel())] = true_points
        return points.unbind(-1)

    def _prescribed(self, boundary: Boundary) -> list[Any]:
        return [getattr(boundary, key) for key in prescribed_keys(self.components)]

    def _held(self, boundary: Boundary, nodes: Tensor) -> Tensor:
        return torch.stack([nodes & (amount is not None) for amount in self._prescribed(boundary)], 1)

    def _prescribe(self, located: Sequence[tuple[Boundary, Place]]) -> None:
        prescriptions = []
        for boundary, place in located:
            amounts = self._prescribed(boundary)
            if any(amount is not None for amount in amounts):
                values = self._nodal([0.0 if one is None else one for one in amounts], boundary.label, place.holding)
                prescriptions.append(Prescription(boundary.label, self._held(boundary, place.holding), values))
        self.fixed, self.values = prescribe(self.fixed, self.values, prescriptions)

    @uncompiled
    def _surface(self, place: Place, with_areas: bool = False) -> _Surface:
        if place.rim is not None:
            ends, lengths, areas = (torch.from_numpy(part.T.copy())[None] for part in place.rim[:3])
            facets = Facets(ends.to(self.values.device), self._like_values(lengths))
            return _Surface(facets, place.nodes, self._like_values(areas))
        if self.fill is not None and first_true((self.fill > 0) & (self.fill < 1)) is not None:
            facets, areas = surface_facets(place.nodes, self.fill, self.grid, spreads=place.side is None)
            return _Surface(facets, place.nodes | (facets.nodal_weights(self.grid.shape)[:, 0] > 0), areas)
        facets = Facets.on_rim(place.nodes, self.inside, self.grid, self.values)
        return _Surface(facets, place.nodes, facets.areas(self.inside, self.grid) if with_areas else None)

    @uncompiled
    def _loaded_surface(self, boundary: Boundary, place: Place) -> _Surface:
        facets, nodes, areas = surface = self._surface(place, boundary.pressure is not None)
        snapped, noun = facets.weight.sum(1, keepdim=True), "edge" if self.grid.ndim == 2 else "face"
        remedy = f"select the nodes of a whole {noun} on the rim, or use a source or a force"
        refuse(snapped[:, 0] == 0, f"{boundary.label} has no {noun} on the domain's rim", remedy)
        if (measures := regions.true_measure(place, self.grid)) is None:
            self._doubt_the_reach(boundary, place, snapped[:, 0])
            return surface
        (measure, slack), on_rim = measures, regions.count(facets.nodal_weights(self.grid.shape) > 0)
        if self.grid.ndim == 2 and (2 * on_rim + 2 < regions.count(place.nodes)).any():
            message = f"{boundary.label} runs mostly through the body, and acts only where it lies on the rim; move it"
            warnings.warn(message, PixelfemWarning, stacklevel=7)
        # The ends snap to nodes, but the load keeps its total.
        scale = torch.where((snapped - measure).abs() < slack, measure / snapped, 1)
        return _Surface(
            Facets(facets.nodes, facets.weight * scale), nodes, None if areas is None else areas * scale[:, None]
        )

    def _doubt_the_reach(self, boundary: Boundary, place: Place, measure: Tensor) -> None:
        """A place beside partly filled elements may miss some. A wider one then gains more than its ends."""
        if self.fill is None or place.drawn is None or place.rim is not None or place.side:
            return
        ndim, step = self.grid.ndim, max(self.grid.steps)
        wider = sum_to_nodes(~elements_within(~place.drawn, ndim), ndim)
        gain = self._surface(Place(wider & self.domain))[0].weight.sum(1) - measure
        if first_true(gain > 0.05 * measure + 6 * step * (2 * measure.sqrt() if ndim == 3 else 1)) is not None:
            message = f"{boundary.label} falls short of the surface in places, which get no load; let it reach the body"
            warnings.warn(message, PixelfemWarning, stacklevel=7)

    @uncompiled
    def _shares(self, place: Place) -> Tensor:
        if (regions.count(place.nodes) == 1).all():
            return place.nodes[:, None].to(self.values.dtype)
        facets, nodes, _ = self._surface(place)
        weights = facets.nodal_weights(self.grid.shape)
        if place.rim is None:
            shares = regions.even_shares(nodes, facets, self.grid)
            if self.fill is None:
                return shares
            # Off the surface, a node that only a sliver holds must not get a whole share.
            fills = mean_to_nodes(self.fill, self.inside, self.grid.ndim)
            is_on_surface = per_problem(regions.count(nodes & (weights[:, 0] <= 0)) == 0, shares)
            weights = torch.where(is_on_surface, shares, shares * fills[:, None])
        return weights / per_problem(weights.flatten(1).sum(1), weights)

    def _add_loads(self, boundary: Boundary, place: Place) -> Tensor:
        loads, shape = [], self.grid.shape
        density = boundary.flux if self.components == 1 else boundary.traction
        if density is not None or boundary.pressure is not None:
            name, (facets, nodes, areas) = f"the load of {boundary.label}", self._loaded_surface(boundary, place)
        if density is not None:
            at_corners = facets.at_corners(self._nodal(self._vector(density, name), name, nodes, place.rim))
            loads.append(facets.to_nodes(facets.integrate(at_corners), shape))
        if boundary.force is not None:
            name = f"the force of {boundary.label}"
            loads.append(self._nodal(self._vector(boundary.force, name), name, place.nodes) * self._shares(place))
        for load in loads:
            if (index := first_true(self._held(boundary, place.holding) & (load != 0))) is not None:
                message = (
                    f"{boundary.label} loads u{DIRECTIONS[index[1]]} and prescribes it, so that load moves nothing"
                )
                warnings.warn(message, PixelfemWarning, stacklevel=4)
        if boundary.pressure is not None and areas is not None:
            pressure = self._nodal([boundary.pressure], f"the pressure of {boundary.label}", nodes, place.rim)
            loads.append(facets.to_nodes(integrate_on_facets(facets.at_corners(pressure), -areas[:, :, None]), shape))
        self.load = reduce(torch.add, loads, self.load)
        return reduce(torch.add, [load.flatten(2).sum(2) for load in loads], self.values.new_zeros(1, self.components))

    def _add_convection(self, boundary: Boundary, place: Place, key: str | int) -> None:
        name, (facets, nodes, _) = f"the convection of {boundary.label}", self._loaded_surface(boundary, place)
        coefficient, ambient = (
            facets.at_corners(self._nodal([part], name, nodes, place.rim))
            for part in _parts(boundary.convection, 2, name)
        )
        refuse((coefficient < 0).any(), f"{name} has a negative coefficient", "use zero or more")
        coefficient = coefficient.mean((1, 2))
        if self.cut and place.side is None:
            diagonal = list(self.material.coefficients.values())[: self.grid.ndim]
            coefficient = self.cut.lumped_film(
                coefficient, facets, reduce(torch.add, diagonal) / len(diagonal), self.grid
            )
        self.convection[key] = Convection(Facets(facets.nodes, facets.weight * coefficient), ambient)
