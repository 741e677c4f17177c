"""A batch's values as the flat arrays that the core reads. Only `solve` knows their layout."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tbframe import _core
from tbframe.compiler.smoothing import SLOPES, slopes_of
from tbframe.model.elements import whole_name
from tbframe.model.tables import state_labels
from tbframe.results.provenance import GivenValue
from tbframe.solve.inputs import Inputs, out_of_range
from tbframe.solve.kernel import CompiledSystem, Kernel
from tbframe.solve.limits import check_memory
from tbframe.typing import Array

Element = tuple[str, int]
"""A parameter, control or initial value, and a place among its labels in row-major order."""


class Knots(NamedTuple):
    """Those of all series. Table i has the knots from first[i] up to first[i + 1]."""

    first: NDArray[np.intc]
    times: Array
    rows: NDArray[np.intc]
    bounds: Array


@dataclass
class JobArrays:
    """The inputs of a `tb_job`. `series_rows` places each given series among the constants."""

    compiled: CompiledSystem
    runs: int
    constants: Array
    series_rows: dict[str, range]
    knots: Knots | None = None
    varied_rows: NDArray[np.intc] | None = None
    varied: Array | None = None
    """Over (varied rows, runs)."""

    @classmethod
    def pack(cls, inputs: Inputs, compiled: CompiledSystem) -> JobArrays:
        values = _with_slopes(inputs.given)
        constants, first, series_rows = [compiled.template], compiled.program.rows, {}
        for name, given in values.items():
            if given.times is not None:
                size = math.prod(given.data.shape[len(given.dims) :])
                series_rows[name] = range(first, first + size)
                constants.append(np.zeros(size))
                first += size
        arrays = cls(compiled, inputs.runs, np.concatenate(constants), series_rows)
        for name, given in values.items():
            if not given.dims:
                arrays.constants_named(name)[:] = given.data.ravel()
        # An element comes after its whole value, and overrides it in every run.
        wholes = {name for name, given in values.items() if given.dims}
        if varied := [g for n, g in values.items() if g.dims or whole_name(n) in wholes]:
            rows = [row for given in varied for row in arrays.rows_named(given.name)]
            check_memory(8 * len(rows) * inputs.runs, "the batch's input")
            columns = np.concatenate([inputs.columns(given) for given in varied])
            columns = columns.reshape(-1, inputs.runs)
            if len(last := {row: at for at, row in enumerate(rows)}) < len(rows):
                rows, columns = list(last), columns[list(last.values())]
            arrays.vary(rows, columns)
        if compiled.system.tables:
            arrays.knots = arrays._knots(values)
        return arrays

    def _knots(self, values: dict[str, GivenValue]) -> Knots:
        knots, tables = list(self.compiled.knots), self.compiled.system.tables
        for index, table in enumerate(tables):
            if not table.knots:
                times, rows = values[table.name].times, self.series_rows[table.name]
                assert times is not None
                stride = len(rows) // len(times)
                knots[index] = (
                    times,
                    np.arange(rows[table.element], rows.stop, stride, dtype=np.intc),
                )
        return Knots(
            np.cumsum([0, *(len(times) for times, _ in knots)], dtype=np.intc),
            np.concatenate([times for times, _ in knots]),
            np.concatenate([rows for _, rows in knots]),
            np.array([table.bounds for table in tables]).ravel(),
        )

    def rows_named(self, name: str) -> range:
        return self.series_rows.get(name) or self.compiled.system.inputs[name]

    def rows_of(self, elements: Sequence[Element]) -> list[int]:
        return [self.rows_named(name)[index] for name, index in elements]

    def constants_named(self, name: str) -> Array:
        """A view, through which they can be changed."""
        rows = self.rows_named(name)
        return self.constants[rows.start : rows.stop]

    def vary(self, rows: Sequence[int], values: Array) -> None:
        """Give these rows a value for each run. No others may vary yet."""
        assert self.varied is None
        self.varied_rows, self.varied = np.array(rows, np.intc), np.ascontiguousarray(values)
        self.runs = values.shape[1]

    def job(self, kernel: Kernel) -> _core.Job:
        varied = None if self.varied is None else self.varied.reshape(-1)
        first, times, rows, bounds = self.knots or (None,) * 4
        return _core.Job(
            *(kernel.core, kernel, self.runs, self.constants, self.varied_rows, varied),
            *(first, times, rows, bounds),
        )

    def single(self, run: int) -> JobArrays:
        """One run of the batch, with constants of its own."""
        return JobArrays(self.compiled, 1, self.constants_of(run), self.series_rows, self.knots)

    def take(self, runs: ArrayLike) -> JobArrays:
        """Some runs of the batch. Where all runs are alike, any number of points may share one."""
        if self.varied is None:
            return self
        varied = np.ascontiguousarray(self.varied[:, np.asarray(runs)])
        return replace(self, runs=varied.shape[1], varied=varied)

    def constants_of(self, run: int) -> Array:
        constants = self.constants.copy()
        if self.varied is not None:
            constants[self.varied_rows] = self.varied[:, run]
        return constants

    def explain(self, run: int, check: int) -> str:
        """Why the core refused a run, from the `detail` of its report."""
        system = self.compiled.system
        if check >= len(system.checks):
            table = system.tables[check - len(system.checks)]
            low, high = table.bounds
            return f"a value of the series {table.name} is not within [{low:g}, {high:g}]"
        if check < 0:
            labels = state_labels(self.compiled.model)
            return f"the initial value of {labels[(-1 - check) % len(labels)]} is out of range"
        failed = system.checks[check]
        (value,) = system.graph.evaluate([failed.node], {"p": self.constants_of(run)})
        return out_of_range(failed.label, value, failed.low, failed.high)


def _with_slopes(values: dict[str, GivenValue]) -> dict[str, GivenValue]:
    """A smooth series has a second table, of its slopes."""
    return values | {
        name + SLOPES: replace(g, name=name + SLOPES, data=slopes_of(g.times, g.data, len(g.dims)))
        for name, g in values.items()
        if g.interpolation == "smooth" and g.times is not None
    }
