/* `vts_scores` and `vts_moments` of adaptation/adapted.py, a recording at a time in cache.
 *
 * A Row holds one number for each of a panel of 16 Gaussians, so the formulas of
 * adaptation/combination.py apply to whole rows. The clean model comes as
 *
 *     (panels, bands + 2 dim + 1) rows:  log spectrum | means | variances | log weight
 *
 * and each recording's environment as
 *
 *     (2 bands + 2 dim) floats:  the channel's log spectrum | the noise's | its means | variances
 *
 * `times` writes whole tiles, so every matrix has zero rows up to a multiple of 8, and every array
 * of rows has room up to the same. */
#include <stdlib.h>

#include "products.h"

#define CHUNK 48 /* The frames that are scored together; a multiple of 8. */
#define GAUSSIANS(g) for (int g = 0; g < PANEL; g += LANES)
#define EIGHTS(count) (((count) + 7) / 8 * 8)
typedef float Row[PANEL];

typedef struct {
    const float *dct;      /* (size, bands) */
    const float *jacobian; /* (size * size, bands): from the speech's share of each band to J */
    float exponent;
    int64_t bands, size, dim;
} Space;

/* A panel of noisy Gaussians. `coefficients` multiply a frame's x, x^2 and one. */
typedef struct { Row *jacobian, *means, *coefficients; } Noisy;

/* out[r] = the sum over i < depth of matrix[r * across + i * along] * in[i]. */
static void times(const float *matrix, int64_t across, int64_t along, int64_t rows, int64_t depth,
                  const Row *in, Row *out, int adding) {
    for (int64_t r = 0; r < rows; r += ROWS)
        product(matrix + r * across, across, along, (Panels){*in, PANEL, 0}, depth, PANEL, out[r],
                PANEL, adding);
}

/* Add a[0] b[0] + a[a_step] b[b_step] + ..., of `count` terms, to `sum`. */
INLINE void add_dot(float *sum, const Row *a, int64_t a_step, const Row *b, int64_t b_step,
                    int64_t count) {
    Lanes totals[PANEL / LANES];
    GAUSSIANS(g) totals[g / LANES] = AT(sum + g);
    for (int64_t i = 0; i < count; i++)
        GAUSSIANS(g) totals[g / LANES] += AT(a[i * a_step] + g) * AT(b[i * b_step] + g);
    GAUSSIANS(g) AT(sum + g) = totals[g / LANES];
}

INLINE int64_t noisy_rows(Space s) {
    return EIGHTS(s.size * s.size) + EIGHTS(s.dim) + EIGHTS(2 * s.dim + 1);
}

INLINE Noisy noisy_at(Space s, Row *rows) {
    Row *means = rows + EIGHTS(s.size * s.size);
    return (Noisy){rows, means, means + EIGHTS(s.dim)};
}

/* The rows of scratch that `adapt` and `add_moments` need. */
INLINE int64_t work_rows(Space s) { return 2 * s.bands + s.size * s.size + 2 * s.dim + 2 * s.size; }

/* `linearize` and `score_coefficients` for one panel. */
static void adapt(Space s, const Row *clean, const float *environment, Row *work, Noisy out) {
    int64_t bands = s.bands, size = s.size, dim = s.dim;
    const Row *means = clean + bands, *variances = means + dim, *log_weight = variances + dim;
    const float *channel = environment, *background = channel + bands;
    const float *noise_means = background + bands, *noise_variances = noise_means + dim;
    Row *spectrum = work, *share = spectrum + bands, *squared = share + bands;
    Row *gaps = squared + size * size, *totals = gaps + dim;

    for (int64_t b = 0; b < bands; b++) GAUSSIANS(g) {
        Lanes snr = AT(clean[b] + g) + (channel[b] - background[b]);
        Lanes weaker = exponentials(s.exponent * minima(snr, -snr)); /* Over the stronger. */
        Lanes lift = maxima(snr, ALL(0.0f)) + logarithms(1 + weaker) * (1 / s.exponent);
        AT(spectrum[b] + g) = background[b] + lift;
        AT(share[b] + g) = choose(snr > 0, ALL(1.0f), weaker) / (1 + weaker);
    }
    times(s.dct, bands, 1, size, bands, spectrum, out.means, 0);
    times(s.jacobian, bands, 1, size * size, bands, share, out.jacobian, 0);
    for (int64_t n = 0; n < size * size; n++)
        GAUSSIANS(g) AT(squared[n] + g) = AT(out.jacobian[n] + g) * AT(out.jacobian[n] + g);
    for (int64_t d = 0; d < dim; d++) GAUSSIANS(g) {
        AT(gaps[d] + g) = AT(means[d] + g) - noise_means[d];
        AT(totals[d] + g) = AT(variances[d] + g) + noise_variances[d];
    }

    float *constant = memcpy(out.coefficients[2 * dim], log_weight, sizeof(Row));
    for (int64_t block = 0; block < dim; block += size)
        for (int64_t i = 0, d = block; i < size; i++, d++) {
            Row spread;
            GAUSSIANS(g) {
                AT(spread + g) = noise_variances[d] * (1 - 2 * AT(out.jacobian[i * size + i] + g));
                if (block) AT(out.means[d] + g) = ALL(noise_means[d]);
            }
            add_dot(spread, squared + i * size, 1, totals + block, 1, size);
            if (block) add_dot(out.means[d], out.jacobian + i * size, 1, gaps + block, 1, size);
            GAUSSIANS(g) {
                Lanes least = 1e-3f * minima(AT(variances[d] + g), ALL(noise_variances[d]));
                Lanes variance = maxima(AT(spread + g), least), precision = 1 / variance;
                Lanes mean = AT(out.means[d] + g);
                AT(out.coefficients[d] + g) = mean * precision;
                AT(out.coefficients[dim + d] + g) = -0.5f * precision;
                AT(constant + g) -=
                    0.5f * (logarithms(6.2831853f * variance) + mean * mean * precision);
            }
        }
}

