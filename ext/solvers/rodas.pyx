"""Rodas5P: an L-stable Rosenbrock method of order 5, for stiff runs."""

from libc.math cimport sqrt
from libc.string cimport memcpy, memset
from tbframe_types cimport tb_implicit

cimport tbframe._core.error_control as error_control
from tbframe._core.block cimport CURVE_TERMS, take_rows
from tbframe._core.error_control cimport tb_norm, tb_units
from tbframe._core.lanes cimport tb_blend, tb_combine
from tbframe._core.solver cimport Method

cdef extern from "sparse.h" nogil:
    void tb_factor(const tb_implicit*, double*, double*, double*, const double*, int, int)
    void tb_solve(const tb_implicit*, const double*, double*, double*, int, int)
    void tb_solve_transposed(const tb_implicit*, const double*, double*, double*, int)

cdef extern from "solvers/rodas.h" nogil:
    const double TB_GAMMA
    const double TB_RODAS_NODE[8]
    const double TB_RODAS_D[8]
    const double TB_RODAS_A[9][8]
    const double TB_RODAS_C[8][8]
    const double TB_RODAS_CURVE[4][8]
    const double TB_RODAS_MIDDLE[2][8]

cdef enum:
    STAGES = 8


cdef void lay_out(const Block* b, Implicit* w, Arena* arena) noexcept nogil:
    cdef const tb_implicit* matrix = b.kernel.implicit
    cdef int i
    w.factors = take_rows(arena, matrix.start[matrix.size])
    w.drift = take_rows(arena, b.states)
    w.row = take_rows(arena, matrix.size)
    for i in range(STAGES):
        w.stage[i] = take_rows(arena, b.states)
    w.point = take_rows(arena, b.states)
    w.rate = take_rows(arena, b.states)
    w.unit = take_rows(arena, b.states)
    w.zeros = take_rows(arena, b.states)
    for i in range(b.lanes):
        w.ones[i] = 1


cdef void take_stages(
    Block* b, Implicit* w, const double* h, const double* end, const double* rate
) noexcept nogil:
    cdef const tb_implicit* matrix = b.kernel.implicit
    cdef int l, s, n = b.states, lanes = b.lanes
    cdef Lanes t, shift, per_h
    cdef double* k
    for l in range(lanes):
        per_h[l] = 1/h[l]
        shift[l] = per_h[l]/TB_GAMMA
    memset(w.factors, 0, (w.drift - w.factors)*sizeof(double))
    matrix.jacobian(b.constants, b.t, b.x, w.factors)
    tb_factor(matrix, w.factors, w.row, w.fastest, shift, n, lanes)
    memcpy(w.stage[0], rate, b.size*sizeof(double))
    for s in range(STAGES):
        k = w.stage[s]
        if s:
            for l in range(lanes):
                t[l] = b.t[l] + TB_RODAS_NODE[s]*h[l]
            tb_combine(w.point, b.x, w.ones, TB_RODAS_A[s], w.stage, s, n, lanes)
            b.kernel.rhs(b.constants, end if TB_RODAS_NODE[s] == 1 else t, w.point, k)
            tb_combine(k, k, per_h, TB_RODAS_C[s], w.stage, s, n, lanes)
        if TB_RODAS_D[s] and not b.kernel.autonomous:
            tb_combine(k, k, h, TB_RODAS_D + s, &w.drift, 1, n, lanes)
        tb_solve(matrix, w.factors, w.row, k, n, lanes)


cdef void curve_error(Block* b, Implicit* w, Trial* trial, double* norm) noexcept nogil:
    """How far the curve strays half-way through the step, from how badly it fits the equations.

    A fast state that follows a slow one is right at the end of any step, however long. So the
    method's own estimate would let the curve go wrong between the ends.
    """
    cdef int l, n = b.states, lanes = b.lanes
    cdef Lanes t, against
    for l in range(lanes):
        t[l], against[l] = b.t[l] + 0.5*trial.h[l], -1/trial.h[l]
    tb_combine(w.point, b.x, w.ones, TB_RODAS_MIDDLE[0], w.stage, STAGES, n, lanes)
    b.kernel.rhs(b.constants, t, w.point, w.rate)
    tb_combine(w.rate, w.rate, against, TB_RODAS_MIDDLE[1], w.stage, STAGES, n, lanes)
    tb_solve(b.kernel.implicit, w.factors, w.row, w.rate, n, lanes)
    tb_norm(norm, w.rate, w.unit, n, lanes)


