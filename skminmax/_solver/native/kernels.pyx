# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Blocks of kernel values between the rows of A and those of B. They have a column at least."""

from cython.parallel cimport prange
from libc.limits cimport INT_MAX
from libc.stdint cimport int64_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm, sgemm

include "checks.pxi"
include "types.pxi"


cdef extern from "kernels.h" nogil:
    void gaussian_row(double *, Py_ssize_t, double, double, const double *)
    void single_gaussian_row(float *, Py_ssize_t, float, float, const float *)
    void single_add_row(float *, float, const float *, Py_ssize_t)
    void power_row(double *, Py_ssize_t, double, double, int)
    void add_row(double *, double, const double *, Py_ssize_t)


cdef enum:
    UNTHREADED = 262144  # multiplications in a product that BLAS does not thread by itself
    TILE_HEIGHT = 48
    TILE_WIDTH = 128
    COPY_SIDE = 64


cdef class Transform:
    """Turns the inner products p of row i of A and row j of B into kernel values.

    With a `degree` they are ``(scale * p + constant) ** degree``, and with a degree of -1
    ``exp(scale * p - left[i] - right[j])``. Only the latter comes in single precision too.
    """

    cdef const double[::1] left, right
    cdef const float[::1] single_right
    cdef double scale, constant
    cdef int degree

    def __init__(self, double scale, double constant, int degree, left, right):
        self.scale, self.constant, self.degree = scale, constant, degree
        self.left, self.right, self.single_right = left, right, right.astype("float32")

    def wide(self, const real[:, ::1] A, const real[:, ::1] B, real[:, ::1] out, int threads):
        """out = k(A, B), with one product, on the threads of BLAS."""
        cdef Py_ssize_t i
        check_points(self, A, B)
        check_shapes(out.shape[0] == A.shape[0] and out.shape[1] == B.shape[0])
        if not B.shape[0]:  # BLAS refuses a stride of 0
            return
        with nogil:
            multiply(&A[0, 0], A.shape[0], &B[0, 0], B.shape[0], A.shape[1], &out[0, 0], B.shape[0])
            for i in prange(A.shape[0], num_threads=threads):
                apply(self, &out[i, 0], i, 0, B.shape[0])

    def narrow(self, const real[:, ::1] A, const real[:, ::1] B, real[:, ::1] out,
               int threads):
        """out = k(A, B), tile by tile, for rows so short that the transform is much of the work."""
        check_points(self, A, B)
        check_shapes(out.shape[0] == A.shape[0] and out.shape[1] == B.shape[0])
        cdef Py_ssize_t n = B.shape[0], width = tile_width(A.shape[1]), tile
        for tile in prange((n + width - 1) // width, nogil=True, schedule="dynamic",
                           num_threads=threads):
            fill_strip(self, &A[0, 0], A.shape[0], &B[0, 0], A.shape[1], tile * width,
                       min(width, n - tile * width), &out[0, 0], n)

    def narrow_products(self, const real[:, ::1] A, const real[:, ::1] B,
                        const double[::1] weights, double[::1] out, int threads):
        """out += weights @ k(A, B), as in `narrow`. No tile leaves the cache."""
        check_points(self, A, B)
        check_shapes(weights.shape[0] == A.shape[0] and out.shape[0] == B.shape[0])
        cdef Py_ssize_t n = B.shape[0], width = tile_width(A.shape[1]), tile
        for tile in prange((n + width - 1) // width, nogil=True, schedule="dynamic",
                           num_threads=threads):
            add_strip(self, &A[0, 0], A.shape[0], &B[0, 0], A.shape[1], tile * width,
                      min(width, n - tile * width), &weights[0], &out[0])

    def sparse(self, const double[::1] data, const integer[::1] columns, const integer[::1] starts,
               const double[::1] entries, const integer[::1] rows, const integer[::1] firsts,
               double[:, ::1] out, int threads):
        """out = k(A, B), for A in CSR form and B in CSC form."""
        cdef Py_ssize_t i, at, other, n = out.shape[1]
        cdef double *row
        cdef double value
        check_shapes(starts.shape[0] == out.shape[0] + 1)
        check_terms(self, out.shape[0], n)
        for i in prange(out.shape[0], nogil=True, schedule="dynamic", num_threads=threads):
            row = &out[i, 0]
            memset(row, 0, n * sizeof(double))
            for at in range(starts[i], starts[i + 1]):
                value = data[at]
                for other in range(firsts[columns[at]], firsts[columns[at] + 1]):
                    row[rows[other]] += value * entries[other]
            apply(self, row, i, 0, n)


