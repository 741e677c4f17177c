"""Compartmental tuberculosis models: state the flows once, and derive the rest.

Each name is imported on first use, so that a simulation does not wait for SymPy or SciPy.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from tbframe._version import __version__
from tbframe.errors import InputError, ModelError, SolverError, TbframeError, TbframeWarning

if TYPE_CHECKING:
    from tbframe import plot
    from tbframe import typing as typing  # Not in __all__, where it would hide Python's own.
    from tbframe.analysis.continuation import bifurcation
    from tbframe.analysis.effective import effective_r
    from tbframe.analysis.formula import r0_formula
    from tbframe.analysis.reproduction import disease_free_state, r0
    from tbframe.analysis.sensitivity import r0_sensitivity
    from tbframe.analysis.stability import equilibria
    from tbframe.analysis.threshold import threshold
    from tbframe.batch.designs import grid, latin_hypercube, sobol
    from tbframe.batch.scenarios import scenarios
    from tbframe.batch.sensitivity import global_sensitivity
    from tbframe.batch.sweep import sweep
    from tbframe.calibration.comparison import compare_fits
    from tbframe.calibration.fitting import fit
    from tbframe.calibration.inference_data import to_arviz
    from tbframe.calibration.posterior import sample
    from tbframe.control.gradient import gradient
    from tbframe.control.optimum import optimize_control
    from tbframe.control.pontryagin import optimality_system
    from tbframe.control.strategies import compare_strategies
    from tbframe.io.formats import export
    from tbframe.io.tables.line_lists import count_cases
    from tbframe.io.tables.reader import read_table
    from tbframe.model.model import Model
    from tbframe.model.strata import stratify
    from tbframe.plugin.claims import Claim
    from tbframe.plugin.conformance import check_conformance
    from tbframe.plugin.hookspecs import hookimpl
    from tbframe.plugin.loading import load_model
    from tbframe.plugin.registry import list_models, register
    from tbframe.plugin.verification import verify
    from tbframe.reporting.report import report
    from tbframe.results.storage import open_result, save
    from tbframe.solve.simulation import simulate
    from tbframe.solve.stepper import Stepper, get_include

_HOMES = {
    "Claim": "plugin.claims",
    "Model": "model.model",
    "Stepper": "solve.stepper",
    "bifurcation": "analysis.continuation",
    "check_conformance": "plugin.conformance",
    "compare_fits": "calibration.comparison",
    "compare_strategies": "control.strategies",
    "count_cases": "io.tables.line_lists",
    "disease_free_state": "analysis.reproduction",
    "effective_r": "analysis.effective",
    "equilibria": "analysis.stability",
    "export": "io.formats",
    "fit": "calibration.fitting",
    "get_include": "solve.stepper",
    "global_sensitivity": "batch.sensitivity",
    "gradient": "control.gradient",
    "grid": "batch.designs",
    "hookimpl": "plugin.hookspecs",
    "latin_hypercube": "batch.designs",
    "list_models": "plugin.registry",
    "load_model": "plugin.loading",
    "open_result": "results.storage",
    "optimality_system": "control.pontryagin",
    "optimize_control": "control.optimum",
    "r0": "analysis.reproduction",
    "r0_formula": "analysis.formula",
    "r0_sensitivity": "analysis.sensitivity",
    "read_table": "io.tables.reader",
    "register": "plugin.registry",
    "report": "reporting.report",
    "sample": "calibration.posterior",
    "save": "results.storage",
    "scenarios": "batch.scenarios",
    "simulate": "solve.simulation",
    "sobol": "batch.designs",
    "stratify": "model.strata",
    "sweep": "batch.sweep",
    "threshold": "analysis.threshold",
    "to_arviz": "calibration.inference_data",
    "verify": "plugin.verification",
}

__all__ = [
    "Claim",
    "InputError",
    "Model",
    "ModelError",
    "SolverError",
    "Stepper",
    "TbframeError",
    "TbframeWarning",
    "__version__",
    "bifurcation",
    "check_conformance",
    "compare_fits",
    "compare_strategies",
    "count_cases",
    "disease_free_state",
    "effective_r",
    "equilibria",
    "export",
    "fit",
    "get_include",
    "global_sensitivity",
    "gradient",
    "grid",
    "hookimpl",
    "latin_hypercube",
    "list_models",
    "load_model",
    "open_result",
    "optimality_system",
    "optimize_control",
    "plot",
    "r0",
    "r0_formula",
    "r0_sensitivity",
    "read_table",
    "register",
    "report",
    "sample",
    "save",
    "scenarios",
    "simulate",
    "sobol",
    "stratify",
    "sweep",
    "threshold",
    "to_arviz",
    "verify",
]


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("plot", "typing"):
            return importlib.import_module(f"tbframe.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'tbframe' has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"tbframe.{_HOMES[name]}"), name)
        return value
