import matplotlib
import numpy as np
import pytest
import torch
from helpers import STEPS
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import pixelfem as pf

matplotlib.use("agg")
GRADIENT = torch.tensor([[1.0, 2, 3], [4, 5, 6], [7, 8, 10]], dtype=torch.float64) / 1000


def uniform_strain(ndim):
    """u = GRADIENT x, everywhere."""
    grid = pf.Grid.checked((4, 5, 7)[-ndim:], STEPS[:ndim], (1, 2, 3)[:ndim])
    values = torch.einsum("ij,j...->i...", GRADIENT[:ndim, :ndim], torch.stack(grid.coordinates(GRADIENT)))[None]
    fixed = torch.ones_like(values, dtype=torch.bool)
    return pf.solve(pf.Problem(pf.LinearElastic(2, 1), fixed, values, spacing=grid.spacing, origin=grid.origin))


@pytest.mark.parametrize("ndim", [2, 3])
def test_vtk_finds_each_value_at_its_own_point(tmp_path, ndim):
    pf.io.write_solution(tmp_path / "u.vti", uniform_strain(ndim))
    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(tmp_path / "u.vti"))
    reader.Update()
    image = reader.GetOutput()
    points = np.array([image.GetPoint(index) for index in range(image.GetNumberOfPoints())])[:, :ndim]
    assert points.min(0).tolist() == [1, 2, 3][:ndim]
    u = vtk_to_numpy(image.GetPointData().GetArray("u"))[:, :ndim]
    np.testing.assert_allclose(u, points @ GRADIENT[:ndim, :ndim].numpy().T)
    for name, shear in list({"xy": 0.006, "xz": 0.010, "yz": 0.014}.items())[: 2 * ndim - 3]:
        np.testing.assert_allclose(vtk_to_numpy(image.GetCellData().GetArray(f"stress_{name}")), shear)


def test_an_npz_file_holds_the_volume_and_its_grid(tmp_path):
    solution = uniform_strain(3)
    pf.io.write_solution(tmp_path / "u.npz", [solution, solution], "von_mises")
    with np.load(tmp_path / "u.npz") as stored:
        assert np.array_equal(stored["u"][1], solution.u[0])
        assert (stored["domain"].shape, stored["von_mises"].shape) == ((2, 4, 5, 7), (2, 3, 4, 6))
        assert (tuple(stored["spacing"]), tuple(stored["origin"])) == (STEPS, (1, 2, 3))


def test_each_slice_shows_the_field_where_its_axes_say(tmp_path):
    solution = uniform_strain(3)
    panels = solution.plot("uz").axes[:3]
    assert [panel.get_xlabel() + panel.get_ylabel() for panel in panels] == ["xy", "xz", "yz"]
    for panel in panels:
        picture, (across, _, at) = panel.images[0], panel.get_title().split()[-3:]
        left, right, bottom, top = picture.get_extent()
        rows, columns = picture.get_array().shape
        corner = {panel.get_xlabel(): left + (right - left) / columns / 2, across: float(at)}
        corner[panel.get_ylabel()] = top - (top - bottom) / rows / 2
        assert picture.get_array()[0, 0] == pytest.approx(GRADIENT[2].numpy() @ [corner[name] for name in "xyz"])
    pf.io.write_solution(tmp_path / "u.png", [solution, solution])
    assert (tmp_path / "u.png").stat().st_size > 5000
    with pytest.raises(pf.InputError, match="three axes"):
        solution.plot(axes=panels[0])
