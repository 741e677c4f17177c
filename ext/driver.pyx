"""The one loop that takes runs from start to end, whatever the method and whoever the caller."""

from libc.math cimport INFINITY, NAN, fabs, isfinite
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset
from tbframe_types cimport *

from tbframe._core cimport conditions, events
from tbframe._core.block cimport (
    Arena, Block, Lanes, allocate, cancelled, describe, failed_check, load_runs, release, take_rows)
from tbframe._core.lanes cimport tb_curve, tb_regrowth, tb_track
from tbframe._core.segments cimport SAME_TIME, enter_segment
from tbframe._core.solver cimport Solver, solver_numbered

cdef struct Driver:
    Block block
    const Solver* solver
    void* workspace
    bint dense                  # steps pass output times, which are read from the method's curve
    size_t first                # the run in lane 0
    int count, running          # the lanes that hold a run, and those that are still live
    int recorded[TB_MAX_LANES]  # the output times that each lane has passed
    double* low                 # the range of each state so far
    double* high
    double* trough              # each state's least size, once it is too small for atol to resolve
    Lanes regrown               # not 0 where a state has grown back from such a trough
    double* interpolated        # the state at an output time inside a step
    double* outputs
    double* totals              # those that restart, as they were before the events of an output time
    double* restarts            # 1 for each of them, by its row
    conditions.Conditions conditions
    events.Events events
    Lanes reached               # the end of the last step, before any cut
    Lanes cut                   # 1 where a condition on the state has ended the last step


cdef api int tb_integrate(
    const tb_kernel* kernel, const tb_job* job, size_t first, size_t last
) noexcept nogil:
    """The entry point of tbframe.h."""
    return integrate(kernel, job, first, last)


cdef int integrate(
    const tb_kernel* kernel, const tb_job* job, size_t first, size_t last
) except -1 nogil:
    """Solve runs first to last - 1, a block at a time."""
    cdef Driver d
    cdef int outcome = describe(&d.block, kernel, job)
    d.solver = solver_numbered(job.method)
    if outcome != TB_OK or not well_formed(&d.block, d.solver) or last > job.runs:
        return TB_BAD_CALL
    d.dense = d.solver.dense and d.block.job.restarted_row == NULL
    conditions.choose(&d.block, &d.conditions, d.solver.adaptive)
    d.workspace = calloc(1, d.solver.workspace_size)
    try:
        outcome = allocate(&d.block, lay_out, &d) if d.workspace != NULL else TB_NO_MEMORY
        while outcome == TB_OK and first < last:
            begin(&d, first, <int>min(last - first, <size_t>kernel.lanes))
            outcome = drive(&d)
            first += kernel.lanes
    finally:
        release(&d.block)
        free(d.workspace)
    return outcome


cdef bint well_formed(const Block* b, const Solver* solver) noexcept nogil:
    cdef const tb_job* job = &b.job
    cdef int i
    if solver == NULL or b.kernel.rhs == NULL or b.states < 1 or job.n_times < 1:
        return False
    if job.report == NULL or (job.state == NULL and b.kernel.initial == NULL):
        return False
    if solver.needs_jacobian and b.kernel.implicit == NULL:
        return False
    for i in range(job.n_times):
        if not (job.times[i - 1] if i else job.start) <= job.times[i] < INFINITY:
            return False
    return isfinite(job.start) and (job.rtol if solver.adaptive else job.dt) > 0


cdef void lay_out(const Block* b, void* owner, Arena* arena) noexcept nogil:
    cdef Driver* d = <Driver*>owner
    cdef const int* row = b.job.restarted_row
    d.solver.lay_out(b, d.workspace, arena)
    d.low = take_rows(arena, b.states)
    d.high = take_rows(arena, b.states)
    d.trough = take_rows(arena, b.states)
    d.interpolated = take_rows(arena, b.states)
    d.outputs = take_rows(arena, b.kernel.outputs)
    d.totals = take_rows(arena, b.states if row != NULL else 0)
    d.restarts = take_rows(arena, b.states if row != NULL else 0)
    while arena.memory != NULL and row != NULL and row[0] >= 0:
        d.restarts[row[0]] = 1
        row += 1
    conditions.lay_out(b, &d.conditions, arena)
    events.lay_out(b, &d.events, arena)


