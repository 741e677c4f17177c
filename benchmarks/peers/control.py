"""The Fatmawati problem against CasADi, and the cost of a gradient."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import Bounds, minimize

import tbframe as tb
from benchmarks.peers import fatmawati as f
from benchmarks.peers.measure import Row
from benchmarks.suite.control import sweeps
from benchmarks.suite.measure import allocated, race

INTERVALS = 1000


def _step() -> Any:
    x, u = ca.SX.sym("x", 5), ca.SX.sym("u", 3)
    s, e, i, t, r = ca.vertsplit(x)
    new = f.BETA * (1 - u[0]) * s * (i + f.Q * t) / ca.sum1(x)
    rates = ca.vertcat(
        f.LAMBDA - new - f.MU * s,
        f.K * new - f.OUT_L * e + f.RHO * u[2] * t,
        f.FAST * new + f.DELTA * e - (f.GAMMA * u[1] + f.MU + f.ALPHA) * i,
        f.GAMMA * u[1] * i - (f.MU + (f.RHO + f.THETA) * u[2]) * t,
        f.THETA * u[2] * t - f.MU * r,
    )
    rhs = ca.Function("rhs", [x, u], [rates, e + i + t + ca.dot(ca.DM([0.65, 0.9, 1.15]), u**2)])
    h, slope, end, cost = 10 / INTERVALS, 0, x, 0
    for reach, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
        slope, running = rhs(x + reach * h * slope, u)
        end, cost = end + weight * h / 6 * slope, cost + weight * h / 6 * running
    return ca.Function("step", [x, u], ca.cse([end, cost]))


def with_casadi(solver: str) -> Callable[[], float]:
    """Multiple shooting, expanded to SX, from a feasible start. Only the solve is in the result."""
    step, state = _step(), ca.DM(f.START)
    x = ca.SX.sym("x", 5)
    variables, guess, low, high, gaps, cost = [x], [*f.START], [-np.inf] * 5, [np.inf] * 5, [], 0
    for k in range(INTERVALS):
        u, following = ca.SX.sym("u", 3), ca.SX.sym("x", 5)
        end, running = step(x, u)
        gaps += [following - end, *([x - f.START] if k == 0 else [])]
        state = step(state, [0.5] * 3)[0]
        variables += [u, following]
        guess += [0.5] * 3 + state.elements()
        low += [0] * 3 + [-np.inf] * 5
        high += [1] * 3 + [np.inf] * 5
        x, cost = following, cost + running
    problem = {"x": ca.vertcat(*variables), "f": cost, "g": ca.vertcat(*gaps)}
    # The loosest tolerance that gives the optimum to 1e-6, which is what tbframe is held to.
    options: dict[str, Any] = {"print_time": False, solver: {"print_level": 0, "tol": 1e-6}}
    if solver == "ipopt":
        options[solver] |= {"sb": "yes", "mu_strategy": "adaptive"}
    else:
        options |= {"structure_detection": "auto", "equality": [True] * problem["g"].numel()}
    solve = ca.nlpsol("solve", solver, problem, options)
    arguments = {"x0": ca.DM(guess), "lbx": ca.DM(low), "ubx": ca.DM(high), "lbg": 0, "ubg": 0}
    return lambda: float(solve(**arguments)["f"])


def with_single_shooting() -> Callable[[], float]:
    """The cost and its gradient from a step compiled to C, under SciPy's L-BFGS-B."""
    x, u = ca.SX.sym("x", 6), ca.SX.sym("u", 3)
    end, running = _step()(x[:5], u)
    compiled = {
        "jit": True,
        "compiler": "shell",
        "jit_options": {"flags": ["-O3", "-march=native"]},
    }
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        compiled["jit_cleanup"] = compiled["jit_options"]["cleanup"] = False
        step = ca.Function("shoot", [x, u], [ca.vertcat(end, x[5] + running)], compiled)
        plan = ca.MX.sym("plan", 3 * INTERVALS)
        cost = step.mapaccum(INTERVALS)([*f.START, 0], ca.reshape(plan, 3, INTERVALS))[5, -1]
        both = ca.Function("both", [plan], [cost, ca.gradient(cost, plan)])
    # A buffer spares the conversions between NumPy's arrays and CasADi's.
    (buffer, evaluate), given = both.buffer(), np.empty(3 * INTERVALS)
    value, slope = np.empty(1), np.empty(3 * INTERVALS)
    buffer.set_arg(0, memoryview(given))
    buffer.set_res(0, memoryview(value))
    buffer.set_res(1, memoryview(slope))

    def cost_and_gradient(controls: np.ndarray, keep: object = buffer) -> tuple[float, np.ndarray]:
        given[:] = controls
        evaluate()
        return value[0], slope.copy()

    options = {"ftol": 1e-9, "gtol": 0, "maxcor": 5}
    settings = {"jac": True, "method": "L-BFGS-B", "bounds": Bounds(0, 1), "options": options}
    return lambda: minimize(cost_and_gradient, np.full(3 * INTERVALS, 0.5), **settings).fun


def rows() -> Iterator[Row]:
    model = tb.load_model("fatmawati2020")
    ours = partial(tb.optimize_control, model, intervals=INTERVALS)
    peers = {"compiled single shooting, L-BFGS-B": with_single_shooting()}
    peers |= {solver: with_casadi(solver) for solver in ("ipopt", "fatrop")}
    mine, *theirs = race(ours, *peers.values())
    for (solver, solve), time in zip(peers.items(), theirs, strict=True):
        agree = f"agree to {abs(solve() / float(ours()['objective']) - 1):.0e}"
        target = 10 if time == min(theirs) else None
        yield Row(
            "Optimal control, 1,000 intervals", f"CasADi, {solver}", mine, time, target, agree
        )
    longer = partial(ours, intervals=10 * INTERVALS)
    note = f"{allocated(longer):.1f} and {allocated(ours):.1f} MB; linear is 0.10x"
    yield Row(
        "Optimal control, 10,000 intervals", "itself on 1,000", *race(longer, ours), None, note
    )
    times = race(*sweeps(model, INTERVALS), repeats=500)
    yield Row("A gradient for everything", "one forward run", *times, 0.25)
