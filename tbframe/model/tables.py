"""What a model holds. The checks and the printers read this, and `Model` builds on them."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

from tbframe.model.dimensions import Dims, shape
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


class ModelTables:
    name: str
    description: str
    citation: str
    infected: tuple[str, ...]
    time: Time
    dimensions: Mapping[str, tuple[str, ...]]
    compartments: Mapping[str, Compartment]
    parameters: Mapping[str, Parameter]
    controls: Mapping[str, Control]
    definitions: Mapping[str, Source]
    equations: Mapping[str, Source]
    new_infections: Mapping[str, Source]
    outputs: Mapping[str, Output]
    flows: tuple[Flow, ...]
    events: tuple[Event, ...]
    objective: Objective | None
    _order: tuple[str, ...]
    _axes: Mapping[str, Dims]

    @property
    def states(self) -> tuple[str, ...]:
        """What is integrated: the compartments, then the cumulative outputs."""
        totals = (name for name, output in self.outputs.items() if output.cumulative is not None)
        return (*self.compartments, *totals)

    def dims(self, name: str) -> Dims:
        """The dimensions of anything named in the model.

        Parameters
        ----------
        name : str
            A compartment, parameter, control, definition, output or named flow.

        Returns
        -------
        tuple of str
            Their names. That of a matrix's columns ends in a prime, as in ``age'``.
        """
        return () if "[" in name else self._axes[name]

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape of anything named in the model.

        Parameters
        ----------
        name : str
            A compartment, parameter, control, definition, output or named flow.

        Returns
        -------
        tuple of int
            The number of labels in each of its `dims`.
        """
        return shape(self.dimensions, dims) if (dims := self.dims(name)) else ()


def element_labels(model: ModelTables, name: str) -> list[str]:
    """ "S" alone, or "S[0-4]", "S[5-14]" and so on in the order of the flat arrays."""
    labels = [model.dimensions[dim.rstrip("'")] for dim in model.dims(name)]
    return [f"{name}[{', '.join(row)}]" if row else name for row in itertools.product(*labels)]


def set_parameters(model: ModelTables) -> list[str]:
    """Those that events set. A run carries them after its states."""
    changed = {name for event in model.events for name in event.set or ()}
    return [name for name in model.parameters if name in changed]


def state_labels(model: ModelTables) -> list[str]:
    names = (*model.states, *set_parameters(model))
    return [label for name in names for label in element_labels(model, name)]
