"""A block's memory, and the constants of its runs."""

from libc.math cimport INFINITY, isfinite
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset
from tbframe_types cimport TB_BAD_CALL, TB_MAX_LANES, TB_NO_MEMORY, TB_OK, TB_VERSION


cdef int describe(Block* b, const tb_kernel* kernel, const tb_job* job) noexcept nogil:
    """Begin a block with its own copies of a caller's structs, in the present version."""
    memset(b, 0, sizeof(Block))
    if kernel.version > TB_VERSION or job.version > TB_VERSION:
        return TB_BAD_CALL
    # An older caller's struct may end sooner than ours. The fields that it lacks stay zero.
    cdef size_t first_kernel = <char*>&kernel.version - <char*>kernel
    cdef size_t first_job = <char*>&job.version - <char*>job
    memcpy(&b.kernel, kernel, sizeof(tb_kernel) if kernel.version else first_kernel)
    memcpy(&b.job, job, sizeof(tb_job) if job.version else first_job)
    if kernel.lanes != 1 and not (0 < kernel.lanes <= TB_MAX_LANES and kernel.lanes % 4 == 0):
        return TB_BAD_CALL
    b.states, b.lanes, b.size = kernel.states, kernel.lanes, <size_t>kernel.states*kernel.lanes
    b.horizon = job.times[job.n_times - 1] if job.n_times > 0 else -INFINITY
    return TB_OK


cdef void lay_out_block(Block* b, Arena* arena) noexcept nogil:
    take_rows(arena, b.kernel.scratch)  # The kernel finds these just before its constants.
    b.constants = take_rows(arena, b.job.rows)
    b.x = take_rows(arena, b.states)
    b.curve = take_rows(arena, CURVE_TERMS*<size_t>b.states + 1)  # A fused one adds its error.
    b.watched = take_rows(arena, 2*b.kernel.watched)
    b.knots_passed = <int*>take_rows(arena, b.job.tables)


cdef int allocate(Block* b, Layout lay_out, void* owner) noexcept nogil:
    """Give memory to the block's arrays, and to those of whoever uses it."""
    cdef Arena arena = Arena(NULL, 0, b.lanes)
    cdef size_t row, l
    lay_out_block(b, &arena)
    lay_out(b, owner, &arena)
    b.memory = calloc(arena.used + 8, sizeof(double))
    if b.memory == NULL:
        return TB_NO_MEMORY
    arena.memory, arena.used = <double*>((<size_t>b.memory + 63) // 64 * 64), 0  # A cache line.
    lay_out_block(b, &arena)
    lay_out(b, owner, &arena)
    for row in range(<size_t>b.job.rows):
        for l in range(arena.lanes):
            b.constants[row*arena.lanes + l] = b.job.constants[row]
    return TB_OK


cdef void release(Block* b) noexcept nogil:
    free(b.memory)
    b.memory = NULL


cdef void load_runs(Block* b, size_t first, int count) noexcept nogil:
    """Bring in the constants of some runs. Spare lanes repeat the last."""
    cdef Lanes unused
    cdef int i, l
    cdef const double* values
    cdef double* row
    for i in range(b.job.varied):
        values = b.job.varied_value + i*b.job.runs + first
        row = b.constants + <size_t>b.job.varied_row[i]*b.lanes
        for l in range(b.lanes):
            row[l] = values[min(l, count - 1)]
    if b.kernel.setup != NULL:
        b.kernel.setup(b.constants, b.t, b.x, unused)


cdef inline bint within(const Block* b, size_t row, int l, const double* bounds) noexcept nogil:
    cdef double value = b.constants[row*b.lanes + l]
    return bounds[0] <= value <= bounds[1] and isfinite(value)


cdef int failed_check(const Block* b, int l) noexcept nogil:
    """The first check that a lane's constants fail, or -1. The tables' follow the kernel's."""
    cdef int i, knot
    for i in range(b.kernel.checks):
        if not within(b, b.kernel.check_row[i], l, b.kernel.check_range + 2*i):
            return i
    for i in range(b.job.tables):
        for knot in range(b.job.table_start[i], b.job.table_start[i + 1]):
            if not within(b, b.job.knot_row[knot], l, b.job.table_range + 2*i):
                return b.kernel.checks + i
    return -1


cdef void jacobian_columns(
    Block* b, double t, const double* x, double* direction, double* out
) noexcept nogil:
    """Write the transposed Jacobian of a block of one lane. `direction` is a state of zeros."""
    cdef int i
    for i in range(b.states):
        direction[i] = 1
        b.kernel.jvp(b.constants, &t, x, direction, out + <size_t>i*b.states)
        direction[i] = 0
