"""Solvers for volumes that are made for one kind of problem. Both include their set-up."""

from itertools import product

import h5py
import muGrid
import numpy as np
import parosol_py
from muGrid.Preconditioners import make_reference_stiffness_preconditioner
from muGrid.Solvers import conjugate_gradients
from parosol_py.core import BoundaryConditionSet
from parosol_py.runner import run_parosol
from scipy.ndimage import binary_dilation

VOIGT = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]


def parosol_compression(solid, young, voxel, travel, tolerance, folder):
    """Writes ParOSol's input, which is not timed. Returns a function that runs it, and one that reads the reaction."""
    coordinates, values = [], []
    for layer, slice_ in ((0, solid[0]), (len(solid), solid[-1])):
        nodes = np.argwhere(binary_dilation(np.pad(slice_ > 0, (1, 0)), np.ones((2, 2))))
        for (row, column), direction in product(nodes, [2] if layer else range(3)):
            coordinates.append((column, row, layer, direction))
            values.append(-travel if layer else 1e-16)  # it takes zero for no condition
    conditions = BoundaryConditionSet(np.array(coordinates), np.array(values))
    case = parosol_py.solve(
        material=(solid > 0) * young,
        spacing=(voxel,) * 3,
        boundary_conditions=conditions,
        outputs=("forces",),
        tolerance=tolerance,
        work_dir=folder,
        dry_run=True,
    )

    def run():
        assert run_parosol([*case.command[:-1], case.input_file.name], cwd=folder).returncode == 0

    def reaction():
        with h5py.File(case.input_file) as file:
            return abs(file["Solution/force"][:, 2][file["Mesh/Coordinates"][:, 2] == 0].sum(dtype=float))

    return run, reaction


def mugrid_stiffness(lam, mu, rtol):
    """Conjugate gradients with its fused operator and its FFT preconditioner, for fields in the order x, y, z."""
    engine = muGrid.FFTEngine(lam.shape, nb_ghosts_left=(1, 1, 1), nb_ghosts_right=(1, 1, 1))
    operator = muGrid.IsotropicStiffnessOperator(3, [1.0] * 3)
    moduli = [engine.real_space_field(name) for name in ("lam", "mu")]
    for field, values in zip(moduli, (lam, mu), strict=True):
        field.p[...] = values
        engine.communicate_ghosts(field)
    u, rhs = (engine.real_space_field(name, (3,)) for name in ("u", "rhs"))
    precondition = make_reference_stiffness_preconditioner(
        engine, element=muGrid.FEMElement.q1, grid_spacing=[1.0] * 3, lambda_ref=lam.mean(), mu_ref=mu.mean()
    )

    def multiply(field, force):
        engine.communicate_ghosts(field)
        operator.apply(field, *moduli, force)

    columns = []
    for i, j in VOIGT:
        strain = np.zeros((3, 3))
        strain[i, j] += 0.5
        strain[j, i] += 0.5
        operator.apply_macro_rhs(*moduli, list(-strain.ravel()), rhs)
        u.set_zero()
        conjugate_gradients(
            engine.communicator, engine.real_space_collection, rhs, u, multiply, precondition, rtol=rtol
        )
        engine.communicate_ghosts(u)
        stress = np.reshape(operator.average_stress(u, *moduli, list(strain.ravel())), (3, 3)) / lam.size
        columns.append([stress[pair] for pair in VOIGT])
    return np.transpose(columns)
