"""`Stepper`: a model that a host program advances, reads and changes."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from tbframe import _core
from tbframe.errors import InputError, listing, warn
from tbframe.model.elements import known_key, overlaid, position, suggest_key, whole_name
from tbframe.model.model import Model
from tbframe.model.tables import state_labels
from tbframe.solve.dated import is_series
from tbframe.solve.inputs import labelled, out_of_range
from tbframe.solve.integration import Solution
from tbframe.solve.limits import check_memory
from tbframe.solve.problem import Problem
from tbframe.solve.settings import Settings
from tbframe.typing import Array, SolverOptions, Value, Values


def get_include() -> str:
    """The folder of the headers through which C and Cython code can call the solver.

    Returns
    -------
    str
        The folder of ``tbframe.h`` and ``tbframe_core.pxd``, for a compiler's include path.

    Examples
    --------
    >>> import os
    >>> import tbframe as tb
    >>> "tbframe.h" in os.listdir(tb.get_include())
    True
    """
    return str(Path(__file__).parents[1] / "include")


@dataclass(frozen=True)
class Snapshot:
    model: Model
    time: float
    array: Array
    values: dict[str, dict[str, Value]]
    levels: Array | None = None
    """Whether each event's condition held. A snapshot from release 1 has none."""


@dataclass(frozen=True)
class Native:
    """The addresses of a `tb_kernel` and a `tb_job`, which are good while this object lives.

    `rows` says where each parameter and control is among the job's constants.
    """

    kernel: int
    job: int
    rows: Mapping[str, range]
    owner: object


class NamedValues(Mapping[str, float | Array]):
    def __init__(
        self,
        model: Model,
        names: Collection[str],
        get: Callable[[str], float | Array],
        put: Callable[[str, Value], None] | None,
    ) -> None:
        self._model, self._names, self._get, self._put = model, names, get, put

    def _known(self, name: str) -> str:
        if (
            key := name if name in self._names else known_key(self._model, name, self._names)
        ) is None:
            hint = suggest_key(self._model, name, self._names)
            raise _UnknownNameError(f"unknown name {name!r}. {hint}")
        return key

    def __getitem__(self, name: str) -> float | Array:
        key = self._known(name)
        values = self._get(whole := whole_name(key))
        if key == whole:
            return values
        batch = np.shape(values)[: -len(self._model.dims(whole))]
        found = np.reshape(values, (*batch, -1))[..., position(self._model, key)]
        return found if found.ndim else float(found)

    def __setitem__(self, name: str, value: Value) -> None:
        if self._put is None:
            raise InputError("outputs cannot be set")
        self._put(self._known(name), value)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(dict(self))


class _UnknownNameError(InputError, KeyError):
    __str__ = Exception.__str__


