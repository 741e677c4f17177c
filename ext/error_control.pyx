"""Chooses each lane's step, and accepts or rejects it."""

from libc.math cimport INFINITY, fabs, isfinite
from tbframe_types cimport TB_NOT_FINITE, TB_STEP_TOO_SMALL

from tbframe._core.block cimport take_rows
from tbframe._core.lanes cimport tb_blend, tb_exchange
from tbframe._core.solver cimport fail

cdef extern from "error_control.h" nogil:
    void tb_plan(
        double* end, double* h, double* arriving, double* size, const double* t, const double* stop,
        const int* live, double longest, int lanes)
    int tb_judge(
        double* moved, double* arriving, double* t, double* began, double* size, double* growth,
        const double* error, const double* factor, const double* h, const double* end,
        const int* live, int lanes)


cdef void lay_out(const Block* b, Trial* trial, Arena* arena) noexcept nogil:
    trial.rate = take_rows(arena, b.states)
    trial.h = take_rows(arena, 1)
    trial.end = take_rows(arena, 1)
    trial.rtol = take_rows(arena, 1)
    trial.atol = take_rows(arena, b.states)
    trial.new_rate = take_rows(arena, b.states)
    trial.new_x = take_rows(arena, b.states)
    trial.error = take_rows(arena, 1)
    trial.factor = take_rows(arena, 1)
    trial.stiffness = take_rows(arena, 1)


cdef void start(Block* b, Trial* trial) noexcept nogil:
    """Guess the first step from the rate at which the state changes. Error control corrects it."""
    cdef double speed, rate
    cdef int i, l
    b.kernel.rhs(b.constants, b.t, b.x, trial.rate)
    for l in range(b.lanes):
        trial.rtol[l], trial.growth[l], speed = b.job.rtol, 6, 0
        for i in range(b.states):
            trial.atol[i*b.lanes + l], rate = b.atol[l], fabs(trial.rate[i*b.lanes + l])
            if b.live[l] and not isfinite(rate):
                fail(b, l, TB_NOT_FINITE)
            if i < (b.kernel.compartments or b.states):
                speed = max(speed, rate)
        trial.size[l] = min(0.1*b.scale[l]/speed, 0.25*(b.horizon - b.t[l]))
        trial.size[l] = max(trial.size[l], 1e-12*fabs(b.t[l]))


cdef void resume(Block* b, Trial* trial, const double* lanes) noexcept nogil:
    b.kernel.rhs(b.constants, b.t, b.x, trial.new_rate)
    tb_blend(trial.rate, trial.new_rate, lanes, b.states, b.lanes)


cdef void plan(Block* b, Trial* trial) noexcept nogil:
    tb_plan(
        trial.end, trial.h, b.at_stop, trial.size, b.t, b.stop, <const int*>b.live,
        b.job.dt or INFINITY, b.lanes)
    b.steps += 1


cdef void judge(Block* b, Trial* trial) noexcept nogil:
    cdef int l, outcome = tb_judge(
        b.moved, b.at_stop, b.t, b.began, trial.size, trial.growth, trial.error, trial.factor,
        trial.h, trial.end, <const int*>b.live, b.lanes)
    b.any_at_stop = outcome & 1
    for l in range(b.lanes if outcome & 2 else 0):
        if b.live[l] and not b.moved[l] and not (
            trial.size[l] > max(4e-16*fabs(b.t[l]), 1e-30*(b.horizon - b.job.start))
        ):
            fail(b, l, TB_STEP_TOO_SMALL if isfinite(trial.error[l]) else TB_NOT_FINITE)
    tb_exchange(b.x, trial.new_x, b.moved, b.states, b.lanes)
    tb_exchange(trial.rate, trial.new_rate, b.moved, b.states, b.lanes)
