"""`tbframe new-plugin`."""

from __future__ import annotations

from pathlib import Path

import click

from tbframe.plugin.scaffold import write_plugin


@click.command("new-plugin")
@click.argument("name")
def new_plugin(name: str) -> None:
    """Write a folder NAME holding an installable plugin with a model, a claim and a test."""
    write_plugin(Path(name))
    click.echo(f"Wrote {name}/. Edit its model.toml and its claims, then run:")
    click.echo(f"  pip install -e ./{name}\n  pytest {name}\n  tbframe verify {Path(name).name}")
