# What is kept of the runs of a block: their outputs, the range of their states, and their reports.

from tbframe_types cimport TB_MAX_LANES

from tbframe._core.block cimport Arena, Block, Lanes

cdef struct Records:
    size_t first                # the run in lane 0
    int count, running          # the lanes that hold a run, and those that are still live
    int recorded[TB_MAX_LANES]  # the output times that each lane has passed
    Lanes next_time             # the first that it has not. Infinite once the lane has ended.
    double* low                 # the range of each state so far
    double* high
    double* trough              # each state's least size, once it is too small to resolve
    Lanes regrown               # not 0 where a state has grown back from such a trough
    double* point               # the state at an output time inside a step
    double* outputs
    double* totals              # those that restart, from before the events of an output time
    double* restarts            # 1 for each of them, by its row
    const double* levels        # of the events, for the job's `final_levels`


cdef void lay_out(const Block* b, Records* r, Arena* arena) noexcept nogil
cdef void admit(Block* b, Records* r) noexcept nogil
cdef void set_totals_aside(Block* b, Records* r) noexcept nogil
cdef void record_stops(Block* b, Records* r) noexcept nogil
cdef void record_passed(Block* b, Records* r, const double* reached) noexcept nogil
cdef void track(Block* b, Records* r, const double* x, const double* fresh) noexcept nogil
cdef void watch_troughs(Block* b, Records* r) noexcept nogil
cdef void end_failures(Block* b, Records* r, double limit) noexcept nogil
