"""The classical Runge-Kutta method of order 4, with a fixed step."""

from libc.math cimport INFINITY, NAN, floor
from tbframe_types cimport TB_UNSTABLE

from tbframe._core.block cimport Lanes, take_rows
from tbframe._core.equal_steps cimport report_position, resize, restart, step_times
from tbframe._core.lanes cimport tb_combine
from tbframe._core.solver cimport Method

cdef extern from "solvers/rk4.h" nogil:
    void tb_rk4_ratio(double*, const double*, const double*, const double*, const double*, int, int)

cdef enum:
    CHECK_STRIDE = 16  # Checking every step would cost a fifth of the time.

cdef double STABILITY_LIMIT = 2.79  # The method is stable for h*lambda down to about -2.785.
cdef double ONE = 1


cdef void lay_out(const Block* b, void* workspace, Arena* arena) noexcept nogil:
    cdef Workspace* w = <Workspace*>workspace
    cdef int stage
    w.times = take_rows(arena, 3*CHECK_STRIDE)
    w.count = take_rows(arena, 1)
    w.whole = take_rows(arena, 1)
    w.half = take_rows(arena, 1)
    w.third = take_rows(arena, 1)
    w.sixth = take_rows(arena, 1)
    for stage in range(4):
        w.stage_point[stage] = take_rows(arena, b.states)
    w.unused_point = take_rows(arena, b.states)
    w.rate = take_rows(arena, b.states)


cdef void start(Block* b, void* workspace) noexcept nogil:
    cdef Workspace* w = <Workspace*>workspace
    restart(&w.grid)
    w.since_check = 0


cdef int step(Block* b, void* workspace) except -1 nogil:
    """Take steps until a lane reaches its stop, or it is time to check them all."""
    cdef Workspace* w = <Workspace*>workspace
    cdef double limit = b.job.max_steps or INFINITY
    cdef Lanes ratio
    cdef int l, count
    if resize(b, &w.grid):
        divide_steps(w, b.lanes)
    # All lanes are checked after each of the first two steps, at regular turns, and past the limit.
    cdef double unchecked = 1 if b.stepwise or b.steps < 2 else CHECK_STRIDE - w.since_check
    if b.steps + unchecked > limit:
        unchecked = max(1.0, floor(limit) + 1 - b.steps)
    count = <int>min(unchecked, w.grid.soonest - b.steps)
    take_steps(b, w, count)
    b.steps += count
    w.since_check = (w.since_check + count) % CHECK_STRIDE
    report_position(b, &w.grid, count == unchecked)
    tb_rk4_ratio(
        ratio, w.stage_point[0], w.stage_point[1], w.stage_point[2], w.stage_point[3],
        b.kernel.compartments or b.states, b.lanes)
    for l in range(b.lanes):
        if ratio[l] > STABILITY_LIMIT*STABILITY_LIMIT and b.moved[l]:
            b.flags[l] |= TB_UNSTABLE
    return 0


cdef void step_between(Block* b, Workspace* w, double start, double end) noexcept nogil:
    """One step of a block of one lane, on a grid of the caller's."""
    w.grid.h[0], w.grid.start[0], w.grid.end[0] = end - start, start, end
    divide_steps(w, 1)
    w.grid.middle[0] = start + w.half[0]
    take_step(b, w)


cdef inline void divide_steps(Workspace* w, int lanes) noexcept nogil:
    cdef double h = NAN, third = 0, sixth = 0
    cdef int l
    for l in range(lanes):
        if w.grid.h[l] != h:  # Most often it is that of the lane before.
            h = w.grid.h[l]
            third, sixth = h/3, h/6
        w.whole[l], w.half[l], w.third[l], w.sixth[l] = h, 0.5*h, third, sixth


cdef inline void take_steps(Block* b, Workspace* w, int count) noexcept nogil:
    cdef double* times
    cdef int i
    if b.kernel.steps == NULL:
        for i in range(count):
            if not b.kernel.autonomous:
                step_times(b, &w.grid, b.steps + i, w.grid.start, w.grid.middle, w.grid.end)
            take_step(b, w)
        return
    if not b.kernel.autonomous:
        for i in range(count):
            times = w.times + 3*i*b.lanes
            step_times(b, &w.grid, b.steps + i, times, times + b.lanes, times + 2*b.lanes)
    w.count[0] = count
    b.kernel.steps(b.constants, w.times, b.x, w.count, w.stage_point[0])


cdef inline void take_step(Block* b, Workspace* w) noexcept nogil:
    cdef double** point = w.stage_point
    cdef double* total = point[0]
    stage(b, w, w.grid.start, b.x, w.half, point[1], b.x, w.sixth, total)
    stage(b, w, w.grid.middle, point[1], w.half, point[2], total, w.third, total)
    stage(b, w, w.grid.middle, point[2], w.grid.h, point[3], total, w.third, total)
    stage(b, w, w.grid.end, point[3], w.grid.h, w.unused_point, total, w.sixth, total)
    b.x, point[0] = total, b.x


cdef inline void stage(
    Block* b, Workspace* w, const double* t, const double* point, const double* reach,
    double* next_point, const double* total, const double* weight, double* new_total
) noexcept nogil:
    """With the rate at `point`: next_point = x + reach*rate and new_total = total + weight*rate."""
    if b.kernel.stage != NULL:
        b.kernel.stage(b.constants, t, point, b.x, total, reach, weight, next_point, new_total)
    else:
        b.kernel.rhs(b.constants, t, point, w.rate)
        tb_combine(next_point, b.x, reach, &ONE, &w.rate, 1, b.states, b.lanes)
        tb_combine(new_total, total, weight, &ONE, &w.rate, 1, b.states, b.lanes)


cdef Method method = Method("rk4", kernel_functions=("stage", "steps"))
method.solver.workspace_size, method.solver.lay_out = sizeof(Workspace), lay_out
method.solver.start, method.solver.step = start, step
method.solver.evaluations = 4*CHECK_STRIDE
METHOD = method
