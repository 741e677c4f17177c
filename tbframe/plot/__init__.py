"""Figures. Each function returns a Matplotlib `Figure`, and `save` writes one."""

from tbframe.plot.analysis import analysis, bifurcation, sensitivity
from tbframe.plot.control import controls, strategies
from tbframe.plot.diagram import diagram
from tbframe.plot.fit import fit
from tbframe.plot.runs import trajectories
from tbframe.plot.style import save

__all__ = [
    "analysis",
    "bifurcation",
    "controls",
    "diagram",
    "fit",
    "save",
    "sensitivity",
    "strategies",
    "trajectories",
]
