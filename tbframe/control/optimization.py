"""One optimisation from start to finish: the grid, the search, the check and the result."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from tbframe.control import costs
from tbframe.control.discretization import DiscreteProblem
from tbframe.control.optimizer import FEASIBLE, AugmentedLagrangian
from tbframe.control.scaling import natural_scales
from tbframe.errors import InputError, SolverError, warn
from tbframe.results.builder import ResultBuilder, variable_attrs
from tbframe.results.kinds import Kind
from tbframe.results.status import BAD_INPUT, NOT_FINITE, STATUS_ATTRS
from tbframe.solve.adjoint import crosses_a_jump
from tbframe.solve.inputs import Inputs, Packed
from tbframe.solve.integration import Solution, warn_of_batch
from tbframe.solve.limits import check_memory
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
    def __init__(self, stated: Inputs, inputs: Inputs, options: Options, start: Array) -> None:
        """`inputs` are the `stated` values with a plan of no intervention."""
        self.stated, self.steady = stated, stated.pack()
        self.inputs, self.model, self.options, self.start = inputs, inputs.model, options, start
        self.objective = aim = costs.objective_of(self.model)
        self.packed = inputs.pack(costs.with_costs(inputs, aim))
        self.names = [*self.model.controls, *self.model.compartments, *self.model.outputs]
        self.terms = costs.terms_of(aim.running), costs.terms_of(aim.terminal)
        self.reporting = inputs.pack(
            inputs.compiled.extended(self.terms[0], (*self.terms[1], *self.names))
        )
        check_memory(
            32 * inputs.runs * len(options.edges) * len(self.reporting.compiled.system.outputs),
            "the result",
        )
        if any(costs.switched_by(self.packed, name) for name in options.active):
            raise InputError(
                "a control sets the time of a switch, as in t < u; make it a rate instead"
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
                diagnostics[kind] = len(hit), hit[0], outcomes[hit[0]].trouble
        warn_of_batch(diagnostics, self.model.name, self.inputs.sizes)
        return outcomes

    def solve(self, run: int, progress: Progress | None) -> ControlSolution:
        packed, reporting = self.packed.single(run), self.reporting.single(run)
        try:
            baseline = self._report(reporting)[0]
        except SolverError as error:
            warn(f"with no intervention the run fails, so the baseline is NaN: {error}")
            baseline = {"objective": np.nan}
        self.scales = natural_scales(
            self.steady.single(run), self.options.active, self.options.edges
        )
        problem, search, check = self._optimise(packed, baseline["objective"], progress)
        plan = search.best.plan
        for name, part in zip(self.options.active, problem.parts, strict=True):
            reporting.constants[reporting.rows[name]] = plan[part]
        values, solution = self._report(reporting)
        if not self.inputs.sizes:
            solution.check_single()

        adjoint = problem.adjoint
        problem.values(plan)
        problem.slope(search.multipliers)
        costates = adjoint.costates[np.searchsorted(adjoint.grid, self.options.edges)]
        for name in self.model.compartments:
            values[f"costate_{name}"] = costates[:, packed.compiled.system.rows[name]]
        values |= {f"baseline_{name}": value for name, value in baseline.items()}
        values["violation"], values["constraint_value"] = self._constraints(problem, search, check)
        trouble = search.trouble
        if crosses_a_jump(packed, adjoint.grid, adjoint.states):
            trouble = costs.JUMP
        elif not trouble and (
            values["violation"] > BETWEEN_STEPS
            or self._constraints(problem, search, check, slice(1))[0] > 10 * FEASIBLE
        ):
            trouble = (
                "a constraint is infeasible at the start or between steps, "
                f"by {values['violation']:.2%}"
            )
        values |= {
            "objective_error": search.best.cost - values["objective"],
            "optimality": search.optimality,
            "iterations": problem.evaluations,
            "converged": not trouble,
        }
        return ControlSolution(values, trouble)

    def _optimise(
        self, packed: Packed, reference: float, progress: Progress | None
    ) -> tuple[DiscreteProblem, AugmentedLagrangian, Solution]:
        """Search on ever finer grids, until RK4 agrees with an error-controlled run of the plan."""
        o, edges = self.options, self.options.edges
        span, dt = edges[-1] - edges[0], edges[1] - edges[0]
        capped = any(constraint.kind == "path" for constraint in self.objective.constraints)
        if capped:
            dt /= math.ceil(PATH_STEPS / (len(edges) - 1))
        problem = DiscreteProblem(packed, self.objective, o.active, edges, dt)
        idle = np.concatenate([packed.constants[rows.start : rows.stop] for rows in problem.rows])
        self.natural = np.repeat(self.scales, [len(rows) for rows in problem.rows])
        plan, check = self._runnable(problem, idle)
        searched = None
        while True:
            grid = problem.adjoint.grid
            cost, _ = problem.values(plan)
            error = costs.discrepancy(problem.adjoint, check)
            if searched and capped and error <= costs.ACCURACY and not searched.trouble:
                # The start is left out, since finer steps cannot mend a cap exceeded there.
                error = (
                    costs.ACCURACY
                    * self._constraints(problem, searched, check, slice(1, None))[0]
                    / BETWEEN_STEPS
                )
            rough = len(grid) > 5000 and crosses_a_jump(packed, grid, problem.adjoint.states)
            if error <= (costs.ACCURACY if searched else 1e-4) or (rough and math.isfinite(cost)):
                if searched:
                    return problem, searched, check
                searched = self._search(problem, plan, idle, reference, progress)
                problem.adopt(searched.best.plan)
                times = np.union1d(grid, (grid[1:] + grid[:-1]) / 2) if capped else edges
                try:
                    plan, check = searched.best.plan, costs.exact_run(packed, times)
                    continue
                except SolverError:  # The grid hid a blow-up, which a finer one will show.
                    error = np.inf
            if searched and error > 0.01:
                plan, check = self._runnable(problem, idle)
            spent, searched, dt = problem.evaluations, None, costs.finer(dt, error, span)
            problem = DiscreteProblem(packed, self.objective, o.active, edges, dt)
            problem.evaluations = spent

    def _runnable(self, problem: DiscreteProblem, idle: Array) -> tuple[Array, Solution]:
        """The first of a few starting plans whose run and cost are finite."""
        failure: Exception = SolverError("the cost is not finite; check the objective's expression")
        # The middle of the range, since the default is often a bound at which a gradient vanishes.
        low, high = (
            np.maximum(problem.low, idle - self.natural),
            np.minimum(problem.high, idle + self.natural),
        )
        start = np.where(np.isnan(self.start), (low + high) / 2, self.start)
        for plan in (start, idle, problem.high, problem.low):
            if np.isfinite(plan).all():
                problem.adopt(plan)
                try:
                    check = costs.exact_run(problem.packed, self.options.edges)
                    if np.isfinite(check.values[:, 0, -1]).all():
                        return plan, check
                except SolverError as error:
                    failure = error
        raise SolverError(f"no starting plan runs to the end; give one as guess. {failure}")

    def _search(
        self,
        problem: DiscreteProblem,
        plan: Array,
        idle: Array,
        reference: float,
        progress: Progress | None,
    ) -> AugmentedLagrangian:
        def descend(start: Array) -> AugmentedLagrangian:
            o = self.options
            found = AugmentedLagrangian(problem, o.method, o.tolerance, o.max_iterations, progress)
            found.run(start, reference, self.natural)
            return found

        search, others = descend(plan), []
        if search.trouble:
            return search
        still = (
            (search.best.slope == 0)
            & (search.best.plan == plan)
            & (plan > problem.low)
            & (plan < problem.high)
        )
        if any(still[part].all() for part in problem.parts):
            # A start with no slope may be a maximum or a saddle.
            shifts = (side * still * self.natural for side in (0.1, -0.1))
            others += [np.clip(search.best.plan + s, problem.low, problem.high) for s in shifts]
        if search.best.cost > reference and (problem.values(idle)[1] <= 0).all():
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
        problem: DiscreteProblem,
        search: AugmentedLagrangian,
        check: Solution,
        caps: slice = slice(None),
    ) -> tuple[float, Array]:
        """The checking run's worst relative violation, and each constraint's tightest value."""
        count = len(self.objective.constraints)
        worst, values = np.full(count, -np.inf), np.full(count, np.nan)
        units = search.units[np.cumsum(problem.counts, dtype=int) - 1]
        for inequality, unit in zip(problem.inequalities, units, strict=True):
            path = check.values[
                inequality.row, 0, caps if inequality.kind == "path" else slice(-1, None)
            ]
            value = inequality.sign * np.nanmax(inequality.sign * path)
            if (excess := inequality.sign * (value - inequality.bound) / unit) > worst[
                inequality.number
            ]:
                worst[inequality.number], values[inequality.number] = excess, value
        return float(worst.max(initial=0)), values

    def _report(self, packed: Packed) -> tuple[dict[str, Any], Solution]:
        solution = costs.exact_run(packed, self.options.edges)
        compiled: Any = packed.compiled
        rows, paths = (
            compiled.system.added_integrals + compiled.system.added_outputs,
            solution.values[:, 0],
        )
        count = sum(map(len, self.terms))
        parts = np.array([paths[row.start, -1] for row in rows[:count]])
        values = {
            n: paths[r.start : r.stop].T for n, r in zip(self.names, rows[count:], strict=True)
        }
        values["running_cost"] = parts[: len(self.terms[0])].sum()
        values["terminal_cost"] = parts[len(self.terms[0]) :].sum()
        return values | {"objective_part": parts, "objective": parts.sum()}, solution

    def result(self, outcomes: list[ControlSolution]) -> xr.Dataset:
        model, o, stated = self.model, self.options, self.stated
        settings = {k: v for k, v in vars(o).items() if k != "edges"} | {
            "intervals": len(o.edges) - 1
        }
        result = ResultBuilder(stated, Kind.CONTROL, settings)
        result.over_time(o.edges)

        def add(
            name: str, dims: tuple[str, ...] = (), shape: tuple[int, ...] = (), **attrs: str
        ) -> None:
            runs = [
                x.values[name] if name in x.values else np.full(shape, np.nan) for x in outcomes
            ]
            runs = [np.reshape(run, shape) for run in runs] if runs[1:] else runs
            result.add(name, dims, np.array(runs).reshape(stated.shape + shape), attrs)

        for prefix, names in (
            ("", self.names),
            ("costate_", model.compartments),
            ("baseline_", self.names[len(model.controls) :]),
        ):
            for name in names:
                attrs = variable_attrs(model, name) if prefix != "costate_" else {}
                attrs |= {"interpolation": "step"} if name in model.controls else {}
                add(
                    prefix + name,
                    ("time", *model.dims(name)),
                    (len(o.edges), *model.shape(name)),
                    **attrs,
                )
        for name in (
            "objective",
            "running_cost",
            "terminal_cost",
            "baseline_objective",
            "objective_error",
            "optimality",
            "violation",
            "iterations",
            "converged",
        ):
            add(name)
        labels = {
            "objective_term": [*self.terms[0], *(f"{term} at the end" for term in self.terms[1])],
            "constraint": [
                f"{c.kind} {c.expression} in [{c.min:g}, {c.max:g}]"
                for c in self.objective.constraints
            ],
        }
        for name, dim in (
            ("objective_part", "objective_term"),
            ("baseline_objective_part", "objective_term"),
            ("constraint_value", "constraint"),
        ):
            if labels[dim]:
                result.label(dim, labels[dim])
                add(name, (dim,), (len(labels[dim]),))
        status = np.array([x.status for x in outcomes], np.int8).reshape(stated.shape)
        result.add("status", (), status, STATUS_ATTRS)
        return result.build()
