import warnings

import libsbml
import numpy as np
import pandas as pd
import pytest
import roadrunner

import tbframe as tb
from common import DATA, EXAMPLES, needs_data

SUITE = sorted([*DATA.glob("sbml-test-suite/*.xml"), *DATA.glob("sbml-events/*.xml")])


@pytest.fixture
def load(tmp_path):
    """S + I -> 2 I and I -> nothing, in a compartment of size 2, after any changes."""

    def run(change=None, text=None, **roles):
        document = libsbml.SBMLDocument(3, 1)
        model = document.createModel()
        made(model.createCompartment(), Id="c", Size=2, Constant=True)
        for name, amount in (("S", 198), ("I", 2)):
            flags = {"HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False}
            made(model.createSpecies(), Id=name, Compartment="c", InitialAmount=amount, **flags)
        made(model.createParameter(), Id="k", Value=0.01, Constant=False)
        for name, law, used, gained in (
            ("new", "c*k*S*I", "SI", {"I": 2}),
            ("out", "c*k*I", "I", {}),
        ):
            reaction = made(model.createReaction(), Id=name, Reversible=False, Fast=False)
            for species in used:
                made(reaction.createReactant(), Species=species, Stoichiometry=1, Constant=True)
            for species, count in gained.items():
                made(reaction.createProduct(), Species=species, Stoichiometry=count, Constant=True)
            made(reaction.createKineticLaw(), Math=law)
        made(reaction.getKineticLaw().createLocalParameter(), Id="k", Value=0.25)
        if change:
            change(model)
        (tmp_path / "m.xml").write_text((text or str)(libsbml.writeSBMLToString(document)))
        return tb.load_model(tmp_path / "m.xml", **roles)

    return run


def made(item, **values):
    for key, value in values.items():
        getattr(item, f"set{key}")(libsbml.parseL3Formula(value) if key == "Math" else value)
    return item


def test_an_epidemic(load):
    model = load(infected=["I"], infections=["new"])
    assert float(tb.r0(model)) == pytest.approx(0.01 * 100 / 0.25)
    start = tb.simulate(model, times=[0]).squeeze()
    expected = {"S": 99, "I": 1, "c": 2, "k": 0.01, "new": 1.98, "out": 0.5}
    assert {name: float(start[name]) for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("root(3, 27) + log(2, 8) + log10(100)", 8),
        ("piecewise(1, S < I, 2, xor(true, true, true) && !(1 < 2 < 2), 3)", 2),
        ("sech(1)*cosh(1) + arccot(1)*4/pi", 2),
        ("rem(-7, 2) + quotient(-7, 2) + max(1, 2, 3)", -1),
        ("rateOf(I) + time", (1.98 - 0.5) / 2),
        ("piecewise(" + "".join(f"{i}, S < {i}, " for i in range(150)) + "0)", 100),
    ],
    ids=range(6),
)
def test_formulas_at_the_start_and_during_the_run(load, formula, value):
    def change(model):
        model.getSBMLDocument().setLevelAndVersion(3, 2, False)
        for name in "ab":
            made(model.createParameter(), Id=name, Constant=False)
        made(model.createInitialAssignment(), Symbol="a", Math=formula)
        made(model.createAssignmentRule(), Variable="b", Math=formula)

    run = tb.simulate(load(change), times=[0])
    assert (run["a"].item(), run["b"].item()) == pytest.approx((value, value))


