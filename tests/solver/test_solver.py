"""One set-up for many solves, and how a long solve behaves."""

import copy
import os
import pickle
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import torch
from helpers import relative_error
from test_aggregation import cell, grains, pulled

import pixelfem as pf
from pixelfem import Boundary
from pixelfem._utils import progress
from pixelfem.solver import exact, memory
from pixelfem.solver.preconditioners import aggregation

pytestmark = pytest.mark.filterwarnings("ignore:.*nothing holds")


@pytest.fixture
def set_ups(monkeypatch):
    """A list that gets a word for each hierarchy and each search for loose parts."""
    seen, build, anchor = [], aggregation.Aggregation.__init__, exact.anchor
    monkeypatch.setattr(aggregation.Aggregation, "__init__", lambda *given: seen.append("hierarchy") or build(*given))
    monkeypatch.setattr(exact, "anchor", lambda problem: seen.append("anchor") or anchor(problem))
    return seen


@pytest.mark.parametrize("law", [pf.Diffusion, pf.LinearElastic, pf.NeoHookean])
@pytest.mark.parametrize("cells", [(12, 15), (6, 7, 8)], ids=str)
def test_it_solves_what_a_new_problem_would(law, cells):
    problem = pulled(law, grains(cells, 0.1))
    solver = pf.Solver(problem)
    load, values = 1e-3 * torch.randn(3, *problem.load.shape[1:]).double(), 0.01 * torch.randn_like(problem.values)
    for given in ({}, {"load": load}, {"values": values}, {"load": load[:1], "values": values}):
        fresh = pf.Problem(problem.material, problem.fixed, **{"values": problem.values, **given})
        assert relative_error(solver.solve(**given).u, pf.solve(fresh).u) < 1e-6


def test_one_set_up_serves_loads_gradients_and_estimates(set_ups):
    young = grains((8, 9, 10), 0).requires_grad_()
    solver = pf.Solver(pulled(pf.LinearElastic, young))
    first = solver.solve()
    values = (solver.problem.values * torch.tensor([2.0, -3.0]).view(2, 1, 1, 1, 1)).requires_grad_()
    batch = solver.solve(values=values)
    batch.stored_energy.sum().backward()
    assert batch.error_estimate.max() < 1e-7
    assert torch.equal(batch.floating[0], first.floating[0])
    assert set_ups == ["anchor", "hierarchy"]
    # The energy is of degree one in the modulus, and of degree two in the values.
    total = 13 * float(first.stored_energy.detach())
    assert float((young.grad * young.detach()).sum()) == pytest.approx(total, rel=1e-6)
    assert float((values.grad * values.detach()).sum()) == pytest.approx(2 * total, rel=1e-6)


def test_a_plain_solve_shares_its_set_up_with_the_adjoint(set_ups):
    pf.solve(pulled(pf.Diffusion, grains((8, 9, 10), 0.1).requires_grad_())).u.square().sum().backward()
    assert set_ups == ["anchor", "hierarchy"]


@pytest.mark.parametrize("periodic", [False, True])
def test_the_load_cases_of_a_stiffness_share_a_set_up(set_ups, periodic):
    pf.effective(pf.LinearElastic.from_young(grains((6, 7, 8), 0.1), 0.3), periodic=periodic)
    assert set_ups == ["anchor", "hierarchy"]


@pytest.mark.parametrize("is_held", [False, True])
def test_other_mean_gradients(is_held):
    modulus, held = grains((6, 7, 8), 0.1), [Boundary((0, 0, 0), value=3)] * is_held
    gradients = torch.tensor([[1.0, 0, 0], [0.5, -2, 1]])
    fresh = pf.Problem(pf.Diffusion(modulus), periodic=pf.Periodic(gradients), boundaries=held)
    solution = pf.Solver(cell(pf.Diffusion, modulus, boundaries=held)).solve(gradient=gradients)
    assert relative_error(solution.flux, pf.solve(fresh).flux) < 1e-6


def test_a_load_on_a_loose_part_is_judged_anew():
    conductivity = torch.ones(1, 3, 3, 9).double()
    conductivity[..., 4] = 0
    solver = pf.Solver(pf.Problem(pf.Diffusion(conductivity), boundaries=[Boundary("left", value=1)]))
    assert not solver.solve().u[..., 5:].any()
    load = torch.zeros_like(solver.problem.values)
    load[..., -1] = 1
    with pytest.raises(pf.InputError, match="island that nothing anchors"):
        solver.solve(load)
    load[..., 5] = -1
    with pytest.warns(pf.PixelfemWarning, match="balance"):
        assert solver.solve(load).u[..., -1].min() > 1
    assert not solver.solve().u[..., 5:].any()


def test_flows_balance_a_new_load():
    sides = [Boundary("left", value=0), Boundary("right", flux=5)]
    solver = pf.Solver(pf.Problem(pf.Diffusion(1.0), shape=(4, 4, 4), boundaries=sides))
    flow = solver.solve(torch.ones(1, 1, 4, 4, 4)).flow
    assert (float(flow["left"]), float(flow["right"])) == pytest.approx((-64, 0))


def test_a_problems_own_coefficients_that_change_in_place_give_the_new_answer():
    solver = pf.Solver(problem := pulled(pf.Diffusion, grains((6, 7, 8), 0.1)))
    solver.solve()
    conductivity = problem.material.conductivity
    conductivity.mul_(1 + 4 * torch.rand_like(conductivity))
    assert relative_error(solver.solve().u, pf.solve(pulled(pf.Diffusion, conductivity)).u) < 1e-6


