/* The O(d) loops of one step of mirror descent. */
#include <math.h>
#include <stddef.h>
#include <string.h>
#include "simd.h"

/* The query point is the running mean of origin + fraction * iterate. */
typedef struct {
    ptrdiff_t size;
    double *point;
    const double *origin, *middle, *reference;
    double fraction;
    double distance, drift; /* from `middle`, and from `reference` */
} Query;

CLONES static double dense_dot(const double *a, const double *b, ptrdiff_t size)
{
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (ptrdiff_t j = 0; j < size; j++)
        sum += a[j] * b[j];
    return sum;
}

/* iterate -= rate * sign * row, and slope += sign * row. Returns row @ row. */
CLONES static double dense_push(const double *row, ptrdiff_t size, double sign, double rate,
                                double *restrict iterate, double *restrict slope)
{
    double squares = 0;
#pragma omp simd reduction(+ : squares)
    for (ptrdiff_t j = 0; j < size; j++) {
        const double entry = sign * row[j];
        iterate[j] -= rate * entry;
        slope[j] += entry;
        squares += entry * entry;
    }
    return squares;
}

/* The largest entry less the smallest, with `seen` counted among them. */
CLONES static double value_range(const double *values, ptrdiff_t size, double seen)
{
    double low = seen, high = seen;
#pragma omp simd reduction(min : low) reduction(max : high)
    for (ptrdiff_t j = 0; j < size; j++) {
        low = values[j] < low ? values[j] : low;
        high = values[j] > high ? values[j] : high;
    }
    return high - low;
}

/* iterate = decay * (iterate + pull), projected on the ball. It then gets `share` of the mean. */
CLONES static void ball_settle(double *restrict iterate, const double *pull, const double *decay,
                               double radius, double share, Query *query)
{
    const ptrdiff_t size = query->size;
    const double *origin = query->origin, *middle = query->middle, *reference = query->reference;
    const double fraction = query->fraction;
    double *restrict point = query->point;
    double squares = 0, distance = 0, drift = 0;
#pragma omp simd reduction(+ : squares)
    for (ptrdiff_t j = 0; j < size; j++) {
        iterate[j] = decay[j] * (iterate[j] + pull[j]);
        squares += iterate[j] * iterate[j];
    }
    const double scale = squares > radius * radius ? radius / sqrt(squares) : 1;
#pragma omp simd reduction(+ : distance, drift)
    for (ptrdiff_t j = 0; j < size; j++) {
        iterate[j] *= scale;
        point[j] += share * (origin[j] + fraction * iterate[j] - point[j]);
        distance += (point[j] - middle[j]) * (point[j] - middle[j]);
        drift += (point[j] - reference[j]) * (point[j] - reference[j]);
    }
    query->distance = sqrt(distance), query->drift = sqrt(drift);
}

/* exp(x) for -700 <= x <= 0, to a few ulps. Unlike the C library's, it is vectorised. */
INLINE double exp_negative(double x)
{
    const double rounder = 6755399441055744.0; /* adding it leaves an integer in the low bits */
    double shifted = x * 1.4426950408889634 + rounder, power;
    const double whole = shifted - rounder;
    const double t = (x - whole * 6.93147180369123816490e-01) - whole * 1.90821492927058770002e-10;
    double series = 1.0 / 479001600;
    series = series * t + 1.0 / 39916800, series = series * t + 1.0 / 3628800;
    series = series * t + 1.0 / 362880, series = series * t + 1.0 / 40320;
    series = series * t + 1.0 / 5040, series = series * t + 1.0 / 720;
    series = series * t + 1.0 / 120, series = series * t + 1.0 / 24;
    series = series * t + 1.0 / 6, series = series * t + 0.5;
    series = series * t + 1, series = series * t + 1;
    uint64_t bits;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, sizeof bits);
    return series * power;
}

/* The step on the truncated simplex: with xi = exp(decay * (logs + pull)), the iterate is
 * max(least, xi / total) for the one total that makes it sum to 1. The paper finds that total by
 * sorting. Raising it until no further entry falls below `least` ends at the same value. */
CLONES static void simplex_settle(double *restrict iterate, double *restrict logs,
                                  double *restrict log_sum, const double *pull, double decay,
                                  double least, double share, Query *query)
{
    const ptrdiff_t size = query->size;
    const double *origin = query->origin, *middle = query->middle, *reference = query->reference;
    const double fraction = query->fraction;
    double *restrict point = query->point;
    double top = -INFINITY, total = 0, floored = 0, distance = 0, drift = 0;
#pragma omp simd reduction(max : top)
    for (ptrdiff_t j = 0; j < size; j++) {
        logs[j] = decay * (logs[j] + pull[j]);
        top = logs[j] > top ? logs[j] : top;
    }
    for (ptrdiff_t j = 0; j < size; j++)
        logs[j] = logs[j] - top < -700 ? -700 : logs[j] - top;
#pragma omp simd reduction(+ : total)
    for (ptrdiff_t j = 0; j < size; j++) {
        iterate[j] = exp_negative(logs[j]);
        total += iterate[j];
    }
    for (;;) {
        const double cutoff = least * total;
        double kept = 0, count = 0;
#pragma omp simd reduction(+ : kept, count)
        for (ptrdiff_t j = 0; j < size; j++) {
            kept += iterate[j] < cutoff ? 0 : iterate[j];
            count += iterate[j] < cutoff ? 1.0 : 0.0;
        }
        if (!(count > floored))
            break;
        floored = count, total = kept / (1 - least * count);
    }
    const double scale = 1 / total, log_total = log(total), log_least = log(least);
#pragma omp simd reduction(+ : distance, drift)
    for (ptrdiff_t j = 0; j < size; j++) {
        const double entry = iterate[j] * scale, logarithm = logs[j] - log_total;
        iterate[j] = entry < least ? least : entry;
        logs[j] = logarithm < log_least ? log_least : logarithm;
        log_sum[j] += logs[j];
        point[j] += share * (origin[j] + fraction * iterate[j] - point[j]);
        distance += fabs(point[j] - middle[j]);
        drift += fabs(point[j] - reference[j]);
    }
    query->distance = distance, query->drift = drift;
}
