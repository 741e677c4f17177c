"""The two samplers: nutpie's NUTS on our gradients, and emcee's ensemble on the batch path."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from tbframe.calibration.log_posterior import LogPosterior
from tbframe.errors import SolverError, optional
from tbframe.typing import Array, Progress

EFFECTIVE_DRAWS = 400
R_HAT = {"nuts": 1.01, "emcee": 1.05}
"""What every unknown must reach for a sample to be called converged."""
GRADIENTS = 8
"""What a chain of NUTS may spend for each step that a walker of the ensemble may take."""
DIVERGENT = 0.002
"""The most that may diverge, as a share of the draws."""


def library(name: str) -> ModuleType:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # ArviZ has a notice.
        return optional(name, "bayes", "Posterior sampling")


@dataclass
class Chains:
    """`z` is over (chains, steps, unknowns), after the warm-up. `steps` counts that too."""

    z: Array
    sampler: str
    steps: int
    acceptance: float
    stats: xr.Dataset | None = None
    """Of each step of NUTS."""

    def __post_init__(self) -> None:
        arviz = library("arviz")
        # An ensemble's steps are so alike that a thousand of them show as much as all.
        stride = max(1, self.z.shape[1] // 1000) if self.sampler == "emcee" else 1
        draws = xr.Dataset({"z": (("chain", "draw", "unknown"), self.z[:, ::stride])})
        self.r_hat, self.effective = arviz.rhat(draws)["z"].values, arviz.ess(draws)["z"].values
        self.mixed = (self.r_hat < R_HAT[self.sampler]) & (self.effective > EFFECTIVE_DRAWS)
        self.divergences = 0 if self.stats is None else int(self.stats["diverging"].sum())
        self.smooth = self.divergences <= DIVERGENT * self.z[..., 0].size
        self.converged = bool(self.mixed.all() and self.smooth)


@dataclass
class Budget:
    chains: int
    draws: int
    steps: int
    threads: int
    random: np.random.Generator
    progress: Progress | None


def _dispersed(target: LogPosterior, budget: Budget, width: float) -> tuple[Array, Array, Array]:
    """Starts about each optimum, at so many standard deviations. Also the best's mode and root."""
    modes = [target.mode_near(z) for z in target.optima]
    roots = [np.linalg.inv(np.linalg.cholesky(target.curvature(z))).T for z in modes]
    turns = np.arange(budget.chains) % len(modes)
    offsets = [roots[turn] @ budget.random.normal(size=len(modes[0])) for turn in turns]
    return target.starts(np.array(modes)[turns], width * np.array(offsets)), modes[0], roots[0]


