"""`tbframe sweep`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import click
import numpy as np
import xarray as xr

import tbframe as tb
from tbframe.cli import display, options
from tbframe.errors import InputError
from tbframe.model.elements import overlaid
from tbframe.reporting.presentations import summary_of
from tbframe.reporting.thinning import thinned
from tbframe.solve.arguments import route_values


@click.command()
@options.model
@options.values
@click.option("--grid", multiple=True, metavar="NAME=LIST", help="Such as beta=0.3:1:0.1.")
@click.option("--vary", multiple=True, metavar="NAME=LOW:HIGH[:log]", help="A range to sample.")
@click.option("--runs", type=int, help="Samples of --vary [4096].")
@click.option("--sobol", is_flag=True, help="A Sobol sample, in place of a Latin hypercube.")
@click.option("--seed", type=int, default=0)
@click.option("--scenarios", metavar="TABLE", help="A row for each scenario.")
@click.option(
    "--summaries", "kept", metavar="LIST", help="final, peak or both, in place of trajectories."
)
@click.option("--chunk", type=int, help="Runs in each saved part.")
@click.option("--scheduler", metavar="ADDRESS", help="Of a Dask cluster.")
@click.option("--sensitivity", metavar="METHOD", help="sobol or prcc, over the --vary ranges.")
@click.option("--outcome", default="r0", help="For --sensitivity: r0, I_final, I_peak, ...")
@options.solver
@options.results
def sweep(
    source: str,
    assignments: Sequence[str],
    grid: Sequence[str],
    vary: Sequence[str],
    runs: int | None,
    sobol: bool,
    seed: int,
    scenarios: str | None,
    kept: str | None,
    chunk: int | None,
    scheduler: str | None,
    sensitivity: str | None,
    outcome: str,
    output: str | None,
    plot: str | None,
    as_json: bool,
    **solver: Any,
) -> None:
    """Run a design to a netCDF file. Stopped at any point, the same command resumes.

    Designs multiply with each other, and with the draws of a MODEL that is a saved posterior.
    """
    model, values = options.load(source, assignments)
    arguments = options.solver_arguments(solver)
    ranges = {name: _range(text, name) for name, text in options.pairs(vary, "--vary").items()}
    count = 4096 if runs is None else runs
    if runs is not None and not ranges:
        raise InputError("--runs counts the samples of --vary; add a range")
    if sensitivity:
        if grid or scenarios or kept or scheduler or "variables" in arguments or not ranges:
            raise InputError("--sensitivity takes --vary ranges and an --outcome, and runs locally")
        result = tb.global_sensitivity(
            model,
            ranges=ranges,
            outcome=outcome,
            method=sensitivity,
            runs=count,
            seed=seed,
            **values,
            **({} if outcome == "r0" else arguments),
        )
        return display.present(result, output, plot, as_json)
    if not output:
        raise InputError("a sweep needs its file: add -o FILE.nc")
    designs: list[xr.Dataset] = []
    if grid:
        axes = options.pairs(grid, "--grid")
        designs.append(
            tb.grid({n: options.numbers(text, f"--grid {n}") for n, text in axes.items()})
        )
    if scenarios:
        designs.append(tb.scenarios(scenarios))
    if ranges:
        designs.append((tb.sobol if sobol else tb.latin_hypercube)(ranges, runs=count, seed=seed))
    taken = {key for table in options.assigned(model, assignments).values() for key in table}
    for design in designs:
        for argument, table in route_values(model, design, None, None).items():
            for name in sorted(taken & table.keys()):
                raise InputError(f"{name} is given twice; set it or vary it in one way")
            values[argument] = overlaid(values[argument], table) | {
                k: v for k, v in values[argument].items() if k in taken
            }
            taken |= table.keys()
    arguments |= values | {"summaries": options.words(kept or ""), "chunk": chunk}
    with display.progress("runs") as progress:
        result = tb.sweep(model, output=output, scheduler=scheduler, progress=progress, **arguments)
    with result:
        click.echo(f"Wrote {output}", err=True)
        status = result["status"]
        counts = {"runs": status.size, "failed": int(np.count_nonzero(status.values))}
        if as_json:
            display.print_json({"model": model.name, "sizes": dict(result.sizes), **counts})
        else:
            click.echo(f"{counts['runs']:,} runs, of which {counts['failed']:,} failed.")
        if plot or not as_json:
            sample = thinned(result)
            if not as_json:
                display.say(summary_of(sample))
            display.write(sample, None, plot)
    return None


def _range(text: str, name: str) -> tuple[Any, ...]:
    plain = text.removesuffix(":log")
    return *options.span(plain, f"--vary {name}"), *["log"] * (plain != text)
