/* Products of rows rounded to 8 bits with a vector rounded to 16. Their sums are exact. */
#ifndef SKMINMAX_CODES_H
#define SKMINMAX_CODES_H

#include <math.h>
#include <stddef.h>
#include "simd.h"

#define LARGEST_CODE 127
#define LARGEST_VECTOR_CODE 32766
#define EXACT_TERMS 512     /* so many products of two codes fit in 32 bits */
#define GOLDEN_SHARE 40503u /* 2^16 / the golden ratio, whose multiples spread evenly */
#define CACHE_LINE 64
#define PREFETCH_BYTES 4096 /* of a row. The processor sees the rest coming. */

/* A vector is within one `step` of step * codes in each entry. Its `sum` is not rounded. */
typedef struct {
    int16_t *codes;
    double step, sum;
} RoundedVector;

/* Entries round up in proportion to their remainders, so that many small ones do not all vanish. */
CLONES static void round_vector(const double *vector, ptrdiff_t size, RoundedVector *out)
{
    int16_t *restrict codes = out->codes;
    double largest = 0, sum = 0;
#pragma omp simd reduction(max : largest) reduction(+ : sum)
    for (ptrdiff_t j = 0; j < size; j++) {
        largest = fabs(vector[j]) > largest ? fabs(vector[j]) : largest;
        sum += vector[j];
    }
    const double scale = LARGEST_VECTOR_CODE / largest;
    const int usable = isfinite(scale) && isfinite(sum);
    out->step = usable ? largest / LARGEST_VECTOR_CODE : largest, out->sum = sum;
    if (!usable) {
        for (ptrdiff_t j = 0; j < size; j++)
            codes[j] = 0;
        return;
    }
    uint32_t dither = 0;
    for (ptrdiff_t j = 0; j < size; j++, dither += GOLDEN_SHARE) {
        const int32_t fixed = (int32_t)(vector[j] * scale * 65536.0); /* 16 bits of remainder */
        codes[j] = (int16_t)((fixed + (int32_t)(dither & 65535u)) >> 16);
    }
}

INLINE double codes_dot(const int8_t *codes, const int16_t *vector, ptrdiff_t size)
{
    int64_t total = 0;
    for (ptrdiff_t first = 0; first < size; first += EXACT_TERMS) {
        const ptrdiff_t last = size - first < EXACT_TERMS ? size : first + EXACT_TERMS;
        int32_t sum = 0;
        for (ptrdiff_t j = first; j < last; j++)
            sum += (int16_t)codes[j] * vector[j];
        total += sum;
    }
    return (double)total;
}

/* (middle + step * codes) @ vector */
INLINE double rounded_product(const int8_t *codes, double middle, double step,
                              const RoundedVector *vector, ptrdiff_t size)
{
    return middle * vector->sum + step * (vector->step * codes_dot(codes, vector->codes, size));
}

INLINE void prefetch_codes(const int8_t *codes, ptrdiff_t size)
{
    for (ptrdiff_t j = 0; j < size && j < PREFETCH_BYTES; j += CACHE_LINE)
        PREFETCH(codes + j);
}

#endif
