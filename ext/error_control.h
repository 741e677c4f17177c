/* The vectorised loops of error_control.pyx. */
#include "lanes.h"

/* The inverse of each state's tolerance over a step from x to y. NaN if y is not finite. */
TB_LOOP void tb_units(double *restrict unit, const double *x, const double *y, double rtol,
                      const double *atol, size_t size)
{
    _Pragma("omp simd") for (size_t i = 0; i < size; i++) {
        double a = fabs(x[i]), b = fabs(y[i]);
        unit[i] = (1 + 0*b)/(atol[i] + rtol*(a > b ? a : b));
    }
}

/* The squared norm of an error in those units. */
TB_LOOP void tb_norm(double *restrict norm, const double *error, const double *unit, int rows,
                     int lanes)
{
    TB_COLUMNS(p[w] += (error[i]*unit[i])*(error[i]*unit[i]);, norm[l] = p[w] + q[w] + s[w];)
}

/* The greatest size among the first `counted` rates. NaN if any rate is not finite. */
TB_LOOP void tb_fastest(double *restrict speed, const double *rate, int counted, int rows, int lanes)
{
    TB_COLUMNS(
        double size = r < (size_t)counted ? fabs(rate[i]) : 0;
        p[w] = size > p[w] ? size : p[w]; q[w] += 0*rate[i];,
        speed[l] = p[w] + q[w] + s[w];)
}

/* Marks the steps that pass the time at which dense output is wanted. Returns whether any does. */
TB_LOOP int tb_passing(double *restrict passing, const double *wanted, const double *end, int lanes)
{
    double count = 0;
    _Pragma("omp simd reduction(+:count)") for (int l = 0; l < lanes; l++)
        count += passing[l] = wanted[l] < end[l] ? 1 : 0;
    return count != 0;
}

/* The end of each lane's next step. A step that nearly reaches its stop is stretched to it, and
 * one that would leave a sliver is cut to half of the way. Dense output costs about as much as one
 * more step, so a step lands on output times that are over a third of it apart. */
TB_LOOP void tb_plan(double *restrict end, double *restrict h, double *restrict arriving,
                     double *restrict size, const double *t, const double *stop,
                     const double *wanted, const double *spacing, const int *live, double longest, int lanes)
{
    _Pragma("omp simd") for (int l = 0; l < lanes; l++) {
        double planned = size[l] < longest ? size[l] : longest, now = t[l], last = stop[l];
        double reach = 1.1*planned < longest ? 1.1*planned : longest, output = wanted[l];
        last = (3*spacing[l] > planned) & (output > now) & (output < last) ? output : last;
        double room = last - now;
        double inside = now + (planned < 0.5*room ? planned : 0.5*room), on = live[l];
        double then = on != 0 ? (room <= reach ? last : inside) : now;
        arriving[l] = room <= reach ? on : 0;
        size[l] = planned, end[l] = then, h[l] = then - now;
    }
}

/* Accepts or rejects each lane's step, and sizes the next. Returns 1 if a live lane has reached its
 * stop, plus 2 if one was rejected. */
TB_LOOP int tb_judge(double *restrict moved, double *restrict arriving, double *restrict t,
                     double *restrict began, double *restrict size, double *restrict growth,
                     const double *error, const double *factor, const double *h, const double *end,
                     const int *live, int lanes)
{
    double arrived = 0, rejected = 0;
    _Pragma("omp simd reduction(+:arrived, rejected)") for (int l = 0; l < lanes; l++) {
        double on = live[l], step = h[l], by = factor[l], most = growth[l], planned = size[l];
        double good = (error[l] <= 1) & (step + arriving[l] > 0) ? on : 0, now = t[l], then = end[l];
        double grown = step*(by < most ? by : most), shrunk = step*(by > 0.2 ? by : 0.2);
        /* A step cut short by a stop says nothing against the size that was planned. */
        double kept = (step < 0.5*planned) & (planned > grown) ? planned : grown;
        size[l] = good != 0 ? kept : shrunk, growth[l] = good != 0 ? 6 : 1;
        moved[l] = good, arriving[l] *= good, began[l] = now, t[l] = good != 0 ? then : now;
        arrived += arriving[l], rejected += on - good;
    }
    return (arrived != 0) + 2*(rejected != 0);
}

/* Whether a state is too small for atol to resolve, in a live lane. An empty one counts only if it is
 * filling. */
TB_LOOP int tb_deep(const double *x, const double *rate, const double *atol, double rtol,
                    const int *live, int rows, int lanes)
{
    double deep = 0;
    TB_COLUMNS(
        p[w] += (rtol*fabs(x[i]) < atol[l]) & ((x[i] != 0) | (rate[i] != 0)) ? 1 : 0;,
        deep += (p[w] + q[w] + s[w])*live[l];)
    return deep != 0;
}

/* The tolerance of such a state shrinks with it, but not below the rounding of its rate. A step no
 * longer than `shortest` keeps atol, or a state that empties in a finite time would stall the run. */
TB_LOOP void tb_tighten(double *restrict own, const double *x, const double *rate,
                        const double *gross, const double *h, const double *shortest,
                        const double *atol, const double *least, double rtol, int rows, int lanes)
{
    TB_COLUMNS(
        double size = x[i] != 0 ? fabs(x[i]) : h[l]*fabs(rate[i]);
        double wanted = rtol*size + 1e-13*h[l]*gross[i] + least[l];
        own[i] = (size > 0) & (h[l] > shortest[l]) & (wanted < atol[l]) ? wanted : atol[l];,
        (void)l; (void)p; (void)q; (void)s;)
}

/* The share of its usual length for a first step: small in a lane that has a state which is empty and
 * at rest. No error in that state can be seen until it has begun to fill. */
TB_LOOP void tb_first_share(double *restrict share, const double *x, const double *rate, int rows,
                            int lanes)
{
    TB_COLUMNS(
        p[w] += (x[i] == 0) & (rate[i] == 0) ? 1 : 0;,
        share[l] = p[w] + q[w] + s[w] != 0 ? 0.03 : 1;)
}
