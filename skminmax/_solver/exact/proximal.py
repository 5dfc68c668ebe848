"""The proximal-point method, for subproblems that lack the curvature that pivots need.

Each step adds a regularisation around the last point. Once that point stays put, the
regularisation has no effect. On a linear programme this takes finitely many steps (Rockafellar,
"Monotone operators and the proximal point algorithm", 1976).
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import TypeAlias

from ..data.arrays import Array

Curvature: TypeAlias = float | Array


@dataclass(frozen=True)
class Step:
    """A proximal step: where it ended, how it got there, and its regularisation."""

    x: Array
    move: Array
    weight: Curvature


def proximal_point(
    solve: Callable[[Array, Curvature], Array],
    x: Array,
    curvature: Curvature,
    weight_at: Callable[[int, Array], Curvature | None],
    is_last: Callable[[Step], bool],
) -> Array:
    """Minimise ``f(x) + curvature @ x**2 / 2`` by proximal steps from `x`.

    ``solve(center, c)`` minimises ``f(x) + c @ (x - center)**2 / 2``. `weight_at` gives the
    regularisation for a step's number and start, or None if there are to be no more steps.
    """
    for number in count():
        weight = weight_at(number, x)
        if weight is None:
            break
        last, x = x, solve(x * (weight / (curvature + weight)), curvature + weight)
        if is_last(Step(x, x - last, weight)):
            break
    return x
