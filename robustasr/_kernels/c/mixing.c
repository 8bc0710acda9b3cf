/* The passes of hmm/passes.py for a batch that shares one mixing model.
 *
 * Results have the batch first in memory, (batch, frames, states), and emissions lie as their
 * strides say. `padded` is the number of states rounded up to whole panels, and a matrix comes as
 * (padded / PANEL, states, PANEL). A kernel that returns non-zero has met a NaN or an infinity
 * that its arithmetic would hide. */
#include "vector.h"

#define PANEL 16
#define ROWS (LANES / 2) /* With these the sums of a panel fill eight registers. */
#define CHUNK 64         /* Frames whose counts are summed in one product. */
#define PITCH (padded + PANEL) /* Of the rows of scratch; a power of two would crowd the cache. */
#define WIDTH ((states + LANES - 1) & -LANES)
#define ITEMS(r, b) for (int64_t r = 0, b = first; r < rows; r++, b++)
#define SHARE(i, n, step) \
    for (int64_t i = (n) * part / parts, end = (n) * (part + 1) / parts; i < end; i += step)

/* out[r] = the sum over i of left[r * across + i * along] * right[i * pitch], for one panel. */
INLINE void product(const float *left, int64_t across, int64_t along, const float *right,
                    int64_t pitch, int64_t depth, float *out, int64_t out_pitch, int adding) {
    Lanes sums[ROWS][PANEL / LANES] = {0};
    for (int64_t i = 0; i < depth; i++)
        for (int r = 0; r < ROWS; r++)
            for (int k = 0; k < PANEL / LANES; k++)
                sums[r][k] += left[r * across + i * along] * ((const Lanes *)(right + i * pitch))[k];
    for (int r = 0; r < ROWS; r++)
        for (int k = 0; k < PANEL / LANES; k++) {
            Lanes *to = (Lanes *)(out + r * out_pitch) + k;
            if (adding) sums[r][k] += *to;
            *to = sums[r][k];
        }
}

/* Carry ROWS rows of probabilities along the arcs. */
INLINE void spread(const float *mass, const float *arcs, int64_t states, int64_t padded, float *out) {
    for (int64_t j = 0; j < padded; j += PANEL)
        product(mass, PITCH, 1, arcs + j * states, PANEL, states, out + j, PITCH, 0);
}

INLINE void add(float *to, const float *scores, const float *more, int64_t stride, int64_t states) {
    int64_t s = 0;
    for (; stride == 1 && s + LANES <= states; s += LANES)
        *(Lanes *)(to + s) = *(const Lanes *)(scores + s) + *(const Lanes *)(more + s);
    for (; s < states; s++) to[s] = scores[s] + more[s * stride];
}

/* The greatest score, or zero if all are -inf. */
INLINE float greatest(const float *scores, int64_t padded, int *unsound) {
    float most[PANEL], above[PANEL] = {0};
    EACH(k, PANEL) most[k] = -INFINITY;
    for (int64_t s = 0; s < padded; s += PANEL) {
        EACH(k, PANEL) most[k] = larger(scores[s + k], most[k]);
        EACH(k, PANEL) above[k] += larger(0.0f, scores[s + k]); /* This order keeps a NaN. */
    }
    EACH(k, PANEL) most[k] = above[k] < INFINITY ? most[k] : INFINITY;
    EACH(k, 8) most[k] = larger(most[k], most[k + 8]);
    EACH(k, 4) most[k] = larger(most[k], most[k + 4]);
    float top = larger(larger(most[0], most[1]), larger(most[2], most[3]));
    *unsound |= top == INFINITY;
    return top == -INFINITY ? 0.0f : top;
}

/* The exponentials of some rows of scores, each less its greatest, which goes to `tops`.
 * Every step takes all the rows before the next, since one row's steps wait for each other. */
INLINE int to_mass(const float *scores, int64_t rows, int64_t states, int64_t padded, float *tops,
                   float *mass) {
    int unsound = 0;
    for (int64_t r = 0; r < rows; r++) tops[r] = greatest(scores + r * PITCH, padded, &unsound);
    for (int64_t r = 0; r < rows; r++) {
        EACH(s, WIDTH) mass[r * PITCH + s] = exponential(scores[r * PITCH + s] - tops[r]);
    }
    return unsound;
}

INLINE void to_scores(const float *mass, int64_t rows, int64_t states, int64_t padded,
                      float *scores) {
    for (int64_t r = 0; r < rows; r++) {
        EACH(s, WIDTH) scores[r * PITCH + s] = logarithm(mass[r * PITCH + s]);
    }
}

INLINE void forbid(float *scores, int64_t count) { EACH(s, count) scores[s] = -INFINITY; }

