"""One country's rows of WHO's burden and notification files."""

import difflib
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tbframe as tb

BUNDLED = Path(__file__).with_name("indonesia.csv")
SERIES = {"incidence": "e_inc_100k", "notifications": "notified_100k", "deaths": "e_mort_100k"}
_BURDEN = ("iso3", "year", "e_pop_num", "e_inc_100k", "e_mort_100k")
FEWEST_YEARS = 8


def caution(message: str) -> None:
    warnings.warn(message, tb.TbframeWarning, stacklevel=2)


def read_country(burden: Path, notifications: Path, country: str) -> pd.DataFrame:
    """A row for each year from 2000. Each of SERIES has `_lo`, `_hi` and `_sd` beside it."""
    estimates = _table(burden, _BURDEN, "burden")
    code = _code(estimates, country, burden)
    counts = _table(notifications, ("iso3", "year", "c_newinc"), "notification")
    rows = _rows(estimates, code, burden)
    rows["c_newinc"] = _rows(counts, code, notifications)["c_newinc"]
    names = ["e_pop_num", "c_newinc", "e_tbhiv_prct"]
    names += [f"{name}{end}" for name in _BURDEN[3:] for end in ("", "_lo", "_hi")]
    table = pd.DataFrame({name: _numbers(rows, name) for name in names})
    table = table[(table.index >= 2000) & (table["e_pop_num"] > 0)].sort_index()
    table["notified_100k"] = 1e5 * table["c_newinc"] / table["e_pop_num"]
    # A count is exact, but no model follows each year's: allow it 5%, and its own noise.
    table["notified_100k_sd"] = table["notified_100k"] * np.sqrt(
        0.05**2 + 1 / table["c_newinc"].clip(lower=1)
    )
    for name in _BURDEN[3:]:
        width = (table[f"{name}_hi"] - table[f"{name}_lo"]) / 3.92
        table[f"{name}_sd"] = np.fmax(width.fillna(0.1 * table[name]), 0.02 * table[name])
    for name, column in SERIES.items():
        table[f"{column}_sd"] = table[f"{column}_sd"].where(table[column] > 0, table[column].mean())
        if (table[column] > 0).sum() < FEWEST_YEARS:
            raise tb.InputError(
                f"{code} has {name} above zero in fewer than {FEWEST_YEARS} years, too few to fit"
            )
    table = table.reset_index()
    table.attrs = {
        "name": str(rows["country"].iloc[0]) if "country" in rows else code,
        "code": code,
    }
    return table


def _table(path: Path, needed: tuple[str, ...], kind: str) -> pd.DataFrame:
    table = tb.read_table(path).rename(columns=str.lower)
    if missing := [name for name in needed if name not in table]:
        raise tb.InputError(f"{path} is not WHO's {kind} file: it has no {', '.join(missing)}")
    return table


def _code(table: pd.DataFrame, country: str, path: Path) -> str:
    columns = [name for name in ("iso3", "iso2", "country") if name in table]
    known = table[columns].drop_duplicates().dropna(subset="iso3").fillna("").astype(str)
    codes = {word.casefold(): row for row in known.values.tolist() for word in row}
    if (wanted := country.strip().casefold()) and wanted in codes:
        return str(codes[wanted][0]).upper()
    near = [word for word in codes if len(wanted) > 3 and wanted in word]
    near += difflib.get_close_matches(wanted, codes, 8, 0.5)
    choices = dict.fromkeys(f"{codes[word][0]} ({codes[word][-1]})" for word in near)
    hint = f"Near matches: {', '.join(list(choices)[:8])}." if near else "Give its ISO code."
    if path == BUNDLED:
        hint = "Only Indonesia is built in; give WHO's burden and notification files."
    raise tb.InputError(f"{path.name} has no country {country!r}. {hint}")


def _rows(table: pd.DataFrame, code: str, path: Path) -> pd.DataFrame:
    rows = table[table["iso3"].astype(str).str.upper() == code].dropna(subset="year")
    if rows.empty:
        raise tb.InputError(f"{path.name} has no rows for {code}")
    years = pd.Index(_numbers(rows, "year").astype(int), name="year")
    if years.has_duplicates:
        raise tb.InputError(
            f"{path.name} has two rows for {code} in {years[years.duplicated()][0]}"
        )
    return rows.set_axis(years).drop(columns="year")


def _numbers(rows: pd.DataFrame, name: str) -> Any:
    values = rows[name] if name in rows else pd.Series(np.nan, rows.index)
    numbers = pd.to_numeric(values, errors="coerce")
    if (wrong := values.notna() & ~(numbers >= 0)).any():
        raise tb.InputError(
            f"{name} for {wrong.idxmax()} is {values[wrong].iloc[0]!r}, not a count or a rate"
        )
    return numbers.astype(float)


def check_suitability(table: pd.DataFrame) -> None:
    name, recent = table.attrs["name"], table.dropna(subset="e_inc_100k").tail(5)
    if (hiv := table["e_tbhiv_prct"].tail(10).max()) > 15:
        caution(
            f"the model has no HIV, and up to {hiv:.0f}% of TB in {name} is in people with HIV. It "
            "may follow the data, but its projection and its plan do not suit this country."
        )
    rate, cases = (
        recent["e_inc_100k"].mean(),
        (recent["e_inc_100k"] * recent["e_pop_num"]).mean() / 1e5,
    )
    if rate < 20 or cases < 1000:
        caution(
            f"{name} has few cases (about {cases:,.0f} a year, {rate:.1f} per 100,000). Chance and "
            "migration, which the model leaves out, matter there, so it does not suit this country."
        )
