"""`verify`: each published claim, tested against the computation."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from tbframe.analysis.autonomous import flows_alone, warn_of_events
from tbframe.analysis.reproduction import disease_free_state, r0
from tbframe.analysis.stability import equilibria
from tbframe.analysis.threshold import threshold
from tbframe.compiler.derivatives import reverse
from tbframe.compiler.system import System
from tbframe.control.costs import objective_of
from tbframe.errors import InputError, ModelError, TbframeError, TbframeWarning
from tbframe.model.checks import dims_of
from tbframe.model.elements import known_key, position, whole_name
from tbframe.model.events import event_listing
from tbframe.model.expressions import names_in, parse
from tbframe.model.model import Model
from tbframe.plugin.claims import Claim
from tbframe.plugin.registry import registry
from tbframe.results.builder import ResultBuilder
from tbframe.results.kinds import Kind
from tbframe.solve.inputs import Inputs
from tbframe.solve.problem import Problem
from tbframe.typing import Array

SETS = 30
"""Seeded parameter sets at which a formula is tried, beside the paper's own."""
FEWEST = 5
_POINTWISE = re.compile(r"dcostate_(?P<state>.+)/dt|(?P<control>.+)\*")
_DECIMAL = re.compile(r"\s*[-+]?(?:\d*\.\d+|\d+)(?:[eE][-+]?\d+)?\s*")
_COLUMNS = ("statement", "where", "verdict", "printed", "computed", "at", "explanation")


def verify(model: Model, *, claims: Sequence[Claim] | None = None) -> xr.Dataset:
    """Check a paper's published results against what its model gives.

    Parameters
    ----------
    model : Model
        The model, from `load_model` or `Model`.
    claims : list of Claim, optional
        By default, those of the plugin that supplies a model of this name.

    Returns
    -------
    xarray.Dataset
        Over ``claim``: the ``verdict``, which is reproduced, not reproduced or not checkable, with
        the ``printed`` and ``computed`` values and an ``explanation``. ``as_declared`` is false for
        a discrepancy that the claim does not declare, for a declared one that has gone, and for a
        check that fails to run.

    Notes
    -----
    A number is reproduced if it agrees to the claim's tolerance or to its last printed digit,
    whichever is looser. Where there are several endemic states, any one may agree.

    A formula is tried at the paper's values, and at 30 seeded sets of values around them.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> claim = tb.Claim("R0", where="section 3", printed=7.254, computed="r0", tolerance=1e-4)
    >>> tb.verify(model, claims=[claim])["verdict"].item()
    'reproduced'
    """
    result = ResultBuilder(Inputs(model), Kind.VERIFICATION, {"sets": SETS})
    rows = [_judge(model, c) for c in (registry().claims(model) if claims is None else claims)]
    for name in _COLUMNS:
        result.add(name, ("claim",), np.array([row[name] for row in rows], object), {})
    result.add("as_declared", ("claim",), np.array([row["as_declared"] for row in rows], bool), {})
    return result.build()


def _judge(model: Model, claim: Claim) -> dict[str, Any]:
    row: dict[str, Any] = dict.fromkeys(_COLUMNS, "") | {
        "statement": claim.statement,
        "where": claim.where,
    }
    notes = [claim.discrepancy, claim.note]
    row |= {"verdict": "not checkable", "as_declared": True}
    if claim.computed is not None:
        try:
            trials = list(_trials(model, claim))
        except Exception as error:  # A plugin's own check may raise anything.
            cause = error if isinstance(error, TbframeError) else repr(error)
            return row | {"as_declared": False, "explanation": f"The check failed to run: {cause}"}
        if model.events and not callable(claim.computed):
            warn_of_events(model)
            notes.append("This is for the flows alone, without the events.")
        slack = _last_digits(claim.printed) * (len(trials) == 1)
        best = [(*_nearest(pairs, claim.tolerance, slack), place) for pairs, place in trials]
        misses = [trial for trial in best if not trial[0]]
        _, printed, computed, row["at"] = (misses or best)[0]
        row |= {"printed": _shown(printed), "computed": _shown(computed)}
        row["verdict"] = "not reproduced" if misses else "reproduced"
        row["as_declared"] = bool(misses) == bool(claim.discrepancy)
        if trials[1:]:
            notes.append(f"Agrees at {len(trials) - len(misses)} of {len(trials)} sets of values.")
        if not row["as_declared"]:
            surprise = (
                "The plugin does not declare this." if misses else "This discrepancy has gone:"
            )
            notes.insert(0, surprise)
    return row | {"explanation": " ".join(filter(None, notes))}


