/* The loops over a level's values. The height of a two-sided row is its value's magnitude. */
#include <math.h>
#include <stddef.h>
#include "exponential.h"

#define BLOCK 16 /* weights that share one cumulative sum: two cache lines */

typedef struct {
    double low, high;
} Range;

INLINE double height(double value, int two_sided)
{
    const double mirrored = two_sided ? -value : value;
    return value > mirrored ? value : mirrored;
}

CLONES static Range range_of_heights(const double *values, ptrdiff_t size, int two_sided)
{
    double low = INFINITY, high = -INFINITY;
#pragma omp simd reduction(min : low) reduction(max : high)
    for (ptrdiff_t i = 0; i < size; i++) {
        const double value = height(values[i], two_sided);
        low = value < low ? value : low;
        high = value > high ? value : high;
    }
    Range range = {low, high};
    return range;
}

CLONES static Range range_of_changes(const double *before, const double *after, ptrdiff_t size)
{
    double low = INFINITY, high = -INFINITY;
#pragma omp simd reduction(min : low) reduction(max : high)
    for (ptrdiff_t i = 0; i < size; i++) {
        const double change = after[i] - before[i];
        low = change < low ? change : low;
        high = change > high ? change : high;
    }
    Range range = {low, high};
    return range;
}

CLONES static ptrdiff_t count_above(const double *values, ptrdiff_t size, int two_sided,
                                    double floor)
{
    ptrdiff_t count = 0;
    for (ptrdiff_t i = 0; i < size; i++)
        count += height(values[i], two_sided) >= floor;
    return count;
}

/* Copy the first `count` rows that reach `floor`. No branch, which would be mispredicted. */
static void copy_above(const int64_t *positions, const double *values, ptrdiff_t size,
                       int two_sided, double floor, ptrdiff_t count,
                       int64_t *restrict kept_positions, double *restrict kept_values)
{
    ptrdiff_t kept = 0;
    for (ptrdiff_t i = 0; i < size && kept < count; i++) {
        kept_positions[kept] = positions[i], kept_values[kept] = values[i];
        kept += height(values[i], two_sided) >= floor;
    }
}

INLINE double boltzmann(double value, double top, double coldness)
{
    const double exponent = (value - top) * coldness;
    return exp_negative(exponent > LEAST_EXPONENT ? exponent : LEAST_EXPONENT);
}

/* Running sums of the rows' weights in the softmax, both sides of a row together: `weights` gets
 * those within each block, and `sums` those from block to block. */
CLONES static void softmax_weights(const double *values, ptrdiff_t size, int two_sided, double top,
                                   double coldness, double *restrict weights, double *restrict sums)
{
    /* The weights of the two sides of any row multiply to this. */
    const double product = two_sided ? exp(-2 * top * coldness) : 0;
    for (ptrdiff_t i = 0; i < size; i++) {
        const double exponent = (height(values[i], two_sided) - top) * coldness;
        weights[i] = exponent > LEAST_EXPONENT ? exponent : LEAST_EXPONENT;
    }
#pragma omp simd
    for (ptrdiff_t i = 0; i < size; i++) {
        const double weight = exp_negative(weights[i]);
        weights[i] = weight + product / weight;
    }
    double total = 0;
    for (ptrdiff_t first = 0; first < size; first += BLOCK) {
        double sum = 0;
        for (ptrdiff_t i = first; i < size && i < first + BLOCK; i++)
            weights[i] = sum += weights[i];
        sums[first / BLOCK] = total += sum;
    }
}

/* The row in whose weight `*mass` falls, counted from the first. `*mass` becomes what is left. */
INLINE ptrdiff_t locate(const double *weights, const double *sums, ptrdiff_t size, double *mass)
{
    ptrdiff_t block = 0;
    for (ptrdiff_t span = (size + BLOCK - 1) / BLOCK; span > 1; span -= span / 2)
        block += (sums[block + span / 2 - 1] <= *mass) * (span / 2);
    const ptrdiff_t first = block * BLOCK, last = (size - first < BLOCK ? size : first + BLOCK) - 1;
    const double left = *mass - (block ? sums[block - 1] : 0);
    ptrdiff_t at = first;
    for (ptrdiff_t i = first; i < last; i++)
        at += weights[i] <= left;
    *mass = left - (at > first ? weights[at - 1] : 0);
    return at;
}
