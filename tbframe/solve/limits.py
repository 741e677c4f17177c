"""What this machine can take."""

from __future__ import annotations

import contextlib
import numbers
import os
from pathlib import Path

from tbframe.errors import InputError

MAX_RUNS = 10**13


def whole_number(value: object, name: str, least: int = 1, most: float = float("inf")) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if int(value) > most:
        raise InputError(f"{name} is {int(value):,}, which is past the limit of {most:,.0f}")
    return int(value)


def thread_count(threads: int | None) -> int:
    """The number asked for, or else that of the cores which this process may use."""
    if threads is not None:
        return whole_number(threads, "threads", most=1024)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_memory(size: float, what: str) -> None:
    """Refuse work that needs more bytes than are free, here or in this container."""
    if size < 2e8:
        return
    import psutil

    free = psutil.virtual_memory().available
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            free = min(free, int(Path(limit).read_text()) - psutil.Process().memory_info().rss)
    if size > 0.9 * free:
        raise InputError(
            f"{what} would take {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. "
            "Ask for fewer times, variables or runs, keep only summaries, or sweep to disk."
        )
