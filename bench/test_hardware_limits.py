"""Each CPU kernel's time against the least that one core allows: its bytes at the bandwidth of a plain addition, or its
arithmetic instructions at the rate of independent multiply-adds."""

import ctypes
import math
import os
import platform
import re
import shlex
import subprocess
import tempfile
from functools import cache, partial
from pathlib import Path

import pytest
import torch

import pixelfem as pf
from pixelfem import ops
from pixelfem.nn import corrector, filters
from pixelfem.solver.iterative import solve_geometrically
from pixelfem.solver.robin import RobinTerms
from pixelfem.solver.tangent import Tangent

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="it counts x86-64 instructions")

HERE = Path(__file__).parent
BATCH, SIDE, TURNS = 12, 512, 5
NODES = BATCH * SIDE**2
ITERATIONS = 2, 8


@cache
def arithmetic():
    """The loop of multiply-adds, and each kernel's arithmetic instructions per element."""
    flags = ["-std=c++20", "-O3", "-march=native", "-ffp-contract=fast", "-fPIC", "-DPIXELFEM_ISA=native"]
    command = [*shlex.split(os.environ.get("CXX", "c++")), *flags, f"-I{HERE.parent}/csrc"]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([*command, "-S", HERE / "arithmetic.cpp", "-o", "all.s"], check=True, cwd=folder)
        subprocess.run([*command, "-shared", "all.s", "-o", "all.so"], check=True, cwd=folder)
        loop, assembly = ctypes.CDLL(f"{folder}/all.so").multiply_add, Path(folder, "all.s").read_text()
    loop.argtypes, loop.restype = [ctypes.c_int, ctypes.c_float], ctypes.c_double
    functions = re.findall(r"^(\w+):(.*?)\.cfi_endproc", assembly, re.DOTALL | re.MULTILINE)
    instruction = r"\tv?(?:add|sub|mul|div|min|max|cmp\w*|fn?m(?:add|sub)\d+)ps\t"
    return loop, {name: len(re.findall(instruction, body)) for name, body in functions}


def size_of(*tensors):
    return sum(tensor.nbytes for tensor in tensors)


def element_op(law, kernel):
    """Like each case, it gives a function, and the bytes and instructions that one call needs."""
    result, directions = ops.KERNELS[kernel]
    batch, *nodes = (BATCH, SIDE, SIDE) if law.ndim == 2 else (1, 128, 128, 128)
    fields = [torch.randn(batch, law.components, *nodes) * 0.05 for _ in range(1 + directions)]
    fields += [torch.rand(batch, *(count - 1 for count in nodes)) + 0.5 for _ in range(law.coefficients)]
    spacing = [[1.0] * 3] if law.ndim == 3 else [] if law.linear else [1.0]
    run = partial(ops.OPS[law, result, directions], *fields, *spacing)
    instructions = arithmetic()[1][f"{law.name}{law.suffix}_{kernel}"]
    return run, size_of(*fields, run()), instructions * batch * math.prod(nodes)


