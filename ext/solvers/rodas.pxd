# What auto.pyx needs of Rodas5P.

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
