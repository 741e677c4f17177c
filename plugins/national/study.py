"""From one country's table to a fit, a projection with bands, and a plan under a budget."""

import itertools
import os
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import tbframe as tb

from .model import CENSUSES, KNOTS
from .who import FEWEST_YEARS, SERIES, caution

YEARS = np.arange(2000, 2036)
UNFIT_PLAN = (
    "The plan is NOT FIT TO ACT ON. The model's prevalence is far below that of national surveys, "
    "and its share of TB in children far above WHO's. The plan can buy a vaccine that does not "
    "exist and more preventive treatment than there are contacts, and treating TB costs nothing."
)
BOUNDS = {"transmission": (1, 300), "detection": (0.05, 12), "reporting": (0.01, 1)}
PLAUSIBLE = {
    "positive_death": (0.335, 0.449),
    "negative_death": (0.017, 0.035),
    "positive_recovery": (0.177, 0.288),
    "negative_recovery": (0.073, 0.209),
}
"""The ranges that come with those rates, from the same source."""


@dataclass
class Study:
    data: pd.DataFrame
    last: int
    """The last year that was fitted."""
    fit: xr.Dataset
    plan: xr.Dataset
    projection: xr.Dataset


def study(
    data: pd.DataFrame,
    *,
    until: int | None = None,
    values: dict[str, Any] | None = None,
    draws: int = 100,
    seed: int = 0,
    progress: Callable[[Iterable[int]], Iterable[int]] = iter,
) -> Study:
    seen = data[data["year"] <= (until or data["year"].max())]
    if len(seen) < FEWEST_YEARS or seen["year"].max() >= YEARS[-1]:
        raise tb.InputError(f"the fit needs {FEWEST_YEARS} years or more, all before {YEARS[-1]}")
    last = int(seen["year"].max())
    model, estimate = _country_model(seen, last, values or {})
    # Transmission is taken to drift by about a tenth in a year, or wide intervals let it swing.
    gaps = seen["year"].map({b: b - a for a, b in itertools.pairwise(KNOTS)})
    seen = seen.assign(assumed_change=0.0 * gaps, assumed_change_sd=0.1 * np.sqrt(gaps))
    fit = _fitted(model, seen, estimate, starts=4, seed=seed)

    start = fit["estimate"].to_series().to_dict()
    scatter = fit["residual"].groupby(fit["series"]).std().values
    uncertain = [name for name in PLAUSIBLE if name not in (values or {})]

    def refit(draw: int) -> dict[str, float] | None:
        random = np.random.default_rng([seed, draw])
        history = {name: random.uniform(*PLAUSIBLE[name]) for name in uncertain}
        found = _fitted(
            model,
            _moved(seen, scatter, random),
            estimate,
            starts=1,
            max_iterations=150,
            parameters=start | history,
        )
        return found["estimate"].to_series().to_dict() | history if found["converged"] else None

    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))
    with warnings.catch_warnings(action="ignore", category=tb.TbframeWarning):
        try:
            futures = [pool.submit(refit, draw) for draw in range(draws)]
            refits = [each for draw in progress(range(draws)) if (each := futures[draw].result())]
        finally:
            pool.shutdown(cancel_futures=True)
    if len(refits) < 0.9 * draws:
        caution(f"only {len(refits)} of {draws} refits converged, and the bands rest on those")
    if len(refits) < 40:
        caution(
            f"{len(refits)} refits are too few for a 95% band; raise --draws before quoting one"
        )

    model = model.with_values(
        parameters={n: {"value": x, "source": "fitted"} for n, x in start.items()}
    )
    plan = _plan(model, last + 1)
    ensemble = tb.scenarios(pd.DataFrame(refits)) if refits[1:] else None
    projection = _project(model, ensemble, plan)
    goal = 0.1 * data.set_index("year")["e_inc_100k"].get(2015, np.nan)
    projection = projection.assign(goal=goal).assign_attrs(warning=UNFIT_PLAN)
    return Study(data, last, fit, plan, projection)


def _moved(seen: pd.DataFrame, scatter: Any, random: np.random.Generator) -> pd.DataFrame:
    """Data as they might have been. WHO's intervals are mostly doubt about the level of a whole
    series, so one shift serves all its years. Each year also scatters as much as the fit misses."""
    moved = seen.copy()
    for column, each in zip(SERIES.values(), scatter, strict=False):
        shift = random.normal() * (f"{column}_lo" in seen) + each * random.normal(size=len(seen))
        spread = seen[f"{column}_sd"] / seen[column].where(seen[column] > 0, np.inf)
        moved[column] *= np.exp(shift * spread.clip(upper=0.5))
    return moved.assign(assumed_change=seen["assumed_change_sd"] * random.normal(size=len(seen)))


