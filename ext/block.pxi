# A block of runs, and what every method does with it: start, cross a switch, record, finish.

cdef enum:
    BUFFERS = 19        # state-sized arrays for a method's own use
    SCAN_POINTS = 16384 # times over a run at which a watched condition is looked at
    POLL_WORK = 5000000 # operations between polls

ctypedef double Lanes[TB_MAX_LANES]

cdef struct Block:
    tb_kernel k
    const tb_job* job
    int n, lanes, count, running
    size_t first, size
    double work, horizon
    void* memory
    double* c
    double* x
    double* low
    double* high
    double* seen        # outputs, or two sets of watched values
    double* buffer[BUFFERS]
    int* cursor         # for each table and lane, the number of knots at or before t
    Lanes t, segment_end, stop, atol, scale
    Lanes due           # 1 in the lanes that a call should act on
    int live[TB_MAX_LANES]
    int recorded[TB_MAX_LANES]
    tb_report* report


cdef int allocate(Block* b, const tb_kernel* k, const tb_job* job) noexcept nogil:
    cdef size_t lanes = k.lanes, seen = max(k.outputs, k.watched + k.watched), i, l
    cdef size_t rows = k.scratch + job.rows + (BUFFERS + 3)*<size_t>k.states + seen + job.tables
    memset(b, 0, sizeof(Block))
    b.k, b.job, b.n, b.lanes, b.size = k[0], job, k.states, k.lanes, k.states*lanes
    b.horizon = job.times[job.n_times - 1] if job.n_times else -INFINITY
    b.memory = calloc(rows*lanes + 8, sizeof(double))
    if b.memory == NULL:
        return TB_NO_MEMORY
    b.c = <double*>((<size_t>b.memory + 63) // 64 * 64) + k.scratch*lanes
    b.x = b.c + job.rows*lanes
    for i in range(<size_t>BUFFERS):
        b.buffer[i] = b.x + (i + 1)*b.size
    b.low = b.x + (BUFFERS + 1)*b.size
    b.high = b.low + b.size
    b.seen = b.high + b.size
    b.cursor = <int*>(b.seen + seen*lanes)
    for i in range(<size_t>job.rows):
        for l in range(lanes):
            b.c[i*lanes + l] = job.constants[i]
    return TB_OK


cdef void release(Block* b) noexcept nogil:
    free(b.memory)
    b.memory = NULL


cdef inline bint cancelled(Block* b, double evaluations) noexcept nogil:
    b.work += evaluations*(b.k.cost + 10*b.n)*b.lanes
    if b.work < POLL_WORK:
        return False
    b.work = 0
    return b.job.poll != NULL and b.job.poll(b.job.poll_data)


cdef void load(Block* b, size_t first, int count) noexcept nogil:
    """Bring in the constants of some runs. Spare lanes repeat the last."""
    cdef int i, l
    cdef const double* values
    cdef double* row
    for i in range(b.job.varied):
        values = b.job.varied_value + i*b.job.runs + first
        row = b.c + <size_t>b.job.varied_row[i]*b.lanes
        for l in range(b.lanes):
            row[l] = values[min(l, count - 1)]
    if b.k.setup != NULL:
        b.k.setup(b.c, b.t, b.x, b.seen)


cdef inline bint within(double value, const double* bounds) noexcept nogil:
    return bounds[0] <= value <= bounds[1] and isfinite(value)


cdef int failed_check(const Block* b, int l) noexcept nogil:
    cdef int i, knot
    for i in range(b.k.checks):
        if not within(b.c[<size_t>b.k.check_row[i]*b.lanes + l], b.k.check_range + 2*i):
            return i
    for i in range(b.job.tables):
        for knot in range(b.job.table_start[i], b.job.table_start[i + 1]):
            if not within(b.c[<size_t>b.job.knot_row[knot]*b.lanes + l], b.job.table_range + 2*i):
                return b.k.checks + i
    return -1


cdef inline void knots_around(const Block* b, int table, int l, int* left, int* right) noexcept nogil:
    """The knots on either side of a lane's time. Beyond a table's ends they are the same one."""
    cdef int first = b.job.table_start[table], last = b.job.table_start[table + 1] - 1
    cdef int passed = b.cursor[table*b.lanes + l]
    left[0], right[0] = max(first + passed - 1, first), min(first + passed, last)


cdef double load_tables(Block* b, int l) noexcept nogil:
    """Fill a lane's slots, and return the time of its next knot."""
    cdef const tb_job* job = b.job
    cdef double* slot = b.c + <size_t>b.k.first_slot*b.lanes + l
    cdef double t = b.t[l], end = INFINITY
    cdef const double* times
    cdef int table, count, left, right, lanes = b.lanes
    cdef int* passed
    slot[0] = t
    for table in range(job.tables):
        times = job.knot_time + job.table_start[table]
        count = job.table_start[table + 1] - job.table_start[table]
        passed = b.cursor + table*lanes + l
        while passed[0] < count and times[passed[0]] <= t:
            passed[0] += 1
        while passed[0] > 0 and times[passed[0] - 1] > t:
            passed[0] -= 1
        if passed[0] < count:
            end = min(end, times[passed[0]])
        knots_around(b, table, l, &left, &right)
        slot[lanes] = b.c[<size_t>job.knot_row[left]*lanes + l]
        slot[2*lanes] = b.c[<size_t>job.knot_row[right]*lanes + l]
        slot[3*lanes] = job.knot_time[left]
        slot[4*lanes] = job.knot_time[right] if right > left else INFINITY
        slot += 4*lanes
    return end


cdef void enter(Block* b, const double* due) noexcept nogil:
    """Begin a segment at the present time of each due lane, and find where it ends."""
    cdef Lanes switch
    cdef int l
    for l in range(b.lanes):
        if due[l]:
            b.segment_end[l] = load_tables(b, l) if b.k.slots else INFINITY
    if b.k.segment != NULL:
        b.k.segment(b.c, b.t, b.x, switch)
        for l in range(b.lanes):
            if due[l]:
                b.segment_end[l] = min(b.segment_end[l], switch[l])
    if b.k.watched:
        scan(b, due)


cdef void scan(Block* b, const double* due) noexcept nogil:
    """End each segment where a watched value first changes: walk a grid, then bisect."""
    cdef Lanes same, probe, differs
    cdef int halvings[TB_MAX_LANES]
    cdef double* now = b.seen + b.k.watched*b.lanes
    cdef double pace = (b.horizon - b.job.start)/SCAN_POINTS, limit, old, new
    cdef int l, i, searching = 1
    b.k.watch(b.c, b.t, b.x, b.seen)
    for l in range(b.lanes):
        same[l], probe[l], differs[l], halvings[l] = b.t[l], b.t[l], INFINITY, 64 if due[l] else 0
    while searching:
        searching = 0
        for l in range(b.lanes):
            limit = min(b.segment_end[l], b.horizon)
            if differs[l] < INFINITY:
                probe[l] = 0.5*(same[l] + differs[l])
                halvings[l] -= 1
            else:
                probe[l] = min(same[l] + pace, limit) if same[l] + pace > same[l] else limit
            if not same[l] < probe[l] < differs[l]:
                halvings[l] = 0
            searching += halvings[l] > 0
        b.k.watch(b.c, probe, b.x, now)
        b.work += b.k.cost*b.lanes
        for l in range(b.lanes):
            if halvings[l] > 0:
                for i in range(b.k.watched):
                    old, new = b.seen[i*b.lanes + l], now[i*b.lanes + l]
                    if old < new or old > new:
                        differs[l] = probe[l]
                if differs[l] != probe[l]:
                    same[l] = probe[l]
    for l in range(b.lanes):
        b.segment_end[l] = min(b.segment_end[l], differs[l])


cdef void begin(Block* b, size_t first, int count) noexcept nogil:
    """Start some runs, refuse those with bad input, and record any output at the start."""
    cdef const tb_job* job = b.job
    cdef int i, l, lanes = b.lanes, sized = b.k.compartments or b.n
    cdef double value, least, most
    b.first, b.count, b.running, b.report = first, count, count, job.report + first
    for l in range(lanes):
        b.t[l], b.due[l], b.live[l], b.recorded[l] = job.start, 1, l < count, 0
    load(b, first, count)
    enter(b, b.due)
    if job.state == NULL:
        b.k.initial(b.c, b.t, b.buffer[0], b.x)
    else:
        for l in range(lanes):
            for i in range(b.n):
                b.x[i*lanes + l] = job.state[(first + min(l, count - 1))*b.n + i]
    memset(b.low, 0, 2*b.size*sizeof(double))
    for l in range(count):
        memset(b.report + l, 0, sizeof(tb_report))
        least, most = INFINITY, 0
        for i in range(b.n - 1, -1, -1):
            value = b.x[i*lanes + l]
            if not isfinite(value) or (
                job.state == NULL and i < b.k.compartments and value < b.k.floors[i]
            ):
                b.report[l].status, b.report[l].detail = TB_BAD_INPUT, -1 - i
            elif i < sized and value != 0:
                b.high[i*lanes + l] = fabs(value)
                least, most = min(least, fabs(value)), max(most, fabs(value))
        # A small seed of infection must be followed as closely as a large population.
        b.scale[l] = most or 1
        b.atol[l] = job.atol or job.rtol*(job.finer or 1)*max(
            1e-4*min(least, b.scale[l]), 1e-10*b.scale[l])
        i = failed_check(b, l)
        if i >= 0:
            b.report[l].status, b.report[l].detail = TB_BAD_INPUT, i
        if b.report[l].status:
            finish(b, l, TB_BAD_INPUT)
    arrive(b)


cdef bint arrive(Block* b) noexcept nogil:
    """Handle the due lanes, which are at a stop. Returns whether any began a new segment."""
    cdef const tb_job* job = b.job
    cdef Lanes crossing
    cdef bint crossed = False, observed = b.k.outputs == 0
    cdef int i, l, row, lanes = b.lanes
    cdef double value
    cdef double* out
    for l in range(lanes):
        crossing[l] = b.due[l] != 0 and b.live[l] and b.t[l] >= b.segment_end[l]
        crossed |= crossing[l] != 0
    if crossed:
        enter(b, crossing)
    for l in range(b.count):
        if not (b.due[l] and b.live[l]):
            continue
        while b.recorded[l] < job.n_times and b.t[l] == job.times[b.recorded[l]]:
            if job.kept and not observed:
                b.k.observe(b.c, b.t, b.x, b.seen)
                observed = True
            out = job.out + (b.first + l)*job.n_times + b.recorded[l]
            for i in range(job.kept):
                row = job.kept_row[i]
                if row < b.n:
                    value = b.x[row*lanes + l]
                else:
                    value = b.seen[(row - b.n)*lanes + l]
                    if not isfinite(value):
                        b.report[l].flags |= TB_OUTPUT_NOT_FINITE
                out[i*job.runs*job.n_times] = value
            b.recorded[l] += 1
        if b.recorded[l] == job.n_times:
            finish(b, l, TB_OK)
        else:
            b.stop[l] = min(job.times[b.recorded[l]], b.segment_end[l])
    return crossed


cdef void track(Block* b, const double* due) noexcept nogil:
    """Note the range of each state, and fail the due lanes that are no longer finite."""
    cdef Lanes poison
    cdef int l
    tb_track(poison, b.low, b.high, b.x, due, b.n, b.lanes)
    for l in range(b.count):
        if poison[l] != 0 and due[l] and b.live[l]:
            finish(b, l, TB_NOT_FINITE)


cdef void finish(Block* b, int l, int status) noexcept nogil:
    cdef const tb_job* job = b.job
    cdef tb_report* report = b.report + l
    cdef size_t run = b.first + l, at
    cdef int i, j
    b.live[l] = False
    b.running -= 1
    report.status, report.time = status, b.t[l]
    if status:
        for i in range(job.kept):
            for j in range(b.recorded[l], job.n_times):
                job.out[(i*job.runs + run)*job.n_times + j] = NAN
    else:
        for i in range(b.k.compartments - 1, -1, -1):
            at = i*b.lanes + l
            if b.low[at] < min(b.k.floors[i], 0) - slack(b.high[at], b.atol[l], b.scale[l]):
                report.flags |= TB_NEGATIVE
                report.detail = i
    if job.final != NULL:
        for i in range(b.n):
            job.final[run*b.n + i] = NAN if status else b.x[i*b.lanes + l]


cpdef inline double slack(double peak, double atol, double scale) noexcept nogil:
    """How far below zero a compartment may go before that is more than the solver's noise."""
    return 1e-6*peak + 10*atol + 1e-12*scale
