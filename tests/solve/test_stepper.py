import pickle
import runpy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import tbframe as tb
from common import EXAMPLES, scalar, sir


def test_changes_between_steps():
    model = scalar(
        "u - k*x", 1, parameters={"k": "2*h", "h": 0.5}, controls={"u": {}}, outputs={"y": "k*x"}
    )
    stepper = tb.Stepper(model)
    stepper.advance(1)
    assert stepper.state["x"] == pytest.approx(np.exp(-1))
    stepper.state["x"], stepper.parameters["h"], stepper.controls["u"] = 3, 1, 1
    assert (stepper.parameters["k"], stepper.outputs["y"]) == (2, 6)
    stepper.advance(0.5)
    assert (stepper.time, stepper.array[0]) == pytest.approx((1.5, 0.5 + 2.5 * np.exp(-1)))


def test_many_populations_share_their_array():
    beta = xr.DataArray([0.3, 0.6, 0.9], dims="district")
    stepper = tb.Stepper(sir(), parameters={"beta": beta})
    array = stepper.array
    stepper.state["I"][1] = 50
    stepper.parameters["beta"], stepper.parameters["gamma"] = 0.5, [0.1, 0.2, 0.3]
    stepper.advance(7)
    alone = tb.simulate(sir(), parameters={"gamma": 0.2}, initial={"I": 50}, times=[7])
    assert array[1, stepper.labels.index("I")] == pytest.approx(alone["I"].item())


def test_snapshots_and_pickles(fatmawati):
    stepper = tb.Stepper(fatmawati, method="rk4", dt=0.1)
    stepper.advance(1)
    saved, twin = stepper.snapshot(), pickle.loads(pickle.dumps(stepper))
    stepper.controls["u1"] = 1
    stepper.advance(3)
    stepper.restore(saved)
    for each in (stepper, twin):
        each.advance(2)
    expected = tb.simulate(fatmawati, times=[1, 3], method="rk4", dt=0.1)["I"][1]
    assert stepper.state["I"] == twin.state["I"] == expected


def test_a_failure_changes_nothing():
    stepper = tb.Stepper(scalar("x^2", 1, controls={"u": {}}))
    for call, error in [
        (lambda: stepper.advance(2), tb.SolverError),
        (lambda: stepper.advance(-1), tb.InputError),
        (lambda: stepper.controls.__setitem__("u", 2), tb.InputError),
        (lambda: stepper.state.__setitem__("x", -1), tb.InputError),
        (lambda: stepper.state["y"], tb.InputError),
    ]:
        with pytest.raises(error):
            call()
    assert (stepper.time, stepper.state["x"], stepper.controls["u"]) == (0, 1, 0)
    stepper.advance(0.5)
    assert stepper.state["x"] == pytest.approx(2)


@pytest.mark.parametrize("method", ["auto", "implicit"])
def test_a_stiff_step(method):
    stepper = tb.Stepper(scalar("-1e7*(x - t) + 1"), method=method)
    for _ in range(2):
        stepper.advance(5)
    assert stepper.state["x"] == pytest.approx(10)


def test_threads(fatmawati):
    def run(beta):
        stepper = tb.Stepper(fatmawati, parameters={"beta": beta})
        for _ in range(500):
            stepper.advance(0.02)
        return stepper.state["I"]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, np.linspace(0, 1, 16))) == list(map(run, np.linspace(0, 1, 16)))


def test_callables_for_scipy():
    model = tb.load_model(EXAMPLES / "age-structured.toml")
    stepper = tb.Stepper(model)
    y = stepper.array.copy()
    end = solve_ivp(stepper.rhs, (2000, 2030), y, "Radau", jac=stepper.jacobian, rtol=1e-9).y[:, -1]
    np.testing.assert_allclose(end[6:], tb.simulate(model)["I"][-1], rtol=1e-6)
    step = np.eye(9)[7]
    change = (stepper.rhs(2001, y + step) - stepper.rhs(2001, y - step)) / 2
    np.testing.assert_allclose(stepper.jacobian(2001, y)[:, 7], change, rtol=1e-6, atol=1e-12)


def test_the_districts_example():
    run = runpy.run_path(EXAMPLES / "districts.py")["run"]
    free, steered = run(0).state["I"], run(30).state["I"]
    assert free[2] > 0 and (steered < free / 3).all()


CONSUMER = """
from tbframe_core cimport *

tb_import()

cdef void decay(double* c, const double* t, const double* x, double* out) noexcept nogil:
    out[0] = -c[0]*x[0]

cdef tb_kernel own
cdef tb_job blank

def with_own_kernel(double rate):
    cdef tb_job job = blank
    cdef tb_report report
    cdef double x = 1, end = 2
    own.lanes, own.states, own.rhs = 1, 1, decay
    job.runs, job.rows, job.constants, job.rtol = 1, 1, &rate, 1e-10
    job.n_times, job.times, job.state, job.final, job.report = 1, &end, &x, &x, &report
    with nogil:
        tb_integrate(&own, &job, 0, 1)
    return x, report.status

def with_ours(native, double end):
    cdef const tb_kernel* kernel = <tb_kernel*><size_t>native.kernel
    cdef tb_job job = (<tb_job*><size_t>native.job)[0]
    job.times = &end
    with nogil:
        tb_integrate(kernel, &job, 0, job.runs)
    return job.final[1]
"""
BUILD = """
import tbframe as tb
from Cython.Build import cythonize
from setuptools import Extension, setup

consumer = Extension("consumer", ["consumer.pyx"], include_dirs=[tb.get_include()])
setup(ext_modules=cythonize([consumer], include_path=[tb.get_include()]))
"""


@pytest.mark.slow
def test_a_compiled_consumer(tmp_path, monkeypatch):
    (tmp_path / "consumer.pyx").write_text(CONSUMER)
    subprocess.run([sys.executable, "-c", BUILD, "-q", "build_ext", "-i"], cwd=tmp_path, check=True)
    monkeypatch.syspath_prepend(tmp_path)
    import consumer

    assert consumer.with_own_kernel(0.5) == (pytest.approx(np.exp(-1)), 0)
    expected = tb.simulate(sir(), times=[20])["I"].item()
    assert consumer.with_ours(tb.Stepper(sir()).native(), 20) == pytest.approx(expected)


def test_labels_are_heeded():
    stepper = tb.Stepper(sir(), parameters={"beta": xr.DataArray([1, 2], {"d": ["A", "B"]})})
    stepper.state["I"] = xr.DataArray([20, 10], {"d": ["B", "A"]})
    assert stepper.state["I"].tolist() == [10, 20]
    with pytest.raises(tb.InputError, match="labels"):
        stepper.parameters["beta"] = xr.DataArray([1, 2], {"d": ["A", "X"]})
    stepper.time = 2000
    stepper.advance(np.float32(2**-20))
    assert stepper.time == 2000 + 2**-20


@pytest.mark.parametrize("method", ["auto", "implicit"])
def test_a_state_that_was_made_negative_is_warned_of(method):
    stepper = tb.Stepper(scalar("1 - x"), method=method)
    stepper.array[0] = -0.5
    with pytest.warns(tb.TbframeWarning, match="x went negative"):
        stepper.advance(2)
