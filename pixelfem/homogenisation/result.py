"""What `effective` returns, and its description in words."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from pixelfem.grid.grid import DIRECTIONS, Grid
from pixelfem.homogenisation.cases import case_names
from pixelfem.homogenisation.settling import acceptable_imbalance

# Of the upper bound. A narrower bracket is within what a segmentation can tell.
_WORTH_REFINING = 0.02


@dataclass(frozen=True, repr=False)
class Effective:
    """What `effective` returns. Each tensor has one entry for each page, volume or problem along its first axis, and
    NaN for a direction that was not asked for.

    Attributes:
        tensor: the conductivity [B, d, d], or the stiffness in the order xx, yy, xy, or xx, yy, zz, yz, xz, xy, with
            engineering shear.
        formation_factor: [B, d]: the largest conductivity over the effective one; NaN for a stiffness.
        tortuosity_factor: [B, d]: the same with the mean conductivity.
        corner_contacts: [B], before any were cut.
        imbalance: [B]: the relative difference between inflow and outflow.
        phases: each one's label and share of the area or volume.
        description: how the image was read, and the cell's conditions.
        bounds: [B, d, 2], if they were asked for: the true conductivity of these pixels or voxels lies between the two.
        percolating: [B, d]: the share of the material that is connected through the cell along each direction.
        iterations: [B], over all load cases of `scheme`.
        scheme: "fem" or "fvm", which gave `tensor`.
        tol: the relative tolerance on it, or None for all that the solver can give.
        grid: the `Grid` that it was solved on.
        unit: of length, if the file names one.
        thresholds: that split the grey levels, if any did.
        fields: if they were asked for, in float32, by names that end in the load case, such as "flux_x": `u`
            [B, C, nodes], or [B, 1, elements] for finite volumes; the `domain` that carries the load; and the `flux`,
            or the `stress` in the tensor's order and `von_mises`. The material's coefficients are there too.
        thermal_stress: if it was given an expansion, the mean stress in the tensor's order when the cell is held and
            heated by one degree.
        free_strain: what `expansion` is, where that does not follow from `tensor`, and otherwise NaN.
        periodic: whether it is a periodic cell.
    """

    tensor: Tensor
    formation_factor: Tensor
    tortuosity_factor: Tensor
    corner_contacts: Tensor
    imbalance: Tensor
    phases: list[Any]
    description: str
    bounds: Tensor | None = None
    percolating: Tensor | None = None
    iterations: Tensor | None = None
    scheme: str = "fem"
    tol: float | None = None
    grid: Grid | None = None
    unit: str = ""
    thresholds: tuple[float, ...] = ()
    fields: dict[str, Tensor] | None = None
    thermal_stress: Tensor | None = None
    free_strain: Tensor | None = None
    periodic: bool = False

    @property
    def ndim(self) -> int:
        """2 or 3."""
        return self.formation_factor.shape[1]

    @property
    def x(self) -> Tensor:
        """[B]: the entry xx of `tensor`."""
        return self.tensor[:, 0, 0]

    @property
    def y(self) -> Tensor:
        """[B]: the entry yy of `tensor`."""
        return self.tensor[:, 1, 1]

    @property
    def z(self) -> Tensor:
        """[B]: the entry zz of `tensor`, or NaN for an image."""
        return self.tensor[:, 2, 2] if self.ndim == 3 else torch.full_like(self.x, math.nan)

    @property
    def percolates(self) -> Tensor:
        """bool [B, d], along each direction. The clusters tell for one that was not asked for."""
        along = self.tensor.diagonal(0, 1, 2)[:, : self.ndim]
        return along > 0 if self.percolating is None else torch.where(along.isnan(), self.percolating > 0, along > 0)

    @property
    def converged(self) -> Tensor:
        """[B]: whether inflow, outflow and energy agree. `effective` raises rather than return one that does not."""
        return self.imbalance <= acceptable_imbalance(self.tol)

    @property
    def is_stiffness(self) -> bool:
        """Rather than a conductivity."""
        return self.tensor.shape[1] > self.ndim

    def _compliance(self) -> tuple[Tensor, Tensor]:
        """NaN for a mechanism. And which strains meet any resistance."""
        diagonal = self.tensor.diagonal(0, 1, 2)
        carries = diagonal > 0
        scales = torch.where(carries, diagonal, 1).rsqrt()
        scaled = self.tensor * scales[:, None] * scales[:, :, None] + torch.diag_embed(~carries)
        is_rigid = (torch.linalg.eigvalsh(scaled.detach())[:, 0] > 100 * (self.tol or 1e-14))[:, None, None]
        inverse = torch.linalg.inv(torch.where(is_rigid, scaled, torch.eye(len(scaled[0]), device=scaled.device)))
        return torch.where(is_rigid, inverse * scales[:, None] * scales[:, :, None], math.nan), carries

    @property
    def expansion(self) -> Tensor | None:
        """The free strain per degree, in the tensor's order, if the phases were given an expansion. In plane strain
        the body cannot lengthen, so one material alone has 1 + nu times its own. It is NaN where a periodic cell of
        several materials is a mechanism."""
        if self.thermal_stress is None:
            return None
        if self.free_strain is not None and not self.periodic:
            return self.free_strain
        compliance, carries = self._compliance()
        found = torch.where(carries, -(compliance * self.thermal_stress[:, None]).sum(2), math.nan)
        return found if self.free_strain is None else torch.where(found.isnan(), self.free_strain, found)

    @property
    def principal(self) -> tuple[Tensor, Tensor] | None:
        """The principal values [B, d] of a periodic cell's whole conductivity, from the largest down, and their
        directions [B, d, d], one in each row. It is None for any other result."""
        if not self.periodic or self.is_stiffness or self.tensor.isnan().any():
            return None
        values, columns = torch.linalg.eigh(self.tensor)
        directions = columns.mT.flip(1)
        largest_parts = directions.gather(2, directions.abs().argmax(2, keepdim=True))
        return values.flip(1).clamp(min=0), directions * largest_parts.sign()

    @property
    def engineering_constants(self) -> dict[str, Tensor]:
        """[B] each, from the inverse of a whole stiffness, and otherwise none: Young's moduli "E_x", shear moduli
        "G_xy" and Poisson's ratios "nu_xy", the contraction along y under a stress along x. For an image they are
        those in its plane, so in plane strain they are not the material's own. All are NaN for a mechanism."""
        if not self.is_stiffness or self.tensor.isnan().any():
            return {}
        (compliance, carries), found = self._compliance(), {}
        for case, name in enumerate(case_names(self.ndim, True)):
            key = f"E_{name[0]}" if case < self.ndim else f"G_{name}"
            found[key] = torch.where(carries[:, case], 1 / compliance[:, case, case], 0)
        for i, j in combinations(range(self.ndim), 2):
            ratio = -compliance[:, i, j] / compliance[:, i, i]
            found[f"nu_{DIRECTIONS[i]}{DIRECTIONS[j]}"] = torch.where(carries[:, i] & carries[:, j], ratio, math.nan)
        return found

    def _number(self, value: Tensor, most: int = 8) -> str:
        """With the digits that have converged."""
        return f"{float(value.detach()):.{min(most, max(3, round(-math.log10(self.tol or 1e-8))))}g}"

    def _stiffness(self, page: int) -> Iterator[str]:
        asked = ~self.tensor[page].diagonal().isnan()
        names = [name for name, wanted in zip(case_names(self.ndim, True), asked, strict=True) if wanted]
        yield f"stiffness ({', '.join(names)}):"
        yield from (
            "".join(f"{self._number(entry):>16}" for entry in row) for row in self.tensor[page][asked][:, asked]
        )
        if (expansion := self.expansion) is not None:
            yield f"expansion ({', '.join(names)}): {', '.join(self._number(part, 6) for part in expansion[page])}"
        if any(one[page].isnan() for key, one in self.engineering_constants.items() if key.startswith("E")):
            yield "some strain meets no resistance, so there are no engineering constants"
            return
        for start, words in (("E", "Young's moduli"), ("G", "shear moduli"), ("nu", "Poisson's ratios")):
            named = [(key, one[page]) for key, one in self.engineering_constants.items() if key.startswith(start)]
            if named:
                listed = ", ".join(f"{key} {self._number(value, 6)}" for key, value in named)
                yield f"{words}{' in the plane' * (self.ndim == 2)}: {listed}"

    def _conductivity(self, page: int) -> Iterator[str]:
        """A cell that conducts at an angle has the same value along x and y, and only the rest shows that."""
        if (principal := self.principal) is None:
            return
        tensor, (values, directions) = self.tensor[page].detach(), (part[page].detach() for part in principal)
        noise = (self.tol or 1e-12) * tensor.abs().max()
        yield f"conductivity ({', '.join(DIRECTIONS[: self.ndim])}):"
        yield from (
            "".join(f"{self._number(entry):>16}" for entry in row) for row in tensor.where(tensor.abs() > noise, 0)
        )
        for value, direction in zip(values.where(values > noise, 0), directions.tolist(), strict=True):
            listed = ", ".join(f"{round(part, 3) + 0.0:g}" for part in direction)
            yield f"principal value {self._number(value, 6)} along ({listed})"

    def _along(self, page: int, direction: int) -> Iterator[str]:
        value, name = self.tensor[page, direction, direction].detach(), DIRECTIONS[direction]
        share = 1.0 if self.percolating is None else float(self.percolating[page, direction])
        if value == 0:
            yield f"along {name}: 0, since no phase percolates"
        elif not self.is_stiffness:
            yield (
                f"along {name}: conductivity {self._number(value)}, formation factor "
                f"{self._number(self.formation_factor[page, direction], 6)}, "
                f"tortuosity factor {self._number(self.tortuosity_factor[page, direction], 6)}"
            )
        if self.bounds is not None and (upper := self.bounds[page, direction, 1]) > 0:
            lower = self.bounds[page, direction, 0]
            line = f"  the true conductivity lies between {self._number(lower, 6)} and {self._number(upper, 6)}"
            if value > 0:
                mean = self.tortuosity_factor[page, direction] * value
                least, most = (self._number(mean / bound, 6) for bound in (upper, lower))
                line += f", and the tortuosity factor between {least} and {most}"
            yield line if not lower.isnan() else "  the lower bound is not known"
        if value > 0 and share < 1:
            start = f"along {name}: " if self.is_stiffness else "  "
            yield f"{start}{math.floor(share * 1e4) / 1e4:.2%} of the material percolates"

    def _advice(self) -> Iterator[str]:
        if self.bounds is None:
            return
        lower, upper = self.bounds.detach().unbind(-1)
        gaps, things = ((upper - lower) / upper).nan_to_num(0), "voxels" if self.ndim == 3 else "pixels"
        if ((lower == 0) & (upper > 0)).any():
            yield f"a lower bound is zero: every path has {things} that share no face, which --cut-corners parts"
        elif (gap := float(gaps.max())) > _WORTH_REFINING:
            yield (
                f"the bounds are up to {gap:.0%} apart; doubling --refine narrows them, "
                f"for {2**self.ndim} times the time and memory"
            )

    def _lines(self, page: int) -> Iterator[str]:
        if len(self.tensor) > 1:
            yield f"{'page' if self.ndim == 2 else 'volume'} {page}:"
        if self.is_stiffness:
            yield from self._stiffness(page)
        for direction in range(self.ndim):
            if not self.tensor[page, direction, direction].isnan():
                yield from self._along(page, direction)
        yield from self._conductivity(page)
        yield f"contacts at {'a corner' if self.ndim == 2 else 'an edge'} only: {self.corner_contacts[page]}"

    def __repr__(self) -> str:
        pages = (line for page in range(len(self.tensor)) for line in self._lines(page))
        return "\n".join([self.description, *pages, *self._advice()])
