import json
import re
from pathlib import Path

import pytest
from hypothesis import strategies as st

import tbframe as tb

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_text())
CASES = [(name, case) for name, cases in REFERENCE["models"].items() for case in cases]
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the publishers' files are not here")


def sir(**changes):
    tables = {
        "infected": ["I"],
        "time": {"end": 100, "unit": "day"},
        "compartments": {"S": 990, "I": 10, "R": 0},
        "parameters": {"beta": {"value": 0.5, "min": 0}, "gamma": 0.25},
        "definitions": {"N": "S + I + R"},
        "flows": [
            {"name": "new", "from": "S", "to": "I", "rate": "beta*S*I/N", "infection": True},
            {"from": "I", "to": "R", "rate": "gamma*I"},
        ],
    }
    return tb.Model("sir", **tables | changes)


def scalar(rate, start=0, end=1, **tables):
    """The model dx/dt = rate."""
    return tb.Model(time={"end": end}, compartments={"x": start}, equations={"x": rate}, **tables)


RATES = (
    "a*{x}",
    "b*{x}*{y}/N",
    "a*(1 - u)*{x}*{y}/(1 + {y})",
    "v*{x}*exp(-b*{y}/N)",
    "c*{x}*(1 + sin(t)/2)",
    "a*u*{x}*tanh({y})^2",
    "where(t < 0.7, a, b)*{x}*sqrt(1 + {y})",
    "d*{x}*log(2 + {y})^a",
)


@st.composite
def closed_models(draw):
    """Random flows that only move people between compartments."""
    names = list("ABCDE")[: draw(st.integers(2, 5))]
    flows = []
    for _ in range(draw(st.integers(1, 7))):
        source, target = draw(st.permutations(names))[:2]
        rate = draw(st.sampled_from(RATES)).format(x=source, y=draw(st.sampled_from(names)))
        flows.append({"from": source, "to": target, "rate": rate})
    size = st.floats(0.2, 1.5)
    return tb.Model(
        time={"end": 2},
        compartments={name: draw(size) for name in names[1:]} | {"A": "1 + a*b"},
        parameters={
            "a": draw(size),
            "b": draw(size),
            "c": {"times": [0.3, 1.1, 1.6], "values": ["a", 0.5, "a*b"]},
            "d": "a/(1 + b)",
        },
        controls={"u": {"default": 0.3}, "v": {"default": 0.6}},
        definitions={"N": " + ".join(names)},
        flows=flows,
        objective={"running": "A*B + c*u^2 + v^2", "terminal": "d*B^2"},
    )


def epidemic(flows, start, infected, values=None, **tables):
    """A model from lines such as "S -> I ! b*S*I/N", where ! marks an infection and : any other."""
    entries = []
    for line in flows:
        source, target, mark, rate = re.fullmatch(r"(\w*) ?-> ?(\w*) ?([!:]) (.*)", line).groups()
        entries.append(
            {"from": source or None, "to": target or None, "rate": rate, "infection": mark == "!"}
        )
    tables = {"time": {"end": 50}, "parameters": values} | tables
    return tb.Model(compartments=start, infected=infected.split(), flows=entries, **tables)


def deaths(names, rate="mu"):
    return [f"{name} -> : {rate}*{name}" for name in names.split()]


def counting(unit="day"):
    """Cases come at the rate of r a day, where a year has 365 days."""
    days = {"day": 1, "month": 365 / 12, "year": 365}[unit]
    model = scalar("0", parameters={"r": 1}, outputs={"n": {"cumulative": f"{days}*r"}})
    return model.replace(time={"end": 9000, "unit": unit})


def daily_rate(table, time, unit="day", column="cases", **keys):
    observe, options = {"n": {"column": column, **keys}}, {"starts": 1, "profiles": False}
    options |= {"estimate": {"r": (0.01, 1e4)}, "likelihood": "poisson"}
    return tb.fit(counting(unit), table, time=time, observe=observe, **options)


def written(folder, *lines):
    (path := folder / "table.csv").write_text("\n".join(lines), encoding="utf-8")
    return path
