"""What a family prescribes, found by building some of its members, so that a model can do without `build`."""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import NDArray
from torch import Tensor

from pixelfem._utils.tensors import to_numpy
from pixelfem.errors import InputError
from pixelfem.nn.encoding import Units
from pixelfem.problem.family import Family
from pixelfem.problem.problem import Problem
from pixelfem.solver.anchoring import anchor

Array = NDArray[Any]

_NODES_PER_BUILD = 1 << 18
DEGREES, _MOST_TERMS = (1, 2, 3, 4, 6, 9, 13, 18, 24, 40), 700
# In units of the rounding of the largest value.
_EXACT, _FITS = 2, 200


class Polynomial(NamedTuple):
    """In a table of parameters: `affine` on the numbers as they are, plus Chebyshev's on their ranges."""

    affine: Array  # [1 + P, columns]
    degrees: Array  # [terms, P]
    coefficients: Array  # [terms, columns]


class Survey(NamedTuple):
    """The polynomial's first columns are each component's offset."""

    first: Problem
    polynomial: Polynomial
    places: Array  # in a flat field: where a value is prescribed, or a periodic jump is added
    columns: Array  # the polynomial's column for each place
    open: Array  # bool [C, nodes]: neither prescribed, nor always outside the domain or on an island
    misfit: float  # relative to the largest value, and zero if it is only rounding


