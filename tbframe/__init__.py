"""Compartmental tuberculosis models: state the flows once, and derive the rest.

Each name is imported on first use, so that a simulation does not wait for SymPy or SciPy.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from tbframe._version import __version__
from tbframe.errors import InputError, ModelError, SolverError, TbframeError, TbframeWarning

if TYPE_CHECKING:
    from tbframe import plot
    from tbframe.control.gradient import gradient
    from tbframe.control.optimum import optimize_control
    from tbframe.control.pontryagin import optimality_system
    from tbframe.control.strategies import compare_strategies
    from tbframe.io.results import open_result, save
    from tbframe.model.model import Model
    from tbframe.plugin.claims import Claim
    from tbframe.plugin.hookspecs import hookimpl
    from tbframe.plugin.loading import load_model
    from tbframe.plugin.registry import list_models
    from tbframe.solve.simulation import simulate

_HOMES = {
    "Claim": "plugin.claims",
    "Model": "model.model",
    "compare_strategies": "control.strategies",
    "gradient": "control.gradient",
    "hookimpl": "plugin.hookspecs",
    "list_models": "plugin.registry",
    "load_model": "plugin.loading",
    "open_result": "io.results",
    "optimality_system": "control.pontryagin",
    "optimize_control": "control.optimum",
    "save": "io.results",
    "simulate": "solve.simulation",
}

__all__ = [
    "Claim",
    "InputError",
    "Model",
    "ModelError",
    "SolverError",
    "TbframeError",
    "TbframeWarning",
    "__version__",
    "compare_strategies",
    "gradient",
    "hookimpl",
    "list_models",
    "load_model",
    "open_result",
    "optimality_system",
    "optimize_control",
    "plot",
    "save",
    "simulate",
]


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "plot":
            return importlib.import_module("tbframe.plot")
        if name not in _HOMES:
            raise AttributeError(f"module 'tbframe' has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"tbframe.{_HOMES[name]}"), name)
        return value
