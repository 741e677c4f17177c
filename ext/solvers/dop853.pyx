"""DOP853: Dormand and Prince's explicit pair of order 8, with a step size for each lane."""

from libc.math cimport INFINITY, fabs, isfinite, sqrt
from tbframe_types cimport TB_MAX_LANES, TB_NOT_FINITE, TB_STEP_TOO_SMALL, TB_STIFF

from tbframe._core.block cimport Arena, Block, Lanes, take_rows
from tbframe._core.lanes cimport tb_blend, tb_combine
from tbframe._core.solver cimport Method, fail

cdef extern from "solvers/dop853.h" nogil:
    const double TB_C[12]
    const double TB_A[15][12]
    void tb_errors(
        double*, double*, const double*, const double*, const double*, const double*, double,
        const double*, int, int)
    void tb_ratio(double*, const double*, const double*, const double*, const double*, int, int)

cdef enum:
    STAGES = 12
    SOLUTION = 12           # rows of TB_A
    ERROR_5 = 13
    ERROR_3 = 14
    STIFF_FROM = 30         # steps before stiffness is looked for
    STIFF_AFTER = 15        # steps in a row held back by stability rather than by accuracy
    STIFF_REMAINING = 3000  # with fewer such steps to go, finishing is quicker than handing over

cdef struct Workspace:
    # A kernel's fused `step` reads these as one array, in this order ...
    double* rate            # at x
    double* h
    double* end             # t + h
    double* rtol
    double* atol
    # ... and writes these as another.
    double* new_rate
    double* new_x
    double* error           # in units of the tolerance
    double* factor          # by which the step should change
    double* stiffness       # the square of the Jacobian's largest eigenvalue, roughly

    # For a kernel that has no fused step.
    double* stage_rate[STAGES]
    double* stage_point
    double* error_5
    double* error_3
    double* zeros

    Lanes size              # of the next step, unless a stop comes first
    Lanes growth            # the most by which that size may grow
    int stiff_steps[TB_MAX_LANES]


cdef void lay_out(const Block* b, void* workspace, Arena* arena) noexcept nogil:
    cdef Workspace* w = <Workspace*>workspace
    cdef int stage
    w.rate = w.stage_rate[0] = take_rows(arena, b.states)
    w.h = take_rows(arena, 1)
    w.end = take_rows(arena, 1)
    w.rtol = take_rows(arena, 1)
    w.atol = take_rows(arena, 1)
    w.new_rate = take_rows(arena, b.states)
    w.new_x = take_rows(arena, b.states)
    w.error = take_rows(arena, 1)
    w.factor = take_rows(arena, 1)
    w.stiffness = take_rows(arena, 1)
    if b.kernel.step == NULL:
        for stage in range(1, STAGES):
            w.stage_rate[stage] = take_rows(arena, b.states)
        w.stage_point = take_rows(arena, b.states)
        w.error_5 = take_rows(arena, b.states)
        w.error_3 = take_rows(arena, b.states)
        w.zeros = take_rows(arena, b.states)


cdef void start(Block* b, void* workspace) noexcept nogil:
    """Guess the first step from the rate at which the state changes. Error control corrects it."""
    cdef Workspace* w = <Workspace*>workspace
    cdef double speed, rate
    cdef int i, l
    resume(b, w)
    for l in range(b.lanes):
        w.rtol[l], w.atol[l], w.growth[l], w.stiff_steps[l] = b.job.rtol, b.atol[l], 6, 0
        if not b.live[l]:
            continue
        speed = 0
        for i in range(b.states):
            rate = fabs(w.rate[i*b.lanes + l])
            if not isfinite(rate):
                fail(b, l, TB_NOT_FINITE)
            if i < (b.kernel.compartments or b.states):
                speed = max(speed, rate)
        w.size[l] = min(0.1*b.scale[l]/speed, 0.25*(b.horizon - b.t[l]))
        w.size[l] = max(w.size[l], 1e-12*fabs(b.t[l]))


cdef void resume(Block* b, void* workspace) noexcept nogil:
    b.kernel.rhs(b.constants, b.t, b.x, (<Workspace*>workspace).rate)


