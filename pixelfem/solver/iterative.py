"""Conjugate gradients with the geometric multigrid, and the choice between that and aggregation."""

import torch
from torch import Tensor

from pixelfem.materials.base import is_uniform
from pixelfem.materials.elastic import Lame
from pixelfem.ops import library
from pixelfem.problem.problem import Problem
from pixelfem.solver.krylov import Correction, iterate
from pixelfem.solver.preconditioners.geometric import GeometricMultigrid
from pixelfem.solver.tangent import Tangent

# An interface lies between neighbours whose moduli differ by the first ratio. It is extreme beyond the second.
# Neither is round, or the choice of units would tip the balance.
_INTERFACE, _EXTREME = 9.7, 2.1e3
# A few outlines have at most this many times the image's width and height together.
_FEW_OUTLINES = 4
# Of the pixels. The geometric cycle copes with so many interfaces in diffusion, unless they are extreme.
_COARSE_GRAINS = 0.1
# Unknowns times components. Up to here the set-up of aggregation costs more than any iterations that it saves.
_SMALL = 4096
# On a GPU, aggregation takes one problem after another, and torch's ops take a whole batch at once.
_LARGE_BATCH = 16


def suits_geometric(problem: Problem) -> list[bool]:
    """For each problem, whether the geometric multigrid is likely to be the faster one."""
    material, (*slices, rows, columns) = problem.material, problem.grid.cells
    if slices or (
        library.has_kernels(problem.device) and problem.device.type != "cpu" and len(problem) <= _LARGE_BATCH
    ):
        return [False] * len(problem)
    if rows * columns * problem.components**2 <= _SMALL or all(map(is_uniform, material.coefficients.values())):
        return [True] * len(problem)
    modulus = material.coefficients["mu"] if isinstance(material, Lame) else material.modulus()
    modulus = (problem._cut.unweighted(modulus) if problem._cut else modulus).expand(-1, rows, columns)
    counts = torch.ops.pixelfem._count_interfaces(modulus.cpu().contiguous(), _INTERFACE, _EXTREME).tolist()
    few, many = _FEW_OUTLINES * (rows + columns), _COARSE_GRAINS * rows * columns * (problem.components == 1)
    suits = [count <= few or (count <= many and extreme <= few) for count, extreme in counts]
    return suits if len(suits) == len(problem) else suits * len(problem)


def runs_natively(device: torch.device) -> bool:
    return device.type == "cpu"


def _natively(tangent: Tangent, rhs: Tensor, tolerance: Tensor, most: int) -> Correction:
    problem, law = tangent.problem, tangent.law
    fields = (
        [tangent.state, *problem.material.fields(tangent.state)]
        if law
        else [tangent.element_matrices().flatten(1, 2).contiguous()]
    )
    tensors = (tensor.contiguous() for tensor in (rhs, problem.free, tolerance, *tangent.robin))
    with library.interruptible():
        found = torch.ops.pixelfem._multigrid(*tensors, fields, law, *problem.grid.steps, *problem.wraps, most)
    return Correction(*found)


def _in_torch(tangent: Tangent, rhs: Tensor, tolerance: Tensor, most: int) -> Correction:
    return iterate(tangent, GeometricMultigrid(tangent), rhs, tolerance, most)


def solve_geometrically(tangent: Tangent, rhs: Tensor, tolerance: Tensor, most: int) -> Correction:
    """Iterates each image until the norm of its residual is within `tolerance`. An infinite one costs nothing."""
    run = _natively if runs_natively(rhs.device) else _in_torch
    if (run is _natively and tangent.law) or (len(rhs) and tolerance.isfinite().all()):
        return run(tangent, rhs, tolerance, most)
    result = Correction.nothing(rhs)
    if len(wanted := tolerance.isfinite().nonzero()[:, 0]):
        for whole, part in zip(result, run(tangent[wanted], rhs[wanted], tolerance[wanted], most), strict=True):
            whole[wanted] = part
    return result
