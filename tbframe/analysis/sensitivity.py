"""`r0_sensitivity`: the normalised sensitivity index of R0 for each parameter."""

from __future__ import annotations

import numpy as np
import xarray as xr

from tbframe.analysis.reproduction import checked_reproduction, infection_system, reproduction
from tbframe.errors import InputError, listing, warn
from tbframe.model.model import Model
from tbframe.model.tables import element_labels
from tbframe.results.builder import ResultBuilder
from tbframe.results.kinds import Kind
from tbframe.typing import Values

MAX_INDICES = 2000


def r0_sensitivity(
    model: Model,
    *,
    parameters: Values = None,
    initial: Values = None,
    controls: Values = None,
    state: Values = None,
    time: float | None = None,
) -> xr.DataArray:
    """The normalised forward sensitivity index, or elasticity, of R0 for each parameter.

    The index ``(p/R0)*dR0/dp`` is the percentage change in R0 for a change of 1% in p.

    Parameters
    ----------
    model : Model
        The model, from `load_model` or `Model`.
    parameters : mapping or Dataset, optional
        Parameter values by name, in place of the model's own, or a fit. One set, not a batch.
    initial : mapping or Dataset, optional
        Initial values of compartments by name, in place of the model's own.
    controls : mapping or Dataset, optional
        Values of controls by name, or a plan from `optimize_control`. The others stay at their
        defaults.
    state : mapping or Dataset, optional
        The sizes of the uninfected compartments at which to take R0. Those left out are empty. By
        default, `disease_free_state`.
    time : float, optional
        The time at which to hold rates that vary in time. Required if any does.

    Returns
    -------
    xarray.DataArray
        Over ``parameter``: each parameter and control that the rates read, except time series.

    Notes
    -----
    The method is central differences, good to about 1e-8. Values computed from a parameter change
    with it, and so does the disease-free state. Where a change would leave no R0, as it would
    under mass action if births just equal deaths, the state is held fixed.

    References
    ----------
    * Chitnis, Hyman and Cushing (2008), Bulletin of Mathematical Biology 70, 1272-1296.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> round(float(tb.r0_sensitivity(model).sel(parameter="gamma")), 3)
    -0.659
    """
    ode = infection_system(model, parameters, initial, controls, state, time)
    ode.single("r0_sensitivity")
    middle, x, *_ = checked_reproduction(ode, state is not None)
    if not middle[0]:
        raise InputError(f"R0 of {model.name} is zero here, so it has no normalised indices")
    system, inputs = ode.system, ode.system.inputs
    knots = [knot for table in system.tables for knot in table.knots]
    read = set(system.graph.reachable([*ode.rhs, *system.initial, *knots]))
    names = [
        name
        for name in (*model.parameters, *model.controls)
        if name in inputs and any(system.graph.load("p", row) in read for row in inputs[name])
    ]
    elements = ode.problem.elements(names)
    if len(elements) > MAX_INDICES:
        raise InputError(f"{len(elements):,} values are past the limit of {MAX_INDICES:,} indices")
    found = np.empty(0)
    if elements:
        steps = np.diag(1e-5 * np.concatenate([ode.value_of(name) for name in names]))
        batch = ode.of(ode.problem.shifted(elements, np.hstack([steps, -steps])))
        ends = reproduction(batch, state is not None, checked=False)[0]
        if (lost := np.tile(np.isnan(ends).reshape(2, -1).any(axis=0), 2)).any():
            ends[lost] = reproduction(batch.take(lost), checked=False, held=x)[0]
        found = np.round(np.subtract(*ends.reshape(2, -1)) / (2e-5 * middle), 9) + 0.0
    labels = [label for name in names for label in element_labels(model, name)]
    if np.isnan(found).any():
        warn(
            f"{model.name}: R0 is undefined after the least change in "
            f"{listing(np.array(labels)[np.isnan(found)])}, so those indices are NaN"
        )
    result = ResultBuilder(ode.inputs, Kind.R0_SENSITIVITY, ode.settings)
    result.label("parameter", labels)
    return result.array("sensitivity", ("parameter",), found)
