"""Active learning."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import TINY, bars, same_weights

import pixelfem as pf
from pixelfem.training.active import ActiveSampler
from pixelfem.training.batches import Batches
from pixelfem.training.group import ProcessGroup

ACTIVE = pf.nn.Recipe(batch_size=4, warm_up_steps=10, active=True)


@pytest.fixture(autouse=True)
def frequent_pools(monkeypatch):
    monkeypatch.setattr("pixelfem.nn.active.TURNS_PER_POOL", 3)


@pytest.mark.filterwarnings("ignore::pixelfem.errors.PixelfemWarning")
@pytest.mark.parametrize("batch_size", [1, 4])
def test_half_of_the_problems_are_the_hardest_and_none_is_held_out(batch_size):
    problems, model = pf.datasets.shapes("mixed", shape=(24, 24), count=20)[:], pf.load_model("diffusion")
    batches = Batches([problems], replace(ACTIVE, batch_size=batch_size, split=(0.8, 0.1, 0.1)), 0, 1)
    sampler, training = (
        ActiveSampler(model.network, batches, ProcessGroup(problems.device)),
        batches.splits[0].indices["training"],
    )
    drawn = np.concatenate([sampler.for_step(step)[1] for step in range(3, 11)])
    errors = pf.solve(problems).error_of(model.predict(problems, steps=4), relative=True).numpy()
    hardest = sampler.hardest["0"].numpy()
    assert len(hardest) == 4
    assert errors[hardest].min() > np.median(errors[training])
    assert len(drawn) == 8 * batch_size
    assert np.isin(drawn, hardest).mean() >= 0.5
    assert np.isin(drawn, training).all()


@pytest.mark.full_size
def test_resuming_between_two_pools_gives_the_same_weights(tmp_path):
    datasets = [pf.datasets.shapes("mixed", shape=(side, side), count=12) for side in (16, 20)]
    pf.train(datasets, steps=20, checkpoint=tmp_path / "run", recipe=ACTIVE)
    resumed = pf.train(datasets, steps=22, checkpoint=tmp_path / "run", resume=True, recipe=ACTIVE)
    assert same_weights(resumed, pf.train(datasets, steps=22, recipe=ACTIVE))
    assert not same_weights(resumed, pf.train(datasets, steps=22, recipe=replace(ACTIVE, active=False)))


@pytest.mark.parametrize("bayes", [False, True])
def test_an_image_network_learns_actively(monkeypatch, bayes):
    """Each pool keeps the problem that is truly the worst, each later batch has it, and the error falls."""
    problems, for_step, turns = bars(values=(1, 2, 3, 4)), ActiveSampler.for_step, []
    exact = pf.solve(problems)

    def errors_of(network):
        with torch.no_grad():
            u = network.predict(problems, None).u
        return exact.error_of(u) / u.abs().flatten(1).amax(1)

    def watched(sampler, step):
        split, indices = for_step(sampler, step)
        if step >= 3:
            turns.append(int(sampler.hardest["0"]) in indices)
            if step % 3 == 0:
                errors = errors_of(sampler.network)
                assert errors[sampler.hardest["0"]] > 0.9 * errors.max()
        return split, indices

    monkeypatch.setattr(ActiveSampler, "for_step", watched)
    options = {"network": TINY, "recipe": replace(ACTIVE, batch_size=2), "bayes": bayes}
    untrained, trained = (pf.train(problems, steps=steps, **options).network for steps in (0, 120))
    assert len(turns) > 100
    assert all(turns)
    before, after = (exact.error_of(one.predict(problems, None).u).mean() for one in (untrained, trained))
    assert after < before / 2


def test_a_set_that_fits_one_batch_is_trained_as_it_is():
    trained = [pf.train(bars(), steps=8, network=TINY, recipe=replace(ACTIVE, active=on)) for on in (True, False)]
    assert same_weights(*trained)
