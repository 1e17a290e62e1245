"""Families: what they accept, what their models answer, and how those are stored and trained further."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from cases import same_weights

import pixelfem as pf
from pixelfem import Boundary
from pixelfem.nn import preconditioning
from pixelfem.solver import exact
from pixelfem.training import families
from pixelfem.training.trainer import Trainer

FIXTURES = Path(__file__).parents[1] / "fixtures"
FEW = pf.nn.Recipe(batch_size=8)
pytestmark = pytest.mark.usefixtures("short_accounts")


def train(family, steps=100, **options):
    return pf.train(family, steps=steps, **{"recipe": FEW, "progress": False} | options)


def bar(cold, heat, conductivity):
    ends = [Boundary("left", value=cold), Boundary("right", flux=heat)]
    return pf.Problem(pf.Diffusion(conductivity), shape=(3, 9), boundaries=ends)


BARS = pf.Family(bar, cold=(280, 320), heat=(0.01, 0.02), conductivity=(1, 10))
HEATED = pf.Family(lambda heat: bar(0, heat, 1), heat=(1, 2))


def rise(cold, heat, conductivity):
    return (heat / conductivity)[:, None, None, None] * torch.arange(9).expand(3, 9)


@pytest.fixture(scope="module")
def model():
    return train(BARS, 250)


def error(model, family, count=8):
    parameters = family.sample(count)
    return float(pf.solve(family(**parameters)).error_of(model.field(**parameters), relative=True).mean())


def test_a_small_rise_beside_a_large_varying_offset_has_its_closed_form(model):
    parameters = BARS.sample(32)
    found, right = model.field(**parameters) - parameters["cold"][:, None, None, None], rise(**parameters)
    assert ((found - right).abs().amax((1, 2, 3)) / right.amax((1, 2, 3))).mean() < 5e-3
    assert not found[..., 0].any()
    assert (found.dtype, found.requires_grad) == (torch.float64, False)


def test_the_gradient_is_the_closed_forms_and_smooth(model):
    parameters = {name: column.requires_grad_() for name, column in BARS.sample(3).items()}
    found = torch.autograd.grad(model.field(**parameters)[..., 0, -1].sum(), [*parameters.values()])
    _, heat, conductivity = parameters.values()
    torch.testing.assert_close(found[0], torch.ones_like(heat), rtol=1e-4, atol=0)
    torch.testing.assert_close(found[1:], (8 / conductivity, -8 * heat / conductivity**2), rtol=0.05, atol=0)

    def field(*columns):
        return model.field(**dict(zip(parameters, columns, strict=True)))

    assert torch.autograd.gradcheck(field, [*parameters.values()], eps=1e-5, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(field, [*parameters.values()], eps=1e-5, fast_mode=True)
    with torch.no_grad():
        torch.testing.assert_close(torch.vmap(field)(*parameters.values())[:, 0], field(*parameters.values()))


def test_field_builds_no_problem_and_takes_numbers_lists_and_any_float(model, monkeypatch):
    monkeypatch.setattr(pf.Problem, "__init__", None)
    u = model.field(cold=300, heat=torch.tensor([0.01, 0.02]), conductivity=[1, 10])
    torch.testing.assert_close(u[1:], model.field(conductivity=10.0, cold=torch.tensor(300), heat=0.02))
    assert model.field(cold=300, heat=torch.zeros(0), conductivity=2).shape == (0, 1, 3, 9)


def test_a_parameter_outside_its_range_warns_and_predict_names_the_cause(model):
    parameters = {"cold": 300, "heat": [0.015, 0.3], "conductivity": 2}
    with pytest.warns(pf.PixelfemWarning, match="heat is outside its range, 0.01 to 0.02, first in member 1") as caught:
        model.field(**parameters)
    assert caught[0].filename == __file__
    with pytest.warns(pf.PixelfemWarning, match="outside its range|do not trust") as caught:
        assert model.predict(BARS(**parameters)).status == [pf.Status.PREDICTED, pf.Status.OUT_OF_RANGE]
    assert [warning.filename for warning in caught] == [__file__] * 2


def test_predict_gives_flows_and_keeps_track_of_its_members(model):
    problem = BARS(**(parameters := BARS.sample(4)))
    solution = model.predict(pf.Problem.concatenate([problem[3], problem[:3]]), check=False)
    torch.testing.assert_close(solution.u, model.field(**parameters).roll(1, 0))
    torch.testing.assert_close(solution.flow["left"][:, 0], -2 * parameters["heat"].roll(1), rtol=0.03, atol=0)
    assert model.predict(problem, tol=1e-9).error_estimate.max() <= 1e-9
    mixed = pf.Problem.concatenate([problem, bar(**parameters)])
    with pytest.raises(pf.InputError, match=r"family\(cold=..., heat=..., conductivity=...\)"):
        model.predict(mixed)


def test_the_account_tells_the_true_error(capsys):
    model = train(BARS, 40, progress=None)
    facts, parameters = model.report["family"], BARS.sample(256)
    errors = model.field(**parameters) - parameters["cold"][:, None, None, None] - (right := rise(**parameters))
    true = (errors.square().mean((1, 2, 3)).sqrt() / right.amax((1, 2, 3))).mean()
    assert 0.4 < facts["error"] / true < 2.5
    assert facts["seconds_of_training"] > model.report["seconds"]
    assert f"estimated relative error is {facts['error']:.1e}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("solving", "queries", "words"), [(2.0, 27, "paid for itself after 27 queries"), (0.25, None, "never pays")]
)
def test_the_account_tells_when_training_pays(model, monkeypatch, solving, queries, words):
    """On a clock by which four answers take half a second. Each then saves 3/8 s on a solve, or nothing."""
    monkeypatch.setattr(families, "timed", lambda work, _: (work(), solving if work.func is pf.solve else 0.5))
    facts = families.account(model, families.Members.for_training(BARS, 0), seconds=10)
    assert (facts["seconds_per_field"], facts["break_even"]) == (0.125, queries)
    assert words in families.describe_account(facts)


def test_training_solves_nothing(monkeypatch):
    """Each problem gets one cycle in each step, and none comes back."""
    iterations, solve, take_step = [], preconditioning.solve_geometrically, Trainer.take_step

    def counted(*arguments):
        iterations.extend((found := solve(*arguments)).iterations.tolist())
        return found

    def without_solvers(trainer):
        with monkeypatch.context() as patch:
            patch.setattr(exact.LinearSolver, "__init__", None)
            patch.setattr(preconditioning, "solve_geometrically", counted)
            return take_step(trainer)

    monkeypatch.setattr(Trainer, "take_step", without_solvers)
    train(BARS, 5)
    assert iterations == [1] * 40


CELLS = (torch.arange(12, dtype=torch.float64) + 0.5) / 12


def disc(x, radius=0.3):
    """From 1 inside to 0 outside, [B, 12, 12]."""
    distance = (CELLS - x[:, None, None]).hypot(CELLS[:, None] - 0.5)
    return ((radius - distance) * 12 + 0.5).clamp(0, 1)


def pulled(material, a, **options):
    across = dict.fromkeys(["uy", "uz"][: len(options.get("shape", "HW")) - 1], 0)
    ends = [Boundary("left", ux=0, **across), Boundary("right", ux=a / 5, **across)]
    return pf.Problem(material, boundaries=ends, spacing=1 / 12, **options)


def stiffening(f, mu):
    j, squares = f[..., 0, 0] * f[..., 1, 1] - f[..., 0, 1] * f[..., 1, 0], f.square().sum((-1, -2)) - 2
    return mu / 2 * (squares - 2 * j.log() + squares**2) + mu * (j - 1) ** 2


def young(b):
    return 1 + 4 * b[:, None, None] * disc(0.5 + 0 * b)


def heated(material, a, **options):
    return pf.Problem(material, boundaries=[Boundary("left", value=0), Boundary("right", value=a)], **options)


KINDS = {
    "neo-hookean": lambda a, b: pulled(pf.NeoHookean.from_young(young(b), 0.3), a),
    "own law": lambda a, b: pulled(pf.Hyperelastic(stiffening, mu=young(b)[:, ::3, ::3]), a / 3),
    "enhanced and warm": lambda a, b: pulled(
        pf.LinearElastic.from_young(young(b), 0.45), a, element="enhanced", thermal_strain=(b / 10)[:, None, None]
    ),
    "anisotropic": lambda a, b: heated(pf.AnisotropicDiffusion(young(b), 1.0, (b / 2)[:, None, None]), a),
    "convection": lambda a, b: pf.Problem(
        pf.Diffusion(1.0), shape=(12, 12), source=0.1, boundaries=[Boundary("top", convection=(a, b))]
    ),
    "periodic": lambda a, b: pf.Problem(pf.Diffusion(young(b)), periodic=pf.Periodic(torch.stack([a, b], 1))),
    "moving inclusion": lambda a, b: heated(pf.Diffusion(1 + 4 * disc(b)), a),
    "float32": lambda a, b: heated(pf.Diffusion(young(b).float()), a.float()),
    "volume": lambda a, b: pulled(pf.LinearElastic.from_young(1.0, b / 3), a, shape=(4, 4, 6)),
    "neo-hookean volume": lambda a, b: pulled(pf.NeoHookean.from_young(1.0, b / 3), a / 2, shape=(4, 4, 6)),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.full_size
def test_every_kind_of_problem_is_learned(kind):
    family = pf.Family(KINDS[kind], a=(0.5, 1), b=(0.3, 0.7))
    model = train(family, 70, recipe=pf.nn.Recipe(batch_size=4))
    assert error(model, family) < (1e-2 if "moving" in kind else 3e-3)
    problem, u = family(**family.sample(3)), model.field(**family.sample(3))
    torch.testing.assert_close(u, problem.constrain(u), rtol=0, atol=4 * torch.finfo(u.dtype).eps * float(u.max()))


@pytest.mark.filterwarnings("ignore:.*without supports")
def test_a_body_without_supports_is_centred_as_the_exact_solver_does():
    def build(a):
        ends = [Boundary("left", traction=(-a, 0)), Boundary("right", traction=(a, 0))]
        return pf.Problem(pf.LinearElastic(1.0, 1.0), shape=(5, 7), boundaries=ends)

    family = pf.Family(build, a=(1, 2))
    assert error(train(family, 60, recipe=pf.nn.Recipe(batch_size=2)), family) < 3e-3


@pytest.mark.filterwarnings("ignore:.*nothing holds")
def test_an_island_is_zero_and_a_part_that_slides_is_pinned_as_the_exact_solver_does():
    image = torch.ones(4, 9, dtype=torch.float64)
    image[:, 6] = 0

    def build(a):
        ends = [Boundary("left", ux=1 + a), Boundary(((6, 0), (6, 4)), ux=1 + 2 * a)]
        return pf.Problem(pf.LinearElastic(image, image), boundaries=ends)

    family = pf.Family(build, a=(1, 2))
    model, problem = train(family, 60, recipe=pf.nn.Recipe(batch_size=2)), family(a=1.5)
    assert error(model, family) < 3e-3
    assert not (u := model.field(a=1.5))[..., 7:].any()
    assert torch.equal(u[problem.fixed], problem.values[problem.fixed])
    assert len(model.predict(problem[[0, 0]]).status) == 2


def test_a_conductivity_over_four_decades_is_as_right_at_either_end():
    model = train(pf.Family(lambda heat, k: bar(0, heat, k), heat=(1, 2), k=(0.1, 1000)), 60)
    k = torch.tensor([0.1, 3, 1000], dtype=torch.float64)
    torch.testing.assert_close(model.field(heat=1.5, k=k)[:, 0, 0, -1], 12 / k, rtol=2e-3, atol=0)


def test_compression_keeps_a_small_drop_beside_a_large_rise():
    def build(heat, cooling):
        ends = [Boundary("left", flux=heat), Boundary("right", convection=(cooling, 300))]
        return pf.Problem(pf.Diffusion(100.0), shape=(3, 9), spacing=1e-3, boundaries=ends)

    ends = train(pf.Family(build, heat=(100, 1000), cooling=(10, 1000)), 80).field(heat=500, cooling=20)[0, 0, 0, ::8]
    assert float(ends[1]) == pytest.approx(325, abs=0.05)
    assert float(ends[0] - ends[1]) == pytest.approx(0.04, rel=0.05)


def test_a_hole_may_move_and_cut_a_held_side():
    def build(a, b):
        notch = disc(b - 0.1, 0.2) < 0.5
        ends = [Boundary("left", value=a), Boundary("right", value=0)]
        return pf.Problem(pf.Diffusion(notch.double()), boundaries=ends)

    family = pf.Family(build, a=(0.5, 1), b=(0.1, 0.5))
    model, parameters = train(family, 150), family.sample(16)
    problem = family(**parameters)
    assert problem.fixed.sum((1, 2, 3)).unique().numel() > 1
    assert torch.equal(model.field(**parameters)[problem.fixed], problem.values[problem.fixed])
    assert error(model, family) < 1e-2


@pytest.mark.parametrize(
    ("value", "tolerance"),
    [
        (lambda a, b: a, 0),
        (lambda a, b: 273.15 + 0.3 * b, 0),
        (lambda a, b: a * b, 1e-14),
        (lambda a, b: a * b.cos(), 1e-13),
        (lambda a, b: lambda x, y: a[:, None, None] * (y / 3).sin(), 1e-14),
    ],
)
def test_prescribed_values_hold_without_any_training(value, tolerance):
    family = pf.Family(lambda a, b, k: bar(value(a, b), 1.0, k), a=(-1, 2), b=(0, 3), k=(1, 2))
    problem, u = family(**family.sample(50)), train(family, 0).field(**family.sample(50))
    assert (u - problem.values)[problem.fixed].abs().max() <= tolerance * 2


def test_values_with_a_kink_warn_and_are_exact_in_predict():
    family = pf.Family(lambda a: bar(a.abs(), 1.0, 1.0), a=(-1, 2))
    with pytest.warns(pf.PixelfemWarning, match="no polynomial") as caught:
        model = train(family, 0)
    assert caught[0].filename == __file__
    assert model.predict(family(a=-0.01), check=False).u[0, 0, 0, 0] == 0.01


def test_it_loads_without_build_and_from_a_checkpoint(tmp_path):
    model, parameters = train(BARS, 20, checkpoint=tmp_path / "run"), BARS.sample(3)
    model.save(tmp_path / "model")
    loaded = pf.load_model(tmp_path / "model")
    assert torch.equal(loaded.field(**parameters), model.field(**parameters))
    assert (loaded.ranges, loaded.report["family"]) == (BARS.ranges, model.report["family"])
    torch.testing.assert_close(
        pf.load_model(tmp_path / "run").field(**parameters), loaded.field(**parameters), rtol=0, atol=0.01
    )


def test_format_version_2_opens():
    model, parameters = pf.load_model(FIXTURES / "bayesian-family-v2.safetensors"), BARS.sample(8)
    found = model.field(**parameters) - parameters["cold"][:, None, None, None]
    torch.testing.assert_close(found, rise(**parameters), rtol=0, atol=5e-4)
    assert model.predict(BARS(**parameters), samples=4, check=False).spread.scaled is not None


def test_a_version_2_checkpoint_resumes(tmp_path):
    (tmp_path / "run").write_bytes((FIXTURES / "checkpoint-v2.safetensors").read_bytes())
    assert error(train(HEATED, 40, seed=0, checkpoint=tmp_path / "run", resume=True), HEATED) < 1e-3


@pytest.mark.parametrize("bayes", [False, True])
@pytest.mark.full_size
def test_a_run_resumes_to_the_same_weights(tmp_path, bayes):
    train(BARS, 12, checkpoint=tmp_path / "run", bayes=bayes)
    resumed = train(BARS, 24, checkpoint=tmp_path / "run", resume=True, bayes=bayes)
    assert same_weights(resumed, train(BARS, 24, bayes=bayes))


def test_a_model_goes_on_learning_its_own_family_only():
    rough = train(BARS, 25)
    assert train(BARS, 0, start=rough).report["family"]["error"] == pytest.approx(rough.report["family"]["error"], 0.05)
    assert train(BARS, 150, start=rough).report["family"]["error"] < rough.report["family"]["error"] / 2
    with pytest.raises(pf.InputError, match="another family"):
        train(pf.Family(bar, cold=(0, 1), heat=(0, 1), conductivity=(1, 10)), start=rough)
    with pytest.raises(pf.InputError, match="another family"):
        train(pf.Family(lambda cold, **others: bar(2 * cold, **others), **BARS.ranges), start=rough, bayes=True)
    with pytest.raises(pf.InputError, match=r"pass that pixelfem\.Family"):
        train(BARS(**BARS.sample(2)), start=rough)


def test_another_network_may_learn_the_members():
    model = train(BARS, 1, start="diffusion")
    assert model.predict(BARS(**BARS.sample(2))).converged.all()
    with pytest.raises(pf.InputError, match="only a model of a"):
        model.field(**BARS.sample(2))


def test_a_bayesian_family_keeps_its_means_and_covers_its_errors():
    family = pf.Family(KINDS["moving inclusion"], a=(0.5, 1), b=(0.3, 0.7))
    plain, parameters = train(family, 80), family.sample(32)
    model, problem = train(family, 30, start=plain, bayes=True), family(**parameters)
    torch.testing.assert_close(model.field(**parameters), plain.field(**parameters))
    solution, exact = model.predict(problem, check=False), pf.solve(problem).u
    for u, std in ((solution.u, solution.std), (model.field(**parameters), model.field_std(**parameters))):
        errors = (u - exact)[problem.free].abs()
        assert 0.88 <= (errors <= 2 * std[problem.free]).double().mean() <= 0.995
        assert std[problem.free].mean() <= 3 * errors.square().mean().sqrt()
        assert not std[problem.fixed].any()


@pytest.mark.full_size
def test_two_processes_take_the_steps_of_one(tmp_path):
    script = f"""
