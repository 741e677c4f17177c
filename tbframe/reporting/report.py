"""`report`: which sections a model or a result has, and what goes in each."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

import tbframe as tb
from tbframe import plot
from tbframe.analysis.autonomous import AutonomousSystem
from tbframe.analysis.overview import overview
from tbframe.errors import InputError, TbframeError, TbframeWarning, listing
from tbframe.files import check_writable, write_text
from tbframe.model.model import Model
from tbframe.model.printing import tables
from tbframe.reporting import summaries
from tbframe.reporting.html import Caution, Code, Equations, page
from tbframe.reporting.thinning import thinned
from tbframe.results.kinds import Kind, kind_of
from tbframe.results.provenance import TABLES, recorded, stated_model, versions
from tbframe.results.storage import as_table
from tbframe.solve.problem import Problem
from tbframe.typing import PathLike

# For each kind of result: its heading, its summary and its figure.
_KINDS: dict[str, tuple[str, Any, Any]] = {
    "simulation": ("Simulation", summaries.simulation, plot.trajectories),
    "fit": ("Fit", summaries.fit, plot.fit),
    "posterior": ("Posterior", summaries.posterior, plot.fit),
    "control": ("Optimal control", summaries.control, plot.controls),
    "strategies": ("Strategies", summaries.strategies, plot.strategies),
    "bifurcation": ("Bifurcation", summaries.bifurcation, plot.bifurcation),
    "sensitivity": ("Global sensitivity", summaries.global_sensitivity, plot.sensitivity),
    "analysis": ("R0 and equilibria", summaries.analysis, plot.analysis),
    "equilibria": ("R0 and equilibria", summaries.equilibria, plot.analysis),
    "verification": ("The paper's claims", summaries.verification, None),
}


def report(
    source: Any,
    path: PathLike,
    *,
    extras: Sequence[Any] = (),
    time: float | None = None,
    command: str | None = None,
) -> None:
    """Write one HTML page for a model or a result, or the name or path of either.

    A model is simulated, analysed, optimised and verified, as far as each applies. A result is
    shown as it is, beside the analysis of the model at its values.

    Args:
        extras: More results, and sentences, DataFrames and figures to open the page with.
        time: When to freeze rates that vary. By default, the model's end.
        command: How to make the page again.
    """
    check_writable(path, (".html", ".htm"))
    if isinstance(source, str | os.PathLike):
        saved = Path(source).suffix.lower() == ".nc"
        source = tb.open_result(source, lazy=True) if saved else tb.load_model(source)
        if saved:
            with source:
                source = thinned(source)
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or "value").assign_attrs(source.attrs)
    if not isinstance(source, Model | xr.Dataset):
        raise InputError(f"report takes a model or a result and then a path, not {source!r:.60}")
    model, controls, notes = (source, {}, []) if isinstance(source, Model) else _model_of(source)
    results = [each for each in (source, *extras) if isinstance(each, xr.Dataset)]
    sections = {"Findings": [each for each in extras if not isinstance(each, xr.Dataset)]}
    sections["Model"] = [*_tried(lambda: [plot.diagram(model)]), Equations(model.to_text())]
    sections["Model"].append(Code(model.to_latex(), "As LaTeX"))
    sections["Values"] = [*notes, *(summaries.Table(t, *rows) for t, rows in tables(model).items())]
    for result in results:
        heading = _KINDS.get(result.attrs.get("kind", ""), ("Result",))[0]
        sections.setdefault(heading, []).extend(_tried(lambda r=result: _shown(r)))  # type: ignore[misc]
    work: dict[str, Callable[[], Iterable[Any]]] = {}
    if source is model:
        work["Simulation"] = lambda: _shown(tb.simulate(model))
    work["R0 and equilibria"] = lambda: _analysis(model, controls, time)
    if source is model and model.objective and model.controls:
        intervals = 1000 if len(Problem(model).system.rhs) < 12 else 100
        work["Optimal control"] = lambda: _control(model, intervals)
        if 1 < len(model.controls) <= 4:
            work["Strategies"] = lambda: _shown(tb.compare_strategies(model, intervals=intervals))
    work["The paper's claims"] = lambda: _claims(model)
    sections |= {heading: _tried(make) for heading, make in work.items() if heading not in sections}
    sections["How to reproduce it"] = list(_reproduction(source, model, command))
    write_text(path, page(model.name, filter(None, (model.description, model.citation)), sections))


def _model_of(result: xr.Dataset) -> tuple[Model, dict[str, Any], list[Any]]:
    """The model at a result's values, its fixed controls, and notes of what it cannot hold."""
    values = {key: recorded(result, key) for key in TABLES}
    varied = [
        n
        for t in values.values()
        for n, v in t.items()
        if isinstance(v, dict) and "coordinate" in v
    ]
    values = {
        key: {n: v for n, v in table.items() if n not in varied} for key, table in values.items()
    }
    for label in result["parameter"].values if kind_of(result) is Kind.FIT else ():
        for table in (values["parameters"], values["initial"]):
            if label in table:
                table[label] = {"value": table[label], "source": "fitted"}
    controls, notes = values.pop("controls"), list[Any]()
    if varied:
        notes.append(
            Caution(
                f"The result varies {listing(varied)}. The tables, R0 and the equilibria use the "
                "model's own values of these."
            )
        )
    if controls:
        notes.append(f"Controls given: {json.dumps(controls)[:500]}")
    return stated_model(result).with_values(**values), controls, notes


