"""`tbframe export`."""

from __future__ import annotations

from collections.abc import Sequence

import click

import tbframe as tb
from tbframe.cli import options
from tbframe.errors import InputError


@click.command()
@options.model
@click.argument("target", metavar="[FILE]", required=False)
@click.option("-o", "--output", metavar="FILE", help="The same as the argument.")
@options.values
@click.option("--infected", metavar="LIST", help="Of an SBML model: the infected species.")
@click.option("--infections", metavar="LIST", help="Of an SBML model: the reactions that infect.")
def export(
    source: str, target: str | None, output: str | None, assignments: Sequence[str], **roles: str
) -> None:
    """Write a model as .toml, SBML (.xml), C with a header (.c) or an FMU (.fmu)."""
    if bool(target) == bool(output):
        raise InputError("name one file to write, as in: tbframe export MODEL model.fmu")
    model = tb.load_model(
        source, **{key: options.words(text) for key, text in roles.items() if text}
    )
    tb.export(options.changed(model, assignments), path := str(target or output))
    click.echo(f"Wrote {path}" + " and its header" * path.lower().endswith(".c"), err=True)
