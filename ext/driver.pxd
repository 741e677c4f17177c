from tbframe_types cimport tb_job, tb_kernel

cdef int integrate(
    const tb_kernel* kernel, const tb_job* job, size_t first, size_t last) except -1 nogil
