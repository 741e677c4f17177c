"""What each kind of result says, in sentences and tables, for the terminal and for reports."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from tbframe.errors import listing
from tbframe.reporting.parts import MAX_ROWS, Equations, Summary, Table, limited
from tbframe.results.provenance import recorded, stated_model
from tbframe.results.storage import as_table


def blank(value: float) -> float | str:
    return "" if np.isnan(value) else value


def elements(variable: xr.DataArray, along: str) -> Iterator[tuple[str, Any]]:
    """The label of each stratum of a variable, and its values along one dimension."""
    strata = [dim for dim in variable.dims if dim != along]
    series = variable.transpose(..., along).values
    labels = [variable[dim].values for dim in strata]
    for index in np.ndindex(series.shape[:-1]):
        words = ", ".join(str(each[i]) for each, i in zip(labels, index, strict=True))
        yield f"{variable.name}[{words}]" if strata else str(variable.name), series[index]


def tabulated(result: xr.Dataset) -> Summary:
    """Any result as one long table."""
    head = result.head(MAX_ROWS)
    table = as_table(head)
    yield Table("", list(table.columns), table.head(MAX_ROWS).values.tolist())
    if len(table) > MAX_ROWS or head.sizes != result.sizes:
        yield f"These are the first {MAX_ROWS} rows. A saved result holds them all."


def design(result: xr.Dataset) -> Summary:
    numbers = ((str(name), v.values) for name, v in result.variables.items() if v.dtype.kind == "f")
    rows = [
        (name, values.size, values.min(), values.max()) for name, values in numbers if values.size
    ]
    yield from limited(Table("", ("name", "values", "least", "greatest"), rows))


def simulation(result: xr.Dataset) -> Summary:
    if "sampled_from" in result.attrs:
        yield f"From an even sample of the {result.attrs['sampled_from']:,} runs."
    if "time" not in result.dims:
        yield from _summaries(result)
        return
    time, batch = result["time"].values, result["status"].dims
    span = f"{time[0]:g} to {time[-1]:g} {result['time'].attrs.get('unit', '')}".rstrip()
    yield f"{result.attrs['model_name']}: {span}, method {recorded(result, 'settings')['method']}"
    if batch:
        good = int((result["status"] == 0).sum())
        yield f"Means of the {good:,} runs that succeeded, of {result['status'].size:,}."
        result = result.where(result["status"] == 0).mean(batch)
    rows = [
        (label, row[0], row[-1], row.max(), time[row.argmax()])
        for variable in result.data_vars.values()
        if "time" in variable.dims
        for label, row in elements(variable, "time")
    ]
    header = ("variable", f"at {time[0]:g}", f"at {time[-1]:g}", "highest reported", "at")
    yield from limited(Table("", header, rows))


def _summaries(result: xr.Dataset) -> Summary:
    batch, rows = result["status"].dims, []
    good = result.drop_vars("status").where(result["status"] == 0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # If all failed.
        spans = good.expand_dims("_").quantile([0.5, 0.025, 0.975], ("_", *batch))
    for variable in spans.data_vars.values():
        rows += [(label, *row) for label, row in elements(variable, "quantile")]
    title = f"{result.attrs['model_name']}: the runs that succeeded"
    yield from limited(Table(title, ("summary", "median", "2.5%", "97.5%"), rows))


def global_sensitivity(result: xr.Dataset) -> Summary:
    keys = [key for key in ("first_order", "total", "prcc") if key in result]
    names = {"parameter": "parameter"}
    for index, key in enumerate(keys):
        names |= {key.replace("_", " "): key, "95% from" + " " * index: f"{key}_lower"}
        names |= {"to" + " " * index: f"{key}_upper"}
    title = (
        f"{result.attrs['model_name']}: sensitivity of {recorded(result, 'settings')['outcome']}"
    )
    yield columns(result.sortby(-abs(result[keys[-1]])).round(4), title, names)


def control(result: xr.Dataset) -> Summary:
    model, settings = stated_model(result), recorded(result, "settings")
    if result["status"].dims:
        good = result["objective"].where(result["converged"])
        yield (
            f"{model.name}: {int(result['converged'].sum()):,} of {good.size:,} problems "
            f"converged, with objectives from {float(good.min()):.7g} to {float(good.max()):.7g}."
        )
        return
    verdict = "converged" if result["converged"] else "NOT CONVERGED"
    yield (
        f"{model.name}: objective {float(result['objective']):.10g}, against "
        f"{float(result['baseline_objective']):.10g} with no intervention."
    )
    yield (
        f"{verdict.capitalize() if result['converged'] else verdict} after "
        f"{int(result['iterations']):,} gradients on {settings['intervals']:,} intervals; "
        f"optimality residual {float(result['optimality']):.1e}."
    )
    time, rows = result["time"].values, []
    for name in settings["active"]:
        entry = model.controls[name]
        for label, plan in elements(result[name], "time"):
            spans = (_spans(time, plan[:-1] == bound) for bound in (entry.max, entry.min))
            rows.append((label, plan[:-1].mean(), *spans, entry.description))
    yield from limited(Table("Controls", ("control", "mean", "at its max", "at its min", ""), rows))
    if "objective_part" in result:
        parts = ("objective_term", "objective_part", "baseline_objective_part")
        yield columns(
            result, "Cost", dict(zip(("term", "with control", "without"), parts, strict=True))
        )
    if "constraint" in result.dims:
        yield columns(
            result, "Constraints", {"constraint": "constraint", "value": "constraint_value"}
        )
    ends = [
        (label, path[-1], idle[-1])
        for name in (*model.compartments, *model.outputs)
        for (label, path), (_, idle) in zip(
            elements(result[name], "time"),
            elements(result[f"baseline_{name}"], "time"),
            strict=True,
        )
    ]
    yield from limited(Table(f"At {time[-1]:g}", ("variable", "with control", "without"), ends))


def _spans(edges: Any, inside: Any) -> str:
    changes = edges[np.flatnonzero(np.diff(inside, prepend=False, append=False))].reshape(-1, 2)
    spans = [f"{first:.6g} to {last:.6g}" for first, last in changes]
    return ", ".join(spans[:3]) + ", ..." * (len(spans) > 3)


def columns(result: xr.Dataset, title: str, names: dict[str, str]) -> Table:
    """A table of variables over one dimension, each under its heading. NaN is left blank."""
    values = [result[name].values.tolist() for name in names.values()]
    rows = [
        [blank(v) if isinstance(v, float) else v for v in row] for row in zip(*values, strict=True)
    ]
    return Table(title, list(names), rows)


def strategies(result: xr.Dataset) -> Summary:
    settings = recorded(result, "settings")
    yield f"{result.attrs['model_name']}: the cost is the integral of {settings['cost']}."
    if settings["discount"]:
        yield f"It and the outcome are discounted at {settings['discount']:.2%} a unit of time."
    names = {"strategy": "strategy", "objective": "objective", "cost": "cost"}
    names |= {f"{settings['outcome']} averted": "averted", "ICER": "icer"}
    names |= {"against": "compared_with", "": "dominance"}
    yield columns(result.sortby("cost"), "Strategies", names)


def equilibria(result: xr.Dataset) -> Summary:
    model, count = stated_model(result), result.sizes["equilibrium"]
    if not count:
        yield "No non-negative equilibrium was found."
        return
    free = result["disease_free"].values
    kinds = ["disease-free" if each else "endemic" if model.infected else "" for each in free]
    rows = [("", *kinds), ("stability", *result["stability"].values)]
    if result["continuum"].any():
        rows.append(("on a continuum", *result["continuum"].values))
    if result["zero_eigenvalues"].any():
        rows.append(("zero eigenvalues", *result["zero_eigenvalues"].values))
    for name in model.compartments:
        rows += [(label, *row) for label, row in elements(result[name], "equilibrium")]
    values = (result["eigenvalue_real"] + 1j * result["eigenvalue_imag"]).values.T[::-1][:8]
    for rank, row in enumerate(values, 1):
        words = (f"{z.real:.7g}" + f" {z.imag:+.7g}i" * bool(z.imag) for z in row)
        rows.append((f"eigenvalue {rank}", *words))
    if "hurwitz" in result:
        rows += [(f"Hurwitz {n}", *row) for n, row in enumerate(result["hurwitz"].values.T, 1)]
    yield from limited(Table("Equilibria", ("", *map(str, range(1, count + 1))), rows))
    if filling := [name for name in model.compartments if result[name].isnull().any()]:
        yield f"Where it is nan, {listing(filling)} keeps filling while all else is at rest."
    if result.attrs.get("conserved_totals"):
        yield "Conserved totals keep their initial values; each gives one zero eigenvalue."


def r0_sensitivity(result: xr.Dataset) -> Summary:
    indices = result["sensitivity"]
    order = np.argsort(-abs(indices.values), kind="stable")
    rows = list(zip(indices["parameter"].values[order], indices.values[order], strict=True))
    yield from limited(Table("Sensitivity of R0", ("parameter", "normalised index"), rows))


def bifurcation(result: xr.Dataset) -> Summary:
    name = recorded(result, "settings")["parameter"]
    if np.isfinite(result["threshold"]):
        at, direction = float(result["threshold"]), result["direction"].item()
        yield f"The bifurcation at {name} = {at:.7g}, where R0 = 1, is {direction}."
    else:
        yield f"R0 does not pass 1 in this range of {name}."
    for point in np.flatnonzero(result["fold"].values):
        at, r0 = (float(result[key][point]) for key in (name, "r0"))
        yield f"A branch folds at {name} = {at:.7g}, where R0 = {r0:.7g}."


def verification(result: xr.Dataset) -> Summary:
    verdicts, name = result["verdict"].values.tolist(), result.attrs["model_name"]
    counts = ", ".join(f"{verdicts.count(each)} {each}" for each in dict.fromkeys(verdicts))
    rows = []
    for index, verdict in enumerate(verdicts):
        row = {str(key): variable.values[index] for key, variable in result.data_vars.items()}
        at = f"At {row['at']}. " * (row["at"] not in ("", "the paper's values"))
        at = at.replace("the paper's values, ", "").replace("the paper's values and ", "")
        verdict += "" if row["as_declared"] else " (UNEXPECTED)"
        claim = f"{row['statement']} ({row['where']})"
        rows.append((claim, verdict, row["printed"], row["computed"], at + row["explanation"]))
    if rows:
        yield Table(f"{name}: {counts}", ("claim", "verdict", "printed", "computed", ""), rows)
    else:
        yield f"{name}: no plugin supplies claims for this model."


def analysis(result: xr.Dataset) -> Summary:
    if "r0" in result:
        state = [f"{name} = {x:.7g}" for name, x in recorded(result, "state").items() if x]
        called = result["r0"].attrs.get("long_name", "R0")
        yield (
            f"{result.attrs['model_name']}: {called} = {float(result['r0']):.7g}, at the "
            f"disease-free state {listing(state, 12) if state else 'with every compartment at 0'}."
        )
        if growth := result["r0"].attrs.get("growth_rate"):
            yield (
                f"Without infection the population changes by {growth:+.4g} per head in a unit of "
                "time. That state has the shares to which it settles."
            )
    if "formula" in result.attrs:
        yield Equations(result.attrs["formula"])
    yield from recorded(result, "missing").values()
    yield from equilibria(result)
    if "sensitivity" in result:
        yield from r0_sensitivity(result)


def _data(result: xr.Dataset) -> Summary:
    settings, rows = recorded(result, "settings"), []
    for index, each in enumerate(settings["series"]):
        verb = {"increase": "the increase of", "integral": "the integral of"}.get(each["kind"])
        what = each["expression"]
        what = (
            f"{verb} {what} over {each['period']} from each time"
            if verb
            else f"{what} at each time"
        )
        used = int((result["series"] == index).sum())
        rows.append((each["column"], what, each["likelihood"], used, each["skipped"]))
    yield Table(
        "Data", ("column", "compared with", "likelihood", "used", "skipped as missing"), rows
    )
    yield settings["clock"]
    if "censored_low" in result:
        yield f"{int(result['censored_low'].notnull().sum())} values are known only as ranges."


def _priors(result: xr.Dataset) -> Summary:
    from tbframe.calibration.densities import described

    priors = recorded(result, "settings").get("priors", {})
    if priors:
        yield f"Priors: {listing(f'{name} ~ {described(each)}' for name, each in priors.items())}."


def fit(result: xr.Dataset) -> Summary:
    settings = recorded(result, "settings")
    found = f"{int(result['starts_agreeing'])} of {settings['starts']} starts reached this fit"
    yield (
        f"{result.attrs['model_name']}: {'converged' if result['converged'] else 'NOT CONVERGED'}; "
        f"{found if result['starts_agreeing'] else 'a profile found a better fit than any start'}. "
        f"Log-likelihood {float(result['log_likelihood']):.6g}, AIC {float(result['aic']):.6g}."
    )
    yield from _data(result)
    yield from _priors(result)
    notes = np.where(result["undetermined"], "undetermined ", "") + np.where(
        result["on_bound"], "on a bound", ""
    )
    names = {"parameter": "parameter", "estimate": "estimate", "standard error": "standard_error"}
    names |= {"95% from": "lower", "to": "upper", "": "note"}
    method = "profile likelihood" if settings["profiles"] else "standard errors"
    what = "The posterior's mode" if settings.get("priors") else "Estimates"
    yield columns(
        result.assign(note=("parameter", notes)), f"{what}, with intervals by {method}", names
    )
    labels, matrix = result["parameter"].values, result["correlation"].values
    if "optima" in result:
        rows = np.column_stack([result["optimum_deviance"], result["optima"]]).tolist()
        yield Table("Optima that fit about equally well", ("rise in deviance", *labels), rows)
    pairs = [
        f"{labels[i]} and {labels[j]} ({matrix[i, j]:.3f})"
        for i, j in np.argwhere(np.triu(abs(matrix) > 0.9, 1))
    ]
    if pairs:
        yield f"Strongly correlated: {listing(pairs, 8)}."
    if "noise" in result:
        yield columns(result, "Noise", {"term": "noise_term", "estimate": "noise"})


def fit_cautions(result: xr.Dataset) -> Sequence[str]:
    """What `fit` warned of, which a saved fit would otherwise not repeat."""
    from tbframe.calibration.fitting import cautions

    return cautions(result["parameter"].values, result, bool(result["converged"]))


def posterior(result: xr.Dataset) -> Summary:
    verdict = "converged" if result["converged"] else "NOT CONVERGED"
    settings = recorded(result, "settings")
    sampler = "NUTS" if settings.get("sampler") == "nuts" else "emcee"
    yield (
        f"Posterior: {result.sizes['chain']} chains of {result.sizes['draw']:,} draws, {verdict} "
        f"after {settings['steps']:,} steps of {sampler}."
    )
    yield from _priors(result)
    levels, over = [0.5, 0.025, 0.975], ("chain", "draw")
    spans = result["estimate"].quantile(levels, over).transpose("parameter", ...).values
    others = (result[name].values for name in ("r_hat", "effective_draws"))
    rows: list[Any] = [
        (name, *span, round(r_hat, 3), np.round(count))
        for name, span, r_hat, count in zip(result["parameter"].values, spans, *others, strict=True)
    ]
    if "r0" in result:
        rows.append(("R0", *result["r0"].quantile(levels, over).values, "", ""))
    yield Table("", ("parameter", "median", "95% from", "to", "R-hat", "effective draws"), rows)
    if "no_r0" in result.attrs:
        yield f"No R0: {result.attrs['no_r0']}"
