"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of Shampoo's preconditioner.

These losses are smooth, free of noise and badly conditioned, which is where it gains most over Adam. Torch has none.
"""

from typing import Any

import torch
from torch import Tensor

_LARGEST_ROTATED_AXIS = 512
_STEPS_PER_BASIS = 20


class Soap(torch.optim.Optimizer):
    """A group with "rotated": False gets plain Adam, and one with "raw": True plain gradient descent."""

    def __init__(
        self, groups: list[dict[str, Any]], lr: float = 1e-3, betas: tuple[float, float] = (0.95, 0.99)
    ) -> None:
        super().__init__(groups, {"lr": lr, "betas": betas, "rotated": True})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None and group.get("raw"):
                    parameter.add_(parameter.grad, alpha=-group["lr"])
                elif parameter.grad is not None:
                    direction = _direction(self.state[parameter], parameter.grad, group["betas"], group["rotated"])
                    parameter.add_(direction.reshape(parameter.shape), alpha=-group["lr"])


def _rotate(matrix: Tensor, state: dict[str, Any], back: bool = False) -> Tensor:
    if (left := state.get("basis0")) is not None:
        matrix = (left if back else left.T) @ matrix
    if (right := state.get("basis1")) is not None:
        matrix = matrix @ (right.T if back else right)
    return matrix


def _direction(state: dict[str, Any], grad: Tensor, betas: tuple[float, float], rotates: bool) -> Tensor:
    beta1, beta2 = betas
    grad = grad.reshape(len(grad) if grad.dim() > 1 else 1, -1)
    if not state:
        state.update(
            step=torch.zeros((), dtype=torch.float32, device="cpu"),
            mean=torch.zeros_like(grad),
            square=torch.zeros_like(grad),
        )
        for axis, size in enumerate(grad.shape):
            if rotates and 1 < size <= _LARGEST_ROTATED_AXIS:
                state[f"gram{axis}"] = grad.new_zeros(size, size)
                state[f"basis{axis}"] = torch.eye(size, dtype=grad.dtype, device=grad.device)
    step = int(state["step"].add_(1))
    rotated = _rotate(grad, state)
    state["mean"].lerp_(rotated, 1 - beta1)
    state["square"].mul_(beta2).addcmul_(rotated, rotated, value=1 - beta2)
    spread = (state["square"] / (1 - beta2**step)).sqrt_().add_(1e-12).mul_(1 - beta1**step)
    direction = _rotate(state["mean"] / spread, state, back=True)

    for axis, rows in enumerate((grad, grad.T)):
        if (gram := state.get(f"gram{axis}")) is not None:
            gram.addmm_(rows, rows.T, beta=beta2, alpha=1 - beta2)
            if step % _STEPS_PER_BASIS == 0:
                _refresh_basis(state, axis)
    return direction


def _refresh_basis(state: dict[str, Any], axis: int) -> None:
    """One step of orthogonal iteration. The moments are carried over into the new basis."""
    old, gram = state[f"basis{axis}"], state[f"gram{axis}"]
    product = (gram / gram.diagonal().max().clamp(min=1e-30)) @ old + 1e-7 * old
    order = (old * product).sum(0).argsort(descending=True, stable=True)
    state[f"basis{axis}"] = new = torch.linalg.qr(product[:, order]).Q.contiguous()
    change = old.T @ new
    for name, weights in (("mean", change), ("square", change.square())):
        state[name] = weights.T @ state[name] if axis == 0 else state[name] @ weights
