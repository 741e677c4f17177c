"""Timing, errors and the rows of the table."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np


def error(found: np.ndarray, exact: np.ndarray) -> float:
    """The worst error in arrays over (..., time, state), as a share of each state's peak."""
    return float((np.abs(found - exact) / np.abs(exact).max(axis=-2, keepdims=True)).max())


def loosest(
    run: Callable[[float], np.ndarray],
    exact: np.ndarray,
    target: float,
    tolerances: Iterable[float] = 10 ** -np.arange(3, 13, 0.125),
) -> tuple[float, float]:
    """The loosest tolerance whose measured error meets the target, and that error."""
    for tolerance in tolerances:
        if (found := error(run(float(tolerance)), exact)) <= target:
            return float(tolerance), found
    raise RuntimeError(f"no tolerance reaches an error of {target}")


def seconds(value: float) -> str:
    unit, size = next((u, s) for u, s in (("s", 1), ("ms", 1e-3), ("µs", 0)) if value >= s)
    return f"{value / (size or 1e-6):.3g} {unit}"


@dataclass
class Row:
    work: str
    peer: str
    ours: float
    theirs: float
    target: float | None
    accuracy: str = ""

    def __str__(self) -> str:
        ratio = self.theirs / self.ours
        target = f"{self.target:.3g}x" + " MISSED" * (ratio < self.target) if self.target else ""
        times = f"{seconds(self.ours)} | {seconds(self.theirs)}"
        return (
            f"| {self.work} | {self.peer} | {times} | {ratio:.2f}x | {target} | {self.accuracy} |"
        )
