"""The disease-free state: where the initial population goes once its infected are cured."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from tbframe.analysis.autonomous import AutonomousSystem
from tbframe.analysis.layout import Layout, Mask
from tbframe.analysis.settling import attractor
from tbframe.analysis.trouble import EMPTY, UNSETTLED, Codes
from tbframe.model.networks import Homes
from tbframe.typing import Array

FAR = (60, 120)
"""A population that keeps growing or shrinking is looked at after so many doublings or halvings."""


class DiseaseFree(NamedTuple):
    """A population that has no rest is in `state` at its settled shares and its initial size."""

    state: Array
    trouble: Codes
    growth: Array
    """The rate at which each run's fastest population grows, or shrinks. Zero at rest."""
    far: Array
    """Over (FAR, runs, rows): the state long afterwards, where there is growth."""
    rest: Array
    """The state once those who shrink are gone, if others stay at rest. Otherwise NaN."""


def cured(ode: AutonomousSystem, layout: Layout, start: Array, otherwise: bool = False) -> Array:
    """The infected made susceptible, and shared by size where they have several homes.

    Where the model does not decide that, `otherwise` takes another reading than the usual one.
    """
    moves, x = layout.movements, start * ~layout.infected * ~layout.reservoirs
    doubtful, risks = moves.mask(moves.structure.shed_or_moved), np.zeros(start.shape)
    if any(homes.second for homes in layout.homes):
        level = abs(start).mean(axis=1, keepdims=True) * np.where(layout.infected, 1e-9, 1)
        risks = ode.slopes("transmission", ode.system.infections, level)[:, layout.infected].sum(
            axis=1
        )
    for homes, rows in layout.homes.items():
        shares = _shares(layout, homes, abs(start), risks, otherwise)
        for row in rows:
            if not (otherwise and doubtful[row]):
                x += start[:, row, None] * shares
            elif not homes.first and layout.susceptible.any():
                x += start[:, row, None] * layout.susceptible / layout.susceptible.sum()
    return x


def _shares(
    layout: Layout, homes: Homes[int], sizes: Array, risks: Array, otherwise: bool
) -> Array:
    """Over (runs, rows): where these infected go."""
    first, second, rivals = map(layout.movements.marked, (homes.first, homes.second, homes.rivals))
    # The cured are as good as susceptible if they run more risk, as beside the vaccinated. The
    # margin keeps a derivative at equal risks on one side.
    most = np.where(first, risks, -np.inf).max(axis=1, keepdims=True)
    unprotected, uneven = (
        second & (risks > (0.999 if homes.remote else 1.001) * most),
        1 + np.arange(sizes.shape[1]),
    )
    shared = sizes * (unprotected | (first & (not homes.remote)))
    choices = [shared, sizes * first, sizes * second, 1.0 * unprotected, 1.0 * first]
    if otherwise:
        choices = [sizes * rivals * uneven**2, sizes * first, sizes * unprotected, first * uneven]
    weights = choices.pop()
    for choice in reversed(choices):
        weights = np.where(choice.any(axis=1, keepdims=True), choice, weights)
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


def disease_free(ode: AutonomousSystem, layout: Layout, start: Array) -> DiseaseFree:
    """From a start that is free of disease already."""
    x, trouble = attractor(ode, start, ~layout.infected & ~layout.idle)
    rest = np.where(trouble[:, None] == 0, x, np.nan)
    found = DiseaseFree(x, trouble, np.zeros(len(x)), np.zeros((len(FAR), *x.shape)), rest)
    if not layout.susceptible.any():  # They are implicit, so all that is stated may be empty.
        trouble[trouble == EMPTY] = 0
    restless = np.isin(trouble, (UNSETTLED, EMPTY))
    for rows in layout.strata:
        restless |= abs(x[:, rows]).sum(axis=1) < 1e-9 * abs(start[:, rows]).sum(axis=1)
    if (runs := np.flatnonzero(restless)).size:
        again = _by_shares(ode.take(runs), layout, start[runs])
        good = again.trouble == 0
        x[runs[good]], trouble[runs[good]] = again.state[good], 0
        found.growth[runs[good]] = again.growth[good]
        found.far[:, runs] = again.far
    return found


