"""The table of methods."""

cdef enum:
    MAX_METHODS = 32

cdef const Solver* solvers[MAX_METHODS]
METHODS = {}


cdef class Method:
    """A Solver, under the name by which users choose it.

    `kernel_functions` names the optional functions of the kernel that the method can use.
    """

    def __init__(self, str name, tuple kernel_functions=()):
        self.name, self.kernel_functions = name, kernel_functions

    @property
    def adaptive(self):
        return self.solver.adaptive


def register(Method method not None):
    """Give a method the next number, by which a tb_job chooses it."""
    if method.name in METHODS or len(METHODS) == MAX_METHODS:
        raise ValueError(f"the name {method.name!r} is taken, or the table of methods is full")
    method.number = len(METHODS)
    solvers[method.number], METHODS[method.name] = &method.solver, method


cdef const Solver* solver_numbered(int number) noexcept nogil:
    return solvers[number] if 0 <= number < MAX_METHODS else NULL
