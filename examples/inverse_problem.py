"""Recovers a conductivity from noisy temperatures at a few sensors, by gradients through `solve`."""

import sys

import matplotlib.pyplot as plt
import torch

import pixelfem as pf

SIDE, NOISE = 32, 0.002


def measure(log_conductivity: torch.Tensor, last: dict[str, pf.Solution]) -> torch.Tensor:
    """Two experiments, with the heat along x and along y, and 7 x 7 sensors. Each starts from its `last` solution."""
    material = pf.Diffusion(log_conductivity.exp())
    for hot, cold in (("left", "right"), ("top", "bottom")):
        sides = [pf.Boundary(hot, value=1), pf.Boundary(cold, value=0)]
        last[hot] = pf.solve(pf.Problem(material, boundaries=sides), guess=last.get(hot))
    return torch.cat([solution.u for solution in last.values()])[..., 4:-1:4, 4:-1:4]


def main(output: str = "inverse-problem.png") -> float:
    torch.manual_seed(0)
    y, x = torch.meshgrid([torch.linspace(0, 1, SIDE, dtype=torch.float64)] * 2, indexing="ij")
    bumps = [(1.5, 0.3, 0.35), (-1.0, 0.7, 0.7)]
    truth = sum(height * torch.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.03) for height, a, b in bumps)
    data = measure(truth, {})
    data += NOISE * torch.randn_like(data)

    guess = torch.zeros_like(truth, requires_grad=True)
    last: dict[str, pf.Solution] = {}
    optimizer = torch.optim.LBFGS([guess], max_iter=80, line_search_fn="strong_wolfe")

    def misfit() -> torch.Tensor:
        optimizer.zero_grad()
        roughness = guess.diff(dim=0).square().sum() + guess.diff(dim=1).square().sum()
        loss = ((measure(guess, last) - data) / NOISE).square().sum() + 10 * roughness
        loss.backward()
        return loss

    optimizer.step(misfit)
    # Temperatures alone leave a common factor open.
    found = (guess - guess.mean() + truth.mean()).detach()
    error = float((found - truth).norm() / truth.norm())
    figure, axes = plt.subplots(1, 2, figsize=(7, 3), layout="constrained")
    for axis, (title, field) in zip(axes, {"true, with the sensors": truth, "recovered": found}.items(), strict=True):
        colours = axis.imshow(field, cmap="coolwarm", vmin=-1.5, vmax=1.5, extent=(0, SIDE, SIDE, 0))
        axis.set(title=title, xticks=[], yticks=[])
    axes[0].plot(*torch.cartesian_prod(*[torch.arange(4, SIDE, 4)] * 2).T, "k.", markersize=3)
    figure.colorbar(colours, ax=axes, label="log conductivity")
    figure.savefig(output, dpi=90)
    print(f"relative error of the log conductivity: {error:.2f}")
    return error


if __name__ == "__main__":
    main(*sys.argv[1:2])
