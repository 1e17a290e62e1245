"""Flipout, the KL, and the inference against a posterior that is known exactly."""

import math

import pytest
import torch
from torch import nn

import pixelfem as pf
from pixelfem.bayes import Flipout, bayesian_twin
from pixelfem.bayes.inference import Inference, Observation
from pixelfem.bayes.moments import Moments

LAYERS = {
    "linear": (lambda: nn.Linear(6, 5), (6,)),
    "convolution": (lambda: nn.Conv2d(4, 6, 3, stride=2, padding=1, groups=2), (4, 5, 5)),
    "transposed": (lambda: nn.ConvTranspose2d(3, 4, 3, stride=2, padding=1, output_padding=1), (3, 3, 3)),
}


@pytest.mark.parametrize("name", list(LAYERS))
@torch.no_grad()
def test_flipout_has_the_mean_and_variance_of_plain_draws_and_decorrelates_a_batch(name):
    plain, x = LAYERS[name][0](), torch.randn(1, *LAYERS[name][1])
    layer = bayesian_twin(plain, spread=0.3)
    outputs = torch.stack([layer(x.expand(2, *x.shape[1:])) for _ in range(3000)])
    squares = {"weight": layer.spread**2, "bias": torch.zeros_like(layer.bias)}
    variance = torch.func.functional_call(plain, squares, x**2)
    scores = (outputs - plain(x)) / variance.sqrt()
    assert scores.mean(0).abs().max() < 0.08
    assert (scores.var(0) - 1).abs().max() < 0.13
    assert (scores[:, 0] * scores[:, 1]).mean(0).abs().max() < 0.12  # one shared draw would give 1
    assert torch.equal(layer.eval()(x), plain(x))


def test_a_layer_that_is_used_twice_keeps_its_draw():
    layer, x = bayesian_twin(nn.Linear(3, 3), spread=1.0), torch.randn(8, 3)
    with layer.holding(torch.randn(3, 3)):
        assert torch.equal(layer(x), layer(x))
    assert not torch.equal(layer(x), layer(x))


def test_the_twin_is_a_copy_and_needs_a_layer():
    module = nn.Sequential(nn.Conv2d(1, 2, 1), nn.BatchNorm2d(2), nn.Sequential(nn.Linear(2, 2)))
    assert sum(isinstance(layer, Flipout) for layer in bayesian_twin(module).modules()) == 2
    assert not any(isinstance(layer, Flipout) for layer in module.modules())
    with pytest.raises(pf.InputError, match="no Linear"):
        bayesian_twin(nn.BatchNorm2d(2))


@pytest.mark.parametrize("batch", [1, 7])
def test_the_loss_is_the_closed_form_kl_per_example_and_the_likelihood_of_what_counts(batch):
    layer = bayesian_twin(nn.Linear(4, 3).double(), spread=0.2)
    residual, counts = torch.tensor([0.5, 1e9]).double().expand(batch, 2), torch.tensor([True, False])
    loss = Inference(layer, count=50).loss(lambda: Observation(residual, counts, torch.tensor(0.25)))
    kl = ((layer.spread**2 + layer.weight**2 - 1) / 2 - layer.spread.log()).sum()
    assert loss.item() == pytest.approx(kl.item() / 50 + 2 + math.log(0.25 * math.sqrt(2 * math.pi)))
    assert not pf.bayes.import_pyro().get_param_store().keys()


def test_linear_regression_finds_its_exact_posterior():
    count, noise = 32, torch.tensor(0.5)
    x = torch.linalg.qr(torch.randn(count, 3)).Q * torch.tensor([0.3, 1.0, 3.0])  # so that the posterior factorises
    y = x @ torch.tensor([[1.0], [-2.0], [0.5]]) + noise * torch.randn(count, 1)
    variance = 1 / (1 + x.square().sum(0) / noise**2)
    layer = bayesian_twin(nn.Linear(3, 1, bias=False), spread=0.3)
    inference, optimizer, history = Inference(layer, count), torch.optim.Adam(layer.parameters(), 0.02), []
    for step in range(2000):
        rows = slice(step % 2, None, 2)
        optimizer.zero_grad()
        inference.loss(lambda rows=rows: Observation(layer(x[rows]) - y[rows], torch.tensor(True), noise)).backward()
        optimizer.step()
        history.append(torch.cat([layer.weight, layer.spread]).detach())
    mean, spread = torch.stack(history[500:]).mean(0)
    torch.testing.assert_close(mean, variance * (x.T @ y)[:, 0] / noise**2, rtol=0, atol=0.04)
    torch.testing.assert_close(spread, variance.sqrt(), rtol=0.06, atol=0)


def test_running_moments():
    samples, moments = torch.randn(20, 5, dtype=torch.float64) + 1e6, Moments()
    for sample in samples:
        moments.add(sample)
    torch.testing.assert_close((moments.std, moments.mean), torch.std_mean(samples, 0))
