# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Rows rounded to one byte an entry, their products, and CountSketches.

`rows` is a `RoundedRows`. `index` names the rows in play, or is None for all of them. Each row
of a result is written by one thread alone, so no result depends on the number of threads.
"""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int8_t, int16_t, int64_t
from libc.stdlib cimport free, malloc

from .passes import thread_count


cdef extern from "sketches.h" nogil:
    ctypedef struct Summary:
        double low, high, squares, middle, step
    ctypedef struct RoundedVector:
        int16_t *codes
    ctypedef struct Table:
        const int8_t *codes
        const double *middles
        const double *steps
        const int64_t *index
        Py_ssize_t width
    Summary round_row(const void *, const void *, int, Py_ssize_t, const double *, double, int8_t *)
    void round_vector(const double *, Py_ssize_t, RoundedVector *)
    void table_products(const Table *, Py_ssize_t, Py_ssize_t, const RoundedVector *, Py_ssize_t,
                        Py_ssize_t, double *)
    void decode_row(const Table *, Py_ssize_t, float *)
    void fold_row(const float *, Py_ssize_t, const float *, const int64_t *, Py_ssize_t,
                  Py_ssize_t, float *, float *)

cdef extern from "codes.h":
    const int _LARGEST_CODE "LARGEST_CODE"
    const int _LARGEST_VECTOR_CODE "LARGEST_VECTOR_CODE"

LARGEST_CODE, LARGEST_VECTOR_CODE = _LARGEST_CODE, _LARGEST_VECTOR_CODE

include "types.pxi"

ctypedef fused number:
    int8_t
    float
    double

cdef enum:
    CODES_PER_CHUNK = 262144  # a thread's share at a time: as many bytes as in a pass over floats
    CODES_PER_ENTRY = 8  # a product reads so many codes in the time of one float64


cdef Py_ssize_t count_in_play(index, Py_ssize_t n_rows) except -1:
    if index is None:
        return n_rows
    if len(index) and not 0 <= index.min() <= index.max() < n_rows:
        raise IndexError(f"An index lies outside range({n_rows}).")
    return len(index)


cdef Table describe(rows) except *:
    """The table lasts as long as the arrays of `rows` do."""
    cdef const int8_t[:, ::1] codes = rows.codes
    cdef const double[::1] middles = rows.middles, steps = rows.steps
    if not codes.shape[0] == middles.shape[0] == steps.shape[0]:
        raise ValueError("Expected a middle and a step for each row.")
    return Table(&codes[0, 0], &middles[0], &steps[0], NULL, codes.shape[1])


def round_rows(const real[:, :] X, index, const double[::1] shift, double unit,
               int8_t[:, ::1] codes):
    """Round ``(X[index] - shift) * unit`` into `codes`. The entries of a row are adjacent in `X`.

    Returns five arrays: each row's middle, step, least and largest entry, and sum of squares.
    """
    cdef Py_ssize_t n = count_in_play(index, X.shape[0]), d = X.shape[1], i, row, later
    if (codes.shape[0], codes.shape[1], shift.shape[0]) != (n, d, d):
        raise ValueError("The rows, the shift and the codes differ in shape.")
    if d > 1 and X.strides[1] != sizeof(real):
        raise ValueError("The entries of a row must be adjacent.")
    cdef const int64_t[::1] rows = index
    cdef bint subset = index is not None
    result = np.empty((5, n))
    cdef double[:, ::1] out = result
    cdef Summary summary
    cdef const double *origin = NULL
    if unit != 1 or np.any(shift):
        origin = &shift[0]
    cdef int threads = thread_count(n * d)
    cdef Py_ssize_t chunk = 1 + CODES_PER_CHUNK // (1 + d)
    for i in prange(n, nogil=True, schedule="dynamic", chunksize=chunk, num_threads=threads):
        row, later = i, min(i + 1, n - 1)
        if subset:
            row, later = rows[row], rows[later]
        summary = round_row(&X[row, 0], &X[later, 0], real is float, d, origin, unit,
                            &codes[i, 0])
        out[0, i], out[1, i], out[2, i] = summary.middle, summary.step, summary.low
        out[3, i], out[4, i] = summary.high, summary.squares
    return result


def products(rows, index, const double[:, ::1] vectors):
    """Cut each row into as many parts as there are vectors, and multiply part k by vector k.

    Returns an array with a row for each vector.
    """
    cdef Table table = describe(rows)
    cdef Py_ssize_t n = count_in_play(index, len(rows.codes)), chunk, k
    cdef Py_ssize_t parts = vectors.shape[0], size = 1 + CODES_PER_CHUNK // (1 + table.width)
    if parts == 0 or parts * vectors.shape[1] != table.width:
        raise ValueError(f"Expected {table.width} entries in all.")
    cdef const int64_t[::1] chosen = index
    if index is not None:
        table.index = <const int64_t *>&chosen[0]
    result = np.empty((parts, n))
    cdef double[:, ::1] out = result
    cdef int16_t[:, ::1] codes = np.empty((parts, vectors.shape[1]), dtype=np.int16)
    cdef int threads = thread_count(n * table.width // CODES_PER_ENTRY)
    cdef RoundedVector *rounded = <RoundedVector *>malloc(parts * sizeof(RoundedVector))
    if rounded == NULL:
        raise MemoryError
    for k in range(parts):
        rounded[k].codes = &codes[k, 0]
        round_vector(&vectors[k, 0], vectors.shape[1], rounded + k)
    for chunk in prange((n + size - 1) // size, nogil=True, schedule="dynamic",
                        num_threads=threads):
        table_products(&table, chunk * size, min(n, (chunk + 1) * size), rounded, parts, n,
                       &out[0, 0])
    free(rounded)
    return result


def column_products(const number[:, :] X, index, columns, const double[::1] shift,
                    const double[::1] entries):
    """``(X[index][:, columns] - shift) @ entries``, which reads no other entry of `X`."""
    cdef Py_ssize_t n = count_in_play(index, X.shape[0]), i, k
    cdef Py_ssize_t count = count_in_play(columns, X.shape[1])
    if index is None or columns is None or not count == shift.shape[0] == entries.shape[0]:
        raise ValueError("Expected rows, and a shift and an entry for each column.")
    cdef const int64_t[::1] rows = index, chosen = columns
    result = np.empty(n)
    cdef double[::1] out = result
    cdef double even, odd
    cdef int threads = thread_count(CODES_PER_ENTRY * n * count)
    for i in prange(n, nogil=True, schedule="static", num_threads=threads):
        even = odd = 0  # two sums, so that one need not wait for the other
        for k in range(0, count - 1, 2):
            even = even + (X[rows[i], chosen[k]] - shift[k]) * entries[k]
            odd = odd + (X[rows[i], chosen[k + 1]] - shift[k + 1]) * entries[k + 1]
        if count % 2:
            even = even + (X[rows[i], chosen[count - 1]] - shift[count - 1]) * entries[count - 1]
        out[i] = even + odd
    return result


def fold(rows, index, const float[:, ::1] signs, rotations, Py_ssize_t buckets):
    """The CountSketches of rounded rows, with the repetitions side by side, as float32.

    In repetition k, column j goes to bucket ``(j + rotations[k, j // buckets]) % buckets``, times
    ``signs[k, j]``. Each row is divided by ``abs(middle) + abs(step)`` first.
    """
    cdef Table table = describe(rows)
    cdef Py_ssize_t n = count_in_play(index, len(rows.codes)), d = table.width, part, i
    cdef Py_ssize_t repetitions = signs.shape[0], width = repetitions * buckets
    if index is None or buckets < 1 or signs.shape[1] != d:
        raise ValueError("Expected rows, at least one bucket, and a sign for each column.")
    if rotations.shape != (repetitions, (d + buckets - 1) // buckets):
        raise ValueError("Expected a rotation for each run of columns.")
    count_in_play(rotations.ravel(), buckets)
    cdef const int64_t[:, ::1] turns = rotations
    cdef const int64_t[::1] chosen = index
    cdef int threads = thread_count(n * d)
    result = np.empty((n, width), dtype=np.float32)
    cdef float[:, ::1] out = result, scratch = np.empty((threads, d + 2 * width), dtype=np.float32)
    for part in prange(threads, nogil=True, num_threads=threads):
        for i in range(part * n // threads, (part + 1) * n // threads):
            decode_row(&table, chosen[i], &scratch[part, 0])
            fold_row(&scratch[part, 0], d, &signs[0, 0], &turns[0, 0], repetitions, buckets,
                     &scratch[part, d], &out[i, 0])
    return result
