"""A rate for one stratum: the people who can move, times their risk.

The people are those of the stratum. The risk reads the whole population or, in a contact under a
mixing matrix, the population as that stratum meets it. So identical strata sum to the model that
they came from.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache

from tbframe.errors import listing
from tbframe.model.entries import Source
from tbframe.model.expressions import Expr, Name, parse
from tbframe.model.model import Model
from tbframe.model.printing import text
from tbframe.model.structure import PEOPLE, VECTOR, Part, structure
from tbframe.model.terms import Term, added, mapped, product, summed, tree_of


class Rates:
    def __init__(self, model: Model, dim: str) -> None:
        self.model, self.dim, self.derived = model, dim, structure(model)
        self.algebra = self.derived.algebra
        self.own: dict[str, Name] = {}
        """The added parameters: share, births, and perhaps mixing, ageing, group and kin."""
        self.definitions: dict[str, Source] = {}
        self.given: set[str] = set()
        self.varied: set[str] = set()
        """The values given for each stratum; and those, with all that are computed from them."""
        self.uneven: set[str] = set()
        """Of the values that each stratum has for itself, those that are not all equal."""
        self._apart: Name | None = None
        self.doubts: set[str] = set()
        self.unstated: list[Expr] = list(self.derived.implicit.values())
        """Expressions for people who are in no compartment."""
        self.assumed: set[str] = set()
        """The compartments whose kind the model leaves open, and the new model relies on."""
        self.unsized: set[str] = set()
        """Those who are taken to mix, where no denominator says who does."""
        self.flow_names = frozenset(f.name for f in (*model.flows, *self.derived.pulses) if f.name)
        """Those of flows, and of events that move people."""
        self._taken = {*model._axes, *model.dimensions, dim}
        self.define, self._wholes = cache(self._define), cache(self._whole)

    def name(self, wanted: str) -> str:
        while wanted in self._taken:
            wanted += "_"
        self._taken.add(wanted)
        return wanted

    def declare(self, role: str) -> str:
        return self.own.setdefault(role, Name(self.name(f"{self.dim}_{role}"))).name

    def doubt_counts(self, names: set[str]) -> None:
        """Of parameters in a number of people that is then shared out."""
        if names := names & self.uneven & self.model.parameters.keys():
            self.doubts.add(
                f"each value of {listing(sorted(names))} is taken as for the whole population, and "
                "is then multiplied by its stratum's share. If they are each stratum's own counts, "
                "divide them by the shares, or set them on the stratified model."
            )

    def _define(self, wanted: str, tree: Expr) -> Name:
        self.definitions[name := self.name(wanted)] = text(tree)
        return Name(name)

    def _with(self, template: str, **parts: Expr) -> Expr:
        texts = {key: text(tree, 4) for key, tree in (self.own | parts).items()}
        return parse(template.format(dim=self.dim, **texts))

    @contextmanager
    def apart(self, by: str = "group") -> Iterator[None]:
        """While rates are written, the whole population is each isolated group, scaled up."""
        before, self._apart = self._apart, self.own.get(by)
        try:
            yield
        finally:
            self._apart = before

    def over_strata(self, tree: Expr) -> Expr:
        if self._apart:
            return self._with("mix({by}, {x})/mix({by}, {share})", x=tree, by=self._apart)
        return summed(tree, [self.dim])

    # The same expression, read in different ways.

    def _read(
        self, tree: Expr, compartment: Callable[[str], Expr], again: Callable[[Expr], Expr]
    ) -> Expr:
        """With definitions written out, as the new model's own are totals."""
        if not isinstance(tree, Name):
            return mapped(tree, again)
        if tree.name in self.model.compartments:
            return compartment(tree.name)
        if tree.name in self.flow_names and self.algebra.resolved(tree) is tree:
            return self.over_strata(tree)
        formula = self.algebra.formulas.get(tree.name)
        same = self.algebra.reads(tree).isdisjoint(
            {*self.model.states, *self.flow_names, *self.varied}
        )
        return (
            tree
            if formula is None or (same and tree.name in self.model.definitions)
            else again(formula)
        )

    def local(self, tree: Expr) -> Expr:
        """In one stratum. A constant beside compartments, as in N - I, is that stratum's share."""
        if self.algebra.is_remainder(tree):
            terms = self.algebra.terms(tree, lambda each: bool(self.algebra.state(each)))
            parts = (tree_of([term]) for term in terms)
            return added(
                self._part_of(each) for each in parts if not self.algebra.is_remainder(each)
            )
        return self._read(tree, Name, self.local)

    def _part_of(self, tree: Expr) -> Expr:
        return self.local(tree) if self.algebra.state(tree) else self.shared(tree)

    def shared(self, tree: Expr, by: str = "share") -> Expr:
        return product(1.0, [(self.whole(tree), 1), (self.own[by], 1)])

    def whole(self, tree: Expr) -> Expr:
        """With each compartment summed over the strata."""
        return self._wholes(tree, self._apart)

    def _whole(self, tree: Expr, apart: Name | None) -> Expr:
        reads = self.algebra.reads(tree)
        defined = isinstance(tree, Name) and tree.name in self.model.definitions and not apart
        if defined and self.algebra.linear(tree) and not reads & (self.varied | self.flow_names):
            return tree
        return self._read(tree, self.all, self.whole)

    def all(self, name: str) -> Name:
        role = "as_in" if self._apart else "all"
        return self.define(f"{name}_{role}_{self.dim}", self.over_strata(Name(name)))

    # Who there is, and who meets whom.

    def _count(self, names: frozenset[str]) -> Name:
        """The people of these compartments in each stratum."""
        self.assumed |= names & self.derived.undecided
        for name, tree in self.derived.implicit.items():
            if name in names:
                terms = self.algebra.terms(tree, lambda each: bool(self.algebra.state(each)))
                whole = (tree_of([term]) for term in terms if term.number > 0)
                self.assumed -= self.algebra.state(tree)
                return self.define(f"people_by_{self.dim}", added(map(self._part_of, whole)))
        parts = (summed(Name(n), c.dims) for n, c in self.model.compartments.items() if n in names)
        return self.define(f"people_by_{self.dim}", added(parts))

    def people(self) -> Name:
        """Everyone who is not a vector."""
        derived = self.derived
        groups = [g for g in derived.populations if any(derived.kinds[n] == PEOPLE for n in g)]
        hosts = [group for group in groups if group & derived.infected]
        if hosts[1:]:
            undeclared = (g for g in hosts if g.isdisjoint(derived.declared))
            self.assumed |= {name for group in undeclared for name in group & derived.infected}
        return self._count(frozenset().union(*groups or [self.algebra.compartments]))

    def _met_among(self, name: str, movers: str, totals: list[Expr]) -> Name:
        """The people in each stratum, of whom a compartment's prevalence is a share."""
        algebra, derived = self.algebra, self.derived
        reservoir = derived.kinds[name] not in (PEOPLE, VECTOR)
        group = next((g for g in derived.populations if (movers if reservoir else name) in g), None)
        self.assumed |= {name} & derived.shed_or_moved
        fitting = [total for total in totals if name in algebra.state(total)] or totals
        names = group or algebra.compartments
        if len(fitting) != 1:
            self.unsized |= set() if names & derived.mixing else names
            return self._count(names & derived.mixing or names)
        if not derived.is_size(total := fitting[0]):
            # K + N still counts people. With a weight for each, 1 + a*S + b*I only saturates.
            weights = self.weights(total)
            if len(weights) == 1 or Term(1.0) not in weights:
                self.unsized |= names if len(weights) > 1 else set()
                return self._count(algebra.state(total) if len(weights) == 1 else names)
            total = tree_of(t for t in self._summands(total) if algebra.split(t)[1].factors)
        if len(self.weights(total)) > 1 and (left_out := names - algebra.state(total)):
            self.doubts.add(
                f"{text(total)} is taken as those who mix, which leaves out "
                f"{listing(sorted(left_out))}. If it only saturates the rate, multiply it out "
                "beside its constant, as in 1 + a*S + b*I."
            )
        lacking = [dim for dim in algebra.dims(total) if dim not in self.model.dims(name)]
        return self.define(f"people_by_{self.dim}", summed(self.local(total), lacking))

    def _summands(self, total: Expr) -> list[Term]:
        return self.algebra.terms(total, lambda part: bool(self.algebra.state(part)))

    def weights(self, total: Expr) -> set[Term]:
        """Those that a sum puts on its compartments."""
        parts = map(self.algebra.split, self._summands(total))
        return {weight for weight, shape in parts if shape.factors}

    def _prevalence(self, name: str, people: Name) -> Expr:
        template = "mix({mixing}, where({people} > 0, {x}/{people}, 0))"
        return self.define(
            f"{name}_met_{self.dim}", self._with(template, x=Name(name), people=people)
        )

    def _contacts(self) -> Name:
        return self.define(f"contacts_by_{self.dim}", self._with("mix({mixing}, 1 + 0*{share})"))

    def contact(self, risk: Term, movers: str, held: str | None = None) -> list[tuple[Expr, int]]:
        """The factors of a risk that comes from meeting others. `held` is not among those met."""
        algebra = self.algebra
        totals = self.derived.denominators(tree_of([risk]))
        keys = {algebra.key(total) for total in totals if self.derived.is_size(total)}
        coefficient, shape = algebra.split(risk)
        others = [f for f in shape.factors if f.power > 0 or f.key not in keys]
        if (
            len(others) == 1
            and len(shape.factors) <= 2
            and (name := algebra.compartment(others[0]))
        ):
            people = self._met_among(name, movers, totals)
            if set(algebra.dims(tree_of([shape]))) == set(self.model.dims(name)):
                size = [] if shape.factors[1:] else [(self.over_strata(people), 1)]
                return [*self.factors(coefficient), *size, (self._prevalence(name, people), 1)]

        def compartment(name: str) -> Expr:
            if name == held:
                return self._scaled_up(name, self._met_among(name, movers, totals))
            people = self._met_among(name, movers, totals)
            template = "where({contacts} > 0, {size}*{seen}/{contacts}, 0)"
            seen, size = self._prevalence(name, people), self.over_strata(people)
            tree = self._with(template, contacts=self._contacts(), size=size, seen=seen)
            return self.define(f"{name}_as_met_{self.dim}", tree)

        def met(tree: Expr) -> Expr:
            if algebra.key(tree) in keys and algebra.state(tree):
                return self.over_strata(self.local(tree))
            return self._read(tree, compartment, met)

        return [(self._contacts(), 1), *((met(f.tree), f.power) for f in risk.factors)]

    def factors(self, term: Term) -> list[tuple[Expr, int]]:
        return [(self.whole(factor.tree), factor.power) for factor in term.factors]

    def part(self, part: Part, who: str | None, by: Sequence[tuple[Expr, int]] = ()) -> Expr:
        """One term of a flow of these people, times some factors that are totals."""
        movers, risk, who = part.movers, part.risk, who or ""
        meeting = part.contact and "mixing" in self.own
        with self.apart():
            if meeting:
                factors = self.contact(risk, who, None if movers else who)
            else:
                factors = self.factors(risk)
            if movers:
                people = self.local(movers.tree)
            elif meeting:
                among = self._met_among(who, who, self.derived.denominators(tree_of([risk])))
                people = product(1.0, [(among, 1), (self.over_strata(among), -1)])
            else:
                people = self.share_of(who)
        return product(risk.number, [*_beside(factors, people), *by])

    def _scaled_up(self, name: str, people: Name) -> Name:
        """A compartment's size if the whole population were like one stratum."""
        template = "where({people} > 0, {x}*{size}/{people}, 0)"
        tree = self._with(template, x=Name(name), people=people, size=self.over_strata(people))
        return self.define(f"{name}_as_in_{self.dim}", tree)

    def share_of(self, name: str) -> Expr:
        """For a rate that is not proportional to those who move: each stratum has its part."""
        tree = self._with("where({all} > 0, {x}/{all}, {share})", all=self.all(name), x=Name(name))
        return self.define(f"{name}_share_{self.dim}", tree)


def _beside(factors: list[tuple[Expr, int]], people: Expr) -> list[tuple[Expr, int]]:
    """With the people after the parameters, as in beta*S*I."""
    return [*factors[:1], (people, 1), *factors[1:]]
