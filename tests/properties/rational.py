"""Exact arithmetic on floats, each of which is a rational number."""

from fractions import Fraction

import numpy as np

EPSILON = np.finfo(float).eps


def integers(*arrays):
    """Each array as Python integers, and then the one unit that they all count."""
    parts = [np.frexp(np.asarray(array, dtype=float)) for array in arrays]
    least = min(int(powers[digits != 0].min(initial=0)) for digits, powers in parts)
    whole = [
        (digits * 2.0**53).astype(np.int64).astype(object)
        << np.maximum(powers - least, 0).astype(object)
        for digits, powers in parts
    ]
    return *whole, Fraction(2) ** (least - 53)


def fractions(array):
    return np.frompyfunc(Fraction, 1, 1)(np.asarray(array, dtype=float))


def root(square):
    """The square root of a fraction of any size, as a float that is right to an ulp."""
    half = (square.numerator.bit_length() - square.denominator.bit_length()) // 2
    return float(np.ldexp(np.sqrt(float(square / Fraction(4) ** half)), half))


def maximize(gains, A, b):
    """The largest gains @ x where A x <= b and x >= 0, for b >= 0, or None if there is none.

    This is the simplex method with Bland's rule, which cannot cycle.
    """
    m, n = A.shape
    table = np.full((m + 1, n + 1), Fraction(0))
    table[:m, :n] += A
    table[:m, n] += b
    table[m, :n] -= gains
    outside, basic = list(range(n)), list(range(n, n + m))
    while improving := [j for j in range(n) if table[m, j] < 0]:
        j = min(improving, key=outside.__getitem__)
        blocking = [i for i in range(m) if table[i, j] > 0]
        if not blocking:
            return None
        i = min(blocking, key=lambda i: (table[i, n] / table[i, j], basic[i]))
        pivot, column = table[i, j], table[:, j].copy()
        row = table[i] / pivot
        table -= np.outer(column, row)
        table[i], table[:, j] = row, -column / pivot
        table[i, j] = 1 / pivot
        outside[j], basic[i] = basic[i], outside[j]
    return table[m, n]


def solve(A, b):
    """The solution of a square system of fractions, or None if it is singular."""
    table = np.c_[A, b]
    for column in range(len(b)):
        candidates = column + np.flatnonzero(table[column:, column])
        if not len(candidates):
            return None
        pivot = table[candidates[0]] / table[candidates[0], column]
        table[candidates[0]] = table[column]
        table = table - np.outer(table[:, column], pivot)
        table[column] = pivot
    return table[:, -1]
