"""The immutable `Model`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import tomli_w
from numpy.typing import ArrayLike

from tbframe.errors import ModelError, suggest
from tbframe.model import checks, printing, schema
from tbframe.model.changes import changed_tables
from tbframe.model.entries import (
    Compartment,
    Control,
    Event,
    Flow,
    Objective,
    Output,
    Parameter,
    Source,
    Time,
)
from tbframe.model.events import in_model_time
from tbframe.model.series import as_series
from tbframe.model.tables import ModelTables

FORMAT = 1
Entry = Mapping[str, object]
"""One entry of a model file, such as {"value": 0.5, "min": 0}."""
_TABLES: dict[str, Any] = {
    "dimensions": schema.labels,
    "compartments": partial(schema.record, Compartment),
    "parameters": partial(schema.record, Parameter),
    "controls": partial(schema.record, Control),
    "definitions": schema.source,
    "equations": schema.source,
    "new_infections": schema.source,
    "outputs": partial(schema.record, Output),
}
KEYS = (
    "name",
    "description",
    "citation",
    "infected",
    "time",
    *_TABLES,
    "flows",
    "events",
    "objective",
)


class Model(ModelTables):
    """A compartmental model: its compartments, the flows between them, and their values.

    The arguments are the tables of the model file, key for key, and each becomes an attribute. A
    model is checked when it is made and cannot be changed afterwards. `replace` and `with_values`
    make new ones.

    Parameters
    ----------
    name : str, default "model"
        The name that results and messages show.
    description : str, optional
        What the model is.
    citation : str, optional
        Where it was published.
    infected : list of str, optional
        The compartments that hold infected people. R0 needs them.
    time : mapping, optional
        ``start``, ``end``, ``unit`` and ``origin``, which is the year or date at the start.
    dimensions : mapping, optional
        The labels of each dimension, such as age groups.
    compartments : mapping
        Each compartment's initial value, or a mapping with ``value`` and perhaps ``dims``,
        ``min`` and ``role``.
    parameters : mapping, optional
        A number or an expression for each, or a mapping with ``value``, ``min``, ``max`` and
        ``dims``, or a time series: ``times`` and ``values``, or a pandas `Series`.
    controls : mapping, optional
        The interventions, each a mapping with ``default``, ``min`` and ``max``, which are 0, 0 and
        1 unless given.
    definitions : mapping, optional
        Named expressions, such as the total population.
    flows : list of mapping, optional
        Each has a ``rate`` in people per unit of time, and ``from``, ``to`` or both. ``infection``
        marks new infections.
    events : list of mapping, optional
        Sudden changes. Each has ``at``, perhaps with ``every`` and ``until``, or else ``when``. It
        moves an ``amount`` of people with ``from`` and ``to``, or has values to ``set``.
    equations : mapping, optional
        In place of `flows`: the right-hand side of each compartment's differential equation.
    new_infections : mapping, optional
        With `equations`: the term for new infections in each infected compartment.
    outputs : mapping, optional
        Expressions to report. ``{"cumulative": rate}`` is integrated from the start.
    objective : mapping, optional
        The ``running`` and ``terminal`` costs and the ``constraints`` of an optimal control
        problem.
    format : int, default 1
        The version of the model file's format.
    **unknown
        Any other key is an error, which suggests the nearest known one.

    Raises
    ------
    ModelError
        If the model is wrongly stated. The message names the entry.

    Examples
    --------
    >>> import tbframe as tb
    >>> sis = tb.Model(
    ...     "sis",
    ...     infected=["I"],
    ...     time={"end": 20},
    ...     compartments={"S": 990, "I": 10},
    ...     parameters={"beta": 1.5, "gamma": 0.5},
    ...     flows=[
    ...         {"from": "S", "to": "I", "rate": "beta*S*I/(S + I)", "infection": True},
    ...         {"from": "I", "to": "S", "rate": "gamma*I"},
    ...     ],
    ... )
    >>> print(sis)
    dS/dt = gamma*I - beta*S*I/(S + I)
    dI/dt = beta*S*I/(S + I) - gamma*I
    >>> round(float(tb.r0(sis.with_values(parameters={"beta": 2}))), 6)
    4.0
    """

    def __init__(
        self,
        name: str = "model",
        *,
        description: str = "",
        citation: str = "",
        infected: Sequence[str] = (),
        time: Entry | Time | None = None,
        dimensions: Mapping[str, Sequence[str | int]] | None = None,
        compartments: Mapping[str, ArrayLike | Entry | Compartment] | None = None,
        parameters: Mapping[str, ArrayLike | Entry | Parameter] | None = None,
        controls: Mapping[str, Entry | Control] | None = None,
        definitions: Mapping[str, Source] | None = None,
        flows: Sequence[Entry | Flow] = (),
        events: Sequence[Entry | Event] = (),
        equations: Mapping[str, Source] | None = None,
        new_infections: Mapping[str, Source] | None = None,
        outputs: Mapping[str, Source | Entry | Output] | None = None,
        objective: Entry | Objective | None = None,
        format: int = FORMAT,
        **unknown: object,
    ) -> None:
        given, fields = locals(), self.__dict__
        if type(format) is not int or format != FORMAT:
            raise ModelError(
                f"format: this tbframe reads model format {FORMAT}, not {format!r}; upgrade it"
            )
        for key in unknown:
            raise ModelError(f"unknown key {key!r}. {suggest(key, (*KEYS, 'format'))}")
        for key in ("name", "description", "citation"):
            with schema.at(key):
                fields[key] = schema.text(given[key])
        with schema.at("infected"):
            fields["infected"] = schema.names(infected)
        with schema.at("time"):
            fields["time"] = schema.record(Time, {} if time is None else time)

        def parameter(raw: object) -> Parameter:
            return schema.record(Parameter, as_series(raw, fields["time"]))

        for key, read in (_TABLES | {"parameters": parameter}).items():
            raw = {} if given[key] is None else given[key]
            fields[key] = MappingProxyType(schema.table(raw, read, key))
        fields["flows"] = schema.listed(flows, Flow, "flows")
        dated = partial(in_model_time, time=fields["time"])
        fields["events"] = schema.listed(events, Event, "events", dated)
        with schema.at("objective"):
            fields["objective"] = None if objective is None else schema.record(Objective, objective)
        fields["_order"], fields["_axes"] = checks.check(self)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Model is immutable; use replace() or with_values()")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def replace(self, **tables: object) -> Model:
        """A new model in which whole tables are replaced.

        Parameters
        ----------
        **tables
            Any arguments of `Model`. Each takes the place of the whole table of that name.

        Returns
        -------
        Model
            The new model, checked afresh.
        """
        arguments: dict[str, Any] = {key: getattr(self, key) for key in KEYS} | tables
        return Model(**arguments)

    def with_values(
        self,
        *,
        parameters: Mapping[str, ArrayLike | Entry] | None = None,
        initial: Mapping[str, ArrayLike | Entry] | None = None,
    ) -> Model:
        """A new model with other values, and the same ranges, units and descriptions.

        Parameters
        ----------
        parameters : mapping, optional
            A number, an expression or a time series for each parameter to change. A key such as
            ``"k[child]"`` changes one element.
        initial : mapping, optional
            A number or an expression for each compartment to change.

        Returns
        -------
        Model
            The new model, checked afresh.
        """
        return self.replace(**changed_tables(self, parameters or {}, initial or {}))

    def to_dict(self) -> dict[str, Any]:
        """The model as plain dictionaries and lists.

        Returns
        -------
        dict
            Such that ``Model(**model.to_dict()) == model``.
        """
        tables = {key: schema.plain(getattr(self, key)) for key in KEYS}
        return {"format": FORMAT} | {key: value for key, value in tables.items() if value}

    def to_toml(self) -> str:
        """The model as a model file.

        Returns
        -------
        str
            The file's text.
        """
        return self._text

    @cached_property
    def _text(self) -> str:
        return tomli_w.dumps(self.to_dict())

    def to_text(self) -> str:
        """The differential equations and the definitions, as plain text.

        Returns
        -------
        str
            One equation on each line.
        """
        return printing.as_text(self)

    def to_latex(self) -> str:
        """The differential equations and the definitions, as LaTeX.

        Returns
        -------
        str
            An ``aligned`` block, for use in maths mode.
        """
        return printing.as_latex(self)

    def _repr_latex_(self) -> str:
        return f"$${self.to_latex()}$$"

    def __str__(self) -> str:
        return self.to_text()

    def __repr__(self) -> str:
        return f"<tbframe.Model {self.name!r}: {', '.join(self.compartments)}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._text == other._text

    def __hash__(self) -> int:
        return hash(self._text)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Model, **self.to_dict()), ()
