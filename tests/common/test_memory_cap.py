"""Under a cap on memory, a fit does without a dense factor or says at once what it would need."""

import subprocess
import sys
from textwrap import dedent

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The cap is Linux's RLIMIT_AS.")

SETUP = """
import resource
import numpy as np
import scipy.sparse as sp
from skminmax import HardMarginSVM, MaxLossRegressor, MinimumEnclosingBall

rng, n = np.random.default_rng(0), 12_000
columns = rng.integers(100_000, size=20 * n)
X = sp.csr_array((rng.random(20 * n), (np.arange(20 * n) // 20, columns)), shape=(n, 100_000))
X = sp.csr_array(X.multiply(1 / sp.linalg.norm(X, axis=1)[:, None]))
y = rng.choice([-1, 1], n)

MaxLossRegressor().fit(rng.random((5000, 100)), rng.random(5000))  # starts threads and buffers
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 300_000_000, resource.RLIM_INFINITY))
"""


def test_fits_with_300_megabytes_where_a_factor_takes_over_a_gigabyte():
    script = """
    svm = HardMarginSVM().fit(X, y)
    assert svm.converged_ and len(svm.support_) > 0.9 * n
    lower = (y * svm.decision_function(X)).min() / np.linalg.norm(svm.coef_)
    upper = np.linalg.norm(svm.dual_coef_ @ X[svm.support_]) / np.abs(svm.dual_coef_).sum()
    assert upper - lower <= 1e-6 * lower

    ball = MinimumEnclosingBall().fit(X)
    assert ball.converged_ and len(ball.support_) > 0.9 * n
    mean = ball.dual_coef_ @ X[ball.support_]
    assert ball.radius_ - np.sqrt(1 - mean @ mean) <= 1e-6 * ball.radius_

    perfect = MaxLossRegressor().fit(X, y)
    assert perfect.converged_ and np.abs(perfect.predict(X) - y).max() <= 1e-12

    ridge = MaxLossRegressor(alpha=1e-5).fit(X, y)
    assert ridge.converged_
    u, rows = ridge.dual_coef_, ridge.support_
    upper = np.abs(ridge.predict(X) - y).max() + 1e-5 / 2 * ridge.coef_ @ ridge.coef_
    assert upper - u @ y[rows] + np.sum((u @ X[rows]) ** 2) / 2e-5 <= 1e-6 * upper

    try:
        MaxLossRegressor(loss="squared_error", alpha=1e-5).fit(X, y)
    except MemoryError as error:
        print(error)
    """
    run = subprocess.run(
        [sys.executable, "-c", SETUP + dedent(script)], capture_output=True, text=True, timeout=300
    )
    assert run.returncode == 0, run.stderr
    assert "12000 rows of 100000 features would need 57.6 GB of memory, and 0." in run.stdout
