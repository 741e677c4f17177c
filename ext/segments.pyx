"""Begins segments, and finds where they end."""

from libc.math cimport INFINITY, fabs
from tbframe_types cimport TB_MAX_LANES, tb_job

from tbframe._core.block cimport Lanes

cdef enum:
    SCAN_POINTS = 16384  # times over a run at which a watched condition is looked at


cdef void enter_segment(Block* b, const double* entering) noexcept nogil:
    """Begin a segment at the present time of each lane where `entering` is not 0."""
    cdef Lanes switch
    cdef double rounding = SAME_TIME if b.kernel.switches != NULL and b.kernel.switches.events else 0
    cdef int l
    for l in range(b.lanes):
        if entering[l]:
            b.segment_end[l] = load_tables(b, l) if b.kernel.slots else INFINITY
    if b.kernel.segment != NULL:
        b.kernel.segment(b.constants, b.t, b.x, switch)
        for l in range(b.lanes):
            # An event within rounding of a knot sees the value that begins there.
            if entering[l] and switch[l] + rounding*fabs(switch[l]) < b.segment_end[l]:
                b.segment_end[l] = switch[l]
    if b.kernel.watched:
        scan(b, entering)


cdef inline double load_tables(Block* b, int l) noexcept nogil:
    """Fill a lane's slots, and return the time of its next knot."""
    cdef const tb_job* job = &b.job
    cdef double* slot = b.constants + <size_t>b.kernel.first_slot*b.lanes + l
    cdef double t = b.t[l], end = INFINITY
    cdef const double* times
    cdef int table, count, left, right, lanes = b.lanes
    cdef int* passed
    slot[0] = t
    for table in range(job.tables):
        times = job.knot_time + job.table_start[table]
        count = job.table_start[table + 1] - job.table_start[table]
        passed = b.knots_passed + table*lanes + l
        while passed[0] < count and times[passed[0]] <= t:
            passed[0] += 1
        while passed[0] > 0 and times[passed[0] - 1] > t:
            passed[0] -= 1
        if passed[0] < count:
            end = min(end, times[passed[0]])
        knots_around(b, table, l, &left, &right)
        slot[lanes] = b.constants[<size_t>job.knot_row[left]*lanes + l]
        slot[2*lanes] = b.constants[<size_t>job.knot_row[right]*lanes + l]
        slot[3*lanes] = job.knot_time[left]
        slot[4*lanes] = job.knot_time[right] if right > left else INFINITY
        slot += 4*lanes
    return end


cdef void scan(Block* b, const double* entering) noexcept nogil:
    """End each segment where a watched value first changes: walk a grid, then bisect."""
    cdef Lanes same, probe, differs
    cdef int halvings[TB_MAX_LANES]
    cdef double* at_start = b.watched
    cdef double* at_probe = at_start + b.kernel.watched*b.lanes
    cdef double stride = (b.horizon - b.job.start)/SCAN_POINTS, limit, old, new
    cdef int l, i, searching = 1
    b.kernel.watch(b.constants, b.t, b.x, at_start)
    for l in range(b.lanes):
        same[l], probe[l], differs[l] = b.t[l], b.t[l], INFINITY
        halvings[l] = 64 if entering[l] else 0
    while searching:
        searching = 0
        for l in range(b.lanes):
            limit = min(b.segment_end[l], b.horizon)
            if differs[l] < INFINITY:
                probe[l] = 0.5*(same[l] + differs[l])
                halvings[l] -= 1
            else:
                probe[l] = min(same[l] + stride, limit) if same[l] + stride > same[l] else limit
            if not same[l] < probe[l] < differs[l]:
                halvings[l] = 0
            searching += halvings[l] > 0
        b.kernel.watch(b.constants, probe, b.x, at_probe)
        b.work += b.kernel.cost*b.lanes
        for l in range(b.lanes):
            if halvings[l] > 0:
                for i in range(b.kernel.watched):
                    old, new = at_start[i*b.lanes + l], at_probe[i*b.lanes + l]
                    if old < new or old > new:
                        differs[l] = probe[l]
                if differs[l] != probe[l]:
                    same[l] = probe[l]
    for l in range(b.lanes):
        b.segment_end[l] = min(b.segment_end[l], differs[l])
