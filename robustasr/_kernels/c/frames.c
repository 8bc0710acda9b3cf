/* The passes over every frame in frontend/. */
#include "vector.h"

/* `normalize_level` of a (rows, count, size) view whose last axis is contiguous. */
KERNEL(void, normalize_level, const float *frames, int64_t rows, int64_t count, int64_t size,
       int64_t row_stride, int64_t hop, float *scaled, float *levels, int64_t threads) {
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
KERNEL(void, lagged_products, const float *frames, int64_t count, int64_t size, int64_t lags,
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

/* The FFT of n complex points in bit-reversed order, with a frame in each lane.
 * turn[2 k] and turn[2 k + 1] are the parts of exp(-i pi k / n). */
INLINE void transform(Lanes *re, Lanes *im, const float *turn, int64_t n) {
    for (int64_t half = 1; half < n; half *= 2)
        for (int64_t k = 0, stride = 2 * n / half; k < half; k++) {
            float c = turn[k * stride], s = turn[k * stride + 1];
            for (int64_t a = k, b = k + half; a < n; a += 2 * half, b += 2 * half) {
                Lanes x = c * re[b] - s * im[b], y = s * re[b] + c * im[b];
                re[b] = re[a] - x, im[b] = im[a] - y, re[a] += x, im[a] += y;
            }
        }
}

/* Window, power spectrum of 2 n points and filter bank. Samples 2 i and 2 i + 1 go to place[i]
 * of one complex FFT. Band b sums the bins from spans[2 b] up to spans[2 b + 1].
 * `scratch` is (threads, 3 n + 1, LANES). */
KERNEL(void, band_energies, const float *frames, int64_t count, int64_t size, const float *window,
       int64_t n, const int64_t *place, const float *turn, const float *filters,
       const int64_t *spans, int64_t bands, float *scratch, float *energies, int64_t threads) {
#pragma omp parallel for num_threads(threads) if (count > 256)
    for (int64_t thread = 0; thread < threads; thread++) {
        Lanes *re = (Lanes *)scratch + thread * (3 * n + 1), *im = re + n, *power = im + n;
        for (int64_t first = thread * LANES; first < count; first += threads * LANES) {
            int64_t used = count - first < LANES ? count - first : LANES;
            memset(re, 0, 2 * n * sizeof *re);
            for (int64_t i = 0; i < size; i++) {
                Lanes *point = (i % 2 ? im : re) + place[i / 2];
                for (int64_t lane = 0; lane < used; lane++)
                    ((float *)point)[lane] = frames[(first + lane) * size + i];
            }
            for (int64_t i = 0; i < size; i++) (i % 2 ? im : re)[place[i / 2]] *= window[i];
            transform(re, im, turn, n);
            for (int64_t k = 0; k <= n; k++) {
                int64_t a = k & (n - 1), b = (n - k) & (n - 1);
                Lanes odd_re = im[a] + im[b], odd_im = re[b] - re[a];
                Lanes x = re[a] + re[b] + turn[2 * k] * odd_re - turn[2 * k + 1] * odd_im;
                Lanes y = im[a] - im[b] + turn[2 * k + 1] * odd_re + turn[2 * k] * odd_im;
                power[k] = 0.25f * (x * x + y * y);
            }
            for (int64_t band = 0; band < bands; band++) {
                Lanes sum = {0};
                for (int64_t k = spans[2 * band]; k < spans[2 * band + 1]; k++)
                    sum += filters[k * bands + band] * power[k];
                for (int64_t lane = 0; lane < used; lane++)
                    energies[(first + lane) * bands + band] = sum[lane];
            }
        }
    }
}

/* `levinson`, eight frames side by side. `scratch` is (threads, 3 lags, 8). */
KERNEL(void, levinson, const double *r, int64_t count, int64_t lags, double *scratch,
       double *coefficients, double *reflections, double *errors, int64_t threads) {
    int64_t order = lags - 1;
#pragma omp parallel for num_threads(threads) if (count > 256)
    for (int64_t thread = 0; thread < threads; thread++) {
        double(*lag)[8] = (double(*)[8])scratch + thread * 3 * lags, (*a)[8] = lag + lags;
        double(*k)[8] = a + lags, error[8], alive[8], residual[8];
        for (int64_t first = thread * 8; first < count; first += threads * 8) {
            int64_t used = count - first < 8 ? count - first : 8;
            for (int64_t n = 0; n < 8; n++) {
                const double *own = r + (first + n % used) * lags;
                double scale = own[0] > 0 ? 1 / own[0] : 1;
                for (int64_t m = 0; m < lags; m++) lag[m][n] = own[m] * scale;
                error[n] = 1, alive[n] = own[0] > 0;
            }
            for (int64_t m = 1; m < lags; m++) {
                EACH(n, 8) residual[n] = lag[m][n];
                for (int64_t i = 1; i < m; i++) {
                    EACH(n, 8) residual[n] += a[i][n] * lag[m - i][n];
                }
                EACH(n, 8) {
                    double reflection = -residual[n] / error[n];
                    double remaining = error[n] + residual[n] * reflection;
                    alive[n] = remaining > 1e-13 ? alive[n] : 0;
                    a[m][n] = k[m][n] = alive[n] ? reflection : 0;
                    error[n] = alive[n] ? remaining : error[n];
                }
                for (int64_t i = 1; 2 * i <= m; i++) {
                    EACH(n, 8) {
                        double low = a[i][n], high = a[m - i][n];
                        a[i][n] = low + k[m][n] * high, a[m - i][n] = high + k[m][n] * low;
                    }
                }
            }
            for (int64_t n = 0; n < used; n++) {
                errors[first + n] = error[n] * r[(first + n) * lags];
                for (int64_t m = 0; m < order; m++) {
                    coefficients[(first + n) * order + m] = a[m + 1][n] + 0.0;
                    reflections[(first + n) * order + m] = k[m + 1][n];
                }
            }
        }
    }
}

/* `cepstrum`, eight frames side by side. `scratch` is zeros, (threads, 2 size, 8). */
KERNEL(void, cepstrum, const double *coefficients, int64_t count, int64_t order, int64_t size,
       double *scratch, double *cepstra, int64_t threads) {
#pragma omp parallel for num_threads(threads) if (count > 256)
    for (int64_t thread = 0; thread < threads; thread++) {
        double(*a)[8] = (double(*)[8])scratch + thread * 2 * size, (*scaled)[8] = a + size, sum[8];
        for (int64_t first = thread * 8; first < count; first += threads * 8) {
            int64_t used = count - first < 8 ? count - first : 8;
            for (int64_t n = 0; n < used; n++)
                for (int64_t m = 0; m < order && m < size; m++)
                    a[m][n] = coefficients[(first + n) * order + m];
            for (int64_t m = 0; m < size; m++) {
                EACH(n, 8) sum[n] = (m + 1) * a[m][n];
                for (int64_t k = 0; k < m; k++) {
                    EACH(n, 8) sum[n] += scaled[k][n] * a[m - 1 - k][n];
                }
                EACH(n, 8) scaled[m][n] = -sum[n], sum[n] /= -(m + 1);
                for (int64_t n = 0; n < used; n++) cepstra[(first + n) * size + m] = sum[n];
            }
        }
    }
}
