"""
An equiripple filter
====================

The gain of a symmetric FIR filter is a sum of cosines, and so is linear in the taps. A
specification gives each band a tolerance. With those as `residual_scale`,
:class:`~skminmax.MaxLossRegressor` finds the filter that uses the least share of its tolerance:
the one that :func:`scipy.signal.remez` designs.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import freqz, remez

from skminmax import MaxLossRegressor

n_taps, bands, gains, tolerances = 47, [0.0, 0.15, 0.21, 0.5], [1.0, 0.0], np.array([0.01, 0.001])

frequencies = np.r_[np.linspace(*bands[:2], 2000), np.linspace(*bands[2:], 2000)]
cosines = 2 * np.cos(2 * np.pi * np.outer(frequencies, np.arange(1, n_taps // 2 + 1)))
model = MaxLossRegressor().fit(
    cosines, np.repeat(gains, 2000), residual_scale=np.repeat(tolerances, 2000)
)
taps = np.r_[model.coef_[::-1], model.intercept_, model.coef_]
print(f"The best filter of {n_taps} taps uses {model.max_loss_:.1%} of its tolerance.")

# %%
# The Remez exchange works on another grid of frequencies, and agrees as far as the grids do.

reference = remez(n_taps, bands, gains, weight=1 / tolerances, grid_density=256)
print(f"Largest difference from the taps of remez: {abs(taps - reference).max():.0e}")
np.testing.assert_allclose(taps, reference, atol=1e-6)

# %%
# Every ripple of a band has the same height. Unlike the Remez exchange, the regression would take
# any other basis as well, and a tolerance for each frequency.

fig, (whole, passband) = plt.subplots(
    1, 2, figsize=(9, 4), width_ratios=[3, 2], layout="constrained"
)
for name, design, style in [("MaxLossRegressor", taps, "C0"), ("remez", reference, "C1--")]:
    grid, response = freqz(design, worN=4096, fs=1)
    whole.plot(grid, 20 * np.log10(abs(response)), style, label=name)
    passband.plot(grid, abs(response), style)
whole.hlines(20 * np.log10(tolerances[1]), *bands[2:], "k", ":", label="tolerance")
passband.hlines([1 - tolerances[0], 1 + tolerances[0]], *bands[:2], "k", ":")
whole.set(xlabel="Cycles per sample", ylabel="Gain (dB)", ylim=(-90, 5), title="All frequencies")
passband.set(xlabel="Cycles per sample", ylabel="Gain", title="The passband")
passband.set(xlim=(0, 0.16), xticks=[0, 0.05, 0.1, 0.15], ylim=(0.985, 1.015))
whole.legend()
plt.show()
