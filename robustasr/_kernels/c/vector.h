/* Elementary functions that a compiler can vectorise, accurate to float32. */
#include <math.h>
#include <stdint.h>
#include <string.h>

/* A kernel carries the text of its parameters, by which Python passes and checks them by name. */
#define KERNEL(result, name, ...)                    \
    const char *name##_parameters = #__VA_ARGS__; \
    result name(__VA_ARGS__)
#define INLINE static inline __attribute__((always_inline))
#define EACH(i, n) _Pragma("omp simd") for (int64_t i = 0; i < (n); i++)
/* One register. GCC passes a wider vector through memory, which is slower than no kernel. */
#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX2__)
#define LANES 8
#else
#define LANES 4
#endif
typedef float Lanes __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

INLINE float larger(float a, float b) { return a > b ? a : b; }
INLINE float smaller(float a, float b) { return a < b ? a : b; }

typedef union { float value; int32_t bits; } Word;

/* exp(x) for x up to 88. It is zero below -60 and at NaN, which is how -inf - -inf arrives. */
INLINE float exponential(float x) {
    float bounded = larger(x, -60.0f);
    int32_t n = (int32_t)(bounded * 1.44269504f + 128.5f) - 128;
    float r = bounded - n * 0.693359375f + n * 2.12194440e-4f, r2 = r * r;
    float high = (1 / 24.0f + r * (1 / 120.0f)) + r2 * (1 / 720.0f + r * (1 / 5040.0f));
    float series = (1 + r) + r2 * ((0.5f + r * (1 / 6.0f)) + r2 * high);
    Word scale = {.bits = (n + 127) << 23};
    return x > -60.0f ? series * scale.value : 0.0f;
}

/* log(1 + u) for u from 0 to 1, as 2 atanh(u / (2 + u)). */
INLINE float log_one_plus(float u) {
    float s = u / (2 + u), q = s * s, q2 = q * q;
    float high = (2 / 9.0f + q * (2 / 11.0f)) + q2 * (2 / 13.0f);
    return s * ((2 + q * (2 / 3.0f)) + q2 * ((2 / 5.0f + q * (2 / 7.0f)) + q2 * high));
}

INLINE float logarithm(float x) {
    Word word = {x};
    int32_t exponent = (word.bits >> 23) - 127;
    word.bits = (word.bits & 0x7fffff) | 0x3f800000;
    return x > 0 ? exponent * 0.69314718f + log_one_plus(word.value - 1) : -INFINITY;
}

INLINE float log_add(float a, float b) {
    return larger(a, b) + log_one_plus(exponential(-fabsf(a - b)));
}

/* The greatest of n scores, or zero if all are -inf. */
INLINE float peak(const float *scores, int64_t n) {
    float top = -INFINITY;
#pragma omp simd reduction(max : top)
    for (int64_t i = 0; i < n; i++) top = larger(scores[i], top);
    return top == -INFINITY ? 0.0f : top;
}

/* One step over banded arcs. into[k * n + j] scores the arc that ends in j and spans
 * offsets[k] * stride places; `from` must be readable that far beyond both of its ends. */
INLINE void banded_step(const float *from, float *to, const float *into, const int64_t *offsets,
                        int64_t bands, int64_t n, int64_t stride, int best) {
    EACH(j, n) to[j] = from[j] + into[j];
    for (int64_t k = 1; k < bands; k++) {
        const float *source = from - offsets[k] * stride, *arc = into + k * n;
        if (best) {
            EACH(j, n) to[j] = larger(to[j], source[j] + arc[j]);
        } else {
            EACH(j, n) to[j] = log_add(to[j], source[j] + arc[j]);
        }
    }
}
