"""Whatever a program could call in release 1 is still there. More may have been added."""

import json

import pytest

import interface
import tbframe as tb
from common import ROOT

RELEASED = json.loads((ROOT / "tests/formats/1/interface.json").read_text())
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def breaks(before, now):
    """The ways in which a call that suited the old arguments could fail, or mean another thing."""
    found, named = [], {argument["name"]: argument for argument in now}
    for place, old in enumerate(before):
        if old["kind"] in VARIADIC:
            found += [old["name"]] * all(new["kind"] != old["kind"] for new in now)
        elif old["kind"] == "KEYWORD_ONLY":
            new = named.get(old["name"])
            found += [old["name"]] * (
                not new or old.get("default") not in (None, new.get("default"))
            )
        elif not old.items() <= (now[place] if place < len(now) else {}).items():
            found.append(old["name"])
    known = {argument["name"] for argument in before}
    required = (
        n for n, new in named.items() if "default" not in new and new["kind"] not in VARIADIC
    )
    return found + [name for name in required if name not in known]


@pytest.mark.parametrize(
    ("after", "broken"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, []),
        (lambda b=1, a=0, *, c=2: 0, ["a", "b"]),
        (lambda a, b=1, *, c=5: 0, ["c"]),
        (lambda a, *, b=1, c=2, d: 0, ["b", "d"]),
        (lambda a, b=1: 0, ["c"]),
    ],
)
def test_the_check_sees_a_break(after, broken):
    before = interface.arguments(lambda a, b=1, *, c=2: 0)
    assert breaks(before, interface.arguments(after)) == broken


def assert_kept(before, now):
    assert before.keys() <= now.keys()
    faults = {name: breaks(old, now[name]) for name, old in before.items() if old is not None}
    assert {name: fault for name, fault in faults.items() if fault} == {}


def test_functions_classes_and_hooks():
    assert_kept(RELEASED["callables"], interface.callables())


def test_attributes_and_methods():
    now = interface.objects()
    for name, members in RELEASED["objects"].items():
        assert_kept(members, now[name])


def test_errors_are_caught_by_the_same_names():
    now = interface.errors()
    assert all(set(bases) <= set(now[name]) for name, bases in RELEASED["errors"].items())


def test_commands_and_flags():
    now = interface.flags()
    for command, flags in RELEASED["flags"].items():
        assert {flag: now[command].get(flag) for flag in flags} == flags
        assert not any(now[command][flag]["required"] for flag in now[command].keys() - flags)


def test_entry_points_and_models():
    assert set(RELEASED["entry points"]) <= set(interface.entry_points())
    assert set(RELEASED["models"]) <= set(tb.list_models())


@pytest.mark.parametrize(
    "command",
    [pytest.param(c, marks=[pytest.mark.slow] * ("national" in c)) for c in RELEASED["json"]],
)
def test_json_keys(command):
    assert set(RELEASED["json"][command]) <= set(interface.json_keys(command))
