"""Materials: a law and its coefficients. Each family of laws has a file."""

from pixelfem.materials.anisotropic import AnisotropicDiffusion
from pixelfem.materials.base import PAPER_J_RANGE, JRange, Material, element_field
from pixelfem.materials.diffusion import Diffusion
from pixelfem.materials.elastic import LinearElastic, NeoHookean
from pixelfem.materials.hyperelastic import Hyperelastic
from pixelfem.materials.paper import PAPER_LAME, PHYSICS, paper_material

__all__ = [
    "PAPER_J_RANGE",
    "PAPER_LAME",
    "PHYSICS",
    "AnisotropicDiffusion",
    "Diffusion",
    "Hyperelastic",
    "JRange",
    "LinearElastic",
    "Material",
    "NeoHookean",
    "element_field",
    "paper_material",
]
