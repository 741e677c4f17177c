import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tbframe as tb

TRUTH = {"beta": 0.5, "gamma": 0.25}
SIR = {
    "time": {"end": 150},
    "compartments": {"S": 990, "I": 10},
    "parameters": TRUTH,
    "equations": {"S": "-beta*S*I/1000", "I": "beta*S*I/1000 - gamma*I"},
    "outputs": {"cases": {"cumulative": "beta*S*I/1000"}},
}
LIKELIHOODS = (
    *("least-squares", "poisson", "negative-binomial"),
    *("gaussian", "log-normal", "binomial", "censored"),
)


def fit(*arguments: Any, **keywords: Any) -> Any:
    """A trial that leaves a parameter undetermined counts like any other."""
    with warnings.catch_warnings(action="ignore", category=tb.TbframeWarning):
        return tb.fit(*arguments, **keywords)


def coverage(likelihood: str, trials: int) -> float:
    """The share of 95% profile intervals that hold the truth, over seeded outbreaks.

    Counts run on until about half of them are zero. "censored" is Poisson, with 1 to 4 hidden.
    """
    model, random, hits = tb.Model(**SIR), np.random.default_rng(0), []
    times = np.arange(0, 48 if likelihood in ("least-squares", "gaussian") else 153, 3)
    run = tb.simulate(model, times=times, rtol=1e-12)
    mean, share = np.diff(run["cases"]), run["I"].values[:-1] / 1000
    for _ in range(trials):
        observe: dict[str, Any] = {"cases": "n"}
        match likelihood:
            case "least-squares":
                values = abs(random.normal(mean, 3))
            case "gaussian":
                values, observe = (
                    random.normal(mean, mean / 5),
                    {"cases": {"column": "n", "sd": "sd"}},
                )
            case "log-normal":
                values = mean * random.lognormal(0, 0.3, len(mean))
            case "negative-binomial":
                values = random.poisson(random.gamma(10, mean / 10))
            case "binomial":
                values, observe = (
                    random.binomial(400, share),
                    {"I/1000": {"column": "n", "trials": 400}},
                )
            case _:
                values = random.poisson(mean)
        if likelihood == "censored":
            values = ["1-4" if 0 < count < 5 else count for count in values]
        found = fit(
            model,
            pd.DataFrame({"time": times[:-1], "n": values, "sd": mean / 5}),
            observe=observe,
            estimate=dict.fromkeys(TRUTH, (0, 3)),
            likelihood=likelihood.replace("censored", "poisson"),
            starts=1,
        )
        truth = list(TRUTH.values())
        hits += [*((found["lower"] <= truth) & (found["upper"] >= truth)).values]
    return float(np.mean(hits))


class Coverage:
    params = LIKELIHOODS
    param_names = ("likelihood",)
    timeout = 900

    def track_coverage_in_400_trials(self, likelihood: str) -> float:
        return coverage(likelihood, 400)

    track_coverage_in_400_trials.unit = "share"


class Reading:
    """A table like WHO's notifications (9,500 rows of 216 sparse columns), and ten times it."""

    params = (9500, 95_000)
    param_names = ("rows",)
    timeout = 300

    def setup(self, rows: int) -> None:
        random = np.random.default_rng(0)
        cells = np.where(
            random.random((950, 215)) < 0.15, random.integers(0, 5000, (950, 215)).astype(str), ""
        )
        lines = [f'"C{index % 215}",' + ",".join(row) + "\n" for index, row in enumerate(cells)]
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name, "table.csv")
        header = ",".join(f"c{index}" for index in range(216))
        self.path.write_text(header + "\n" + "".join(lines) * (rows // 950))

    def time_read(self, rows: int) -> None:
        tb.read_table(self.path)
