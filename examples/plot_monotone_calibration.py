"""
A monotone calibration curve through a fixed point
==================================================

A tank's gauge is calibrated by filling it in steps. The curve from the reading to the volume has
to rise, or a falling level could show as a gain, and a reading of 0 has to mean an empty tank.
Both are linear constraints on the coefficients of a spline, and
:class:`~skminmax.MaxLossRegressor` finds the least largest error that they allow.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import LinearConstraint
from sklearn.preprocessing import SplineTransformer

from skminmax import MaxLossRegressor

rng = np.random.default_rng(0)
reading = np.linspace(0, 1, 60)[:, None]
# Two chambers, with a narrow neck between them.
volume = np.interp(reading[:, 0], [0, 0.4, 0.6, 1], [0, 55, 56, 100]) + rng.uniform(-1, 1, 60)

splines = SplineTransformer(n_knots=9, include_bias=False).fit(reading)
grid = np.linspace(0, 1, 2001)[:, None]
X, on_grid = splines.transform(reading), splines.transform(grid)

# %%
# The first constraint has a row for each step of a fine grid. The second has one more column, which
# is the intercept's.

rises = LinearConstraint(np.diff(on_grid, axis=0), lb=0)
starts_empty = LinearConstraint(np.append(on_grid[0], 1), lb=0, ub=0)
models = {
    "free": MaxLossRegressor().fit(X, volume),
    "constrained": MaxLossRegressor(constraints=[rises, starts_empty]).fit(X, volume),
}

fig, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 6), layout="constrained")
top.plot(reading, volume, "k.", label="measured")
for name, model in models.items():
    curve = model.predict(on_grid)
    slope = np.diff(curve) / np.diff(grid[:, 0])
    print(
        f"{name:>11}: largest error {model.max_loss_:.2f} l, {curve[0]:z.2f} l at a reading of 0, "
        f"least slope {slope.min():z.1f}"
    )
    top.plot(grid, curve, label=f"{name}: within {model.max_loss_:.2f} l")
    bottom.plot(grid[1:], slope)

binding = np.flatnonzero(models["constrained"].constraint_dual_[:-1])
bottom.plot(grid[1:][binding], slope[binding], "ko", fillstyle="none", label="binding")
bottom.axhline(0, color="gray", linewidth=0.5)
top.set(ylabel="Volume (l)")
bottom.set(xlabel="Reading", ylabel="Slope")
top.legend(frameon=False)
bottom.legend(frameon=False)
plt.show()

# %%
# The free curve misses the origin, and falls in the neck and at the top. The constrained one gives
# up little accuracy. Of the 2,000 rows that make it rise, only those with a multiplier in
# ``constraint_dual_`` cost any.
