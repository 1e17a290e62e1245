"""The effective properties of a batch of cells."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pixelfem._utils.limits import BYTES_PER_FINITE_VOLUME, bytes_per_node, require_memory
from pixelfem._utils.progress import working
from pixelfem.errors import ConvergenceError, InputError, PixelfemWarning
from pixelfem.grid.grid import DIRECTIONS, Grid, Spacing
from pixelfem.grid.masks import refined
from pixelfem.homogenisation.cases import Cell, case_names
from pixelfem.homogenisation.cells import SCHEMES, Homogenised, homogenise
from pixelfem.homogenisation.contacts import Trimming, count_corner_contacts
from pixelfem.homogenisation.expansion import Heated, heated
from pixelfem.homogenisation.result import Effective
from pixelfem.materials.base import Material
from pixelfem.materials.diffusion import Diffusion
from pixelfem.solver.locking import warn_of_locking

# An image is cheap enough to solve as far as the solver goes.
_TOL_OF_VOLUMES = 1e-8


class Plan(NamedTuple):
    """The arguments of `effective` that say what is solved."""

    periodic: bool
    refine: int
    cut_corners: bool
    axis: Any
    scheme: str
    bounds: bool
    tol: float | None
    fields: bool

    def check(self, is_solid: bool) -> None:
        if self.scheme not in SCHEMES:
            raise InputError(f"scheme is {self.scheme!r}; use 'fem' for finite elements or 'fvm' for finite volumes")
        if is_solid and (self.bounds or self.scheme == "fvm"):
            raise InputError("finite volumes, and the bounds that they give, are for a conductivity; leave them out")
        if not (self.tol is None or (isinstance(self.tol, float) and 0 < self.tol <= 0.1)):
            raise InputError(f"tol is {self.tol!r}; pass a relative tolerance above 0 and up to 0.1, such as 1e-6")

    def cases(self, ndim: int, is_solid: bool) -> list[int]:
        every = range(len(case_names(ndim, is_solid)))
        if (axis := self.axis.lower() if isinstance(self.axis, str) else self.axis) in (None, "all"):
            return list(every)
        if axis not in tuple(DIRECTIONS[:ndim]):
            kind = "a volume" if ndim == 3 else "an image"
            raise InputError(f"axis is {axis!r}; for {kind} choose one of: {', '.join(DIRECTIONS[:ndim])}, all")
        return [DIRECTIONS.index(axis)]

    def bytes_per_pixel(self, ndim: int, is_solid: bool) -> float:
        components, cases = (
            ndim if is_solid else 1,
            len(case_names(ndim, is_solid)) if self.axis in (None, "all") else 1,
        )
        needed = bytes_per_node(components, ndim) if self.bounds or self.scheme == "fem" else BYTES_PER_FINITE_VOLUME
        needed += 8 * components * (cases - 1) * (self.periodic or is_solid)  # the fields of the earlier cases
        needed += self.fields * components * 5 * (ndim + 1) * (cases + 4)
        return needed * self.refine**ndim


def _bounds(material: Material, cell: Cell, cases: list[int], scheme: str, own: Homogenised) -> Tensor:
    """[d, 2]. An iteration approaches either scheme's value from above, so the lower one gives way by its error."""
    found = {scheme: own}
    if scheme == "fvm":
        found["fem"] = homogenise(material, cell, "fem", cases, False)
    else:
        try:
            found["fvm"] = homogenise(material, cell, "fvm", cases, False)
        except ConvergenceError as error:
            warnings.warn(f"the lower bound is not known: {error}", PixelfemWarning, stacklevel=6)
            found["fvm"] = own._replace(tensor=torch.full_like(own.tensor, math.nan))
    return torch.stack([found["fvm"].tensor.diagonal() - found["fvm"].errors, found["fem"].tensor.diagonal()], 1)


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    """An infinite or unknown one does not spoil the gradients of the others."""
    is_plain = below > 0
    return torch.where(is_plain, above / torch.where(is_plain, below, 1), (above / below).detach())


def _prepared(material: Material, expansion: Tensor | None, plan: Plan) -> Iterator[tuple[Material, Tensor | None]]:
    """Each cell of the batch with its expansion, refined and trimmed."""
    for index in range(len(material.modulus())):
        one = material.map(lambda field, index=index: refined(field[index : index + 1], plan.refine))  # type: ignore[misc]
        strain = None if expansion is None else refined(expansion[index : index + 1], plan.refine)
        if plan.cut_corners:
            trimmed = Trimming(one, plan.periodic)
            one, strain = one.map(trimmed), None if strain is None else trimmed(strain)
        yield one, strain


def _stacked(pages: list[dict[str, Tensor]], unit_length: float) -> dict[str, Tensor]:
    """In the grid's units. A page that carries nothing in a load case has zeros."""
    examples = {name: field for page in pages for name, field in page.items()}
    found = {}
    for name, example in examples.items():
        parts = [page[name] if name in page else torch.zeros_like(example) for page in pages]
        whole = parts[0] if len(parts) == 1 else torch.cat(parts)
        found[name] = whole * unit_length if name.startswith("u_") else whole
    return found


