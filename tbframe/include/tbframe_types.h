/* The plain data that the tbframe core works on. No Python is needed to read this file.
 *
 * A kernel handles `lanes` runs at once: row r of any array that it sees holds the value for lane l
 * at [r*lanes + l]. A kernel of your own is simplest with lanes = 1, when a row is one number.
 * Zero each struct before filling it: zero is a valid default for every optional field.
 *
 * The structs grow only at their ends. The core reads the fields after `version` only if it is set,
 * so a caller that leaves it zero keeps working unchanged. To use one of those fields, set `version`
 * to TB_VERSION. A version that is newer than the core's gives TB_BAD_CALL.
 */
#ifndef TBFRAME_TYPES_H
#define TBFRAME_TYPES_H

#include <stddef.h>

#define TB_VERSION 2
#define TB_MAX_LANES 32

/* job.method. TB_IMPLICIT is Rodas5P, and needs kernel.implicit. TB_ADAPTIVE is DOP853, which
 * changes to Rodas5P while a run is stiff if the kernel has that. */
enum { TB_ADAPTIVE, TB_RK4, TB_IMPLICIT };

enum {
    TB_OK,
    TB_BAD_INPUT,      /* report.detail is the failed check, or -1 - state for an initial value */
    TB_NOT_FINITE,
    TB_STEP_TOO_SMALL,
    TB_TOO_MANY_STEPS,
    TB_STIFF,          /* the run needs an implicit method, and the kernel has no `implicit` */
    TB_CANCELLED,
    TB_NO_MEMORY,
    TB_BAD_CALL,
    TB_BAD_EVENT       /* report.detail is 8*event + one of the faults below */
};

enum {
    TB_EVENT_NOT_FINITE = 1,
    TB_EVENT_NEGATIVE_AMOUNT,
    TB_EVENT_OUT_OF_RANGE,
    TB_EVENT_CONFLICT, /* it sets what another event changes at the same time */
    TB_EVENT_ENDLESS
};

/* Kinds of event. The last three differ in what a condition that holds at the start does: it sets
 * the flag TB_TRUE_AT_START, it does nothing, or it fires the event. */
enum { TB_TIMED, TB_CONDITION, TB_NOT_AT_START, TB_AT_START };

/* Bits of report.flags. With TB_NEGATIVE, report.detail is the compartment. TB_REGROWN: one fell to
 * where the scaled atol no longer resolves it and grew back, so run again with a smaller `finer`.
 * TB_GRAZED: a condition on the state changed by no more than the solver's error.
 * TB_CROWDED: an event's firings came so close together that some may have been missed.
 * TB_LOOSENED: following a small state took so many steps that it was left to atol. */
enum { TB_NEGATIVE = 1, TB_UNSTABLE = 2, TB_OUTPUT_NOT_FINITE = 4, TB_REGROWN = 16,
       TB_TRUE_AT_START = 32, TB_GRAZED = 64, TB_CROWDED = 128, TB_LOOSENED = 256 };

/* `c` holds a run's constants, which start as job.constants. */
typedef void (*tb_function)(double *c, const double *t, const double *x, double *out);
typedef void (*tb_product)(double *c, const double *t, const double *x, const double *v,
                           double *out);
/* With k = rhs(t, x): next = base + reach*k and out = sum + weight*k. `out` may be `sum`. */
typedef void (*tb_stage)(double *c, const double *t, const double *x, const double *base,
                         const double *sum, const double *reach, const double *weight,
                         double *next, double *out);

/* The Jacobian J of the rates, as a sparse matrix with room for its LU factors. Its unknowns are the
 * states and then any values that many rates share, such as a total: a row for such a value holds
 * its derivatives for other unknowns. Rows and columns are numbered in the order of elimination. */
typedef struct {
    int size;               /* of the matrix: at least kernel.states */
    const int *unknown;     /* [size] the unknown of each row and column */
    const int *start;       /* [size + 1] each row's first entry */
    const int *diagonal;    /* [size] each row's entry on the diagonal */
    const int *column;      /* [start[size]] ascending within a row */
    double cost;            /* operations in one step, to choose between the methods */
    tb_function jacobian;   /* writes the entries, which start as 0, and then df/dt for each state */
} tb_implicit;

/* Conditions on the state, and events. From row first_held of c on, the core keeps each condition's
 * held value, or NaN for none, and then 1 for each event that is due. */
