/* The vectorised loop of rk4.pyx. */
#include "lanes.h"

/* The square of h times the Jacobian's largest eigenvalue, roughly, from the points at which a step
 * took its stages. It is 0 where those are too close for rounding to leave anything of it. */
TB_LOOP void tb_rk4_ratio(double *restrict ratio, const double *y1, const double *y2,
                          const double *y3, const double *y4, int rows, int lanes)
{
    TB_COLUMNS(
        double rise = y4[i] - 2*y3[i] + y1[i]; double run = y3[i] - y2[i];
        p[w] += rise*rise; q[w] += run*run; s[w] += y1[i]*y1[i];,
        ratio[l] = q[w] > 1e-24*s[w] ? p[w]/q[w] : 0;)
}
