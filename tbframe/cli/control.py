"""`tbframe control`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import click

import tbframe as tb
from tbframe.cli import display, options
from tbframe.errors import InputError


@click.command()
@options.model
@options.values
@click.option("--intervals", type=int, help="Each control is constant on each [1000].")
@click.option("--active", metavar="LIST", help="The controls to optimise [all].")
@click.option("--method", help="quasi-newton (the default) or sweep.")
@click.option("--tolerance", type=float, help="The optimality residual to reach.")
@click.option("--max-iterations", type=int, help="The most gradients to spend.")
@click.option("--strategies", "compare", is_flag=True, help="Compare every subset of the controls.")
@click.option("--strategy", "chosen", multiple=True, metavar="LIST", help="Compare these instead.")
@click.option("--outcome", metavar="RATE", help="What strategies avert [infections].")
@click.option("--cost", metavar="RATE", help="What strategies spend [the terms for effort].")
@click.option("--discount", type=float, help="For strategies, such as 0.03.")
@click.option("--equations", is_flag=True, help="Print the optimality system, and do not solve.")
@click.option("--latex", is_flag=True, help="The same, as LaTeX.")
@options.results
def control(
    source: str,
    assignments: Sequence[str],
    compare: bool,
    chosen: Sequence[str],
    equations: bool,
    latex: bool,
    output: str | None,
    plot: str | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Find the plan that minimises a model's objective. Exits with 1 if it does not converge."""
    model, values = options.load(source, assignments)
    if equations or latex:
        if output or plot:
            raise InputError("--equations and --latex only print; drop -o and --plot")
        system = tb.optimality_system(model)
        if as_json:
            return display.print_json({"text": system.to_text(), "latex": system.to_latex()})
        return click.echo(system.to_latex() if latex else system.to_text())
    arguments: dict[str, Any] = values | {k: v for k, v in given.items() if v is not None}
    if compare or chosen:
        if "active" in arguments:
            raise InputError("--active chooses one strategy; with --strategy, name each there")
        subsets = [options.words(text.replace("+", ",")) for text in chosen] or None
        with display.progress("strategies") as progress:
            result = tb.compare_strategies(
                model, strategies=subsets, progress=progress, **arguments
            )
    else:
        for name in sorted({"outcome", "cost", "discount"} & arguments.keys()):
            raise InputError(f"--{name} belongs to a comparison; add --strategies")
        if "active" in arguments:
            arguments["active"] = options.words(arguments["active"])
        with display.progress("optimising") as progress:
            result = tb.optimize_control(model, progress=progress, **arguments)
    display.present(result, output, plot, as_json)
    if not result["converged"].all():
        raise SystemExit(1)