cdef int step(Block* b, void* workspace) except -1 nogil:
    cdef Workspace* w = <Workspace*>workspace
    cdef double longest = b.job.dt or INFINITY, t, end, size, room
    cdef bint arriving, arrived = False, suspect = b.steps >= STIFF_FROM
    cdef int l, lanes = b.lanes
    for l in range(lanes):
        t = end = b.t[l]
        arriving = False
        if b.live[l]:
            size, room = min(w.size[l], longest), b.stop[l] - t
            arriving = room <= min(1.1*size, longest)
            w.size[l], end = size, b.stop[l] if arriving else t + min(size, 0.5*room)
        b.at_stop[l], w.end[l], w.h[l] = arriving, end, end - t
    b.steps += 1
    if b.kernel.step != NULL:
        b.kernel.step(b.constants, b.t, b.x, w.rate, w.new_rate)
    else:
        try_step(b, w, suspect)
    for l in range(lanes):
        b.moved[l] = 0
        if not b.live[l]:
            continue
        if w.error[l] <= 1 and (w.h[l] > 0 or b.at_stop[l]):
            accept(b, w, l, suspect)
            arrived |= b.at_stop[l] != 0
        else:
            reject(b, w, l)
    b.any_at_stop = arrived
    tb_blend(b.x, w.new_x, b.moved, b.states, lanes)
    tb_blend(w.rate, w.new_rate, b.moved, b.states, lanes)
    return 0


cdef inline void accept(Block* b, Workspace* w, int l, bint suspect) noexcept nogil:
    cdef double h = w.h[l], size = w.size[l]
    b.moved[l], b.t[l] = 1, w.end[l]
    # A step cut short by a stop says nothing against the size that was planned.
    size = max(h*min(w.growth[l], w.factor[l]), size if h < 0.5*size else 0)
    w.size[l], w.growth[l] = size, 6
    if suspect:
        if h*h*w.stiffness[l] > 4:
            w.stiff_steps[l] += 1
        else:
            w.stiff_steps[l] = max(w.stiff_steps[l] - 2, 0)
        if w.stiff_steps[l] > STIFF_AFTER and b.horizon - b.t[l] > STIFF_REMAINING*size:
            fail(b, l, TB_STIFF)


cdef inline void reject(Block* b, Workspace* w, int l) noexcept nogil:
    cdef bint finite = isfinite(w.error[l])
    b.at_stop[l], w.growth[l] = 0, 1
    w.size[l] = w.h[l]*(max(0.2, w.factor[l]) if finite else 0.2)
    if not w.size[l] > max(4e-16*fabs(b.t[l]), 1e-30*(b.horizon - b.job.start)):
        fail(b, l, TB_STEP_TOO_SMALL if finite else TB_NOT_FINITE)


cdef void try_step(Block* b, Workspace* w, bint suspect) noexcept nogil:
    """What a kernel's fused `step` does. Stiffness is estimated only if it is suspected."""
    cdef int l, stage, n = b.states, lanes = b.lanes
    cdef Lanes t, fine, coarse
    for stage in range(1, STAGES):
        tb_combine(w.stage_point, b.x, w.h, TB_A[stage], w.stage_rate, stage, n, lanes)
        for l in range(lanes):
            t[l] = w.end[l] if stage == STAGES - 1 else b.t[l] + TB_C[stage]*w.h[l]
        b.kernel.rhs(b.constants, t, w.stage_point, w.stage_rate[stage])
    tb_combine(w.new_x, b.x, w.h, TB_A[SOLUTION], w.stage_rate, STAGES, n, lanes)
    b.kernel.rhs(b.constants, w.end, w.new_x, w.new_rate)
    if suspect:
        tb_ratio(
            w.stiffness, w.new_rate, w.stage_rate[STAGES - 1], w.new_x, w.stage_point, n, lanes)
    tb_combine(w.error_5, w.zeros, w.h, TB_A[ERROR_5], w.stage_rate, STAGES, n, lanes)
    tb_combine(w.error_3, w.zeros, w.h, TB_A[ERROR_3], w.stage_rate, STAGES, n, lanes)
    tb_errors(fine, coarse, w.error_5, w.error_3, b.x, w.new_x, b.job.rtol, b.atol, n, lanes)
    for l in range(lanes):
        w.error[l] = fine[l]/sqrt(fine[l] + 0.01*coarse[l]) if fine[l] != 0 else 0
        w.factor[l] = 0.9/sqrt(sqrt(sqrt(w.error[l])))


def tableau():
    """The nodes and the weights, for a kernel that fuses the step."""
    weights = [[TB_A[row][j] for j in range(STAGES)] for row in range(ERROR_3 + 1)]
    return [TB_C[stage] for stage in range(STAGES)], weights


cdef Method method = Method("auto", kernel_functions=("step",))
method.solver.workspace_size, method.solver.lay_out = sizeof(Workspace), lay_out
method.solver.start, method.solver.step, method.solver.resume = start, step, resume
method.solver.adaptive, method.solver.evaluations, method.solver.trough_stride = True, STAGES, 4
METHOD = method
