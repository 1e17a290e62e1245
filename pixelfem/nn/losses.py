"""The label-free losses: one dimensionless number per problem. `size` and `stiffness` are those of u and K."""

import torch
from torch import Tensor

from pixelfem.materials.base import PAPER_J_RANGE
from pixelfem.nn.preconditioning import preconditioned_gradient
from pixelfem.problem.problem import Problem
from pixelfem.problem.weak_form import boundary_energy, residual


def energy_loss(u: Tensor, problem: Problem, size: Tensor | float, stiffness: Tensor | float) -> Tensor:
    """The potential energy. Its gradient is the residual, so it is conditioned like K rather than K squared."""
    u = problem.constrain(u)
    return (problem.material.training_energy(u, problem.spacing) + boundary_energy(u, problem)) / (stiffness * size**2)


def residual_loss(u: Tensor, problem: Problem, size: Tensor | float, stiffness: Tensor | float) -> Tensor:
    """The paper's loss: the mean square of the reduced residual over the unknowns, under the J mask."""
    squares = residual(u, problem, j_range=PAPER_J_RANGE).square().flatten(1).sum(1)
    return squares / problem.free.flatten(1).sum(1).clamp(min=1) / (stiffness * size) ** 2


def preconditioned_loss(u: Tensor, problem: Problem, size: Tensor | float, stiffness: Tensor | float) -> Tensor:
    """Its gradient is the energy's after one multigrid cycle, at a length of one. Its value is that cycle's RMS."""
    change = preconditioned_gradient(u.detach(), problem).flatten(1)
    length, count = change.norm(dim=1), problem.free.flatten(1).sum(1).clamp(min=1)
    slope = ((u - u.detach()).flatten(1) * change).sum(1) / length.clamp(min=torch.finfo(u.dtype).tiny)
    return (length + slope) / (size * count.sqrt())


def zero_loss(u: Tensor, problem: Problem, size: Tensor | float, stiffness: Tensor | float) -> Tensor:
    """Zero initialisation: fits the output to the physical zero."""
    return u.square().flatten(1).mean(1) / size**2


LOSSES = {"energy": energy_loss, "residual": residual_loss, "preconditioned": preconditioned_loss}
