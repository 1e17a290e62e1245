"""A batch of boundary value problems on one grid."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from pixelfem._utils.tensors import any_along, common_batch, first_true, moved, per_problem, refuse
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.grid.grid import Grid, Shape, Spacing, axis_of, checked_spacing, shape_text
from pixelfem.materials.base import Material
from pixelfem.ops.reference import inside_elements
from pixelfem.problem import arguments
from pixelfem.problem.batch import Batch
from pixelfem.problem.boundary import Boundary
from pixelfem.problem.conditions import Conditions
from pixelfem.problem.periodic import Periodic
from pixelfem.problem.polygon import on_grid
from pixelfem.problem.prescriptions import value_slack


class Problem(Batch):
    """A batch of boundary value problems on one image or volume. Index it like a tensor.

    "Nodes" in a shape stands for H, W or D, H, W, and "elements" for one less of each. Any batch size may be 1, and is
    then shared. The dtype and device are those of `values`, or else of `load` or of the material's element fields, and
    otherwise float64 on the device of its other tensors or on torch's default one.

    Args:
        material: the law and its coefficients.
        fixed: bool [B, C, nodes], true where a component is prescribed.
        values: float [B, C, nodes], the prescribed values.
        load: float [B, C, nodes], nodal forces or inflows.
        spacing: the distance between neighbouring nodes, or one for each of x, y and z.
        boundaries: conditions and names on parts of the grid, added to the three fields above.
        source: per area or volume: a source, or a body force with a part for each direction. Each is a number, an
            element field or a function of the coordinates.
        periodic: the directions that wrap around, and the mean gradient.
        shape: the nodes, (H, W) or (D, H, W), where no field gives them.
        origin: the node with the lowest coordinates.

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
    ) -> None:
        arguments.require_material(material)
        given = arguments.given_fields(fixed=fixed, values=values, load=load)
        material, shape = arguments.fit_material(material, given, shape)
        self.grid = grid = Grid.checked(shape, spacing, origin)
        fixed, values, load = arguments.nodal_fields(material, given, shape)
        like_values = partial(moved, device=values.device, dtype=values.dtype)
        self.material = material.map(like_values)
        self.periodic = periodic and periodic.for_components(material.components, grid.ndim).map(like_values)
        sizes = {"fixed": len(fixed), "values": len(values), "load": len(load)}
        sizes |= {name: len(field) for name, field in material.coefficients.items()}
        sizes |= {"the periodic gradient": len(self.periodic.gradient)} if self.periodic else {}
        load = load.expand(common_batch(sizes), *load.shape[1:])
        self.inside = inside_elements(*self.material.fields(values))
        is_empty = ~any_along(self.inside.flatten(1), 1)
        refuse(is_empty, "the domain is empty", "give at least one element a coefficient above zero")

        conditions = Conditions(fixed, values, load, self.inside, grid)
        conditions.add_boundaries(boundaries)
        if source is not None:
            conditions.add_source(source)
        self.boundaries, self.convection = conditions.regions, conditions.convection
        self.domain, self.load = conditions.domain[:, None], conditions.load
        self.fixed = (conditions.fixed & self.domain).expand_as(self.load)
        self.values = conditions.values.expand_as(self.load)
        self.free = self.domain & ~self.fixed
        if self.periodic:
            self._wrap_around(self.periodic)
        if (index := first_true(self.load.bool() & ~self.domain)) is not None:
            warnings.warn(f"load outside the domain, first at index {index}, has no effect", PixelfemWarning, 2)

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
    ) -> "Problem":
        """Returns the problem on the elements whose centres lie in a polygon.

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
        material, on_edges, grid = on_grid(polygon, material, edges or {}, shape, spacing, bounds)
        return cls(material, boundaries=[*on_edges, *boundaries], source=source, **grid._asdict())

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
        self.domain = periodic.unfold(periodic.fold(self.domain))

    @property
    def physics(self) -> str:
        """The name of its law."""
        return self.material.physics

    @property
    def components(self) -> int:
        """C: 1 for diffusion, and one for each direction in elasticity."""
        return self.material.components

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
        axes = [axis_of(direction) for direction in self.periodic.directions] if self.periodic else []
        return tuple(axis in axes for axis in range(-self.grid.ndim, 0))

    def constrain(self, u: Tensor) -> Tensor:
        """Makes any field admissible: use it on a network's output before you look at that.

        Args:
            u: [B or 1, C, nodes], with the problem's dtype and device.

        Returns:
            `u` at the unknowns, the prescribed values where there are any, each periodic copy at its original plus the
            mean gradient's jump, and zero outside the domain. It is differentiable in `u` and in those values.

        Raises:
            InputError: `u` has another shape, dtype or device.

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
        is_plain = not (
            torch.is_grad_enabled() or torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
        )
        if is_plain and len(u) >= len(self):  # four temporaries would cost as much as an iteration
            self.periodic._repeat_in_place(u, self.domain, self.grid)
            return u
        return torch.where(self.domain, self.periodic.unfold(u) + self.periodic.jump(self.shape, self.spacing), 0)

    def check_field(self, u: Tensor) -> None:
        """Checks that `u` is a nodal field for these problems.

        Raises:
            InputError: it has another shape, dtype or device.
        """
        if not isinstance(u, Tensor):
            raise InputError(f"u is a {type(u).__name__}; pass a tensor")
        if u.shape[1:] != self.values.shape[1:] or (len(u) != len(self) and 1 not in (len(u), len(self))):
            raise InputError(f"u has shape {list(u.shape)}, but the problem needs {list(self.values.shape)}")
        if u.device != self.device:
            raise InputError(f"u is on device {u.device} and the problem on {self.device}; move one with .to()")
        if u.dtype != self.dtype and not (u.is_floating_point() and torch.is_autocast_enabled(u.device.type)):
            raise InputError(f"u has dtype {u.dtype} and the problem {self.dtype}; convert one with .to()")

    def __repr__(self) -> str:
        spacing = self.spacing if isinstance(self.spacing, tuple) else f"{self.spacing:g}"
        parts = [f"{len(self)} on {shape_text(self.shape)} nodes", repr(self.material), f"spacing={spacing}"]
        parts += [str(self.dtype).removeprefix("torch."), str(self.device)]
        parts += [f"boundaries={list(self.boundaries)}"] if self.boundaries else []
        parts += [repr(self.periodic)] if self.periodic else []
        return f"Problem({', '.join(parts)})"


# Torch's documented way to let a DataLoader batch a new type.
default_collate_fn_map[Problem] = lambda batch, **_: Problem.concatenate(batch)
