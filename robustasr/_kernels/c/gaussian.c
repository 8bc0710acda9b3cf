/* `gaussian_statistics` of hmm/mixtures.py, an utterance at a time in cache. */
#include <stdlib.h>

#include "vector.h"

typedef struct {
    const float *features;     /* (batch, frames, dim) */
    const int64_t *lengths;    /* (batch) */
    const int64_t *states;     /* (batch, positions) */
    const float *centre;       /* (dim) */
    const float *coefficients; /* (bank states, mixtures, width): of x, x^2 and one */
    const float *network;      /* (bands + 2, positions, batch): arcs by source, initial, final */
    const int64_t *offsets;    /* (bands) */
    const int64_t *path;       /* (batch, frames) positions, or null to search */
    float *scores;             /* out: (batch) */
    float *counts;             /* out: like network, zeroed */
    float *sums;               /* out: (parts, bank states, mixtures, width), zeroed */
    int64_t batch, frames, positions, bank_states, mixtures, width, bands, best, parts;
} Job;

/* One thread's scratch. A row over the positions has n places, a multiple of LANES. */
typedef struct {
    float *weights, *components, *emissions, *forward, *into, *used, *row, *posterior, *earlier;
    float *expanded; /* (frames, padded): x, x^2, one, then zeros up to a multiple of LANES */
    float *sums;     /* (bank states, mixtures, padded) */
    float *held;     /* one more than the state whose weights each position holds, or zero */
    int64_t n, padded;
} Work;

#define TILE 6 /* Frames scored at once, whose sums fit the registers of AVX2. */

/* Emission scores of each frame and position, and each component's share of them. */
INLINE void score(const Job *job, Work w, const int64_t *states, int64_t length) {
    int64_t n = w.n, width = job->width, mixtures = job->mixtures, columns = mixtures * n;
    for (int64_t s = 0; s < job->positions; s++) {
        if (w.held[s] == states[s] + 1) continue;
        w.held[s] = states[s] + 1;
        for (int64_t m = 0; m < mixtures; m++) {
            const float *source = job->coefficients + (states[s] * mixtures + m) * width;
            float *target = w.weights + (m * n + s - s % LANES) * width + s % LANES;
            for (int64_t f = 0; f < width; f++) target[f * LANES] = source[f];
        }
    }
    float *out = mixtures > 1 ? w.components : w.emissions;
    for (int64_t c = 0; c < columns; c += LANES)
        for (int64_t t = 0; t < length; t += TILE) {
            Lanes sum[TILE] = {0};
            const float *rows[TILE];
            const Lanes *weights = (const Lanes *)(w.weights + c * width);
            for (int k = 0; k < TILE; k++) rows[k] = w.expanded + (t + k) * w.padded;
            for (int64_t f = 0; f < width; f++)
                for (int k = 0; k < TILE; k++) sum[k] += rows[k][f] * weights[f];
            for (int k = 0; k < TILE; k++) *(Lanes *)(out + (t + k) * columns + c) = sum[k];
        }
    for (int64_t t = 0; mixtures > 1 && t < length; t++) {
        float *parts = w.components + t * columns, *top = w.emissions + t * n, *total = w.earlier;
        EACH(s, n) top[s] = -INFINITY, total[s] = 0.0f;
        for (int64_t m = 0; m < columns; m += n) {
            EACH(s, n) top[s] = larger(top[s], parts[m + s]);
        }
        for (int64_t m = 0; m < columns; m += n) {
            EACH(s, n) total[s] += parts[m + s] = exponential(parts[m + s] - top[s]);
        }
        EACH(s, n) top[s] += logarithm(total[s]), total[s] = 1 / total[s];
        for (int64_t m = 0; m < columns; m += n) {
            EACH(s, n) parts[m + s] *= total[s];
        }
    }
}

/* Leaves in `emissions` each frame's forward scores less their peak, and in `forward` the scores
 * of arriving at it. Returns the sum of the peaks. */
INLINE double forward(const Job *job, Work w, int64_t length) {
    int64_t n = w.n;
    double taken = 0;
    for (int64_t t = 0; t < length; t++) {
        float *scores = w.emissions + t * n, *arrival = w.forward + t * n;
        if (t) banded_step(scores - n, arrival, w.into, job->offsets, job->bands, n, 1, job->best);
        EACH(s, n) scores[s] += arrival[s];
        if (t % 4 == 3 || t == length - 1) {
            float top = peak(scores, n);
            EACH(s, n) scores[s] -= top;
            taken += top;
        }
    }
    return taken;
}

