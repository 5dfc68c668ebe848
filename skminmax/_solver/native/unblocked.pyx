# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""LAPACK's unblocked routines for small triangular factors, in place.

OpenBLAS starts its threads for the blocked ones however small the matrix is. They then spin for a
tenth of a second, and take the cores from the passes that follow. These routines start none.
"""

from scipy.linalg.cython_blas cimport dtrsv
from scipy.linalg.cython_lapack cimport dpotf2, dtrti2

include "checks.pxi"


def solve(const double[::1, :] triangle, double[::1, :] columns, bint transposed):
    """With an upper triangle, as in `invert`."""
    cdef int n = triangle.shape[0], one = 1
    cdef char operation = b"T" if transposed else b"N"
    cdef Py_ssize_t j
    check_shapes(0 < n == triangle.shape[1] == columns.shape[0])
    with nogil:
        for j in range(columns.shape[1]):
            dtrsv("U", &operation, "N", &n, <double *> &triangle[0, 0], &n, &columns[0, j], &one)


def invert(double[::1, :] triangle):
    cdef int n = triangle.shape[0], info
    check_shapes(0 < n == triangle.shape[1])
    with nogil:
        dtrti2("U", "N", &n, &triangle[0, 0], &n, &info)


def cholesky(double[::1, :] matrix, bint lower):
    """Whether the matrix is definite. Only one triangle is read and written."""
    cdef char side = b"L" if lower else b"U"
    cdef int n = matrix.shape[0], info
    check_shapes(0 < n == matrix.shape[1])
    with nogil:
        dpotf2(&side, &n, &matrix[0, 0], &n, &info)
    return info == 0
