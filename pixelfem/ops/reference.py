"""The reference implementation of every kernel in pure torch: its specification, its benchmark baseline, and its
stand-in on other devices. The dimension is that of u, and `spacing` is one number or one for each direction.

A displacement gradient H or a stress is a list of element fields, row by row.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from itertools import combinations, product
from typing import Any

import torch
from torch import Tensor

from pixelfem.grid.element import Gradient, assemble, gauss_gradients, integrate
from pixelfem.grid.grid import Spacing


def inside_elements(*coefficients: Tensor) -> Tensor:
    return reduce(torch.bitwise_or, [coefficient.bool() for coefficient in coefficients])


def total(terms: Iterable[Tensor]) -> Tensor:
    return reduce(torch.add, terms)


def diffusion_residual(u: Tensor, conductivity: Tensor, spacing: Spacing = 1.0) -> Tensor:
    points = gauss_gradients(u, conductivity != 0, spacing)
    return assemble([[conductivity * part for part in point] for point in points], spacing)


def diffusion_energy(u: Tensor, conductivity: Tensor, spacing: Spacing = 1.0) -> Tensor:
    points = gauss_gradients(u, conductivity != 0, spacing)
    return integrate([conductivity * total(part * part for part in point) / 2 for point in points], spacing)


def symmetric(entries: Sequence[Tensor]) -> Gradient:
    """The matrix of the entries xx, yy, xy, or xx, yy, zz, yz, xz, xy."""
    return [entries[i if i == j else len(entries) - i - j] for i, j in product(range(1 + len(entries) // 3), repeat=2)]


def anisotropic_flux(gradient: Gradient, entries: Sequence[Tensor]) -> Gradient:
    matrix, size = symmetric(entries), len(gradient)
    return [total(map(torch.mul, matrix[row * size :], gradient)) for row in range(size)]


def _anisotropic_points(u: Tensor, arguments: Sequence[Any]) -> tuple[list[Gradient], list[Gradient], Spacing]:
    """The gradients, the fluxes and the spacing. The arguments are the tensor's entries, and may end in the spacing."""
    count = math.comb(u.dim() - 1, 2)
    entries, spacing = arguments[:count], [*arguments, 1.0][count]
    points = gauss_gradients(u, inside_elements(*entries), spacing)
    return points, [anisotropic_flux(point, entries) for point in points], spacing


def anisotropic_diffusion_residual(u: Tensor, *arguments: Any) -> Tensor:
    return assemble(*_anisotropic_points(u, arguments)[1:])


def anisotropic_diffusion_energy(u: Tensor, *arguments: Any) -> Tensor:
    points, fluxes, spacing = _anisotropic_points(u, arguments)
    return integrate([total(map(torch.mul, *pair)) / 2 for pair in zip(points, fluxes, strict=True)], spacing)


def _size(matrix: Gradient) -> int:
    return round(len(matrix) ** 0.5)


def _diagonal(matrix: Gradient) -> Gradient:
    return matrix[:: _size(matrix) + 1]


def trace(matrix: Gradient) -> Tensor:
    return total(_diagonal(matrix))


def _shears(gradient: Gradient) -> dict[tuple[int, int], Tensor]:
    """H_ij + H_ji, for i < j."""
    size = _size(gradient)
    return {(i, j): gradient[i * size + j] + gradient[j * size + i] for i, j in combinations(range(size), 2)}


def elastic_stress(gradient: Gradient, lam: Tensor, mu: Tensor) -> Gradient:
    pressure, stress = lam * trace(gradient), {pair: mu * shear for pair, shear in _shears(gradient).items()}
    stress |= {(i, i): torch.addcmul(pressure, mu, part, value=2) for i, part in enumerate(_diagonal(gradient))}
    return [stress[min(pair), max(pair)] for pair in product(range(_size(gradient)), repeat=2)]


def elasticity_residual(u: Tensor, lam: Tensor, mu: Tensor, spacing: Spacing = 1.0) -> Tensor:
    points = gauss_gradients(u, inside_elements(lam, mu), spacing)
    return assemble([elastic_stress(point, lam, mu) for point in points], spacing)


def _strain_squares(gradient: Gradient) -> Tensor:
    """eps : eps"""
    return total(part**2 for part in _diagonal(gradient)) + total(part**2 for part in _shears(gradient).values()) / 2


