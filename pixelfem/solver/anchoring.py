"""Makes a batch solvable where nothing holds some part of it, and says where that is."""

import copy
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from pixelfem._utils.tensors import any_along, moved, to_numpy
from pixelfem.errors import InputError
from pixelfem.grid.grid import Grid, axis_of
from pixelfem.grid.masks import Indices, Mask, sum_to_nodes
from pixelfem.grid.rigid import rigid_modes
from pixelfem.problem.problem import Problem
from pixelfem.solver.rigidity import count_parts, free_motions
from pixelfem.solver.robin import RobinTerms
from pixelfem.solver.status import Status, name_problems

_WEAK = 1e-6


class _Bodies(NamedTuple):
    """The loaded bodies of one problem that have no support at all."""

    nodes: Tensor  # [N]
    body: Tensor  # [N]: the number of each node's body
    modes: Tensor  # [N, C, M]: the rigid motions, orthonormal over each body

    @classmethod
    def of(cls, labels: Indices, problem: Problem) -> "_Bodies":
        nodes = np.flatnonzero(labels >= 0)
        _, first, body = np.unique(labels.ravel()[nodes], return_index=True, return_inverse=True)
        points = Grid.checked(problem.shape, problem.spacing).nodes(nodes) / max(problem.grid.lengths)
        turns = problem.material.linear and not problem.periodic
        modes = rigid_modes(points - points[first][body], problem.components, turns)
        gram = np.zeros((len(first), modes.shape[2], modes.shape[2]))
        np.add.at(gram, body, modes.swapaxes(1, 2) @ modes)
        modes = modes @ np.linalg.inv(np.linalg.cholesky(gram)).swapaxes(1, 2)[body]
        indices = [torch.from_numpy(part).to(problem.device) for part in (nodes, body)]
        return cls(indices[0], indices[1], moved(torch.from_numpy(modes), problem.device, problem.dtype))

    def mean_motion(self, u: Tensor) -> Tensor:
        """[C, nodes], of a field of that shape."""
        flat = u.flatten(1)
        weighted = (self.modes * flat[:, self.nodes].T[:, :, None]).sum(1)
        amounts = torch.zeros_like(weighted).index_add(0, self.body, weighted)[self.body]
        return torch.zeros_like(flat).index_add(1, self.nodes, (self.modes * amounts[:, None]).sum(2).T).view_as(u)


@dataclass(frozen=True)
class Anchoring:
    problem: Problem  # without the islands among its unknowns, which leaves them at zero
    robin: RobinTerms  # with one pin for every other free motion; no pin carries a force in the solution
    floating: Tensor  # [B or 1, nodes]: the nodes where u is not determined
    singular: dict[int, str]  # where each problem with an unbalanced load on such a node has it
    bodies: dict[int, _Bodies] = field(default_factory=dict)
    held: Tensor | None = None  # [B, C, nodes]: the pins of loaded parts under large strains

    @property
    def solvable(self) -> Tensor:
        mask = torch.ones(len(self.problem), dtype=torch.bool, device=self.problem.device)
        mask[list(self.singular)] = False
        return mask

    def for_loads_of(self, problem: Problem) -> "Anchoring | None":
        """For the same body under other loads and values, unless a loose part has a load in either."""
        known = self.problem
        if len(known) not in (1, len(problem)) or self._has_loose_load(known) or self._has_loose_load(problem):
            return None
        reduced = copy.copy(problem)
        reduced.free = known.free.expand_as(problem.free)
        robin = RobinTerms(*(part.expand(len(problem), *part.shape[1:]) for part in self.robin))
        floating = self.floating.expand(len(problem), *problem.shape)
        return Anchoring(reduced, robin, floating, {})

    def _has_loose_load(self, problem: Problem) -> bool:
        loaded = problem.total_load.bool()
        # A periodic cell without anchors floats as a whole, which `floating` leaves out.
        is_loose = problem.periodic and not any_along(_anchors(problem).flatten(2), 2).all()
        return bool(self.singular) or bool((loaded if is_loose else loaded & self.floating[:, None]).count_nonzero())

    def centred(self, u: Tensor) -> Tensor:
        """`u` without the mean translation and rotation of each loaded body that has no support."""
        if not self.bodies:
            return u
        return torch.stack(
            [one - self.bodies[index].mean_motion(one) if index in self.bodies else one for index, one in enumerate(u)]
        )

    def require_solvable(self) -> None:
        if self.singular:
            index, place = next(iter(self.singular.items()))
            raise InputError(f"{name_problems(list(self.singular))} cannot be solved. In problem {index}, {place}")

    def describe_floating(self, statuses: list[Status]) -> str:
        indices = [index for index, status in enumerate(statuses) if status is Status.FLOATING]
        place = self.problem.grid.describe(self.floating[indices[0]].nonzero()[0].tolist())
        if indices[0] in self.bodies:
            return (
                f"in {name_problems(indices)}, the loads on a body without supports balance, so its solution of zero "
                "mean is returned; solution.floating marks the body"
            )
        return (
            f"in {name_problems(indices)}, nothing holds a part in place (an island, or a part free to slide or turn), "
            f"first at {place}. Islands are set to zero, and any other is pinned at one node; "
            "solution.floating marks them"
        )


