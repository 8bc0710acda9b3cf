/* The passes over every sample of every frame in frontend/. */
#include "vector.h"

/* `normalize_level` of a (rows, count, size) view whose last axis is contiguous. */
WIDEST void normalize_level(const float *frames, int64_t rows, int64_t count, int64_t size,
                            int64_t row_stride, int64_t hop, float *scaled, float *levels,
                            int64_t threads) {
#pragma omp parallel for num_threads(threads) if (rows * count > 256)
    for (int64_t n = 0; n < rows * count; n++) {
        const float *frame = frames + n / count * row_stride + n % count * hop;
        /* Magnitudes order as their bits do, and integer maxima vectorise well. */
        int32_t most = 0;
#pragma omp simd reduction(max : most)
        for (int64_t i = 0; i < size; i++) {
            int32_t bits = ((Word){frame[i]}).bits & 0x7fffffff;
            most = bits > most ? bits : most;
        }
        float top = ((Word){.bits = most}).value, scale = top < 1e-28f ? 0.0f : 1 / top;
        levels[n] = top < 1e-28f ? 0.0f : 2 * logf(top);
        EACH(i, size) scaled[n * size + i] = frame[i] * scale;
    }
}

/* Sums of x(n) x(n + m) in double precision. `scratch` is (threads, size + lags + 32), zeroed. */
WIDEST void lagged_products(const float *frames, int64_t count, int64_t size, int64_t lags,
                            double *scratch, double *sums, int64_t threads) {
#pragma omp parallel for num_threads(threads) if (count > 256)
    for (int64_t thread = 0; thread < threads; thread++) {
        double *x = scratch + thread * (size + lags + 32);
        for (int64_t n = thread * count / threads; n < (thread + 1) * count / threads; n++) {
            EACH(i, size) x[i] = frames[n * size + i];
            for (int64_t first = 0; first < lags; first += 16) {
                /* Sixteen lags at a time, with even and odd samples in separate chains of sums. */
                double even[16] = {0}, odd[16] = {0};
                for (int64_t i = 0; i < size - first; i += 2) {
                    const double *later = x + i + first;
                    EACH(m, 16) even[m] += x[i] * later[m], odd[m] += x[i + 1] * later[m + 1];
                }
                for (int64_t m = 0; m < 16 && first + m < lags; m++)
                    sums[n * lags + first + m] = even[m] + odd[m];
            }
        }
    }
}
