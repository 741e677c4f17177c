# Conditions on the state. Each is held over a segment, which ends where one changes.

from tbframe_types cimport TB_MAX_LANES

from tbframe._core.block cimport Arena, Block, Lanes

cdef enum:
    SAMPLES = 4  # parts into which a search cuts its window

cdef struct Conditions:
    int count               # 0 if none is to be located
    int ignored             # the leading ones, which are never held
    double noise            # the share by which the solver's error may move what is compared
    double* margins[SAMPLES + 1]
    double* changed         # the margins where a lane's step was cut
    double* free            # 1 for a condition that keeps switching, and is not held for a while
    double* point
    Lanes free_until        # b.steps, or 0
    bint hasty[TB_MAX_LANES]  # the last step was cut very soon after its start
    double* chatter         # how often each condition has changed in a run of such steps

    # To make the curve of a method that has no dense output.
    double* before
    double* rates[2]


cdef void lay_out(const Block* b, Conditions* c, Arena* arena) noexcept nogil
cdef void choose(Block* b, Conditions* c, bint adaptive) noexcept nogil
cdef void start(Block* b, Conditions* c) noexcept nogil
cdef void hold(Block* b, Conditions* c, const double* lanes) noexcept nogil
cdef void before_step(Block* b, Conditions* c) noexcept nogil
cdef void fit_cubic(Block* b, Conditions* c) noexcept nogil
cdef bint locate(Block* b, Conditions* c, double* cut) noexcept nogil
