/* The O(d) loops of one step of mirror descent. */
#include <math.h>
#include <stddef.h>
#include "codes.h"
#include "exponential.h"

/* The query point is the running mean of origin + fraction * iterate. */
typedef struct {
    ptrdiff_t size;
    double *point;
    const double *origin, *first, *reference;
    double fraction;
    double distance, displacement; /* from `first`, and from `reference` */
} Query;

CLONES static double dense_dot(const double *a, const double *b, ptrdiff_t size)
{
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (ptrdiff_t j = 0; j < size; j++)
        sum += a[j] * b[j];
    return sum;
}

/* sum += sign * row. Returns row @ row. */
CLONES static double dense_add(const double *row, ptrdiff_t size, double sign, double *restrict sum)
{
    double squares = 0;
#pragma omp simd reduction(+ : squares)
    for (ptrdiff_t j = 0; j < size; j++) {
        sum[j] += sign * row[j];
        squares += row[j] * row[j];
    }
    return squares;
}

CLONES static double rounded_dot(const int8_t *codes, double middle, double step,
                                 const RoundedVector *vector, ptrdiff_t size)
{
    return rounded_product(codes, middle, step, vector, size);
}

/* sum += middle + step * codes */
CLONES static void rounded_add(const int8_t *restrict codes, ptrdiff_t size, float middle,
                               float step, float *restrict sum)
{
    for (ptrdiff_t j = 0; j < size; j++)
        sum[j] += middle + step * codes[j];
}

/* Add `part` to `sum`, and clear it. */
CLONES static void move_single(float *restrict part, ptrdiff_t size, double *restrict sum)
{
    for (ptrdiff_t j = 0; j < size; j++) {
        sum[j] += part[j];
        part[j] = 0;
    }
}

/* mirror -= rate * gradient and slope += gradient. The gradient is then cleared. */
CLONES static void apply_gradient(double *restrict gradient, ptrdiff_t size, double rate,
                                  double *restrict mirror, double *restrict slope)
{
    for (ptrdiff_t j = 0; j < size; j++) {
        mirror[j] -= rate * gradient[j];
        slope[j] += gradient[j];
        gradient[j] = 0;
    }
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

/* iterate = decay * (iterate + bias), projected on the ball. It then gets `share` of the mean. */
CLONES static void ball_step(double *restrict iterate, const double *bias, const double *decay,
                             double radius, double share, Query *query)
{
    const ptrdiff_t size = query->size;
    const double *origin = query->origin, *first = query->first, *reference = query->reference;
    const double fraction = query->fraction;
    double *restrict point = query->point;
    double squares = 0, distance = 0, displacement = 0;
#pragma omp simd reduction(+ : squares)
    for (ptrdiff_t j = 0; j < size; j++) {
        iterate[j] = decay[j] * (iterate[j] + bias[j]);
        squares += iterate[j] * iterate[j];
    }
    const double scale = squares > radius * radius ? radius / sqrt(squares) : 1;
#pragma omp simd reduction(+ : distance, displacement)
    for (ptrdiff_t j = 0; j < size; j++) {
        iterate[j] *= scale;
        point[j] += share * (origin[j] + fraction * iterate[j] - point[j]);
        distance += (point[j] - first[j]) * (point[j] - first[j]);
        displacement += (point[j] - reference[j]) * (point[j] - reference[j]);
    }
    query->distance = sqrt(distance), query->displacement = sqrt(displacement);
}

/* The step on the truncated simplex: with xi = exp(decay * (logs + bias)), the iterate is
 * max(least, xi / total) for the one total that makes it sum to 1. The paper finds that total by
 * sorting. Raising it until no further entry falls below `least` ends at the same value. */
CLONES static void simplex_step(double *restrict iterate, double *restrict logs,
                                double *restrict log_sum, const double *bias, double decay,
                                double least, double share, Query *query)
{
    const ptrdiff_t size = query->size;
    const double *origin = query->origin, *first = query->first, *reference = query->reference;
    const double fraction = query->fraction;
    double *restrict point = query->point;
    double top = -INFINITY, total = 0, floored = 0, distance = 0, displacement = 0;
#pragma omp simd reduction(max : top)
    for (ptrdiff_t j = 0; j < size; j++) {
        logs[j] = decay * (logs[j] + bias[j]);
        top = logs[j] > top ? logs[j] : top;
    }
    for (ptrdiff_t j = 0; j < size; j++)
        logs[j] = logs[j] - top < LEAST_EXPONENT ? LEAST_EXPONENT : logs[j] - top;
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
#pragma omp simd reduction(+ : distance, displacement)
    for (ptrdiff_t j = 0; j < size; j++) {
        const double entry = iterate[j] * scale, logarithm = logs[j] - log_total;
        iterate[j] = entry < least ? least : entry;
        logs[j] = logarithm < log_least ? log_least : logarithm;
        log_sum[j] += logs[j];
        point[j] += share * (origin[j] + fraction * iterate[j] - point[j]);
        distance += fabs(point[j] - first[j]);
        displacement += fabs(point[j] - reference[j]);
    }
    query->distance = distance, query->displacement = displacement;
}
