/* Small stand-ins for rows: their entries rounded to one byte, and their CountSketches. */
#include "codes.h"

#define PREFETCH_ROWS 4 /* how far ahead the rows of a subset are asked for */
#define RUN 32          /* entries that are rounded between two rounds of prefetches */
#define LANES 8         /* independent sums, so that none has to wait for its last term */

typedef struct {
    double low, high, squares, middle, step;
} Summary;

INLINE double lesser(double a, double b) { return a < b ? a : b; }
INLINE double greater(double a, double b) { return a > b ? a : b; }
INLINE int8_t nearest(double value) { return (int8_t)((int32_t)(value + 128.5) - 128); }

INLINE double entry(const void *row, ptrdiff_t j, const int single)
{
    return single ? (double)((const float *)row)[j] : ((const double *)row)[j];
}

/* An entry in the frame. Without a shift, the unit is 1. */
INLINE double framed(const void *row, ptrdiff_t j, const double *shift, double unit,
                     const int single, const int shifted)
{
    return shifted ? (entry(row, j, single) - shift[j]) * unit : entry(row, j, single);
}

/* Ask for the share of `next` that goes with `count` entries from `first` on, in one of the two
 * loops over a row. Each loop takes half of it, so that memory is never idle. */
INLINE void prefetch_half(const char *next, ptrdiff_t first, ptrdiff_t count, const int single)
{
    const ptrdiff_t half_width = (single ? sizeof(float) : sizeof(double)) / 2;
    for (ptrdiff_t at = 0; at < count * half_width; at += CACHE_LINE)
        PREFETCH(next + first * half_width + at);
}

INLINE Summary summarize(const void *row, const char *next, ptrdiff_t size, const double *shift,
                         double unit, const int single, const int shifted)
{
    double lows[LANES], highs[LANES], sums[LANES], low = INFINITY, high = -INFINITY, squares = 0;
    for (int k = 0; k < LANES; k++)
        lows[k] = low, highs[k] = high, sums[k] = 0;
    ptrdiff_t first = 0;
    for (; first + 2 * LANES <= size; first += 2 * LANES) {
        prefetch_half(next, first, 2 * LANES, single);
#pragma omp simd
        for (int k = 0; k < LANES; k++) {
            const double a = framed(row, first + k, shift, unit, single, shifted);
            const double b = framed(row, first + LANES + k, shift, unit, single, shifted);
            lows[k] = lesser(lows[k], lesser(a, b));
            highs[k] = greater(highs[k], greater(a, b));
            sums[k] += a * a + b * b;
        }
    }
    for (int k = 0; k < LANES; k++)
        low = lesser(low, lows[k]), high = greater(high, highs[k]), squares += sums[k];
    for (ptrdiff_t j = first; j < size; j++) {
        const double a = framed(row, j, shift, unit, single, shifted);
        low = lesser(low, a), high = greater(high, a), squares += a * a;
    }
    const double middle = low / 2 + high / 2;
    Summary summary = {low, high, squares, middle, greater(high - middle, middle - low)};
    return summary;
}

/* `next` is the row after this one. It is fetched while this one, now in cache, is rounded. */
INLINE Summary round_any(const void *row, const char *next, ptrdiff_t size, const double *shift,
                         double unit, int8_t *restrict codes, const int single, const int shifted)
{
    const ptrdiff_t width = single ? sizeof(float) : sizeof(double);
    Summary summary = summarize(row, next, size, shift, unit, single, shifted);
    const double middle = summary.middle, half = summary.step, scale = LARGEST_CODE / half;
    if (isnan(summary.squares) || !isfinite(half) || !isfinite(scale)) {
        for (ptrdiff_t j = 0; j < size; j++)
            codes[j] = 0;
        summary.step = 2 * half;
        return summary;
    }
    summary.step = half / LARGEST_CODE;
    ptrdiff_t first = 0;
    for (; first + RUN <= size; first += RUN) {
        prefetch_half(next + size / 2 * width, first, RUN, single);
        for (ptrdiff_t j = first; j < first + RUN; j++)
            codes[j] = nearest((framed(row, j, shift, unit, single, shifted) - middle) * scale);
    }
    for (ptrdiff_t j = first; j < size; j++)
        codes[j] = nearest((framed(row, j, shift, unit, single, shifted) - middle) * scale);
    return summary;
}

