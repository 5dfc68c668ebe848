"""
A curved margin
===============

With the RBF kernel, :class:`~skminmax.HardMarginSVM` separates any distinct points, by the widest
margin in the kernel's feature space. Where the classes mix, it has to wind around single points.
:class:`~skminmax.SoftMarginSVM` lets those cross, and keeps the boundary smooth.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_moons

from skminmax import HardMarginSVM, SoftMarginSVM

clean, noisy = (make_moons(200, noise=noise, random_state=0) for noise in (0.1, 0.25))
fits = {
    "Hard margin, clean classes": (HardMarginSVM(kernel="rbf", gamma=2.0), clean),
    "Hard margin, noisy classes": (HardMarginSVM(kernel="rbf", gamma=2.0), noisy),
    "Soft margin, noisy classes": (SoftMarginSVM(kernel="rbf", gamma=2.0), noisy),
}
grid = np.stack(np.meshgrid(np.linspace(-1.7, 2.7, 300), np.linspace(-1.4, 1.9, 300)))

fig, axes = plt.subplots(1, 3, figsize=(12, 3.8), sharey=True, layout="constrained")
for ax, (title, (svm, (X, y))) in zip(axes, fits.items(), strict=True):
    svm.fit(X, y)
    print(f"{title}: {len(svm.support_)} support vectors, proven gap {svm.gap_:.0e}")

    scores = svm.decision_function(grid.reshape(2, -1).T).reshape(grid[0].shape)
    ax.contourf(*grid, scores, levels=[-1, 1], colors="0.9")
    ax.contour(*grid, scores, levels=[0], colors="k", linewidths=1)
    for label in svm.classes_:
        ax.scatter(*X[y == label].T, s=10, label=f"class {label}")
    ax.scatter(*svm.support_vectors_.T, s=55, fc="none", ec="k", lw=0.6, label="support vectors")
    ax.set(aspect="equal", title=title)

ax.fill([], [], color="0.9", label="scores from -1 to 1")
fig.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
plt.show()
