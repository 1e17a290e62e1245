"""The effective tensor of one cell, from the energy of its load cases. Its error is the square of the fields'."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pixelfem.homogenisation import elements, finite_volumes
from pixelfem.homogenisation.cases import Cell, Response, case_names, directions_of, unit_gradients
from pixelfem.homogenisation.clusters import Clusters
from pixelfem.materials.base import Material
from pixelfem.ops.reference import inside_elements
from pixelfem.solver.locking import excess_stiffness, may_lock

SCHEMES: dict[str, Any] = {"fem": elements, "fvm": finite_volumes}


class Homogenised(NamedTuple):
    tensor: Tensor  # NaN in the rows and columns of the cases that were not asked for
    errors: Tensor  # by how much each entry of its diagonal may be too high
    imbalance: float
    shares: list[float]  # of the material that percolates, along each direction
    iterations: int
    fields: dict[str, Tensor]
    locking: float = 0.0  # the largest share by which the standard element is likely to be too stiff
    whole: Tensor | None = None  # the tensor with the cases that do not percolate, if they were asked for


class _FromFields(torch.autograd.Function):
    """The energy is stationary in the fields, so the tensor's derivative is the one at fixed fields."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, weighted: Callable[..., Tensor], *coefficients: Tensor) -> Tensor:
        ctx.weighted = weighted
        ctx.save_for_backward(*coefficients)
        return tensor.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("effective has first derivatives only; leave create_graph out")
        with torch.enable_grad():
            leaves = [field.detach().requires_grad_() for field in ctx.saved_tensors]
            return None, None, *torch.autograd.grad(ctx.weighted(weights, leaves), leaves, materialize_grads=True)


def _are_coupled(material: Material, cell: Cell) -> bool:
    """Insulated sides define no coupling between the directions."""
    return cell.periodic or material.components > 1


def _weighted(
    material: Material, cell: Cell, scheme: str, solved: dict[int, Any], weights: Tensor, coefficients: list[Tensor]
) -> Tensor:
    """The sum of the tensor's entries with these weights, as a function of the coefficients."""
    material = material.with_coefficients(dict(zip(material.coefficients, coefficients, strict=True)))
    total = 0 * sum((field.sum() for field in coefficients), weights.new_zeros(()))
    for first, second in combinations_with_replacement(solved, 2):
        weight = weights[first, second] + (0 if first == second else weights[second, first])
        if weight != 0 and (first == second or _are_coupled(material, cell)):
            (u, gradient, kept), other = solved[first], solved[second][:2]
            own = material.map(partial(torch.mul, kept))
            total = total + weight * SCHEMES[scheme].mutual_work(own, cell, (u, gradient), other)
    return total / math.prod(cell.grid.lengths)


def homogenise(
    given: Material, cell: Cell, scheme: str, cases: Sequence[int], keeps_fields: bool, needs_whole: bool = False
) -> Homogenised:
    """For a batch of one, in float64 on the CPU. The tensor is differentiable in the coefficients.

    Fixed sides also strain a body across which nothing percolates, such as a core between its two ends. That is no
    stiffness of the material, and counts as zero. But the body's free expansion `needs_whole` tensor."""
    material, gradients = given.map(Tensor.detach), unit_gradients(given)
    needs_gradient = torch.is_grad_enabled() and any(field.requires_grad for field in given.coefficients.values())
    clusters = Clusters(inside_elements(*material.coefficients.values())[0].numpy(), cell.periodic, scheme == "fem")
    shares, names = clusters.shares(), case_names(material.ndim, material.components > 1)
    percolating = [case for case in cases if all(shares[direction] for direction in directions_of(gradients[case]))]
    needs_whole = needs_whole and not cell.periodic and any(shares)
    loaded = list(cases) if needs_whole else percolating
    work, errors = gradients.new_full((len(names), len(names)), math.nan), gradients.new_zeros(len(names))
    work[torch.tensor(cases, device="cpu")[:, None], list(cases)] = 0
    solved: dict[int, tuple[Tensor, Tensor, Tensor]] = {}
    fields, imbalance, iterations, locking = {}, 0.0, 0, 0.0
    responses = SCHEMES[scheme].responses(material, clusters, cell, gradients[loaded])
    for case in loaded:
        response: Response | None = next(responses)
        if response is None:
            continue
        work[case, case], errors[case], own_imbalance, own_iterations, _ = response.settled
        imbalance, iterations = max(imbalance, own_imbalance), iterations + own_iterations
        if may_lock(material) and isinstance(response, elements.Response):
            # A rubber's bulk modulus hides the locking under a stretch, but not under the difference of two.
            u = response.u - solved[case - 1][0] if case < material.ndim and case - 1 in solved else response.u
            locking = max(locking, float(excess_stiffness(u, response.solution.problem)))
            del u
        if is_coupled := _are_coupled(material, cell):
            for other, mutual in zip(
                solved, response.work_on([one[:2] for one in solved.values()]) if solved else [], strict=True
            ):
                work[case, other] = work[other, case] = mutual
        if is_coupled or needs_gradient:
            directions = range(material.ndim) if is_coupled else directions_of(response.gradient)
            kept = torch.from_numpy(clusters.along(directions)) if needs_gradient else work.new_ones(())
            solved[case] = response.u, response.gradient, kept
        for name, field in response.fields().items() if keeps_fields and case in percolating else ():
            fields[f"{name}_{names[case]}"] = field.float() if field.is_floating_point() else field
        del response  # before the next one is made
    volume = math.prod(cell.grid.lengths)
    tensor = work / volume
    if needs_gradient:
        weighted = partial(_weighted, material, cell, scheme, solved)
        tensor = _FromFields.apply(tensor, weighted, *given.coefficients.values())
    whole = tensor if needs_whole else None
    if loaded != percolating:
        counts = torch.tensor([case in percolating for case in range(len(names))], device="cpu")
        tensor = torch.where(counts & counts[:, None], tensor, 0)
    return Homogenised(tensor, errors / volume, imbalance, shares, iterations, fields, locking, whole)
