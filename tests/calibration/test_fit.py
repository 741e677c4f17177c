import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import tbframe as tb
from benchmarks.suite.calibration import LIKELIHOODS, coverage
from common import EXAMPLES, scalar, sir

COUNTED = sir(outputs={"cases": {"cumulative": "new"}})
RATES = {"beta": (0, 5), "gamma": (0, 2)}
X, Y = np.arange(8.0), np.array([2.9, 5.3, 6.8, 9.4, 10.7, 13.1, 15.2, 16.6])
LINE = scalar("a", 1, 10, parameters={"a": 1}), pd.DataFrame({"time": X, "y": Y})
COUNTS = np.array([12, 30, 9, 22, 41, 17, 25, 8])


def fit_line(**arguments):
    return tb.fit(
        *LINE, **{"observe": {"x": "y"}, "estimate": {"a": (0, 9), "x": (0, 9)}} | arguments
    )


def steady(unit="year", start=0, end=2100):
    """Cases come at the rate a."""
    time = {"start": start, "end": end, "unit": unit}
    return scalar("0", parameters={"a": 1}, outputs={"cases": {"cumulative": "a"}}).replace(
        time=time
    )


def test_a_straight_line_is_linear_regression():
    found, exact = fit_line(), stats.linregress(X, Y)
    errors = np.array([exact.stderr, exact.intercept_stderr])
    np.testing.assert_allclose(found["estimate"], [exact.slope, exact.intercept], rtol=1e-7)
    np.testing.assert_allclose(found["standard_error"], errors, rtol=1e-6)
    for end, level in (("lower", 0.025), ("upper", 0.975)):
        reach = stats.t.ppf(level, 6) * errors
        np.testing.assert_allclose(found[end] - found["estimate"], reach, rtol=3e-3)
    assert found["correlation"][0, 1] == pytest.approx(-X.mean() / np.sqrt((X**2).mean()))
    sigma = np.sqrt(float(found["sum_of_squares"]) / 8)
    assert found["aic"] == pytest.approx(6 - 2 * stats.norm.logpdf(Y, found["fitted"], sigma).sum())


def test_known_values_come_back_from_two_tables():
    run = tb.simulate(COUNTED, times=range(0, 62, 2), parameters={"beta": 0.7}, initial={"I": 3})
    tables = [
        pd.DataFrame({"Time": run["time"], "share": run["I"] / 993}).sample(frac=1, random_state=0),
        pd.DataFrame({"t": run["time"][:-1], "n": np.diff(run["cases"])}),
    ]
    observe = {"I/N": "SHARE", "cases": "n"}
    found = tb.fit(
        COUNTED, tables, observe=observe, estimate=RATES | {"I": (1, 50)}, parameters={"beta": 4}
    )
    np.testing.assert_allclose(found["estimate"], [0.7, 0.25, 3], rtol=1e-5)
    np.testing.assert_allclose(
        tb.simulate(COUNTED, times=run["time"], parameters=found)["I"], run["I"], rtol=1e-4
    )
    assert float(tb.r0(COUNTED, parameters=found)) == pytest.approx(2.8)


def test_a_parameter_in_a_series_and_one_that_moves_a_switch():
    parameters = {"b": 1.0, "c": 2.0, "s": {"times": [0, 10], "values": [0, "b"]}}
    model = scalar("s + 3*(t > c)", end=10, parameters=parameters)
    table = pd.DataFrame({"time": X, "y": 0.1 * X**2 + 3 * np.maximum(0, X - 4.3)})
    for estimate, fixed in (({"b": (0, 5)}, {"c": 4.3}), ({"b": (0, 5), "c": (0, 9)}, {})):
        found = tb.fit(model, table, observe={"x": "y"}, estimate=estimate, parameters=fixed)
        np.testing.assert_allclose(found["estimate"], [2, 4.3][: len(estimate)], rtol=1e-6)


