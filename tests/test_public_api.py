"""Pins the public names, signatures, op schemas and flags. Run this file to record an addition. A line that changes or
goes breaks someone's program."""

import dataclasses
import doctest
import enum
import importlib
import inspect
import re
from pathlib import Path

import pytest
import torch

import pixelfem as pf
from pixelfem import cli, ops

PINNED = Path(__file__).parent / "fixtures/public-api.txt"
RELEASED = sorted(PINNED.parent.glob("public-api-*.txt"))


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters]))


def members(cls):
    if issubclass(cls, torch.nn.Module):  # their methods serve the trainer
        return []
    own = [base for base in cls.__mro__ if base.__module__.startswith("pixelfem")]
    names = {name for base in own for name in vars(base)}
    names -= {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    return sorted(name for name in names if not name.startswith("_"))


def describe(name, thing):
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from describe(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing):
        yield name if issubclass(thing, BaseException | enum.Enum) else name + signature(thing)
        for member in members(thing):
            value = getattr(thing, member)
            is_method = inspect.isfunction(value) or inspect.ismethod(value)
            yield f"{name}.{member}{signature(value) if is_method else ''}"
    elif isinstance(thing, dict | tuple):
        yield f"{name}: {', '.join(thing)}"
    else:
        yield name + signature(thing)


def public_surface():
    yield from describe("pf", pf)
    yield from (str(op._schema) for op in ops.OPS.values())
    for name, command in cli.program.commands.items():
        yield from (f"pixelfem {name} {' '.join(parameter.opts)}" for parameter in command.params)
        yield f"pixelfem {name}"


SURFACE = list(public_surface())  # before --seed changes any default


def test_the_public_surface_is_as_pinned():
    assert PINNED.read_text().splitlines() == SURFACE


@pytest.mark.parametrize("released", RELEASED, ids=lambda path: path.stem)
def test_what_was_released_is_still_there(released):
    """A signature may have gained optional arguments at its end, and a list of names more names."""
    for line in released.read_text().splitlines():
        grown = re.escape(line.removesuffix(")")) + r"(, \*)?(, \w+=[^=]+)*\)"
        grown = re.escape(line) + r"(, [\w-]+)*" if ": " in line and "(" not in line else grown
        assert line in SURFACE or any(re.fullmatch(grown, other) for other in SURFACE), line


@pytest.mark.parametrize(
    "line", PINNED.with_name("public-modules-0.1.0.txt").read_text().splitlines(), ids=lambda line: line.split(":")[0]
)
def test_released_modules_still_hold_their_public_names(line):
    module, names = line.split(":")
    found = importlib.import_module(module)
    assert [name for name in names.split() if not hasattr(found, name)] == []


def callables(name, thing):
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from callables(f"{name}.{member}", getattr(thing, member))
    elif callable(thing):
        yield name, thing
        for member in members(thing) if inspect.isclass(thing) else []:
            value = inspect.getattr_static(thing, member)
            function = next((getattr(value, key) for key in ("__func__", "fget", "func") if hasattr(value, key)), value)
            if inspect.isfunction(function):
                yield f"{name}.{member}", function


CALLABLES = {thing: name for name, thing in callables("pf", pf)}


@pytest.mark.parametrize("thing", CALLABLES, ids=CALLABLES.get)
def test_each_docstring_names_the_arguments_and_its_example_runs(thing):
    text = thing.__doc__ or ""
    assert text.strip()
    assert not text.startswith(f"{thing.__name__}(")  # what a dataclass gets in place of one
    if not (inspect.isclass(thing) and issubclass(thing, BaseException | enum.Enum)):
        arguments = set(inspect.signature(thing).parameters) - {"self", "cls"}
        assert arguments <= set(re.findall(r"\w+", text))
    example = doctest.DocTestParser().get_doctest(text, {"pf": pf, "torch": torch}, CALLABLES[thing], None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in SURFACE))
