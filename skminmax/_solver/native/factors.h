/* The Gram matrix and the triangular factor of narrow rows, a block at a time. On blocks that fit
 * the first cache level, BLAS and LAPACK spend most of their time on packing and on calls. */
#include <math.h>
#include <stddef.h>
#include "simd.h"

/* A tile is four rows of three vectors. These sums and their operands fill sixteen registers. */
enum { TILE_HEIGHT = 4, TILE_VECTORS = 3, MOST_LANES = 8, TILE_WIDTH = TILE_VECTORS * MOST_LANES };

/* `lanes`, the entries of a vector, is a constant at each call. */
INLINE void add_gram_tiles(const double *Z, ptrdiff_t n, ptrdiff_t width, ptrdiff_t stride,
                           double *restrict out, const int lanes)
{
    const int side = TILE_VECTORS * lanes;
    for (ptrdiff_t j = 0; j < width; j += side)
        for (ptrdiff_t i = 0; i < j + side && i < width; i += TILE_HEIGHT) {
            double sums[TILE_HEIGHT][TILE_WIDTH] = {{0}};
            for (const double *row = Z; row < Z + n * stride; row += stride)
                for (int a = 0; a < TILE_HEIGHT; a++)
                    for (int b = 0; b < side; b += lanes)
#pragma omp simd
                        for (int lane = 0; lane < lanes; lane++)
                            sums[a][b + lane] += row[i + a] * row[j + b + lane];
            for (int a = 0; a < TILE_HEIGHT; a++)
                for (int b = 0; b < side; b++)
                    out[(i + a) * stride + j + b] += sums[a][b];
        }
}

/* out += Z.T @ Z on and above the diagonal, and in some places below it. Z has n rows, and both
 * have `stride` columns: a multiple of TILE_WIDTH, with zeros in Z from `width` on. */
CLONES static void add_gram(const double *Z, ptrdiff_t n, ptrdiff_t width, ptrdiff_t stride,
                            double *restrict out)
{
    if (CLONE_HAS_AVX512 && width > TILE_WIDTH / 2)
        add_gram_tiles(Z, n, width, stride, out, MOST_LANES);
    else
        add_gram_tiles(Z, n, width, stride, out, MOST_LANES / 2);
}

/* Turn the column (*top, x) into (beta, 0) by the reflection I - tau v v.T, where v = (1, new x).
 * Returns tau. This is LAPACK's dlarfg, and likewise forms no square that could leave the range. */
INLINE double make_reflection(double *top, double *restrict x, ptrdiff_t n)
{
    double size = 0, squares = 0;
#pragma omp simd reduction(+ : size)
    for (ptrdiff_t i = 0; i < n; i++)
        size += fabs(x[i]);
    if (size < 1e-300) /* a NaN goes on, and spoils the factor */
        return 0;
    const double unit = 1 / size;
#pragma omp simd reduction(+ : squares)
    for (ptrdiff_t i = 0; i < n; i++)
        squares += (x[i] * unit) * (x[i] * unit);
    const double alpha = *top, beta = -copysign(hypot(alpha, size * sqrt(squares)), alpha);
    const double scale = 1 / (alpha - beta);
    for (ptrdiff_t i = 0; i < n; i++)
        x[i] *= scale;
    *top = beta;
    return (beta - alpha) / beta;
}

/* R becomes the triangular factor of itself on top of n more rows, which are destroyed. Their
 * column j starts at Z + j * height. R has `stride` columns, and both have three columns of zeros
 * beyond `width`, since columns are reflected four at a time. */
CLONES static void add_to_triangle(double *Z, ptrdiff_t n, ptrdiff_t height, ptrdiff_t width,
                                   double *R, ptrdiff_t stride)
{
    for (ptrdiff_t k = 0; k < width; k++) {
        double *row = R + k * stride, *v = Z + k * height;
        const double tau = make_reflection(row + k, v, n);
        for (ptrdiff_t j = k + 1; j < width && tau != 0; j += 4) {
            double *c0 = Z + j * height, *c1 = c0 + height, *c2 = c1 + height, *c3 = c2 + height;
            double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
#pragma omp simd reduction(+ : s0, s1, s2, s3)
            for (ptrdiff_t i = 0; i < n; i++)
                s0 += v[i] * c0[i], s1 += v[i] * c1[i], s2 += v[i] * c2[i], s3 += v[i] * c3[i];
            s0 = tau * (s0 + row[j]), s1 = tau * (s1 + row[j + 1]);
            s2 = tau * (s2 + row[j + 2]), s3 = tau * (s3 + row[j + 3]);
            row[j] -= s0, row[j + 1] -= s1, row[j + 2] -= s2, row[j + 3] -= s3;
#pragma omp simd
            for (ptrdiff_t i = 0; i < n; i++) {
                const double x = v[i];
                c0[i] -= s0 * x, c1[i] -= s1 * x, c2[i] -= s2 * x, c3[i] -= s3 * x;
            }
        }
    }
}
