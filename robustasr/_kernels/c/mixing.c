/* The passes of hmm/passes.py for a batch that shares one mixing model.
 *
 * Results have the batch first in memory, (batch, frames, states), and the frames of emissions lie
 * as their strides say. `padded` is the number of states rounded up to whole panels, and a matrix
 * comes as (padded / PANEL, states, PANEL). A kernel that returns non-zero has met a NaN or an
 * infinity that its arithmetic would hide. */
#include "products.h"

#define CHUNK 64 /* Frames whose counts are summed in one product. */
#define PITCH (padded + PANEL) /* Of the rows of scratch; a power of two would crowd the cache. */
#define VECTORS(s) for (int64_t s = 0; s < states; s += LANES)
#define ITEMS(r, b) for (int64_t r = 0, b = first; r < rows; r++, b++)
#define SHARE(i, n, step) \
    for (int64_t i = (n) * part / parts, end = (n) * (part + 1) / parts; i < end; i += step)

/* Carry ROWS rows of probabilities along the arcs. */
static void spread(const float *mass, const float *arcs, int64_t states, int64_t padded,
                   float *out) {
    product(mass, PITCH, 1, (Panels){arcs, PANEL, PANEL * states}, states, states, out, PITCH, 0);
}

/* The sum of two rows of scores goes to a row of scratch; with `logs`, the first is of
 * probabilities and is itself in scratch. Returns the greatest in every lane, or zero if all are
 * -inf. `above` gathers what lies above zero, and so shows a NaN or an infinity. */
INLINE Lanes add(float *to, const float *first, int logs, const float *second, int64_t states,
                 Lanes *above) {
    Lanes most = ALL(-INFINITY);
    VECTORS(s) {
        Lanes x = load_some(first + s, logs ? LANES : states - s, 0.0f);
        if (logs) x = logarithms(x);
        AT(to + s) = x += load_some(second + s, states - s, -INFINITY);
        most = maxima(x, most), *above += maxima(ALL(0.0f), x) * 0.0f;
    }
    most = greatest_lane(most);
    return choose(most > -INFINITY, most, ALL(0.0f));
}

INLINE int is_unsound(Lanes above) { return sum_of_lanes(above)[0] != 0; }

/* What the passes over some items share. `rows` of scratch are (3, 8, PITCH). */
typedef struct {
    const int64_t *lengths;
    float *rows, *forward, *posteriors;
    int64_t frames, states, padded;
} Pass;

/* Fills in the forward scores, and adds to `lost` what has been taken off them. If there are
 * posteriors to find, their place gets the probability that reached each state from before. */
INLINE void forward_rows(Pass p, int64_t first, int64_t rows, int64_t longest,
                         const float *emissions, int64_t frame_stride, int64_t item_stride,
                         const float *arcs, const float *initial, double *lost, Lanes *above) {
    int64_t states = p.states, padded = p.padded;
    float *now = p.rows, *reached = now + 8 * PITCH;
    for (int64_t t = 0; t < longest; t++) {
        Lanes tops[ROWS];
        ITEMS(r, b) {
            const float *emission = emissions + t * frame_stride + b * item_stride;
            tops[r] = t ? add(now + r * PITCH, reached + r * PITCH, 1, emission, states, above)
                        : add(now + r * PITCH, initial + b * states, 0, emission, states, above);
            lost[r] += t < p.lengths[b] ? tops[r][0] : 0;
        }
        ITEMS(r, b) VECTORS(s) {
            int64_t place = (b * p.frames + t) * states + s;
            Lanes scores = AT(now + r * PITCH + s) - tops[r];
            store_some(p.forward + place, states - s, scores);
            if (p.posteriors)
                store_some(p.posteriors + place, states - s, AT(reached + r * PITCH + s));
            AT(now + r * PITCH + s) = exponentials(scores);
        }
        spread(now, arcs, states, padded, reached);
    }
}

/* Each state hands its posterior back along the arcs, in proportion to what came along them. That
 * takes no emission and no logarithm. `endings` are the shares of the last frame, as rows. */
INLINE void backward_rows(Pass p, int64_t first, int64_t rows, int64_t longest, const float *arcs,
                          const float *endings) {
    int64_t states = p.states, padded = p.padded;
    float *ratios = p.rows, *back = ratios + 8 * PITCH;
    memset(back, 0, 8 * PITCH * sizeof(float));
    for (int64_t t = longest - 1; t >= 0; t--) {
        Lanes scales[ROWS];
        ITEMS(r, b) {
            const float *scores = p.forward + (b * p.frames + t) * states;
            Lanes total = {0};
            VECTORS(s) {
                if (t >= 2) { /* A CPU foresees a backward walk poorly. */
                    __builtin_prefetch(scores - 2 * states + s);
                    __builtin_prefetch(p.posteriors + (scores - p.forward) - 2 * states + s, 1);
                }
                Lanes mass = exponentials(load_some(scores + s, states - s, -INFINITY));
                Lanes shares = mass * AT(back + r * PITCH + s);
                if (t == p.lengths[b] - 1) shares = AT(endings + r * PITCH + s);
                total += AT(ratios + r * PITCH + s) = choose(shares > 1e-20f, shares, ALL(0.0f));
            }
            scales[r] = 1 / maxima(sum_of_lanes(total), ALL(1e-30f));
        }
        ITEMS(r, b) VECTORS(s) {
            float *kept = p.posteriors + (b * p.frames + t) * states + s;
            Lanes shares = AT(ratios + r * PITCH + s) * scales[r];
            AT(ratios + r * PITCH + s) =
                shares / maxima(load_some(kept, states - s, 1.0f), ALL(1e-30f));
            store_some(kept, states - s, shares);
        }
        spread(ratios, arcs, states, padded, back);
    }
}

