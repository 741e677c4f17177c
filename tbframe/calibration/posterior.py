"""`sample`: the posterior of a fit, by emcee's ensemble on the batch path."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit, log_expit, logit

from tbframe.analysis.reproduction import r0
from tbframe.calibration.estimates import Estimates
from tbframe.calibration.fitting import add_observations
from tbframe.calibration.joint import JointLikelihood
from tbframe.calibration.observations import ROWS, Series
from tbframe.calibration.predictor import Predictor
from tbframe.errors import InputError, listing, optional, suggest, warn
from tbframe.io.tables.cells import number
from tbframe.results.builder import ResultBuilder
from tbframe.results.kinds import Kind, require_kind
from tbframe.results.provenance import TABLES, given_values, recorded, stated_model
from tbframe.solve.limits import check_memory, thread_count, whole_number
from tbframe.typing import Array, Density, Progress

R_HAT, EFFECTIVE_DRAWS = 1.05, 400
"""What every estimate must reach for the sample to be called converged."""


def sample(
    fit: xr.Dataset,
    *,
    priors: Mapping[str, str | Density] | None = None,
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
        For each estimate: a frozen distribution of `scipy.stats`, or text such as
        ``"normal(0.5, 0.1)"``, ``"lognormal(median, sigma)"``, ``"beta(a, b)"`` or
        ``"gamma(shape, scale)"``. Each is cut to the fit's bounds, within which the default prior
        is uniform.
    draws : int, default 200
        How many to keep from each chain.
    chains : int, optional
        The number of walkers in the ensemble. By default about four for each unknown, and at least
        32.
    max_steps : int, default 20000
        The most steps for each walker. A sample that has not converged by then draws a warning.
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
        to run every draw.

    Notes
    -----
    The sampler is emcee's ensemble, with differential evolution moves. The run doubles in length
    until, in its second half, every split R-hat is under 1.05 with 400 effective draws. That half
    is thinned to `draws`.

    References
    ----------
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
    >>> round(float(posterior["beta"].median()), 2)
    0.52
    """
    emcee = optional("emcee", "bayes", "Posterior sampling")
    require_kind(fit, Kind.FIT, "sample takes a result of fit")
    target = _LogPosterior(fit, priors or {}, thread_count(threads))
    size, count = len(target.low), len(target.estimates.labels)
    chains = 32 * -(-size // 8) if chains is None else whole_number(chains, "chains", 2 * size + 2)
    limit = whole_number(max_steps, "max_steps", 2 * whole_number(draws, "draws", 4), 10_000_000)
    check_memory(
        8 * chains * (2 * limit * size + 4 * draws * fit.sizes["observation"]), "the sample"
    )
    random = np.random.default_rng(whole_number(seed, "seed", 0))
    moves = [(emcee.moves.DEMove(), 0.6), (emcee.moves.DEMove(gamma0=0.6 / np.sqrt(size)), 0.4)]
    sampler = emcee.EnsembleSampler(chains, size, target, moves=moves, vectorize=True)
    sampler.random_state = np.random.RandomState(seed).get_state()

    with np.errstate(all="ignore"):
        state, done, block = (
            target.first_walkers(fit, chains, random),
            0,
            min(max(draws, 400), limit // 2),
        )
        while True:
            sampler.reset()
            for step, _ in enumerate(
                sampler.sample(state, iterations=block, skip_initial_state_check=True)
            ):
                if progress:
                    progress(done + step + 1, done + block)
            chain, warm, done = sampler.get_chain(), done > 0, done + block
            r_hat = _split_r_hat(chain)
            effective = block * chains / np.maximum(emcee.autocorr.integrated_time(chain, tol=0), 1)
            converged = bool((r_hat < R_HAT).all() and (effective > EFFECTIVE_DRAWS).all())
            block = min(done, limit - done)
            if warm and (converged or block < max(draws, done / 4)):
                break
            state = _rescued(chain[-1], sampler.get_log_prob(), random)
        kept = np.linspace(0, len(chain) - 1, draws).astype(int)
        theta, noise = target.split(chain[kept].swapaxes(0, 1))
        predicted = target.predictor.batch(theta.reshape(-1, count), target.threads)
        observed = target.likelihood.draw(predicted, noise.reshape(len(predicted), -1), random)

    settings = recorded(fit, "settings") | {"priors": target.described, "steps": done, "seed": seed}
    inputs = target.estimates.problem(theta, ("chain", "draw")).inputs
    result = ResultBuilder(inputs, Kind.POSTERIOR, settings)
    drawn = list(result.coords)
    result.label("parameter", target.estimates.labels)
    result.add("estimate", ("parameter",), theta, {})
    result.add("log_posterior", (), sampler.get_log_prob()[kept].T, {})
    if target.likelihood.terms:
        result.label("noise_term", [term.label for term in target.likelihood.terms])
        result.add("noise", ("noise_term",), noise, {})
    add_observations(result, target.series)
    for prefix, values in (("fitted", predicted), ("predictive", observed)):
        rows = np.quantile(values, [0.5, 0.025, 0.975], axis=0)
        for suffix, row in zip(("", "_lower", "_upper"), rows, strict=True):
            result.variables[prefix + suffix] = xr.Variable("observation", row)
    result.variables |= {
        "r_hat": xr.Variable("parameter", r_hat[:count]),
        "effective_draws": xr.Variable("parameter", np.minimum(effective[:count], chains * draws)),
        "acceptance": xr.Variable((), sampler.acceptance_fraction.mean()),
        "failed_runs": xr.Variable((), target.failed),
        "converged": xr.Variable((), converged),
    }
    posterior = result.build().reset_coords(drawn)
    _tell(posterior, r_hat, effective, done * chains)
    given: dict[str, Any] = {key: given_values(posterior, key) for key in TABLES}
    try:
        posterior["r0"] = r0(inputs.model, time=time, **given).variable.copy(deep=False)
        posterior["r0"].attrs = {}
    except InputError as error:
        if time is not None:
            raise
        posterior.attrs["no_r0"] = str(error)
    return posterior


def _tell(posterior: xr.Dataset, r_hat: Array, effective: Array, runs: int) -> None:
    name = posterior.attrs["model_name"]
    if not posterior["converged"]:
        labels = np.array(
            [*posterior["parameter"].values, *posterior.get("noise_term", xr.DataArray([])).values]
        )
        slow = labels[~((r_hat < R_HAT) & (effective > EFFECTIVE_DRAWS))]
        warn(
            f"{name}: the sample did not converge for {listing(slow)} (R-hat up to "
            f"{r_hat.max():.3f}). Raise max_steps, or add priors."
        )
    if (failed := int(posterior["failed_runs"])) > 0.01 * runs:
        warn(
            f"{name}: {failed:,} of {runs:,} runs failed, and those values were taken as impossible"
        )


class _LogPosterior:
    """The log-posterior of the estimates and the log noise, each as a logit of its bounds."""

    def __init__(self, fit: xr.Dataset, priors: Mapping[str, str | Density], threads: int) -> None:
        settings, labels = recorded(fit, "settings"), fit["parameter"].values.tolist()
        low, high = fit["bound_low"].values, fit["bound_high"].values
        if not np.isfinite(high - low).all():
            raise InputError("sampling needs finite bounds on every estimate; fit again with them")
        self.series = [
            Series(**words, **{key: fit[key].values[fit["series"].values == index] for key in ROWS})
            for index, words in enumerate(settings["series"])
        ]
        values = {key: given_values(fit, key) for key in TABLES}
        bounds = dict(zip(labels, zip(low, high, strict=True), strict=True))
        self.estimates = Estimates(stated_model(fit), bounds, values)
        self.predictor = Predictor(self.estimates, self.series, settings["rtol"])
        self.likelihood = likelihood = JointLikelihood(self.series)
        limits = np.reshape([term.noise.bounds(term.size) for term in likelihood.terms], (-1, 2))
        self.low, self.high = (
            np.append(low, np.log(limits[:, 0])),
            np.append(high, np.log(limits[:, 1])),
        )
        self.priors, self.described = dict[int, Any](), dict[str, str]()
        for name, prior in priors.items():
            if not (rows := [i for i, x in enumerate(labels) if name in (x, x.partition("[")[0])]):
                raise InputError(f"priors: {name!r} is not estimated. {suggest(name, labels)}")
            density, self.described[name] = _prior(name, prior)
            self.priors |= dict.fromkeys(rows, density)
        self.threads = threads if len(self.predictor.system.rhs) > 64 else 1
        self.failed = 0

    def split(self, z: Array) -> tuple[Array, Array]:
        values = np.minimum(self.low + (self.high - self.low) * expit(z), self.high)
        count = len(self.estimates.labels)
        return values[..., :count], np.exp(values[..., count:])

    def __call__(self, z: Array) -> Array:
        theta, noise = self.split(z)
        predicted = self.predictor.batch(theta, self.threads)
        self.failed += int(np.isnan(predicted).any(axis=1).sum())
        total = self.likelihood.log(predicted, noise) + (log_expit(z) + log_expit(-z)).sum(axis=1)
        for index, density in self.priors.items():
            total += density(theta[:, index])
        return np.where(np.isfinite(total), total, -np.inf)

    def first_walkers(self, fit: xr.Dataset, chains: int, random: np.random.Generator) -> Array:
        """A ball round the fit, drawn in until all of it is possible."""
        best = np.append(
            fit["estimate"].values, np.log(fit["noise"].values) if "noise" in fit else []
        )
        share = (best - self.low) / (self.high - self.low)
        centre = logit(np.where(share <= 0, 0.01, np.where(share >= 1 - 1e-6, 0.99, share)))
        offsets = 0.01 * random.normal(size=(chains, len(best)))
        for _ in range(10):
            if (possible := np.isfinite(self(centre + offsets))).all():
                return centre + offsets
            offsets[~possible] *= -0.3
        raise InputError(
            "the priors give no weight to the fit's estimates; narrow its bounds to them"
        )


def _prior(name: str, prior: Any) -> tuple[Any, str]:
    if hasattr(prior, "logpdf"):
        family = getattr(getattr(prior, "dist", None), "name", type(prior).__name__)
        return (
            prior.logpdf,
            f"{family}{getattr(prior, 'args', '')}{getattr(prior, 'kwds', '') or ''}",
        )
    densities = {
        "normal": lambda x, mean, sd: -0.5 * ((x - mean) / sd) ** 2,
        "lognormal": lambda x, median, sigma: -0.5 * (np.log(x / median) / sigma) ** 2 - np.log(x),
        "beta": lambda x, a, b: (a - 1) * np.log(x) + (b - 1) * np.log1p(-x),
        "gamma": lambda x, shape, scale: (shape - 1) * np.log(x) - x / scale,
    }
    parts = re.fullmatch(r"\s*(\w+)\s*\((.+),(.+)\)\s*", str(prior))
    if parts and (family := parts[1].lower()) in densities:
        a, b = (number(part.strip(), ".") for part in parts.groups()[1:])
        if a is not None and b is not None and b > 0 and (a > 0 or family == "normal"):
            return lambda x: densities[family](x, a, b), str(prior)
    raise InputError(
        f"priors[{name!r}] is a SciPy distribution, or one of {listing(densities)} with two valid "
        f"numbers, as in 'normal(0.5, 0.1)'; not {prior!r:.60}"
    )


def _rescued(walkers: Array, history: Array, random: np.random.Generator) -> Array:
    """During warm-up, move walkers that are stranded far below the rest to join them."""
    level = history[len(history) // 2 :].mean(axis=0)
    lost = level < np.median(level) - 10 - walkers.shape[1]
    walkers = walkers.copy()
    walkers[lost] = random.choice(walkers[~lost], lost.sum())
    return walkers


def _split_r_hat(chain: Array) -> Array:
    """Gelman and Rubin's ratio over the halves of every walker, for (steps, walkers, unknowns)."""
    half = len(chain) // 2
    halves = np.concatenate([chain[:half], chain[-half:]], axis=1)
    within = halves.var(axis=0, ddof=1).mean(axis=0)
    return np.sqrt((half - 1) / half + halves.mean(axis=0).var(axis=0, ddof=1) / within)
