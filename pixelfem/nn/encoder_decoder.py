"""The paper's network."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pixelfem.errors import InputError
from pixelfem.grid.grid import Shape


class _Layers(NamedTuple):
    convolution: type[nn.Conv2d | nn.Conv3d]
    width: int  # of a filter; five would cost too much in a volume
    max_pool: Callable[..., Tensor]
    mean_pool: Callable[..., Tensor]
    layout: torch.memory_format
    seed_side: int  # of the grid that the last dense layer is reshaped to


_LAYERS = {
    2: _Layers(nn.Conv2d, 5, F.max_pool2d, F.adaptive_avg_pool2d, torch.channels_last, 4),
    3: _Layers(nn.Conv3d, 3, F.max_pool3d, F.adaptive_avg_pool3d, torch.channels_last_3d, 2),
}

_WORTH_SUMMING = 32


@dataclass(frozen=True)
class Architecture:
    """The widths of the `encoder`'s convolutions, of the `dense` layers, and of the `decoder`'s before the output.

    The last dense width is reshaped to 4 x 4, or 2 x 2 x 2 for a volume. Every decoder convolution but the last is
    followed by an upsampling.

    Raises:
        InputError: a width is not positive, a part is too short, or the last dense width is no multiple of 16.
    """

    encoder: tuple[int, ...]
    dense: tuple[int, ...]
    decoder: tuple[int, ...]

    def __post_init__(self) -> None:
        widths = (*self.encoder, *self.dense, *self.decoder)
        if not (self.encoder and self.dense and len(self.decoder) > 1 and min(widths) > 0) or self.dense[-1] % 16:
            raise InputError(
                "an architecture needs positive widths: one or more in the encoder, two or more in the decoder, and "
                "a last dense width that is a multiple of 16"
            )

    @classmethod
    def for_grid(cls, shape: Shape, components: int) -> "Architecture":
        """Returns the paper's size for the nearest `shape` and so many `components`. Beyond 64 nodes a side, each
        doubling adds a stage, as it does beyond 20 for a volume."""
        if len(shape) == 3:
            more = (16,) * max(0, math.ceil(math.log2(max(shape) / 20)))
            return cls((8, 16, 16, *more), (64, 256), (32, 32, *more, 16, 16))
        if max(shape) <= 16:
            return ARCHITECTURES["rectangles"]
        if max(shape) <= 32:
            return ARCHITECTURES["octagon" if components == 1 else "l-shape"]
        largest = ARCHITECTURES["polygons"]
        more = largest.decoder[:1] * math.ceil(math.log2(max(shape) / 64))
        return replace(largest, encoder=largest.encoder + more, decoder=largest.decoder + more)


ARCHITECTURES = {
    "octagon": Architecture((8, 8, 8), (32, 32), (8, 8, 8, 16)),
    "rectangles": Architecture((8, 16, 16), (64, 64), (16, 16, 16)),
    "l-shape": Architecture((8, 8, 16), (32, 128), (16, 16, 16, 16)),
    "polygons": Architecture((16, 24, 24, 24), (64, 64), (24, 24, 24, 24, 24)),
}


def _convolutions(layers: _Layers, inputs: int, widths: tuple[int, ...]) -> nn.ModuleList:
    sizes, width = pairwise((inputs, *widths)), layers.width
    return nn.ModuleList(layers.convolution(*pair, width, padding=width // 2, dtype=torch.float32) for pair in sizes)


def _after_upsampling(layer: nn.Module, x: Tensor, shape: Shape) -> Tensor:
    """The layer on `x` at this shape. Where that doubles an image, the 5 x 5 filter meets only 3 x 3 different pixels,
    and summing its weights first takes a third of the work."""
    if type(layer) is not nn.Conv2d or shape != (2 * x.shape[-2], 2 * x.shape[-1]) or min(shape) < _WORTH_SUMMING:
        return layer(F.interpolate(x, shape))
    taps = torch.arange(5, device=x.device) + torch.arange(2, device=x.device)[:, None]
    sums = (taps[:, None] // 2 == torch.arange(3, device=x.device)[:, None]).to(x.dtype)
    weights = torch.einsum("apk,bql,oikl->aboipq", sums, sums, layer.weight).flatten(0, 2)
    quarters = F.conv2d(x, weights, layer.get_parameter("bias").repeat(4), padding=1).movedim(1, -1)
    return quarters.unflatten(3, (2, 2, -1)).transpose(2, 3).reshape(len(x), *shape, -1).movedim(-1, 1)


def _halved(shape: Shape, times: int) -> Shape:
    return tuple(math.ceil(size / 2**times) for size in shape)


class EncoderDecoder(nn.Module):
    """Convolutions with ReLU around dense layers. The filters are 5 x 5, or 3 x 3 x 3 for a volume.

    Args:
        architecture: the widths of the layers.
        shape: the grid's nodes, (H, W) or (D, H, W).
        inputs: the channels of the image.
        outputs: the channels of the result.
        scalars: how many numbers per problem join at the first dense layer.
    """

    def __init__(self, architecture: Architecture, shape: Shape, inputs: int, outputs: int, scalars: int = 0) -> None:
        super().__init__()
        self.architecture, self.shape = architecture, shape
        layers = _LAYERS[len(shape)]
        self.encoder = _convolutions(layers, inputs, architecture.encoder)
        flat = architecture.encoder[-1] * math.prod(_halved(shape, len(architecture.encoder))) + scalars
        widths = architecture.dense
        self.dense = nn.ModuleList(nn.Linear(*pair, dtype=torch.float32) for pair in pairwise((flat, *widths)))
        self.decoder = _convolutions(
            layers, widths[-1] // layers.seed_side ** len(shape), (*architecture.decoder, outputs)
        )
        with torch.no_grad():
            for name, parameter in self.named_parameters():
                if name.endswith("weight"):
                    nn.init.kaiming_normal_(parameter, nonlinearity="relu")
                else:
                    parameter.zero_()
            # Start near an undeformed field.
            self.get_parameter(f"decoder.{len(self.decoder) - 1}.weight").mul_(0.01)

    def move_to_grid(self, shape: Shape) -> None:
        """Resamples the first dense layer for a grid of this `shape`. No other weights depend on the grid."""
        old, new = (_halved(grid, len(self.encoder)) for grid in (self.shape, shape))
        flat, self.shape = self.architecture.encoder[-1] * math.prod(old), shape
        for name, weights in list(self.dense[0].named_parameters()):
            if weights.dim() == 2:
                resampled = _LAYERS[len(shape)].mean_pool(weights[:, :flat].unflatten(1, (-1, *old)), new).flatten(1)
                resampled = resampled * (math.prod(old) / math.prod(new) if name == "weight" else 1)
                setattr(self.dense[0], name, nn.Parameter(torch.cat([resampled, weights[:, flat:]], 1).detach()))

    def forward(self, image: Tensor, scalars: Tensor | None = None) -> Tensor:
        """Maps `image` [B, inputs, nodes] and `scalars` [B, scalars] to [B, outputs, nodes]."""
        layers = _LAYERS[len(self.shape)]
        x = image.contiguous(memory_format=layers.layout)
        for layer in self.encoder:
            x = layers.max_pool(layer(x), 2, ceil_mode=True).relu()
        x = x.flatten(1) if scalars is None else torch.cat([x.flatten(1), scalars], 1)
        for layer in self.dense:
            x = layer(x).relu()
        x = x.unflatten(1, (*[layers.seed_side] * len(self.shape), -1)).movedim(-1, 1)
        first, *middle, last = self.decoder
        x = first(x).relu()
        for halvings, layer in zip(range(len(middle) - 1, -1, -1), middle, strict=True):
            x = _after_upsampling(layer, x, _halved(self.shape, halvings)).relu()
        return last(x)
