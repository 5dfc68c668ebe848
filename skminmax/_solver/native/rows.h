/* The rows that a pass reads. Offsets are ptrdiff_t throughout, so there may be over 2^31 entries. */
#ifndef SKMINMAX_ROWS_H
#define SKMINMAX_ROWS_H

#include <stddef.h>
#include "simd.h"

typedef struct {
    const void *data;
    int single;                          /* float32 rather than float64 */
    ptrdiff_t n_rows, n_columns;         /* of the rows in play */
    const int64_t *index;                /* the rows in play, or NULL for all */
    ptrdiff_t row_stride, column_stride; /* dense: in entries */
    const void *columns, *starts;        /* CSR: the index arrays. NULL if dense. */
    int wide;                            /* CSR: int64 rather than int32 */
    ptrdiff_t chunk_rows;                /* that a thread takes at a time */
    int threads;
} Rows;

INLINE ptrdiff_t count_chunks(const Rows *X)
{
    return (X->n_rows + X->chunk_rows - 1) / X->chunk_rows;
}

/* The first row of a chunk, and so the end of the one before. */
INLINE ptrdiff_t edge(const Rows *X, ptrdiff_t chunk)
{
    return chunk * X->chunk_rows < X->n_rows ? chunk * X->chunk_rows : X->n_rows;
}

INLINE double entry(const void *data, ptrdiff_t at, const int single)
{
    return single ? (double)((const float *)data)[at] : ((const double *)data)[at];
}

INLINE ptrdiff_t row_number(const Rows *X, ptrdiff_t i)
{
    return X->index ? (ptrdiff_t)X->index[i] : i;
}

/* Whether all n entries of index are in range(size). */
CLONES static int all_in_range(const int64_t *index, ptrdiff_t n, int64_t size)
{
    int64_t outside = 0;
    for (ptrdiff_t i = 0; i < n; i++)
        outside |= (index[i] < 0) | (index[i] >= size);
    return !outside;
}

#endif
