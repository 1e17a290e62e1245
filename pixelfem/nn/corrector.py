"""The multilevel corrector: a map from a residual to a correction that is exactly linear, symmetric and positive.

It is a U-shaped stack of 3 x 3 filters with no activation. Small convolutional networks predict those filters for every
pixel, once per problem, from the stiffness that each level sees. No level evaluates a residual or solves a system.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pixelfem.grid.grid import Shape
from pixelfem.nn.filters import correlate, gather, grid_of, scatter

_TINY = 1e-20
_LARGEST_LOGIT = 15.0
_BILINEAR = (0.25, 0.5, 0.25, 0.5, 1.0, 0.5, 0.25, 0.5, 0.25)


@lru_cache(64)
def _probes(shape: Shape, components: int, device: torch.device) -> Tensor:
    """[9 C, C, H, W]: combs whose teeth are too far apart for a stencil to touch two."""
    with torch.inference_mode(False):
        colours = torch.arange(shape[0], device=device)[:, None] % 3 * 3 + torch.arange(shape[1], device=device) % 3
        combs = (colours == torch.arange(9, device=device)[:, None, None]).float()
        units = torch.eye(components, dtype=torch.float32, device=device)
        return (combs[:, None, None] * units[:, :, None, None]).flatten(0, 1)


def stencil_of(operator: Callable[[Tensor], Tensor], free: Tensor) -> Tensor:
    """The filter that does what a linear operator on nodal fields does, between the unknowns `free` (0 or 1)."""
    probes = _probes(grid_of(free), free.shape[1], free.device).expand(len(free), -1, -1, -1, -1)
    responses = free.new_empty(probes.shape)
    for probe, response in zip(probes.unbind(1), responses.unbind(1), strict=True):
        torch.mul(operator(probe * free), free, out=response)
    return correlate(responses, probes)


class Filters(NamedTuple):
    """One level's share of the correction is local (weight local^T r). The rest comes from below, through `pool`."""

    local: Tensor
    weight: Tensor
    pool: Tensor | None


def _runs_natively(field: Tensor) -> bool:
    """The fused forms have no gradient."""
    return field.is_cpu and field.dtype == torch.float32 and not torch.is_grad_enabled()


def correct(levels: Sequence[Filters], residual: Tensor) -> Tensor:
    """For residuals [B, N, C, H, W]."""
    if _runs_natively(residual) and residual.shape[1] == 1:
        parts = [part.contiguous() for level in levels for part in level if part is not None]
        return torch.ops.pixelfem._filter_correct(parts, residual[:, 0].contiguous())[:, None]
    (local, weight, pool), shape = levels[0], grid_of(residual)
    correction = gather(local, scatter(local, residual, 1, shape) * weight)
    if pool is None:
        return correction
    return correction + scatter(pool, correct(levels[1:], gather(pool, residual, 2)), 2, shape)


def _halved(shape: Shape) -> Shape:
    """Coarse node i lies on fine node 2 i. The last fine line needs a coarse one on or beyond it."""
    return shape[0] // 2 + (shape[0] != 2), shape[1] // 2 + (shape[1] != 2)


class Gates(NamedTuple):
    local: Tensor  # the stencil, each row over its size, times the gates
    inverse: Tensor  # of that size, and zero where there is no unknown
    grounding: Tensor  # the share of it that ties a node to prescribed values or to its surroundings
    sinks: Tensor
    logits: Tensor


