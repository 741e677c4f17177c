"""Fused steps of RK4 give the bits and the reports that a call for each stage gives."""

import numpy as np
import pytest
import xarray as xr

import tbframe as tb
from tbframe.compiler import llvm, rk4
from tbframe.compiler.host import host
from tbframe.solve import kernel
from tbframe.solve.problem import Problem
from tbframe.solve.settings import Settings

FORCES = {
    "autonomous": "beta*I/1000",
    "timed": "beta*(1 + t*t/50)*I/1000",
    "a switch for each run": "beta*(1 + t)*(t < beta)*I/1000",
    "seasonal": "beta*(1 + 0.2*cos(6*t))*(I/1000)^0.9",
}


def solve(force, runs, dt, max_steps):
    """A and B have one rate, which keeps `stage` from fusing their multiply-adds."""
    model = tb.Model(
        compartments={"S": 990, "I": 10, "A": 0, "B": 0, "still": 5},
        parameters={"beta": 2},
        flows=[
            {"from": "S", "to": "I", "rate": f"{force}*S"},
            {"from": "I", "rate": "0.3*beta*I"},
            *({"to": name, "rate": "0.1*I"} for name in "AB"),
        ],
    )
    kernel._compiled.cache_clear()
    problem = Problem(model, {"beta": xr.DataArray(np.linspace(0.3, 14, runs), dims="run")})
    settings = Settings(method="rk4", dt=dt, max_steps=max_steps)
    solution = problem.integrate(settings, np.array([0, 0.1, 3.3, 10]), range(5))
    return solution, bool(problem._compiled.kernel(runs).addresses["steps"])


def assert_same_as_by_stages(monkeypatch, *case):
    fused, was_fused = solve(*case)
    monkeypatch.setattr(rk4, "MAX_OPERATIONS", 0)
    by_stages, still_fused = solve(*case)
    kernel._compiled.cache_clear()
    assert was_fused and not still_fused
    np.testing.assert_array_equal(fused.values, by_stages.values)
    assert fused.report.tolist() == by_stages.report.tolist()
    return fused.report


@pytest.mark.parametrize("runs", [1, 3, 21])
@pytest.mark.parametrize("force", FORCES.values(), ids=FORCES)
def test_the_bits_are_the_same(monkeypatch, force, runs):
    report = assert_same_as_by_stages(monkeypatch, force, runs, 0.013, 10_000)
    assert not report["status"].any()


def test_the_same_runs_are_flagged_or_fail(monkeypatch):
    report = assert_same_as_by_stages(monkeypatch, FORCES["autonomous"], 21, 0.9, 10_000)
    assert report["flags"].any() and report["status"].any() and not report["status"].all()


def test_a_run_ends_on_the_first_step_past_its_limit(monkeypatch):
    report = assert_same_as_by_stages(monkeypatch, FORCES["autonomous"], 3, 0.05, 37)
    assert report["steps"].tolist() == [38] * 3


@pytest.mark.skipif(not host().has("avx512f"), reason="every other test already covers this")
def test_narrower_registers_give_the_same_bits(monkeypatch):
    wide, _ = solve(FORCES["seasonal"], 21, 0.05, 10_000)
    monkeypatch.setattr(llvm, "host", lambda: host()._replace(name="haswell", features="+fma"))
    narrow, _ = solve(FORCES["seasonal"], 21, 0.05, 10_000)
    kernel._compiled.cache_clear()
    np.testing.assert_array_equal(wide.values, narrow.values)
