"""R0 as a formula."""

from __future__ import annotations

import inspect
import itertools
import sys
import time as clock
import traceback
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
import xarray as xr
from scipy.sparse.csgraph import connected_components

from tbframe.analysis.autonomous import AutonomousSystem
from tbframe.analysis.layout import Mask, layouts, movements
from tbframe.analysis.reproduction import (
    Reproduction,
    checked_reproduction,
    infection_system,
    reproduction,
)
from tbframe.compiler.symbolic import Formulas, Line, Symbolic, latex_symbol, number, symbol
from tbframe.errors import InputError, warn
from tbframe.model.model import Model
from tbframe.typing import Values

MAX_INFECTED = 12
CASES = 24
"""Other sets of values at which a formula is checked."""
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

    Controls are replaced by their values. The formula holds for any values of the parameters, so it
    keeps a rate that is now zero. A compartment whose disease-free size has no formula keeps its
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
    SymPy finds the dominant eigenvalue of the next-generation matrix. The formula is checked
    against `r0` at the present values and at 24 seeded sets far from them. If it holds only near
    the present values, a warning says so.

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
    found = checked_reproduction(ode, state is not None)
    declined = f"R0 of {model.name} has no formula short enough to give"
    if ode.infected.sum() > MAX_INFECTED:
        raise InputError(f"{declined}: it has more than {MAX_INFECTED} infected compartments")
    derivation = _Derivation(ode, found, state is not None)
    today, fallback, tried = derivation.today, None, False
    for formula in derivation.candidates():
        tried = True
        if (right := today.agrees(formula)) is not False and derivation.holds(formula, right):
            break
        fallback = formula if right and fallback is None else fallback
    else:
        if fallback is None:
            why = (
                ": its rates are not smooth at the disease-free state"
                if tried
                else "; use the number"
            )
            raise InputError(declined + why)
        formula = fallback
        warn(
            f"{model.name}: this formula holds near the present values. At others the "
            "disease-free state is of another kind, and so is R0."
        )
    remark = "at the disease-free state"
    rest = [
        Line(name.name, latex_symbol(name.name), sp.Float(today.values[name], 10), remark)
        for name in derivation.states
        if formula.has(name)
    ]
    return Formulas([Line("R0", r"\mathcal{R}_0", formula), *rest])


class _Case(NamedTuple):
    """A number for each symbol, with the compartments at the disease-free state, and R0 there."""

    values: dict[Any, float]
    r0: float

    def of(self, formula: Any) -> Any:
        return sp.S(formula).xreplace({name: sp.Float(x) for name, x in self.values.items()})

    def agrees(self, formula: Any) -> bool | None:
        """None where the formula is 0/0, as it may be when some rates are zero."""
        try:
            found = self.of(formula)
        except (TypeError, ValueError):  # Max of something that is no real number.
            return None
        return bool(abs(found - self.r0) <= 1e-7 * self.r0) if found.is_real else None


