"""
How the two oracles converge
============================

Every fit keeps a proven lower and upper bound on its answer, and
:class:`~skminmax.ConvergenceDisplay` shows them close in. Here both oracles look for the widest
margin between the same two classes.
"""

import matplotlib.pyplot as plt
import numpy as np

from skminmax import ConvergenceDisplay, HardMarginSVM

X = np.random.default_rng(0).normal(size=(50_000, 30))
y = X[:, 0] > 0
X[y, 0] += 1.0

fits = {
    "exact": HardMarginSVM(),
    "exact, r=0.1": HardMarginSVM(r=0.1),
    "stochastic, eps=0.01": HardMarginSVM(oracle="stochastic", eps=0.01, random_state=0),
}
for name, svm in fits.items():
    svm.fit(X, y)
    print(
        f"{name:>20}: margin {svm.margin_:.9f}, gap {svm.gap_:.0e}, "
        f"calls {svm.n_iter_}, passes {svm.n_passes_:.0f}"
    )

# %%
# Once the exact oracle has found the rows that matter, its gap drops to rounding level. Small
# balls only put that moment off. The stochastic oracle works from sampled rows, and stops at
# about two digits.

fig, (bounds, gaps) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for name, svm in fits.items():
    ConvergenceDisplay.from_estimator(svm, kind="bounds", against="passes", name=name, ax=bounds)
    ConvergenceDisplay.from_estimator(svm, kind="gap", against="time", name=name, ax=gaps)
bounds.set(title="Upper (solid) and lower (dashed) bounds")
gaps.set(xscale="log", title="The distance between them")
plt.show()
