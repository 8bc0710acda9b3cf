/* `framed_bands` of frontend/analysis.py, from samples to energies without leaving the cache. */
#include "frames.h"

#define FLOOR 1e-12f /* As in `floored`. */

/* (x, y) times turn[k], whose parts are those of exp(-i pi k / n). */
#define TURNED(name, x, y, k)                                   \
    Lanes name##_re = turn[2 * (k)] * (x) - turn[2 * (k) + 1] * (y), \
          name##_im = turn[2 * (k) + 1] * (x) + turn[2 * (k)] * (y)

/* The FFT of n complex points in bit-reversed order, two stages at a time. */
static void transform(Lanes *restrict re, Lanes *restrict im, const float *restrict turn,
                      int64_t n) {
    int64_t step = 1 + __builtin_ctzll(n) % 2;
    for (int64_t a = 0; step == 2 && a < n; a += 2) {
        Lanes x = re[a + 1], y = im[a + 1];
        re[a + 1] = re[a] - x, im[a + 1] = im[a] - y, re[a] += x, im[a] += y;
    }
    for (; step < n; step *= 4)
        for (int64_t k = 0, angle = 0, more = n / (2 * step); k < step; k++, angle += more)
            for (int64_t a = k; a < n; a += 4 * step) {
                int64_t b = a + step, c = b + step, d = c + step;
                TURNED(p, re[b], im[b], 2 * angle);
                TURNED(q, re[d], im[d], 2 * angle);
                TURNED(sum, re[c] + q_re, im[c] + q_im, angle);
                TURNED(gap, re[c] - q_re, im[c] - q_im, angle);
                Lanes x = re[a] + p_re, y = im[a] + p_im, u = re[a] - p_re, v = im[a] - p_im;
                re[a] = x + sum_re, im[a] = y + sum_im, re[c] = x - sum_re, im[c] = y - sum_im;
                re[b] = u + gap_im, im[b] = v - gap_re, re[d] = u - gap_im, im[d] = v + gap_re;
            }
}

/* Twice bin k of the 2 n real points that were transformed as n complex ones is even + odd, and
 * the conjugate of twice bin n - k is even - odd. */
#define PARTS(k)                                                 \
    int64_t a = (k), b = (n - (k)) & (n - 1);                    \
    Lanes even_re = re[a] + re[b], even_im = im[a] - im[b];      \
    TURNED(odd, im[a] + im[b], re[b] - re[a], k)

/* The gradient of the windowed samples, from that of the `power`. Each forward step is reversed. */
INLINE void pull_back(const Lanes *re, const Lanes *im, const Lanes *power, const int64_t *place,
                      const float *turn, int64_t n, Lanes *to_re, Lanes *to_im) {
    memset(to_re, 0, 2 * n * sizeof *to_re);
    for (int64_t k = 0; 2 * k <= n; k++) {
        PARTS(k);
        Lanes low = 0.5f * power[k], high = (2 * k < n ? 0.5f : 0.0f) * power[n - k];
        Lanes sum = low + high, gap = low - high;
        Lanes x = sum * even_re + gap * odd_re, y = sum * even_im + gap * odd_im;
        TURNED(back, gap * even_im + sum * odd_im, gap * even_re + sum * odd_re, k);
        to_re[place[a]] += x - back_re, to_re[place[b]] += x + back_re;
        to_im[place[a]] += back_im + y, to_im[place[b]] += back_im - y;
    }
    transform(to_im, to_re, turn, n); /* With its parts exchanged, it is the inverse. */
}

/* Samples 2 i and 2 i + 1 go to place[i] of an FFT of n points. `scratch` is zeros,
 * (threads, 6 n + bands + 2 LANES, LANES), and `spans` has two numbers a band. If there is a
 * `gradient` of the waveforms to add to, `energies` holds their gradient and is only read. */
KERNEL(void, framed_bands, const float *waveforms, int64_t rows, int64_t samples, int64_t count,
       int64_t size, int64_t hop, const float *window, int64_t n, const int64_t *place,
       const float *turn, const float *filters, int64_t bands, int64_t *spans, float *scratch,
       float *energies, float *levels, float *gradient, int64_t threads) {
    Framing framing = {rows, samples, count, size, hop};
    for (int64_t band = 0; band < bands; band++) {
        int64_t low = 0, high = n + 1;
        while (low < high && filters[low * bands + band] == 0) low++;
        while (low < high && filters[(high - 1) * bands + band] == 0) high--;
        spans[2 * band] = low, spans[2 * band + 1] = high;
    }
#define BINS(k) for (int64_t k = spans[2 * band], high = spans[2 * band + 1]; k < high; k++)
#pragma omp parallel for num_threads(threads) if (rows * count > 256)
    for (int64_t thread = 0; thread < threads; thread++) {
        Lanes *re = (Lanes *)scratch + thread * (6 * n + bands + 2 * LANES), *im = re + n;
        Lanes *x = im + n, *back = x + 2 * n + LANES, *sums = back + 2 * n;
        Lanes *power = x; /* The samples are no longer needed by then. */
        GROUPS(first, end, framing, gradient) {
            Group group = load(waveforms, framing, first, end, x);
            Lanes scale = group.scale;
            for (int64_t i = size / 2; i < n; i++) re[place[i]] = im[place[i]] = (Lanes){0};
            for (int64_t i = 0; i < size / 2; i++) {
                int64_t at = place[i];
                re[at] = x[2 * i] * scale * window[2 * i];
                im[at] = x[2 * i + 1] * scale * window[2 * i + 1];
            }
            if (size % 2) re[place[size / 2]] = x[size - 1] * scale * window[size - 1];
            transform(re, im, turn, n);
            float *own = energies + first * bands;
            if (gradient) {
                memset(power, 0, (n + 1) * sizeof *power);
                Lanes total = {0};
                for (int64_t band = 0; band < bands; band++) {
                    for (int64_t k = 0; k < group.used; k++) sums[band][k] = own[k * bands + band];
                    total += sums[band];
                }
                for (int64_t band = 0; band < bands; band++) {
                    BINS(k) power[k] += filters[k * bands + band] * (sums[band] + FLOOR * total);
                }
                pull_back(re, im, power, place, turn, n, back, back + n);
                for (int64_t i = 0; i < size; i++) x[i] = back[i % 2 * n + i / 2] * window[i];
                overlap_add(&group, x, size, gradient);
                continue;
            }
            for (int64_t k = 0; 2 * k <= n; k++) {
                PARTS(k);
                Lanes p = even_re + odd_re, q = even_im + odd_im;
                Lanes u = even_re - odd_re, v = even_im - odd_im;
                power[k] = p * p + q * q, power[n - k] = u * u + v * v;
            }
            Lanes total = {0};
            for (int64_t band = 0; band < bands; band++) {
                Lanes sum = {0};
                BINS(k) sum += filters[k * bands + band] * power[k];
                total += sums[band] = 0.25f * sum;
            }
            for (int64_t band = 0; band < bands; band++) sums[band] += FLOOR * total + 1e-20f;
            store(&group, sums, bands, own);
            store_levels(&group, levels);
        }
    }
}
