"""`threshold`: the value of one parameter at which R0 is 1."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from tbframe.analysis.autonomous import AutonomousSystem, adjustable
from tbframe.analysis.reproduction import infection_system, reproduction, warn_of_doubts
from tbframe.analysis.trouble import report_trouble
from tbframe.errors import InputError, listing, warn
from tbframe.model.elements import overlaid
from tbframe.model.model import Model
from tbframe.results.builder import ResultBuilder
from tbframe.results.kinds import Kind
from tbframe.solve.arguments import route_values
from tbframe.typing import Array, Values


class ParameterScan:
    """A model at other values of one parameter or control, whose elements change together."""

    def __init__(self, model: Model, name: str, values: dict[str, Any], time: Any) -> None:
        self.given = values["state"] is not None
        self.stated = AutonomousSystem(
            model, values["parameters"], values["initial"], values["controls"], time
        )
        self.stated.single("a search over one parameter")
        self.name, argument, self.entry = adjustable(model, name)
        self.now = float(self.stated.value_of(self.name).mean())
        values = values | route_values(
            model, values["parameters"], values["initial"], values["controls"]
        )
        values[argument] = overlaid(values[argument], {self.name: self.now})
        if self.given:
            values["initial"] = None
        self.ode = infection_system(model, **values, time=time)

    def at(self, values: Any) -> AutonomousSystem:
        elements = self.ode.problem.elements([self.name])
        table = np.tile(np.asarray(values, float), (len(elements), 1))
        return self.ode.of(self.ode.problem.varying(elements, table))

    def r0(self, values: Any) -> Array:
        return reproduction(self.at(values), self.given)[0]

    def bounds(self, bounds: Any) -> tuple[float, float]:
        try:
            low, high = map(float, bounds)
        except (TypeError, ValueError):
            raise InputError(f"bounds must be two numbers, not {bounds!r:.60}") from None
        if not self.entry.min <= low < high <= self.entry.max or not np.isfinite(high - low):
            raise InputError(
                f"bounds ({low:g}, {high:g}) must be finite, rising, and within the range of "
                f"{self.name}, [{self.entry.min:g}, {self.entry.max:g}]"
            )
        return low, high

    def crossings(self, bounds: tuple[float, float] | None) -> list[float]:
        """The values at which R0 passes 1, the nearest to the present one first."""
        from scipy.optimize import brentq

        size, fine = abs(self.now) or 1.0, 8 if self.ode.size < 50 else 1
        low, high = bounds or (self.entry.min, self.entry.max)
        if low == -np.inf and self.now >= 0:
            low = 0.0
        wide = size * np.logspace(-12, 12, 48 * fine + 1)
        grid = np.concatenate([wide, -wide, [0, low, high]])
        if np.isfinite(high - low):
            grid = np.append(grid, np.linspace(low, high, 25 * fine))
        grid = np.unique(grid[(low <= grid) & (grid <= high) & np.isfinite(grid)])
        excess = self.r0(grid) - 1
        if np.isnan(excess).all():
            report_trouble(self.ode, reproduction(self.ode, self.given)[2])
        self.seen = grid[[0, -1]], np.nanmin(excess + 1), np.nanmax(excess + 1)
        found = grid[excess == 0].tolist()
        for at in np.flatnonzero(excess[:-1] * excess[1:] < 0):
            try:
                root = brentq(lambda p: self.r0([p])[0] - 1, *grid[at : at + 2], xtol=1e-300)
            except (RuntimeError, ValueError):
                continue
            if abs(self.r0([root])[0] - 1) < 1e-7:  # Not a jump across 1.
                found.append(root)
        found.sort(key=lambda value: abs(value - self.now))
        for value in found[:1]:
            warn_of_doubts(ode := self.at([value]), reproduction(ode, self.given))
        return [v for i, v in enumerate(found) if not np.isclose(v, found[:i], 1e-9, 0).any()]


def threshold(
    model: Model,
    *,
    parameter: str,
    bounds: tuple[float, float] | None = None,
    parameters: Values = None,
    initial: Values = None,
    controls: Values = None,
    state: Values = None,
    time: float | None = None,
) -> xr.DataArray:
    """The critical value of a parameter or control, at which R0 is 1.

    Parameters
    ----------
    model : Model
        The model, from `load_model` or `Model`.
    parameter : str
        The parameter or control to vary. If it has dimensions, all its elements take the same
        value, unless one is named, as in ``"k[child]"``.
    bounds : (float, float), optional
        Where to look. By default, its whole range.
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
        One number. If R0 is 1 at several values, it is the nearest to the present one, and a
        warning lists the others.

    Notes
    -----
    The range is scanned, and each crossing is refined by Brent's method.

    References
    ----------
    * Brent (1973), Algorithms for Minimization Without Derivatives, chapters 3 and 4.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> round(float(tb.threshold(model, parameter="beta")), 4)
    0.0897
    """
    values = {"parameters": parameters, "initial": initial, "controls": controls, "state": state}
    scan = ParameterScan(model, parameter, values, time)
    found = scan.crossings(None if bounds is None else scan.bounds(bounds))
    if not found:
        (low, high), least, most = scan.seen
        raise InputError(
            f"R0 of {model.name} does not pass 1 as {scan.name} goes from {low:.4g} to {high:.4g}: "
            f"it lies between {least:.4g} and {most:.4g}"
        )
    if found[1:]:
        others = listing(f"{value:.6g}" for value in found[1:])
        warn(f"{model.name}: R0 is also 1 at {scan.name} = {others}; choose with bounds")
    result = ResultBuilder(
        scan.stated.inputs, Kind.THRESHOLD, scan.stated.settings | {"parameter": scan.name}
    )
    return result.array("threshold", (), np.array(found[0]))
