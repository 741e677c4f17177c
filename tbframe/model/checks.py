"""Checks across a model's entries: names, references, cycles and shapes."""

from __future__ import annotations

import graphlib
from collections.abc import Collection, Iterator

from tbframe.errors import ModelError, suggest
from tbframe.model import events, schema
from tbframe.model.dimensions import Dims, Shapes, axes, joined
from tbframe.model.entries import Compartment, Event, Flow, Parameter, Source, Value, sources
from tbframe.model.expressions import Name, names_in, parse
from tbframe.model.schema import MAX_DIMS, at
from tbframe.model.tables import ModelTables

MAX_STATES = 20_000
RESERVED = frozenset({"t", "time", "status", "objective"})
# Results hold these beside a model's compartments, outputs, controls and dimensions.
RESULT_NAMES = frozenset(
    {
        *("converged", "parameter", "estimate", "chain", "draw"),
        *("equilibrium", "stable", "disease_free", "eigenvalue_real", "eigenvalue_imag"),
    }
)


def check(model: ModelTables) -> tuple[tuple[str, ...], dict[str, Dims]]:
    """Raise a `ModelError`, or return the names in order of dependency and the axes of each."""
    _check_structure(model)
    places = _places(model)
    formulas = named_formulas(model)
    _check_references(model, places)
    order = _ordered(formulas, places)

    shapes = Shapes(model.dimensions)
    for name in (*model.compartments, *model.parameters, *model.controls):
        with at(places[name]):
            shapes.of[name] = _declared(shapes, model, name)
    shapes.of |= {flow.name: flow_dims(model, flow) for flow in _moves(model) if flow.name}
    # A cumulative output may feed what it integrates, so shapes settle over a few passes.
    totals = {n: o.cumulative for n, o in model.outputs.items() if o.cumulative is not None}
    inferred = {name: formulas[name][0] for name in order if name not in shapes.of} | totals
    shapes.of |= dict.fromkeys(totals, ())
    counted = shapes.terms
    for _ in range(len(totals) + 2):
        before, shapes.terms, fault = dict(shapes.of), counted, None
        for name, source in inferred.items():
            try:
                with at(places[name]):
                    shapes.of[name] = shapes.infer(parse(source))
            except ModelError as error:
                fault = fault or error
                shapes.of.setdefault(name, ())
        if shapes.of == before:
            break
    if fault:
        raise fault
    _check_shapes(shapes, model)
    return order, shapes.of


def dims_of(model: ModelTables, source: object, place: str) -> Dims:
    """Check an expression that a caller gives in the model's names, and return its dimensions."""
    with at(place):
        tree = parse(schema.source(source))
        for name in names_in(tree):
            if name not in model._axes:
                raise ModelError(f"unknown name {name!r}. {suggest(name, model._axes)}")
        shapes = Shapes(model.dimensions)
        shapes.of |= model._axes
        return shapes.infer(tree)


def named_formulas(model: ModelTables) -> dict[str, tuple[Source, ...]]:
    """What each computed name is computed from. A cumulative output is a state, so is not here."""
    named = {name: tuple(sources(p.values or p.value)) for name, p in model.parameters.items()}
    named |= {name: (source,) for name, source in model.definitions.items()}
    named |= {flow.name: (flow.rate,) for flow in model.flows if flow.name}
    for name, output in model.outputs.items():
        if output.value is not None and not repeats(name, output.value):
            named[name] = (output.value,)
    return named


def repeats(name: str, source: Source | None) -> bool:
    """Whether an output such as N = "N" only reports something that has that name already."""
    return source is not None and parse(source) == Name(name)


def _moves(model: ModelTables) -> list[Flow]:
    return [*model.flows, *(event.flow for event in model.events if event.flow)]


def _check_event_targets(model: ModelTables) -> None:
    if len(model.events) > events.MAX_EVENTS:
        raise ModelError(
            f"events: there are {len(model.events):,}, past the limit of {events.MAX_EVENTS:,}. "
            "Use 'every' for those that repeat."
        )
    known = [*model.compartments, *model.parameters]
    for number, event in enumerate(model.events, 1):
        for name in event.set or ():
            if name in model.outputs and name not in known:
                hint = "To count what an event moves, name it and use that in a cumulative output."
            elif name in model.parameters and model.parameters[name].times:
                hint = "It is a series; multiply it by a parameter that the event sets."
            elif name in known:
                continue
            else:
                hint = f"It is no compartment or parameter. {suggest(name, known)}"
            raise ModelError(f"{events.event_label(number, event)}: cannot set {name!r}. {hint}")


