"""Finite elements on images as PyTorch ops, and neural solvers trained on them without labels."""

from pixelfem import bayes, datasets, io, nn, training
from pixelfem.api import aliases as _aliases
from pixelfem.api.effective import effective
from pixelfem.errors import ConvergenceError, InputError, LockingWarning, PixelfemWarning, TrainingDiverged
from pixelfem.grid import Grid
from pixelfem.homogenisation import Effective
from pixelfem.io import read_problem
from pixelfem.materials import AnisotropicDiffusion, Diffusion, LinearElastic, Material, NeoHookean
from pixelfem.materials.hyperelastic import Hyperelastic
from pixelfem.nn import Model
from pixelfem.ops.library import build_info
from pixelfem.problem import Problem
from pixelfem.problem.boundary import Boundary
from pixelfem.problem.family import Family
from pixelfem.problem.free_strain import ThermalStrain
from pixelfem.problem.periodic import Periodic
from pixelfem.problem.weak_form import energy, residual
from pixelfem.solver.estimate import estimate_error
from pixelfem.solver.mesh_error import MeshCheck, Trend, check_mesh
from pixelfem.solver.peak import Peak
from pixelfem.solver.solution import Solution
from pixelfem.solver.solve import Solver, solve
from pixelfem.solver.status import Status
from pixelfem.training.loading import load_model
from pixelfem.training.train import train

__all__ = [
    "AnisotropicDiffusion",
    "Boundary",
    "ConvergenceError",
    "Diffusion",
    "Effective",
    "Family",
    "Grid",
    "Hyperelastic",
    "InputError",
    "LinearElastic",
    "LockingWarning",
    "Material",
    "MeshCheck",
    "Model",
    "NeoHookean",
    "Peak",
    "Periodic",
    "PixelfemWarning",
    "Problem",
    "Solution",
    "Solver",
    "Status",
    "ThermalStrain",
    "TrainingDiverged",
    "Trend",
    "bayes",
    "build_info",
    "check_mesh",
    "datasets",
    "effective",
    "energy",
    "estimate_error",
    "io",
    "load_model",
    "nn",
    "read_problem",
    "residual",
    "solve",
    "train",
    "training",
]

_aliases.install()