def filter_op(kind):
    weights, x = torch.randn(BATCH // 2, 1, 1, 9, SIDE, SIDE), torch.randn(BATCH // 2, 1, 1, SIDE, SIDE)
    arguments = {"gather": (weights, x), "scatter": (weights, x, 1, (SIDE, SIDE)), "correlate": (x, x.clone())}[kind]
    if kind == "correlate":  # a result that is small enough for the allocator to reuse
        weights, x, arguments = weights[:3], x[:3], [part[:3] for part in arguments]
    return partial(getattr(filters, kind), *arguments), size_of(weights, x, x), weights.numel()


def gates():
    level, stencil = corrector.Level(1, 16, 1).requires_grad_(False), torch.randn(2, 1, 1, 9, SIDE, SIDE)
    products = sum(layer.weight.numel() for layer in (level.look, level.mix, level.head)) * 2 * SIDE**2 / 4
    return partial(level.fused_gates, stencil), size_of(stencil, *level.fused_gates(stencil)), products


def multigrid(material):
    """Takes the iteration count. The bytes are those of the difference between the two counts."""
    c = material.components
    fixed = torch.zeros(1, c, 2 * SIDE, 2 * SIDE, dtype=torch.bool)
    fixed[..., 0] = True
    problem = pf.Problem(material, fixed)
    tangent, rhs = Tangent(problem, problem.zero_guess(), RobinTerms.of(problem, None)), problem.free.double()
    # The cycle reads a float32 stencil and the weights twice on each visit, and the product a float64 one. With deep
    # levels visited twice, the visits add up to 3/2 of the finest.
    per_node = 3 / 2 * (40 * c * c + 22 * c + 8) + 40 * c * c + 88 * c
    run = partial(solve_geometrically, tangent, rhs, torch.zeros(1, dtype=torch.float64))
    return run, per_node * (2 * SIDE) ** 2 * (ITERATIONS[1] - ITERATIONS[0]), 0


CASES = {
    (law.name + law.suffix, kernel): partial(element_op, law, kernel)
    for law in ops.VARIANTS
    for kernel in ops.KERNELS
    if law.suffix != "_2d" and not (law.linear and kernel == "tangent")  # that is the residual
}
CASES |= {("filters", kind): partial(filter_op, kind) for kind in ("gather", "scatter", "correlate")}
CASES["filters", "gates"] = gates
SOLVERS = {"diffusion": pf.Diffusion(1.0), "elasticity": pf.LinearElastic(1.5, 1.0)}


@pytest.fixture(autouse=True)
def one_thread_and_no_page_faults(threads):
    threads(1)


@pytest.mark.parametrize("case", [*CASES, "bandwidth", "peak"], ids=str)
@pytest.mark.parametrize("turn", range(TURNS))
def test_kernel(measure, record, turn, case):
    if case == "bandwidth":
        a, b, out = torch.rand(3, 2 * NODES)
        run, work = partial(torch.add, a, b, out=out), [size_of(a, b, out)]
    elif case == "peak":
        run = partial(arithmetic()[0], 1 << 21, 0.5)
        work = [run()]
    else:
        run, *work = CASES[case]()
    assert work[0] > 0
    record((case, "work"), work)
    measure(case, run, rounds=7)


@pytest.mark.parametrize("iterations", ITERATIONS)
@pytest.mark.parametrize("law", list(SOLVERS))
@pytest.mark.parametrize("turn", range(TURNS))
def test_multigrid(measure, record, turn, law, iterations):
    run, *work = multigrid(SOLVERS[law])
    record(((law, "multigrid"), "work"), work)
    assert measure((law, iterations), partial(run, iterations), rounds=2).iterations == iterations


def tables(figures):
    if not {"bandwidth", "peak"} <= set(figures):
        return []
    bandwidth, peak = (figures[limit, "work"][0] / figures[limit] for limit in ("bandwidth", "peak"))
    seconds = {case: figures[case] for case in CASES if case in figures}
    for law in SOLVERS:
        if all((law, count) in figures for count in ITERATIONS):
            seconds[law, "multigrid"] = figures[law, ITERATIONS[1]] - figures[law, ITERATIONS[0]]
    cells = {}
    for (family, kernel), time in seconds.items():
        moved, instructions = figures[(family, kernel), "work"]
        least, limit = max((moved / bandwidth, "memory"), (instructions / peak, "arithmetic"))
        cells.setdefault(family, {})[kernel] = f"{least / time:.0%} of {limit}"
    others = cells.pop("filters", {})
    kernels = list(dict.fromkeys(kernel for row in reversed(cells.values()) for kernel in row))
    return [
        [["Bandwidth, GB/s", "Multiply-adds per ns"], [f"{bandwidth / 1e9:.1f}", f"{peak / 1e9:.0f}"]],
        [["Law", *kernels], *([law, *(row.get(kernel, "") for kernel in kernels)] for law, row in cells.items())],
        [list(others), *[list(others.values())] * bool(others)],
    ]
