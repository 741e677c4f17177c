"""Every hook that a plugin may implement. Mark an implementation with `@tbframe.hookimpl`."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    import click

    from tbframe.model.model import Model
    from tbframe.plugin.claims import Claim

HOOK_VERSION = 1
"""A plugin states the one it was written for as `TBFRAME_HOOK_VERSION`. Unstated, it is 1."""

hookspec = pluggy.HookspecMarker("tbframe")
hookimpl = pluggy.HookimplMarker("tbframe")


@hookspec
def tbframe_models() -> Iterable[Model | Path]:
    """Supply the plugin's models.

    Called once: when a model is first listed or loaded by name, or when the plugin is registered.

    Returns
    -------
    iterable of Model or path
        The models, or the paths of their model files.
    """
    raise NotImplementedError


@hookspec
def tbframe_claims(model: Model) -> Iterable[Claim]:
    """Supply the results that have been published for a model.

    Called when a model is verified, on the plugin that supplied a model of that name.

    Parameters
    ----------
    model : Model
        The model being verified. An implementation may leave this argument out.

    Returns
    -------
    iterable of Claim
        The claims to check.
    """
    raise NotImplementedError


@hookspec
def tbframe_commands() -> Iterable[click.Command]:
    """Add subcommands to the ``tbframe`` command.

    Called when the command line lists its commands, or is given one that is not built in.

    Returns
    -------
    iterable of click.Command
        The commands. One cannot replace a command that is built in.
    """
    raise NotImplementedError
