"""Bayesian solvers: training, files, the spread and its calibration."""

import json
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from cases import TINY, Hooked, bars, crops_of_slices, error, interrupt_at, same_weights, square
from helpers import run_program
from scipy.stats import spearmanr

import pixelfem as pf
from pixelfem.bayes import Bayes, BayesianModel, BayesianNetwork

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def model():
    return pf.train(bars(), steps=400, network=TINY, bayes=True)


def test_a_warm_start_keeps_the_accuracy_and_learns_the_residual_noise(model):
    assert error(model, bars()) < 3e-3
    first, *_, last = model.report["history"]
    assert 0 < last["residual_noise"] < first["residual_noise"]
    assert (model.report["start"]["steps"], model.report["steps"]) == (240, 160)


@pytest.mark.full_size
def test_a_cold_start_learns():
    model = pf.train(bars(values=[1.0]), steps=500, network=TINY, bayes=Bayes(cold=True))
    assert "start" not in model.report
    assert error(model, bars(values=[1.0])) < 0.03


def test_the_spread_is_that_of_the_draws_and_prescribed_values_have_none(model):
    problem = bars()
    solution = model.predict(problem, seed=5)
    with torch.no_grad():
        draws = torch.stack([problem.constrain(network(problem)) for network in model.network.draws(50, 5)])
    torch.testing.assert_close((solution.raw_std, solution.u), torch.std_mean(draws, 0))
    true = pf.solve(problem, 1e-12).error_of(solution)
    torch.testing.assert_close(solution.std.square().mean((1, 2, 3)).sqrt(), 0.9 * true, rtol=1e-3, atol=0)
    assert torch.equal(solution.std_of("u"), solution.std)
    factors = true / solution.raw_std.square().mean((1, 2, 3)).sqrt()
    assert torch.equal(solution[1].std, solution.std[1:])
    assert not solution.std[problem.fixed].any()
    assert solution.std[problem.free].all()
    assert torch.equal(solution.u[problem.fixed], problem.values[problem.fixed])
    flows = torch.stack([pf.weak_form.flows(u, problem)["left"] for u in draws])
    torch.testing.assert_close(solution.std_of("flow")["left"], flows.std(0) * factors[:, None], rtol=1e-3, atol=0)
    assert solution.std_of("flux").shape == solution.flux.shape
    assert not torch.equal(model.predict(problem, seed=1).u, solution.u)
    assert model.predict(problem[:0]).std.shape == (0, 1, 8, 8)
    assert pf.solve(problem).std is None


def test_reactions_and_stresses_have_a_spread():
    problem = pf.datasets.l_shape([0.02])
    solution = pf.train(problem, steps=2, start="elasticity", bayes=True).predict(problem, samples=4)
    assert solution.std_of("reactions")[problem.fixed].all()
    assert solution.std_of("von_mises")[problem.inside].all()


def test_the_output_noise_is_relative_and_adds_to_the_spread(model):
    noisy = pf.train(bars(), steps=0, network=TINY, bayes=Bayes(spread=1e-9, output_noise=0.01))
    std = noisy.predict(bars(), check=False).raw_std
    torch.testing.assert_close(std[:, 0, 3, 3], 0.01 * torch.tensor([0.5, 1.0]).double())


def test_no_sample_is_kept(model, monkeypatch):
    alive, most, field = weakref.WeakSet(), [], pf.nn.network.Network.field

    def watched(*arguments):
        alive.add(u := field(*arguments))
        most.append(len(alive))
        return u

    monkeypatch.setattr(pf.nn.network.Network, "field", watched)
    model.predict(bars())
    assert len(most) == 1 + 50  # the mean weights, then the samples
    assert max(most) <= 2


def test_two_models_share_nothing(model):
    before = model.predict(bars())
    first, again = (pf.train(bars(values=(2, 3)), steps=10, network=TINY, bayes=True) for _ in range(2))
    assert same_weights(first, again)
    assert torch.equal(model.predict(bars()).std, before.std)


@pytest.mark.parametrize("own", [False, True])
def test_it_is_saved_loaded_and_fine_tuned(tmp_path, own):
    model = pf.train(bars(), steps=5, network=Hooked() if own else None, bayes=True)
    model.save(tmp_path / "model")
    loaded = pf.load_model(tmp_path / "model", network=Hooked() if own else None)
    assert torch.equal(*(one.predict(bars(), samples=3, check=False).std for one in (loaded, model)))
    tuned = pf.train(bars(shape=(6, 10)), steps=2, start=loaded)
    assert isinstance(tuned, BayesianModel)
    assert not isinstance(tuned.network.inner, BayesianNetwork)


