"""The one loop that takes runs from start to end, whatever the method and whoever the caller."""

from libc.math cimport INFINITY, fabs, isfinite
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset
from tbframe_types cimport *

cimport tbframe._core.conditions as conditions
cimport tbframe._core.events as events
cimport tbframe._core.records as records
from tbframe._core.block cimport (
    Arena, Block, Lanes, allocate, cancelled, describe, load_runs, release)
from tbframe._core.segments cimport SAME_TIME, enter_segment
from tbframe._core.solver cimport Solver, solver_numbered

cdef struct Driver:
    Block block
    const Solver* solver
    void* workspace
    bint dense                  # steps pass output times, which are read from the method's curve
    records.Records records
    conditions.Conditions conditions
    events.Events events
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
    d.solver.lay_out(b, d.workspace, arena)
    records.lay_out(b, &d.records, arena)
    conditions.lay_out(b, &d.conditions, arena)
    events.lay_out(b, &d.events, arena)
    d.records.levels = d.events.remembered


cdef int drive(Driver* d) except -1 nogil:
    """Step until every run of the block has ended."""
    cdef Block* b = &d.block
    cdef records.Records* r = &d.records
    cdef const Solver* solver = d.solver
    cdef double limit = b.job.max_steps or INFINITY
    cdef Lanes crossing, reached
    solver.start(b, d.workspace)
    if b.any_failure:
        records.end_failures(b, r, limit)
    while r.running:
        if b.stepwise and not solver.dense:
            conditions.before_step(b, &d.conditions)
        solver.step(b, d.workspace)
        if b.any_failure or b.steps > limit:
            records.end_failures(b, r, limit)
        if b.stepwise:
            memcpy(reached, b.t, sizeof(Lanes))
            cut_at_conditions(d)
        if d.dense:
            records.record_passed(b, r, &reached[0] if b.stepwise else &b.t[0])
            if not b.stepwise:
                memcpy(b.wanted, r.next_time, sizeof(Lanes))
        records.track(b, r, b.x, b.moved)
        if b.deep and not b.job.atol:
            records.watch_troughs(b, r)
        if b.any_at_stop and arrive(d, crossing) and solver.resume != NULL:
            solver.resume(b, d.workspace, crossing)
        if cancelled(b, solver.evaluations):
            return TB_CANCELLED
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
    d.records.first, d.records.count, b.steps, b.any_failure = first, count, 0, False
    for l in range(b.lanes):
        b.t[l], b.at_stop[l], d.cut[l], b.live[l] = job.start, 1, 1, l < count
        b.failure[l], b.flags[l], b.detail[l] = 0, 0, 0
    load_runs(b, first, count)
    enter_segment(b, b.at_stop)
    if job.state == NULL:
        b.kernel.initial(b.constants, b.t, d.records.point, b.x)
    else:
        for l in range(b.lanes):
            for i in range(b.states):
                b.x[i*b.lanes + l] = job.state[(first + min(l, count - 1))*b.states + i]
    records.admit(b, &d.records)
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


cdef bint arrive(Driver* d, double* crossing) noexcept nogil:
    """Handle the lanes that are at a stop. Returns whether any is `crossing` to a new segment."""
    cdef Block* b = &d.block
    cdef const double* next_time = &d.records.next_time[0]
    cdef double live, stop, entered = 0, crossed = 0
    cdef bint always = d.events.count > 0  # An event may be due within rounding of any stop.
    cdef bint dense = d.dense, stepwise = b.stepwise
    cdef Lanes entering
    cdef int l
    for l in range(b.lanes):
        live = b.live[l]
        entering[l] = live*b.at_stop[l] if always | (b.t[l] >= b.segment_end[l]) else 0
        crossing[l] = max(entering[l], live*d.cut[l])
        entered, crossed = max(entered, entering[l]), max(crossed, crossing[l])
    if entered:
        enter_segment(b, entering)
    if b.job.restarted_row != NULL:
        records.set_totals_aside(b, &d.records)
    if crossed and b.kernel.switches != NULL:
        settle(d, crossing)
    records.record_stops(b, &d.records)
    for l in range(b.lanes if always else 0):
        if entering[l]:
            meet_an_output_time(d, l)
    for l in range(b.lanes):
        stop = b.horizon if dense else next_time[l]
        b.stop[l] = min(stop, b.segment_end[l])
        b.wanted[l] = -INFINITY if stepwise & b.live[l] else next_time[l]
    return crossed != 0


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
        records.end_failures(b, &d.records, INFINITY)


cdef void meet_an_output_time(Driver* d, int l) noexcept nogil:
    """A segment that ends within rounding of one ends on it, so an event at 3*0.1 shows at 0.3."""
    cdef Block* b = &d.block
    cdef const double* times = b.job.times
    cdef int low = d.records.recorded[l], high = b.job.n_times - 1, middle
    cdef double end = b.segment_end[l], rounding = SAME_TIME*fabs(end)
    if not (b.live[l] and isfinite(end)):
        return
    while low < high:
        middle = (low + high)//2
        if times[middle] < end - rounding:
            low = middle + 1
        else:
            high = middle
    if fabs(times[low] - end) <= rounding:
        b.segment_end[l] = times[low]
