"""The national model: its file, with what is the same for every compartment and every year."""

import itertools
import tomllib
from pathlib import Path
from typing import Any

import tbframe as tb

KNOTS = (2000, 2004, 2008, 2012, 2016, 2019, 2020, 2021, 2022, 2024)
"""The years with a value of their own, which holds at mid-year. They crowd round COVID-19."""
CENSUSES = (1950, 2000, 2008, 2016, 2024, 2040)
_TRENDS: dict[str, dict[str, Any]] = {
    "transmission": {"value": 35, "unit": "1/year", "description": "by a smear-positive adult"},
    "detection": {"value": 1.5, "unit": "1/year", "description": "start of treatment, anywhere"},
    "reporting": {
        "value": 0.7,
        "max": 1,
        "unit": "1",
        "description": "share of the treated who are notified",
    },
}


def national() -> tb.Model:
    base = {"min": 0, "assumed": True}
    added: dict[str, Any] = {}
    for name, entry in _TRENDS.items():
        # A year that is given no value keeps that of the one before.
        names = [f"{name}_{year}" for year in KNOTS]
        for own, value in zip(names, [entry["value"], *names], strict=False):
            added[own] = base | entry | {"value": value}
        words = {key: value for key, value in entry.items() if key != "value"}
        added[name] = base | words | {"times": [year + 0.5 for year in KNOTS], "values": names}
    changes = [f"log(transmission_{b}/transmission_{a})" for a, b in itertools.pairwise(KNOTS)]
    added["transmission_change"] = {
        "times": KNOTS[1:],
        "values": changes,
        "interpolation": "step",
        "unit": "1",
        "description": "since the knot before; a fit holds it near 0",
        "assumed": True,
    }
    people = base | {"unit": "people", "description": "at mid-year"}
    added |= {
        f"population_{y}": people | {"value": round(1e8 * 1.012 ** (y - 2024), -5)}
        for y in CENSUSES
    }
    times, values = [year + 0.25 for year in CENSUSES], [f"population_{y}" for y in CENSUSES]
    added["population"] = people | {"times": times, "values": values}
    added["first_people"] = people | {
        "dims": ["age"],
        "value": "first_ages*population_1950",
        "description": "in 1900",
    }

    tables = tomllib.loads(Path(__file__).with_name("model.toml").read_text("utf-8"))
    tables["parameters"] |= added
    for name in tables["compartments"]:
        tables["flows"].append({"from": name, "rate": f"mortality*{name}"})
        tables["flows"].append({"from": name, "to": name, "along": "age", "rate": f"ageing*{name}"})
    return tb.Model(**tables)
