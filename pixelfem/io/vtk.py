"""VTK image data, which ParaView opens."""

import base64
from itertools import combinations
from xml.sax.saxutils import quoteattr

import torch
from torch import Tensor

from pixelfem._utils.files import PathLike, atomic_write
from pixelfem.grid.grid import DIRECTIONS, Grid, axis_of, sign_of
from pixelfem.io.text import distinct
from pixelfem.materials.elastic import LinearElastic, NeoHookean
from pixelfem.solver.solution import Solution

_HIDDEN_CELL = 32
_TYPES = {torch.float32: "Float32", torch.float64: "Float64", torch.uint8: "UInt8"}


def _data_array(name: str, field: Tensor) -> bytes:
    """From [C, *grid]. VTK counts every axis along its direction, and its vectors have three components."""
    field = field.detach().cpu().to(torch.uint8 if field.dtype == torch.bool else field.dtype)
    field = torch.cat([field, torch.zeros_like(field[:1])]) if len(field) == 2 else field
    against = [axis_of(direction) for direction in range(field.dim() - 1) if sign_of(direction) < 0]
    values = field.flip(against).movedim(0, -1).numpy()
    content = values.astype(values.dtype.newbyteorder("<")).tobytes()
    name = quoteattr(name)
    sizes = f'NumberOfComponents="{values.shape[-1]}" NumberOfTuples="{values[..., 0].size}"'
    head = f'<DataArray type="{_TYPES[field.dtype]}" Name={name} {sizes} format="binary">'
    return head.encode() + base64.b64encode(len(content).to_bytes(8, "little") + content) + b"</DataArray>\n"


def _fields(solution: Solution) -> dict[str, dict[str, Tensor]]:
    problem = solution.problem
    points = {"u": solution.u[0], "fixed": problem.fixed[0].any(0, keepdim=True)}
    points |= {} if solution.std is None else {"std": solution.std[0]}
    points |= {f"boundary {name}": region.nodes for name, region in problem.boundaries.items()}
    cells = dict(zip(problem.material.coefficients, problem.material.fields(solution.u), strict=False))
    cells |= {} if problem.fill is None else {"fill": problem.fill}
    cells |= {"domain": problem.inside} | hidden_outside(problem.inside)
    if problem.components == 1:
        cells["flux"] = solution.flux[0]
    else:
        stress, directions = solution.stress[0], range(problem.grid.ndim)
        pairs = [*zip(directions, directions, strict=True), *combinations(directions, 2)]
        cells |= {f"stress_{DIRECTIONS[i]}{DIRECTIONS[j]}": stress[i, j][None] for i, j in pairs}
    if isinstance(problem.material, LinearElastic | NeoHookean):
        if problem.grid.ndim == 2 and problem.material.plane == "strain":
            cells["stress_zz"] = solution.stress_zz
        cells["von_mises"] = solution.von_mises
    return {"PointData": points, "CellData": cells}


def write_vti(path: PathLike, solution: Solution) -> None:
    """For a batch of one."""
    write_grid(path, solution.problem.grid, _fields(solution), {"converged": solution.converged})


def hidden_outside(inside: Tensor) -> dict[str, Tensor]:
    return {"vtkGhostType": (~inside).to(torch.uint8) * _HIDDEN_CELL}


def write_grid(path: PathLike, grid: Grid, sections: dict[str, dict[str, Tensor]], facts: dict[str, Tensor]) -> None:
    """`sections` has the "PointData" and the "CellData", each [C, *grid] by name. The `facts` are lists of numbers."""
    # An image is a volume of one slice.
    extent = " ".join(f"0 {count}" for count in (*grid.cells[::-1], 0)[:3])
    origin = " ".join(map(repr, (*grid.origin, 0)[:3]))
    steps = " ".join(map(repr, (*grid.steps, grid.steps[0])[:3]))
    with atomic_write(path) as file:
        file.write(b'<?xml version="1.0" encoding="UTF-8"?>\n')
        file.write(b'<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n')
        file.write(f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{steps}">\n<FieldData>\n'.encode())
        file.writelines(_data_array(name, numbers.reshape(1, 1, -1)) for name, numbers in facts.items())
        file.write(f'</FieldData>\n<Piece Extent="{extent}">\n'.encode())
        for section, fields in sections.items():
            active = next((name for name in fields if name.split("_")[0] == "u"), None)
            choice = f' {"Scalars" if len(fields[active]) == 1 else "Vectors"}="{active}"' if active else ""
            file.write(f"<{section}{choice}>\n".encode())
            file.writelines(map(_data_array, distinct(fields), fields.values()))
            file.write(f"</{section}>\n".encode())
        file.write(b"</Piece>\n</ImageData>\n</VTKFile>\n")
