"""A pretend accelerator. Its tensors hold CPU tensors, and it refuses what a GPU refuses: mixing devices, NumPy views,
the CPU's generator and the ops that have CPU kernels only. Without float64 it is like Apple's.

A process can have one such device and cannot be rid of it, so tests use it in a process of their own.
"""

from collections import Counter

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

NAME = "pretend"
aten = torch.ops.aten
INDEXING = {aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default}
TRANSFERS = {aten.copy_.default, aten._to_copy.default, aten._has_compatible_shallow_copy_type.default}
READS = {aten._local_scalar_dense.default, aten.nonzero.default, aten.item.default, aten.is_nonzero.default}
CPU_ONLY = ("_multigrid", "_count_", "_aggregation_set_up", "_filter")


class State:
    has_float64 = True


EVENTS = Counter()  # "launches", "host reads" and "seeds"


class Backend(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]

    def manual_seed_all(self, seed):
        EVENTS["seeds"] += 1


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        if host.dtype == torch.float64 and not State.has_float64:
            raise TypeError("this device has no float64")
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, host.shape, device=torch.device(NAME, 0), **layout)
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, op, types, arguments=(), options=None):
        return execute(op, arguments, dict(options or {}))

    def tolist(self):
        EVENTS["host reads"] += 1
        return self.host.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("a tensor on a device has no NumPy view; copy it to the CPU first")
        return self.host.numpy()

    def __format__(self, style):
        return repr(self) if self.dim() else format(self.item(), style)

    def __repr__(self):
        return f"OnDevice({self.host!r})"

    def __deepcopy__(self, seen):
        copy = self.detach().clone()
        seen[id(self)] = torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy
        return seen[id(self)]


def refuse_mixing(op, arguments, options, tensors):
    if op in INDEXING:  # indices may stay on the CPU
        tensors = [arguments[0], *arguments[2:3]]
    if "_aggregation_iterate" in op.name():  # the host reads the first two arrays
        tensors = [one for one in tensors[2:] if one.numel()]
    takes_scalars = op in INDEXING or torch.Tag.pointwise in op.tags
    takes_scalars |= any(word in op.name() for word in ("fill", "where", "_foreach"))
    strays = [one for one in tensors if not isinstance(one, OnDevice) and (one.dim() or not takes_scalars)]
    first = arguments[0]
    writes_to_cpu = op._schema.is_mutable and "out" not in options and type(first) is torch.Tensor
    if strays or writes_to_cpu or (op in INDEXING and not isinstance(first, OnDevice)):
        raise RuntimeError(f"{op} got tensors on two devices")


def mapped(function, nest):
    """Over its tensors. Torch's own pytree takes longer than most of the ops."""
    if isinstance(nest, list | tuple):
        return type(nest)([mapped(function, part) for part in nest])
    if isinstance(nest, dict):
        return {key: mapped(function, part) for key, part in nest.items()}
    return function(nest) if isinstance(nest, torch.Tensor) else nest


def execute(op, arguments, options):
    mapped((tensors := []).append, (arguments, options))
    starts_here = any(isinstance(one, OnDevice) for one in tensors)
    target = options.get("device")
    ends_here = starts_here if target is None else torch.device(target).type == NAME
    if not (starts_here or ends_here):
        return op(*arguments, **options)
    if starts_here and op not in TRANSFERS:
        refuse_mixing(op, arguments, options, tensors)
    if op.namespace == "pixelfem" and op._opname.startswith(CPU_ONLY):
        raise NotImplementedError(f"{op} runs on the CPU only")
    if options.get("generator") is not None:
        raise RuntimeError(f"{op} got the CPU's generator")
    EVENTS["launches"] += not op.is_view
    EVENTS["host reads"] += op in READS or not ends_here
    if target is not None:
        options["device"] = torch.device("cpu")

    plain_arguments, plain_options = mapped(lambda one: getattr(one, "host", one), (arguments, options))
    with torch._C._AutoDispatchBelowAutograd():
        result = op(*plain_arguments, **plain_options)
    if torch.Tag.inplace_view in op.tags:  # the wrapper's own sizes must follow
        with torch.utils._mode_utils.no_dispatch(), torch._C._PreserveDispatchKeyGuard():
            torch._C._set_meta_in_tls_dispatch_include(True)
            op(*arguments, **options)
    written = {id(getattr(one, "host", one)): one for one in tensors if op._schema.is_mutable}

    def wrapped(one):
        return written[id(one)] if id(one) in written else OnDevice(one) if ends_here else one

    return mapped(wrapped, result)


class Factories(TorchDispatchMode):
    """Catches the calls that have no tensor on the device yet."""

    def __torch_dispatch__(self, op, types, arguments=(), options=None):
        return execute(op, arguments, dict(options or {}))


def install():
    backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
    torch._C._set_only_lift_cpu_tensors(True)
    torch.autograd.set_multithreading_enabled(False)
    Factories().__enter__()
    return torch.device(NAME, 0)
