"""Holds the conditions on the state, and cuts a step where the first of them changes."""

from libc.math cimport INFINITY, NAN, fabs, nextafter
from libc.string cimport memcpy, memset

from tbframe_types cimport TB_GRAZED

from tbframe._core.block cimport take_rows
from tbframe._core.lanes cimport tb_blend, tb_cubic, tb_curve

cdef enum:
    MOST_DIPS = 48      # closer looks in one step at a margin that nearly reaches zero
    FREE_STEPS = 32

# A search looks at a window of the step. Before `low`, no condition changes. By `limit`, one has,
# if `found`.
cdef struct Search:
    double low, high, limit
    bint found, done
    int dips


cdef void lay_out(const Block* b, Conditions* c, Arena* arena) noexcept nogil:
    cdef int i, count = b.kernel.switches.conditions if b.kernel.switches != NULL else 0
    if not count:
        return
    for i in range(SAMPLES + 1):
        c.margins[i] = take_rows(arena, count)
    c.changed = take_rows(arena, count)
    c.free = take_rows(arena, count)
    c.chatter = take_rows(arena, count)
    c.point = take_rows(arena, b.states)
    c.before = take_rows(arena, b.states)
    c.rates[0] = take_rows(arena, b.states)
    c.rates[1] = take_rows(arena, b.states)


cdef void choose(Block* b, Conditions* c, bint adaptive) noexcept nogil:
    """A fixed step ignores kinks, so it stays as it is unless something jumps."""
    c.count = c.ignored = 0
    c.noise = max(min(30*b.job.rtol, 3e-7), 3*b.job.rtol, 1e-12) if adaptive else 1e-12
    if b.kernel.switches != NULL:
        c.ignored = 0 if adaptive else b.kernel.switches.kinks
        c.count = b.kernel.switches.conditions if b.kernel.switches.conditions > c.ignored else 0
    b.stepwise = c.count > 0


cdef void start(Block* b, Conditions* c) noexcept nogil:
    cdef int l
    memset(c.free, 0, c.count*b.lanes*sizeof(double))
    memset(c.chatter, 0, c.count*b.lanes*sizeof(double))
    for l in range(b.lanes):
        c.free_until[l], c.hasty[l] = 0, False


cdef void hold(Block* b, Conditions* c, const double* lanes) noexcept nogil:
    cdef double* held = b.constants + <size_t>b.kernel.switches.first_held*b.lanes
    cdef int i
    b.kernel.switches.hold(b.constants, b.t, b.x, c.changed)
    for i in range(c.count*b.lanes):
        if c.free[i] or i < c.ignored*b.lanes:
            c.changed[i] = NAN
    tb_blend(held, c.changed, lanes, c.count, b.lanes)


cdef void before_step(Block* b, Conditions* c) noexcept nogil:
    memcpy(c.before, b.x, b.size*sizeof(double))
    memcpy(b.began, b.t, sizeof(Lanes))


cdef void fit_cubic(Block* b, Conditions* c) noexcept nogil:
    cdef Lanes h
    cdef int l
    for l in range(b.lanes):
        h[l] = b.t[l] - b.began[l]
    b.kernel.rhs(b.constants, b.began, c.before, c.rates[0])
    b.kernel.rhs(b.constants, b.t, b.x, c.rates[1])
    tb_cubic(b.curve, c.before, b.x, c.rates[0], c.rates[1], h, b.states, b.lanes)


cdef bint locate(Block* b, Conditions* c, double* cut) noexcept nogil:
    """Take each lane back to the first time in its step at which a condition had changed.

    Returns whether any lane must hold its conditions afresh. `cut` says which.
    """
    cdef Search searches[TB_MAX_LANES]
    cdef Lanes t
    cdef bint searching = False, any_cut = False
    cdef int l, sample
    for l in range(b.lanes):
        searches[l] = Search(b.began[l], b.t[l], b.t[l], False, not (b.live[l] and b.moved[l]), 0)
        searching |= not searches[l].done
    while searching:
        for sample in range(SAMPLES + 1):
            for l in range(b.lanes):
                t[l] = time_of(&searches[l], sample)
            move_along(b, c, t)
            b.kernel.switches.margins(b.constants, t, c.point, c.margins[sample])
        searching = False
        for l in range(b.lanes):
            if not searches[l].done:
                narrow(b, c, &searches[l], l)
                searching |= not searches[l].done
    for l in range(b.lanes):
        t[l], cut[l] = searches[l].limit, searches[l].found
        any_cut |= searches[l].found
    if any_cut:
        move_along(b, c, t)
        b.kernel.switches.margins(b.constants, t, c.point, c.changed)
        if b.kernel.switches.closeness != NULL:
            flag_grazes(b, c, cut)
            move_along(b, c, t)
        tb_blend(b.x, c.point, cut, b.states, b.lanes)
    for l in range(b.lanes):
        if b.live[l] and b.moved[l]:
            any_cut |= mind_chatter(b, c, t[l], cut, l)
            b.t[l] = t[l]
    return any_cut


