"""RK4 or Rodas5P over a given grid, and the discrete adjoint of that, through events and switches.

A pullback is a tb_product whose `v` holds weights. It writes the weighted gradient with respect to
the state to the first rows of `out`, and adds that with respect to row r of c to out[states + r].
That with respect to time, if it gives one, is added in the place of the first slot.
"""

cimport cython
from libc.math cimport NAN
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy, memset
from tbframe_types cimport tb_product

cimport tbframe._core.conditions as conditions
cimport tbframe._core.events as events
from tbframe._core.block cimport Arena, Block, take_rows
from tbframe._core.evaluation cimport SingleRun
from tbframe._core.job cimport Job
from tbframe._core.segments cimport knots_around
cimport tbframe._core.solvers.rk4 as rk4
cimport tbframe._core.solvers.rodas as rodas

cdef enum:
    MOST_CUTS = 1000  # of one step of the grid

# What `forward` does is kept on a tape, which `backward` reads from its end.
cdef enum Kind:
    STEP
    OUTPUT      # `which` is its place among the outputs
    EVENTS
    CROSSING    # condition `which` changes, at a time that depends on the state ...
    CROSSED     # ... and all that follows from that at once is done

# Each is followed by the rows of c that say which conditions hold and which events are due, then by
# the state, and for a step of RK4 by the three other points at which it took its stages.
cdef struct Entry:
    Kind kind
    int which
    Py_ssize_t node  # the step of the grid
    double t, end


cdef void lay_out(const Block* b, void* owner, Arena* arena) noexcept nogil:
    rk4.lay_out(b, &(<AdjointRun>owner).explicit, arena)
    if (<AdjointRun>owner).stiff:
        rodas.lay_out(b, &(<AdjointRun>owner).implicit, arena)
    conditions.lay_out(b, &(<AdjointRun>owner).conditions, arena)
    events.lay_out(b, &(<AdjointRun>owner).events, arena)
    (<AdjointRun>owner).direction = take_rows(arena, b.states)
    (<AdjointRun>owner).pulled = take_rows(arena, b.states)
    (<AdjointRun>owner).room = take_rows(arena, 10*<size_t>b.states + 1)
    (<AdjointRun>owner).slopes = take_rows(arena, <size_t>b.states + b.job.rows)
    (<AdjointRun>owner).chosen = take_rows(arena, 3*(<AdjointRun>owner).switch_rows)


