"""What a strategy costs and what it averts, from expressions of rates and cumulative outputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tbframe.control import costs
from tbframe.errors import InputError, warn
from tbframe.model.checks import dims_of
from tbframe.model.expressions import Call, Chain, Expr, Name, Number, children, names_in
from tbframe.model.printing import text
from tbframe.model.structure import structure
from tbframe.model.terms import Opens, Term, added, is_sum, summed, tree_of
from tbframe.solve.problem import Problem
from tbframe.typing import Array


class Measure(NamedTuple):
    """The integral of `rate`, plus the value of `final` at the end. Each is one number."""

    rate: str
    final: str = "0"


class Measures:
    """`problem` has the values at which a factor that falls with time is judged."""

    def __init__(self, problem: Problem, discount: float, times: Array) -> None:
        self.problem, self.model, self.discount, self.times = (
            problem,
            problem.model,
            discount,
            times,
        )
        self.algebra, model = structure(problem.model).algebra, problem.model
        self.totals = {
            n: o.cumulative for n, o in model.outputs.items() if o.cumulative is not None
        }
        series = (name for name in model.parameters if name not in problem.system.inputs)
        self._timed = frozenset({"t", *series})
        self._moving = frozenset({*model.states, *model.controls})
        self._named = frozenset(flow.name for flow in model.flows)
        sources = (*model.equations.values(), *(flow.rate for flow in model.flows))
        self._in_dynamics = set(
            map(self.algebra.key, self._parts(map(self.algebra.parse, sources)))
        )

    def _parts(self, trees: Iterator[Expr]) -> set[Expr]:
        """Each part of these that depends on time."""
        found, stack = set[Expr](), list(trees)
        while stack:
            if (tree := stack.pop()) not in found and self.algebra.reads(tree) & self._timed:
                found.add(tree)
                stack += children(self.algebra.resolved(tree))
        return found

    def _reads(self, tree: Expr, names: Iterable[str]) -> bool:
        return not self.algebra.reads(tree).isdisjoint(names)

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
        dims = dims_of(self.model, source, place)
        tree = summed(self.algebra.parse(source), dims)
        if always_a_rate or not self._reads(tree, self.totals):
            return Measure(f"sum({self.discounted(source)})")
        rates, finals = list[Term](), list[Term]()
        for term in self._terms(tree, lambda part: self._reads(part, self.totals), lambda _: True):
            whole = tree_of([term])
            counted = self._reads(whole, self.totals) and not self._reads(
                whole, self.model.controls
            )
            if counted and self._reads(whole, self._timed):
                raise InputError(
                    f"{place}: {text(whole)} has a cumulative output and a factor that varies in "
                    "time. Put the factor inside the output, or give a discount."
                )
            constant = not self._reads(whole, self._moving | self._timed)
            (finals if counted or constant else rates).append(term)
        return Measure(self.discounted(text(tree_of(rates))), text(tree_of(finals)))

    def infections(self) -> Measure:
        model = self.model
        terms = [(flow.rate, flow.to) for flow in model.flows if flow.infection]
        terms += [(rate, name) for name, rate in model.new_infections.items()]
        if not terms:
            raise InputError(
                f"{model.name} marks no flow as an infection, so say which outcome to avert"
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
                (effort if self._is_idle(text(tree)) else unclear).append(text(tree, 1))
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
            if inner and is_sum(inner[0]) and self._reads(inner[0], self.model.controls):
                weight = term.without(f for f in term.factors if self._reads(f.tree, self._moving))
                yield from (weight * part for part in self._spending_terms(inner[0]))
            else:
                yield term

    def _is_idle(self, source: str) -> bool:
        """Whether it is zero at any state once the controls are zero, or at their defaults."""
        if self.algebra.vanishes(self.algebra.parse(source), self.model.controls):
            return True
        system = self.problem.system
        g, controls = system.graph, self.model.controls
        defaults = {
            n: g.const(c.default) for name, c in controls.items() for n in system.nodes(name)
        }
        roots, random = g.substitute(system.nodes(source), defaults), np.random.default_rng(0)
        count = 1 + 4 * len(system.tables)
        leaves = {
            "p": random.uniform(0.1, 0.4, (len(system.defaults), 1)),
            "s": random.uniform(0.1, 0.4, (count, 1)),
            "x": random.uniform(0.1, 0.4, (len(system.rhs), 1)),
            "t": [self.times],
        }
        return not any(np.any(value) for value in g.evaluate(roots, leaves))

    # Discounting.

    def _factor(self) -> str:
        return f"exp(-{math.log1p(self.discount)!r}*(t - ({self.model.time.start!r})))"

    def discounted(self, source: str | float) -> str:
        """A rate times the discount factor, but for those terms that have one already."""
        tree = self.algebra.parse(source)
        if not self.discount or not self._reads(tree, self._timed):
            return f"{self._factor()}*({source})"

        def opens(part: Expr) -> bool:
            named = isinstance(part, Name) and part.name in self._named
            mixed = isinstance(part, Name) or self._reads(part, self._moving)
            return self._reads(part, self._timed) and mixed and not named

        terms = self._terms(tree, opens, lambda _: True)
        done = [term for term in terms if self._has_discount(term)]
        if not done:
            return f"{self._factor()}*({source})"
        rest = text(tree_of(term for term in terms if term not in done))
        spread = f" + 0*({source})" * bool(self.algebra.dims(tree))
        return f"{text(tree_of(done))} + {self._factor()}*({rest}){spread}"

    def _has_discount(self, term: Term) -> bool:
        """Whether it has a factor that falls exponentially, and is no part of the model's rates."""
        algebra, power = self.algebra, False
        for factor in term.factors:
            own = self._reads(factor.tree, self._timed) and not self._reads(
                factor.tree, self._moving
            )
            if not own or factor.key in self._in_dynamics or algebra.dims(factor.tree):
                continue
            shown = text(tree_of([Term(1.0, (factor,))]))
            states = np.zeros((len(self.times), len(self.problem.system.rhs)))
            weights = self.problem.evaluate_name(shown, self.times, states)[:, 0]
            if not (
                (weights > 0).all() and (np.diff(weights) <= 0).all() and weights[-1] < weights[0]
            ):
                continue
            tree = algebra.resolved(factor.tree)
            if (
                isinstance(tree, Call)
                and tree.function in ("exp", "^")
                and self._reads(tree.args[-1], self._timed)
            ):
                power = True
                rate = (weights[0] / weights[-1]) ** (1 / (self.times[-1] - self.times[0])) - 1
                if abs(rate - self.discount) > 1e-6 * self.discount:
                    warn(
                        f"{shown} discounts a term already, at {rate:.3%}, so the discount of "
                        f"{self.discount:.3%} is not applied to it. If that factor is no discount, "
                        "write the discount into the expression too."
                    )
            elif weights[0] == 1:
                warn(
                    f"{shown} falls with time, and its term is discounted as well. If that factor "
                    "is a discount itself, leave out the factor or the discount."
                )
        return power
