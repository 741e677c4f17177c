"""Turns `[equations]` into flows: a loss from one compartment and a matching gain in another.

Terms are sorted by *shape*, the factors that depend on compartments, and the coefficients of each
shape are matched. Whatever is not matched is an arrival or an exit, so the flows always add up to
the equations.
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from tbframe.model.entries import Flow, Source
from tbframe.model.expressions import Call, Chain, Expr, Name, Number, children, names_in
from tbframe.model.networks import components, reached
from tbframe.model.printing import signed_terms, text
from tbframe.model.terms import (
    Algebra,
    Factor,
    Key,
    Term,
    TooManyTerms,
    is_sum,
    merged,
    summed,
    tree_of,
)

_MOST_RIVALS = 10
"""Gains that compete for one loss. Every subset of them is tried."""


@dataclass(eq=False)
class Piece:
    """What one compartment gains or loses: these coefficients, each times the shape.

    `index` has the compartment's dimensions, and those that the term is summed over. `bracket` is
    the coefficient, such as (a - b), of which it is one part.
    """

    compartment: str
    gained: bool
    coefficients: list[Term]
    shape: Term
    index: frozenset[str]
    infection: bool = False
    bracket: Term | None = None

    @property
    def is_taken_off(self) -> bool:
        """Whether it is a part of what is typed as a loss, as m is in -(mu - m)*S."""
        return self.bracket is not None and self.bracket.number < 0


class Balance:
    """The flows of a model of equations.

    `undecided` has the compartments that either receive people or are shed by them, as far as the
    equations show, and `born_or_spared` how each was read that may have births or a smaller loss.
    `depended_on` has those that the rest of the model reads.
    """

    def __init__(self, algebra: Algebra, depended_on: frozenset[str]) -> None:
        self.algebra, self.model, self.depended_on = algebra, algebra.model, depended_on
        self.flows: list[Flow] = []
        self.undecided: set[str] = set()
        self.born_or_spared: dict[str, str] = {}
        self._birth_rates: set[str] = set()
        self._shapes: dict[tuple[Key, frozenset[str]], list[Piece]] = defaultdict(list)
        parts = {name: self._births(name, self._pieces(name)) for name in self.model.equations}
        births = [piece for born, _ in parts.values() for piece in born]
        rest = [piece for _, others in parts.values() for piece in others]
        self.net_rates = {text(f.tree) for f in self._differences(births) & self._differences(rest)}
        """Differences, such as nu - m, that are in births and in other terms too."""
        fewer = [piece for piece in births if not piece.gained and self._owner(piece)]
        for name, (born, others) in parts.items():
            # Those who are taken off the births of one compartment are born into another.
            moved = [p for p in others if any(self._is_twin(p, lost) for lost in fewer)]
            births += moved
            others = [piece for piece in others if piece not in moved]
            for piece in self._folded(self._rejoined(name, others, bool(born))):
                self._shapes[piece.shape.key, piece.index].append(piece)
        self._turn_corrections()
        self._match(self._exact)
        self._joined = components(
            self.model.compartments,
            [
                *((f.from_, f.to) for f in self.flows),
                *(e for t in self._totals for e in itertools.pairwise(t)),
            ],
        )
        self._match(self._joined_anyway)
        self._match(self._partial)
        self.undecided = {name for name in self.undecided if not self._recovers(name)}
        self._finish(births)

    # Reading the equations.

    def _opens(self, tree: Expr) -> bool:
        whole = is_sum(tree) and self.algebra.key(tree) in self._modifiers
        return self.algebra.is_risk(tree) and not whole

    def _scales(self, tree: Expr) -> bool:
        """Whether it is a constant less something that is no mere count of people."""
        algebra = self.algebra
        if not is_sum(tree) or algebra.linear(tree):
            return False
        return all(bool(algebra.state(part)) != gained for gained, part in signed_terms(tree, True))

    @cached_property
    def _modifiers(self) -> set[int]:
        """Brackets such as (1 - I/N) that scale a flow, as they are at both its ends."""
        algebra, model, counts = self.algebra, self.model, Counter[int]()
        for source in (*model.equations.values(), *model.new_infections.values()):
            products = (tree for tree in algebra.walk([algebra.parse(source)]) if not is_sum(tree))
            factors = (algebra.resolved(each) for tree in products for each in children(tree))
            counts.update({algebra.key(each) for each in factors if self._scales(each)})
        return {key for key, count in counts.items() if count > 1}

    def _pieces(self, name: str) -> list[Piece]:
        """The terms of an equation, with its new infections apart."""
        new = list(self._read(name, self.model.new_infections.get(name, 0.0)))
        alike: dict[tuple[Key, frozenset[str]], list[Piece]] = defaultdict(list)
        for piece in self._read(name, self.model.equations[name]):
            alike[piece.shape.key, piece.index].append(piece)
        for piece in new:
            others = alike[piece.shape.key, piece.index]
            same = (p for p in others if not self._net([p, _reversed(piece)]))
            if twin := next(same, None):
                others.remove(twin)
            else:
                others.append(_reversed(piece))
            piece.infection = True
        infecting = {(piece.shape.key, piece.index) for piece in new}
        kept = (
            pieces for key, pieces in alike.items() if key not in infecting or self._net(pieces)
        )
        return [*new, *itertools.chain(*kept)]

    def _read(self, name: str, source: Source) -> Iterator[Piece]:
        tree, dims = self.algebra.parse(source), frozenset(self.model.dims(name))
        try:
            terms = list(self._multiplied(name, tree, dims))
        except TooManyTerms:
            terms = [(Term(1.0, (self.algebra.factor(tree),)), dims)]
        for term, index in terms:
            coefficient, shape = self.algebra.split(term)
            # A rate such as (births - deaths) has no one sign, so is two pieces.
            parts = self._monomials([coefficient], computed=False)
            bracket = None if _leading(parts) else coefficient
            for each in parts if bracket else [coefficient]:
                gained = _leading(self._monomials([each], computed=False)) > 0
                yield Piece(name, gained, [each if gained else -each], shape, index, False, bracket)

    def _multiplied(
        self, name: str, tree: Expr, index: frozenset[str]
    ) -> Iterator[tuple[Term, frozenset[str]]]:
        """Also through totals, and through sums over dimensions that the compartment lacks."""
        algebra, count = self.algebra, itertools.count()
        stack = [(term, index) for term in reversed(algebra.terms(tree, self._opens))]
        while stack:
            term, index = stack.pop()
            if next(count) > 50_000:
                raise TooManyTerms
            if name not in self.model.infected and (bracket := algebra.turnover(term, name)):
                stack += [(each, index) for each in algebra.opened(term, bracket, self._opens)]
            elif parts := self._opened(term, index):
                stack += reversed(parts)
            else:
                yield term, index

    def _opened(self, term: Term, index: frozenset[str]) -> list[tuple[Term, frozenset[str]]]:
        algebra = self.algebra
        plain = set(map(algebra.compartment, term.factors))
        for factor in term.factors:
            inner, rest = algebra.resolved(factor.tree), term.without([factor])
            # S*N is a rate that depends on density, and is no sum of contacts.
            if factor.power < 0 or not algebra.state(inner) or (
                algebra.is_total(inner) and plain & algebra.state(inner)
            ):  # fmt: skip
                continue
            if isinstance(inner, Chain) and algebra.is_total(inner):
                return [(each, index) for each in algebra.opened(term, factor, self._opens)]
            if isinstance(inner, Call) and inner.function == "sum" and inner.args[1:]:
                over = {dim for arg in inner.args[1:] for dim in names_in(arg)}
                parts = algebra.terms(inner.args[0], self._opens)
                if over.isdisjoint({*index, *algebra.dims(tree_of([rest]))}) and all(
                    over <= set(algebra.dims(tree_of([part]))) for part in parts
                ):
                    return [(rest * part, index | over) for part in parts]
        return []

    def _births(self, name: str, pieces: list[Piece]) -> tuple[list[Piece], list[Piece]]:
        """Apart, terms such as mu*N: one rate times several compartments, among them this one."""
        groups: dict[tuple[object, ...], list[Piece]] = defaultdict(list)
        for piece in pieces:
            if self._owner(piece) and not piece.infection:
                (rate,) = piece.coefficients
                groups[piece.gained or piece.bracket, rate.number, rate.key, piece.index].append(
                    piece
                )
        born, taken = list[Piece](), set[Piece]()
        for (kind, *rate_key), group in groups.items():
            owners = set(map(self._owner, group))
            parents = set(map(self._owner, groups.get((True, *rate_key), ())))
            # Beside births of mu*N, the loss mu*S is deaths, whatever else is taken off.
            deaths = kind is not True and name in parents and parents > owners
            if name in owners and len(owners) > 1 and not deaths:
                # A term with the same rate again, such as a death or a cure, is not part of N.
                some = list({self._owner(piece): piece for piece in group}.values())
                total = self.algebra.factor(tree_of(piece.shape for piece in some))
                born.append(replace(some[0], shape=Term(1.0, (total,))))
                taken.update(some)
                self._birth_rates |= self._names(group[0])
        others = [piece for piece in pieces if piece not in taken]
        fewer = [piece for piece in others if any(self._lessens(piece, each) for each in born)]
        return born + fewer, [piece for piece in others if piece not in fewer]

    def _differences(self, pieces: list[Piece]) -> set[Factor]:
        factors = (f for piece in pieces if piece.bracket for f in piece.bracket.factors)
        return {f for f in factors if not _leading(self._monomials([Term(1.0, (f,))], False))}

    def _is_twin(self, gain: Piece, loss: Piece) -> bool:
        alike = (gain.shape.key, gain.index) == (loss.shape.key, loss.index)
        return alike and gain.compartment != loss.compartment and not self._net([gain, loss])

    def _lessens(self, piece: Piece, births: Piece) -> bool:
        """Whether it is taken off births for some other parents, as q*nu*I is in nu*(N - q*I)."""
        (rate,), (own,) = births.coefficients, piece.coefficients
        same_rate = own.has(rate.factors) and (rate.factors or own.number == rate.number)
        others = self._owner(piece) not in (None, piece.compartment)
        return bool(
            births.gained and not (piece.gained or piece.infection) and others and same_rate
        )

    def _owner(self, piece: Piece) -> str | None:
        """The compartment to which a piece is simply proportional."""
        factors = piece.shape.factors
        return self.algebra.compartment(factors[0]) if len(factors) == 1 else None

    def _names(self, piece: Piece) -> frozenset[str]:
        return self.algebra.reads(tree_of(piece.coefficients))

    def _rejoined(self, name: str, pieces: list[Piece], born: bool) -> list[Piece]:
        """With a difference of rates as one piece, unless it is births less deaths.

        In the equation for L, a*I - b*I is one gain: nobody leaves L at a rate that ignores L.
        """
        born = born or any(piece.gained and not piece.shape.factors for piece in pieces)
        groups: dict[object, list[Piece]] = defaultdict(list)
        for piece in pieces:
            owner = self._owner(piece)
            whole = piece.bracket or (owner and not born)
            joins = whole and owner != name and piece.shape.factors and not piece.infection
            groups[(piece.shape.key, piece.index, whole) if joins else piece].append(piece)
        found = []
        for first, *others in groups.values():
            if all(other.gained == first.gained for other in others):
                found += [first, *others]
                continue
            own = name in self.algebra.state(tree_of([first.shape]))
            gained = not (own and first.is_taken_off)
            signed = [
                t if p.gained == gained else -t for p in (first, *others) for t in p.coefficients
            ]
            found.append(replace(first, gained=gained, coefficients=signed))
        return found

    def _folded(self, pieces: list[Piece]) -> list[Piece]:
        """With k*E - p*k*E as one piece, as if it had been typed (1 - p)*k*E."""
        alike: dict[tuple[Key, frozenset[str], bool], list[Piece]] = defaultdict(list)
        for piece in sorted(pieces, key=lambda each: len(each.coefficients[0].factors)):
            kept = alike[piece.shape.key, piece.index, piece.infection]
            for whole in (each for each in kept if each.gained != piece.gained):
                # Every rate is a multiple of 1, so that shows nothing of a gain that may be births.
                own = piece.gained and self._owner(piece) == piece.compartment
                if own and piece.coefficients[0].factors and not whole.coefficients[0].factors:
                    continue
                if _multiples(
                    self._monomials(piece.coefficients), self._monomials(whole.coefficients)
                ):
                    whole.coefficients += [-term for term in piece.coefficients]
                    break
            else:
                kept.append(piece)
        return [piece for kept in alike.values() for piece in kept if self._net([piece])]

    def _monomials(self, terms: Iterable[Term], computed: bool = True) -> list[Term]:
        """A coefficient multiplied out, and through parameters that are `computed` from others."""
        tree = tree_of(terms)
        try:
            found = self.algebra.terms(tree, _always)
            while computed and (names := self._computed.keys() & self.algebra.reads(tree)):
                tree = tree_of(self._substituted(term) for term in found)
                if names == self._computed.keys() & self.algebra.reads(tree):
                    break
                found = self.algebra.terms(tree, _always)
            return merged(found)
        except TooManyTerms:
            return list(terms)

    def _substituted(self, term: Term) -> Term:
        return Term(
            term.number,
            tuple(
                self.algebra.factor(
                    self._computed.get(getattr(f.tree, "name", ""), f.tree), f.power
                )
                for f in term.factors
            ),
        )

    @cached_property
    def _computed(self) -> dict[str, Expr]:
        formulas = {
            n: p.value for n, p in self.model.parameters.items() if isinstance(p.value, str)
        }
        trees = {name: self.algebra.parse(value) for name, value in formulas.items()}
        return {name: tree for name, tree in trees.items() if any(names_in(tree))}

    def _net(self, pieces: Iterable[Piece]) -> list[Term]:
        signed = [t if piece.gained else -t for piece in pieces for t in piece.coefficients]
        return self._monomials(signed, computed=False)

    @cached_property
    def _totals(self) -> list[list[str]]:
        """The groups of compartments that the model adds up, and so counts in one unit."""
        model, algebra = self.model, self.algebra
        trees = map(algebra.parse, (*model.equations.values(), *model.definitions.values()))
        return [sorted(algebra.state(tree)) for tree in algebra.walk(trees) if self._is_plain(tree)]

    def _is_plain(self, tree: Expr) -> bool:
        """Whether it is a total with no weights."""
        try:
            terms = self.algebra.terms(tree, _always) if self.algebra.is_total(tree) else []
        except TooManyTerms:
            return False
        return bool(terms) and all(len(term.factors) == 1 and term.number == 1 for term in terms)

    # Matching, from the surest evidence to the weakest.

    def _turn_corrections(self) -> None:
        """A negative term of new infections lessens that flow, and is no flow the other way."""
        for pieces in self._shapes.values():
            for piece in [each for each in pieces if each.infection and not each.gained]:
                twins = [
                    p for p in pieces if p.gained and not p.infection and not self._net([p, piece])
                ]
                twins = [p for p in twins if self._is_drawn_on(p.compartment, pieces)]
                for each in (piece, *(twins if len(twins) == 1 else ())):
                    each.gained = not each.gained
                    each.coefficients = [-term for term in each.coefficients]

    @staticmethod
    def _is_drawn_on(name: str, pieces: list[Piece]) -> bool:
        return any(p.compartment == name and not p.gained and not p.infection for p in pieces)

    def _match(self, choose: Callable[[list[Piece], list[Piece]], list[Piece]]) -> None:
        """From the others' gains, `choose` picks those that one compartment's losses feed."""
        roles = {name: entry.role for name, entry in self.model.compartments.items()}
        for pieces in self._shapes.values():
            losers = dict.fromkeys(piece.compartment for piece in pieces if not piece.gained)
            inside = (
                {self.algebra.compartment(factor) for factor in pieces[0].shape.factors}
                if pieces
                else ()
            )
            # People leave the compartment that the rate is proportional to, if there is one.
            for sources in (
                [n for n in losers if n in inside],
                [n for n in losers if n not in inside],
            ):
                picks = {}
                for source in sources:
                    losses = [p for p in pieces if p.compartment == source and not p.gained]
                    gains = [
                        p
                        for p in pieces
                        if p.gained and p.compartment != source
                        if roles[p.compartment] not in ("reservoir", "counter")
                        or roles[p.compartment] == roles[source]
                    ]
                    picks[source] = losses, choose(losses, gains) if gains else []
                claims = Counter(gain for _, gains in picks.values() for gain in gains)
                for losses, gains in picks.values():
                    if gains := [gain for gain in gains if claims[gain] == 1]:
                        self._move(pieces, losses, gains)

    def _move(self, pieces: list[Piece], losses: list[Piece], gains: list[Piece]) -> None:
        source = losses[0].compartment
        self.flows += [self._flow(source, gain.compartment, [gain]) for gain in gains]
        moved = self._sum(gains)
        drawn = [p for p in losses if any(_multiples([m], self._sum([p])) for m in moved)] or losses
        left = self._monomials(
            [*_coefficients(drawn), *(-term for term in _coefficients(gains))], computed=False
        )
        for piece in (*drawn, *gains):
            pieces.remove(piece)
        if left:
            pieces.append(replace(losses[0], coefficients=left, infection=False))

    def _sum(self, pieces: Iterable[Piece]) -> list[Term]:
        return self._monomials(list(_coefficients(pieces)))

    def _exact(self, losses: list[Piece], gains: list[Piece]) -> list[Piece]:
        """The gains that add up to terms of the loss."""
        lost = self._sum(losses)
        whole = {
            (t.number, t.key) for some in (lost, *(self._sum([p]) for p in losses)) for t in some
        }

        def fits(some: Iterable[Piece]) -> bool:
            moved = self._sum(some)
            return self._within(moved, lost) and all(
                (float(f"{term.number:.12g}"), term.key) in rounded
                for term in moved
                if term.number > 0
            )

        rounded = {(float(f"{number:.12g}"), key) for number, key in whole}
        return self._best(lost, gains, fits, losses[0].compartment)

    def _joined_anyway(self, losses: list[Piece], gains: list[Piece]) -> list[Piece]:
        """Gains of people: by infection, or in a compartment of the same population."""
        source, lost = losses[0].compartment, self._sum(losses)
        factors = set(map(self.algebra.compartment, losses[0].shape.factors))
        return [
            gain
            for gain in gains
            if source in factors
            and self._birth_rates.isdisjoint(self._names(gain) - self._names(losses[0]))
            if (gain.infection and len(losses[0].shape.factors) > 1)
            or self._joined[source] == self._joined[gain.compartment]
            or self.model.compartments[gain.compartment].role
            if lost
        ]

    def _partial(self, losses: list[Piece], gains: list[Piece]) -> list[Piece]:
        """Gains that may be a part of the loss, where no total says who is a person."""
        source, lost = losses[0].compartment, self._sum(losses)
        if self._owner(losses[0]) != source or any(source in total for total in self._totals):
            return []
        self.undecided |= {gain.compartment for gain in gains} & self.depended_on
        if people := [gain for gain in gains if self._recovers(gain.compartment)]:
            return people
        return self._best(lost, gains, lambda some: self._within(self._sum(some), lost), source)

    def _recovers(self, name: str) -> bool:
        """Whether flows lead from it out of infection, as they do from people and not bacteria."""
        after: dict[str, list[str]] = defaultdict(list)
        for flow in self.flows:
            if flow.from_ and flow.to:
                after[flow.from_].append(flow.to)
        return not reached([name], after) - {name} <= set(self.model.infected)

    @staticmethod
    def _within(moved: list[Term], lost: list[Term]) -> bool:
        """Whether no more is moved than is lost, if each extra factor is a fraction."""
        left = merged([*lost, *(-term for term in moved)])
        spare = [term for term in left if term.number > 0]
        return _multiples([term for term in left if term.number < 0], spare)

    def _best(
        self,
        lost: list[Term],
        gains: list[Piece],
        fits: Callable[[Iterable[Piece]], bool],
        source: str,
    ) -> list[Piece]:
        """Where gains compete for a loss, as a count of it does, those most like people."""
        if fits(gains):
            return gains
        draws = [
            (gain, term.key) for gain in gains for term in lost
            if any(_multiples([each], [term]) for each in self._sum([gain]))
        ]  # fmt: skip
        rivalry, chosen = components([*gains, *(term.key for term in lost)], draws), []
        for group in dict.fromkeys(rivalry[gain] for gain, _ in draws):
            rivals = [gain for gain in gains if rivalry[gain] == group]
            sizes = range(1, len(rivals) + 1) if len(rivals) <= _MOST_RIVALS else (1, len(rivals))
            subsets = [s for size in sizes for s in itertools.combinations(rivals, size) if fits(s)]
            merits = [self._merit(subset, source) for subset in subsets]
            best = [s for s, merit in zip(subsets, merits, strict=True) if merit == max(merits)]
            sure = [gain for gain in rivals if best and all(gain in subset for subset in best)]
            self.undecided |= {g.compartment for s in best for g in s if g not in sure}
            if any(set(subset).isdisjoint(sure) for subset in subsets):  # It won by a weak merit.
                self.undecided |= {
                    g.compartment for g in sure if not any(self._merit([g], source)[:3])
                }
            chosen += sure
        return chosen if fits(chosen) else []

    def _merit(self, gains: Iterable[Piece], source: str) -> tuple[int, ...]:
        """How many are infections, are added to the source, are read, and can be left."""
        rows = [
            (
                gain.infection,
                bool(self.model.compartments[name].role),
                any(name in total and source in total for total in self._totals),
                name in self.depended_on,
                name in self.algebra.reads(self.algebra.parse(self.model.equations[name])),
                True,
            )
            for gain in gains
            for name in [gain.compartment]
        ]
        return tuple(map(sum, zip(*rows, strict=True)))

    # Writing the flows.

    def _settle_own_gains(self, births: list[Piece]) -> None:
        """An unmatched gain of u*I in the equation for I is births, or lessens a loss."""
        exposed = {flow.from_ for flow in self.flows if flow.infection} - set(self.model.infected)
        arrivals = [p for p in itertools.chain(births, *self._shapes.values()) if p.gained]
        arrivals = [p for p in arrivals if p.compartment in exposed and not p.is_taken_off]
        # Such a gain is evidence of a birth rate only where nobody else is born.
        arrivals = [p for p in arrivals if self._owner(p) != p.compartment] or arrivals
        for pieces in self._shapes.values():
            for piece in (p for p in pieces if not p.gained and self._owner(p) == p.compartment):
                taken_off = tree_of(term for term in self._sum([piece]) if term.number < 0)
                if self._birth_rates & self.algebra.reads(taken_off):
                    self.born_or_spared[piece.compartment] = "a smaller loss"
            for piece in [p for p in pieces if p.gained and self._owner(p) == p.compartment]:
                name, others = piece.compartment, [p for p in arrivals if p is not piece]
                losses = [p for p in pieces if p.compartment == name and not p.gained]
                lost = {(term.number, term.key) for term in self._sum(losses)}
                cancels = all((term.number, term.key) in lost for term in self._sum([piece]))
                rates = self._birth_rates.union(*map(self._names, others))
                born = rates & self._names(piece) or (piece in arrivals and not others)
                if piece.infection or (born and not cancels):
                    continue
                spared = piece.is_taken_off
                if losses and not cancels:
                    self.born_or_spared[name] = "a smaller loss" if spared else "births"
                if cancels or spared:
                    left = [-term for term in self._net([piece, *losses])]
                    pieces[:] = [p for p in pieces if p is not piece and p not in losses]
                    pieces += [replace(piece, gained=False, coefficients=left)] * bool(left)

    def _finish(self, births: list[Piece]) -> None:
        self._settle_own_gains(births)
        ends: dict[tuple[str | None, str | None, bool], list[Piece]] = defaultdict(list)
        for piece in births:
            ends[None, piece.compartment, piece.infection].append(piece)
        for piece in itertools.chain(*self._shapes.values()):
            arrives = piece.gained or piece.infection
            source, target = (None, piece.compartment) if arrives else (piece.compartment, None)
            ends[source, target, piece.infection].append(piece)
        self.flows += [
            self._flow(source, target, some) for (source, target, _), some in ends.items()
        ]

    def _flow(self, source: str | None, target: str | None, pieces: list[Piece]) -> Flow:
        dims = [set(self.model.dims(end)) for end in (source, target) if end]
        own, shared, terms = dims[0] | dims[-1], dims[0] & dims[-1], []
        pool = tuple(dim for dim in self.model.dimensions if dim in own - shared)
        for piece in pieces:
            coefficient = tree_of(piece.coefficients)
            factors = self.algebra.terms(coefficient, _never)
            factor = (
                factors[0] if len(factors) == 1 else Term(1.0, (self.algebra.factor(coefficient),))
            )
            tree = tree_of([factor * piece.shape])
            over = [dim for dim in self.model.dimensions if dim in piece.index - own]
            for dim in {*over, *pool} - set(self.algebra.dims(tree)):
                spread = next(n for n in self.model.compartments if dim in self.model.dims(n))
                others = (d for d in self.model.dims(spread) if d != dim)
                zero = Chain((("*", Number(0.0)), ("*", summed(Name(spread), others))))
                tree = Chain((("+", tree), ("+", zero)))
            sign = 1.0 if piece.gained or target is None else -1.0
            terms.append(Term(sign, (self.algebra.factor(summed(tree, over)),)))
        return Flow(text(tree_of(terms)), source, target, None, pieces[0].infection, pool=pool)


def _always(tree: Expr) -> bool:
    return not isinstance(tree, Call)


def _never(tree: Expr) -> bool:
    return False


def _reversed(piece: Piece) -> Piece:
    return replace(piece, gained=not piece.gained, coefficients=list(piece.coefficients))


def _coefficients(pieces: Iterable[Piece]) -> Iterator[Term]:
    return (term for piece in pieces for term in piece.coefficients)


def _leading(terms: list[Term]) -> int:
    """The sign of the terms with the fewest factors, or 0 if they differ: (1 - p)*k is positive."""
    fewest = min((len(term.factors) for term in terms), default=0)
    signs = {1 if term.number > 0 else -1 for term in terms if len(term.factors) == fewest}
    return signs.pop() if len(signs) == 1 else 0


def _multiples(terms: list[Term], bases: list[Term]) -> bool:
    """Whether each term has all the factors of some base, as p*k has those of k."""
    return all(any(term.has(base.factors) for base in bases) for term in terms)
