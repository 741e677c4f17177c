"""The whole analysis of a model as one result."""

from __future__ import annotations

import json
from typing import Any

import xarray as xr

from tbframe.analysis.reproduction import r0
from tbframe.analysis.sensitivity import r0_sensitivity
from tbframe.analysis.stability import equilibria
from tbframe.errors import InputError
from tbframe.model.model import Model
from tbframe.results.kinds import Kind


def overview(model: Model, state: Any = None, **values: Any) -> xr.Dataset:
    """The equilibria with `r0` and `sensitivity`, or as much of that as the model has.

    Attributes hold R0's `state` and `formula`, and under `missing` why any part is absent.
    """
    result, missing = equilibria(model, **values), {}
    if state is not None:
        values = values | {"state": state, "initial": None}
    for part in ("r0", "sensitivity", "formula"):
        try:
            if part == "formula":
                from tbframe.analysis.formula import r0_formula  # It imports SymPy.

                formula = r0_formula(model, **values)
                result.attrs |= {"formula": formula.to_text(), "formula_latex": formula.to_latex()}
            else:
                found = (r0 if part == "r0" else r0_sensitivity)(model, **values)
                kept = {k: v for k, v in found.attrs.items() if k in ("long_name", "growth_rate")}
                result[part] = found.drop_attrs().assign_attrs(kept)
                result.attrs |= {"state": found.attrs["state"]} if part == "r0" else {}
        except InputError as error:
            missing[part] = str(error)
            if part == "r0":
                break
    return result.assign_attrs(kind=Kind.ANALYSIS.value, missing=json.dumps(missing))
