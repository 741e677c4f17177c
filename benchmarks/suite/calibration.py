import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tbframe as tb

TRUTH = {"beta": 0.5, "gamma": 0.25}
SIR = {
    "time": {"end": 60},
    "compartments": {"S": 990, "I": 10},
    "parameters": TRUTH,
    "equations": {"S": "-beta*S*I/1000", "I": "beta*S*I/1000 - gamma*I"},
    "outputs": {"cases": {"cumulative": "beta*S*I/1000"}},
}
LIKELIHOODS = ("least-squares", "poisson", "negative-binomial")


def fit(*arguments: Any, **keywords: Any) -> Any:
    """A trial that leaves a parameter undetermined counts like any other."""
    with warnings.catch_warnings(action="ignore", category=tb.TbframeWarning):
        return tb.fit(*arguments, **keywords)


def coverage(likelihood: str, trials: int) -> float:
    """The share of 95% profile intervals that hold the truth, over seeded sets of 15 counts."""
    model, random, times = tb.Model(**SIR), np.random.default_rng(0), np.arange(0, 48, 3)
    mean, hits = np.diff(tb.simulate(model, times=times)["cases"]), []
    for _ in range(trials):
        counts = {
            "least-squares": abs(random.normal(mean, 3)),
            "poisson": random.poisson(mean),
            "negative-binomial": random.poisson(random.gamma(10, mean / 10)),
        }[likelihood]
        found = fit(
            model,
            pd.DataFrame({"time": times[:-1], "n": counts}),
            observe={"cases": "n"},
            estimate=dict.fromkeys(TRUTH, (0, 3)),
            likelihood=likelihood,
            starts=1,
        )
        truth = list(TRUTH.values())
        hits += [*((found["lower"] <= truth) & (found["upper"] >= truth)).values]
    return float(np.mean(hits))


class Coverage:
    params = LIKELIHOODS
    param_names = ("likelihood",)
    timeout = 300

    def track_coverage_in_200_trials(self, likelihood: str) -> float:
        return coverage(likelihood, 200)

    track_coverage_in_200_trials.unit = "share"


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
