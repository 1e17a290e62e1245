"""Settings of torch and of the process that a call must neither depend on nor leave changed."""

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
import torch.distributed as dist

_SECONDS_TO_SAVE = 3.0


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Without autocast, and without the TF32 or bfloat16 that torch may use inside float32 products. Their three digits
    would be all that a network could reach."""
    backends: Any = torch.backends
    reduced = [backends.mkldnn.conv, backends.mkldnn.matmul, backends.cuda.matmul]
    reduced = [(one, one.fp32_precision) for one in reduced if one.fp32_precision in ("tf32", "bf16")]
    # Torch refuses to read the older flag while the newer ones disagree with it, so they change together.
    in_cudnn = [(one, one.fp32_precision) for one in (backends.cudnn.conv, backends.cudnn.rnn)]
    with ExitStack() as stack:
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        for backend, precision in reduced + in_cudnn:
            stack.callback(setattr, backend, "fp32_precision", precision)
        for backend in (backends.cudnn, backends.cuda.matmul):
            if _allows_tf32(backend):
                stack.callback(_restorer(backend))
                backend.allow_tf32 = False
        for backend, _ in reduced + in_cudnn:
            if backend.fp32_precision in ("tf32", "bf16"):
                backend.fp32_precision = "ieee"
        yield


def _allows_tf32(backend: Any) -> bool:
    try:
        return bool(backend.allow_tf32)
    except RuntimeError:  # only the newer flags have been set
        return False


def _restorer(backend: Any) -> Any:
    if backend is torch.backends.cudnn:
        return lambda: setattr(backend, "allow_tf32", True)
    precision, on_cpu = torch.get_float32_matmul_precision(), torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    before = on_cpu.fp32_precision

    def restore() -> None:
        torch.set_float32_matmul_precision(precision)
        on_cpu.fp32_precision = before

    return restore


def is_writer() -> bool:
    """Whether this process is the one that writes files and prints results."""
    return (dist.get_rank() if is_joined() else int(os.environ.get("RANK", 0) if is_launched() else 0)) == 0


def is_joined() -> bool:
    return dist.is_available() and dist.is_initialized()


def is_launched() -> bool:
    return int(os.environ.get("WORLD_SIZE", 1)) > 1 and {"RANK", "MASTER_ADDR"} <= set(os.environ)


@contextmanager
def _handled_by(handler: Callable[[Any, Any], None], numbers: list[signal.Signals]) -> Iterator[None]:
    """Only the main thread gets signals."""
    with ExitStack() as stack:
        for number in numbers if threading.current_thread() is threading.main_thread() else ():
            stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


class _Interrupter:
    """A launcher may pass on a signal that its processes got already. That must not break off the saving."""

    def __init__(self) -> None:
        self._deaf_until = -math.inf

    def __call__(self, *_: object) -> None:
        if time.monotonic() > self._deaf_until:
            self._deaf_until = time.monotonic() + _SECONDS_TO_SAVE
            raise KeyboardInterrupt


def interrupted_by_signals() -> AbstractContextManager[None]:
    """For the program: SIGTERM and a closed terminal act as Ctrl-C does, unless they are ignored or handled."""
    known = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    defaults = signal.SIG_DFL, signal.default_int_handler
    return _handled_by(_Interrupter(), [number for number in known if signal.getsignal(number) in defaults])


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turns the first Ctrl-C into an event, so that it never lands in the middle of an update. It does the same for
    SIGTERM under `interrupted_by_signals`."""
    requested = threading.Event()
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    numbers = [signal.SIGINT] * callable(before[signal.SIGINT])
    numbers += [signal.SIGTERM] * isinstance(before[signal.SIGTERM], _Interrupter)

    def request(number: Any, _: object) -> None:
        requested.set()
        signal.signal(number, before[number])

    with _handled_by(request, numbers):
        yield requested


def _generator_module(device: torch.device) -> Any:
    """The device's own module, if it can save, seed and restore this one device's generator."""
    module = getattr(torch, device.type, None)
    is_able = all(hasattr(module, name) for name in ("get_rng_state", "set_rng_state", "manual_seed"))
    return module if is_able and device.type != "cpu" else None


@contextmanager
def own_random_numbers(device: torch.device) -> Iterator[None]:
    """Puts back the generators that `seed` touches."""
    module = _generator_module(device)
    with torch.random.fork_rng([device] if module else [], device_type=device.type if module else "cpu"):
        yield


def seed(number: int, device: torch.device) -> None:
    """Seeds the CPU and this device. `torch.manual_seed` would seed every other device too."""
    torch.default_generator.manual_seed(number)
    if module := _generator_module(device):
        module.set_rng_state(torch.Generator(device).manual_seed(number).get_state(), device)
