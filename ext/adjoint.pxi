# RK4 over a given grid, and its exact discrete adjoint.
#
# A pullback is a tb_product whose `v` holds weights. It writes the weighted gradient with respect to
# the state to the first rows of `out`, and adds that with respect to row r of c to out[states + r].

cdef class Sweep(Lane):
    """`forward` fills `path` and `seen`; `backward` then fills `costate` and the gradients.

    path[i] holds the state at grid[i] and the three other points at which step i took its stages.
    seen[i] holds the outputs at the start and at the end of step i: of every step, or of the last.
    """

    cdef const double[::1] grid
    cdef double[:, :, ::1] path, seen
    cdef double[:, ::1] costate
    cdef double[::1] gradient, knots
    cdef tb_product pull_rhs, pull_outputs, pull_initial
    cdef Py_ssize_t steps, first_seen

    def prepare(self, grid, path, seen, costate, gradient, knots, tuple pullbacks):
        self.grid, self.path, self.seen, self.costate = grid, path, seen, costate
        self.gradient, self.knots = gradient, knots
        self.steps = len(grid) - 1
        self.first_seen = self.steps - len(seen)
        self.pull_rhs = <tb_product><size_t>pullbacks[0]
        self.pull_outputs = <tb_product><size_t>pullbacks[1]
        self.pull_initial = <tb_product><size_t>pullbacks[2]
        self.b.k.watched = 0  # The grid has the switches already.

    def assign(self, Py_ssize_t row, const double[::1] values):
        """Change some knots' values."""
        memcpy(self.b.c + row, &values[0], values.shape[0]*sizeof(double))

    def forward(self):
        cdef Block* b = &self.b
        cdef const double* t
        cdef Pace pace
        cdef double middle
        cdef size_t size = b.size*sizeof(double)
        cdef Py_ssize_t i, s
        with nogil:
            self.move_to(0)
            b.k.initial(b.c, b.t, b.buffer[0], b.x)
            for i in range(self.steps):
                t = &self.grid[i]
                self.move_to(i)
                self.look(i, 0)
                set_pace(&pace, 0, t[1] - t[0])
                middle = t[0] + pace.half[0]
                rk4_step(b, &pace, t, &middle, t + 1)
                for s in range(4):
                    memcpy(&self.path[i, s, 0], b.buffer[s], size)
                self.look(i, 1)
            memcpy(&self.path[self.steps, 0, 0], b.x, size)

    cdef inline void move_to(self, Py_ssize_t i) noexcept nogil:
        self.b.t[0], self.b.due[0] = self.grid[i], 1
        enter(&self.b, self.b.due)

    cdef inline void look(self, Py_ssize_t i, int side) noexcept nogil:
        if self.b.k.outputs and i >= self.first_seen:
            self.b.k.observe(
                self.b.c, &self.grid[i + side], self.b.x, &self.seen[i - self.first_seen, side, 0])

    def backward(self, const double[::1] final, const double[:, :, ::1] weights):
        """The gradient of final . (last state) + the sum of weights*seen."""
        cdef Block* b = &self.b
        cdef double* out = &self.gradient[0]
        cdef double* v = b.buffer[6]
        cdef double* now
        cdef const double* later
        cdef double h, t
        cdef Py_ssize_t i, j, s, n = b.n
        with nogil:
            self.gradient[:] = 0
            self.knots[:] = 0
            self.costate[self.steps, :] = final
            for i in range(self.steps - 1, -1, -1):
                self.move_to(i)
                self.weigh(i, 1, weights)
                h = self.grid[i + 1] - self.grid[i]
                now, later = &self.costate[i, 0], &self.costate[i + 1, 0]
                for j in range(n):
                    now[j], v[j] = later[j], h/6*later[j]
                for s in range(3, -1, -1):
                    t = self.grid[i + 1] if s == 3 else self.grid[i] + (0.5*h if s else 0)
                    self.pull_rhs(b.c, &t, &self.path[i, s, 0], v, out)
                    for j in range(n):
                        now[j] += out[j]
                        v[j] = (h/6 if s == 1 else h/3)*later[j] + (h if s == 3 else 0.5*h)*out[j]
                self.weigh(i, 0, weights)
                if i == 0 and self.pull_initial != NULL:
                    self.pull_initial(b.c, b.t, b.x, now, out)
                self.scatter()

    cdef void weigh(self, Py_ssize_t i, int side, const double[:, :, ::1] weights) noexcept nogil:
        """Add what the outputs at one end of a step contribute."""
        cdef const double* v
        cdef int j
        if not self.b.k.outputs or i < self.first_seen:
            return
        v = &weights[i - self.first_seen, side, 0]
        for j in range(self.b.k.outputs):
            if v[j] != 0:
                break
        else:
            return
        self.pull_outputs(
            self.b.c, &self.grid[i + side], &self.path[i + side, 0, 0], v, &self.gradient[0])
        for j in range(self.b.n):
            self.costate[i + side, j] += self.gradient[j]

    cdef void scatter(self) noexcept nogil:
        """Move the gradient of each table's slots to the knots that filled them."""
        cdef double* slot = &self.gradient[self.b.n + self.b.k.first_slot]
        cdef int table, left, right
        for table in range(self.job.tables):
            knots_around(&self.b, table, 0, &left, &right)
            self.knots[left] += slot[1]
            self.knots[right] += slot[2]
            slot[1] = slot[2] = 0
            slot += 4
