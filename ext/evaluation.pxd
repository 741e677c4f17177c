from tbframe._core.block cimport Block, Layout
from tbframe._core.job cimport Job


cdef class SingleRun:
    cdef Block block
    cdef Job job
    cdef double* direction

    cdef int load(self, Job job, Layout lay_out) except -1
    cdef void move_to(self, double t) noexcept nogil
