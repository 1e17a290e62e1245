"""Recovers the loads on a rubber block, and the modulus of its hidden core, from noisy displacements of its surface.

NUTS runs once through a family's model, and once through the exact solver.
"""

import sys
import time
from collections.abc import Callable

import matplotlib.pyplot as plt
import torch

import pixelfem as pf

pyro = pf.bayes.import_pyro()

RANGES = {"pull": (0.0, 0.3), "shear": (-0.05, 0.05), "core": (1.0, 8.0)}
TRUTH = {"pull": 0.21, "shear": 0.018, "core": 2.7}
NOISE = 0.002


def blocks(nodes: int) -> pf.Family:
    centres = (torch.arange(nodes - 1) + 0.5) / (nodes - 1) - 0.5
    is_core = torch.stack(torch.meshgrid([centres] * 3, indexing="ij")).norm(dim=0) < 0.38

    def build(pull: torch.Tensor, shear: torch.Tensor, core: torch.Tensor) -> pf.Problem:
        rubber = pf.NeoHookean.from_young(torch.where(is_core, core[:, None, None, None], 1.0), 0.3)
        ends = [pf.Boundary("bottom", ux=0, uy=0, uz=0), pf.Boundary("top", traction=(shear, pull, 0))]
        return pf.Problem(rubber, shape=(nodes,) * 3, spacing=1 / (nodes - 1), boundaries=ends)

    return pf.Family(build, **RANGES)


def at_sensors(u: torch.Tensor) -> torch.Tensor:
    """Twelve markers on the front."""
    apart = (u.shape[-1] - 1) // 3
    return u[:, :, 0, : 3 * apart : apart, ::apart]


def measurement(family: pf.Family) -> torch.Tensor:
    torch.manual_seed(0)
    readings = at_sensors(pf.solve(family(**TRUTH)).u)
    return readings + NOISE * torch.randn_like(readings)


def posterior(
    field: Callable[..., torch.Tensor], deviation: torch.Tensor, data: torch.Tensor, samples: int
) -> tuple[torch.Tensor, float]:
    """The samples [samples, parameters], and the seconds that they took."""
    low, high = torch.tensor(list(RANGES.values()), dtype=torch.float64).T
    prior = pyro.distributions.Uniform(low, high).to_event()

    def model() -> None:
        u = field(**dict(zip(RANGES, pyro.sample("parameters", prior), strict=True)))
        pyro.sample("data", pyro.distributions.Normal(at_sensors(u), deviation).to_event(), obs=data)

    pyro.set_rng_seed(0)
    kernel = pyro.infer.NUTS(model, full_mass=True, max_tree_depth=4, init_strategy=pyro.infer.autoguide.init_to_mean)
    chain = pyro.infer.MCMC(kernel, samples, samples // 2, disable_progbar=True)
    started = time.perf_counter()
    chain.run()
    return chain.get_samples()["parameters"], time.perf_counter() - started


def main(
    output: str = "inference.png", nodes: int = 16, steps: int = 400, samples: tuple[int, int] = (300, 300)
) -> dict[str, tuple]:
    family = blocks(nodes)
    data = measurement(family)
    model = pf.train(family, steps=steps, bayes=True)
    last = None

    def exact(**parameters: torch.Tensor) -> torch.Tensor:
        nonlocal last
        last = pf.solve(family(**parameters), 1e-6, guess=last)
        return last.u

    # The model's own error at each sensor adds to the noise of the measurement.
    own_variance = at_sensors(model.field_std(**family.sample(16))).square().mean(0)
    found = {
        "model.field": posterior(model.field, (NOISE**2 + own_variance).sqrt(), data, samples[0]),
        "pf.solve": posterior(exact, torch.tensor(NOISE), data, samples[1]),
    }

    figure, axes = plt.subplots(1, len(RANGES), figsize=(10, 2.8), layout="constrained")
    for column, (axis, (name, truth)) in enumerate(zip(axes, TRUTH.items(), strict=True)):
        draws = {solver: table[:, column] for solver, (table, _) in found.items()}
        axis.hist(list(draws.values()), 16, density=True, histtype="step", linewidth=1.5, label=list(draws))
        axis.axvline(truth, color="k", linestyle="--", label="true")
        axis.set(xlabel=name, yticks=[])
        axis.locator_params("x", nbins=4)
        print(
            f"{name} = {truth}:", ", ".join(f"{key} {one.mean():.5f} +- {one.std():.5f}" for key, one in draws.items())
        )
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(output, dpi=90)
    print(", ".join(f"{solver} took {seconds:.1f} s" for solver, (_, seconds) in found.items()))
    return found


if __name__ == "__main__":
    main(*sys.argv[1:2])