cdef class AdjointRun(SingleRun):
    """`forward` fills `states` and `outputs`; `backward` then fills `costates` and the gradients.

    outputs[i] holds the outputs at the start and at the end of step i: of every step, or the last.
    A run whose events go wrong ends as NaN. `slid` says that a condition kept switching, which the
    gradient does not follow.
    """

    cdef rk4.Workspace explicit
    cdef rodas.Implicit implicit
    cdef conditions.Conditions conditions
    cdef events.Events events
    cdef bint stiff
    cdef readonly bint slid
    cdef double* pulled     # the co-state
    cdef double* room
    cdef double* slopes
    cdef double* chosen
    cdef const double[::1] grid
    cdef double[:, :, ::1] outputs
    cdef double[:, ::1] states, costates
    cdef double[::1] gradient, knot_gradient
    cdef tb_product pull_rhs, pull_outputs, pull_initial, pull_jvp, pull_fired, pull_gaps
    cdef Py_ssize_t steps, first_observed, node
    cdef char* tape
    cdef size_t entries, capacity, entry_size, switch_rows

    def __init__(self, Job job not None, bint stiff):
        cdef Block* b = &self.block
        self.stiff = stiff
        if job.kernel.switches != NULL:
            self.switch_rows = job.kernel.switches.conditions + job.kernel.switches.events
        self.load(job, lay_out)
        conditions.choose(b, &self.conditions, False)
        self.entry_size = sizeof(Entry) + (self.switch_rows + (1 if stiff else 4)*b.size)*sizeof(double)

    def __dealloc__(self):
        free(self.tape)

    def prepare(self, *, grid, states, outputs, costates, gradient, knot_gradient, tuple pullbacks):
        self.grid, self.states, self.outputs, self.costates = grid, states, outputs, costates
        self.gradient, self.knot_gradient = gradient, knot_gradient
        self.steps = len(grid) - 1
        self.first_observed = self.steps - len(outputs)
        self.pull_rhs = <tb_product><size_t>pullbacks[0]
        self.pull_outputs = <tb_product><size_t>pullbacks[1]
        self.pull_initial = <tb_product><size_t>pullbacks[2]
        self.pull_fired = <tb_product><size_t>pullbacks[3]
        self.pull_gaps = <tb_product><size_t>pullbacks[4]
        self.pull_jvp = <tb_product><size_t>pullbacks[5] if self.stiff else NULL
        self.block.kernel.watched = 0  # The grid has the switches already.

    def assign(self, Py_ssize_t row, const double[::1] values):
        """Change some knots' values."""
        memcpy(self.block.constants + row, &values[0], values.shape[0]*sizeof(double))

    def set_inputs(self, const int[::1] rows, const double[::1] values):
        """Change some inputs, and all that is computed from them once a run."""
        cdef Block* b = &self.block
        cdef Py_ssize_t i
        for i in range(rows.shape[0]):
            b.constants[rows[i]] = values[i]
        if b.kernel.setup != NULL:
            b.kernel.setup(b.constants, b.t, b.x, self.direction)

    # The tape.

    @cython.final
    cdef inline double* held(self) noexcept nogil:
        return self.block.constants + self.block.kernel.switches.first_held

    @cython.final
    cdef inline double* note(self, Kind kind, int which, double t, double end) except NULL nogil:
        """Add an entry, and return where its state goes."""
        cdef char* grown
        if self.entries == self.capacity:
            grown = <char*>realloc(self.tape, (self.capacity + self.steps + 9)*self.entry_size)
            if grown == NULL:
                with gil:
                    raise MemoryError
            self.tape, self.capacity = grown, self.capacity + self.steps + 9
        cdef Entry* entry = <Entry*>(self.tape + self.entries*self.entry_size)
        entry[0] = Entry(kind, which, self.node, t, end)
        self.entries += 1
        if self.switch_rows:
            memcpy(entry + 1, self.held(), self.switch_rows*sizeof(double))
        return <double*>(entry + 1) + self.switch_rows

    @cython.final
    cdef inline int note_state(self, Kind kind, int which, double t) except -1 nogil:
        copy(self.note(kind, which, t, t), self.block.x, self.block.states)
        return 0

    # Forward.

    def forward(self):
        cdef Block* b = &self.block
        cdef Py_ssize_t i
        with nogil:
            self.begin()
            for i in range(self.steps):
                self.arrive(i)
                self.observe(i, 0)
                if b.stepwise:
                    self.step_through_crossings(self.grid[i], self.grid[i + 1])
                else:
                    self.step(self.grid[i], self.grid[i + 1])
                if i + 1 < self.steps or not self.events.count:
                    self.observe(i, 1)
            if self.events.count:  # The last outputs come after the events at the end.
                self.arrive(self.steps)
                self.observe(self.steps - 1, 1)
            copy(&self.states[self.steps, 0], b.x, b.states)

    @cython.final
    cdef void begin(self) noexcept nogil:
        cdef Block* b = &self.block
        self.entries, self.slid, b.steps, b.failure[0], b.live[0], b.moved[0] = 0, False, 0, 0, 1, 1
        self.move_to(self.grid[0])
        b.kernel.initial(b.constants, b.t, self.direction, b.x)
        if self.conditions.count:
            conditions.start(b, &self.conditions)
            conditions.hold(b, &self.conditions, b.moved)
        if self.events.count:
            events.start(b, &self.events, 0, 1)

    @cython.final
    cdef inline int arrive(self, Py_ssize_t node) except -1 nogil:
        self.node = node
        self.move_to(self.grid[node])
        if self.switch_rows:
            self.settle(NULL)
        copy(&self.states[node, 0], self.block.x, self.block.states)
        return 0

    @cython.final
    cdef int settle(self, const double* kept) except -1 nogil:
        """As the driver does. Where `kept` is not NaN, a condition is held at that for now."""
        cdef Block* b = &self.block
        cdef int i
        while not b.failure[0]:
            if self.conditions.count:
                conditions.hold(b, &self.conditions, b.moved)
                for i in range(self.conditions.count if kept != NULL else 0):
                    if kept[i] == kept[i]:
                        self.held()[i] = kept[i]
            if not (self.events.count and events.any_due(b, &self.events, b.moved)):
                return 0
            self.note_state(EVENTS, 0, b.t[0])
            events.fire(b, &self.events)
        for i in range(b.states):
            b.x[i] = NAN
        return 0

    @cython.final
    cdef inline int step(self, double start, double end) except -1 nogil:
        cdef Block* b = &self.block
        cdef double* points = self.note(STEP, 0, start, end)
        cdef int stage
        if self.stiff:
            copy(points, b.x, b.states)
            rodas.step_between(b, &self.implicit, start, end)
        else:
            rk4.step_between(b, &self.explicit, start, end)
            for stage in range(4):
                copy(points + stage*b.size, self.explicit.stage_point[stage], b.states)
        return 0

    @cython.final
    cdef int step_through_crossings(self, double start, double end) except -1 nogil:
        cdef Block* b = &self.block
        cdef conditions.Conditions* c = &self.conditions
        cdef double cut, reached
        cdef int cuts = 0
        while start < end and not b.failure[0]:
            b.t[0] = start
            conditions.before_step(b, c)
            self.step(start, end)
            b.t[0] = end
            b.steps += 1
            if not self.stiff:
                conditions.fit_cubic(b, c)
            if not conditions.locate(b, c, &cut):
                break
            reached = b.t[0]
            if reached < end:  # The tape must have the step as far as it went.
                copy(self.room, b.x, b.states)
                copy(b.x, c.before, b.states)
                self.entries -= 1
                self.step(start, reached)
                copy(b.x, self.room, b.states)
            b.t[0], start, cuts = reached, reached, cuts + 1
            b.failure[0] = cuts > MOST_CUTS
            self.slid |= c.free_until[0] > 0
            self.cross()
        return 0

    @cython.final
    cdef int cross(self) except -1 nogil:
        """Conditions that change together, as in equal strata, each move by their own state."""
        cdef Block* b = &self.block
        cdef int i, count = self.conditions.count
        cdef double* margins = self.chosen + self.switch_rows
        cdef double* kept = margins + self.switch_rows
        b.kernel.switches.margins(b.constants, b.t, b.x, margins)
        for i in range(count):
            kept[i] = self.held()[i] if margins[i] < 0 else NAN
        for i in range(count):
            if margins[i] < 0:
                kept[i] = NAN
                self.note_state(CROSSING, i, b.t[0])
                self.settle(kept)
                self.note_state(CROSSED, i, b.t[0])
        return self.settle(NULL)

    @cython.final
    cdef inline int observe(self, Py_ssize_t i, int side) except -1 nogil:
        cdef Block* b = &self.block
        if b.kernel.outputs and i >= self.first_observed:
            self.note_state(OUTPUT, <int>(2*(i - self.first_observed) + side), self.grid[i + side])
            b.kernel.observe(
                b.constants, &self.grid[i + side], b.x,
                &self.outputs[i - self.first_observed, side, 0])
        return 0

    # Backward.

    def backward(self, const double[::1] final, const double[:, :, ::1] weights):
        """The gradient of final . (last state) + the sum of weights*outputs."""
        cdef Block* b = &self.block
        cdef Entry* entry
        cdef double* x
        cdef double delay = 0  # what a crossing's coming later would add, for each unit of time
        cdef size_t at
        cdef Py_ssize_t at_node
        with nogil:
            self.gradient[:] = 0
            self.knot_gradient[:] = 0
            copy(self.pulled, &final[0], b.states)
            copy(&self.costates[self.steps, 0], self.pulled, b.states)
            for at in range(self.entries, 0, -1):
                entry = <Entry*>(self.tape + (at - 1)*self.entry_size)
                x = <double*>(entry + 1) + self.switch_rows
                if entry.node != self.node:
                    self.leave_node(entry.node)
                if self.switch_rows:
                    memcpy(self.held(), entry + 1, self.switch_rows*sizeof(double))
                if entry.kind == STEP:
                    self.step_back(entry, x)
                    copy(&self.costates[entry.node, 0], self.pulled, b.states)
                elif entry.kind == OUTPUT:
                    self.weigh(entry, x, &weights[entry.which//2, entry.which % 2, 0])
                    at_node = self.first_observed + (entry.which + 1)//2
                    if at_node == self.steps or not self.events.count or entry.node == at_node:
                        copy(&self.costates[at_node, 0], self.pulled, b.states)
                elif entry.kind == EVENTS:
                    self.pull_fired(b.constants, &entry.t, x, self.pulled, &self.gradient[0])
                    copy(self.pulled, &self.gradient[0], b.states)
                elif entry.kind == CROSSED:
                    self.gradient[b.states + b.kernel.first_slot] = 0
                    delay = -self.hamiltonian(entry, x)
                else:
                    delay += self.gradient[b.states + b.kernel.first_slot] + self.hamiltonian(entry, x)
                    self.move_crossing(entry, x, delay)
            if self.pull_initial != NULL:
                self.pull_initial(b.constants, &self.grid[0], b.x, self.pulled, &self.gradient[0])
            self.leave_node(0)

    @cython.final
    cdef inline void step_back(self, const Entry* entry, double* points) noexcept nogil:
        cdef Block* b = &self.block
        cdef double* out = &self.gradient[0]
        cdef double* v = self.direction
        cdef double* later = self.room
        cdef double* now = self.pulled
        cdef double t, weight, reach, h = entry.end - entry.t
        cdef int j, s, n = b.states
        if self.stiff:
            copy(b.x, points, n)
            rodas.pull_back(
                b, &self.implicit, entry.t, entry.end, self.pull_rhs, self.pull_jvp, now, out,
                self.room)
            return
        weight = h/6
        for j in range(n):
            later[j], v[j] = now[j], weight*now[j]
        for s in range(3, -1, -1):
            t = entry.end if s == 3 else entry.t + (0.5*h if s else 0)
            self.pull_rhs(b.constants, &t, points + s*n, v, out)
            weight, reach = h/6 if s == 1 else h/3, h if s == 3 else 0.5*h
            for j in range(n):
                now[j] += out[j]
                v[j] = weight*later[j] + reach*out[j]

    @cython.final
    cdef inline void weigh(self, const Entry* entry, const double* x, const double* v) noexcept nogil:
        """Add what the outputs at one end of a step contribute."""
        cdef Block* b = &self.block
        cdef int j
        for j in range(b.kernel.outputs):
            if v[j] != 0:
                break
        else:
            return
        self.pull_outputs(b.constants, &entry.t, x, v, &self.gradient[0])
        for j in range(b.states):
            self.pulled[j] += self.gradient[j]

    @cython.final
    cdef double hamiltonian(self, const Entry* entry, const double* x) noexcept nogil:
        """The co-state times the rates, which are left in `direction`."""
        cdef double total = 0
        cdef int j
        self.block.kernel.rhs(self.block.constants, &entry.t, x, self.direction)
        for j in range(self.block.states):
            if self.pulled[j]:  # A state that does not matter may have overflowed.
                total += self.pulled[j]*self.direction[j]
        return total

    @cython.final
    cdef void move_crossing(self, const Entry* entry, const double* x, double delay) noexcept nogil:
        """A change in a condition's gap moves its crossing, by that change over the gap's speed."""
        cdef Block* b = &self.block
        cdef double speed
        cdef int j
        memset(self.chosen, 0, self.switch_rows*sizeof(double))
        self.chosen[entry.which], self.slopes[b.states + b.kernel.first_slot] = 1, 0
        self.pull_gaps(b.constants, &entry.t, x, self.chosen, self.slopes)
        speed = self.slopes[b.states + b.kernel.first_slot]
        for j in range(b.states):
            if self.slopes[j]:
                speed += self.slopes[j]*self.direction[j]
        if delay == 0 or speed == 0:  # It changes nothing, or it leaves a rest such as I = 0.
            return
        self.chosen[entry.which] = -delay/speed
        self.pull_gaps(b.constants, &entry.t, x, self.chosen, &self.gradient[0])
        for j in range(b.states):
            self.pulled[j] += self.gradient[j]

    @cython.final
    cdef inline void leave_node(self, Py_ssize_t earlier) noexcept nogil:
        """Move the gradient of each table's slots to the knots that filled them."""
        cdef Block* b = &self.block
        cdef double* slot = &self.gradient[b.states + b.kernel.first_slot]
        cdef int table, left, right
        for table in range(b.job.tables):
            knots_around(b, table, 0, &left, &right)
            self.knot_gradient[left] += slot[1]
            self.knot_gradient[right] += slot[2]
            slot[1] = slot[2] = 0
            slot += 4
        self.node = earlier
        self.move_to(self.grid[earlier])


cdef inline void copy(double* to, const double* source, int count) noexcept nogil:
    cdef int i
    for i in range(count):
        to[i] = source[i]
