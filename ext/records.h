/* The vectorised loops of records.pyx. */
#include "lanes.h"

/* Marks the lanes whose next output time lies before t, and gives its share of the step from `began`
 * to `reached`. Returns whether there is any. */
TB_LOOP int tb_passed(double *restrict passed, double *restrict share, const double *next,
                      const double *t, const double *began, const double *reached, int lanes)
{
    double count = 0;
    _Pragma("omp simd reduction(+:count)") for (int l = 0; l < lanes; l++) {
        count += passed[l] = next[l] < t[l] ? 1 : 0;
        share[l] = (next[l] - began[l])/(reached[l] - began[l]);
    }
    return count != 0;
}

/* Begins the range of each state, and gives the least and the greatest size that is not 0 among the
 * first `counted`. `unfit` is not 0 where one is not finite, or is under its floor if there are any. */
TB_LOOP void tb_survey(double *restrict least, double *restrict most, double *restrict unfit,
                       double *restrict low, double *restrict high, const double *x,
                       const double *floors, int floored, int counted, int rows, int lanes)
{
    TB_COLUMNS(
        double floor_ = r < (size_t)floored ? floors[r] : -INFINITY;
        double v = r < (size_t)counted ? x[i] : 0; double size = fabs(v);
        low[i] = v < 0 ? v : 0; high[i] = size; p[w] = size > p[w] ? size : p[w];
        q[w] = (size > 0) & ((size < q[w]) | (q[w] == 0)) ? size : q[w];
        s[w] += 0*x[i] + (x[i] < floor_ ? 1 : 0);,
        most[l] = p[w]; least[l] = q[w]; unfit[l] = s[w];)
}

/* Whether these rows of c are finite and within their ranges in every lane. */
TB_LOOP int tb_all_within(const double *c, const int *row, const double *range, int rows, int lanes)
{
    long long bad = 0;
    for (int i = 0; i < rows; i++) {
        const double *v = c + (size_t)row[i]*lanes, low = range[2*i], high = range[2*i + 1];
        for (int l = 0; l < lanes; l++)
            bad |= (v[l] >= low) & (v[l] <= high) & (v[l] - v[l] == 0) ? 0 : -1LL;
    }
    return !bad;
}
