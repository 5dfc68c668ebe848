#ifndef SKMINMAX_EXPONENTIAL_H
#define SKMINMAX_EXPONENTIAL_H

#include <string.h>
#include "simd.h"

#define LEAST_EXPONENT (-700.0) /* its exponential is still a normal number */

/* exp(x) for LEAST_EXPONENT <= x <= 0, to a few ulps. Unlike the C library's, it is vectorised. */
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

#endif
