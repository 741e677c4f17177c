"""Admits runs, records their outputs, watches their states and writes their reports."""

from libc.math cimport INFINITY, NAN, isfinite
from libc.string cimport memset
from tbframe_types cimport *

from tbframe._core.block cimport failed_check, take_rows
from tbframe._core.lanes cimport tb_curve, tb_regrowth, tb_track

cdef extern from "records.h" nogil:
    bint tb_passed(
        double* passed, double* share, const double* next, const double* t, const double* began,
        const double* reached, int lanes)
    void tb_survey(
        double* least, double* most, double* unfit, double* low, double* high, const double* x,
        const double* floors, int floored, int counted, int rows, int lanes)
    bint tb_all_within(const double* c, const int* row, const double* range, int rows, int lanes)


cdef void lay_out(const Block* b, Records* r, Arena* arena) noexcept nogil:
    cdef const int* row = b.job.restarted_row
    r.low = take_rows(arena, b.states)
    r.high = take_rows(arena, b.states)
    r.trough = take_rows(arena, b.states)
    r.point = take_rows(arena, b.states)
    r.outputs = take_rows(arena, b.kernel.outputs)
    r.totals = take_rows(arena, b.states if row != NULL else 0)
    r.restarts = take_rows(arena, b.states if row != NULL else 0)
    while arena.memory != NULL and row != NULL and row[0] >= 0:
        r.restarts[row[0]] = 1
        row += 1


cdef void admit(Block* b, Records* r) noexcept nogil:
    """Refuse the runs with bad input, and scale each absolute tolerance to the initial state."""
    cdef const tb_kernel* k = &b.kernel
    cdef int l, floored = k.compartments if b.job.state == NULL else 0
    cdef double share = b.job.rtol*(b.job.finer or 1)
    cdef Lanes least, most, unfit
    cdef bint checked = not b.job.tables and tb_all_within(
        b.constants, k.check_row, k.check_range, k.checks, b.lanes)
    memset(r.trough, 0, b.size*sizeof(double))
    memset(b.job.report + r.first, 0, r.count*sizeof(tb_report))
    tb_survey(
        least, most, unfit, r.low, r.high, b.x, k.floors, floored, k.compartments or b.states,
        b.states, b.lanes)
    r.running = r.count
    for l in range(b.lanes):
        r.recorded[l], r.regrown[l] = 0, 0
        r.next_time[l] = b.job.times[0] if l < r.count else INFINITY
        b.spacing[l] = b.job.times[0] - b.job.start
        # A small seed of infection must be followed as closely as a large population.
        b.scale[l] = most[l] or 1
        b.atol[l] = b.job.atol or share*max(1e-4*(least[l] or 1), 1e-10*b.scale[l])
    for l in range(r.count):
        if unfit[l] != 0 or not checked:
            refuse_if_bad(b, r, l, floored)


cdef void refuse_if_bad(Block* b, Records* r, int l, int floored) noexcept nogil:
    cdef int i, detail = failed_check(b, l)
    cdef bint bad = detail >= 0
    cdef double value
    for i in range(b.states):
        value = b.x[i*b.lanes + l]
        if not bad and (not isfinite(value) or (i < floored and value < b.kernel.floors[i])):
            bad, detail = True, -1 - i
    if bad:
        b.detail[l] = detail
        finish(b, r, l, TB_BAD_INPUT)


cdef void set_totals_aside(Block* b, Records* r) noexcept nogil:
    """A total that restarts from zero keeps the relative accuracy of each period's count.

    An event at an output time counts toward the period that begins then.
    """
    cdef const int* row
    cdef int l
    for l in range(r.count):
        row = b.job.restarted_row
        while row[0] >= 0 and b.at_stop[l] and b.t[l] == r.next_time[l]:
            r.totals[row[0]*b.lanes + l], b.x[row[0]*b.lanes + l] = b.x[row[0]*b.lanes + l], 0
            row += 1


cdef void record_stops(Block* b, Records* r) noexcept nogil:
    """Record the lanes that have stopped at an output time, and end those at the last."""
    cdef Lanes due
    cdef bint any_due = True
    cdef int l
    while any_due:
        any_due = False
        for l in range(b.lanes):
            due[l] = b.at_stop[l] if b.t[l] == r.next_time[l] else 0
            any_due |= due[l] != 0
        if any_due:
            any_due = record(b, r, due, b.x)


cdef void record_passed(Block* b, Records* r, const double* reached) noexcept nogil:
    """Record the output times that lie inside the last step, from the method's curve."""
    cdef Lanes share, passed
    while tb_passed(passed, share, r.next_time, b.t, b.began, reached, b.lanes):
        tb_curve(r.point, b.curve, share, b.states, b.lanes)
        track(b, r, r.point, passed)
        record(b, r, passed, r.point)


