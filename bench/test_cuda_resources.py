"""What ptxas reports for the CUDA kernels in float32, and the occupancy and the traffic that follow. It needs nvcc, but
no GPU."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from pixelfem import ops

SOURCES = [Path(__file__).parent.parent / f"csrc/cuda/{name}.cu" for name in ("pixels", "voxels")]
# Resident warps, and kilobytes of shared memory, per multiprocessor. Each has 65,536 registers.
GPUS = {75: (32, 64), 80: (64, 164), 86: (48, 100), 89: (48, 100), 90: (64, 228), 100: (64, 228), 120: (48, 100)}
TILE_ROWS, TILE_COLUMNS, SLICES_PER_BLOCK = 8, 32, 16
WARPS = TILE_ROWS * TILE_COLUMNS // 32
REPORT = re.compile(
    r"entry function '(.*?)' for.*?(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads"
    r".*?Used (\d+) registers.*?(\d+) bytes smem",
    re.DOTALL,
)


def float32_kernel(function):
    """The law and the kernel of a demangled name."""
    if found := re.search(r"<pixelfem::(\w+)<(\d)>, float, \(pixelfem::Kernel\)(\d)(?:, (\w+))?", function):
        suffix = "_3d" if found[2] == "3" else "_2d" if found[4] == "false" else ""
        law = next(law for law in ops.VARIANTS if (law.name.replace("_", ""), law.suffix) == (found[1].lower(), suffix))
        return law, list(ops.KERNELS)[int(found[3])]
    return None


def occupancy(gpu, registers, shared):
    """A warp gets its registers in units of 256, and the driver keeps a kilobyte of shared memory for each block."""
    warps, kilobytes = GPUS[gpu]
    by_registers = 65536 // (-(-registers // 8) * 256) // WARPS
    return min(warps // WARPS, by_registers, kilobytes * 1024 // (shared + 1024)) * WARPS / warps


def bytes_per_node(law, kernel):
    """What the kernel must move, and what it asks for with the tiles' halos and overlaps."""
    result, directions = ops.KERNELS[kernel]
    overlap, nodal = result is ops.Result.NODAL, (1 + directions) * law.components
    written = {ops.Result.NODAL: law.components, ops.Result.ELEMENT: law.coefficients, ops.Result.TOTAL: 0}[result]
    read = nodal * (TILE_ROWS + 1) * (TILE_COLUMNS + 1) + law.coefficients * TILE_ROWS * TILE_COLUMNS
    read *= 1 + (law.ndim == 3) * (1 + overlap) / SLICES_PER_BLOCK
    asked = read / ((TILE_ROWS - overlap) * (TILE_COLUMNS - overlap)) + written
    return 4 * (nodal + law.coefficients + written), 4 * asked


@pytest.mark.parametrize("gpu", list(GPUS))
def test_nothing_spills(record, tmp_path, gpu):
    if not (nvcc := shutil.which("nvcc")):
        pytest.skip("nvcc is not on PATH")
    command = [nvcc, "-std=c++17", "-O3", "-DPIXELFEM_REAL=float", f"-arch=sm_{gpu}", "-Xptxas=-v", "--cubin"]
    command += ["-o", tmp_path / "out"]
    report = "".join(
        subprocess.run([*command, one], check=True, capture_output=True, text=True).stderr for one in SOURCES
    )
    report = subprocess.run(["c++filt"], input=report, check=True, capture_output=True, text=True).stdout
    found = {float32_kernel(name): list(map(int, numbers)) for name, *numbers in REPORT.findall(report)}
    del found[None]
    # A linear law's tangent is its residual.
    assert len(found) == len(ops.OPS) - sum(law.linear for law in ops.VARIANTS)
    for kernel, (*local_bytes, registers, shared) in found.items():
        assert not any(local_bytes), kernel
        record((*kernel, gpu), (registers, shared, occupancy(gpu, registers, shared)))


def tables(figures):
    rows = [["Op", "Registers", "Shared memory, kB", "Occupancy", "Bytes per node", "With halos"]]
    for law in ops.VARIANTS:
        for kernel in ops.KERNELS:
            if found := [figures[key] for key in figures if key[:2] == (law, kernel)]:
                registers, shared, share = zip(*found, strict=True)
                spread = f"{min(share):.0%}" + f" to {max(share):.0%}" * (min(share) < max(share))
                sizes = f"{min(registers)} to {max(registers)}", f"{max(shared) / 1000:.1f}", spread
                rows.append(
                    [f"`{law.name}_{kernel}{law.suffix}`", *sizes, *(f"{n:.0f}" for n in bytes_per_node(law, kernel))]
                )
    return [rows]
