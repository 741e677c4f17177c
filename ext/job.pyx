"""The core's structs as Python objects. tbframe.solve checks the arguments; these trust them."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.string cimport memcpy
from tbframe_types cimport *

from tbframe._core.driver cimport integrate
from tbframe._core.solver cimport Method


cdef inline const double* doubles(const double[::1] array):
    return &array[0] if array is not None and array.shape[0] else NULL


cdef inline const int* integers(const int[::1] array):
    return &array[0] if array is not None and array.shape[0] else NULL


cdef class Kernel:
    """A tb_kernel, and the arrays that it points to."""

    def __init__(
        self, *, lanes, states, outputs, watched, slots, first_slot, autonomous, cost, slack_row,
        floors, check_row, check_range
    ):
        cdef tb_kernel* k = &self.kernel
        k.version = TB_VERSION
        k.lanes, k.states, k.outputs, k.watched = lanes, states, outputs, watched
        k.slots, k.first_slot, k.autonomous, k.cost = slots, first_slot, autonomous, cost
        k.slack_row = 0 if slack_row is None else slack_row + 1
        k.compartments, k.floors = len(floors), doubles(floors)
        k.checks, k.check_row = len(check_row), integers(check_row)
        k.check_range = doubles(check_range)
        self.arrays = floors, check_row, check_range

    def link(self, dict addresses, int scratch):
        """Take in newly compiled functions."""
        cdef tb_kernel* k = &self.kernel
        k.scratch = max(k.scratch, scratch)
        k.rhs = <tb_function><size_t>addresses.get("rhs", 0)
        k.observe = <tb_function><size_t>addresses.get("observe", 0)
        k.setup = <tb_function><size_t>addresses.get("setup", 0)
        k.initial = <tb_function><size_t>addresses.get("initial", 0)
        k.segment = <tb_function><size_t>addresses.get("segment", 0)
        k.watch = <tb_function><size_t>addresses.get("watch", 0)
        k.stage = <tb_stage><size_t>addresses.get("stage", 0)
        k.step = <tb_product><size_t>addresses.get("step", 0)
        k.steps = <tb_product><size_t>addresses.get("steps", 0)
        k.jvp = <tb_product><size_t>addresses.get("jvp", 0)
        self.aids.curve = <tb_product><size_t>addresses.get("curve", 0)
        self.aids.gross = <tb_function><size_t>addresses.get("gross", 0)
        self.aids.too_long = <tb_product><size_t>addresses.get("too_long", 0)
        self.switches.hold = <tb_function><size_t>addresses.get("hold", 0)
        self.switches.margins = <tb_function><size_t>addresses.get("margins", 0)
        self.switches.closeness = <tb_function><size_t>addresses.get("closeness", 0)
        self.switches.levels = <tb_function><size_t>addresses.get("levels", 0)
        self.switches.fire = <tb_function><size_t>addresses.get("fire", 0)
        if "jacobian" in addresses:
            self.implicit.jacobian = <tb_function><size_t>addresses["jacobian"]
            k.implicit = &self.implicit

    def set_switches(self, *, conditions, of_rates, kinks, first_held, kind):
        cdef tb_switches* s = &self.switches
        s.conditions, s.of_rates, s.kinks = conditions, of_rates, kinks
        s.first_held, s.events, s.kind = first_held, len(kind), integers(kind)
        self.kernel.switches, self.kinds = s, kind

    def set_pattern(self, *, unknown, start, diagonal, column, double cost):
        """Say where the Jacobian's entries are, before it is linked."""
        cdef tb_implicit* m = &self.implicit
        m.size, m.unknown, m.start = len(unknown), integers(unknown), integers(start)
        m.diagonal, m.column, m.cost = integers(diagonal), integers(column), cost
        self.pattern = unknown, start, diagonal, column


cdef int poll(void* data) noexcept nogil:
    with gil:
        return (<Job>data).interrupted()


@cython.final
cdef class Job:
    """A tb_job: the inputs of a batch, and after `schedule` what to integrate and where to."""

    def __init__(
        self, Kernel kernel, owner, runs, constants, varied_row, varied_value, table_start,
        knot_time, knot_row, table_range
    ):
        cdef tb_job* job = &self.job
        # Copies, since a function that is linked later may need more scratch rows than these say.
        self.kernel, self.aids, job.version = kernel.kernel, kernel.aids, TB_VERSION
        self.kernel.aids = &self.aids
        job.runs, job.rows, job.constants = runs, len(constants), doubles(constants)
        if varied_row is not None:
            job.varied, job.varied_row = len(varied_row), integers(varied_row)
            job.varied_value = doubles(varied_value)
        if table_start is not None:
            job.tables, job.table_start = len(table_start) - 1, integers(table_start)
            job.knot_time, job.knot_row = doubles(knot_time), integers(knot_row)
            job.table_range = doubles(table_range)
        job.poll, job.poll_data = poll, <void*>self
        self.inputs = (
            kernel, owner, constants, varied_row, varied_value, table_start, knot_time, knot_row,
            table_range)

    cdef int interrupted(self) noexcept:
        try:
            PyErr_CheckSignals()
        except BaseException as error:
            self.interruption = error
        return self.interruption is not None

    cdef int raise_for(self, int outcome) except -1:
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

    def schedule(
        self, Method method not None, *, double dt, double rtol, double atol, double finer,
        double max_steps, double start, times, kept_row, out, unsigned char[::1] report, state,
        final, restarted_row, levels, final_levels
    ):
        cdef tb_job* job = &self.job
        job.method, job.dt, job.max_steps = method.number, dt, max_steps
        job.rtol, job.atol, job.finer = rtol, atol, finer
        job.start, job.n_times, job.times = start, len(times), doubles(times)
        job.kept, job.kept_row = len(kept_row), integers(kept_row)
        job.out, job.report = <double*>doubles(out), <tb_report*>&report[0]
        job.state, job.final = doubles(state), <double*>doubles(final)
        job.restarted_row = integers(restarted_row)
        job.levels, job.final_levels = doubles(levels), <double*>doubles(final_levels)
        self.outputs = (
            times, kept_row, out, report, state, final, restarted_row, levels, final_levels)

    cpdef bint integrate(self, size_t first, size_t last) except -1:
        """Returns whether every report is clean."""
        cdef int outcome
        cdef size_t run
        if self.interruption is not None:
            raise self.interruption
        with nogil:
            outcome = integrate(&self.kernel, &self.job, first, last)
        self.raise_for(outcome)
        for run in range(first, last):
            if self.job.report[run].status or self.job.report[run].flags:
                return False
        return True

    def advance(self, double start, double end, double[::1] state):
        """Integrate every run from `state`, and overwrite it and the levels if every report is clean."""
        self.job.start, (<double*>self.job.times)[0], self.interruption = start, end, None
        if not self.integrate(0, self.job.runs):
            return False
        memcpy(&state[0], self.job.final, state.shape[0]*sizeof(double))
        if self.job.levels != NULL:
            memcpy(
                <double*>self.job.levels, self.job.final_levels,
                self.job.runs*self.kernel.switches.events*sizeof(double))
        return True

    def lend(self):
        """The addresses of the kernel and of the job, which no longer calls back into Python."""
        self.job.poll, self.job.poll_data = NULL, NULL
        return <size_t>&self.kernel, <size_t>&self.job
