"""A function of time is computed once for the lanes that share their time."""

import ctypes
import math

import llvmlite.binding as llvm
import numpy as np
import pytest
import xarray as xr
from native import bits, compiled

import tbframe as tb
from tbframe.compiler import routines
from tbframe.compiler.host import host
from tbframe.compiler.ir import Builder

LANES = 8  # One vector on every processor.


@pytest.fixture
def calls(monkeypatch):
    """The arguments of the calls that newly compiled code makes to the C library's atan."""
    seen = []

    @ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)
    def counted(x):
        seen.append(x)
        return math.atan(x)

    host()
    llvm.add_symbol("counted_atan", ctypes.cast(counted, ctypes.c_void_p).value)
    call = Builder.call_on_each_lane
    monkeypatch.setattr(routines, "_LOADED", {})
    monkeypatch.setattr(
        Builder, "call_on_each_lane", lambda code, name, *args: call(code, f"counted_{name}", *args)
    )
    yield seen  # Not `return`, which would free `counted`.


def test_lanes_are_computed_apart_as_soon_as_one_differs(calls):
    run = compiled("atan", LANES, arrays=["t"])
    assert run([2] * LANES).tolist() == [math.atan(2)] * LANES and calls == [2]
    for lane in range(LANES):
        times = np.where(np.arange(LANES) == lane, -0.0, 0.0)
        assert bits(run(times)).tolist() == bits(times).tolist()


@pytest.mark.parametrize("op", ["exp", "log", "pow", "sin", "cos", "tanh"])
def test_sharing_changes_no_bit(op):
    values = np.repeat([0.3, 7.7, 1e22, -2, 0, np.inf, np.nan], 16)
    shared, apart = compiled(op, 16, arrays=["t", "p"]), compiled(op, 16)
    for exponents in (np.full(len(values), 0.7), np.arange(len(values)) / 9):
        columns = [values, exponents] if op == "pow" else [values]
        assert (bits(shared(*columns)) == bits(apart(*columns))).all()


@pytest.mark.parametrize("runs", [LANES, LANES - 3])
@pytest.mark.parametrize("term", ["atan(t)", "atan(pace*t)"])
def test_a_batch_computes_a_term_in_time_once(calls, term, runs):
    model = tb.Model(
        f"counted_{runs}_{len(term)}",
        compartments={"I": 1},
        parameters={"cure": 1, "pace": 2},
        flows=[{"from": "I", "rate": f"cure*{term}*I"}],
    )
    cure = xr.DataArray(np.linspace(1, 2, runs), dims="run")
    tb.simulate(model, times=[0, 1], parameters={"cure": cure}, method="rk4", dt=0.1, threads=1)
    assert len(calls) == 3 * 10  # At the start, the middle and the end of each step.
