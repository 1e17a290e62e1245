"""Small problems, networks and comparisons that tests in several folders share."""

import os
import signal

import numpy as np
import torch
from PIL import Image
from torch import nn

import pixelfem as pf
from pixelfem.nn.encoder_decoder import Architecture

TINY = Architecture((4,), (16, 32), (8, 8))


def bars(values=(0.5, 1.0), conductivity=1.0, shape=(8, 8)):
    """u rises linearly from 0 on the left."""
    boundaries = [pf.Boundary("left", value=0), pf.Boundary("right", value=list(values))]
    return pf.Problem(pf.Diffusion(conductivity), shape=shape, boundaries=boundaries)


def crops_of_slices(folder, contrast, is_elastic, count):
    """Of 64² nodes, so many from each real slice, pulled or heated from side to side."""
    random, crops = np.random.default_rng(2), []
    for name, stiff in {"berea_z200": 255, "ketton_z128": 255, "electrode_z128": 0, "ggg40_z50": 182}.items():
        moduli = np.where(np.array(Image.open(folder / f"microstructures/{name}.png")) == stiff, 1, 1 / contrast)
        corners = random.integers(0, len(moduli) - 62, (count, 2))
        crops += [moduli[row : row + 63, column : column + 63] for row, column in corners]
    if is_elastic:
        ends = [pf.Boundary("left", ux=0, uy=0), pf.Boundary("right", ux=1, uy=0)]
        return pf.Problem(pf.LinearElastic.from_young(np.array(crops), 0.3), boundaries=ends)
    ends = [pf.Boundary("left", value=0), pf.Boundary("right", value=1)]
    return pf.Problem(pf.Diffusion(np.array(crops)), boundaries=ends)


def error(model, problems):
    exact = problems.values[..., -1:] * torch.linspace(0, 1, problems.shape[1])
    return float((model.predict(problems, check=False).u - exact).square().mean().sqrt())


def same_weights(first, second):
    return all(map(torch.equal, first.network.state_dict().values(), second.network.state_dict().values()))


class Hooked(nn.Module):
    """A user's module, with state in buffers and in the random generator, that calls `hook` on its training steps."""

    def __init__(self, hook=lambda step, output: output):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(2, 4, 3, padding=1), nn.BatchNorm2d(4), nn.Dropout(0.1), nn.Conv2d(4, 1, 1)
        )
        self.hook, self.steps = hook, 0

    def forward(self, image):
        self.steps += self.training
        return self.hook(self.steps, self.layers(image))


def interrupt_at(when):
    def hook(step, output):
        if step == when:
            os.kill(os.getpid(), signal.SIGINT)
        return output

    return hook


def square(channels, side=9):
    """Zero on the bottom, and nothing else."""
    components = 1 if channels == 3 else 2
    array = np.zeros((1, side, side, channels))
    array[..., :components] = -2
    array[:, -1, :, :components] = 0.5
    return array


def same(first, second):
    return all(map(torch.equal, first.tensors(), second.tensors()))
