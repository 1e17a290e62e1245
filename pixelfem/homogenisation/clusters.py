"""Which clusters of an image percolate, and along which directions."""

from collections.abc import Iterable, Iterator
from itertools import product

import numpy as np

from pixelfem.grid.grid import axis_of
from pixelfem.grid.masks import Indices, Mask


def _across_seams(labels: Indices, corners: bool) -> Iterator[tuple[int, int, tuple[int, ...]]]:
    """Two clusters that touch across periodic sides, and the periods from the first to the second along each axis."""
    shape = np.array(labels.shape)
    for axis in range(labels.ndim):
        last = np.insert(np.argwhere(labels.take(-1, axis)), axis, shape[axis] - 1, 1)
        sideways = [(1,) if other == axis else (-1, 0, 1) if corners else (0,) for other in range(labels.ndim)]
        own, found = labels[tuple(last.T)].astype(np.int64), []
        for step in product(*sideways):
            periods, beside = np.divmod(last + step, shape)
            other = labels[tuple(beside.T)]
            kinds = np.ravel_multi_index((periods + 1).T, (3,) * labels.ndim)
            found.append(np.stack([own, other, kinds], 1)[other > 0])
        pairs = np.concatenate(found)
        pairs = pairs[np.diff(pairs, axis=0, prepend=-1).any(1)]  # most repeat their neighbour, and sorting is slow
        for first, second, kind in np.unique(pairs, axis=0).tolist():
            yield first, second, tuple(int(digit) - 1 for digit in np.unravel_index(kind, (3,) * labels.ndim))


def _wound(labels: Indices, count: int, corners: bool) -> tuple[Indices, Mask]:
    """For each cluster, the one that stands for all that it joins in a periodic cell, and the axes along which a path
    through those comes back to another period."""
    neighbours: dict[int, list[tuple[int, Indices]]] = {}
    for first, second, step in _across_seams(labels, corners):
        neighbours.setdefault(first, []).append((second, np.array(step)))
        neighbours.setdefault(second, []).append((first, -np.array(step)))
    roots, winds = np.arange(count + 1), np.zeros((count + 1, labels.ndim), dtype=bool)
    places: dict[int, Indices] = {}
    for root in neighbours:
        pending = [] if root in places else [root]
        places.setdefault(root, np.zeros(labels.ndim, dtype=np.intp))
        for cluster in pending:
            roots[cluster] = root
            for other, periods in neighbours[cluster]:
                if other not in places:
                    places[other] = places[cluster] + periods
                    pending.append(other)
                winds[root] |= places[other] != places[cluster] + periods
    return roots, winds[roots]


class Clusters:
    """Between fixed sides a cluster percolates if it touches both, and in a periodic cell if it goes on without end.
    With `corners`, elements that share only an edge or a corner hang together.

    Attributes:
        seeds: in a periodic cell, the index of one element of each cluster that percolates, [N, d].
    """

    def __init__(self, inside: Mask, periodic: bool, corners: bool) -> None:
        from scipy.ndimage import label

        self._total, self.seeds = int(np.count_nonzero(inside)), np.zeros((1, inside.ndim), dtype=np.intp)
        # For each element, a bit for each direction.
        self._bits = np.broadcast_to(np.uint8(2**inside.ndim - 1), inside.shape)
        if self._total == inside.size:
            return
        labels, count = label(inside, np.ones((3,) * inside.ndim) if corners else None)
        if periodic:
            roots, spans = _wound(labels, count, corners)
            self.seeds = self._seeds(labels, np.where(spans.any(1), roots, 0))
        else:
            spans = np.zeros((count + 1, inside.ndim), dtype=bool)
            for axis in range(inside.ndim):
                spans[np.intersect1d(labels.take(0, axis), labels.take(-1, axis)), axis] = True
        spans[0] = False
        by_label = (
            spans[:, [axis_of(direction) for direction in range(inside.ndim)]] @ 2 ** np.arange(inside.ndim)
        ).astype(np.uint8)
        self._bits = np.empty(inside.shape, dtype=np.uint8)
        for layer, bits in zip(labels, self._bits, strict=True):  # NumPy would first widen all the labels
            by_label.take(layer, out=bits, mode="clip")

    @staticmethod
    def _seeds(labels: Indices, roots: Indices) -> Indices:
        """Each cluster that percolates crosses a side."""
        on_sides = [np.insert(np.argwhere(labels.take(0, axis)), axis, 0, 1) for axis in range(labels.ndim)]
        places = np.concatenate(on_sides)
        found, first = np.unique(roots[labels[tuple(places.T)]], return_index=True)
        return places[first[found > 0]]

    def along(self, directions: Iterable[int]) -> Mask:
        """The elements of the clusters that percolate along one of these directions."""
        return self._bits & np.uint8(sum(1 << direction for direction in directions)) != 0

    def shares(self) -> list[float]:
        """For each direction, the share of the material that percolates along it."""
        return [int(np.count_nonzero(self.along([one]))) / max(self._total, 1) for one in range(self._bits.ndim)]
