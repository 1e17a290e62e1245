"""The network for a family: a layer of sines turns the parameters into the weights of learned fields."""

import copy
import math
import warnings
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from pixelfem._utils.limits import require_memory
from pixelfem._utils.tensors import has_float64, moved, per_node
from pixelfem._utils.torch_internals import may_be_transformed
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.grid.grid import Shape, shape_text
from pixelfem.materials.base import PAPER_J_RANGE
from pixelfem.nn import noise, survey
from pixelfem.nn.compression import compress
from pixelfem.nn.network import Network, Score
from pixelfem.nn.preconditioning import preconditioned_gradient
from pixelfem.nn.verdict import size_of
from pixelfem.problem.family import Family
from pixelfem.problem.problem import Problem
from pixelfem.problem.ranges import Ranges
from pixelfem.problem.weak_form import residual
from pixelfem.solver.anchoring import anchor
from pixelfem.solver.exact import Outcome
from pixelfem.solver.status import Status, first_status

# A positive range this wide is seen, and half of the time drawn, on a logarithmic scale too.
_WIDE = 3.0
_FEATURES_PER_PARAMETER, _FEWEST_FEATURES, _MOST_FEATURES, _MOST_WEIGHTS = 32, 48, 256, 1 << 23
# Small sines leave what is linear in the parameters to the linear features.
_FREQUENCY, _AMPLITUDE = 1.5, 0.1
# The features' covariance comes from so many members, every so many steps.
_PROBES, _STEPS_PER_WHITENING = 2048, 10
# What is added to its diagonal falls as members are seen, so that the first few are spent on the main features.
_FIRST_RIDGE, _LAST_RIDGE, _MEMBERS_PER_HALVING = 0.1, 1e-7, 40
# Until then the field is too rough for a large-strain law.
_LINEARISED_STEPS = 30
_NEARLY_PROPORTIONAL = 0.1


def _is_wide(ranges: Ranges) -> np.ndarray:
    low, high = ranges.ends
    return (low > 0) & (high >= _WIDE * low)


def training_table(ranges: Ranges, count: int, random: np.random.Generator) -> np.ndarray:
    """[count, P]. A few lie on the ends of each range, where a fit is worst."""
    shares, wide = random.uniform(-0.03, 1.03, (count, len(ranges))), _is_wide(ranges)
    low, high = np.where(wide, ranges.ends, [[1.0], [2.0]])
    by_ratio = ((high / low) ** shares - 1) * low / (high - low)
    # Rounded, since the last bit of a power depends on the processor, and a checkpoint knows its members by their bits.
    return ranges.at(np.where(wide & (random.random(shares.shape) < 0.5), by_ratio.round(7), shares))


@dataclass(frozen=True)
class Layout:
    """The sizes of a family's network."""

    physics: str
    ranges: Ranges
    shape: Shape  # of one field, (C, nodes)
    is_double: bool
    features: int
    rank: int | None  # the number of fields once they are compressed
    places: int
    columns: int
    terms: int
    degree: int


class _Weighted(torch.autograd.Function):
    """features @ fields, with `steps` in the features' place in the fields' gradient."""

    @staticmethod
    def forward(ctx: Any, features: Tensor, fields: Tensor, steps: Tensor) -> Tensor:
        ctx.save_for_backward(fields, steps)
        return features @ fields

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        fields, steps = ctx.saved_tensors
        return grad @ fields.T, steps.T @ grad, None