def _mean_and_largest(material: Material) -> tuple[Tensor, Tensor]:
    """Of the conductivity along each direction, [B, d or 1]."""
    fields = list(material.coefficients.values())[: 1 if isinstance(material, Diffusion) else material.ndim]
    means, largest = ([pick(field.flatten(1), 1) for field in fields] for pick in (torch.mean, torch.amax))
    return torch.stack(means, 1), torch.stack(largest, 1)


class _Page(NamedTuple):
    result: Homogenised
    bounds: Tensor | None
    heated: Heated | None


class Interrupted(KeyboardInterrupt):
    """Ctrl-C in a batch. It has the result of the pages that were finished."""

    def __init__(self, finished: Effective) -> None:
        super().__init__()
        self.finished = finished


def _solved(material: Material, strain: Tensor | None, cell: Cell, cases: list[int], plan: Plan) -> _Page:
    result = homogenise(material, cell, plan.scheme, cases, plan.fields, strain is not None)
    bounds = _bounds(material, cell, cases, plan.scheme, result) if plan.bounds else None
    if plan.fields:
        result.fields.update({name: field.detach().float() for name, field in material.coefficients.items()})
    return _Page(result, bounds, None if strain is None else heated(material, strain, cell, result.whole))


def of_material(
    material: Material, spacing: Spacing, plan: Plan, expansion: Tensor | None = None, **facts: Any
) -> Effective:
    """For whole element fields in float64, on the CPU. The `facts` are fields of the result."""
    ndim, is_solid, (count, *cells) = material.ndim, material.components > 1, material.modulus().shape
    if (plan.bounds or plan.scheme == "fvm") and not isinstance(material, Diffusion):
        raise InputError(
            "finite volumes, and the bounds that they give, take no conductivity tensor, such as smooth gives to a "
            "pixel of two conducting phases; leave them out"
        )
    if expansion is not None and (not is_solid or plan.axis not in (None, "all")):
        raise InputError("the expansion follows from the whole stiffness; give Poisson's ratio, and leave axis out")
    grid = Grid.checked([size * plan.refine + 1 for size in cells], spacing)
    grid = grid._replace(spacing=tuple(step / plan.refine for step in grid.steps))
    require_memory(
        math.prod(cells) * plan.bytes_per_pixel(ndim, is_solid), "this volume" if ndim == 3 else "this image"
    )
    # The error of a gradient is the fields' own, not its square.
    needs_gradient = torch.is_grad_enabled() and any(field.requires_grad for field in material.coefficients.values())
    tol = plan.tol or (_TOL_OF_VOLUMES if ndim == 3 and not needs_gradient and expansion is None else None)
    least = min(grid.steps)  # the results do not depend on the unit of length
    ratios = tuple(step / least for step in grid.steps)
    cell, cases = (
        Cell(grid._replace(spacing=ratios if max(ratios) > 1 else 1.0), plan.periodic, tol),
        plan.cases(ndim, is_solid),
    )
    pages: list[_Page] = []
    try:
        with working("solving", count if count > 1 else None) as bar:
            for one, strain in _prepared(material, expansion, plan):
                pages.append(_solved(one, strain, cell, cases, plan))
                bar.update()
    except KeyboardInterrupt as interrupt:
        if not pages:
            raise
        finished = material.map(lambda field: field[: len(pages)])
        raise Interrupted(_gathered(pages, finished, grid, tol, plan, facts)) from interrupt
    return _gathered(pages, material, grid, tol, plan, facts)


def _gathered(
    pages: list[_Page], material: Material, grid: Grid, tol: float | None, plan: Plan, facts: dict[str, Any]
) -> Effective:
    ndim, is_solid, least = material.ndim, material.components > 1, min(grid.steps)
    results = [page.result for page in pages]
    bounds = [page.bounds for page in pages if page.bounds is not None]
    expansions = [page.heated for page in pages if page.heated is not None]
    warn_of_locking(torch.tensor([result.locking for result in results], device="cpu"), stacklevel=5)
    tensor = torch.stack([result.tensor for result in results])
    along = tensor.diagonal(dim1=1, dim2=2)[:, :ndim]
    if blocked := [name for name, column in zip(DIRECTIONS, along.T, strict=False) if not column.all()]:
        message = f"no phase percolates along {' or '.join(blocked)}, so the result there is zero"
        warnings.warn(message, PixelfemWarning, stacklevel=5)
    factors = [torch.full_like(along, math.nan)] * 2
    if not is_solid:
        factors = [_ratio(reference, along) for reference in _mean_and_largest(material)[::-1]]
    return Effective(
        tensor,
        factors[0],
        factors[1],
        count_corner_contacts(material, plan.periodic),
        tensor.new_tensor([result.imbalance for result in results]),
        bounds=torch.stack(bounds) if bounds else None,
        percolating=tensor.new_tensor([result.shares for result in results]),
        iterations=torch.tensor([result.iterations for result in results], device="cpu"),
        scheme=plan.scheme,
        tol=tol,
        grid=grid,
        fields=_stacked([result.fields for result in results], least) if plan.fields else None,
        thermal_stress=torch.stack([one.stress for one in expansions]) if expansions else None,
        free_strain=torch.stack([one.free_strain for one in expansions]) if expansions else None,
        periodic=plan.periodic,
        **facts,
    )
