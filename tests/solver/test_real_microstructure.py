"""Iteration counts and published results on the reference data. The whole volumes are in `bench/`."""

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from test_aggregation import pulled

import pixelfem as pf
from pixelfem import Boundary

pytestmark = [pytest.mark.full_size, pytest.mark.filterwarnings("ignore:.*nothing holds")]


def require_few_iterations(solid, law, weak):
    solution = pf.solve(pulled(law, torch.from_numpy(np.where(solid, 1.0, weak))[None]), method="multigrid")
    assert solution.iterations <= (20 if law is pf.Diffusion else 60 if weak == 1e-6 else 40)


@pytest.mark.parametrize("weak", [0, 1e-3, 1e-6])
@pytest.mark.parametrize("law", [pf.Diffusion, pf.LinearElastic])
@pytest.mark.parametrize("name", ["berea_z200", "ketton_z128", "ggg40_z50", "electrode_z128"])
def test_slices(reference_data, name, law, weak):
    image = np.array(Image.open(reference_data / f"microstructures/{name}.png"))
    require_few_iterations(image > image.min(), law, weak)


@pytest.mark.parametrize("weak", [0, 1e-3, 1e-6])
@pytest.mark.parametrize("law", [pf.Diffusion, pf.LinearElastic])
def test_a_corner_of_the_electrode(reference_data, law, weak):
    require_few_iterations(tifffile.imread(reference_data / "volumes/electrode.tiff")[:36, :36, :36] > 0, law, weak)


@pytest.mark.parametrize("method", ["multigrid", "aggregation"])
@pytest.mark.parametrize("layer", ["tarbert", "ness"])
def test_graded_fields(reference_data, layer, method):
    permeability = np.load(reference_data / "permeability/spe10.npz")[layer].astype(float)
    sides = [Boundary("top", value=1), Boundary("bottom", value=0)]
    assert (
        pf.solve(pf.Problem(pf.Diffusion(permeability), spacing=(20, 10), boundaries=sides), method=method).iterations
        <= 20
    )


def test_the_bone_in_compression(reference_data):
    young = 18000.0 * np.load(reference_data / "volumes/bone.npz")["bone"][None]
    plates = [Boundary("front", ux=0, uy=0, uz=0), Boundary("back", uz=0.04)]
    solution = pf.solve(pf.Problem(pf.LinearElastic.from_young(young, 0.3), spacing=0.039, boundaries=plates))
    assert float(solution.flow["back"][0, 2]) == pytest.approx(247.3045, abs=5e-5)
    assert solution.iterations <= 40


def test_the_cast_iron_against_chfem(reference_data):
    graphite = np.fromfile(reference_data / "volumes/ggg40_100.raw", np.uint8).reshape(1, 100, 100, 100) == 87
    heated = pf.Problem(pf.Diffusion(np.where(graphite, 129.0, 80.4)), periodic=pf.Periodic((1, 0, 0)))
    conductivity = -pf.solve(heated).flux[0].mean((1, 2, 3))
    assert conductivity.tolist() == pytest.approx([85.24926696, -0.04306321, 0.02700330], abs=5e-5)

    iron = pf.LinearElastic.from_young(np.where(graphite, 39.7, 210), np.where(graphite, 0.2225, 0.3))
    strained = pf.solve(pf.Problem(iron, periodic=pf.Periodic(np.diag([0.0, 1, 0]))))
    # The mean stress is the first moment of the nodal forces.
    force, points = iron.internal_force(strained.u, 1.0)[0], strained.problem.grid.coordinates(strained.u)
    stress = [float((force[i] * points[j]).sum()) / 100**3 for i, j in [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]]
    published = [94.19601779, 233.16136779, 92.87913814, -0.77701572, 0.22776268, -0.21548225]
    assert stress == pytest.approx(published, abs=5e-4)
