"""A table with a column for each year or period, turned into one with a row for each."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from tbframe.io.tables import cells
from tbframe.io.tables.header import Heading, year_in
from tbframe.io.tables.periods import fields_of


class Spread(NamedTuple):
    """What the heading of one such column says. `group` is all of it that is no time."""

    year: int | None
    period: str | None
    group: str | None


def spread_columns(headings: Mapping[str, Heading], periods: bool) -> dict[str, Spread]:
    """Those whose headings hold a year or, with `periods`, any time. There are several, or none."""
    found = {}
    for name, heading in headings.items():
        year = next(filter(None, map(year_in, heading)), None)
        rest = [part for part in heading if not year_in(part)]
        times = [part for part in rest if _is_time(part, year is not None)]
        group = " ".join(part for part in rest if part not in times[:1])
        if (year and not name.endswith(" (again)")) or (periods and times):
            found[name] = Spread(year, next(iter(times), None), group or None)
    has_years = any(cells.folded(name) == "year" for name in headings)
    clashes = has_years and any(spread.year for spread in found.values())
    return found if len(found) > 1 and not clashes else {}


def _is_time(text: str, under_a_year: bool) -> bool:
    if len(text) == 1 and text not in "I1234":  # L and V are more likely groups than numerals.
        return under_a_year and text.isdigit()
    dated = any(cells.dates([text], True, "") + cells.dates([text], False, ""))
    return dated or bool(fields_of(text, "week" if under_a_year else None))


def keys_of(spread: Mapping[str, Spread]) -> list[str]:
    """The columns that the long table gains. A heading over all the columns tells none apart."""
    values = {key: {getattr(each, key) for each in spread.values()} for key in Spread._fields}
    return [k for k, v in values.items() if v != {None} and (k != "group" or len(v) > 1)]


def lengthened(
    frame: pd.DataFrame, spread: Mapping[str, Spread], bounded: set[str]
) -> pd.DataFrame:
    """`bounded` names the columns that have others for the two ends of an interval."""
    ends = ("_lo", "_hi") if bounded & spread.keys() else ()
    own = {name + end for name in spread for end in ("", *ends)}
    kept, keys, blocks = frame[[name for name in frame if name not in own]], keys_of(spread), []
    value = "value" if "value" not in kept else "yearly value"
    for name, said in spread.items():
        added: dict[str, Any] = {
            key + " (heading)" * (key in kept): getattr(said, key) for key in keys
        }
        added |= {value + end: frame.get(name + end, float("nan")) for end in ("", *ends)}
        blocks.append(kept.assign(**added))
    return pd.concat(blocks).sort_index(kind="stable").infer_objects()
