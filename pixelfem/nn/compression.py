"""Replaces many weighted fields by a few combinations of them."""

import math

import torch
from torch import Tensor

_SPANNED_NODES, _VALUES_PER_PIECE = 499, 1 << 16
# Of the largest eigenvalue. Below this they are rounding.
_ROUNDING = 1e-14


def _spans(weights: Tensor, fields: Tensor, is_open: Tensor) -> Tensor:
    """[B]: the widest range of a component of the weighted fields, over a sample of the open nodes."""
    spans = [weights.new_zeros(len(weights))]
    for component, mask in zip(fields.chunk(len(is_open), 1), is_open, strict=True):
        if len(nodes := mask.flatten().nonzero()[:, 0]):
            sample = nodes[torch.arange(_SPANNED_NODES, device="cpu") * (len(nodes) - 1) // (_SPANNED_NODES - 1)]
            least, greatest = (weights @ component[:, sample].double()).aminmax(dim=1)
            spans.append(greatest - least)
    return torch.stack(spans).amax(0)


def compress(weights: Tensor, fields: Tensor, is_open: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """The mix [R, K] and the fewest fields [R, N] that change the members `weights` [B, K] @ `fields` [K, N] by an RMS
    of no more than `tolerance` times their ranges, on average. `is_open` is [C, nodes]. All are on the CPU."""
    pieces = fields.split(_VALUES_PER_PIECE, 1)
    gram = sum((piece.double() @ piece.double().T for piece in pieces), weights.new_zeros(()))
    squares = _spans(weights, fields, is_open).square()[:, None] * int(is_open.count_nonzero())
    relative = weights * (squares + 1e-4 * squares.mean() + 1e-20).rsqrt() / math.sqrt(len(weights))
    root = torch.linalg.qr(relative).R
    energies, vectors = (part.flip(-1) for part in torch.linalg.eigh(root @ gram @ root.T))
    rank = max(1, int((energies.flip(0).cumsum(0) > max(tolerance**2, _ROUNDING * float(energies[0]))).sum()))
    # The new fields are orthonormal, so the mix is a projection.
    basis = root.T @ vectors[:, :rank] * energies[:rank].clamp(min=1e-300).rsqrt()
    return basis.T @ gram, torch.cat([basis.T @ piece.double() for piece in pieces], 1)
