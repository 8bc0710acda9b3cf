/* The recursions of frontend/prediction.py and their gradients, eight frames side by side. */
#include "vector.h"

typedef double Row[8];

#define EIGHTS(first, used)                                                          \
    for (int64_t first = count * thread / threads, end = count * (thread + 1) / threads, used; \
         used = end - first < 8 ? end - first : 8, first < end; first += 8)

/* Between `used` frames of `width` numbers and rows. Spare lanes repeat the first frame. */
INLINE void gather(const double *frames, int64_t used, int64_t width, int64_t rows, Row *to) {
    for (int64_t n = 0; n < 8; n++)
        for (int64_t m = 0; m < rows; m++) to[m][n] = frames[(n < used ? n : 0) * width + m];
}

INLINE void scatter(Row *from, int64_t used, int64_t width, int64_t rows, double *frames) {
    for (int64_t n = 0; n < used; n++) /* Adding zero turns -0.0 into 0.0. */
        for (int64_t m = 0; m < rows; m++) frames[n * width + m] = from[m][n] + 0.0;
}

/* a(i) += k a(m - i), for i from 1 to m - 1. It is its own transpose. */
INLINE void reflect(Row *a, const double *k, int64_t m) {
    for (int64_t i = 1; 2 * i <= m; i++) {
        EACH(n, 8) {
            double low = a[i][n], high = a[m - i][n];
            a[i][n] = low + k[n] * high, a[m - i][n] = high + k[n] * low;
        }
    }
}

/* Rows for each order m: the lag over R(0), the predictor, the reflection and the error. `rate`
 * is one over the error before, or zero once the recursion has stopped. */
typedef struct { Row *lag, *a, *k, *error, *rate; Row power, scale; } Recursion;

/* `history`, if given, gets the predictor before each step. */
INLINE void recurse(Recursion *s, int64_t lags, Row *history) {
    Row alive, residual;
    EACH(n, 8) {
        s->power[n] = s->lag[0][n], alive[n] = s->power[n] > 0, s->error[0][n] = 1;
        s->scale[n] = 1 / (alive[n] ? s->power[n] : 1);
    }
    for (int64_t m = 1; m < lags; m++) {
        if (history) memcpy(history + m * lags, s->a, m * sizeof(Row));
        EACH(n, 8) residual[n] = s->lag[m][n] *= s->scale[n];
        for (int64_t i = 1; i < m; i++) {
            EACH(n, 8) residual[n] += s->a[i][n] * s->lag[m - i][n];
        }
        EACH(n, 8) {
            double error = s->error[m - 1][n], rate = 1 / error, reflection = -residual[n] * rate;
            double remaining = error + residual[n] * reflection;
            alive[n] = remaining > 1e-13 ? alive[n] : 0;
            s->a[m][n] = s->k[m][n] = alive[n] ? reflection : 0;
            s->error[m][n] = alive[n] ? remaining : error, s->rate[m][n] = alive[n] ? rate : 0;
        }
        reflect(s->a, s->k[m], m);
    }
}

INLINE Recursion in_rows(Row *rows, int64_t lags) {
    return (Recursion){rows, rows + lags, rows + 2 * lags, rows + 3 * lags, rows + 4 * lags};
}

/* `scratch` is (threads, 5 lags, 8). */
KERNEL(void, levinson, const double *r, int64_t count, int64_t lags, double *scratch,
       double *coefficients, double *reflections, double *errors, int64_t threads) {
    int64_t order = lags - 1;
#pragma omp parallel for num_threads(threads) if (count > 256)
    for (int64_t thread = 0; thread < threads; thread++) {
        Recursion s = in_rows((Row *)scratch + thread * 5 * lags, lags);
        EIGHTS(first, used) {
            gather(r + first * lags, used, lags, lags, s.lag);
            recurse(&s, lags, 0);
            scatter(s.a + 1, used, order, order, coefficients + first * order);
            scatter(s.k + 1, used, order, order, reflections + first * order);
            for (int64_t n = 0; n < used; n++) errors[first + n] = s.error[order][n] * s.power[n];
        }
    }
}