def elastic_density(gradient: Gradient, lam: Tensor, mu: Tensor) -> Tensor:
    return lam * trace(gradient) ** 2 / 2 + mu * _strain_squares(gradient)


def elasticity_energy(u: Tensor, lam: Tensor, mu: Tensor, spacing: Spacing = 1.0) -> Tensor:
    points = gauss_gradients(u, inside_elements(lam, mu), spacing)
    return integrate([elastic_density(point, lam, mu) for point in points], spacing)


def _signed_sum(terms: Sequence[tuple[int, Tensor]]) -> Tensor:
    (sign, found), *others = sorted(terms, key=lambda term: -term[0])
    found = found if sign > 0 else -found
    for sign, term in others:
        found = found + term if sign > 0 else found - term
    return found


def _minor(matrix: Gradient, rows: Sequence[int], columns: Sequence[int]) -> Tensor:
    entries = [matrix[rows[0] * _size(matrix) + column] for column in columns]
    if len(rows) == 1:
        return entries[0]
    rests = [_minor(matrix, rows[1:], [*columns[:at], *columns[at + 1 :]]) for at in range(len(columns))]
    return _signed_sum(
        [((-1) ** at, entry * rest) for at, (entry, rest) in enumerate(zip(entries, rests, strict=True))]
    )


def leading_minors(matrix: Gradient) -> list[Tensor]:
    return [_minor(matrix, range(order + 1), range(order + 1)) for order in range(_size(matrix))]


def _cofactor_excess(gradient: Gradient, row: int, column: int) -> Tensor:
    """An entry of cof F - I, as a sum of minors of H, so that nothing of order one is subtracted."""
    rows, columns = ([index for index in range(_size(gradient)) if index != gone] for gone in (row, column))
    terms = []
    for count in range(len(rows)):
        for ones in combinations([index for index in rows if index != column], count):
            sign = (-1) ** (row + column + sum(rows.index(one) + columns.index(one) for one in ones))
            kept = ([index for index in indices if index not in ones] for indices in (rows, columns))
            terms.append((sign, _minor(gradient, *kept)))
    return _signed_sum(terms)


def cofactor_excesses(gradient: Gradient) -> Gradient:
    """cof F - I"""
    return [_cofactor_excess(gradient, *pair) for pair in product(range(_size(gradient)), repeat=2)]


def cofactors(gradient: Gradient) -> Gradient:
    """cof F, which is the derivative of J by the gradient."""
    return [
        part if place % (_size(gradient) + 1) else part + 1 for place, part in enumerate(cofactor_excesses(gradient))
    ]


def cofactor_slopes(gradient: Gradient, change: Gradient) -> Gradient:
    """The derivative of cof F along a change of the gradient."""
    if (size := _size(gradient)) == 2:
        return [change[3], -change[2], -change[1], change[0]]
    f, slopes = [part if place % (size + 1) else part + 1 for place, part in enumerate(gradient)], []
    for i, j in product(range(size), repeat=2):
        a, b, c, d = ((i + down) % size * size + (j + right) % size for down, right in product((1, 2), repeat=2))
        slopes.append((f[a] * change[d] + f[d] * change[a]) - (f[b] * change[c] + f[c] * change[b]))
    return slopes


def dilation(gradient: Gradient) -> Tensor:
    """J - 1, by the cofactors of the first row, without forming J."""
    excess = [_cofactor_excess(gradient, 0, column) for column in range(_size(gradient))]
    return (gradient[0] + excess[0]) + total(gradient[column] * part for column, part in enumerate(excess))


def within_range(d: Tensor, j_min: float, j_max: float) -> Tensor:
    """For d = J - 1. Without a lower limit a NaN is kept, so that a broken field shows."""
    return ~(d + 1 > j_max) if j_min == -math.inf else (d + 1 >= j_min) & (d + 1 <= j_max)


def _masked(gradient: Gradient, j_min: float, j_max: float) -> tuple[Gradient, Tensor]:
    """The gradient and J - 1, with a masked point made undeformed: it has no energy and no stress."""
    d = dilation(gradient)
    keep = within_range(d, j_min, j_max)
    return [torch.where(keep, part, 0) for part in gradient], torch.where(keep, d, 0)


