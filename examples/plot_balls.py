"""
Enclosing and soft balls
========================

By default :class:`~skminmax.MinimumEnclosingBall` holds every point, so a few strays decide where
it lies. With `contamination` it leaves that fraction of the points outside, and becomes an outlier
detector. The strays still pull at its centre, but only as part of that fraction.
"""

import matplotlib.pyplot as plt
import numpy as np

from skminmax import MinimumEnclosingBall

rng = np.random.default_rng(0)
X = np.vstack([rng.normal(size=(500, 2)), rng.normal([6, 3], 1.0, size=(4, 2))])

fig, axes = plt.subplots(1, 2, figsize=(9, 4.6), sharex=True, sharey=True, layout="constrained")
for ax, contamination in zip(axes, [0.0, 0.1], strict=True):
    ball = MinimumEnclosingBall(contamination=contamination).fit(X)
    inside = ball.predict(X) == 1
    print(f"{contamination=}: radius {ball.radius_:.4f}, {(~inside).sum()} of {len(X)} outside")

    ax.add_patch(plt.Circle(ball.center_, ball.radius_, facecolor="0.94", edgecolor="k"))
    ax.scatter(*X[inside].T, s=8, label="inside")
    if contamination:
        ax.scatter(*X[~inside].T, s=8, color="C3", label="outside")
    else:
        ax.scatter(*X[ball.support_].T, s=110, facecolors="none", edgecolors="k", label="support")
    ax.plot(*ball.center_, "kX", markersize=9, label="centre")
    ax.set(aspect="equal", title=f"{contamination=}: radius {ball.radius_:.2f}")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, -0.19), ncols=3, frameon=False)

plt.show()
