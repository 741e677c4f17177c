"""`fit`: the search for the estimates and their intervals, and its result."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
import xarray as xr

from tbframe.calibration.estimates import Estimates
from tbframe.calibration.intervals import Intervals
from tbframe.calibration.joint import JointLikelihood
from tbframe.calibration.observations import OPTIONAL_ROWS, ROWS, Series, joined, read_series
from tbframe.calibration.optimizer import LikelihoodOptimizer, best_of
from tbframe.calibration.priors import Priors, predictor_of
from tbframe.errors import SolverError, listing, warn
from tbframe.model.model import Model
from tbframe.results.builder import ResultBuilder
from tbframe.results.kinds import Kind
from tbframe.solve.arguments import require_model, route_values
from tbframe.solve.limits import whole_number
from tbframe.typing import Observed, Prior, Progress, TableSource, Values


def fit(
    model: Model,
    table: TableSource | Sequence[TableSource],
    *,
    observe: Mapping[str, str | Observed | Sequence[str | Observed]],
    estimate: Mapping[str, tuple[float, float]],
    time: str | Sequence[str] = ("time", "year", "date", "t"),
    likelihood: str = "least-squares",
    priors: Mapping[str, Prior] | None = None,
    origin: float | str | date | None = None,
    weeks: str | None = None,
    fiscal_start: int | None = None,
    end: float | None = None,
    parameters: Values = None,
    initial: Values = None,
    controls: Values = None,
    starts: int = 8,
    seed: int = 0,
    profiles: bool = True,
    rtol: float | None = None,
    max_iterations: int = 2000,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Calibrate a model to data by maximum likelihood or posterior mode, with 95% intervals.

    Parameters
    ----------
    model : Model
        The model, from `load_model` or `Model`.
    table : pandas.DataFrame, str, path or a list of them
        The data. A path is read by `read_table`.
    observe : mapping
        For each compartment, output or expression, the column to compare it with. In place of a
        column's name, a mapping may give ``column``, ``likelihood``, ``sd``, ``low``, ``high``,
        ``trials``, ``period``, ``where``, ``table`` and ``time``. With ``low`` and ``high`` it
        needs no ``column``. A cumulative output is compared by its increase over each row's period.
        A cell may be censored, as in ``<5``.
    estimate : mapping
        The bounds ``(low, high)`` of each parameter to estimate. A compartment's name stands for
        its initial value.
    time : str or list of str, default ("time", "year", "date", "t")
        The column of times, years, dates or periods. Of a list, each table uses the first that it
        has, with any others that hold parts of its year, as in ``["year", "month"]``.
    likelihood : str, default "least-squares"
        How the data scatter about the model: ``"least-squares"``, ``"gaussian"``, ``"log-normal"``,
        ``"poisson"``, ``"negative-binomial"`` or ``"binomial"``.
    priors : mapping, optional
        As in `sample`. The estimates are then the posterior's mode, and the intervals come from its
        profiles.
    origin : float, str or date, optional
        The year or date at the model's start. By default the first in the data, unless the model's
        time is in calendar years.
    weeks : {"iso", "epidemiological"}, optional
        Whether weeks begin on Monday or on Sunday, where the table does not say.
    fiscal_start : int, optional
        The month in which a fiscal year such as 2020/21 begins, from 1 to 12.
    end : float, optional
        A later end for the model.
    parameters : mapping or Dataset, optional
        Values of fixed parameters, and the first guess of estimated ones.
    initial : mapping or Dataset, optional
        The same for initial values.
    controls : mapping or Dataset, optional
        Values of controls by name, or a plan from `optimize_control`. The others stay at their
        defaults.
    starts : int, default 8
        How many starting points to try: the first guess, and others spread within the bounds.
    seed : int, default 0
        Of the random numbers. The same seed gives the same result.
    profiles : bool, default True
        Whether intervals come from profile likelihood. Otherwise they come from standard errors,
        which is quicker.
    rtol : float, default 1e-8
        The solver's relative tolerance.
    max_iterations : int, default 2000
        The most evaluations of the model in one local search.
    progress : callable, optional
        Called with the work done so far and the total.

    Returns
    -------
    xarray.Dataset
        Over ``parameter``: ``estimate``, ``standard_error``, ``lower``, ``upper``, ``on_bound``,
        and ``undetermined``, which flags a lack of identifiability. Over ``observation``:
        ``observed``, ``fitted`` and ``residual``. Also ``converged``, ``log_likelihood`` and
        ``aic``, and ``optima`` if several fit about equally well. Pass it as ``parameters`` to
        `simulate`, `r0` or `optimize_control`.

    Notes
    -----
    The optimiser is Levenberg-Marquardt (MINPACK), then SciPy's trust region reflective method,
    with derivatives from the forward sensitivity equations. Standard errors come from the Fisher
    information.

    References
    ----------
    * Raue and others (2009), Bioinformatics 25, 1923-1929.

    Examples
    --------
    >>> import pandas as pd
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> table = pd.DataFrame({"time": [1, 2, 3, 4], "ill": [171, 243, 322, 431]})
    >>> options = {"observe": {"I": "ill"}, "estimate": {"beta": (0, 5)}, "likelihood": "poisson"}
    >>> fit = tb.fit(model, table, **options)
    >>> [round(fit[name].item(), 3) for name in ("lower", "estimate", "upper")]
    [0.488, 0.516, 0.544]
    """
    require_model(model)
    if end is not None:
        model = model.replace(time=dataclasses.replace(model.time, end=end))
    common = {"time": time, "likelihood": likelihood, "weeks": weeks, "fiscal_start": fiscal_start}
    series, clock = read_series(model, table, observe, common, origin)
    values = route_values(
        model, parameters, initial, controls, clock.origin if clock.calendar else None
    )
    estimates = Estimates(model, estimate, values)
    believed = Priors(priors, estimates, clock) if priors else None
    predictor = predictor_of(estimates, series, rtol, believed)
    optimizer = LikelihoodOptimizer(
        predictor, JointLikelihood(series, believed), whole_number(max_iterations, "max_iterations")
    )
    count = whole_number(starts, "starts", most=10_000)
    work = _ProgressCounter(count + 2 * len(estimates.labels) * profiles, progress)
    with np.errstate(all="ignore"):
        points = optimizer.starts(estimates.start, count, whole_number(seed, "seed", 0))
        fits = [work.done(optimizer.search(point)) for point in points]
        if np.isinf(best_of(fits).deviance):
            predictor.check(estimates.start)
            raise SolverError(
                f"{model.name}: no start gives a finite likelihood. Check that each prediction is "
                "finite, positive where a count was observed, at most 1 for a binomial share, and "
                "allowed by any prior."
            )
        found = Intervals(optimizer, fits, work.done if profiles else None)
        best, information, joint = found.best, found.information, optimizer.likelihood
        joint.adopt(best.noise)
        predicted, band = best.predicted[: joint.count], information.band()[: joint.count]
        sides = joint.score(best.predicted)
        residuals = np.copysign(joint.residuals(best.predicted), sides)[: joint.count]
        log_likelihood = joint.pointwise(best.predicted, best.noise)[: joint.count].sum()
    predictor.check(best.theta)

    settings = {"clock": str(clock), "calendar": clock.calendar, "origin": clock.origin}
    settings |= {"starts": len(points), "seed": seed, "profiles": profiles, "rtol": rtol}
    settings |= {"priors": believed.recorded, "bounds": estimates.stated} if believed else {}
    result = ResultBuilder(
        estimates.problem(best.theta).inputs, Kind.FIT, settings | _described(series)
    )
    _add_fit(result, estimates.labels, joint, found, log_likelihood)
    add_observations(result, series)
    fitted = {"fitted": predicted, "residual": residuals}
    fitted |= {"fitted_lower": predicted - band, "fitted_upper": predicted + band}
    for name, column in fitted.items():
        result.add(name, ("observation",), column, {})
    result.label("other_parameter", estimates.labels)
    result.add("correlation", ("parameter", "other_parameter"), information.correlation, {})
    if profiles:
        _add_profiles(result, found)
    agreeing = sum(each.deviance < best.deviance + 0.01 for each in fits)
    result.add("starts_agreeing", (), np.array(agreeing), {})
    shown = {name: variable.data for name, variable in result.variables.items()}
    for caution in cautions(estimates.labels, shown, best.converged):
        warn(f"{model.name}: {caution}")
    return result.build()


