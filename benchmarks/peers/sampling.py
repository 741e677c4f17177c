"""NUTS against emcee's ensemble, on a TB model of 20 provinces, with made-up notifications."""

import time
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr

import tbframe as tb
from benchmarks.peers.measure import Row
from tbframe.calibration.samplers import library

PROVINCES = [f"p{index}" for index in range(20)]
BY_PROVINCE = {"dims": ["province"]}
MODEL = tb.Model(
    "provinces",
    infected=["E", "L", "I"],
    time={"start": 2010, "end": 2025, "unit": "year"},
    dimensions={"province": PROVINCES},
    compartments={
        name: BY_PROVINCE | {"value": value}
        for name, value in {"S": 68_000, "E": 1500, "L": 30_000, "I": 500}.items()
    },
    parameters={
        "beta": BY_PROVINCE | {"value": np.linspace(7, 13, 20)},
        "detect": 0.7,
        "travel": 0.1,
    },
    definitions={
        "N": "S + E + L + I",
        "force": "beta*((1 - travel)*I/N + travel*sum(I)/sum(N))",
    },
    flows=[
        {"to": "S", "rate": "0.015*N + 0.2*I"},
        {"from": "S", "to": "E", "rate": "force*S", "infection": True},
        {"from": "E", "to": "I", "rate": "0.1*E"},
        {"from": "E", "to": "L", "rate": "E"},
        {"from": "L", "to": "I", "rate": "0.001*L"},
        {"from": "I", "to": "L", "rate": "(detect + 0.2)*I"},
        {"from": "I", "rate": "0.2*I"},
        *({"from": name, "rate": f"0.015*{name}"} for name in "SELI"),
    ],
    outputs={"notified": {"cumulative": "detect*I"}},
)


def fitted() -> xr.Dataset:
    """Each province's transmission, the rates of detection and travel, and the dispersion."""
    random, run = np.random.default_rng(0), tb.simulate(MODEL, times=np.arange(2010, 2026))
    means = run["notified"].diff("time", label="lower").to_dataframe().reset_index()
    table = means.assign(n=random.poisson(random.gamma(50, means["notified"] / 50)))
    return tb.fit(
        MODEL,
        table,
        observe={"notified": "n"},
        estimate={"beta": (0, 40), "detect": (0, 3), "travel": (0, 1)},
        priors={"beta": "lognormal(10, 0.5)", "detect": "lognormal(0.7, 0.5)"},
        likelihood="negative-binomial",
        starts=1,
        profiles=False,
    )


def rows() -> Iterator[Row]:
    """Each runs until it converges, but emcee for at most 3,200 steps. Warm-up is counted."""
    with warnings.catch_warnings(action="ignore", category=tb.TbframeWarning):
        fit, each, notes = fitted(), [], []
        library("arviz"), library("nutpie"), library("emcee")
        for sampler, steps in (("nuts", 20_000), ("emcee", 3200)):
            tb.sample(fit, sampler=sampler, draws=4, max_steps=8)  # To compile.
            began = time.perf_counter()
            found = tb.sample(fit, sampler=sampler, draws=400, max_steps=steps, threads=1)
            spent = time.perf_counter() - began
            each.append(spent / float(found["effective_draws"].min()))
            notes.append(f"R-hat {float(found['r_hat'].max()):.3f} in {spent:.0f} s")
    work = f"An effective draw of {fit.sizes['parameter']} estimates, by NUTS"
    yield Row(work, "emcee, on tbframe's batches", *each, 5, " against ".join(notes))
