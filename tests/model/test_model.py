import pickle

import pytest

import tbframe as tb
from common import EXAMPLES, scalar, sir

SOURCES = [*tb.list_models(), *sorted(EXAMPLES.glob("*.toml"))]


@pytest.mark.parametrize("source", SOURCES, ids=str)
def test_round_trips(source, tmp_path):
    model = tb.load_model(source)
    (tmp_path / "copy.toml").write_text(model.to_toml(), encoding="utf-8")
    expected = tb.simulate(model)
    for copy in (tb.load_model(tmp_path / "copy.toml"), pickle.loads(pickle.dumps(model))):
        assert copy.to_dict() == model.to_dict()
        assert copy.parameters == model.parameters and copy.flows == model.flows
        assert tb.simulate(copy).identical(expected)


def test_a_model_cannot_change():
    parameters = {"beta": 0.5, "gamma": 0.25}
    model = sir(parameters=parameters)
    parameters["beta"] = 9
    with pytest.raises(AttributeError):
        model.name = "other"
    with pytest.raises(TypeError):
        model.parameters["beta"] = 1
    assert model.with_values(parameters={"beta": 2}).parameters["beta"].value == 2
    assert model.parameters["beta"].value == 0.5


def test_equations_as_text_and_latex():
    model = sir()
    assert "dI/dt = beta*S*I/N - gamma*I" in model.to_text()
    assert r"\frac{dI}{dt} &= \frac{\beta\,S\,I}{N} - \gamma\,I" in model.to_latex()
    assert model.to_latex() in model._repr_latex_()
    assert (
        "dS/dt = -(a + S)"
        in tb.Model(
            compartments={"S": 1}, parameters={"a": 1}, flows=[{"from": "S", "rate": "a + S"}]
        ).to_text()
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"definitions": {"N": "S + gama"}}, r"definitions\.N: unknown name 'gama'.*'gamma'"),
        ({"definitions": {"N": "M", "M": "2*N"}}, "circular definition: [NM] -> [NM] -> [NM]"),
        ({"parameter": {}}, "unknown key 'parameter'.*'parameters'"),
        ({"time": {"ends": 3}}, "time: unknown key 'ends'.*'end'"),
        ({"time": {"start": 3, "end": 1}}, "after start"),
        ({"flows": [{"from": "S", "to": "X", "rate": 1}]}, r"flows\[1\].*no compartment 'X'"),
        ({"flows": [{"from": "S"}]}, "'rate' is missing"),
        ({"compartments": {"S": -1, "I": 0, "R": 0}}, r"compartments\.S.*outside"),
        ({"compartments": {"S": "I", "I": 0, "R": 0}}, "only parameters"),
        ({"parameters": {"beta": float("nan")}}, r"parameters\.beta.*finite"),
        ({"parameters": {"beta": True}}, r"parameters\.beta.*number"),
        ({"parameters": {"beta": {"value": 2, "max": 1}}}, "outside its range"),
        ({"parameters": {"beta": {"times": [2, 1], "values": [1, 1]}}}, "1 follows 2"),
        ({"parameters": {"beta": {"times": [1, 2], "values": [1]}}}, "2 times but 1 values"),
        ({"controls": {"u": {"min": 1, "max": 0}}}, r"controls\.u.*crossed"),
        ({"outputs": {"time": "S"}}, "'time' is reserved"),
        ({"outputs": {"beta": "S"}}, "already used"),
        ({"equations": {"S": 0}}, "not both"),
        ({"infected": ["J"]}, "infected.*'J'"),
        ({"format": 2}, "format"),
    ],
)
def test_bad_entries_are_named(changes, message):
    with pytest.raises(tb.ModelError, match=message):
        sir(**changes)


def test_too_many_states_are_refused():
    labels = {dim: [str(i) for i in range(50)] for dim in "abc"}
    with pytest.raises(tb.ModelError, match="limit"):
        scalar(0, start={"value": 1, "dims": list("abc")}, dimensions=labels)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_editors_save_them(encoding, newline, tmp_path):
    model = scalar("ϕ*x", parameters={"ϕ": 1}, description="é")
    (tmp_path / "m.TOML").write_bytes(model.to_toml().replace("\n", newline).encode(encoding))
    assert tb.load_model(tmp_path / "m.TOML") == model


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"[parameters]\nmu = 1/70\n", r"(?s)m\.toml.*line 2.*in quotes"),
        (b'\ndescription = "caf\xe9"', "line 2 is not UTF-8"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b" " * 10_000_001, "limit"),
    ],
    ids=len,
)
def test_bad_files(content, message, tmp_path):
    (tmp_path / "m.toml").write_bytes(content)
    with pytest.raises(tb.TbframeError, match=message):
        tb.load_model(tmp_path / "m.toml")
