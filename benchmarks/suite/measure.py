"""Time and memory, for both kinds of benchmark."""

import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np


def race(*runners: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The best time of each, warm. They take turns, so that a slow spell falls on all alike."""
    best = [np.inf] * len(runners)
    for repeat in range(repeats + 1):
        for index, runner in enumerate(runners):
            began = time.perf_counter()
            runner()
            if repeat:
                best[index] = min(best[index], time.perf_counter() - began)
    return best


def allocated(runner: Callable[[], Any]) -> float:
    """The most megabytes that Python and NumPy hold at once for a call."""
    tracemalloc.start()
    try:
        runner()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()
