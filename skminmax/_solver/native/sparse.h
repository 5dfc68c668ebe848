/* The loops over CSR rows. A shift acts on the stored entries alone, and may be NULL. Nothing here
 * but `sparse_order` checks a column index. */
#include <math.h>
#include "rows.h"

enum { OUT_OF_RANGE, UNORDERED, CANONICAL };

/* Call a loop with the types of X as constants, so that each pair of types gets its own code. */
#define FOR_TYPES(loop, X, ...)                                               \
    (X->single ? (X->wide ? loop(X, __VA_ARGS__, 1, 1) : loop(X, __VA_ARGS__, 1, 0)) \
               : (X->wide ? loop(X, __VA_ARGS__, 0, 1) : loop(X, __VA_ARGS__, 0, 0)))

INLINE ptrdiff_t integer(const void *array, ptrdiff_t at, const int wide)
{
    return wide ? (ptrdiff_t)((const int64_t *)array)[at] : ((const int32_t *)array)[at];
}

INLINE double stored_product(const void *data, const void *columns, ptrdiff_t at,
                             const double *shift, const double *factor, const int single,
                             const int wide)
{
    const ptrdiff_t j = integer(columns, at, wide);
    return (shift ? entry(data, at, single) - shift[j] : entry(data, at, single)) * factor[j];
}

/* Four sums, so that an addition does not wait for the one before. */
INLINE void products_typed(const Rows *X, ptrdiff_t first, ptrdiff_t last, const double *shift,
                           const double *factor, double *restrict out, const int single,
                           const int wide)
{
    const void *data = X->data, *columns = X->columns;
    for (ptrdiff_t i = first; i < last; i++) {
        const ptrdiff_t row = row_number(X, i), end = integer(X->starts, row + 1, wide);
        ptrdiff_t at = integer(X->starts, row, wide);
        double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
        for (; at + 4 <= end; at += 4) {
            s0 += stored_product(data, columns, at, shift, factor, single, wide);
            s1 += stored_product(data, columns, at + 1, shift, factor, single, wide);
            s2 += stored_product(data, columns, at + 2, shift, factor, single, wide);
            s3 += stored_product(data, columns, at + 3, shift, factor, single, wide);
        }
        for (; at < end; at++)
            s0 += stored_product(data, columns, at, shift, factor, single, wide);
        out[i] = (s0 + s1) + (s2 + s3);
    }
}

/* out[i] = (X[i] - shift) @ factor. */
static void sparse_products(const Rows *X, ptrdiff_t first, ptrdiff_t last, const double *shift,
                            const double *factor, double *out)
{
    if (shift)
        FOR_TYPES(products_typed, X, first, last, shift, factor, out);
    else
        FOR_TYPES(products_typed, X, first, last, NULL, factor, out);
}

INLINE void add_stored(const void *data, const void *columns, ptrdiff_t at, const double *shift,
                       double weight, double *restrict out, const int single, const int wide)
{
    const ptrdiff_t j = integer(columns, at, wide);
    out[j] += weight * (shift ? entry(data, at, single) - shift[j] : entry(data, at, single));
}

INLINE void combine_typed(const Rows *X, ptrdiff_t first, ptrdiff_t last, const double *shift,
                          const double *weights, double *restrict out, const int single,
                          const int wide)
{
    const void *data = X->data, *columns = X->columns;
    for (ptrdiff_t i = first; i < last; i++) {
        const double weight = weights[i];
        if (weight == 0)
            continue;
        const ptrdiff_t row = row_number(X, i), end = integer(X->starts, row + 1, wide);
        ptrdiff_t at = integer(X->starts, row, wide);
        for (; at + 4 <= end; at += 4)
            for (int k = 0; k < 4; k++)
                add_stored(data, columns, at + k, shift, weight, out, single, wide);
        for (; at < end; at++)
            add_stored(data, columns, at, shift, weight, out, single, wide);
    }
}

/* out += sum over i of weights[i] * (X[i] - shift). */
static void sparse_combine(const Rows *X, ptrdiff_t first, ptrdiff_t last, const double *shift,
                           const double *weights, double *out)
{
    if (shift)
        FOR_TYPES(combine_typed, X, first, last, shift, weights, out);
    else
        FOR_TYPES(combine_typed, X, first, last, NULL, weights, out);
}

