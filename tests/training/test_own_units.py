"""The encoder-decoder on many problems: each one's own units, and the preconditioned loss."""

from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from cases import TINY, bars

import pixelfem as pf
from pixelfem.nn import encoder_decoder, model_file
from pixelfem.nn.preconditioning import preconditioned_gradient

MANY = pf.datasets.shapes(shape=(16, 16), count=80)


@pytest.mark.parametrize("physics", ["diffusion", "linear-elasticity"])
def test_an_offset_and_a_scaling_of_the_data_carry_over_exactly(tmp_path, physics):
    problems = pf.datasets.shapes("loads", physics, (16, 16), count=80)
    pf.train(problems, steps=5, network=TINY).save(tmp_path / "model")
    model, some = pf.load_model(tmp_path / "model"), problems[:4]
    changed = pf.Problem(some.material, some.fixed, 300 + 1e-3 * some.values, 1e-3 * some.load, some.spacing)
    u, other = (model.predict(problem, check=False).u for problem in (some, changed))
    torch.testing.assert_close((other - 300) * 1e3 * some.domain, u, rtol=0, atol=1e-6)


def test_equal_values_give_a_constant():
    model = pf.train(bars(values=range(80)), steps=2, network=TINY, loss="preconditioned")
    assert model.predict(bars(values=[0.0]), check=False).u.abs().max() < 1e-30


def test_small_sets_and_the_papers_recipe_keep_shared_units():
    def has_own(problems, **options):
        return pf.train(problems, steps=0, network=TINY, **options).network.encoding.own_units

    assert has_own(MANY)
    assert not has_own(MANY[:8])
    assert not has_own(MANY, recipe=replace(pf.nn.RECIPES["paper"], duplicate_to=1))


def test_a_version_1_checkpoint_of_a_large_set_resumes_in_shared_units(tmp_path):
    path = tmp_path / "run"
    pf.train(MANY, steps=4, network=TINY, recipe=pf.nn.Recipe(own_units=False), checkpoint=path)
    description, tensors = model_file.read(path)
    del description["checkpoint"]["run"]["own_units"]
    model_file.write(path, description, tensors)
    assert not pf.train(MANY, steps=8, network=TINY, checkpoint=path, resume=True).network.encoding.own_units


@pytest.mark.parametrize("physics", ["diffusion", "linear-elasticity", "neo-hookean"])
def test_the_preconditioned_gradient_leads_downhill_and_vanishes_at_the_solution(physics):
    problem = pf.datasets.shapes("two-phases", physics, (24, 24))[:4]
    exact = pf.solve(problem, 1e-11).u
    u = problem.constrain(1.05 * exact)
    change = preconditioned_gradient(u, problem)
    excess = [pf.energy(field, problem) - pf.energy(exact, problem) for field in (u, u - change)]
    assert (excess[1] < excess[0] / 2).all()
    assert not change[~problem.free].any()
    assert preconditioned_gradient(exact, problem).abs().max() < 1e-7 * exact.abs().max()


def test_summing_a_filters_weights_is_the_same_as_upsampling():
    layer, x = torch.nn.Conv2d(3, 4, 5, padding=2), torch.randn(2, 3, 16, 19)
    torch.testing.assert_close(encoder_decoder._after_upsampling(layer, x, (32, 38)), layer(F.interpolate(x, (32, 38))))
