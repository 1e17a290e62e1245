"""Problems on the reference images, which no training has seen."""

import numpy as np
import torch
from problems import between_two_sides, reference_folder, reference_slice

import pixelfem as pf

# The stiff or conducting phase of each slice.
SLICES = {"berea_z200": 255, "ketton_z128": 255, "electrode_z128": 0, "ggg40_z50": 182}


def crops(name, contrast, is_elastic, count):
    """Of 64² nodes, from random places."""
    solid, random = reference_slice(name) == SLICES[name], np.random.default_rng(1)
    corners = random.integers(0, np.subtract(solid.shape, 62), (count, 2))
    parts = [solid[row : row + 63, column : column + 63] for row, column in corners]
    return pf.Problem.concatenate([between_two_sides(part, is_elastic, 1 / contrast) for part in parts])


def reservoir(layer):
    """A whole layer of SPE10, with 0 and 1 on its short sides."""
    permeability = torch.from_numpy(np.load(reference_folder() / "permeability/spe10.npz")[layer]).double()
    sides = [pf.Boundary("top", value=1), pf.Boundary("bottom", value=0)]
    return pf.Problem(pf.Diffusion(permeability), spacing=(20, 10), boundaries=sides)
