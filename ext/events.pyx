"""Fires the events that are due, and ends a run whose events go wrong."""

from libc.math cimport INFINITY
from tbframe_types cimport *

from tbframe._core.block cimport take_rows
from tbframe._core.lanes cimport tb_blend
from tbframe._core.solver cimport fail

cdef enum:
    MOST_FIRINGS = 1000000  # in one run
    MOST_AT_ONCE = 1000     # of one event at one time


cdef void lay_out(const Block* b, Events* e, Arena* arena) noexcept nogil:
    e.count = b.kernel.switches.events if b.kernel.switches != NULL else 0
    if e.count:
        e.levels = take_rows(arena, 2*e.count)
        e.remembered = take_rows(arena, e.count)
        e.last_time = take_rows(arena, e.count)
        e.last_gap = take_rows(arena, e.count)
        e.closing = take_rows(arena, e.count)
        e.haste = take_rows(arena, e.count)
        e.fired = take_rows(arena, b.states + e.count)


cdef void start(Block* b, Events* e, size_t first, int runs) noexcept nogil:
    """Give each event the level that it had before these runs. Their conditions are held already."""
    cdef const int* kind = b.kernel.switches.kind
    cdef int i, l, at
    b.kernel.switches.levels(b.constants, b.t, b.x, e.levels)
    for l in range(runs):
        e.firings[l] = 0
        for i in range(e.count):
            at = i*b.lanes + l
            e.last_time[at], e.haste[at], e.remembered[at] = -INFINITY, 0, e.levels[at]
            e.last_gap[at], e.closing[at] = 0, 0
            if b.job.state == NULL:
                e.remembered[at] = e.levels[e.count*b.lanes + at]
                if kind[i] == TB_CONDITION and e.levels[at]:
                    b.flags[l] |= TB_TRUE_AT_START
                    b.detail[l] = 8*i
            elif b.job.levels != NULL and kind[i] != TB_TIMED:
                e.remembered[at] = b.job.levels[(first + l)*e.count + i]


cdef inline double* due_rows(Block* b) noexcept nogil:
    cdef const tb_switches* s = b.kernel.switches
    return b.constants + <size_t>(s.first_held + s.conditions)*b.lanes


cdef bint any_due(Block* b, Events* e, const double* lanes) noexcept nogil:
    """Mark the events of these lanes whose levels have risen."""
    cdef double* due = due_rows(b)
    cdef bint found = False
    cdef int i, l, at
    b.kernel.switches.levels(b.constants, b.t, b.x, e.levels)
    for i in range(e.count):
        for l in range(b.lanes):
            at = i*b.lanes + l
            due[at] = 0
            if lanes[l] and not b.failure[l]:
                due[at] = max(e.levels[at] - e.remembered[at], 0)
                e.remembered[at] = e.levels[at]
                found |= due[at] != 0
    return found


cdef void fire(Block* b, Events* e) noexcept nogil:
    cdef const double* due = due_rows(b)
    cdef Lanes changed
    cdef int i, l, at, fault
    b.kernel.switches.fire(b.constants, b.t, b.x, e.fired)
    for l in range(b.lanes):
        changed[l] = 0
        for i in range(e.count - 1, -1, -1):
            at = i*b.lanes + l
            if due[at]:
                changed[l] = 1
                fault = <int>e.fired[b.size + at]
                if fault or due[at] > 1 or is_endless(b, e, i, l):
                    fail(b, l, TB_BAD_EVENT)
                    b.detail[l] = 8*i + (fault or TB_EVENT_ENDLESS)
        e.firings[l] += changed[l]
    tb_blend(b.x, e.fired, changed, b.states, b.lanes)


cdef inline bint is_endless(Block* b, Events* e, int event, int l) noexcept nogil:
    """Whether an event keeps setting itself off, or keeps to a pace that would pass the limit."""
    cdef int at = event*b.lanes + l
    cdef double share = (b.t[l] - e.last_time[at])/(b.horizon - b.job.start)
    cdef bint at_once = b.t[l] == e.last_time[at]
    # Firings that come ever closer may end only because rounding hides the rest.
    e.closing[at] = e.closing[at] + 1 if 0 < share < 0.98*e.last_gap[at] else 0
    e.last_time[at], e.last_gap[at] = b.t[l], share
    if e.closing[at] >= 3 and share < 1e-5:
        b.flags[l] |= TB_CROWDED
        b.detail[l] = 8*event
    if at_once:
        e.haste[at] += 1.0/MOST_AT_ONCE
    elif share*MOST_FIRINGS > 1:
        e.haste[at] = 0
    elif b.kernel.switches.kind[event] == TB_TIMED or share > 1e-7:  # It may be a burst that ends.
        e.haste[at] += 10.0/MOST_FIRINGS
    else:
        e.haste[at] += 0.01
    return e.haste[at] >= 1 or e.firings[l] >= MOST_FIRINGS
