"""The stopping rule, as a user sees it."""

import warnings

from sklearn.exceptions import ConvergenceWarning


def fit_by_the_rule(model, *data, **columns):
    """Fit. Only a gap above 1e-3 may be unconverged, and then float64 must get the blame.

    The caller checks that it deserves it: that the gap is at the level of rounding.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        model.fit(*data, **columns)
    said = [str(w.message) for w in caught if w.category is ConvergenceWarning]
    eps = 0.0 if model.eps == "auto" else model.eps
    assert model.converged_ == (model.gap_ <= max(eps, 1e-3)) == (not said)
    assert all("float64 cannot close the gap" in message for message in said)
    return model


def solve_by_the_rule(function, *arguments, **parameters):
    """`fit_by_the_rule` for a function."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        result = function(*arguments, **parameters)
    said = [str(w.message) for w in caught if w.category is ConvergenceWarning]
    assert result.success == (result.gap <= max(parameters.get("eps", 0.0), 1e-3)) == (not said)
    assert all("float64 cannot close the gap" in message for message in said)
    return result
