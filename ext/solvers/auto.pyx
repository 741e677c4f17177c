"""The default method. Each lane takes DOP853's steps, and Rodas5P's for as long as it is stiff."""

from tbframe_types cimport TB_MAX_LANES, TB_STIFF

cimport tbframe._core.error_control as error_control
from tbframe._core.block cimport Arena, Block, Lanes
from tbframe._core.solver cimport Method, fail
cimport tbframe._core.solvers.dop853 as dop853
cimport tbframe._core.solvers.rodas as rodas

cdef enum:
    PATIENCE = 15  # steps that must favour the other method before a lane changes to it

cdef struct Workspace:
    error_control.Trial trial
    dop853.Explicit explicit
    rodas.Implicit implicit
    double cost                 # of an implicit step, in explicit ones
    Lanes stiff                 # 1 in the lanes that take implicit steps
    bint any_explicit, any_implicit
    int votes[TB_MAX_LANES]     # recent steps that favoured the other method
    int patience[TB_MAX_LANES]


cdef void lay_out(const Block* b, void* workspace, Arena* arena) noexcept nogil:
    cdef Workspace* w = <Workspace*>workspace
    error_control.lay_out(b, &w.trial, arena)
    dop853.lay_out(b, &w.explicit, arena)
    if b.kernel.implicit != NULL:
        rodas.lay_out(b, &w.implicit, arena)
        w.cost = 1 + b.kernel.implicit.cost/(12.0*(b.kernel.cost + 10*b.states))


cdef void start(Block* b, void* workspace) noexcept nogil:
    cdef Workspace* w = <Workspace*>workspace
    cdef int l
    error_control.start(b, &w.trial)
    for l in range(b.lanes):
        w.stiff[l], w.votes[l], w.patience[l] = 0, 0, PATIENCE
    w.any_explicit, w.any_implicit = True, False


cdef void resume(Block* b, void* workspace, const double* lanes) noexcept nogil:
    error_control.resume(b, &(<Workspace*>workspace).trial, lanes)


cdef int step(Block* b, void* workspace) except -1 nogil:
    cdef Workspace* w = <Workspace*>workspace
    if b.steps > PATIENCE:
        choose(b, w)
    error_control.plan(b, &w.trial)
    if w.any_explicit:
        dop853.try_step(b, &w.explicit, &w.trial)
    if w.any_implicit:
        rodas.try_step(b, &w.implicit, &w.trial, w.stiff)
        b.work += w.cost*12*(b.kernel.cost + 10*b.states)*b.lanes
    error_control.judge(b, &w.trial)
    return 0


cdef void choose(Block* b, Workspace* w) noexcept nogil:
    """Let each lane's last step vote on its method."""
    cdef double h
    cdef bint other
    cdef int l
    w.any_explicit = w.any_implicit = False
    for l in range(b.lanes):
        if not b.live[l]:
            continue
        if b.moved[l]:
            h = w.trial.h[l]
            if w.stiff[l]:  # DOP853 is stable for steps of up to about 6 over the fastest rate.
                other = h*w.implicit.fastest[l] < 3*w.cost
            else:
                other = h*h*w.trial.stiffness[l] > 4
            w.votes[l] = w.votes[l] + 1 if other else max(w.votes[l] - 2, 0)
            if w.votes[l] > w.patience[l]:
                change(b, w, l)
        w.any_implicit |= w.stiff[l] != 0
        w.any_explicit |= w.stiff[l] == 0


cdef inline void change(Block* b, Workspace* w, int l) noexcept nogil:
    """A run with few steps to go stays explicit, which spares compiling its Jacobian."""
    cdef double remaining = (b.horizon - b.t[l])/w.trial.size[l]
    if w.stiff[l]:  # More patience, so that a run on the border does not keep changing.
        w.stiff[l], w.votes[l], w.patience[l] = 0, 0, min(2*w.patience[l], 16*PATIENCE)
    elif b.kernel.implicit == NULL:
        if remaining > (200 + 20*b.states if b.kernel.aids != NULL else 3000):
            fail(b, l, TB_STIFF)
    elif remaining > max(200 + 20*b.states, 50*w.cost):
        w.stiff[l], w.votes[l] = 1, 0


cdef Method method = Method("auto", kernel_functions=("step", "gross", "too_long"))
method.solver.workspace_size, method.solver.lay_out = sizeof(Workspace), lay_out
method.solver.start, method.solver.step, method.solver.resume = start, step, resume
method.solver.adaptive, method.solver.dense, method.solver.evaluations = True, True, 12
METHOD = method
