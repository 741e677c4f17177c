"""`stratify`: a model split along a new dimension, as its author would have written it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tbframe.errors import ModelError, listing, suggest, warn
from tbframe.model import schema
from tbframe.model.checks import repeats
from tbframe.model.elements import whole_name
from tbframe.model.entries import Flow, Source, Value, sources
from tbframe.model.events import event_label
from tbframe.model.expressions import Chain, names_in, normal, parse
from tbframe.model.model import Model
from tbframe.model.networks import reached
from tbframe.model.printing import text
from tbframe.model.stratified_events import Events
from tbframe.model.stratified_flows import Flows
from tbframe.model.stratified_rates import Rates
from tbframe.model.stratified_totals import Totals
from tbframe.model.structure import PEOPLE
from tbframe.model.terms import tree_of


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
        The parameters that differ between strata, each with a value for every stratum. A key such
        as ``"k[child]"`` sets one stratum, and the others keep the model's value.
    controls : list of str, optional
        The controls that may differ between strata.

    Returns
    -------
    Model
        The stratified model. Its definitions, outputs and costs are totals over the strata.

    Notes
    -----
    Each rate becomes the people of one stratum times their risk. The risk depends on the whole
    population or, with `mixing`, on the people whom the stratum meets. In outputs, costs and
    births, a term that is proportional to people is computed for each stratum and then summed. A
    model of equations becomes one of flows. Print the new model to see its equations.

    An event's amount is split as a rate is, and its condition reads the whole population.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> aged = tb.stratify(model, dimension="age", labels=["child", "adult"], shares=[0.3, 0.7])
    >>> tb.simulate(aged)["I"].dims
    ('time', 'age')
    """
    with schema.at("stratify"):
        strata = _Strata(model, schema.name(dimension), schema.labels(labels))
        count = len(strata.labels)
        shares = _shares(np.full(count, 1 / count) if shares is None else shares, "shares")
        usual = shares if ageing is None else np.eye(count)[0]
        newborn = _shares(usual if births is None else births, "births")
        strata.declare("share", shares, "share of the initial values")
        strata.declare("births", newborn, "share of births")
        if mixing is not None:
            strata.declare("mixing", mixing, "contacts of each row with each column", 2)
        if ageing is not None:
            strata.declare("ageing", ageing, "rate of moving to the next stratum")
        if not isinstance(parameters := parameters or {}, Mapping):
            raise ModelError("parameters maps each name to its value in every stratum")
        elements = {key: value for key, value in parameters.items() if "[" in str(key)}
        wholes = {key: value for key, value in parameters.items() if key not in elements}
        in_part = {normal(whole_name(key)).strip() for key in elements}
        strata.vary(wholes, in_part, schema.names(controls))
        contacts = _numbers(mixing, count)
        groups = _groups(contacts)
        if isolated := ageing is None and not groups.all():
            strata.isolate(groups, inherits=births is None)
        made = strata.build()
        made = made.with_values(parameters=elements) if elements else made
    alike = (
        strata.rates.uneven <= set(model.controls)
        and ageing is None
        and np.allclose(newborn, shares)
    )
    alike = alike and np.ptp(contacts.sum(axis=1)) < 1e-12
    if not (alike or (isolated and groups.sum() == count)):
        strata.doubt_leavers()
    if not alike:
        strata.doubt_own_gains()
    if (assumed := strata.rates.assumed) and not alike:
        taken = listing(f"{name} as {strata.rates.derived.kinds[name]}" for name in sorted(assumed))
        warn(
            f"stratify: the answer depends on what some compartments of {model.name} hold, which "
            f"its structure leaves open. It takes {taken}. To settle that, give each a role: "
            "'people', 'counter' (such as the dead), 'reservoir' or 'vector'."
        )
    for doubt in sorted(strata.rates.doubts):
        warn(f"stratify: {doubt}")
    return made


def _shares(values: Any, place: str) -> Any:
    items = schema.items(values)
    if not all(isinstance(x, int | float) and x >= 0 for x in items) or abs(sum(items) - 1) > 1e-6:
        raise ModelError(f"{place} must be numbers of at least 0 that sum to 1, not {items!r:.60}")
    return [item / sum(items) for item in items]


def _numbers(mixing: ArrayLike | None, count: int) -> Any:
    """The contact matrix. One with expressions is taken to be uneven, and to join all strata."""
    try:
        return np.broadcast_to(np.asarray(1 if mixing is None else mixing, float), (count, count))
    except (TypeError, ValueError):
        return 1 + np.tri(count)


def _even(values: Any) -> bool:
    """Whether a parameter has the same value in every stratum."""
    try:
        table = np.asarray(values, float)
    except (TypeError, ValueError):
        return False
    return bool(table.ndim == 0 or (table == table[..., :1]).all())


def _groups(contacts: Any) -> Any:
    """For each pair of strata, whether any chain of contacts joins them."""
    reach = (contacts + contacts.T > 0) | np.eye(len(contacts), dtype=bool)
    for _ in range(len(contacts).bit_length()):
        reach = reach @ reach
    return reach


