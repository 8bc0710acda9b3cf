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

/* The exponentials of scores less their greatest, which is returned. */
INLINE float to_mass(const float *scores, float *mass, int64_t padded, int *unsound) {
    float top = greatest(scores, padded, unsound);
    EACH(s, padded) mass[s] = exponential(scores[s] - top);
    return top;
}

INLINE void forbid(float *scores, int64_t count) { EACH(s, count) scores[s] = -INFINITY; }

/* `scratch` is zeros, (parts, 16, PITCH). `taken` is what each item's scores have lost in all. */
KERNEL(int64_t, mixing_forward, const float *emissions, int64_t frame_stride, int64_t state_stride,
       int64_t item_stride, const float *arcs, const float *initial, const int64_t *lengths,
       int64_t frames, int64_t states, int64_t padded, int64_t batch, float *scratch,
       float *forward, double *taken, int64_t parts) {
    int unsound = 0;
#pragma omp parallel for num_threads(parts) reduction(| : unsound)
    for (int64_t part = 0; part < parts; part++) {
        float *rows = scratch + part * 16 * PITCH, *mass = rows + 8 * PITCH;
        SHARE(first, batch, ROWS) {
            double lost[ROWS] = {0};
            for (int64_t t = 0; t < frames; t++) {
                for (int64_t r = 0, b = first; r < ROWS && b < end; r++, b++) {
                    float *now = rows + r * PITCH, *kept = forward + (b * frames + t) * states;
                    EACH(s, padded) now[s] = logarithm(now[s]);
                    const float *emission = emissions + t * frame_stride + b * item_stride;
                    add(now, t ? now : initial + b * states, emission, state_stride, states);
                    float top = to_mass(now, mass + r * PITCH, padded, &unsound);
                    EACH(s, states) kept[s] = now[s] - top;
                    lost[r] += top;
                    if (t == lengths[b] - 1) taken[b] = lost[r];
                }
                spread(mass, arcs, states, padded, rows);
            }
        }
    }
    return unsound;
}

/* `arcs` is reversed, `scratch` is zeros, (parts, 17, PITCH), and a hopeless item has no length. */
KERNEL(int64_t, mixing_backward, const float *emissions, int64_t frame_stride, int64_t state_stride,
       int64_t item_stride, const float *arcs, const float *final, const float *forward,
       const int64_t *lengths, int64_t frames, int64_t states, int64_t padded, int64_t batch,
       float *scratch, float *posteriors, int64_t parts) {
    int unsound = 0;
#pragma omp parallel for num_threads(parts) reduction(| : unsound)
    for (int64_t part = 0; part < parts; part++) {
        float *rows = scratch + part * 17 * PITCH, *masses = rows + 8 * PITCH;
        float *both = masses + 8 * PITCH;
        forbid(both, padded);
        SHARE(first, batch, ROWS) {
            for (int64_t t = frames - 1; t >= 0; t--) {
                for (int64_t r = 0, b = first; r < ROWS && b < end; r++, b++) {
                    float *now = rows + r * PITCH, *mass = masses + r * PITCH, total = 0;
                    int64_t place = (b * frames + t) * states;
                    if (t >= lengths[b]) {
                        memset(posteriors + place, 0, states * sizeof(float));
                        continue;
                    }
                    EACH(s, padded) now[s] = logarithm(now[s]);
                    if (t == lengths[b] - 1) memcpy(now, final + b * states, states * sizeof(float));
                    add(both, now, forward + place, 1, states);
                    to_mass(both, mass, padded, &unsound);
                    Lanes sums = {0};
                    for (int64_t s = 0; s < padded; s += LANES) sums += *(Lanes *)(mass + s);
                    for (int k = 0; k < LANES; k++) total += sums[k];
                    EACH(s, states) posteriors[place + s] = mass[s] * (1 / total);
                    const float *emission = emissions + t * frame_stride + b * item_stride;
                    add(now, now, emission, state_stride, states);
                    to_mass(now, mass, padded, &unsound);
                }
                spread(masses, arcs, states, padded, rows);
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
                float *mass = masses + n * PITCH;
                places[n] = (first + n) / frames * item_stride + (first + n) % frames * states;
                memset(mass, 0, states * sizeof(float));
                forbid(mass + states, padded - states);
                add(mass, mass, before + places[n], 1, states);
                to_mass(mass, mass, padded, &unsound);
            }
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
