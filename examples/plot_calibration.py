"""
Worst-case sensor calibration
=============================

A thermometer's data sheet promises a largest error, not an average one. Here a polynomial turns
the voltage across a thermistor into degrees. Least squares spends its accuracy on the middle of
the range. :class:`~skminmax.MaxLossRegressor` spreads it evenly, with the same six coefficients.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from skminmax import MaxLossRegressor

rng = np.random.default_rng(0)


def read_sensor(celsius):
    """The output of a 12-bit converter across a thermistor in a divider, as a fraction."""
    resistance = np.exp(3950 * (1 / (celsius + 273.15) - 1 / 298.15))
    steps = 4096 * resistance / (1 + resistance) + rng.uniform(-0.5, 0.5, len(celsius))
    return np.round(steps)[:, None] / 4096


celsius = np.linspace(-10, 85, 400)
readings = read_sensor(celsius)
new_celsius = rng.uniform(-10, 85, 10_000)
new_readings = read_sensor(new_celsius)

fig, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
for name, regressor in [("least squares", LinearRegression()), ("worst case", MaxLossRegressor())]:
    model = make_pipeline(PolynomialFeatures(5, include_bias=False), regressor)
    errors = model.fit(readings, celsius).predict(readings) - celsius
    worst, new_worst = abs(errors).max(), abs(model.predict(new_readings) - new_celsius).max()
    print(
        f"{name:>13}: largest error {worst:.2f} °C ({new_worst:.2f} on new readings), "
        f"root mean square {np.sqrt(np.mean(errors**2)):.2f}"
    )
    (line,) = ax.plot(celsius, errors, linewidth=1, label=f"{name}: within {worst:.2f} °C")
    ax.hlines([-worst, worst], -10, 85, color=line.get_color(), linestyle=":")

support = regressor.support_
ax.plot(celsius[support], errors[support], "ko", fillstyle="none", label="support")
ax.set(xlabel="True temperature (°C)", ylabel="Error (°C)")
fig.legend(loc="outside upper center", ncols=3, frameon=False)
plt.show()

# %%
# The error touches its bound seven times with alternating signs, once more than there are
# coefficients. No other polynomial of this degree can be nearer at all seven readings.
#
# This works because the errors come from the shape of the curve, and the noise is small and
# bounded. One faulty reading would drag the whole fit after it.
