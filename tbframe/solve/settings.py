"""The method and its tolerances."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from tbframe._core import METHODS, Method
from tbframe.errors import InputError, suggest
from tbframe.model.model import Model
from tbframe.solve.inputs import check_times
from tbframe.solve.limits import whole_number
from tbframe.typing import Array

RTOL = 1e-8
MAX_STEPS = 1_000_000
MAX_FIXED_STEPS = 1_000_000_000


def positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < value < math.inf:  # type: ignore[operator]
        raise InputError(f"{name} must be a positive, finite number, not {value!r}")
    return float(value)


@dataclass(frozen=True)
class Settings:
    """Zero stands for what was not given: no longest step, or an `atol` scaled to each run."""

    method: str = "auto"
    dt: float = 0.0
    rtol: float = RTOL
    atol: float = 0.0
    max_steps: int = MAX_STEPS

    @classmethod
    def read(
        cls,
        method: str = "auto",
        dt: float | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int | None = None,
        **unknown: object,
    ) -> Settings:
        for name in unknown:
            raise InputError(
                f"unknown argument {name!r}. {suggest(name, cls.__dataclass_fields__)}"
            )
        if not isinstance(method, str) or method not in METHODS:
            raise InputError(f"unknown method {method!r}. {suggest(method, METHODS)}")
        fixed = not METHODS[method].adaptive
        if fixed and (rtol is not None or atol is not None):
            raise InputError(
                f"{method} does not control its error: drop rtol and atol, or the method"
            )
        if fixed and dt is None:
            raise InputError(f"method {method!r} needs its step: give dt")
        if rtol is not None and not 1e-14 <= positive(rtol, "rtol") <= 0.1:
            raise InputError(f"rtol must be between 1e-14 and 0.1, not {rtol:g}")
        if max_steps is None:
            max_steps = MAX_FIXED_STEPS if fixed else MAX_STEPS
        return cls(
            method,
            0.0 if dt is None else positive(dt, "dt"),
            RTOL if rtol is None else float(rtol),
            0.0 if atol is None else positive(atol, "atol"),
            whole_number(max_steps, "max_steps", most=MAX_FIXED_STEPS),
        )

    @property
    def solver(self) -> Method:
        return METHODS[self.method]

    def arguments(self) -> dict[str, Any]:
        """The keywords that `read` would turn into these settings."""
        unused = () if self.solver.adaptive else ("rtol", "atol")
        return {key: value for key, value in vars(self).items() if value and key not in unused}

    def check_span(self, span: float) -> None:
        if self.dt and span / self.dt > self.max_steps:
            raise InputError(
                f"dt = {self.dt:g} would take {span / self.dt:.3g} steps, past the limit of "
                f"{self.max_steps:,} (max_steps); use a larger dt"
            )


def end_of(model: Model) -> float:
    if model.time.end is None:
        raise InputError(f"{model.name} has no end: set 'end' under [time], or give the times")
    return model.time.end


def output_times(model: Model, times: Any, settings: Settings) -> Array:
    """Those given, or about a hundred. With a fixed step, those are whole steps apart."""
    start = model.time.start
    found: Any
    if times is not None:
        found = check_times(times, "times")
        if found[0] < start:
            raise InputError(
                f"times begin at {found[0]:g}, before the start of {model.name} at {start:g}"
            )
    else:
        end = end_of(model)
        found = start + (end - start) * np.arange(101) / 100
        if not settings.solver.adaptive:
            settings.check_span(end - start)
            gap = settings.dt * max(1, math.floor((end - start) / settings.dt / 100 + 1e-9))
            found = start + gap * np.arange(math.ceil((end - start) / gap * (1 - 1e-9)) + 1)
        found[-1] = end
    settings.check_span(found[-1] - start)
    return found
