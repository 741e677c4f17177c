# The core as Python sees it. tbframe.solve checks the arguments; these classes trust their sizes.

cdef inline const double* doubles(const double[::1] array):
    return &array[0] if array is not None and array.shape[0] else NULL


cdef inline const int* integers(const int[::1] array):
    return &array[0] if array is not None and array.shape[0] else NULL


cdef class Kernel:
    """A tb_kernel, and the arrays that it points to."""

    cdef tb_kernel k
    cdef object arrays

    def __init__(
        self, *, lanes, states, outputs, watched, slots, first_slot, autonomous, cost, floors,
        check_row, check_range
    ):
        self.k.lanes, self.k.states, self.k.outputs, self.k.watched = lanes, states, outputs, watched
        self.k.slots, self.k.first_slot = slots, first_slot
        self.k.autonomous, self.k.cost = autonomous, cost
        self.k.compartments, self.k.floors = len(floors), doubles(floors)
        self.k.checks, self.k.check_row = len(check_row), integers(check_row)
        self.k.check_range = doubles(check_range)
        self.arrays = floors, check_row, check_range

    def link(self, dict addresses, int scratch):
        """Take in newly compiled functions."""
        self.k.scratch = max(self.k.scratch, scratch)
        self.k.rhs = <tb_function><size_t>addresses.get("rhs", 0)
        self.k.observe = <tb_function><size_t>addresses.get("observe", 0)
        self.k.setup = <tb_function><size_t>addresses.get("setup", 0)
        self.k.initial = <tb_function><size_t>addresses.get("initial", 0)
        self.k.segment = <tb_function><size_t>addresses.get("segment", 0)
        self.k.watch = <tb_function><size_t>addresses.get("watch", 0)
        self.k.stage = <tb_stage><size_t>addresses.get("stage", 0)
        self.k.step = <tb_product><size_t>addresses.get("step", 0)


cdef int poll(void* data) noexcept nogil:
    with gil:
        return (<Job>data).interrupted()


cdef class Job:
    """A tb_job: the inputs of a batch, and after `plan` what to integrate and where to put it."""

    cdef tb_kernel k
    cdef tb_job job
    cdef object inputs, outputs, interruption

    def __init__(
        self, Kernel kernel, owner, runs, constants, varied_row, varied_value, table_start,
        knot_time, knot_row, table_range
    ):
        self.k = kernel.k
        self.job.runs, self.job.rows, self.job.constants = runs, len(constants), doubles(constants)
        if varied_row is not None:
            self.job.varied, self.job.varied_row = len(varied_row), integers(varied_row)
            self.job.varied_value = doubles(varied_value)
        if table_start is not None:
            self.job.tables, self.job.table_start = len(table_start) - 1, integers(table_start)
            self.job.knot_time, self.job.knot_row = doubles(knot_time), integers(knot_row)
            self.job.table_range = doubles(table_range)
        self.job.poll, self.job.poll_data = poll, <void*>self
        self.inputs = (
            kernel, owner, constants, varied_row, varied_value, table_start, knot_time, knot_row,
            table_range)

    cdef int interrupted(self) noexcept:
        try:
            PyErr_CheckSignals()
        except BaseException as error:
            self.interruption = error
        return self.interruption is not None

    cdef int settle(self, int outcome) except -1:
        if outcome == TB_CANCELLED:
            raise self.interruption
        if outcome == TB_NO_MEMORY:
            raise MemoryError
        if outcome != TB_OK:
            raise ValueError("the core was given a malformed job")
        return 0

    def cancel(self, error):
        """Make `integrate` raise this error soon, on every thread."""
        self.interruption = error

    def plan(
        self, bint rk4, double dt, double rtol, double atol, double max_steps, double start, times,
        kept_row, out, unsigned char[::1] report, state=None, final=None, double finer=0
    ):
        self.job.method = TB_RK4 if rk4 else TB_ADAPTIVE
        self.job.dt, self.job.rtol, self.job.atol, self.job.max_steps = dt, rtol, atol, max_steps
        self.job.finer = finer
        self.job.start, self.job.n_times, self.job.times = start, len(times), doubles(times)
        self.job.kept, self.job.kept_row = len(kept_row), integers(kept_row)
        self.job.out, self.job.report = <double*>doubles(out), <tb_report*>&report[0]
        self.job.state, self.job.final = doubles(state), <double*>doubles(final)
        self.outputs = times, kept_row, out, report, state, final

    def integrate(self, size_t first, size_t last):
        """Returns whether every report is clean."""
        cdef int outcome
        cdef size_t run
        if self.interruption is not None:
            raise self.interruption
        with nogil:
            outcome = tb_integrate(&self.k, &self.job, first, last)
        self.settle(outcome)
        for run in range(first, last):
            if self.job.report[run].status or self.job.report[run].flags:
                return False
        return True

    def advance(self, double start, double end, double[::1] state):
        """Integrate every run from `state`, and overwrite it unless a report has something to say."""
        self.job.start, (<double*>self.job.times)[0], self.interruption = start, end, None
        if not self.integrate(0, self.job.runs):
            return False
        memcpy(&state[0], self.job.final, state.shape[0]*sizeof(double))
        return True

    def lend(self):
        """The addresses of the kernel and of the job, which no longer calls back into Python."""
        self.job.poll, self.job.poll_data = NULL, NULL
        return <size_t>&self.k, <size_t>&self.job

    def evaluate(
        self, size_t address, const double[::1] t, const double[:, ::1] x,
        const double[:, ::1] directions, double[:, :, ::1] out, int[::1] failed
    ):
        """out[i, j] = f(t[i], x[i], directions[j]), in run i, or in the only run."""
        cdef tb_product function = <tb_product>address
        cdef size_t points = t.shape[0], lanes = self.k.lanes, width = directions.shape[1]
        cdef size_t first = 0, count, i, j, l
        cdef Block b
        cdef int outcome = allocate(&b, &self.k, &self.job)
        cdef double* v = <double*>calloc((width + out.shape[2])*lanes + 1, sizeof(double))
        cdef double* result = v + width*lanes
        if v == NULL:
            outcome = TB_NO_MEMORY
        b.k.watched = 0
        with nogil:
            while outcome == TB_OK and first < points:
                count = min(lanes, points - first)
                for l in range(lanes):
                    b.t[l], b.due[l] = t[first + min(l, count - 1)], 1
                    for i in range(<size_t>b.n):
                        b.x[i*lanes + l] = x[first + min(l, count - 1), i]
                if self.job.runs > 1:
                    load(&b, first, <int>count)
                elif first == 0:
                    load(&b, 0, 1)
                enter(&b, b.due)
                for l in range(count):
                    failed[first + l] = failed_check(&b, <int>l)
                for j in range(<size_t>directions.shape[0]):
                    for i in range(width):
                        for l in range(lanes):
                            v[i*lanes + l] = directions[j, i]
                    function(b.c, b.t, b.x, v, result)
                    for l in range(count):
                        for i in range(<size_t>out.shape[2]):
                            out[first + l, j, i] = result[i*lanes + l]
                first += lanes
                if cancelled(&b, directions.shape[0]):
                    outcome = TB_CANCELLED
        free(v)
        release(&b)
        self.settle(outcome)