def _country_model(
    seen: pd.DataFrame, last: int, values: dict[str, Any]
) -> tuple[tb.Model, dict[str, Any]]:
    years, people = seen["year"].to_numpy(), np.log(seen["e_pop_num"].to_numpy())
    # Beyond the data, the population goes on at the pace of their first or last five years.
    early, late = ((people[b] - people[a]) / (years[b] - years[a]) for a, b in ((0, 5), (-6, -1)))
    census = np.array(CENSUSES)
    beyond = early * np.minimum(census - years[0], 0) + late * np.maximum(census - last, 0)
    counts = np.exp(np.interp(census, years, people) + np.clip(beyond, -1.5, 0.5))
    own: dict[str, Any] = {
        f"population_{year}": {
            "value": round(count),
            "source": "WHO's e_pop_num",
            "assumed": not years[0] <= year <= last,
        }
        for year, count in zip(CENSUSES, counts, strict=True)
    }
    own["plan_start"] = {"value": last + 1, "source": "the year after the data"}
    own["budget"] = {"value": round(np.exp(people[-1]), -3) * (YEARS[-1] - last), "assumed": True}

    # A knot is estimated if each series has data on its side of the one before.
    complete = seen.dropna(subset=list(SERIES.values()))["year"]
    knots = [
        b for a, b in zip((0, *KNOTS), KNOTS, strict=False) if complete.between(a + 1, b).any()
    ]
    if not knots:
        raise tb.InputError("no year has incidence, notifications and deaths together")
    knots = [KNOTS[0], *knots[1:]]
    estimate = {f"{name}_{year}": bounds for name, bounds in BOUNDS.items() for year in knots}
    own |= {name: {"value": value, "assumed": True} for name, value in _scales(seen).items()}
    estimate = {name: bounds for name, bounds in estimate.items() if name not in values}
    model = tb.load_model("national").with_values(parameters=own | values)
    words = (
        f"The national model, fitted to WHO's figures for {seen.attrs['name']}, {years[0]}-{last}."
    )
    return model.replace(name=f"national-{seen.attrs['code']}", description=words), estimate


def _scales(seen: pd.DataFrame) -> dict[str, float]:
    """What the data cannot tell apart from transmission and detection, so is set by rule."""
    recent = seen.dropna(subset=list(SERIES.values())).tail(5)[list(SERIES.values())].sum()
    notified, dying = recent.iloc[1:] / recent.iloc[0]
    model = tb.Stepper(tb.load_model("national")).parameters
    death, recovery = (
        (model[f"positive_{x}"] + model[f"negative_{x}"]) / 2 for x in ("death", "recovery")
    )
    # The published death rate stands if some rate of detection, up to 2.5 a year, then gives the
    # share who die while treating at least those notified. Otherwise take the nearest that does.
    scale, detection = np.geomspace(0.1, 4, 200)[:, None], np.linspace(0.1, 2.5, 200)
    leaving = scale * death + recovery + detection
    died = (scale * death + model["treatment_death"] * detection) / leaving
    misfit = abs(died - dying) / dying + np.maximum(0, notified / 0.95 - detection / leaving)
    fatality = scale[np.argmin(misfit.min(axis=1) + 0.05 * abs(np.log(scale[:, 0]))), 0]
    # With the published activation rates, a high burden would need nearly everyone to be infected.
    progression = max(1, seen["e_inc_100k"].dropna().head(5).mean() / 130)
    return {"fatality": round(float(fatality), 2), "progression": round(float(progression), 2)}


def _fitted(model: tb.Model, table: pd.DataFrame, estimate: Any, **options: Any) -> xr.Dataset:
    observe: dict[str, tb.typing.Observed] = {
        n: {"column": c, "sd": f"{c}_sd", "period": "year"} for n, c in SERIES.items()
    }
    if table["assumed_change_sd"].notna().any():
        observe["transmission_change"] = {"column": "assumed_change", "sd": "assumed_change_sd"}
    return tb.fit(
        model, table, observe=observe, estimate=estimate, profiles=False, rtol=1e-7, **options
    )


def _plan(model: tb.Model, start: int) -> xr.Dataset:
    """The fewest cases that the budget allows, with each control set once a year."""
    now = tb.simulate(model, times=[start], variables=list(model.compartments)).isel(time=0)
    window = model.replace(time={"start": start, "end": model.time.end, "unit": "year"})
    state = {name: now[name].values.tolist() for name in model.compartments}
    return tb.optimize_control(
        window.with_values(initial=state), intervals=int(YEARS[-1]) + 1 - start
    )


def _project(model: tb.Model, ensemble: xr.Dataset | None, plan: xr.Dataset) -> xr.Dataset:
    """Each calendar year's rates and counts, for the fit and with the 95% range of the refits."""
    rates = {name: name for name in SERIES} | {"cases": "onset", "died": "deaths*people/1e5"}
    kinds = ("finding", "preventing", "vaccinating", "supporting")
    rates |= {f"spending_on_{c}": f"spent_{k}" for c, k in zip(model.controls, kinds, strict=True)}
    totals = {f"total_{name}": {"cumulative": rate} for name, rate in rates.items()}
    counting = model.replace(outputs={**model.outputs, **totals})

    def yearly(parameters: Any) -> xr.Dataset:
        options: dict[str, Any] = {"times": [*YEARS, YEARS[-1] + 1], "variables": list(totals)}
        runs = [
            tb.simulate(counting, parameters=parameters, controls=c, **options)
            for c in (None, plan)
        ]
        both = xr.concat(
            runs,
            pd.Index(["current", "planned"], name="policy"),
            coords="minimal",
            compat="override",
        )
        steps = both[list(totals)].diff("time", label="lower").reset_coords(drop=True)
        return steps.rename({f"total_{name}": name for name in rates}).assign_attrs(runs[0].attrs)

    result = yearly(None)
    spread = result.expand_dims("scenario") * np.nan if ensemble is None else yearly(ensemble)
    for name in SERIES:
        for end, level in (("lower", 0.025), ("upper", 0.975)):
            result[f"{name}_{end}"] = (
                spread[name].quantile(level, "scenario", skipna=False).drop_vars("quantile")
            )
    for name in model.controls:
        result[name] = plan[name].reindex(time=result["time"], fill_value=0) * xr.DataArray(
            [0, 1], dims="policy"
        )
    result["converged"] = plan["converged"]
    return result.rename(time="year").assign_coords(year=YEARS).assign_attrs(kind="projection")
