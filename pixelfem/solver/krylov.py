"""Krylov's methods, for any operator and any preconditioner, learned or not."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pixelfem._utils.tensors import per_problem

# From a batch of fields to another, linear and symmetric.
LinearMap = Callable[[Tensor], Tensor]
# GMRES gives up where a whole round leaves this much of the residual.
_STAGNANT = 0.99


class Step(NamedTuple):
    """The numbers are one per problem, shaped to broadcast over a field."""

    direction: Tensor
    length: Tensor  # zero where the curvature is not positive, which only a large-strain tangent can cause
    residual: Tensor  # after it
    slope: Tensor  # of the energy along the direction, downhill
    curvature: Tensor

    @property
    def change(self) -> Tensor:
        return self.length * self.direction

    @property
    def gain(self) -> Tensor:
        """How far the energy fell."""
        return self.length * self.slope / 2


class Correction(NamedTuple):
    x: Tensor
    iterations: Tensor  # [B]
    reached: Tensor  # [B]: the iteration's own residual met the tolerance

    @classmethod
    def nothing(cls, rhs: Tensor) -> "Correction":
        iterations = rhs.new_zeros(len(rhs), dtype=torch.int64)
        return cls(torch.zeros_like(rhs), iterations, iterations == 0)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return per_problem((a * b).flatten(1).sum(1), a)


def norm(field: Tensor) -> Tensor:
    return torch.linalg.vector_norm(field.flatten(1), dim=1)


def conjugate_gradients(operator: LinearMap, precondition: LinearMap, residual: Tensor) -> Iterator[Step]:
    """Steps towards operator(x) = residual from x = 0, without end. They are differentiable."""
    last, tiny = None, 1e-30 if residual.dtype == torch.float32 else 1e-300
    while True:
        direction = precondition(residual)
        slope = dot(residual, direction)
        if last is not None:
            direction = torch.addcmul(direction, slope / (last.slope + tiny), last.direction)
        curvature = dot(direction, force := operator(direction))
        length = torch.where(curvature > 0, slope, 0) / (curvature.abs() + tiny)
        residual = torch.addcmul(residual, -length, force)
        yield (last := Step(direction, length, residual, slope, curvature))


def iterate(operator: LinearMap, precondition: LinearMap, rhs: Tensor, tolerance: Tensor, most: int) -> Correction:
    """Each problem stops when the norm of its residual is within `tolerance` [B], or its operator shows itself not to
    be positive."""
    x, error = torch.zeros_like(rhs), norm(rhs)
    running, iterations = error > tolerance, torch.zeros_like(error, dtype=torch.int64)
    steps = conjugate_gradients(operator, precondition, rhs)
    for count in range(most):
        if not running.any():
            break
        step = next(steps)
        iterations += running
        running = running & (step.slope > 0).flatten()
        # Under negative curvature the first direction is still a way downhill, which is all that Newton's method needs.
        length = step.length if count else torch.where(step.curvature < 0, -step.slope / step.curvature, step.length)
        x = torch.where(per_problem(running, x), torch.addcmul(x, length, step.direction), x)
        running = running & (step.curvature > 0).flatten()
        error = torch.where(running, norm(step.residual), error)
        running = running & (error > tolerance)
    return Correction(x, iterations, error <= tolerance)


def flexible_gmres(
    step: Callable[[Tensor], tuple[Tensor, Tensor]],
    error_of: Callable[[Tensor], float],
    residual: Tensor,
    x: Tensor,
    tolerance: float,
    directions: int,
    most: int,
) -> Iterator[float]:
    """For one problem, with restarts after so many `directions`. `step` turns a flat residual into a change of `x` and
    the operator's image of that. Each iteration yields the residual's `error_of`, or an estimate of it. With the last,
    that is exact, and the solution has been added to `x`."""
    error = error_of(residual)
    basis, changes = residual.new_empty(directions + 1, len(residual)), residual.new_empty(directions, x.numel())
    size, done = float(residual.norm()), 0
    while tolerance < error < math.inf and done < most:
        hessenberg, start, ratio = (
            np.zeros((directions + 1, directions)),
            size * np.eye(directions + 1)[0],
            error / size,
        )
        torch.div(residual, size, out=basis[0])
        for count in range(1, directions + 1):
            change, image = step(basis[count - 1])
            changes[count - 1], done = change.flatten(), done + 1
            for _ in range(2):  # once leaves too much after a cancellation
                image.addmv_(basis[:count].T, shares := basis[:count] @ image, alpha=-1)
                hessenberg[:count, count - 1] += shares.cpu().numpy()
            hessenberg[count, count - 1] = length = float(image.norm())
            if not math.isfinite(length):
                return
            torch.div(image, length or 1, out=basis[count])
            rotation, triangle = np.linalg.qr(hessenberg[: count + 1, :count], "complete")
            turned = rotation.T @ start[: count + 1]
            error, is_last = ratio * abs(turned[-1]), count == directions or done == most
            if error <= tolerance or is_last:
                residual = residual.new_tensor(rotation[:, -1] * turned[-1]) @ basis[: count + 1]
                error = error_of(residual)
                if error <= tolerance or is_last:
                    break
                ratio = error / abs(turned[-1])
            yield error
        x += (x.new_tensor(np.linalg.solve(triangle[:-1], turned[:-1])) @ changes[:count]).view_as(x)
        yield error
        if (size := abs(turned[-1])) > _STAGNANT * start[0]:
            return
