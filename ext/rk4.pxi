# Classical Runge-Kutta. Between two stops a lane takes the fewest equal steps no longer than dt.

cdef double RK4_LIMIT = 2.79    # the method is stable for h*lambda down to about -2.785
cdef double ONE = 1


cdef inline void stage(
    Block* b, const double* t, const double* y, const double* total, const double* reach,
    const double* weight, double* following, double* out
) noexcept nogil:
    if b.k.stage != NULL:
        b.k.stage(b.c, t, y, b.x, total, reach, weight, following, out)
    else:
        b.k.rhs(b.c, t, y, b.buffer[5])
        tb_combine(following, b.x, reach, &ONE, b.buffer + 5, 1, b.n, b.lanes)
        tb_combine(out, total, weight, &ONE, b.buffer + 5, 1, b.n, b.lanes)


cdef struct Pace:
    Lanes h, half, third, sixth


cdef inline void set_pace(Pace* pace, int l, double h) noexcept nogil:
    pace.h[l], pace.half[l], pace.third[l], pace.sixth[l] = h, 0.5*h, h/3, h/6


cdef inline void rk4_step(
    Block* b, const Pace* p, const double* start, const double* middle, const double* end
) noexcept nogil:
    """Step b.x. Buffers 0 to 3 are left holding the four points at which stages were taken."""
    cdef double** y = b.buffer
    stage(b, start, b.x, b.x, p.half, p.sixth, y[1], y[0])
    stage(b, middle, y[1], y[0], p.half, p.third, y[2], y[0])
    stage(b, middle, y[2], y[0], p.h, p.third, y[3], y[0])
    stage(b, end, y[3], y[0], p.h, p.sixth, y[4], y[0])
    b.x, y[0] = y[0], b.x


cdef int run_rk4(Block* b) noexcept nogil:
    cdef Pace pace
    cdef Lanes origin, begun, until, start, middle, end, looked, ratio
    cdef double steps = 0, soonest = 0, count, limit = b.job.max_steps or INFINITY
    cdef int l, phase = 0
    cdef bint sampled
    while b.running:
        if steps == soonest:
            soonest = INFINITY
            for l in range(b.lanes):
                if not b.live[l]:
                    set_pace(&pace, l, 0)
                    origin[l], begun[l], until[l] = b.t[l], 0, INFINITY
                elif b.due[l]:
                    count = max(1.0, ceil((b.stop[l] - b.t[l])/b.job.dt*(1 - 1e-9)))
                    set_pace(&pace, l, (b.stop[l] - b.t[l])/count)
                    origin[l], begun[l], until[l] = b.t[l], steps, steps + count
                start[l] = middle[l] = end[l] = b.t[l]
                soonest = min(soonest, until[l])
        if not b.k.autonomous:
            for l in range(b.lanes):
                start[l] = origin[l] + (steps - begun[l])*pace.h[l]
                middle[l] = start[l] + pace.half[l]
                end[l] = b.stop[l] if steps + 1 == until[l] else start[l] + pace.h[l]
        rk4_step(b, &pace, start, middle, end)
        steps += 1
        # Looking at every step would cost a fifth of the time.
        phase = (phase + 1) % 16
        sampled = steps < 3 or phase == 0 or steps > limit
        if not sampled and steps < soonest:
            continue
        tb_rk4_ratio(ratio, b.buffer[0], b.buffer[1], b.buffer[2], b.buffer[3],
                     b.k.compartments or b.n, b.lanes)
        for l in range(b.lanes):
            b.due[l] = steps == until[l]
            looked[l] = b.live[l] and (sampled or steps == until[l])
            if looked[l]:
                b.t[l] = b.stop[l] if b.due[l] else origin[l] + (steps - begun[l])*pace.h[l]
                b.report[l].steps = <int>min(steps, 2e9)
                if ratio[l] > RK4_LIMIT*RK4_LIMIT:
                    b.report[l].flags |= TB_UNSTABLE
                if steps > limit:
                    finish(b, l, TB_TOO_MANY_STEPS)
        track(b, looked)
        if steps == soonest:
            arrive(b)
        if cancelled(b, 64):
            return TB_CANCELLED
    return TB_OK
