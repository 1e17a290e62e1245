"""The table of the ops, from the laws that the library declares.

Every op is a derivative of one law's energy: along some directions, and then by the field (a nodal result), by the
coefficients (an element result) or by nothing more (the total).
"""

from dataclasses import dataclass
from enum import StrEnum

import torch

from pixelfem.ops.library import native


class Result(StrEnum):
    TOTAL = "[B]"
    NODAL = "[B, C, nodes]"
    ELEMENT = "[B, K, elements]"


@dataclass(frozen=True, eq=False)
class Law:
    """One law on one kind of cell."""

    name: str
    components: int
    coefficients: int
    linear: bool
    ndim: int = 2
    suffix: str = ""  # of its ops' names. Those without one are for squares, and the others take a list of spacings.
    linear_in_coefficients: bool = True  # otherwise it has no kernels with an element result


VARIANTS = tuple(
    Law(**law, suffix=suffix)
    for ndim, suffix in ((2, ""), (2, "_2d"), (3, "_3d"))
    for law in native.laws
    if law["ndim"] == ndim
)
LAWS = tuple(law for law in VARIANTS if not law.suffix)

# The result and the number of directions of each fused kernel.
KERNELS = {
    "residual": (Result.NODAL, 0),
    "tangent": (Result.NODAL, 1),
    "energy": (Result.TOTAL, 0),
    "element_energy": (Result.ELEMENT, 0),
    "coefficient_grad": (Result.ELEMENT, 1),
}

OPS = {
    (law, *kind): getattr(torch.ops.pixelfem, f"{law.name}_{kernel}{law.suffix}").default
    for law in VARIANTS
    for kernel, kind in KERNELS.items()
    if law.linear_in_coefficients or kind[0] is not Result.ELEMENT
}
