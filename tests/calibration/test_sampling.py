"""Posteriors that are known in closed form, by each sampler, and their conversion for ArviZ."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tbframe as tb
from common import scalar
from tbframe.calibration.log_posterior import LogPosterior
from tbframe.calibration.samplers import library

X = np.arange(12.0)
Y = 3 + 2 * X + np.random.default_rng(0).normal(0, 0.7, 12)
LINE = scalar("a", 1, 20, parameters={"a": 1, "c": 5})


def fit_line(values=Y, model=LINE, **options):
    options = {"observe": {"x": "y"}, "estimate": {"a": (0, 9), "x": (0, 30)}} | options
    return tb.fit(model, pd.DataFrame({"time": X, "y": values}), **options)


@pytest.fixture(scope="module")
def posterior():
    return tb.sample(fit_line())


def test_a_regression_has_students_t(posterior):
    line = stats.linregress(X, Y)
    exact = stats.t(10, line.slope, line.stderr)
    for found in (posterior, tb.sample(fit_line(), sampler="emcee")):
        assert found["converged"] and stats.kstest(found["a"].values.ravel(), exact.cdf)[0] < 0.05
    assert json.loads(posterior.attrs["settings"])["sampler"] == "nuts"
    assert posterior["r_hat"].max() < 1.01


@pytest.mark.parametrize("likelihood", ["least-squares", "log-normal", "negative-binomial"])
def test_the_gradient_agrees_with_differences(likelihood):
    values = ["<5", *np.round(Y[1:] + 3 + 4 * np.sin(X[1:] ** 2))]
    fit = fit_line(values, likelihood=likelihood, profiles=False, starts=1)
    target = LogPosterior(fit, {"a": stats.t(3, 2), "c/a": "lognormal(2, 1)"}, 1)
    z, steps = np.array([-1.0, -2, -0.3 if likelihood[0] == "n" else 1]), 1e-4 * np.eye(3)
    with np.errstate(all="ignore"):
        height, gradient = target.with_gradient(z)
        assert height == pytest.approx(target(z[None])[0])
        np.testing.assert_allclose(gradient, (target(z + steps) - target(z - steps)) / 2e-4, 1e-4)


def test_the_adjoint_gives_the_same_gradient():
    knots = {"times": [0, 5, 12], "values": ["a", "b*a", 1], "interpolation": "smooth"}
    model = scalar("k - g*x", 2, 20, parameters={"a": 1, "b": 2, "g": 0.3, "k": knots})
    table = pd.DataFrame({"time": X, "y": Y / 5, "n": np.round(Y), "ill": np.round(Y / 2)})
    observe = {"x": [{"column": "y", "sd": 1}, {"column": "n", "period": 2.5, "sd": 3}]}
    observe["x/50"] = {"column": "ill", "trials": 100, "likelihood": "binomial"}
    with warnings.catch_warnings(action="ignore"):
        estimate = dict.fromkeys("abgx", (0, 9))
        fit = tb.fit(model, table, observe=observe, estimate=estimate, starts=1, profiles=False)
    target = LogPosterior(fit, {"a": "gamma(2, 1)", "b/a": "normal(1, 3)"}, 1)
    z, steps = np.array([-1.5, -1.2, -3, -1]), 1e-4 * np.eye(4)
    target.prefer_the_adjoint(z + 0.1)
    target.predictor.with_slopes = None  # So that only the adjoint can answer.
    differences = (target(z + steps) - target(z - steps)) / 2e-4
    np.testing.assert_allclose(target.with_gradient(z)[1], differences, rtol=1e-3)


@pytest.mark.slow
def test_a_saved_fit_brings_its_priors_and_a_seed_its_draws(tmp_path):
    observe = {"a": {"column": "y", "sd": 1}}
    fit = fit_line(
        Y - 2 * X, observe=observe, estimate={"a": (0, 9)}, priors={"a": stats.norm(1, 0.5)}
    )
    tb.save(fit, tmp_path / "fit.nc")
    found = tb.sample(tb.open_result(tmp_path / "fit.nc"), seed=3)
    exact = stats.norm(((Y - 2 * X).sum() + 4) / 16, 0.25)
    assert stats.kstest(found["a"].values.ravel(), exact.cdf)[0] < 0.05
    assert found.identical(tb.sample(fit, seed=3, threads=1))


@pytest.mark.slow
def test_a_model_with_no_gradient_goes_to_emcee():
    model = LINE.replace(equations={"x": "2*(t > c)"})
    fit = fit_line(np.maximum(Y, 9), model, estimate={"c": (0, 9), "x": (0, 30)})
    found = tb.sample(fit)
    assert json.loads(found.attrs["settings"])["sampler"] == "emcee"
    assert found["c"].median() == pytest.approx(fit["estimate"][0].item(), abs=0.2)


def test_a_new_prior_replaces_the_fits():
    fit = fit_line(priors={"a": "uniform(1, 3)", "c/a": "normal(2, 1)", "x": "normal(3, 9)"})
    target = LogPosterior(fit, {"a": "normal(2, 1)", "c / a": "normal(3, 1)"}, 1)
    assert target.priors.names == ["c / a", "x", "a"] and target.high[0] == 9


def test_chains_in_different_modes_do_not_converge():
    with pytest.warns(tb.TbframeWarning, match="distinct optima"):
        fit = fit_line(Y - 2 * X, observe={"(a - 4)^2": "y"}, estimate={"a": (0, 9)})
    with pytest.warns(tb.TbframeWarning, match="did not converge"):
        found = tb.sample(fit, chains=2, max_steps=1000)
    assert found["r_hat"].item() > 1.5 and not found["converged"]


def test_arviz(posterior, tmp_path):
    tb.save(posterior, tmp_path / "posterior.nc")
    arviz, data = library("arviz"), tb.to_arviz(tb.open_result(tmp_path / "posterior.nc"))
    slope, start, sd = (data.posterior[name].values[..., None] for name in ("a", "x", "sd"))
    exact = stats.norm(start + slope * X, sd)
    np.testing.assert_allclose(data.log_likelihood["observed"], exact.logpdf(Y), atol=1e-6)
    new = exact.cdf(data.posterior_predictive["observed"].values)
    assert stats.kstest(new.ravel(), "uniform")[0] < 0.02
    assert arviz.summary(data).loc["a", "mean"] == pytest.approx(slope.mean(), abs=1e-3)
    assert 1 < arviz.loo(data).p_loo < 5
    assert arviz.plot_energy(data).has_data()
    assert arviz.plot_ppc(data, num_pp_samples=5).has_data()
