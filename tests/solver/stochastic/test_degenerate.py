"""On degenerate data, the stochastic oracle ends, and its bounds hold the exact oracle's."""

import numpy as np
import pytest
import scipy.sparse as sp

from skminmax import HardMarginSVM, MaxLossRegressor, MinimumEnclosingBall, solve_game

# Each maps an array whose rows are samples to a degenerate one.
CHANGES = {
    "duplicates": lambda X: X[np.arange(len(X)) % 6],
    "offset": lambda X: X + 1e8,
    "huge": lambda X: X * 1e100,
    "tiny": lambda X: X * 1e-100,
    "two rows": lambda X: X[:2],
    "one column": lambda X: X[:, :1] if X.ndim == 2 else X,
}


def fit(problem, X, y, **settings):
    """Whether the run converged, and its history."""
    if problem in ("ball game", "simplex game"):
        result = solve_game(X, problem.split()[0], **settings)
        return result.success, result.history
    kind = {"ball": MinimumEnclosingBall, "svm": HardMarginSVM, "regression": MaxLossRegressor}
    model = kind[problem](**settings).fit(X, np.arange(len(y)) % 2 if problem == "svm" else y)
    return model.converged_, model.history_


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("problem", ["ball", "svm", "regression", "ball game", "simplex game"])
def test_no_bound_is_false(problem, change):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((100, 4))
    X[:, 0] = (-1) ** np.arange(100) * (np.abs(X[:, 0]) + 1)
    X, y = map(CHANGES[change], (X, X @ rng.standard_normal(4) + rng.uniform(-1, 1, 100)))
    exact = fit(problem, X, y)[1]
    lower, upper = exact["lower"][-1], exact["upper"][-1]
    rounding = 1e-7 * max(abs(lower), abs(upper))
    for seed, rows in enumerate((X, sp.csr_array(X))):
        converged, history = fit(problem, rows, y, oracle="stochastic", random_state=seed)
        assert converged
        assert (history["lower"] <= upper + rounding).all()
        assert (history["upper"] >= lower - rounding).all()
