"""SciPy's LSODA for stiff runs, on the compiled rates and Jacobian. A step is a whole segment."""

import math
import threading
import warnings

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs, isfinite
from libc.string cimport memcpy
from tbframe_types cimport TB_STIFF

from tbframe._core.block cimport Arena, Block, jacobian_columns, take_rows
from tbframe._core.solver cimport Method, fail

# Neither odeint nor the filtering of its warning is safe on two threads.
_LOCK = threading.Lock()

# LSODA does not give up when its steps shrink to a rounding error of t. So it can cross a pole
# of the rates and report success. At this tolerance it stalls there, which tells a pole from a
# rate that is only fast.
cdef double STRICT_RTOL = 1e-9

cdef struct Workspace:
    double* path        # the state at each output time inside the last step, by that time's index
    double* direction
    int next_time       # the index of the first output time after the step's start


cdef void lay_out(const Block* b, void* workspace, Arena* arena) noexcept nogil:
    cdef Workspace* w = <Workspace*>workspace
    w.path = take_rows(arena, <size_t>b.job.n_times*b.states)
    w.direction = take_rows(arena, b.states)


cdef void start(Block* b, void* workspace) noexcept nogil:
    (<Workspace*>workspace).next_time = 0


cdef int step(Block* b, void* workspace) except -1 nogil:
    cdef Workspace* w = <Workspace*>workspace
    while b.job.times[w.next_time] <= b.t[0]:
        w.next_time += 1
    with gil:
        cross_segment(b, w)
    return 0


cdef void interpolate(Block* b, void* workspace, const double* t, double* out) noexcept nogil:
    """LSODA has interpolated at the output times already, and the driver asks for them in turn."""
    cdef Workspace* w = <Workspace*>workspace
    while b.job.times[w.next_time] < t[0]:
        w.next_time += 1
    memcpy(out, w.path + w.next_time*b.size, b.size*sizeof(double))


cdef int cross_segment(Block* b, Workspace* w) except -1:
    cdef const double[:, ::1] states
    cdef int i, inside = 0
    while b.job.times[w.next_time + inside] < b.stop[0]:
        inside += 1
    times = np.array([b.t[0], *[b.job.times[w.next_time + i] for i in range(inside)], b.stop[0]])
    rounding = math.ulp(abs(times).max())
    system = System.of(b, w)
    path, reached, steps = solve(system, times, 16*rounding, b.job.rtol, b.atol[0])
    if b.job.rtol > STRICT_RTOL and len(suspects := system.outran_time(times[0], rounding)):
        strict = solve(system, times, 16*rounding, STRICT_RTOL, b.atol[0]*STRICT_RTOL/b.job.rtol)
        lost = ~arrived(strict[0], strict[1], times, rounding)
        stalls = strict[1][lost]
        # It stalls where the rounding of t, as a share of the way to the pole, passes its rtol.
        if len(stalls) and abs(suspects - stalls[0]).min() < 1000*rounding/STRICT_RTOL:
            lost &= arrived(path, reached, times, rounding)
            path[lost], reached[lost] = np.nan, stalls[0]
    states, good = path, arrived(path, reached, times, rounding)
    b.any_at_stop = b.at_stop[0] = b.moved[0] = bool(good.all())
    for i in range(inside + 1):
        if not good[i]:
            b.t[0] = min(reached[i], times[i + 1])
            fail(b, 0, TB_STIFF)
            return 0
        memcpy(b.x, &states[i, 0], b.size*sizeof(double))
        if i < inside:
            memcpy(w.path + (w.next_time + i)*b.size, b.x, b.size*sizeof(double))
    b.t[0] = b.stop[0]
    b.steps += steps
    return 0


cdef arrived(path, reached, times, double rounding):
    return (reached >= times[1:] - 200*rounding) & np.isfinite(path).all(axis=1)


