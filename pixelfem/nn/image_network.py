"""A solver made of an image-to-image module: the paper's encoder-decoder, or the user's own."""

import copy
from dataclasses import asdict, replace
from itertools import chain
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from pixelfem._utils.tensors import per_node, per_problem
from pixelfem._utils.torch_internals import uncompiled_name
from pixelfem.errors import InputError
from pixelfem.grid.grid import Grid
from pixelfem.materials.base import PAPER_J_RANGE
from pixelfem.nn import noise
from pixelfem.nn.encoder_decoder import Architecture, EncoderDecoder
from pixelfem.nn.encoding import FREE, Encoding, coefficient_extremes
from pixelfem.nn.losses import LOSSES, zero_loss
from pixelfem.nn.network import Network, Score
from pixelfem.problem.problem import Problem
from pixelfem.problem.weak_form import masked_points, residual
from pixelfem.solver.exact import Outcome
from pixelfem.solver.status import Status, first_status

# An input may leave the range seen in training by this much, in encoded units, before it counts as new.
_SLACK = 0.02
# A problem is out of range when its new pixels number more than this share of its prescribed and loaded ones.
_NEW_SHARE = 0.1


def _masked(u: Tensor, problem: Problem) -> int:
    return int(masked_points(u.detach(), problem, PAPER_J_RANGE).sum())


def _name_as_uncompiled(_: nn.Module, state: dict[str, Tensor], *__: Any) -> None:
    for name in list(state):
        state[uncompiled_name(name)] = state.pop(name)