cdef void try_step(Block* b, Implicit* w, Trial* trial, const double* lanes) noexcept nogil:
    """Fill in the trial in these lanes, and leave the others as they are."""
    cdef int l, n = b.states
    cdef Lanes at_end, inside
    cdef double root
    take_stages(b, w, trial.h, trial.end, trial.rate)
    tb_combine(w.point, b.x, w.ones, TB_RODAS_A[STAGES], w.stage, STAGES, n, b.lanes)
    b.kernel.rhs(b.constants, trial.end, w.point, w.rate)
    tb_blend(trial.new_x, w.point, lanes, n, b.lanes)
    tb_blend(trial.new_rate, w.rate, lanes, n, b.lanes)
    tb_units(w.unit, b.x, w.point, b.job.rtol, trial.atol, b.size)
    tb_norm(at_end, w.stage[STAGES - 1], w.unit, n, b.lanes)
    curve_error(b, w, trial, inside)
    for l in range(b.lanes):
        if lanes[l]:
            # The power 3/16 stands for 1/5, and needs only square roots.
            trial.error[l] = sqrt(at_end[l] + inside[l])
            root = sqrt(sqrt(sqrt(trial.error[l])))
            trial.factor[l] = 0.9/(root*sqrt(root))
    if trial.any_passing:
        interpolate(b, w, lanes)


cdef void interpolate(Block* b, Implicit* w, const double* lanes) noexcept nogil:
    cdef int i, n = b.states
    tb_blend(b.curve, b.x, lanes, n, b.lanes)
    for i in range(1, CURVE_TERMS):
        if i <= 4:
            tb_combine(w.point, w.zeros, w.ones, TB_RODAS_CURVE[i - 1], w.stage, STAGES, n, b.lanes)
        tb_blend(b.curve + i*b.size, w.point if i <= 4 else w.zeros, lanes, n, b.lanes)


cdef void stages_between(Block* b, Implicit* w, double start, double end) noexcept nogil:
    cdef double h = end - start
    b.t[0] = start
    b.kernel.rhs(b.constants, b.t, b.x, w.rate)
    take_stages(b, w, &h, &end, w.rate)


cdef void step_between(Block* b, Implicit* w, double start, double end) noexcept nogil:
    stages_between(b, w, start, end)
    if b.stepwise:
        interpolate(b, w, w.ones)
    tb_combine(b.x, b.x, w.ones, TB_RODAS_A[STAGES], w.stage, STAGES, b.states, 1)


cdef void pull_back(
    Block* b, Implicit* w, double start, double end, tb_product pull_rhs, tb_product pull_jvp,
    double* costate, double* gradient, double* room
) noexcept nogil:
    """Take the co-state back over a step from b.x. adjoint.pyx explains the pullbacks.

    Each stage depends on the state through the Jacobian too, whence that of the Jacobian's product.
    """
    cdef int i, j, s, n = b.states
    cdef double h = end - start, t
    cdef double* pulled = room          # for each stage
    cdef double* weights = room + STAGES*n  # and then the stage, and its change in time
    stages_between(b, w, start, end)
    for s in range(STAGES):
        for i in range(n):
            pulled[s*n + i] = TB_RODAS_A[STAGES][s]*costate[i]
    for s in range(STAGES - 1, -1, -1):
        memcpy(weights, pulled + s*n, n*sizeof(double))
        tb_solve_transposed(b.kernel.implicit, w.factors, w.row, weights, n)
        memcpy(weights + n, w.stage[s], n*sizeof(double))
        weights[2*n] = h*TB_RODAS_D[s]
        pull_jvp(b.constants, &start, b.x, weights, gradient)
        for i in range(n):
            costate[i] += gradient[i]
        if s:
            tb_combine(w.point, b.x, w.ones, TB_RODAS_A[s], w.stage, s, n, 1)
        t = end if TB_RODAS_NODE[s] == 1 else start + TB_RODAS_NODE[s]*h
        pull_rhs(b.constants, &t, w.point if s else b.x, weights, gradient)
        for i in range(n):
            costate[i] += gradient[i]
            for j in range(s):
                pulled[j*n + i] += TB_RODAS_A[s][j]*gradient[i] + TB_RODAS_C[s][j]/h*weights[i]


# The method on its own.

cdef struct Alone:
    Trial trial
    Implicit rodas


cdef void lay_out_alone(const Block* b, void* workspace, Arena* arena) noexcept nogil:
    error_control.lay_out(b, &(<Alone*>workspace).trial, arena)
    lay_out(b, &(<Alone*>workspace).rodas, arena)


cdef void start(Block* b, void* workspace) noexcept nogil:
    error_control.start(b, &(<Alone*>workspace).trial)


cdef void resume(Block* b, void* workspace, const double* lanes) noexcept nogil:
    error_control.resume(b, &(<Alone*>workspace).trial, lanes)


cdef int step(Block* b, void* workspace) except -1 nogil:
    cdef Alone* w = <Alone*>workspace
    error_control.plan(b, &w.trial)
    try_step(b, &w.rodas, &w.trial, w.rodas.ones)
    error_control.judge(b, &w.trial)
    return 0


cdef Method method = Method("implicit", kernel_functions=("jacobian", "gross", "too_long"))
method.solver.workspace_size, method.solver.lay_out = sizeof(Alone), lay_out_alone
method.solver.start, method.solver.step, method.solver.resume = start, step, resume
method.solver.dense, method.solver.evaluations = True, 30
method.solver.adaptive, method.solver.needs_jacobian = True, True
METHOD = method
