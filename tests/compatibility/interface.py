"""Describes the public interface of the tbframe that is installed, as JSON.

Run it once for a release, and never change what it wrote:

    python tests/compatibility/interface.py > tests/formats/1/interface.json
"""

import contextlib
import dataclasses
import inspect
import json
import tempfile
import warnings
from importlib import metadata

import click
from click.testing import CliRunner

import tbframe as tb
from samples import COUNTS, MODEL
from tbframe.cli import main
from tbframe.plugin import hookspecs

FIT = "fit sample.toml counts.csv --observe cases=n --estimate beta=0:5 --likelihood poisson"
COMMANDS = [
    "models",
    "show sample.toml",
    "simulate sample.toml",
    "analyze sample.toml --threshold u",
    "analyze sample.toml --bifurcation beta",
    "verify rohaeti2015",
    "control sample.toml --intervals 5",
    "control sample.toml --intervals 5 --strategies",
    "control sample.toml --equations",
    FIT,
    f"{FIT} --sample --draws 10",
    "sweep sample.toml --grid beta=1,2 -o sweep.nc",
    "sweep sample.toml --vary beta=1:2 --vary gamma=0.2:0.8 --runs 64 --sensitivity sobol",
    "national --draws 2",
]


def arguments(function):
    return [
        {"name": p.name, "kind": p.kind.name}
        | ({} if p.default is p.empty else {"default": repr(p.default)})
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def members(thing):
    """The public attributes of an object, with the arguments of those that are methods."""
    names = (name for name in dir(thing) if not name.startswith("_"))
    return {
        name: arguments(member) if inspect.ismethod(member := getattr(thing, name)) else None
        for name in names
    }


def callables():
    named = {f"tbframe.{name}": getattr(tb, name) for name in tb.__all__}
    named |= {f"tbframe.plot.{name}": getattr(tb.plot, name) for name in tb.plot.__all__}
    named |= {f"hook {n}": f for n, f in vars(hookspecs).items() if n.startswith("tbframe_")}
    return {
        name: None
        if not callable(thing) or name.endswith(("Error", "Warning"))
        else arguments(thing)
        for name, thing in named.items()
    }


def objects():
    stepper = tb.Stepper(MODEL)
    return {
        "Model": members(MODEL),
        "Stepper": members(stepper),
        "Stepper.snapshot()": members(stepper.snapshot()),
        "Stepper.native()": members(stepper.native()),
        "r0_formula()": members(tb.r0_formula(MODEL)),
        "Claim": members(tb.Claim("", where="")),
        **{
            type(entry).__name__: dict.fromkeys(f.name for f in dataclasses.fields(entry))
            for entry in (
                *(MODEL.time, MODEL.compartments["S"], MODEL.parameters["mu"], MODEL.flows[0]),
                *(MODEL.controls["u"], MODEL.outputs["cases"], MODEL.objective),
            )
        },
    }


def errors():
    names = (name for name in tb.__all__ if name.endswith(("Error", "Warning")))
    return {name: [base.__name__ for base in getattr(tb, name).__mro__] for name in names}


def flags():
    context, found = click.Context(main), {}
    for name in main.list_commands(context):
        found[name] = {
            flag if isinstance(p, click.Option) else f"argument {index}": {
                "type": p.type.name,
                "repeats": p.multiple or p.nargs == -1,
                "required": p.required,
            }
            for index, p in enumerate(main.get_command(context, name).params)
            for flag in (*p.opts, *p.secondary_opts)
        }
    return found


def key_paths(value, path=""):
    if isinstance(value, list):
        return {found for item in value for found in key_paths(item, f"{path}[]")}
    if isinstance(value, dict):
        return {
            found
            for key, item in value.items()
            for found in (f"{path}/{key}", *key_paths(item, f"{path}/{key}"))
        }
    return set()


def json_keys(command):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        tb.export(MODEL, "sample.toml")
        COUNTS.to_csv("counts.csv", index=False)
        done = CliRunner().invoke(main, [*command.split(), "--json"], catch_exceptions=False)
    return sorted(key_paths(json.loads(done.stdout)))


def entry_points():
    points = metadata.distribution("tbframe").entry_points
    return sorted(f"{point.group}: {point.name} = {point.value}" for point in points)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tb.TbframeWarning)
    described = {"callables": callables(), "objects": objects(), "errors": errors()}
    described |= {"flags": flags(), "entry points": entry_points(), "models": tb.list_models()}
    described |= {"json": {command: json_keys(command) for command in COMMANDS}}
    print(json.dumps(described, indent=1))
