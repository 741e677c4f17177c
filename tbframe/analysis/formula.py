"""R0 as a formula."""

from __future__ import annotations

import inspect
import itertools
import sys
import time as clock
import traceback
from collections.abc import Callable
from types import FrameType
from typing import Any

import numpy as np
import sympy as sp
from scipy.sparse.csgraph import connected_components

from tbframe.analysis.autonomous import AutonomousSystem
from tbframe.analysis.reproduction import infection_system, reproduction
from tbframe.analysis.trouble import report_trouble
from tbframe.compiler.symbolic import Formulas, Line, Symbolic, latex_symbol, number, symbol
from tbframe.errors import InputError
from tbframe.model.model import Model
from tbframe.typing import Array, Values

MAX_INFECTED = 12
SECONDS = 1.5
"""For each step that SymPy may or may not finish."""


def r0_formula(
    model: Model,
    *,
    parameters: Values = None,
    initial: Values = None,
    controls: Values = None,
    state: Values = None,
    time: float | None = None,
) -> Formulas:
    """R0 as a formula in the model's parameters.

    Controls are replaced by their values. The other values choose among disease-free states, and
    are used to check the formula. A compartment whose disease-free size has no formula keeps its
    name.

    Parameters
    ----------
    model : Model
        The model, from `load_model` or `Model`.
    parameters : mapping or Dataset, optional
        Parameter values by name, in place of the model's own, or a fit. One set, not a batch.
    initial : mapping or Dataset, optional
        Initial values of compartments by name, in place of the model's own.
    controls : mapping or Dataset, optional
        Values of controls by name, or a plan from `optimize_control`. The others stay at their
        defaults.
    state : mapping or Dataset, optional
        The sizes of the uninfected compartments at which to take R0. Those left out are empty. By
        default, `disease_free_state`.
    time : float, optional
        The time at which to hold rates that vary in time. Required if any does.

    Returns
    -------
    Formulas
        A mapping with a SymPy expression under ``"R0"``. Print it, or call its ``to_text()`` or
        ``to_latex()``.

    Raises
    ------
    InputError
        If the model has over 12 infected compartments, if R0 is the root of a cubic or worse, or if
        SymPy takes too long.

    Notes
    -----
    SymPy finds the dominant eigenvalue of the next-generation matrix. The formula is returned only
    if it agrees with `r0`.

    References
    ----------
    * van den Driessche and Watmough (2002), Mathematical Biosciences 180, 29-48.

    Examples
    --------
    >>> import tbframe as tb
    >>> print(tb.r0_formula(tb.load_model("rohaeti2015")))
    R0 = beta*pi/(mu*(gamma + mu + mu_t))
    """
    ode = infection_system(model, parameters, initial, controls, state, time)
    ode.single("r0_formula")
    expected, x, trouble, *_ = reproduction(ode, state is not None)
    report_trouble(ode, trouble)
    declined = f"R0 of {model.name} has no formula short enough to give"
    if ode.infected.sum() > MAX_INFECTED:
        raise InputError(f"{declined}: it has more than {MAX_INFECTED} infected compartments")
    s = Symbolic(model)
    values = {symbol("t"): ode.time}
    for name in (*model.parameters, *model.controls):
        values.update(zip(s.of(name), ode.value_of(name), strict=True))
    states = s.states[: ode.size]
    held = {u: number(float(values[u])) for name in model.controls for u in s.of(name)}
    rhs, new = (
        sp.Matrix(s(nodes[: ode.size])).subs(held) for nodes in (s.system.rhs, s.system.infections)
    )
    sick = np.flatnonzero(ode.infected).tolist()
    empty = {states[row]: 0 for row in sick}
    point = {} if state is not None else _within(lambda: _at_rest(ode, rhs, states, x[0], values))
    point = empty | (point or {})
    unsolved = {name: value for name, value in zip(states, x[0], strict=True) if name not in point}
    zeros = {name: 0 for name, value in unsolved.items() if not value}
    point = {name: sp.S(value).subs(zeros) for name, value in point.items()} | zeros

    def linear(rates: Any) -> Any:
        return rates[sick, :].jacobian(list(empty)).subs(empty).subs(point)

    values |= unsolved
    masks: dict[Any, Any] = {}
    masked = _within(
        lambda: _radius(*(_masked(linear(m), masks, values) for m in (new, new - rhs)))
    )
    if masked is None:
        raise InputError(f"{declined}; use the number")
    sums = {mask: value for value, mask in masks.items()}
    plain = masked.xreplace(sums)
    tidy = _within(lambda: _simplest(masked).xreplace(sums)), _within(lambda: _simplest(plain))
    formula = min((each for each in (*tidy, plain) if each is not None), key=sp.count_ops)
    found = formula.xreplace({name: sp.Float(value) for name, value in values.items()})
    if not (found.is_real and abs(found - expected[0]) <= 1e-7 * expected[0]):
        raise InputError(f"{declined}: its rates are not smooth at the disease-free state")
    remark = "at the disease-free state"
    rest = [
        Line(name.name, latex_symbol(name.name), sp.Float(value, 10), remark)
        for name, value in unsolved.items()
        if formula.has(name)
    ]
    return Formulas([Line("R0", r"\mathcal{R}_0", formula), *rest])


