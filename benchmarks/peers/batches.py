"""100,000 runs against Numba, hand-fused C, heyoka, diffrax and odeint; threads; a sweep."""

import ctypes
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import tbframe as tb
from benchmarks.peers import fatmawati as f
from benchmarks.peers.blocked import State, blocked_rk4, inlined
from benchmarks.peers.measure import Row, error, loosest
from benchmarks.suite.measure import race

BETAS = np.random.default_rng(0).uniform(0.3, 1.0, 100_000)
SAMPLE, ERROR = 512, 1e-7
Runner = Callable[[np.ndarray, float], np.ndarray]


_fatmawati = inlined(f.rates)


@inlined
def _rates(y: State, forcing: float, beta: float) -> State:
    return _fatmawati(y[0], y[1], y[2], y[3], y[4], beta)


@inlined
def _unforced(t: float) -> float:
    return 1.0


_blocked = blocked_rk4(_rates, _unforced)


def with_numba(betas: np.ndarray, steps_a_year: float) -> np.ndarray:
    return np.moveaxis(_blocked(betas, tuple(f.START), int(steps_a_year)), 0, -1)


def with_c(folder: str, size: int) -> Callable[[], np.ndarray]:
    library, source = Path(folder, f"fused{size}.so"), Path(__file__).with_name("fused.c")
    flags = ["-O3", "-march=native", "-ffast-math", "-funroll-loops", f"-DBYTES={size}", "-fPIC"]
    subprocess.run(["cc", *flags, "-c", "-w", source, "-o", library.with_suffix(".o")], check=True)
    subprocess.run(["cc", "-shared", library.with_suffix(".o"), "-o", library], check=True)
    integrate, array = ctypes.CDLL(str(library)).integrate, np.ctypeslib.ndpointer(float)
    integrate.argtypes = array, ctypes.c_size_t, array, ctypes.c_double, ctypes.c_int, array

    def run() -> np.ndarray:
        integrate(BETAS, len(BETAS), f.START, 0.05, 20, out := np.empty((len(BETAS), 11, 5)))
        return out

    return run