class FamilyNetwork(Network):
    """u is the sum of the weighted fields, an offset and the prescribed values. The last two are a polynomial."""

    kind = "family"
    defaults: ClassVar[dict[str, Any]] = {"optimizer": "soap", "learning_rate": 5e-3, "warm_up_steps": 5}
    nodes_per_batch = 1 << 15
    most_per_batch = 16
    largest_gradient = math.inf
    trains_means = False
    scaling: Tensor  # [4, P]: the middle and half the width of each range, and the same of its logarithm
    open: Tensor
    places: Tensor
    columns: Tensor
    affine: Tensor
    degrees: Tensor
    coefficients: Tensor
    unit: Tensor  # of the fields
    powers: Tensor  # of the wide parameters, whose product scales the fields
    whitening: Tensor  # the inverse of the Cholesky factor of the features' covariance
    updates: Tensor
    seen: Tensor  # members

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.layout, count = layout, len(layout.ranges)
        self.wide = np.flatnonzero(_is_wide(layout.ranges)).tolist()
        inputs, dtype = count + len(self.wide), torch.float64 if layout.is_double else torch.float32
        self.sines = nn.Linear(inputs, layout.features - inputs - 1, dtype=dtype)
        nn.init.normal_(self.sines.weight, std=_FREQUENCY / math.sqrt(inputs))
        nn.init.uniform_(self.sines.bias, -math.pi / 2, math.pi / 2)
        self.mix = None if layout.rank is None else nn.Linear(layout.features, layout.rank, False, dtype=dtype)
        is_learning = layout.rank is None
        fields = torch.zeros(
            layout.rank or layout.features, math.prod(layout.shape), dtype=torch.float32 if is_learning else dtype
        )
        self.fields = nn.Parameter(fields, is_learning)
        buffers = {
            "scaling": ((4, count), dtype),
            "open": (layout.shape, dtype),
            "places": ((layout.places,), torch.int64),
            "columns": ((layout.places,), torch.int64),
            "affine": ((1 + count, layout.columns), dtype),
            "degrees": ((layout.terms, count), torch.int64),
            "coefficients": ((layout.terms, layout.columns), dtype),
            "unit": ((), dtype),
            "powers": ((len(self.wide),), dtype),
            "whitening": ((layout.features * is_learning,) * 2, dtype),
            "updates": ((), torch.int64),
            "seen": ((), torch.int64),
        }
        for name, (shape, kind) in buffers.items():
            self.register_buffer(name, torch.zeros(shape, dtype=kind))

    @classmethod
    def for_family(cls, family: Family, device: torch.device) -> "FamilyNetwork":
        found, ranges = survey.survey(family), family.ranges
        if found.misfit:
            warnings.warn(
                f"no polynomial in the parameters fits the prescribed values, so `field` has them to "
                f"{found.misfit:.1g} of the largest only; make the value itself a parameter, or use `predict`",
                PixelfemWarning,
                stacklevel=7,
            )
        first, (affine, degrees, coefficients) = found.first, found.polynomial
        features = min(_FEATURES_PER_PARAMETER * (len(ranges) + 1), _MOST_WEIGHTS // found.open.size, _MOST_FEATURES)
        features = max(features, _FEWEST_FEATURES, 4 * len(ranges))
        require_memory(16 * features * found.open.size, "learning this family")
        is_double = first.dtype == torch.float64 and has_float64(device)
        sizes = len(found.places), affine.shape[1], len(degrees), int(degrees.max())
        network = cls(Layout(first.material.identity(), ranges, found.open.shape, is_double, features, None, *sizes))
        ends = ranges.ends, np.log(np.where(_is_wide(ranges), ranges.ends, 1))
        scaling = [part for low, high in ends for part in ((low + high) / 2, (high - low) / 2)]
        arrays = {"scaling": scaling, "open": found.open, "places": found.places, "columns": found.columns}
        for name, array in (arrays | {"affine": affine, "degrees": degrees, "coefficients": coefficients}).items():
            network.get_buffer(name).copy_(torch.from_numpy(np.array(array)))
        network._find_powers(family)
        return network

    @torch.no_grad()
    def _find_powers(self, family: Family) -> None:
        """Where u is about proportional to a wide parameter or its inverse, as to a compliance under a force, the
        fields are scaled by that. Otherwise the small members would drown in the errors of the large ones."""
        for place, column in enumerate(self.wide):
            shares = np.full((2, len(family.ranges)), 0.7)
            shares[:, column] = 0, 1
            table = family.ranges.at(shares)
            problem = family._members(torch.from_numpy(table))
            start = moved(self(problem), problem.device, problem.dtype)
            low, high = preconditioned_gradient(start, problem, linearised=True).flatten(1).norm(dim=1).tolist()
            power = math.log(high / low, table[1, column] / table[0, column]) if low > 0 and high > 0 else 0
            self.powers[place] = math.copysign(abs(abs(power) - 1) < _NEARLY_PROPORTIONAL, power)

    @property
    def physics(self) -> str:
        return self.layout.physics

    def settings(self) -> dict[str, Any]:
        return asdict(replace(self.layout, ranges=Ranges())) | {"ranges": list(self.layout.ranges.items())}

    @classmethod
    def from_settings(cls, settings: dict[str, Any], module: nn.Module | None) -> "FamilyNetwork":
        if (layout := Layout(**settings)).degree > survey.DEGREES[-1]:
            raise ValueError("the degree of its polynomial is too high")
        return cls(replace(layout, ranges=Ranges.checked(dict(layout.ranges)), shape=tuple(layout.shape)))

    def continued_on(self, family: Family, device: torch.device, is_frozen: bool) -> "FamilyNetwork":
        """A copy for more training on this family. Frozen fields stay compressed."""
        fresh = self.for_family(family, device)
        is_same = replace(self.layout, rank=None) == fresh.layout and list(family.ranges) == list(self.layout.ranges)
        if not is_same or not all(
            torch.allclose(self.get_buffer(name).cpu(), fresh.get_buffer(name), rtol=1e-6, atol=1e-9)
            for name in ("open", "places", "columns", "affine", "coefficients")
        ):
            raise InputError(
                f"the model was trained on another family, of {self.physics} with {self.layout.ranges}; keep the "
                "grid, the ranges and the prescribed values as they were, or train afresh"
            )
        fields = self.fields if self.mix is None else self.mix.weight.T @ self.fields
        own = {"fields": fields, "unit": self.unit, "powers": self.powers, "updates": self.updates, "seen": self.seen}
        fresh.load_state_dict(own | dict(self.sines.named_parameters("sines")), strict=False)
        if not is_frozen:
            return fresh
        network = fresh.compressed(0) if self.mix is None else copy.deepcopy(self).requires_grad_()
        network.fields.requires_grad_(False)
        return network

    def check(self, problem: Problem) -> None:
        names = tuple(self.layout.ranges)
        if problem._member is None or set(problem._member.names) != set(names):
            raise InputError(
                f"the model answers the members of one family; use its problem file, or "
                f"family({'=..., '.join(names)}=...)"
            )
        if (problem.material.identity(), problem.values.shape[1:]) != (self.physics, self.layout.shape):
            raise InputError(
                f"the model's family has {self.physics} on {shape_text(self.layout.shape[1:])} nodes, but this one has "
                f"{problem.physics} on {shape_text(problem.shape)}; train a model on it"
            )

    def table_of(self, problem: Problem) -> Tensor:
        assert problem._member is not None
        names, numbers = problem._member.names, problem._member.numbers.expand(len(problem), -1)
        return moved(numbers[:, [names.index(name) for name in self.layout.ranges]], self.device, self.unit.dtype)

    def _features(self, table: Tensor) -> Tensor:
        """A one, the parameters from -1 to 1, the same for the logarithms of the wide ones, and the sines."""
        middle, half, *logarithms = self.scaling
        inputs = (table - middle) / half
        if self.wide:
            centre, reach = (part[self.wide] for part in logarithms)
            wide = table[:, self.wide].clamp(min=torch.finfo(table.dtype).tiny)
            inputs = torch.cat([inputs, (wide.log() - centre) / reach], 1)
        return torch.cat([torch.ones_like(inputs[:, :1]), inputs, _AMPLITUDE * self.sines(inputs).sin()], 1)

    def _units(self, features: Tensor) -> Tensor:
        """[B or 1, 1]."""
        if not self.wide:
            return self.unit.view(1, 1)
        logarithms = features[:, 1 + len(self.layout.ranges) :][:, : len(self.wide)] * self.scaling[3, self.wide]
        return self.unit * (logarithms @ self.powers[:, None]).exp()

    def _completed(self, flat: Tensor, table: Tensor, features: Tensor) -> Tensor:
        """Adds the offset and the prescribed values to the weighted fields, in place."""
        polynomial = self.affine, self.degrees, self.coefficients, self.layout.degree
        values = survey.evaluate(table, features[:, 1 : 1 + table.shape[1]], *polynomial)
        flat.index_add_(1, self.places, values[:, self.columns])
        u = flat.view(-1, *self.layout.shape)
        add = torch.addcmul if may_be_transformed() else Tensor.addcmul_
        return add(u, per_node(values[:, : len(self.open)], u), self.open)

    def departure(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted fields, flat, and the features."""
        units = self._units(features := self._features(table))
        if self.mix is None:
            return (features.to(self.fields.dtype) @ self.fields).to(table.dtype) * units, features
        return (self.mix(features) * units) @ self.fields, features

    def answer(self, table: Tensor) -> Tensor:
        flat, features = self.departure(table)
        return self._completed(flat, table, features)

    def forward(self, problem: Problem) -> Tensor:
        return self.answer(self.table_of(problem)).to(problem.dtype)

    def predict(self, problem: Problem, steps: int | None) -> Outcome:
        if steps is not None:
            raise InputError("only the multilevel network takes steps; leave them out")
        is_new = self.layout.ranges.outside(self.table_of(problem)).any(1)
        causes, taken = first_status({Status.OUT_OF_RANGE: is_new}, Status.INACCURATE), torch.zeros_like(is_new).long()
        return Outcome(self.field(problem, taken), causes, taken, ["network"] * len(problem))

    # Training.

    def _probes(self) -> Tensor:
        """The features of a fixed set of members, in float64 on the CPU."""
        table = torch.from_numpy(training_table(self.layout.ranges, _PROBES, np.random.default_rng(0)))
        return moved(self._features(moved(table, self.device, self.unit.dtype)), "cpu", torch.float64)

    def _whiten(self) -> None:
        covariance = (probes := self._probes()).T @ probes / len(probes)
        covariance.diagonal().add_(max(_LAST_RIDGE, _FIRST_RIDGE * 0.5 ** (int(self.seen) / _MEMBERS_PER_HALVING)))
        self.whitening.copy_(moved(torch.linalg.cholesky(covariance).inverse(), self.device, self.unit.dtype))

    @torch.no_grad()
    def prepare(self, problem: Problem, count: int) -> None:
        anchor(problem).require_solvable()
        self._whiten()
        if self.unit == 0:
            change = preconditioned_gradient(self(problem), problem, linearised=True)
            self.unit.fill_(float(change.abs().max()) or 1.0)

    @torch.no_grad()
    def project(self) -> None:
        if self.updates.add_(1) % _STEPS_PER_WHITENING == 0:
            self._whiten()

    def parameter_groups(self, rate: float) -> list[dict[str, Any]]:
        return [
            {"params": list(self.sines.parameters()), "lr": rate},
            {"params": [self.fields], "lr": 1.0, "raw": True},
        ]

    def _steps(self, features: Tensor) -> Tensor:
        """How much of each member's gradient goes to each field: an implicit step of least squares, in whitened
        features. Unlike Adam's steps it keeps the fields smooth, and it cannot overshoot."""
        whole, rows = noise.whole_batch(features)
        self.seen += len(whole)
        white = whole @ self.whitening.T
        gram = white @ white.T / len(whole)
        gram.diagonal().add_(1)
        return (gram.cpu().inverse().to(gram.device) @ white @ self.whitening)[rows]

    def score(self, problem: Problem, loss: str, count_masked: bool) -> Score:
        """The gradient is the preconditioned one. The value is its RMS over the size of u."""
        features = self._features(table := self.table_of(problem))
        steps = self._steps(features.detach()) if torch.is_grad_enabled() else features
        flat = _Weighted.apply(features.float(), self.fields, steps.float())
        with torch.no_grad():
            units = self._units(features)
            u = self._completed(flat.to(table.dtype) * units, table, features).to(problem.dtype)
            change = preconditioned_gradient(u, problem, int(self.updates) < _LINEARISED_STEPS)
            size = size_of(problem.constrain(u - change), problem).clamp(min=1e-6 * units[:, 0])
            value = change.flatten(1).norm(dim=1) / problem.free.flatten(1).sum(1).clamp(min=1).sqrt() / size
            change = problem.unfolded(change).flatten(1) / units
        slope = (flat * change.float()).sum(1)
        return Score(value.float() + (slope - slope.detach()), 0)

    @torch.no_grad()
    def compressed(self, tolerance: float) -> "FamilyNetwork":
        """With the fewest fields that change a member's RMS by no more than this share of its range, on average."""
        mix, fields = compress(self._probes(), self.fields.cpu(), self.open.cpu(), tolerance)
        with torch.device("meta"):
            network = type(self)(replace(self.layout, rank=len(mix)))
        changed = {"mix.weight": mix, "fields": fields, "whitening": mix.new_zeros(0, 0)}
        changed = {name: moved(part, self.device, self.unit.dtype) for name, part in changed.items()}
        network.load_state_dict(self.state_dict() | changed, assign=True)
        return network

    def misfit(self, problem: Problem, jitter: Tensor, count_masked: bool) -> tuple[Tensor, int]:
        u = self(problem)
        stiffness = problem.material.modulus().max() * problem.grid.element_measure ** (1 - 2 / problem.grid.ndim)
        return residual(u + jitter * self.unit, problem, j_range=PAPER_J_RANGE) / (stiffness * self.unit), 0
