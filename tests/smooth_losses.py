"""Loss objects, and what checks a fit under a smooth loss."""

from dataclasses import dataclass

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.special import expit

from .references import dense


@dataclass
class ResidualLoss:
    """A function of the residual, in units of `width`."""

    width: float = 1.0

    def value(self, y, prediction):
        return self.shape((prediction - y) / self.width)

    def derivative(self, y, prediction):
        return self.slope((prediction - y) / self.width) / self.width


class Square(ResidualLoss):
    def shape(self, t):
        return t * t

    def slope(self, t):
        return 2 * t


class Huber(ResidualLoss):
    def shape(self, t):
        return self.slope(t) * (t - self.slope(t) / 2)

    def slope(self, t):
        return np.clip(t, -1, 1)


class PseudoHuber(ResidualLoss):
    def shape(self, t):
        return np.hypot(1, t) - 1

    def slope(self, t):
        return t / np.hypot(1, t)


class LogCosh(ResidualLoss):
    def shape(self, t):
        return np.logaddexp(t, -t) - np.log(2)

    def slope(self, t):
        return np.tanh(t)


class Expectile(ResidualLoss):
    def shape(self, t):
        return self.slope(t) * t / 2

    def slope(self, t):
        return np.where(t > 0, 9 * t, t)


class DeadZone(ResidualLoss):
    def shape(self, t):
        return self.slope(t) ** 2 / 2

    def slope(self, t):
        return t - np.clip(t, -1, 1)


class Quartic(ResidualLoss):
    def shape(self, t):
        return t**4

    def slope(self, t):
        return 4 * t**3


class Poisson:
    """The prediction is the logarithm of the mean. The loss may be negative."""

    def value(self, y, prediction):
        return np.exp(prediction) - y * prediction

    def derivative(self, y, prediction):
        return np.exp(prediction) - y


class Logistic:
    """The target is a probability, and the prediction its logit."""

    def value(self, y, prediction):
        return (1 - y) * np.logaddexp(0, prediction) + y * np.logaddexp(0, -prediction)

    def derivative(self, y, prediction):
        return (1 - y) * expit(prediction) - y * expit(-prediction)


RESIDUAL_LOSSES = [Square, Huber, PseudoHuber, LogCosh, Expectile, DeadZone, Quartic]


def targets_for(loss, rng, signal):
    """Noisy targets of the kind that this loss is for."""
    noisy = signal + rng.uniform(-2, 2, signal.shape)
    if isinstance(loss, Poisson):
        return 1.0 + rng.poisson(np.exp(np.clip(signal, -2, 3)))
    return expit(np.clip(noisy, -5, 5)) if isinstance(loss, Logistic) else noisy + 3


def losses_and_slopes(loss, y, predictions, scale=1.0):
    """Each sample's loss, and its derivatives with a column for each target."""
    if loss != "squared_error":
        return loss.value(y, predictions), loss.derivative(y, predictions)[:, None]
    scale = np.reshape(scale, (-1, 1))
    residuals = (predictions - y).reshape(len(y), -1) / scale
    return (residuals**2).sum(axis=1), 2 * residuals / scale


def objective(model, X, y, residual_scale=1.0):
    predictions = dense(X) @ model.coef_.T + model.intercept_
    losses = losses_and_slopes(model.loss, y, predictions, residual_scale)[0]
    return losses.max() + ((np.sqrt(model.alpha) * model.coef_) ** 2).sum() / 2


def weighted_minimum(model, X, y, residual_scale=1.0):
    """The lower bound that the certificate proves: the least weighted mean of the losses."""
    weights, rows = model.dual_coef_, model.support_
    assert weights.min() >= 0
    assert abs(weights.sum() - 1) < 1e-12
    scale = np.broadcast_to(residual_scale, len(y))[rows]
    A, y = np.c_[dense(X)[rows], np.full(len(rows), float(model.fit_intercept))], y[rows]
    penalties = np.append(np.full(X.shape[1], model.alpha), 0.0)[:, None]

    def mean(flat):
        table = flat.reshape(len(penalties), -1)
        losses, slopes = losses_and_slopes(model.loss, y, (A @ table).reshape(y.shape), scale)
        value = weights @ losses + (penalties * table**2).sum() / 2
        return value, (A.T @ (weights[:, None] * slopes) + penalties * table).ravel()

    start = np.c_[np.atleast_2d(model.coef_), np.ravel(model.intercept_)].T.ravel()
    options = {"gtol": 1e-10, "ftol": 0, "maxcor": 30}
    return minimize(mean, 0.9 * start, jac=True, method="L-BFGS-B", options=options).fun


def conic_minimum(X, Y, alpha, fit_intercept, scale=1.0):
    """The least largest squared error plus penalty, from Clarabel."""
    (n, d), k = X.shape, Y.shape[1]
    factors = np.broadcast_to(1 / scale, n)
    A = np.c_[dense(X), np.full(n, float(fit_intercept))] * factors[:, None]
    # The variables are the model, target by target, and then the largest norm of a residual.
    blocks = [sp.bmat([[None, [[-1.0]]], [sp.kron(np.eye(k), row[None]), None]]) for row in A]
    b = np.c_[np.zeros(n), Y * factors[:, None]].ravel()
    P = sp.diags(np.append(np.tile(np.append(np.full(d, alpha), 1 - fit_intercept), k), 2.0))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.SecondOrderConeT(k + 1)] * n
    solution = clarabel.DefaultSolver(
        P.tocsc(), np.zeros(P.shape[0]), sp.vstack(blocks, format="csc"), b, cones, settings
    ).solve()
    assert "Solved" in str(solution.status), solution.status
    return solution.obj_val


def slsqp_minimum(loss, X, y, alpha, fit_intercept):
    """The objective at the model that SLSQP finds on the epigraph form."""
    A = np.c_[dense(X), np.full(len(y), float(fit_intercept))]
    penalties = np.append(np.full(X.shape[1], alpha), 0.0)
    above = {
        "type": "ineq",
        "fun": lambda v: v[-1] - loss.value(y, A @ v[:-1]),
        "jac": lambda v: np.c_[-loss.derivative(y, A @ v[:-1])[:, None] * A, np.ones(len(y))],
    }
    model = minimize(
        lambda v: (v[-1] + penalties @ v[:-1] ** 2 / 2, np.append(penalties * v[:-1], 1.0)),
        np.append(0 * penalties, loss.value(y, 0 * y).max()),
        jac=True,
        method="SLSQP",
        constraints=above,
        options={"ftol": 1e-12, "maxiter": 500},
    ).x[:-1]
    return loss.value(y, A @ model).max() + penalties @ model**2 / 2
