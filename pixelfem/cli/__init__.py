"""The `pixelfem` program. Exit status: 0 done, 2 bad input, 1 anything else."""

import ctypes
import sys
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NoReturn

import click

from pixelfem._utils.ledger import keeping_ledger
from pixelfem._utils.limits import is_out_of_memory
from pixelfem._utils.process import interrupted_by_signals
from pixelfem.cli.effective import effective
from pixelfem.cli.evaluate import evaluate
from pixelfem.cli.info import info
from pixelfem.cli.init import init
from pixelfem.cli.predict import predict
from pixelfem.cli.reproduce import reproduce
from pixelfem.cli.segment import segment
from pixelfem.cli.solve import solve
from pixelfem.cli.sweep import sweep
from pixelfem.cli.train import train
from pixelfem.errors import ConvergenceError, InputError, PixelfemWarning, TrainingDiverged


def _check_repeats(command: click.Command, arguments: list[str]) -> None:
    """Of an option that is given twice, click keeps the last in silence."""
    try:
        given = command.make_parser(click.Context(command)).parse_args(list(arguments))[2]
    except click.UsageError:
        return  # the command itself reports it
    for option, count in Counter(given).items():
        if count == 1 or not isinstance(option, click.Option) or option.multiple or option.is_flag:
            continue
        if option.name == "crop":
            raise InputError("--crop is given twice; give it once, with START:END for every axis, as in 0:64,:,10:90")
        message = f"{option.opts[-1]} is given {count} times, and only the last counts"
        warnings.warn(message, PixelfemWarning, stacklevel=2)


class _Program(click.Group):
    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, arguments = super().resolve_command(ctx, args)
        if command:
            _check_repeats(command, arguments)
        return name, command, arguments

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with interrupted_by_signals(), keeping_ledger():
                return super().invoke(ctx)
        except InputError as error:
            _fail(str(error), 2)
        except (ConvergenceError, TrainingDiverged) as error:
            _fail(str(error), 1)
        except KeyboardInterrupt as error:
            _fail(str(error) or "interrupted", 1)
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            _fail("out of memory; use fewer or smaller problems", 1)
        except BrokenPipeError:
            raise
        except OSError as error:
            _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"pixelfem: {message}", err=True)
    sys.exit(status)


@click.group(
    cls=_Program,
    commands=[init, solve, effective, train, predict, sweep, evaluate, reproduce, info, segment],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="pixelfem")
def program() -> None:
    """Finite elements on images and volumes, and neural solvers trained on them without labels."""


def _keep_freed_memory() -> None:
    """glibc would return it to the system, and faulting it in again takes up to a third of a step of training."""
    trim_threshold, mmap_threshold = -1, -3
    with suppress(OSError, AttributeError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(trim_threshold, 64 << 20)
        mallopt(mmap_threshold, 32 << 20)


def main(arguments: Sequence[str] | None = None) -> None:
    if arguments is None:  # the process is ours
        _keep_freed_memory()
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: click.echo(f"pixelfem: warning: {message}", err=True)
        program(arguments, prog_name="pixelfem")
