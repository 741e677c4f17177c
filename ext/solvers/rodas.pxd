# What auto.pyx and the adjoint need of Rodas5P.

from tbframe_types cimport tb_product

from tbframe._core.block cimport Arena, Block, Lanes
from tbframe._core.error_control cimport Trial

cdef struct Implicit:
    double* factors     # the Jacobian's entries, and then the LU factors made from them
    double* drift       # df/dt. The kernel writes it just after the entries.
    double* row         # for the factorisation and the solves to work in
    double* stage[8]
    double* point
    double* rate
    double* unit
    double* zeros
    Lanes ones
    Lanes fastest       # the largest size on the Jacobian's diagonal


cdef void lay_out(const Block* b, Implicit* w, Arena* arena) noexcept nogil
cdef void try_step(Block* b, Implicit* w, Trial* trial, const double* lanes) noexcept nogil

# For a block of one lane, on a grid of the caller's. `room` has 10*states + 1 rows to work in.
cdef void step_between(Block* b, Implicit* w, double start, double end) noexcept nogil
cdef void pull_back(
    Block* b, Implicit* w, double start, double end, tb_product pull_rhs, tb_product pull_jvp,
    double* costate, double* gradient, double* room) noexcept nogil
