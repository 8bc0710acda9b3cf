/* The beam search of decoding/beam.py, and the walk back of decoding/best_path.py. */
#include <stdlib.h>

#include "vector.h"

/* The nodes reached in one frame. Their bits give them back in order, without a sort. */
typedef struct { float *scores; uint64_t *bits; } Reached;

INLINE int improve(Reached reached, int64_t node, float score) {
    if (!(score > reached.scores[node])) return 0;
    reached.scores[node] = score;
    reached.bits[node >> 6] |= (uint64_t)1 << (node & 63);
    return 1;
}

/* Move those of at least `least` to a list, and forget all. None lies at `limit` or beyond. */
static int64_t collect(Reached reached, int64_t limit, float least, int32_t *nodes, float *scores) {
    int64_t count = 0;
    for (int64_t word = 0; word < (limit + 63) / 64; word++) {
        for (uint64_t bits = reached.bits[word]; bits; bits &= bits - 1) {
            int64_t node = 64 * word + __builtin_ctzll(bits);
            nodes[count] = (int32_t)node, scores[count] = reached.scores[node];
            count += scores[count] >= least;
            reached.scores[node] = -INFINITY;
        }
        reached.bits[word] = 0;
    }
    return count;
}

/* The value that would lie at `rank` in descending order; Hoare's selection, in place. */
static float ranked(float *values, int64_t count, int64_t rank) {
    for (int64_t low = 0, high = count - 1; low < high;) {
        float pivot = values[rank];
        int64_t i = low, j = high;
        while (i <= j) {
            while (values[i] > pivot) i++;
            while (values[j] < pivot) j--;
            if (i <= j) {
                float kept = values[i];
                values[i++] = values[j], values[j--] = kept;
            }
        }
        if (j < rank) low = i;
        if (rank < i) high = j;
    }
    return values[rank];
}

/* Keep the `most` best of a list in their order, and among equals the first. */
static void thin(int32_t *nodes, float *scores, int64_t count, int64_t most, float *scratch) {
    float least = ranked(memcpy(scratch, scores, count * sizeof(float)), count, most - 1);
    int64_t ties = most, kept = 0;
    for (int64_t i = 0; i < count; i++) ties -= scores[i] > least;
    for (int64_t i = 0; i < count; i++) {
        nodes[kept] = nodes[i], scores[kept] = scores[i];
        kept += scores[i] > least || (scores[i] == least && ties-- > 0);
    }
}

/* Fills the rows of tokens from `row` on, for as long as `capacity` surely holds another.
 * Returns the next row to fill; -1 if there is no memory, or -2 if a circle of null nodes gains. */
KERNEL(int, beam_search, const float *scores, const int64_t *states, const int64_t *first,
       const int64_t *targets, const float *weights, const float *start, const float *beam,
       int64_t frames, int64_t width, int64_t size, int64_t nulls, int64_t most, int64_t row,
       int64_t capacity, int32_t *alive, float *forward, int64_t *ends) {
    Reached reached = {malloc(3 * size * sizeof(float)), calloc(size / 64 + 1, sizeof(uint64_t))};
    int32_t *nodes = malloc((size + nulls + 1) * sizeof(int32_t));
    _Bool *waiting = calloc(nulls + 1, 1);
    if (!(reached.scores && reached.bits && nodes && waiting)) row = -1;
    for (int64_t node = 0; row >= 0 && node < size; node++) reached.scores[node] = -INFINITY;

    for (; row >= 0 && row <= frames && ends[row] + most + nulls <= capacity; row++) {
        float *values = reached.scores + size, top = -INFINITY;
        int32_t *queue = nodes + size;
        int64_t head = 0, tail = 0;
        if (row == 0) {
            for (int64_t node = nulls; node < size; node++) improve(reached, node, start[node]);
        }
        /* The null nodes come last, when `top` already rules out most words that could begin. */
        const float *emissions = scores + (row ? row - 1 : 0) * width;
        float greatest = row ? peak(emissions, width) : 0;
        for (int64_t token = ends[row] - 1; row && token >= ends[row - 1]; token--) {
            for (int64_t arc = first[alive[token]]; arc < first[alive[token] + 1]; arc++) {
                float score = forward[token] + weights[arc];
                if (score + greatest < top - *beam || targets[arc] < nulls) continue;
                score += emissions[states[targets[arc]]];
                if (score >= top - *beam) improve(reached, targets[arc], score);
                top = larger(score, top);
            }
        }
        float least = top - *beam;
        int64_t count = collect(reached, size, least, nodes, values);
        if (count > most) thin(nodes, values, count, most, values + size), count = most;

        /* Null nodes take no frame. Each is passed on again whenever it improves. */
#define REACH(node, score)                                              \
    if ((score) >= least && improve(reached, node, score) && !waiting[node]) { \
        waiting[node] = 1, queue[tail] = (int32_t)(node), tail = (tail + 1) % (nulls + 1); \
    }
        for (int64_t node = 0; row == 0 && node < nulls; node++) REACH(node, start[node])
        for (int64_t i = 0; (i < count || head != tail) && i - count <= nulls * nulls; i++) {
            int64_t node = i < count ? nodes[i] : queue[head];
            float score = i < count ? values[i] : reached.scores[node];
            if (i >= count) waiting[node] = 0, head = (head + 1) % (nulls + 1);
            for (int64_t arc = first[node]; arc < first[node + 1] && targets[arc] < nulls; arc++) {
                REACH(targets[arc], score + weights[arc])
            }
        }
        if (head != tail) { /* Bellman and Ford's bound has been passed. */
            row = -2;
            break;
        }
        int64_t end = ends[row];
        end += collect(reached, nulls, least, alive + end, forward + end);
        memcpy(alive + end, nodes, count * sizeof(int32_t));
        memcpy(forward + end, values, count * sizeof(float));
        ends[row + 1] = end + count;
    }
    free(reached.scores), free(reached.bits), free(nodes), free(waiting);
    return (int)row;
}