def _anchors(problem: Problem) -> Tensor:
    """The prescribed components, and the nodes that convection ties to their surroundings."""
    anchors = problem.fixed
    for facets, _ in problem.convection.values():
        anchors = anchors | (facets.nodal_weights(problem.shape) > 0)
    return anchors


def _is_plainly_held(problem: Problem, anchors: Tensor) -> Tensor:
    """One part, with enough anchors to stop it from sliding and turning."""
    held = any_along(anchors.flatten(2), 2).all(1) & (problem.periodic is None)

    def stops_turning(component: int, lever: int) -> Tensor:
        """A rigid motion's component does not vary along its own direction, so two anchors on a line are enough."""
        lines = any_along(anchors[:, component], axis_of(component)).unsqueeze(axis_of(component))
        return lines.sum(axis_of(lever)).flatten(1).amax(1) > 1

    for first, second in combinations(range(problem.components), 2):
        held &= stops_turning(first, second) | stops_turning(second, first)
    return held & (count_parts(problem.inside, problem.components) == 1).to(problem.device)


def _locate(problem: Problem, loaded: Tensor, island: bool) -> str:
    place = f"the load at {problem.grid.describe(loaded.nonzero()[0].tolist())}"
    freedom = "an island that nothing anchors" if island else "a part that is free to slide, or to turn about a hinge"
    remedy = "a value or convection on it" if problem.components == 1 else "enough displacements to hold it"
    return f"{place} is on {freedom}; prescribe {remedy}, or balance its loads"


def _with_copies(nodes: Mask, problem: Problem) -> Mask:
    periodic = problem.periodic
    return periodic.unfold(periodic.fold(torch.from_numpy(nodes))).numpy() if periodic else nodes


def anchor(problem: Problem) -> Anchoring:
    anchors = _anchors(problem)
    suspects = (~_is_plainly_held(problem, anchors)).nonzero()[:, 0].tolist()
    if not suspects:
        return Anchoring(problem, RobinTerms.of(problem, None), torch.zeros_like(anchors[:1, 0]), {})

    floating, islands, load = torch.zeros_like(anchors[:, 0]), torch.zeros_like(anchors[:, 0]), problem.load
    nothing = problem.values.new_zeros(0)
    positions, stiffnesses = [nothing.long()] * len(problem), [nothing] * len(problem)
    singular, bodies, held = {}, {}, None
    for index in suspects:
        one = problem[index : index + 1]
        motions = partial(free_motions, to_numpy(one.inside[0]), to_numpy(anchors[index]), one.wraps)
        found = motions(to_numpy(one.load[0]), one.spacing)
        # Thermal forces always balance, but an island that has them cannot stay at zero.
        if one._thermal and (swelling := to_numpy(one._thermal.load[0]) * _with_copies(found[0], one)).any():
            found = motions(to_numpy(one.load[0]) + swelling, one.spacing)
        parts = _with_copies(found[0], one), _with_copies(found[1], one), found[2]
        island, moving, pins = (torch.from_numpy(part).to(problem.device) for part in parts)
        islands[index], floating[index] = island, moving
        if found.unbalanced.any():
            singular[index] = _locate(one, torch.from_numpy(found.unbalanced), found.bodies[found.unbalanced][0] >= 0)
        elif found.excess.any():  # rounding, which no field could balance
            load = load.clone() if load is problem.load else load
            load[index] -= torch.from_numpy(found.excess).to(load)
        if index not in singular and found.bodies.max() >= 0:
            bodies[index] = _Bodies.of(found.bodies, one)
        if len(pins):
            modulus = sum_to_nodes(torch.where(one.inside, one.material.modulus(), 0), one.grid.ndim).flatten()
            modulus = modulus * (one.grid.element_measure / min(one.grid.steps) ** 2)
            positions[index], stiffnesses[index] = pins, modulus[pins % len(modulus)]
            if not problem.material.linear and (total := (one.total_load[0] * moving).abs().sum()) > 0:
                # A load resists a large rotation, or drives it, and a pin must not get in the way of that.
                stiffnesses[index] = stiffnesses[index].clamp(max=_WEAK * total / max(one.grid.lengths))
                held = anchors.new_zeros(anchors.shape) if held is None else held
                held[index].view(-1)[pins] = True

    reduced = copy.copy(problem)
    reduced.free, reduced.load = problem.free & ~islands[:, None], load
    ends, diagonal = (pad_sequence(parts, batch_first=True) for parts in (positions, stiffnesses))
    robin = RobinTerms(ends[:, None].expand(-1, 2, -1), diagonal, torch.zeros_like(diagonal))
    return Anchoring(reduced, RobinTerms.of(problem, robin), floating, singular, bodies, held)
