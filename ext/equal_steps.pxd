# The grid of a fixed-step method: between two stops, the fewest equal steps no longer than dt.
#
# In `start`, call `restart`. In `step`, call `next_step`, take that step, add 1 to b.steps, and
# call `report_position`.

from libc.math cimport INFINITY, NAN, ceil

from tbframe._core.block cimport Block, Lanes

cdef extern from "equal_steps.h" nogil:
    void tb_step_times(
        double*, double*, double*, const double*, const double*, const double*, const double*,
        const double*, double, int)
    void tb_position(
        double*, double*, double*, const int*, const double*, const double*, const double*,
        const double*, const double*, double, int, int)

cdef struct EqualSteps:
    Lanes h, start, middle, end  # of the next step. h is 0 in a lane that is not live.
    Lanes origin                 # the time of the lane's last stop
    Lanes begun, until           # b.steps at that stop, and at the next
    double soonest               # b.steps when the first lane reaches its stop
    int leader                   # a live lane if some other is not, and otherwise -1


cdef inline void restart(EqualSteps* grid) noexcept nogil:
    grid.soonest = 0


cdef inline bint next_step(Block* b, EqualSteps* grid) noexcept nogil:
    """Set the size and the times of the next step. Returns whether any size has changed."""
    cdef bint resized = resize(b, grid)
    if not b.kernel.autonomous:
        step_times(b, grid, b.steps, grid.start, grid.middle, grid.end)
    return resized


cdef inline bint resize(Block* b, EqualSteps* grid) noexcept nogil:
    """Divide the way to the next stop, in the lanes that are at one. Returns whether any is."""
    # The driver also stops a lane where it finds a switch inside a step.
    if not (b.steps == grid.soonest or b.any_at_stop):
        return False
    cdef double steps = b.steps, soonest = INFINITY, span = NAN, count = 0, h = 0
    cdef int l, leader = -1, live = 0
    for l in range(b.lanes):
        if not b.live[l]:
            grid.h[l], grid.origin[l], grid.begun[l], grid.until[l] = 0, b.t[l], 0, INFINITY
        else:
            leader, live = l, live + 1
            if b.at_stop[l]:
                if b.stop[l] - b.t[l] != span:  # Most often it is that of the lane before.
                    span = b.stop[l] - b.t[l]
                    count = max(1.0, ceil(span/b.job.dt*(1 - 1e-9)))
                    h = span/count
                grid.h[l], grid.origin[l] = h, b.t[l]
                grid.begun[l], grid.until[l] = steps, steps + count
        grid.start[l] = grid.middle[l] = grid.end[l] = b.t[l]
        soonest = min(soonest, grid.until[l])
    grid.soonest, grid.leader, b.any_at_stop = soonest, leader if live < b.lanes else -1, False
    return True


cdef inline void step_times(
    const Block* b, const EqualSteps* grid, double steps, double* start, double* middle, double* end
) noexcept nogil:
    """The times of the step that begins when b.steps is `steps`, up to `grid.soonest`."""
    cdef int l
    tb_step_times(
        start, middle, end, grid.origin, grid.begun, grid.until, grid.h, b.stop, steps, b.lanes)
    # A term in t is computed once if all lanes share their time, so idle ones follow a live one.
    if grid.leader >= 0:
        for l in range(b.lanes):
            if not b.live[l]:
                start[l], middle[l] = start[grid.leader], middle[grid.leader]
                end[l] = end[grid.leader]


cdef inline void report_position(Block* b, const EqualSteps* grid, bint every_lane) noexcept nogil:
    """Tell the driver of the lanes that have reached their stops, or of every live one."""
    b.any_at_stop = b.steps == grid.soonest
    tb_position(
        b.t, b.at_stop, b.moved, <const int*>b.live, grid.origin, grid.begun, grid.until, grid.h,
        b.stop, b.steps, every_lane, b.lanes)