/* The rows of tokens that `beam_search` has filled, and the arcs by which to walk back. */
typedef struct {
    const int64_t *first_arriving, *arriving, *sources, *ends;
    const float *weights;
    const int32_t *alive;
    float *forward;
} Lattice;

/* The token in a row from which the best arc leads to a node, and that way's score; or -1. */
static int64_t best_source(Lattice lattice, int64_t row, int64_t node, double *top) {
    int64_t best = -1;
    *top = -INFINITY;
    for (int64_t k = lattice.first_arriving[node]; k < lattice.first_arriving[node + 1]; k++) {
        int64_t arc = lattice.arriving[k], source = lattice.sources[arc];
        int64_t token = lattice.ends[row], count = lattice.ends[row + 1] - token;
        for (; count > 1; count -= count / 2)
            token += lattice.alive[token + count / 2] <= source ? count / 2 : 0;
        if (!count || lattice.alive[token] != source) continue;
        double score = (double)lattice.forward[token] + lattice.weights[arc];
        if (score > *top) *top = score, best = token;
    }
    return best;
}

/* `_Walk.back` of decoding/best_path.py. */
static float walk_back(Lattice lattice, const float *endings, int64_t frames, int64_t start,
                       int64_t nulls, int64_t *nodes, _Bool *entered, _Bool *returns) {
    int64_t token = -1, row = frames;
    float total = -INFINITY;
    for (int64_t last = lattice.ends[row]; last < lattice.ends[row + 1]; last++) {
        float score = lattice.forward[last] + endings[lattice.alive[last]];
        if (score > total) total = score, token = last;
    }
    while (token >= 0 && (row || lattice.alive[token] != start)) {
        int64_t node = lattice.alive[token];
        float own = lattice.forward[token];
        double top;
        if (node >= nulls) {
            if (!row--) return -INFINITY;
            nodes[row] = node;
            token = best_source(lattice, row, node, &top);
            entered[row] = token >= 0 && lattice.alive[token] < nulls;
        } else {
            returns[row] |= node == nulls / 2;
            lattice.forward[token] = -INFINITY;
            token = best_source(lattice, row, node, &top);
            if ((float)top < own) return -INFINITY;
        }
    }
    return token < 0 ? -INFINITY : total;
}

/* `best_nodes` of decoding/best_path.py. `initial` has the scores before the first frame, and the
 * results start as zeros. Returns what `beam_search` does if that fails, and otherwise zero. */
KERNEL(int, best_nodes, const float *scores, const int64_t *lengths, const int64_t *states,
       const int64_t *first, const int64_t *targets, const int64_t *first_arriving,
       const int64_t *arriving, const int64_t *sources, const float *weights, const float *initial,
       const float *endings, const float *beam, int64_t batch, int64_t frames, int64_t width,
       int64_t size, int64_t nulls, int64_t most, int64_t start, float *totals, int64_t *nodes,
       _Bool *entered, _Bool *returns, int64_t threads) {
    int failure = 0;
#pragma omp parallel for num_threads(threads) schedule(dynamic) reduction(min : failure) if (batch > 1)
    for (int64_t item = 0; item < batch; item++) {
        int64_t length = lengths[item], row = 0, *ends = calloc(length + 2, sizeof(int64_t));
        int32_t *alive = NULL;
        float *forward = NULL;
        for (int64_t room = 2 * (most + nulls) + 65536; row >= 0 && row <= length; room *= 2) {
            int32_t *more_alive = realloc(alive, room * sizeof *alive);
            float *more_forward = realloc(forward, room * sizeof *forward);
            alive = more_alive ? more_alive : alive, forward = more_forward ? more_forward : forward;
            if (!(ends && more_alive && more_forward)) row = -1;
            else row = beam_search(scores + item * frames * width, states, first, targets, weights,
                                   initial, beam, length, width, size, nulls, most, row, room, alive,
                                   forward, ends);
        }
        Lattice lattice = {first_arriving, arriving, sources, ends, weights, alive, forward};
        if (row < 0) failure = (int)row;
        else totals[item] = walk_back(lattice, endings, length, start, nulls, nodes + item * frames,
                                      entered + item * frames, returns + item * (frames + 1));
        free(ends), free(alive), free(forward);
    }
    return failure;
}