typedef struct {
    int first_held;
    int conditions;
    int of_rates;           /* the leading conditions, which no event reads */
    int kinks;              /* the leading ones of those, at which no rate jumps. RK4 ignores them */
    tb_function hold;       /* writes the value of each condition */
    tb_function margins;    /* writes how far each is from changing: negative once it has */
    tb_function closeness;  /* optional: but for the kinks, that as a share of what is compared */
    int events;
    const int *kind;        /* [events] */
    tb_function levels;     /* writes a level for each, and then that from before a run's start. An
                             * event is due when its level rises */
    tb_function fire;       /* writes the state after those that are due, and then each one's fault */
} tb_switches;

/* What makes the methods with error control quicker or surer. Each is optional. */
typedef struct {
    tb_product curve;       /* DOP853's dense output, fused. With aids, kernel.step needs it */
    tb_function gross;      /* each compartment's rate if nothing in it cancelled. With this, one
                             * that falls below a scaled atol is followed with relative accuracy */
    tb_product too_long;    /* not 0 if a step from t to v[0] could miss a pulse in time */
} tb_aids;

typedef struct {
    int lanes;              /* 1, or a multiple of 4 up to TB_MAX_LANES */
    int states;
    tb_function rhs;

    /* All that follows is optional. */
    int autonomous;         /* rhs never reads t */
    int cost;               /* operations in one rhs, to pace polling */
    int scratch;            /* rows before c[0] that the functions may use */
    int compartments;       /* leading states that have a floor; the others are running totals */
    const double *floors;
    int outputs;
    tb_function observe;    /* writes the outputs */
    tb_function setup;      /* fills rows of c, once a run */
    tb_function initial;    /* writes the initial state, when the job brings none */
    tb_function segment;    /* fills rows of c at each switch, and writes the time of the next */
    int watched;
    tb_function watch;      /* writes values whose every change is a switch */
    tb_stage stage;         /* one stage of RK4, fused */
    tb_product step;        /* one step of DOP853, fused: see ext/solvers/dop853.pyx */
    int slots;              /* rows of c from first_slot on: the segment's start, then 4 a table */
    int first_slot;
    int checks;             /* after setup, c[check_row[i]] must be finite and within range i */
    const int *check_row;
    const double *check_range;

    size_t version;
    tb_product jvp;         /* the Jacobian times v */

    /* From version 2. */
    tb_product steps;       /* many steps of RK4, fused. It changes x: see ext/solvers/rk4.pxd */
    const tb_implicit *implicit;
    const tb_aids *aids;
    size_t slack_row;       /* 1 + the row of c that gets -10*atol before setup: noise about zero */
    const tb_switches *switches;
    void *reserved[1];      /* keeps the size fixed, for programs compiled earlier that copy it */
} tb_kernel;

typedef struct {
    int status, flags, detail, steps;
    double time;            /* where the run stopped */
} tb_report;

typedef struct {
    size_t runs;
    int rows;
    const double *constants;    /* [rows], shared by all runs */
    int varied;
    const int *varied_row;      /* [varied] rows of c that differ between runs */
    const double *varied_value; /* [varied][runs] */

    int tables;
    const int *table_start;     /* [tables + 1] into the two arrays below */
    const double *knot_time;
    const int *knot_row;        /* the row of c that holds each knot's value */
    const double *table_range;  /* [tables][2]: checks that follow the kernel's */

    int method;
    double dt;                  /* the longest step: required for TB_RK4, optional otherwise */
    double rtol, atol;          /* atol = 0 scales it to each run's initial state */
    double finer;               /* if not 0, multiplies that scaled atol */
    double max_steps;           /* 0 for no limit */

    double start;
    int n_times;
    const double *times;        /* ascending, from start on */
    const double *state;        /* [runs][states] at start, or NULL for kernel.initial */
    double *final;              /* [runs][states] at the last time, or NULL */
    int kept;
    const int *kept_row;        /* [kept] rows of the states followed by the outputs */
    double *out;                /* [kept][runs][n_times] */
    tb_report *report;          /* [runs] */

    int (*poll)(void *);        /* called every few milliseconds; non-zero cancels */
    void *poll_data;

    size_t version;             /* of this struct and of its reports */
    const int *restarted_row;   /* totals that nothing reads, set to 0 after each output; -1 ends it */

    /* From version 2. With `state`, an event at the start is taken to have fired already. */
    const double *levels;       /* [runs][events] as the last job left them, or NULL. With these, an
                                 * event fires if a change to `state` has made its condition true */
    double *final_levels;       /* [runs][events], or NULL */
    void *reserved[4];
} tb_job;

#endif
