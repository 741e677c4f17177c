"""What to keep of each run, and how a batch is cut into parts that can run anywhere."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tbframe._version import __version__
from tbframe.compiler.graph import STATE
from tbframe.compiler.lowering import lower_model
from tbframe.compiler.sensitivities import jumps
from tbframe.errors import InputError, TbframeError, suggest
from tbframe.model.expressions import normal
from tbframe.model.model import Model
from tbframe.results.builder import ResultBuilder, time_attrs, variable_attrs
from tbframe.results.kinds import Kind
from tbframe.results.status import STATUS_ATTRS
from tbframe.solve.diagnostics import Diagnostics
from tbframe.solve.inputs import Inputs
from tbframe.solve.integration import Solution
from tbframe.solve.problem import Problem
from tbframe.solve.settings import Settings
from tbframe.typing import Array, Progress

SUMMARIES = ("final", "peak")
PART_BYTES = 32_000_000
NUMERICS = 4
"""The revision of the solver. Raise it with any change to the bits of a simulation."""
_REVISED = {"exp", "log", "pow", "sqrt", "sin", "cos", "tanh"}
_VERSION = f"{__version__} with numerics {NUMERICS}"


class Variable(NamedTuple):
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: dict[str, Any]
    dtype: Any = float


@dataclass(frozen=True)
class SimulationSpec:
    """All that a worker needs beside the values. The model travels as its definition."""

    model: Model
    settings: Settings
    times: Array
    names: list[str]
    summaries: tuple[str, ...]
    version: str = _VERSION

    def unchanged_since(self, numerics: object) -> bool:
        """Whether that revision of the solver gave this simulation the bits that it has now."""
        if numerics in (1, 2, 3) and NUMERICS == 4 and not self.settings.solver.adaptive:
            # RK4 has since gained other code for these functions, and stops where a rate jumps.
            system = lower_model(self.model)
            ops = set(system.graph.ops)
            return not (ops & _REVISED or jumps(system, STATE))
        return numerics == NUMERICS

    def variables(self) -> Iterator[Variable]:
        model = self.model
        for name in self.names:
            dims, shape, attrs = model.dims(name), model.shape(name), variable_attrs(model, name)
            if not self.summaries:
                yield Variable(name, ("time", *dims), (len(self.times), *shape), attrs)
            for summary in self.summaries:
                yield Variable(f"{name}_{summary}", dims, shape, attrs)
                if summary == "peak":
                    yield Variable(f"{name}_peak_time", dims, shape, time_attrs(model))
        yield Variable("status", (), (), STATUS_ATTRS, np.int8)

    def bytes_kept(self) -> int:
        return sum(math.prod(v.shape) * np.dtype(v.dtype).itemsize for v in self.variables())

    def part_size(self) -> int:
        width = sum(math.prod(self.model.shape(name)) for name in self.names) * len(self.times)
        return 16 * min(8192, max(1, PART_BYTES // (128 * width)))

    def solve(
        self, problem: Problem, threads: int | None, progress: Progress | None = None
    ) -> Solution:
        rows = [row for name in self.names for row in problem.system.rows[name]]
        return problem.integrate(
            self.settings, self.times, rows, threads=threads, progress=progress
        )

    def arrays(self, solution: Solution) -> list[Any]:
        """One for each of `variables`, over the runs and then its own elements."""
        found, first = [], 0
        for name in self.names:
            last = first + len(solution.arrays.compiled.system.rows[name])
            paths, first = solution.values[first:last], last
            if not self.summaries:
                found.append(paths.transpose(1, 2, 0))
            for summary in self.summaries:
                if summary == "final":
                    found.append(paths[..., -1].T)
                else:  # NaN wins argmax, so a failed run has no peak.
                    at = paths.argmax(axis=-1)
                    peak = np.take_along_axis(paths, at[..., None], -1)[..., 0]
                    found += [peak.T, np.where(np.isnan(peak), np.nan, self.times[at]).T]
        return [*found, solution.status.astype(np.int8)]

    def run(self, values: dict[str, Any], threads: int | None = 1) -> tuple[list[Any], Diagnostics]:
        """One part, from `Inputs.part`."""
        if self.version != _VERSION:
            raise TbframeError(f"a worker has tbframe {_VERSION}, and the client {self.version}")
        solution = self.solve(Problem(self.model, **values), threads)
        shaped = zip(self.arrays(solution), self.variables(), strict=True)
        return [
            np.ascontiguousarray(a).reshape(-1, *v.shape) for a, v in shaped
        ], solution.diagnostics()

    def builder(self, inputs: Inputs) -> ResultBuilder:
        settings = self.settings.arguments()
        if self.summaries:
            settings |= {"summaries": self.summaries, "times": self.times.tolist()}
        result = ResultBuilder(inputs, Kind.SIMULATION, settings)
        if not self.summaries:
            result.over_time(self.times)
        return result


def chosen_summaries(summaries: Any) -> tuple[str, ...]:
    wanted = tuple(dict.fromkeys([summaries] if isinstance(summaries, str) else summaries or ()))
    for name in wanted:
        if name not in SUMMARIES:
            raise InputError(f"unknown summary {name!r}. {suggest(name, SUMMARIES)}")
    return wanted


def chosen_variables(model: Model, variables: Sequence[str] | None) -> list[str]:
    known = dict.fromkeys([*model.compartments, *model.outputs])
    if variables is None:
        return list(known)
    wanted = [variables] if isinstance(variables, str) else variables
    names = list(dict.fromkeys(normal(str(name)) for name in wanted))
    for name in names:
        if name not in known:
            raise InputError(
                f"variables: {model.name} has no compartment or output {name!r}. "
                + suggest(name, known)
            )
    if not names:
        raise InputError("variables is empty; name at least one, or leave it out for all")
    return names
