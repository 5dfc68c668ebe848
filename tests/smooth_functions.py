"""Families of smooth convex functions for `minimize_max`, and what checks its answers."""

from dataclasses import dataclass

import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit

from .polyhedra import stacked, support

EPSILON = np.finfo(float).eps


def _linear(t):
    return t, np.ones_like(t)


def _square(t):
    return t * t, 2 * t


def _softplus(t):
    return np.logaddexp(0, t), expit(t)


def _huber(t):
    slope = np.clip(t, -1, 1)
    return slope * (t - slope / 2), slope


def _squared_hinge(t):
    return _square(np.maximum(t, 0))


def _pseudo_huber(t):
    return np.hypot(1, t), t / np.hypot(1, t)


def _quartic(t):
    return t**4, 4 * t**3


def _exponential(t):
    return np.exp(t), np.exp(t)


# Each link, with a bound on its second derivative if it has one.
LINKS = {
    "linear": (_linear, 0.0),
    "square": (_square, 2.0),
    "softplus": (_softplus, 0.25),
    "huber": (_huber, 1.0),
    "squared_hinge": (_squared_hinge, 2.0),
    "pseudo_huber": (_pseudo_huber, 1.0),
    "quartic": (_quartic, None),
    "exponential": (_exponential, None),
}


@dataclass
class Family:
    """``height * (link(A @ z + b) + curvatures * |z - centers|^2 / 2) + lift``.

    Here z = (x - x0) / size.

    On the simplex z is x. `asked` holds the rows of every call.
    """

    link: str
    A: np.ndarray
    b: np.ndarray
    curvatures: np.ndarray
    centers: np.ndarray
    domain: str
    x0: np.ndarray
    size: float = 1.0
    height: float = 1.0
    lift: float = 0.0

    def __post_init__(self):
        self.n, self.asked = len(self.A), []
        self.origin = self.x0 if self.domain == "ball" else 0 * self.x0

    def __call__(self, x, rows):
        self.asked.append(rows)
        return self.tangents(x, rows)

    def tangents(self, x, rows=slice(None)):
        z = (x - self.origin) / self.size
        values, slopes = LINKS[self.link][0](self.A[rows] @ z + self.b[rows])
        moves, curvatures = z - self.centers[rows], self.curvatures[rows]
        values = values + curvatures * (moves**2).sum(axis=1) / 2
        gradients = slopes[:, None] * self.A[rows] + curvatures[:, None] * moves
        return self.height * values + self.lift, self.height / self.size * gradients

    @property
    def arguments(self):
        return {"fun": self, "n": self.n, "x0": self.x0, "domain": self.domain, "radius": self.size}

    @property
    def constants(self):
        """True constants, in the norms of the domain."""
        order = 2 if self.domain == "ball" else np.inf
        lengths = np.linalg.norm(self.A, order, axis=1)
        link, curvature = LINKS[self.link]
        slopes = np.maximum(*(np.abs(link(self.b + sign * lengths)[1]) for sign in (1, -1)))
        quadratic = self.curvatures * (1 + np.linalg.norm(self.centers, order, axis=1))
        constants = {"lipschitz": (slopes * lengths + quadratic).max() * self.height / self.size}
        if curvature is not None:
            sharpest = (curvature * lengths**2 + self.curvatures).max()
            constants["smoothness"] = sharpest * self.height / self.size / self.size
        return constants


def family(link, domain, n, d, seed=0, curvature=1.0):
    rng = np.random.default_rng(seed)
    A, centers = rng.standard_normal((2, n, d)) / np.sqrt(d)
    x0 = rng.standard_normal(d) if domain == "ball" else rng.dirichlet(np.ones(d))
    return Family(link, A, rng.uniform(-1, 1, n), curvature * rng.random(n), centers, domain, x0)


def recomputed_bounds(result, f, bounds=None, rows=()):
    """Both bounds, from the functions alone. The point and the weights must be feasible."""
    weights, at = result.weights, result.tangent_point
    assert weights.shape == (f.n,)
    assert weights.min() >= 0
    assert_allclose(weights.sum(), 1, rtol=1e-12)
    values, gradients = f.tangents(at)
    slope, excess = weights @ gradients, 0.0
    if bounds is not None:
        A, lower, upper = stacked(rows)
        normal = result.constraint_weights @ A + result.bound_weights
        excess = normal @ at - support(result.constraint_weights, lower, upper)
        excess -= support(result.bound_weights, bounds.lb, bounds.ub)
        slope = slope + normal
    if f.domain == "ball":
        blur = 4 * EPSILON * (1 + np.linalg.norm(f.x0 / f.size))
        assert np.linalg.norm((result.x - f.x0) / f.size) <= 1 + blur
        fall = slope @ (at - f.x0) + f.size * np.hypot.reduce(np.abs(slope))
    else:
        assert result.x.min() >= 0
        assert_allclose(result.x.sum(), 1, rtol=1e-14)
        fall = slope @ at - slope.min()
    return weights @ values + excess - fall, f.tangents(result.x)[0].max()


def slsqp_minimum(f):
    """The largest value at the point that SLSQP finds on the epigraph form."""
    last, ones = np.eye(len(f.x0) + 1)[-1], np.ones(f.n)
    above = {
        "type": "ineq",
        "fun": lambda v: v[-1] - f.tangents(v[:-1])[0],
        "jac": lambda v: np.c_[-f.tangents(v[:-1])[1], ones],
    }
    if f.domain == "ball":
        bounds = None
        inside = {"type": "ineq", "fun": lambda v: f.size**2 - ((v[:-1] - f.x0) ** 2).sum()}
    else:
        bounds = [(0, None)] * len(f.x0) + [(None, None)]
        inside = {"type": "eq", "fun": lambda v: v[:-1].sum() - 1}
    start = np.append(f.x0, f.tangents(f.x0)[0].max())
    found = minimize(
        lambda v: (v[-1], last),
        start,
        jac=True,
        method="SLSQP",
        bounds=bounds,
        constraints=[above, inside],
        options={"ftol": 1e-12, "maxiter": 500},
    )
    return f.tangents(found.x[:-1])[0].max()
