"""What a strategy costs and what it averts, from expressions of rates and cumulative outputs."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tbframe.compiler.graph import STATE
from tbframe.control import costs
from tbframe.errors import InputError, listing, warn
from tbframe.model.checks import dims_of
from tbframe.model.dimensions import joined
from tbframe.model.entries import Source, sources
from tbframe.model.expressions import Call, Chain, Expr, Name, Number, children, names_in
from tbframe.model.networks import reached
from tbframe.model.printing import text
from tbframe.model.structure import PEOPLE, structure
from tbframe.model.terms import Factor, Opens, Term, added, is_sum, summed, tree_of
from tbframe.solve.problem import Problem
from tbframe.typing import Array


class Measure(NamedTuple):
    """The integral of `rate`, plus the value of `final` at the end. Each is one number."""

    rate: str
    final: str = "0"


class Measures:
    """`problem` has the values at which a factor that falls with time is judged."""

    def __init__(self, problem: Problem, discount: float) -> None:
        self.problem, self.model, self.discount = problem, problem.model, discount
        self.times = costs.edges_of(self.model, 200)
        self.derived, model = structure(problem.model), problem.model
        self.algebra = self.derived.algebra
        self.totals = {
            n: o.cumulative for n, o in model.outputs.items() if o.cumulative is not None
        }
        self._pulses = {flow.name: flow for flow in self.derived.pulses if flow.name}
        self.totals |= self._counts()
        series = (name for name in model.parameters if name not in problem.system.inputs)
        self._timed = frozenset({"t", *series})
        g, nodes = problem.system.graph, problem.system.nodes
        self._set = frozenset(
            name
            for name in model.parameters
            if model.events and any(g.levels[n] == STATE for n in nodes(name))
        )
        """The parameters that events change."""
        self._moving = frozenset({*model.states, *model.controls, *self._set, *self._pulses})
        self._named = frozenset(flow.name for flow in (*model.flows, *self._pulses.values()))
        acting = (
            f for f in self.derived.flows if not {f.from_, f.to} - {None} <= self.derived.sinks
        )
        rates = (flow.rate for flow in acting)
        self._in_dynamics = set(map(self.algebra.key, self._parts(map(self.algebra.parse, rates))))

    def _counts(self) -> dict[str, Source]:
        """The compartments that only count, such as the dead, each with the rate that fills it."""
        found: dict[str, Source] = {}
        for name in self.derived.sinks - {flow.from_ for flow in self.derived.flows}:
            own = self.model.dims(name)
            if self.derived.declared.get(name, "counter") == "counter" and own == joined(
                self.model.dimensions, own
            ):
                rates = (
                    summed(self.derived.rate(flow), (dim for dim in flow.pool if dim not in own))
                    for flow in self.derived.flows
                    if flow.to == name
                )
                amounts = (
                    summed(Name(event), (dim for dim in flow.pool if dim not in own))
                    for event, flow in self._pulses.items()
                    if flow.to == name
                )
                found[name] = f"{text(added([*rates, *amounts]))} + 0*{name}"
        return found

    def _parts(self, trees: Iterator[Expr]) -> set[Expr]:
        """Each part of these that depends on time."""
        found, stack = set[Expr](), list(trees)
        while stack:
            if (tree := stack.pop()) not in found and self.algebra.reads(tree) & self._timed:
                found |= {tree, self.algebra.resolved(tree)}
                stack += children(self.algebra.resolved(tree))
        return found

    def _reads(self, tree: Expr, names: Iterable[str]) -> bool:
        """An event's name reads all that its amount does, and so does a parameter that it sets."""
        reads = self.algebra.reads(tree)
        return not (
            reached(reads, self._through_events) if self.model.events else reads
        ).isdisjoint(names)

    @cached_property
    def _through_events(self) -> dict[str, set[str]]:
        """What the name of each event, and each parameter that events change, reads."""
        model, found = self.model, defaultdict[str, set[str]](set)
        pairs = [(name, flow.rate) for name, flow in self._pulses.items()]
        pairs += [(n, x) for n in self._set for x in sources(model.parameters[n].value)]
        pairs += [
            pair for e in model.events for pair in (e.set or {}).items() if pair[0] in self._set
        ]
        for name, source in pairs:
            found[name] |= self.algebra.reads(self.algebra.parse(source))
        return found

    def _check_events(self, counted: Iterable[str], place: str) -> None:
        """A count is made again from what fills it, so each event that does must have a name."""
        for name in counted:
            for number, event in enumerate(self.model.events, 1):
                if name in (event.from_, *(event.set or ())) or (
                    event.to == name and not event.name
                ):
                    raise InputError(
                        f"{place}: {name} is a count, and events[{number}] changes it. Give that "
                        "event a name, and let it only move people in. Or use a cumulative output."
                    )

    def _terms(self, tree: Expr, opens: Opens, through: Callable[[Term], bool]) -> list[Term]:
        """Multiplied out, and through each sum() that `opens` in a term that `through` allows."""
        algebra, found = self.algebra, []
        for term in algebra.terms(tree, opens):
            sums = (
                f for f in term.factors if f.power > 0 and getattr(f.tree, "function", "") == "sum"
            )
            factor = next((f for f in sums if opens(f.tree) and through(term)), None)
            if factor is None:
                found.append(term)
                continue
            assert isinstance(factor.tree, Call)
            operand, *over = factor.tree.args
            dims = [dim for each in over for dim in names_in(each)]
            for part in self._terms(operand, opens, through):
                inside = Term(1.0, tuple(f for f in part.factors if algebra.dims(f.tree)))
                body = tree_of([inside])
                if set(algebra.dims(body)) != set(
                    algebra.dims(operand)
                ):  # It counts for each label.
                    body = added([body, Chain((("*", Number(0.0)), ("*", operand)))])
                total = Term(1.0, (algebra.factor(summed(body, dims)),))
                found.append(term.without([factor]) * part.without(inside.factors) * total)
        return found

    def of(self, source: str, place: str, always_a_rate: bool = False) -> Measure:
        """A term that reads a cumulative output is taken at the end. Any other is a rate."""
        dims_of(self.model, source, place)
        algebra = self.algebra
        if always_a_rate:
            return Measure(f"sum({self.discounted(source)})")
        tree = algebra.parse(source)
        if algebra.dims(tree):  # A term with no dimensions counts once, and not for each label.
            totals = [self._over_labels(t, place) for t in algebra.terms(tree, self._is_written)]
            self._warn_unless_additive(tree, place)
            tree = added(totals)
        if not self._reads(tree, self.totals):
            return Measure(self.discounted(text(tree)))
        rates, finals, constants = list[Term](), list[Term](), list[Term]()
        for term in self._terms(tree, lambda part: self._reads(part, self.totals), lambda _: True):
            whole = tree_of([term])
            counted = self.algebra.reads(whole) & self.totals.keys()
            changing = self._reads(whole, {*self._timed, *self._set, *self.model.controls})
            self._check_events(() if changing else counted, place)
            if changing and counted - self.derived.undecided:
                raise InputError(
                    f"{place}: {text(whole)} has a running total and a factor that varies in "
                    "time. Put the factor inside a cumulative output, or use the total's rate."
                )
            if doubtful := counted & self.derived.undecided:
                taken = "people, whose time there adds up" if changing else "a count, at the end"
                warn(
                    f"{place}: {listing(sorted(doubtful))} is taken as {taken}. Settle that with "
                    "role = 'people' or role = 'counter'."
                )
            fixed = not (changing or self._reads(whole, self._moving))
            (constants if fixed else finals if counted and not changing else rates).append(term)
        (rates if rates else finals).extend(constants)
        return Measure(self.discounted(text(tree_of(rates))), text(tree_of(finals)))

    def _is_written(self, part: Expr) -> bool:
        named = isinstance(part, Name) and part.name not in self._named
        return bool(named or isinstance(part, Chain)) and bool(self.algebra.dims(part))

    def _over_labels(self, term: Term, place: str) -> Expr:
        algebra, tree = self.algebra, tree_of([term])
        powers = [
            f.power
            for f in term.factors
            if algebra.dims(f.tree)
            and algebra.vanishes(f.tree, {*self.model.states, *map(str, self._named)})
        ]
        if powers and sum(powers) <= 0:
            raise InputError(
                f"{place}: {text(tree)} is a ratio in each stratum, and those do not add up. Write "
                "it with sum(), as in sum(I)/sum(N)."
            )
        return summed(tree, algebra.dims(tree))

    def _warn_unless_additive(self, tree: Expr, place: str) -> None:
        """The sum over strata of S*I, or of u^2, is not what the same text means without strata."""
        algebra = self.algebra
        for term in algebra.terms(tree, lambda part: isinstance(part, Chain)):
            whole, own = tree_of([term]), [f for f in term.factors if self._names_a_stratum(f.tree)]
            nonlinear = len(own) > 1 or any(not isinstance(f.tree, Name) for f in own)
            spread = (f.tree for f in term.factors if algebra.dims(f.tree))
            effort = any(self._reads(part, self.model.controls) for part in spread)
            if nonlinear or (effort and not self._reads(whole, self.model.states)):
                warn(
                    f"{place}: {text(whole)} is computed in each stratum alone, and then added up. "
                    "Put it inside sum() if that is meant. For what it means without strata, state "
                    "it as an output before stratifying."
                )

    def _names_a_stratum(self, tree: Expr) -> bool:
        """Whether it reads the people or flows of one stratum, outside sum() and mix()."""
        if isinstance(tree, Name):
            if not self.algebra.dims(tree):
                return False
            if tree.name in {*self.model.states, *self._named, *self.model.outputs}:
                return True
            meaning = self.algebra.resolved(tree)
            return meaning != tree and self._names_a_stratum(meaning)
        across = getattr(tree, "function", "") in ("sum", "mix")
        return not across and any(map(self._names_a_stratum, children(tree)))

    def infections(self) -> Measure:
        """Of people, and not of their vectors."""
        model, derived = self.model, self.derived
        terms = [(flow.rate, str(flow.to)) for flow in model.flows if flow.infection and flow.to]
        terms += [(rate, name) for name, rate in model.new_infections.items()]
        terms = [(rate, name) for rate, name in terms if derived.kinds[name] == PEOPLE]
        if not terms:
            raise InputError(
                f"{model.name} marks no flow as an infection, so say which outcome to avert"
            )
        hosts = [group for group in derived.populations if any(name in group for _, name in terms)]
        for group in hosts if hosts[1:] else ():
            rates = (self.algebra.parse(rate) for rate, name in terms if name in group)
            if all(self.algebra.vanishes(rate, derived.infected - group) for rate in rates):
                raise InputError(
                    f"{listing(sorted(group))} of {model.name} is infected only by another "
                    "population. Say which outcome to avert, or give a vector role = 'vector'."
                )
        # 0*S spreads a rate over the strata that it enters.
        total = " + ".join(f"sum(({rate}) + 0*{name})" for rate, name in terms)
        return Measure(f"{self._factor()}*({total})")

    def spending(self) -> str:
        """The terms of the running cost that vanish with the controls, or else the budget."""
        aim, controls = costs.objective_of(self.model), self.model.controls
        effort, unclear = list[str](), list[str]()
        for term in self._spending_terms(self.algebra.parse(aim.running or 0.0)):
            if self._reads(tree := tree_of([term]), controls):
                paid = self._is_idle(text(tree)) and (
                    term.number > 0 or (self._sample(text(tree), 0.5) >= 0).all()
                )
                (effort if paid else unclear).append(text(tree, 1))
        for name in sorted(self.algebra.reads(self.algebra.parse(aim.terminal or 0.0))):
            rate = self.algebra.parse(self.totals.get(name, 1.0))
            pulsed = self._reads(rate, self._pulses) and self._is_idle(text(rate))
            own = rate if name in self.totals else Name(name)
            pulsed |= self._reads(own, self._set) and self._reads(own, controls)
            unclear += [name] * (pulsed or self.algebra.vanishes(rate, controls))
        budgets = [str(c.expression) for c in aim.constraints if c.kind == "integral"]
        if not effort and len(budgets) != 1:
            raise InputError(
                f"no term of {self.model.name}'s objective is plainly spending; give cost"
            )
        if effort and unclear:
            warn(f"the term {unclear[0]} reads a control but is not counted as spending; give cost")
        return " + ".join(effort or budgets)

    def _spending_terms(self, tree: Expr) -> Iterator[Term]:
        """A bracket is opened if only a weight or a discount scales it, so (1 - u)*I is not."""
        algebra = self.algebra

        def only_live(term: Term) -> list[Expr]:
            live = [f for f in term.factors if self._reads(f.tree, self._moving)]
            return [f.tree for f in live if f.power > 0] if len(live) == 1 else []

        def opens(part: Expr) -> bool:
            plain = isinstance(part, Name) and part.name not in self._named
            live = self._reads(part, self.model.controls) and not self._is_idle(text(part))
            return live and (plain or getattr(part, "function", "") == "sum")

        for term in self._terms(tree, opens, lambda term: bool(only_live(term))):
            inner = [algebra.resolved(each) for each in only_live(term)]
            if (
                inner
                and is_sum(inner[0])
                and self._reads(inner[0], self.model.controls)
                and not self._is_idle(text(inner[0]))
            ):
                weight = term.without(f for f in term.factors if self._reads(f.tree, self._moving))
                yield from (weight * part for part in self._spending_terms(inner[0]))
            else:
                yield term

    def _is_idle(self, source: str) -> bool:
        """Whether it is zero at any state once the controls are zero, or at their defaults."""
        if self.algebra.vanishes(self.algebra.parse(source), self.model.controls):
            return True
        return not self._sample(source, 0).any()

    def _sample(self, source: str, effort: float) -> Array:
        """At some state and values, with the controls this far from default to their limit."""
        system, random = self.problem.system, np.random.default_rng(0)
        g, held = system.graph, dict[int, int]()
        for name, control in self.model.controls.items():
            room = min(control.max - control.default, 1) or max(control.min - control.default, -1)
            held |= dict.fromkeys(system.nodes(name), g.const(control.default + effort * room))
        leaves = {
            "p": random.uniform(0.1, 0.4, (len(system.defaults), 1)),
            "s": random.uniform(0.1, 0.4, (1 + 4 * len(system.tables), 1)),
            "x": random.uniform(0.1, 0.4, (len(system.rhs), 1)),
            "t": [self.times],
        }
        amounts = dict(pair for trigger in system.triggers for pair in trigger.amounts)
        nodes = g.substitute(g.substitute(system.nodes(source), amounts), held)
        return np.hstack(g.evaluate(nodes, leaves))

    # Discounting.

    def _factor(self) -> str:
        return f"exp(-{math.log1p(self.discount)!r}*(t - ({self.model.time.start!r})))"

    def discounted(self, source: str | float) -> str:
        """A rate times the discount factor, but for those terms that have one already."""
        tree = self.algebra.parse(source)
        if not self.discount or not self._reads(tree, self._timed):
            return f"{self._factor()}*({source})"
        terms = self._timed_terms(tree)
        done = [term for term in terms if self._has_discount(term)]
        if not done:
            return f"{self._factor()}*({source})"
        rest = text(tree_of(term for term in terms if term not in done))
        spread = f" + 0*({source})" * bool(self.algebra.dims(tree))
        return f"{text(tree_of(done))} + {self._factor()}*({rest}){spread}"

    def _timed_terms(self, tree: Expr) -> list[Term]:
        def opens(part: Expr) -> bool:
            named = isinstance(part, Name) and part.name in self._named
            mixed = isinstance(part, Name) or self._reads(part, self._moving)
            return self._reads(part, self._timed) and mixed and not named

        return self._terms(tree, opens, lambda _: True)

    def _has_discount(self, term: Term) -> bool:
        """Whether a factor in time alone, which is no part of the model's rates, discounts it."""
        algebra, found = self.algebra, False
        for factor in term.factors:
            own = self._reads(factor.tree, self._timed) and not self._reads(
                factor.tree, self._moving
            )
            if not own or factor.key in self._in_dynamics or algebra.dims(factor.tree):
                continue
            shown = text(tree_of([Term(1.0, (factor,))]))
            weights = self._values(shown)
            weights, times = weights[weights != 0], self.times[weights != 0]
            if not (weights > 0).all() or len(times) < 2:
                continue
            falls = (np.diff(weights) <= 0).all() and weights[-1] < weights[0]
            rate = (weights[0] / weights[-1]) ** (1 / (times[-1] - times[0])) - 1
            power = isinstance(algebra.resolved(factor.tree), Call)
            if falls and abs(rate - self.discount) <= 1e-6 * self.discount:
                found = True
            elif falls and (
                factor in self._on_the_whole_cost or (power and self._holds_the_rate(factor.tree))
            ):
                found = True
                warn(
                    f"{shown} discounts a term already, so the discount of {self.discount:.3%} is "
                    f"not applied to it. That factor falls by {rate:.3%} a unit of time. If it is "
                    "no discount, write the discount into the expression too."
                )
            elif falls or self._holds_the_rate(factor.tree):
                warn(
                    f"{shown} changes with time, and its term is discounted as well. If that "
                    "factor holds a discount itself, leave out the factor or the discount."
                )
        if not found:
            self._warn_if_hidden(term)
        return found

    def _warn_if_hidden(self, term: Term) -> None:
        """Of a discount inside a function or a flow, as in max(0, u/1.03^t)."""
        mixed = (f.tree for f in term.factors if self._reads(f.tree, self._moving))
        for part in self._parts(mixed):
            timed = not self._reads(part, self._moving) and not self.algebra.dims(part)
            apart = isinstance(part, Call) and self.algebra.key(part) not in self._in_dynamics
            if timed and apart and self._holds_the_rate(part):
                return warn(
                    f"{text(part)} looks like a discount, but is inside {text(tree_of([term]))}, "
                    "which is discounted as well. Leave out that factor or the discount."
                )
        return None

    def _values(self, source: str) -> Array:
        states = np.zeros((len(self.times), len(self.problem.system.rhs)))
        return self.problem.evaluate_name(source, self.times, states)[:, 0]

    def _holds_the_rate(self, tree: Expr) -> bool:
        """Whether it is a power of time with the discount rate in it, as (1.05/1.03)^t is."""
        powers = [
            p for p in self._parts(iter([tree])) if getattr(p, "function", "") in ("exp", "^")
        ]
        stack, numbers = list(powers), []
        while stack:
            if isinstance(part := self.algebra.resolved(stack.pop()), Number | Name):
                numbers += [self._values(text(part))[0]] * (not self._reads(part, self._timed))
            stack += children(part)
        return bool(np.isclose([[self.discount], [1 + self.discount]], numbers, 1e-9).any())

    @cached_property
    def _on_the_whole_cost(self) -> list[Factor]:
        """The factors that every term of the running cost has, if there are several terms."""
        running = self.algebra.parse(costs.objective_of(self.model).running or 0.0)
        first, *others = self._timed_terms(running) or [Term(0.0)]
        wider = others or any(is_sum(self.algebra.resolved(f.tree)) for f in first.factors)
        return [f for f in first.factors if wider and all(f in term.factors for term in others)]
