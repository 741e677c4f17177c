"""How each kind of result is shown: the one table behind the terminal, `--plot` and reports."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

import xarray as xr

from tbframe.errors import InputError
from tbframe.reporting import summaries
from tbframe.reporting.parts import Summary
from tbframe.results.kinds import Kind, kind_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Presentation:
    heading: str
    """Of its section in a report."""
    summary: Callable[[xr.Dataset], Summary] = summaries.tabulated
    plot: str | None = None
    """A function of `tbframe.plot`, by name so that a summary does not wait for Matplotlib."""
    cautions: Callable[[xr.Dataset], Sequence[str]] | None = None
    """What a report must say first."""
    variable: tuple[str, tuple[str, ...]] | None = None
    """For a result that is one array: the name and dimensions that this row expects of it."""

    def suits(self, result: xr.Dataset) -> bool:
        if self.variable is None:
            return True
        name, dims = self.variable
        if name not in result or result[name].dims != dims or not result[name].size:
            return False
        return all(coord.dims for coord in result.coords.values())  # A table shows a slice's label.

    def figure(self, result: xr.Dataset) -> Figure:
        if self.plot is None:
            raise InputError(f"a result of the kind {result.attrs.get('kind')!r} has no plot")
        return getattr(import_module("tbframe.plot"), self.plot)(result)


PRESENTATIONS = {
    Kind.SIMULATION: Presentation("Simulation", summaries.simulation, "trajectories"),
    Kind.DESIGN: Presentation("Design", summaries.design),
    Kind.GLOBAL_SENSITIVITY: Presentation(
        "Global sensitivity", summaries.global_sensitivity, "sensitivity"
    ),
    Kind.R0: Presentation("R0"),
    Kind.R0_SENSITIVITY: Presentation(
        "Sensitivity of R0",
        summaries.r0_sensitivity,
        "analysis",
        variable=("sensitivity", ("parameter",)),
    ),
    Kind.THRESHOLD: Presentation("Threshold"),
    Kind.EFFECTIVE_R: Presentation(
        "Effective reproduction number", plot="trajectories", variable=("effective_r", ("time",))
    ),
    Kind.DISEASE_FREE_STATE: Presentation("Disease-free state"),
    Kind.EQUILIBRIA: Presentation("R0 and equilibria", summaries.equilibria, "analysis"),
    Kind.ANALYSIS: Presentation("R0 and equilibria", summaries.analysis, "analysis"),
    Kind.BIFURCATION: Presentation("Bifurcation", summaries.bifurcation, "bifurcation"),
    Kind.FIT: Presentation("Fit", summaries.fit, "fit", summaries.fit_cautions),
    Kind.POSTERIOR: Presentation("Posterior", summaries.posterior, "fit"),
    Kind.FIT_COMPARISON: Presentation("Comparison of fits"),
    Kind.CONTROL: Presentation("Optimal control", summaries.control, "controls"),
    Kind.STRATEGIES: Presentation("Strategies", summaries.strategies, "strategies"),
    Kind.GRADIENT: Presentation("Gradient"),
    Kind.VERIFICATION: Presentation("The paper's claims", summaries.verification),
}


def presentation_of(result: xr.Dataset) -> Presentation:
    """A plugin's own kind of result is shown as a table, and so is an array that was reshaped."""
    found = PRESENTATIONS[kind] if (kind := kind_of(result)) else Presentation("Result")
    return found if found.suits(result) else Presentation(found.heading)


def summary_of(result: xr.Dataset) -> Summary:
    return presentation_of(result).summary(result)
