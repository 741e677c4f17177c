"""What a study found, in sentences, tables and a figure."""

from typing import Any

import numpy as np
import pandas as pd

import tbframe as tb

from .study import UNFIT_PLAN, YEARS, Study
from .who import SERIES, caution

FORECAST_YEARS = 3


def scores(study: Study) -> dict[str, Any]:
    """How close the fit is and, where data were held back, the forecast. Errors are shares."""
    data, now = study.data.set_index("year"), study.projection.sel(policy="current")
    fitted, ahead = data.index <= study.last, range(study.last + 1, study.last + 1 + FORECAST_YEARS)
    found: dict[str, Any] = {}
    for name, column in SERIES.items():
        model, actual = (
            now[name].to_series().reindex(data.index),
            data[column].where(data[column] > 0),
        )
        error = abs(model / actual - 1)
        found[name] = {"median_error": error[fitted].median(), "years": int(error[fitted].count())}
        if f"{column}_lo" in data:
            inside = model.between(data[f"{column}_lo"], data[f"{column}_hi"])
            found[name]["years_inside_interval"] = int(inside[fitted].sum())
        if (later := data.index.isin(ahead) & actual.notna()).any():
            carried = actual[fitted].dropna().iloc[-1]
            found[name]["forecast_error"] = error[later].mean()
            found[name]["carried_forward_error"] = abs(carried / actual[later] - 1).mean()
        if found[name]["median_error"] > 0.15:
            caution(f"the fit misses {name} by {found[name]['median_error']:.0%} in a typical year")
    return found


def findings(study: Study, fit: dict[str, Any]) -> list[Any]:
    projection, end, first = study.projection, YEARS[-1], study.last + 1
    goal, ahead = float(projection["goal"]), projection.sel(year=slice(first, None))
    headings = {
        "median_error": "median error",
        "years_inside_interval": "years in WHO's interval",
        "forecast_error": f"forecast error, {first}-{first + FORECAST_YEARS - 1}",
        "carried_forward_error": "last value carried forward",
    }
    rows = [
        {"series": name}
        | {
            words: f"{each[key]} of {each['years']}" if "years" in key else f"{each[key]:.1%}"
            for key, words in headings.items()
            if key in each
        }
        for name, each in fit.items()
    ]
    outlook = []
    for policy, words in (("current", "current efforts"), ("planned", "with the plan")):
        at = projection.sel(policy=policy, year=end)
        row = {"policy": words}
        for name in ("incidence", "deaths"):
            row[f"{name} in {end} (95%)"] = "{:.3g} ({:.3g} to {:.3g})".format(
                *(float(at[name + e]) for e in ("", "_lower", "_upper"))
            )
        outlook.append(
            row
            | {
                "End TB goal": "unknown"
                if np.isnan(goal)
                else "met"
                if at["incidence"] <= goal
                else "missed"
            }
        )
    planned, controls = (
        ahead.sel(policy="planned"),
        [n.removeprefix("spending_on_") for n in map(str, ahead) if n.startswith("spending_on_")],
    )
    spending = {name: float(planned[f"spending_on_{name}"].sum()) for name in controls}
    mix = [
        {"intervention": name.replace("_", " ")}
        | {
            f"effort in {y}": f"{float(planned[name].sel(year=y)):.0%}"
            for y in (first, (first + end) // 2, end)
        }
        | {"spending (USD)": f"{spending[name]:,.0f}"}
        for name in controls
    ]
    averted = ahead.sel(policy="current", drop=True).sum() - planned.sum()
    return [
        f"{study.data.attrs['name']}: fitted to WHO's figures up to {study.last}"
        + ("." if study.fit["converged"] else ", but the fit DID NOT CONVERGE."),
        pd.DataFrame(rows).fillna(""),
        f"Rates are per 100,000 a year. The End TB goal is an incidence of {goal:.3g}, which is "
        "90% below that of 2015.",
        pd.DataFrame(outlook),
        UNFIT_PLAN,
        f"The plan for {first}-{end} spends USD {sum(spending.values()):,.0f}, and averts "
        f"{float(averted['cases']):,.0f} cases and {float(averted['died']):,.0f} deaths"
        + ("." if study.plan["converged"] else ", but its search DID NOT CONVERGE."),
        pd.DataFrame(mix),
        "Unit costs and the budget are PLACEHOLDERS unless you set them, and the effect of each "
        "intervention is assumed. The bands leave out the uncertainty in both, and assume that "
        "transmission and detection stay as they are today.",
    ]


def figure(study: Study) -> Any:
    from matplotlib.figure import Figure

    made, projection, data = Figure((11, 6.6), layout="constrained"), study.projection, study.data
    made.suptitle(
        f"{data.attrs['name']}: fit, projection and plan", fontweight="bold", parse_math=False
    )
    grid = made.subplots(2, 2).ravel()
    for axes, (name, column) in zip(grid, SERIES.items(), strict=False):
        for policy, colour, words in (
            ("current", "#0072B2", "current efforts"),
            ("planned", "#009E73", "with the plan"),
        ):
            path = projection.sel(
                policy=policy, year=slice(study.last if policy == "planned" else None, None)
            )
            axes.plot(path["year"], path[name], color=colour, label=f"{words}, with 95% band")
            axes.fill_between(
                path["year"],
                path[f"{name}_lower"],
                path[f"{name}_upper"],
                color=colour,
                alpha=0.2,
                lw=0,
            )
        if f"{column}_lo" in data:
            axes.vlines(data["year"], data[f"{column}_lo"], data[f"{column}_hi"], "k", lw=0.5)
        for held, face, words in ((False, "k", "WHO"), (True, "w", "WHO, not fitted")):
            if len(rows := data[(data["year"] > study.last) == held]):
                axes.plot(rows["year"], rows[column], "ko", ms=3.5, mfc=face, label=words)
        axes.set(title=name.capitalize(), ylabel="per 100,000 a year", ylim=(0, None))
    grid[0].plot(YEARS[-1], projection["goal"], "*", color="#D55E00", ms=12, label="End TB goal")
    grid[0].legend(frameon=False, fontsize=8, loc="lower left")
    colours = ("#E69F00", "#CC79A7", "#56B4E9", "#000000")
    for name, colour in zip(tb.load_model("national").controls, colours, strict=True):
        grid[3].stairs(
            100 * study.plan[name].values[:-1],
            study.plan["time"].values,
            baseline=None,
            color=colour,
            lw=1.5,
            label=name.replace("_", " "),
        )
    grid[3].set(
        title="The plan: an illustration, NOT FIT TO ACT ON", ylabel="effort (%)", ylim=(-3, 125)
    )
    grid[3].legend(frameon=False, fontsize=8, ncols=2, loc="upper center")
    for axes in grid:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    return made
