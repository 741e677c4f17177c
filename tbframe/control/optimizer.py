"""Minimises a `DiscreteProblem`: an augmented Lagrangian around a quasi-Newton method or the sweep.

Progress is measured by the *gap*: the most that the cost could fall, to first order, if every
control moved to its better bound. It is zero exactly at a stationary plan, bounds the distance to
the optimum of a convex problem, and is free of the units of states, costs and controls.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tbframe.control.discretization import DiscreteProblem
from tbframe.typing import Array, Progress

FEASIBLE = 1e-6
"""The violation allowed, relative to a constraint's bound."""


@dataclass
class Iterate:
    plan: Array
    cost: float
    excess: Array
    merit: float
    slope: Array


class AugmentedLagrangian:
    def __init__(
        self,
        discrete: DiscreteProblem,
        method: str,
        tolerance: float,
        budget: int,
        progress: Progress | None,
    ) -> None:
        self.discrete, self.tolerance, self.budget, self.progress = (
            discrete,
            tolerance,
            budget,
            progress,
        )
        self._method = self._sweep if method == "sweep" else self._quasi_newton
        self.low, self.high = discrete.low, discrete.high
        self.multipliers = np.zeros(sum(discrete.counts))
        self.units = self.penalty = np.ones_like(self.multipliers)
        self.trouble = ""

    def run(self, plan: Array, reference: float, natural: Array) -> None:
        """Leaves `best`, its `optimality`, and in `trouble` why it is not converged, if so.

        `reference` is the cost with no intervention, and `natural` each control's own scale.
        """
        discrete, self.reference, self.natural = self.discrete, reference, natural
        if not discrete.inequalities:
            self.best = self._point(plan)
            self._descend(self.tolerance)
            self.optimality = self.gap(self.best, local=True) / self.size(self.best)
        else:
            excess = discrete.values(plan)[1]
            sizes = [
                abs(inequality.bound) or abs(part).max() or 1.0
                for inequality, part in zip(
                    discrete.inequalities,
                    np.split(excess, np.cumsum(discrete.counts)),
                    strict=False,
                )
            ]
            self.units = np.repeat(sizes, discrete.counts)
            self._constrained(plan)
        if self.best.merit == np.inf:
            self.trouble = (
                "the gradient is not finite, as that of sqrt or log is at 0; smooth the cost, or "
                "give another guess"
            )
        elif self._escaped():
            self.trouble = "the cost falls without limit as a control grows; bound the control"
        elif not self.trouble and not self.optimality <= self.tolerance:
            self.trouble = (
                f"the search stalled with an optimality residual of {self.optimality:.2g}"
            )
            if self._spent():
                self.trouble = self._limit_reached()

    def _limit_reached(self) -> str:
        return f"the iteration limit was reached; raise max_iterations from {self.budget:,}"

    def _constrained(self, plan: Array) -> None:
        discrete = self.discrete
        self.penalty = np.zeros_like(self.multipliers)
        self.best = self._point(plan)
        scale = max(abs(self.best.cost), self.gap(self.best), self._nudge(1.0)) or 1.0
        # A cap is one constraint, however many times it is held at.
        self.penalty = 10 * scale / self.units**2 / np.repeat(discrete.counts, discrete.counts)
        goal, before, raised = 1e-2, np.inf, 0
        for _ in range(200):
            self.best = self._point(self.best.plan)
            self._descend(goal)
            point = self.best
            if point.merit == np.inf or self._escaped():
                self.optimality = np.nan
                return
            self.multipliers = np.maximum(0, self.multipliers + self.penalty * point.excess)
            violation = max(0, (point.excess / self.units).max())
            slack = abs(self.multipliers * point.excess).sum()
            self.optimality = (self.gap(point, local=True) + slack) / self.size(point)
            if (
                violation <= FEASIBLE
                and self.optimality + 9 * slack / self.size(point) <= self.tolerance
            ):
                return
            if self._spent():
                self.trouble = self._limit_reached()
                return
            if violation > max(0.3 * before, FEASIBLE):
                self.penalty, raised = self.penalty * 4, raised + 1
            if raised > 16:
                break
            before, goal = violation, max(0.3 * goal, 0.3 * self.tolerance)
        if violation > FEASIBLE:
            at = np.argmax(point.excess / self.units)
            worst = discrete.inequalities[np.searchsorted(np.cumsum(discrete.counts), at, "right")]
            self.trouble = (
                f"constraint {worst.number + 1} ({worst.kind}) appears infeasible: the nearest "
                f"plan found misses its bound of {worst.bound:g} by {violation:.2%}"
            )

    def _escaped(self) -> bool:
        return bool((abs(self.best.plan) > 1e20 * self.natural)[self.high > self.low].any())

    def _nudge(self, share: float) -> float:
        """How much the cost changes when every control moves inward by a share of its reach."""
        plan = self.best.plan
        step = share * np.where(self.high - plan >= plan - self.low, 0.5, -0.5) * self.reach(plan)
        with np.errstate(all="ignore"):
            change = abs(self.discrete.values(plan + step)[0] - self.best.cost)
        return change if change < np.inf else 0.0

    def _outgrown(self, goal: float) -> bool:
        """Whether a step far past a control's supposed scale pays, in which case it is taken."""
        here, narrow = self.best, self.natural < self.high - self.low
        slope = np.where(
            narrow & np.where(here.slope > 0, here.plan > self.low, here.plan < self.high),
            here.slope,
            0,
        )
        if not slope.any() or self._spent() or here.merit == np.inf:
            return False
        step = -slope / abs(slope).max() * self.reach(here.plan)
        while not self._escaped():
            step = step * 10
            point = self._point(np.clip(here.plan + step, self.low, self.high))
            if not point.merit <= self.best.merit or np.array_equal(point.plan, self.best.plan):
                break
            self.best = point
        return not self._escaped() and self.best.merit < here.merit - goal * abs(here.cost)

    def _descend(self, goal: float) -> None:
        self._method(goal)
        while self._outgrown(goal):
            self._method(goal)
        # A cost that can reach zero is no measure of the gap there.
        short = self.gap(self.best) > goal * abs(self.best.cost)
        self.floor = max(self._nudge(1e-3) if short else 0, 1e-300)

    def _spent(self) -> bool:
        return self.discrete.evaluations > self.budget

    def _point(self, plan: Array) -> Iterate:
        self.discrete.evaluations += 1
        with np.errstate(all="ignore"):
            cost, excess = self.discrete.values(plan)
            pushed = np.maximum(0, self.multipliers + self.penalty * excess)
            held = np.where(
                pushed > 0, excess, -self.multipliers / np.maximum(self.penalty, 1e-300)
            )
            merit = cost + float(held @ (self.multipliers + 0.5 * self.penalty * held))
            slope = self.discrete.slope(pushed)
            if not np.isfinite(merit + slope.sum() + excess.sum()):
                merit = np.inf
        if self.progress:
            self.progress(self.discrete.evaluations, self.budget)
        return Iterate(plan, cost, excess, merit, slope)

    def size(self, point: Iterate) -> float:
        """What the gap is a share of."""
        return max(abs(point.cost), self.floor)

    def reach(self, plan: Array, local: bool = False) -> Array:
        """How far each control might move: its own scale or, if `local`, its present size."""
        reach = self.natural.copy()
        for part in self.discrete.parts:
            if local or reach[part.start] < self.high[part.start] - self.low[part.start]:
                size, span = abs(plan[part]).max(), self.high[part.start] - self.low[part.start]
                reach[part] = min(span, size if local and size else max(size, reach[part.start]))
        return reach

    def gap(self, point: Iterate, local: bool = False) -> float:
        room = np.where(point.slope > 0, point.plan - self.low, self.high - point.plan)
        return float(abs(point.slope) @ np.minimum(room, self.reach(point.plan, local)))

    def _done(self, goal: float) -> bool:
        # Where intervening changes little of the cost, the plan must be found to that little.
        gain = abs(self.reference - self.best.cost) if not self.discrete.inequalities else np.inf
        size = abs(self.best.cost)
        if self._spent() or self.best.merit == np.inf or self._escaped():
            return True
        return self.gap(self.best) <= goal * max(min(size, gain), 1e-4 * size)

    def _quasi_newton(self, goal: float) -> None:
        """Limited-memory BFGS in the controls that no bound holds, projected on to the bounds."""
        memory, fresh = _LimitedMemory(len(self.low)), True
        while not self._done(goal):
            here = self.best
            if not memory.count:
                unit = self.reach(here.plan, local=not fresh)
            free = np.where(here.slope > 0, here.plan > self.low, here.plan < self.high)
            slope = np.where(free, here.slope * unit, 0)
            step, informed = memory.step(slope, free)
            if self._advance(step * unit):
                if (abs(self.best.plan) > 100 * self.natural).any() and not informed:
                    memory.count = -1  # The plan has outgrown its unit.
                memory.add(
                    (self.best.plan - here.plan) / np.maximum(unit, 1e-300),
                    (self.best.slope - here.slope) * unit,
                )
            elif informed or fresh:
                memory.count, fresh = 0, False
            else:
                return

    def _sweep(self, goal: float) -> None:
        """Move toward the minimum of the Hamiltonian, damped by the curvature that it omits."""
        damping = 0.0
        while not self._done(goal):
            here, unit = self.best, np.maximum(self.reach(self.best.plan), 1e-150)
            bend = np.maximum(self.discrete.curvature(here.plan), 0)
            step = -here.slope / np.maximum(
                bend + damping / unit**2, abs(here.slope) / unit + 1e-300
            )
            if not self._advance(np.clip(here.plan + step, self.low, self.high) - here.plan):
                return
            moved = self.best.plan - here.plan
            unexplained = moved @ (self.best.slope - here.slope - bend * moved)
            damping = max(unexplained / np.square(moved / unit).sum(), damping / 10)

    def _advance(self, step: Array) -> bool:
        """Take as much of a step as gives enough of the promised fall. A blow-up gives none."""
        here, share = self.best, 1.0
        while share > 1e-14 and not self._spent():
            plan = np.clip(here.plan + share * step, self.low, self.high)
            promised = float(here.slope @ (plan - here.plan))
            if promised >= 0:
                share /= 4
                continue
            if -promised < 1e-15 * abs(here.merit):
                break
            point = self._point(plan)
            if point.merit <= here.merit + 1e-4 * promised:
                self.best = point
                return True
            # To the lowest point of the parabola through what is known.
            rise = point.merit - here.merit - promised
            share *= min(0.5, max(0.1, -promised / (2 * rise)))
        return False


