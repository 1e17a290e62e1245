import pytest
import torch
from torch import nn

import pixelfem as pf
from pixelfem.bayes import Flipout


def cubes(shape=(6, 5, 7)):
    sides = [pf.Boundary("back", ux=0, uy=0, uz=0), pf.Boundary("front", ux=[0.1, 0.2], uy=0, uz=[0.1, 0.2])]
    return pf.Problem(pf.NeoHookean(1.5, 1.0), shape=shape, spacing=(0.2, 0.25, 0.2), boundaries=sides)


class Own(nn.Module):
    """Its filters do not reach across the volume, so it sees where each node is, and learns one load only."""

    def __init__(self, problems):
        super().__init__()
        self.register_buffer("place", torch.stack(problems.grid.coordinates(torch.ones(1))) - 0.5)
        first = nn.Conv3d(pf.nn.input_channels(problems) + 3, 16, 5, padding=2)
        self.layers = nn.Sequential(first, nn.GELU(), nn.Conv3d(16, 16, 3, padding=1), nn.GELU(), nn.Conv3d(16, 3, 1))

    def forward(self, image):
        return self.layers(torch.cat([image, self.place.expand(len(image), -1, -1, -1, -1)], 1))


def error(model, problems):
    return float(pf.solve(problems).error_of(model.predict(problems, check=False), relative=True).max())


@pytest.mark.parametrize("is_own", [False, True])
def test_a_network_learns_and_is_stored(tmp_path, is_own):
    problems = cubes()[1] if is_own else cubes()
    model = pf.train(problems, steps=100, network=Own(problems) if is_own else None)
    assert error(model, problems) < 0.02
    model.save(tmp_path / "model.safetensors")
    loaded = pf.load_model(tmp_path / "model.safetensors", network=Own(problems) if is_own else None)
    assert torch.equal(*(one.predict(problems, check=False).u for one in (model, loaded)))
    assert pf.solve(problems).error_of(model.predict(problems, tol=1e-7)).max() < 2e-7


@pytest.mark.parametrize("is_own", [False, True])
@pytest.mark.full_size
def test_a_bayesian_network_has_a_spread_at_the_unknowns(is_own):
    problems = cubes()[1] if is_own else cubes()
    model = pf.train(problems, steps=200, bayes=True, network=Own(problems) if is_own else None)
    layers = [layer for layer in model.network.modules() if isinstance(layer, nn.Conv3d)]
    assert layers
    assert all(isinstance(layer, Flipout) for layer in layers)
    solution = model.predict(problems, samples=8, check=False)
    assert torch.equal(solution.std > 0, problems.free.expand_as(solution.u))
    assert pf.solve(problems).error_of(solution, relative=True).max() < 0.06


def test_a_model_moves_to_another_volume_but_not_to_an_image():
    model, larger = pf.train(cubes(), steps=1), cubes((10, 9, 7))
    assert pf.train(larger, steps=1, start=model).predict(larger, check=False).u.shape == (2, 3, 10, 9, 7)
    with pytest.raises(pf.InputError, match="trained on volumes"):
        model.predict(pf.datasets.load_path([1]))
    with pytest.raises(pf.InputError, match="volume"):
        pf.train(larger, steps=1, start="elasticity")
    with pytest.raises(pf.InputError, match="volume"):
        pf.train(larger, steps=1, network="multilevel")