/* `expanded` is (batch, frames, pitch), with zeros up to multiples of 8. Panel p * mixtures + m of
 * the `model` has Gaussian m of the states from 16 p on. `scores` is zeros, (batch, frames,
 * 16 groups). Returns nonzero if memory ran out. */
KERNEL(int, vts_scores, const float *expanded, const int64_t *lengths, const float *model,
       const float *environments, const float *dct, const float *jacobian, const float *exponent,
       int64_t batch, int64_t frames, int64_t groups, int64_t mixtures, int64_t bands, int64_t size,
       int64_t dim, float *scores, int64_t threads) {
    Space s = {dct, jacobian, *exponent, bands, size, dim};
    int64_t width = 2 * dim + 1, pitch = EIGHTS(width), failed = 0;
#pragma omp parallel num_threads(threads) reduction(| : failed)
    {
        int64_t rows = work_rows(s) + mixtures * (noisy_rows(s) + CHUNK);
        Row *work = aligned_alloc(sizeof(Row), rows * sizeof(Row));
        failed |= !work;
#pragma omp for schedule(dynamic)
        for (int64_t task = 0; task < batch * groups; task++) {
            if (!work) continue;
            int64_t item = task / groups, group = task % groups;
            Row *parts = work + work_rows(s), *panels = parts + mixtures * CHUNK;
            for (int64_t m = 0; m < mixtures; m++)
                adapt(s, (const Row *)model + (group * mixtures + m) * (bands + width),
                      environments + item * 2 * (bands + dim), work,
                      noisy_at(s, panels + m * noisy_rows(s)));
            for (int64_t first = 0; first < lengths[item]; first += CHUNK) {
                int64_t count = lengths[item] - first < CHUNK ? lengths[item] - first : CHUNK;
                for (int64_t m = 0; m < mixtures; m++)
                    times(expanded + (item * frames + first) * pitch, pitch, 1, count, width,
                          noisy_at(s, panels + m * noisy_rows(s)).coefficients, parts + m * CHUNK, 0);
                for (int64_t t = 0; t < count; t++) GAUSSIANS(g) {
                    Lanes top = AT(parts[t] + g), total = {0};
                    for (int64_t m = 1; m < mixtures; m++)
                        top = maxima(top, AT(parts[m * CHUNK + t] + g));
                    for (int64_t m = 0; m < mixtures; m++)
                        total += exponentials(AT(parts[m * CHUNK + t] + g) - top);
                    AT(scores + ((item * frames + first + t) * groups + group) * PANEL + g) =
                        top + logarithms(total);
                }
            }
        }
        free(work);
    }
    return failed;
}

/* Add `count` frames to each panel's `sums` of x, x^2 and one, by the posteriors of its Gaussians.
 * `shares` has CHUNK rows for each panel, and `scaled` room for CHUNK frames. */
static void add_frames(Space s, const float *frames, int64_t count, Row *noisy, int64_t panels,
                       Row *shares, float *scaled, Row *sums) {
    int64_t width = 2 * s.dim + 1, pitch = EIGHTS(width);
    Lanes tops[CHUNK], totals[CHUNK] = {0};
    for (int64_t t = 0; t < count; t++) tops[t] = ALL(-INFINITY);
    for (int64_t p = 0; p < panels; p++) {
        Row *own = shares + p * CHUNK;
        times(frames, pitch, 1, count, width, noisy_at(s, noisy + p * noisy_rows(s)).coefficients,
              own, 0);
        for (int64_t t = 0; t < count; t++) GAUSSIANS(g) tops[t] = maxima(tops[t], AT(own[t] + g));
    }
    for (int64_t t = 0; t < count; t++) tops[t] = greatest_lane(tops[t]);
    for (int64_t p = 0; p < panels; p++)
        for (int64_t t = 0; t < count; t++) GAUSSIANS(g) {
            float *share = shares[p * CHUNK + t] + g;
            Lanes below = AT(share) - tops[t]; /* Tiny shares would give slow, subnormal products. */
            totals[t] += AT(share) = choose(below > -30.0f, exponentials(below), ALL(0.0f));
        }
    /* Dividing each frame by its total is less work than dividing all its shares. */
    for (int64_t t = 0; t < count; t++) {
        float scale = 1 / sum_of_lanes(totals[t])[0];
        EACH(f, pitch) scaled[t * pitch + f] = frames[t * pitch + f] * scale;
    }
    for (int64_t p = 0; p < panels; p++)
        times(scaled, 1, pitch, width, count, shares + p * CHUNK, sums + p * pitch, 1);
}

