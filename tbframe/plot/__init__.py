"""Figures. Each function returns a Matplotlib `Figure`, and `save` writes one."""

from tbframe.plot.diagram import diagram
from tbframe.plot.runs import trajectories
from tbframe.plot.style import save

__all__ = ["diagram", "save", "trajectories"]
