# Events. One is due when its level rises, and all that are due fire together.

from tbframe._core.block cimport Arena, Block, Lanes

cdef struct Events:
    int count
    double* levels          # now, and then from before the run's start
    double* remembered      # each level when it was last looked at
    double* last_time       # at which each fired
    double* last_gap        # before that, as a share of the run
    double* closing         # how many gaps in a row have shrunk
    double* haste           # grows as each fires straight after itself, and at 1 it is endless
    double* fired           # the state afterwards, and then each event's fault
    Lanes firings


cdef void lay_out(const Block* b, Events* e, Arena* arena) noexcept nogil
cdef void start(Block* b, Events* e, size_t first, int runs) noexcept nogil
cdef bint any_due(Block* b, Events* e, const double* lanes) noexcept nogil
cdef void fire(Block* b, Events* e) noexcept nogil
