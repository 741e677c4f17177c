"""The kinds of result. Each result names its own in the attribute `kind`."""

from __future__ import annotations

from enum import StrEnum

import xarray as xr

from tbframe.errors import InputError


class Kind(StrEnum):
    """The values are saved in files, so they never change."""

    SIMULATION = "simulation"
    DESIGN = "design"
    GLOBAL_SENSITIVITY = "sensitivity"
    R0 = "r0"
    R0_SENSITIVITY = "r0 sensitivity"
    THRESHOLD = "threshold"
    EFFECTIVE_R = "effective r"
    DISEASE_FREE_STATE = "disease-free state"
    EQUILIBRIA = "equilibria"
    ANALYSIS = "analysis"
    BIFURCATION = "bifurcation"
    FIT = "fit"
    POSTERIOR = "posterior"
    FIT_COMPARISON = "comparison"
    CONTROL = "control"
    STRATEGIES = "strategies"
    GRADIENT = "gradient"
    VERIFICATION = "verification"


ESTIMATES = (Kind.FIT, Kind.POSTERIOR)
"""The kinds whose recorded values are their answer."""
WITHOUT_MODEL = (Kind.DESIGN, Kind.FIT_COMPARISON)
_BY_VALUE = {kind.value: kind for kind in Kind}


def kind_of(result: object) -> Kind | None:
    """None for anything else, a plugin's own kind of result included."""
    if isinstance(result, xr.Dataset | xr.DataArray):
        return _BY_VALUE.get(str(result.attrs.get("kind")))
    return None


def require_kind(result: object, kinds: Kind | tuple[Kind, ...], message: str) -> None:
    """Refuse what is not a dataset of this kind."""
    wanted = kinds if isinstance(kinds, tuple) else (kinds,)
    if not isinstance(result, xr.Dataset) or kind_of(result) not in wanted:
        raise InputError(message)


AT_REST = (Kind.EQUILIBRIA, Kind.ANALYSIS, Kind.BIFURCATION, Kind.DISEASE_FREE_STATE)
"""The kinds whose compartments are at an equilibrium."""
