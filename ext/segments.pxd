# A segment is the time between two switches or knots. The rates are smooth in time within one.

from tbframe._core.block cimport Block

cdef extern from *:
    # Times that differ by this share are one for an event. The kernel allows twice as much.
    const double SAME_TIME "5e-13"


cdef inline void knots_around(
    const Block* b, int table, int l, int* left, int* right
) noexcept nogil:
    """The knots on either side of a lane's time. Beyond a table's ends they are the same one."""
    cdef int first = b.job.table_start[table], last = b.job.table_start[table + 1] - 1
    cdef int passed = b.knots_passed[table*b.lanes + l]
    left[0], right[0] = max(first + passed - 1, first), min(first + passed, last)


cdef void enter_segment(Block* b, const double* entering) noexcept nogil
