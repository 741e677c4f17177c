# What the adjoint needs of RK4. A method that only the driver uses has no .pxd.

from tbframe._core.block cimport Arena, Block, Lanes
from tbframe._core.equal_steps cimport EqualSteps

cdef struct Workspace:
    EqualSteps grid
    Lanes half, third, sixth  # of the step
    double* stage_point[4]    # after a step, the states at which it took its four stages
    double* unused_point      # where the last stage would lead
    double* rate              # for a kernel that has no fused stage
    int since_check           # steps since all lanes were checked at a regular turn


cdef void lay_out(const Block* b, void* workspace, Arena* arena) noexcept nogil
cdef void step_between(Block* b, Workspace* w, double start, double end) noexcept nogil