cdef inline bint record(Block* b, Records* r, const double* due, const double* x) noexcept nogil:
    """Store these lanes' kept rows at their next output time. Returns whether that is repeated."""
    cdef const tb_job* job = &b.job
    cdef size_t place[TB_MAX_LANES]
    cdef int lane[TB_MAX_LANES]
    cdef int i, j, l, row, count = 0, lanes = b.lanes, states = b.states, times = job.n_times
    cdef const double* values
    cdef double* out
    cdef bint repeated = False
    for l in range(lanes):
        lane[count], place[count] = l, (r.first + l)*times + r.recorded[l]
        count += (due[l] != 0) & b.live[l]
    if job.kept and b.kernel.outputs:
        b.kernel.observe(b.constants, r.next_time, x, r.outputs)
    for i in range(job.kept):
        row, out = job.kept_row[i], job.out + i*job.runs*times
        if row >= states:
            values = r.outputs + (row - states)*lanes
            for j in range(count):
                if not isfinite(values[lane[j]]):
                    b.flags[lane[j]] |= TB_OUTPUT_NOT_FINITE
        else:
            values = x + row*lanes
            if job.restarted_row != NULL and r.restarts[row]:
                values = r.totals + row*lanes
        for j in range(count):
            out[place[j]] = values[lane[j]]
    for j in range(count):
        l = lane[j]
        r.recorded[l] += 1
        if r.recorded[l] == times:
            finish(b, r, l, TB_OK)
        elif job.times[r.recorded[l]] > r.next_time[l]:
            b.spacing[l] = job.times[r.recorded[l]] - r.next_time[l]
            r.next_time[l] = job.times[r.recorded[l]]
        else:
            repeated = True
            for i in range(states if job.restarted_row != NULL else 0):
                r.totals[i*lanes + l] = 0
    return repeated


cdef void track(Block* b, Records* r, const double* x, const double* fresh) noexcept nogil:
    """Note the range of each state in the `fresh` lanes, and end those that are not finite."""
    cdef Lanes poison
    cdef int l
    if tb_track(poison, r.low, r.high, x, fresh, b.states, b.lanes):
        for l in range(r.count):
            if poison[l] != 0 and b.live[l]:
                finish(b, r, l, TB_NOT_FINITE)


cdef void watch_troughs(Block* b, Records* r) noexcept nogil:
    """Look for a compartment that fell below what the method resolves, and grew back."""
    cdef int l
    tb_regrowth(
        r.regrown, r.trough, b.x, r.high, b.least_atol, 0.01/b.job.rtol, b.kernel.compartments,
        b.lanes)
    for l in range(r.count):
        if r.regrown[l]:
            b.flags[l] |= TB_REGROWN


cdef void end_failures(Block* b, Records* r, double limit) noexcept nogil:
    """End the runs that have failed or, past the limit of steps, all of them."""
    cdef int l
    for l in range(r.count):
        if b.live[l] and (b.failure[l] or b.steps > limit):
            finish(b, r, l, b.failure[l] or TB_TOO_MANY_STEPS)
    b.any_failure = False


cdef void finish(Block* b, Records* r, int l, int status) noexcept nogil:
    """End a lane's run: write its report and its final state, and NaN for what it did not reach."""
    cdef const tb_job* job = &b.job
    cdef size_t run = r.first + l, at
    cdef tb_report* report = job.report + run
    cdef double noise
    cdef int i, j
    b.live[l], b.wanted[l], r.next_time[l] = False, INFINITY, INFINITY
    r.running -= 1
    report.status, report.flags, report.detail = status, b.flags[l], b.detail[l]
    report.steps, report.time = <int>min(b.steps, 2e9), b.t[l]
    if status:
        for i in range(job.kept):
            for j in range(r.recorded[l], job.n_times):
                job.out[(i*job.runs + run)*job.n_times + j] = NAN
    else:
        for i in range(b.kernel.compartments - 1, -1, -1):
            at = i*b.lanes + l
            if r.low[at] < 0:
                noise = 1e-6*r.high[at] + 10*b.atol[l] + 1e-12*b.scale[l]
                if r.low[at] < min(b.kernel.floors[i], 0) - noise:
                    report.flags |= TB_NEGATIVE
                    report.detail = i
    if job.final != NULL:
        for i in range(b.states):
            job.final[run*b.states + i] = NAN if status else b.x[i*b.lanes + l]
    if job.final_levels != NULL and b.kernel.switches != NULL:
        for i in range(b.kernel.switches.events):
            job.final_levels[run*b.kernel.switches.events + i] = r.levels[i*b.lanes + l]
