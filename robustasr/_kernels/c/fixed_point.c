/* `fit_noise` of frontend/fixed_point.py, a frame at a time in cache. */
#include "vector.h"

#define HALVINGS 8 /* As in `_search_noise`. */

/* One frame. `weights` turn a sum over its bins into the mean over the whole circle. */
typedef struct { const float *power, *speech, *weights; int64_t bins; } Frame;

/* Whether the distortion rises with the noise at this level. */
INLINE int is_rising(Frame f, float noise) {
    float slope = 0;
#pragma omp simd reduction(+ : slope)
    for (int64_t k = 0; k < f.bins; k++) {
        float inverse = 1 / (f.speech[k] + noise);
        slope += f.weights[k] * (inverse - f.power[k] * inverse * inverse);
    }
    return slope > 0;
}

INLINE float newton_step(Frame f, float noise) {
    float slope = 0, curvature = 0;
#pragma omp simd reduction(+ : slope, curvature)
    for (int64_t k = 0; k < f.bins; k++) {
        float inverse = 1 / (f.speech[k] + noise), ratio = f.power[k] * inverse;
        float share = noise * inverse;
        slope += f.weights[k] * share * (1 - ratio);
        curvature += f.weights[k] * share * share * (2 * ratio - 1);
    }
    return noise * (1 - slope / larger(curvature, 1e-12f));
}

/* `power` and `speech` are (count, bins), and finite. */
KERNEL(void, fit_noise, const float *power, const float *speech, const float *least,
       const float *weights, int64_t count, int64_t bins, float *noises, float *distortions,
       float *filtered, int64_t threads) {
#pragma omp parallel for num_threads(threads) if (count > 64)
    for (int64_t n = 0; n < count; n++) {
        Frame f = {power + n * bins, speech + n * bins, weights, bins};
        float total = 0, distortion = 0, low = least[n];
#pragma omp simd reduction(+ : total)
        for (int64_t k = 0; k < bins; k++) total += f.power[k];
        float high = larger(low, 2 * total / bins);
        for (int step = 0; step < HALVINGS; step++) {
            float middle = sqrtf(low) * sqrtf(high);
            *(is_rising(f, middle) ? &high : &low) = middle;
        }
        float noise = smaller(larger(newton_step(f, (low + high) / 2), low), high);
        noise = larger(smaller(larger(newton_step(f, noise), low / 2), high), least[n]);
#pragma omp simd reduction(+ : distortion)
        for (int64_t k = 0; k < bins; k++) {
            float ratio = f.power[k] / (f.speech[k] + noise);
            distortion += weights[k] * (ratio - logarithm(ratio) - 1);
            filtered[n * bins + k] = ratio * f.speech[k];
        }
        noises[n] = noise, distortions[n] = distortion;
    }
}