def _with(entry: Any, key: str, source: Source) -> Any:
    return replace(entry, **{key: source})


class _Strata:
    def __init__(self, model: Model, dim: str, labels: tuple[str, ...]) -> None:
        if dim in model.dimensions:
            raise ModelError(f"{model.name} has the dimension {dim!r} already")
        self.model, self.dim, self.labels = model, dim, labels
        self.rates = Rates(model, dim)
        self.totals, self.algebra = Totals(self.rates), self.rates.algebra
        self.flows = Flows(self.totals)
        self.events = Events(self.flows)
        self.parameters: dict[str, Any] = {
            name: replace(
                entry, value=self._explicit(entry.value), values=self._explicit(entry.values)
            )
            for name, entry in model.parameters.items()
        }
        self.controls = dict(model.controls)

    def _explicit(self, value: Value | None) -> Any:
        """With each sum naming its dimensions, so that it does not take in the new one."""
        if isinstance(value, tuple):
            return tuple(map(self._explicit, value))
        changed = isinstance(value, str) and self.algebra.parse(value) != parse(value)
        return text(self.algebra.parse(value)) if changed and isinstance(value, str) else value

    def declare(self, role: str, values: Any, words: str, axes: int = 1) -> None:
        entry = {"value": values, "dims": [self.dim] * axes, "min": 0, "description": words}
        self.parameters[self.rates.declare(role)] = entry

    def isolate(self, groups: Any, inherits: bool) -> None:
        """A caller who joins the strata later, or sets their births, makes them one population."""
        self.declare("joined", 1.0 * groups, "1 where contacts join two strata", 2)
        names = {role: name.name for role, name in self.rates.own.items()}
        group = "where((sum({mixing}*(1 - {joined})) == 0)*mix({joined}, {share}), {joined}, 1)"
        group = group.format(**names)
        self.declare("group", group, "1 where two strata are one population", 2)
        if inherits:
            self.parameters[names["births"]]["value"] = names["share"]
            kin = "where(sum(abs({births} - {share})) > 1e-12, 1, {0})"
            kin = kin.format(self.rates.own["group"].name, **names)
            self.declare("kin", kin, "1 where two strata share their births", 2)

    def vary(
        self, parameters: Mapping[str, Any], in_part: set[str], controls: Sequence[str]
    ) -> None:
        """`in_part` names the parameters of which some elements are set afterwards."""
        model, names = self.model, [*parameters, *sorted(in_part)]
        for given, known in ((names, model.parameters), (controls, model.controls)):
            for name in (name for name in given if name not in known):
                raise ModelError(f"unknown name {name!r}. {suggest(name, known)}")
        for name in controls:
            self.controls[name] = replace(
                model.controls[name], dims=(*model.controls[name].dims, self.dim)
            )
        self.rates.given = {*names, *controls}
        uneven = {name for name, values in parameters.items() if not _even(values)}
        followers = self._followers(parameters.keys())
        varied = self.rates.varied = reached(self.rates.given, followers)
        self.rates.uneven = reached(uneven | in_part | set(controls), followers)
        for name in (name for name in model._order if name in model.parameters):
            entry = model.parameters[name]
            dims = (*entry.dims, self.dim)
            if name in parameters:
                self.parameters[name] = vars(entry) | {"dims": dims, "value": parameters[name]}
                for stale in ("times", "values", "source", "assumed"):
                    del self.parameters[name][stale]
            elif name in varied:
                entry = self.parameters[name]
                value, values = self._repeated(entry.value), map(self._repeated, entry.values)
                self.parameters[name] = replace(entry, dims=dims, value=value, values=(*values,))

    def _followers(self, replaced: Collection[str]) -> dict[str, list[str]]:
        """For each name, the parameters that are computed from it, or that an event sets by it."""
        pairs = [
            (read, name)
            for name, entry in self.model.parameters.items()
            if name not in replaced
            for formula in sources(entry.values or entry.value)
            for read in names_in(parse(formula))
        ]
        found: dict[str, list[str]] = {}
        for read, name in (*pairs, *self.events.dependencies()):
            found.setdefault(read, []).append(name)
        return found

    def _repeated(self, value: Value | None, listed: bool = False) -> Any:
        """With each item of a list given once for every stratum."""
        if isinstance(value, tuple):
            return tuple(self._repeated(item, True) for item in value)
        return (value,) * len(self.labels) if listed else value

    def build(self) -> Model:
        model, dim, rates = self.model, self.dim, self.rates
        compartments = {}
        for name, entry in model.compartments.items():
            value = self._explicit(entry.value)
            if isinstance(value, tuple):
                if any(rates.varied.intersection(names_in(parse(each))) for each in sources(value)):
                    raise ModelError(
                        f"compartments.{name}: its list of values reads a parameter that differs "
                        "between strata. Give it one expression, over parameters with its dims."
                    )
                listed, value = value, rates.name(f"{name}_start")
                self.parameters[value] = {"value": listed, "dims": entry.dims}
            # In a product, a parameter may be a prevalence. Alone, it is a number of people.
            for term in self.algebra.terms(parse(value), lambda _: False):
                if len(term.factors) == 1 and 0 < term.number <= 1:
                    rates.doubt_counts(set(names_in(term.factors[0].tree)))
            start = f"{text(parse(value), 2)}*{rates.own['share'].name}"
            compartments[name] = replace(entry, value=start, dims=(*entry.dims, dim))
        flows = []
        for number, flow in enumerate(rates.derived.flows, 1):
            with schema.at(
                f"flows[{number}]" if model.flows else f"equations.{flow.to or flow.from_}"
            ):
                flows.append(replace(flow, rate=text(self.flows.rate(flow))))
        flows += self._ageing() if "ageing" in rates.own else []
        tables: dict[str, Any] = {"outputs": {}, "events": []}
        for number, event in enumerate(model.events, 1):
            with schema.at(event_label(number, event)):
                tables["events"].append(self.events.event(event))
        for name, output in model.outputs.items():
            with schema.at(f"outputs.{name}"):
                same = repeats(name, output.value)
                if same and name in model.definitions:
                    self.totals.output(model.definitions[name])
                source = output.expression if same else self.totals.output(output.expression)
                tables["outputs"][name] = _with(
                    output, "value" if output.cumulative is None else "cumulative", source
                )
        if aim := model.objective:
            with schema.at("objective"):
                costs = {
                    k: self.totals.cost(s)
                    for k in ("running", "terminal")
                    if (s := getattr(aim, k)) is not None
                }
                limits = tuple(
                    _with(each, each.kind, self.totals.limit(each)) for each in aim.constraints
                )
            tables["objective"] = replace(aim, constraints=limits, **costs)
        return model.replace(
            name=f"{model.name}-by-{dim}",
            dimensions={**model.dimensions, dim: self.labels},
            compartments=compartments,
            parameters=self.parameters,
            controls=self.controls,
            definitions=self._definitions(),
            flows=flows,
            equations={},
            new_infections={},
            **tables,
        )

    def _definitions(self) -> dict[str, Source]:
        """As totals, for a caller's own expressions. One that has no total is left out."""
        found, doubts = {}, (set(self.rates.assumed), set(self.rates.doubts))
        for name, source in self.model.definitions.items():
            try:
                found[name] = self.totals.output(source)
            except ModelError:
                continue
        self.rates.assumed, self.rates.doubts = doubts
        return found | self.rates.definitions

    def doubt_own_gains(self) -> None:
        derived = self.rates.derived
        self.rates.doubts |= self.flows.doubts
        self.flows.doubt_moves_at_the_birth_rate()
        for rate in derived.net_rates:
            self.rates.doubts.add(
                f"the birth rate {rate} is a difference, and its two parts are read apart. If it "
                "is one rate, make it a parameter, or state the model as flows."
            )
        for name in (name for name in derived.born_or_spared if derived.kinds[name] == PEOPLE):
            taken = derived.born_or_spared[name]
            self.rates.doubts.add(
                f"{name} gains in proportion to itself, which may be births or a smaller loss, and "
                f"is taken as {taken}. To say which, state the model as flows."
            )

    def doubt_leavers(self) -> None:
        """Those who leave a model with no N may be the dead, or the recovered whom it omits."""
        derived, names = self.rates.derived, self.rates.unsized
        exits = [
            (flow.from_, self.algebra.split(term)[0])
            for flow in derived.flows
            if flow.from_ in names and not flow.to
            for whole in derived.terms(flow)
            for term in self.algebra.terms(tree_of([whole]), lambda part: isinstance(part, Chain))
        ]
        usual = {rate for name, rate in exits if name not in derived.infected}
        lost = {name for name, rate in exits if rate not in usual}
        if lost and names.isdisjoint(derived.implicit):
            self.rates.doubts.add(
                f"incidence divides by no sum, so those who mix are {listing(sorted(names))}. "
                f"People who leave {listing(sorted(lost))} for no compartment are taken as dead. "
                "Send them to one: with role = 'people' if they still mix, or else 'counter'."
            )

    def _ageing(self) -> list[Flow]:
        rates, derived = self.rates, self.rates.derived
        if rates.unstated:
            raise ModelError(
                "ageing needs all people in compartments, and this model has some as "
                f"{text(rates.unstated[0])}"
            )
        ageing = [name for name, kind in derived.kinds.items() if kind == PEOPLE]
        rates.assumed |= derived.undecided
        rates.people()
        if self.model.equations:
            moves = Counter(
                (flow.to, self.algebra.split(term)[0])
                for flow in derived.flows
                if flow.from_ and flow.to and flow.to not in derived.infected
                for term in derived.terms(flow)
            )
            for (target, _), count in moves.items():
                if count > 1 and target not in derived.breeding:
                    rates.doubts.add(
                        f"people move into {target} from several compartments at one rate, and "
                        "keep their age. If those are deaths and births, state the model as flows."
                    )
        return [Flow(f"{rates.own['ageing'].name}*{n}", n, n, along=self.dim) for n in ageing]
