"""Refuses work that cannot fit in memory, before it starts."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from pixelfem.errors import InputError

# The exact solver's peak on an image, with the problem's own arrays, by the number of components.
BYTES_PER_NODE = {1: 250, 2: 800}
_BYTES_PER_VOXEL = {1: 100, 3: 300}
BYTES_PER_FINITE_VOLUME = 60

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def bytes_per_node(components: int, ndim: int) -> int:
    return (BYTES_PER_NODE if ndim == 2 else _BYTES_PER_VOXEL)[components]


def _cgroup_files() -> Iterator[Path]:
    """The limits of this process's group and of all above it, under versions 2 and 1. A container may see its own group
    as the root, or under its full path, and a batch system nests a job's group in others."""
    layouts = {"": (_CGROUPS, "memory.max"), "memory": (_CGROUPS / "memory", "memory.limit_in_bytes")}
    groups = dict.fromkeys(layouts, "/")
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= {name: group for name in controllers.split(",") if name in layouts}
    for name, (root, file) in layouts.items():
        own = Path(groups[name].lstrip("/"))
        yield from (root / group / file for group in (own, *own.parents))


def is_out_of_memory(error: BaseException) -> bool:
    """Torch's allocators, SuperLU and native code each say so in their own way."""
    signs = "can't allocate memory", "out of memory", "bad_alloc", "cannot allocate memory", "malloc fails"
    return isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in signs)


def available_memory() -> float:
    """The least of the machine's memory, the container's, and what is left of this process's address space."""
    limits = [float("inf")]
    with suppress(ValueError, OSError, AttributeError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    if sys.platform == "linux":
        import resource

        for file in _cgroup_files():
            with suppress(ValueError, OSError):
                limits.append(int(file.read_text()))
        with suppress(OSError):
            pages = Path("/proc/self/statm").read_text().split()
            for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
                if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                    limits.append(cap - int(used) * resource.getpagesize())
    return min(limits)


def require_memory(needed: float, what: str) -> None:
    if needed > (available := available_memory()):
        raise InputError(
            f"{what} would need about {needed / 1e9:.3g} GB of memory, and {available / 1e9:.3g} GB is available; "
            "crop or shrink it, refine less, or take one page at a time"
        )
