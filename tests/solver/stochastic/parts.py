"""Small problems whose bounds are plain NumPy, and the oracle's units assembled on them."""

import numpy as np
import scipy.sparse as sp

from skminmax._solver.bounds import Bounds, Certificate, DualBound, Incumbent, Objective
from skminmax._solver.budget import Budget
from skminmax._solver.data import Block, Frame, MemoryRows
from skminmax._solver.domain import Ball, Simplex
from skminmax._solver.protocols import Certifier, LinearForm, Problem, SmoothForm
from skminmax._solver.stochastic.estimators import Estimators
from skminmax._solver.stochastic.functions import LinearFunctions
from skminmax._solver.stochastic.geometry import geometry_of
from skminmax._solver.stochastic.maintenance import TYPICAL, Maintenance
from skminmax._solver.stochastic.sampler import SoftmaxSampler

DOMAINS = ["ball", "simplex"]


def payoffs(rng, n, d, domain):
    """Correlated rows of dual norm 1."""
    A = rng.standard_normal((n, d)) + rng.standard_normal((n, 2)) @ rng.standard_normal((2, d))
    A += rng.standard_normal(d)
    if domain == "ball":
        return A / np.linalg.norm(A, axis=1, keepdims=True)
    A -= (A.max(axis=1, keepdims=True) + A.min(axis=1, keepdims=True)) / 2
    return A / A.max(axis=1, keepdims=True)


class Plain(Problem):
    """A problem on the unit ball or the simplex, whose gap is additive."""

    variation = 1.0
    objective = Objective(1.0, floor=-np.inf, reference=1.0)
    domain = None

    def __init__(self, dimension, domain):
        self.domain = Ball(np.zeros(dimension), 1.0) if domain == "ball" else Simplex(dimension)

    def least(self, slope):
        return -np.linalg.norm(slope) if isinstance(self.domain, Ball) else slope.min()

    def incumbent(self, x, value):
        if isinstance(self.domain, Ball):
            assert np.linalg.norm(x) <= 1 + 1e-9
        else:
            assert x.min() >= 0 and abs(x.sum() - 1) <= 1e-9
        return Incumbent(value, 0.0, x, x)

    def dual_bound(self, keys, weights, bound):
        assert weights.min() > 0 and abs(weights.sum() - 1) <= 1e-12
        return DualBound(bound, 0.0, Certificate(keys, weights))


class Game(Plain, Certifier):
    """min over x of max(A @ x)"""

    def __init__(self, A, domain):
        super().__init__(A.shape[1], domain)
        self.A, self.rows = A, MemoryRows(Block(A))

    @property
    def passes(self):
        return self.rows.passes

    def evaluate(self, x):
        self.rows.rows_read += self.rows.n_rows
        return self.incumbent(x, (self.A @ x).max())

    def certify(self, combination, incumbent):
        bound = combination.offset + self.least(combination.slope)
        return self.dual_bound(combination.keys, combination.weights, bound)

    def sampled_form(self):
        fields = {"certifier": self, "rows": self.rows, "scale": 1.0}
        return linear_form(self.A, self.domain, homogeneous=isinstance(self.domain, Ball), **fields)


class Bowls(Plain, SmoothForm):
    """min over x of the largest of ``heights[i] * |x - centers[i]|^2 / 2``"""

    def __init__(self, centers, heights, domain):
        super().__init__(centers.shape[1], domain)
        self.centers, self.heights, self.evaluations = centers, heights, 0
        self.n_functions, self.smoothness = len(centers), heights.max()
        self.lipschitz = self.smoothness * (1 + np.linalg.norm(centers, axis=1).max())

    @property
    def passes(self):
        return self.evaluations / self.n_functions

    def tangents(self, x, positions):
        self.evaluations += len(positions)
        moves, heights = x - self.centers[positions], self.heights[positions]
        return heights * (moves**2).sum(axis=1) / 2, heights[:, None] * moves

    def evaluate(self, x):
        return self.incumbent(x, self.tangents(x, np.arange(self.n_functions))[0].max())

    def certify_at(self, x, positions, weights, incumbent):
        values, gradients = self.tangents(x, positions)
        slope = weights @ gradients
        return self.dual_bound(positions, weights, weights @ values - slope @ x + self.least(slope))

    def sampled_form(self):
        return self


def budget_for(problem, settings):
    bounds = Bounds(problem.objective, settings.eps, approximate=settings.stochastic)
    return Budget(settings, bounds, lambda: problem.passes)


def linear_form(A, domain, **fields):
    n, d = A.shape
    defaults = {
        "block": Block(sp.csr_array(A) if sp.issparse(A) else A),
        "frame": Frame(np.zeros(d), 1.0),
        "certifier": None,
        "factors": np.ones(n),
        "offsets": np.zeros(n),
        "rows": MemoryRows(Block(A)),
    }
    if isinstance(domain, str):
        domain = Ball(np.zeros(d), 1.0) if domain == "ball" else Simplex(d)
    return LinearForm(domain=domain, **(defaults | fields))


def assemble(form, temperature, accuracy=TYPICAL, sketch=False, seed=0):
    """The sampler, with everything under it, for rows of dual norm about 1."""
    rng = np.random.default_rng(seed)
    functions, geometry = LinearFunctions(form), geometry_of(form.domain, form.curvature, 0.1)
    estimators = Estimators(functions, geometry, rng, bool(sketch), lambda: False)
    maintenance = Maintenance(
        functions, geometry, None if sketch is False else estimators, accuracy
    )
    maintenance.temperature = temperature
    return SoftmaxSampler(maintenance, rng)
