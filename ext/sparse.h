/* LU factors and solves in SIMD lanes, on the pattern of a tb_implicit.
 *
 * There is no pivoting, since all lanes share one order. In a compartmental model the diagonal
 * dominates. In any other it does so for a short enough step, which error control finds.
 */
#include "lanes.h"
#include "tbframe_types.h"

TB_INLINE void tb_factor_group(int width, int l, const tb_implicit *m, double *restrict entries,
                               double *restrict row, double *restrict fastest,
                               const double *restrict shift, int states, size_t lanes)
{
    entries += l, row += l;
    TB_EACH fastest[l + w] = 0;
    for (int i = 0; i < m->size; i++) {
        double *own = row + i*lanes;
        /* The slope of sqrt(I) at I = 0 is infinite. Error control makes up for leaving it out. */
        for (int j = m->start[i]; j < m->start[i + 1]; j++) {
            double *to = row + m->column[j]*lanes;
            TB_EACH to[w] = fabs(entries[j*lanes + w]) < INFINITY ? -entries[j*lanes + w] : 0;
        }
        if (m->unknown[i] < states) {
            TB_EACH {
                fastest[l + w] = fabs(own[w]) > fastest[l + w] ? fabs(own[w]) : fastest[l + w];
                own[w] += shift[l + w];
            }
        } else {
            TB_EACH own[w] += 1;
        }
        for (int j = m->start[i]; j < m->diagonal[i]; j++) {
            const int pivot = m->column[j];
            double by[16], *at = row + pivot*lanes;
            TB_EACH by[w] = at[w] *= entries[m->diagonal[pivot]*lanes + w];
            for (int k = m->diagonal[pivot] + 1; k < m->start[pivot + 1]; k++) {
                double *to = row + m->column[k]*lanes;
                TB_EACH to[w] -= by[w]*entries[k*lanes + w];
            }
        }
        TB_EACH own[w] = 1/own[w];
        for (int j = m->start[i]; j < m->start[i + 1]; j++) {
            const double *from = row + m->column[j]*lanes;
            TB_EACH entries[j*lanes + w] = from[w];
        }
    }
}

/* Turns the entries of the Jacobian J into the factors of shift - J, with each pivot inverted.
 * `fastest` gets the largest size on J's diagonal. `row` has a row for each unknown, to work in. */
TB_LOOP void tb_factor(const tb_implicit *m, double *entries, double *row, double *fastest,
                       const double *shift, int states, int lanes)
{
    TB_BY_WIDTH(tb_factor_group, m, entries, row, fastest, shift, states, lanes)
}

TB_INLINE void tb_solve_group(int width, int l, const tb_implicit *m,
                              const double *restrict factors, double *restrict row,
                              double *restrict x, int states, size_t lanes)
{
    double sum[16];
    factors += l, row += l, x += l;
    for (int i = 0; i < m->size; i++) {
        const size_t own = m->unknown[i]*lanes;
        if (m->unknown[i] < states) { TB_EACH sum[w] = x[own + w]; }
        else { TB_EACH sum[w] = 0; }
        for (int j = m->start[i]; j < m->diagonal[i]; j++) {
            const double *known = row + m->column[j]*lanes;
            TB_EACH sum[w] -= factors[j*lanes + w]*known[w];
        }
        TB_EACH row[i*lanes + w] = sum[w];
    }
    for (int i = m->size - 1; i >= 0; i--) {
        const size_t own = m->unknown[i]*lanes, pivot = m->diagonal[i]*lanes;
        TB_EACH sum[w] = row[i*lanes + w];
        for (int j = m->diagonal[i] + 1; j < m->start[i + 1]; j++) {
            const double *known = row + m->column[j]*lanes;
            TB_EACH sum[w] -= factors[j*lanes + w]*known[w];
        }
        TB_EACH row[i*lanes + w] = sum[w] *= factors[pivot + w];
        if (m->unknown[i] < states) { TB_EACH x[own + w] = sum[w]; }
    }
}

/* Overwrites x, which has a row for each state, with the solution y of (shift - J) y = x. */
TB_LOOP void tb_solve(const tb_implicit *m, const double *factors, double *row, double *x,
                      int states, int lanes)
{
    TB_BY_WIDTH(tb_solve_group, m, factors, row, x, states, lanes)
}

/* The same for the transposed matrix, in a block of one lane. */
TB_LOOP void tb_solve_transposed(const tb_implicit *m, const double *factors, double *row, double *x,
                                 int states)
{
    for (int i = 0; i < m->size; i++) row[i] = m->unknown[i] < states ? x[m->unknown[i]] : 0;
    for (int i = 0; i < m->size; i++) {
        row[i] *= factors[m->diagonal[i]];
        for (int j = m->diagonal[i] + 1; j < m->start[i + 1]; j++)
            row[m->column[j]] -= factors[j]*row[i];
    }
    for (int i = m->size - 1; i >= 0; i--) {
        for (int j = m->start[i]; j < m->diagonal[i]; j++) row[m->column[j]] -= factors[j]*row[i];
        if (m->unknown[i] < states) x[m->unknown[i]] = row[i];
    }
}