def test_a_guess_saves_iterations():
    solver = pf.Solver(pulled(pf.LinearElastic, grains((8, 9, 10), 0.1)))
    first = solver.solve()
    assert solver.solve(values=1.0001 * solver.problem.values, guess=first).iterations <= first.iterations * 2 // 3


def test_copies_carry_no_hierarchy_and_still_work():
    solver = pf.Solver(pulled(pf.Diffusion, grains((6, 7, 8), 0.1)), method="aggregation", max_iterations=2)
    solution = solver.solve(on_failure="return")
    assert pickle.loads(pickle.dumps(solution)).error_estimate == solution.error_estimate > 0
    assert copy.deepcopy(solver).solve(on_failure="return").status == [pf.Status.STALLED]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"load": torch.zeros(4, 4)}, r"load has shape \[4, 4\], but the problem needs \[B or 1, 1, 4, 4\]"),
        ({"values": torch.full((1, 1, 4, 4), torch.nan)}, "values has a NaN"),
        ({"load": torch.zeros(2, 1, 4, 4), "values": torch.zeros(3, 1, 4, 4)}, "load has 2, values has 3"),
        ({"gradient": (1, 0)}, "only a periodic problem"),
    ],
)
def test_fields_that_do_not_fit(given, message):
    with pytest.raises(pf.InputError, match=message):
        pf.Solver(pulled(pf.Diffusion, torch.ones(1, 3, 3))).solve(**given)


@pytest.mark.parametrize(
    ("values", "remedy"), [(0, "shrink it to 50 x 50 x 100 nodes, which would fit"), ([0] * 100, "Solve 2 at a time")]
)
def test_a_solve_that_would_not_fit_is_refused_with_what_would(monkeypatch, values, remedy):
    shape = (100, 100, 200) if values == 0 else (50, 50, 50)
    problem = pf.Problem(pf.Diffusion(1.0), shape=shape, boundaries=[Boundary("left", value=0)])
    monkeypatch.setattr(memory, "available_memory", lambda: 25.1e6)
    with pytest.raises(pf.InputError, match=remedy):
        pf.solve(problem) if values == 0 else pf.Solver(problem).solve(
            values=problem.values.expand(100, -1, -1, -1, -1)
        )


def test_a_long_solve_reports_how_far_it_is(monkeypatch):
    shares = []

    class Bar(progress.tqdm):
        def update(self, count=1):
            self.n += count
            shares.append(self.n)

    monkeypatch.setattr(progress, "tqdm", Bar)
    monkeypatch.setattr(aggregation, "UNKNOWNS_WORTH_A_BAR", 0)
    monkeypatch.setattr(aggregation, "_WORK_ON_CPU", 1)
    iterations = int(pf.solve(pulled(pf.Diffusion, grains((12, 12, 12), 0.1))).iterations)
    assert shares[-1] == 100
    assert 35 < shares[iterations // 2 - 1] < 70


@pytest.mark.parametrize("method", ["aggregation", "geometric"])
def test_a_signal_stops_a_solve_inside_native_code(monkeypatch, method):
    """The cycle never meets a tolerance of zero, and nothing returns to Python on the way."""

    def interrupt(*_):
        raise KeyboardInterrupt

    advance = aggregation.Hierarchy._advance
    monkeypatch.setattr(aggregation.Hierarchy, "_advance", lambda *arguments: advance(*arguments[:-1], 10**9))
    anchoring = exact.anchor(pulled(pf.LinearElastic, 10 ** (9 * torch.rand(1, 200, 200).double())))
    tangent = exact.Tangent(anchoring.problem, anchoring.problem.zero_guess(), anchoring.robin)
    solver, rhs = exact.LinearSolver(method, 10**9), torch.randn_like(tangent.state) * anchoring.problem.free
    before = signal.signal(signal.SIGUSR1, interrupt)
    timer = threading.Timer(0.4, os.kill, (os.getpid(), signal.SIGUSR1))
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            timer.start()
            solver(tangent, rhs, torch.zeros(1).double())
    finally:
        timer.cancel()
        timer.join()
        signal.signal(signal.SIGUSR1, before)
    assert "interrupted" in str(caught.value.__context__)


@pytest.mark.full_size
def test_a_solve_on_a_device_takes_few_launches_and_host_reads():
    code = """
import pretend_device, torch, pixelfem as pf
from test_aggregation import grains, pulled
device = pretend_device.install()
pf.ops.library.has_kernels = pf.ops.forms.has_kernels = lambda device: True
for law, cells in ((pf.Diffusion, (40, 50)), (pf.LinearElastic, (12, 13, 14))):
    problem = pulled(law, grains(cells, 1e-3))
    on_device = problem.to(device)
    pretend_device.EVENTS.clear()
    solution = pf.solve(on_device)
    counts = dict(pretend_device.EVENTS)
    print(counts)
    assert solution.method == ["aggregation"]
    assert counts["launches"] < 500 and counts["host reads"] < 40
    assert torch.allclose(solution.u.cpu(), pf.solve(problem, method="aggregation").u)
"""
    tests = Path(__file__).parent
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tests), str(tests.parent)])}
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
