# A block: the runs that go through the core together, one in each SIMD lane.
#
# An array of "rows" holds the value of row r for lane l at [r*lanes + l]. Each lane has its own
# time, step and next stop, and nothing that a lane computes may depend on another.

from tbframe_types cimport TB_MAX_LANES, tb_job, tb_kernel

ctypedef double Lanes[TB_MAX_LANES]

cdef enum:
    CURVE_TERMS = 8

cdef struct Block:
    tb_kernel kernel
    tb_job job
    int states, lanes
    size_t size         # states*lanes: the length of x
    double horizon      # the last output time
    double* constants   # the argument `c` of the kernel's functions
    double* x           # the state
    Lanes t

    # What the driver tells a method.
    bint live[TB_MAX_LANES]     # the lane holds a run that has not ended
    Lanes stop                  # the time that a step may reach but not pass
    Lanes wanted                # the first time at which dense output is needed; infinite for never
    Lanes spacing               # of the output times there
    Lanes atol                  # the run's absolute tolerance
    Lanes scale                 # its largest initial value
    bint stepwise               # take one step in each call, and report every lane

    # What a method tells the driver.
    double steps                # taken so far by the runs of the block, which step together
    Lanes moved                 # 1 where x and t are new, and 0 elsewhere
    Lanes at_stop               # 1 where t has reached `stop`, and 0 elsewhere
    bint any_at_stop
    int failure[TB_MAX_LANES]   # set by `fail`
    int detail[TB_MAX_LANES]    # for tb_report.detail
    bint any_failure
    int flags[TB_MAX_LANES]     # bits for tb_report.flags
    Lanes least_atol            # the least to which it would tighten a compartment's tolerance
    bint deep                   # a compartment has been too small for `atol` to resolve

    # Dense output. At a share s of the last step, with r = 1 - s and a state's rows for each term f,
    # the state is f0 + s*(f1 + r*(f2 + s*(f3 + r*(f4 + s*(f5 + r*(f6 + s*f7)))))).
    double* curve
    Lanes began                 # the time at s = 0

    # Of no concern to a method.
    Lanes segment_end   # the next switch or knot
    double* watched     # the watched values at the segment's start, and at a later time
    int* knots_passed   # for each table and lane, the number of knots at or before t
    double work         # operations since the last poll
    void* memory


# Hands out the arrays of one allocation. A function that lays them out is called twice: first with
# no memory, to count the rows, and then to point each of its arrays at its share.
cdef struct Arena:
    double* memory
    size_t used, lanes

ctypedef void (*Layout)(const Block* b, void* owner, Arena* arena) noexcept nogil


cdef inline double* take_rows(Arena* arena, size_t rows) noexcept nogil:
    """An array that starts as zeros."""
    cdef double* array = arena.memory + arena.used if arena.memory != NULL else NULL
    arena.used += rows*arena.lanes
    return array


cdef inline bint cancelled(Block* b, double evaluations) noexcept nogil:
    """Count some evaluations of the rates, and every few milliseconds ask whether to stop."""
    b.work += evaluations*(b.kernel.cost + 10*b.states)*b.lanes
    if b.work < 5e6:
        return False
    b.work = 0
    return b.job.poll != NULL and b.job.poll(b.job.poll_data)


cdef int describe(Block* b, const tb_kernel* kernel, const tb_job* job) noexcept nogil
cdef int allocate(Block* b, Layout lay_out, void* owner) noexcept nogil
cdef void release(Block* b) noexcept nogil
cdef void load_runs(Block* b, size_t first, int count) noexcept nogil
cdef int failed_check(const Block* b, int l) noexcept nogil
cdef void jacobian_columns(
    Block* b, double t, const double* x, double* direction, double* out) noexcept nogil
