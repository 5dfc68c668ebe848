/* The scans of a pair step. A maximum is vectorised run by run, and only its run is searched. */
#include <math.h>
#include <stddef.h>
#include "simd.h"

enum { RUN = 128 };

#define GAIN(j) gain_of(level - residuals[j] + barred[j], own + diagonal[j] - 2 * row[j], flat)

INLINE double gain_of(double drop, double curvature, double flat)
{
    return drop * fabs(drop) / (curvature > flat ? curvature : flat);
}

/* residuals += a * first + b * second, and then argmax(sign * residuals + barred), or -1. */
CLONES static ptrdiff_t update_and_find(double *residuals, double a, const double *first, double b,
                                        const double *second, double sign, const double *barred,
                                        ptrdiff_t m)
{
    double best = -INFINITY;
    ptrdiff_t from = m, found = -1;
    for (ptrdiff_t start = 0; start < m; start += RUN) {
        const ptrdiff_t end = start + RUN < m ? start + RUN : m;
        double most = -INFINITY;
#pragma omp simd reduction(max : most)
        for (ptrdiff_t j = start; j < end; j++) {
            const double residual = residuals[j] + (a * first[j] + b * second[j]);
            const double value = sign * residual + barred[j];
            residuals[j] = residual;
            most = value > most ? value : most;
        }
        if (most > best)
            best = most, from = start;
    }
    best = -INFINITY;
    for (ptrdiff_t j = from; j < from + RUN && j < m; j++)
        if (sign * residuals[j] + barred[j] > best)
            best = sign * residuals[j] + barred[j], found = j;
    return found;
}

/* The partner with the largest gain for an entry whose residual is `level`, or -1. */
CLONES static ptrdiff_t find_partner(const double *residuals, const double *barred,
                                     const double *diagonal, const double *row, double level,
                                     double own, double flat, ptrdiff_t m)
{
    double best = 0;
    ptrdiff_t from = m, found = -1;
    for (ptrdiff_t start = 0; start < m; start += RUN) {
        const ptrdiff_t end = start + RUN < m ? start + RUN : m;
        double most = 0;
#pragma omp simd reduction(max : most)
        for (ptrdiff_t j = start; j < end; j++) {
            const double gain = GAIN(j);
            most = gain > most ? gain : most;
        }
        if (most > best)
            best = most, from = start;
    }
    best = 0;
    for (ptrdiff_t j = from; j < from + RUN && j < m; j++)
        if (GAIN(j) > best)
            best = GAIN(j), found = j;
    return found;
}

#undef GAIN
