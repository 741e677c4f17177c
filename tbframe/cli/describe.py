"""`tbframe models` and `tbframe show`."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

import click

from tbframe.cli import display, options
from tbframe.model.printing import tables
from tbframe.plugin.loading import load_model
from tbframe.plugin.registry import registry
from tbframe.reporting.derived import structure_tables


@click.command()
@options.as_json
def models(as_json: bool) -> None:
    """List the models of every installed plugin."""
    found = [model for _, model in sorted(registry().models.items())]
    if as_json:
        keys = ("name", "description", "citation")
        return display.print_json([{key: getattr(model, key) for key in keys} for model in found])
    rows = [(m.name, " ".join(m.compartments), m.description.split(". ")[0]) for m in found]
    display.table(("model", "compartments", "description"), rows)


@click.command()
@options.model
@options.values
@click.option("--latex", is_flag=True, help="Print only the equations, as LaTeX.")
@click.option("--toml", is_flag=True, help="Print the model file.")
@options.plot
@options.as_json
def show(
    source: str,
    assignments: Sequence[str],
    latex: bool,
    toml: bool,
    plot: str | None,
    as_json: bool,
) -> None:
    """Print a model's equations, values and derived structure. --plot draws its flow diagram."""
    model = options.changed(load_model(source), assignments)
    if as_json:
        display.print_json(model.to_dict())
    elif latex or toml:
        click.echo(model.to_latex() if latex else model.to_toml())
    else:
        time = model.time
        span = f"Time: from {time.start:g}" + (f" to {time.end:g}" if time.end is not None else "")
        span += f" {time.unit}" + f", where {time.start:g} is {time.origin}" * bool(time.origin)
        for text in (model.name, model.description, model.citation, span):
            if text:
                click.echo(textwrap.fill(text, 100))
        click.echo(f"\n{model.to_text()}")
        for title, (header, rows) in tables(model).items():
            display.table(header, rows, title)
        display.say(structure_tables(model))
    if plot:
        from tbframe.plot import diagram

        display.write_figure(diagram(model), plot)
