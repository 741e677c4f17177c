"""Surveys, ranges, censored counts, priors and rival optima, against closed forms and SciPy."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import tbframe as tb
from common import epidemic, scalar, sir, written

LEVEL = scalar("0", end=20, parameters={"a": 1, "b": 2}, outputs={"n": {"cumulative": "a"}})
DECAY = scalar("-k*x", 1000, 50, parameters={"k": 0.3})


def fit(columns, observe, estimate=None, model=LEVEL, **options):
    table = pd.DataFrame(columns).rename_axis("time").reset_index()
    return tb.fit(model, table, observe=observe, estimate=estimate or {"a": (0, 99)}, **options)


def best_of(log, *start):
    options = {"xatol": 1e-9, "fatol": 1e-12}
    return optimize.minimize(lambda x: -log(*x), start, method="Nelder-Mead", options=options)


def assert_profile(found, log):
    """For one estimate and no noise."""
    best = best_of(log, found["estimate"].item() * 1.1)
    assert found["estimate"].item() == pytest.approx(best.x[0], rel=2e-5)
    falls = [-best.fun - log(found[end].item()) for end in ("lower", "upper")]
    assert falls == pytest.approx([1.92, 1.92], abs=0.01)


def test_log_normal_is_regression_on_logarithms_however_far_it_falls():
    times = np.arange(30.0)
    y = 500 * np.exp(-1.5 * times + np.random.default_rng(0).normal(0, 0.2, 30))
    found = fit({"y": y}, {"x": "y"}, {"k": (0, 3), "x": (1, 5e3)}, DECAY, likelihood="log-normal")
    line = stats.linregress(times, np.log(y))
    np.testing.assert_allclose(found["estimate"], [-line.slope, np.exp(line.intercept)], rtol=1e-5)
    assert found["standard_error"][0] == pytest.approx(line.stderr, rel=1e-4)
    exact = stats.lognorm.logpdf(y, found["noise"].item(), scale=found["fitted"]).sum()
    assert found["log_likelihood"] == pytest.approx(exact)
    with pytest.raises(tb.InputError, match=r"row 2.*no logarithm"):
        fit({"y": [1, 0]}, {"a": "y"}, likelihood="log-normal")


def test_a_prevalence_survey():
    ill, tested = np.array([12, 0, 30, 0]), np.array([2000, 150, 4100, 0])
    observe = {"a": {"column": "ill", "trials": "tested"}}
    found = fit({"ill": ill, "tested": tested}, observe, {"a": (0, 1)}, likelihood="binomial")
    assert_profile(found, lambda p: stats.binom.logpmf(ill, tested, p).sum())
    assert found["standard_error"].item() == pytest.approx(np.sqrt(42 * 6208 / 6250**3))
    np.testing.assert_allclose(found["fitted"], 42 / 6250 * tested[:3])
    with pytest.raises(tb.InputError, match="more than the number tested"):
        fit({"ill": [5], "tested": [4]}, observe, likelihood="binomial")
    with pytest.raises(tb.InputError, match="takes trials"):
        fit({"ill": [5]}, {"a": "ill"}, likelihood="binomial")


@pytest.mark.parametrize(
    ("likelihood", "middle"), [("least-squares", 50), ("gaussian", 50), ("log-normal", 40)]
)
def test_a_target_that_is_only_a_range(likelihood, middle):
    columns = {"least": [20], "most": [80], "both": ["20-80"]}
    for observe in ({"low": "least", "high": "most"}, "both"):
        found = fit(columns, {"a": observe}, likelihood=likelihood)
        ends = [found[name].item() for name in ("lower", "estimate", "upper")]
        assert ends == pytest.approx([20, middle, 80], rel=3e-3)


def test_censored_counts(tmp_path):
    def log(mean):
        each = stats.poisson(mean)
        ranges = each.cdf(4) ** 2 * each.sf(9) * (each.cdf(4) - each.cdf(0))
        return np.log(ranges) + each.logpmf([7, 0, 5]).sum()

    cells = ["<5", "7", "≤ 4", "0", "5", ">=10", "1-4"]
    path = written(tmp_path, "time,n", *(f"{row},{cell}" for row, cell in enumerate(cells)))
    found = tb.fit(LEVEL, path, observe={"n": "n"}, estimate={"a": (0, 9e3)}, likelihood="poisson")
    assert_profile(found, log)
    assert found["log_likelihood"] == pytest.approx(log(found["estimate"].item()))
    assert {"at most", "at least"} <= {x.get_label() for x in tb.plot.fit(found).axes[0].lines}


def test_open_ranges_and_a_censored_zero():
    columns = {"least": [np.nan, 3, 6], "most": [4, 5, np.nan]}
    found = fit(columns, {"a*t": {"low": "least", "high": "most"}}, likelihood="poisson")
    assert_profile(
        found, lambda a: np.log(stats.poisson.pmf([3, 4, 5], a).sum() * stats.poisson.sf(5, 2 * a))
    )
    with pytest.raises(tb.InputError, match="whole counts"):
        fit({"y": ["2.5-4.5"]}, {"a": "y"}, likelihood="poisson")


def test_values_under_a_limit_of_detection():
    def log(mean, sd):
        return stats.norm.logpdf([3, 5.5, 2.4, 4], mean, sd).sum() + 2 * stats.norm.logcdf(
            2, mean, sd
        )

    found = fit({"y": [3, "<2", 5.5, 2.4, "<2", 4]}, {"a": "y"})
    assert [found["estimate"].item(), found["noise"].item()] == pytest.approx(
        best_of(log, 3, 1).x, rel=1e-3
    )


COUNTS = {"y": [3, 7, 4]}


def poisson_fit(priors, **options):
    return fit(COUNTS, {"n": "y"}, likelihood="poisson", priors=priors, **options)


@pytest.mark.parametrize(
    ("priors", "log"),
    [
        ({"a": "gamma(20, 0.1)"}, stats.gamma(20, scale=0.1).logpdf),
        ({"a": "lognormal(2, 0.3)"}, stats.lognorm(0.3, scale=2).logpdf),
        ({"a": stats.beta(2, 5, scale=12)}, stats.beta(2, 5, scale=12).logpdf),
        ({"a": stats.expon(scale=0.5)}, stats.expon(scale=0.5).logpdf),
        ({"a": stats.t(3, 2, 0.5)}, stats.t(3, 2, 0.5).logpdf),
        ({"a": stats.Normal(mu=2, sigma=1)}, stats.norm(2, 1).logpdf),
        ({"b/a": "normal(1, 0.2)"}, lambda a: stats.norm.logpdf(2 / a, 1, 0.2)),
        ({"n": {"prior": "normal(20, 5)", "time": 10}}, lambda a: stats.norm.logpdf(10 * a, 20, 5)),
    ],
)
def test_a_fit_with_priors_is_the_posterior_mode(priors, log):
    found = poisson_fit(priors)
    assert_profile(found, lambda a: stats.poisson.logpmf(COUNTS["y"], a).sum() + log(a))
    exact = stats.poisson.logpmf(COUNTS["y"], found["estimate"].item()).sum()
    assert found["log_likelihood"] == pytest.approx(exact)


def test_a_prior_on_r0():
    columns, observe = {"y": [3.0], "sd": [1.0]}, {"10*beta": {"column": "y", "sd": "sd"}}
    options = {"priors": {"r0": "normal(2, 0.4)"}, "profiles": False, "starts": 1}
    found = fit(columns, observe, {"beta": (0, 2)}, sir(), **options)
    assert found["estimate"].item() == pytest.approx((0.3 + 0.5) / 2)
    assert found["standard_error"].item() == pytest.approx(0.1 / np.sqrt(2), rel=1e-3)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"b": "normal(1, 1)"}, "not estimated"),
        ({"aa": "normal(1, 1)"}, "unknown name 'aa'"),
        ({"n": "normal(1, 1)"}, "Say when"),
        ({"a": "normal(1, -1)"}, "two valid numbers"),
        ({"a": stats.norm(1, -1)}, "no valid distribution"),
        ({"a": "uniform(100, 200)"}, "no weight within the bounds"),
        ({"a": "gamma(0.5, 1)"}, "no mode"),
    ],
)
def test_bad_priors(priors, message):
    with pytest.raises(tb.InputError, match=message):
        poisson_fit(priors)


@pytest.mark.parametrize("profiles", [True, False])
def test_rates_that_can_change_places(profiles):
    flows, outputs = ["E -> I : s*E", "I -> : g*I"], {"out": {"cumulative": "g*I"}}
    model = epidemic(flows, {"E": 5000, "I": 0}, "E I", {"s": 1, "g": 0.3}, outputs=outputs)
    times = np.arange(31)
    left = 5000 * (0.6 * np.exp(-0.15 * times) - 0.15 * np.exp(-0.6 * times)) / 0.45
    columns = {"y": np.random.default_rng(1).poisson(-np.diff(left))}
    options = {"likelihood": "poisson", "profiles": profiles}
    with pytest.warns(tb.TbframeWarning, match="2 distinct optima"):
        found = fit(columns, {"out": "y"}, dict.fromkeys("sg", (0.01, 2)), model, **options)
    np.testing.assert_allclose(found["optima"][0], found["optima"][1, ::-1], rtol=1e-4)
    assert (found["lower"] < 0.15).all() and (found["upper"] > 0.6).all()
    assert tb.simulate(model, parameters=found, times=[30])["out"].size == 1


def test_an_infinite_derivative_is_reported():
    with pytest.warns(tb.TbframeWarning) as told:
        fit({"y": [-1.0, -2.5, -1.5]}, {"sqrt(a)": "y"})
    assert any("no finite derivative for a" in str(each.message) for each in told)


def test_the_command(cli, tmp_path):
    (tmp_path / "m.toml").write_text(LEVEL.to_toml())
    path = written(tmp_path, "time,ill,tested,lo,hi", "0,30,100,1,3")
    arguments = ["fit", tmp_path / "m.toml", path, "--estimate", "a=0:1", "--estimate", "b=0:9"]
    arguments += ["--observe", "a=ill", "--trials", "ill=tested", "--likelihood-of", "ill=binomial"]
    arguments += ["--observe", "b=lo..hi", "--prior", "a=beta(11, 91)", "--mode"]
    assert json.loads(cli(*arguments, "--json").stdout)["values"]["estimate"] == pytest.approx(
        [0.2, 2]
    )
    assert "a ~ beta(11, 91)" in cli(*arguments).stdout


def test_a_blank_value_beside_an_interval_is_skipped():
    columns = {"y": [4, None, 6], "y_lo": [3, 49, 5], "y_hi": [5, 51, 7]}
    level = scalar("0", end=20, parameters={"a": 1}, outputs={"level": "a"})
    found = fit(columns, {"level": {"column": "y", "likelihood": "gaussian"}}, model=level)
    assert found["estimate"].item() == pytest.approx(5)
