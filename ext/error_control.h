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

/* The end of each lane's next step. A step that nearly reaches its stop is stretched to it, and
 * one that would leave a sliver is cut to half of the way. */
TB_LOOP void tb_plan(double *restrict end, double *restrict h, double *restrict arriving,
                     double *restrict size, const double *t, const double *stop, const int *live,
                     double longest, int lanes)
{
    _Pragma("omp simd") for (int l = 0; l < lanes; l++) {
        double planned = size[l] < longest ? size[l] : longest, now = t[l], last = stop[l];
        double room = last - now, reach = 1.1*planned < longest ? 1.1*planned : longest;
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
