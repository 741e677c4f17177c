"""`tbframe simulate`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import click

from tbframe.cli import display, options
from tbframe.results.kinds import Kind, kind_of
from tbframe.results.provenance import recorded
from tbframe.results.storage import open_result
from tbframe.solve import simulation


@click.command()
@options.model
@options.values
@options.solver
@options.results
def simulate(
    source: str,
    assignments: Sequence[str],
    output: str | None,
    plot: str | None,
    as_json: bool,
    **solver: Any,
) -> None:
    """Run a model. Given a saved result, run its values, estimates or plan."""
    model, values = options.load(source, assignments)
    arguments = options.solver_arguments(solver)
    if options.is_result(source):
        values["controls"] = _saved_plan(source) | values["controls"]
        arguments = _saved_arguments(source, arguments.get("method")) | arguments
    with display.progress("runs") as progress:
        result = simulation.simulate(model, **values, **arguments, progress=progress)  # type: ignore[arg-type]
    display.present(result, output, plot, as_json)


def _saved_plan(source: str) -> dict[str, Any]:
    with open_result(source, lazy=True) as saved:
        names = recorded(saved, "settings").get("active", ())
        return {name: saved[name].reset_coords(drop=True).load() for name in names}


def _saved_arguments(source: str, method: str | None) -> dict[str, Any]:
    with open_result(source, lazy=True) as saved:
        settings = recorded(saved, "settings")
        if kind_of(saved) is not Kind.SIMULATION:
            return {}
        kept = {key: settings[key] for key in ("times", "summaries") if key in settings}
        kept |= {"times": saved["time"].values} if "time" in saved.coords else {}
        keys = ("method", "dt", "rtol", "atol", "max_steps")
        same = method in (None, settings.get("method"))
        return kept | {k: settings[k] for k in keys if k in settings and same}