/* Add one panel's terms to the rows of `moments`. With c the certainty and r the residual of each
 * static coefficient, those are
 *
 *     J^T diag(c) J, its upper half | diag(c) J | c | J^T r | r | scatter seen | scatter expected
 *     size^2                          size^2      size  size   size  dim          dim */
static void add_moments(Space s, Noisy noisy, const Row *sums, Row *work, Row *moments) {
    int64_t size = s.size, dim = s.dim;
    Row *matrix = work, *scatter = matrix + size * size, *certainty = scatter + dim;
    Row *residual = certainty + dim, *jacobian = noisy.jacobian;
    Row *weighted = moments + size * size, *certainties = weighted + size * size;
    Row *slope = certainties + size, *residuals = slope + size, *seen = residuals + size;
    for (int64_t d = 0; d < dim; d++) GAUSSIANS(g) {
        Lanes count = AT(sums[2 * dim] + g), first = AT(sums[d] + g), mean = AT(noisy.means[d] + g);
        Lanes precision = -2 * AT(noisy.coefficients[dim + d] + g), deviation = first - count * mean;
        Lanes squares = AT(sums[dim + d] + g) - mean * (first + deviation);
        AT(scatter[d] + g) = squares * precision * precision;
        AT(certainty[d] + g) = count * precision;
        if (d >= size) continue;
        AT(residuals[d] + g) += AT(residual[d] + g) = deviation * precision;
        AT(certainties[d] + g) += count * precision;
    }
    for (int64_t i = 0; i < size; i++)
        for (int64_t n = i * size; n < (i + 1) * size; n++) GAUSSIANS(g)
            AT(weighted[n] + g) += AT(matrix[n] + g) = AT(certainty[i] + g) * AT(jacobian[n] + g);
    for (int64_t a = 0; a < size; a++) {
        add_dot(slope[a], jacobian + a, size, residual, 1, size);
        for (int64_t b = a; b < size; b++)
            add_dot(moments[a * size + b], jacobian + a, size, matrix + b, size, size);
    }
    for (int64_t i = 0; i < size; i++) /* The matrix becomes I - J, squared entry by entry. */
        for (int64_t j = 0; j < size; j++) GAUSSIANS(g) {
            Lanes by_noise = (float)(i == j) - AT(jacobian[i * size + j] + g);
            AT(matrix[i * size + j] + g) = by_noise * by_noise;
        }
    for (int64_t block = 0; block < dim; block += size)
        for (int64_t j = 0; j < size; j++) {
            add_dot(seen[block + j], matrix + j, size, scatter + block, 1, size);
            add_dot(seen[dim + block + j], matrix + j, size, certainty + block, 1, size);
        }
}

/* As `vts_scores`, but the panels may come in any order. `moments` is zeros, with the rows of
 * `add_moments` for each item; the caller adds up each row. */
KERNEL(int, vts_moments, const float *expanded, const int64_t *lengths, const float *model,
       const float *environments, const float *dct, const float *jacobian, const float *exponent,
       int64_t batch, int64_t frames, int64_t panels, int64_t bands, int64_t size, int64_t dim,
       float *moments, int64_t threads) {
    Space s = {dct, jacobian, *exponent, bands, size, dim};
    int64_t width = 2 * dim + 1, pitch = EIGHTS(width), failed = 0;
    int64_t moment_rows = 2 * size * size + 3 * size + 2 * dim;
#pragma omp parallel num_threads(threads) reduction(| : failed) if (batch > 1)
    {
        int64_t rows = work_rows(s) + panels * (noisy_rows(s) + CHUNK + pitch) + CHUNK * pitch / PANEL;
        Row *work = aligned_alloc(sizeof(Row), rows * sizeof(Row));
        failed |= !work;
#pragma omp for schedule(dynamic)
        for (int64_t item = 0; item < batch; item++) {
            if (!work) continue;
            Row *noisy = work + work_rows(s), *shares = noisy + panels * noisy_rows(s);
            Row *sums = shares + panels * CHUNK, *scaled = sums + panels * pitch;
            memset(sums, 0, panels * pitch * sizeof(Row));
            for (int64_t p = 0; p < panels; p++)
                adapt(s, (const Row *)model + p * (bands + width),
                      environments + item * 2 * (bands + dim), work,
                      noisy_at(s, noisy + p * noisy_rows(s)));
            for (int64_t first = 0; first < lengths[item]; first += CHUNK)
                add_frames(s, expanded + (item * frames + first) * pitch,
                           lengths[item] - first < CHUNK ? lengths[item] - first : CHUNK, noisy,
                           panels, shares, (float *)scaled, sums);
            for (int64_t p = 0; p < panels; p++)
                add_moments(s, noisy_at(s, noisy + p * noisy_rows(s)), sums + p * pitch, work,
                            (Row *)moments + item * moment_rows);
        }
        free(work);
    }
    return failed;
}
