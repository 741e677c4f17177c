/* The vectorised loop of rk4.pyx. */
#include "lanes.h"

/* The indices are size_t because Python builds with -fwrapv, under which sums of int indices keep a
 * loop from being vectorised. */
#define TB_RK4_GROUP(WIDTH)                                                         \
    for (size_t first = 0; first < (size_t)lanes; first += WIDTH) {                 \
        double rises[WIDTH] = {0}, runs[WIDTH] = {0}, sizes[WIDTH] = {0};           \
        for (size_t at = first; at < (size_t)rows*lanes; at += lanes) {             \
            _Pragma("omp simd") for (size_t w = 0; w < WIDTH; w++) {                \
                size_t i = at + w;                                                  \
                double rise = y4[i] - 2*y3[i] + y1[i], run = y3[i] - y2[i];         \
                rises[w] += rise*rise; runs[w] += run*run; sizes[w] += y1[i]*y1[i]; \
            }                                                                       \
        }                                                                           \
        _Pragma("omp simd") for (size_t w = 0; w < WIDTH; w++) {                    \
            double quotient = rises[w]/runs[w];                                     \
            ratio[first + w] = runs[w] > 1e-24*sizes[w] ? quotient : 0;             \
        }                                                                           \
    }

/* The square of h times the Jacobian's largest eigenvalue, roughly, from the points at which a step
 * took its stages. It is 0 where those are too close for rounding to leave anything of it. */
TB_LOOP void tb_rk4_ratio(double *restrict ratio, const double *y1, const double *y2,
                          const double *y3, const double *y4, int rows, int lanes)
{
    if (lanes == 1) TB_RK4_GROUP(1)
    else TB_RK4_GROUP(4)
}
