"""The columns of a table of scenarios, matched with a model's names."""

from __future__ import annotations

import difflib
import re

import xarray as xr

from tbframe.errors import InputError, listing, warn
from tbframe.model.elements import known_key, position, whole_name
from tbframe.model.entries import sources
from tbframe.model.model import Model
from tbframe.model.tables import element_labels


def as_in_the_model(model: Model, design: xr.Dataset, known: list[str]) -> xr.Dataset:
    """Spelt as the model spells them, without remarks, and with the values that are left unset."""
    spellings: dict[str, list[str]] = {}
    for name in known:
        for key in (name, *(element_labels(model, name) if model.dims(name) else ())):
            spellings.setdefault(_plain(key), []).append(key)
    remarks = [str(name) for name, coord in design.coords.items() if "remark" in coord.attrs]
    for name in remarks:
        near = difflib.get_close_matches(_plain(name), spellings, 1, 0.85)
        cells = [cell for cell in design[name].values if cell]
        if 2 * sum(bool(re.match(r"\W*\d", cell)) for cell in cells) >= len(cells) > 0:
            # Such as 1/16 under gamma (1/yr), or 6% under gamma_rate.
            words = re.findall(r"\w+", name.casefold()) + re.findall(r"[^\W_]+", name.casefold())
            near += [word for word in words if word in spellings]
        if near:
            raise InputError(
                f"the scenarios' column {name!r} does not hold plain numbers, but is named like "
                f"{spellings[near[0]][0]!r}. Give it numbers, or rename it if it is a remark."
            )
        if cells and all(re.fullmatch(r"[-+]?[\d.,]+ ?(%|/ ?[\d.,]+)", cell) for cell in cells):
            warn(
                f"the scenarios' column {name!r} is taken as a remark, and sets nothing. To set a "
                "parameter, use its name and plain numbers."
            )
    exact = {str(name): known_key(model, name, known) for name in design.data_vars}
    capitals = any(not key and _plain(name) in spellings for name, key in exact.items())
    found = {}
    for name, key in exact.items():
        fitting = spellings.get(_plain(name), [])
        if fitting[1:] and (capitals or not key):
            raise InputError(
                f"the scenarios' column {name!r} could be {listing(fitting)}. Write every heading "
                "in the model's own case."
            )
        if (key := key or next(iter(fitting), name)) in found:
            raise InputError(f"the scenarios have two columns for {key}")
        values = found[key] = design[name].drop_vars(remarks)
        if "unset" in design.attrs and fitting and values.isnull().any():
            found[key] = values.fillna(_own_value(model, key))
    return xr.Dataset(found, design.drop_vars(remarks).coords, design.attrs)


def _plain(name: str) -> str:
    return "".join(name.split()).casefold()


def _own_value(model: Model, key: str) -> float:
    name = whole_name(key)
    if name in model.controls:
        return model.controls[name].default
    values = list(sources((model.parameters.get(name) or model.compartments[name]).value))
    if "[" in key and values[1:]:
        values = [values[position(model, key)]]
    if len(set(values)) != 1 or isinstance(values[0], str):
        raise InputError(
            f"give {key} in every scenario, as the model's own is not one plain number"
        )
    return values[0]
