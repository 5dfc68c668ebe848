/* Kernel values from inner products, in place, while those are still in cache. */
#include <stddef.h>
#include <string.h>
#include "simd.h"

/* exp(t) for t <= 0, within 2 units in the last place, and 0 where it would be subnormal.
 * It has no branch and no table, so a loop over it is vectorised, which one over libm's is not. */
INLINE double exp_of_negative(double t)
{
    const double integers = 6755399441055744.0; /* adding 1.5 * 2^52 rounds to a whole number */
    const double shifted = t * 1.4426950408889634 + integers, n = shifted - integers;
    const double r = t - n * 0.6931471803691238 - n * 1.9082149292705877e-10, q = r * r;
    double even = 1.0 / 479001600, odd = 1.0 / 6227020800.0, value;
    int64_t bits, power, magnitude;
    even = even * q + 1.0 / 3628800, odd = odd * q + 1.0 / 39916800;
    even = even * q + 1.0 / 40320, odd = odd * q + 1.0 / 362880;
    even = even * q + 1.0 / 720, odd = odd * q + 1.0 / 5040;
    even = even * q + 1.0 / 24, odd = odd * q + 1.0 / 120;
    even = even * q + 1.0 / 2, odd = odd * q + 1.0 / 6;
    value = 1 + (r + q * (even + r * odd));
    memcpy(&bits, &value, 8), memcpy(&power, &shifted, 8), memcpy(&magnitude, &t, 8);
    bits = (int64_t)((uint64_t)bits + ((uint64_t)power << 52));
    bits &= -(int64_t)((magnitude & INT64_MAX) < INT64_C(0x4086180000000000)); /* |t| < 707 */
    memcpy(&value, &bits, 8);
    return value;
}

/* The same in single precision. */
INLINE float single_exp_of_negative(float t)
{
    const float integers = 12582912.0f;
    const float shifted = t * 1.44269504f + integers, n = shifted - integers;
    const float r = t - n * 0.693359375f + n * 2.12194440e-4f, q = r * r;
    const float even = (q * (1.0f / 720) + 1.0f / 24) * q + 1.0f / 2;
    const float odd = (q * (1.0f / 5040) + 1.0f / 120) * q + 1.0f / 6;
    float value = 1 + (r + q * (even + r * odd));
    int32_t bits, power, magnitude;
    memcpy(&bits, &value, 4), memcpy(&power, &shifted, 4), memcpy(&magnitude, &t, 4);
    bits = (int32_t)((uint32_t)bits + ((uint32_t)power << 23));
    bits &= -(int32_t)((magnitude & INT32_MAX) < INT32_C(0x42700000)); /* |t| < 60 */
    memcpy(&value, &bits, 4);
    return value;
}

/* row = exp(scale * row - own - others). Rounding may leave the exponent a little above 0. */
CLONES static void gaussian_row(double *row, ptrdiff_t n, double scale, double own,
                                const double *others)
{
#pragma omp simd
    for (ptrdiff_t j = 0; j < n; j++)
        row[j] = exp_of_negative(scale * row[j] - (own + others[j]));
}

CLONES static void single_gaussian_row(float *row, ptrdiff_t n, float scale, float own,
                                       const float *others)
{
#pragma omp simd
    for (ptrdiff_t j = 0; j < n; j++)
        row[j] = single_exp_of_negative(scale * row[j] - (own + others[j]));
}

/* row = (scale * row + constant) ** degree, by repeated squaring. */
CLONES static void power_row(double *row, ptrdiff_t n, double scale, double constant, int degree)
{
    enum { RUN = 64 };
    double base[RUN];
    for (ptrdiff_t first = 0; first < n; first += RUN) {
        const ptrdiff_t count = n - first < RUN ? n - first : RUN;
        double *out = row + first;
        for (ptrdiff_t j = 0; j < count; j++)
            base[j] = scale * out[j] + constant, out[j] = 1;
        for (int left = degree; left; left >>= 1) {
            if (left & 1)
                for (ptrdiff_t j = 0; j < count; j++)
                    out[j] *= base[j];
            if (left > 1)
                for (ptrdiff_t j = 0; j < count; j++)
                    base[j] *= base[j];
        }
    }
}

/* total += weight * row */
CLONES static void add_row(double *total, double weight, const double *row, ptrdiff_t n)
{
#pragma omp simd
    for (ptrdiff_t j = 0; j < n; j++)
        total[j] += weight * row[j];
}

CLONES static void single_add_row(float *total, float weight, const float *row, ptrdiff_t n)
{
#pragma omp simd
    for (ptrdiff_t j = 0; j < n; j++)
        total[j] += weight * row[j];
}
