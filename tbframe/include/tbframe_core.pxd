# The core for Cython. tbframe.h explains each function.

from tbframe_types cimport *

cdef extern from "tbframe.h":
    int tb_import() except -1
    int tb_integrate(const tb_kernel*, const tb_job*, size_t first, size_t last) noexcept nogil
