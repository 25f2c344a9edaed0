"""Everything that a program may rely on, as lines of text.

At a release, `python -m tests.interface >> tests/stored/interface.txt` adds what is new.
"""

import contextlib
import dataclasses
import enum
import importlib
import inspect
import io
import json
import tempfile
import typing
from pathlib import Path

import numpy as np
import typer.main
from scipy import ndimage
from skimage import data

from deconv.imaging.results import Candidate, PairFit
from deconv.ui.cli.app import app, run
from tests.scenes import shake, shoot, stars

RECORD = Path(__file__).parent / "stored" / "interface.txt"
MODULES = (
    "deconv",
    "deconv.estimators",
    "deconv.solvers",
    "deconv.penalties",
    "deconv.operators",
    "deconv.problems",
)
JSON_CALLS = (
    "kernel --sharp in/sharp.npy --blurry blurry.npy",
    "kernel --blurry blurry.npy",
    "kernel --blurry sky.npy --method points",
    "deblur blurry.npy",
    "deblur blurry.npy --grid 1,2",
    "deblur blurry.npy --kernel gaussian:1",
    "deblur blurry.npy --kernel gaussian:1 --method wiener",
    "deblur blurry.npy --kernel gaussian:1 --method richardson-lucy",
    "deblur sky.npy --kernel gaussian:1.5 --noise poisson",
    "denoise blurry.npy",
    "blur blurry.npy --kernel gaussian:1",
    "compare blurry.npy in/sharp.npy",
    "batch in out --denoise --prior tv",
    "learn prior in --components 2 --patch-size 3 --epochs 1",
    "learn dictionary in --filters 3 --iterations 1",
    "learn network in --steps 1",
    "example logistic --epochs 1 --solver sabrina-i",
)


def _arguments(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        yield f"{name} takes {parameter.name}"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {parameter.name} at {place}"
        if parameter.default is not parameter.empty:
            yield f"{name} can do without {parameter.name}"


def _members(name, kind):
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{member.name} is {member.value}" for member in kind)
        return
    if dataclasses.is_dataclass(kind):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(kind))
    for base in kind.__mro__:
        for member, value in vars(base).items() if base.__module__.startswith("deconv") else ():
            if inspect.isfunction(value) and (
                member in ("__init__", "__call__") or member[0] != "_"
            ):
                yield from _arguments(f"{name}.{member}", getattr(kind, member))
            elif member[0] != "_" and not member.endswith("_request"):
                yield f"{name}.{member}"


def python_names():
    for module in map(importlib.import_module, MODULES):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            yield name
            yield from (_members if inspect.isclass(value) else _arguments)(name, value)


def result_names():
    """What a result leads to, though `deconv` does not export it."""
    for kind in (Candidate, PairFit):
        yield from _members(f"result {kind.__name__}", kind)


def flags(name="deconv", command=None):
    command = command or typer.main.get_command(app)
    for place, parameter in enumerate(command.params):
        if parameter.param_type_name == "argument":
            yield f"{name} takes an argument at {place}"
        for flag in (spelling for spelling in parameter.opts if spelling.startswith("-")):
            yield f"{name} {flag}" + " VALUE" * (not parameter.is_flag)
            words = typing.get_args(parameter.type_descriptor.annotation)
            yield from (f"{name} {flag} {word}" for word in words if isinstance(word, str))
    for word, inner in getattr(command, "commands", {}).items():
        yield from flags(f"{name} {word}", inner)


def _keys(prefix, facts):
    for key, value in facts.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _keys(f"{prefix}{key}.", value)


def json_keys():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        sharp, blurry = shoot(data.camera()[60:220, 170:330] / 255, shake(11, 1), 0.003)
        Path("in").mkdir()
        np.save("in/sharp.npy", sharp)
        np.save("blurry.npy", blurry)
        np.save("sky.npy", ndimage.gaussian_filter(500 * stars((80, 80), 14, 0) + 9, 1.5))
        for call in JSON_CALLS:
            with contextlib.redirect_stdout(io.StringIO()) as output:
                assert run([*call.split(), "--json"]) == 0, call
            yield from _keys(f"{call} prints ", json.loads(output.getvalue()))


def current():
    return {*python_names(), *result_names(), *flags(), *json_keys()}


def released():
    return set(RECORD.read_text().splitlines())


if __name__ == "__main__":
    print(*sorted(current() - released()), sep="\n")
