"""`stratify`: a model split along a new dimension, without being rewritten.

A rate is the people who can move times their risk. The people are those of one stratum. The risk
reads the whole population or, with a mixing matrix, the population as that stratum meets it. So
identical strata sum to the model that they came from.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tbframe.errors import ModelError, suggest
from tbframe.model import schema
from tbframe.model.algebra import expanded, has_factor, mapped, reads, vanishes
from tbframe.model.checks import dims_of, named_formulas, repeats
from tbframe.model.entries import Flow, Source, sources
from tbframe.model.expressions import Call, Chain, Expr, Name, names_in, parse
from tbframe.model.model import Model
from tbframe.model.printing import text


def stratify(
    model: Model,
    *,
    dimension: str,
    labels: Sequence[str],
    shares: Sequence[float] | None = None,
    births: Sequence[float] | None = None,
    mixing: ArrayLike | None = None,
    ageing: Sequence[float] | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    controls: Sequence[str] = (),
) -> Model:
    """Split every compartment of a model by age, place or another new dimension.

    Parameters
    ----------
    model : Model
        The model, from `load_model` or `Model`.
    dimension : str
        The name of the new dimension.
    labels : list of str
        The names of its strata.
    shares : list of float, optional
        Each stratum's share of every initial value. By default, equal.
    births : list of float, optional
        Each stratum's share of newcomers. By default `shares` or, with `ageing`, all in the first.
    mixing : array_like, optional
        The contact matrix. Row a holds the contacts that someone in stratum a has with each
        stratum, as multiples of the model's own contact rate. By default, mixing is homogeneous.
    ageing : list of float, optional
        The rate at which people leave each stratum for the next.
    parameters : mapping, optional
        The parameters that differ between strata, each with a value for every stratum.
    controls : list of str, optional
        The controls that may differ between strata.

    Returns
    -------
    Model
        The stratified model. Its definitions, outputs and costs are totals over the strata.

    Notes
    -----
    Each rate becomes the people of one stratum times their risk. The risk depends on the whole
    population or, with `mixing`, on the population that the stratum meets. Print the new model to
    see its equations.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> aged = tb.stratify(model, dimension="age", labels=["child", "adult"], shares=[0.3, 0.7])
    >>> tb.simulate(aged)["I"].dims
    ('time', 'age')
    """
    with schema.at("stratify"):
        strata = _Strata(model, schema.name(dimension), schema.labels(labels), mixing is not None)
        count = len(strata.labels)
        shares = _shares(np.full(count, 1 / count) if shares is None else shares, "shares")
        usual = shares if ageing is None else np.eye(count)[0]
        strata.declare("share", shares, "share of the initial values")
        strata.declare(
            "births", _shares(usual if births is None else births, "births"), "share of births"
        )
        if mixing is not None:
            strata.declare("mixing", mixing, "contacts of each row with each column", 2)
        if ageing is not None:
            if model.equations:
                raise ModelError("ageing needs a model of flows, and this one has equations")
            strata.declare("ageing", ageing, "rate of moving to the next stratum")
        strata.vary(parameters or {}, schema.names(controls))
        return strata.build(ageing is not None)


def _shares(values: Any, place: str) -> Any:
    items = schema.items(values)
    if not all(isinstance(x, int | float) and x >= 0 for x in items) or abs(sum(items) - 1) > 1e-6:
        raise ModelError(f"{place} must be numbers of at least 0 that sum to 1, not {items!r:.60}")
    return [item / sum(items) for item in items]


class _Strata:
    def __init__(self, model: Model, dim: str, labels: tuple[str, ...], mixed: bool) -> None:
        if dim in model.dimensions:
            raise ModelError(f"{model.name} has the dimension {dim!r} already")
        self.model, self.dim, self.labels, self.mixed = model, dim, labels, mixed
        self.parameters: dict[str, Any] = dict(model.parameters)
        self.controls, self.definitions = dict(model.controls), dict[str, Source]()
        self.names, self.varied = dict[str, str](), set[str]()
        self.formulas = {
            n: parse(s[0]) for n, s in named_formulas(model).items() if n not in model.parameters
        }
        self.inlined: dict[str, Expr] = {}
        # Who moves, where a term does not say: the uninfected, before the infected whom they meet.
        self.order = sorted(model.compartments, key=lambda name: name in model.infected)
        new = [*model.new_infections.values(), *(f.rate for f in model.flows if f.infection)]
        self.infections = {self._shape(t) for source in new for _, t in self._terms(parse(source))}
        self.losers = {
            shape: name
            for name, source in model.equations.items()
            for added, term in self._terms(parse(source))
            if not added and (shape := self._shape(term))
        }

    def _new(self, key: str) -> str:
        name = key
        while (
            name in self.model._axes or name in self.model.dimensions or name in self.names.values()
        ):
            name += "_"
        return self.names.setdefault(key, name)

    def declare(self, role: str, values: Any, words: str, axes: int = 1) -> None:
        entry = {"value": values, "dims": [self.dim] * axes, "min": 0, "description": words}
        self.parameters[self._new(f"{self.dim}_{role}")] = entry

    def _own(self, role: str) -> str:
        return self.names[f"{self.dim}_{role}"]

    def _define(self, key: str, source: str) -> str:
        if key not in self.names:
            self.definitions[self._new(key)] = source
        return self.names[key]

    def vary(self, parameters: Mapping[str, Any], controls: Sequence[str]) -> None:
        model = self.model
        if not isinstance(parameters, Mapping):
            raise ModelError("parameters maps each name to its value in every stratum")
        for given, known in ((parameters, model.parameters), (controls, model.controls)):
            for name in (name for name in given if name not in known):
                raise ModelError(f"unknown name {name!r}. {suggest(name, known)}")
        for name in controls:
            self.controls[name] = replace(
                model.controls[name], dims=(*model.controls[name].dims, self.dim)
            )
        self.varied = {*parameters, *controls}
        for name in (name for name in model._order if name in model.parameters):
            entry = model.parameters[name]
            dims, formulas = (*entry.dims, self.dim), list(sources(entry.values or entry.value))
            if name in parameters:
                self.parameters[name] = vars(entry) | {"dims": dims, "value": parameters[name]}
                for stale in ("times", "values", "source", "assumed"):
                    del self.parameters[name][stale]
            elif any(self.varied.intersection(names_in(parse(each))) for each in formulas):
                self.varied.add(name)
                self.parameters[name] = replace(entry, dims=dims)

    def inline(self, tree: Expr) -> Expr:
        """With every definition written out, and each sum naming its dimensions."""
        match tree:
            case Name(name) if name in self.formulas:
                if name not in self.inlined:
                    self.inlined[name] = parse(text(self.inline(self.formulas[name])))
                return self.inlined[name]
            case Call("sum", (operand, *over)):
                over = over or [Name(dim) for dim in dims_of(self.model, text(operand), "sum")]
                return Call("sum", (self.inline(operand), *over)) if over else self.inline(operand)
        return mapped(tree, self.inline)

    def _all(self, name: str) -> str:
        return self._define(f"{name}_all_{self.dim}", f"sum({name}, {self.dim})")

    def _people(self) -> str:
        parts = (
            f"sum({', '.join((n, *c.dims))})" if c.dims else n
            for n, c in self.model.compartments.items()
        )
        return self._define(f"people_by_{self.dim}", " + ".join(parts))

    def _contacts(self) -> str:
        return self._define(
            f"contacts_by_{self.dim}", f"mix({self._own('mixing')}, 1 + 0*{self._own('share')})"
        )

    def _met(self, name: str) -> str:
        people, contacts = self._people(), self._contacts()
        seen = f"mix({self._own('mixing')}, where({people} > 0, {name}/{people}, 0))"
        return self._define(
            f"{name}_met_{self.dim}", f"where({contacts} > 0, sum({people})*{seen}/{contacts}, 0)"
        )

    def risk(self, tree: Expr, meeting: bool) -> Expr:
        if isinstance(tree, Name) and tree.name in self.model.compartments:
            return Name((self._met if meeting and self.mixed else self._all)(tree.name))
        return mapped(tree, lambda part: self.risk(part, meeting))

    def _local(self, tree: Expr, movers: str, meeting: bool) -> Expr:
        """A rate that has the movers as a factor, with that factor left as one stratum's."""
        match tree:
            case Name():
                return tree
            case Chain(terms) if not tree.is_sum:
                at = next(
                    i for i, (op, t) in enumerate(terms) if op == "*" and has_factor(t, movers)
                )
                return Chain(
                    tuple(
                        (op, self._local(t, movers, meeting) if i == at else self.risk(t, meeting))
                        for i, (op, t) in enumerate(terms)
                    )
                )
        return mapped(tree, lambda part: self._local(part, movers, meeting))

    def rate(self, tree: Expr, movers: str | None, infection: bool) -> str:
        """Over the new dimension."""
        meeting = infection or (movers is not None and self._reads_infected(tree, movers))
        if movers is None:
            body = f"({text(self.risk(tree, infection))})*{self._own('births')}"
        elif has_factor(tree, movers):
            body = text(self._local(tree, movers, meeting))
        else:
            total = self._all(movers)
            share = f"where({total} > 0, {movers}/{total}, {self._own('share')})"
            body = f"({text(self.risk(tree, meeting))})*{share}"
        return f"{self._contacts()}*({body})" if self.mixed and infection else body

    def _reads_infected(self, tree: Expr, but: str) -> bool:
        """Whether it vanishes with the infected, other than by the movers themselves."""
        return vanishes(tree, set(self.model.infected) - {but})

    def _terms(self, tree: Expr) -> list[tuple[bool, Expr]]:
        return expanded(self.inline(tree), self.model.compartments)

    def _shape(self, term: Expr) -> tuple[tuple[str, str], ...]:
        """The factors of a term that read compartments, in a fixed order."""
        factors = term.terms if isinstance(term, Chain) else (("*", term),)
        return tuple(
            sorted((op, text(f)) for op, f in factors if reads(f, self.model.compartments))
        )

    def _term(self, term: Expr) -> tuple[str | None, bool]:
        """Who moves in a term that is no flow, and whether they are being infected."""
        movers = next((name for name in self.order if has_factor(term, name)), None)
        shape = self._shape(term)
        return movers or self.losers.get(shape), movers is not None and shape in self.infections

    def equation(self, source: Source) -> str:
        terms = self._terms(parse(source))
        return _joined((added, self.rate(term, *self._term(term))) for added, term in terms)

    def total(self, source: Source) -> str:
        """Over the whole population."""
        return text(self._total(parse(source)))

    def _total(self, tree: Expr) -> Expr:
        flows = {flow.name for flow in self.model.flows}
        if isinstance(tree, Name) and tree.name in flows:
            return Call("sum", (tree, Name(self.dim)))
        if isinstance(tree, Name) and tree.name in self.formulas:
            return tree
        own = set(names_in(tree)) - flows - self.formulas.keys()
        direct = not own.isdisjoint({*self.varied, *self.model.compartments})
        whole = self.inline(tree)
        nested = isinstance(tree, Call) and reads(whole, self.model.compartments)
        if direct and not nested and not getattr(tree, "is_sum", False):
            terms = self._terms(tree)
            if reads(whole, self.varied) or (
                self.mixed and any(self._term(t)[1] for _, t in terms)
            ):
                return parse(_joined((added, self._summed(term)) for added, term in terms))
        return self.risk(tree, False) if isinstance(tree, Name) else mapped(tree, self._total)

    def _summed(self, term: Expr) -> str:
        movers, infection = self._term(term)
        if movers is not None:
            return f"sum({self.rate(term, movers, infection)}, {self.dim})"
        people = self._people()
        return f"sum(({text(self.risk(term, False))})*{people}, {self.dim})/sum({people})"

    def build(self, ageing: bool) -> Model:
        model, dim, compartments = self.model, self.dim, {}
        for name, entry in model.compartments.items():
            value = entry.value
            if isinstance(value, tuple):
                self.parameters[self._new(f"{name}_start")] = {"value": value, "dims": entry.dims}
                value = self.names[f"{name}_start"]
            start = f"{text(parse(value), 2)}*{self._own('share')}"
            compartments[name] = replace(entry, value=start, dims=(*entry.dims, dim))
        flows = []
        for flow in model.flows:
            tree = self.inline(parse(flow.rate))
            exposed = (name for name in self.order if flow.infection and has_factor(tree, name))
            movers = flow.from_ or next(exposed, None)
            flows.append(replace(flow, rate=self.rate(tree, movers, flow.infection)))
        flows += [
            Flow(f"{self._own('ageing')}*{n}", n, n, along=dim) for n in compartments if ageing
        ]
        tables: dict[str, Any] = {
            key: {name: self.equation(source) for name, source in getattr(model, key).items()}
            for key in ("equations", "new_infections")
        }
        totals = {name: self.total(source) for name, source in model.definitions.items()}
        tables["outputs"] = {
            name: output
            if repeats(name, output.value)
            else self._totalled(output, "value", "cumulative")
            for name, output in model.outputs.items()
        }
        if aim := model.objective:
            limits = tuple(self._totalled(each, each.kind) for each in aim.constraints)
            tables["objective"] = replace(
                self._totalled(aim, "running", "terminal"), constraints=limits
            )
        return model.replace(
            name=f"{model.name}-by-{dim}",
            dimensions={**model.dimensions, dim: self.labels},
            compartments=compartments,
            parameters=self.parameters,
            controls=self.controls,
            definitions=totals | self.definitions,
            flows=flows,
            **tables,
        )

    def _totalled(self, entry: Any, *keys: str) -> Any:
        return replace(
            entry, **{k: self.total(s) for k in keys if (s := getattr(entry, k)) is not None}
        )


def _joined(terms: Iterable[tuple[bool, str]]) -> str:
    return " ".join(f"{'+' if added else '-'} {term}" for added, term in terms).removeprefix("+ ")
