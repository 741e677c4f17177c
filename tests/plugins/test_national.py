import json
from pathlib import Path

import numpy as np
import pytest
from tbframe_plugins.national import findings, study, who

import tbframe as tb
from common import DATA, needs_data


def test_the_model_says_where_each_value_is_from():
    model = tb.load_model("national")
    assert all(entry.source or entry.assumed for entry in model.parameters.values())
    assert all("PLACEHOLDER" in p.description for n, p in model.parameters.items() if "cost" in n)
    values = tb.Stepper(model).parameters
    rates = [
        values[f"{kind}_death"] + values[f"{kind}_recovery"] for kind in ("positive", "negative")
    ]
    assert 2.5 < 1 / np.mean(rates) < 3.5  # Untreated disease lasts about three years.
    run = tb.simulate(model, times=[2000.5, 2024.5])
    people = sum(run[name] for name in model.compartments).sum("age")
    np.testing.assert_allclose(people, [values["population_2000"], 1e8], rtol=2e-3)
    assert tb.r0(model, time=2020) > 1


@pytest.mark.slow
def test_indonesia_out_of_the_box(cli):
    out = cli(
        "national", "--draws", 4, "--budget", 2e9, "--json", "-o", "a.nc", "--report", "a.html"
    )
    fit, saved = json.loads(out.stdout)["fit"], tb.open_result("a.nc")
    assert fit["incidence"]["median_error"] < 0.03 and fit["notifications"]["median_error"] < 0.1
    assert fit["deaths"]["years_inside_interval"] >= 20
    assert saved["incidence"].sel(year=2015, policy="current") == pytest.approx(325, rel=0.03)
    assert saved["goal"] == 32.5
    widths = (saved["incidence_upper"] - saved["incidence_lower"]) / saved["incidence"]
    assert ((widths > 0.01) & (widths < 0.6)).all()
    spent = sum(saved[name].sum() for name in saved if name.startswith("spending"))
    assert float(spent) == pytest.approx(2e9, rel=1e-3)
    current, planned = saved["incidence"].sel(year=2035)
    assert planned < current and "PLACEHOLDER" in Path("a.html").read_text()
    for words in (out.stdout, out.stderr, saved.attrs["warning"], Path("a.html").read_text()):
        assert "NOT FIT TO ACT ON" in words


@pytest.mark.slow
def test_a_forecast_never_sees_what_was_held_back():
    data = who.read_country(who.BUNDLED, who.BUNDLED, "indonesia")
    other = data.copy()
    other.loc[other["year"] > 2016, ["e_inc_100k", "e_pop_num", "notified_100k"]] *= 2
    with pytest.warns(tb.TbframeWarning, match="too few for a 95% band"):
        first, second = (study.study(table, until=2016, draws=2) for table in (data, other))
    assert first.projection.equals(second.projection)
    carried = findings.scores(first)["incidence"]["carried_forward_error"]
    assert carried == pytest.approx(np.mean([322 / 319, 322 / 316, 322 / 312]) - 1)


def test_countries_that_are_absent_or_unsuited(cli):
    Path("who.csv").write_bytes(who.BUNDLED.read_bytes())
    out = cli("national", "who.csv", "who.csv", "--country", "Indonsia", code=1).output
    assert "IDN (Indonesia)" in out
    data = who.read_country(who.BUNDLED, who.BUNDLED, "IDN")
    for changes, message in (({"e_tbhiv_prct": 60}, "HIV"), ({"e_inc_100k": 3}, "few cases")):
        with pytest.warns(tb.TbframeWarning, match=message):
            who.check_suitability(data.assign(**changes))


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("country", ["PHL", "viet nam"])
def test_other_countries(cli, country):
    files = (next(DATA.glob(f"who/TB_{kind}*")) for kind in ("burden", "notif"))
    fit = json.loads(cli("national", *files, "--country", country, "--draws", 2, "--json").stdout)[
        "fit"
    ]
    assert fit["notifications"]["median_error"] < 0.1
    assert min(fit[name]["years_inside_interval"] for name in ("incidence", "deaths")) >= 20