class _ProgressCounter:
    def __init__(self, total: int, progress: Progress | None) -> None:
        self.count, self.total, self.progress = 0, total, progress

    def done(self, outcome: Any) -> Any:
        self.count += 1
        if self.progress:
            self.progress(self.count, max(self.count, self.total))
        return outcome


def cautions(labels: Any, columns: Any, converged: bool) -> list[str]:
    """What a reader of the estimates must be told."""
    found = ["the fit did not converge; raise max_iterations or starts, or narrow the bounds"]
    found *= not converged
    for flags, words in (
        (
            columns["undetermined"],
            "the data cannot separate or determine {}. Fix some, or add data.",
        ),
        (
            columns["on_bound"],
            "the estimate sits on a bound for {}, so its standard error misleads.",
        ),
        (np.isnan(columns["lower"] + columns["upper"]), "no end was found to the interval of {}."),
        (np.isnan(columns["standard_error"]), "a prediction has no finite derivative for {}."),
    ):
        if np.any(flags):
            found.append(words.format(listing(np.array(labels)[np.asarray(flags)])))
    if "optima" in columns:
        optima = np.asarray(columns["optima"])
        other = listing(f"{name} = {x:.4g}" for name, x in zip(labels, optima[1], strict=True))
        found.append(
            f"{len(optima)} distinct optima fit about equally well, and the intervals cover them "
            f"all. The second best has {other}. The standard errors and the band are for "
            "the best alone."
        )
    return found


