"""A batch of boundary value problems on one grid."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pixelfem._utils.tensors import FLOAT_TYPES, any_along, common_batch, first_true, moved, per_problem, refuse
from pixelfem._utils.torch_internals import may_be_transformed, register_collation
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.grid.grid import Grid, Shape, Spacing, checked_spacing, shape_text
from pixelfem.materials.base import Material
from pixelfem.ops.reference import inside_elements
from pixelfem.problem import arguments, refining
from pixelfem.problem.batch import Batch
from pixelfem.problem.boundary import Boundary
from pixelfem.problem.conditions import Conditions
from pixelfem.problem.cut import Cut
from pixelfem.problem.free_strain import free_strain
from pixelfem.problem.periodic import Periodic, wraps_of
from pixelfem.problem.polygon import on_grid
from pixelfem.problem.prescriptions import value_slack
from pixelfem.problem.snapshot import snapshot
from pixelfem.problem.thermal import Thermal


class Problem(Batch):
    """A batch of boundary value problems on one image or volume. Index it like a tensor.

    "Nodes" in a shape stands for H, W or D, H, W, and "elements" for one less of each. Any batch size may be 1, and is
    then shared. The dtype and device are those of `values`, or else of `load` or of the material's element fields, and
    otherwise float64 on the device of its other tensors or on torch's default one.

    It keeps a copy of its arguments, so changing one of them later does not change it. Gradients reach the originals.

    Args:
        material: the law and its coefficients.
        fixed: bool [B, C, nodes], true where a component is prescribed.
        values: float [B, C, nodes], the prescribed values.
        load: float [B, C, nodes], nodal forces or inflows.
        spacing: the distance between neighbouring nodes, or one for each of x, y and z.
        boundaries: conditions and names on parts of the grid, added to the three fields above.
        source: per area or volume: a source, or a body force with a part for each direction. Each is a number, an
            element field, a nodal field or a function of the coordinates.
        periodic: the directions that wrap around, and the mean gradient.
        shape: the nodes, (H, W) or (D, H, W), where no field gives them.
        origin: the node with the lowest coordinates.
        element: "enhanced" for a solid's element that does not lock, in bending or near incompressibility. By default
            the material's own, which is "standard" unless it comes from another problem.
        thermal_strain: the free strain in every direction, such as the expansion times the rise in temperature: a
            number, an element field, a nodal field, a function of the coordinates, or a `ThermalStrain`.
        fill: an element field: the share of each element that lies in the body. Coefficients and sources count by it,
            and loads and convection act on the surface that it describes.

    Attributes:
        grid: its `Grid`.
        inside: bool [B or 1, elements], the elements of the domain.
        domain: bool [B or 1, 1, nodes], their nodes.
        free: bool [B, C, nodes], the unknowns.

    Raises:
        InputError: shapes disagree, a number is not finite, the domain is empty, or a boundary misses it, has a
            condition of another law, or contradicts another.

    Example:
        >>> sides = [pf.Boundary("left", value=[100, 200]), pf.Boundary("right", convection=(5.0, 20.0))]
        >>> plates = pf.Problem(pf.Diffusion(torch.ones(40, 60)), spacing=0.01, boundaries=sides)
        >>> len(plates), plates.shape
        (2, (41, 61))
        >>> pf.Problem(pf.LinearElastic(1.0, 1.0), shape=(5, 9, 9), spacing=(1, 1, 2.5)).components
        3
    """

    def __init__(
        self,
        material: Material,
        fixed: Any = None,
        values: Any = None,
        load: Any = None,
        spacing: Spacing = 1.0,
        *,
        boundaries: Sequence[Boundary] = (),
        source: Any = None,
        periodic: Periodic | None = None,
        shape: Sequence[int] | None = None,
        origin: Sequence[float] = (0.0, 0.0),
        element: str | None = None,
        thermal_strain: Any = None,
        fill: Any = None,
    ) -> None:
        arguments.require_material(material)
        boundaries = [boundaries] if isinstance(boundaries, Boundary) else list(boundaries)
        if not vars(self).pop("_owns_arguments", False):
            material, fixed, values, load, boundaries = snapshot((material, fixed, values, load, boundaries))
            source, periodic, thermal_strain, fill = snapshot((source, periodic, thermal_strain, fill))
        given = arguments.given_fields(fixed=fixed, values=values, load=load)
        material, shape = arguments.fit_material(
            material, given, shape, {"fill": fill, "thermal_strain": thermal_strain}
        )
        self.grid = grid = Grid.checked(shape, spacing, origin)
        again = {"material": material, "fixed": fixed, "values": values, "load": load, "boundaries": boundaries}
        again |= {"source": source, "periodic": periodic, "element": element, "thermal_strain": thermal_strain}
        refining.remember(self, partial(refining.rebuilt, Problem._taking_over, again | {"fill": fill}, grid))
        element = material.element if element is None else element
        fixed, values, load = arguments.nodal_fields(material, given, shape)
        like_values = partial(moved, device=values.device, dtype=values.dtype)
        self.material = material.map(like_values)
        self.periodic = periodic and periodic.for_components(material.components, grid.ndim).map(like_values)
        sizes = {"fixed": len(fixed), "values": len(values), "load": len(load)}
        sizes |= {name: len(field) for name, field in material.coefficients.items()}
        sizes |= {"the periodic gradient": len(self.periodic.gradient)} if self.periodic else {}
        if fill is not None:
            self._cut = cut = Cut.of(fill, grid, values)
            common_batch(sizes := sizes | {"fill": len(cut.fill)})
            self.material = self.material.map(lambda field: field * cut.weight)
        if thermal_strain is not None:
            # A weight above one makes up for a shortened gradient, and a stress needs none.
            heated = self.material.map(lambda field: field / cut.weight.clamp(min=1)) if self._cut else self.material
            strain = free_strain(thermal_strain, grid, values, with_changes=element == "enhanced")
            self._thermal = Thermal.of(strain, heated, grid, self.periodic)
            sizes["thermal_strain"] = len(self._thermal.load)
        load = load.expand(common_batch(sizes), *load.shape[1:])
        self.inside = inside_elements(*self.material.fields(values))
        self.material = self.material.with_element(element)
        is_empty = ~any_along(self.inside.flatten(1), 1)
        refuse(is_empty, "the domain is empty", "give at least one element a coefficient above zero")

        conditions = Conditions(fixed, values, load, self.material, self.inside, grid, self._cut, self.wraps)
        conditions.add_boundaries(boundaries)
        self._overridden = tuple(conditions.overridden)
        if source is not None:
            conditions.add_source(source)
        self.boundaries, self.convection = conditions.regions, conditions.convection
        self.domain, self.load = conditions.domain[:, None], conditions.load
        self.fixed = (conditions.fixed & self.domain).expand_as(self.load)
        self.values = conditions.values.expand_as(self.load)
        self.free = self.domain & ~self.fixed
        if self.periodic:
            self._wrap_around(self.periodic)
        if not material.linear and any(boundary.pressure is not None for boundary in boundaries):
            message = "a pressure keeps the direction and the area of the undeformed surface, and does not follow it"
            warnings.warn(f"{message}; trust it only while that surface turns and stretches little", PixelfemWarning, 2)
        if (index := first_true(self.load.bool() & ~self.domain)) is not None:
            warnings.warn(f"load outside the domain, first at index {index}, has no effect", PixelfemWarning, 2)

    @classmethod
    def _taking_over(cls, *arguments: Any, **options: Any) -> "Problem":
        """Builds a problem from fields that nothing else will change, and spares the memory of their copies."""
        problem = cls.__new__(cls)
        vars(problem)["_owns_arguments"] = True
        problem.__init__(*arguments, **options)  # type: ignore[misc]
        return problem

    @classmethod
    def from_polygon(
        cls,
        polygon: Any,
        material: Material,
        edges: Mapping[Any, Mapping[str, Any]] | None = None,
        *,
        shape: int | tuple[int, int] | None = None,
        spacing: Spacing | None = None,
        bounds: Sequence[float] | None = None,
        boundaries: Sequence[Boundary] = (),
        source: Any = None,
        element: str | None = None,
        thermal_strain: Any = None,
        smooth: bool = False,
    ) -> "Problem":
        """Returns the problem on the elements whose centres lie in a polygon, or with `smooth` on all that it covers.

        Args:
            polygon: vertices [[x, y], ...], or a Shapely polygon or multipolygon, with any holes.
            material: the law and its coefficients.
            edges: the keywords of a `Boundary` for some edges, such as `{0: {"value": 1}, (2, 3): {"flux": f}}`. Edge i
                starts at vertex i, and the edges of holes follow the exterior's. "exterior" and "holes" are keys too.
                A load keeps its total on the true edge, however that is slanted.
            shape: the nodes along the longer side, or (H, W). By default 64, or more where that fits better.
            spacing: instead of `shape`: one number, or (hx, hy).
            bounds: (left, bottom, right, top) of the grid; by default the polygon's.
            boundaries: more conditions, such as on a point, in the polygon's coordinates.
            source: as for any problem.
            element: likewise.
            thermal_strain: likewise.
            smooth: an element that the outline cuts counts by the part that lies inside, and the conditions of `edges`
                act on the true outline. Otherwise that is a staircase.

        Raises:
            InputError: the polygon is not valid, leaves the bounds, or has a neck that is too thin for the grid.

        Example:
            >>> edges = {0: {"value": 0, "name": "cold"}, 2: {"flux": 1}}
            >>> plate = pf.Problem.from_polygon([(0, 0), (2, 0), (2, 1), (0, 1)], pf.Diffusion(1.0), edges)
            >>> round(pf.solve(plate).flow["cold"].item(), 6)
            -2.0
        """
        arguments.require_material(material)
        spacing = None if spacing is None else checked_spacing(spacing)
        polygon, material, edges, boundaries = snapshot((polygon, material, edges, list(boundaries)))
        source, thermal_strain = snapshot((source, thermal_strain))
        placed = on_grid(polygon, material, edges or {}, shape, spacing, bounds, smooth, boundaries)
        options = {"source": source, "element": element, "thermal_strain": thermal_strain}
        problem = cls._taking_over(
            placed.material,
            boundaries=placed.boundaries,
            fill=placed.cut,
            **options,
            **placed.grid._asdict(),
        )

        def on_finer_grid(factor: int) -> Problem:
            again = {"material": material, "edges": edges, "boundaries": boundaries, "smooth": smooth, **options}
            finer = refining.on_finer_grid(again, placed.grid, factor)
            return cls.from_polygon(polygon, spacing=placed.grid.refined(factor).spacing, bounds=placed.bounds, **finer)

        refining.remember(problem, on_finer_grid)
        return problem

    def _wrap_around(self, periodic: Periodic) -> None:
        """Makes each repeated node one with its original."""
        jump, copies = periodic.jump(self.shape, self.spacing), periodic.fold(self.fixed.to(self.dtype))
        originals = periodic.fold(torch.where(self.fixed, self.values - jump, 0)) / copies.clamp(min=1)
        values = periodic.unfold(originals) + jump
        slack = value_slack(values, self.fixed) + 1e-5 * per_problem(jump.abs().flatten(1).amax(1), values)
        clash = self.fixed & ((values - self.values).abs() > slack)
        refuse(clash, "values on opposite periodic sides differ", "let them differ by the mean gradient alone")
        self.values, self.fixed = values, periodic.unfold(copies > 0)
        self.free = periodic.fold(self.domain) & ~self.fixed

    @property
    def physics(self) -> str:
        """The name of its law."""
        return self.material.physics

    @property
    def components(self) -> int:
        """C: 1 for diffusion, and one for each direction in elasticity."""
        return self.material.components

    @property
    def element(self) -> str:
        """Its element: "standard" or "enhanced"."""
        return self.material.element

    @property
    def fill(self) -> Tensor | None:
        """[B or 1, elements]: the share of each element that lies in the body, or None if all are whole. `material`
        is weighted with it already."""
        return self._cut.fill if self._cut else None

    @property
    def total_load(self) -> Tensor:
        """[B, C, nodes]: `load`, and the forces of any thermal strain on the undeformed body."""
        return self.load + self._thermal.load if self._thermal else self.load

    @property
    def shape(self) -> Shape:
        """The nodes, (H, W) or (D, H, W)."""
        return self.grid.shape

    @property
    def spacing(self) -> Any:
        """One number, or a tuple in the order x, y, z, as it was given."""
        return self.grid.spacing

    @spacing.setter
    def spacing(self, spacing: Spacing) -> None:
        self.grid = self.grid._replace(spacing=spacing)

    @property
    def origin(self) -> tuple[float, ...]:
        """The node with the lowest coordinates."""
        return self.grid.origin

    @origin.setter
    def origin(self, origin: tuple[float, ...]) -> None:
        self.grid = self.grid._replace(origin=origin)

    @property
    def wraps(self) -> tuple[bool, ...]:
        """For each axis of the array, whether it is periodic."""
        return wraps_of(self.periodic, self.grid.ndim)

    def constrain(self, u: Tensor) -> Tensor:
        """Makes any field admissible: use it on a network's output before you look at that.

        Args:
            u: [B or 1, C, nodes], in float32 or float64, on the problem's device.

        Returns:
            `u` at the unknowns, the prescribed values where there are any, each periodic copy at its original plus the
            mean gradient's jump, and zero outside the domain. It has the problem's dtype, and is differentiable in `u`
            and in those values.

        Raises:
            InputError: `u` has another shape or device, or is no field of floats.

        Example:
            >>> bar = pf.Problem(pf.Diffusion(1.0), shape=(2, 4), boundaries=[pf.Boundary("left", value=7)])
            >>> bar.constrain(torch.ones(1, 1, 2, 4, dtype=torch.float64))[0, 0, 0].tolist()
            [7.0, 1.0, 1.0, 1.0]
        """
        self.check_field(u)
        return self._repeated(torch.where(self.free, u.to(self.dtype), torch.where(self.fixed, self.values, 0)))

    def zero_guess(self) -> Tensor:
        """Returns `constrain` of zeros, [B, C, nodes]."""
        return self._repeated(torch.where(self.fixed, self.values, 0)).contiguous()

    def unfolded(self, change: Tensor) -> Tensor:
        """Returns a `change` of the unknowns [B, C, nodes], copied to the nodes of the domain that repeat them."""
        return torch.where(self.domain, self.periodic.unfold(change), 0) if self.periodic else change

    def _repeated(self, u: Tensor) -> Tensor:
        """It may overwrite `u`, which must be zero outside the domain."""
        if not self.periodic:
            return u
        is_plain = not (torch.is_grad_enabled() or torch.compiler.is_compiling() or may_be_transformed())
        if is_plain and len(u) >= len(self):  # four temporaries would cost as much as an iteration
            self.periodic._repeat_in_place(u, self.domain, self.grid)
            return u
        return torch.where(self.domain, self.periodic.unfold(u) + self.periodic.jump(self.shape, self.spacing), 0)

    def check_field(self, u: Tensor) -> None:
        """Checks that `u` is a nodal field for these problems.

        Raises:
            InputError: it has another shape or device, or is no field of floats.
        """
        if not isinstance(u, Tensor):
            raise InputError(f"u is a {type(u).__name__}; pass a tensor")
        if u.shape[1:] != self.values.shape[1:] or (len(u) != len(self) and 1 not in (len(u), len(self))):
            raise InputError(f"u has shape {list(u.shape)}, but the problem needs {list(self.values.shape)}")
        if u.device != self.device:
            raise InputError(f"u is on device {u.device} and the problem on {self.device}; move one with .to()")
        if u.dtype not in FLOAT_TYPES and not (u.is_floating_point() and torch.is_autocast_enabled(u.device.type)):
            raise InputError(f"u has dtype {u.dtype}; convert it to float32 or float64")

    def __repr__(self) -> str:
        spacing = self.spacing if isinstance(self.spacing, tuple) else f"{self.spacing:g}"
        parts = [f"{len(self)} on {shape_text(self.shape)} nodes", repr(self.material), f"spacing={spacing}"]
        parts += ["enhanced"] * (self.element == "enhanced") + ["smooth"] * bool(self._cut)
        parts += ["with a thermal strain"] * bool(self._thermal)
        parts += [str(self.dtype).removeprefix("torch."), str(self.device)]
        parts += [f"boundaries={list(self.boundaries)}"] if self.boundaries else []
        parts += [repr(self.periodic)] if self.periodic else []
        return f"Problem({', '.join(parts)})"


register_collation(Problem, lambda batch, **_: Problem.concatenate(batch))
