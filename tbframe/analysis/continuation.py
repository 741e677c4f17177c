"""`bifurcation`: branches of equilibria over one parameter, by pseudo-arclength continuation."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from tbframe.analysis.equilibrium_search import equation_scales
from tbframe.analysis.layout import fixed_layout
from tbframe.analysis.reproduction import reproduction
from tbframe.analysis.stability import eigenvalues, find_equilibria, jacobians, verdict, with_sinks
from tbframe.analysis.threshold import ParameterScan
from tbframe.compiler.sensitivities import along_states
from tbframe.errors import InputError, warn
from tbframe.model.model import Model
from tbframe.results.builder import ResultBuilder, variable_attrs
from tbframe.results.kinds import Kind
from tbframe.typing import Array, Values

SEEDS = (0.03, 0.27, 0.52, 0.74, 0.98)
"""Where along the range branches are looked for."""
STRIDE = 0.015
"""The longest step, as a share of the range."""


def bifurcation(
    model: Model,
    *,
    parameter: str,
    bounds: tuple[float, float] | None = None,
    parameters: Values = None,
    initial: Values = None,
    controls: Values = None,
    time: float | None = None,
) -> xr.Dataset:
    """Follow the equilibria as one parameter changes, for a bifurcation diagram.

    Parameters
    ----------
    model : Model
        The model, from `load_model` or `Model`.
    parameter : str
        The parameter or control to vary.
    bounds : (float, float), optional
        Its range. By default, from a twentieth of its `threshold` to twice that.
    parameters : mapping or Dataset, optional
        Parameter values by name, in place of the model's own, or a fit. One set, not a batch.
    initial : mapping or Dataset, optional
        Initial values of compartments by name, in place of the model's own.
    controls : mapping or Dataset, optional
        Values of controls by name, or a plan from `optimize_control`. The others stay at their
        defaults.
    time : float, optional
        The time at which to hold rates that vary in time. Required if any does.

    Returns
    -------
    xarray.Dataset
        Over ``point``: the parameter, the compartments, ``branch``, ``stable``, ``disease_free``,
        ``fold`` and ``r0``. ``threshold`` is the value at which R0 is 1, and ``direction`` says
        whether the bifurcation there is ``"forward"`` or ``"backward"``.

    Notes
    -----
    Branches are followed by pseudo-arclength continuation. The direction comes from the centre
    manifold theorem.

    References
    ----------
    * Castillo-Chavez and Song (2004), Mathematical Biosciences and Engineering 1, 361-404.

    Examples
    --------
    >>> import tbframe as tb
    >>> tb.bifurcation(tb.load_model("rohaeti2015"), parameter="beta")["direction"].item()
    'forward'
    """
    values = {"parameters": parameters, "initial": initial, "controls": controls, "state": None}
    scan = ParameterScan(model, parameter, values, time)
    span = None if bounds is None else scan.bounds(bounds)
    # With infection from outside there is no R0, but there are still equilibria to follow.
    crossings = (
        [] if span and np.isnan(scan.r0(np.linspace(*span, 9))).all() else scan.crossings(span)
    )
    if span is None:
        if not crossings or not crossings[0]:
            raise InputError(f"R0 does not pass 1 as {scan.name} varies; give the bounds to draw")
        low, high = sorted((0.05 * crossings[0], 2 * crossings[0]))
        span = max(low, scan.entry.min), min(high, scan.entry.max)
    with np.errstate(all="ignore"):
        continuation = _Continuation(scan, *span)
        branches = continuation.branches()
        direction = continuation.direction(crossings[0]) if crossings else "none"
    if not branches:
        raise InputError(f"{model.name} has no isolated equilibrium in that range to follow")
    table = np.concatenate(branches)
    x, settings, fold = table[:, :-2], table[:, -2], table[:, -1] != 0
    points = scan.at(settings)
    slopes = jacobians(points, continuation.layout, x)
    stable = np.array([verdict(eigenvalues(j, continuation.conserved)) == "stable" for j in slopes])

    stated = scan.stated
    result = ResultBuilder(
        stated.inputs, Kind.BIFURCATION, stated.settings | {"parameter": scan.name}
    )
    result.coords[scan.name] = xr.Variable("point", settings, variable_attrs(model, scan.name))
    stated.add_compartments(result, ("point",), with_sinks(points, x, points.start()))
    for name, column in {
        "branch": np.repeat(np.arange(len(branches)), list(map(len, branches))),
        "stable": stable & ~fold,
        "disease_free": ~x[:, scan.ode.infected].any(axis=1),
        "fold": fold,
        "r0": scan.r0(settings),
    }.items():
        result.add(name, ("point",), column, {})
    result.add("threshold", (), np.array(crossings[0] if crossings else np.nan), {})
    result.add("direction", (), np.array(direction, object), {})
    return result.build()


class _Continuation:
    """A point z is the scaled log of each occupied compartment, then the share of the range."""

    LOG = 12.0

    def __init__(self, scan: ParameterScan, low: float, high: float) -> None:
        self.scan, self.low, self.high = scan, low, high
        spread = scan.at([self.value(share) for share in SEEDS])
        self.layout = fixed_layout(spread, spread.start())
        scan.ode.idle = spread.idle
        self.conserved = spread.conserved(spread.start()[2] * ~spread.idle)

    def value(self, share: float) -> float:
        low, high = self.low, self.high
        return low * (high / low) ** share if 0 < 100 * low < high else low + share * (high - low)

    def branches(self) -> list[Array]:
        """Each has a row for each point: the compartments, the parameter, and 1 at a fold."""
        traced: list[tuple[Any, Array]] = []
        found = []
        for share in SEEDS:
            ode = self.scan.at([self.value(share)])
            _, states, continuum = find_equilibria(ode, self.layout, ode.start()[0], None)
            for x in states[~np.array(continuum, bool)]:
                self.face, self.signed = ((x != 0) | ode.signed) & ~ode.idle, ode.signed
                self.unit = np.where(ode.signed, 0.01 * abs(ode.start()).sum() or 1, 1e-40)[
                    self.face
                ]
                z = np.append(np.arcsinh(x[self.face] / self.unit) / self.LOG, share)
                if any((f == self.face).all() and self._passes(path, z) for f, path in traced):
                    continue
                first = self._tangent(z, np.eye(len(z))[-1])
                points = [*reversed(list(self._follow(z, -first))), (z, False)]
                if not (len(points) > 9 and abs(points[0][0] - z).max() < STRIDE):  # Not a loop.
                    points += self._follow(z, first)
                traced.append((self.face, np.array([point for point, _ in points])))
                found.append(np.array([[*self._state(p), self.value(p[-1]), f] for p, f in points]))
        return found

    def _passes(self, path: Array, z: Array) -> bool:
        level = np.eye(len(z))[-1]
        for at in np.flatnonzero((path[:-1, -1] - z[-1]) * (path[1:, -1] - z[-1]) <= 0):
            (a, b), ahead = path[at : at + 2], z[-1] - path[at, -1]
            other = self._correct(a + (b - a) * (ahead and ahead / (b[-1] - a[-1])), level)
            if other is not None and abs(other - z).max() < 1e-6:
                return True
        return False

    def _state(self, z: Array) -> Array:
        x = np.zeros(len(self.face))
        x[self.face] = self.unit * np.sinh(self.LOG * z[:-1])
        return x

    def _system(self, z: Array) -> tuple[Array, Array]:
        x, face = np.tile(self._state(z), (3, 1)), self.face
        ode = self.scan.at([self.value(z[-1] + shift) for shift in (0, 1e-6, -1e-6)])
        misses = np.hstack(
            [ode.rates(x)[:, face], (x - ode.start() * ~ode.idle) @ self.conserved.T]
        )
        slopes = np.vstack([ode.jacobian(x, face)[0, face], self.conserved[:, face]])
        unit = self.unit * np.cosh(self.LOG * z[:-1])
        sizes = equation_scales(ode.gross_rates(x)[:1, face], slopes[None], unit[None])[0]
        slopes = np.column_stack([self.LOG * slopes * unit, (misses[1] - misses[2]) / 2e-6])
        return misses[0] / sizes, slopes / sizes[:, None]

    def _tangent(self, z: Array, previous: Array) -> Array:
        slopes = np.nan_to_num(self._system(z)[1])
        tangent = np.linalg.svd(np.vstack([slopes, np.zeros(len(z))]))[2][-1]
        return tangent if tangent @ previous >= 0 else -tangent

    def _correct(self, z: Array, across: Array) -> Array | None:
        """The point of the branch on the plane through z."""
        for _ in range(10):
            misses, slopes = self._system(z)
            if not np.isfinite(slopes).all() or not np.isfinite(misses).all():
                return None
            if abs(misses).max(initial=0) < 1e-12:
                return z
            z = z - np.linalg.lstsq(np.vstack([slopes, across]), np.append(misses, 0))[0]
        return None

    def _follow(self, z: Array, tangent: Array) -> Iterator[tuple[Array, bool]]:
        """Points up to an end of the range, to where a compartment empties, or round a loop."""
        origin, peak, step = z, z[:-1], STRIDE
        unsigned, level = ~self.signed[self.face], np.eye(len(z))[-1]
        for count in range(5000):
            # The length is measured in the coordinate that changes most, whatever their number.
            guess = z + step * tangent / max(abs(tangent[-1]), abs(tangent).max() / 3)
            leaving = not 0 <= guess[-1] <= 1
            if leaving:
                guess = z + (guess - z) * (round(guess[-1]) - z[-1]) / (guess[-1] - z[-1])
            new = self._correct(guess, level if leaving else tangent)
            turned = tangent if new is None else self._tangent(new, tangent)
            if new is None or turned @ tangent < 0.98 or not -1e-12 <= new[-1] <= 1 + 1e-12:
                if (step := step / 2) > 1e-9:
                    continue
                if 1e-6 < z[-1] < 1 - 1e-6:
                    warn(f"a branch could not be followed past {self.value(z[-1]):.6g}")
                return
            if tangent[-1] * turned[-1] < 0 and max(abs(tangent[-1]), abs(turned[-1])) > 1e-8:
                yield self._fold(z, new, tangent), True
            z, tangent, step, peak = (
                new,
                turned,
                min(1.5 * step, STRIDE),
                np.maximum(peak, new[:-1]),
            )
            z[-1] = np.clip(z[-1], 0, 1)
            yield z, False
            # A branch meets another where a compartment empties as the parameter comes to a stop.
            fall = (self.LOG * (peak - z[:-1]))[unsigned].max(initial=0)
            emptied = fall > 16 and (abs(tangent[-1]) < 1e-5 or fall > 45)
            escaped = (self.LOG * (z - origin)[:-1] > 35).any()
            looped = count > 20 and abs(z - origin).max() < step and tangent @ (origin - z) > 0
            if leaving or emptied or escaped or looped:
                return
        warn(f"a branch was left after 5,000 steps, at {self.value(z[-1]):.6g}")

    def _fold(self, before: Array, after: Array, tangent: Array) -> Array:
        for _ in range(25):
            if (middle := self._correct((before + after) / 2, tangent)) is None:
                break
            if self._tangent(middle, tangent)[-1] * tangent[-1] > 0:
                before = middle
            else:
                after = middle
        return before

    def direction(self, value: float) -> str:
        """By the sign of the coefficient a of Castillo-Chavez and Song (2004)."""
        from scipy.linalg import eig

        ode = self.scan.at([value])
        found = reproduction(ode)
        if found.growth[0]:
            raise InputError(
                f"without infection the population of {ode.model.name} keeps growing or shrinking, "
                "so it has no equilibria to follow. State the model in shares of the population."
            )
        x = found.state
        here, sick = jacobians(ode, self.layout, x)[0], ode.infected
        # The infected alone decide the null vectors, so that their units do not matter.
        values, left, right = eig(here[np.ix_(sick, sick)], left=True)
        nearest, *others = np.argsort(abs(values))
        if others and abs(values[others[0]]) < 1e-10 * abs(values).max():
            return "degenerate"
        w, v = np.zeros((2, ode.size))
        w[sick], v[sick] = (abs(vectors[:, nearest]) for vectors in (right, left))
        # The others move with them, so that they stay at rest and every total is kept.
        new = ode.slopes("transmission", ode.system.infections, x)[0]
        pace = abs(np.diagonal(here - new)).max()
        rows = np.vstack([here[~sick], pace * self.conserved])
        w[~sick], _, rank, _ = np.linalg.lstsq(rows[:, ~sick], -rows @ w, rcond=1e-13)
        sizes = abs(rows) @ abs(w) + pace * abs(w[~sick]).max(initial=0)
        if rank < np.sum(~sick) or (abs(rows @ w) > 1e-6 * sizes).any():
            return "degenerate"

        # Rounding must not pass for a move, least of all in a stratum where nobody is.
        w[self.layout.vacant(x)[0] | (~sick & (abs(w) < 1e-9 * abs(w[~sick]).max(initial=0)))] = 0

        def curvature() -> list[int]:
            second = along_states(ode.system, along_states(ode.system, ode.rhs))
            return second + ode.system.graph.magnitudes(second)

        bends, sizes = ode.along("curvature", curvature, x, w[None])[0, :, 0].reshape(2, -1)[
            :, sick
        ]
        if not abs(v[sick] @ bends) > 1e-9 * (v[sick] @ sizes):
            return "degenerate"
        return "backward" if v[sick] @ bends > 0 else "forward"
