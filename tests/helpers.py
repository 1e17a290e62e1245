from typing import NamedTuple

import pytest
import torch

from pixelfem import cli, ops

SPACING = 0.7
STEPS = (0.7, 0.9, 0.6)
LAWS = {law.name + law.suffix: law for law in ops.VARIANTS}


def ops_of(laws, kernels=tuple(ops.KERNELS)):
    pairs = [(law, kernel) for law in laws for kernel in kernels if (LAWS[law], *ops.KERNELS[kernel]) in ops.OPS]
    return pytest.mark.parametrize(("law", "kernel"), pairs)


every_op = ops_of(LAWS)
every_law = pytest.mark.parametrize("law", list(LAWS))

# Strides, threads and registration are the same code for all laws. For each kind of cell, these have one component and
# several, a linear law and another, and between them every number of coefficients.
SOME_LAWS = [
    *("diffusion", "neo_hookean", "enhanced_elasticity"),
    *("anisotropic_diffusion_2d", "extended_neo_hookean_2d"),
    *("anisotropic_diffusion_3d", "neo_hookean_3d"),
]
some_ops = ops_of(SOME_LAWS)


class Case(NamedTuple):
    """One op with random arguments."""

    op: object
    form: ops.Form
    tensors: list

    def __call__(self, *tensors):
        return self.op(*(tensors or self.tensors), *self.form.parameters)

    def reference(self, *tensors):
        return self.form.by_reference(*(tensors or self.tensors))


def make_case(law, kernel, shape=(2, 5, 6), device="cpu", dtype=torch.float64, size=0.25):
    """The default size puts some Gauss points outside the J range. The last coefficient is shared by the batch. A
    volume has three slices, unless the shape gives their number."""
    law, (result, directions) = LAWS[law], ops.KERNELS[kernel]
    batch, *nodes = shape
    nodes = [3] * (law.ndim - len(nodes)) + nodes
    cells = [count - 1 for count in nodes]
    fields = [torch.randn(batch, law.components, *nodes, dtype=dtype) * size for _ in range(1 + directions)]
    fields += [torch.rand(count, *cells, dtype=dtype) + 0.5 for count in (batch, 1, *[1] * 4)[: law.coefficients]]
    if "plane_stress" in law.name:  # its lam is below 2 mu for any Poisson's ratio
        fields[1 + directions] *= 0.6
    spacing = (list(STEPS[: law.ndim]),) if law.suffix else () if law.linear else (SPACING,)
    form = ops.Form(law, result, spacing)
    return Case(ops.OPS[law, result, directions], form, [field.to(device) for field in fields])


def relative_error(found, expected):
    expected = torch.as_tensor(expected, dtype=torch.float64).cpu()
    assert found.shape == expected.shape
    return float(
        (found.detach().cpu() - expected.detach()).abs().max() / expected.detach().abs().max().clamp(min=1e-300)
    )


def run_program(capsys, *arguments):
    """The exit status, standard output and standard error."""
    with pytest.raises(SystemExit) as stop:
        cli.main([str(argument) for argument in arguments])
    return (stop.value.code, *capsys.readouterr())