/* Hands each state's posterior back along the arcs that led to it, and counts their use. */
INLINE void step_back(const Job *job, Work w, int64_t t) {
    int64_t n = w.n;
    const float *before = w.emissions + (t - 1) * n, *arrival = w.forward + t * n;
    float *flow = w.row, *left = w.posterior;
    EACH(s, n) w.earlier[s] = 0.0f;
    for (int64_t k = 0; k < job->bands; k++) {
        const float *source = before - job->offsets[k], *arc = w.into + k * n;
        if (job->best) { /* The first arc that attains the maximum takes it all. */
            EACH(s, n) left[s] -= flow[s] = source[s] + arc[s] == arrival[s] ? left[s] : 0.0f;
        } else {
            EACH(s, n) flow[s] = left[s] * exponential(source[s] + arc[s] - arrival[s]);
        }
        EACH(s, n) w.used[k * n + s] += flow[s], w.earlier[s] += flow[s + job->offsets[k]];
    }
    EACH(s, n) left[s] = w.earlier[s] > 1e-10f ? w.earlier[s] : 0.0f;
}

INLINE void add_frame(const Job *job, Work w, const int64_t *states, int64_t t) {
    int64_t mixtures = job->mixtures;
    const float *x = w.expanded + t * w.padded;
    for (int64_t first = 0; first < w.n; first += LANES) {
        /* Few positions hold any posterior; a mask of them saves a branch for each. */
        int32_t held = 0;
#pragma omp simd reduction(| : held)
        for (int32_t lane = 0; lane < LANES; lane++)
            held |= (w.posterior[first + lane] > 1e-6f) << lane;
        for (; held && first + __builtin_ctz(held) < job->positions; held &= held - 1) {
            int64_t s = first + __builtin_ctz(held);
            for (int64_t m = 0; m < mixtures; m++) {
                float share = mixtures > 1 ? w.components[(t * mixtures + m) * w.n + s] : 1.0f;
                float weight = share * w.posterior[s];
                float *sum = w.sums + (states[s] * mixtures + m) * w.padded;
                for (int64_t f = 0; f < w.padded && weight > 1e-6f; f += LANES)
                    *(Lanes *)(sum + f) += weight * *(const Lanes *)(x + f);
            }
        }
    }
}

INLINE void expand(const Job *job, Work w, int64_t item) {
    int64_t dim = job->width / 2;
    for (int64_t t = 0; t < job->lengths[item]; t++) {
        const float *frame = job->features + (item * job->frames + t) * dim;
        float *x = w.expanded + t * w.padded;
        for (int64_t f = 0; f < dim; f += dim < LANES ? 1 : LANES) {
            if (dim < LANES) {
                x[f] = frame[f] - job->centre[f], x[dim + f] = x[f] * x[f];
                continue;
            }
            int64_t at = f + LANES > dim ? dim - LANES : f; /* The last vector overlaps. */
            Lanes centred = *(const Lanes *)(frame + at) - *(const Lanes *)(job->centre + at);
            *(Lanes *)(x + at) = centred, *(Lanes *)(x + dim + at) = centred * centred;
        }
        x[2 * dim] = 1.0f;
    }
}

INLINE void any_utterance(const Job *job, Work w, int64_t item) {
    int64_t n = w.n, positions = job->positions, bands = job->bands, length = job->lengths[item];
    const int64_t *states = job->states + item * positions;
#define AT(row, s) (((row) * positions + (s)) * job->batch + item)
    expand(job, w, item);
    if (job->path) {
        for (int64_t t = 0; t < length; t++) {
            int64_t position = job->path[item * job->frames + t];
            float *sum = w.sums + states[position] * job->mixtures * w.padded;
            EACH(f, w.padded) sum[f] += w.expanded[t * w.padded + f];
        }
        return;
    }
    job->scores[item] = -INFINITY;
    if (!length) return;
    for (int64_t s = 0; s < n; s++) {
        w.forward[s] = s < positions ? job->network[AT(bands, s)] : -INFINITY;
        for (int64_t k = 0; k < bands; k++) {
            int64_t source = s - job->offsets[k], inside = source >= 0 && source < positions;
            w.into[k * n + s] = inside && s < positions ? job->network[AT(k, source)] : -INFINITY;
            w.used[k * n + s] = 0.0f;
        }
    }
    score(job, w, states, length);
    double taken = forward(job, w, length);

    float *ending = w.posterior, top = -INFINITY, total = 0;
    for (int64_t s = 0; s < n; s++) {
        float final = s < positions ? job->network[AT(bands + 1, s)] : -INFINITY;
        top = larger(ending[s] = w.emissions[(length - 1) * n + s] + final, top);
    }
    if (top == -INFINITY) return;
    for (int64_t s = 0; s < n; s++)
        total += ending[s] = job->best ? ending[s] == top && !total : exponential(ending[s] - top);
    job->scores[item] = taken + top + logarithm(total);
    for (int64_t s = 0; s < positions; s++) job->counts[AT(bands + 1, s)] = ending[s] /= total;

    for (int64_t t = length - 1; t >= 0; t--) {
        add_frame(job, w, states, t);
        if (t) step_back(job, w, t);
    }
    for (int64_t s = 0; s < positions; s++) {
        job->counts[AT(bands, s)] = w.posterior[s];
        for (int64_t k = 0; k < bands; k++) {
            int64_t target = s + job->offsets[k];
            if (target >= 0 && target < n) job->counts[AT(k, s)] = w.used[k * n + target];
        }
    }
}