import sys; sys.path[:0] = {[str(Path(__file__).parent), str(Path(__file__).parents[1])]!r}
from test_families import *
train(BARS, 8, recipe=pf.nn.Recipe(batch_size=5)).save({str(tmp_path / "model")!r})
"""
    (tmp_path / "run.py").write_text(script)
    launcher = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    run = subprocess.run([*launcher, "--nproc-per-node=2", tmp_path / "run.py"], capture_output=True, timeout=300)
    assert run.returncode == 0, run.stderr.decode()
    shared, alone = pf.load_model(tmp_path / "model"), train(BARS, 8, recipe=pf.nn.Recipe(batch_size=5))
    assert shared.report["processes"] == 2
    torch.testing.assert_close(*(one.field(**BARS.sample(4)) for one in (shared, alone)), rtol=0, atol=1e-5)


def moving_support(a):
    fixed = torch.zeros(len(a), 1, 3, 9, dtype=torch.bool)
    fixed[torch.arange(len(a)), 0, 0, (8 * a).long()] = True
    return pf.Problem(pf.Diffusion(1.0), fixed, 0.0 * fixed.double(), source=1)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda _: pf.Family(bar), "1 to 64 parameters"),
        (lambda _: pf.Family(3, a=(0, 1)), "pass a function"),
        (lambda _: pf.Family(bar, cold=(0, 1)), "does not fit the ranges"),
        (lambda _: pf.Family(moving_support, a=1), "pass two numbers"),
        (lambda _: pf.Family(moving_support, a=(1, 1)), "lower one first"),
        (lambda _: pf.Family(moving_support, a=(0, float("inf"))), "finite"),
        (lambda _: pf.Family(lambda a: a, a=(0, 1))(a=1), "build returned a Tensor"),
        (lambda _: pf.Family(lambda a: bar(1, 1, 1), a=(0, 1))(a=[0, 1]), "got 2 members and returned 1"),
        (lambda _: train(pf.Family(moving_support, a=(0, 1))), "some members prescribe a value at"),
        (lambda _: train(BARS, recipe="paper"), "its own loss and optimiser"),
        (lambda _: train(BARS, bayes=pf.bayes.Bayes(cold=True)), "no cold start"),
        (lambda _: train([BARS, BARS]), "one pixelfem.Family"),
        (lambda model: model.field(cold=300, heat=0.01, k=1), "conductivity is missing, and k is unknown"),
        (lambda model: model.field(cold=300, heat=float("nan"), conductivity=1), "heat has a NaN"),
        (lambda model: model.field(cold=[[300]], heat=0.01, conductivity=1), r"cold has shape \[1, 1\]"),
        (lambda model: model.field(cold=[300] * 2, heat=[0.01] * 3, conductivity=1), "batch sizes differ"),
        (lambda model: model.predict(BARS), r"call a family with its parameters"),
        (lambda _: pf.solve(BARS), r"call a family with its parameters"),
    ],
)
def test_mistakes_are_named(model, attempt, message):
    with pytest.raises(pf.InputError, match=message):
        attempt(model)