def _tried(make: Callable[[], Iterable[Any]]) -> list[Any]:
    """A section's parts, with every warning that they drew and why any is missing."""
    parts: list[Any] = []
    with warnings.catch_warnings(record=True, action="always", category=TbframeWarning) as told:
        try:
            for part in make():
                parts.append(part)
        except TbframeError as error:
            parts.append(Caution(f"Not available: {error}"))
    said = dict.fromkeys(str(w.message) for w in told or () if w.category is TbframeWarning)
    return [*map(Caution, said), *parts]


def _shown(result: xr.Dataset) -> Iterator[Any]:
    if result.attrs.get("kind") not in _KINDS:
        table = as_table(result.head(200))
        yield from summaries.limited(
            summaries.Table("", list(table.columns), table.values.tolist())
        )
        return
    _, words, figure = _KINDS[result.attrs["kind"]]
    if "undetermined" in result:
        from tbframe.calibration.fitting import cautions

        for caution in cautions(result["parameter"].values, result, bool(result["converged"])):
            yield Caution(caution[0].upper() + caution[1:])
    formula = result.attrs.get("formula")
    yield from (Equations(part) if part == formula else part for part in words(result))
    if figure:
        yield figure(result)


def _analysis(model: Model, controls: dict[str, Any], time: float | None) -> Iterator[Any]:
    if time is None:
        try:
            AutonomousSystem(model, None, None, controls, None)
        except InputError:
            time = model.time.start if model.time.end is None else model.time.end
    found = overview(model, controls=controls, time=time)
    if time is not None:
        yield f"Rates are frozen at time {time:g}."
    yield from _shown(found)


def _control(model: Model, intervals: int) -> Iterator[Any]:
    yield from _shown(tb.optimize_control(model, intervals=intervals))
    if not model.dimensions:
        system = tb.optimality_system(model)
        yield from (
            "The optimality system:",
            Equations(system.to_text()),
            Code(system.to_latex(), "As LaTeX"),
        )


def _claims(model: Model) -> Iterator[Any]:
    """Claims are about the model as published, whatever values a result gave it."""
    published = tb.load_model(model.name) if model.name in tb.list_models() else model
    found = tb.verify(published)
    if found.sizes["claim"]:
        if published != model:
            yield "These are about the model and the values that its plugin supplies."
        yield from _shown(found)


def _reproduction(source: Any, model: Model, command: str | None) -> Iterator[Any]:
    software = json.loads(versions()) if source is model else recorded(source, "versions")
    yield ("Made with " + ", ".join(f"{k} {v}" for k, v in software.items()) + ".")
    if command:
        yield Code(command)
    if source is not model:
        yield Code(
            json.dumps(recorded(source, "settings"), indent=1)[:20_000], "The result's settings"
        )
    yield "This page's file holds the model with these values, as any command takes it."
    yield Code(model.to_toml(), "model.toml")
