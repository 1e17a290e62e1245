"""Every public call, on problems that live on a given device. Each returns numbers to compare with the CPU's.

`python public_calls.py SETTING FOLDER` runs them under one of the `SETTINGS`, and prints those that differ or fail.
"""

import contextlib
import functools
import gc
import pickle
import sys
import tempfile
import traceback
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pretend_device
import torch
from torch import nn

import pixelfem as pf
from pixelfem import Boundary

GRAINS = (np.random.default_rng(0).random((3, 3)) > 0.4).repeat(2, 0).repeat(2, 1)
TINY = pf.nn.Architecture((2,), (16,), (2, 2))


class Calls:
    def __init__(self, device, folder):
        self.device, self.folder = device, Path(folder)

    def field(self, array):
        return torch.from_numpy(np.array(array, dtype=np.float32)).to(self.device)

    def plate(self, conductivity=None):
        boundaries = [
            Boundary("left", value=[300, 301]),
            Boundary(((6, 0), (6, 4)), "heated", flux=lambda x, y: y / 6),
            Boundary("top", convection=(0.1, 299)),
            Boundary((3, 3), "probe"),
        ]
        material = pf.Diffusion(self.field(1 + 9 * GRAINS) if conductivity is None else conductivity)
        return pf.Problem(material, boundaries=boundaries, source=0.01)

    def block(self, law=pf.LinearElastic):
        ends = [Boundary("left", ux=0, uy=0), Boundary("right", force=(0.1, 0.02)), Boundary((3, 6), uy=0.02)]
        return pf.Problem(law(self.field(1 + GRAINS), 1.0), boundaries=ends, source=(0, -1e-3))

    def results(self, solution):
        solution = solution[[0]] if len(solution) > 1 else solution
        names = ["flux"] if solution.problem.components == 1 else ["stress", "strain", "jacobian"]
        found = [getattr(solution, name) for name in ("u", "reactions", "stored_energy", "energy", *names)]
        found += [*solution.flow.values(), solution.floating, solution.converged]
        assert all(one.device == solution.problem.device for one in [*found, solution.error_estimate])
        assert solution.u.dtype == solution.problem.dtype and solution._repr_html_()
        return found

    def call_ops(self):
        u = self.field(np.linspace(0, 0.1, 2 * 7 * 7).reshape(1, 2, 7, 7)).requires_grad_()
        problem = self.block(pf.NeoHookean)
        residual = pf.residual(u, problem, j_range=(0.1, 5))
        return [residual, *torch.autograd.grad(pf.energy(u, problem).sum() + residual.square().sum(), u)]

    def call_numbers_beside_a_field(self):
        ends, pair = [Boundary("left", ux=0, uy=0), Boundary("right", ux=0.1)], self.field([1, 2])
        materials = [pf.LinearElastic(1.0, pair), pf.LinearElastic.from_young(2.0, pair / 10)]
        materials += [
            pf.LinearElastic([pair[0], 2.0], 1.0),
            pf.LinearElastic(np.ones((3, 3)), self.field(np.eye(3) + 1)),
        ]
        problems = [pf.Problem(material, shape=(4, 4), boundaries=ends) for material in materials]
        assert all(problem.device.type == self.device.type for problem in problems)
        return [pf.solve(problem).u for problem in problems]

    def call_solve(self):
        plate = self.plate()
        assert pf.estimate_error(plate.zero_guess(), plate).min() > 100
        solution = pf.solve(pf.Problem.concatenate([plate[1], plate[0]]))
        return [*self.results(solution), pf.solve(plate, method="direct", guess=solution).u]

    def call_elasticity(self):
        solutions = [pf.solve(self.block(law), 1e-6) for law in (pf.LinearElastic, pf.NeoHookean)]
        return [one for solution in solutions for one in (*self.results(solution), solution.von_mises)]

    def call_own_law(self):
        def density(F, lam, mu):
            return mu / 2 * (F.square().sum((-1, -2)) - 2) - mu * F.det().log() + lam / 2 * (F.det() - 1) ** 2

        problem = self.block(lambda lam, mu: pf.Hyperelastic(density, lam=lam, mu=mu))
        return self.results(pf.solve(pf.Problem.concatenate([problem, problem]), 1e-5))

    def call_gradient(self):
        conductivity = self.field(1 + 9 * GRAINS).requires_grad_()
        return torch.autograd.grad(pf.solve(self.plate(conductivity)).flow["left"].sum(), conductivity)

    def call_periodic_and_loose(self):
        cell = pf.Problem(pf.Diffusion(self.field(1 + GRAINS)), periodic=pf.Periodic((1, 0)))
        pulled = [Boundary("left", traction=(-1, 0)), Boundary("right", traction=(1, 0))]
        free = pf.Problem(pf.LinearElastic(self.field(1 + GRAINS), 1.0), boundaries=pulled)
        return [*self.results(pf.solve(cell)), *self.results(pf.solve(free))]

    def call_polygon_and_datasets(self):
        edges = {0: {"value": 0}, 1: {"flux": lambda x, y: x}}
        problem = pf.Problem.from_polygon([(0, 0), (2, 0), (1, 2)], pf.Diffusion(self.field([2.0])), edges, shape=13)
        sets = pf.datasets.load_path([3]), pf.datasets.l_shape(), pf.datasets.shapes(shape=(12, 12))[:2]
        sets = [one.to(self.device, torch.float32) for one in sets]
        return [pf.solve(problem).u, *(pf.residual(one.zero_guess(), one) for one in sets)]

    def call_continuum(self):
        wedge, options = [(0, 0), (1, 0), (1, 0.6), (0, 0.93)], {"shape": 5, "smooth": True}
        edges = {3: {"ux": 0, "uy": 0}, 2: {"pressure": lambda x, y: x}}
        rubber = pf.LinearElastic(self.field([200.0]), 1.0)
        solid = pf.Problem.from_polygon(wedge, rubber, edges, element="enhanced", thermal_strain=0.1, **options)
        cooled = [Boundary("left", value=1), Boundary(lambda x, y: x > 4, convection=(2, 0))]
        fill = self.field(np.ones((3, 1)) * [1, 1, 1, 1, 1, 0.4])
        heat = pf.Problem(pf.AnisotropicDiffusion(2.0, 1 + 0 * fill, 0.5), fill=fill, boundaries=cooled)
        solution = pf.solve(solid, 1e-6)
        found = [solution.u, solution.stress, solution.stored_energy, *solution.peak()]
        return [*found, pf.check_mesh(heat, 2, 1e-6).flow["left"].extrapolated]

    def call_effective(self):
        image = self.field(GRAINS)
        stiffness = pf.effective(pf.LinearElastic(1 + image, 1.0), periodic=True)
        grey, phases = self.field(0.2 + 0.8 * GRAINS), {1: 1.0, 0: 0.1}
        mixed = pf.effective(grey, phases, smooth=True), pf.effective(grey, phases, smooth=True, poisson=0, expansion=1)
        found = [pf.effective(image, phases).tensor, stiffness.tensor, pf.io.map_phases(image, {1: 2.0})]
        return [*found, mixed[0].tensor, mixed[1].expansion]

    def call_files(self):
        solution = pf.solve(self.block())
        for name in ("u.npz", "u.vti", "u.png"):
            pf.io.write_solution(self.folder / name, solution, "von_mises")
        bar = pf.datasets.rectangles()[:1].to(self.device, torch.float32)
        pf.io.write_markers(self.folder / "bar.npy", bar)
        return [
            torch.from_numpy(np.load(self.folder / "u.npz")["u"]),
            pf.read_problem(self.folder / "bar.npy").values.cpu(),
        ]

    def call_shipped_models(self):
        diffusion, elasticity = (pf.load_model(name).to(self.device) for name in ("diffusion", "elasticity"))
        solutions = [diffusion.predict(self.plate()), diffusion.predict(self.plate(), tol=1e-4, steps=1)]
        solutions += [elasticity.predict(self.block(law)) for law in (pf.LinearElastic, pf.NeoHookean)]
        solutions += [*pf.load_model("diffusion").stream([self.plate()])]
        assert all(solution.converged.all() for solution in solutions)
        return [solution.u for solution in solutions]

    def call_bayes(self):
        model = pf.load_model("diffusion-bayes").to(self.device)
        solution = model.calibrate([self.plate()], samples=2).predict(self.plate(), samples=2)
        assert solution.std.dtype == solution.std_of("flow")["left"].dtype == solution.u.dtype
        if self.device.type == "cpu":
            assert torch.equal(pickle.loads(pickle.dumps(solution[1])).std_of("flux"), solution.std_of("flux")[1:])
        return [solution.u]

    def call_family(self):
        def build(heat, hot):
            sides = [Boundary("left", value=hot * heat), Boundary("top", flux=heat)]
            return pf.Problem(pf.Diffusion(self.field(1 + GRAINS[::2, ::2])), boundaries=sides)

        family, recipe = pf.Family(build, heat=(1, 4), hot=(0, 1)), pf.nn.Recipe(batch_size=2)
        with (
            mock.patch.multiple("pixelfem.training.families", _MOST=4, _FEWEST=1),
            mock.patch("pixelfem.training.evaluation.EVALUATED_BATCHES", 1),
        ):
            model = pf.train(family, steps=2, recipe=recipe, progress=False)
        stored = pf.load_model(Path(__file__).parent / "fixtures/bayesian-family-v2.safetensors").to(self.device)
        heat, bar = self.field([2, 3]).requires_grad_(), {"cold": 300, "heat": 0.01, "conductivity": 2}
        u = model.field(heat=heat, hot=0.5)
        with torch.autocast("cpu", enabled=False):  # as torch asks of any backward pass
            slopes = torch.autograd.grad(u.sum(), heat)
        found = [u, *slopes, model.predict(family(heat=heat, hot=0.5)).u]
        return [*found, stored.field(**bar), stored.field_std(2, **bar)]

    def call_train(self):
        problems, found = self.plate(), []
        own = nn.Conv2d(pf.nn.input_channels(problems), 1, 1, dtype=torch.float32, device="cpu")
        nn.init.constant_(own.weight, 0.1), nn.init.zeros_(own.bias)
        recipe = pf.nn.Recipe(random_fill=True, duplicate_to=4, split=(0.5, 0.25, 0.25))
        for options in [
            {"start": "diffusion"},
            {"network": TINY},
            {"network": own},
            {"network": TINY, "bayes": True, "recipe": recipe},
        ]:
            model = pf.train(problems, steps=3, checkpoint=self.folder / f"run{len(found)}", **options)
            model.save(self.folder / "model")
            samples = {"samples": 2} if "bayes" in options else {}
            found.append(model.predict(problems, check=False, **samples).u)
        pf.train(problems, steps=4, checkpoint=self.folder / "run0", resume=True, start="diffusion")
        return found