cdef int check_points(Transform transform, const real[:, ::1] A, const real[:, ::1] B) except -1:
    check_shapes(0 < A.shape[1] == B.shape[1])
    if max(A.shape[0], B.shape[0], A.shape[1]) > INT_MAX:
        raise ValueError("BLAS takes fewer than 2**31 rows and columns.")
    if real is float and transform.degree >= 0:
        raise TypeError("Powers are taken in double precision.")
    return check_terms(transform, A.shape[0], B.shape[0])


cdef int check_terms(Transform transform, Py_ssize_t m, Py_ssize_t n) except -1:
    return check_shapes(
        transform.degree >= 0 or (transform.left.shape[0] == m and transform.right.shape[0] == n))


cdef void fill_strip(Transform transform, const real *A, Py_ssize_t m, const real *B, Py_ssize_t d,
                     Py_ssize_t first, Py_ssize_t width, real *out, Py_ssize_t n) noexcept nogil:
    """`width` columns of k(A, B), from `first` on."""
    cdef Py_ssize_t top = 0, height, i
    while top < m:
        height = min(TILE_HEIGHT, m - top)
        multiply(A + top * d, height, B + first * d, width, d, out + top * n + first, n)
        for i in range(top, top + height):
            apply(transform, out + i * n + first, i, first, width)
        top += height


cdef void add_strip(Transform transform, const real *A, Py_ssize_t m, const real *B, Py_ssize_t d,
                    Py_ssize_t first, Py_ssize_t width, const double *weights,
                    double *out) noexcept nogil:
    """`width` entries of weights @ k(A, B), from `first` on."""
    cdef real[TILE_HEIGHT * TILE_WIDTH] tile
    cdef real[TILE_WIDTH] partial
    cdef Py_ssize_t top = 0, height, i
    while top < m:
        height = min(TILE_HEIGHT, m - top)
        multiply(A + top * d, height, B + first * d, width, d, &tile[0], width)
        memset(partial, 0, width * sizeof(real))
        for i in range(height):
            apply(transform, &tile[i * width], top + i, first, width)
            if real is float:
                single_add_row(partial, <float>weights[top + i], &tile[i * width], width)
            else:
                add_row(partial, weights[top + i], &tile[i * width], width)
        for i in range(width):
            out[first + i] += partial[i]
        top += height


cdef inline void apply(Transform self, real *row, Py_ssize_t i, Py_ssize_t first,
                       Py_ssize_t count) noexcept nogil:
    if real is float:
        single_gaussian_row(row, count, <float>self.scale, <float>self.left[i],
                            &self.single_right[first])
    elif self.degree < 0:
        gaussian_row(row, count, self.scale, self.left[i], &self.right[first])
    else:
        power_row(row, count, self.scale, self.constant, self.degree)


cdef inline Py_ssize_t tile_width(Py_ssize_t d) noexcept nogil:
    return min(TILE_WIDTH, max(8, UNTHREADED // (TILE_HEIGHT * d) // 8 * 8))


cdef inline void multiply(const real *A, int m, const real *B, int n, int d, real *out,
                          int stride) noexcept nogil:
    """out = A @ B.T"""
    cdef real one = 1, zero = 0
    if real is float:
        sgemm(b"T", b"N", &n, &m, &d, &one, <float *>B, &d, <float *>A, &d, &zero, out, &stride)
    else:
        dgemm(b"T", b"N", &n, &m, &d, &one, <double *>B, &d, <double *>A, &d, &zero, out, &stride)


def copy_block(const double[:, :] source, const int64_t[::1] from_rows,
               const int64_t[::1] from_columns, double[:, :] target, const int64_t[::1] to_rows,
               const int64_t[::1] to_columns, int threads):
    """target[ix_(to_rows, to_columns)] = source[ix_(from_rows, from_columns)]

    It goes in square tiles, so that either matrix may be a transposed view.
    """
    cdef Py_ssize_t m = to_rows.shape[0], n = to_columns.shape[0], tile, first, i, j
    cdef Py_ssize_t is_plain = source.strides[1] == target.strides[1] == sizeof(double)
    cdef Py_ssize_t width = n if is_plain else COPY_SIDE
    check_shapes(from_rows.shape[0] == m and from_columns.shape[0] == n)
    check_index(from_rows, source.shape[0])
    check_index(from_columns, source.shape[1])
    check_index(to_rows, target.shape[0])
    check_index(to_columns, target.shape[1])
    for tile in prange((m + COPY_SIDE - 1) // COPY_SIDE, nogil=True, num_threads=threads):
        first = 0
        while first < n:
            for i in range(tile * COPY_SIDE, min(m, (tile + 1) * COPY_SIDE)):
                for j in range(first, min(n, first + width)):
                    target[to_rows[i], to_columns[j]] = source[from_rows[i], from_columns[j]]
            first = first + width
