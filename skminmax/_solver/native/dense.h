/* The loops over dense rows. Each entry point is cloned whole, so that what it inlines is
 * vectorised for the processor at hand. All sums are taken in double precision. */
#include <math.h>
#include "rows.h"

INLINE ptrdiff_t row_start(const Rows *X, ptrdiff_t i)
{
    return row_number(X, i) * X->row_stride;
}

#define LANES 4           /* float64 entries in a 256-bit vector */
#define ROWS_AHEAD 4      /* so that a prefetched row has arrived when its turn comes */
#define PREFETCHED_BYTES 512 /* after so many, the processor follows a row by itself */

/* The processor cannot foresee the next of the chosen rows. */
INLINE void prefetch_row(const Rows *X, ptrdiff_t i, const int single)
{
    if (!X->index || i >= X->n_rows)
        return;
    const ptrdiff_t size = single ? 4 : 8, bytes = X->n_columns * size;
    const char *row = (const char *)X->data + row_start(X, i) * size;
    for (ptrdiff_t at = 0; at < bytes && at < PREFETCHED_BYTES; at += 64)
        PREFETCH(row + at);
}

INLINE double term(double x, double shift, double factor, const int square)
{
    double t = (x - shift) * factor;
    return square ? t * t : t;
}

/* Rows so short that the vector runs across rows. `d` is a constant at each call. */
INLINE void sums_short(const Rows *X, ptrdiff_t first, ptrdiff_t last, const double *shift,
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
INLINE void sums_by_row(const Rows *X, ptrdiff_t first, ptrdiff_t last, const double *shift,
                        const double *factor, double *restrict out, const int single,
                        const int square)
{
    const void *data = X->data;
    const ptrdiff_t d = X->n_columns, quarter = (last - first + 3) / 4, end = last - 1;
    const ptrdiff_t whole = d < 2 * LANES ? 0 : d - d % LANES;
    for (ptrdiff_t i0 = first; i0 < first + quarter; i0++) {
        const ptrdiff_t i1 = i0 + quarter < end ? i0 + quarter : end;
        const ptrdiff_t i2 = i1 + quarter < end ? i1 + quarter : end;
        const ptrdiff_t i3 = i2 + quarter < end ? i2 + quarter : end;
        const ptrdiff_t r0 = row_start(X, i0), r1 = row_start(X, i1);
        const ptrdiff_t r2 = row_start(X, i2), r3 = row_start(X, i3);
        for (int k = 0; k < 4; k++)
            prefetch_row(X, i0 + k * quarter + ROWS_AHEAD, single);
        double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
#pragma omp simd reduction(+ : s0, s1, s2, s3)
        for (ptrdiff_t j = 0; j < whole; j++) {
            s0 += term(entry(data, r0 + j, single), shift[j], factor[j], square);
            s1 += term(entry(data, r1 + j, single), shift[j], factor[j], square);
            s2 += term(entry(data, r2 + j, single), shift[j], factor[j], square);
            s3 += term(entry(data, r3 + j, single), shift[j], factor[j], square);
        }
        for (ptrdiff_t j = whole; j < d; j++) {
            s0 += term(entry(data, r0 + j, single), shift[j], factor[j], square);
            s1 += term(entry(data, r1 + j, single), shift[j], factor[j], square);
            s2 += term(entry(data, r2 + j, single), shift[j], factor[j], square);
            s3 += term(entry(data, r3 + j, single), shift[j], factor[j], square);
        }
        out[i0] = s0, out[i1] = s1, out[i2] = s2, out[i3] = s3;
    }
}

/* Fortran order, and any other strides. */
INLINE void sums_by_column(const Rows *X, ptrdiff_t first, ptrdiff_t last, const double *shift,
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

INLINE void sums_any(const Rows *X, ptrdiff_t first, ptrdiff_t last, const double *shift,
                     const double *factor, double *out, const int single, const int square)
{
    const int packed = !X->index && X->column_stride == 1 && X->row_stride == X->n_columns;
    if (packed && X->n_columns == 2)
        sums_short(X, first, last, shift, factor, out, single, square, 2);
    else if (packed && X->n_columns == 3)
        sums_short(X, first, last, shift, factor, out, single, square, 3);
    else if (packed && X->n_columns == 4)
        sums_short(X, first, last, shift, factor, out, single, square, 4);
    else if (X->column_stride == 1)
        sums_by_row(X, first, last, shift, factor, out, single, square);
    else
        sums_by_column(X, first, last, shift, factor, out, single, square);
}

/* out[i] = sum over j of (X[i, j] - shift[j]) * factor[j], each term squared if `square`. */
CLONES static void dense_sums(const Rows *X, ptrdiff_t first, ptrdiff_t last,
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

/* Four rows of non-zero weight at a time, so that `out` is read and written a quarter as often.
 * They come in four streams, as in `sums_by_row`. */
INLINE void combine_by_row(const Rows *X, ptrdiff_t first, ptrdiff_t last, const double *shift,
                           const double *weights, double *restrict out, const int single,
                           const ptrdiff_t step)
{
    const void *data = X->data;
    const ptrdiff_t d = X->n_columns;
    ptrdiff_t rows[4];
    double factors[4];
    int count = 0;
    const ptrdiff_t quarter = (last - first + 3) / 4;
    for (ptrdiff_t turn = 0; turn < 4 * quarter; turn++) {
        const ptrdiff_t i = first + (turn & 3) * quarter + (turn >> 2);
        if (i >= last)
            continue;
        if (step == 1)
            prefetch_row(X, i + ROWS_AHEAD, single);
        rows[count] = row_start(X, i), factors[count] = weights[i];
        count += weights[i] != 0;
        if (count < 4)
            continue;
        const ptrdiff_t r0 = rows[0], r1 = rows[1], r2 = rows[2], r3 = rows[3];
        const double f0 = factors[0], f1 = factors[1], f2 = factors[2], f3 = factors[3];
#pragma omp simd
        for (ptrdiff_t j = 0; j < d; j++)
            out[j] += (f0 * (entry(data, r0 + j * step, single) - shift[j])
                       + f1 * (entry(data, r1 + j * step, single) - shift[j]))
                      + (f2 * (entry(data, r2 + j * step, single) - shift[j])
                         + f3 * (entry(data, r3 + j * step, single) - shift[j]));
        count = 0;
    }
    for (int k = 0; k < count; k++)
        for (ptrdiff_t j = 0; j < d; j++)
            out[j] += factors[k] * (entry(data, rows[k] + j * step, single) - shift[j]);
}

/* Whole columns in Fortran order. */
INLINE void combine_by_column(const Rows *X, ptrdiff_t first, ptrdiff_t last, const double *shift,
                              const double *weights, double *restrict out, const int single)
{
    const void *data = X->data;
    for (ptrdiff_t j = 0; j < X->n_columns; j++) {
        const ptrdiff_t column = j * X->column_stride;
        const double s = shift[j];
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (ptrdiff_t i = first; i < last; i++)
            sum += weights[i] * (entry(data, column + i, single) - s);
        out[j] += sum;
    }
}

INLINE void combine_any(const Rows *X, ptrdiff_t first, ptrdiff_t last, const double *shift,
                        const double *weights, double *out, const int single)
{
    if (X->column_stride == 1)
        combine_by_row(X, first, last, shift, weights, out, single, 1);
    else if (X->row_stride == 1 && !X->index)
        combine_by_column(X, first, last, shift, weights, out, single);
    else
        combine_by_row(X, first, last, shift, weights, out, single, X->column_stride);
}

/* out += sum over i of weights[i] * (X[i] - shift). */
CLONES static void dense_combine(const Rows *X, ptrdiff_t first, ptrdiff_t last,
                                 const double *shift, const double *weights, double *out)
{
    if (X->single)
        combine_any(X, first, last, shift, weights, out, 1);
    else
        combine_any(X, first, last, shift, weights, out, 0);
}

INLINE void gather_any(const Rows *X, ptrdiff_t first, ptrdiff_t last, const double *shift,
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
CLONES static void dense_gather(const Rows *X, ptrdiff_t first, ptrdiff_t last,
                                const double *shift, const double *units, double *out,
                                ptrdiff_t stride)
{
    if (X->single)
        gather_any(X, first, last, shift, units, out, stride, 1);
    else
        gather_any(X, first, last, shift, units, out, stride, 0);
}

INLINE void extents_any(const Rows *X, ptrdiff_t first, ptrdiff_t last, double *restrict out,
                        const int single, const ptrdiff_t step)
{
    const void *data = X->data;
    const ptrdiff_t d = X->n_columns;
    for (ptrdiff_t i = first; i < last; i++) {
        const ptrdiff_t row = row_start(X, i);
        for (ptrdiff_t j = 0; j < d; j++) {
            const double size = fabs(entry(data, row + j * step, single));
            out[j] = size > out[j] ? size : out[j];
        }
    }
}

/* out = maximum(out, abs(X[i])) for each i. */
CLONES static void dense_extents(const Rows *X, ptrdiff_t first, ptrdiff_t last, double *out)
{
    if (!X->single && X->column_stride == 1)
        extents_any(X, first, last, out, 0, 1);
    else
        extents_any(X, first, last, out, X->single, X->column_stride);
}
