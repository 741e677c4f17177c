"""`tbframe report`, `tbframe export` and `tbframe new-plugin`."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from pathlib import Path

import click

import tbframe as tb
from tbframe.cli import options
from tbframe.errors import InputError
from tbframe.plugin.scaffold import write_plugin


@click.command()
@options.model
@options.values
@click.option("-o", "--output", metavar="FILE", help="The page [MODEL's name, with .html].")
@click.option("--time", type=float, help="When to freeze rates that vary [the end].")
def report(source: str, assignments: Sequence[str], output: str | None, time: float | None) -> None:
    """Write one HTML page for a model or a saved result."""
    if assignments and options.is_result(source):
        raise InputError("a saved result is reported as it is, so takes no --set")
    subject = options.changed(tb.load_model(source), assignments) if assignments else source
    words = ["tbframe", "report", Path(source).name, *(f"--set={each}" for each in assignments)]
    words += [] if time is None else [f"--time={time}"]
    output = output or f"{Path(source).stem}.html"
    tb.report(subject, output, time=time, command=shlex.join(words))
    click.echo(f"Wrote {output}", err=True)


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


@click.command("new-plugin")
@click.argument("name")
def new_plugin(name: str) -> None:
    """Write a folder NAME holding an installable plugin with a model, a claim and a test."""
    write_plugin(Path(name))
    click.echo(f"Wrote {name}/. Edit its model.toml and its claims, then run:")
    click.echo(f"  pip install -e ./{name}\n  pytest {name}\n  tbframe verify {Path(name).name}")