def _name_as_compiled(network: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    own = chain(network.named_parameters(remove_duplicate=False), network.named_buffers(remove_duplicate=False))
    names = {uncompiled_name(prefix + name): prefix + name for name, _ in own}
    for name in list(state):
        state[names.get(uncompiled_name(name), name)] = state.pop(name)


class ImageNetwork(Network):
    kind = "image"
    defaults: ClassVar[dict[str, Any]] = {"optimizer": "soap", "learning_rate": 3e-3, "warm_up_steps": 40}
    nodes_per_batch = 1 << 14
    image_range: Tensor
    scalar_range: Tensor

    def __init__(self, encoding: Encoding, body: Architecture | nn.Module, random_fill: bool) -> None:
        super().__init__()
        self.encoding, self.random_fill = encoding, random_fill
        self.architecture = body if isinstance(body, Architecture) else None
        if isinstance(body, Architecture):
            body = EncoderDecoder(body, encoding.shape, encoding.channels, encoding.components, encoding.scalars)
        self.body = body
        watched = encoding.scalars + 2 * len(encoding.coefficient_scales)
        self.register_buffer("image_range", torch.zeros(2, encoding.channels, *encoding.shape, dtype=torch.float32))
        self.register_buffer("scalar_range", torch.zeros(2, watched, dtype=torch.float32))
        # A compiled module keeps the real one under a name of its own, which a model file should not depend on.
        self.register_state_dict_post_hook(_name_as_uncompiled)
        self.register_load_state_dict_pre_hook(_name_as_compiled)

    @classmethod
    def for_problems(
        cls, problems: Problem, body: Architecture | nn.Module | None, random_fill: bool, own_units: bool = False
    ) -> "ImageNetwork":
        body = Architecture.for_grid(problems.shape, problems.components) if body is None else body
        encoding = Encoding.fit(problems)
        if own_units and problems.material.linear and isinstance(body, Architecture):
            encoding = encoding.in_own_units(problems)
        return cls(encoding, body, random_fill).to(problems.device)._accustomed_to(problems)

    def _accustomed_to(self, problems: Problem) -> "ImageNetwork":
        for seen, inputs in zip((self.image_range, self.scalar_range), self._watched(problems), strict=True):
            seen.copy_(torch.stack(inputs.aminmax(dim=0)))
        return self

    def adapted_to(self, problems: Problem) -> "ImageNetwork":
        """It keeps the scales that its weights were learned with. Its range becomes that of the new problems."""
        old = self.encoding
        inputs = ["none", "scalars", "image"]
        if inputs.index(Encoding.fit(problems).material_input) > inputs.index(old.material_input):
            raise InputError("these problems vary in their material, which is no input of this model; train afresh")
        if len(old.shape) != problems.grid.ndim:
            old.check(problems)
        ratio = (problems.grid.element_measure / Grid(old.shape, old.spacing).element_measure) ** (
            1 - 1 / len(old.shape)
        )
        scales = {"load_scale": old.load_scale * ratio, "conductance_scale": old.conductance_scale * ratio}
        encoding = replace(old, shape=problems.shape, spacing=problems.spacing, **scales)
        encoding.check(problems)
        network = ImageNetwork(encoding, copy.deepcopy(self.body), self.random_fill)
        network.architecture = self.architecture
        if isinstance(network.body, EncoderDecoder) and self.architecture:
            network.body.move_to_grid(problems.shape)
        return network.to(problems.device)._accustomed_to(problems)

    @property
    def physics(self) -> str:
        return self.encoding.physics

    def settings(self) -> dict[str, Any]:
        architecture = asdict(self.architecture) if self.architecture else None
        # Without the entry, the settings are those that an earlier release's checkpoint knows its run by.
        encoding = {name: value for name, value in asdict(self.encoding).items() if name != "own_units" or value}
        return {"encoding": encoding, "architecture": architecture, "random_fill": self.random_fill}

    @classmethod
    def from_settings(cls, settings: dict[str, Any], module: nn.Module | None) -> "ImageNetwork":
        def with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
            return {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}

        body = Architecture(**with_tuples(settings["architecture"])) if settings["architecture"] else module
        if body is None:
            raise InputError(
                "it holds the weights of your own module, and a model file holds no code; "
                "open it with pixelfem.load_model(path, network=YourModule())"
            )
        return cls(Encoding(**with_tuples(settings["encoding"])), body, bool(settings["random_fill"]))

    def check(self, problem: Problem) -> None:
        self.encoding.check(problem)

    def scales(self, problem: Problem) -> tuple[Tensor, float]:
        """The size of u, [B or 1], and of the stiffness. They make a loss dimensionless."""
        return self.encoding.units(problem).scale.flatten(), max(
            self.encoding.coefficient_scales
        ) * self.encoding.cell_stiffness

    def score(self, problem: Problem, loss: str, count_masked: bool) -> Score:
        u = self(problem)
        losses = (zero_loss if loss == "zero" else LOSSES[loss])(u, problem, *self.scales(problem))
        # The J mask would hide a NaN in the field from the loss.
        return Score(losses + 0 * u.detach().flatten(1).sum(1), _masked(u, problem) if count_masked else 0)

    def misfit(self, problem: Problem, jitter: Tensor, count_masked: bool) -> tuple[Tensor, int]:
        u = problem.constrain(self(problem))
        largest = per_problem(u.detach().abs().flatten(1).amax(1), u)
        size, stiffness = self.scales(problem)
        misfit = residual(u + jitter * largest, problem, j_range=PAPER_J_RANGE) / per_problem(size * stiffness, u)
        return misfit + 0 * largest, _masked(u, problem) if count_masked else 0

    def forward(self, problem: Problem) -> Tensor:
        fill: Tensor | float = FREE
        if self.random_fill and self.training:
            fill = noise.draw(problem.values.shape, problem.values)
        elif self.random_fill:  # one fixed draw, so that a prediction can be repeated
            generator, shape = torch.Generator("cpu").manual_seed(0), problem.values.shape[1:]
            fill = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu").to(problem.values)
        dtype = next(self.body.parameters()).dtype
        image, scalars = (part.to(dtype) for part in self.encoding.encode(problem, fill))
        output = self.body(image, scalars) if self.architecture else self._run_own_module(image, scalars)
        units = self.encoding.units(problem)
        return torch.addcmul(units.offset, output.to(problem.dtype), units.scale)

    def _run_own_module(self, image: Tensor, scalars: Tensor) -> Tensor:
        image = torch.cat([image, per_node(scalars, image).expand(-1, -1, *image.shape[2:])], 1)
        wanted = [len(image), self.encoding.components, *image.shape[2:]]
        contract = f"your network must map {list(image.shape)} to {wanted}"
        try:
            output = self.body(image)
        except RuntimeError as error:
            error.add_note(f"pixelfem: {contract}; pixelfem.nn.input_channels(problems) gives its input channels")
            raise
        if not isinstance(output, Tensor) or list(output.shape) != wanted:
            found = f"shape {list(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
            raise InputError(f"{contract}, but it returned {found}")
        return output

    def _watched(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """The inputs, and the material's extremes, which matter even where they are no input."""
        image, scalars = self.encoding.encode(problem)
        scales = scalars.new_tensor(self.encoding.coefficient_scales)
        return image, torch.cat([scalars, *(extreme / scales for extreme in coefficient_extremes(problem))], 1)

    def predict(self, problem: Problem, steps: int | None) -> Outcome:
        if steps is not None:
            raise InputError("only the multilevel network takes steps; leave them out")
        new_pixels, new_scalars = (
            ((inputs < seen[0] - _SLACK) | (inputs > seen[1] + _SLACK)).flatten(1).sum(1)
            for seen, inputs in zip((self.image_range, self.scalar_range), self._watched(problem), strict=True)
        )
        conditions = (problem.fixed | (problem.total_load != 0)).flatten(1).sum(1)
        is_new = (new_pixels > _NEW_SHARE * conditions) | (new_scalars > 0)
        causes = first_status({Status.OUT_OF_RANGE: is_new}, Status.INACCURATE)
        steps_taken = torch.zeros_like(conditions)
        return Outcome(self.field(problem, steps_taken), causes, steps_taken, ["network"] * len(problem))
