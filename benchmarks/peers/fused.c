/* The practical limit for RK4: the Fatmawati model fused by hand, with runs side by side. */
#include <stddef.h>
#include <string.h>

typedef double lanes __attribute__((vector_size(BYTES)));
enum { WIDTH = sizeof(lanes)/sizeof(double), STATES = 5, TIMES = 11 };

static inline void rates(const lanes *y, const lanes *beta, lanes *k)
{
    const double mu = 1/71.06;
    lanes new = *beta*y[0]*(y[2] + 0.0038*y[3])/(y[0] + y[1] + y[2] + y[3] + y[4]);
    k[0] = 2640*mu - new - mu*y[0];
    k[1] = 0.128*new - (0.0102 + mu)*y[1] + 0.0831*y[3];
    k[2] = 0.872*new + 0.0102*y[1] - (0.0586 + mu + 0.0142)*y[2];
    k[3] = 0.0586*y[2] - (mu + 0.0831 + 0.4405)*y[3];
    k[4] = 0.4405*y[3] - mu*y[4];
}

/* out is over (runs, times, states), and runs is a multiple of WIDTH. */
void integrate(const double *betas, size_t runs, const double *start, double h, int every, double *out)
{
    const double reach[] = {h/2, h/2, h, 0}, weight[] = {h/6, h/3, h/3, h/6};
    for (size_t first = 0; first < runs; first += WIDTH) {
        lanes beta, x[STATES], y[STATES], k[STATES], sum[STATES];
        memcpy(&beta, betas + first, sizeof beta);
        for (int i = 0; i < STATES; i++) x[i] = start[i] + (lanes){0};
        for (int time = 0; time < TIMES; time++) {
            for (int step = 0; time && step < every; step++) {
                for (int i = 0; i < STATES; i++) y[i] = sum[i] = x[i];
                for (int stage = 0; stage < 4; stage++) {
                    rates(y, &beta, k);
                    for (int i = 0; i < STATES; i++) {
                        y[i] = x[i] + reach[stage]*k[i];
                        sum[i] += weight[stage]*k[i];
                    }
                }
                for (int i = 0; i < STATES; i++) x[i] = sum[i];
            }
            for (int l = 0; l < WIDTH; l++)
                for (int i = 0; i < STATES; i++) out[((first + l)*TIMES + time)*STATES + i] = x[i][l];
        }
    }
}
