"""Store fitted estimators of the installed version: python -m tests.released.store FORMAT

Run it once for each release that changes what a pickle holds, with that release installed.
"""

import pickle
import sys
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skminmax import HardMarginSVM, MaxLossRegressor, MinimumEnclosingBall

from ..smooth_losses import PseudoHuber

METHODS = ("predict", "decision_function", "score_samples")


def cases():
    """For each mode of each estimator: the estimator, X, y and the other arguments of fit."""
    rng = np.random.default_rng(0)
    three = np.arange(36) % 3
    noise = rng.uniform(-1, 1, (36, 3))
    X, mixed = noise + 4 * np.eye(3)[three], noise + 0.3 * np.eye(3)[three]
    two, names = (three > 0).astype(int), np.array(["ash", "birch", "cedar"])[three]
    y = X @ [1.0, -2.0, 0.5] + rng.uniform(-1, 1, 36)
    Y, weights = np.c_[y, noise[:, 0] ** 2], rng.integers(0, 3, 36) * 1.0
    frame, sampled = pd.DataFrame(X, columns=list("abc")), {"oracle": "stochastic"}
    sampled["random_state"] = 0
    svm, ball, regressor = HardMarginSVM, MinimumEnclosingBall, MaxLossRegressor
    return {
        "svm": (svm(), X, two, {}),
        "svm-origin": (svm(fit_intercept=False), X, two, {}),
        "svm-soft": (svm(C=2.0), mixed, two, {"sample_weight": weights}),
        "svm-pairs": (svm(), frame, names, {}),
        "svm-pairs-soft": (svm(), mixed, three, {}),
        "svm-joint": (svm(multi_class="joint"), X, names, {}),
        "svm-joint-two": (svm(multi_class="joint"), X, two, {}),
        "svm-joint-soft": (svm(multi_class="joint"), mixed, three, {}),
        "svm-sparse": (svm(r=0.5), sp.csr_matrix(X), two, {}),
        "svm-stochastic": (svm(**sampled), X, two, {}),
        "ball": (ball(), frame, None, {}),
        "ball-soft": (ball(contamination=0.2), X, None, {"sample_weight": weights}),
        "ball-stochastic": (ball(**sampled), X, None, {}),
        "regressor": (regressor(), frame, y, {}),
        "regressor-scaled": (regressor(), X, y, {"residual_scale": 1 + weights}),
        "regressor-ridge": (regressor(alpha=0.1, fit_intercept=False), X, y, {}),
        "regressor-targets": (regressor(), X, Y, {}),
        "regressor-squared": (regressor(loss="squared_error"), X, y, {}),
        "regressor-squared-targets": (regressor(loss="squared_error"), X, Y, {}),
        "regressor-loss": (regressor(loss=PseudoHuber()), X, y, {}),
        "regressor-stochastic": (regressor(**sampled), X, y, {}),
        "pipeline": (make_pipeline(StandardScaler(), svm()), X, two, {}),
    }


def outputs(model, X, y):
    """All that a fitted estimator says about these samples."""
    found = {name: getattr(model, name)(X) for name in METHODS if hasattr(model, name)}
    return found | {"score": model.score(X, y)}


def attributes(model):
    """The public fitted attributes, as plain arrays."""
    model = model[-1] if hasattr(model, "steps") else model
    found = {name: value for name, value in vars(model).items() if name.endswith("_")}
    found |= {f"history_{key}": value for key, value in found.pop("history_").items()}
    return {name: value.toarray() if sp.issparse(value) else value for name, value in found.items()}


def main(folder):
    folder.mkdir()
    warnings.simplefilter("ignore")
    expected = {}
    for name, (model, X, y, arguments) in cases().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model.fit(X, y, **arguments), 4))
        said = outputs(model, X, y) | attributes(model) | {"repr": repr(model)}
        for key, value in said.items():
            value = np.asarray(value)
            expected[f"{name}/{key}"] = value.astype(str) if value.dtype == object else value
    np.savez_compressed(folder / "expected.npz", **expected)
    joblib.dump({name: case[0] for name, case in cases().items()}, folder / "unfitted.joblib", 3)
    fitted = {path.stem: pickle.loads(path.read_bytes()) for path in folder.glob("*.pickle")}
    joblib.dump(fitted, folder / "fitted.joblib", 3)


if __name__ == "__main__":
    main(Path(__file__).parent / f"format_{sys.argv[1]}")
