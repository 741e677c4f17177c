cimport cython
from tbframe_types cimport tb_aids, tb_implicit, tb_job, tb_kernel, tb_switches


cdef class Kernel:
    cdef tb_kernel kernel
    cdef tb_implicit implicit
    cdef tb_aids aids
    cdef tb_switches switches
    cdef object arrays, pattern, kinds


@cython.final
cdef class Job:
    cdef tb_kernel kernel
    cdef tb_aids aids
    cdef tb_job job
    cdef object inputs, outputs, interruption

    cdef int interrupted(self) noexcept
    cdef int raise_for(self, int outcome) except -1
    cpdef bint integrate(self, size_t first, size_t last) except -1