def test_count_likelihoods():
    table = pd.DataFrame({"time": X, "n": COUNTS})
    poisson, spread = (
        tb.fit(steady(), table, observe={"cases": "n"}, estimate={"a": (0, 99)}, likelihood=name)
        for name in LIKELIHOODS[1:3]
    )
    mean = COUNTS.mean()
    assert poisson["estimate"].item() == pytest.approx(mean) == spread["estimate"].item()
    assert poisson["standard_error"].item() == pytest.approx(np.sqrt(mean / 8))
    assert poisson["log_likelihood"] == pytest.approx(stats.poisson.logpmf(COUNTS, mean).sum())
    ends = np.array([poisson["lower"].item(), poisson["upper"].item()])
    fall = poisson["log_likelihood"].item() - stats.poisson.logpmf(COUNTS[:, None], ends).sum(0)
    assert ends[0] < mean < ends[1] and 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)
    best = optimize.minimize_scalar(
        lambda k: -stats.nbinom.logpmf(COUNTS, k, k / (k + mean)).sum(), bounds=(0.1, 99)
    )
    assert (spread["noise"].item(), spread["log_likelihood"]) == pytest.approx(
        (best.x, -best.fun), rel=1e-4
    )
    ranked = tb.compare_fits({"poisson": poisson, "spread": spread})
    assert ranked["fit"].values.tolist() == ["spread", "poisson"]


def test_intervals_as_weights():
    table = pd.DataFrame(
        {"time": [0, 1], "n": [10, 20], "n_lo": [8.04, 16.08], "n_hi": [11.96, 23.92]}
    )
    found = tb.fit(
        steady(), table, observe={"cases": "n"}, estimate={"a": (0, 99)}, likelihood="gaussian"
    )
    assert found["estimate"].item() == pytest.approx(12)
    assert found["standard_error"].item() == pytest.approx(0.8**0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "times", "counts", "words"),
    [
        (steady(), [2001, 2002, 2007], [5, 5, 5], "Model time 0 is 2001"),
        (steady(start=1990), [2001, 2002, 2007], [5, 5, 5], "the model's own"),
        (steady("days", end=5000), [2019, 2020], [5 * 365, 5 * 366], "one unit is a day"),
        (
            steady(),
            ["2020-01-01", "2020-02-01", "2020-04-01"],
            5 * np.array([31, 29, 30]) / 366,
            "is 2020",
        ),
        (steady("day"), pd.date_range("2020-02", periods=2, freq="MS"), [145, 155], "2020-02-01"),
        (steady("day"), pd.date_range("2020-02", periods=2, freq="ME"), [145, 155], "2020-02-01"),
        (steady("day"), ["2020-01-31", "2020-02-28"], [155, 145], "is 2020"),
        (
            steady(),
            pd.date_range("2020", periods=4, freq="MS"),
            [5 * 31 / 366, None, None, 5 * 30 / 366],
            "is 2020",
        ),
        (steady("day"), pd.date_range("2020-02-03", periods=4, freq="14D"), [70] * 4, "a day"),
        (steady("week"), pd.date_range("2020-02-03", periods=3, freq="7D"), [5] * 3, "a week"),
    ],
)
def test_calendars(model, times, counts, words):
    table = pd.DataFrame({"year": times, "n": counts})
    found = tb.fit(model, table, observe={"cases": "n"}, estimate={"a": (0, 99)})
    assert found["estimate"].item() == pytest.approx(5) and found["sum_of_squares"] < 1e-10
    assert words in json.loads(found.attrs["settings"])["clock"]


def test_what_the_data_cannot_tell():
    model = scalar("a*b", 3, 10, parameters={"a": 1, "b": 1, "unused": 1})
    estimate = dict.fromkeys(("a", "b", "unused", "x"), (0.1, 9))
    with pytest.warns(tb.TbframeWarning, match=r"cannot separate or determine a, b, unused\."):
        found = tb.fit(model, LINE[1], observe={"x": "y"}, estimate=estimate)
    assert np.isinf(found["standard_error"]).values.tolist() == [True, True, True, False]
    with pytest.warns(tb.TbframeWarning, match="on a bound for a,"):
        assert fit_line(estimate={"a": (0, 1.5), "x": (0, 9)})["estimate"][0] == 1.5


