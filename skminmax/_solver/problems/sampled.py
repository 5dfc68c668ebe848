"""A smooth problem as the stochastic oracle sees it."""

import numpy as np

from ..bounds import DualBound, Incumbent
from ..data.arrays import Array
from ..protocols import Smooth, SmoothForm
from ..tangents import MeanTangent

RUN_ENTRIES = 2**20  # of the gradients that are held at once


class Sampled(SmoothForm):
    def __init__(self, problem: Smooth, lipschitz: float, smoothness: float) -> None:
        self._problem = problem
        self.n_functions, self.domain = problem.n_functions, problem.domain
        self.lipschitz, self.smoothness = lipschitz, smoothness

    def tangents(self, x: Array, positions: Array) -> tuple[Array, Array]:
        tangents = self._problem.tangents(x, self._problem.batch_at(positions))
        if not np.isfinite(tangents.values).all():
            raise ValueError(
                "The loss overflows at a point that the stochastic oracle has to sample. "
                "Use oracle='exact', which steps back from such points."
            )
        return tangents.values, tangents.gradients

    def certify_at(
        self, x: Array, positions: Array, weights: Array, incumbent: Incumbent | None
    ) -> DualBound:
        problem, size = self._problem, max(1, RUN_ENTRIES // max(1, len(x)))
        keys, sums, slope = [], np.zeros(3), np.zeros(len(x))
        for first in range(0, len(positions), size):
            batch = problem.batch_at(positions[first : first + size])
            at, shares = problem.tangents(x, batch), weights[first : first + size]
            keys.append(batch.keys)
            sums += np.array([at.values, np.abs(at.values), at.steepness]) @ shares
            slope += shares @ at.gradients
        value, height, steepness = sums.tolist()
        mean = MeanTangent(x, np.concatenate(keys), weights, value, slope, height, steepness)
        return problem.certify(mean, incumbent or problem.first_cuts()[0])
