"""The passes over a sum of hinges. Each splits the terms by their distance from the kink at 0.

Terms above the band are summed, and those below it are dropped. `smooth` sums the band too, as a
quadratic, and `gather` returns its terms one by one.
"""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array
from .block import Block
from .frame import reject_non_finite
from .rows import Rows, add_parts
from .terms import Terms


@dataclass(frozen=True)
class Band:
    """The terms within `width` of their kink at `anchor`, and those with the sorted `keys`."""

    anchor: Array
    width: float
    keys: Array | None = None


class Sums(NamedTuple):
    """The sums of some dual weights, and of the terms' values and gradients under them.

    There is an entry for each group of terms. The last entry is for the room that the weights in
    the band have left below their caps.
    """

    masses: Array
    values: Array
    slopes: Array

    def __add__(self, other: tuple[Array, ...]) -> Sums:  # type: ignore[override]
        return Sums(*add_parts(self, other))


class Smoothed(NamedTuple):
    """The hinges at a band's anchor, each rounded off to a quadratic within the band.

    Attributes
    ----------
    loss, smoothed : float
        The sum of the hinges, as they are and rounded off.
    exposure : float
        The sum of the caps of the terms whose rounding errors may count in `loss`.
    sums : Sums
        For the derivatives of the rounded hinges as dual weights.
    size : int
        The number of terms in the band.
    moments : array
        `Terms.moments` of those, weighted by their caps.
    second : array or 0
        `Terms.second_derivative` under the dual weights.
    """

    loss: float
    smoothed: float
    exposure: float
    sums: Sums
    size: int
    moments: Array
    second: Array | float


class Gathered(NamedTuple):
    """The hinges at a point, as in `Smoothed`, but with all the weight on terms above the band.

    `members` are the terms of the band, with the side array "value", or None if they are too many.
    `strays` counts those that joined it because they crossed their kink.
    """

    loss: float
    exposure: float
    strays: int
    sums: Sums
    second: Array | float
    members: Block | None


@dataclass(frozen=True)
class Weights:
    """Dual weights on all the terms, in little space.

    Above `band` they are at their caps. In it they are `listed` by key, or else the derivatives of
    the rounded hinges. They are then mixed as the entries of `Sums`, with these `factors`.
    """

    band: Band
    listed: Array | None
    factors: Array


@dataclass(frozen=True)
class Tangent:
    """The sum of the terms under some `weights` is at least ``value + slope @ (z - x)`` at any z.

    All of these leave out the threshold. `mass` is the sum of the weights, and `multipliers` are
    those of the problem's constraints, which are not in the sum.
    """

    x: Array
    value: float
    slope: Array
    mass: float
    weights: Weights
    multipliers: Array | None


def smooth(rows: Rows, terms: Terms, band: Band) -> Smoothed:
    return Smoothed(*rows.reduce(partial(_smooth, terms, band), add_parts))


def gather(rows: Rows, terms: Terms, band: Band, x: Array, limit: float) -> Gathered:
    """Read the terms at `x`. Those that crossed their kink on the way there join the band."""
    is_sent = rows.in_memory() is None and band.width < math.inf
    return rows.reduce(partial(_gather, terms, band, x, limit, is_sent), partial(_merge, limit))


def slopes_along(rows: Rows, terms: Terms, band: Band, step: Array, lengths: Array) -> Array:
    """The derivative of the rounded hinges along `step`, at these lengths in [0, 1]."""
    return rows.reduce(partial(_slopes_along, terms, band, step, lengths), operator.add)


def list_weights(rows: Rows, terms: Terms, weights: Weights) -> tuple[Array, Array]:
    """The keys of the terms that have a dual weight, and those weights."""
    parts = rows.reduce(partial(_list_weights, terms, weights), operator.add)
    keys, values = map(np.concatenate, zip(*parts, strict=True))
    return keys, values


def weighted_terms(terms: Terms, weights: Weights, block: Block) -> tuple[Block, Array]:
    """The terms of these rows that have a dual weight, and those weights."""
    band, factors = weights.band, weights.factors
    values = terms.values(band.anchor, block)
    inside = np.abs(values) <= band.width
    shares = _shares(values, band.width) if weights.listed is None else (values > 0) * 1.0
    if weights.listed is not None and band.keys is not None:
        here, positions = _locate(terms, band.keys, block)
        shares[positions], inside[positions] = weights.listed[here], True
    elif weights.listed is None:
        inside &= values > -band.width
    positions = np.flatnonzero((shares > 0) | inside)
    part, shares = terms.select(block, positions), shares[positions]
    shares = factors[terms.groups(part)] * shares + factors[-1] * (1 - shares)
    used = np.flatnonzero(shares > 0)
    return part.select(used), (terms.caps(part) * shares)[used]


