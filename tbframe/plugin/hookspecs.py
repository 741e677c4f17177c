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
    """Return the plugin's models, with their flows and controls, or the paths of their files.

    Fires once, when a model is first listed or loaded by name, or when the plugin is registered.
    """
    raise NotImplementedError


@hookspec
def tbframe_claims(model: Model) -> Iterable[Claim]:
    """Return the analytic results published for a model.

    Fires when a model is verified, for the plugin that supplied a model of that name.
    """
    raise NotImplementedError


@hookspec
def tbframe_commands() -> Iterable[click.Command]:
    """Return commands to add to `tbframe`. One cannot replace a command that is built in.

    Fires when the command line lists its commands, or is given one that is not built in.
    """
    raise NotImplementedError
