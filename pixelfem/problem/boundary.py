"""Conditions on a part of a grid, as users state them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from pixelfem.grid.grid import DIRECTIONS


def prescribed_keys(components: int) -> tuple[str, ...]:
    return ("value",) if components == 1 else tuple(f"u{name}" for name in DIRECTIONS[:components])


# By the number of components.
CONDITIONS = {
    count: (*prescribed_keys(count), *(("flux", "convection") if count == 1 else ("traction", "force", "pressure")))
    for count in (1, 2, 3)
}


@dataclass(frozen=True, eq=False)
class Boundary:
    """A set of nodes, with a name, conditions, or both.

    Each amount is a number, one number per problem [B], a nodal field [nodes], [B, nodes] or [B, 1, nodes], or a
    function of the coordinates. A vector has an amount for each direction, or is a nodal field [B, C, nodes]. `Problem`
    raises `InputError` for one that does not fit it.

    A flux, convection, a traction and a pressure act on the body's surface. A periodic side is none, and neither is a
    facet on which another boundary prescribes all of u.

    Attributes:
        where: a side: "left", "right", "bottom", "top", and for a volume "back" or "front"; a point; two points, for a
            segment in an image or a box in a volume; a bool mask, shaped like a nodal amount; or a function of x, y and
            in a volume z that returns one.
        name: under which `Solution.flow` has its total. A side is its own default name.
        value: the prescribed u, for diffusion.
        flux: the inflow per length or area.
        convection: (coefficient, ambient): the inflow is coefficient (ambient - u).
        ux: the prescribed displacement along x.
        uy: the same along y.
        traction: a vector: the force per length or area.
        force: a vector: a total, which is a uniform traction on a line or a surface, and otherwise shared equally.
        uz: the prescribed displacement along z.
        pressure: the force per length or area that pushes on the body, along the normal of the undeformed surface.

    Example:
        >>> pf.Boundary("left", ux=0, uy=0).conditions
        ['ux', 'uy']
        >>> pf.Boundary(lambda x, y: x + y > 3, "heater", flux=lambda x, y: 2 * x).label
        "boundary 'heater'"
    """

    where: Any
    name: str | None = None
    _: KW_ONLY
    value: Any = None
    flux: Any = None
    convection: Sequence[Any] | None = None
    ux: Any = None
    uy: Any = None
    traction: Sequence[Any] | None = None
    force: Sequence[Any] | None = None
    uz: Any = None
    pressure: Any = None

    @property
    def key(self) -> str | None:
        """Its name among the problem's boundaries."""
        return self.where if self.name is None and isinstance(self.where, str) else self.name

    @property
    def label(self) -> str:
        """What messages call it."""
        return "an unnamed boundary" if self.key is None else f"boundary {self.key!r}"

    @property
    def conditions(self) -> list[str]:
        """The names of the conditions that it has."""
        return [key for key in (*CONDITIONS[1], *CONDITIONS[3]) if getattr(self, key) is not None]
