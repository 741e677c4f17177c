# What the methods with error control share: each lane's step size, and a step on trial.
#
# In `step`, call `plan`, fill in what a Trial's method writes, and call `judge`.

from tbframe._core.block cimport Arena, Block, Lanes

cdef extern from "error_control.h" nogil:
    void tb_units(
        double* unit, const double* x, const double* y, double rtol, const double* atol, size_t size)
    void tb_norm(double* norm, const double* error, const double* unit, int rows, int lanes)

cdef struct Trial:
    # A method reads these. A kernel's fused step takes them as one array, in this order ...
    double* rate            # at x
    double* h
    double* end             # t + h
    double* rtol
    double* atol            # of each state
    # ... and writes these as another.
    double* new_rate
    double* new_x
    double* error           # in units of the tolerance
    double* factor          # by which the step should change
    double* stiffness       # the square of the Jacobian's largest eigenvalue, roughly

    Lanes passing           # 1 where the step needs dense output
    bint any_passing
    Lanes size              # of the next step, unless a stop comes first
    Lanes growth            # the most by which that size may grow

    # A state that falls below atol and grows back would magnify its error. So where the kernel and
    # the job allow it, a compartment is followed down with a tolerance of its own.
    bint following
    bint tightened          # some state's `atol` is not the run's
    double* gross
    Lanes crawled           # how many steps have been very short


cdef void lay_out(const Block* b, Trial* trial, Arena* arena) noexcept nogil
cdef void start(Block* b, Trial* trial) noexcept nogil
cdef void resume(Block* b, Trial* trial, const double* lanes) noexcept nogil
cdef void plan(Block* b, Trial* trial) noexcept nogil
cdef void judge(Block* b, Trial* trial) noexcept nogil
