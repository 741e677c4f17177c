"""The dataset that `optimize_control` returns."""

from __future__ import annotations

import numpy as np
import xarray as xr

from tbframe.control.optimization import ControlOptimization, ControlSolution
from tbframe.results.builder import ResultBuilder, variable_attrs
from tbframe.results.kinds import Kind
from tbframe.results.status import STATUS_ATTRS


def control_result(
    optimization: ControlOptimization, outcomes: list[ControlSolution]
) -> xr.Dataset:
    model, o, stated = optimization.model, optimization.options, optimization.inputs
    settings = {k: v for k, v in vars(o).items() if k != "edges"} | {"intervals": len(o.edges) - 1}
    result = ResultBuilder(stated, Kind.CONTROL, settings)
    result.over_time(o.edges)

    def add(
        name: str, dims: tuple[str, ...] = (), shape: tuple[int, ...] = (), **attrs: str
    ) -> None:
        runs = [x.values[name] if name in x.values else np.full(shape, np.nan) for x in outcomes]
        runs = [np.reshape(run, shape) for run in runs] if runs[1:] else runs
        result.add(name, dims, np.array(runs).reshape(stated.shape + shape), attrs)

    for prefix, names in (
        ("", optimization.names),
        ("costate_", model.compartments),
        ("baseline_", optimization.names[len(model.controls) :]),
    ):
        for name in names:
            attrs = variable_attrs(model, name) if prefix != "costate_" else {}
            attrs |= {"interpolation": "step"} if name in model.controls else {}
            add(
                prefix + name,
                ("time", *model.dims(name)),
                (len(o.edges), *model.shape(name)),
                **attrs,
            )
    for name in (
        "objective",
        "running_cost",
        "terminal_cost",
        "baseline_objective",
        "objective_error",
        "optimality",
        "violation",
        "iterations",
        "converged",
    ):
        add(name)
    labels = {
        "objective_term": [
            *optimization.terms[0],
            *(f"{term} at the end" for term in optimization.terms[1]),
        ],
        "constraint": [
            f"{c.kind} {c.expression} in [{c.min:g}, {c.max:g}]"
            for c in optimization.objective.constraints
        ],
    }
    for name, dim in (
        ("objective_part", "objective_term"),
        ("baseline_objective_part", "objective_term"),
        ("constraint_value", "constraint"),
    ):
        if labels[dim]:
            result.label(dim, labels[dim])
            add(name, (dim,), (len(labels[dim]),))
    status = np.array([x.status for x in outcomes], np.int8).reshape(stated.shape)
    result.add("status", (), status, STATUS_ATTRS)
    return result.build()
