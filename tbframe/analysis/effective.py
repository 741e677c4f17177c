"""`effective_r`: the reproduction number along a run."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from tbframe.analysis.autonomous import AutonomousSystem, flows_alone
from tbframe.analysis.generation import hidden, radius, vanishing
from tbframe.analysis.layout import Mask, layouts, movements
from tbframe.analysis.reproduction import infection_system
from tbframe.analysis.trouble import HIDDEN, TROUBLE
from tbframe.compiler.derivatives import forward
from tbframe.compiler.graph import STATE
from tbframe.errors import InputError
from tbframe.model.elements import whole_name
from tbframe.model.entries import Flow
from tbframe.model.expressions import Expr, children
from tbframe.model.model import Model
from tbframe.model.tables import set_parameters
from tbframe.model.terms import TooManyTerms, is_sum
from tbframe.results.builder import ResultBuilder
from tbframe.results.kinds import Kind
from tbframe.solve.inputs import Inputs
from tbframe.solve.simulation import simulate
from tbframe.typing import Array, Values


def effective_r(
    model: Model,
    *,
    times: ArrayLike | None = None,
    parameters: Values = None,
    initial: Values = None,
    controls: Values = None,
) -> xr.DataArray:
    """The effective reproduction number, Rt, along a run or along each run of a batch.

    It counts the infections that one case would cause if the population, and each person's rates
    of progression, cure and death, stayed as they are at that time.
    In an SIR model it is ``R0*S/N``.

    Parameters
    ----------
    model : Model
        The model, from `load_model` or `Model`.
    times : array_like, optional
        When to report, in rising order. By default, about a hundred times from the model's start to
        its end.
    parameters : mapping or Dataset, optional
        Parameter values by name, in place of the model's own. A `DataArray` makes a batch. A fit, a
        posterior or a design may be given whole, and brings its initial values and controls too.
    initial : mapping or Dataset, optional
        Initial values of compartments by name, in place of the model's own.
    controls : mapping or Dataset, optional
        Values of controls by name, or a plan from `optimize_control`. The others stay at their
        defaults.

    Returns
    -------
    xarray.DataArray
        Over the batch's dimensions and ``time``.

    Notes
    -----
    It is the spectral radius of the next-generation matrix, taken at each state of the run. Each
    new infection is put down to those who cause it, in proportion to their part in the force of
    infection. So it is 1 at an endemic equilibrium, unless infection also comes from outside.

    The run has the model's events, so each time has the state and the parameters that those left.
    Events that are still to come do not count.

    References
    ----------
    * van den Driessche and Watmough (2002), Mathematical Biosciences 180, 29-48.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> tb.effective_r(model, times=[0, 5, 10]).values.round(2)
    array([6.59, 4.19, 1.21])
    """
    inputs, changing = Inputs(model, parameters, initial, controls), set_parameters(model)
    values: dict[str, Any] = {"parameters": parameters, "initial": initial, "controls": controls}
    ode = infection_system(flows_alone(model), **values, state=None, time=model.time.start)
    shown = {name: name for name in changing}
    reporting = model.replace(outputs={**model.outputs, **shown}) if shown else model
    run = simulate(reporting, times=times, variables=[*model.compartments, *shown], **values)
    runs, count = ode.problem.runs, run.sizes["time"]
    x = np.concatenate([run[n].values.reshape(runs * count, -1) for n in model.compartments], 1)
    # Each time of each run is a point of its own, as rates that are zero now may not be later.
    points = _with_set_values(ode, run, changing) if shown else ode.take(np.arange(len(x)) // count)
    points.time, found = np.tile(run["time"].values, runs), np.full(len(x), np.nan)
    for some, part, layout in layouts(points, x, np.flatnonzero(np.isfinite(x).all(axis=1))):
        name, sick = (
            "generation_" + np.packbits(part.infected).tobytes().hex(),
            np.flatnonzero(part.infected),
        )
        with np.errstate(all="ignore"):
            both = part.values(name, _Causes(part).matrices, x[some], sick)
            new = _mended(part, x[some], both[:, : len(sick)])
            vacant = layout.vacant(x[some])[:, sick]
            found[some], faults = radius(new, both[:, len(sick) :], vacant)
            faults[hidden(part, x[some] * ~part.infected)] = HIDDEN
        if faults.any():
            raise InputError(f"{model.name}: during the run {TROUBLE[faults.max()]}")
    result = ResultBuilder(inputs, Kind.EFFECTIVE_R, {})
    result.over_time(run["time"].values)
    return result.array("effective_r", ("time",), found.reshape(*ode.inputs.shape, count))


def _with_set_values(ode: AutonomousSystem, run: xr.Dataset, names: list[str]) -> AutonomousSystem:
    """A run for each time of each run, with these parameters as the events had left them."""
    model, inputs = ode.model, ode.inputs
    index = np.arange(inputs.runs).repeat(run.sizes["time"])
    parts = inputs.part(0, inputs.runs) if inputs.sizes else inputs.arguments({})
    values = {
        argument: {
            key: value.isel(_run=index, missing_dims="ignore")
            for key, value in table.items()
            if whole_name(key) not in names
        }
        for argument, table in parts.items()
    }
    for name in names:
        entry, found = model.parameters[name], run[name].values.reshape(-1, *model.shape(name))
        # A run that failed has NaN, which is no valid value. Its times are passed over.
        found = np.clip(np.nan_to_num(found), entry.min, entry.max)
        values["parameters"][name] = xr.DataArray(found, dims=("_run", *model.dims(name)))
    return AutonomousSystem(model, **values, time=model.time.start)


def _mended(ode: AutonomousSystem, x: Array, new: Array) -> Array:
    """Terms such as b*I - b*I*L mean nothing apart, and may leave negative shares or miss some.

    Such a row of F is shared instead by how infectious each compartment is when few are infected.
    """
    sick, system = ode.infected, ode.system
    size, well = x[:, sick], x * ~sick

    def nodes() -> list[int]:
        return system.infections + system.graph.magnitudes(system.infections)

    (total, gross), (outside, _) = (
        np.split(ode.values("infections", nodes, state), 2, axis=1) for state in (x, well)
    )
    total, noise = total[:, sick], 1e-12 * gross[:, sick]
    shared = np.einsum("pij,pj->pi", new, size)
    total = np.where(abs(outside[:, sick]) > noise, shared, total)
    wrong = (new < 0).any(axis=2) | ~new.any(axis=2) | (abs(shared - total) > 1e4 * noise)
    wrong |= ode.problem.cached("corrected", lambda: _corrected(ode))[sick]
    if not wrong.any():
        return new
    slopes = ode.slopes("transmission", system.infections, well, sick)[:, sick]
    linear = np.einsum("pij,pj->pi", slopes, size)
    scale = np.where(abs(total - linear) <= noise, 1, total / linear)
    return np.where((wrong & np.isfinite(scale))[..., None], slopes * scale[..., None], new)


def _corrected(ode: AutonomousSystem) -> Mask:
    """The rows that implicit susceptibles enter, if those are multiplied out."""
    moves = movements(ode)
    algebra, flows = moves.structure.algebra, moves.structure.flows

    def opens(tree: Expr) -> bool:
        return is_sum(algebra.resolved(tree)) and all(
            algebra.vanishes(part, ode.model.infected) for part in children(algebra.resolved(tree))
        )

    def takes_off(flow: Flow) -> bool:
        try:
            terms = algebra.terms(algebra.parse(flow.rate), opens)
        except TooManyTerms:
            return False
        return any(term.number < 0 and len(algebra.split(term)[1].factors) > 1 for term in terms)

    return moves.mask(
        flow.to
        for flow in flows
        if flow.infection and flow.to and not flow.from_ and takes_off(flow)
    )


class _Causes:
    """Writes each rate as a sum over the infected: so much for each one in each compartment.

    The result is linear in the array `v`, and equals the rate where `v` is the state itself. What
    does not vanish with the infected, such as a total or a saturating factor, is held as it is.
    """

    def __init__(self, ode: AutonomousSystem) -> None:
        self.ode, self.g = ode, ode.system.graph

    def matrices(self) -> list[int]:
        """F v, then V v."""
        g, states, moves = self.g, self.ode.system.states, movements(self.ode).all
        sick = np.flatnonzero(self.ode.infected).tolist()
        rates = [move.rate for move in moves if move.target is not None]
        self.zero = vanishing(self.ode, rates)
        self.shares = {states[row]: g.load("v", row) for row in sick}
        self.totals = set(states[: self.ode.size]) - self.shares.keys()
        for node in g.reachable(rates):
            if not self.totals.isdisjoint(g.args[node]) and self._is_linear(node):
                self.totals.add(node)
            if g.args[node]:
                self.shares[node] = self._share(node, self._of)
        gained, lost = dict.fromkeys(sick, g.zero), dict.fromkeys(sick, g.zero)
        for flow, source, target, rate in moves:
            own = None
            if source is not None and source in lost:
                own = g("mul", g("div", rate, states[source]), g.load("v", source))
                lost[source] = g("add", lost[source], own)
            if target in gained and flow.infection:
                caused = (
                    self._of(rate) if own is None else self._in_others(rate, states[source or 0])
                )
                gained[target] = g("add", gained[target], caused)
            elif target in gained:
                lost[target] = g("sub", lost[target], self._of(rate) if own is None else own)
        return [*gained.values(), *lost.values()]

    def _of(self, node: int) -> int:
        return self.shares.get(node, self.g.zero)

    def _is_linear(self, node: int) -> bool:
        g = self.g
        varying = sum(g.levels[arg] == STATE for arg in g.args[node])
        return g.ops[node] == "add" or (g.ops[node] == "mul" and varying == 1)

    def _share(self, node: int, of: Callable[[int], int]) -> int:
        g, zero = self.g, self.zero
        op, args = g.ops[node], g.args[node]
        gone = [arg in zero or arg == g.zero for arg in args]
        if op == "mul" and all(gone):
            halves = (g("mul", of(a), b) for a, b in (args, args[::-1]))
            return g("mul", g.const(0.5), g.total(halves))
        if op == "mul":
            a, b = args if gone[0] or (not gone[1] and of(args[1]) == g.zero) else args[::-1]
            return g("mul", of(a), b)
        if op == "div":
            return g("mul", of(args[0]), g("div", g.one, args[1]))
        if op == "where":
            return g("where", args[0], of(args[1]), of(args[2]))
        if op == "neg" or (op in ("add", "sub") and all(gone)):
            return g(op, *map(of, args))
        if node in zero:
            return self._by_slopes(node)
        # Infection from outside is nobody's share. A total, or a remainder such as N - I, is held.
        return g.total(map(of, args)) if op == "add" and node not in self.totals else g.zero

    def _by_slopes(self, node: int) -> int:
        """For such as 1 - exp(-b*I) or min(g*I, cap): the shares of what it is made of, scaled."""
        g = self.g
        parts = [n for n in g.reachable(g.args[node], self.zero) if n in self.zero]
        if g.ops[node] in ("min", "max") and len(parts) == 1:
            share, whole = self._of(parts[0]), parts[0]
        else:
            (share,) = forward(g, [node], {part: self._of(part) for part in parts})
            (whole,) = forward(g, [node], {part: part for part in parts})
        # Where the node has saturated and has no slope left, its parts share it by size.
        flat = g("eq", whole, g.zero)
        share = g("where", flat, g.total(map(self._of, parts)), share)
        whole = g("where", flat, g.total(parts), whole)
        # Among very few infected, 1 - exp(-b*I) rounds to zero, and its slope is the answer.
        unresolved = g("mul", g("eq", node, g.zero), g("lt", g("abs", whole), g.const(1e-15)))
        return g("where", unresolved, share, g("mul", share, g("div", node, whole)))

    def _in_others(self, node: int, source: int) -> int:
        """Reinfection is put down to the infectious, and not to those who are infected again."""
        g, args = self.g, self.g.args[node]
        if g.ops[node] == "mul" and self.zero.issuperset(args):
            for a, b in (args, args[::-1]):
                if self._is_multiple(a, source):
                    return g("mul", a, self._of(b))
        if not args or source not in g.reachable([node]):
            return self._of(node)
        return self._share(node, lambda arg: self._in_others(arg, source))

    def _is_multiple(self, node: int, source: int) -> bool:
        op, args = self.g.ops[node], self.g.args[node]
        factors = args if op == "mul" else args[:1] if op in ("div", "neg") else ()
        return node == source or any(self._is_multiple(arg, source) for arg in factors)
