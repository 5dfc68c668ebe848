/* Products of rows that lie scattered in a matrix, which BLAS would need copied first. */
#include <stddef.h>
#include "simd.h"

enum { TILE = 4 };

/* out[i, j] = A[left[i]] @ B[right[j]], for at most TILE rows on the left. */
CLONES static void scattered_products(const double *A, const int64_t *left, ptrdiff_t n_left,
                                      const double *B, const int64_t *right, ptrdiff_t n_right,
                                      ptrdiff_t d, double *out)
{
#define ROW(M, rows, at, n) (M + d * rows[(at) < (n) ? (at) : (n) - 1])
#define STEP(s, a) \
    s##0 += a[c] * b0[c], s##1 += a[c] * b1[c], s##2 += a[c] * b2[c], s##3 += a[c] * b3[c]
    const double *a0 = ROW(A, left, 0, n_left), *a1 = ROW(A, left, 1, n_left);
    const double *a2 = ROW(A, left, 2, n_left), *a3 = ROW(A, left, 3, n_left);
    for (ptrdiff_t first = 0; first < n_right; first += TILE) {
        const double *b0 = ROW(B, right, first, n_right);
        const double *b1 = ROW(B, right, first + 1, n_right);
        const double *b2 = ROW(B, right, first + 2, n_right);
        const double *b3 = ROW(B, right, first + 3, n_right);
        double p0 = 0, p1 = 0, p2 = 0, p3 = 0, q0 = 0, q1 = 0, q2 = 0, q3 = 0;
        double r0 = 0, r1 = 0, r2 = 0, r3 = 0, s0 = 0, s1 = 0, s2 = 0, s3 = 0;
#pragma omp simd reduction(+ : p0, p1, p2, p3, q0, q1, q2, q3, r0, r1, r2, r3, s0, s1, s2, s3)
        for (ptrdiff_t c = 0; c < d; c++)
            STEP(p, a0), STEP(q, a1), STEP(r, a2), STEP(s, a3);
        const double tile[TILE][TILE] = {
            {p0, p1, p2, p3}, {q0, q1, q2, q3}, {r0, r1, r2, r3}, {s0, s1, s2, s3}};
        for (ptrdiff_t i = 0; i < n_left; i++)
            for (ptrdiff_t j = 0; j < TILE && first + j < n_right; j++)
                out[i * n_right + first + j] = tile[i][j];
    }
#undef STEP
#undef ROW
}
