"""Rohaeti and others (2015): SIR for Bogor."""

from pathlib import Path

import tbframe as tb


@tb.hookimpl
def tbframe_models() -> list[Path]:
    return [Path(__file__).with_name("model.toml")]


@tb.hookimpl
def tbframe_claims(model: tb.Model) -> list[tb.Claim]:
    from .claims import CLAIMS

    return CLAIMS
