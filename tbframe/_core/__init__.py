"""Time stepping on flat arrays, without the GIL. The modules here are built from `ext/`.

The core knows no model, only the function pointers of a kernel.
"""

from importlib import import_module

from tbframe._core.adjoint import AdjointRun
from tbframe._core.driver import __pyx_capi__  # Where tbframe.h looks for tb_integrate.
from tbframe._core.evaluation import SingleRun, evaluate
from tbframe._core.job import Job, Kernel
from tbframe._core.solver import METHODS, Method, register

__all__ = [
    "METHODS",
    "AdjointRun",
    "Job",
    "Kernel",
    "Method",
    "SingleRun",
    "__pyx_capi__",
    "evaluate",
]

# Files of ext/solvers/. A method's place is its number in the C interface, so add at the end.
for _name in ("auto", "rk4", "rodas"):
    register(import_module(f"tbframe._core.solvers.{_name}").METHOD)
