"""
The margin and its support vectors
==================================

:class:`~skminmax.HardMarginSVM` finds the widest empty strip between two classes. A few points on
its edges, the support vectors, hold it in place, and they also prove that no strip is wider.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_blobs

from skminmax import HardMarginSVM

X, y = make_blobs(300, centers=[[0, 0], [6, 3]], cluster_std=1.0, random_state=4)
svm = HardMarginSVM().fit(X, y)
print(f"margin {svm.margin_:.9f}, held by {len(svm.support_)} of {len(X)} points")

# %%
# The dual weights pick a mean of each class's support vectors. Any strip between the classes has
# to pass between these two means, so no margin exceeds half their distance.

support, weights = X[svm.support_], svm.dual_coef_[0]
means = np.array(
    [
        np.average(support[side], axis=0, weights=weights[side])
        for side in (weights < 0, weights > 0)
    ]
)
print(f"bound  {np.linalg.norm(means[1] - means[0]) / 2:.9f}")

# %%
# The strip is as wide as the red segment is long, so it is the widest.

fig, ax = plt.subplots(figsize=(7, 5), layout="constrained")
grid = np.stack(np.meshgrid(np.linspace(-4, 10, 2), np.linspace(-3.5, 6.5, 2)))
scores = svm.decision_function(grid.reshape(2, -1).T).reshape(2, 2)
ax.contourf(*grid, scores, levels=[-1, 1], colors="0.92")
ax.contour(*grid, scores, levels=[-1, 0, 1], colors="k", linewidths=1, linestyles=["--", "-", "--"])
for label in svm.classes_:
    ax.scatter(*X[y == label].T, s=12, label=f"class {label}")
ax.scatter(*support.T, s=130, facecolors="none", edgecolors="k", label="support vectors")
ax.plot(*means.T, "o-", color="C3", markersize=4, label="the two weighted means")
ax.set(aspect="equal", title=f"The widest margin is {svm.margin_:.3f} on each side")
ax.legend(loc="lower right")
plt.show()
