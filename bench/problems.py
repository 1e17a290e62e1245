"""The problems that the solver benchmarks share."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import pixelfem as pf
from pixelfem.grid.masks import elements_within, sum_to_nodes


def polygons(count, side, law=pf.Diffusion):
    """Convex polygons of 4 to 8 edges near the grid's inscribed circle, with values prescribed along two edges."""
    random = np.random.default_rng(0)
    y, x = np.meshgrid(np.linspace(1, -1, side), np.linspace(-1, 1, side), indexing="ij")
    inside, fixed, values = [], [], []
    for _ in range(count):
        edges = random.integers(4, 9)
        normals = 2 * np.pi * (np.arange(edges) + random.uniform(-0.15, 0.15, edges) + random.random()) / edges
        beyond = np.stack([x * np.cos(angle) + y * np.sin(angle) for angle in normals]) - np.cos(np.pi / edges)
        elements = elements_within(torch.from_numpy(beyond.max(0) < 0))
        rim, nearest = (sum_to_nodes(elements.int()) % 4 > 0).numpy(), beyond.argmax(0)
        levels = random.random((2, law.components, 1, 1))
        inside.append(elements.double())
        fixed.append([rim & np.isin(nearest, (0, edges // 2))] * law.components)
        values.append(np.where(nearest == 0, levels[0], levels[1] * (1 + x) / 2))
    coefficients = [torch.stack(inside) * factor for factor in ([1.0] if law is pf.Diffusion else [1.5, 1.0])]
    return pf.Problem(law(*coefficients), np.array(fixed), np.array(values), spacing=1 / (side - 1))


def reference_folder():
    if not (folder := os.environ.get("PIXELFEM_REFERENCE_DATA")):
        pytest.skip("PIXELFEM_REFERENCE_DATA does not point at the reference data")
    return Path(folder)


def reference_slice(name):
    return np.array(Image.open(reference_folder() / f"microstructures/{name}.png"))


def microstructure(name, value, is_elastic=False, weak=1e-3):
    return between_two_sides(reference_slice(name) == value, is_elastic, weak)


def cantilever(side):
    boundaries = [pf.Boundary("left", ux=0, uy=0), pf.Boundary("right", traction=(0, -1e-3))]
    return pf.Problem(
        pf.LinearElastic.from_young(1.0, 0.3), shape=(side, side), spacing=1 / (side - 1), boundaries=boundaries
    )


def build_and_solve(problem):
    """From plain arrays, as the peers start."""
    material = type(problem.material)(*problem.material.coefficients.values())
    return pf.solve(pf.Problem(material, problem.fixed, problem.values, problem.load, problem.spacing))


def load_path_in_a_cube(levels=30):
    """A neo-Hookean cube of 16³ nodes, clamped at the bottom. Its top moves up by 30% and sideways by 20% and 10%."""
    share = torch.arange(1, levels + 1, dtype=torch.float64) / levels
    bottom = pf.Boundary("bottom", ux=0, uy=0, uz=0)
    top = pf.Boundary("top", ux=0.2 * share, uy=0.3 * share, uz=0.1 * share)
    return pf.Problem(pf.NeoHookean.from_young(25, 0.3), shape=(16, 16, 16), spacing=1 / 15, boundaries=[bottom, top])


def memory(kind):
    """In bytes, on Linux: "VmRSS" now, or "VmHWM" at the peak."""
    return 1024 * int(re.search(rf"{kind}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def reset_peak_memory():
    """Returns the memory in use."""
    Path("/proc/self/clear_refs").write_text("5")
    return memory("VmRSS")


def in_fresh_process(script, *arguments):
    """The script takes its arguments as JSON, and prints its result so."""
    reference_folder()
    return json.loads(
        subprocess.run([sys.executable, script, json.dumps(arguments)], check=True, stdout=subprocess.PIPE).stdout
    )


def reference_volume(name):
    """The phases of a volume of the reference data."""
    shape = (100, 100, 100) if name.endswith(".raw") else None
    return pf.io.read_volume(reference_folder() / "volumes" / name, shape=shape).values


def between_two_sides(solid, is_elastic, weak):
    """An image or a volume whose pores have the modulus `weak`. The left side is held, and the right one moves."""
    modulus = torch.from_numpy(np.where(solid, 1.0, weak))[None]
    if not is_elastic:
        return pf.Problem(
            pf.Diffusion(modulus), boundaries=[pf.Boundary("left", value=1), pf.Boundary("right", value=0)]
        )
    across = dict.fromkeys(["uy", "uz"][: solid.ndim - 1], 0)
    boundaries = [pf.Boundary("left", ux=0, **across), pf.Boundary("right", ux=1, **across)]
    return pf.Problem(pf.LinearElastic.from_young(modulus, 0.3), boundaries=boundaries)