def _log_gap(d: Tensor) -> Tensor:
    """d - ln(1 + d); a series where the difference would cancel, and infinite for d <= -1."""
    series = d * d * (1 / 2 - d * (1 / 3 - d * (1 / 4 - d * (1 / 5 - d * (1 / 6 - d * (1 / 7 - d * (1 / 8 - d / 9)))))))
    inverted = d <= -1
    gap = torch.where(d.abs() < 0.01, series, d - torch.where(inverted, 0, d).log1p())
    return torch.where(inverted, math.inf, gap)


def _neo_hookean_density(gradient: Gradient, lam: Tensor, mu: Tensor, d: Tensor, barrier: Tensor) -> Tensor:
    """mu/2 (F:F - tr I - 2 ln J) + lam/2 (J - 1)^2, with barrier = J - 1 - ln J."""
    size = _size(gradient)
    # J - 1 is the sum of the principal minors of H. Those of the first two orders cancel against F:F in closed form.
    higher = [_minor(gradient, kept, kept) for order in range(3, size + 1) for kept in combinations(range(size), order)]
    shear = reduce(torch.sub, higher, _strain_squares(gradient) - trace(gradient) ** 2 / 2)
    return mu * (shear + barrier) + lam * d * d / 2


def neo_hookean_density(gradient: Gradient, lam: Tensor, mu: Tensor) -> Tensor:
    d = dilation(gradient)
    return _neo_hookean_density(gradient, lam, mu, d, _log_gap(d))


def _piola_stress(gradient: Gradient, mu: Tensor, pressure: Tensor) -> Gradient:
    """mu (F - cof F) + pressure cof F. It subtracts nothing of order one, so small strains are safe."""
    stress = []
    for (row, column), part in zip(product(range(_size(gradient)), repeat=2), gradient, strict=True):
        excess = _cofactor_excess(gradient, row, column)
        elastic = torch.addcmul(pressure, mu, part - excess) if row == column else mu * (part - excess)
        stress.append(torch.addcmul(elastic, pressure, excess))
    return stress


def neo_hookean_stress(
    gradient: Gradient, lam: Tensor, mu: Tensor, j_min: float = -math.inf, j_max: float = math.inf
) -> Gradient:
    """P = lam (J^2 - J) F^-T + mu (F - F^-T)."""
    gradient, d = _masked(gradient, j_min, j_max)
    return _piola_stress(gradient, mu, d * (lam + mu / (d + 1)))


def neo_hookean_residual(
    u: Tensor, lam: Tensor, mu: Tensor, spacing: Spacing, j_min: float = 0.1, j_max: float = 5.0
) -> Tensor:
    points = gauss_gradients(u, inside_elements(lam, mu), spacing)
    return assemble([neo_hookean_stress(point, lam, mu, j_min, j_max) for point in points], spacing)


def neo_hookean_energy(
    u: Tensor, lam: Tensor, mu: Tensor, spacing: Spacing, j_min: float = 0.1, j_max: float = 5.0
) -> Tensor:
    points = [_masked(point, j_min, j_max) for point in gauss_gradients(u, inside_elements(lam, mu), spacing)]
    return integrate([_neo_hookean_density(point, lam, mu, d, _log_gap(d)) for point, d in points], spacing)


def _held_dilation(gradient: Gradient, j_min: float) -> tuple[Tensor, Tensor, Tensor]:
    """J - 1; the same held at j_min - 1 or above; and how far J is below j_min, as a negative fraction of it."""
    d = dilation(gradient)
    held = d.clamp(min=j_min - 1)
    return d, held, (d - held) / (held + 1)


def extended_neo_hookean_stress(gradient: Gradient, lam: Tensor, mu: Tensor, j_min: float) -> Gradient:
    d, held, beyond = _held_dilation(gradient, j_min)
    return _piola_stress(gradient, mu, lam * d + mu * (held + beyond) / (held + 1))


def extended_neo_hookean_residual(u: Tensor, lam: Tensor, mu: Tensor, spacing: Spacing, j_min: float = 0.1) -> Tensor:
    points = gauss_gradients(u, inside_elements(lam, mu), spacing)
    return assemble([extended_neo_hookean_stress(point, lam, mu, j_min) for point in points], spacing)


def extended_neo_hookean_density(gradient: Gradient, lam: Tensor, mu: Tensor, j_min: float) -> Tensor:
    """Below j_min, ln J continues as its Taylor parabola."""
    d, held, beyond = _held_dilation(gradient, j_min)
    return _neo_hookean_density(gradient, lam, mu, d, _log_gap(held) + beyond * (held + beyond / 2))


