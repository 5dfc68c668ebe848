"""
Novelty detection
=================

With a kernel, :class:`~skminmax.MinimumEnclosingBall` is the support vector data description
(SVDD). A ball in the feature space can be any shape in the plane. Here it learns a ring and a
cluster from normal points alone, and then flags new points between them and in the ring's hole,
which a plain ball accepts.
"""

import matplotlib.pyplot as plt
import numpy as np

from skminmax import MinimumEnclosingBall

rng = np.random.default_rng(0)


def normal_points(n):
    angles = rng.uniform(0, 2 * np.pi, 3 * n // 4)
    ring = 2 * np.column_stack([np.cos(angles), np.sin(angles)])
    return np.vstack([ring, np.tile([4.5, 1.5], (n // 4, 1))]) + rng.normal(0, 0.2, (n, 2))


X, held_out = normal_points(800), normal_points(2000)
novel = np.array([[0, 0], [0.6, -0.5], [-0.5, 0.5], [3.2, 0.6], [3.5, -1.5], [2.6, 2.4], [-3, 3]])
grid = np.stack(np.meshgrid(np.linspace(-3.5, 6, 250), np.linspace(-3.5, 4.5, 250)))

fig, axes = plt.subplots(1, 2, figsize=(9, 4.4), sharey=True, layout="constrained")
for ax, kernel in zip(axes, ["linear", "rbf"], strict=True):
    ball = MinimumEnclosingBall(contamination=0.05, kernel=kernel, gamma=0.5).fit(X)
    flagged, false_alarms = ball.predict(novel) == -1, np.mean(ball.predict(held_out) == -1)
    print(f"{kernel=}: {flagged.sum()} of {len(novel)} found, {false_alarms:.1%} false alarms")

    depths = ball.decision_function(grid.reshape(2, -1).T).reshape(grid[0].shape)
    ax.contourf(*grid, depths, levels=[0, depths.max()], colors="0.9")
    ax.contour(*grid, depths, levels=[0], colors="k", linewidths=1)
    ax.scatter(*X.T, s=3, label="training points")
    ax.scatter(*novel[flagged].T, marker="X", s=60, color="C3", label="novel, flagged")
    ax.scatter(*novel[~flagged].T, marker="X", s=60, fc="w", ec="k", label="novel, missed")
    ax.set(aspect="equal", title=f"{kernel=}")

fig.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
plt.show()
