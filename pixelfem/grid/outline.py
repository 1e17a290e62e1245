"""The edges that bound an image's elements, and how long they really are.

Nodes are numbered row by row. Lengths are in units of the spacing along x.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pixelfem.grid.masks import Floats, Indices, Mask
from pixelfem.grid.torus import Wraps, surrounded


def _edges_at(mask: Mask, width: int, start: int, end: int) -> Indices:
    rows, columns = mask.nonzero()
    return (rows * width + columns)[:, None] + np.array([start, end])


def outline(inside: Mask) -> Indices:
    """The edges [E, 2] that have an element on one side only."""
    around, width = np.pad(inside, 1), inside.shape[1] + 1
    horizontal, vertical = around[:-1, 1:-1] != around[1:, 1:-1], around[1:-1, :-1] != around[1:-1, 1:]
    return np.concatenate([_edges_at(horizontal, width, 0, 1), _edges_at(vertical, width, 0, width)])


def rim_edges(nodes: Mask, inside: Mask, wraps: Wraps = (False, False)) -> Indices:
    """The edges [E, 2] that join neighbouring `nodes` along the rim of the elements `inside`.

    Diagonal neighbours count where neither of the nodes between them is in `nodes`. An edge on a periodic side counts
    once, on the side where its element is.
    """
    around = surrounded(inside, wraps).astype(np.int8)
    above, below = around[:-1, 1:-1], around[1:, 1:-1]
    left, right = around[1:-1, :-1], around[1:-1, 1:]
    count = around[:-1, :-1] + around[:-1, 1:] + around[1:, :-1] + around[1:, 1:]
    rim, loose = nodes & (count < 4), count == 0
    width = nodes.shape[1]

    # An edge beside no element bridges a gap, unless it runs out to a tip too thin to hold one.
    horizontal = rim[:, :-1] & rim[:, 1:] & ((above + below == 1) | loose[:, :-1] | loose[:, 1:])
    vertical = rim[:-1] & rim[1:] & ((left + right == 1) | loose[:-1] | loose[1:])
    for edges, last_elements, is_periodic in zip(
        (horizontal, vertical.T), (inside[-1], inside[:, -1]), wraps, strict=True
    ):
        if is_periodic:
            edges[0] &= ~last_elements
            edges[-1] &= last_elements
    falling = rim[:-1, :-1] & rim[1:, 1:] & ~rim[:-1, 1:] & ~rim[1:, :-1]
    rising = rim[:-1, 1:] & rim[1:, :-1] & ~rim[:-1, :-1] & ~rim[1:, 1:]
    kinds = [(horizontal, 0, 1), (vertical, 0, width), (falling, 0, width + 1), (rising, 1, width)]
    return np.concatenate([_edges_at(mask, width, start, end) for mask, start, end in kinds])


def edge_extents(edges: Indices, width: int) -> Indices:
    """How tall and how wide each edge is, [E, 2]."""
    rows, columns = np.divmod(edges, width)
    return np.abs(np.column_stack([np.diff(rows), np.diff(columns)]))


def true_lengths(edges: Indices, width: int, aspect: float = 1.0, periods: tuple[int, int] = (0, 0)) -> Floats:
    """Each edge's share of the line that the edges rasterise, so that a staircase is as long as its slope.

    `aspect` is a pixel's height over its width. `periods` are the rows and the columns after which the image repeats
    itself, or zero."""
    extents, scale = edge_extents(edges, width), np.array([aspect, 1])
    lengths = np.hypot(*(extents * scale).T)
    if (extents == extents[:1]).all():
        return lengths
    places = np.stack(np.divmod(edges, width), -1)
    distinct = np.where(periods, places % np.maximum(periods, 1), places) @ np.array([width, 1])
    for chain in _chains(distinct, places[:, 1] - places[:, 0]):
        for members, steps in _started_by_shape(chain) if any(periods) else [(chain.members, chain.steps)]:
            points = _points_along(steps)
            for start, end in pairwise(_corners(points)):
                chord = (points[end] - points[start]) * scale
                lengths[members[start:end]] = steps[start:end] * scale @ chord / np.hypot(*chord)
    return lengths


class _Chain(NamedTuple):
    members: Indices  # its edges, in order
    steps: Indices  # [edges, 2]: the rows and columns that each one moves on by
    is_loop: bool  # without an end or a junction


def _points_along(steps: Indices) -> Indices:
    return np.concatenate([np.zeros_like(steps[:1]), steps.cumsum(0)])


def _chains(edges: Indices, steps: Indices) -> Iterator[_Chain]:
    """Yields every path between ends and junctions, and then every loop."""
    pairs = edges.tolist()
    touching = defaultdict(list)
    for edge, pair in enumerate(pairs):
        for end, node in enumerate(pair):
            touching[node].append((edge, end))
    unused = set(range(len(pairs)))
    for start in sorted(touching, key=lambda node: (len(touching[node]) == 2, node)):
        for edge, end in touching[start]:
            members, signs = [], []
            while edge in unused:
                unused.remove(edge)
                members.append(edge)
                signs.append(1 - 2 * end)
                ahead = touching[pairs[edge][1 - end]]
                if len(ahead) == 2:
                    edge, end = ahead[1] if ahead[0] == (edge, 1 - end) else ahead[0]
            if members:
                yield _Chain(np.array(members), steps[members] * np.array(signs)[:, None], len(touching[start]) == 2)


def _started_by_shape(chain: _Chain) -> list[tuple[Indices, Indices]]:
    """Returns the chain's members and steps from a start and in a direction that its shape alone decides.

    Where a chain is cut into straight pieces depends on both, and in a periodic cell that must not depend on where the
    cell begins. A loop that repeats one pattern comes back as one part for each repeat."""
    candidates = []
    for members, steps in ((chain.members, chain.steps), (chain.members[::-1], -chain.steps[::-1])):
        points = _points_along(steps)
        if not chain.is_loop:
            starts = [0]
        elif points[-1].any():  # it winds around the cell, and starts where it strays furthest to one side
            offsets = points[:-1] @ np.array([points[-1, 1], -points[-1, 0]])
            starts = np.flatnonzero(offsets == offsets.max()).tolist()
        else:
            starts = [int(np.lexsort(points[:-1].T[::-1])[0])]
        for start in starts:
            turned = np.roll(steps, -start, 0)
            key = (-points[-1]).tolist(), np.abs(turned[0]).tolist(), turned.astype(np.int8).tobytes()
            candidates.append((key, np.roll(members, -start), turned))
    key, members, steps = min(candidates, key=lambda candidate: candidate[0])
    repeats = sum(other[0] == key for other in candidates) if chain.is_loop else 1
    return list(zip(np.array_split(members, repeats), np.array_split(steps, repeats), strict=True))


def _corners(points: Indices) -> list[int]:
    """Cuts a chain into straight pieces, each time at the point farthest from the chord."""
    corners, pending = [0], [len(points) - 1]
    while pending:
        piece = points[corners[-1] : pending[-1] + 1] - points[corners[-1]]
        chord = piece[-1]
        offsets = piece @ np.array([chord[1], -chord[0]])
        if _is_straight(piece, offsets):
            corners.append(pending.pop())
        else:
            distances = np.abs(offsets if offsets.any() else np.hypot(*piece.T))[1:-1]
            pending.append(corners[-1] + 1 + int(distances.argmax()))
    return corners


def _is_straight(piece: Indices, offsets: Indices) -> bool:
    steps = np.diff(piece, axis=0)
    doubles_back = (np.abs(steps).sum(0) != np.abs(piece[-1])).any()
    turns = np.flatnonzero((steps[1:] != steps[:-1]).any(1))
    is_right_angle = len(turns) == 1 and steps[0] @ steps[-1] == 0
    # No point of a rasterised straight line is this far from the chord between two others.
    return not doubles_back and not is_right_angle and np.abs(offsets).max() < np.abs(piece[-1]).sum()