def _check_structure(model: ModelTables) -> None:
    if not model.compartments:
        raise ModelError("compartments: a model needs at least one")
    if model.flows and (model.equations or model.new_infections):
        raise ModelError("give either flows, or equations and new_infections, but not both")
    ends = [("infected", name) for name in model.infected]
    ends += [(f"equations.{name}", name) for name in model.equations]
    for number, flow in enumerate(model.flows, 1):
        ends += [(f"flows[{number}]", end) for end in (flow.from_, flow.to) if end]
    for number, event in enumerate(model.events, 1):
        ends += [(events.event_label(number, event), end) for end in (event.from_, event.to) if end]
    _check_event_targets(model)
    for place, name in ends:
        if name not in model.compartments:
            raise ModelError(
                f"{place}: there is no compartment {name!r}. {suggest(name, model.compartments)}"
            )
    if len(set(model.infected)) < len(model.infected):
        raise ModelError("infected: a compartment is listed twice")
    for name in model.infected:
        if (role := model.compartments[name].role) in ("susceptible", "recovered", "counter"):
            raise ModelError(f"compartments.{name}: it is infected, so its role is not {role!r}")
    for name in model.new_infections:
        if name not in model.infected:
            raise ModelError(f"new_infections.{name}: {name!r} is not listed in 'infected'")
    if not (model.flows or model.equations or model.events):
        raise ModelError("the model has neither flows nor equations, so nothing would change")
    for name in model.compartments if model.equations else ():
        if name not in model.equations:
            raise ModelError(f"equations: {name} has none; write {name} = 0 if it is constant")


def _places(model: ModelTables) -> dict[str, str]:
    """Where each name is declared."""
    declared = [
        (name, f"{table}.{name}")
        for table in ("compartments", "parameters", "controls", "definitions", "dimensions")
        for name in getattr(model, table)
    ]
    declared += [(f.name, f"flows[{n}]") for n, f in enumerate(model.flows, 1) if f.name]
    declared += [(e.name, f"events[{n}]") for n, e in enumerate(model.events, 1) if e.name]
    declared += [(n, f"outputs.{n}") for n, o in model.outputs.items() if not repeats(n, o.value)]
    in_results = {*model.compartments, *model.controls, *model.outputs, *model.dimensions}
    places: dict[str, str] = {}
    for name, place in declared:
        if name in RESERVED or (name in RESULT_NAMES and name in in_results):
            raise ModelError(f"{place}: the name {name!r} is reserved; choose another")
        if name in places:
            raise ModelError(f"{place}: the name {name!r} is already used by {places[name]}")
        places[name] = place
    return places


def _dynamic(model: ModelTables) -> Iterator[tuple[str, Source]]:
    """The expressions that may read anything, each with its place."""
    for table in ("definitions", "equations", "new_infections"):
        yield from ((f"{table}.{name}", source) for name, source in getattr(model, table).items())
    yield from ((f"flows[{n}]: rate", flow.rate) for n, flow in enumerate(model.flows, 1))
    yield from ((f"outputs.{name}", output.expression) for name, output in model.outputs.items())
    yield from events.expressions(model)
    yield from _costs(model)


def _costs(model: ModelTables) -> Iterator[tuple[str, Source]]:
    if model.objective:
        for part in ("running", "terminal"):
            if (source := getattr(model.objective, part)) is not None:
                yield f"objective.{part}", source
        for number, constraint in enumerate(model.objective.constraints, 1):
            yield f"objective.constraints[{number}]", constraint.expression


def _check_references(model: ModelTables, places: dict[str, str]) -> None:
    known = dict.fromkeys([*(name for name in places if name not in model.dimensions), "t"])

    def reads(place: str, value: Value | None, allowed: Collection[str]) -> None:
        for source in sources(value):
            for name in names_in(parse(source)) if isinstance(source, str) else ():
                if name not in known:
                    raise ModelError(f"{place}: unknown name {name!r}. {suggest(name, known)}")
                if name not in allowed:
                    raise ModelError(
                        f"{place}: only parameters may be used here, and {name!r} is not one. "
                        "What changes during a run belongs under definitions."
                    )

    for name, compartment in model.compartments.items():
        reads(places[name], compartment.value, model.parameters)
    for name, parameter in model.parameters.items():
        reads(places[name], parameter.values or parameter.value, model.parameters)
    for number, event in enumerate(model.events, 1):
        for key in ("at", "every", "until"):
            reads(f"events[{number}]: {key}", getattr(event, key), model.parameters)
    named, integrals = {e.name: e for e in model.events if e.name}, _integrals(model)
    for place, source in _dynamic(model):
        reads(place, source, known)
        for name in named.keys() & names_in(parse(source)) if named else ():
            if place not in integrals or not named[name].flow:
                raise ModelError(
                    f"{place}: {name!r} is an event. Its name stands for the amount that it moves, "
                    "and only in a cumulative output, a running cost or an integral constraint."
                )