cdef int drive(Driver* d) except -1 nogil:
    """Step until every run of the block has ended."""
    cdef Block* b = &d.block
    cdef const Solver* solver = d.solver
    cdef double limit = b.job.max_steps or INFINITY
    cdef int l, unwatched = 0
    cdef Lanes crossing
    solver.start(b, d.workspace)
    if b.any_failure:
        end_failures(d, limit)
    while d.running:
        if b.stepwise and not solver.dense:
            conditions.before_step(b, &d.conditions)
        solver.step(b, d.workspace)
        if b.any_failure or b.steps > limit:
            end_failures(d, limit)
        memcpy(d.reached, b.t, b.lanes*sizeof(double))
        if b.stepwise:
            cut_at_conditions(d)
        if d.dense:
            record_passed(d)
        track(d, b.x, b.moved)
        unwatched += 1
        if unwatched == 4 or not d.running:
            unwatched = 0
            watch_troughs(d, b.x)
        if b.any_at_stop and arrive(d, crossing) and solver.resume != NULL:
            solver.resume(b, d.workspace, crossing)
        if cancelled(b, solver.evaluations):
            return TB_CANCELLED
    for l in range(d.count):
        if d.regrown[l]:
            b.job.report[d.first + l].flags |= TB_REGROWN
    return TB_OK


cdef void cut_at_conditions(Driver* d) noexcept nogil:
    cdef Block* b = &d.block
    cdef int l
    if not d.solver.dense:
        conditions.fit_cubic(b, &d.conditions)
    if conditions.locate(b, &d.conditions, d.cut):
        b.any_at_stop = True
        for l in range(b.lanes):
            b.at_stop[l] = b.at_stop[l] or d.cut[l]


cdef void begin(Driver* d, size_t first, int count) noexcept nogil:
    """Start some runs, refuse those with bad input, and record any output at the start."""
    cdef Block* b = &d.block
    cdef const tb_job* job = &b.job
    cdef int i, l
    cdef Lanes crossing
    d.first, d.count, d.running, b.steps, b.any_failure = first, count, count, 0, False
    for l in range(b.lanes):
        b.t[l], b.at_stop[l], b.live[l], b.failure[l], b.flags[l] = job.start, 1, l < count, 0, 0
        d.recorded[l], d.regrown[l], d.cut[l], b.detail[l] = 0, 0, 1, 0
    load_runs(b, first, count)
    enter_segment(b, b.at_stop)
    if job.state == NULL:
        b.kernel.initial(b.constants, b.t, d.interpolated, b.x)
    else:
        for l in range(b.lanes):
            for i in range(b.states):
                b.x[i*b.lanes + l] = job.state[(first + min(l, count - 1))*b.states + i]
    memset(d.low, 0, b.size*sizeof(double))
    memset(d.high, 0, b.size*sizeof(double))
    memset(d.trough, 0, b.size*sizeof(double))
    for l in range(count):
        admit(d, l)
    if b.kernel.slack_row and b.kernel.setup != NULL:
        for l in range(b.lanes):
            b.constants[(b.kernel.slack_row - 1)*b.lanes + l] = -10*b.atol[l]*d.solver.adaptive
        b.kernel.setup(b.constants, b.t, b.x, crossing)
    if d.conditions.count:
        conditions.start(b, &d.conditions)
        conditions.hold(b, &d.conditions, b.at_stop)
    if d.events.count:
        events.start(b, &d.events, first, count)
    arrive(d, crossing)
    memset(d.cut, 0, sizeof(Lanes))


cdef inline void admit(Driver* d, int l) noexcept nogil:
    """Check a run's input, and scale its absolute tolerance to its initial state."""
    cdef Block* b = &d.block
    cdef tb_report* report = b.job.report + d.first + l
    cdef int i, compartments = b.kernel.compartments
    cdef double value, least = INFINITY, most = 0
    memset(report, 0, sizeof(tb_report))
    for i in range(b.states - 1, -1, -1):
        value = b.x[i*b.lanes + l]
        if not isfinite(value) or (
            b.job.state == NULL and i < compartments and value < b.kernel.floors[i]
        ):
            report.status, report.detail = TB_BAD_INPUT, -1 - i
        elif i < (compartments or b.states) and value != 0:
            d.low[i*b.lanes + l], d.high[i*b.lanes + l] = min(value, 0), fabs(value)
            least, most = min(least, fabs(value)), max(most, fabs(value))
    # A small seed of infection must be followed as closely as a large population.
    b.scale[l] = most or 1
    b.atol[l] = b.job.atol or b.job.rtol*(b.job.finer or 1)*max(
        1e-4*min(least, b.scale[l]), 1e-10*b.scale[l])
    i = failed_check(b, l)
    if i >= 0:
        report.status, report.detail = TB_BAD_INPUT, i
    if report.status:
        finish(d, l, TB_BAD_INPUT)


