/* The loops over dense rows. Each entry point is cloned whole, so that what it inlines is
 * vectorised for the processor at hand. All sums are taken in double precision. */
#include <math.h>
#include <stddef.h>
#include "simd.h"

typedef struct {
    const void *data;
    ptrdiff_t row_stride, column_stride; /* in entries */
    ptrdiff_t n_columns;
    const int64_t *index;                /* the rows in play, or NULL for all */
    int single;                          /* float32 rather than float64 */
} Dense;

INLINE double entry(const void *data, ptrdiff_t at, const int single)
{
    return single ? (double)((const float *)data)[at] : ((const double *)data)[at];
}

INLINE ptrdiff_t row_start(const Dense *X, ptrdiff_t i)
{
    return (X->index ? (ptrdiff_t)X->index[i] : i) * X->row_stride;
}

INLINE double term(double x, double shift, double factor, const int square)
{
    double t = (x - shift) * factor;
    return square ? t * t : t;
}

/* Rows so short that the vector runs across rows. `d` is a constant at each call. */
INLINE void sums_short(const Dense *X, ptrdiff_t first, ptrdiff_t last, const double *shift,
                       const double *factor, double *restrict out, const int single,
                       const int square, const int d)
{
    const void *data = X->data;
#pragma omp simd
    for (ptrdiff_t i = first; i < last; i++) {
        double sum = 0;
        for (int j = 0; j < d; j++)
            sum += term(entry(data, i * d + j, single), shift[j], factor[j], square);
        out[i] = sum;
    }
}

/* Four rows at a time, one from each quarter of the range: four streams keep more of the
 * memory's bandwidth in use than one does. */
INLINE void sums_by_row(const Dense *X, ptrdiff_t first, ptrdiff_t last, const double *shift,
                        const double *factor, double *restrict out, const int single,
                        const int square)
{
    const void *data = X->data;
    const ptrdiff_t d = X->n_columns, quarter = (last - first + 3) / 4, end = last - 1;
    for (ptrdiff_t i0 = first; i0 < first + quarter; i0++) {
        const ptrdiff_t i1 = i0 + quarter < end ? i0 + quarter : end;
        const ptrdiff_t i2 = i1 + quarter < end ? i1 + quarter : end;
        const ptrdiff_t i3 = i2 + quarter < end ? i2 + quarter : end;
        const ptrdiff_t r0 = row_start(X, i0), r1 = row_start(X, i1);
        const ptrdiff_t r2 = row_start(X, i2), r3 = row_start(X, i3);
        double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
#pragma omp simd reduction(+ : s0, s1, s2, s3)
        for (ptrdiff_t j = 0; j < d; j++) {
            s0 += term(entry(data, r0 + j, single), shift[j], factor[j], square);
            s1 += term(entry(data, r1 + j, single), shift[j], factor[j], square);
            s2 += term(entry(data, r2 + j, single), shift[j], factor[j], square);
            s3 += term(entry(data, r3 + j, single), shift[j], factor[j], square);
        }
        out[i0] = s0, out[i1] = s1, out[i2] = s2, out[i3] = s3;
    }
}

/* Fortran order, and any other strides. */
INLINE void sums_by_column(const Dense *X, ptrdiff_t first, ptrdiff_t last, const double *shift,
                           const double *factor, double *restrict out, const int single,
                           const int square)
{
    const void *data = X->data;
    for (ptrdiff_t i = first; i < last; i++)
        out[i] = 0;
    for (ptrdiff_t j = 0; j < X->n_columns; j++) {
        const ptrdiff_t column = j * X->column_stride;
        const double s = shift[j], f = factor[j];
        if (X->row_stride == 1 && !X->index)
            for (ptrdiff_t i = first; i < last; i++)
                out[i] += term(entry(data, column + i, single), s, f, square);
        else
            for (ptrdiff_t i = first; i < last; i++)
                out[i] += term(entry(data, column + row_start(X, i), single), s, f, square);
    }
}

