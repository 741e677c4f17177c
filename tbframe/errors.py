"""The errors and the warning that tbframe raises, and the phrases they share."""

from __future__ import annotations

import difflib
import importlib
import os
import warnings
from collections.abc import Iterable
from types import ModuleType


class TbframeError(Exception):
    """The base of every error that tbframe raises on purpose.

    Examples
    --------
    >>> import tbframe as tb
    >>> try:
    ...     tb.load_model("missing")
    ... except tb.TbframeError as error:
    ...     print(str(error).split(". ")[0])
    there is no model or file 'missing'
    """


class ModelError(TbframeError, ValueError):
    """A model is wrongly stated. The message names the entry.

    Examples
    --------
    >>> import tbframe as tb
    >>> try:
    ...     tb.Model(compartments={"I": 1}, equations={"I": "-gamma*I"})
    ... except tb.ModelError as error:
    ...     print(str(error).split(". ")[0])
    equations.I: unknown name 'gamma'
    """


class InputError(TbframeError, ValueError):
    """An argument, a table or a file cannot be used.

    Examples
    --------
    >>> import tbframe as tb
    >>> try:
    ...     tb.simulate(tb.load_model("fatmawati2020"), initial={"I": -1})
    ... except tb.InputError as error:
    ...     print(str(error).split(". ")[0])
    initial['I'] is -1, which is outside its range [0, inf]
    """


class SolverError(TbframeError, RuntimeError):
    """A computation failed on valid input.

    Examples
    --------
    >>> import tbframe as tb
    >>> exploding = tb.Model(compartments={"x": 1}, equations={"x": "x^2"})
    >>> try:
    ...     tb.simulate(exploding, times=[2])
    ... except tb.SolverError as error:
    ...     print(str(error).split(". ")[0])
    model: the solution blew up, or no step was small enough, at t = 1
    """


class TbframeWarning(UserWarning):
    """A result was produced, but should not be trusted without a look.

    Examples
    --------
    To stop at any doubtful result, make the warning an error.

    >>> import warnings
    >>> import tbframe as tb
    >>> with warnings.catch_warnings(action="error", category=tb.TbframeWarning):
    ...     run = tb.simulate(tb.load_model("fatmawati2020"))
    """


def warn(message: str) -> None:
    """Warn at the first line of the call stack that lies outside tbframe."""
    import inspect

    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TbframeWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 20) -> str:
    """Names separated by commas, cut short when there are many."""
    words = [str(name) for name in names]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more if words else "none"


def suggest(name: object, known: Iterable[object], most: int = 20) -> str:
    """A sentence that offers the nearest known name, and lists the others."""
    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    wanted = str(name).casefold()[:100]
    near = [each for each in folded if len(wanted) > 3 and wanted in each][:3]
    near = difflib.get_close_matches(wanted, folded, n=1) * (not near or len(near) > 2) or near
    guess = f"Did you mean {' or '.join(repr(folded[each]) for each in near)}? " if near else ""
    return f"{guess}Known: {listing(names, most)}."


def optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise TbframeError(
            f"{purpose} needs the package {module!r}, which could not be imported ({error}). "
            f"Install tbframe with its '{extra}' extra: pip install '.[{extra}]' in a checkout."
        ) from error