def with_heyoka(width: int) -> Runner:
    import heyoka as hy

    states, built = hy.make_vars(*"slitr"), {}
    system = list(zip(states, f.rates(*states, hy.par[0]), strict=True))
    start, grid = np.repeat(f.START[:, None], width, 1), np.repeat(f.TIMES[:, None], width, 1)

    def run(betas: np.ndarray, tolerance: float) -> np.ndarray:
        if tolerance not in built:
            built[tolerance] = hy.taylor_adaptive_batch(
                system, start, tol=tolerance, fast_math=True
            )
        solver, out = built[tolerance], np.empty((len(betas) // width, 11, 5, width))
        state, pars = solver.state, solver.pars
        for index, block in enumerate(betas.reshape(-1, width)):
            solver.set_time(0.0)
            state[:], pars[0] = start, block
            out[index] = solver.propagate_grid(grid)[1]
        return out.transpose(0, 3, 1, 2)

    return run


def with_diffrax(name: str) -> Runner:
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    import diffrax as dx
    import jax

    jax.config.update("jax_enable_x64", True)

    def one(beta: float, tolerance: float) -> tuple[jax.Array, ...]:
        return dx.diffeqsolve(
            dx.ODETerm(lambda t, y, beta: f.rates(*y, beta)),
            getattr(dx, name)(),
            *(0.0, 10.0, 0.5, tuple(f.START), beta),
            saveat=dx.SaveAt(ts=f.TIMES),
            stepsize_controller=dx.PIDController(rtol=tolerance, atol=10 * tolerance),
            throw=False,
        ).ys

    # In blocks that stay in the processor's cache, which is faster than one vmap over all.
    block = jax.vmap(lambda beta, tolerance: jax.numpy.stack(one(beta, tolerance), -1), (0, None))
    whole = jax.jit(lambda betas, tol: jax.lax.map(lambda some: block(some, tol), betas))
    return lambda betas, tol: np.asarray(whole(betas.reshape(-1, np.gcd(len(betas), 800)), tol))


def with_odeint(betas: np.ndarray, tolerance: float) -> np.ndarray:
    return np.array([f.with_odeint(beta, tolerance) for beta in betas.tolist()])


def rows() -> Iterator[Row]:
    model = tb.load_model("fatmawati2020")

    def ours(betas: np.ndarray, threads: int = 1, **settings: object) -> xr.Dataset:
        values = {"beta": xr.DataArray(betas, dims="run")}
        return tb.simulate(model, times=f.TIMES, parameters=values, threads=threads, **settings)

    rk4 = partial(ours, BETAS, method="rk4", dt=0.05)
    with tempfile.TemporaryDirectory() as folder:
        limits = [with_c(folder, size) for size in (32, 64, 128)]
    for peer, target, variants in (
        ("Numba, runs in the inner loop", 1.1, [partial(with_numba, BETAS, 20)]),
        ("hand-fused SIMD C", None, limits),
    ):
        agree = f"agree to {error(f.as_array(rk4()), variants[0]()):.0e}"
        mine, *theirs = race(rk4, *variants, repeats=10)
        yield Row("100,000 RK4 runs", peer, mine, min(theirs), target, agree)
    yield Row(
        "100,000 RK4 runs on two threads",
        "itself on one",
        *race(partial(rk4, 2), rk4, repeats=20),
        1.7,
    )

    exact, cores = with_odeint(BETAS[:SAMPLE], 1e-13), os.sched_getaffinity(0)

    def tuned(run: Runner, count: int = len(BETAS)) -> tuple[Callable[[], object], float]:
        tolerance, found = loosest(
            lambda t: run(BETAS[:SAMPLE], t).reshape(exact.shape), exact, ERROR
        )
        return partial(run, BETAS[:count], tolerance), found

    tolerance, mine = loosest(lambda t: f.as_array(ours(BETAS[:SAMPLE], rtol=t)), exact, ERROR)
    best = partial(ours, BETAS, rtol=tolerance)
    # Whoever knows the model can find the longest fixed step that is accurate enough.
    steps, found = loosest(partial(with_numba, BETAS[:SAMPLE]), exact, ERROR, range(1, 100))
    times = race(best, partial(with_numba, BETAS, steps))
    peer = f"Numba, RK4 with its step tuned to 1/{steps:g}"
    yield Row("100,000 runs to 1e-7", peer, *times, None, f"{mine:.0e} and {found:.0e}")
    os.sched_setaffinity(0, {min(cores)})  # XLA would otherwise take every core.
    for peer, target, count, variants in (
        ("heyoka, batch mode", 4, len(BETAS), [with_heyoka(width) for width in (4, 8, 16, 32)]),
        ("diffrax, `vmap`", 4, len(BETAS), [with_diffrax(name) for name in ("Tsit5", "Dopri8")]),
        ("odeint, from 2,000 runs", 300, 2000, [with_odeint]),
    ):
        runners, errors = zip(*(tuned(variant, count) for variant in variants), strict=True)
        time, *times = race(best, *runners, repeats=3)
        note = f"{mine:.0e} and {errors[np.argmin(times)]:.0e}"
        yield Row("100,000 runs to 1e-7", peer, time, min(times) * len(BETAS) / count, target, note)
    os.sched_setaffinity(0, cores)
    (small, _), (large, memory) = _sweep(10**6), _sweep(10**7)
    note = f"{memory / 1e6:.0f} MB at the peak; 1 GB is the target"
    yield Row("A run of a sweep of ten million", "one of a million", large, small, 1 / 1.2, note)


def _sweep(runs: int) -> tuple[float, float]:
    """Seconds for each run, and the peak memory in bytes, of a fresh process."""
    script = f"""
import re, time, tbframe as tb
model = tb.load_model("fatmawati2020")
options = dict(times=range(11), summaries=["final", "peak"], variables=["I"])
for runs in (99, {runs}):
    began = time.perf_counter()
    design = tb.latin_hypercube({{"beta": (0.3, 1), "gamma": (0.03, 0.3)}}, runs=runs)
    tb.sweep(model, output=f"{{runs}}.nc", parameters=design, **options)
print((time.perf_counter() - began) / runs)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    with tempfile.TemporaryDirectory() as folder:
        seconds, kilobytes = subprocess.check_output(
            [sys.executable, "-c", script], cwd=folder
        ).split()
    return float(seconds), 1024 * float(kilobytes)
