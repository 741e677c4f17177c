# What the adjoint needs of RK4. A method that only the driver uses has no .pxd.

from tbframe._core.block cimport Arena, Block
from tbframe._core.equal_steps cimport EqualSteps

# A kernel's fused `steps(c, t, x, v, out)` takes v[0] steps, and changes x in place. It reads `times`
# as t and the rows from `count` to `sixth` as v. It writes the four stage points as out.
cdef struct Workspace:
    EqualSteps grid
    double* times             # the start, middle and end of each step of one call
    double* count             # of those steps, in the first lane
    double* whole             # the step
    double* half
    double* third
    double* sixth
    double* stage_point[4]    # after a step, the states at which it took its four stages
    double* unused_point      # where the last stage would lead
    double* rate              # for a kernel that has no fused stage
    int since_check           # steps since all lanes were checked at a regular turn


cdef void lay_out(const Block* b, void* workspace, Arena* arena) noexcept nogil
cdef void step_between(Block* b, Workspace* w, double start, double end) noexcept nogil
