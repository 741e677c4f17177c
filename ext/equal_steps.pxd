# The grid of a fixed-step method: between two stops, the fewest equal steps no longer than dt.
#
# In `start`, call `restart`. In `step`, call `next_step`, take that step, add 1 to b.steps, and
# call `report_position`.

from libc.math cimport INFINITY, ceil

from tbframe._core.block cimport Block, Lanes

cdef struct EqualSteps:
    Lanes h, start, middle, end  # of the next step. h is 0 in a lane that is not live.
    Lanes origin                 # the time of the lane's last stop
    Lanes begun, until           # b.steps at that stop, and at the next
    double soonest               # b.steps when the first lane reaches its stop


cdef inline void restart(EqualSteps* grid) noexcept nogil:
    grid.soonest = 0


cdef inline bint next_step(Block* b, EqualSteps* grid) noexcept nogil:
    """Set the size and the times of the next step. Returns whether any size has changed."""
    # The driver also stops a lane where it finds a switch inside a step.
    cdef bint resized = b.steps == grid.soonest or b.any_at_stop
    cdef double count
    cdef int l
    if resized:
        grid.soonest, b.any_at_stop = INFINITY, False
        for l in range(b.lanes):
            if not b.live[l]:
                grid.h[l], grid.origin[l], grid.begun[l], grid.until[l] = 0, b.t[l], 0, INFINITY
            elif b.at_stop[l]:
                count = max(1.0, ceil((b.stop[l] - b.t[l])/b.job.dt*(1 - 1e-9)))
                grid.h[l] = (b.stop[l] - b.t[l])/count
                grid.origin[l], grid.begun[l], grid.until[l] = b.t[l], b.steps, b.steps + count
            grid.start[l] = grid.middle[l] = grid.end[l] = b.t[l]
            grid.soonest = min(grid.soonest, grid.until[l])
    if not b.kernel.autonomous:
        for l in range(b.lanes):
            grid.start[l] = grid.origin[l] + (b.steps - grid.begun[l])*grid.h[l]
            grid.middle[l] = grid.start[l] + 0.5*grid.h[l]
            grid.end[l] = b.stop[l] if b.steps + 1 == grid.until[l] else grid.start[l] + grid.h[l]
    return resized


cdef inline void report_position(Block* b, const EqualSteps* grid, bint every_lane) noexcept nogil:
    """Tell the driver of the lanes that have reached their stops, or of every live one."""
    cdef int l
    b.any_at_stop = b.steps == grid.soonest
    for l in range(b.lanes):
        b.at_stop[l] = b.steps == grid.until[l]
        b.moved[l] = b.live[l] and (every_lane or b.steps == grid.until[l])
        if b.moved[l] and b.at_stop[l]:
            b.t[l] = b.stop[l]
        elif b.moved[l]:
            b.t[l] = grid.origin[l] + (b.steps - grid.begun[l])*grid.h[l]
