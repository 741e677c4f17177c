"""Fatmawati and others (2020): SLITR with three controls."""

from pathlib import Path

import tbframe as tb


@tb.hookimpl
def tbframe_models() -> list[Path]:
    return [Path(__file__).with_name("model.toml")]


@tb.hookimpl
def tbframe_claims(model: tb.Model) -> list[tb.Claim]:
    from .claims import CLAIMS

    return CLAIMS
