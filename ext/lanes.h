/* The loops over whole blocks of runs, in C so that they can be vectorised.
 *
 * The extension is built for the baseline processor. Where the loader can choose between clones,
 * these loops also get an AVX2 one. Neither fuses multiply-adds, so both give the same bits.
 */
#ifndef TB_LANES_H
#define TB_LANES_H

#include <math.h>
#include <stddef.h>

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define TB_LOOP static __attribute__((unused, target_clones("avx2", "default")))
#else
#define TB_LOOP static
#endif
#ifdef _MSC_VER
#define restrict __restrict
#define TB_INLINE static __forceinline
#else
#define TB_INLINE static inline __attribute__((always_inline))
#endif

/* Calls FUNCTION(width, first lane, ...) for each group of lanes, with a width that is a constant. */
#define TB_BY_WIDTH(FUNCTION, ...)                                                  \
    if (lanes == 1) FUNCTION(1, 0, __VA_ARGS__);                                    \
    else if (lanes % 16) for (int l = 0; l < lanes; l += 4) FUNCTION(4, l, __VA_ARGS__); \
    else for (int l = 0; l < lanes; l += 16) FUNCTION(16, l, __VA_ARGS__);
#define TB_EACH _Pragma("omp simd") for (int w = 0; w < width; w++)

/* Runs BODY for each row r and lane l, at index i, four lanes at a time where there are many. */
#define TB_COLUMNS(BODY, AFTER)                                          \
    if (lanes == 1) { TB_GROUP(1, 0, BODY, AFTER) }              \
    else for (int group = 0; group < lanes; group += 4) { TB_GROUP(4, group, BODY, AFTER) }
#define TB_GROUP(WIDTH, FIRST, BODY, AFTER)                              \
    double p[WIDTH], q[WIDTH], s[WIDTH];                                 \
    for (int w = 0; w < WIDTH; w++) p[w] = q[w] = s[w] = 0;              \
    for (size_t r = 0; r < (size_t)rows; r++) {                          \
        _Pragma("omp simd") for (int w = 0; w < WIDTH; w++) {            \
            int l = FIRST + w; size_t i = r*lanes + l; BODY              \
        }                                                                \
    }                                                                    \
    for (int w = 0; w < WIDTH; w++) { int l = FIRST + w; AFTER }

#define TB_COMBINE(WIDTH, H)                                             \
    {                                                                    \
        double sum[WIDTH];                                               \
        _Pragma("omp simd") for (int w = 0; w < WIDTH; w++) sum[w] = weight[0]*term[0][i + w]; \
        for (int j = 1; j < count; j++) {                                \
            const double *k_j = term[j] + i, a_j = weight[j];            \
            _Pragma("omp simd") for (int w = 0; w < WIDTH; w++) sum[w] += a_j*k_j[w]; \
        }                                                                \
        _Pragma("omp simd") for (int w = 0; w < WIDTH; w++) out[i + w] = x[i + w] + (H)*sum[w]; \
    }

/* out = x + h*(a[0]*k[0] + ... ), with one h for each lane. `out` may be `x`. */
TB_LOOP void tb_combine(double *out, const double *x, const double *h, const double *a,
                        double *const *k, int terms, int rows, int lanes)
{
    const double *term[12];
    double weight[12];
    size_t i = 0, size = (size_t)rows*lanes;
    int count = 0;
    for (int j = 0; j < terms; j++)
        if (a[j] != 0) term[count] = k[j], weight[count++] = a[j];
    if (lanes == 1) {
        const double step = h[0];
        for (; i + 16 <= size; i += 16) TB_COMBINE(16, step)
        if (size >= 16) for (; i + 4 <= size; i += 4) TB_COMBINE(4, step)
        for (; i < size; i++) TB_COMBINE(1, step)
    } else if (lanes % 16 == 0) {
        while (i < size) for (int l = 0; l < lanes; l += 16, i += 16) TB_COMBINE(16, h[l + w])
    } else {
        while (i < size) for (int l = 0; l < lanes; l += 4, i += 4) TB_COMBINE(4, h[l + w])
    }
}

