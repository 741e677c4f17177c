"""Chooses each lane's step, and accepts or rejects it."""

from libc.math cimport INFINITY, fabs, isfinite
from libc.string cimport memcpy, memset
from tbframe_types cimport TB_LOOSENED, TB_MAX_LANES, TB_NOT_FINITE, TB_STEP_TOO_SMALL

from tbframe._core.block cimport take_rows
from tbframe._core.lanes cimport tb_blend
from tbframe._core.solver cimport fail

cdef extern from "error_control.h" nogil:
    void tb_plan(
        double* end, double* h, double* arriving, double* size, const double* t, const double* stop,
        const double* wanted, const double* spacing, const int* live, double longest, int lanes)
    int tb_judge(
        double* moved, double* arriving, double* t, double* began, double* size, double* growth,
        const double* error, const double* factor, const double* h, const double* end,
        const int* live, int lanes)
    void tb_fastest(double* speed, const double* rate, int counted, int rows, int lanes)
    int tb_passing(double* passing, const double* wanted, const double* end, int lanes)
    void tb_first_share(double* share, const double* x, const double* rate, int rows, int lanes)
    int tb_deep(
        const double* x, const double* rate, const double* atol, double rtol,
        const int* live, int rows, int lanes)
    void tb_tighten(
        double* own, const double* x, const double* rate,
        const double* gross, const double* h, const double* shortest, const double* atol,
        const double* least, double rtol, int rows, int lanes)


cdef void lay_out(const Block* b, Trial* trial, Arena* arena) noexcept nogil:
    trial.gross = take_rows(arena, b.states)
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
    cdef Lanes speed, share
    cdef int i, l
    b.kernel.rhs(b.constants, b.t, b.x, trial.rate)
    trial.following = b.kernel.aids != NULL and b.kernel.aids.gross != NULL and not b.job.atol
    trial.tightened, b.deep = False, not trial.following
    tb_first_share(share, b.x, trial.rate, b.kernel.compartments*trial.following, b.lanes)
    for i in range(b.states):
        memcpy(trial.atol + i*b.lanes, b.atol, b.lanes*sizeof(double))
    tb_fastest(speed, trial.rate, b.kernel.compartments or b.states, b.states, b.lanes)
    for l in range(b.lanes):
        trial.rtol[l], trial.growth[l], trial.crawled[l] = b.job.rtol, 6, 0
        b.least_atol[l] = min(b.atol[l], 1e-280*max(b.scale[l], 1)) if trial.following else b.atol[l]
        trial.size[l] = share[l]*min(0.1*b.scale[l]/speed[l], 0.25*(b.horizon - b.t[l]))
        trial.size[l] = max(trial.size[l], 1e-12*fabs(b.t[l]))
        if b.live[l] and not isfinite(speed[l]):
            fail(b, l, TB_NOT_FINITE)


cdef void resume(Block* b, Trial* trial, const double* lanes) noexcept nogil:
    b.kernel.rhs(b.constants, b.t, b.x, trial.new_rate)
    tb_blend(trial.rate, trial.new_rate, lanes, b.states, b.lanes)


cdef void plan(Block* b, Trial* trial) noexcept nogil:
    tb_plan(
        trial.end, trial.h, b.at_stop, trial.size, b.t, b.stop, b.wanted, b.spacing,
        <const int*>b.live, b.job.dt or INFINITY, b.lanes)
    b.steps += 1
    if b.kernel.aids != NULL and b.kernel.aids.too_long != NULL:
        shorten_for_pulses(b, trial)
    if trial.following:
        follow_troughs(b, trial)
    trial.any_passing = tb_passing(trial.passing, b.wanted, trial.end, b.lanes)


cdef inline double instant(const Block* b, int l) noexcept nogil:
    """A step too short for anything but its own error to shorten it."""
    return max(1e-10*(b.horizon - b.job.start), 1e-13*fabs(b.t[l]))


cdef void shorten_for_pulses(Block* b, Trial* trial) noexcept nogil:
    cdef Lanes too_long
    cdef bint shortened = True
    cdef int l
    while shortened:
        b.kernel.aids.too_long(b.constants, b.t, b.x, trial.end, too_long)
        shortened = False
        for l in range(b.lanes):
            if too_long[l] and trial.h[l] > instant(b, l):
                trial.size[l], b.at_stop[l], shortened = 0.5*trial.h[l], 0, True
                trial.end[l] = b.t[l] + trial.size[l]
                trial.h[l] = trial.end[l] - b.t[l]


cdef bint is_deep(const Block* b, const Trial* trial, int l) noexcept nogil:
    """The same as tb_deep, for one lane."""
    cdef int live[TB_MAX_LANES]
    memset(live, 0, sizeof(live))
    live[l] = 1
    return tb_deep(b.x, trial.rate, b.atol, b.job.rtol, live, b.kernel.compartments, b.lanes)


cdef void follow_troughs(Block* b, Trial* trial) noexcept nogil:
    cdef int l, rows = b.kernel.compartments
    cdef double crawl = (b.horizon - b.job.start)/(b.job.max_steps or 1e6)
    cdef Lanes shortest
    cdef bint deep = tb_deep(
        b.x, trial.rate, b.atol, b.job.rtol, <const int*>b.live, rows, b.lanes)
    if not (deep or trial.tightened):
        return
    trial.tightened = deep
    b.deep |= b.steps > 100  # No state falls to `least_atol` in fewer.
    for l in range(b.lanes):
        shortest[l] = instant(b, l)
        # Rounding noise in a small state can hold the step to a pace that would use up the limit.
        if trial.h[l] < 4*crawl and b.live[l] and deep and is_deep(b, trial, l):
            trial.crawled[l] += trial.h[l] < crawl
            if trial.crawled[l] > 20000:
                shortest[l] = 4*crawl
                b.flags[l] |= TB_LOOSENED
    b.kernel.aids.gross(b.constants, b.t, b.x, trial.gross)
    tb_tighten(
        trial.atol, b.x, trial.rate, trial.gross, trial.h, shortest, b.atol,
        b.least_atol, b.job.rtol, rows, b.lanes)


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
    tb_blend(b.x, trial.new_x, b.moved, b.states, b.lanes)
    tb_blend(trial.rate, trial.new_rate, b.moved, b.states, b.lanes)
