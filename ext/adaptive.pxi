# Dormand and Prince's explicit pair of order 8, with a step size for each lane.

cdef enum:
    STIFF_AFTER = 15        # steps in a row held back by stability rather than by accuracy
    STIFF_REMAINING = 3000  # with fewer such steps to go, finishing is quicker than handing over


cdef void first_steps(Block* b, double* size) noexcept nogil:
    """A guess from the rate at which the state changes. Error control corrects it."""
    cdef int i, l
    cdef double speed, rate
    for l in range(b.count):
        speed = 0
        for i in range(b.n):
            rate = fabs(b.buffer[0][i*b.lanes + l])
            if not isfinite(rate) and b.live[l]:
                finish(b, l, TB_NOT_FINITE)
            if i < (b.k.compartments or b.n):
                speed = max(speed, rate)
        size[l] = min(0.1*b.scale[l]/speed, 0.25*(b.horizon - b.t[l]))
        size[l] = max(size[l], 1e-12*fabs(b.t[l]))


def tableau():
    """The nodes and the weights, for a kernel that fuses the step."""
    return [TB_C[s] for s in range(12)], [[TB_A[s][j] for j in range(12)] for s in range(15)]


cdef inline void trial_step(Block* b, const double* h, const double* end, bint suspect) noexcept nogil:
    """From x and its rate in buffer 0, leave the new rate and state in buffers 12 and 13.

    The three rows after those get the error in units of the tolerance, the factor by which the step
    should change, and the square of the largest eigenvalue if the run is `suspect`. A kernel's
    `step` does all that, and reads h, end, rtol and atol from the four rows after buffer 0.
    """
    cdef double** k = b.buffer
    cdef int l, s, n = b.n, lanes = b.lanes
    cdef double* y = k[16]
    cdef Lanes t, fine, coarse, ratio
    if b.k.step != NULL:
        for l in range(lanes):
            k[1][l], k[1][lanes + l] = h[l], end[l]
            k[1][2*lanes + l], k[1][3*lanes + l] = b.job.rtol, b.atol[l]
        b.k.step(b.c, b.t, b.x, k[0], k[12])
        return
    for s in range(1, 12):
        tb_combine(y, b.x, h, TB_A[s], k, s, n, lanes)
        for l in range(lanes):
            t[l] = end[l] if s == 11 else b.t[l] + TB_C[s]*h[l]
        b.k.rhs(b.c, t, y, k[s])
    tb_combine(k[13], b.x, h, TB_A[12], k, 12, n, lanes)
    b.k.rhs(b.c, end, k[13], k[12])
    if suspect:
        tb_ratio(ratio, k[12], k[11], k[13], y, n, lanes)
    tb_combine(k[14], k[17], h, TB_A[13], k, 12, n, lanes)  # Buffer 17 stays zero.
    tb_combine(k[15], k[17], h, TB_A[14], k, 12, n, lanes)
    tb_errors(fine, coarse, k[14], k[15], b.x, k[13], b.job.rtol, b.atol, n, lanes)
    for l in range(lanes):
        k[14][l] = fine[l]/sqrt(fine[l] + 0.01*coarse[l]) if fine[l] != 0 else 0
        k[14][lanes + l] = 0.9/sqrt(sqrt(sqrt(k[14][l])))
        k[14][2*lanes + l] = ratio[l] if suspect else 0


cdef int run_adaptive(Block* b) noexcept nogil:
    cdef const tb_job* job = b.job
    cdef double** k = b.buffer
    cdef int l, n = b.n, lanes = b.lanes
    cdef const double* error = k[14]
    cdef const double* factor = error + lanes
    cdef const double* ratio = factor + lanes
    cdef Lanes size, h, end, taken, growth, regrown
    cdef int stiff[TB_MAX_LANES]
    cdef double longest = job.dt or INFINITY, limit = job.max_steps or INFINITY, steps = 0
    cdef bint arrived, suspect

    b.k.rhs(b.c, b.t, b.x, k[0])
    first_steps(b, size)
    memset(k[18], 0, b.size*sizeof(double))
    for l in range(lanes):
        stiff[l], growth[l], regrown[l] = 0, 6, 0
    while b.running:
        for l in range(lanes):
            end[l], b.due[l] = b.t[l], 0
            if b.live[l]:
                size[l] = min(size[l], longest)
                b.due[l] = b.stop[l] - b.t[l] <= min(1.1*size[l], longest)
                end[l] = b.stop[l] if b.due[l] else b.t[l] + min(size[l], 0.5*(b.stop[l] - b.t[l]))
            h[l] = end[l] - b.t[l]
        steps += 1
        suspect = steps > 30
        trial_step(b, h, end, suspect)

        arrived = False
        for l in range(lanes):
            taken[l] = 0
            if not b.live[l]:
                continue
            b.report[l].steps = <int>min(steps, 2e9)
            if error[l] <= 1 and (h[l] > 0 or b.due[l]):
                taken[l], b.t[l] = 1, end[l]
                arrived |= b.due[l] != 0
                # A step cut short by a stop says nothing against the size that was planned.
                size[l] = max(h[l]*min(growth[l], factor[l]), size[l] if h[l] < 0.5*size[l] else 0)
                growth[l] = 6
                if suspect:
                    stiff[l] = stiff[l] + 1 if h[l]*h[l]*ratio[l] > 4 else max(stiff[l] - 2, 0)
                    if stiff[l] > STIFF_AFTER and b.horizon - b.t[l] > STIFF_REMAINING*size[l]:
                        finish(b, l, TB_STIFF)
            else:
                b.due[l], growth[l] = 0, 1
                size[l] = h[l]*(max(0.2, factor[l]) if isfinite(error[l]) else 0.2)
                if not size[l] > max(4e-16*fabs(b.t[l]), 1e-30*(b.horizon - job.start)):
                    finish(b, l, TB_STEP_TOO_SMALL if isfinite(error[l]) else TB_NOT_FINITE)
            if steps > limit and b.live[l]:
                finish(b, l, TB_TOO_MANY_STEPS)
        tb_blend(b.x, k[13], taken, n, lanes)
        tb_blend(k[0], k[12], taken, n, lanes)
        track(b, taken)
        if not job.atol and (<size_t>steps % 4 == 0 or not b.running):
            tb_regrowth(regrown, k[18], b.x, b.high, b.atol, 0.01/job.rtol, b.k.compartments, lanes)
        if arrived and arrive(b):
            b.k.rhs(b.c, b.t, b.x, k[0])
        if cancelled(b, 12):
            return TB_CANCELLED
    for l in range(b.count):
        if regrown[l]:
            b.report[l].flags |= TB_REGROWN
    return TB_OK