def _parts(printed: Any) -> list[Any]:
    """Each is a number or a formula. A numeral in quotes is a number, with its trailing zeros."""
    parts = printed if isinstance(printed, list | tuple) else [printed]
    return [Decimal(p) if isinstance(p, str) and _DECIMAL.fullmatch(p) else p for p in parts]


def _last_digits(printed: Any) -> Array:
    """Half a unit in the last digit of each printed number. A truth, and zero, are exact."""
    if any(isinstance(part, str) for part in _parts(printed)):
        return np.zeros(1)
    numbers = [x for part in _parts(printed) for x in np.ravel(part)]
    places = (
        Decimal(str(x)).as_tuple().exponent if x and not isinstance(x, np.bool_) else ""
        for x in numbers
    )
    return np.array([0.5 * 10.0**place if isinstance(place, int) else 0 for place in places])


def _nearest(pairs: list[tuple[Any, Any]], tolerance: float, slack: Array) -> tuple[bool, Any, Any]:
    """Whether any printed and computed values agree, and those that come nearest to it."""
    found = []
    for printed, computed in pairs:
        a, b = (np.ravel(np.asarray(values, float)) for values in (printed, computed))
        worst = np.inf
        if a.shape == b.shape and np.isfinite(a + b).all():
            allowed = np.maximum(tolerance * abs(b), slack) + 1e-12 * abs(b).max(initial=0)
            worst = (abs(a - b) / (allowed + 1e-300)).max(initial=0)
        found.append((worst, printed, computed))
    worst, printed, computed = min(found, key=lambda each: each[0])
    return bool(worst <= 1), printed, computed


def _shown(values: Any) -> str:
    items = np.ravel(values).tolist()
    return ", ".join(str(x).lower() if isinstance(x, bool) else f"{x:.7g}" for x in items)


def _trials(stated: Model, claim: Claim) -> Iterator[tuple[list[tuple[Any, Any]], str]]:
    """Printed and computed values at each endemic state, and where: the paper's values first."""
    own = "the paper's values" + "".join(f", {n} = {v:g}" for n, v in claim.parameters.items())
    parts = _parts(claim.printed)
    pointwise = _POINTWISE.fullmatch(claim.computed) if isinstance(claim.computed, str) else None
    if pointwise and stated.events:
        raise InputError(f"the co-states jump at {event_listing(stated)}, so this is not derived")
    stated = stated if callable(claim.computed) else flows_alone(stated)
    model = stated.with_values(parameters=claim.parameters)
    if not pointwise and claim.printed != "0" and not any(isinstance(part, str) for part in parts):
        numbers = [float(part) if isinstance(part, Decimal) else part for part in parts]
        yield [(numbers, computed) for computed, _ in _quantity(model, claim.computed, {})], own
        return
    parts = [str(part) if isinstance(part, Decimal) else part for part in parts]
    random, count = np.random.default_rng(0), 0
    costates = {f"costate_{n}": {"value": 0, "dims": model.dims(n)} for n in model.compartments}
    wider = model.replace(
        parameters={**model.parameters, **costates},
        definitions={**model.definitions, **claim.definitions},
    )
    for part in parts:
        dims_of(wider, part, "the printed formula")
    system, start = Problem(wider).system, model.time.start
    blank = np.zeros((1, len(system.rhs)))
    name = f"claim_{abs(hash((*parts, str(claim.computed))))}"

    def nodes() -> list[int]:
        printed = [node for part in parts for node in system.nodes(part)]
        return printed + (_derived(wider, system, **pointwise.groupdict()) if pointwise else [])

    for index, values in enumerate(_parameter_sets(stated, claim)):
        controls = {}
        try:
            if pointwise:
                quantities: list[tuple[Any, Array | None]] = [(None, None)]
                values |= {n: random.normal(size=wider.shape(n)) for n in costates}
                for key, entry in model.controls.items():
                    controls[key] = random.uniform(
                        max(entry.min, entry.default - 1), min(entry.max, entry.default + 1)
                    )
            else:
                quantities = _quantity(model, claim.computed, values)
            problem = Problem(wider, values, None, controls)
        except TbframeError:
            if index == 0 and not pointwise and not _may_be_absent(claim):
                raise
            continue
        x = problem.evaluate("initial_state", system.initial.copy, start, blank).values[:, 0]
        pairs: list[Any] = []
        for computed, state in quantities:
            if pointwise:
                x = x.mean() * random.uniform(0.2, 2, x.shape)
            elif state is not None:
                x[0, : len(state)] = state
            found = problem.evaluate(name, nodes, start, x).values[0, 0]
            pairs.append(np.array_split(found, 2) if pointwise else (found, computed))
        count += 1
        place = f"seeded set {index}" if index else own
        yield pairs, place + " and a seeded state" * bool(pointwise)
    if count < FEWEST:
        raise InputError(f"{claim.computed} exists at only {count} of the sets of values tried")