cdef void flag_grazes(Block* b, Conditions* c, const double* cut) noexcept nogil:
    """A state that only nears a threshold may cross it by the solver's error alone."""
    cdef int i, l, first = b.kernel.switches.kinks*b.lanes
    cdef double before, after, share, bend
    cdef bint gentle
    cdef Lanes middle
    for l in range(b.lanes):
        middle[l] = (b.began[l] + b.t[l])/2
    move_along(b, c, middle)
    b.kernel.switches.closeness(b.constants, middle, c.point, c.margins[2])
    b.kernel.switches.closeness(b.constants, b.began, b.curve, c.margins[0])
    b.kernel.switches.closeness(b.constants, b.t, b.x, c.margins[1])
    for i in range(c.count*b.lanes - first):
        l = i % b.lanes
        before, after = c.margins[0][i], c.margins[1][i]
        share = (b.t[l] - b.began[l])/(b.horizon - b.job.start)
        if cut[l] and c.changed[first + i] < 0 and (before < 0) == (after < 0) and share > 1e-5:
            # A step that dt holds so short that it is straight errs far less than it may.
            before, after = fabs(before), fabs(after)
            bend = fabs(fabs(c.margins[2][i]) - fabs(before - after)/2)
            gentle = 0 < 0.99*b.job.dt < b.t[l] - b.began[l] and bend < 0.02*(before + after)
            if max(before, after) < (min(c.noise, 3e-7) if gentle else c.noise):
                b.flags[l] |= TB_GRAZED


cdef inline double time_of(const Search* s, int sample) noexcept nogil:
    return s.high if sample == SAMPLES else s.low + (s.high - s.low)*sample/SAMPLES


cdef inline void move_along(Block* b, Conditions* c, const double* t) noexcept nogil:
    """The state at these times of the last step, which at its end is exactly b.x."""
    cdef Lanes share, at_end
    cdef int l
    for l in range(b.lanes):
        share[l], at_end[l] = (t[l] - b.began[l])/(b.t[l] - b.began[l]), t[l] == b.t[l]
    tb_curve(c.point, b.curve, share, b.states, b.lanes)
    tb_blend(c.point, b.x, at_end, b.states, b.lanes)


cdef void narrow(Block* b, Conditions* c, Search* s, int l) noexcept nogil:
    """Choose the next window from the samples of this one."""
    cdef int sample, i, changed = SAMPLES + 1, dip = 0
    cdef double step = b.t[l] - b.began[l], low, high
    for sample in range(SAMPLES, 0, -1):
        for i in range(c.count):
            if c.margins[sample][i*b.lanes + l] < 0:
                changed = sample
    if s.dips < MOST_DIPS and s.high - s.low > 1e-12*step:
        for sample in range(changed - 2, 0, -1):
            for i in range(c.ignored, c.count):
                if not c.free[i*b.lanes + l] and dips(c, sample, i*b.lanes + l):
                    dip = sample
    if changed <= SAMPLES:
        s.found, s.limit = True, time_of(s, changed)
    if dip:
        low, high = time_of(s, dip - 1), time_of(s, dip + 1)
        s.dips += 1
    elif changed <= SAMPLES:
        low, high = time_of(s, changed - 1), s.limit
    else:
        low, high = s.high, s.limit
    s.low, s.high = low, high
    s.done = s.limit - low <= 1e-18*step or s.limit <= nextafter(low, INFINITY)


cdef inline bint dips(const Conditions* c, int sample, int at) noexcept nogil:
    """Whether the parabola through three margins comes near zero between the outer two."""
    cdef double left = c.margins[sample - 1][at], right = c.margins[sample + 1][at]
    cdef double middle = c.margins[sample][at], slope = 0.5*(right - left)
    cdef double bend = left - 2*middle + right
    if not (fabs(slope) < bend and left >= 0):
        return False
    return middle - 0.5*slope*slope/bend < 0.25*bend


cdef bint mind_chatter(Block* b, Conditions* c, double t, double* cut, int l) noexcept nogil:
    """A condition of a rate that keeps switching at once goes free for some steps.

    Returns whether the lane's free conditions are now to be held again.
    """
    cdef double gap = t - b.began[l]
    cdef bint hasty = cut[l] and gap < max(1e-6*(b.t[l] - b.began[l]), 1e-5*(b.horizon - b.job.start))
    cdef bint expired = 0 < c.free_until[l] <= b.steps
    cdef int i, at
    for i in range(b.kernel.switches.of_rates if hasty or c.hasty[l] or expired else 0):
        at = i*b.lanes + l
        c.chatter[at] = c.chatter[at] + (c.changed[at] < 0) if hasty else 0
        if c.chatter[at] > 2:
            c.free[at], c.free_until[l] = 1, b.steps + max(FREE_STEPS, 0.25*b.steps)
        elif expired:
            c.free[at] = 0
    c.hasty[l] = hasty
    if expired:
        c.free_until[l], cut[l] = c.free_until[l]*(c.free_until[l] > b.steps), 1
        return True
    return False
