"""Counts that are tiny beside the running total, against SciPy with the states in logarithms."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import tbframe as tb
from common import epidemic, scalar

OUTBREAK = epidemic(
    ["S -> I ! b*S*I/1e4", "I -> : 0.2*I"],
    {"S": 1e4, "I": 10},
    "I",
    {"b": 0.5},
    time={"end": 500},
    outputs={"cases": {"cumulative": "b*S*I/1e4"}},
)
WEEKS = [240, 2290, 5010, 1390, 310, 80, 31, 5, 2, 0, 1]


def weekly_logs(b, ill, weeks):
    def rates(t, y):
        return [-b * np.exp(y[1]) / 1e4, b * np.exp(y[0]) / 1e4 - 0.2]

    run = integrate.solve_ivp(
        rates, (0, 7 * weeks), np.log([1e4, ill]), "DOP853", dense_output=True, rtol=1e-11
    )
    nodes, weights = np.polynomial.legendre.leggauss(12)
    times = 7 * np.arange(weeks)[:, None] + 3.5 * (1 + nodes)
    logs = run.sol(times.ravel()).sum(axis=0).reshape(times.shape) + np.log(b / 1e4)
    return special.logsumexp(logs, axis=1, b=3.5 * weights)


def fit(counts, likelihood):
    table = pd.DataFrame({"time": 7.0 * np.arange(len(counts)), "n": counts})
    options = {"observe": {"cases": "n"}, "estimate": {"b": (0.1, 2), "I": (1, 1000)}}
    return tb.fit(OUTBREAK, table, likelihood=likelihood, **options)


@pytest.mark.parametrize("likelihood", ["poisson", "negative-binomial"])
def test_weeks_without_cases_change_nothing(likelihood):
    counts = [200, 2700, 4600, *WEEKS[3:]]
    short, long = (fit(counts + [0] * weeks, likelihood) for weeks in (10, 50))
    for name in ("estimate", "lower", "upper", "standard_error"):
        np.testing.assert_allclose(long[name], short[name], rtol=1e-4)
    assert (long["upper"] > 1.001 * long["lower"]).all()


@pytest.mark.parametrize("likelihood", ["poisson", "negative-binomial"])
def test_a_stray_case_long_after(likelihood):
    counts = np.array([*WEEKS, *[0] * 35, 1, 0, 0])

    def misfit(x):
        mean = np.exp(weekly_logs(*x, len(counts)))
        return -stats.poisson.logpmf(counts, mean).sum()

    best = optimize.minimize(misfit, [0.6, 10], method="Nelder-Mead", options={"xatol": 1e-6})
    found = fit(counts, likelihood)
    assert found["fitted"][-3] < 1e-18 and found["log_likelihood"] > -best.fun - 1e-3
    exact = weekly_logs(*found["estimate"].values, len(counts))
    np.testing.assert_allclose(np.log(found["fitted"]), exact, atol=1e-5)
    if likelihood == "poisson":
        np.testing.assert_allclose(found["estimate"], best.x, rtol=1e-4)


def test_periods_that_overlap_or_leave_gaps():
    model = scalar("0", end=20, parameters={"a": 1}, outputs={"n": {"cumulative": "a*t"}})
    table = pd.DataFrame({"time": [2.0, 3, 9], "long": [21, 27, 63], "short": [5, 7, 19]})
    observe = {"n": [{"column": "long", "period": 3}, {"column": "short", "period": 1}]}
    found = tb.fit(model, table, observe=observe, estimate={"a": (0, 9)})
    assert found["estimate"].item() == pytest.approx(2) and found["sum_of_squares"] < 1e-12


def test_counts_from_a_stiff_model():
    flows = ["E -> I : k*E", "I -> : 1e9*I"]
    outputs = {"n": {"cumulative": "1e9*I"}}
    model = epidemic(flows, {"E": 1000, "I": 0}, "E I", {"k": 1}, outputs=outputs)
    times = np.arange(0, 10.1, 0.25)
    table = pd.DataFrame({"time": times[:-1], "n": -1000 * np.diff(np.exp(-0.3 * times))})
    found = tb.fit(
        model, table, observe={"n": "n"}, estimate={"k": (0, 5)}, starts=1, profiles=False
    )
    assert found["estimate"].item() == pytest.approx(0.3, rel=1e-4)


def test_zeros_after_an_outbreak_with_a_fast_stage():
    flows = ["S -> E ! b*S*I/1e4", "E -> I : 200*E", "I -> : 0.2*I"]
    start, outputs = {"S": 1e4, "E": 0, "I": 10}, {"cases": {"cumulative": "200*E"}}
    model = epidemic(flows, start, "E I", {"b": 0.5}, time={"end": 400}, outputs=outputs)

    def estimates(counts):
        table = pd.DataFrame({"time": 7.0 * np.arange(len(counts)), "n": counts})
        options = {"likelihood": "poisson", "profiles": False, "starts": 1}
        estimate = {"b": (0.1, 2), "I": (1, 1000)}
        return tb.fit(model, table, observe={"cases": "n"}, estimate=estimate, **options)[
            "estimate"
        ]

    np.testing.assert_allclose(estimates(WEEKS + [0] * 40), estimates(WEEKS + [0] * 5), rtol=1e-3)
