/* `framed_lags` of frontend/analysis.py, from samples to lags without leaving the cache. */
#include "frames.h"

#define HALF (LANES / 2)
typedef double Doubles __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef float Floats __attribute__((vector_size(2 * LANES), aligned(4), may_alias));

/* out[m] is the sum over i < terms of a[i] b[i + m]. It goes on to a whole number of blocks. */
#define BLOCK 7
#define CORRELATION(name, Vector)                                                                  \
    static void name(const Vector *a, const Vector *b, int64_t terms, int64_t lags, Vector *out) { \
        for (int64_t m = 0; m < lags; m += BLOCK) {                                                \
            Vector sums[BLOCK] = {0};                                                              \
            for (int64_t i = 0; i < terms; i++)                                                    \
                for (int k = 0; k < BLOCK; k++) sums[k] += a[i] * b[i + m + k];                    \
            for (int k = 0; k < BLOCK; k++) out[m + k] = sums[k];                                  \
        }                                                                                          \
    }
CORRELATION(correlate, Lanes)
CORRELATION(correlate_doubles, Doubles)

/* From the gradient of lags 0 to `last` of x to that of x, where `terms` samples start a product.
 * `head` has `last` zeros before it, and zeros from `terms` on. */
INLINE void one_sided_gradient(Lanes *given, int64_t last, const Lanes *x, int64_t size,
                               int64_t terms, Lanes *head, Lanes *other, Lanes *out) {
    correlate(given, x, last + 1, terms, other);
    for (int64_t m = 0; 2 * m < last; m++) {
        Lanes kept = given[m];
        given[m] = given[last - m], given[last - m] = kept;
    }
    memcpy(head, x, terms * sizeof *x);
    correlate(given, head - last, last + 1, size, out);
    for (int64_t i = 0; i < terms; i++) out[i] += other[i];
}

/* With `terms`, the window has `width` lags of the one-sided autocorrelation and not the samples,
 * and it includes their weights. `scratch` is zeros, (threads, 8, room, LANES), where `room` is
 * 2 (size + 16). If there is a `gradient` of the waveforms to add to, `sums` holds their
 * gradient and is only read. */
KERNEL(void, framed_lags, const float *waveforms, int64_t rows, int64_t samples, int64_t count,
       int64_t size, int64_t hop, int64_t terms, const float *window, int64_t width, int64_t lags,
       int64_t room, float *scratch, double *sums, float *levels, float *gradient,
       int64_t threads) {
    Framing framing = {rows, samples, count, size, hop};
#pragma omp parallel for num_threads(threads) if (rows * count > 256)
    for (int64_t thread = 0; thread < threads; thread++) {
        Lanes *x = (Lanes *)scratch + thread * 8 * room, *y = terms ? x + room : x;
        Lanes *head = x + 2 * room + width, *other = x + 3 * room, *result = x + 4 * room;
        /* The zeros around z let the gradient look `lags` both ways. */
        Doubles *given = (Doubles *)(x + 5 * room), *z = given + 2 * lags + width;
        Doubles *out = (Doubles *)other;
        GROUPS(first, end, framing, gradient) {
            Group group = load(waveforms, framing, first, end, x);
            for (int64_t i = 0; i < size; i++) x[i] *= group.scale;
            if (terms) correlate(x, x, terms, width, y);
            for (int64_t half = 0; half < 2; half++) {
                int64_t used = group.used - half * HALF < HALF ? group.used - half * HALF : HALF;
                double *own = sums + (first + half * HALF) * lags;
                Floats *part = (Floats *)y + half;
                for (int64_t i = 0; i < width; i++)
                    z[i] = __builtin_convertvector(part[2 * i] * window[i], Doubles);
                if (!gradient) {
                    correlate_doubles(z, z, width, lags, out);
                    for (int64_t k = 0; k < used; k++)
                        for (int64_t m = 0; m < lags; m++) own[k * lags + m] = out[m][k];
                    continue;
                }
                Doubles *middle = given + lags - 1;
                for (int64_t k = 0; k < used; k++)
                    for (int64_t m = 0; m < lags; m++)
                        middle[m][k] = middle[-m][k] = own[k * lags + m] * (m ? 1 : 2);
                correlate_doubles(given, z - (lags - 1), 2 * lags - 1, width, out);
                for (int64_t i = 0; i < width; i++)
                    part[2 * i] = __builtin_convertvector(out[i], Floats) * window[i];
            }
            if (gradient && terms)
                one_sided_gradient(y, width - 1, x, size, terms, head, other, result);
            if (gradient) overlap_add(&group, terms ? result : x, size, gradient);
            else store_levels(&group, levels);
        }
    }
}

/* `framed_one_sided`. `weights` multiply the `width` lags, and `scratch` is zeros,
 * (threads, 2, room, LANES), with the `room` of `framed_lags`. */
KERNEL(void, framed_one_sided, const float *waveforms, int64_t rows, int64_t samples,
       int64_t count, int64_t size, int64_t hop, int64_t terms, const float *weights, int64_t width,
       int64_t room, float *scratch, float *lags, float *levels, int64_t threads) {
    Framing framing = {rows, samples, count, size, hop};
#pragma omp parallel for num_threads(threads) if (rows * count > 256)
    for (int64_t thread = 0; thread < threads; thread++) {
        Lanes *x = (Lanes *)scratch + thread * 2 * room, *y = x + room;
        GROUPS(first, end, framing, 0) {
            Group group = load(waveforms, framing, first, end, x);
            for (int64_t i = 0; i < size; i++) x[i] *= group.scale;
            correlate(x, x, terms, width, y);
            for (int64_t m = 0; m < width; m++) y[m] *= weights[m];
            store(&group, y, width, lags + first * width);
            store_levels(&group, levels);
        }
    }
}
