"""Problems, images and volumes from files, and results to files."""

from pixelfem.io.effective_files import write_effective
from pixelfem.io.export import write_solution
from pixelfem.io.family_file import read_family
from pixelfem.io.image_fields import map_phases, painted_nodes
from pixelfem.io.images import read_image, read_volume
from pixelfem.io.markers import from_markers, to_markers, write_markers
from pixelfem.io.pixels import Image
from pixelfem.io.reading import open_problems, read_problem

__all__ = [
    "Image",
    "from_markers",
    "map_phases",
    "open_problems",
    "painted_nodes",
    "read_family",
    "read_image",
    "read_problem",
    "read_volume",
    "to_markers",
    "write_effective",
    "write_markers",
    "write_solution",
]