def _may_be_absent(claim: Claim) -> bool:
    return str(claim.computed).startswith(("endemic", "threshold"))


def _parameter_sets(model: Model, claim: Claim) -> Iterator[dict[str, Any]]:
    """Each independent parameter within a factor of e of its value, and within its range."""
    system, random = Problem(model).system, np.random.default_rng(1)
    fixed = {str(known_key(model, k, model.parameters)): x for k, x in claim.parameters.items()}
    names = [
        name
        for name, entry in model.parameters.items()
        if name in system.inputs and name not in fixed
        if not (isinstance(entry.value, str) and any(names_in(parse(entry.value))))
    ]
    yield {}
    for _ in range(SETS):
        values = {}
        for name in names:
            entry, own = (
                model.parameters[name],
                np.take(system.defaults, system.inputs[name]),
            )
            # A zero would hide any slip in its terms.
            moved = np.where(own == 0, 0.05, own) * np.exp(random.uniform(-1, 1, own.shape))
            moved = np.where((entry.min < moved) & (moved < entry.max), moved, own)
            for key in (key for key in fixed if whole_name(key) == name):
                moved[position(model, key)] = fixed[key]
            values[name] = moved.reshape(model.shape(name)).tolist()
        yield values


def _quantity(
    model: Model, computed: Any, values: dict[str, Any]
) -> list[tuple[Any, Array | None]]:
    """Each value that it has, with the state at which a formula for it reads the compartments."""
    if callable(computed):
        return [(np.asarray(computed(model.with_values(parameters=values))), None)]
    kind, _, name = str(computed).partition(" ")
    if computed == "r0":
        return [(float(r0(model, parameters=values)), None)]
    if kind == "threshold":
        return [(float(threshold(model, parameter=name, parameters=values)), None)]
    key = known_key(model, name, model.compartments)
    if kind not in ("endemic", "disease-free") or (name and key is None):
        raise ModelError(f"unknown quantity {computed!r}; see help(tbframe.Claim)")
    found: list[tuple[Any, Array | None]] = []
    for point in _points(model, kind, json.dumps(values)):
        state = np.concatenate([point[each].values.ravel() for each in model.compartments])
        value = point[whole_name(key)].values if key else state[~np.isnan(state)]
        found.append((value.flat[position(model, key)] if key and "[" in key else value, state))
    return found


@lru_cache(maxsize=4 * SETS)
def _points(model: Model, kind: str, values: str) -> list[xr.Dataset]:
    if kind == "disease-free":
        return [disease_free_state(model, parameters=json.loads(values))]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TbframeWarning)
        found = equilibria(model, parameters=json.loads(values), starts=40)
    if found["disease_free"].all():
        raise InputError("there is no endemic equilibrium at these values")
    return [found.isel(equilibrium=i) for i in np.flatnonzero(~found["disease_free"])[::-1]]


def _derived(model: Model, system: System, state: str | None, control: str | None) -> list[int]:
    """A co-state's rate, or the control at which a quadratic Hamiltonian is stationary."""
    g = system.graph
    if state not in model.compartments and control not in model.controls:
        raise ModelError(f"{state or control!r} is no compartment or control of {model.name}")
    costates = [n for name in model.compartments for n in system.nodes(f"costate_{name}")]
    roots = [*system.nodes(objective_of(model).running or 0.0), *system.rhs]
    leaves = system.nodes(state or control or "")
    slopes = reverse(g, roots[: 1 + len(costates)], [g.one, *costates], leaves)
    if state:
        return [g("neg", slope) for slope in slopes]
    bends = [reverse(g, [slope], [g.one], [u])[0] for slope, u in zip(slopes, leaves, strict=True)]
    return [g("sub", u, g("div", a, b)) for u, a, b in zip(leaves, slopes, bends, strict=True)]
