"""The effective properties of a batch of cells."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pixelfem._utils.limits import bytes_per_node, require_memory
from pixelfem._utils.progress import working
from pixelfem.errors import PixelfemWarning
from pixelfem.grid.grid import DIRECTIONS
from pixelfem.grid.masks import refined
from pixelfem.homogenisation.cells import ACCEPTABLE_FLUX_ERROR, homogenise, voigt_order
from pixelfem.homogenisation.contacts import count_corner_contacts, cut_corner_contacts
from pixelfem.materials.base import Material


@dataclass(frozen=True, repr=False)
class Effective:
    """What `effective` returns. Each tensor has one entry for each page or problem along its first axis.

    Attributes:
        tensor: the conductivity [B, d, d], or the stiffness in the order xx, yy, xy, or xx, yy, zz, yz, xz, xy, with
            engineering shear.
        formation_factor: [B, d]: the largest conductivity over the effective one; NaN for a stiffness.
        tortuosity_factor: [B, d]: the same with the mean conductivity.
        corner_contacts: [B], before any were cut.
        imbalance: [B]: the relative difference between inflow and outflow.
        phases: each one's label and share of the area.
        description: how the image was read, and the cell's conditions.
    """

    tensor: Tensor
    formation_factor: Tensor
    tortuosity_factor: Tensor
    corner_contacts: Tensor
    imbalance: Tensor
    phases: list[Any]
    description: str

    @property
    def x(self) -> Tensor:
        """[B]: the entry xx of `tensor`."""
        return self.tensor[:, 0, 0]

    @property
    def y(self) -> Tensor:
        """[B]: the entry yy of `tensor`."""
        return self.tensor[:, 1, 1]

    @property
    def percolates(self) -> Tensor:
        """bool [B, d], along each direction."""
        return self.tensor.diagonal(0, 1, 2)[:, : self.formation_factor.shape[1]] > 0

    @property
    def converged(self) -> Tensor:
        """[B]: whether inflow, outflow and energy agree. `effective` raises rather than return one that does not."""
        return self.imbalance <= ACCEPTABLE_FLUX_ERROR

    @property
    def is_stiffness(self) -> bool:
        """Rather than a conductivity."""
        return self.tensor.shape[1] > self.formation_factor.shape[1]

    def _lines(self, page: int) -> list[str]:
        ndim, lines = self.formation_factor.shape[1], [f"page {page}:"] if len(self.tensor) > 1 else []
        if self.is_stiffness:
            lines += [
                f"stiffness ({', '.join(DIRECTIONS[i] + DIRECTIONS[j] for i, j in voigt_order(ndim))}):",
                *("".join(f"{entry:16.8g}" for entry in row) for row in self.tensor[page].tolist()),
            ]
        for axis, name in enumerate(DIRECTIONS[:ndim]):
            if not self.percolates[page, axis]:
                lines.append(f"along {name}: 0, since no phase percolates")
            elif not self.is_stiffness:
                lines.append(
                    f"along {name}: conductivity {self.tensor[page, axis, axis]:.8g}, formation factor "
                    f"{self.formation_factor[page, axis]:.6g}, "
                    f"tortuosity factor {self.tortuosity_factor[page, axis]:.6g}"
                )
        return [*lines, f"contacts at a corner only: {self.corner_contacts[page]}"]

    def __repr__(self) -> str:
        return "\n".join([self.description, *(line for page in range(len(self.tensor)) for line in self._lines(page))])


def of_material(
    material: Material, periodic: bool, refine: int, cut_corners: bool, phases: list[Any], description: str
) -> Effective:
    """For whole element fields in float64, on the CPU."""
    modulus = material.modulus()
    nodes = modulus[0].numel() * refine**material.ndim
    require_memory(nodes * bytes_per_node(material.components, material.ndim), "this image")
    contacts, results = count_corner_contacts(material, periodic), []
    with working("solving", len(modulus) if len(modulus) > 1 else None) as bar:
        for index in range(len(modulus)):
            one = material.map(lambda field, index=index: refined(field[index : index + 1], refine))  # type: ignore[misc]
            results.append(homogenise(cut_corner_contacts(one, periodic) if cut_corners else one, periodic))
            bar.update()
    tensor = torch.stack([result.tensor for result in results])
    along = tensor.diagonal(dim1=1, dim2=2)[:, : material.ndim]
    conductivities = along if material.components == 1 else torch.full_like(along, torch.nan)
    factors = (
        reference[:, None] / conductivities for reference in (modulus.flatten(1).amax(1), modulus.flatten(1).mean(1))
    )
    imbalance = tensor.new_tensor([result.flux_error for result in results])
    if blocked := [name for name, column in zip(DIRECTIONS, along.T, strict=False) if not column.all()]:
        warnings.warn(
            f"no phase percolates along {' or '.join(blocked)}, so the result there is zero",
            PixelfemWarning,
            stacklevel=4,
        )
    return Effective(tensor, next(factors), next(factors), contacts, imbalance, phases, description)
