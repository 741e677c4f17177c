"""`tbframe simulate`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import click
import numpy as np
import xarray as xr

from tbframe.cli import display, options
from tbframe.io.results import open_result, recorded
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
    """Run a model. Given a saved simulation, run that again."""
    model, values = options.load(source, assignments)
    arguments = options.solver_arguments(solver)
    if options.is_result(source):
        arguments = _saved_arguments(source, arguments.get("method")) | arguments
    with display.progress("runs") as progress:
        result = simulation.simulate(model, **values, **arguments, progress=progress)  # type: ignore[arg-type]
    if as_json:
        display.print_json(display.result_json(result))
    else:
        summarise(result)
    display.write(result, output, plot, lambda figures: figures.trajectories(result))


def _saved_arguments(source: str, method: str | None) -> dict[str, Any]:
    with open_result(source, lazy=True) as saved:
        if saved.attrs.get("kind") != "simulation" or "time" not in saved.coords:
            return {}
        settings = recorded(saved, "settings")
        keys = ("method", "dt", "rtol", "atol", "max_steps")
        same = method in (None, settings.get("method"))
        return {"times": saved["time"].values} | {
            k: settings[k] for k in keys if k in settings and same
        }


def summarise(result: xr.Dataset) -> None:
    time, batch = result["time"], result["status"].dims
    first, last = time.values[[0, -1]]
    unit = time.attrs.get("unit", "")
    method = recorded(result, "settings")["method"]
    click.echo(
        f"{result.attrs['model_name']}: {first:g} to {last:g} {unit}".rstrip()
        + f", method {method}"
    )
    if batch:
        good = int((result["status"] == 0).sum())
        click.echo(f"Means of the {good:,} runs that succeeded, of {result['status'].size:,}.")
        result = result.where(result["status"] == 0).mean(batch)
    rows = []
    for name, variable in result.data_vars.items():
        if "time" in variable.dims:
            strata = [dim for dim in variable.dims if dim != "time"]
            series = variable.transpose(..., "time").values
            for index in np.ndindex(series.shape[:-1]):
                labels = ", ".join(
                    str(variable[d].values[i]) for d, i in zip(strata, index, strict=True)
                )
                row = series[index]
                peak = int(np.argmax(row))
                rows.append(
                    (
                        f"{name}[{labels}]" if strata else name,
                        row[0],
                        row[-1],
                        row[peak],
                        time.values[peak],
                    )
                )
    display.table(
        ("variable", f"at {first:g}", f"at {last:g}", "highest reported", "at"), rows[:40]
    )
    if rows[40:]:
        click.echo(f"... and {len(rows) - 40:,} more; save them with -o.")
