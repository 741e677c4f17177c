"""`sample`: the posterior of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from tbframe.analysis.reproduction import r0
from tbframe.calibration.fitting import add_observations
from tbframe.calibration.log_posterior import LogPosterior
from tbframe.calibration.samplers import R_HAT, Budget, Chains, by_ensemble, by_nuts
from tbframe.errors import InputError, listing, warn
from tbframe.results.builder import ResultBuilder
from tbframe.results.kinds import Kind, require_kind
from tbframe.results.provenance import TABLES, given_values, recorded
from tbframe.solve.limits import check_memory, thread_count, whole_number
from tbframe.typing import Prior, Progress


def sample(
    fit: xr.Dataset,
    *,
    priors: Mapping[str, Prior] | None = None,
    sampler: str | None = None,
    draws: int = 200,
    chains: int | None = None,
    max_steps: int = 20_000,
    seed: int = 0,
    time: float | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Bayesian calibration: draw from a fit's posterior by Markov chain Monte Carlo (MCMC).

    It needs the ``bayes`` extra.

    Parameters
    ----------
    fit : xarray.Dataset
        A result of `fit`, which supplies the model, the data, the bounds and the starting point.
    priors : mapping, optional
        For each estimate: a distribution of `scipy.stats`, or text such as ``"normal(0.5, 0.1)"``,
        ``"lognormal(median, sigma)"``, ``"beta(a, b)"``, ``"gamma(shape, scale)"`` or
        ``"uniform(low, high)"``. Each is cut to the fit's bounds. The default is the fit's own
        prior, or else uniform. A key may also be ``"r0"`` or an expression such as ``"1/gamma"``.
        For one that changes with time, give ``{"prior": ..., "time": ...}``.
    sampler : {"nuts", "emcee"}, optional
        By default NUTS, unless the model has no exact gradient or R0 has a prior.
    draws : int, default 200
        How many to keep from each chain.
    chains : int, optional
        By default, 4 independent chains of NUTS. Those of emcee are the walkers of one ensemble:
        about four for each unknown, and at least 32.
    max_steps : int, default 20000
        The most steps for each walker of emcee. A chain of NUTS may take about 8 times as many
        gradients. A sample that has not converged by then draws a warning.
    seed : int, default 0
        Of the random numbers. The same seed gives the same result.
    time : float, optional
        When to take R0, if the model's rates vary in time.
    threads : int, optional
        By default, one for each available core. The numbers do not depend on it.
    progress : callable, optional
        Called with the work done so far and the total.

    Returns
    -------
    xarray.Dataset
        Over ``chain`` and ``draw``: each estimate, and ``r0``. Also ``r_hat``, ``effective_draws``,
        ``converged``, and 95% credible and predictive bands for the data. Pass it as ``parameters``
        to run every draw, or to `to_arviz`.

    Notes
    -----
    NUTS is nutpie's, with gradients from the forward sensitivity equations. Its chains start twice
    as far apart as the posterior's draws should lie, around each optimum that the fit found. The
    run doubles in length until every R-hat is under 1.01 (1.05 for emcee) with 400 effective draws,
    both from ArviZ, and hardly any step diverges. The last run is thinned to `draws`.

    References
    ----------
    * Hoffman and Gelman (2014), Journal of Machine Learning Research 15, 1593-1623.
    * Vehtari and others (2021), Bayesian Analysis 16, 667-718.
    * Nelson and others (2013), doi:10.1088/0067-0049/210/1/11.

    Examples
    --------
    >>> import pandas as pd
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> table = pd.DataFrame({"time": [1, 2, 3, 4], "ill": [171, 243, 322, 431]})
    >>> options = {"observe": {"I": "ill"}, "estimate": {"beta": (0, 5)}, "likelihood": "poisson"}
    >>> fit = tb.fit(model, table, **options)
    >>> posterior = tb.sample(fit, priors={"beta": "lognormal(0.5, 1)"})
    >>> round(float(posterior["beta"].median()), 1)
    0.5
    """
    require_kind(fit, Kind.FIT, "sample takes a result of fit")
    if sampler not in (None, *R_HAT):
        raise InputError(f"sampler is one of {listing(R_HAT)}, not {sampler!r:.60}")
    target = LogPosterior(fit, priors, thread_count(threads))
    sampler = sampler or ("nuts" if target.predictor.quick_slopes else "emcee")
    size, count, rows = len(target.low), target.count, target.likelihood.count
    usual, fewest = (4, 2) if sampler == "nuts" else (32 * -(-size // 8), 2 * size + 2)
    chains = usual if chains is None else whole_number(chains, "chains", fewest)
    limit = whole_number(max_steps, "max_steps", 2 * whole_number(draws, "draws", 4), 10_000_000)
    check_memory(8 * chains * (2 * limit * size + 4 * draws * rows), "the sample")
    random = np.random.default_rng(whole_number(seed, "seed", 0))
    # Threads only slow each other where a gradient is mostly Python.
    parallel = thread_count(threads) if len(target.predictor.system.rhs) * count > 500 else 1
    budget = Budget(chains, draws, limit, parallel, random, progress)
    with np.errstate(all="ignore"):
        found = (by_nuts if sampler == "nuts" else by_ensemble)(target, budget)
        kept = np.linspace(0, found.z.shape[1] - 1, draws).astype(int)
        z = found.z[:, kept]
        (theta, noise), runs, failed = target.split(z), target.runs, target.failed
        heights = target(z.reshape(-1, size)).reshape(chains, draws)
        predicted = target.predictor.batch(theta.reshape(-1, count), target.threads)[:, :rows]
        observed = target.likelihood.draw(predicted, noise.reshape(len(predicted), -1), random)

    settings = recorded(fit, "settings") | {"steps": found.steps, "seed": seed, "sampler": sampler}
    settings["priors"] = target.priors.recorded if target.priors else {}
    inputs = target.estimates.problem(theta, ("chain", "draw")).inputs
    result = ResultBuilder(inputs, Kind.POSTERIOR, settings)
    drawn = list(result.coords)
    result.label("parameter", target.estimates.labels)
    result.add("estimate", ("parameter",), theta, {})
    result.add("log_posterior", (), heights, {})
    if found.stats is not None:
        for name in ("diverging", "energy"):
            result.add(f"nuts_{name}", (), found.stats[name].values[:, kept], {})
    if target.likelihood.terms:
        result.label("noise_term", [term.label for term in target.likelihood.terms])
        result.add("noise", ("noise_term",), noise, {})
    add_observations(result, target.series)
    for prefix, values in (("fitted", predicted), ("predictive", observed)):
        levels = np.quantile(values, [0.5, 0.025, 0.975], axis=0)
        for suffix, row in zip(("", "_lower", "_upper"), levels, strict=True):
            result.variables[prefix + suffix] = xr.Variable("observation", row)
    result.variables |= {
        "r_hat": xr.Variable("parameter", found.r_hat[:count]),
        "effective_draws": xr.Variable(
            "parameter", np.minimum(found.effective[:count], chains * draws)
        ),
        "acceptance": xr.Variable((), found.acceptance),
        "failed_runs": xr.Variable((), failed),
        "divergences": xr.Variable((), found.divergences),
        "converged": xr.Variable((), found.converged),
    }
    posterior = result.build().reset_coords(drawn)
    _tell(posterior, found, runs)
    given: dict[str, Any] = {key: given_values(posterior, key) for key in TABLES}
    try:
        posterior["r0"] = r0(inputs.model, time=time, **given).variable.copy(deep=False)
        posterior["r0"].attrs = {}
    except InputError as error:
        if time is not None:
            raise
        posterior.attrs["no_r0"] = str(error)
    return posterior


def _tell(posterior: xr.Dataset, found: Chains, runs: int) -> None:
    name = posterior.attrs["model_name"]
    if not found.mixed.all():
        noise = posterior.get("noise_term", xr.DataArray([])).values
        slow = np.array([*posterior["parameter"].values, *noise])[~found.mixed]
        warn(
            f"{name}: the sample did not converge for {listing(slow)} (R-hat up to "
            f"{found.r_hat.max():.3f}). Raise max_steps, or add priors."
        )
    if not found.smooth:
        warn(
            f"{name}: the sample did not converge, as {found.divergences:,} steps diverged, so it "
            "may miss a part of the posterior. Raise max_steps, add priors, or try sampler='emcee'."
        )
    if (failed := int(posterior["failed_runs"])) > 0.01 * runs:
        warn(
            f"{name}: {failed:,} of {runs:,} runs failed, and those values were taken as impossible"
        )
