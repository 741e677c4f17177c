import numpy as np
import pytest
import xarray as xr

from common import scalar
from tbframe.solve.problem import Problem
from tbframe.solve.settings import Settings

DECAY = scalar("-k*x", "2*c", parameters={"k": 1, "c": 1.5, "twice": "2*k"})
TIMES = np.array([1.0, 2.0])


def ends(problem):
    return problem.integrate(Settings(), TIMES, problem.system.rows["x"]).values[0, :, -1]


def test_related_problems_leave_the_first_alone():
    batch = Problem(DECAY, {"k": xr.DataArray([1.0, 2, 3], dims="run")})
    one = batch.single(1)
    np.testing.assert_allclose(ends(one), 3 * np.exp(-4), rtol=1e-7)
    one.assign("c", np.array([0.5]))
    shifted = one.shifted([("k", 0), ("x", 0)], np.array([[-2, -1], [0, 4]]))
    np.testing.assert_allclose(ends(shifted), [1, 5 * np.exp(-2)], rtol=1e-7)
    np.testing.assert_allclose(ends(one.varying([("k", 0)], np.zeros((1, 1)))), 1)
    np.testing.assert_allclose(ends(batch.take([2, 0])), 3 * np.exp([-6, -2]), rtol=1e-7)
    assert one.constant_values(one.system.nodes("twice + c")) == 4.5


def test_sensitivities_and_the_adjoint_agree_with_the_closed_form():
    problem = Problem(DECAY).extended(["x"], [])
    (integral,) = problem.system.added_integrals[0]
    exact = {"k": 3 * (3 * np.exp(-2) - 1), "c": 2 * (1 - np.exp(-2))}
    run = problem.repeated(
        problem.elements(exact), [integral], TIMES[1:], np.array([0]), Settings()
    )
    assert run.changes(np.array([1, 1.5]), np.ones(2))[0, 1:] == pytest.approx(list(exact.values()))
    adjoint = problem.adjoint(2, 0.01, everything=True)
    adjoint.forward()
    adjoint.backward(np.eye(2)[integral], np.zeros_like(adjoint.outputs))
    assert {name: adjoint.input_gradients()[name][0] for name in exact} == pytest.approx(exact)
