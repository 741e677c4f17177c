"""The `tbframe` command. A subcommand's module is imported only when it is used."""

from __future__ import annotations

import functools
import importlib
import warnings
from typing import Any

import click

from tbframe._version import __version__
from tbframe.errors import TbframeError, TbframeWarning

COMMANDS = {
    "models": "describe",
    "show": "describe",
    "simulate": "simulate",
    "analyze": "analyze",
    "verify": "analyze",
    "control": "control",
    "table": "table",
    "fit": "fit",
    "sweep": "sweep",
    "report": "report",
    "export": "export",
    "new-plugin": "new_plugin",
}


def _from_plugins() -> dict[str, Any]:
    from tbframe.plugin.registry import registry

    return registry().commands()


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS | _from_plugins())

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return _from_plugins().get(cmd_name)
        module = importlib.import_module(f"tbframe.cli.{COMMANDS[cmd_name]}")
        return getattr(module, cmd_name.replace("-", "_"))

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("default", TbframeWarning)
            show = functools.cache(lambda text: click.echo(f"Warning: {text}", err=True))
            warnings.showwarning = lambda text, *_, **__: show(str(text))  # Each of them once.
            try:
                return super().invoke(ctx)
            except TbframeError as error:
                raise click.ClickException(str(error)) from None
            except MemoryError:
                raise click.ClickException("out of memory; ask for a smaller result") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="tbframe")
def main() -> None:
    """Compartmental tuberculosis models. MODEL is a name from `tbframe models`, or a path."""
