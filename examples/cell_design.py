"""Designs the periodic cell with the greatest bulk modulus for its weight, by gradients through `effective`."""

import sys

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from torch import Tensor

import pixelfem as pf

SIDE, SOLID, POISSON, STEPS = 64, 0.5, 0.3, 90


def density_of(design: Tensor, sharpness: float) -> Tensor:
    """A periodic blur keeps features wider than a pixel, and a shift keeps the share of solid."""
    smooth = F.avg_pool2d(F.pad(design, [2] * 4, "circular"), 5, stride=1)
    shift = smooth.new_zeros(())
    for _ in range(30):  # Newton's method, through which the gradient passes too
        density = torch.sigmoid(sharpness * (smooth - shift))
        shift = shift + ((density.mean() - SOLID) / (sharpness * density * (1 - density)).mean()).clamp(-0.1, 0.1)
    return density


def bulk_modulus(density: Tensor) -> Tensor:
    material = pf.LinearElastic.from_young(1e-6 + density**3, POISSON, plane="stress")
    return pf.effective(material, periodic=True).tensor[0, :2, :2].mean()


def main(output: str = "cell-design.png") -> tuple[float, float]:
    line = torch.linspace(-1, 1, SIDE, dtype=torch.float64)
    design = (torch.hypot(line[:, None], line) - 0.8)[None].requires_grad_()
    optimiser, history = torch.optim.Adam([design], lr=0.02, maximize=True), []
    for step in range(STEPS):
        modulus = bulk_modulus(density := density_of(design, 8 + 0.3 * step))
        optimiser.zero_grad()
        modulus.backward()
        optimiser.step()
        history.append(modulus.item())

    bulk, shear = 1 / (2 * (1 - POISSON)), 1 / (2 * (1 + POISSON))
    bound = SOLID * bulk * shear / ((1 - SOLID) * bulk + shear)
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
    left.imshow(density[0].detach().tile(3, 3).numpy(), cmap="gray_r", extent=(0, 3, 0, 3))
    left.set(title=f"nine cells, {density.mean():.0%} solid", xlabel="x", ylabel="y")
    right.plot(history, label="design")
    right.axhline(bound, color="black", linestyle="--", label="Hashin-Shtrikman bound")
    right.set(title="bulk modulus", xlabel="step")
    right.legend()
    figure.savefig(output, dpi=90)
    print(f"bulk modulus {history[-1]:.4f}, which is {history[-1] / bound:.1%} of the bound")
    return history[-1], bound


if __name__ == "__main__":
    main(*sys.argv[1:2])
