"""The Hamiltonian, the co-state equations and the characterisation of each control."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import sympy as sp

from tbframe.compiler.symbolic import Formulas, Line, Symbolic, latex_symbol, number, symbol
from tbframe.control.costs import objective_of
from tbframe.errors import InputError
from tbframe.model.entries import Control
from tbframe.model.events import event_listing
from tbframe.model.model import Model


def optimality_system(model: Model) -> Formulas:
    """The conditions of Pontryagin's maximum principle for the model's objective, as formulas.

    Parameters
    ----------
    model : Model
        It must have an objective, and no events.

    Returns
    -------
    Formulas
        A mapping of SymPy expressions: the Hamiltonian ``"H"``, adjoint equations such as
        ``"dcostate_S/dt"``, transversality conditions such as ``"costate_S(end)"``, and each
        control's characterisation, such as ``"u1*"``. Constraint n has the multiplier
        ``multiplier_n``. Print it, or call its ``to_text()`` or ``to_latex()``.

    References
    ----------
    * Pontryagin and others (1962), The Mathematical Theory of Optimal Processes.
    * Lenhart and Workman (2007), Optimal Control Applied to Biological Models.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> tb.optimality_system(model)["u2*"]
    Min(1, Max(0, -I*gamma*(-costate_I + costate_T)/c2))
    """
    aim = objective_of(model)
    if model.events:
        raise InputError(
            f"{model.name} has {event_listing(model)}. The co-states jump at an event, and these "
            "formulas cannot show that. For the flows alone, remove the events."
        )
    s = Symbolic(model)
    nodes = s.system.nodes
    running, terminal = (s(nodes(part or 0.0))[0] for part in (aim.running, aim.terminal))
    for index, constraint in enumerate(aim.constraints, 1):
        parts = s(nodes(constraint.expression))
        for element, part in enumerate(parts, 1):
            term = symbol(f"multiplier_{index}" + f"_{element}" * (len(parts) > 1)) * part
            if constraint.kind == "final":
                terminal += term
            else:
                running += term

    costates = {state: symbol(f"costate_{state}") for state in s.states}
    count, rates = len(s.initial), s(s.system.rhs)
    hamiltonian = running + _dynamics(s, list(costates.values()), rates)
    # A running total needs a co-state only if something reads it.
    states, totals = s.states[:count], dict(zip(s.states[count:], rates[count:], strict=True))
    while read := [total for total in totals if hamiltonian.has(total) or terminal.has(total)]:
        states += read
        hamiltonian += sum(costates[total] * totals.pop(total) for total in read)

    lines = [Line("H", "H", hamiltonian)]
    for state in states:
        name, shown = costates[state].name, latex_symbol(costates[state].name)
        lines.append(Line(f"d{name}/dt", rf"\frac{{d{shown}}}{{dt}}", -hamiltonian.diff(state)))
    for state in states:
        name, shown = costates[state].name, latex_symbol(costates[state].name)
        lines.append(Line(f"{name}(end)", f"{shown}(t_f)", terminal.diff(state)))
    for name, entry in model.controls.items():
        for control in s.of(name):
            lines += _characterised(control, hamiltonian.diff(control), entry)
    sums = s.sums()
    lines = [replace(line, value=line.value.xreplace(sums)) for line in lines]
    used = [(value, name) for value, name in sums.items() if any(x.value.has(name) for x in lines)]
    return Formulas(lines + [Line(n.name, latex_symbol(n.name), value) for value, n in used])


def _dynamics(s: Symbolic, costates: list[Any], rates: list[Any]) -> Any:
    """Each rate times the worth of moving one person, as papers write it."""
    if not s.model.flows:
        return sp.Add(*(costates[row] * rates[row] for row in range(len(s.initial))))
    worth: dict[Any, Any] = defaultdict(int)
    moves = s.system.movements()
    for (_, source, target, _), rate in zip(moves, s([m[3] for m in moves]), strict=True):
        gain, loss = (0 if row is None else costates[row] for row in (target, source))
        constant, varying = rate.as_independent(*s.states, as_Add=False)
        worth[varying] += constant * (gain - loss)
    return sp.Add(*(rate * gain for rate, gain in worth.items()))


def _characterised(control: Any, slope: Any, entry: Control) -> list[Line]:
    name, shown = control.name, latex_symbol(control.name)
    best, bend = (f"{name}*", f"{{{shown}}}^*"), slope.diff(control)
    stated = f"dH/d{name}", rf"\frac{{\partial H}}{{\partial {shown}}}"
    if bend.has(control) or any(piece.cond.has(control) for piece in slope.atoms(_PIECE)):
        return [Line(*stated, slope, "zero wherever the optimum is between its bounds")]
    low, high = number(entry.min), number(entry.max)
    if bend == 0:
        rule = sp.Piecewise((high, slope < 0), (low, True))
        return [
            Line(*stated, slope, "the switching function"),
            Line(*best, rule, "singular where the switching function stays zero"),
        ]
    rule = sp.factor_terms(-slope.subs(control, 0)) / bend
    for clip, bound, limit in ((sp.Max, low, entry.min), (sp.Min, high, entry.max)):
        rule = clip(bound, rule, evaluate=False) if math.isfinite(limit) else rule
    return [Line(*best, rule, "" if bend.is_positive else "if H is convex in this control")]


_PIECE = sp.functions.elementary.piecewise.ExprCondPair