class _LimitedMemory:
    """Recent steps and the changes in slope that they made, which imply a Hessian.

    SciPy's L-BFGS-B spends longer on a step than a gradient takes, and cannot back away from a
    trial that is not finite.
    """

    SIZE = 12

    def __init__(self, size: int) -> None:
        self.pairs = np.zeros((2, self.SIZE, size))
        self.count = 0

    def add(self, step: Array, change: Array) -> None:
        self.pairs[:, self.count % self.SIZE] = step, change
        self.count += 1

    def step(self, slope: Array, free: Array) -> tuple[Array, bool]:
        """The step to take, and whether any curvature went into it."""
        steps, changes = self.pairs[:, : self.count] * free
        bends = np.einsum("ij,ij->i", steps, changes)
        sizes = np.einsum("ij,ij->i", changes, changes)
        recent = [i % self.SIZE for i in range(self.count - 1, self.count - len(steps) - 1, -1)]
        usable = [i for i in recent if bends[i] > 0 and sizes[i] > 0]
        if not usable:  # Move a typical free control across its range.
            return -slope / (abs(slope).sum() / max(1, np.count_nonzero(free)) or 1), False
        step, weights = -slope, {}
        for i in usable:
            weights[i] = steps[i] @ step / bends[i]
            step -= weights[i] * changes[i]
        step *= bends[usable[0]] / sizes[usable[0]]
        for i in reversed(usable):
            step += (weights[i] - changes[i] @ step / bends[i]) * steps[i]
        return step, True
