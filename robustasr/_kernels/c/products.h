/* Products of matrices, ROWS rows by one PANEL of columns at a time. */
#include "lanes.h"

#define PANEL 16
#define ROWS (LANES / 2) /* With these the sums of a tile fill half the registers. */
#define AT(address) (*(Lanes *)(address))

/* A matrix, whose place (i, j) lies at i * down + j / PANEL * panel + j % PANEL. */
typedef struct { const float *start; int64_t down, panel; } Panels;

/* out[r] = the sum over i of left[r * across + i * along] * right[i], for so many `vectors`. */
INLINE void tile(const float *left, int64_t across, int64_t along, Panels right, int64_t depth,
                 int vectors, float *out, int64_t out_pitch, int adding) {
    Lanes sums[ROWS][4] = {0};
#pragma GCC unroll 2
    for (int64_t i = 0; i < depth; i++) {
        Lanes row[4];
        for (int k = 0; k < vectors; k++)
            row[k] = AT(right.start + i * right.down + k * LANES / PANEL * right.panel +
                        k * LANES % PANEL);
        for (int r = 0; r < ROWS; r++)
            for (int k = 0; k < vectors; k++) sums[r][k] += left[r * across + i * along] * row[k];
    }
    for (int r = 0; r < ROWS; r++)
        for (int k = 0; k < vectors; k++) {
            if (adding) sums[r][k] += AT(out + r * out_pitch + k * LANES);
            AT(out + r * out_pitch + k * LANES) = sums[r][k];
        }
}

/* The same for all the states. AVX-512 has the registers for two panels at a time. */
INLINE void product(const float *left, int64_t across, int64_t along, Panels right, int64_t depth,
                    int64_t states, float *out, int64_t out_pitch, int adding) {
    int64_t j = 0;
    for (; LANES == 16 && j + PANEL < states; j += 2 * PANEL, right.start += 2 * right.panel)
        tile(left, across, along, right, depth, 2, out + j, out_pitch, adding);
    for (; j + LANES < states; j += PANEL, right.start += right.panel)
        tile(left, across, along, right, depth, PANEL / LANES, out + j, out_pitch, adding);
    if (j < states) tile(left, across, along, right, depth, 1, out + j, out_pitch, adding);
}
