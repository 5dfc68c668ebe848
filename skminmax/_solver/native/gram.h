/* Products of rows that lie scattered in a matrix, which BLAS would need copied first. */
#include <stddef.h>
#include "simd.h"

enum { TILE = 16 }; /* rows on the left, which stay in cache while those on the right go by */

/* Four rows on the left by `width` on the right at a time. That is 3 or 4, and a constant. */
INLINE void products_in_tiles(const double *A, const int64_t *left, ptrdiff_t n_left,
                              const double *B, const int64_t *right, ptrdiff_t n_right,
                              ptrdiff_t d, double *out, const int width)
{
#define ROW(M, rows, at, n) (M + d * rows[(at) < (n) ? (at) : (n) - 1])
#define STEP(s, a) \
    s##0 += a[c] * b0[c], s##1 += a[c] * b1[c], s##2 += a[c] * b2[c], s##3 += a[c] * b3[c]
    for (ptrdiff_t j = 0; j < n_right; j += width) {
        const double *b0 = ROW(B, right, j, n_right), *b1 = ROW(B, right, j + 1, n_right);
        const double *b2 = ROW(B, right, j + 2, n_right), *b3 = ROW(B, right, j + 3, n_right);
        for (ptrdiff_t i = 0; i < n_left; i += 4) {
            const double *a0 = ROW(A, left, i, n_left), *a1 = ROW(A, left, i + 1, n_left);
            const double *a2 = ROW(A, left, i + 2, n_left), *a3 = ROW(A, left, i + 3, n_left);
            double p0 = 0, p1 = 0, p2 = 0, p3 = 0, q0 = 0, q1 = 0, q2 = 0, q3 = 0;
            double r0 = 0, r1 = 0, r2 = 0, r3 = 0, s0 = 0, s1 = 0, s2 = 0, s3 = 0;
#pragma omp simd reduction(+ : p0, p1, p2, p3, q0, q1, q2, q3, r0, r1, r2, r3, s0, s1, s2, s3)
            for (ptrdiff_t c = 0; c < d; c++)
                STEP(p, a0), STEP(q, a1), STEP(r, a2), STEP(s, a3);
            const double sums[4][4] = {
                {p0, p1, p2, p3}, {q0, q1, q2, q3}, {r0, r1, r2, r3}, {s0, s1, s2, s3}};
            for (ptrdiff_t a = 0; a < 4 && i + a < n_left; a++)
                for (ptrdiff_t b = 0; b < width && j + b < n_right; b++)
                    out[(i + a) * n_right + j + b] = sums[a][b];
        }
    }
#undef STEP
#undef ROW
}

/* out[i, j] = A[left[i]] @ B[right[j]], for at most TILE rows on the left. Twelve sums and their
 * operands fill the registers of AVX2, and AVX-512 has room for sixteen. */
CLONES static void scattered_products(const double *A, const int64_t *left, ptrdiff_t n_left,
                                      const double *B, const int64_t *right, ptrdiff_t n_right,
                                      ptrdiff_t d, double *out)
{
    if (CLONE_HAS_AVX512)
        products_in_tiles(A, left, n_left, B, right, n_right, d, out, 4);
    else
        products_in_tiles(A, left, n_left, B, right, n_right, d, out, 3);
}