@contextlib.contextmanager
def default_dtype():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def on_pretend_device(setting):
    pretend_device.State.has_float64 = "float32" not in setting
    if "kernels" in setting:
        pf.ops.forms.has_kernels = lambda device: True
    return pretend_device.install()


SETTINGS = {
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "default-float64": default_dtype,
    "default-device-meta": lambda: torch.device("meta"),
    "pretend-with-kernels": contextlib.nullcontext,
    "pretend-float32": contextlib.nullcontext,
    "pretend-as-default": lambda: torch.device(pretend_device.NAME),
}


@functools.cache
def plain_result(name):
    with tempfile.TemporaryDirectory() as folder:
        return getattr(Calls(torch.device("cpu"), folder), name)()


def failures(setting, folder):
    names = [name for name in vars(Calls) if name.startswith("call_")]
    if setting == "pretend-as-default":  # the others' tensors take no other route than they do under "meta"
        names = ["call_numbers_beside_a_field", "call_gradient", "call_effective", "call_files", "call_bayes"]
    expected = {name: plain_result(name) for name in names}
    device = on_pretend_device(setting) if setting.startswith("pretend") else torch.device("cpu")
    for name in names:
        try:
            with SETTINGS[setting]():
                found = getattr(Calls(device, folder), name)()
            for index, (one, right) in enumerate(zip(found, expected[name], strict=True)):
                one, right = one.detach().cpu().double(), right.detach().double()
                spread = (right.max() - right.min()).clamp(min=1e-2 * right.abs().max()) + 1e-3
                assert (one - right).abs().max() <= 2e-4 * spread, (
                    f"result {index} is off by {(one - right).abs().max()}"
                )
        except Exception:
            yield f"{name}:\n{traceback.format_exc()}"
    if pretend_device.EVENTS["seeds"]:
        yield "a device's generator was seeded"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    gc.freeze()
    print("\n".join(failures(*sys.argv[1:])) or "all agree")
