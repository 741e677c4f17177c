# What auto.pyx needs of DOP853.

from tbframe._core.block cimport Arena, Block
from tbframe._core.error_control cimport Trial

cdef struct Explicit:
    double* stage_rate[16]  # the step's twelve, the rate at its end, and three for dense output
    double* stage_point
    double* unit
    double* sum
    double* zeros


cdef void lay_out(const Block* b, Explicit* w, Arena* arena) noexcept nogil
cdef void try_step(Block* b, Explicit* w, Trial* trial) noexcept nogil