def _at_rest(
    ode: AutonomousSystem, rhs: Any, states: list[Any], x: Array, values: dict[Any, float]
) -> dict[Any, Any]:
    """The solution for the uninfected compartments that matches the numbers."""
    well = np.flatnonzero(~ode.infected).tolist()
    empty = {name: 0 for row, name in enumerate(states) if row not in well}
    numbers = {k: sp.Float(v) for k, v in (values | dict(zip(states, x, strict=True))).items()}
    # Reversed, so that what the equations leave free is the first compartment, usually S.
    unknown = [states[row] for row in reversed(well)]
    for solution in sp.solve(list(rhs[well, :].subs(empty)), unknown, dict=True, simplify=False):
        misses = [abs((value - name).xreplace(numbers)) for name, value in solution.items()]
        if all(miss.is_real and miss <= 1e-7 * abs(x).sum() for miss in misses):
            return dict(solution)
    return {}


def _masked(matrix: Any, masks: dict[Any, Any], values: dict[Any, float]) -> Any:
    """Each sum, such as mu + gamma or 1 - k, as one positive symbol, so that it stays whole."""
    numbers, changes = {name: sp.Float(value) for name, value in values.items()}, {}
    for part in sorted(matrix.atoms(sp.Add), key=str):
        sign = -1 if part.xreplace(numbers).is_negative else 1
        changes[part] = sign * masks.setdefault(sign * part, sp.Symbol(f"#{len(masks)}"))
    return matrix.xreplace(changes)


def _radius(new: Any, moves: Any) -> Any:
    """The dominant eigenvalue of F V^-1, if each of its blocks has a rank of one or two."""
    entered = [row for row in range(new.rows) if any(entry != 0 for entry in new[row, :])]
    if not entered:
        return sp.S.Zero
    matrix = new[entered, :] * moves.LUsolve(sp.eye(moves.rows)[:, entered])
    if sp.count_ops(matrix) > 20_000:
        return None
    random, symbols = np.random.default_rng(0), sorted(matrix.free_symbols, key=str)
    sample = np.array(
        matrix.xreplace({x: sp.Float(random.uniform(0.1, 0.4)) for x in symbols}), complex
    )
    count, block_of = connected_components(sample != 0, connection="strong")
    radii = []
    for rows in (np.flatnonzero(block_of == block).tolist() for block in range(count)):
        sizes = abs(np.linalg.eigvals(sample[np.ix_(rows, rows)]))
        rank, block = np.sum(sizes > 1e-9 * sizes.max()), matrix[rows, rows]
        if rank > 2:
            return None
        trace = block.trace()
        if rank == 2:
            radii.append((trace + sp.sqrt(2 * (block * block).trace() - trace**2)) / 2)
        elif rank:
            radii.append(trace)
    return sp.Max(*radii, evaluate=False) if radii else sp.S.Zero


def _simplest(formula: Any) -> Any:
    if isinstance(formula, sp.Max):
        return sp.Max(*map(_simplest, formula.args), evaluate=False)
    by_terms = sp.factor_terms(sp.Add(*map(sp.factor, sp.Add.make_args(formula))))
    return min((sp.factor(formula), by_terms, formula), key=sp.count_ops)


class _Late(BaseException):
    """Not an Exception, which SymPy might catch."""


def _can_stop(frame: FrameType) -> bool:
    """At a plain call in SymPy. An import would keep its lock, and clean-up would be skipped."""
    code = frame.f_code
    if code.co_flags & inspect.CO_GENERATOR or code.co_name in ("__exit__", "__del__"):
        return False
    return frame.f_globals.get("__name__", "").startswith("sympy.") and not _importing(frame)


def _importing(frame: FrameType) -> bool:
    callers = (caller.f_code for caller, _ in traceback.walk_stack(frame))
    inside = itertools.takewhile(lambda caller: caller is not _within.__code__, callers)
    return any(caller.co_filename.startswith("<frozen importlib") for caller in inside)


def _within(work: Callable[[], Any]) -> Any:
    """The work's result, or None if SymPy cannot do it in time. It has no limit of its own."""
    last, previous = clock.thread_time(), sys.gettrace()
    calls, spent = 0, 0.0

    def watch(frame: FrameType, event: str, arg: Any) -> None:
        nonlocal calls, spent, last
        calls += 1
        if not calls % 2000:
            before, last = last, clock.thread_time()
            if not _importing(frame):  # SymPy loads much of itself on first use.
                spent += last - before
        if spent > SECONDS and _can_stop(frame):
            raise _Late

    sys.settrace(watch)
    try:
        return work()
    except (_Late, NotImplementedError, RecursionError, ValueError, TypeError, sp.PolynomialError):
        return None
    finally:
        sys.settrace(previous)
