import pytest

import tbframe as tb
from tbframe.plugin.registry import Registry

SUPPLIES = """
import tbframe as tb

@tb.hookimpl
def tbframe_models({arguments}):
    return [tb.Model({name!r}, compartments=dict(x=1), equations=dict(x={rate!r}))]
"""


def plugin(name="extra", arguments="", rate="-x"):
    return SUPPLIES.format(name=name, arguments=arguments, rate=rate)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import nothing_of_that_name", "ModuleNotFoundError"),
        ("raise SystemExit", "SystemExit"),
        ("x = 1", "no hook"),
        (plugin(rate="y"), "unknown name 'y'"),
        (plugin(arguments="surprise"), "surprise"),
        (plugin().replace("tbframe_models", "tbframe_modles"), "tbframe_modles"),
        (plugin(name="fatmawati2020"), "duplicate model 'fatmawati2020'"),
        (plugin() + "TBFRAME_HOOK_VERSION = 7", "hook version 7"),
    ],
    ids=range(8),
)
def test_a_bad_plugin_warns_by_name_and_the_rest_load(source, message, tmp_path, monkeypatch):
    expected, module = [*tb.list_models(), "sound"], tmp_path.name
    (tmp_path / f"{module}.py").write_text(source)
    (tmp_path / f"{module}_ok.py").write_text(plugin("sound"))
    info = tmp_path / "odd-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: odd\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[tbframe]\naodd = {module}\nzed = {module}_ok\n")
    monkeypatch.syspath_prepend(tmp_path)
    registry = Registry()
    with pytest.warns(tb.TbframeWarning, match=f"(?s)(?=.*aodd)(?=.*{message})"):
        registry.discover()
    assert sorted(registry.models) == sorted(expected)


@pytest.mark.parametrize("name", tb.list_models())
def test_bundled_models_explain_themselves(name):
    model = tb.load_model(name)
    assert model.citation and model.description and model.time.unit
    for entry in (*model.compartments.values(), *model.parameters.values()):
        assert entry.description and entry.unit


def test_equation_2_as_printed_creates_people():
    def population(name):
        no_turnover = dict.fromkeys(["lambda", "mu", "delta1", "delta2"], 0)
        run = tb.simulate(tb.load_model(name), parameters=no_turnover, controls={"u1": 0.5})
        return float(sum(run[state][-1] for state in ("S", "E", "I1", "I2", "R")))

    assert population("qomariyah2022") == pytest.approx(1511)
    assert population("qomariyah2022-printed") > 1520


def test_an_unknown_model_lists_the_known():
    with pytest.raises(tb.InputError, match=r"Did you mean 'fatmawati2020'.*keraman2014"):
        tb.load_model("fatmawati")