class _Derivation:
    def __init__(self, ode: AutonomousSystem, found: Reproduction, given: bool) -> None:
        self.ode, self.given, model = ode, given, ode.model
        s = Symbolic(model)
        self.states, values = s.states[: ode.size], {symbol("t"): ode.time}
        for name in (*model.parameters, *model.controls):
            values.update(zip(s.of(name), ode.value_of(name), strict=True))
        self.today = _Case(
            values | dict(zip(self.states, found.state[0], strict=True)), found.values[0]
        )
        held = {u: number(float(values[u])) for name in model.controls for u in s.of(name)}
        self.rhs, self.new = (
            sp.Matrix(s(nodes[: ode.size])).subs(held)
            for nodes in (s.system.rhs, s.system.infections)
        )
        self.others, self.ever_infected = self._other_cases(s)

    def _other_cases(self, s: Symbolic) -> tuple[list[_Case], Mask]:
        """Seeded values far from the present ones, none of them zero, and who is infected there."""
        ode, model, random, drawn = self.ode, self.ode.model, np.random.default_rng(0), {}
        for name, entry in model.parameters.items():
            now = ode.value_of(name)
            spread = random.uniform(-1, 1, (CASES, len(now))) * np.linspace(0.1, 3, CASES)[:, None]
            moved = np.where(now == 0, 0.03, now) * np.exp(spread)
            # What may be a fraction stays one.
            moved = np.where((now <= 1) & (moved > 1), np.exp(-abs(spread)), moved)
            drawn[name] = np.where((entry.min <= moved) & (moved <= entry.max), moved, now)
        values = ode.inputs.arguments({})
        values["parameters"] = {
            name: xr.DataArray(
                rows.reshape(CASES, *model.shape(name)), dims=("_case", *model.dims(name))
            )
            for name, rows in drawn.items()
        }
        batch = AutonomousSystem(model, **values, time=ode.time)
        found, cases, infected = reproduction(batch, self.given), [], ode.infected
        good = np.flatnonzero(found.trouble == 0)
        for _, part, _ in layouts(batch, batch.start(), good):
            infected = infected | part.infected
        for run in good:
            numbers = self.today.values | dict(zip(self.states, found.state[run], strict=True))
            for name, rows in drawn.items():
                numbers.update(zip(s.of(name), rows[run], strict=True))
            cases.append(_Case(numbers, found.values[run]))
        return cases, infected

    def holds(self, formula: Any, today: bool | None) -> bool:
        verdicts = [case.agrees(formula) for case in self.others]
        return False not in verdicts and bool(today or any(verdicts))

    def candidates(self) -> Iterator[Any]:
        """First with all who can be infected at any values, and then with those who are now."""
        masks = {each.tobytes(): each for each in (self.ever_infected, self.ode.infected)}
        for infected in (each for each in masks.values() if each.sum() <= MAX_INFECTED):
            solutions = [] if self.given else self._at_rest(infected)
            present = [each for each in solutions if self._is_at(each, self.today)]
            if (formula := self._formula(infected, (present or [{}])[0])) is None:
                continue
            yield formula
            # Where one disease-free state gives way to another, the greater R0 may be right.
            met = [
                e for e in solutions if any(self._is_at(e, c) for c in (self.today, *self.others))
            ]
            if met[1:] and None not in (each := [self._formula(infected, point) for point in met]):
                yield sp.Max(*each, evaluate=False)
            if present and (unsolved := self._formula(infected, {})) is not None:
                yield unsolved

    def _at_rest(self, infected: Mask) -> list[dict[Any, Any]]:
        """The solutions for the uninfected compartments: at rest, or else in settled shares."""
        moves = movements(self.ode)
        well = np.flatnonzero(~infected & ~moves.mask(moves.structure.sinks)).tolist()
        rates = self.rhs[well, :].subs({self.states[row]: 0 for row in np.flatnonzero(infected)})
        # Reversed, so that what the equations leave free is the first compartment, usually S.
        unknown = [self.states[row] for row in reversed(well)]

        def solved(rates: Any) -> list[dict[Any, Any]]:
            return sp.solve(list(rates), unknown, dict=True, simplify=False)

        def in_shares() -> list[dict[Any, Any]]:
            growth = sp.cancel(sum(rates) / sum(unknown))
            return [] if growth.has(*unknown) else solved(rates - growth * sp.Matrix(unknown[::-1]))

        if not well:
            return []
        found = _within(lambda: solved(rates)) or []
        if not any(self._is_at(each, self.today) for each in found):
            return _within(in_shares) or []
        return found

    def _is_at(self, solution: dict[Any, Any], case: _Case) -> bool:
        misses = [abs(case.of(value - name)) for name, value in solution.items()]
        size = sum(abs(case.values[name]) for name in self.states)
        return all(miss.is_real and miss <= 1e-7 * size for miss in misses)

    def _formula(self, infected: Mask, solution: dict[Any, Any]) -> Any:
        sick = np.flatnonzero(infected).tolist()
        empty = {self.states[row]: 0 for row in sick}
        cases = (self.today, *self.others)
        unsolved = (name for name in self.states if name not in solution and name not in empty)
        zeros = {name: 0 for name in unsolved if not any(case.values[name] for case in cases)}
        point = {name: sp.S(value).subs(zeros) for name, value in solution.items()} | zeros

        def linear(rates: Any) -> Any:
            return rates[sick, :].jacobian(list(empty)).subs(empty).subs(point)

        masks: dict[Any, Any] = {}
        matrices = (self.new, self.new - self.rhs)
        masked = _within(
            lambda: _radius(*(_masked(linear(m), masks, self.today.values) for m in matrices))
        )
        if masked is None:
            return None
        sums = {mask: value for value, mask in masks.items()}
        plain = masked.xreplace(sums)
        tidy = _within(lambda: _simplest(masked).xreplace(sums)), _within(lambda: _simplest(plain))
        return min((each for each in (*tidy, plain) if each is not None), key=sp.count_ops)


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
