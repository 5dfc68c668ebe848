"""scikit-learn's checks, with the stochastic oracle."""

import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from skminmax import HardMarginSVM, MaxLossRegressor, MinimumEnclosingBall

pytestmark = pytest.mark.filterwarnings("ignore::skminmax.NotSeparableWarning")

KINDS = (HardMarginSVM, MinimumEnclosingBall, MaxLossRegressor)
EXPECTED_FAILURES = {
    f"check_sample_weight_equivalence_on_{storage}_data": "It compares two fits at 1e-7."
    for storage in ("dense", "sparse")
}


def expected_failures(estimator):
    # The checks' data have more features than rows, and a perfect fit is found exactly.
    return {} if isinstance(estimator, MaxLossRegressor) else EXPECTED_FAILURES


@parametrize_with_checks(
    [kind(oracle="stochastic", random_state=0) for kind in KINDS],
    expected_failed_checks=expected_failures,
)
def test_estimator_check(estimator, check):
    check(estimator)