cdef tuple solve(System system, times, double instant, double rtol, double atol):
    """The state at each time after the first, how far LSODA got for each, and its steps."""
    from scipy.integrate import ODEintWarning, odeint

    cdef Block* b = system.b
    x = np.array([b.x[i] for i in range(b.states)])
    # LSODA refuses a first step of a few rounding errors, over which nothing changes anyway.
    near = int(np.sum(times - times[0] <= instant))
    path, reached = np.tile(x, (near - 1, 1)), times[1:near]
    if near == len(times):
        return path, reached, 1
    with _LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", ODEintWarning)
        # Its error in a step must be smaller than DOP853's for the same error over a run.
        later, info = odeint(
            system.rhs, x, np.array([times[0], *times[near:]]), Dfun=system.jacobian,
            col_deriv=True, full_output=True, rtol=max(rtol/30, 1e-13), atol=atol/30,
            tcrit=times[len(times) - 1:], hmax=b.job.dt,
            mxstep=int(max(1, min(b.job.max_steps - b.steps, 100_000))))
    got = info["tcur"]
    if info["message"] != "Integration successful.":
        if info["nst"][0] == 0:  # It refused to start, and so never set `tcur`.
            got[:] = times[0]
        # odeint writes nothing valid from the time that it failed to reach, not even NaN.
        failed = int(np.argmin((got >= times[near:]) & (got <= times[len(times) - 1])))
        got[failed + 1:], later[failed + 1:] = got[failed], np.nan
    steps = info["nst"][len(later) - 2]
    return np.concatenate([path, later[1:]]), np.concatenate([reached, got]), steps


cdef class System:
    """The kernel's functions as odeint calls them."""

    cdef Block* b
    cdef Workspace* w
    cdef object rates, columns
    cdef double[::1] rates_view
    cdef double[:, ::1] extremes    # each state's greatest rate, its time, and its greatest size
    cdef double last_time
    cdef double[:, ::1] columns_view

    @staticmethod
    cdef System of(Block* b, Workspace* w):
        cdef System system = System()
        system.b, system.w = b, w
        system.rates_view = system.rates = np.empty(b.states)
        system.columns_view = system.columns = np.empty((b.states, b.states))
        system.extremes = np.zeros((3, b.states))
        return system

    cdef outran_time(self, double start, double rounding):
        """When a state moved fastest, if by more than the tolerance in one rounding of t.

        A fast transient at the start is no sign of a pole.
        """
        rates, times, sizes = np.asarray(self.extremes)
        return times[(rates*rounding > 100*STRICT_RTOL*sizes) & (times > start + 16*rounding)]

    def rhs(self, const double[::1] x, double t):
        cdef int i
        # The trial states of the tiny steps beside a pole say nothing of a state's size.
        cdef bint ordinary = t - self.last_time > 1e-10*fabs(t)
        self.last_time = t
        PyErr_CheckSignals()
        self.b.kernel.rhs(self.b.constants, &t, &x[0], &self.rates_view[0])
        for i in range(self.b.states):
            if fabs(self.rates_view[i]) > self.extremes[0, i]:
                self.extremes[0, i], self.extremes[1, i] = fabs(self.rates_view[i]), t
            if ordinary:
                self.extremes[2, i] = max(self.extremes[2, i], fabs(x[i]))
        return self.rates

    def jacobian(self, const double[::1] x, double t):
        cdef double* entries = &self.columns_view[0, 0]
        cdef size_t i
        jacobian_columns(self.b, t, &x[0], self.w.direction, entries)
        # The slope of sqrt(I) at I = 0 is infinite. Newton's method needs only a rough matrix.
        for i in range(self.b.size*self.b.size):
            if not isfinite(entries[i]):
                entries[i] = 0
        return self.columns


cdef Method method = Method("implicit", kernel_functions=("jvp",))
method.solver.workspace_size, method.solver.lay_out = sizeof(Workspace), lay_out
method.solver.start, method.solver.step, method.solver.interpolate = start, step, interpolate
method.solver.adaptive, method.solver.needs_python = True, True
method.solver.evaluations, method.solver.trough_stride = 1000, 1
METHOD = method