INLINE void sums_any(const Dense *X, ptrdiff_t first, ptrdiff_t last, const double *shift,
                     const double *factor, double *out, const int single, const int square)
{
    const int packed = !X->index && X->column_stride == 1 && X->row_stride == X->n_columns;
    if (packed && X->n_columns == 2)
        sums_short(X, first, last, shift, factor, out, single, square, 2);
    else if (packed && X->n_columns == 3)
        sums_short(X, first, last, shift, factor, out, single, square, 3);
    else if (packed && X->n_columns == 4)
        sums_short(X, first, last, shift, factor, out, single, square, 4);
    else if (X->column_stride == 1 && X->n_columns >= 8)
        sums_by_row(X, first, last, shift, factor, out, single, square);
    else
        sums_by_column(X, first, last, shift, factor, out, single, square);
}

/* out[i] = sum over j of (X[i, j] - shift[j]) * factor[j], each term squared if `square`. */
CLONES static void dense_sums(const Dense *X, ptrdiff_t first, ptrdiff_t last,
                              const double *shift, const double *factor, int square, double *out)
{
    if (X->single && square)
        sums_any(X, first, last, shift, factor, out, 1, 1);
    else if (X->single)
        sums_any(X, first, last, shift, factor, out, 1, 0);
    else if (square)
        sums_any(X, first, last, shift, factor, out, 0, 1);
    else
        sums_any(X, first, last, shift, factor, out, 0, 0);
}

INLINE void combine_any(const Dense *X, ptrdiff_t first, ptrdiff_t last, const double *shift,
                        const double *weights, double *restrict out, const int single)
{
    const void *data = X->data;
    const ptrdiff_t d = X->n_columns, step = X->column_stride;
    for (ptrdiff_t i = first; i < last; i++) {
        const ptrdiff_t row = row_start(X, i);
        const double weight = weights[i];
        if (weight == 0)
            continue;
        if (step == 1)
            for (ptrdiff_t j = 0; j < d; j++)
                out[j] += weight * (entry(data, row + j, single) - shift[j]);
        else
            for (ptrdiff_t j = 0; j < d; j++)
                out[j] += weight * (entry(data, row + j * step, single) - shift[j]);
    }
}

/* out += sum over i of weights[i] * (X[i] - shift). */
CLONES static void dense_combine(const Dense *X, ptrdiff_t first, ptrdiff_t last,
                                 const double *shift, const double *weights, double *out)
{
    if (X->single)
        combine_any(X, first, last, shift, weights, out, 1);
    else
        combine_any(X, first, last, shift, weights, out, 0);
}

INLINE void gather_any(const Dense *X, ptrdiff_t first, ptrdiff_t last, const double *shift,
                       const double *units, double *restrict out, ptrdiff_t stride,
                       const int single)
{
    const void *data = X->data;
    const ptrdiff_t d = X->n_columns, step = X->column_stride;
    for (ptrdiff_t i = first; i < last; i++) {
        const ptrdiff_t row = row_start(X, i);
        const double unit = units[i];
        if (step == 1)
            for (ptrdiff_t j = 0; j < d; j++)
                out[(i - first) * stride + j] = (entry(data, row + j, single) - shift[j]) * unit;
        else
            for (ptrdiff_t j = 0; j < d; j++)
                out[(i - first) * stride + j] = (entry(data, row + j * step, single) - shift[j]) * unit;
    }
}

/* Row i - first of out = (X[i] - shift) * units[i]. */
CLONES static void dense_gather(const Dense *X, ptrdiff_t first, ptrdiff_t last,
                                const double *shift, const double *units, double *out,
                                ptrdiff_t stride)
{
    if (X->single)
        gather_any(X, first, last, shift, units, out, stride, 1);
    else
        gather_any(X, first, last, shift, units, out, stride, 0);
}

/* out = maximum(out, abs(row)). */
CLONES static void raise_extents(const double *row, ptrdiff_t d, double *restrict out)
{
    for (ptrdiff_t j = 0; j < d; j++)
        out[j] = fabs(row[j]) > out[j] ? fabs(row[j]) : out[j];
}