def _integrals(model: ModelTables) -> set[str]:
    """The places of the expressions that are integrated over time."""
    limits = enumerate(model.objective.constraints if model.objective else (), 1)
    return {
        "objective.running",
        *(f"outputs.{name}" for name in model.states),
        *(f"objective.constraints[{n}]" for n, each in limits if each.kind == "integral"),
    }


def _ordered(formulas: dict[str, tuple[Source, ...]], places: dict[str, str]) -> tuple[str, ...]:
    needs = {
        name: [n for s in many if isinstance(s, str) for n in names_in(parse(s)) if n in formulas]
        for name, many in formulas.items()
    }
    try:
        return tuple(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise ModelError(f"{places[cycle[0]]}: circular definition: {' -> '.join(cycle)}") from None


def _declared(shapes: Shapes, model: ModelTables, name: str) -> Dims:
    entry = model.compartments.get(name) or model.parameters.get(name) or model.controls[name]
    shapes.known(entry.dims)
    most = 2 if name in model.parameters else 1
    if len(entry.dims) > MAX_DIMS or any(entry.dims.count(dim) > most for dim in entry.dims):
        raise ModelError(
            f"'dims' holds at most {MAX_DIMS} names, and only a parameter may hold one twice"
        )
    shapes.count(entry.dims, len(getattr(entry, "times", ())) or 1)
    return axes(entry.dims)


def _check_value(shapes: Shapes, entry: Compartment | Parameter) -> None:
    for value in getattr(entry, "values", ()) or (entry.value,):
        assert value is not None
        shapes.check_nesting(value, entry.dims)
        wanted = () if isinstance(value, tuple) else axes(entry.dims)
        for source in sources(value):
            if isinstance(source, str):
                shapes.fits(shapes.infer(parse(source)), wanted, "the entry")


def flow_dims(model: ModelTables, flow: Flow) -> Dims:
    ends = [model.compartments[end].dims for end in (flow.from_, flow.to) if end]
    return joined(model.dimensions, *ends)


def _check_flow(shapes: Shapes, model: ModelTables, flow: Flow) -> None:
    dims = flow_dims(model, flow)
    shapes.known([*flow.pool, *([flow.along] if flow.along else [])])
    source, target = (set(shapes.of[end] if end else dims) for end in (flow.from_, flow.to))
    if source ^ target != set(flow.pool):
        ends = [f"{end} {shapes.describe(shapes.of[end])}" for end in (flow.from_, flow.to) if end]
        raise ModelError(
            f"mismatched dimensions between {' and '.join(ends)}. Give both ends the same dims, "
            "or list under 'pool' exactly those that only one end has."
        )
    if flow.along and not (flow.from_ and flow.to and flow.along in source & target):
        raise ModelError(f"a flow along {flow.along} needs a 'from' and a 'to' with that dimension")
    rate = shapes.infer(parse(flow.rate))
    shapes.fits(rate, dims, "the flow")
    if missing := set(flow.pool) - set(rate):
        raise ModelError(f"the rate must say how many move for each label of {min(missing)}")


def _check_event(shapes: Shapes, model: ModelTables, event: Event) -> None:
    """A time or a condition that differs between labels acts on each label by itself."""
    timing = (event.at, event.every, event.until, event.when)
    own = joined(model.dimensions, *(shapes.infer(parse(x)) for x in timing if x is not None))
    if flow := event.flow:
        _check_flow(shapes, model, flow)
        shapes.fits(own, flow_dims(model, flow), "what it moves")
    for name, source in (event.set or {}).items():
        for dims in (own, shapes.infer(parse(source))):
            shapes.fits(dims, shapes.of[name], name)


def _check_shapes(shapes: Shapes, model: ModelTables) -> None:
    for table in ("compartments", "parameters"):
        for name, entry in getattr(model, table).items():
            with at(f"{table}.{name}"):
                _check_value(shapes, entry)
    for number, flow in enumerate(model.flows, 1):
        with at(f"flows[{number}]"):
            _check_flow(shapes, model, flow)
    for number, event in enumerate(model.events, 1):
        with at(f"events[{number}]"):
            _check_event(shapes, model, event)
    for table in ("equations", "new_infections"):
        for name, source in getattr(model, table).items():
            with at(f"{table}.{name}"):
                shapes.fits(shapes.infer(parse(source)), shapes.of[name], name)
    for place, source in _costs(model):
        with at(place):
            dims = shapes.infer(parse(source))
            if "constraints" not in place:
                shapes.fits(dims, (), "a cost")
    states = sum(shapes.size(shapes.of[name]) for name in model.states)
    if states > MAX_STATES:
        raise ModelError(f"the model has {states:,} states, past the limit of {MAX_STATES:,}")