INLINE void extents_typed(const Rows *X, ptrdiff_t first, ptrdiff_t last, double *restrict out,
                          const int single, const int wide)
{
    for (ptrdiff_t i = first; i < last; i++) {
        const ptrdiff_t row = row_number(X, i), end = integer(X->starts, row + 1, wide);
        for (ptrdiff_t at = integer(X->starts, row, wide); at < end; at++) {
            const ptrdiff_t j = integer(X->columns, at, wide);
            const double size = fabs(entry(X->data, at, single));
            out[j] = size > out[j] ? size : out[j];
        }
    }
}

/* out = maximum(out, abs(X[i])) for each i. */
static void sparse_extents(const Rows *X, ptrdiff_t first, ptrdiff_t last, double *out)
{
    FOR_TYPES(extents_typed, X, first, last, out);
}

/* A sum, and what rounding has taken from it (Knuth's two-sum). */
typedef struct {
    double high, low;
} Compensated;

INLINE void add_compensated(Compensated *sum, double value)
{
    const double total = sum->high + value, part = total - sum->high;
    sum->low += (sum->high - (total - part)) + (value - part);
    sum->high = total;
}

/* Below this share of the centre's squared norm, a compensated difference has too few digits. */
#define SMALLEST_RELIABLE_SHARE 1e-14

INLINE void distances_typed(const Rows *X, ptrdiff_t first, ptrdiff_t last, const double *center,
                            const double *squares, Compensated all, double unit,
                            double *restrict out, const int single, const int wide)
{
    for (ptrdiff_t i = first; i < last; i++) {
        const ptrdiff_t row = row_number(X, i);
        const ptrdiff_t start = integer(X->starts, row, wide), end = integer(X->starts, row + 1, wide);
        Compensated present = {0, 0};
        double stored = 0;
        for (ptrdiff_t at = start; at < end; at++) {
            const ptrdiff_t j = integer(X->columns, at, wide);
            const double difference = (entry(X->data, at, single) - center[j]) * unit;
            stored += difference * difference;
            add_compensated(&present, squares[j]);
        }
        double absent = (all.high - present.high) + (all.low - present.low);
        absent = absent < 0 ? 0 : absent;
        if (stored + absent < SMALLEST_RELIABLE_SHARE * all.high) {
            absent = 0;
            for (ptrdiff_t j = 0, at = start; j < X->n_columns; j++)
                if (at < end && integer(X->columns, at, wide) == j)
                    at++;
                else
                    absent += squares[j];
        }
        out[i] = stored + absent;
    }
}

/* out[i] = sum of ((X[i] - center) * unit)^2 over all columns, where squares = (center * unit)^2 and
 * `all` is their sum. The columns that a row lacks contribute `all` less the squares of those that
 * it has. Both sums are compensated, so that a centre far from the origin cancels cleanly. */
static void sparse_distances(const Rows *X, ptrdiff_t first, ptrdiff_t last, const double *center,
                             const double *squares, Compensated all, double unit, double *out)
{
    FOR_TYPES(distances_typed, X, first, last, center, squares, all, unit, out);
}

INLINE int order_typed(const Rows *X, ptrdiff_t first, ptrdiff_t last, const int wide)
{
    const void *columns = X->columns;
    const ptrdiff_t start = integer(X->starts, first, wide), end = integer(X->starts, last, wide);
    if (start == end)
        return CANONICAL;
    /* The columns may fail to rise only where a row starts, so it is enough to count. */
    ptrdiff_t least = integer(columns, start, wide), most = least, falls = 0;
    for (ptrdiff_t at = start + 1; at < end; at++) {
        const ptrdiff_t j = integer(columns, at, wide);
        least = j < least ? j : least, most = j > most ? j : most;
        falls += j <= integer(columns, at - 1, wide);
    }
    for (ptrdiff_t i = first + 1; i < last; i++) {
        const ptrdiff_t at = integer(X->starts, i, wide);
        if (at > start && at < integer(X->starts, i + 1, wide))
            falls -= integer(columns, at, wide) <= integer(columns, at - 1, wide);
    }
    return least < 0 || most >= X->n_columns ? OUT_OF_RANGE : falls ? UNORDERED : CANONICAL;
}

/* The state of the column indices of a run of consecutive rows. */
CLONES static int sparse_order(const Rows *X, ptrdiff_t first, ptrdiff_t last)
{
    return X->wide ? order_typed(X, first, last, 1) : order_typed(X, first, last, 0);
}
