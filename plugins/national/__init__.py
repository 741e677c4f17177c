"""A national model, and the command that fits it to WHO's files and plans under a budget."""

from typing import Any

import tbframe as tb


@tb.hookimpl
def tbframe_models() -> list[tb.Model]:
    from .model import national

    return [national()]


@tb.hookimpl
def tbframe_commands() -> list[Any]:
    from .command import national

    return [national]