def _add_fit(
    result: ResultBuilder,
    labels: list[str],
    likelihood: JointLikelihood,
    found: Intervals,
    log_likelihood: float,
) -> None:
    best, count = found.best, likelihood.count
    result.label("parameter", labels)
    for name, column in found.columns().items():
        result.add(name, ("parameter",), column, {})
    if likelihood.terms:
        result.label("noise_term", [term.label for term in likelihood.terms])
        result.add("noise", ("noise_term",), best.noise, {})
    if found.others:
        optima = [best, *(fit for fit, _ in found.others)]
        rises = np.array([fit.deviance - best.deviance for fit in optima])
        result.add("optima", ("optimum", "parameter"), np.array([f.theta for f in optima]), {})
        result.add("optimum_deviance", ("optimum",), rises, {})
    misses = (best.predicted - likelihood.observed)[:count][~likelihood.censored]
    for name, value in {
        "converged": best.converged,
        "sum_of_squares": np.square(misses).sum(),
        "log_likelihood": log_likelihood,
        "aic": 2 * (len(labels) + len(best.noise) - log_likelihood),
    }.items():
        result.add(name, (), np.array(value), {})


def _add_profiles(result: ResultBuilder, found: Intervals) -> None:
    best, cutoff = found.best, found.information.cutoff
    table = np.full((2, len(best.theta), 1 + max(map(len, found.traces))), np.nan)
    for index, fits in enumerate(found.traces):
        points = sorted((f.theta[index], f.deviance - best.deviance) for f in (best, *fits))
        table[:, index, : len(points)] = np.transpose(points)
    result.add("profile_value", ("parameter", "profile_point"), table[0], {})
    result.add("profile_deviance", ("parameter", "profile_point"), table[1], {"cutoff": cutoff})


def _described(series: Sequence[Series]) -> dict[str, Any]:
    return {"series": [{k: v for k, v in vars(s).items() if k not in ROWS} for s in series]}


def add_observations(result: ResultBuilder, series: Sequence[Series]) -> None:
    owner = np.repeat(np.arange(len(series)), [len(each.observed) for each in series])
    for name, column in {"series": owner, **{key: joined(series, key) for key in ROWS}}.items():
        if name not in OPTIONAL_ROWS or not np.isnan(column).all():
            result.variables[name] = xr.Variable("observation", column, fastpath=True)