class Level(nn.Module):
    def __init__(self, components: int, features: int, reach: int) -> None:
        super().__init__()
        self.look = nn.Conv2d(9 * components**2, features, 3, stride=2, dtype=torch.float32)
        self.mix = nn.Conv2d(features, features, reach, padding=reach // 2, dtype=torch.float32)
        # For each coarse node: the gates of four fine ones, their sinks, and the logits of its own pooling filter.
        self.sizes = [4 * 9 * components**2, 4 * components, 9 * components**2]
        self.head = nn.Conv2d(features, sum(self.sizes), 1, dtype=torch.float32)
        with torch.no_grad():
            self.look.weight.mul_(3)
            self.head.weight.mul_(0.1)
            bias = self.head.get_parameter("bias").zero_()
            bias[: self.sizes[0]].view(components, components, 9, 4)[:, :, 4].diagonal().fill_(0.75)

    def gates(self, stencil: Tensor) -> Gates:
        (height, width), coarse = grid_of(stencil), _halved(grid_of(stencil))
        size = stencil.abs().sum((2, 3))
        inverse = (size > _TINY) / (size + _TINY)
        # Each row over its own size, so that neither the units nor the level matter.
        relative = stencil * inverse[:, :, None, None]
        x = F.silu(self.look(F.pad(relative.flatten(1, 3), (1, 2 * coarse[1] - width, 1, 2 * coarse[0] - height))))
        gates, sinks, logits = self.head(x + F.silu(self.mix(x))).split(self.sizes, 1)
        gates, sinks = (F.pixel_shuffle(part, 2)[..., :height, :width] for part in (gates, sinks))
        grounding = relative.sum(3).diagonal(dim1=1, dim2=2).movedim(-1, 1).abs()
        return Gates(relative * gates.unflatten(1, relative.shape[1:4]), inverse, grounding, sinks, logits)

    def fused_gates(self, stencil: Tensor) -> Gates:
        layers = [part for layer in (self.look, self.mix, self.head) for part in (layer.weight, layer.bias)]
        return Gates(*torch.ops.pixelfem._filter_gates(stencil, layers, *_halved(grid_of(stencil))))

    def forward(self, stencil: Tensor) -> Filters:
        is_predicting = not (self.training or torch.is_grad_enabled())
        fuses = is_predicting and stencil.is_cpu and self.mix.kernel_size == (1, 1)
        local, inverse, grounding, sinks, logits = self.fused_gates(stencil) if fuses else self.gates(stencil)
        is_last = grid_of(stencil) == (1, 1)
        pool = None if is_last else _pooling(logits, 4 * grounding * _positive(sinks), inverse.detach().sign())
        return Filters(local, 16 * inverse[:, None], pool)


def _positive(logits: Tensor) -> Tensor:
    return logits.clamp(-_LARGEST_LOGIT, _LARGEST_LOGIT).exp()


def _pooling(logits: Tensor, sink: Tensor, active: Tensor) -> Tensor:
    """A softmax over each fine node's coarse neighbours, and a sink where it touches a prescribed one. So a constant
    passes exactly, which a large grid or a high contrast needs far more precisely than a network could learn it."""
    (batch, components), fine, coarse = active.shape[:2], grid_of(active), grid_of(logits)
    own, *others = logits.unflatten(1, (components, components, 9)).unbind(1)
    weights = _positive(own).reshape(-1, 1, 1, 9, *coarse) * logits.new_tensor(_BILINEAR)[:, None, None]
    ones = weights.new_ones(1, 1, 1, *coarse).expand(len(weights), -1, -1, -1, -1)
    total = scatter(weights, ones, 2, fine).view_as(active) + sink
    weights = weights * correlate(ones, (active / total).flatten(0, 1)[:, None, None], 2)
    if not others:
        return weights
    # Each component also draws on the other one, with weights that cancel for a constant.
    across = weights * others[0].reshape_as(weights)
    across = across - weights * correlate(ones, scatter(across, ones, 2, fine), 2)
    (xx, yy), (yx, xy) = (part.view(batch, 2, 9, *coarse).unbind(1) for part in (weights, across))
    return torch.stack([xx, xy, yx, yy], 1).unflatten(1, (2, 2))


def _seen_through(pool: Tensor, stencil: Tensor) -> Tensor:
    """The Galerkin stencil, which is the next level's input."""
    if _runs_natively(pool):
        return torch.ops.pixelfem._filter_galerkin(pool.contiguous(), stencil.contiguous())
    probes = _probes(grid_of(pool), pool.shape[1], pool.device).expand(len(pool), -1, -1, -1, -1)
    return correlate(gather(pool, gather(stencil, scatter(pool, probes, 2, grid_of(stencil))), 2), probes)


class Corrector(nn.Module):
    """The two finest levels have their own weights. All others share a third set, so any grid will do."""

    def __init__(self, components: int, features: tuple[int, int, int]) -> None:
        super().__init__()
        self.levels = nn.ModuleList(Level(components, *sizes) for sizes in zip(features, (1, 1, 3), strict=True))

    def forward(self, stencil: Tensor) -> list[Filters]:
        found = [self.levels[0](stencil)]
        while (pool := found[-1].pool) is not None:
            stencil = _seen_through(pool, stencil)
            found.append(self.levels[min(len(found), 2)](stencil))
        return found