/* `scratch` is zeros, (parts, 24, PITCH). `taken` is what each item's scores have lost in all. */
KERNEL(int64_t, mixing_forward, const float *emissions, int64_t frame_stride, int64_t state_stride,
       int64_t item_stride, const float *arcs, const float *initial, const int64_t *lengths,
       int64_t frames, int64_t states, int64_t padded, int64_t batch, float *scratch,
       float *forward, double *taken, int64_t parts) {
    int unsound = 0;
#pragma omp parallel for num_threads(parts) reduction(| : unsound)
    for (int64_t part = 0; part < parts; part++) {
        float *now = scratch + part * 24 * PITCH, *mass = now + 8 * PITCH;
        float *reached = mass + 8 * PITCH, tops[ROWS];
        forbid(now, 8 * PITCH);
        SHARE(first, batch, ROWS) {
            int64_t rows = end - first < ROWS ? end - first : ROWS;
            double lost[ROWS] = {0};
            ITEMS(r, b) memcpy(now + r * PITCH, initial + b * states, states * sizeof(float));
            for (int64_t t = 0; t < frames; t++) {
                const float *frame = emissions + t * frame_stride;
                ITEMS(r, b) {
                    float *row = now + r * PITCH;
                    add(row, row, frame + b * item_stride, state_stride, states);
                }
                unsound |= to_mass(now, rows, states, padded, tops, mass);
                ITEMS(r, b) {
                    float *kept = forward + (b * frames + t) * states;
                    EACH(s, states) kept[s] = now[r * PITCH + s] - tops[r];
                    lost[r] += tops[r];
                    if (t == lengths[b] - 1) taken[b] = lost[r];
                }
                spread(mass, arcs, states, padded, reached);
                to_scores(reached, rows, states, padded, now);
            }
        }
    }
    return unsound;
}

/* `arcs` is reversed, `scratch` is zeros, (parts, 32, PITCH), and a hopeless item has no length. */
KERNEL(int64_t, mixing_backward, const float *emissions, int64_t frame_stride, int64_t state_stride,
       int64_t item_stride, const float *arcs, const float *final, const float *forward,
       const int64_t *lengths, int64_t frames, int64_t states, int64_t padded, int64_t batch,
       float *scratch, float *posteriors, int64_t parts) {
    int unsound = 0;
#pragma omp parallel for num_threads(parts) reduction(| : unsound)
    for (int64_t part = 0; part < parts; part++) {
        float *now = scratch + part * 32 * PITCH, *both = now + 8 * PITCH, *mass = both + 8 * PITCH;
        float *reached = mass + 8 * PITCH, tops[ROWS];
        forbid(now, 16 * PITCH);
        SHARE(first, batch, ROWS) {
            int64_t rows = end - first < ROWS ? end - first : ROWS;
            for (int64_t t = frames - 1; t >= 0; t--) {
                const float *frame = emissions + t * frame_stride;
                ITEMS(r, b) {
                    float *row = now + r * PITCH;
                    const float *before = forward + (b * frames + t) * states;
                    const float *emission = frame + b * item_stride;
                    /* A CPU foresees a backward walk poorly. */
                    for (int64_t s = 0; t >= 2 && s < states; s += PANEL) {
                        __builtin_prefetch(before - 2 * states + s);
                        __builtin_prefetch(emission - 2 * frame_stride + s * state_stride);
                        __builtin_prefetch(posteriors + (b * frames + t - 2) * states + s, 1);
                    }
                    if (t == lengths[b] - 1) memcpy(row, final + b * states, states * sizeof(float));
                    add(both + r * PITCH, row, before, 1, states);
                    add(row, row, emission, state_stride, states);
                }
                unsound |= to_mass(both, rows, states, padded, tops, mass);
                ITEMS(r, b) {
                    float *row = mass + r * PITCH, *kept = posteriors + (b * frames + t) * states;
                    float total = 0;
                    Lanes sums = {0};
                    for (int64_t s = 0; s < states; s += LANES) sums += *(Lanes *)(row + s);
                    for (int k = 0; k < LANES; k++) total += sums[k];
                    float scale = t < lengths[b] ? 1 / total : 0.0f;
                    EACH(s, states) kept[s] = row[s] * scale;
                }
                unsound |= to_mass(now, rows, states, padded, tops, mass);
                spread(mass, arcs, states, padded, reached);
                to_scores(reached, rows, states, padded, now);
            }
        }
    }
    return unsound;
}

/* The expected use of each arc over its probability, as (parts, padded, padded) `sums`. Both
 * inputs have `item_stride` and whole frames. `scratch` is zeros, (parts, 2 * CHUNK, PITCH). */