cdef bint arrive(Driver* d, double* crossing) noexcept nogil:
    """Handle the lanes that are at a stop. Returns whether any is `crossing` to a new segment."""
    cdef Block* b = &d.block
    cdef bint crossed = False, entered = False, observed = False
    cdef Lanes entering
    cdef int l
    for l in range(b.lanes):
        # An event may be due within rounding of any stop.
        entering[l] = b.at_stop[l] and b.live[l] and (d.events.count or b.t[l] >= b.segment_end[l])
        crossing[l] = entering[l] or (d.cut[l] and b.live[l])
        entered |= entering[l] != 0
        crossed |= crossing[l] != 0
    if entered:
        enter_segment(b, entering)
    if b.job.restarted_row != NULL:
        set_totals_aside(d)
    if crossed and b.kernel.switches != NULL:
        settle(d, crossing)
    for l in range(d.count):
        if not (b.at_stop[l] and b.live[l]):
            continue
        while d.recorded[l] < b.job.n_times and b.t[l] == b.job.times[d.recorded[l]]:
            if not observed:
                observe(d, b.t, b.x)
                observed = True
            record(d, l, b.x)
            if b.job.restarted_row != NULL:
                record_totals(d, l)
        if d.recorded[l] == b.job.n_times:
            finish(d, l, TB_OK)
        else:
            set_stop(d, l)
    return crossed


cdef void settle(Driver* d, const double* crossing) noexcept nogil:
    """Hold the conditions afresh, and fire events until none sets off another."""
    cdef Block* b = &d.block
    while True:
        if d.conditions.count:
            conditions.hold(b, &d.conditions, crossing)
        if not (d.events.count and events.any_due(b, &d.events, crossing)):
            break
        events.fire(b, &d.events)
    if b.any_failure:
        end_failures(d, INFINITY)


cdef inline void set_stop(Driver* d, int l) noexcept nogil:
    cdef Block* b = &d.block
    cdef const double* times = b.job.times
    cdef int low = d.recorded[l], high = b.job.n_times - 1, middle
    cdef double end = b.segment_end[l], rounding = SAME_TIME*fabs(end)
    if d.events.count and end < INFINITY:  # An event at 3*0.1 comes before the output at 0.3.
        while low < high:
            middle = (low + high)//2
            if times[middle] < end - rounding:
                low = middle + 1
            else:
                high = middle
        if fabs(times[low] - end) <= rounding:
            b.segment_end[l] = end = times[low]
    b.stop[l] = min(b.horizon if d.dense else times[d.recorded[l]], end)
    b.wanted[l] = -INFINITY if b.stepwise else times[d.recorded[l]]


cdef void set_totals_aside(Driver* d) noexcept nogil:
    """A total that restarts from zero keeps the relative accuracy of each period's count.

    An event at an output time counts toward the period that begins then.
    """
    cdef Block* b = &d.block
    cdef const int* row
    cdef int l
    for l in range(d.count):
        row = b.job.restarted_row
        while row[0] >= 0 and b.live[l] and b.at_stop[l] and b.t[l] == b.job.times[d.recorded[l]]:
            d.totals[row[0]*b.lanes + l], b.x[row[0]*b.lanes + l] = b.x[row[0]*b.lanes + l], 0
            row += 1


cdef void record_totals(Driver* d, int l) noexcept nogil:
    """Put the totals that were set aside in the record just made."""
    cdef Block* b = &d.block
    cdef const tb_job* job = &b.job
    cdef double* out = job.out + (d.first + l)*job.n_times + d.recorded[l] - 1
    cdef int i
    for i in range(job.kept):
        if job.kept_row[i] < b.states and d.restarts[job.kept_row[i]]:
            out[i*job.runs*job.n_times] = d.totals[job.kept_row[i]*b.lanes + l]
    for i in range(b.states):
        d.totals[i*b.lanes + l] = 0


