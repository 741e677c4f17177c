"""One optimisation from start to finish: the grid, the search and the check."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tbframe.control import costs
from tbframe.control.discretization import DiscreteProblem
from tbframe.control.optimizer import FEASIBLE, AugmentedLagrangian
from tbframe.control.scaling import natural_scales
from tbframe.errors import InputError, SolverError, warn
from tbframe.results.status import BAD_INPUT, NOT_FINITE
from tbframe.solve.diagnostics import Diagnostic, warn_of_batch
from tbframe.solve.integration import Solution
from tbframe.solve.limits import check_memory
from tbframe.solve.problem import Problem
from tbframe.typing import Array, Progress

PATH_STEPS = 500
"""A cap is held at the end of every step, and there are at least this many."""
BETWEEN_STEPS = 1e-3
"""How far a cap may be exceeded between steps, relative to its bound, before they are halved."""


@dataclass(frozen=True)
class Options:
    active: list[str]
    method: str
    tolerance: float
    max_iterations: int
    edges: Array


@dataclass
class ControlSolution:
    values: dict[str, Any]
    trouble: str = ""
    status: int = 0


class ControlOptimization:
    def __init__(self, steady: Problem, idle: Problem, options: Options, start: Array) -> None:
        """`steady` has the values as stated, and `idle` has a plan of no intervention too."""
        self.steady, self.inputs, self.model = steady, steady.inputs, steady.model
        self.options, self.start = options, start
        self.objective = aim = costs.objective_of(self.model)
        self.costed = costs.with_costs(idle, aim)
        self.names = [*self.model.controls, *self.model.compartments, *self.model.outputs]
        self.terms = costs.terms_of(aim.running), costs.terms_of(aim.terminal)
        self.reporting = idle.extended(self.terms[0], (*self.terms[1], *self.names))
        columns = len(self.reporting.system.outputs)
        check_memory(32 * idle.runs * len(options.edges) * columns, "the result")
        if any(map(self.costed.moves_a_switch, options.active)):
            raise InputError(
                "a control sets the time of a switch, as in t < u; make it a rate instead"
            )
        self._doubt_caps()

    def _doubt_caps(self) -> None:
        """A cap sees the state that an event leaves, and not that from which it takes."""
        system, g = self.costed.system, self.costed.system.graph
        controls = {node for name in self.options.active for node in system.nodes(name)}
        used = controls.intersection(
            g.reachable(n for each in system.triggers for n in each.values)
        )
        for cap in (each.path for each in self.objective.constraints if each.path is not None):
            reads = set(g.reachable(system.nodes(cap)))
            if reads & used and not reads.isdisjoint(system.states):
                warn(
                    f"the constraint on {cap} is held after each event, so it does not limit what "
                    "the event moves. For that, put the limit in the amount, as in min(u*S, 150)."
                )

    def solve_each(self, progress: Progress | None) -> list[ControlSolution]:
        outcomes = []
        for run in range(self.inputs.runs):
            try:
                outcomes.append(self.solve(run, None))
            except (InputError, SolverError) as error:
                status = BAD_INPUT if isinstance(error, InputError) else NOT_FINITE
                outcomes.append(
                    ControlSolution({"converged": False, "iterations": 0}, str(error), status)
                )
            if progress:
                progress(run + 1, self.inputs.runs)
        diagnostics = {}
        for kind, failed in (("failed", True), ("unconverged", False)):
            if hit := [i for i, o in enumerate(outcomes) if o.trouble and bool(o.status) == failed]:
                diagnostics[kind] = Diagnostic(len(hit), hit[0], outcomes[hit[0]].trouble)
        warn_of_batch(diagnostics, self.model.name, self.inputs.sizes)
        return outcomes

    def solve(self, run: int, progress: Progress | None) -> ControlSolution:
        problem, reporting = self.costed.single(run), self.reporting.single(run)
        try:
            baseline = self._report(reporting)[0]
        except SolverError as error:
            warn(f"with no intervention the run fails, so the baseline is NaN: {error}")
            baseline = {"objective": np.nan}
        self.scales = natural_scales(
            self.steady.single(run), self.options.active, self.options.edges
        )
        discrete, search, check = self._optimize(problem, baseline["objective"], progress)
        plan = search.best.plan
        for name, part in zip(self.options.active, discrete.parts, strict=True):
            reporting.assign(name, plan[part])
        values, solution = self._report(reporting)
        if not self.inputs.sizes:
            solution.check()

        adjoint = discrete.adjoint
        discrete.values(plan)
        discrete.slope(search.multipliers)
        costates = adjoint.costates[np.searchsorted(adjoint.grid, self.options.edges)]
        for name in self.model.compartments:
            values[f"costate_{name}"] = costates[:, problem.system.rows[name]]
        values |= {f"baseline_{name}": value for name, value in baseline.items()}
        values["violation"], values["constraint_value"] = self._constraints(discrete, search, check)
        trouble = search.trouble
        if adjoint.slid:
            trouble = costs.JUMP
        elif not trouble and (
            values["violation"] > BETWEEN_STEPS
            or self._constraints(discrete, search, check, slice(1))[0] > 10 * FEASIBLE
        ):
            trouble = (
                "a constraint is infeasible at the start or between steps, "
                f"by {values['violation']:.2%}"
            )
        values |= {
            "objective_error": search.best.cost - values["objective"],
            "optimality": search.optimality,
            "iterations": discrete.evaluations,
            "converged": not trouble,
        }
        return ControlSolution(values, trouble)

    def _optimize(
        self, problem: Problem, reference: float, progress: Progress | None
    ) -> tuple[DiscreteProblem, AugmentedLagrangian, Solution]:
        """Search on ever finer grids, until one agrees with an error-controlled run of the plan."""
        o, edges = self.options, self.options.edges
        span, dt = edges[-1] - edges[0], edges[1] - edges[0]
        capped = any(constraint.kind == "path" for constraint in self.objective.constraints)
        if capped:
            dt /= math.ceil(PATH_STEPS / (len(edges) - 1))
        steps = costs.Steps(dt)
        discrete = DiscreteProblem(problem, self.objective, o.active, edges, steps)
        idle = np.concatenate([problem.assigned(name) for name in o.active])
        self.natural = np.repeat(self.scales, discrete.sizes)
        plan, check = self._runnable(discrete, idle)
        searched = None
        while True:
            grid = discrete.adjoint.grid
            cost, _ = discrete.values(plan)
            error = costs.discrepancy(problem, discrete.adjoint, check)
            if searched and capped and error <= costs.ACCURACY and not searched.trouble:
                # The start is left out, since finer steps cannot mend a cap exceeded there.
                error = (
                    costs.ACCURACY
                    * self._constraints(discrete, searched, check, slice(1, None))[0]
                    / BETWEEN_STEPS
                )
            rough = len(grid) > 5000 and discrete.adjoint.slid
            if error <= (costs.ACCURACY if searched else 1e-4) or (rough and math.isfinite(cost)):
                if searched:
                    return discrete, searched, check
                searched = self._search(discrete, plan, idle, reference, progress)
                discrete.adopt(searched.best.plan)
                times = np.union1d(grid, (grid[1:] + grid[:-1]) / 2) if capped else edges
                try:
                    plan, check = searched.best.plan, costs.exact_run(problem, times)
                    continue
                except SolverError:  # The grid hid a blow-up, which a finer one will show.
                    error = np.inf
            if searched and error > 0.01:
                plan, check = self._runnable(discrete, idle)
            spent, searched, steps = discrete.evaluations, None, steps.finer(error, span)
            discrete = DiscreteProblem(problem, self.objective, o.active, edges, steps)
            discrete.evaluations = spent

    def _runnable(self, discrete: DiscreteProblem, idle: Array) -> tuple[Array, Solution]:
        """The first of a few starting plans whose run and cost are finite."""
        failure: Exception = SolverError("the cost is not finite; check the objective's expression")
        # The middle of the range, since the default is often a bound at which a gradient vanishes.
        low, high = (
            np.maximum(discrete.low, idle - self.natural),
            np.minimum(discrete.high, idle + self.natural),
        )
        start = np.where(np.isnan(self.start), (low + high) / 2, self.start)
        for plan in (start, idle, discrete.high, discrete.low):
            if np.isfinite(plan).all():
                discrete.adopt(plan)
                try:
                    check = costs.exact_run(discrete.problem, self.options.edges)
                    if np.isfinite(check.values[:, 0, -1]).all():
                        return plan, check
                except SolverError as error:
                    failure = error
        raise SolverError(f"no starting plan runs to the end; give one as guess. {failure}")

    def _search(
        self,
        discrete: DiscreteProblem,
        plan: Array,
        idle: Array,
        reference: float,
        progress: Progress | None,
    ) -> AugmentedLagrangian:
        def descend(start: Array) -> AugmentedLagrangian:
            o = self.options
            found = AugmentedLagrangian(discrete, o.method, o.tolerance, o.max_iterations, progress)
            found.run(start, reference, self.natural)
            return found

        search, others = descend(plan), []
        if search.trouble:
            return search
        still = (
            (search.best.slope == 0)
            & (search.best.plan == plan)
            & (plan > discrete.low)
            & (plan < discrete.high)
        )
        if any(still[part].all() for part in discrete.parts):
            # A start with no slope may be a maximum or a saddle.
            shifts = (side * still * self.natural for side in (0.1, -0.1))
            others += [np.clip(search.best.plan + s, discrete.low, discrete.high) for s in shifts]
        if search.best.cost > reference and (discrete.values(idle)[1] <= 0).all():
            others.append(idle)  # Doing nothing beats this local optimum.
        for other in map(descend, others):
            if (
                other.best.cost < search.best.cost
                and (other.best.excess <= FEASIBLE * other.units).all()
            ):
                search = other
        return search

    def _constraints(
        self,
        discrete: DiscreteProblem,
        search: AugmentedLagrangian,
        check: Solution,
        caps: slice = slice(None),
    ) -> tuple[float, Array]:
        """The checking run's worst relative violation, and each constraint's tightest value."""
        count = len(self.objective.constraints)
        worst, values = np.full(count, -np.inf), np.full(count, np.nan)
        units = search.units[np.cumsum(discrete.counts, dtype=int) - 1]
        for each, unit in zip(discrete.inequalities, units, strict=True):
            path = check.values[each.row, 0, caps if each.kind == "path" else slice(-1, None)]
            value = each.sign * np.nanmax(each.sign * path)
            if (excess := each.sign * (value - each.bound) / unit) > worst[each.number]:
                worst[each.number], values[each.number] = excess, value
        return float(worst.max(initial=0)), values

    def _report(self, problem: Problem) -> tuple[dict[str, Any], Solution]:
        solution = costs.exact_run(problem, self.options.edges)
        system, paths = problem.system, solution.values[:, 0]
        rows = [*system.added_integrals, *system.added_outputs]
        count = sum(map(len, self.terms))
        parts = np.array([paths[row.start, -1] for row in rows[:count]])
        values = {
            n: paths[r.start : r.stop].T for n, r in zip(self.names, rows[count:], strict=True)
        }
        values["running_cost"] = parts[: len(self.terms[0])].sum()
        values["terminal_cost"] = parts[len(self.terms[0]) :].sum()
        return values | {"objective_part": parts, "objective": parts.sum()}, solution