KERNEL(int64_t, mixing_counts, const float *before, const float *arrivals, int64_t item_stride,
       const float *arcs, int64_t frames, int64_t states, int64_t padded, int64_t batch,
       float *scratch, float *sums, int64_t parts) {
    int unsound = 0;
#pragma omp parallel for num_threads(parts) reduction(| : unsound)
    for (int64_t part = 0; part < parts; part++) {
        float *masses = scratch + part * 2 * CHUNK * PITCH, *ratios = masses + CHUNK * PITCH;
        SHARE(first, batch * frames, CHUNK) {
            int64_t count = end - first < CHUNK ? end - first : CHUNK, places[CHUNK];
            for (int64_t n = 0; n < count; n++) {
                places[n] = (first + n) / frames * item_stride + (first + n) % frames * states;
                forbid(ratios + n * PITCH + padded - PANEL, PANEL);
                memcpy(ratios + n * PITCH, before + places[n], states * sizeof(float));
                for (int64_t s = 0; s < states; s += PANEL)
                    __builtin_prefetch(arrivals + places[n] + s);
            }
            float tops[CHUNK];
            unsound |= to_mass(ratios, count, states, padded, tops, masses);
            for (int64_t j = 0; j < padded; j += PANEL)
                for (int64_t n = 0; n < count; n += ROWS)
                    product(masses + n * PITCH, PITCH, 1, arcs + j * states, PANEL, states,
                            ratios + n * PITCH + j, PITCH, 0);
            for (int64_t n = 0; n < count; n++) {
                float *ratio = ratios + n * PITCH;
                EACH(s, states) ratio[s] = arrivals[places[n] + s] / larger(ratio[s], 1e-30f);
            }
            for (int64_t j = 0; j < padded; j += PANEL)
                for (int64_t i = 0; i < states; i += ROWS)
                    product(masses + i, 1, PITCH, ratios + j, PITCH, count,
                            sums + (part * padded + i) * padded + j, padded, 1);
        }
    }
    return unsound;
}

/* The first state with the greatest sum of two scores. */
INLINE int64_t best_state(const float *scores, const float *more, int64_t states, float *top) {
    float most = -INFINITY;
    int32_t best = states - 1, count = states;
#pragma omp simd reduction(max : most)
    for (int32_t s = 0; s < count; s++) most = larger(scores[s] + more[s], most);
#pragma omp simd reduction(min : best)
    for (int32_t s = 0; s < count; s++) {
        int32_t found = scores[s] + more[s] == most ? s : count;
        best = found < best ? found : best;
    }
    *top = most;
    return best;
}

/* Here `arcs` holds log scores, and into[j * states + i] is that from i to j. `scratch` is
 * (parts, frames, padded). `scores` starts as -inf, and `path`, (frames, batch), as -1. */
KERNEL(int64_t, mixing_viterbi, const float *emissions, int64_t frame_stride, int64_t state_stride,
       int64_t item_stride, const float *arcs, const float *into, const float *initial,
       const float *final, const int64_t *lengths, int64_t frames, int64_t states, int64_t padded,
       int64_t batch, float *scratch, float *scores, int64_t *path, int64_t parts) {
    int unsound = 0;
#pragma omp parallel for num_threads(parts) reduction(| : unsound)
    for (int64_t part = 0; part < parts; part++) {
        float *table = scratch + part * frames * padded, top;
        SHARE(b, batch, 1) {
            double lost = 0;
            int64_t last = lengths[b] - 1;
            forbid(table, padded);
            for (int64_t t = 0; t <= last; t++) {
                float *now = table + t * padded;
                const float *emission = emissions + t * frame_stride + b * item_stride;
                add(now, t ? now : initial + b * states, emission, state_stride, states);
                top = greatest(now, padded, &unsound);
                if (t == last) break;
                lost += top;
                for (int64_t j = 0; j < padded; j += PANEL) {
                    float even[PANEL], odd[PANEL];
                    const float *tail = arcs + j * states + (states - 1) * PANEL;
                    EACH(k, PANEL) even[k] = odd[k] = now[states - 1] + tail[k];
                    for (int64_t i = 0; i + 1 < states; i += 2) {
                        const float *arc = arcs + j * states + i * PANEL;
                        EACH(k, PANEL) even[k] = larger(now[i] + arc[k], even[k]);
                        EACH(k, PANEL) odd[k] = larger(now[i + 1] + arc[PANEL + k], odd[k]);
                    }
                    EACH(k, PANEL) now[padded + j + k] = larger(even[k], odd[k]) - top;
                }
            }
            if (last < 0) continue;
            int64_t state = best_state(table + last * padded, final + b * states, states, &top);
            scores[b] = lost + top;
            for (int64_t t = last; path && scores[b] > -INFINITY && t >= 0; t--) {
                path[t * batch + b] = state;
                if (t) state = best_state(table + (t - 1) * padded, into + state * states, states, &top);
            }
        }
    }
    return unsound;
}
