"""A model's rates at one time, as functions of its compartments, for many points at once."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tbframe.compiler.graph import SEGMENT, TIME
from tbframe.compiler.sensitivities import along_states
from tbframe.errors import InputError, warn
from tbframe.model.calendar import doubt_years
from tbframe.model.elements import known_key, suggest_key, whole_name
from tbframe.model.events import event_listing, without_events
from tbframe.model.model import Model
from tbframe.model.tables import element_labels
from tbframe.results.builder import ResultBuilder
from tbframe.solve.arguments import require_model
from tbframe.solve.problem import Problem
from tbframe.typing import Array, Values

MAX_COMPARTMENTS = 4000
FEW, FEWER = 1e-70, 1e-140
"""These stand for empty compartments in a derivative, to see the live side of max(0, I). The
infected are the fewer, so that a prevalence such as I/N is still zero."""


@lru_cache(maxsize=32)
def flows_alone(model: Model) -> Model:
    if model.events and not (model.flows or model.equations):
        raise InputError(f"{model.name} changes only by events, so it has no rates to analyse")
    return model.replace(**without_events(model)) if model.events else model


def warn_of_events(model: Model) -> None:
    if model.events:
        warn(
            f"{model.name}: this is for the flows alone. It leaves out {event_listing(model)}, and "
            "takes each parameter at its first value. Use simulate or effective_r to see what the "
            "events do."
        )


class AutonomousSystem:
    """A problem as dx/dt = f(x), with time held at one value and cumulative outputs left out.

    Point i of an array `x` belongs to run i of the batch, or to the only run. Events are left out
    of `model` and `problem`, with a warning. `inputs` keeps them, for the record in a result.
    """

    def __init__(
        self, model: Model, parameters: Values, initial: Values, controls: Values, time: Any
    ) -> None:
        require_model(model)
        self.problem = Problem(flows_alone(model), parameters, initial, controls)
        self.model, self.system = self.problem.model, self.problem.system
        self.inputs = copy.copy(self.problem.inputs)
        self.inputs.model = model
        self.size = len(self.system.floors)
        if self.size > MAX_COMPARTMENTS:
            raise InputError(
                f"{model.name} has {self.size:,} compartments, past the limit of "
                f"{MAX_COMPARTMENTS:,} for analysis"
            )
        self.rhs = self.system.rhs[: self.size]
        self.infected = np.zeros(self.size, bool)
        self.infected[[row for name in model.infected for row in self.system.rows[name]]] = True
        self.listed = self.infected
        """Those that the model calls infected. R0 may have to count more in `infected`."""
        self.idle = np.zeros(self.size, bool)
        """Sinks that may fill for ever, while all else rests. Their rates are given as zero."""
        self.signed = np.array(self.system.floors) < 0
        self.settings: dict[str, Any] = {} if time is None else {"time": self._checked(time)}
        self.time: Any = self.settings.get("time", model.time.start)
        if model.time.origin or self.inputs.origin is not None:
            doubt_years(model.time, self.time, "time")
        timed, counted = self.problem.cached("reads time or totals", self._reads)
        if timed and time is None:
            raise InputError(
                f"the rates of {model.name} vary in time. Give the time at which to freeze them, "
                f"such as time={model.time.start:g} (--time on the command line)."
            )
        if counted:
            raise InputError(
                f"a rate of {model.name} reads a cumulative output, so is no function of the "
                "compartments. Make that total a compartment."
            )
        if model.events:
            self.settings["events"] = "left out"
            warn_of_events(model)

    @staticmethod
    def _checked(time: Any) -> float:
        if not isinstance(time, numbers.Real) or not math.isfinite(time):
            raise InputError(f"time must be one finite number, not {time!r:.60}")
        return float(time)

    def _reads(self) -> tuple[bool, bool]:
        g = self.system.graph
        nodes = g.reachable(self.rhs)
        timed = any(g.levels[node] in (SEGMENT, TIME) for node in nodes)
        return timed, not set(nodes).isdisjoint(self.system.states[self.size :])

    @cached_property
    def labels(self) -> list[str]:
        return [x for name in self.model.compartments for x in element_labels(self.model, name)]

    def of(self, problem: Problem) -> AutonomousSystem:
        """The same system with the runs of a related problem."""
        other = copy.copy(self)
        other.problem = problem
        return other

    def take(self, runs: Any) -> AutonomousSystem:
        other = self.of(self.problem.take(runs))
        other.time = self.time[runs] if np.ndim(self.time) else self.time
        return other

    def values(
        self, name: str, nodes: Callable[[], Sequence[int]], x: Array, columns: Any = None
    ) -> Array:
        """Nodes over (points, nodes) or, if they read `v`, over (points, nodes, these columns)."""
        if columns is None:
            found, self.failed = self.problem.evaluate(name, nodes, self.time, self._padded(x))
            return found[:, 0]
        found = self.along(name, nodes, x, np.eye(self.size)[columns])
        found[abs(found) < 1e10 * FEW] = 0
        return found

    def along(
        self, name: str, nodes: Callable[[], Sequence[int]], x: Array, directions: Array
    ) -> Array:
        """Nodes that read `v`, over (points, nodes, directions)."""
        x = self._padded(np.where(x == 0, np.where(self.infected, FEWER, FEW), x))
        found = self.problem.evaluate(name, nodes, self.time, x, self._padded(directions))
        return found.values.swapaxes(1, 2)

    def _padded(self, x: Array) -> Array:
        totals = len(self.system.rhs) - self.size
        return np.pad(x, ((0, 0), (0, totals))) if totals else x

    def rates(self, x: Array) -> Array:
        return self._without_idle(self.values("rates", lambda: self.rhs, x))

    def _without_idle(self, values: Array) -> Array:
        values[:, self.idle] = 0
        return values

    def filling(self, x: Array) -> NDArray[np.bool_]:
        """For each point, the idle compartments that in truth keep filling there."""
        return (self.values("rates", lambda: self.rhs, x) != 0) & self.idle

    def gross_rates(self, x: Array) -> Array:
        """The size of the terms that cancel in each rate, against which its residual is judged."""
        sizes = self.values("gross", lambda: self.system.graph.magnitudes(self.rhs), x)
        return self._without_idle(sizes)

    def slopes(
        self, name: str, nodes: Sequence[int], x: Array, columns: Any = slice(None)
    ) -> Array:
        return self.values(name, lambda: along_states(self.system, nodes), x, columns)

    def jacobian(self, x: Array, columns: Any = slice(None)) -> Array:
        return self._without_idle(self.slopes("jacobian", self.rhs, x, columns))

    def start(self) -> Array:
        """The initial values of each run. Afterwards `failed` has each run's failed check."""
        blank = np.zeros((self.problem.runs, self.size))
        return self.values("start", lambda: self.system.initial[: self.size], blank)

    def single(self, caller: str) -> Array:
        """The initial values of the only run, which is known to be valid."""
        if self.inputs.sizes:
            raise InputError(f"{caller} takes one set of values, not a batch; call it for each")
        start = self.start()[0]
        if self.failed[0] >= 0:
            raise InputError(f"{self.model.name}: {self.problem.explain(0, self.failed[0])}")
        return start

    def value_of(self, name: str) -> Array:
        """The elements of a parameter or control in the only run."""
        return self.problem.evaluate_name(name, self.time, np.zeros((1, len(self.system.rhs))))[0]

    def conserved(self, around: Array) -> Array:
        """Orthonormal rows w such that w . x never changes, in all runs."""
        count, random = max(self.problem.runs, 2 * self.size + 10), np.random.default_rng(0)
        part = self.take(np.arange(count) % self.problem.runs)
        size = abs(around).sum() or 1.0
        x = size / self.size * np.exp(random.uniform(-3, 1, (count, self.size)))
        rates, sizes = part.rates(x), part.gross_rates(x)
        finite = np.isfinite(sizes).all(axis=1)
        rates = rates[finite]
        if len(rates) < self.size:
            return np.zeros((0, self.size))
        scale = sizes[finite].max(axis=0)
        scale[scale == 0] = 1
        _, strengths, rows = np.linalg.svd(rates / scale, full_matrices=False)
        return np.linalg.qr((rows[strengths <= 1e-14 * np.sqrt(rates.size)] / scale).T)[0].T

    def add_compartments(self, result: ResultBuilder, dims: tuple[str, ...], x: Array) -> None:
        for name in self.model.compartments:
            values = x[..., self.system.rows[name]]
            shape = (*x.shape[:-1], *self.model.shape(name))
            result.add(name, (*dims, *self.model.dims(name)), values.reshape(shape))


def adjustable(model: Model, name: str) -> tuple[str, str, Any]:
    """A parameter, control or element: its name, the argument that sets it, and its entry."""
    known = {**model.parameters, **model.controls}
    if (key := known_key(model, name, known)) is None:
        raise InputError(
            f"{model.name} has no parameter {name!r}. {suggest_key(model, name, known)}"
        )
    whole = whole_name(key)
    return key, "parameters" if whole in model.parameters else "controls", known[whole]


def solve_each(matrices: Array, sides: Array) -> Any:
    """As numpy.linalg.solve, but with NaN for each singular matrix."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(matrices)[0] == 0)[:, None, None]
        mended = np.where(singular, np.eye(matrices.shape[-1]), matrices)
        return np.where(singular, np.nan, np.linalg.solve(mended, sides))
