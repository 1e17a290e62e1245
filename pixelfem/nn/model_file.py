"""The model file: safetensors with a format version, a JSON description and a checksum. It holds no code."""

import hashlib
import json
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from pixelfem._utils.files import PathLike, atomic_write, require_readable
from pixelfem.errors import InputError

FORMAT = "pixelfem-model"
# Version 2 adds families, own units and spreads that are scaled per problem. A file without them means what it did.
FORMAT_VERSION = 2
DAMAGED = "the model file is damaged ({}); copy it again, or train again"

Tensors = dict[str, Tensor]


def with_prefix(prefix: str, tensors: Tensors) -> Tensors:
    return {f"{prefix}/{name}": tensor for name, tensor in tensors.items()}


def under_prefix(prefix: str, tensors: Tensors) -> Tensors:
    return {name[len(prefix) + 1 :]: tensor for name, tensor in tensors.items() if name.startswith(f"{prefix}/")}


def copied(tensors: Tensors) -> Tensors:
    return {name: tensor.detach().to("cpu", copy=True).contiguous() for name, tensor in tensors.items()}


def checksum(description: str, tensors: Tensors) -> str:
    digest = hashlib.sha256(description.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def write(path: PathLike, description: dict[str, Any], tensors: Tensors) -> None:
    text, tensors = json.dumps(description), copied(tensors)
    metadata = {"format": FORMAT, "format_version": str(FORMAT_VERSION), "description": text}
    with atomic_write(path) as file:
        file.write(safetensors.torch.save(tensors, metadata | {"sha256": checksum(text, tensors)}))


def read(path: PathLike) -> tuple[dict[str, Any], Tensors]:
    require_readable(path)
    try:
        with torch.device("cpu"), safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise InputError("this safetensors file is not a pixelfem model; pass one that `train` wrote")
            if (version := metadata.get("format_version")) not in [str(1 + one) for one in range(FORMAT_VERSION)]:
                raise InputError(
                    f"the model file has format version {version}, and this pixelfem reads up to {FORMAT_VERSION}; "
                    "upgrade pixelfem"
                )
            tensors = copied({name: file.get_tensor(name) for name in file.keys()})  # noqa: SIM118
    except (SafetensorError, RuntimeError) as error:
        raise InputError(f"this is not a model file, or it is damaged ({error}); pass one that `train` wrote") from None
    if metadata.get("sha256") != checksum(metadata.get("description", ""), tensors):
        raise InputError(DAMAGED.format("its checksum does not match"))
    try:
        return dict(json.loads(metadata["description"])), tensors
    except (KeyError, TypeError, ValueError):
        raise InputError(DAMAGED.format("it has no valid description")) from None
