"""A kernel's functions at times and states of the caller's choosing, with no integration."""

from cpython.exc cimport PyErr_CheckSignals
from tbframe_types cimport TB_CANCELLED, TB_OK, tb_product

from tbframe._core.block cimport (
    Arena, Lanes, allocate, cancelled, describe, failed_check, jacobian_columns, load_runs, release,
    take_rows)
from tbframe._core.segments cimport enter_segment

cdef struct Arguments:
    size_t width, count  # the rows of each array
    double* direction
    double* result


cdef void lay_out_arguments(const Block* b, void* owner, Arena* arena) noexcept nogil:
    cdef Arguments* arguments = <Arguments*>owner
    arguments.direction = take_rows(arena, arguments.width)
    arguments.result = take_rows(arena, arguments.count)


def evaluate(
    Job job not None, size_t address, const double[::1] t, const double[:, ::1] x,
    const double[:, ::1] directions, double[:, :, ::1] out, int[::1] failed
):
    """out[i, j] = f(t[i], x[i], directions[j]), in run i, or in the only run.

    failed[i] gets the check that the point's run fails, or -1.
    """
    cdef tb_product function = <tb_product>address
    cdef Arguments a = Arguments(directions.shape[1], out.shape[2], NULL, NULL)
    cdef size_t points = t.shape[0], lanes = job.kernel.lanes, first = 0, count, i, j, l
    cdef Lanes everywhere
    cdef Block b
    job.raise_for(describe(&b, &job.kernel, &job.job))
    cdef int outcome = allocate(&b, lay_out_arguments, &a)
    b.kernel.watched = 0  # Where the segment ends does not matter here.
    with nogil:
        while outcome == TB_OK and first < points:
            count = min(lanes, points - first)
            for l in range(lanes):
                b.t[l], everywhere[l] = t[first + min(l, count - 1)], 1
                for i in range(<size_t>b.states):
                    b.x[i*lanes + l] = x[first + min(l, count - 1), i]
            if b.job.runs > 1:
                load_runs(&b, first, <int>count)
            elif first == 0:
                load_runs(&b, 0, 1)
            enter_segment(&b, everywhere)
            for l in range(count):
                failed[first + l] = failed_check(&b, <int>l)
            for j in range(<size_t>directions.shape[0]):
                for i in range(a.width):
                    for l in range(lanes):
                        a.direction[i*lanes + l] = directions[j, i]
                function(b.constants, b.t, b.x, a.direction, a.result)
                for l in range(count):
                    for i in range(a.count):
                        out[first + l, j, i] = a.result[i*lanes + l]
            first += lanes
            if cancelled(&b, directions.shape[0]):
                outcome = TB_CANCELLED
    release(&b)
    job.raise_for(outcome)


cdef void lay_out_direction(const Block* b, void* owner, Arena* arena) noexcept nogil:
    (<SingleRun>owner).direction = take_rows(arena, b.states)


cdef class SingleRun:
    """The first run of a job whose kernel has one lane, for a solver outside the core."""

    def __init__(self, Job job not None):
        self.load(job, lay_out_direction)

    def __dealloc__(self):
        release(&self.block)

    cdef int load(self, Job job, Layout lay_out) except -1:
        self.job = job
        job.raise_for(describe(&self.block, &job.kernel, &job.job))
        job.raise_for(allocate(&self.block, lay_out, <void*>self))
        load_runs(&self.block, 0, 1)
        return 0

    cdef void move_to(self, double t) noexcept nogil:
        cdef double entering = 1
        self.block.t[0] = t
        enter_segment(&self.block, &entering)

    def stops(self, double start, double end, size_t most):
        """The start, and the end of each segment up to `end`, or of the first so many."""
        cdef double t = start
        self.block.job.start, self.block.horizon, found = start, end, [start]
        while t < end and <size_t>len(found) <= most:
            self.move_to(t)
            t = min(self.block.segment_end[0], end)
            found.append(t)
            PyErr_CheckSignals()
        return found

    def rhs(self, double t, const double[::1] x, double[::1] out):
        self.move_to(t)
        self.block.kernel.rhs(self.block.constants, &t, &x[0], &out[0])

    def jacobian_columns(self, double t, const double[::1] x, double[:, ::1] out):
        self.move_to(t)
        jacobian_columns(&self.block, t, &x[0], self.direction, &out[0, 0])