/* Round (row - shift) * unit to middle + step * codes, which is within step / 2 of it.
 * A null `shift` stands for the row as it is. */
CLONES static Summary round_row(const void *row, const void *next, int single, ptrdiff_t size,
                                const double *shift, double unit, int8_t *codes)
{
    const char *ahead = (const char *)next;
    if (shift)
        return single ? round_any(row, ahead, size, shift, unit, codes, 1, 1)
                      : round_any(row, ahead, size, shift, unit, codes, 0, 1);
    return single ? round_any(row, ahead, size, shift, unit, codes, 1, 0)
                  : round_any(row, ahead, size, shift, unit, codes, 0, 0);
}

typedef struct {
    const int8_t *codes;
    const double *middles, *steps;
    const int64_t *index; /* the rows in play, or NULL for all */
    ptrdiff_t width;
} Table;

/* Each row is cut into `parts` equal parts, and part k times vectors[k] goes to out[k * count + i]. */
CLONES static void table_products(const Table *table, ptrdiff_t first, ptrdiff_t last,
                                  const RoundedVector *vectors, ptrdiff_t parts, ptrdiff_t count,
                                  double *out)
{
    const ptrdiff_t width = table->width, size = width / parts;
    const ptrdiff_t ahead = width < PREFETCH_BYTES / PREFETCH_ROWS ? PREFETCH_ROWS : 1;
    for (ptrdiff_t i = first; i < last; i++) {
        const ptrdiff_t row = table->index ? (ptrdiff_t)table->index[i] : i;
        if (i + ahead < last) {
            const ptrdiff_t later = table->index ? (ptrdiff_t)table->index[i + ahead] : i + ahead;
            prefetch_codes(table->codes + later * width, width);
        }
        for (ptrdiff_t k = 0; k < parts; k++)
            out[k * count + i] =
                rounded_product(table->codes + row * width + k * size, table->middles[row],
                                table->steps[row], vectors + k, size);
    }
}

/* The row over |middle| + |step|, which float32 holds whatever the row's size. */
CLONES static void decode_row(const Table *table, ptrdiff_t row, float *restrict out)
{
    const int8_t *restrict codes = table->codes + row * table->width;
    const double size = fabs(table->middles[row]) + fabs(table->steps[row]);
    const float middle = size > 0 ? (float)(table->middles[row] / size) : 0;
    const float step = size > 0 ? (float)(table->steps[row] / size) : 0;
    const ptrdiff_t width = table->width;
    for (ptrdiff_t j = 0; j < width; j++)
        out[j] = middle + step * codes[j];
}

/* The CountSketches of one row, side by side in `out`. In each repetition, entry j of the run r of
 * `buckets` columns goes to bucket (j + rotations[r]) % buckets, with the sign of its column.
 * `scratch` has room for twice `out`, so that no run has to wrap around. */
CLONES static void fold_row(const float *row, ptrdiff_t size, const float *signs,
                            const int64_t *rotations, ptrdiff_t repetitions, ptrdiff_t buckets,
                            float *scratch, float *restrict out)
{
    const ptrdiff_t runs = (size + buckets - 1) / buckets;
    for (ptrdiff_t j = 0; j < 2 * repetitions * buckets; j++)
        scratch[j] = 0;
    for (ptrdiff_t run = 0; run < runs; run++) {
        const ptrdiff_t first = run * buckets;
        const ptrdiff_t length = size - first < buckets ? size - first : buckets;
        for (ptrdiff_t k = 0; k < repetitions; k++) {
            float *restrict sums = scratch + 2 * k * buckets + rotations[k * runs + run];
            const float *sign = signs + k * size + first;
#pragma omp simd
            for (ptrdiff_t j = 0; j < length; j++)
                sums[j] += sign[j] * row[first + j];
        }
    }
    for (ptrdiff_t k = 0; k < repetitions; k++)
        for (ptrdiff_t j = 0; j < buckets; j++)
            out[k * buckets + j] = scratch[2 * k * buckets + j] + scratch[(2 * k + 1) * buckets + j];
}