/* From the three results' gradients to that of r. `scratch` is (threads, 8 + lags, lags, 8). */
KERNEL(void, levinson_gradient, const double *r, int64_t count, int64_t lags, double *scratch,
       const double *coefficients, const double *reflections, const double *errors,
       double *gradient, int64_t threads) {
    int64_t order = lags - 1;
#pragma omp parallel for num_threads(threads) if (count > 256)
    for (int64_t thread = 0; thread < threads; thread++) {
        Row *rows = (Row *)scratch + thread * (8 + lags) * lags, *history = rows + 8 * lags;
        Row *by_a = rows + 5 * lags, *by_k = by_a + lags, *by_lag = by_k + lags;
        Row by_error, by_residual;
        Recursion s = in_rows(rows, lags);
        EIGHTS(first, used) {
            gather(r + first * lags, used, lags, lags, s.lag);
            gather(coefficients + first * order, used, order, order, by_a + 1);
            gather(reflections + first * order, used, order, order, by_k + 1);
            gather(errors + first, used, 1, 1, &by_error);
            recurse(&s, lags, history);
            memset(by_lag, 0, lags * sizeof(Row));
            EACH(n, 8) by_lag[0][n] = by_error[n] * s.error[order][n], by_error[n] *= s.power[n];
            for (int64_t m = order; m > 0; m--) {
                Row *before = history + m * lags;
                for (int64_t i = 1; i < m; i++) {
                    EACH(n, 8) by_k[m][n] += by_a[i][n] * before[m - i][n];
                }
                reflect(by_a, s.k[m], m);
                EACH(n, 8) {
                    double k = s.k[m][n], through = (by_k[m][n] + by_a[m][n]) * s.rate[m][n];
                    by_residual[n] = 2 * k * by_error[n] - through;
                    by_error[n] += k * (k * by_error[n] - through);
                    by_lag[m][n] += by_residual[n];
                }
                for (int64_t i = 1; i < m; i++) {
                    EACH(n, 8) {
                        by_a[i][n] += by_residual[n] * s.lag[m - i][n];
                        by_lag[m - i][n] += by_residual[n] * before[i][n];
                    }
                }
            }
            for (int64_t m = 1; m < lags; m++) {
                EACH(n, 8) by_lag[0][n] -= (by_lag[m][n] *= s.scale[n]) * s.lag[m][n];
            }
            scatter(by_lag, used, lags, lags, gradient + first * lags);
        }
    }
}

/* `scratch` is zeros, (threads, 4 size, 8). If there is a `gradient` of the coefficients to fill,
 * `cepstra` holds their gradient and is only read. */
KERNEL(void, cepstrum, const double *coefficients, int64_t count, int64_t order, int64_t size,
       double *scratch, double *cepstra, double *gradient, int64_t threads) {
    int64_t known = order < size ? order : size;
#pragma omp parallel for num_threads(threads) if (count > 256)
    for (int64_t thread = 0; thread < threads; thread++) {
        Row *a = (Row *)scratch + thread * 4 * size, *scaled = a + size, *c = scaled + size;
        Row *by_a = c + size, sum;
        EIGHTS(first, used) {
            gather(coefficients + first * order, used, order, known, a);
            for (int64_t m = 0; m < size; m++) {
                double share = 1.0 / (m + 1);
                EACH(n, 8) sum[n] = (m + 1) * a[m][n];
                for (int64_t k = 0; k < m; k++) {
                    EACH(n, 8) sum[n] += scaled[k][n] * a[m - 1 - k][n];
                }
                EACH(n, 8) scaled[m][n] = -sum[n], c[m][n] = -sum[n] * share;
            }
            if (!gradient) {
                scatter(c, used, size, size, cepstra + first * size);
                continue;
            }
            gather(cepstra + first * size, used, size, size, c);
            for (int64_t m = 0; m < size; m++) {
                EACH(n, 8) c[m][n] *= 1.0 / (m + 1), by_a[m][n] = 0;
            }
            for (int64_t m = size - 1; m >= 0; m--) {
                EACH(n, 8) sum[n] = -c[m][n], by_a[m][n] += (m + 1) * sum[n];
                for (int64_t k = 0; k < m; k++) {
                    EACH(n, 8) c[k][n] += sum[n] * a[m - 1 - k][n];
                    EACH(n, 8) by_a[m - 1 - k][n] += sum[n] * scaled[k][n];
                }
            }
            scatter(by_a, used, order, known, gradient + first * order);
        }
    }
}