@pytest.mark.parametrize("when", [5, 16])
def test_either_part_resumes_to_the_same_weights(tmp_path, when):
    def run(*hook, **options):
        torch.manual_seed(0)
        return pf.train(bars(), steps=20, network=Hooked(*hook), bayes=True, **options)

    with pytest.raises(KeyboardInterrupt, match="checkpoint of step"):
        run(interrupt_at(when), checkpoint=tmp_path / "run")
    assert same_weights(run(checkpoint=tmp_path / "run", resume=True), run())


@pytest.mark.full_size
def test_the_commands(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    array = square(3)
    array[0, 0, :, 0] = 1
    np.save("plate.npy", array)
    for arguments in ("5 -o model", "10 --resume -o model", "10 -o unbroken"):
        assert run_program(capsys, "train", "plate.npy", "--bayes", "--steps", *arguments.split())[0] == 0
    assert same_weights(pf.load_model("model"), pf.load_model("unbroken"))
    output = run_program(capsys, "predict", "plate.npy", "--model", "diffusion-bayes", "--json", "-o", "u.npz")[1]
    assert json.loads(output)["converged"]
    assert np.load("u.npz")["std"].shape == (1, 1, 9, 9)


def test_the_shipped_error_bars_hold_on_unseen_polygons():
    problem = pf.datasets.get("t2")[::15]
    solution = pf.load_model("diffusion-bayes").predict(problem)
    errors, std, free = (solution.u - pf.solve(problem, 1e-10).u).abs(), solution.std, problem.free
    assert 0.9 <= (errors <= 2 * std)[free].double().mean() <= 0.99
    assert 0.5 <= std[free].norm() / errors[free].norm() <= 2
    assert spearmanr(*(field.sum((1, 2, 3)) / free.sum((1, 2, 3)) for field in (errors, std))).statistic >= 0.7
    assert (((errors <= 2 * std) & free).sum((1, 2, 3)) / free.sum((1, 2, 3)) >= 0.9).double().mean() >= 0.8


@pytest.mark.parametrize(("physics", "count", "samples"), [("diffusion", 4, 24), ("elasticity", 2, 12)])
@pytest.mark.full_size
def test_the_shipped_error_bars_hold_on_real_slices(reference_data, physics, count, samples):
    problem = crops_of_slices(reference_data, 1000, physics == "elasticity", count)
    solution = pf.load_model(f"{physics}-bayes").predict(problem, samples=samples, check=False)
    errors, std = (solution.u - pf.solve(problem, 1e-11).u)[problem.free].abs(), solution.std[problem.free]
    assert 0.9 <= (errors <= 2 * std).double().mean() <= 0.99
    assert std.mean() <= 3 * errors.square().mean().sqrt()


def test_a_version_1_model_keeps_its_one_factor_until_it_is_trained_again():
    old, family = pf.load_model(FIXTURES / "bayesian-multilevel-v1.safetensors"), pf.datasets.shapes(shape=(16, 16))
    unseen = family[24:48]
    exact = pf.solve(unseen, 1e-10).u

    def coverage(model):
        solution = model.predict(unseen, samples=16, check=False)
        return ((solution.u - exact).abs() <= 2 * solution.std)[unseen.free].double().mean()

    solution = old.predict(unseen, samples=2, check=False)
    torch.testing.assert_close(solution.std, solution.raw_std * old.report["calibration"]["factor"])
    old.network.calibration.mul_(1e-3)
    assert coverage(old) < 0.1 < 0.8 <= coverage(old.calibrate(family[:24], samples=16)) <= 0.99
    renewed = pf.train(unseen[:2], steps=0, start=old)
    assert same_weights(*(pf.Model(one.network.inner, {}) for one in (old, renewed)))
    assert renewed.predict(unseen[:2], samples=2, check=False).spread.scaled is not None


@pytest.mark.filterwarnings("ignore:do not trust")
def test_the_deviation_grows_on_extrapolated_levels():
    model = pf.train(pf.datasets.load_path(range(2, 21, 3)), steps=200, network="encoder-decoder", bayes=True)
    solution = model.predict(pf.datasets.load_path([10, 20, 25, 30]))
    raw, std = solution.raw_std.mean((1, 2, 3)), solution.std.mean((1, 2, 3))
    assert raw[0] < raw[1] < raw[2] < raw[3]
    assert max(std[:2]) < std[2] < std[3]