def by_nuts(target: LogPosterior, budget: Budget) -> Chains:
    """In rounds of doubling length, each in coordinates in which the last was uncorrelated."""
    starts, centre, root = _dispersed(target, budget, 2)
    target.prefer_the_adjoint(centre)
    copies = [target.for_a_thread() for _ in range(budget.chains)]
    length = min(max(2 * budget.draws, 400), budget.steps // 2)
    tune, accept, spent = min(150, length), 0.8, 0
    while True:
        z, stats = _round(copies, starts, centre, root, tune, length, accept, budget)
        before, spent = spent, max(each.runs for each in copies)
        chains = Chains(z, "nuts", spent, float(stats["mean_tree_accept"].mean()), stats)
        each_draw = (spent - before) / (tune + length)
        longer = min(2 * length, int((GRADIENTS * budget.steps - spent) / each_draw) - tune)
        if chains.converged or longer < length:
            target.runs += sum(each.runs for each in copies)
            target.failed += sum(each.failed for each in copies)
            return chains
        starts, centre, length = z[:, -1], z.mean(axis=(0, 1)), longer
        deviations = (z - z.mean(axis=1, keepdims=True)).reshape(-1, len(centre))
        covariance = deviations.T @ deviations + len(centre) * root @ root.T
        root = np.linalg.cholesky(covariance / (len(deviations) + len(centre)))
        accept = accept if chains.smooth else 1 - (1 - accept) / 4


def _round(
    copies: list[LogPosterior],
    starts: Array,
    centre: Array,
    root: Array,
    tune: int,
    length: int,
    accept: float,
    budget: Budget,
) -> tuple[Array, xr.Dataset]:
    """Each chain is its own call, so that it has its own start, whatever the threads do."""
    nutpie, done = library("nutpie"), [0] * len(copies)
    from nutpie.compiled_pyfunc import from_pyfunc

    def begin(index: int, seed: int) -> Any:
        def log_density(x: Array) -> tuple[float, Array]:
            with np.errstate(all="ignore"):
                height, gradient = copies[index].with_gradient(centre + root @ x)
            return height, gradient @ root

        def expand(x: Array) -> dict[str, Array]:
            done[index] += 1
            return {"z": centre + root @ x}

        model = from_pyfunc(
            len(centre),
            lambda: log_density,
            lambda *_: expand,
            [np.dtype(float)],
            [centre.shape],
            ["z"],
            make_initial_point_fn=lambda _: np.linalg.solve(root, starts[index] - centre),
        )
        options = {
            "target_accept": accept,
            "maxdepth": 8,
            "save_warmup": False,
            "progress_bar": False,
        }
        options["use_grad_based_mass_matrix"] = False  # It is too bold on a curved ridge.
        return nutpie.sample(
            model, draws=length, tune=tune, chains=1, cores=1, seed=seed, blocking=False, **options
        )

    def report() -> None:
        if budget.progress:
            budget.progress(min(sum(done), total := len(done) * (tune + length)), total)

    seeds, traces = budget.random.integers(2**32, size=len(copies)).tolist(), []
    for first in range(0, len(copies), budget.threads):
        running = [
            begin(index, seeds[index]) for index in range(len(copies))[first:][: budget.threads]
        ]
        try:
            traces += [_finished(each, report) for each in running]
        except BaseException:
            for each in running[len(traces) - first :]:
                with contextlib.suppress(Exception):  # It may have ended already.
                    each.cancel()
            raise
    z = np.concatenate([trace.posterior["z"].values for trace in traces])
    return z, xr.concat(
        [trace.sample_stats[["diverging", "energy", "mean_tree_accept"]] for trace in traces],
        "chain",
    )


def _finished(running: Any, report: Callable[[], None]) -> Any:
    while True:
        try:
            return running.wait(timeout=0.2)
        except TimeoutError:
            continue
        except RuntimeError as error:
            raise SolverError(f"NUTS could not sample: {error}. Try sampler='emcee'.") from None
        finally:
            report()


def by_ensemble(target: LogPosterior, budget: Budget) -> Chains:
    """With differential evolution moves. The run doubles, and its second half is judged."""
    emcee, size, limit = library("emcee"), len(target.low), budget.steps
    moves = [(emcee.moves.DEMove(), 0.6), (emcee.moves.DEMove(gamma0=0.6 / np.sqrt(size)), 0.4)]
    sampler = emcee.EnsembleSampler(budget.chains, size, target, moves=moves, vectorize=True)
    sampler.random_state = np.random.RandomState(budget.random.integers(2**32)).get_state()
    state, done, block = (
        _dispersed(target, budget, 1)[0],
        0,
        min(max(budget.draws, 400), limit // 2),
    )
    while True:
        sampler.reset()
        for step, _ in enumerate(
            sampler.sample(state, iterations=block, skip_initial_state_check=True)
        ):
            if budget.progress:
                budget.progress(done + step + 1, done + block)
        z, warm, done = sampler.get_chain().swapaxes(0, 1), done > 0, done + block
        block = min(done, limit - done)
        if warm:
            chains = Chains(z, "emcee", done, sampler.acceptance_fraction.mean())
            if chains.converged or block < max(budget.draws, done / 4):
                return chains
        state = _rescued(z[:, -1], sampler.get_log_prob(), budget.random)


def _rescued(walkers: Array, history: Array, random: np.random.Generator) -> Array:
    """During warm-up, move walkers that are stranded far below the rest to join them."""
    level = history[len(history) // 2 :].mean(axis=0)
    lost = level < np.median(level) - 10 - walkers.shape[1]
    walkers = walkers.copy()
    walkers[lost] = random.choice(walkers[~lost], lost.sum())
    return walkers
