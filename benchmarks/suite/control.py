from collections.abc import Callable
from typing import Any

import numpy as np

import tbframe as tb
from tbframe.control.costs import with_costs
from tbframe.solve.problem import Problem

from .measure import allocated, race


class Control:
    """The Fatmawati problem, whole call."""

    params = (1000, 10_000)
    param_names = ("intervals",)

    def setup(self, intervals: int) -> None:
        self.model = tb.load_model("fatmawati2020")
        tb.optimize_control(self.model, intervals=10)
        tb.gradient(self.model)

    def time_optimum(self, intervals: int) -> None:
        tb.optimize_control(self.model, intervals=intervals)

    def time_gradient(self, intervals: int) -> None:
        tb.gradient(self.model, intervals=intervals)

    def track_memory(self, intervals: int) -> float:
        return allocated(lambda: self.time_optimum(intervals))

    track_memory.unit = "MB"

    def track_gradient_in_forward_runs(self, intervals: int) -> float:
        both, forward = race(*sweeps(self.model, intervals), repeats=50)
        return both / forward

    track_gradient_in_forward_runs.unit = "runs"


def sweeps(model: tb.Model, intervals: int) -> tuple[Callable[[], Any], Callable[[], Any]]:
    """A gradient for every control, parameter and initial value, and the forward run alone."""
    plan = {"times": 10 * np.arange(intervals) / intervals, "values": np.full(intervals, 0.5)}
    problem = Problem(model, controls=dict.fromkeys(model.controls, plan))
    adjoint = with_costs(problem, model.objective).adjoint(10, 10 / intervals, everything=True)
    weights = np.eye(6)[5], np.zeros((1, 2, 1))
    return lambda: (adjoint.forward(), adjoint.backward(*weights)), adjoint.forward
