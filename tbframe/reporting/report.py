"""`report`: which sections a model or a result has, and what goes in each."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import tbframe.plot as plot
from tbframe.analysis.autonomous import AutonomousSystem
from tbframe.analysis.overview import overview
from tbframe.control.optimum import optimize_control
from tbframe.control.pontryagin import optimality_system
from tbframe.control.strategies import compare_strategies
from tbframe.errors import InputError, TbframeError, TbframeWarning, listing
from tbframe.files import check_writable, write_text
from tbframe.model.model import Model
from tbframe.model.printing import tables
from tbframe.model.tables import state_labels
from tbframe.plugin.loading import load_model
from tbframe.plugin.registry import list_models
from tbframe.plugin.verification import verify
from tbframe.reporting.html import page
from tbframe.reporting.parts import Caution, Code, Equations, Table
from tbframe.reporting.presentations import PRESENTATIONS, presentation_of
from tbframe.reporting.thinning import thinned
from tbframe.results.kinds import WITHOUT_MODEL, Kind, kind_of
from tbframe.results.provenance import held_values, recorded, stated_model, versions
from tbframe.results.storage import as_dataset, open_result
from tbframe.solve.simulation import simulate
from tbframe.typing import PathLike


def report(
    source: Model | xr.Dataset | xr.DataArray | PathLike,
    path: PathLike,
    *,
    extras: Sequence[xr.Dataset | xr.DataArray | str | pd.DataFrame | Figure] = (),
    time: float | None = None,
    command: str | None = None,
) -> None:
    """Write one self-contained HTML page for a model or a result.

    A model is simulated, analysed, optimised and verified, as far as each applies. A result is
    shown as it is, beside the analysis of the model at its values.

    Parameters
    ----------
    source : Model, xarray.Dataset, xarray.DataArray, str or path
        A model or a result, or the name or path of either.
    path : str or path
        The ``.html`` file to write.
    extras : list, optional
        More results to show, and sentences, DataFrames and figures with which to open the page.
    time : float, optional
        The time at which to hold rates that vary, for R0 and the equilibria. By default, the
        model's end.
    command : str, optional
        How to make the page again, to print at its end.

    Examples
    --------
    >>> import tbframe as tb
    >>> tb.report(tb.grid({"beta": [0.4, 0.6]}), "design.html", extras=["Two contact rates."])
    """
    check_writable(path, (".html", ".htm"))
    subject = _opened(source)
    results = [] if isinstance(subject, Model) else [subject]
    sections: dict[str, list[Any]] = {"Findings": [], "Model": [], "Values": []}
    for extra in extras:
        if isinstance(extra, xr.DataArray) and kind_of(extra):
            extra = as_dataset(extra)
        if isinstance(extra, xr.Dataset):
            results.append(extra)
        else:
            sections["Findings"].append(extra)
    for result in results:
        heading = presentation_of(result).heading
        sections.setdefault(heading, []).extend(_tried(partial(_shown, result)))
    if not isinstance(subject, Model) and kind_of(subject) in WITHOUT_MODEL:
        return write_text(path, page(presentation_of(subject).heading, (), sections))

    model, controls, notes = (subject, {}, []) if isinstance(subject, Model) else _model_of(subject)
    sections["Model"] = [*_tried(lambda: [plot.diagram(model)]), Equations(model.to_text())]
    sections["Model"].append(Code(model.to_latex(), "As LaTeX"))
    sections["Values"] = [*notes, *(Table(t, *rows) for t, rows in tables(model).items())]
    work: dict[Kind, Callable[[], Iterable[Any]]] = {}
    if subject is model:
        work[Kind.SIMULATION] = lambda: _shown(simulate(model))
    work[Kind.ANALYSIS] = lambda: _analysis(model, controls, time)
    if subject is model and model.objective and model.controls:
        intervals = 1000 if len(state_labels(model)) < 12 else 100
        work[Kind.CONTROL] = lambda: _control(model, intervals)
        if 1 < len(model.controls) <= 4:
            work[Kind.STRATEGIES] = lambda: _shown(compare_strategies(model, intervals=intervals))
    work[Kind.VERIFICATION] = lambda: _claims(model)
    for kind, make in work.items():
        if (heading := PRESENTATIONS[kind].heading) not in sections:
            sections[heading] = _tried(make)
    sections["How to reproduce it"] = list(_reproduction(subject, model, command))
    lead = filter(None, (model.description, model.citation))
    write_text(path, page(model.name, lead, sections, names=[*model._axes, *model.dimensions]))


def _opened(source: object) -> Model | xr.Dataset:
    if isinstance(source, str | os.PathLike):
        if Path(source).suffix.lower() != ".nc":
            return load_model(source)
        with open_result(source, lazy=True) as saved:
            return thinned(saved)
    if isinstance(source, xr.DataArray):
        return as_dataset(source)
    if not isinstance(source, Model | xr.Dataset):
        raise InputError(f"report takes a model or a result and then a path, not {source!r:.60}")
    return source


def _model_of(result: xr.Dataset) -> tuple[Model, dict[str, Any], list[Any]]:
    """The model at a result's values, its fixed controls, and notes of what it cannot hold."""
    values, varied = held_values(result)
    for label in result["parameter"].values if kind_of(result) is Kind.FIT else ():
        for table in (values["parameters"], values["initial"]):
            if label in table and "[" not in label:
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
    presentation = presentation_of(result)
    if warning := result.attrs.get("warning"):
        yield Caution(str(warning))
    for caution in presentation.cautions(result) if presentation.cautions else ():
        yield Caution(caution[0].upper() + caution[1:])
    yield from presentation.summary(result)
    if presentation.plot:
        yield presentation.figure(result)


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
    yield from _shown(optimize_control(model, intervals=intervals))
    if not model.dimensions:
        system = optimality_system(model)
        yield from (
            "The optimality system:",
            Equations(system.to_text()),
            Code(system.to_latex(), "As LaTeX"),
        )


def _claims(model: Model) -> Iterator[Any]:
    """Claims are about the model as published, whatever values a result gave it."""
    published = load_model(model.name) if model.name in list_models() else model
    found = verify(published)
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
