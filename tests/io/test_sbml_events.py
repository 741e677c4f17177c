"""Events in and out of SBML, against closed forms and libroadrunner."""

import libsbml
import numpy as np
import pytest
import roadrunner

import tbframe as tb
from common import EXAMPLES, scalar


def made(item, **values):
    for key, value in values.items():
        getattr(item, f"set{key}")(libsbml.parseL3Formula(value) if key == "Math" else value)
    return item


def event(trigger, initial=True, persistent=True, early=True, delay=None, priority=None, **changes):
    def add(model):
        new = made(model.createEvent(), Id=f"e{model.getNumEvents()}")
        new.setUseValuesFromTriggerTime(early)
        if trigger:
            made(new.createTrigger(), Math=trigger, InitialValue=initial, Persistent=persistent)
        if delay:
            made(new.createDelay(), Math=delay)
        if priority:
            made(new.createPriority(), Math=priority)
        for name, formula in changes.items():
            made(new.createEventAssignment(), Variable=name, Math=formula)

    return add


def rule(kind, name, formula):
    key = "Symbol" if kind == "InitialAssignment" else "Variable"
    return lambda model: made(getattr(model, f"create{kind}")(), **{key: name}, Math=formula)


@pytest.fixture
def load(tmp_path):
    """The concentration S is 3 in a compartment c of size 2, x is the time, and a = b = 1."""

    def run(*changes, level=(3, 2)):
        document = libsbml.SBMLDocument(*level)
        model = document.createModel()
        made(model.createCompartment(), Id="c", Size=2, Constant=False)
        flags = {"HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False}
        made(model.createSpecies(), Id="S", Compartment="c", InitialAmount=6, **flags)
        for name, value in {"a": 1, "b": 1, "x": 0, "zero": 0}.items():
            made(model.createParameter(), Id=name, Value=value, Constant=name == "zero")
        for change in (rule("RateRule", "x", "1"), *changes):
            change(model)
        libsbml.writeSBMLToFile(document, str(tmp_path / "m.xml"))
        return tb.load_model(tmp_path / "m.xml")

    return run


@pytest.mark.parametrize(
    ("trigger", "initial", "expected"),
    [
        ("time >= 1", True, [1, 2, 2]),
        ("time > 1", True, [1, 1, 2]),
        ("!(time <= 1)", True, [1, 1, 2]),
        ("2*time - 1 > 1 && x < 5", True, [1, 1, 2]),
        ("floor(time) > 0", True, [1, 2, 2]),
        ("b > 1", True, [1, 1, 2]),
        ("time > 0", True, [1, 2, 2]),
        ("time >= 0", True, [1, 1, 1]),
        ("time >= 0", False, [2, 2, 2]),
        ("time == 1", True, [1, 2, 2]),
        ("time == zero", True, [1, 1, 1]),
        ("0 == time", False, [2, 2, 2]),
        ("x < 1", False, [2, 2, 2]),
        (None, False, [1, 1, 1]),
    ],
)
def test_when_a_trigger_fires(load, trigger, initial, expected):
    clock = rule("AssignmentRule", "b", "time")
    model = load(clock, event(trigger, initial, a="a + 1"), event("x > 1"))
    assert tb.simulate(model, times=[0, 1, 2])["a"].values.tolist() == expected


@pytest.mark.parametrize(
    "changes",
    [
        [event("x > 0.7", c="5")],
        [event("x > 0.7", S="5")],
        [event("x > 0.7", c="5"), event("x > 1.2", S="S + 1")],
        [event("x > 0.7", c="5"), rule("RateRule", "S", "1")],
        [event("x > 0.7", S="5"), rule("RateRule", "c", "1")],
        [event("x > 0.7", a="5"), rule("AssignmentRule", "c", "2*a")],
        [event("x > 0.7", a="5"), rule("InitialAssignment", "b", "2*a")],
        [event("x > 0.7", a="b + 3"), event("x > 0.7", b="a + 7")],
        [event("x > 0.7", early=False, a="a + b"), event("x > 1.2", early=False, b="a")],
        [event("x > 0.7", a="3", delay="0"), event("a > 2", b="a", delay="zero")],
    ],
)
@pytest.mark.parametrize("level", [(2, 4), (3, 2)])
def test_assignments_agree_with_roadrunner(load, tmp_path, changes, level):
    run = tb.simulate(load(*changes, level=level), times=[0, 1, 2])
    runner = roadrunner.RoadRunner(str(tmp_path / "m.xml"))
    expected = runner.simulate(0, 2, 3, ["[S]", "c", "a", "b"])
    np.testing.assert_allclose(np.column_stack([run[n] for n in "Scab"]), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "pair",
    [
        [event("time >= 1", a="2"), event("time >= 1", a="3")],
        [event("time >= 1", early=False, a="a + 1")] * 2,
        [event("time >= 1", early=False, b="a"), event("time >= 1", a="3")],
        [event("time >= a", persistent=False, b="2"), event("time >= 1", a="3")],
    ],
)
def test_simultaneous_events_whose_order_matters_fail(load, pair):
    with pytest.raises(tb.SolverError, match=r"\(e\d\).*another event"):
        tb.simulate(load(*pair), times=[2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (event("x > 1", a="2", priority="1"), "event e1 has a priority"),
        (event("x > 1", a="2", delay="0.5"), "event e1 has a delay"),
        (event("x > 1", a="2", delay="b"), "event e1 has a delay"),
        (event("x > 1", a="2", delay="x"), "event e1 has a delay"),
        (event("x == 1", a="2"), r"\(e1\): 'when' must compare"),
        (event("x > 1", q="2"), "unknown id 'q'"),
    ],
)
def test_refusals(load, change, message):
    with pytest.raises(tb.ModelError, match=message):
        load(change)


def test_a_faulty_drawing_does_not_stop_an_import(load, tmp_path):
    model, path = load(event("x > 1", a="2"), level=(2, 4)), tmp_path / "m.xml"
    package = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1"'
    drawing = "<layout:listOfLayouts><layout:what/></layout:listOfLayouts>"
    text = path.read_text().replace("<sbml ", f'<sbml {package} layout:required="false" ')
    path.write_text(text.replace("<listOfCompartments>", drawing + "<listOfCompartments>"))
    with pytest.warns(tb.TbframeWarning, match="drawing"):
        assert tb.load_model(path) == model


AGED = {"dims": ["age"]}
EXPORTED = {
    "example": tb.load_model(EXAMPLES / "pulse-vaccination.toml"),
    "cull": scalar("x", 10, 5, events=[{"when": "x > 100", "set": {"x": "x/2"}}]),
    "rounds": scalar("1", 0, 5, events=[{"at": -2, "every": 1, "until": 3, "set": {"x": "2*x"}}]),
    "start": scalar(
        "twice",
        "3*k",
        5,
        parameters={"k": 1, "twice": "2*k", "one": 1, "j": "one + 1"},
        outputs={"n": {"cumulative": "j"}},
        events=[
            {"when": "x > 1", "at_start": True, "set": {"k": "k/4"}},
            {"when": "t > 2", "set": {"j": "x", "x": "j"}},
            {"at": -1, "set": {"k": 9}},
        ],
    ),
    "together": tb.Model(
        time={"end": 5},
        compartments={"a": 8, "b": 0, "c": 0, "d": 1, "f": 0},
        flows=[{"to": "a", "rate": 1}],
        events=[
            {"at": 0, "every": 1, "from": "a", "to": "b", "amount": "a/4", "name": "given"},
            {"when": "t >= 2", "from": "a", "to": "c", "amount": "a/2", "description": "<&]]>"},
            {"at": 2, "set": {"d": "d + a"}},
            {"when": "c > 0", "set": {"f": "a + d"}},
        ],
        outputs={"cost": {"cumulative": "3*given + 1"}},
    ),
    "ages": tb.Model(
        time={"start": -1, "end": 4},
        dimensions={"age": ["child", "adult", "old"]},
        compartments={"P": AGED | {"value": [4, 2, 1]}, "I": AGED | {"value": [1, 2, 4]}, "Q": 0},
        parameters={"due": AGED | {"value": [1, 2, 9]}, "speed": AGED | {"value": 1}},
        flows=[{"to": "I", "rate": "speed"}],
        events=[
            {"at": 1, "every": 1, "from": "P", "to": "P", "along": "age", "amount": "P/2"},
            {"when": "I > 4.3", "from": "I", "to": "Q", "pool": ["age"], "amount": "I"},
            {"at": "due", "set": {"speed": "3*speed"}},
        ],
    ),
}


@pytest.mark.parametrize("name", EXPORTED)
def test_export(name, tmp_path):
    model, path = EXPORTED[name], str(tmp_path / "m.xml")
    tb.export(model, path)
    document = libsbml.readSBML(path)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    assert not document.getNumErrors(libsbml.LIBSBML_SEV_ERROR)
    start, end = model.time.start, model.time.end
    times = np.linspace(start, end, 11) + 1e-10  # Just after any event.
    run = tb.simulate(model, times=times, rtol=1e-11)
    exact = np.hstack([run[state].values.reshape(11, -1) for state in model.states])
    ids = [x.replace("[", "_").rstrip("]") for x in tb.Stepper(model).labels[: exact.shape[1]]]

    again = tb.simulate(tb.load_model(path), times=times, rtol=1e-11)
    np.testing.assert_allclose(np.column_stack([again[id_] for id_ in ids]), exact, 1e-7, 1e-9)
    runner = roadrunner.RoadRunner(path)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-13
    found = runner.simulate(times=[0, *(times - start)], selections=ids)
    np.testing.assert_allclose(found[1:], exact, 1e-6, 1e-6)


@pytest.mark.parametrize("suffix", [".c", ".fmu"])
def test_formats_that_cannot_carry_events(suffix, tmp_path):
    with pytest.raises(tb.InputError, match=r"events\[1\] \(doses\), events\[2\] \(found\)"):
        tb.export(EXPORTED["example"], tmp_path / f"m{suffix}")
    assert not list(tmp_path.glob("m.*"))
