"""A 3-D U-Net learns the temperature in a porous cube between a hot and a cold face, with the energy op as its loss."""

import sys

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from torch import nn

import pixelfem as pf

SIDE = 12
SPACING = [1 / (SIDE - 1)] * 3
X = torch.linspace(0, 1, SIDE)


class UNet(nn.Module):
    def __init__(self, width: int = 12) -> None:
        super().__init__()
        self.first, self.last = nn.Conv3d(2, width, 2, padding=1), nn.Conv3d(width, 1, 1)
        self.down, self.up = (nn.ModuleList(nn.Conv3d(width, width, 3, padding=1) for _ in range(2)) for _ in range(2))

    def forward(self, conductivity: torch.Tensor) -> torch.Tensor:
        place = torch.linspace(-1, 1, SIDE - 1).expand_as(conductivity)
        # A filter of width 2 takes the elements to the nodes.
        skips = [F.silu(self.first(torch.stack([conductivity.log(), place], -1).movedim(-1, 1)))]
        for layer in self.down:
            skips.append(F.silu(layer(F.avg_pool3d(skips[-1], 2))))
        x = skips.pop()
        for layer in self.up:
            x = F.silu(layer(F.interpolate(x, scale_factor=2) + skips.pop()))
        return 1 - X + X * (1 - X) * self.last(x)  # 1 on the left and 0 on the right


def conductivities(count: int) -> torch.Tensor:
    noise = F.interpolate(torch.randn(count, 1, 4, 4, 4), SIDE - 1, mode="trilinear")[:, 0]
    return torch.where(noise > 0.1, 0.2, 2.0)


def main(output: str = "unet-volume.png", steps: int = 400) -> tuple[float, float]:
    torch.manual_seed(0)
    net = UNet()
    optimizer = torch.optim.Adam(net.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-2, total_steps=steps)
    for _ in range(steps):
        optimizer.zero_grad()
        conductivity = conductivities(4)
        torch.ops.pixelfem.diffusion_energy_3d(net(conductivity), conductivity, SPACING).log().mean().backward()
        nn.utils.clip_grad_norm_(net.parameters(), 0.03)  # one large step can leave every unit dead
        optimizer.step()
        schedule.step()

    unseen, faces = conductivities(16), [pf.Boundary("left", value=1), pf.Boundary("right", value=0)]
    exact = pf.solve(pf.Problem(pf.Diffusion(unseen), spacing=SPACING, boundaries=faces))
    u = net(unseen).detach()
    error, plain = (float(exact.error_of(guess).mean()) for guess in (u, (1 - X).expand_as(u)))
    figure, axes = plt.subplots(1, 3, figsize=(10, 2.8), layout="constrained")
    fields = {
        "conductivity": unseen[0],
        "U-Net - (1 - x)": u[0, 0] - (1 - X),
        "exact - (1 - x)": exact.u[0, 0] - (1 - X),
    }
    for axis, (title, field) in zip(axes, fields.items(), strict=True):
        limits = {"vmin": -0.4, "vmax": 0.4, "cmap": "coolwarm"} if field.shape[0] == SIDE else {}
        figure.colorbar(axis.imshow(field[SIDE // 2], **limits))
        axis.set(title=title, xticks=[], yticks=[])
    figure.savefig(output, dpi=90)
    print(f"RMS error on unseen volumes: {error:.3f}; of the straight line 1 - x: {plain:.3f}")
    return error, plain


if __name__ == "__main__":
    main(*sys.argv[1:2])
