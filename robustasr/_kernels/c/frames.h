/* Frames of waveforms, side by side: each lane of a vector holds a sample of another frame. */
#include "lanes.h"

#define SILENT_PEAK 1e-28f

/* Each of `rows` waveforms has `count` frames of `size` samples, which is at least LANES. */
typedef struct { int64_t rows, samples, count, size, hop; } Framing;

/* Up to LANES frames in a row, counted through all the waveforms. */
typedef struct {
    int64_t first, used, starts[LANES];
    Lanes peak, scale;
} Group;

/* One thread's groups. A gradient adds frames up, so there a thread has whole waveforms. */
#define GROUPS(first, end, framing, whole)                                                \
    for (int64_t unit = (whole) ? framing.count : 1, units = framing.rows * framing.count / unit, \
                 first = units * thread / threads * unit,                                 \
                 end = units * (thread + 1) / threads * unit;                             \
         first < end; first += LANES)

/* Put the samples of a group into x, and find the scale that brings each frame's peak to one. */
INLINE Group load(const float *waveforms, Framing framing, int64_t first, int64_t end, Lanes *x) {
    Group group = {.first = first, .used = end - first < LANES ? end - first : LANES};
    int64_t row = first / framing.count, frame = first % framing.count;
    for (int lane = 0; lane < LANES; lane++) {
        group.starts[lane] = row * framing.samples + frame * framing.hop;
        if (lane + 1 < group.used && ++frame == framing.count) frame = 0, row++;
    }
    for (int64_t i = 0; i < framing.size; i += LANES) {
        int64_t at = i + LANES > framing.size ? framing.size - LANES : i; /* The last overlaps. */
        Lanes block[LANES];
#pragma GCC unroll 16
        for (int k = 0; k < LANES; k++)
            block[k] = *(const Lanes *)(waveforms + group.starts[k] + at);
        transpose(block);
#pragma GCC unroll 16
        for (int k = 0; k < LANES; k++) x[at + k] = block[k];
    }
    /* Magnitudes order as their bits do, and a maximum of those keeps a NaN. */
    int32_t most[LANES] = {0};
    for (int64_t i = 0; i < framing.size; i++) {
        const float *samples = (const float *)(x + i);
        EACH(k, LANES) {
            int32_t bits = ((Word){samples[k]}).bits & 0x7fffffff;
            most[k] = bits > most[k] ? bits : most[k];
        }
    }
    memcpy(&group.peak, most, sizeof most);
    group.scale = (Lanes)((Integers)(1 / group.peak) & ~(group.peak < SILENT_PEAK));
    return group;
}

/* Rows of `width` numbers for the frames of a group. `from` is readable a vector beyond. */
INLINE void store(const Group *group, const Lanes *from, int64_t width, float *rows) {
    for (int64_t i = 0; i < width; i += LANES) {
        Lanes block[LANES];
        for (int k = 0; k < LANES; k++) block[k] = from[i + k];
        transpose(block);
        for (int64_t k = 0; k < group->used; k++)
            store_some(rows + k * width + i, width - i, block[k]);
    }
}

INLINE void store_levels(const Group *group, float *levels) {
    for (int64_t k = 0; k < group->used; k++)
        levels[group->first + k] = group->peak[k] < SILENT_PEAK ? 0.0f : 2 * logf(group->peak[k]);
}

/* Add the gradient of the scaled frames to that of the waveforms. x is readable a vector beyond. */
INLINE void overlap_add(const Group *group, const Lanes *x, int64_t size, float *gradient) {
    for (int64_t i = 0; i < size; i += LANES) {
        Lanes block[LANES];
        for (int k = 0; k < LANES; k++) block[k] = x[i + k] * group->scale;
        transpose(block);
        for (int64_t k = 0; k < group->used; k++) {
            float *to = gradient + group->starts[k] + i;
            store_some(to, size - i, load_some(to, size - i, 0.0f) + block[k]);
        }
    }
}
