"""Rangkuti and others (2014): VSEIR for North Sumatra, and its two VSIR systems."""

from pathlib import Path

import tbframe as tb


@tb.hookimpl
def tbframe_models() -> list[Path]:
    return [Path(__file__).with_name(f"{name}.toml") for name in ("vseir", "vsir", "waning")]


@tb.hookimpl
def tbframe_claims(model: tb.Model) -> list[tb.Claim]:
    from .claims import CLAIMS

    return CLAIMS if model.name == "rangkuti2014" else []
