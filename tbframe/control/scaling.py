"""The size of each control that the model answers to, which its bounds may not show."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tbframe.solve.problem import Problem
from tbframe.solve.settings import Settings
from tbframe.typing import Array

_ROUGH = Settings(rtol=1e-4, max_steps=5000)


def natural_scales(steady: Problem, names: Sequence[str], edges: Array) -> list[float]:
    """Each control's range or, if a thousandth of that already changes the run much, a part of it.

    `steady` is one run with the controls at their defaults.
    """
    model, times = steady.model, np.linspace(edges[0], edges[-1], 17)
    rows = range(len(steady.system.floors))
    base = steady.integrate(_ROUGH, times, rows).values[:, 0]
    peak = np.nan_to_num(abs(base)).max(axis=1, keepdims=True)
    allowed = 0.3 * np.where(peak > 0, peak, peak.max() or 1)

    def slight(name: str, level: float) -> bool:
        entry, moved = model.controls[name], steady.single(0)
        upward = entry.max - entry.default >= entry.default - entry.min
        moved.assign(name, steady.assigned(name) + (level if upward else -level))
        change = abs(moved.integrate(_ROUGH, times, rows).values[:, 0] - base)
        return bool(((change <= allowed) | np.isnan(base)).all())

    def scale(name: str) -> float:
        span = model.controls[name].max - model.controls[name].min
        if span < 1e6 and slight(name, span / 1e3):
            return span
        levels = (level for level in 10.0 ** np.arange(-15, 16) if level < span)
        first = next((level for level in levels if not slight(name, level)), np.inf)
        return min(span, 100 * first) if min(span, first) < np.inf else 1.0

    return [scale(name) for name in names]
