"""The conformance kit: what any model should satisfy, for a plugin's own tests."""

from __future__ import annotations

import contextlib
import copy
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import xarray as xr

from tbframe.analysis.autonomous import AutonomousSystem, flows_alone
from tbframe.analysis.disease_free import cured
from tbframe.analysis.layout import fixed_layout, movements
from tbframe.analysis.reproduction import disease_free_state, r0
from tbframe.compiler.derivatives import forward
from tbframe.compiler.lowering import lower_model
from tbframe.errors import InputError, TbframeError, TbframeWarning, listing, suggest
from tbframe.model.file import from_toml
from tbframe.model.model import Model
from tbframe.model.structure import structure
from tbframe.model.variants import renamed, reordered
from tbframe.plugin.verification import verify
from tbframe.solve.simulation import simulate
from tbframe.typing import Array

POINTS = 32


class ConformanceError(TbframeError, AssertionError):
    """A model fails some checks of the kit."""


def check_conformance(model: Model, *, skip: Sequence[str] = ()) -> None:
    """Test a model for common mistakes, as a plugin's own tests should.

    Parameters
    ----------
    model : Model
        The model, from `load_model` or `Model`.
    skip : list of str, optional
        Checks that the model breaks on purpose, from ``"runs"``, ``"conservation"``,
        ``"draining"``, ``"derivatives"``, ``"round trip"``, ``"renaming"``, ``"reordering"`` and
        ``"claims"``.

    Raises
    ------
    AssertionError
        It lists each way in which the model fails, and is also a `TbframeError`.

    Notes
    -----
    The checks are made at seeded times, states and controls. Those of conservation, draining and
    derivatives are about the flows. The others include the events.

    Examples
    --------
    >>> import tbframe as tb
    >>> tb.check_conformance(tb.load_model("rohaeti2015"), skip=["claims"])
    """
    kit = _Kit(model)
    checks: dict[str, Callable[[], Iterator[str]]] = {
        "runs": kit.runs,
        "conservation": kit.conservation,
        "draining": kit.draining,
        "derivatives": kit.derivatives,
        "round trip": kit.round_trip,
        "renaming": kit.renaming,
        "reordering": kit.reordering,
        "claims": kit.claims,
    }
    for name in skip:
        if name not in checks:
            raise InputError(f"skip: unknown check {name!r}. {suggest(name, checks)}")
    faults = []
    for name in (name for name in checks if name not in skip):
        try:
            with np.errstate(all="ignore"):
                faults += [f"{name}: {fault}" for fault in checks[name]()]
        except (TbframeError, TbframeWarning) as error:
            faults.append(f"{name}: {error}")
    if faults:
        raise ConformanceError("\n  ".join([f"{model.name} does not conform:", *faults]))


