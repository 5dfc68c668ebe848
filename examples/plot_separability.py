"""
A separability test with its witness
====================================

Can a line tell two species of iris apart by the lengths of their sepals and petals? Either answer
comes with a proof. For yes it is the line. For no it is a witness: a point that is a weighted mean
of each species, and that would have to lie on both sides of any such line.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import ConvexHull
from sklearn.datasets import load_iris

from skminmax import HardMarginSVM, NotSeparableError

iris = load_iris()
fig, axes = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")

for ax, pair in zip(axes, [(0, 1), (1, 2)], strict=True):
    chosen = np.isin(iris.target, pair)
    X, y = iris.data[chosen][:, [0, 2]], iris.target[chosen]
    for label in pair:
        points, color = X[y == label], f"C{label}"
        ax.scatter(*points.T, s=12, color=color, label=iris.target_names[label])
        ax.fill(*points[ConvexHull(points).vertices].T, color=color, alpha=0.12)

    try:
        svm = HardMarginSVM(on_inseparable="raise").fit(X, y)
    except NotSeparableError as error:
        for label in pair:
            used = (y == label) & (error.weights > 0)
            witness = error.weights[used] @ X[used]
            print(f"weighted mean of {used.sum()} {iris.target_names[label]}: {witness.round(12)}")
            for point in X[used]:
                ax.plot(*np.c_[point, witness], "o-", color=f"C{label}", markeredgecolor="k")
        ax.plot(*witness, "*", color="C3", markersize=14, label="witness")
        ax.set_title("Not separable: a point lies in both hulls")
    else:
        (first, second), lengths = svm.coef_[0], np.array([X[:, 0].min(), X[:, 0].max()])
        ax.plot(lengths, -(first * lengths + svm.intercept_[0]) / second, "k", label="best line")
        ax.set_title(f"Separable, by a margin of {svm.margin_:.2f} cm")
    ax.set(xlabel=iris.feature_names[0], ylabel=iris.feature_names[2])
    ax.legend(loc="upper left")

plt.show()