/* Most words fit sixteen places, and told so, the compiler drops the loops over the positions. */
static void utterance(const Job *job, Work w, int64_t item) {
    if (w.n == 16) {
        w.n = 16;
        any_utterance(job, w, item);
    } else {
        any_utterance(job, w, item);
    }
}

static int64_t whole_lanes(int64_t size) { return (size + LANES - 1) / LANES * LANES; }

static int accumulate(const Job *job) {
    int64_t n = (job->positions + 15) / 16 * 16, padded = whole_lanes(job->width), failed = 0;
    int64_t rows = job->frames + TILE, gaussians = job->bank_states * job->mixtures;
#pragma omp parallel for num_threads(job->parts) reduction(| : failed)
    for (int64_t thread = 0; thread < job->parts; thread++) {
        Work w = {.n = n, .padded = padded};
        struct { float **start; int64_t size; } arrays[] = {
            {&w.weights, job->mixtures * job->width * n}, {&w.components, job->mixtures * rows * n},
            {&w.emissions, rows * n}, {&w.forward, rows * n}, {&w.into, job->bands * n},
            {&w.used, job->bands * n}, {&w.row, n}, {&w.posterior, n}, {&w.earlier, n},
            {&w.expanded, rows * padded}, {&w.sums, gaussians * padded}, {&w.held, n}};
        /* A row of zeros lies around each array, for reads that an offset takes past its ends. */
        int64_t total = n + LANES, count = sizeof arrays / sizeof *arrays;
        for (int k = 0; k < count; k++) total += arrays[k].size + n;
        float *memory = calloc(total, sizeof(float));
        failed |= !memory;
        if (!memory) continue;
        float *next = memory + (-(uintptr_t)memory / sizeof(float)) % LANES + n;
        for (int k = 0; k < count; k++) *arrays[k].start = next, next += arrays[k].size + n;
        for (int64_t item = thread; item < job->batch; item += job->parts) utterance(job, w, item);
        for (int64_t g = 0; g < gaussians; g++)
            memcpy(job->sums + (thread * gaussians + g) * job->width, w.sums + g * padded,
                   job->width * sizeof(float));
        free(memory);
    }
    return failed;
}

/* The parameters are the fields of a Job. Returns nonzero if memory ran out. */
KERNEL(int, accumulate_gaussians, const float *features, const int64_t *lengths,
       const int64_t *states, const float *centre, const float *coefficients, const float *network,
       const int64_t *offsets, const int64_t *path, float *scores, float *counts, float *sums,
       int64_t batch, int64_t frames, int64_t positions, int64_t bank_states, int64_t mixtures,
       int64_t width, int64_t bands, int64_t best, int64_t parts) {
    return accumulate(&(Job){features, lengths, states, centre, coefficients, network, offsets,
                             path, scores, counts, sums, batch, frames, positions, bank_states,
                             mixtures, width, bands, best, parts});
}

/* (rows, mixtures, frames) log densities to the (rows, frames) logs of their sums. */
KERNEL(void, mixture_sums, const float *components, int64_t rows, int64_t mixtures, int64_t frames,
       float *sums, int64_t threads) {
#pragma omp parallel for num_threads(threads) if (rows * mixtures * frames > 65536)
    for (int64_t row = 0; row < rows; row++) {
        for (int64_t first = 0; first < frames; first += 256) {
            const float *own = components + row * mixtures * frames + first;
            int64_t count = frames - first < 256 ? frames - first : 256;
            float top[256], total[256], *out = sums + row * frames + first;
            EACH(t, count) top[t] = own[t], total[t] = 0;
            for (int64_t m = 1; m < mixtures; m++) {
                EACH(t, count) top[t] = larger(own[m * frames + t], top[t]);
            }
            for (int64_t m = 0; m < mixtures; m++) {
                EACH(t, count) {
                    float score = own[m * frames + t]; /* A NaN must reach the result. */
                    total[t] += score != score ? score : exponential(score - top[t]);
                }
            }
            EACH(t, count) out[t] = top[t] + (total[t] >= 1 ? logarithm(total[t]) : total[t]);
        }
    }
}
