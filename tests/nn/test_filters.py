import pytest
import torch

import pixelfem as pf
from pixelfem.nn import corrector, filters
from pixelfem.nn.descent import Stiffness
from pixelfem.solver.robin import RobinTerms
from pixelfem.solver.tangent import Tangent

GRIDS = [
    (1, (45, 37), (45, 37)),
    (2, (64, 64), (33, 33)),
    (2, (65, 19), (33, 10)),
    (2, (2, 2), (1, 1)),
    (1, (1, 1), (1, 1)),
]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("stride", "fine", "coarse"), GRIDS)
@pytest.mark.parametrize(("outputs", "inputs"), [(1, 1), (2, 2), (2, 3)])
def test_the_kernels_agree_with_the_reference(instruction_set, dtype, stride, fine, coarse, outputs, inputs):
    weights = torch.randn(3, outputs, inputs, 9, *coarse, dtype=dtype)
    y = torch.randn(3, 4, outputs, *coarse, dtype=dtype)
    x = torch.randn(1, 4, inputs, *fine, dtype=dtype).expand(3, -1, -1, -1, -1)
    for name, arguments in [
        ("gather", (weights, x, stride)),
        ("scatter", (weights, y, stride, fine)),
        ("correlate", (y, x, stride)),
    ]:
        torch.testing.assert_close(
            getattr(filters, name)(*arguments), getattr(filters, f"{name}_reference")(*arguments)
        )


def test_gradients():
    shapes = (1, 1, 2, 9, 3, 2), (1, 2, 2, 4, 3), (1, 2, 1, 3, 2)
    weights, x, y = (torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in shapes)
    assert torch.autograd.gradcheck(lambda w, x: filters.gather(w, x, 2), (weights, x))
    assert torch.autograd.gradcheck(lambda w, y: filters.scatter(w, y, 2, (4, 3)), (weights, y))
    assert torch.autograd.gradcheck(lambda y, x: filters.correlate(y, x, 2), (y, x))


def stiffness_of(physics, shape):
    problem = pf.datasets.shapes("two-phases", physics, shape)[:2]
    return Stiffness(Tangent(problem, torch.zeros_like(problem.values), RobinTerms.of(problem, None)))


def randomised(module):
    for parameter in module.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return module


@pytest.mark.parametrize("components", [1, 2])
@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (3, 600), (40, 17), (64, 64)])
def test_the_fused_gates_agree_with_the_reference(instruction_set, components, shape):
    stencil = torch.randn(3, components, components, 9, *shape) * (torch.rand(3, components, 1, 1, *shape) > 0.2)
    level = randomised(corrector.Level(components, 18, reach=1))
    with torch.no_grad():
        torch.testing.assert_close(level.fused_gates(stencil), level.gates(stencil), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("components", [1, 2])
@pytest.mark.parametrize("shape", [(2, 2), (3, 2), (2, 7), (3, 600), (90, 3), (40, 17), (64, 64)])
def test_the_fused_coarsening_and_correction_agree_with_the_differentiable_ones(components, shape):
    within = filters.windows(torch.ones(shape), 1, shape)
    stencil, residual = (
        torch.randn(3, components, components, 9, *shape) * within,
        torch.randn(3, 1, components, *shape),
    )
    pool = torch.randn(3, components, components, 9, *corrector._halved(shape))
    levels = randomised(corrector.Corrector(components, (4, 4, 4)))(stencil.abs())
    expected = corrector._seen_through(pool, stencil), corrector.correct(levels, residual)
    with torch.no_grad():
        found = corrector._seen_through(pool, stencil), corrector.correct(levels, residual)
    for one, right in zip(found, expected, strict=True):
        assert (one - right).abs().max() <= 1e-5 * right.abs().max()


@pytest.mark.parametrize("law", [pf.Diffusion, pf.AnisotropicDiffusion, pf.LinearElastic])
def test_the_summed_stencil_is_the_probed_one_on_oblong_pixels(law):
    count = {pf.Diffusion: 1, pf.AnisotropicDiffusion: 3}.get(law, 2)
    fields = (
        (torch.rand(count, 2, 5, 6) + 1)
        * (torch.rand(2, 5, 6) > 0.2)
        * torch.tensor([1, 1, 0.3])[:count, None, None, None]
    )
    problem = pf.Problem(law(*fields), torch.rand(2, law.components, 6, 7) > 0.8, spacing=(0.3, 0.7))
    stiffness = Stiffness(Tangent(problem, torch.zeros_like(problem.values), RobinTerms.of(problem, None)))
    torch.testing.assert_close(stiffness.stencil(), corrector.stencil_of(stiffness, stiffness.free))


@pytest.mark.parametrize("physics", ["diffusion", "linear-elasticity"])
def test_the_corrector_is_linear_symmetric_and_positive_whatever_its_weights(physics):
    stiffness = stiffness_of(physics, (21, 34))
    a, b = torch.randn(2, *stiffness.free.shape) * stiffness.free
    torch.testing.assert_close(filters.gather(stiffness.stencil(), a[:, None])[:, 0], stiffness(a))
    levels = randomised(corrector.Corrector(a.shape[1], (8, 8, 8)))(stiffness.stencil())
    of_a, of_b, of_sum = corrector.correct(levels, torch.stack([a, b, a - 2 * b], 1)).detach().unbind(1)
    assert (of_sum - (of_a - 2 * of_b)).abs().max() < 1e-5 * of_sum.abs().max()
    assert ((a * of_b).sum() - (b * of_a).sum()).abs() < 1e-5 * (a * of_a).sum()
    assert not (of_a * (1 - stiffness.free)).any()
