"""`tbframe report`."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from pathlib import Path

import click

import tbframe as tb
from tbframe.cli import options
from tbframe.errors import InputError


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