/* Widens the range seen of each state, in the lanes where due is 1. `poison` is 0 if all are finite.
 * Returns whether any lane is poisoned. */
TB_LOOP int tb_track(double *restrict poison, double *restrict low, double *restrict high,
                     const double *x, const double *due, int rows, int lanes)
{
    double any[4] = {0, 0, 0, 0};
    TB_COLUMNS(
        double v = x[i]; v = due[l] != 0 ? v : 0;
        double least = low[i]; double most = high[i];
        low[i] = v < least ? v : least; high[i] = v > most ? v : most; p[w] += 0*v;,
        any[w] += poison[l] = p[w] + q[w] + s[w];)
    return any[0] + any[1] + any[2] + any[3] != 0;
}

/* to = from, in the lanes where take is not 0. */
TB_INLINE void tb_blend_group(int width, int l, double *restrict to, const double *restrict from,
                              const double *restrict take, int rows, int lanes)
{
    for (size_t i = l; i < (size_t)rows*lanes; i += lanes) TB_EACH {
        double kept = to[i + w], fresh = from[i + w];
        to[i + w] = take[l + w] != 0 ? fresh : kept;
    }
}

TB_LOOP void tb_blend(double *to, const double *from, const double *take, int rows, int lanes)
{
    TB_BY_WIDTH(tb_blend_group, to, from, take, rows, lanes)
}

/* The point at a share s of a step, on the curve that block.pxd describes. */
TB_INLINE void tb_curve_group(int width, int l, double *restrict out, const double *restrict curve,
                              const double *restrict share, int rows, int lanes)
{
    const size_t n = (size_t)rows*lanes;
    for (size_t i = l; i < n; i += lanes) TB_EACH {
        const double *f = curve + i + w, s = share[l + w], r = 1 - s;
        double high = f[4*n] + s*(f[5*n] + r*(f[6*n] + s*f[7*n]));
        out[i + w] = f[0] + s*(f[n] + r*(f[2*n] + s*(f[3*n] + r*high)));
    }
}

TB_LOOP void tb_curve(double *out, const double *curve, const double *share, int rows, int lanes)
{
    TB_BY_WIDTH(tb_curve_group, out, curve, share, rows, lanes)
}

/* The first four terms of that curve: the cubic with these values and rates at its ends. */
TB_LOOP void tb_cubic(double *restrict curve, const double *x, const double *y, const double *rate_x,
                      const double *rate_y, const double *h, int rows, int lanes)
{
    const size_t n = (size_t)rows*lanes;
    TB_COLUMNS(
        double change = y[i] - x[i];
        curve[i] = x[i]; curve[n + i] = change; curve[2*n + i] = h[l]*rate_x[i] - change;
        curve[3*n + i] = 2*change - h[l]*(rate_x[i] + rate_y[i]);,
        (void)l; (void)p; (void)q; (void)s;)
}

/* `trough` follows each state down once it is too small for atol to resolve, and is 0 until then.
 * `regrown` is set in the lanes where one has since grown a thousandfold. */
TB_LOOP void tb_regrowth(double *restrict regrown, double *restrict trough, const double *x,
                         const double *high, const double *atol, double margin, int rows, int lanes)
{
    TB_COLUMNS(
        double v = fabs(x[i]) + 1e-300; double small = margin*atol[l];
        double least = trough[i] > 0 ? trough[i] : high[i] > small ? small : 0;
        trough[i] = v < least ? v : trough[i];
        p[w] += (trough[i] > 0) & (v > 1e3*trough[i]) & (v > 100*atol[l]) ? 1 : 0;,
        regrown[l] += p[w] + q[w] + s[w];)
}

#endif