class Stepper:
    """A running model that another program advances, reads and changes.

    It holds one population or, given a batch of values, many. Use each stepper on one thread at a
    time.

    Parameters
    ----------
    model : Model
        The model, from `load_model` or `Model`.
    parameters : mapping or Dataset, optional
        Parameter values by name, in place of the model's own. A `DataArray` makes a batch. A fit, a
        posterior or a design may be given whole, and brings its initial values and controls too.
    initial : mapping or Dataset, optional
        Initial values of compartments by name, in place of the model's own.
    controls : mapping or Dataset, optional
        Values of controls by name, or a plan from `optimize_control`. The others stay at their
        defaults.
    **solver
        `method`, `dt`, `rtol`, `atol` and `max_steps`, as for `simulate`.

    Notes
    -----
    The methods are those of `simulate`. The attribute ``model`` is the model, and ``sizes`` has the
    dimensions of the batch.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> stepper = tb.Stepper(model)
    >>> stepper.advance(1)
    >>> stepper.controls["u1"] = 0.8
    >>> stepper.advance(1)
    >>> stepper.time, round(stepper.state["I"], 1)
    (2.0, 201.9)
    """

    def __init__(
        self,
        model: Model,
        *,
        parameters: Values = None,
        initial: Values = None,
        controls: Values = None,
        **solver: Unpack[SolverOptions],
    ) -> None:
        problem = Problem(model, parameters, initial, controls)
        inputs = problem.inputs
        self.model, self._settings, self._time = model, Settings.read(**solver), model.time.start
        self.sizes = dict(inputs.sizes)
        """The dimensions of the batch."""
        self._coords = {d: inputs.coords[d].values for d in self.sizes if d in inputs.coords}
        size = len(problem.system.rhs)
        check_memory(16 * inputs.runs * size, "the stepper")
        self._x = np.zeros((inputs.runs, size))
        self._levels = np.zeros((inputs.runs, len(problem.system.triggers)))
        self._flat, self._shape = self._x.reshape(-1), inputs.shape
        self._adopt(
            copy.deepcopy(inputs.part(0, inputs.runs) if self.sizes else inputs.arguments({}))
        )
        first = replace(self._solution, state=None, times=np.array([self._time]))
        first.solve()
        first.check(self.sizes)
        self._take_end_of(first)

    @property
    def time(self) -> float:
        """The present time. Setting it moves the clock and leaves the state as it is."""
        return self._time

    @time.setter
    def time(self, value: float) -> None:
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise InputError(f"the time must be a finite number, not {value!r}")
        self._time = float(value)

    @property
    def array(self) -> Array:
        """The states, over the batch and then `labels`. Changing it in place changes them."""
        return self._x.reshape(*self._shape, -1)

    @cached_property
    def labels(self) -> list[str]:
        """The name of each state in `array`, such as ``I`` or ``I[0-4]``."""
        return state_labels(self.model)

    @property
    def state(self) -> NamedValues:
        """The compartments and cumulative outputs, to read and set by name."""
        return NamedValues(self.model, self.model.states, self._get_state, self._set_state)

    @property
    def parameters(self) -> NamedValues:
        """The parameters' present values, to read and set by name."""
        return NamedValues(self.model, self.model.parameters, self._evaluate, self._set_value)

    @property
    def controls(self) -> NamedValues:
        """The controls' present values, to read and set by name."""
        return NamedValues(self.model, self.model.controls, self._evaluate, self._set_value)

    @property
    def outputs(self) -> NamedValues:
        """The outputs' present values, to read by name."""
        return NamedValues(self.model, self.model.outputs, self._evaluate, None)

    def advance(self, interval: float) -> None:
        """Move forward in time.

        Parameters
        ----------
        interval : float
            How far, in the model's unit of time. It may not be negative.

        Raises
        ------
        SolverError
            If any population fails. Nothing has then changed.
        """
        try:
            end = self._time + interval.__float__()
        except (AttributeError, OverflowError, TypeError):
            end = math.nan
        if not self._time <= end < math.inf:
            raise InputError(f"the interval must be finite and not negative, not {interval!r}")
        if self._settings.dt:
            self._settings.check_span(interval)
        if not self._job.advance(self._time, end, self._flat):
            solution = self._solution
            solution.start, solution.times[0] = self._time, end
            solution.follow_up()
            self._adopt(self._values)  # Its kernel may have gained a Jacobian.
            solution.check(self.sizes)
            self._take_end_of(solution)
        self._time = end

    def _take_end_of(self, solution: Solution) -> None:
        self._x[:] = solution.final
        if self._levels.size:
            self._levels[:] = solution.final_levels

    def snapshot(self) -> Snapshot:
        """Copy the time, the states and the values.

        Returns
        -------
        Snapshot
            To pass to `restore`.
        """
        return Snapshot(
            self.model, self._time, self.array.copy(), self._values, self._levels.copy()
        )

    def restore(self, snapshot: Snapshot) -> None:
        """Go back to an earlier time, state and values.

        Parameters
        ----------
        snapshot : Snapshot
            From `snapshot`, of a stepper with this model and a batch of this shape.
        """
        if (
            not isinstance(snapshot, Snapshot)
            or snapshot.model != self.model
            or snapshot.array.shape != self.array.shape
        ):
            raise InputError("restore takes a snapshot of a stepper with this model and this batch")
        if snapshot.values is not self._values:
            self._adopt(snapshot.values)
        self._time, self.array[...] = snapshot.time, snapshot.array
        if self._levels.size:
            self._levels[:] = snapshot.levels

    def rhs(self, t: float, y: ArrayLike) -> Array:
        """The right-hand side of the equations, as `scipy.integrate.solve_ivp` takes it.

        Parameters
        ----------
        t : float
            The time.
        y : array_like
            The states of one population, in the order of `labels`.

        Returns
        -------
        numpy.ndarray
            Each state's rate of change, at the present parameters and controls.
        """
        run, state = self._single(y)
        run.rhs(t, state, out := np.empty(len(state)))
        return out

    def jacobian(self, t: float, y: ArrayLike) -> Array:
        """The exact Jacobian matrix of `rhs`.

        Parameters
        ----------
        t : float
            The time.
        y : array_like
            The states of one population, in the order of `labels`.

        Returns
        -------
        numpy.ndarray
            Entry (i, j) is the derivative of rate i with respect to state j.
        """
        run, state = self._single(y)
        run.jacobian_columns(t, state, out := np.empty((len(state), len(state))))
        return out.T

    def native(self) -> Native:
        """The compiled model at its present values, with a copy of the states, for C or Cython.

        Returns
        -------
        Native
            Its ``kernel`` and ``job`` are the addresses of a ``tb_kernel`` and a ``tb_job``, which
            are valid while it lives. Its ``rows`` say where each parameter and control is among the
            job's constants. One that an event sets is among the states instead.
        """
        settings, inputs = self._settings, self._problem.system.inputs
        copied = self._problem.from_state(settings, self._time, self._x.copy(), self._levels.copy())
        job = copied.job("step", "curve", "jacobian")  # Its caller may choose the method and times.
        names = (name for name in (*self.model.parameters, *self.model.controls) if name in inputs)
        names = (name for name in names if name not in self._problem.system.state_rows)
        return Native(*job.lend(), {name: inputs[name] for name in names}, job)

    def __getstate__(self) -> tuple[Any, ...]:
        return self.snapshot(), self._settings, self.sizes, self._coords

    def __setstate__(self, saved: tuple[Any, ...]) -> None:
        snapshot, self._settings, self.sizes, self._coords = saved
        self.model, self._time, self._shape = (
            snapshot.model,
            snapshot.time,
            snapshot.array.shape[:-1],
        )
        self._x = snapshot.array.reshape(-1, snapshot.array.shape[-1]).copy()
        self._flat, levels = self._x.reshape(-1), snapshot.levels
        self._levels = np.zeros((len(self._x), 0)) if levels is None else levels.copy()
        self._adopt(snapshot.values)

    def __repr__(self) -> str:
        return f"<tbframe.Stepper {self.model.name!r} at {self._time:g}>"

    def _adopt(self, values: dict[str, dict[str, Any]]) -> None:
        """Take these values, which never change in place, so that a snapshot may share them."""
        problem = Problem(self.model, **values)
        for given in problem.inputs.given.values():
            if not (valid := problem.inputs.in_range(given)).all():
                bounds = problem.inputs.bounds(given)
                raise InputError(out_of_range(given.name, given.data[~valid][0], *bounds))
        solution = problem.from_state(self._settings, self._time, self._x, self._levels)
        self._job: _core.Job = solution.job()
        self._values, self._problem, self._solution = values, problem, solution
        self._run: _core.SingleRun | None = None

    def _shaped(self, name: str, values: Array) -> float | Array:
        shape = self._shape + self.model.shape(name)
        return values.reshape(shape) if shape else float(values[0, 0])

    def _spread(self, name: str, value: Any) -> Array:
        """A value over (runs, the name's own dimensions). An array broadcasts as in NumPy."""
        own, dims = self.model.shape(name), self.model.dims(name)
        sizes = self.sizes | dict(zip(dims, own, strict=True))
        try:
            if isinstance(value := labelled(value, [*sizes][-np.ndim(value) :]), xr.DataArray):
                known = self._coords | {d: list(self.model.dimensions[d.rstrip("'")]) for d in dims}
                shared = {d: known[d] for d in known if d in value.indexes}
                if any(value.sizes[d] != sizes[d] for d in shared):
                    raise KeyError
                value = value.sel(shared).variable.set_dims(sizes)
            return np.broadcast_to(np.array(value, float), self._shape + own).reshape(-1, *own)
        except (TypeError, ValueError, KeyError):
            raise InputError(
                f"{name} takes numbers of shape {self._shape + own}, with the stepper's own labels "
                f"if any, not {value!r:.60}"
            ) from None

    def _get_state(self, name: str) -> float | Array:
        rows = self._problem.system.rows[name]
        return self._shaped(name, self._x[:, rows.start : rows.stop])

    def _set_state(self, name: str, value: Any) -> None:
        values, rows = self._spread(name, value), self._problem.system.state_rows[whole_name(name)]
        if "[" in name:
            rows = rows[position(self.model, name) :][:1]
        whole = whole_name(name)
        entry = self.model.compartments.get(whole) or self.model.parameters.get(whole)
        least, most = getattr(entry, "min", -math.inf), getattr(entry, "max", math.inf)
        # The solver's own noise about zero may be given back to it.
        valid = (
            np.isfinite(values) & (values >= least - 1e-10 * abs(self._x).max()) & (values <= most)
        )
        if not valid.all():
            raise InputError(out_of_range(name, values[~valid][0], least, most))
        self._x[:, rows.start : rows.stop] = values.reshape(len(self._x), -1)

    def _set_value(self, name: str, value: Any) -> None:
        if whole_name(name) in self._problem.system.state_rows:  # An event sets it too.
            return self._set_state(name, value)
        if not is_series(value, self.model.dims(name)):
            value = self._spread(name, value)
            value = (
                xr.DataArray(value, dims=("_run", *self.model.dims(name)))
                if self.sizes
                else value[0]
            )
        elif set(getattr(value, "dims", ())) - {"time", *self.model.dims(name)}:
            raise InputError(
                f"{name}: a series that differs between populations is given at the start"
            )
        if followers := self._problem.set_parameters_from(name):
            warn(f"events set {listing(followers)}, which no longer follows {name}; set it too")
        argument = "parameters" if whole_name(name) in self.model.parameters else "controls"
        self._adopt(
            self._values
            | {argument: overlaid(self._values[argument], {name: copy.deepcopy(value)})}
        )
        return None

    def _evaluate(self, name: str) -> float | Array:
        found = self._problem.evaluate_name(name, self._time, self._x)
        found.flags.writeable = False
        return self._shaped(name, found)

    def _single(self, y: ArrayLike) -> tuple[_core.SingleRun, Array]:
        state = np.ascontiguousarray(y, float)
        if self.sizes or state.shape != self._flat.shape:
            raise InputError(
                f"rhs and jacobian take the {len(self.labels)} states of one population"
            )
        self._run = self._run or self._problem.rate_functions()
        return self._run, state
