"""Tells whether a family is still the one that a model was trained on. Its file may have been edited since."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pixelfem._utils.tensors import to_numpy
from pixelfem.errors import InputError
from pixelfem.nn import Model
from pixelfem.nn.family_network import FamilyNetwork
from pixelfem.problem.family import Family
from pixelfem.problem.problem import Problem

_GOLDEN_RATIO = (5**0.5 - 1) / 2


def _members(family: Family, shares: np.ndarray) -> Problem:
    """Returns the members at these shares [B, P] of the ranges."""
    return family._members(torch.from_numpy(family.ranges.at(shares))).detach()


def _scattered(count: int, start: int = 1) -> np.ndarray:
    """Returns numbers between 0 and 1 without a pattern, which are the same on any machine."""
    index = np.arange(start, start + count, dtype=np.uint64)
    mixed = (index * index * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(40)
    return mixed / 2.0**24


def _signed_sums(array: np.ndarray, weights: np.ndarray) -> list[float]:
    """The two signs are summed apart, so that nothing cancels."""
    return [float(part.clip(min=0) @ weights) for part in (array, -array)]


def _sums_of_version_2(family: Family) -> list[float]:
    """They miss the supports and the element, and serve the models that have nothing better."""
    problem = _members(family, np.full((1, len(family.ranges)), 0.618))
    fields = [*problem.material.coefficients.values(), problem.zero_guess(), problem.total_load]
    fields += [part for one in problem.convection.values() for part in (one.facets.weight, one.ambient)]
    arrays = [np.asarray(problem.grid.steps), *(to_numpy(field).ravel() for field in fields)]
    return [total for array in arrays for total in _signed_sums(array, np.linspace(1, 2, len(array)))]


def _definition(family: Family) -> dict[str, object]:
    """Everything that decides the field, on two members. Each parameter is at another share of its range, so that
    two of them cannot change places unseen. Names and probes change no field, and do not count."""
    shares = (np.arange(1, 2 * len(family.ranges) + 1) * _GOLDEN_RATIO % 1).reshape(2, -1)
    problem = _members(family, shares)
    fields: list[Tensor] = [*problem.material.fields(problem.values), problem.fixed, problem.zero_guess(), problem.load]
    for convection in problem.convection.values():
        at_zero = convection.outflow(torch.zeros_like(problem.values))
        fields += [convection.facets.nodal_weights(problem.shape), at_zero]
    if problem._thermal:
        fields += [problem._thermal.pressure, problem._thermal.moments]
    if problem.periodic:
        fields.append(problem.periodic.gradient)
    arrays = [np.asarray(problem.grid.steps), *(to_numpy(field).astype(np.float64).ravel() for field in fields)]
    material = problem.material
    layout = [material.identity(), getattr(material, "plane", ""), material.element, problem.shape, problem.wraps]
    sums = [total for array in arrays for total in _signed_sums(array, 1 + _scattered(len(array)))]
    # A temperature may come from a solve, and float32 rounds in another way on another processor.
    is_exact = problem._thermal is None and problem.values.dtype == torch.float64
    return {"layout": repr(layout), "sums": sums, "tolerance": 1e-10 if is_exact else 1e-6}


def fingerprints(family: Family) -> dict[str, object]:
    """Returns what a model's report keeps of its family."""
    return {"fingerprint": _sums_of_version_2(family), "definition": _definition(family)}


def _are_close(found: Any, trained: Any, tolerance: float) -> bool:
    return np.shape(found) == np.shape(trained) and np.allclose(found, trained, rtol=tolerance, atol=0)


def _has_new_supports(model: Model, family: Family) -> bool:
    """Whether the family holds a node that the network is free to move."""
    fixed = _members(family, np.full((1, len(family.ranges)), 0.5)).fixed[0]
    masks = [part.open for part in model.network.modules() if isinstance(part, FamilyNetwork)]
    return any(mask.shape == fixed.shape and bool((fixed & (mask.cpu() > 0)).any()) for mask in masks)


def require_same_family(model: Model, family: Family) -> None:
    """Raises if the family has changed, which an unchecked answer would not show."""
    trained = model.report.get("family", {})
    if "fingerprint" not in trained or model.ranges.keys() != family.ranges.keys():
        return
    family = Family(family.build, **model.ranges)
    if "definition" in trained:
        found, kept = _definition(family), trained["definition"]
        is_same = found["layout"] == kept["layout"] and _are_close(found["sums"], kept["sums"], kept["tolerance"])
    else:
        is_same = _are_close(_sums_of_version_2(family), trained["fingerprint"], 1e-6)
        is_same = is_same and not _has_new_supports(model, family)
    if not is_same:
        raise InputError("the model was trained on another version of this family; undo the change, or train again")