def sum_terms(
    terms: Terms, x: Array, part: Block, values: Array, weights: Array, room: Array | None = None
) -> Sums:
    """The `Sums` of selected terms, which have these `values` at x."""
    size = terms.n_groups + 1
    sums = Sums(np.zeros(size), np.zeros(size), np.zeros((size, len(x))))

    def add(entry: int, positions: Array | None, weights: Array) -> None:
        some, their = part, values
        if positions is not None:
            some, their, weights = part.select(positions), values[positions], weights[positions]
        sums.masses[entry], sums.values[entry] = weights.sum(), (weights * their).sum()
        sums.slopes[entry] = terms.gradient(x, some, weights)

    if terms.n_groups == 1:
        add(0, None, weights)
    else:
        groups = terms.groups(part)
        for group in range(terms.n_groups):
            add(group, np.flatnonzero(groups == group), weights)
    if room is not None and terms.threshold:
        add(-1, np.flatnonzero(room > 0), room)
    return sums


def sum_hinges(values: Array, caps: Array, rounding: float = 0.0) -> tuple[float, float]:
    """The `loss` and the `exposure` of some terms."""
    return float((caps * np.maximum(values, 0.0)).sum()), float((caps * (values > -rounding)).sum())


def finite_values(terms: Terms, x: Array, block: Block) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        values = terms.values(x, block)
        if not np.isfinite(values.sum()):
            reject_non_finite(block)
    return values


def _shares(values: Array, width: float) -> Array:
    """The derivative of the rounded hinge."""
    return np.clip(values, -width, width) / (2 * width) + 0.5


def _smooth(terms: Terms, band: Band, block: Block) -> tuple[Any, ...]:
    x, width = band.anchor, band.width
    values = finite_values(terms, x, block)
    positions = np.flatnonzero(values > -width)
    part, values = terms.select(block, positions), values[positions]
    caps = terms.caps(part)
    weights = caps * _shares(values, width)
    loss, exposure = sum_hinges(values, caps, terms.rounding(x))
    sums = sum_terms(terms, x, part, values, weights, caps - weights if terms.threshold else None)
    second = terms.second_derivative(part, weights) if terms.curved else 0.0
    within = np.flatnonzero(values < width)
    caps, values = caps[within], values[within]
    smoothed = loss + (caps * (1 - np.abs(values) / width) ** 2).sum() * width / 4
    moments = terms.moments(x, part.select(within), caps, values)
    return loss, smoothed, exposure, sums, len(within), moments, second


def _gather(
    terms: Terms, band: Band, x: Array, limit: float, is_sent: bool, block: Block
) -> Gathered:
    before = finite_values(terms, band.anchor, block)
    values = before if np.array_equal(x, band.anchor) else finite_values(terms, x, block)
    inside = np.abs(before) <= band.width
    if band.keys is not None:
        inside[_locate(terms, band.keys, block)[1]] = True
    positions = np.flatnonzero(inside | (np.maximum(before, values) > 0))
    part, inside = terms.select(block, positions), inside[positions]
    before, values, caps = before[positions], values[positions], terms.caps(part)
    loss, exposure = sum_hinges(values, caps, terms.rounding(x))
    strays = ~inside & ((before < 0) | (values < 0))
    inside |= strays
    above = np.flatnonzero(~inside)
    summed = part.select(above)
    sums = sum_terms(terms, x, summed, values[above], caps[above])
    second = terms.second_derivative(summed, caps[above]) if terms.curved else 0.0
    members = None
    if np.count_nonzero(inside) <= limit:
        members = part.select(np.flatnonzero(inside))
        members.side["value"] = values[inside]
        if is_sent:
            members = members.detach()
    return Gathered(loss, exposure, int(np.count_nonzero(strays)), sums, second, members)


def _merge(limit: float, first: Gathered, second: Gathered) -> Gathered:
    members = None
    if first.members is not None and second.members is not None:
        fit = len(first.members) + len(second.members) <= limit
        members = Block.join([first.members, second.members]) if fit else None
    return Gathered(*add_parts(first[:-1], second[:-1]), members)  # type: ignore[arg-type,call-arg]


def _locate(terms: Terms, keys: Array, block: Block) -> tuple[Array, Array]:
    """Which keys belong to this block, and the positions of their terms."""
    (ids, side), known = np.divmod(keys, terms.sides), block.ids
    rows = np.minimum(np.searchsorted(known, ids), len(known) - 1)
    here = known[rows] == ids
    return here, (side * len(block) + rows)[here]


def _slopes_along(terms: Terms, band: Band, step: Array, lengths: Array, block: Block) -> Array:
    x, width = band.anchor, band.width
    first, last = finite_values(terms, x, block), finite_values(terms, x + step, block)
    positions = np.flatnonzero(np.maximum(first, last) > -width)
    caps = terms.caps(terms.select(block, positions))
    first, last = first[positions], last[positions]
    rates = last - first
    if terms.curved:
        curvatures = 2 * (first + last) - 4 * terms.values(x + step / 2, block)[positions]
        rates -= curvatures
        moved = (
            (first + at * (rates + at * curvatures), rates + 2 * at * curvatures) for at in lengths
        )
        return np.array([(caps * _shares(value, width) * rate).sum() for value, rate in moved])
    crossing = np.minimum(first, last) < width
    caps *= rates
    steady = caps[~crossing].sum()
    first, rates, caps = first[crossing], rates[crossing], caps[crossing]
    return steady + np.array([(caps * _shares(first + at * rates, width)).sum() for at in lengths])


def _list_weights(terms: Terms, weights: Weights, block: Block) -> list[tuple[Array, Array]]:
    part, values = weighted_terms(terms, weights, block)
    return [(terms.keys(part), values)]