def extended_neo_hookean_energy(u: Tensor, lam: Tensor, mu: Tensor, spacing: Spacing, j_min: float = 0.1) -> Tensor:
    points = gauss_gradients(u, inside_elements(lam, mu), spacing)
    return integrate([extended_neo_hookean_density(point, lam, mu, j_min) for point in points], spacing)


def thickening(d: Tensor, lam: Tensor, mu: Tensor) -> Tensor:
    """The thickness stretch less one of a neo-Hookean sheet whose area stretches by 1 + d. `lam` is that of plane
    stress, and csrc/plane_stress.h has the equation."""
    ratio, area = lam / torch.where(mu != 0, 2 * mu, 1), 1 + d
    root = ((1 - ratio) ** 2 + ratio * (2 - ratio) * area**2).sqrt()
    return -2 * ratio * area * d / (1 - ratio + ratio * area * (area + d) + root)


def plane_stress_neo_hookean_stress(gradient: Gradient, lam: Tensor, mu: Tensor) -> Gradient:
    """P = mu (F - t^2 F^-T), for the thickness stretch t."""
    d = dilation(gradient)
    e = thickening(d, lam, mu)
    return _piola_stress(gradient, mu, mu * (d - e * (2 + e)) / (1 + d))


def plane_stress_neo_hookean_density(gradient: Gradient, lam: Tensor, mu: Tensor) -> Tensor:
    """The volume's density at the thickness stretch t, where its lam (J - 1) equals mu (1 - t^2) / J."""
    d = dilation(gradient)
    upright = torch.where(d <= -1, 0, d)
    e = thickening(upright, lam, mu)
    swelling = upright + e + upright * e
    across = _log_gap(e) + e * (e - (2 + e) * swelling / (1 + swelling)) / 2
    return _neo_hookean_density(gradient, torch.zeros_like(lam), mu, d, _log_gap(d) + across)


def plane_stress_neo_hookean_residual(
    u: Tensor, lam: Tensor, mu: Tensor, spacing: Spacing, j_min: float = 0.1, j_max: float = 5.0
) -> Tensor:
    points = [_masked(point, j_min, j_max)[0] for point in gauss_gradients(u, inside_elements(lam, mu), spacing)]
    return assemble([plane_stress_neo_hookean_stress(point, lam, mu) for point in points], spacing)


def plane_stress_neo_hookean_energy(
    u: Tensor, lam: Tensor, mu: Tensor, spacing: Spacing, j_min: float = 0.1, j_max: float = 5.0
) -> Tensor:
    points = [_masked(point, j_min, j_max)[0] for point in gauss_gradients(u, inside_elements(lam, mu), spacing)]
    return integrate([plane_stress_neo_hookean_density(point, lam, mu) for point in points], spacing)


def pull_back(function: Callable[..., Tensor], inputs: Sequence[Tensor], cotangent: Tensor) -> tuple[Tensor, ...]:
    return torch.func.vjp(function, *inputs)[1](cotangent)


def nodal_derivative(residual: Callable[[Tensor], Tensor], u: Tensor, directions: Sequence[Tensor]) -> Tensor:
    """The residual's derivative along each of `directions` in turn. An energy's derivatives are symmetric, so
    pulling a direction back is the same as pushing it forward."""
    if not directions:
        return residual(u)
    return pull_back(partial(nodal_derivative, residual, directions=directions[:-1]), [u], directions[-1])[0]


def element_derivative(
    energy: Callable[..., Tensor],
    residual: Callable[..., Tensor],
    u: Tensor,
    directions: Sequence[Tensor],
    coefficients: Sequence[Tensor],
) -> Tensor:
    """The energy's derivative along `directions` and then by each coefficient, [B, K, elements]; zero outside."""
    per_problem = [coefficient.expand(len(u), *coefficient.shape[1:]) for coefficient in coefficients]

    def nodal(*fields: Tensor) -> Tensor:
        return nodal_derivative(lambda field: residual(field, *fields), u, directions[:-1])

    if directions:
        parts = pull_back(nodal, per_problem, directions[-1])
    else:
        parts = pull_back(partial(energy, u), per_problem, u.new_ones(len(u)))
    return torch.where(inside_elements(*coefficients)[:, None], torch.stack(parts, 1), 0)
