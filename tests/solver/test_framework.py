"""What the outer loop reports, whatever the oracle does."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from skminmax import minimize_max
from skminmax._solver.exact.sqp import SmoothSet


def test_a_polish_that_spoils_the_bounds_is_not_reported_as_converged(monkeypatch):
    def spoil(model):
        best = model.bounds.best
        model.bounds.incumbent = replace(best, value=best.value + 1.0)

    def fun(x, rows):
        return np.array([x @ x]), 2 * x[None]

    monkeypatch.setattr(SmoothSet, "finish", spoil)
    with pytest.warns(ConvergenceWarning, match="no more progress"):
        result = minimize_max(fun, 1, [0.5])
    assert not result.success
    assert result.gap > 0.1