/* `scratch` is zeros, (parts, 24, PITCH). `reversed` arcs are needed only for the `posteriors`. */
KERNEL(int64_t, mixing_pass, const float *emissions, int64_t frame_stride, int64_t item_stride,
       const float *arcs, const float *reversed, const float *initial, const float *final,
       const int64_t *lengths, int64_t frames, int64_t states, int64_t padded, int64_t batch,
       float *scratch, float *scores, float *forward, float *posteriors, int64_t parts) {
    int unsound = 0;
#pragma omp parallel for num_threads(parts) reduction(| : unsound)
    for (int64_t part = 0; part < parts; part++) {
        Pass p = {lengths, scratch + part * 24 * PITCH, forward, posteriors, frames, states,
                  padded};
        float *endings = p.rows + 16 * PITCH;
        Lanes above = {0};
        SHARE(first, batch, ROWS) {
            int64_t rows = end - first < ROWS ? end - first : ROWS, longest = 0;
            double lost[ROWS] = {0};
            ITEMS(r, b) longest = lengths[b] > longest ? lengths[b] : longest;
            forward_rows(p, first, rows, longest, emissions, frame_stride, item_stride, arcs,
                         initial, lost, &above);
            ITEMS(r, b) {
                int64_t rest = (b * frames + longest) * states, size = (frames - longest) * states;
                memset(forward + rest, 0, size * sizeof(float));
                if (posteriors) memset(posteriors + rest, 0, size * sizeof(float));
                scores[b] = -INFINITY;
                if (!lengths[b]) continue;
                float *row = endings + r * PITCH;
                float *last = forward + (b * frames + lengths[b] - 1) * states;
                Lanes top = add(row, last, 0, final + b * states, states, &above), total = {0};
                VECTORS(s) total += AT(row + s) = exponentials(AT(row + s) - top);
                scores[b] = lost[r] + top[0] + logf(sum_of_lanes(total)[0]);
            }
            if (posteriors) backward_rows(p, first, rows, longest, reversed, endings);
        }
        unsound |= is_unsound(above);
    }
    return unsound;
}

/* The expected use of each arc over its probability, as (parts, padded, padded) `sums`. Both
 * inputs have `item_stride` and whole frames. `scratch` is zeros, (parts, 2 * CHUNK + 1, PITCH). */
KERNEL(int64_t, mixing_counts, const float *before, const float *arrivals, int64_t item_stride,
       const float *arcs, int64_t frames, int64_t states, int64_t padded, int64_t batch,
       float *scratch, float *sums, int64_t parts) {
    int unsound = 0;
#pragma omp parallel for num_threads(parts) reduction(| : unsound)
    for (int64_t part = 0; part < parts; part++) {
        float *masses = scratch + part * (2 * CHUNK + 1) * PITCH, *ratios = masses + CHUNK * PITCH;
        Lanes above = {0}, tops[CHUNK];
        SHARE(first, batch * frames, CHUNK) {
            int64_t count = end - first < CHUNK ? end - first : CHUNK, places[CHUNK];
            for (int64_t n = 0, b = first / frames, t = first % frames; n < count; n++) {
                places[n] = b * item_stride + t * states;
                if (++t == frames) t = 0, b++;
                tops[n] = add(masses + n * PITCH, ratios + CHUNK * PITCH, 0, before + places[n],
                              states, &above);
                VECTORS(s) __builtin_prefetch(arrivals + places[n] + s);
            }
            for (int64_t n = 0; n < count; n++)
                VECTORS(s)
                    AT(masses + n * PITCH + s) = exponentials(AT(masses + n * PITCH + s) - tops[n]);
            for (int64_t n = 0; n < count; n += ROWS)
                spread(masses + n * PITCH, arcs, states, padded, ratios + n * PITCH);
            for (int64_t n = 0; n < count; n++)
                VECTORS(s) {
                    Lanes reached = maxima(AT(ratios + n * PITCH + s), ALL(1e-30f));
                    AT(ratios + n * PITCH + s) =
                        load_some(arrivals + places[n] + s, states - s, 0.0f) / reached;
                }
            for (int64_t i = 0; i < states; i += ROWS)
                product(masses + i, 1, PITCH, (Panels){ratios, PITCH, PANEL}, count, states,
                        sums + (part * padded + i) * padded, padded, 1);
        }
        unsound |= is_unsound(above);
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
KERNEL(int64_t, mixing_viterbi, const float *emissions, int64_t frame_stride,
       int64_t item_stride, const float *arcs, const float *into, const float *initial,
       const float *final, const int64_t *lengths, int64_t frames, int64_t states, int64_t padded,
       int64_t batch, float *scratch, float *scores, int64_t *path, int64_t parts) {
    int unsound = 0;
#pragma omp parallel for num_threads(parts) reduction(| : unsound)
    for (int64_t part = 0; part < parts; part++) {
        float *table = scratch + part * frames * padded, top;
        Lanes above = {0};
        SHARE(b, batch, 1) {
            double lost = 0;
            int64_t last = lengths[b] - 1;
            for (int64_t t = 0; t <= last; t++) {
                float *now = table + t * padded;
                const float *emission = emissions + t * frame_stride + b * item_stride;
                top = add(now, t ? now : initial + b * states, 0, emission, states, &above)[0];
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
                if (t)
                    state =
                        best_state(table + (t - 1) * padded, into + state * states, states, &top);
            }
        }
        unsound |= is_unsound(above);
    }
    return unsound;
}
