"""The options that mean the same in every command, and how their text is read."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from tbframe.compiler.lowering import lower_model
from tbframe.errors import InputError, ModelError
from tbframe.files import check_writable
from tbframe.model.elements import overlaid
from tbframe.model.expressions import normal
from tbframe.model.model import Model
from tbframe.solve.arguments import by_argument

Decorator = Callable[[Any], Any]
MAX_POINTS = 10_000_000


def writable(*suffixes: str) -> Callable[[Any, Any, Any], Any]:
    """A callback that refuses a bad path before any work is done."""

    def check(ctx: click.Context, param: click.Parameter, value: Any) -> Any:
        for path in value if isinstance(value, tuple) else [value] * bool(value):
            check_writable(path, suffixes)
        return value

    return check


def together(*decorators: Decorator) -> Decorator:
    def decorate(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


model = click.argument("source", metavar="MODEL")
values = click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="NAME=VALUE",
    help="A parameter, initial value or control. May be repeated.",
)
output = click.option(
    "-o", "--output", metavar="FILE", callback=writable(".nc", ".csv"), help="Save as .nc or .csv."
)
plot = click.option(
    "--plot",
    metavar="FILE",
    callback=writable(".png", ".pdf", ".svg"),
    help="Draw .png, .pdf or .svg.",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
results = together(output, plot, as_json)
threads = click.option("--threads", type=int, help="By default, one for each core.")
solver = together(
    click.option("--times", metavar="LIST", help="Such as 0,1,5, FIRST:LAST:STEP, or dates."),
    click.option("--variables", metavar="LIST", help="Compartments and outputs to keep."),
    click.option("--method", help="auto (the default), rk4 or implicit."),
    click.option("--dt", type=float, help="The step of rk4, and the longest of other methods."),
    click.option("--rtol", type=float, help="Relative tolerance [1e-8]."),
    click.option("--atol", type=float, help="Absolute tolerance [scaled to the run]."),
    click.option("--max-steps", type=int, help="A run that needs more fails."),
    threads,
)
READING = (
    "sheet",
    "decimal",
    "dayfirst",
    "dashes",
    "encoding",
    "separator",
    "header",
    "totals",
    "fill",
    "periods",
)
reading = together(
    click.option("--sheet", help="Of a workbook [the first]."),
    click.option(
        "--decimal", metavar="MARK", help="A point or a comma, if the file does not show."
    ),
    click.option("--dashes", metavar="missing|zero", help="What a dash means among numbers."),
    click.option("--dayfirst/--monthfirst", default=None, help="How to read 01/02/2024."),
    click.option("--encoding", help="Such as cp1251."),
    click.option("--separator", help="Between cells, if it is not found."),
    click.option("--header", type=int, metavar="LINE", help="Of the column names, if not found."),
    click.option("--totals/--no-totals", default=None, help="Keep or drop rows that are totals."),
    click.option(
        "--fill", multiple=True, metavar="COLUMN", help="Its empty cells repeat the last."
    ),
    click.option("--periods", is_flag=True, help="Columns headed by months or dates become rows."),
)
where = click.option(
    "--where", multiple=True, metavar="COLUMN=VALUE", help="Or a range: year=2008:2017."
)
calendar = together(
    click.option("--weeks", help="iso or epidemiological, if the table does not say."),
    click.option("--fiscal-start", type=int, metavar="MONTH", help="Of years such as 2020/21."),
)


def number(text: str, place: str) -> float:
    """A number, or arithmetic such as 1/70."""
    try:
        return float(text)
    except ValueError:
        pass
    try:
        constant = Model(compartments={"_": text}, equations={"_": 0})
    except ModelError:
        hint = " Write decimals with a point." if "," in text else ""
        raise InputError(f"{place}: {text!r} is not a number.{hint}") from None
    return lower_model(constant).defaults[0]


def split(assignment: str) -> tuple[str, str]:
    """NAME=VALUE, where a label in the name may hold an equals sign, as in k[>=15]=3."""
    if parts := re.fullmatch(r"([^=\[]*\[.*?\])\s*(?:=(.*))?", assignment.strip(), re.S):
        return parts[1], (parts[2] or "").strip()
    name, _, value = assignment.partition("=")
    return name.strip(), value.strip()


def pairs(assignments: Iterable[str], option: str) -> dict[str, str]:
    found = {}
    for assignment in assignments:
        name, value = split(assignment)
        if not (name and value):
            raise InputError(f"{option} {assignment}: expected NAME=VALUE")
        if normal(name) in found:
            raise InputError(f"{option}: {name} is given twice")
        found[normal(name)] = value
    return found


def conditions(where: Sequence[str]) -> dict[str, Any]:
    wanted: dict[str, Any] = pairs(where, "--where")
    for name, text in wanted.items():
        if all(part.strip().isdecimal() for part in text.split(":")) and text.count(":") == 1:
            first, last = map(int, text.split(":"))
            wanted[name] = range(first, last + 1)
    return wanted


def words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


def assigned(
    model: Model, assignments: Sequence[str], option: str = "--set"
) -> dict[str, dict[str, Any]]:
    found: dict[str, Any] = {}
    for name, text in pairs(assignments, option).items():
        try:
            found[name] = json.loads(text) if text[0] in "[{" else number(text, f"{option} {name}")
        except (json.JSONDecodeError, RecursionError):
            raise InputError(f"{option} {name}: {text!r} is not a list such as [1, 2, 3]") from None
    return by_argument(model, found, option)


def changed(model: Model, assignments: Sequence[str]) -> Model:
    """The model with --set written into it. For a control that is its default."""
    values = assigned(model, assignments)
    for key in (key for key in values["controls"] if "[" in key):
        raise InputError(
            f"--set {key}: a model holds one default for all the elements of a control"
        )
    defaults = {n: replace(model.controls[n], default=v) for n, v in values.pop("controls").items()}
    return model.with_values(**values).replace(controls={**model.controls, **defaults})


def is_result(source: str) -> bool:
    return Path(source).suffix.lower() == ".nc"


def load(source: str, assignments: Sequence[str]) -> tuple[Model, dict[str, dict[str, Any]]]:
    """A model and the values to use: those of a saved result, then those of --set."""
    from tbframe.plugin.loading import load_model

    if not is_result(source):
        model = load_model(source)
        return model, assigned(model, assignments)
    from tbframe.results.provenance import given_values, stated_model
    from tbframe.results.storage import open_result

    with open_result(source, lazy=True) as result:
        model = stated_model(result, source)
        fresh = assigned(model, assignments)
        return model, {key: overlaid(given_values(result, key), fresh[key]) for key in fresh}


def numbers(text: str, place: str) -> list[float]:
    """A list with commas, or FIRST:LAST:STEP, which ends on LAST."""
    if ":" not in text:
        return [number(word, place) for word in words(text)]
    parts = [number(part, place) for part in text.split(":")]
    if (
        len(parts) != 3
        or not all(map(math.isfinite, parts))
        or parts[2] <= 0
        or parts[1] < parts[0]
    ):
        raise InputError(f"{place}: {text!r} is not FIRST:LAST:STEP, rising by a positive step")
    first, last, step = parts
    if (last - first) / step > MAX_POINTS:
        raise InputError(f"{place}: {text!r} is past the limit of {MAX_POINTS:,} points")
    count = math.ceil((last - first) / step * (1 - 1e-9))
    return [*(float(f"{first + index * step:.15g}") for index in range(count)), last]


def span(text: str, place: str) -> tuple[float, float]:
    """LOW:HIGH."""
    if text.count(":") != 1:
        raise InputError(f"{place}: expected a range such as 0:5, not {text!r}")
    low, high = (number(part, place) for part in text.split(":"))
    return low, high


def solver_arguments(options: dict[str, Any]) -> dict[str, Any]:
    """The `solver` options that were given, as keywords of `simulate`."""
    found = {key: value for key, value in options.items() if value is not None}
    if "times" in found:
        dated = re.search(r"\d{4}-\d\d|\d{4}.?[QW]\d", found["times"])
        found["times"] = words(found["times"]) if dated else numbers(found["times"], "--times")
    if "variables" in found:
        found["variables"] = words(found["variables"])
    return found