cdef class Lane:
    """One run of a planned job with a one-lane kernel, for a solver outside the core to step."""

    cdef Block b
    cdef Job owner
    cdef tb_job job
    cdef tb_report report

    def __init__(self, Job owner, size_t run):
        self.owner, self.job = owner, owner.job
        self.job.kept, self.job.final, self.job.report = 0, NULL, &self.report - run
        owner.settle(allocate(&self.b, &owner.k, &self.job))
        begin(&self.b, run, 1)

    def __dealloc__(self):
        release(&self.b)

    def start(self, double[::1] x):
        """Write the initial state, and return the absolute tolerance and the state's scale."""
        memcpy(&x[0], self.b.x, self.b.size*sizeof(double))
        return self.b.atol[0], self.b.scale[0]

    def enter(self, double t):
        """Begin a segment, and return its end."""
        self.b.t[0], self.b.due[0] = t, 1
        enter(&self.b, self.b.due)
        return self.b.segment_end[0]

    def stops(self):
        """The start, and the end of each segment up to the last time."""
        found = [self.job.start]
        while found[len(found) - 1] < self.b.horizon and len(found) <= self.job.max_steps:
            self.b.t[0], self.b.due[0] = found[len(found) - 1], 1
            enter(&self.b, self.b.due)
            found.append(min(self.b.segment_end[0], self.b.horizon))
            PyErr_CheckSignals()
        return found

    def rhs(self, double t, const double[::1] x, double[::1] out):
        self.b.k.rhs(self.b.c, &t, &x[0], &out[0])

    def observe(self, double t, const double[::1] x, double[::1] out):
        if self.b.k.outputs:
            self.b.k.observe(self.b.c, &t, &x[0], &out[0])

    def columns(self, size_t jvp, double t, const double[::1] x, double[:, ::1] out):
        """Write the transposed Jacobian, from the kernel's Jacobian-vector product."""
        cdef double* v = self.b.buffer[0]
        cdef int i
        memset(v, 0, self.b.size*sizeof(double))
        for i in range(self.b.n):
            v[i] = 1
            (<tb_product>jvp)(self.b.c, &t, &x[0], v, &out[i, 0])
            v[i] = 0
