# What a method of integration gives the driver. Each file in solvers/ fills in one Solver.
#
# A method only moves the state forward. The driver owns all else: it starts the runs, tells each
# lane where it must stop, crosses switches, records outputs and ends the runs that fail. The two
# talk through the fields of the Block, which block.pxd lists.

from tbframe._core.block cimport Block, Layout

cdef struct Solver:
    # The method's own struct starts as zeros, and is passed to each function as `workspace`.
    # `lay_out` points its arrays at memory from `take_rows`.
    size_t workspace_size
    Layout lay_out

    # Called when the block has new runs, with b.x and b.t at their start.
    void (*start)(Block* b, void* workspace) noexcept nogil

    # Move the live lanes toward b.stop, add to b.steps, and set b.moved, b.at_stop and
    # b.any_at_stop. A lane whose step is rejected stays where it is. One call may take many steps.
    int (*step)(Block* b, void* workspace) except -1 nogil

    # Optional. Called when these lanes have crossed a switch, so that rates kept from before are
    # stale. Their state and time may have changed too.
    void (*resume)(Block* b, void* workspace, const double* lanes) noexcept nogil

    bint adaptive       # It controls its error by job.rtol. Otherwise its step is job.dt.
    bint dense          # It fills b.curve for a step that passes b.wanted. Otherwise outputs are stops.
    bint needs_jacobian # It cannot run a kernel that has no `implicit`.
    int evaluations     # About how often one call of `step` evaluates the rates, to pace polling.


cdef inline void fail(Block* b, int l, int status) noexcept nogil:
    """Have the driver end a lane's run with this status, at the lane's time."""
    b.failure[l], b.any_failure = status, True


cdef class Method:
    cdef Solver solver
    cdef readonly str name
    cdef readonly tuple kernel_functions
    cdef readonly int number


cdef const Solver* solver_numbered(int number) noexcept nogil
