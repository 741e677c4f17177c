"""`compare_strategies`: what each subset of the controls costs and averts."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from tbframe.control import costs
from tbframe.control.measures import Measures
from tbframe.control.optimum import active_controls, optimize_control
from tbframe.errors import InputError
from tbframe.model.expressions import parse
from tbframe.model.model import Model
from tbframe.results.builder import ResultBuilder, variable_attrs
from tbframe.results.kinds import Kind
from tbframe.solve.arguments import route_values
from tbframe.solve.inputs import Inputs
from tbframe.solve.problem import Problem
from tbframe.typing import Array, Progress, SearchOptions, Values

MAX_CONTROLS = 10


def compare_strategies(
    model: Model,
    *,
    strategies: Sequence[Sequence[str]] | None = None,
    outcome: str | None = None,
    cost: str | None = None,
    discount: float = 0.0,
    intervals: int = 1000,
    parameters: Values = None,
    initial: Values = None,
    controls: Values = None,
    progress: Progress | None = None,
    **search: Unpack[SearchOptions],
) -> xr.Dataset:
    """Cost-effectiveness analysis: optimise each set of controls, and compare it with none.

    Parameters
    ----------
    model : Model
        It must have controls and an objective.
    strategies : list of list of str, optional
        The controls in each strategy. By default, every subset of those that `controls` does not
        fix.
    outcome : str, optional
        What to avert: any expression of rates and cumulative outputs, such as
        ``"cases + 10*died"``. A rate is integrated, and a term that reads a cumulative output is
        taken at the end. By default, new infections.
    cost : str, optional
        What is spent, in the same form. By default, the terms of the running cost that vanish with
        the controls.
    discount : float, default 0
        The discount rate for `cost` and `outcome`, for each unit of time. A term that has a
        discount factor of its own keeps that one alone. The objective that each plan minimises
        does not change.
    intervals : int, default 1000
        The number of equal intervals in each plan.
    parameters : mapping or Dataset, optional
        Parameter values by name, in place of the model's own, or a fit. One set, not a batch.
    initial : mapping or Dataset, optional
        Initial values of compartments by name, in place of the model's own.
    controls : mapping or Dataset, optional
        Fixed values for controls that no strategy optimises.
    progress : callable, optional
        Called with the work done so far and the total.
    **search
        `guess`, `method`, `tolerance` and `max_iterations`, as for `optimize_control`.

    Returns
    -------
    xarray.Dataset
        Over ``strategy``: ``objective``, ``cost``, ``averted``, ``icer``, ``compared_with``,
        ``dominance`` and ``converged``, and each control's plan.

    Notes
    -----
    Dominated and extendedly dominated strategies are set aside. Each of the rest gets its
    incremental cost-effectiveness ratio (ICER) against the next cheaper of them.

    References
    ----------
    * Drummond and others (2015), Methods for the Economic Evaluation of Health Care Programmes, 4th
      edition.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> compared = tb.compare_strategies(model, strategies=[["u1"]], intervals=10)
    >>> compared["averted"].values.round()
    array([   0., 2140.])
    """
    costs.objective_of(model)
    parameters, initial, fixed = route_values(model, parameters, initial, controls).values()
    stated = Inputs(model, parameters, initial, fixed)
    if stated.sizes:
        raise InputError("compare_strategies takes one set of values, not a batch")
    if not (isinstance(discount, int | float) and 0 <= discount < math.inf):
        raise InputError(f"discount is a rate such as 0.03, not {discount!r}")
    chosen = _subsets(model, strategies, fixed)
    edges = costs.edges_of(model, intervals)
    measures = Measures(Problem(model, parameters, initial, fixed), discount)
    spending = cost is None
    cost = measures.spending() if cost is None else cost
    spent_as = measures.of(cost, "cost", always_a_rate=spending)
    both = spent_as, measures.of(outcome, "outcome") if outcome else measures.infections()
    # A cumulative output that they read is counted again, with the discount.
    counted = [
        n for n in measures.totals if any(n in measures.algebra.reads(parse(m.final)) for m in both)
    ]
    totals = (*(m.rate for m in both), *(measures.discounted(measures.totals[n]) for n in counted))

    plans, figures = [], []
    for done, active in enumerate(chosen, 1):
        best = optimize_control(
            model,
            active=active,
            intervals=intervals,
            parameters=parameters,
            initial=initial,
            controls=fixed,
            **search,
        )
        plans.append({name: best[name] for name in active})
        figures.append((float(best["objective"]), bool(best["converged"])))
        if progress:
            progress(done, len(chosen))
    plans.insert(0, {})
    figures.insert(0, (float(best["baseline_objective"]), True))

    paths, ends = [], []
    for plan in plans:
        problem = Problem(model, parameters, initial, fixed | plan)
        problem = problem.extended(totals, tuple(model.controls))
        system = problem.system
        values = costs.exact_run(problem, edges).values[:, 0]
        paths.append(values[system.added_integrals[0].start :])
        x = values[: len(system.rhs), -1].copy()
        for name, rows in zip(counted, system.added_integrals[2:], strict=True):
            x[system.rows[name]] = x[rows]
        finals = (problem.evaluate_name(m.final, edges[-1], x[None]).item() for m in both)
        ends.append(paths[-1][:2, -1] + list(finals))
    spent, suffered = np.array(ends).T
    objective, converged = map(np.array, zip(*figures, strict=True))
    labels = ["none", *("+".join(active) for active in chosen)]
    icer, against, dominance = frontier(spent, suffered[0] - suffered, converged)

    settings = {"cost": cost, "outcome": outcome or "infections", "discount": discount}
    result = ResultBuilder(
        stated, Kind.STRATEGIES, settings | {"intervals": intervals} | dict(search)
    )
    result.over_time(edges)
    result.label("strategy", labels)
    for name, values in {
        "objective": objective,
        "cost": spent,
        "outcome": suffered,
        "added_cost": spent - spent[0],
        "averted": suffered[0] - suffered,
        "icer": icer,
        "compared_with": np.array([labels[i] if i >= 0 else "" for i in against], object),
        "dominance": np.array(dominance, object),
        "converged": converged,
    }.items():
        result.add(name, ("strategy",), values, {})
    for name, rows in zip(model.controls, system.added_outputs, strict=True):
        first = rows.start - system.added_integrals[0].start
        values = np.array(paths)[:, first : first + len(rows)].swapaxes(1, 2)
        result.add(
            name,
            ("strategy", "time", *model.dims(name)),
            values.reshape(*values.shape[:2], *model.shape(name)),
            variable_attrs(model, name) | {"interpolation": "step"},
        )
    return result.build()


def frontier(cost: Array, effect: Array, usable: Any) -> tuple[Array, list[int], list[str]]:
    """Each strategy's ICER, the one that it is against, and why any is off the frontier."""
    icer, against = np.full(len(cost), np.nan), [-1] * len(cost)
    usable = usable & np.isfinite(cost + effect)
    marks = ["" if good else "not converged" for good in usable]
    # Differences as small as the solver's error are ties, which the earlier strategy wins.
    grain = [1e-8 * np.abs(values[usable]).max(initial=0) or 1.0 for values in (cost, effect)]
    kept: list[int] = []

    def ratio(first: int, second: int) -> float:
        return float((cost[second] - cost[first]) / (effect[second] - effect[first]))

    order = np.lexsort((-np.round(effect / grain[1]), np.round(cost / grain[0])))
    for index in order[usable[order]].tolist():
        if kept and effect[index] <= effect[kept[-1]] + grain[1]:
            marks[index] = "dominated"
            continue
        while kept[1:] and ratio(kept[-2], kept[-1]) > ratio(kept[-1], index):
            marks[kept.pop()] = "extendedly dominated"
        kept.append(index)
    for first, second in itertools.pairwise(kept):
        icer[second], against[second] = ratio(first, second), first
    return icer, against, marks


def _subsets(
    model: Model, strategies: Sequence[Sequence[str]] | None, fixed: dict[str, Any]
) -> list[tuple[str, ...]]:
    if strategies is not None:
        if isinstance(strategies, str) or not strategies:
            raise InputError("strategies is a list of lists of controls, such as [['u1', 'u2']]")
        return list(dict.fromkeys(tuple(active_controls(model, s, fixed)) for s in strategies))
    names = active_controls(model, None, fixed)
    if len(names) > MAX_CONTROLS:
        raise InputError(
            f"{len(names)} controls are past the limit of {MAX_CONTROLS} for comparing every "
            "subset; choose the strategies"
        )
    return [s for size in range(len(names)) for s in itertools.combinations(names, size + 1)]