def test_a_growing_compartment_dilutes(load):
    def change(model):
        model.removeReaction("new")
        model.getCompartment("c").setConstant(False)
        made(model.createRateRule(), Variable="c", Math="1")

    run = tb.simulate(load(change), times=[2])
    assert (run["S"].item(), run["I"].item()) == pytest.approx((198 / 4, 2 * np.exp(-0.5) / 4))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"change": lambda m: made(m.createAlgebraicRule(), Math="k - 1")}, "algebraic rules"),
        (
            {"change": lambda m: made(m.createRateRule(), Variable="k", Math="delay(S, 1)")},
            "delays",
        ),
        ({"change": lambda m: m.getReaction(0).setFast(True)}, "fast reactions"),
        (
            {
                "change": lambda m: m.enablePackage(
                    libsbml.CompExtension.getXmlnsL3V1V1(), "c", True
                )
            },
            r"packages \(comp",
        ),
        (
            {"change": lambda m: made(m.createInitialAssignment(), Symbol="k", Math="2*k")},
            "circular",
        ),
        ({"change": lambda m: m.getParameter(0).unsetValue()}, "k has no value"),
        ({"text": lambda text: text[:-20]}, "malformed XML"),
        ({"text": lambda text: "<html/>"}, "not SBML"),
        (
            {"text": lambda text: text.replace("<sbml", '<!DOCTYPE a [<!ENTITY b "c">]><sbml')},
            "DOCTYPE",
        ),
        ({"infected": ["i"]}, "Did you mean 'I'"),
    ],
)
def test_refusals(load, arguments, message):
    with pytest.raises(tb.ModelError, match=message):
        load(**arguments)


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("path", SUITE, ids=lambda path: path.name[:5])
def test_the_sbml_test_suite(path):
    lines = path.with_name(f"{path.name[:5]}-settings.txt").read_text().splitlines()
    settings = {
        key: value.replace(",", " ").split() for key, _, value in (x.partition(":") for x in lines)
    }
    expected = pd.read_csv(path.with_name(f"{path.name[:5]}-results.csv"), skipinitialspace=True)
    start, duration, steps, absolute, relative = (
        float(settings[k][0]) for k in ("start", "duration", "steps", "absolute", "relative")
    )
    with warnings.catch_warnings(action="ignore", category=tb.TbframeWarning):
        run = tb.simulate(
            tb.load_model(path), times=np.linspace(start, start + duration, int(steps) + 1)
        )
    document = libsbml.readSBML(str(path))
    for name in settings["variables"]:
        found = run[f"{name}_" if name in ("t", "time") else name].values
        if species := document.getModel().getSpecies(name):
            place = document.getModel().getCompartment(species.getCompartment())
            amounts = species.getHasOnlySubstanceUnits() or (
                place.getSpatialDimensionsAsDouble() == 0 and not place.isSetSize()
            )
            found = found * run[place.getId()].values ** ((name in settings["amount"]) - amounts)
        np.testing.assert_allclose(found, expected[name].astype(float), relative, absolute)


@needs_data
@pytest.mark.filterwarnings("ignore:.*its drawing")
@pytest.mark.parametrize("path", sorted(DATA.glob("biomodels/*.xml")), ids=lambda path: path.stem)
def test_biomodels_agree_with_roadrunner(path):
    runner = roadrunner.RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-14
    ids = [*runner.model.getFloatingSpeciesIds(), *runner.model.getReactionIds()]
    chosen = [*runner.model.getFloatingSpeciesConcentrationIds(), *runner.model.getReactionIds()]
    expected = np.array(runner.simulate(0, 50, 51, chosen))
    run = tb.simulate(tb.load_model(path), times=range(51), rtol=1e-10)
    found = np.column_stack([run[name] for name in ids])
    assert (abs(found - expected) <= 1e-6 * abs(expected).max(axis=0)).all()


def test_level_1_spellings(tmp_path):
    (tmp_path / "m.xml").write_text(
        """<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model name="m">
        <listOfCompartments><compartment name="c"/></listOfCompartments>
        <listOfSpecies><species name="A" compartment="c" initialAmount="0"/></listOfSpecies>
        <listOfReactions><reaction name="r">
        <listOfProducts><speciesReference species="A"/></listOfProducts>
        <kineticLaw formula="log(100) + log10(100) + sqr(3) + pow(2, 3) + ceil(acos(0))"/>
        </reaction></listOfReactions></model></sbml>"""
    )
    run = tb.simulate(tb.load_model(tmp_path / "m.xml"), times=[1])
    assert run["A"].item() == pytest.approx(np.log(100) + 21)


def test_a_constant_that_works_out_infinite(load):
    def change(model):
        made(model.createParameter(), Id="a", Constant=True)
        made(model.createInitialAssignment(), Symbol="a", Math="ln(0)")

    with pytest.warns(tb.TbframeWarning, match="not finite"):
        assert tb.simulate(load(change), times=[1])["a"].item() == -np.inf


def test_equations_keep_their_r0(tmp_path):
    tb.export(tb.load_model(EXAMPLES / "sir-capacity.toml"), tmp_path / "m.xml")
    assert float(tb.r0(tb.load_model(tmp_path / "m.xml"))) == pytest.approx(2)
