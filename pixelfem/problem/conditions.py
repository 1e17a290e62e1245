"""Translates boundaries and sources into prescribed values, nodal loads and convection."""

import inspect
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
from pixelfem.grid.masks import elements_within, sum_to_nodes
from pixelfem.grid.partial import surface_facets
from pixelfem.grid.raster import Rim
from pixelfem.grid.regions import Place
from pixelfem.grid.torus import Wraps, across_sides, mean_around_nodes
from pixelfem.materials.base import Material
from pixelfem.problem.amounts import element_or_nodal_field, nodal_integrals, parts_of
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


class OverriddenLoadWarning(PixelfemWarning):
    """A boundary loads only what another one prescribes. In a problem file that is an error."""


class _Surface(NamedTuple):
    facets: Facets
    nodes: Tensor  # [B or 1, nodes]: the place's, and any more that the facets have
    areas: Tensor | None  # [B or 1, d, F]: the integral of the outward normal over what each facet stands for

    def scaled(self, factors: Tensor) -> "_Surface":
        """By [B or 1, F or 1]."""
        areas = None if self.areas is None else self.areas * factors[:, None]
        return _Surface(Facets(self.facets.nodes, self.facets.weight * factors), self.nodes, areas)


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
        wraps: Wraps,
    ) -> None:
        self.fixed, self.values, self.load, self.inside, self.grid = fixed, values, load, inside, grid
        self.material, self.cut, self.fill = material, cut, cut.fill * inside if cut else None
        self.regions: dict[str, Region] = {}
        self.convection: dict[str | int, Convection] = {}
        self.components = values.shape[1]
        self.wraps = wraps
        self.domain = across_sides(sum_to_nodes(inside, grid.ndim), wraps)
        # For each source of prescribed values, the components [B or 1, C, nodes] that it holds.
        self._holds: list[Tensor] = [fixed]
        self.overridden: list[str] = []  # the boundaries whose loads lie wholly on those

    def add_source(self, source: Any) -> None:
        """Per area or volume: a source for diffusion, and a body force for elasticity."""
        parts = []
        for part in self._vector(source, "source"):
            density = element_or_nodal_field(part, "source", self.grid, self.values)
            self._join_batch("source", density)
            parts.append(nodal_integrals(density, self.inside, self.fill, self.grid))
        self.load = self.load + torch.stack(torch.broadcast_tensors(*parts), 1)

    def add_boundaries(self, boundaries: Sequence[Boundary]) -> None:
        given_load = self.load
        located = [(boundary, self._locate(boundary)) for boundary in map(self._checked, boundaries)]
        self._prescribe(located)
        for index, (boundary, place) in enumerate(located):
            if boundary.key in self.regions:
                raise InputError(f"two boundaries are named {boundary.key!r}; merge them, or give one another name")
            total, nodes = self._add_loads(boundary, place), place.nodes
            if boundary.convection is not None:
                self._add_convection(boundary, place, index if boundary.key is None else boundary.key)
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
                message = f"{boundary.label} has {key}, but this material takes {', '.join(allowed)}"
                raise InputError(message + (self._volume_hint() if key == "uz" and self.components == 2 else ""))
        if boundary.value is not None and len(boundary.conditions) > 1:
            raise InputError(f"{boundary.label} has both a value and {boundary.conditions[1]}; keep one of them")
        return boundary

    def _volume_hint(self) -> str:
        """The end of a message about three dimensions on an image."""
        if self.grid.ndim == 3:
            return ""
        if len(self.inside) == 1:
            return f". This is an image; for a volume of one slice, pass shape={(2, *self.grid.shape)}"
        shape = ", ".join(map(str, self.inside.shape))
        return (
            f". Its field [{shape}] is a batch of images; a volume needs a batch axis, [1, {shape}], as in field[None]"
        )

    def _like_values(self, tensor: Tensor) -> Tensor:
        return moved(tensor, self.values.device, self.values.dtype)

    def _vector(self, amounts: Any, name: str) -> Sequence[Any]:
        if self.components == 1:
            return [amounts]
        return parts_of(amounts, self.components, name, self.grid, self._volume_hint() if len(self.inside) > 1 else "")

    def _join_batch(self, name: str, tensor: Tensor) -> None:
        batch = common_batch({"the problem": len(self.load), name: len(tensor)})
        self.load = self.load.expand(batch, *self.load.shape[1:])

    def _require_coordinates_fit(self, function: Any, name: str) -> None:
        if not inspect.isfunction(function) or torch.compiler.is_compiling():
            return
        names = DIRECTIONS[: self.grid.ndim]
        try:
            inspect.signature(function).bind(*names)
        except TypeError:
            raise InputError(f"the function of {name} must take {', '.join(names)}{self._volume_hint()}") from None

    def _locate(self, boundary: Boundary) -> Place:
        """With its nodes within the domain."""
        self._require_coordinates_fit(boundary.where, boundary.label)
        try:
            place = regions.locate(boundary.where, self.grid, self.values, boundary.label)
        except InputError as error:
            is_of_a_volume = len(self.inside) > 1 or str(boundary.where) in ("front", "back")
            raise InputError(f"{error}{self._volume_hint() if is_of_a_volume else ''}") from None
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
            self._require_coordinates_fit(amount, name)
            field = self._like_values(as_tensor(amount(*self._points(rim)) if callable(amount) else amount, name))
            if field.shape[1:] == (1, *shape):  # a nodal field has an axis for its components
                field = field[:, 0]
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
        self._holds += [prescription.held for prescription in prescriptions]
        self.fixed, self.values = prescribe(self.fixed, self.values, prescriptions)

    @uncompiled
    def _surface(self, place: Place, with_areas: bool = False) -> _Surface:
        if place.rim is not None:
            ends, lengths, areas = (torch.from_numpy(part.T.copy())[None] for part in place.rim[:3])
            facets = Facets(ends.to(self.values.device), self._like_values(lengths))
            return _Surface(facets, place.nodes, self._like_values(areas))
        nodes = across_sides(place.nodes, self.wraps)
        if self.fill is not None and first_true((self.fill > 0) & (self.fill < 1)) is not None:
            facets, areas = surface_facets(nodes, self.fill, self.grid, place.side is None, self.wraps)
            return _Surface(facets, nodes | self._nodes_of(facets), areas)
        facets = Facets.on_rim(nodes, self.inside, self.grid, self.values, self.wraps)
        return _Surface(facets, nodes, facets.areas(self.inside, self.grid, self.wraps) if with_areas else None)

    def _nodes_of(self, facets: Facets) -> Tensor:
        return across_sides(facets.nodal_weights(self.grid.shape)[:, 0] > 0, self.wraps)

    @uncompiled
    def _loaded_surface(self, boundary: Boundary, place: Place) -> _Surface:
        surface = self._surface(place, boundary.pressure is not None)
        snapped, noun = surface.facets.weight.sum(1, keepdim=True), "edge" if self.grid.ndim == 2 else "face"
        remedy = f"select the nodes of a whole {noun} on the rim, or use a source or a force"
        if any(self.wraps):
            remedy = f"a periodic side is no surface, so {remedy}"
        refuse(snapped[:, 0] == 0, f"{boundary.label} has no {noun} on the domain's rim", remedy)
        if (measures := regions.true_measure(place, self.grid)) is None:
            self._doubt_the_reach(boundary, place, snapped[:, 0])
        else:
            on_rim = regions.count(self._nodes_of(surface.facets))
            if self.grid.ndim == 2 and (2 * on_rim + 2 < regions.count(place.nodes)).any():
                message = f"{boundary.label} runs mostly through the body, and acts only where it lies on the rim"
                warnings.warn(f"{message}; move it", PixelfemWarning, stacklevel=7)
            # The ends snap to nodes, but the load keeps its total.
            measure, slack = measures
            surface = surface.scaled(torch.where((snapped - measure).abs() < slack, measure / snapped, 1))
        # A polygon's edges share no length, even where the nodes near a corner belong to both.
        return surface if place.rim is not None else self._without_held_facets(boundary, surface)

    def _without_held_facets(self, boundary: Boundary, surface: _Surface) -> _Surface:
        """A facet whose value is prescribed is in contact with something else, and sees no air and no load.

        One that merely lies between two such places, as the end of a plate that is one pixel thick, is still open."""
        is_open = None
        for held in self._holds:
            wholly = across_sides(held.all(1), self.wraps)
            if first_true(wholly & surface.nodes) is not None:
                is_free = ~surface.facets.at_corners(wholly[:, None])[:, 0].all(1)
                is_open = is_free if is_open is None else is_open & is_free
        if is_open is None or is_open.all():
            return surface
        surface = surface.scaled(is_open)
        if first_true(surface.facets.weight.sum(1) == 0) is not None:
            message = f"{boundary.label} lies where values are prescribed, so what it applies has no effect; move it"
            warnings.warn(message, OverriddenLoadWarning, stacklevel=8)
            self.overridden.append(boundary.label)
        return surface

    def _doubt_the_reach(self, boundary: Boundary, place: Place, measure: Tensor) -> None:
        """A place beside partly filled elements may miss some. A wider one then gains more than its ends."""
        if self.fill is None or place.drawn is None or place.rim is not None or place.side:
            return
        ndim, step = self.grid.ndim, max(self.grid.steps)
        wider = sum_to_nodes(~elements_within(~across_sides(place.drawn, self.wraps), ndim), ndim)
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
            shares = regions.even_shares(nodes, facets, self.grid, self.wraps)
            if self.fill is None:
                return shares
            # Off the surface, a node that only a sliver holds must not get a whole share.
            fills = mean_around_nodes(self.fill, self.inside, self.wraps)
            is_on_surface = per_problem(regions.count(nodes & ~self._nodes_of(facets)) == 0, shares)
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
            force = self._nodal(self._vector(boundary.force, name), name, across_sides(place.nodes, self.wraps))
            loads.append(force * self._shares(place))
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
            for part in parts_of(boundary.convection, 2, name, self.grid)
        )
        refuse((coefficient < 0).any(), f"{name} has a negative coefficient", "use zero or more")
        coefficient = coefficient.mean((1, 2))
        if self.cut and place.side is None:
            diagonal = list(self.material.coefficients.values())[: self.grid.ndim]
            coefficient = self.cut.lumped_film(
                coefficient, facets, reduce(torch.add, diagonal) / len(diagonal), self.grid, self.wraps
            )
        self.convection[key] = Convection(Facets(facets.nodes, facets.weight * coefficient), ambient)
