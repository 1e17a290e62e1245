from dataclasses import replace

import pytest
import torch
from cases import TINY, Hooked, bars, error, interrupt_at, same_weights
from torch import nn

import pixelfem as pf
from pixelfem.nn import ARCHITECTURES, RECIPES, Architecture, EncoderDecoder, image_network


@pytest.mark.parametrize(
    ("name", "side", "inputs", "outputs", "count"),
    [
        ("octagon", 32, 2, 1, 16_049),
        ("rectangles", 16, 2, 1, 33_209),
        ("rectangles", 16, 4, 2, 34_010),
        ("l-shape", 32, 4, 2, 41_346),
        ("polygons", 64, 3, 1, 129_209),
    ],
)
def test_the_papers_networks_have_the_papers_sizes(name, side, inputs, outputs, count):
    assert Architecture.for_grid((side, side), outputs) == ARCHITECTURES[name]
    network = EncoderDecoder(ARCHITECTURES[name], (side, side), inputs, outputs)
    assert sum(parameter.numel() for parameter in network.parameters()) == count


@pytest.mark.parametrize("shape", [(2, 2), (7, 30), (33, 17), (70, 150)])
def test_any_grid(shape):
    problems = bars(shape=shape)
    model = pf.train(problems, steps=1, network="encoder-decoder")
    assert model.predict(problems, check=False).u.shape == (2, 1, *shape)


@pytest.mark.parametrize(("loss", "steps", "bound"), [("energy", 300, 1e-3), ("residual", 600, 1e-2)])
def test_both_losses_find_the_solution(loss, steps, bound):
    assert error(pf.train(bars(), steps=steps, loss=loss, network=TINY), bars()) < bound


def test_units_do_not_matter():
    scaled = bars(values=(0.5e-6, 1e-6), conductivity=2e11)
    assert error(pf.train(scaled, steps=300, network=TINY), scaled) < 1e-3 * 1e-6


@pytest.mark.parametrize("per_element", [False, True])
def test_the_material_is_an_input(per_element):
    conductivity = torch.tensor([1.0, 2.0, 4.0])[:, None, None].repeat(1, 7, 7)
    conductivity[:, :, :3] *= 2 if per_element else 1
    problems = pf.Problem(
        pf.Diffusion(conductivity), boundaries=[pf.Boundary("left", value=0), pf.Boundary("right", flux=1)]
    )
    model = pf.train(problems, steps=400, network=TINY)
    assert model.network.encoding.material_input == ("image" if per_element else "scalars")
    torch.testing.assert_close(
        model.predict(problems).u[:, 0, 0, -1], (1 / conductivity[:, 0]).sum(1), rtol=0.01, atol=0
    )


def test_the_papers_recipe_fills_duplicates_splits_and_starts_from_zero(monkeypatch):
    images, zero_steps = [], []
    module = Hooked()
    module.register_forward_pre_hook(lambda _, inputs: images.append(inputs[0]))
    zero_loss = image_network.zero_loss
    monkeypatch.setattr(
        image_network, "zero_loss", lambda *arguments: zero_steps.append(len(images)) or zero_loss(*arguments)
    )
    model = pf.train(bars(), steps=110, recipe="paper", network=module)
    assert zero_steps == list(range(1, 12))
    assert 250 < len(images[0]) <= 256
    noise = images[0][:, 0, :, 1:-1]
    assert float(noise.mean()) == pytest.approx(0.5, abs=0.02)
    assert not torch.equal(noise[0], noise[1])
    assert set(model.report["loss"]) == {"training", "validation", "test"}
    assert torch.equal(model.predict(bars(), check=False).u, model.predict(bars(), check=False).u)


def test_held_out_problems_are_never_trained_on_and_validation_selects():
    seen = set()
    module = Hooked()
    module.register_forward_pre_hook(
        lambda module, inputs: seen.update(inputs[0][:, 0, 0, -1].tolist() * module.training)
    )
    recipe = replace(RECIPES["default"], split=(0.6, 0.2, 0.2), batch_size=4)
    model = pf.train(bars(values=range(1, 11)), steps=201, recipe=recipe, network=module)
    held_out = model.report["held_out"]
    assert len(seen) == 6
    assert len({*held_out["validation"], *held_out["test"]}) == 4
    assert model.report["loss"]["validation"] <= min(record["validation_loss"] for record in model.report["history"])


