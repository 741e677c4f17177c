"""The values that a fit estimates, with their bounds, as one flat vector."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from tbframe.errors import InputError
from tbframe.model.elements import whole_name
from tbframe.model.model import Model
from tbframe.model.tables import element_labels
from tbframe.results.provenance import TABLES
from tbframe.solve.arguments import by_argument
from tbframe.solve.problem import Problem, is_computed
from tbframe.typing import Array

MAX_ESTIMATES = 200


class Estimates:
    """The values to estimate, as a flat vector. `values` has all else that the caller gave."""

    def __init__(self, model: Model, estimate: Any, values: dict[str, dict[str, Any]]) -> None:
        if not isinstance(estimate, Mapping) or not estimate:
            raise InputError("estimate maps names to their bounds, as in {'beta': (0, 5)}")
        self.model, self.values = model, values
        self.places: list[tuple[str, str, int]] = []
        self.labels: list[str] = []
        bounds = []
        for given, span in estimate.items():
            sorted_ = by_argument(model, {given: 0}, "estimate")
            argument, key = next((a, key) for a, keys in sorted_.items() for key in keys)
            name = whole_name(key)
            entry, labels = getattr(model, TABLES[argument])[name], element_labels(model, name)
            if getattr(entry, "times", ()):
                raise InputError(f"estimate: {name} is a series; name its values as parameters")
            for element, label in enumerate(labels):
                if key in (label, name):
                    if label in self.labels:
                        raise InputError(f"estimate: {label} is given twice")
                    self.places.append((argument, name, element))
                    self.labels.append(label)
                    bounds.append(_bounds(label, span, entry.min, getattr(entry, "max", np.inf)))
        if len(bounds) > MAX_ESTIMATES:
            raise InputError(f"{len(bounds)} estimates are past the limit of {MAX_ESTIMATES}")
        self.low, self.high = np.array(bounds).T
        self.stated = [[repr(low), repr(high)] for low, high in bounds]
        """The bounds before any prior has narrowed them, as text, since JSON has no infinity."""
        self._whole = self._present()
        present = np.array([self._whole[name].flat[at] for _, name, at in self.places])
        boxed = np.isfinite(self.low) & np.isfinite(self.high)
        middle = np.clip(
            np.where(boxed, np.array(bounds).T / 2, 0).sum(axis=0), self.low, self.high
        )
        self.start = np.where((self.low <= present) & (present <= self.high), present, middle)

    def _present(self) -> dict[str, Array]:
        problem, found = Problem(self.model, **self.values), dict[str, list[int]]()
        system, given = problem.system, problem.inputs.given
        if problem.inputs.sizes:
            raise InputError("fit takes one set of values, not a batch")
        for (argument, name, _), label in zip(self.places, self.labels, strict=True):
            if any(key in given and given[key].times is not None for key in (name, label)):
                raise InputError(f"estimate: {name} is given as a series, so has no one value")
            found[name] = system.nodes(name)
            if argument == "initial":
                found[name] = [system.initial[row] for row in system.rows[name]]
        values = iter(problem.constant_values([node for some in found.values() for node in some]))
        return {
            name: np.fromiter(values, float, len(some)).reshape(self.model.shape(name))
            for name, some in found.items()
        }

    def problem(self, theta: Array, dims: tuple[str, ...] = ()) -> Problem:
        return Problem(self.model, **self.values_at(theta, dims))

    def values_at(self, theta: Array, dims: tuple[str, ...] = ()) -> dict[str, Any]:
        """The caller's values with these estimates, which may lead with a batch's dimensions."""
        values = {argument: dict(table) for argument, table in self.values.items()}
        if not dims and not any(whole.ndim for whole in self._whole.values()):
            for (argument, name, _), value in zip(self.places, theta.tolist(), strict=True):
                values[argument][name] = value
            return values
        lead = theta.shape[:-1]
        arrays = {n: np.tile(a.ravel(), (*lead, 1)) for n, a in self._whole.items()}
        for index, (_, name, element) in enumerate(self.places):
            arrays[name][..., element] = theta[..., index]
        counts = Counter(name for _, name, _ in self.places)
        for index, (argument, name, _) in enumerate(self.places):
            key, data = name, arrays[name].reshape(lead + self.model.shape(name))
            values[argument].pop(self.labels[index], None)
            if (
                counts[name] < self._whole[name].size
                and name not in self.values[argument]
                and is_computed(self.model, name)
            ):
                key, data = self.labels[index], theta[..., index]  # The others go on following.
            own = self.model.dims(key)
            values[argument][key] = xr.DataArray(data, dims=(*dims, *own)) if dims else data
        return values

    def narrow(self, index: int, ends: tuple[float, float], guesses: Array, cause: str) -> None:
        """Cut an estimate's bounds, and move its start to a guess if it is not within them."""
        (low, high), start, least, most = ends, self.start[index], self.low[index], self.high[index]
        if max(low, least) >= min(high, most):
            raise InputError(f"{cause} gives no weight within the bounds ({least:g}, {most:g})")
        self.low[index], self.high[index] = least, most = max(low, least), min(high, most)
        if not low < start < high:
            inside = guesses[(least < guesses) & (guesses < most)]
            self.start[index] = np.median(inside) if inside.size else least / 2 + most / 2


def _bounds(label: str, span: Any, least: float, most: float) -> tuple[float, float]:
    try:
        low, high = map(float, span)
    except (TypeError, ValueError):
        raise InputError(f"estimate[{label!r}] must be two bounds, not {span!r:.60}") from None
    if not low < high:
        raise InputError(f"estimate[{label!r}]: the bounds ({low:g}, {high:g}) must rise")
    if low < least or high > most:
        raise InputError(
            f"estimate[{label!r}]: ({low:g}, {high:g}) is outside its range [{least:g}, {most:g}]"
        )
    return low, high