cdef void record_passed(Driver* d) noexcept nogil:
    """Record the output times that lie inside the last step, from the method's curve."""
    cdef Block* b = &d.block
    cdef Lanes t, share, passed
    cdef int l, count
    while True:
        count = 0
        for l in range(b.lanes):
            passed[l] = b.live[l] and b.job.times[d.recorded[l]] < b.t[l]
            t[l] = b.job.times[d.recorded[l]] if passed[l] else b.t[l]
            count += passed[l] != 0
        if not count:
            return
        for l in range(b.lanes):
            share[l] = (t[l] - b.began[l])/(d.reached[l] - b.began[l])
        tb_curve(d.interpolated, b.curve, share, b.states, b.lanes)
        track(d, d.interpolated, passed)
        observe(d, t, d.interpolated)
        for l in range(d.count):
            if passed[l] and b.live[l]:
                record(d, l, d.interpolated)
                b.wanted[l] = -INFINITY if b.stepwise else b.job.times[d.recorded[l]]


cdef inline void observe(Driver* d, const double* t, const double* x) noexcept nogil:
    if d.block.job.kept and d.block.kernel.outputs:
        d.block.kernel.observe(d.block.constants, t, x, d.outputs)


cdef inline void record(Driver* d, int l, const double* x) noexcept nogil:
    """Store a lane's kept states and outputs as those of its next output time."""
    cdef Block* b = &d.block
    cdef const tb_job* job = &b.job
    cdef double* out = job.out + (d.first + l)*job.n_times + d.recorded[l]
    cdef double value
    cdef int i, row
    for i in range(job.kept):
        row = job.kept_row[i]
        if row < b.states:
            value = x[row*b.lanes + l]
        else:
            value = d.outputs[(row - b.states)*b.lanes + l]
            if not isfinite(value):
                b.flags[l] |= TB_OUTPUT_NOT_FINITE
        out[i*job.runs*job.n_times] = value
    d.recorded[l] += 1


cdef inline void track(Driver* d, const double* x, const double* fresh) noexcept nogil:
    """Note the range of each state in the `fresh` lanes, and end those that are not finite."""
    cdef Block* b = &d.block
    cdef Lanes poison
    cdef int l
    tb_track(poison, d.low, d.high, x, fresh, b.states, b.lanes)
    for l in range(d.count):
        if poison[l] != 0 and fresh[l] and b.live[l]:
            finish(d, l, TB_NOT_FINITE)


cdef inline void watch_troughs(Driver* d, const double* x) noexcept nogil:
    """Look for a compartment that fell below what the method resolves, and grew back."""
    cdef Block* b = &d.block
    if b.deep and not b.job.atol:
        tb_regrowth(
            d.regrown, d.trough, x, d.high, b.least_atol, 0.01/b.job.rtol, b.kernel.compartments,
            b.lanes)


cdef void end_failures(Driver* d, double limit) noexcept nogil:
    """End the runs that the method gave up on or, past the limit of steps, all of them."""
    cdef Block* b = &d.block
    cdef int l
    for l in range(d.count):
        if b.live[l] and (b.failure[l] or b.steps > limit):
            finish(d, l, b.failure[l] or TB_TOO_MANY_STEPS)
    b.any_failure = False


cdef void finish(Driver* d, int l, int status) noexcept nogil:
    """End a lane's run: write its report and its final state, and NaN for what it did not reach."""
    cdef Block* b = &d.block
    cdef const tb_job* job = &b.job
    cdef size_t run = d.first + l, at
    cdef tb_report* report = job.report + run
    cdef double noise
    cdef int i, j
    b.live[l] = False
    d.running -= 1
    report.status, report.flags, report.time = status, b.flags[l], b.t[l]
    if status == TB_BAD_EVENT or (not status and b.flags[l] & TB_TRUE_AT_START):
        report.detail = b.detail[l]
    report.steps = <int>min(b.steps, 2e9)
    if status:
        for i in range(job.kept):
            for j in range(d.recorded[l], job.n_times):
                job.out[(i*job.runs + run)*job.n_times + j] = NAN
    else:
        for i in range(b.kernel.compartments - 1, -1, -1):
            at = i*b.lanes + l
            noise = 1e-6*d.high[at] + 10*b.atol[l] + 1e-12*b.scale[l]
            if d.low[at] < min(b.kernel.floors[i], 0) - noise:
                report.flags |= TB_NEGATIVE
                report.detail = i
    if job.final != NULL:
        for i in range(b.states):
            job.final[run*b.states + i] = NAN if status else b.x[i*b.lanes + l]
    if job.final_levels != NULL:
        for i in range(d.events.count):
            job.final_levels[run*d.events.count + i] = d.events.remembered[i*b.lanes + l]
