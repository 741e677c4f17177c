"""Outputs, costs and births of a stratified model, as totals over its strata.

A term that is proportional to people is computed stratum by stratum and then summed. Any other is
computed from such totals. Where neither is possible there is no one right total, so it is refused.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

from tbframe.errors import ModelError, listing
from tbframe.model.entries import Constraint, Flow, Source
from tbframe.model.expressions import Call, Expr, Name, children
from tbframe.model.printing import text
from tbframe.model.stratified_rates import Rates
from tbframe.model.structure import Part
from tbframe.model.terms import Factor, Key, Term, added, mapped, merged, product, tree_of


class Totals:
    def __init__(self, rates: Rates) -> None:
        self.rates, self.algebra, self.derived = rates, rates.algebra, rates.derived
        self.model, self.dim = rates.model, rates.dim
        self._counted = self.algebra.compartments | rates.flow_names | set(self.model.states)
        self.as_births: Callable[[Term], Expr | None] = lambda _: None

    def output(self, source: Source) -> str:
        """A formula in parameters alone, such as one for R0, has a value for each stratum."""
        tree = self.algebra.parse(source)
        reads = self.algebra.reads(tree)
        if reads.isdisjoint({*self._counted, *self.model.controls}):
            terms = self.algebra.terms(tree, lambda part: not isinstance(part, Call))
            varied = ([f for f in term.factors if self.varies(f.tree)] for term in terms)
            if any(
                own[1:] or (own and (own[0].power < 0 or children(own[0].tree))) for own in varied
            ):
                return text(self.rates.whole(tree))
        return text(self.total(tree, means=True))

    def cost(self, source: Source) -> str:
        return text(self.total(self.algebra.parse(source), means=True))

    def limit(self, constraint: Constraint) -> str:
        """A cap on controls alone holds in each stratum. A budget is for them all."""
        tree = self.algebra.parse(constraint.expression)
        if constraint.kind != "integral" and not self.counts(tree):
            return text(self.rates.whole(tree))
        alone = (term for term in self.terms(tree) if not self.split(term)[1].factors)
        if constraint.kind != "integral" and self.varies(tree_of(alone)) & self.rates.uneven:
            self.rates.doubts.add(
                f"the limit on {constraint.expression} is taken for the whole population, with the "
                "mean of what differs between strata. To hold it in each, add it to the new model."
            )
        return self.cost(constraint.expression)

    def counts(self, tree: Expr) -> bool:
        """Whether it reads people, or a flow or a count of them."""
        return not self.algebra.reads(tree).isdisjoint(self._counted)

    def _is_flow(self, factor: Factor) -> bool:
        return isinstance(factor.tree, Name) and factor.tree.name in self.rates.flow_names

    def has_flow(self, term: Term) -> bool:
        return any(map(self._is_flow, term.factors))

    def varies(self, tree: Expr) -> set[str]:
        """The values that differ between strata, but for those inside the flows that it names."""
        if isinstance(tree, Name):
            formula = self.algebra.formulas.get(tree.name)
            if formula is None or tree.name in self.rates.flow_names:
                return self.rates.varied & {tree.name}
            return self.varies(formula) if self.algebra.reads(tree) & self.rates.varied else set()
        return set().union(*map(self.varies, children(tree)))

    def _opens(self, tree: Expr) -> bool:
        if isinstance(tree, Name):
            return tree.name not in self.rates.flow_names and self.counts(tree)
        weighted = not self.algebra.reads(tree).isdisjoint(self.model.parameters)
        if weighted and self.algebra.is_total(tree) and not self.varies(tree):
            weighted = len(self.rates.weights(tree)) > 1
        closed = (self.algebra.is_total(tree) and not weighted) or self.algebra.is_remainder(tree)
        closed = closed or self.algebra.is_modifier(tree)
        named = not self.algebra.reads(tree).isdisjoint(self.rates.flow_names)
        return self.counts(tree) and (named or not closed)

    def terms(self, tree: Expr) -> list[Term]:
        return self.algebra.terms(tree, self._opens, whole_below=True)

    def split(self, term: Term) -> tuple[Term, Term]:
        shape = tuple(factor for factor in term.factors if self.counts(factor.tree))
        return term.without(shape), Term(1.0, shape)

    @cached_property
    def _moves(self) -> list[tuple[Flow, Part, Term]]:
        """Each term of a flow that is more than a rate times a compartment, with its shape."""
        return [
            (flow, part, shape)
            for flow in self.derived.flows
            for part in self.derived.parts(flow)
            if (shape := self.algebra.split(part.term)[1]).factors and (flow.from_ or part.movers)
            if self.algebra.split(part.risk)[1].factors
            if part.movers or flow.from_ in self.algebra.reads(tree_of([part.term]))
        ]

    def _as_a_flow(self, term: Term) -> Expr | None:
        """A term that counts what a flow moves, typed out again, is split as the flow is."""
        algebra = self.algebra
        for whole_below in (True, False):
            flat = algebra.terms(tree_of([term]), algebra.is_risk, whole_below)
            parts = merged(each for one in flat for each in self.derived.by_movers(one, None))
            if None not in (trees := [self._as_a_move(each) for each in parts]):
                return added(tree for tree in trees if tree)
        return None

    def _as_a_move(self, term: Term) -> Expr | None:
        """As the term of a flow, or as other people who run the risk of one."""
        algebra, options = self.algebra, []
        for flow, part, shape in self._moves:
            if term.has(shape.factors) and _shares(term, algebra.split(part.term)[0].factors):
                options.append((flow.from_ or flow.to, part.movers, part.contact, shape))
        for flow, risk, common in self._risks:
            if term.has(risk.factors) and (common or risk.factors[1:]) and _shares(term, common):
                others = (f for f in term.without(risk.factors).factors if f.power > 0)
                people = [f for f in others if algebra.state(f.tree) and algebra.linear(f.tree)]
                if len(people) == 1:
                    options.append(
                        (flow.from_ or flow.to, people[0], True, risk * Term(1.0, (people[0],)))
                    )
        for who, movers, contact, shape in sorted(
            options, key=lambda o: (-len(o[3].factors), not o[2])
        ):
            coefficient, rest = self.split(term.without(shape.factors))
            if not any(
                f.power > 0 and algebra.vanishes(f.tree, self._counted) for f in rest.factors
            ):
                totals = [(self._inside(f.tree, False), f.power) for f in rest.factors]
                return self.rates.part(Part(coefficient * shape, movers, contact), who, totals)
        return None

    @cached_property
    def _risks(self) -> list[tuple[Flow, Term, list[Factor]]]:
        """Each shape of a force of infection, with the factors that all its flows have."""
        found: dict[Key, tuple[Flow, Term, list[Factor]]] = {}
        for flow, part, _ in self._moves:
            if (
                part.contact
                and part.movers
                and (flow.infection or flow.to in self.derived.infected)
            ):
                own, risk = self.algebra.split(part.risk)
                common = found.setdefault(risk.key, (flow, risk, list(own.factors)))[2]
                common[:] = [factor for factor in common if factor in own.factors]
        return list(found.values())

    def by_stratum(self, term: Term) -> Expr | None:
        """What each stratum adds to a term, if the term is proportional to people."""
        coefficient, shape = self.split(term)
        if not self.has_flow(term) and shape.factors and (tree := self._as_a_flow(term)):
            return tree
        algebra = self.algebra
        above = [f for f in shape.factors if f.power > 0]
        people = [f for f in above if algebra.vanishes(f.tree, self._counted)]
        people = people or [f for f in above if algebra.is_remainder(f.tree)]
        if len(people) != 1 or (local := self._people_by_stratum(people[0].tree)) is None:
            return None
        others = [(self.total(f.tree), f.power) for f in shape.without(people).factors]
        return product(term.number, [*self.rates.factors(coefficient), (local, 1), *others])

    def _people_by_stratum(self, tree: Expr) -> Expr | None:
        algebra = self.algebra
        if isinstance(tree, Name) and tree.name in self.rates.flow_names:
            return tree
        if (
            algebra.linear(tree)
            and algebra.state(tree)
            and algebra.reads(tree).isdisjoint(self.rates.flow_names)
        ):
            return self.rates.local(tree)
        inner = algebra.resolved(tree)
        if isinstance(inner, Call) and inner.function in ("sum", "mix"):
            at = int(inner.function == "mix")
            parts = [self.by_stratum(term) for term in self.terms(inner.args[at])]
            if None not in parts and not (at and self.counts(inner.args[0])):
                head = map(self.rates.whole, inner.args[:at])
                body = added(part for part in parts if part)
                return Call(inner.function, (*head, body, *inner.args[at + 1 :]))
        return None

    def total(self, tree: Expr, means: bool = False) -> Expr:
        """With `means`, a term of controls or parameters alone is their mean over the people."""
        rates, reads = self.rates, self.algebra.reads(tree)
        plain = not self.varies(tree) and reads.isdisjoint(rates.flow_names)
        if plain and ("mixing" not in rates.own or self.algebra.linear(tree)):
            return rates.whole(tree)
        return added(self._term_total(term, means) for term in self.terms(tree))

    def _term_total(self, term: Term, means: bool) -> Expr:
        rates, (coefficient, shape) = self.rates, self.split(term)
        varied = self.varies(tree_of([coefficient]))
        if (mean := self._as_a_risk(term)) is not None:
            return mean
        if (
            local := (self.as_births(term) if varied else None) or self.by_stratum(term)
        ) is not None:
            return rates.over_strata(local)
        alone = not any(
            factor.power > 0 and self.algebra.vanishes(factor.tree, self._counted)
            for factor in shape.factors
        )
        alone = alone and not any(self.varies(factor.tree) for factor in shape.factors)
        if (uneven := varied & rates.uneven) and not (means and alone):
            raise ModelError(
                f"{text(tree_of([term]))} is not proportional to people, and "
                f"{listing(sorted(uneven))} differs between strata, so it has no one total. Write "
                "it from terms that are, as in (d*I)/(g*I), or add it to the stratified model."
                + " Put a factor inside the cumulative output."
                * (not self._is_at_a_time(term))
            )
        factors = [
            (self._inside(factor.tree, means and factor.power > 0), factor.power)
            for factor in shape.factors
        ]
        if not varied:
            return product(term.number, [*rates.factors(coefficient), *factors])
        return product(term.number, [*self._mean(rates.factors(coefficient)), *factors])

    def _is_at_a_time(self, term: Term) -> bool:
        totals = set(self.model.states) - self.algebra.compartments
        return totals.isdisjoint(self.algebra.reads(tree_of([term])))

    def _mean(self, factors: list[tuple[Expr, int]]) -> list[tuple[Expr, int]]:
        people = self.rates.people()
        weighted = self.rates.over_strata(product(1.0, [*factors, (people, 1)]))
        return [(weighted, 1), (self.rates.over_strata(people), -1)]

    def _inside(self, tree: Expr, means: bool) -> Expr:
        """The total of a factor that does not multiply out any further."""
        if isinstance(tree, Name) and tree.name in self.rates.flow_names:
            return self.rates.over_strata(tree)
        inner = self.algebra.resolved(tree)
        if isinstance(inner, Call) and inner.function != "neg":
            return mapped(inner, lambda part: self.total(part, means and inner.function == "sum"))
        if self.algebra.is_modifier(inner):
            return mapped(inner, self.total)
        return self.rates.whole(inner) if isinstance(inner, Name) else self.total(inner)

    def _as_a_risk(self, term: Term) -> Expr | None:
        """A force of infection, such as beta*I/N, is not a count of I. Its total is its mean."""
        algebra, rates = self.algebra, self.rates
        coefficient, shape = algebra.split(term)
        for flow, risk, common in self._risks:
            shared = Term(1.0, tuple(factor for factor in common if factor in coefficient.factors))
            scaled = (
                term.number != 1 or algebra.reads(tree_of([term])) & self.model.parameters.keys()
            )
            named = bool(scaled) and any(
                (term.number, term.key) == (each.number, each.key)
                for part in algebra.walk([self.derived.rate(flow)])
                if isinstance(part, Name) and part.name in self.model.definitions
                for each in self.terms(part)
            )
            uneven = algebra.reads(tree_of([shared])) & rates.uneven
            if risk.key != shape.key or not (shared.factors or named):
                continue
            if not (named or coefficient.has(common)):
                if "mixing" in rates.own:
                    rates.doubts.add(
                        f"{text(tree_of([term]))} is taken as a count of those who infect, which "
                        "mixing does not change. If it is the force of infection, make it a "
                        "definition that the flow uses."
                    )
                continue
            if uneven:
                raise ModelError(
                    f"{text(tree_of([term]))} is a risk for each person, and differs between "
                    "strata, so it has no total. Count the infections instead, or add it to the "
                    "stratified model."
                )
            if "mixing" in rates.own:
                with rates.apart():
                    met = rates.contact(term, flow.from_ or flow.to or "")
                return product(term.number, self._mean(met))
        return None


def _shares(term: Term, factors: Sequence[Factor]) -> bool:
    """Whether it has one of a flow's parameters, without which S*I may be just a product."""
    return not factors or any(factor in term.factors for factor in factors)
