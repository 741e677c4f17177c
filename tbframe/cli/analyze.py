"""`tbframe analyze` and `tbframe verify`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import click
import xarray as xr

import tbframe as tb
from tbframe.analysis.overview import overview
from tbframe.cli import display, options
from tbframe.errors import InputError
from tbframe.model.printing import aligned, latex_name, latex_number
from tbframe.reporting.presentations import summary_of
from tbframe.results.provenance import recorded


@click.command()
@options.model
@options.values
@click.option("--time", type=float, help="When to freeze rates that vary in time.")
@click.option("--state", multiple=True, metavar="NAME=VALUE", help="Where to take R0. May repeat.")
@click.option("--threshold", metavar="NAME[=LOW:HIGH]", help="Find where R0 is 1.")
@click.option("--bifurcation", metavar="NAME[=LOW:HIGH]", help="Follow the equilibria.")
@click.option("--latex", is_flag=True, help="Print R0 and the equilibria as LaTeX.")
@options.results
def analyze(
    source: str,
    assignments: Sequence[str],
    time: float | None,
    state: Sequence[str],
    threshold: str | None,
    bifurcation: str | None,
    latex: bool,
    output: str | None,
    plot: str | None,
    as_json: bool,
) -> None:
    """R0 with its formula and sensitivity, and the equilibria with their stability."""
    model, given = options.load(source, assignments)
    values: dict[str, Any] = given | {"time": time}
    at = options.assigned(model, state, "--state")["initial"] if state else None
    if bifurcation:
        if threshold or state or latex:
            raise InputError("--bifurcation goes without --threshold, --state and --latex")
        result = tb.bifurcation(model, **_scan(bifurcation, "--bifurcation"), **values)
        return display.present(result, output, plot, as_json)
    result = overview(model, at, **values)
    parts = list(summary_of(result))
    if threshold:
        scan = _scan(threshold, "--threshold")
        values |= {"state": at, "initial": None} if at else {}
        result["threshold"] = (
            (),
            float(tb.threshold(model, **scan, **values)),
            {"long_name": scan["parameter"]},
        )
        parts.append(f"R0 = 1 at {scan['parameter']} = {float(result['threshold']):.7g}.")
    failure = recorded(result, "missing").get("r0")
    if as_json:
        extra = {"formula": result.attrs.get("formula"), "state": recorded(result, "state")}
        display.print_json(display.result_json(result) | extra)
    else:
        display.say([_latex(result, model)] if latex else [p for p in parts if p != failure])
    display.write(result, output, plot)
    if failure:
        raise InputError(failure)


def _scan(text: str, option: str) -> dict[str, Any]:
    name, span = options.split(text)
    return {"parameter": name, "bounds": options.span(span, option) if span else None}


def _latex(result: xr.Dataset, model: tb.Model) -> str:
    lines = [(r"\mathcal{R}_0", latex_number(float(result["r0"])))] if "r0" in result else []
    names = ", ".join(map(latex_name, model.compartments))
    for index, word in enumerate(result["stability"].values):
        values = (x for name in model.compartments for x in result[name].values[index].flat)
        point = ", ".join(map(latex_number, values))
        lines.append((f"({names})_{{{index + 1}}}", rf"({point}) \quad \text{{{word}}}"))
    return "\n".join(filter(None, (result.attrs.get("formula_latex"), aligned(lines))))


@click.command()
@click.argument("sources", metavar="[MODEL]...", nargs=-1)
@options.output
@options.as_json
def verify(sources: Sequence[str], output: str | None, as_json: bool) -> None:
    """Check the published claims of some models, or of all.

    Exits with 1 on a discrepancy that the plugin does not declare, or a declared one that has gone.
    """
    if output and len(sources) != 1:
        raise InputError("-o saves the claims of one model; name it")
    results = [tb.verify(tb.load_model(source)) for source in sources or tb.list_models()]
    if as_json:
        found = [display.result_json(result) for result in results]
        display.print_json(found[0] if len(sources) == 1 else found)
    else:
        shown = (result for result in results if sources or result.sizes["claim"])
        display.say(part for result in shown for part in summary_of(result))
    if output:
        display.write(results[0], output, None)
    if surprises := sum(int((~result["as_declared"]).sum()) for result in results):
        raise click.ClickException(f"{surprises} of the verdicts differ from what is declared")
