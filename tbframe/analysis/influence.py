"""How R0 answers to each parameter: sensitivity indices and thresholds."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from tbframe.analysis.frozen import Frozen, adjustable
from tbframe.analysis.reproduction import complain, prepared, reproduction
from tbframe.compiler.lowering import element_labels
from tbframe.errors import InputError, listing, warn
from tbframe.model.model import Model
from tbframe.results.builder import Builder
from tbframe.solve.inputs import Array
from tbframe.solve.values import Values, routed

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
    """The normalised index (p/R0) dR0/dp of each parameter and control that the rates read.

    What is computed from a parameter follows it, and so does the disease-free state. But where
    a change would leave no such state, as one in births that just equal deaths, the state is held.
    """
    frozen = prepared(model, parameters, initial, controls, state, time)
    frozen.single("r0_sensitivity")
    middle, x, trouble = reproduction(frozen, state is not None)
    complain(frozen, trouble)
    if not middle[0]:
        raise InputError(f"R0 of {model.name} is zero here, so it has no normalised indices")
    system, inputs = frozen.system, frozen.lowered.inputs
    knots = [knot for table in system.tables for knot in table.knots]
    read = set(system.graph.reachable([*frozen.rhs, *system.initial, *knots]))
    names = [
        name
        for name in (*model.parameters, *model.controls)
        if name in inputs and any(system.graph.load("p", row) in read for row in inputs[name])
    ]
    rows = [row for name in names for row in inputs[name]]
    if len(rows) > MAX_INDICES:
        raise InputError(f"{len(rows):,} values are past the limit of {MAX_INDICES:,} indices")
    found = np.empty(0)
    if rows:
        steps = np.diag(1e-5 * np.concatenate([frozen.value_of(name) for name in names]))
        moved = frozen.packed.constants[rows, None] + np.hstack([steps, -steps])
        batch = frozen.varying(rows, moved)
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
    result = Builder(frozen.inputs, "r0 sensitivity", frozen.settings)
    result.label("parameter", labels)
    return result.array("sensitivity", ("parameter",), found)


class Dial:
    """A model in which one parameter or control can be turned. All its elements turn together."""

    def __init__(self, model: Model, name: str, values: dict[str, Any], time: Any) -> None:
        self.given = values["state"] is not None
        self.stated = Frozen(
            model, values["parameters"], values["initial"], values["controls"], time
        )
        self.stated.single("a search over one parameter")
        self.name, argument, self.entry = adjustable(model, name)
        self.now = float(self.stated.value_of(self.name).mean())
        values = values | routed(model, values["parameters"], values["initial"], values["controls"])
        values[argument][self.name] = self.now
        if self.given:
            values["initial"] = None
        self.frozen = prepared(model, **values, time=time)

    def at(self, values: Any) -> Frozen:
        rows = self.frozen.lowered.inputs[self.name]
        return self.frozen.varying(rows, np.tile(np.asarray(values, float), (len(rows), 1)))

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

        size, fine = abs(self.now) or 1.0, 8 if self.frozen.size < 50 else 1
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
            complain(self.frozen, reproduction(self.frozen, self.given)[2])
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
    """The value of a parameter or control at which R0 is 1, within `bounds` or its own range."""
    values = {"parameters": parameters, "initial": initial, "controls": controls, "state": state}
    dial = Dial(model, parameter, values, time)
    found = dial.crossings(None if bounds is None else dial.bounds(bounds))
    if not found:
        (low, high), least, most = dial.seen
        raise InputError(
            f"R0 of {model.name} does not pass 1 as {dial.name} goes from {low:.4g} to {high:.4g}: "
            f"it lies between {least:.4g} and {most:.4g}"
        )
    if found[1:]:
        others = listing(f"{value:.6g}" for value in found[1:])
        warn(f"{model.name}: R0 is also 1 at {dial.name} = {others}; choose with bounds")
    result = Builder(
        dial.stated.inputs, "threshold", dial.stated.settings | {"parameter": dial.name}
    )
    return result.array("threshold", (), np.array(found[0]))
