"""pixelfem as a guest in someone's torch program: it works under any setting, and changes none."""

import pickle
import subprocess
import sys
from pathlib import Path

import public_calls
import pytest
import torch
from cases import TINY, Hooked, bars, same_weights
from helpers import relative_error, run_program
from torch.autograd import forward_ad
from torch.utils.data import ConcatDataset, DataLoader, Subset, SubsetRandomSampler

import pixelfem as pf
from pixelfem import Boundary
from pixelfem._utils import limits


@pytest.mark.full_size
@pytest.mark.parametrize("setting", [name for name in public_calls.SETTINGS if name.startswith("pretend")])
def test_every_public_call_on_a_pretend_device(setting, tmp_path):
    run = subprocess.run([sys.executable, public_calls.__file__, setting, tmp_path], capture_output=True, text=True)
    assert run.stdout.strip() == "all agree", run.stdout + run.stderr


@pytest.mark.filterwarnings("ignore::pixelfem.errors.PixelfemWarning")
@pytest.mark.parametrize("setting", [name for name in public_calls.SETTINGS if not name.startswith("pretend")])
@pytest.mark.full_size
def test_every_public_call_under_a_setting(setting, tmp_path):
    assert not "\n".join(public_calls.failures(setting, tmp_path))


@pytest.mark.full_size
def test_the_pretend_device_refuses_what_a_gpu_does():
    code = """
import pretend_device, pytest, torch
device = pretend_device.install()
pretend_device.State.has_float64 = False
x = torch.ones(3, device=device)
assert (x * torch.tensor(2.0)).cpu().tolist() == [2, 2, 2]
for call in (lambda: x + torch.ones(3), x.numpy, x.double, lambda: torch.ones(3)[x.long()]):
    pytest.raises((RuntimeError, TypeError), call)
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parent).returncode == 0


def precision_flags():
    backends = torch.backends
    parts = backends.cudnn.conv, backends.cudnn.rnn, backends.cuda.matmul, backends.mkldnn.conv, backends.mkldnn.matmul
    return [backends.cudnn.allow_tf32, torch.get_float32_matmul_precision(), *(part.fp32_precision for part in parts)]


@pytest.mark.parametrize("precision", ["highest", "high", "medium"])
def test_networks_run_without_tf32_and_the_flags_come_back(precision):
    seen = set()

    def watch(step, output):
        seen.update(precision_flags())
        return output

    torch.set_float32_matmul_precision(precision)
    try:
        before = precision_flags()
        pf.train(bars(), steps=2, network=Hooked(watch), bayes=True).predict(bars(), samples=2, check=False)
        assert precision_flags() == before
    finally:
        torch.set_float32_matmul_precision("highest")
    assert "highest" in seen
    assert not seen & {True, "tf32", "bf16"}


def test_the_generator_and_the_validation_flags_stay_as_they_were(monkeypatch):
    pyro = pf.bayes.import_pyro()
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    monkeypatch.setattr(torch.cuda, "manual_seed_all", lambda seed: pytest.fail("every GPU was seeded"))
    state = torch.get_rng_state()
    pf.train(bars(), steps=3, network=TINY, bayes=True).predict(bars(), samples=2, check=False)
    pf.load_model("diffusion-bayes").predict(bars(), samples=2)
    assert torch.equal(torch.get_rng_state(), state)
    assert (torch.distributions.Distribution._validate_args, pyro.distributions.is_validation_enabled()) == (
        False,
        True,
    )


def compiled(function, **options):
    torch.compiler.reset()
    return torch.compile(function, backend="aot_eager", **options)


@pytest.mark.full_size
def test_a_problem_built_in_a_compiled_function_is_the_same():
    def residual(k):
        boundaries = [Boundary("left", value=1), Boundary((0, 2), value=3), Boundary(((4, 0), (4, 3)), flux=2.0)]
        problem = pf.Problem(pf.Diffusion(k), boundaries=[*boundaries, Boundary("top", convection=(1, 5))])
        return pf.residual(torch.zeros(1, 1, 5, 5), problem).square().sum() + pf.solve(problem).u.sum()

    k = (torch.rand(4, 4) + 1).requires_grad_()
    found, expected = compiled(residual)(k), residual(k)
    torch.testing.assert_close([found, torch.autograd.grad(found, k)], [expected, torch.autograd.grad(expected, k)])


@pytest.mark.full_size
def test_a_changing_spacing_does_not_use_up_the_compiler():
    u, k, held = 0.01 * torch.randn(1, 2, 5, 5), torch.ones(4, 4), torch.rand(5, 5) < 0.3

    def energy(u, spacing):
        problem = pf.Problem(pf.NeoHookean(k, k), spacing=spacing, boundaries=[Boundary(held, ux=0)], source=(0, 1))
        return pf.energy(u, problem) + pf.residual(u, problem).square().sum()

    whole = compiled(energy, fullgraph=True)
    for spacing in torch.linspace(0.2, 3, 12).tolist():
        torch.testing.assert_close(whole(u, spacing), energy(u, spacing))


@pytest.mark.parametrize("backend", ["eager", "aot_eager"])
def test_forward_mode_compiles(backend):
    u, v, k = 0.05 * torch.randn(1, 2, 4, 4), torch.randn(1, 2, 4, 4), torch.ones(1, 3, 3)

    def residual(field):
        return torch.ops.pixelfem.neo_hookean_residual(field, k, k, 1.0) + field

    def by_duals(u, v):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(residual(forward_ad.make_dual(u, v))).tangent

    for function in (by_duals, lambda u, v: torch.func.jvp(residual, (u,), (v,))[1]):
        torch.compiler.reset()
        found = torch.compile(function, backend=backend, fullgraph=True)(u, v)
        torch.testing.assert_close(found, torch.ops.pixelfem.neo_hookean_tangent(u, v, k, k, 1.0) + v)


def test_a_compiled_network_is_saved_under_its_plain_names(tmp_path):
    def network():
        return torch.nn.Sequential(torch.nn.Conv2d(2, 1, 3, padding=1))

    model = pf.train(bars(), steps=2, network=compiled(network()), checkpoint=tmp_path / "run")
    model.save(tmp_path / "model")
    for module in (network(), compiled(network())):
        loaded = pf.load_model(tmp_path / "model", network=module)
        torch.testing.assert_close(*(one.predict(bars(), check=False).u for one in (loaded, model)))
    resumed = pf.train(bars(), steps=4, network=compiled(network()), checkpoint=tmp_path / "run", resume=True)
    assert resumed.report["steps"] == 4


def test_subsets_and_loaders_train_as_their_problems_do():
    dataset, rows = pf.datasets.shapes(shape=(12, 12), count=20), [2, 3, 7, 11]
    options = {"steps": 3, "recipe": pf.nn.Recipe(batch_size=2)}
    expected = pf.train(dataset[rows], **options)
    halves = ConcatDataset([Subset(dataset, rows[:2]), Subset(dataset, rows[2:])])
    for source in (Subset(dataset, rows), halves, DataLoader(dataset, sampler=SubsetRandomSampler(rows))):
        assert same_weights(pf.train(source, **options), expected)
    assert same_weights(pf.train(DataLoader(Subset(dataset, rows), 2, shuffle=True), steps=3), expected)
    assert pf.nn.input_channels(dataset) == pf.nn.input_channels(DataLoader(dataset, 4)) == 2
    assert [len(one) for one in expected.stream(DataLoader(dataset, 8), check=False)] == [8, 8, 4]
    with pytest.raises(pf.InputError, match=r"must be a pixelfem\.Problem"):
        pf.train(torch.utils.data.TensorDataset(torch.ones(3)), steps=1)


def test_problems_with_other_origins_still_train_together():
    here, there = (
        pf.Problem(pf.Diffusion(1.0), shape=(8, 8), origin=(x, 0), boundaries=[Boundary("left", value=x)])
        for x in (0, 5)
    )
    assert pf.train([here, there], steps=1, network=TINY).report["steps"] == 1


def test_a_material_takes_a_networks_image():
    image = torch.rand(3, 1, 4, 5) + 1
    assert torch.equal(pf.Diffusion(image).conductivity, image[:, 0])


@pytest.mark.filterwarnings("ignore::pixelfem.errors.PixelfemWarning")
def test_solutions_pickle():
    problem = bars().to(torch.float32)
    bayesian = pf.load_model("diffusion-bayes").predict(problem, samples=2)
    for solution in (pf.solve(problem), bayesian, bayesian[1]):
        assert torch.equal(pickle.loads(pickle.dumps(solution)).flow["left"], solution.flow["left"])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_jacobians_through_a_solve(monkeypatch, dtype):
    monkeypatch.setattr("pixelfem.autograd._has_compiled_forward_mode", dtype == torch.float32)

    def profile(conductivity):
        boundaries = [Boundary("left", value=0), Boundary("right", flux=1)]
        return pf.solve(pf.Problem(pf.Diffusion(conductivity), boundaries=boundaries), 1e-12).u[0, 0, 0, 1:]

    conductivity = torch.rand(1, 6, dtype=dtype) + 1
    expected = (-torch.ones(6, 6).tril() / conductivity**2)[:, None]
    assert relative_error(torch.func.jacrev(profile)(conductivity), expected) < 1e-6
    assert relative_error(torch.autograd.functional.jacobian(profile, conductivity, vectorize=True), expected) < 1e-6
    assert relative_error(torch.func.grad(lambda k: profile(k)[-1])(conductivity), expected[-1]) < 1e-6
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.func.jacrev(torch.func.jacrev(profile))(conductivity)
    with pytest.raises((RuntimeError, pf.InputError), match="give the Problem a batch"):
        torch.vmap(profile)(conductivity[None])


def test_a_jacobian_of_large_strain_flows_is_that_of_autograd():
    def flows(mu):
        ends = [Boundary("left", ux=0, uy=0), Boundary("right", ux=0.5)]
        return pf.solve(pf.Problem(pf.NeoHookean(1.0, mu), boundaries=ends)).flow["right"]

    mu = torch.rand(2, 3, dtype=torch.float64) + 1
    torch.testing.assert_close(torch.func.jacrev(flows)(mu), torch.autograd.functional.jacobian(flows, mu))


def test_running_out_of_memory_is_one_line(capsys, monkeypatch):
    monkeypatch.setattr(sys.modules["pixelfem.cli.info"], "build_info", lambda: torch.empty(1 << 60, dtype=torch.uint8))
    assert run_program(capsys, "info") == (1, "", "pixelfem: out of memory; use fewer or smaller problems\n")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has control groups")
@pytest.mark.parametrize(
    ("own", "file"),
    [
        ("0::/", "memory.max"),
        ("0::/jobs/17/step", "jobs/17/memory.max"),
        ("5:cpu:/other\n4:memory:/jobs/17", "memory/jobs/17/memory.limit_in_bytes"),
        ("4:blkio,memory:/docker/unseen", "memory/memory.limit_in_bytes"),
    ],
)
def test_a_containers_limit_counts(tmp_path, monkeypatch, own, file):
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / file).write_text("5000000\n")
    (tmp_path / "own").write_text(own + "\n")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    assert limits.available_memory() == 5e6