class _Kit:
    """Checks are made at seeded times, states and controls."""

    def __init__(self, model: Model) -> None:
        self.model, self.random = model, np.random.default_rng(0)

    @cached_property
    def times(self) -> np.ndarray:
        start, end = self.model.time.start, self.model.time.end
        return np.sort(self.random.uniform(start, start + 1 if end is None else end, POINTS))

    @cached_property
    def ode(self) -> AutonomousSystem:
        controls = {
            name: xr.DataArray(
                self.random.uniform(max(c.min, c.default - 1), min(c.max, c.default + 1), POINTS),
                dims="_point",
            )
            for name, c in self.model.controls.items()
        }
        ode = AutonomousSystem(flows_alone(self.model), None, None, controls, self.model.time.start)
        self.x = (abs(ode.start()).mean() or 1) * self.random.uniform(0.2, 2, (POINTS, ode.size))
        ode.time = self.times
        return ode

    def runs(self) -> Iterator[str]:
        with warnings.catch_warnings(record=True, action="always", category=TbframeWarning) as told:
            simulate(self.model, times=[*self.times, self.model.time.end or self.times[-1] + 1])
        yield from (str(each.message) for each in told or () if each.category is TbframeWarning)

    def conservation(self) -> Iterator[str]:
        """Births and deaths are the modeller's affair, but infection only moves people."""
        ode, model = self.ode, self.ode.model
        if not ode.infected.any() or ode.infected.all():
            return
        derived = structure(model)
        if derived.implicit:  # Infection then adds to the compartments that are stated.
            return
        # Bacteria and counts are not people, and multiply as they please.
        people = movements(ode).mask(frozenset().union(*derived.populations))
        growth, noise = ode.rates(self.x) @ people, 1e-10 * ode.gross_rates(self.x) @ people
        healthy = cured(ode, fixed_layout(copy.copy(ode), self.x), self.x)
        if (growth > ode.rates(healthy) @ people + noise).any():
            yield "the population grows faster with infection than without: a flow creates people"
        system = lower_model(model, frozenset(model.parameters))
        g, count = system.graph, ode.size
        rates = list(itertools.compress(system.rhs, people))
        roots = [g.total(rates), g.total(itertools.compress(system.infections, people))]
        roots += g.magnitudes(roots[:1])
        # A death rate may share a value with infection, but does not need both kinds of people.
        x = np.tile(self.random.uniform(0.1, 0.9, (len(system.rhs), 1)), 4)
        x[:count] *= np.where(ode.infected[:, None], [1, 2, 1, 2], [1, 1, 2, 2])
        values = self.random.uniform(0.1, 0.9, len(system.defaults))
        leaking = []
        for name in (*model.parameters, *model.controls):
            seeds = dict.fromkeys(system.nodes(name), g.one)
            nodes = [*forward(g, roots[:2], seeds), roots[2]]
            total, new, size = (
                each + np.zeros(4)
                for each in g.evaluate(nodes, {"p": values, "t": self.times[-1:], "x": x})
            )
            leaking += [name] * bool(min(abs(new[0]), abs(total @ [1, -1, -1, 1])) > 1e-9 * size[0])
            if model.equations:  # Among so many people, constant births do not count.
                crowd = {"p": values, "t": self.times[-1:], "x": 1e9 * x[:, :1]}
                *slopes, size = np.hstack(g.evaluate([*forward(g, rates, seeds), roots[2]], crowd))
                if min(slopes) < -1e-6 * abs(np.array(slopes)).max() and sum(slopes) > 1e-12 * size:
                    yield f"{name} adds more people to one compartment than it takes from another"
        if leaking:
            yield f"{listing(leaking)} acts on infection and also changes the total population"

    def draining(self) -> Iterator[str]:
        ode, moves = self.ode, self.ode.system.movements()
        for row in np.flatnonzero(~ode.signed):
            x = self.x * (np.arange(ode.size) != row)
            leaving = [index for index, move in enumerate(moves) if move[1] == row]
            flows = ode.values("flows", lambda: [move[3] for move in moves], x)[:, leaving]
            if (flows > 0).any() or (
                ode.rates(x)[:, row] < -1e-12 * ode.gross_rates(x)[:, row]
            ).any():
                yield f"people still leave {ode.labels[row]} when it is empty"

    def derivatives(self) -> Iterator[str]:
        ode = self.ode
        step = 1e-6 * self.x * self.random.normal(size=self.x.shape)
        exact = np.einsum("pij,pj->pi", ode.jacobian(self.x), step)
        differences = (ode.rates(self.x + step) - ode.rates(self.x - step)) / 2
        wrong = ~(abs(exact - differences) <= 1e-4 * abs(exact) + 1e-12 * ode.gross_rates(self.x))
        # One point in the sample may straddle a kink.
        if (rows := wrong.sum(axis=0) > 1).any():
            yield f"finite differences disagree for {listing(np.array(ode.labels)[rows])}"

    def round_trip(self) -> Iterator[str]:
        if from_toml(self.model.to_toml(), "its own text").to_dict() != self.model.to_dict():
            yield "the model changes when it is written as TOML and read back"

    def renaming(self) -> Iterator[str]:
        """To names that say nothing, and that sort the other way."""
        old = sorted(self.model._axes.keys() - {"t"}, reverse=True)
        stem = "x" * max(map(len, [*old, *self.model.dimensions]))
        names = {name: f"{stem[:150]}{number:04}" for number, name in enumerate(old)}
        return self._differences(renamed(self.model, names), names)

    def reordering(self) -> Iterator[str]:
        return self._differences(reordered(self.model), {})

    def _differences(self, other: Model, names: Mapping[str, str]) -> Iterator[str]:
        found = self._answers(other, names)
        for what, ours in self.answers.items():
            theirs = found.get(what, np.nan)
            noise = 1e-7 * np.nanmax(abs(ours), initial=0)
            if not np.allclose(ours, theirs, 1e-5, noise, equal_nan=True):
                yield f"{what} changes"

    @cached_property
    def answers(self) -> dict[str, Array]:
        return self._answers(self.model, {})

    def _answers(self, model: Model, names: Mapping[str, str]) -> dict[str, Array]:
        """Under the original names. What the model does not have is left out."""
        found: dict[str, Array] = {}
        with warnings.catch_warnings(action="ignore", category=TbframeWarning):
            run = simulate(model, times=self.times, rtol=1e-10)
            for name in (*self.model.compartments, *self.model.outputs):
                found[f"the run of {name}"] = run[names.get(name, name)].values
            with contextlib.suppress(InputError):
                found["R0"] = r0(model, time=model.time.start).values
                state = disease_free_state(model, time=model.time.start)
                for name in self.model.compartments:
                    found[f"the disease-free {name}"] = state[names.get(name, name)].values
        return found

    def claims(self) -> Iterator[str]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*for the flows alone", TbframeWarning)
            found = verify(self.model)
        for index in np.flatnonzero(~found["as_declared"].values):
            yield ": ".join(
                found[key].values[index] for key in ("statement", "verdict", "explanation")
            )
