"""The answer to a batch of problems, and what follows from it."""

import html
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from pixelfem._utils.tensors import moved, row_numbers, two_sum
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.grid.masks import mean_of_corners
from pixelfem.problem import weak_form
from pixelfem.problem.problem import Problem
from pixelfem.solver.estimate import estimate
from pixelfem.solver.exact import Outcome, SetUp, in_float64
from pixelfem.solver.fields import Fields
from pixelfem.solver.peak import AT_A_SINGULARITY, Peak, peak
from pixelfem.solver.status import Status, count_statuses, name_problems

_QUANTITIES: tuple[str, ...] = (
    "u",
    "flow",
    "reactions",
    "energy",
    "stored_energy",
    "flux",
    "strain",
    "stress",
    "von_mises",
    "jacobian",
)
_QUANTITIES += ("stress_zz", "mean_flux", "mean_stress")


class Spread(NamedTuple):
    """How a Bayesian model's answers vary with its weights."""

    raw: Tensor
    calibration: float
    of: Callable[[Callable[["Solution"], Any]], Any]
    scaled: Tensor | None = None  # to each problem's estimated error, in place of `raw` times `calibration`


def _spread_of_rows(of: Callable[..., Any], rows: list[int], quantity: Callable[["Solution"], Any]) -> Any:
    return of(lambda sample: quantity(sample[rows]))


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The answer to a batch of problems, from the exact solver or from a network. Index it like a `Problem`.

    Element fields are means over the Gauss points, and zero outside the domain. Everything that is computed from `u` is
    differentiable if `u` is. Flows, reactions and stresses keep their precision beside any offset in u.

    Attributes:
        problem: what was solved.
        u: [B, C, nodes], zero outside the domain.
        status: a `Status` for each problem.
        iterations: [B], of conjugate gradients for a linear law and of Newton's method otherwise.
        method: for each problem, "multigrid" (the geometric one), "aggregation", "mixed", "direct" or "network".
        spread: how a Bayesian model's answers vary, and otherwise None.

    Example:
        >>> ends = [pf.Boundary("left", ux=0), pf.Boundary((0, 0), uy=0), pf.Boundary("right", force=(8, 0))]
        >>> steel = pf.LinearElastic.from_young(210e3, 0.3, plane="stress")
        >>> solution = pf.solve(pf.Problem(steel, shape=(5, 21), boundaries=ends))
        >>> solution.converged.item(), round(solution.von_mises.max().item(), 5), solution.stress.shape
        (True, 2.0, torch.Size([1, 2, 2, 4, 20]))
    """

    problem: Problem
    u: Tensor
    status: list[Status]
    iterations: Tensor
    method: list[str]
    spread: Spread | None = None
    # In float64, what rounding took from u. Beside a large offset, that can be all there is to a flow.
    _remainder: Tensor | None = field(default=None, init=False)
    _set_up: SetUp | None = field(default=None, init=False)
    _load_reached: Tensor | None = field(default=None, init=False)
    # Pictures are made further up, and that layer puts its function here.
    _draw: ClassVar[Callable[..., Any]]

    @classmethod
    def _rounded(cls, problem: Problem, outcome: Outcome, spread: Spread | None = None) -> "Solution":
        """On the problem's device and in its dtype, from a field that may be more precise."""
        u, remainder = outcome.u.to(problem.dtype), outcome.remainder
        if outcome.u.dtype != problem.dtype:
            lost = (outcome.u.detach() - u.detach()).nan_to_num(0, 0, 0)
            remainder = lost if remainder is None else lost + remainder
        iterations = outcome.iterations.to(problem.device)
        solution = cls(problem, u.to(problem.device), outcome.status, iterations, outcome.method, spread)
        return solution._with(remainder, outcome.load_reached)

    def _with(self, remainder: Tensor | None, load_reached: Tensor | None) -> "Solution":
        object.__setattr__(self, "_remainder", remainder)
        object.__setattr__(self, "_load_reached", load_reached)
        return self

    def _of(self, problem: Problem, u: Tensor) -> "Solution":
        """The same numbers, from tensors that gradients can pass through."""
        object.__setattr__(self, "problem", problem)
        object.__setattr__(self, "u", u)
        return self

    def _sharing(self, set_up: SetUp) -> "Solution":
        object.__setattr__(self, "_set_up", set_up)
        return self

    def _precisely(self, quantity: Callable[[Tensor, Problem, Tensor | None], Any]) -> Any:
        """A function of a field, its problem and its remainder, which returns a tensor or a dict of them."""
        if self._remainder is None:
            return quantity(self.u, self.problem, None)
        problem = in_float64(self.problem)
        u, remainder = two_sum(moved(self.u, problem.device, problem.dtype), self._remainder)
        found = quantity(u, problem, remainder)
        if isinstance(found, dict):
            return {name: moved(part, self.u.device, self.u.dtype) for name, part in found.items()}
        return moved(found, self.u.device, self.u.dtype)

    @property
    def std(self) -> Tensor | None:
        """[B, C, nodes], the standard deviation of u, scaled to the problem's estimated error.
        Bayesian models only, and otherwise None."""
        if (spread := self.spread) is None:
            return None
        return spread.raw * spread.calibration if spread.scaled is None else spread.scaled

    @property
    def raw_std(self) -> Tensor | None:
        """`std` as the posterior gives it, before it is scaled."""
        return self.spread.raw if self.spread else None

    def std_of(self, quantity: str | Callable[["Solution"], Any]) -> Any:
        """Returns the standard deviation of a quantity, in that quantity's shape, over draws that are scaled to the
        estimated error. It draws the same weights again, so it takes as long as the prediction did.

        Args:
            quantity: "flow", "reactions", "stress" or the like, or a function of a solution.

        Raises:
            InputError: this is no Bayesian model's prediction, or there is no such quantity.
        """
        if self.spread is None:
            raise InputError("only a Bayesian model's prediction has a spread; train with bayes=True")
        if isinstance(quantity, str) and quantity not in _QUANTITIES:
            raise InputError(
                f"there is no spread of {quantity!r}; pass a function, or one of: {', '.join(_QUANTITIES)}"
            )
        if quantity == "u":
            return self.std
        of, like = attrgetter(quantity) if isinstance(quantity, str) else quantity, self.u.dtype
        # The samples are in float64, so that an offset does not drown their spread.
        found = self.spread.of(of)
        return {name: part.to(like) for name, part in found.items()} if isinstance(found, dict) else found.to(like)

    @property
    def converged(self) -> Tensor:
        """[B]. A prediction without a tolerance has converged if its estimated error is within 0.5%."""
        return torch.tensor([status.ok for status in self.status], dtype=torch.bool, device=self.u.device)

    @property
    def load_reached(self) -> Tensor:
        """[B]: the share of the loads and prescribed values at which Newton's method found its last equilibrium. It is
        1 unless the load path of a large-strain law has failed."""
        if self._load_reached is None:
            return self.u.new_ones(len(self))
        return moved(self._load_reached, self.u.device, self.u.dtype)

    @cached_property
    def error_estimate(self) -> Tensor:
        """[B], the estimated RMS error over the domain, in the units of u. See `pixelfem.estimate_error`. It leaves out
        the mesh's error, which `pixelfem.check_mesh` measures."""
        return moved(estimate(self.u, self.problem, self._set_up).error, self.u.device, self.u.dtype)

    @cached_property
    def floating(self) -> Tensor:
        """bool [B, nodes]: the nodes that can move without any energy, so that u there is one choice of many."""
        floating = (self._set_up or SetUp()).anchor(self.problem.detach()).floating
        return floating.to(self.u.device).expand(len(self), *self.problem.shape)

    @property
    def reactions(self) -> Tensor:
        """[B, C, nodes]: the force or inflow that each prescribed component applies to the body."""
        full_residual = self._precisely(lambda u, problem, rest: weak_form.full_residual(u, problem, remainder=rest))
        return torch.where(self.problem.fixed, full_residual, 0)

    @property
    def flow(self) -> dict[str, Tensor]:
        """For each named boundary, the total inflow or force [B, C] that it applies to the body."""
        return self._precisely(weak_form.flows)

    @property
    def energy(self) -> Tensor:
        """The potential energy [B]: the stored energy less the work of the loads."""

        def potential(u: Tensor, problem: Problem, remainder: Tensor | None) -> Tensor:
            if remainder is None:
                return weak_form.energy(u, problem)
            return weak_form.stored_energy(u, problem, remainder) + weak_form.boundary_energy(u, problem)

        return self._precisely(potential)

    @property
    def stored_energy(self) -> Tensor:
        """The integral of the energy density, [B]. A body that expands freely stores none."""

        def stored(u: Tensor, problem: Problem, remainder: Tensor | None) -> Tensor:
            energy = weak_form.stored_energy(u, problem, remainder)
            return energy + problem._thermal.energy(u, problem.material, problem.grid) if problem._thermal else energy

        return self._precisely(stored)

    def _field(self, name: str, of_solids: bool, quantity: Callable[[Fields], Tensor]) -> Tensor:
        if (self.problem.components > 1) != of_solids:
            instead = "flux" if of_solids else "strain or stress"
            raise InputError(f"a solution for {self.problem.physics} has no {name}; ask for {instead}")
        return self._precisely(lambda *state: quantity(Fields(*state)))

    @property
    def flux(self) -> Tensor:
        """[B, d, elements]: -conductivity grad u. In elasticity it raises `InputError`."""
        return self._field("flux", False, Fields.flux)

    @property
    def strain(self) -> Tensor:
        """[B, d, d, elements]: the small strain for the linear law, and Green-Lagrange's otherwise. It is the whole
        strain, with any thermal part."""
        return self._field("strain", True, Fields.strain)

    @property
    def stress(self) -> Tensor:
        """[B, d, d, elements]: the Cauchy stress; for an image, its part in the plane."""
        return self._field("stress", True, Fields.stress)

    @property
    def stress_zz(self) -> Tensor:
        """[B, elements]: the normal stress along z. For an image it is the one normal to the plane, which `stress`
        leaves out, and zero in plane stress."""
        return self._field("stress", True, Fields.normal_stress)

    @property
    def mean_flux(self) -> Tensor:
        """[B, d]: the mean of the flux over the whole grid, holes included. It is a periodic cell's response."""
        return self._field("flux", False, Fields.mean_flux)

    @property
    def mean_stress(self) -> Tensor:
        """[B, d, d]: the mean of the stress over the whole grid, holes included. It is a periodic cell's response.
        Under large strains it is the first Piola stress: the force per undeformed area."""
        return self._field("stress", True, Fields.mean_stress)

    @property
    def von_mises(self) -> Tensor:
        """[B, elements], of `stress` and, for an image, the stress normal to the plane."""
        return self._field("stress", True, Fields.von_mises)

    @property
    def jacobian(self) -> Tensor:
        """[B, elements]: J = det F, the deformed area or volume over the undeformed."""
        return self._field("J", True, Fields.jacobian)

    @property
    def element_means(self) -> Tensor:
        """[B, C, elements]: u at the centres, and zero outside the domain."""
        return torch.where(self.problem.inside[:, None], mean_of_corners(self.u, self.problem.grid.ndim), 0)

    def _peak(self, field: str) -> Peak:
        found = self._precisely(lambda *state: peak(Fields(*state), field)._asdict())
        return Peak(found["value"], found["at"], found["singular"].bool())

    def peak(self, field: str = "von_mises") -> Peak:
        """Returns the greatest value of a field, recovered at the surface, and where it is. It warns of one that sits
        at a singular corner, where no grid converges.

        Args:
            field: "von_mises", "principal" for the largest principal stress, "flux" for that vector's length, or "u",
                which for a displacement is its length.

        Raises:
            InputError: the solution has no such field.
        """
        found = self._peak(field)
        if singular := found.singular.nonzero()[:, 0].tolist():
            place = ", ".join(f"{part:g}" for part in found.at[singular[0]].tolist())
            message = f"the peak of {field} in {name_problems(singular)}, at ({place}), {AT_A_SINGULARITY}"
            warnings.warn(message, PixelfemWarning, stacklevel=2)
        return found

    def error_of(self, other: "Solution | Tensor", *, relative: bool = False) -> Tensor:
        """Returns the RMS difference [B] of another field from this one, over the domain's nodes and components.

        Args:
            other: a solution, or a field [B, C, nodes].
            relative: divide by this field's largest absolute value.
        """
        u, domain = other.u if isinstance(other, Solution) else other, self.problem.domain
        squares = torch.where(domain, u - self.u, 0).square().flatten(1).sum(1)
        error = (squares / (domain.flatten(1).sum(1) * self.problem.components)).sqrt()
        return error / self.u.abs().flatten(1).amax(1) if relative else error

    def plot(self, field: str = "u", index: int = 0, *, axes: Any = None, scale: float | None = None) -> Any:
        """Draws one problem's field with its domain and conditions, and returns the Matplotlib figure.

        Args:
            field: "u", "flux" or "std"; for elasticity also "ux", "uy", "uz", "von_mises" or "jacobian".
            index: of the problem in the batch.
            axes: to draw into, instead of a new figure. A volume is drawn as three slices, and takes three.
            scale: of an image's displacement. By default a small one is magnified until it shows.

        Raises:
            InputError: the solution has no such field.
        """
        return Solution._draw(self[index], field, axes, scale, f"problem {index % len(self)}" * (len(self) > 1))

    def __getitem__(self, index: Any) -> "Solution":
        """As for a `Problem`."""
        kept, spread = row_numbers(index, len(self)), self.spread
        if spread:
            scaled = None if spread.scaled is None else spread.scaled[kept]
            spread = Spread(spread.raw[kept], spread.calibration, partial(_spread_of_rows, spread.of, kept), scaled)
        status, method = [self.status[row] for row in kept], [self.method[row] for row in kept]
        taken = Solution(self.problem[index], self.u[kept], status, self.iterations[kept], method, spread)
        return taken._with(*(None if one is None else one[kept] for one in (self._remainder, self._load_reached)))

    def __len__(self) -> int:
        return len(self.u)

    def _repr_html_(self) -> str:
        """For a notebook: the first few problems."""
        few = self[:10]
        columns: dict[str, list[Any]] = {
            "status": few.status,
            "method": few.method,
            "iterations": few.iterations.tolist(),
        }
        columns["largest |u|"] = [f"{largest:.6g}" for largest in few.u.abs().flatten(1).amax(1).tolist()]
        for name, totals in few.flow.items():
            columns[f"flow through {name}"] = [", ".join(f"{part:.6g}" for part in total) for total in totals.tolist()]
        rows = [("th", columns), *(("td", row) for row in zip(*columns.values(), strict=True))]
        lines = ("".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in row) for tag, row in rows)
        return f"<p>{html.escape(repr(self))}</p><table><tr>{'</tr><tr>'.join(lines)}</tr></table>"

    def __repr__(self) -> str:
        return f"Solution({self.problem.physics}, u of shape {list(self.u.shape)}, {count_statuses(self.status)})"