def test_a_seed_repeats_a_run_and_the_callers_random_state_is_kept():
    state = torch.get_rng_state()
    first, again, other = (pf.train(bars(), steps=5, seed=seed, network=TINY) for seed in (1, 1, 2))
    assert same_weights(first, again)
    assert not same_weights(first, other)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("optimizer", ["soap", "adam", "nadam"])
@pytest.mark.parametrize("when", [7, 45])
def test_ctrl_c_saves_and_resuming_gives_the_same_weights(tmp_path, optimizer, when):
    recipe = replace(
        RECIPES["default"], optimizer=optimizer, batch_size=2, split=(0.8, 0.2, 0), random_fill=True, duplicate_to=9
    )

    def run(*hook, **options):
        torch.manual_seed(0)
        return pf.train(bars(values=(1, 2, 3)), steps=60, recipe=recipe, network=Hooked(*hook), **options)

    with pytest.raises(KeyboardInterrupt, match=f"checkpoint of step {when}"):
        run(interrupt_at(when), checkpoint=tmp_path / "run")
    resumed = run(checkpoint=tmp_path / "run", resume=True)
    assert resumed.network.body.steps == 60 - when
    assert same_weights(resumed, run())


def test_a_finished_run_can_be_made_longer(tmp_path):
    options = {"network": TINY, "checkpoint": tmp_path / "run"}
    pf.train(bars(), steps=30, **options)
    assert same_weights(pf.train(bars(), steps=70, resume=True, **options), pf.train(bars(), steps=70, network=TINY))
    for changes, message in [
        ({"steps": 10}, "too far along"),
        ({"steps": 70, "seed": 1000}, "its seed"),
        ({"steps": 70, "loss": "residual"}, "its loss"),
    ]:
        with pytest.raises(pf.InputError, match=message):
            pf.train(bars(), resume=True, **options, **changes)
    with pytest.raises(pf.InputError, match="its set of problems"):
        pf.train(bars(values=(1, 2)), steps=70, resume=True, **options)


def test_a_non_finite_loss_stops_the_run_and_keeps_the_last_good_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr("pixelfem.training.checkpoint.SECONDS_PER_CHECKPOINT", 0)
    module = Hooked(lambda step, output: output * (torch.nan if step == 5 else 1))
    with pytest.raises(pf.TrainingDiverged, match=r"non-finite at step 4.*checkpoint of step 3"):
        pf.train(bars(), steps=20, network=module, checkpoint=tmp_path / "run")
    assert pf.load_model(tmp_path / "run", network=Hooked()).predict(bars(), check=False).u.isfinite().all()


def test_masked_points_are_reported():
    with pytest.warns(pf.PixelfemWarning, match="at 60 Gauss points"):
        model = pf.train(pf.datasets.load_path([30]), steps=1, loss="residual", network=TINY)
    assert model.report["masked_points"] == {"training": 60}


def test_minutes_and_the_progress_bar(capsys):
    model = pf.train(bars(), minutes=0.005, network=TINY, progress=True)
    assert model.report["seconds"] >= 0.3
    assert "100%" in capsys.readouterr().err
    pf.train(bars(), steps=1, network=TINY)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minutes": 1, "steps": 1}, "not both"),
        ({"minutes": -1}, "positive"),
        ({"loss": "labels"}, "unknown loss"),
        ({"recipe": "best"}, "unknown recipe"),
        ({"network": "transformer"}, "unknown network"),
        ({"network": nn.Conv2d(2, 3, 1)}, r"must map \[2, 2, 8, 8\] to \[2, 1, 8, 8\]"),
        ({"network": nn.Identity()}, "no weights"),
        ({"resume": True}, "no checkpoint"),
        ({"device": "abacus"}, "not available"),
        ({"recipe": replace(RECIPES["default"], split=(0.8, 0.1, 0.1))}, "too few"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(pf.InputError, match=message):
        pf.train(bars(), **options)
