"""The processes that work together, as `torchrun` starts them. Without it, a group of one."""

import atexit
import os
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import nn

from pixelfem._utils.process import is_joined, is_launched


@dataclass(frozen=True)
class ProcessGroup:
    device: torch.device
    rank: int = 0
    size: int = 1

    @property
    def is_writer(self) -> bool:
        return self.rank == 0

    def share(self, count: int) -> slice:
        """This process's part of a batch. It may be empty."""
        return slice(self.rank * count // self.size, (self.rank + 1) * count // self.size)

    def in_step(self, module: nn.Module) -> nn.Module:
        """The module, with its gradients averaged over the group. A small grid leaves some levels unused."""
        return module if self.size == 1 else nn.parallel.DistributedDataParallel(module, find_unused_parameters=True)

    def total(self, *numbers: float) -> list[float]:
        if self.size == 1:
            return list(numbers)
        tensor = torch.tensor(numbers, dtype=torch.float64, device=self.device if self.device.type == "cuda" else "cpu")
        dist.all_reduce(tensor)
        return tensor.tolist()


def join(device: torch.device) -> ProcessGroup:
    """Uses the caller's process group if there is one, and otherwise the one that the environment describes."""
    if is_launched() and device.type == "cuda" and "LOCAL_RANK" in os.environ:
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    if is_launched() and not is_joined():
        dist.init_process_group("nccl" if device.type == "cuda" and dist.is_nccl_available() else "gloo")
        atexit.register(lambda: dist.destroy_process_group() if is_joined() else None)
    return ProcessGroup(device, dist.get_rank(), dist.get_world_size()) if is_joined() else ProcessGroup(device)