def _members(family: Family, shares: Array, first: Problem) -> Iterator[Problem]:
    size = max(1, _NODES_PER_BUILD // math.prod(first.shape))
    for table in torch.from_numpy(family.ranges.at(shares)).split(size):
        problem = family._members(table).detach()
        for aspect, expected in first.layout().items():
            if (found := problem.layout()[aspect]) != expected:
                raise InputError(f"{aspect} varies within the family, from {expected} to {found}; keep it the same")
        yield problem


class _Samples:
    def __init__(self, family: Family, first: Problem) -> None:
        self.family, self.first = family, first
        self.shares, self.offsets = np.zeros((0, len(family.ranges))), np.zeros((0, first.components))
        self.fixed, self.loose, self.missing = np.zeros((3, first.values.numel()), dtype=bool)
        self._known: list[tuple[Array, Array]] = []

    def add(self, shares: Array) -> None:
        self.shares = np.concatenate([self.shares, shares])
        for problem in _members(self.family, shares, self.first):
            self.offsets = np.concatenate([self.offsets, to_numpy(Units.own(problem).offset.flatten(1))])
            domain, fixed, known, values = (
                to_numpy(field.expand_as(problem.values).flatten(1))
                for field in (problem.domain, problem.fixed, problem.domain & ~problem.free, problem.zero_guess())
            )
            self.fixed |= fixed.any(0)
            self.loose |= (domain & ~fixed).any(0)
            self.missing |= ~domain.all(0)
            self._known += [(np.flatnonzero(own), row[own]) for own, row in zip(known, values, strict=True)]
        if (clash := self.fixed & self.loose).any():
            node = np.unravel_index(clash.argmax(), self.first.values.shape[1:])[1:]
            raise InputError(
                f"some members prescribe a value at {self.first.grid.describe([int(index) for index in node])}, and "
                "others do not; keep the places of prescribed values the same, and vary loads and coefficients"
            )

    def known(self) -> tuple[Array, Array]:
        """The places, and the values there, [samples, places]. They are NaN outside a member's domain."""
        places = np.unique(np.concatenate([own for own, _ in self._known]))
        values = np.full((len(self._known), len(places)), np.nan)
        for row, (own, amounts) in zip(values, self._known, strict=True):
            row[np.searchsorted(places, own)] = amounts
        return places, values


def _completed(values: Array) -> Array:
    """A node that only some members have takes its other values from one that agrees with it, or else its mean."""
    gaps = np.isnan(values)
    whole, values = np.unique(values[:, ~gaps.any(0)], axis=1), values.copy()
    for place in np.flatnonzero(gaps.any(0)):
        column, gap = values[:, place], gaps[:, place]
        alike = np.flatnonzero((whole[~gap] == column[~gap, None]).all(0))
        column[gap] = whole[gap, alike[0]] if len(alike) else np.median(column[~gap])
    return values


def _degrees(count: int, varied: Array, most: int) -> Array:
    """Every parameter alone, and products of the `varied` ones."""
    products = [part for degree in range(2, most + 1) for part in combinations_with_replacement(varied, degree)]
    factors = [(), *((one,) for one in range(count)), *products]
    return np.array([np.bincount(np.array(part, dtype=np.intp), minlength=count) for part in factors])


def _rounded(numbers: Array, digits: int) -> Array:
    return np.array([float(f"{number:.{digits}g}") for number in numbers.ravel()]).reshape(numbers.shape)


def _fit(samples: _Samples, targets: Array, degrees: Array, rounding: float) -> tuple[Polynomial, Array]:
    """And each column's largest misfit."""
    ranges = samples.family.ranges
    table, (low, high) = ranges.at(samples.shares), ranges.ends
    each = chebvander((2 * table - low - high) / (high - low), degrees.max())
    terms = each[:, np.arange(len(low)), degrees].prod(2)
    coefficients = np.linalg.lstsq(terms, targets, rcond=None)[0]
    coefficients += np.linalg.lstsq(terms, targets - terms @ coefficients, rcond=None)[0]
    misfits = np.abs(terms @ coefficients - targets).max(0)

    # Most values are a constant, a parameter or a round multiple of one. Those come out right to the last bit.
    size, digits = np.abs(targets).max(0), 9 if rounding < 1e-10 else 5
    slopes = coefficients[1 : 1 + len(low)]
    slopes = _rounded(np.where(np.abs(slopes) > _FITS * rounding * size, slopes, 0) * 2 / (high - low)[:, None], digits)
    constant = np.median(targets - table @ slopes, 0)
    constant = np.where(
        slopes.any(0), _rounded(constant * (np.abs(constant) > _FITS * rounding * size), digits), constant
    )
    is_plain = np.abs(constant + table @ slopes - targets).max(0) <= _EXACT * rounding * size
    polynomial = Polynomial(np.vstack([constant, slopes]) * is_plain, degrees, coefficients * ~is_plain)
    return polynomial, misfits * ~is_plain


def _varied(samples: _Samples, bases: int) -> Array:
    """The parameters that the values depend on, found by changing each alone in a few members."""
    count = samples.shares.shape[1]
    alone = np.where(np.eye(count, dtype=bool), 1 - samples.shares[:bases, None], samples.shares[:bases, None])
    samples.add(alone.reshape(-1, count))
    values = samples.known()[1]
    changes = values[-bases * count :].reshape(bases, count, -1) - values[:bases, None]
    return np.flatnonzero(np.nan_to_num(changes).any((0, 2)))


def survey(family: Family) -> Survey:
    count, random = len(family.ranges), np.random.default_rng(0)
    first = family._members(torch.from_numpy(family.ranges.at(np.full((1, count), 0.5)))).detach()
    samples, rounding, varied = _Samples(family, first), torch.finfo(first.dtype).eps, np.arange(0)
    for degree in DEGREES:
        if degree == 2:
            varied = _varied(samples, bases=4)
        if math.comb(len(varied) + degree, degree) > _MOST_TERMS:
            break
        degrees = _degrees(count, varied, degree)
        if (more := 2 * len(degrees) + 24 - len(samples.shares)) > 0:  # denser at the ends, as Chebyshev's nodes are
            samples.add(np.cos(random.uniform(0, math.pi / 2, (more, count))) ** 2)
        places, values = samples.known()
        distinct, columns = np.unique(_completed(values), axis=1, return_inverse=True)
        polynomial, misfits = _fit(samples, np.hstack([samples.offsets, distinct]), degrees, rounding)
        misfit = misfits[first.components :].max(initial=0) / (np.abs(distinct).max(initial=0) or 1)
        if misfit <= _FITS * rounding:
            misfit = 0.0
            break
    if (samples.missing & (samples.loose | samples.fixed)).any():
        is_open = ~samples.fixed  # members that were not built here may reach any node
    else:
        islands = first.free & ~anchor(first).problem.free
        is_open = samples.loose & ~to_numpy(islands | first.unfolded(islands.to(first.dtype)).bool()).ravel()
    is_open = is_open.reshape(first.values.shape[1:])
    return Survey(first, polynomial, places, columns.ravel() + first.components, is_open, float(misfit))


def evaluate(table: Tensor, scaled: Tensor, affine: Tensor, degrees: Tensor, coefficients: Tensor, most: int) -> Tensor:
    """[B, columns] of a `Polynomial` whose highest degree is `most`. `scaled` is the table from -1 to 1."""
    each = [torch.ones_like(scaled), scaled]
    while len(each) <= most:
        each.append(2 * scaled * each[-1] - each[-2])
    if most > 1:
        terms = torch.stack(each, 1).gather(1, degrees.expand(len(table), -1, -1)).prod(2)
    else:
        terms = torch.cat([each[0][:, :1], scaled], 1)
    return torch.addmm(torch.addmm(affine[0], table, affine[1:]), terms, coefficients)
