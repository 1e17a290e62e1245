"""Keeps the module paths and names of release 0.1 importable. This table is the only place that knows them."""

import sys
from importlib import import_module
from types import ModuleType

# From each old module to those that hold its contents now.
MODULES = {
    "boundary": ["problem.boundary"],
    "conditions": ["problem.conditions"],
    "contacts": ["homogenisation.contacts"],
    "edges": ["grid.facets", "problem.convection"],
    "files": ["_utils.files"],
    "geometry": ["grid.outline", "grid.masks", "grid.grid"],
    "hyperelastic": ["materials.hyperelastic"],
    "library": ["ops.library"],
    "limits": ["_utils.limits"],
    "periodic": ["problem.periodic"],
    "polygon": ["problem.polygon"],
    "progress": ["_utils.progress"],
    "properties": ["api.effective", "homogenisation.result"],
    "raster": ["grid.raster"],
    "reference": ["ops.reference"],
    "solution": ["solver.solution"],
    "status": ["solver.status"],
    "tensors": ["_utils.tensors"],
    "weak_form": ["problem.weak_form"],
    "verbs": ["training.train", "training.loading", "solver.solve"],
    "verbs.loading": ["training.loading"],
    "verbs.run": ["training.run"],
    "verbs.solving": ["solver.solve"],
    "verbs.training": ["training.train"],
    "nn.active": ["training.active"],
    "nn.batches": ["training.batches", "nn.sources"],
    "nn.checkpoint": ["training.checkpoint"],
    "nn.recipe": ["training.recipe"],
    "nn.soap": ["training.soap"],
    "nn.team": ["training.group"],
    "nn.training": ["training.trainer"],
    "solver.torch_multigrid": ["solver.preconditioners.geometric"],
}
# Public names that have left a module that is still there.
NAMES = {
    "nn.Recipe": "training.recipe",
    "nn.RECIPES": "training.recipe",
    "nn.encoding.input_channels": "nn.sources",
}


def _module(path: str) -> ModuleType:
    return import_module(f"pixelfem.{path}".removesuffix("."))


def install() -> None:
    for old, homes in MODULES.items():
        module = _module(homes[0])
        if len(homes) > 1:
            module = ModuleType(f"pixelfem.{old}", f"Now {', '.join(homes)}.")
            for home in homes[::-1]:
                vars(module).update({name: item for name, item in vars(_module(home)).items() if name[:2] != "__"})
        sys.modules[f"pixelfem.{old}"] = module
        parent, _, name = old.rpartition(".")
        setattr(_module(parent), name, module)
    for old, home in NAMES.items():
        parent, _, name = old.rpartition(".")
        setattr(_module(parent), name, getattr(_module(home), name))
