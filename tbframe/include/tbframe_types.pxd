# The core's plain data, for Cython. tbframe_types.h explains each field.

cdef extern from "tbframe_types.h" nogil:
    enum:
        TB_VERSION, TB_MAX_LANES
        TB_ADAPTIVE, TB_RK4, TB_IMPLICIT
        TB_OK, TB_BAD_INPUT, TB_NOT_FINITE, TB_STEP_TOO_SMALL, TB_TOO_MANY_STEPS, TB_STIFF
        TB_CANCELLED, TB_NO_MEMORY, TB_BAD_CALL, TB_BAD_EVENT
        TB_EVENT_NOT_FINITE, TB_EVENT_NEGATIVE_AMOUNT, TB_EVENT_OUT_OF_RANGE, TB_EVENT_CONFLICT
        TB_EVENT_ENDLESS
        TB_TIMED, TB_CONDITION, TB_NOT_AT_START, TB_AT_START
        TB_NEGATIVE, TB_UNSTABLE, TB_OUTPUT_NOT_FINITE, TB_REGROWN, TB_TRUE_AT_START, TB_GRAZED
        TB_CROWDED, TB_LOOSENED

    ctypedef void (*tb_function)(double*, const double*, const double*, double*) noexcept nogil
    ctypedef void (*tb_product)(
        double*, const double*, const double*, const double*, double*) noexcept nogil
    ctypedef void (*tb_stage)(
        double*, const double*, const double*, const double*, const double*, const double*,
        const double*, double*, double*) noexcept nogil

    ctypedef struct tb_implicit:
        int size
        const int* unknown
        const int* start
        const int* diagonal
        const int* column
        double cost
        tb_function jacobian

    ctypedef struct tb_switches:
        int first_held, conditions, of_rates, kinks, events
        const int* kind
        tb_function hold, margins, closeness, levels, fire

    ctypedef struct tb_aids:
        tb_product curve, too_long
        tb_function gross

    ctypedef struct tb_kernel:
        int lanes, states, autonomous, cost, scratch, compartments, outputs, watched
        int slots, first_slot, checks
        const double* floors
        const int* check_row
        const double* check_range
        tb_function rhs, observe, setup, initial, segment, watch
        tb_stage stage
        tb_product step, steps, jvp
        const tb_implicit* implicit
        const tb_aids* aids
        const tb_switches* switches
        size_t version, slack_row

    ctypedef struct tb_report:
        int status, flags, detail, steps
        double time

    ctypedef struct tb_job:
        size_t runs
        int rows, varied, tables, method, n_times, kept
        double dt, rtol, atol, finer, max_steps, start
        const double* constants
        const int* varied_row
        const double* varied_value
        const int* table_start
        const double* knot_time
        const int* knot_row
        const double* table_range
        const double* times
        const double* state
        double* final
        const int* kept_row
        double* out
        tb_report* report
        int (*poll)(void*) noexcept nogil
        void* poll_data
        size_t version
        const int* restarted_row
        const double* levels
        double* final_levels
