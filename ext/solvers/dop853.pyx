"""DOP853: Dormand and Prince's explicit pair of order 8, with its dense output of order 7."""

from libc.math cimport sqrt

from tbframe._core.block cimport CURVE_TERMS, Lanes, take_rows
from tbframe._core.error_control cimport tb_norm, tb_units
from tbframe._core.lanes cimport tb_combine, tb_cubic

cdef extern from "solvers/dop853.h" nogil:
    const double TB_C[12]
    const double TB_A[15][12]
    const double TB_EXTRA_C[3]
    const double TB_EXTRA_A[3][16]
    const double TB_DENSE[4][16]
    void tb_worse(double*, double*, const double*, double, const double*, int)
    void tb_ratio(
        double*, const double*, const double*, const double*, const double*, const double*, int, int)

cdef enum:
    STAGES = 12
    SOLUTION = 12   # rows of TB_A
    ERROR_5 = 13
    ERROR_3 = 14
    FIRST_KEPT = 5  # Dense output reads the stages from this one on.

# The curve's error as a share of its last term. That term moves the curve by up to 0.008 of itself,
# and the error is of higher order. On the bundled models, this holds outputs to about rtol.
cdef double LAST_TERM = 0.0003


cdef inline bint fused(const Block* b) noexcept nogil:
    return b.kernel.aids != NULL and b.kernel.step != NULL


cdef void lay_out(const Block* b, Explicit* w, Arena* arena) noexcept nogil:
    """Call it just after the trial's: a fused step writes its kept stages after what a Trial has."""
    cdef int stage
    for stage in range(FIRST_KEPT, STAGES):
        w.stage_rate[stage] = take_rows(arena, b.states)
    if not fused(b):
        for stage in range(1, 16):
            if not FIRST_KEPT <= stage <= STAGES:
                w.stage_rate[stage] = take_rows(arena, b.states)
        w.stage_point = take_rows(arena, b.states)
        w.unit = take_rows(arena, b.states)
        w.sum = take_rows(arena, b.states)
        w.zeros = take_rows(arena, b.states)


cdef void try_step(Block* b, Explicit* w, Trial* trial) noexcept nogil:
    """A step that needs dense output is also rejected if that may be poor."""
    cdef double* last_term = b.curve + CURVE_TERMS*b.size
    take_stages(b, w, trial)
    if not trial.any_passing:
        return
    interpolate(b, w, trial, last_term)
    tb_worse(trial.error, trial.factor, last_term, LAST_TERM, trial.passing, b.lanes)


cdef inline void take_stages(Block* b, Explicit* w, Trial* trial) noexcept nogil:
    cdef int l, stage, n = b.states, lanes = b.lanes
    cdef Lanes t, fine, coarse
    if fused(b):
        b.kernel.step(b.constants, b.t, b.x, trial.rate, trial.new_rate)
        return
    w.stage_rate[0] = trial.rate
    for stage in range(1, STAGES):
        tb_combine(w.stage_point, b.x, trial.h, TB_A[stage], w.stage_rate, stage, n, lanes)
        for l in range(lanes):
            t[l] = trial.end[l] if stage == STAGES - 1 else b.t[l] + TB_C[stage]*trial.h[l]
        b.kernel.rhs(b.constants, t, w.stage_point, w.stage_rate[stage])
    tb_combine(trial.new_x, b.x, trial.h, TB_A[SOLUTION], w.stage_rate, STAGES, n, lanes)
    b.kernel.rhs(b.constants, trial.end, trial.new_x, trial.new_rate)
    tb_units(w.unit, b.x, trial.new_x, b.job.rtol, trial.atol, b.size)
    tb_ratio(
        trial.stiffness, trial.new_rate, w.stage_rate[STAGES - 1], trial.new_x, w.stage_point,
        w.unit, n, lanes)
    tb_combine(w.sum, w.zeros, trial.h, TB_A[ERROR_5], w.stage_rate, STAGES, n, lanes)
    tb_norm(fine, w.sum, w.unit, n, lanes)
    tb_combine(w.sum, w.zeros, trial.h, TB_A[ERROR_3], w.stage_rate, STAGES, n, lanes)
    tb_norm(coarse, w.sum, w.unit, n, lanes)
    for l in range(lanes):
        trial.error[l] = fine[l]/sqrt(fine[l] + 0.01*coarse[l]) if fine[l] != 0 else 0
        trial.factor[l] = 0.9/sqrt(sqrt(sqrt(trial.error[l])))


cdef void interpolate(Block* b, Explicit* w, Trial* trial, double* last_term) noexcept nogil:
    """Fill b.curve, and give the squared norm of its last term."""
    cdef int l, i, n = b.states, lanes = b.lanes
    cdef Lanes t
    if fused(b):
        b.kernel.aids.curve(b.constants, b.t, b.x, trial.rate, b.curve)
        return
    w.stage_rate[STAGES] = trial.new_rate
    for i in range(3):
        tb_combine(w.stage_point, b.x, trial.h, TB_EXTRA_A[i], w.stage_rate, 13 + i, n, lanes)
        for l in range(lanes):
            t[l] = b.t[l] + TB_EXTRA_C[i]*trial.h[l]
        b.kernel.rhs(b.constants, t, w.stage_point, w.stage_rate[13 + i])
    tb_cubic(b.curve, b.x, trial.new_x, trial.rate, trial.new_rate, trial.h, n, lanes)
    for i in range(4):
        tb_combine(
            b.curve + (4 + i)*b.size, w.zeros, trial.h, TB_DENSE[i], w.stage_rate, 16, n, lanes)
    tb_norm(last_term, b.curve + (CURVE_TERMS - 1)*b.size, w.unit, n, lanes)


def tableau():
    """The nodes and the weights of a step, for a kernel that fuses it."""
    weights = [[TB_A[row][j] for j in range(STAGES)] for row in range(ERROR_3 + 1)]
    return [TB_C[stage] for stage in range(STAGES)], weights


def dense_tableau():
    """The same for dense output. The four rows after its stages give the curve's terms."""
    weights = [[TB_EXTRA_A[row][j] for j in range(16)] for row in range(3)]
    weights += [[TB_DENSE[row][j] for j in range(16)] for row in range(4)]
    return [TB_EXTRA_C[stage] for stage in range(3)], weights
