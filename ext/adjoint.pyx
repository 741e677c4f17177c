"""RK4 over a given grid, and its exact discrete adjoint.

A pullback is a tb_product whose `v` holds weights. It writes the weighted gradient with respect to
the state to the first rows of `out`, and adds that with respect to row r of c to out[states + r].
"""

from libc.string cimport memcpy
from tbframe_types cimport tb_product

from tbframe._core.block cimport Arena, Block, take_rows
from tbframe._core.evaluation cimport SingleRun
from tbframe._core.job cimport Job
from tbframe._core.segments cimport knots_around
from tbframe._core.solvers.rk4 cimport Workspace, lay_out as lay_out_rk4, step_between


cdef void lay_out(const Block* b, void* owner, Arena* arena) noexcept nogil:
    lay_out_rk4(b, &(<AdjointRun>owner).workspace, arena)
    (<AdjointRun>owner).direction = take_rows(arena, b.states)


cdef class AdjointRun(SingleRun):
    """`forward` fills `path` and `outputs`; `backward` then fills `costate` and the gradients.

    path[i] holds the state at grid[i] and the three other points at which step i took its stages.
    outputs[i] holds the outputs at the start and at the end of step i: of every step, or the last.
    """

    cdef Workspace workspace
    cdef const double[::1] grid
    cdef double[:, :, ::1] path, outputs
    cdef double[:, ::1] costate
    cdef double[::1] gradient, knot_gradient
    cdef tb_product pull_rhs, pull_outputs, pull_initial
    cdef Py_ssize_t steps, first_observed

    def __init__(self, Job job not None):
        self.load(job, lay_out)

    def prepare(self, *, grid, path, outputs, costate, gradient, knot_gradient, tuple pullbacks):
        self.grid, self.path, self.outputs, self.costate = grid, path, outputs, costate
        self.gradient, self.knot_gradient = gradient, knot_gradient
        self.steps = len(grid) - 1
        self.first_observed = self.steps - len(outputs)
        self.pull_rhs = <tb_product><size_t>pullbacks[0]
        self.pull_outputs = <tb_product><size_t>pullbacks[1]
        self.pull_initial = <tb_product><size_t>pullbacks[2]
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

    def forward(self):
        cdef Block* b = &self.block
        cdef size_t size = b.size*sizeof(double)
        cdef Py_ssize_t i, stage
        with nogil:
            self.move_to(self.grid[0])
            b.kernel.initial(b.constants, b.t, self.direction, b.x)
            for i in range(self.steps):
                self.move_to(self.grid[i])
                self.observe(i, 0)
                step_between(b, &self.workspace, self.grid[i], self.grid[i + 1])
                for stage in range(4):
                    memcpy(&self.path[i, stage, 0], self.workspace.stage_point[stage], size)
                self.observe(i, 1)
            memcpy(&self.path[self.steps, 0, 0], b.x, size)

    cdef inline void observe(self, Py_ssize_t i, int side) noexcept nogil:
        cdef Block* b = &self.block
        if b.kernel.outputs and i >= self.first_observed:
            b.kernel.observe(
                b.constants, &self.grid[i + side], b.x,
                &self.outputs[i - self.first_observed, side, 0])

    def backward(self, const double[::1] final, const double[:, :, ::1] weights):
        """The gradient of final . (last state) + the sum of weights*outputs."""
        cdef Block* b = &self.block
        cdef double* out = &self.gradient[0]
        cdef double* v = self.direction
        cdef double* now
        cdef const double* later
        cdef double h, t
        cdef Py_ssize_t i, j, s, n = b.states
        with nogil:
            self.gradient[:] = 0
            self.knot_gradient[:] = 0
            self.costate[self.steps, :] = final
            for i in range(self.steps - 1, -1, -1):
                self.move_to(self.grid[i])
                self.weigh(i, 1, weights)
                h = self.grid[i + 1] - self.grid[i]
                now, later = &self.costate[i, 0], &self.costate[i + 1, 0]
                for j in range(n):
                    now[j], v[j] = later[j], h/6*later[j]
                for s in range(3, -1, -1):
                    t = self.grid[i + 1] if s == 3 else self.grid[i] + (0.5*h if s else 0)
                    self.pull_rhs(b.constants, &t, &self.path[i, s, 0], v, out)
                    for j in range(n):
                        now[j] += out[j]
                        v[j] = (h/6 if s == 1 else h/3)*later[j] + (h if s == 3 else 0.5*h)*out[j]
                self.weigh(i, 0, weights)
                if i == 0 and self.pull_initial != NULL:
                    self.pull_initial(b.constants, b.t, b.x, now, out)
                self.scatter()

    cdef inline void weigh(
        self, Py_ssize_t i, int side, const double[:, :, ::1] weights
    ) noexcept nogil:
        """Add what the outputs at one end of a step contribute."""
        cdef Block* b = &self.block
        cdef const double* v
        cdef int j
        if not b.kernel.outputs or i < self.first_observed:
            return
        v = &weights[i - self.first_observed, side, 0]
        for j in range(b.kernel.outputs):
            if v[j] != 0:
                break
        else:
            return
        self.pull_outputs(
            b.constants, &self.grid[i + side], &self.path[i + side, 0, 0], v, &self.gradient[0])
        for j in range(b.states):
            self.costate[i + side, j] += self.gradient[j]

    cdef inline void scatter(self) noexcept nogil:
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