def _by_shares(ode: AutonomousSystem, layout: Layout, start: Array) -> DiseaseFree:
    """Each population by itself. One that has no rest is followed until its shares settle."""
    well = ~layout.infected & ~layout.final
    spread = np.random.default_rng(0).uniform(0.5, 1.5, ode.size)
    slopes = ode.jacobian(abs(start).mean(axis=1, keepdims=True) * spread * well)
    groups = layout.populations((slopes != 0).any(axis=0) & well & well[:, None])
    x, trouble = start.copy(), np.zeros(len(start), np.int8)
    growth = np.zeros((len(groups), len(x)))
    for rows, rate in zip(groups, growth, strict=True):
        rest, codes = attractor(ode, start, rows)
        x[:, rows] = rest[:, rows]
        if not layout.susceptible[rows].any():
            codes[codes == EMPTY] = 0
        if (runs := np.flatnonzero(np.isin(codes, (UNSETTLED, EMPTY)))).size:
            shares = _Shares.of_rows(ode.take(runs), rows)
            seeded = np.where(start[runs][:, rows].any(axis=1, keepdims=True), start[runs], rows)
            rest, codes[runs] = attractor(shares, seeded, rows)
            x[np.ix_(runs, rows)], rate[runs] = rest[:, rows], shares.growth(rest)
            codes[runs[rate[runs] == 0]] = UNSETTLED
        trouble = np.maximum(trouble, codes)
    fastest = abs(growth).max(axis=0)
    far = np.tile(x, (len(FAR), 1, 1))
    for rows, rate in zip(groups, growth, strict=True):
        if (runs := np.flatnonzero((rate != 0) & (trouble == 0))).size:
            shares = _Shares.of_rows(ode.take(runs), rows)
            for doublings, state in zip(FAR, far, strict=True):
                factor = np.where(rows, 2 ** (doublings * rate[runs] / fastest[runs])[:, None], 1)
                rest, codes = attractor(shares, x[runs] * factor, rows)
                state[np.ix_(runs, rows)] = rest[:, rows]
                trouble[runs[(codes != 0) | (shares.growth(rest) * rate[runs] <= 0)]] = UNSETTLED
    return DiseaseFree(x, trouble, growth[abs(growth).argmax(axis=0), np.arange(len(x))], far, x)


class _Shares(AutonomousSystem):
    """The rates with the growth of one population taken out, so that only its shares change."""

    rows: Mask

    @classmethod
    def of_rows(cls, ode: AutonomousSystem, rows: Mask) -> _Shares:
        shares = object.__new__(cls)
        vars(shares).update(vars(ode), rows=rows)
        return shares

    def _per_head(self, rates: Array, x: Array) -> Array:
        return rates[:, self.rows].sum(axis=1) / x[:, self.rows].sum(axis=1)

    def growth(self, x: Array) -> Array:
        return self._per_head(super().rates(x), x)

    def rates(self, x: Array) -> Array:
        rates = super().rates(x)
        return rates - self._per_head(rates, x)[:, None] * x * self.rows

    def gross_rates(self, x: Array) -> Array:
        sizes = super().gross_rates(x)
        return sizes + self._per_head(sizes, x)[:, None] * abs(x) * self.rows

    def jacobian(self, x: Array, columns: Any = slice(None)) -> Array:
        slopes, growth = super().jacobian(x, columns), self.growth(x)[:, None, None]
        shares = (x * self.rows / x[:, self.rows].sum(axis=1, keepdims=True))[..., None]
        total = slopes[:, self.rows].sum(axis=1, keepdims=True) - growth * self.rows[columns]
        return slopes - growth * np.diag(self.rows)[:, columns] - shares * total