/* gram[i][j], for j <= i, is the sum of R(m - i) R(m - j) over m from `order` to `lags` - 1. */
INLINE void fill_gram(const Row *r, int64_t lags, int64_t order, Row *gram) {
    int64_t size = order + 1;
    for (int64_t i = 0; i < size; i++) {
        Row sum = {0};
        for (int64_t m = order; m < lags; m++) {
            EACH(n, 8) sum[n] += r[m - i][n] * r[m][n];
        }
        memcpy(gram[i * size], sum, sizeof sum);
        /* One step down a diagonal gains a product at the start, and loses one at the end. */
        for (int64_t j = 1; j <= i; j++) {
            EACH(n, 8) gram[i * size + j][n] = gram[(i - 1) * size + j - 1][n] +
                                               r[order - i][n] * r[order - j][n] -
                                               r[lags - i][n] * r[lags - j][n];
        }
    }
}

/* `least_squares_predictor`. `scratch` is (threads, lags + (order + 1) (order + 2), 8). */
KERNEL(void, least_squares_predictor, const double *sequences, int64_t count, int64_t lags,
       int64_t order, double *scratch, double *coefficients, double *errors, int64_t threads) {
    int64_t size = order + 1;
#define GRAM(i, j) gram[(i) * size + (j)][n]
#pragma omp parallel for num_threads(threads) if (count > 256)
    for (int64_t thread = 0; thread < threads; thread++) {
        Row *r = (Row *)scratch + thread * (lags + size * (size + 1)), *gram = r + lags;
        Row *a = gram + size * size, ridge, factor;
        EIGHTS(first, used) {
            gather(sequences + first * lags, used, lags, lags, r);
            fill_gram(r, lags, order, gram);
            EACH(n, 8) ridge[n] = 1e-30;
            for (int64_t i = 0; i < size; i++) EACH(n, 8) ridge[n] += 1e-13 * GRAM(i, i);
            for (int64_t i = 1; i < size; i++) EACH(n, 8) GRAM(i, i) += ridge[n];
            /* Eliminate the coefficients from the last to the first. The error is left. */
            for (int64_t k = order; k > 0; k--)
                for (int64_t i = 0; i < k; i++) {
                    EACH(n, 8) factor[n] = GRAM(k, i) / GRAM(k, k);
                    for (int64_t j = 0; j <= i; j++) EACH(n, 8) GRAM(i, j) -= factor[n] * GRAM(k, j);
                }
            for (int64_t k = 1; k < size; k++) {
                EACH(n, 8) a[k][n] = -GRAM(k, 0);
                for (int64_t j = 1; j < k; j++) EACH(n, 8) a[k][n] -= GRAM(k, j) * a[j][n];
                EACH(n, 8) a[k][n] /= GRAM(k, k);
            }
            scatter(a + 1, used, order, order, coefficients + first * order);
            for (int64_t n = 0; n < used; n++)
                errors[first + n] = GRAM(0, 0) < ridge[n] ? ridge[n] : GRAM(0, 0);
        }
    }
}

/* `inverse_power`, for each type. `sinusoids` is (blocks, order, 2, BLOCK): for each BLOCK of
 * bins and each delay from one on, the cosines and then the sines. */
#define BLOCK 16
#define INVERSE_POWER(Real)                                                                       \
    KERNEL(void, inverse_power_##Real, const Real *coefficients, const Real *sinusoids,           \
           int64_t count, int64_t order, int64_t bins, Real *spectra, int64_t threads) {          \
        _Pragma("omp parallel for num_threads(threads) if (count > 256)")                         \
        for (int64_t n = 0; n < count; n++)                                                       \
            for (int64_t first = 0; first < bins; first += BLOCK) {                               \
                typedef Real Vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias)); \
                enum { PARTS = BLOCK * sizeof(Real) / sizeof(Vector) };                           \
                const Vector *table = (const Vector *)(sinusoids + 2 * first * order);            \
                Vector sums[2 * PARTS] = {0};                                                     \
                for (int64_t i = 0; i < order; i++)                                               \
                    for (int k = 0; k < 2 * PARTS; k++)                                           \
                        sums[k] += coefficients[n * order + i] * table[2 * PARTS * i + k];        \
                for (int k = 0; k < PARTS; k++) {                                                 \
                    Vector re = sums[k] + 1, im = sums[PARTS + k];                                \
                    sums[k] = 1 / (re * re + im * im + (Real)1e-14);                              \
                }                                                                                 \
                if (first + BLOCK <= bins) memcpy(spectra + n * bins + first, sums, sizeof sums / 2); \
                else memcpy(spectra + n * bins + first, sums, (bins - first) * sizeof(Real));     \
            }                                                                                     \
    }
INVERSE_POWER(float)
INVERSE_POWER(double)
