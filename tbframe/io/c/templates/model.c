/* A model written by tbframe. Its header explains the functions. */
#include <math.h>
#include <string.h>

#include "$header"

enum { STATES = $states, VALUES = $values, ROWS = $rows, SLOTS = $slots, TABLES = $tables, WATCHED = $watched };

$data
/* c holds the inputs, each series' present knots, and what is computed from those alone. */
$functions
/* Fill c for the stretch of time that begins at t, and return where that ends, if it is known. */
static double enter(const double *p, double t, double *c)
{
    double end = INFINITY, moment = INFINITY;
    memcpy(c, constants, ROWS*sizeof(double));
    for (int i = 0; i < VALUES; i++) c[value_rows[i]] = p[i];
    setup(c, &t, 0, 0, 0);
    c[SLOTS] = t;
    for (int table = 0; table < TABLES; table++) {
        int first = table_starts[table], last = table_starts[table + 1] - 1, next = first;
        while (next <= last && knot_times[next] <= t) next++;
        if (next <= last) end = fmin(end, knot_times[next]);
        int left = next > first ? next - 1 : first, right = next < last ? next : last;
        double *slot = c + SLOTS + 1 + 4*table;
        slot[0] = c[knot_rows[left]];
        slot[1] = c[knot_rows[right]];
        slot[2] = knot_times[left];
        slot[3] = right > left ? knot_times[right] : INFINITY;
    }
    segment(c, &t, 0, 0, &moment);
    return fmin(end, moment);
}

static int has_switched(double *c, double t, const double *before)
{
    double now[WATCHED + 1];
    watch(c, &t, 0, 0, now);
    for (int i = 0; i < WATCHED; i++)
        if (now[i] < before[i] || now[i] > before[i]) return 1;
    return 0;
}

/* As enter, but it also looks at 64 times for a switch such as sin(t) > 0.9. */
static double stretch(const double *p, double t, double until, double *c)
{
    double end = fmin(enter(p, t, c), until), same = t, before[WATCHED + 1];
    watch(c, &t, 0, 0, before);
    for (int look = 1; WATCHED > 0 && look <= 64 && end < INFINITY; look++) {
        double differs = look == 64 ? end : t + (end - t)*look/64;
        if (has_switched(c, differs, before)) {
            for (int halving = 0; halving < 64; halving++) {
                double middle = same + (differs - same)/2;
                if (has_switched(c, middle, before)) differs = middle;
                else same = middle;
            }
            return differs;
        }
        same = differs;
    }
    return end;
}

static void runge_kutta(double *c, double t, double end, double *x)
{
    const double h = end - t, times[] = {t, t + h/2, t + h/2, end};
    const double reach[] = {h/2, h/2, h, 0}, weight[] = {h/6, h/3, h/3, h/6};
    double start[STATES], y[STATES], k[STATES];
    memcpy(start, x, sizeof start);
    memcpy(y, x, sizeof y);
    for (int stage = 0; stage < 4; stage++) {
        rhs(c, times + stage, y, 0, k);
        for (int i = 0; i < STATES; i++) {
            y[i] = start[i] + reach[stage]*k[i];
            x[i] += weight[stage]*k[i];
        }
    }
}

void ${prefix}_defaults(double *p)
{
    for (int i = 0; i < VALUES; i++) p[i] = constants[value_rows[i]];
}

void ${prefix}_initial(const double *p, double *x)
{
    double c[ROWS], t = ${prefix}_START;
    enter(p, t, c);
    initial(c, &t, 0, 0, x);
}

void ${prefix}_rhs(const double *p, double t, const double *x, double *rates)
{
    double c[ROWS];
    enter(p, t, c);
    rhs(c, &t, x, 0, rates);
}

void ${prefix}_outputs(const double *p, double t, const double *x, double *y)
{
    double c[ROWS];
    enter(p, t, c);
    observe(c, &t, x, 0, y);
}

void ${prefix}_jacobian(const double *p, double t, const double *x, double *matrix)
{
    double c[ROWS], direction[STATES] = {0}, column[STATES];
    enter(p, t, c);
    for (int j = 0; j < STATES; j++) {
        direction[j] = 1;
        jvp(c, &t, x, direction, column);
        direction[j] = 0;
        for (int i = 0; i < STATES; i++) matrix[i*STATES + j] = column[i];
    }
}

double ${prefix}_next_switch(const double *p, double t, double until)
{
    double c[ROWS];
    return stretch(p, t, until, c);
}

void ${prefix}_rk4_step(const double *p, double t, double h, double *x)
{
    double c[ROWS];
    for (const double until = t + h; t < until;) {
        double end = stretch(p, t, until, c);
        runge_kutta(c, t, end, x);
        t = end;
    }
}
