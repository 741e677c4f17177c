# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False
"""Time stepping on flat arrays. The core knows no model, only the function pointers of a kernel.

Runs go through in blocks, one run to a SIMD lane. Each lane has its own time, step and next stop,
and nothing that a lane computes depends on another, so a run's numbers are the same whatever its
neighbours. The files below are one module so that the C compiler can inline across them.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, NAN, ceil, fabs, isfinite, sqrt
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset
from tbframe_types cimport *

cdef extern from "tableau.h" nogil:
    const double TB_C[12]
    const double TB_A[15][12]

cdef extern from "lanes.h" nogil:
    void tb_combine(double*, const double*, const double*, const double*, double**, int, int, int)
    void tb_errors(double*, double*, const double*, const double*, const double*, const double*,
                   double, const double*, int, int)
    void tb_ratio(double*, const double*, const double*, const double*, const double*, int, int)
    void tb_rk4_ratio(double*, const double*, const double*, const double*, const double*, int, int)
    void tb_track(double*, double*, double*, const double*, const double*, int, int)
    void tb_regrowth(double*, double*, const double*, const double*, const double*, double, int, int)
    void tb_blend(double*, const double*, const double*, int, int)

include "block.pxi"
include "rk4.pxi"
include "adaptive.pxi"
include "bindings.pxi"
include "adjoint.pxi"


cdef api int tb_integrate(
    const tb_kernel* kernel, const tb_job* job, size_t first, size_t last
) noexcept nogil:
    cdef Block b
    cdef int outcome
    if not well_formed(kernel, job) or last > job.runs:
        return TB_BAD_CALL
    outcome = allocate(&b, kernel, job)
    while outcome == TB_OK and first < last:
        begin(&b, first, <int>min(last - first, <size_t>kernel.lanes))
        outcome = run_rk4(&b) if job.method == TB_RK4 else run_adaptive(&b)
        first += kernel.lanes
    release(&b)
    return outcome


cdef bint well_formed(const tb_kernel* k, const tb_job* job) noexcept nogil:
    cdef int i
    if k.rhs == NULL or k.states < 1 or job.n_times < 1 or job.report == NULL:
        return False
    if k.lanes != 1 and not (0 < k.lanes <= TB_MAX_LANES and k.lanes % 4 == 0):
        return False
    if job.state == NULL and k.initial == NULL:
        return False
    for i in range(job.n_times):
        if not (job.times[i - 1] if i else job.start) <= job.times[i] < INFINITY:
            return False
    return isfinite(job.start) and (job.dt if job.method == TB_RK4 else job.rtol) > 0