def test_an_unfinished_fit_is_told():
    table = pd.DataFrame({"time": 5 * X, "y": 10 * Y})
    with pytest.warns(tb.TbframeWarning) as told:
        found = tb.fit(
            sir(),
            table,
            observe={"I": "y"},
            estimate=RATES,
            starts=1,
            max_iterations=2,
            profiles=False,
        )
    assert not found["converged"] and "did not converge" in str(told[0].message)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", LIKELIHOODS[:3])
def test_intervals_cover_the_truth(likelihood):
    # Intervals that were too wide would hold it every time.
    assert 0.91 <= coverage(likelihood, 150) <= 0.98


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"year": [2000, 2001, 2001], "land": list("AAB")}, "2 rows.*land is one of A, B"),
        ({"n": [1, "few", 3]}, r"row 2 \(year 2001\): 'few'"),
        ({"n": [1, -2, 3]}, "row 2.*negative"),
        ({"year": [1980, 2001, 2002]}, "row 1.*before the model's start"),
        ({"year": [2000, 2001, 2200]}, "row 3.*after the model's end"),
        ({"n": [np.nan] * 3}, "no row has"),
    ],
)
def test_bad_data(changes, message):
    table = pd.DataFrame({"year": [2000, 2001, 2002], "n": [1, 2, 3]} | changes)
    with pytest.raises(tb.InputError, match=message):
        tb.fit(steady(start=1990), table, observe={"cases": "n"}, estimate={"a": (0, 9)})


def test_the_posterior_of_a_rate_is_gamma(tmp_path):
    table = pd.DataFrame({"time": X, "n": COUNTS})
    found = tb.fit(
        steady(), table, observe={"cases": "n"}, estimate={"a": (0, 99)}, likelihood="poisson"
    )
    tb.save(found, tmp_path / "fit.nc")
    draws = tb.sample(tb.open_result(tmp_path / "fit.nc"), priors={"a": "gamma(100, 0.1)"})
    exact = stats.gamma(100 + COUNTS.sum(), scale=1 / 18)
    assert draws["a"].dims == ("chain", "draw") and draws["converged"]
    np.testing.assert_allclose(
        draws["a"].quantile([0.025, 0.5, 0.975]), exact.ppf([0.025, 0.5, 0.975]), rtol=0.015
    )
    new = stats.nbinom(100 + COUNTS.sum(), 18 / 19)
    np.testing.assert_allclose(draws["predictive_lower"], new.ppf(0.025), atol=1)
    np.testing.assert_allclose(draws["predictive_upper"], new.ppf(0.975), atol=1)
    runs = tb.simulate(steady(), times=[1], parameters=draws)
    np.testing.assert_allclose(runs["cases"][..., 0], draws["a"])
    with pytest.warns(tb.TbframeWarning, match="did not converge"):
        assert not tb.sample(found, draws=5, max_steps=10)["converged"]


@pytest.mark.slow
def test_command(cli):
    with open("gap.csv", "w") as file:
        file.write((EXAMPLES / "indonesia.csv").read_text().replace(",349,315,", ",,315,"))
    arguments = (
        "fit",
        "fatmawati2020",
        "gap.csv",
        "--where",
        "year=2005:2014",
        "--observe",
        "I=e_inc_100k",
    )
    arguments += ("--estimate", "beta=0:5", "--estimate", "I=1:999")
    out = cli(*arguments, "-o", "fit.nc", "--plot", "fit.png").output
    assert "Model time 0 is 2005" in out and " 9 " in out
    fitted = tb.open_result("fit.nc")
    assert json.loads(fitted.attrs["settings"])["series"][0]["skipped"] == 1
    run = json.loads(cli("simulate", "fit.nc", "--json").stdout)
    assert run["values"]["I"][0] == fitted["estimate"].sel(parameter="I")
    cli("control", "fit.nc", "--intervals", 5)
    assert "R0" in cli(*arguments, "--sample", "--plot", "posterior.png").output
    assert "e_inc_100k_lo" in cli(*arguments, "--observe", "L=missing", code=1).output
