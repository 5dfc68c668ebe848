"""
From the mean to the worst case
===============================

A line predicts the progress of diabetes from the body mass index of 442 patients. With ``tail=1``,
:class:`~skminmax.MaxLossRegressor` minimises the mean error. As `tail` shrinks, it minimises the
mean of ever fewer of the largest errors, and at 0 the largest alone.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes

from skminmax import MaxLossRegressor

X, y = load_diabetes(return_X_y=True, scaled=False)
bmi = X[:, [2]]
ends = np.array([[bmi.min()], [bmi.max()]])
counts = np.arange(1, len(y) + 1)

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
left.plot(bmi, y, ".", color="0.7")
print("tail  slope  mean error  mean of worst 5%  largest")
tails = [1, 0.3, 0.05, 0.01, 0]
for tail, color in zip(tails, plt.cm.viridis(np.linspace(0, 0.9, len(tails))), strict=True):
    model = MaxLossRegressor(tail=tail).fit(bmi, y)
    errors = np.sort(np.abs(y - model.predict(bmi)))[::-1]
    means = np.cumsum(errors) / counts
    print(f"{tail:4} {model.coef_[0]:6.1f} {means[-1]:11.1f} {means[21]:17.1f} {means[0]:8.1f}")
    left.plot(ends, model.predict(ends), color=color, label=f"tail={tail}")
    right.semilogx(counts / len(y), means, color=color)
    right.plot(max(tail, 1 / len(y)), model.tail_loss_, "o", color=color)

left.set(xlabel="Body mass index", ylabel="Progress of the disease after a year")
right.set(xlabel="Fraction of the patients", ylabel="Mean error of that worst fraction")
fig.legend(loc="outside upper center", ncols=len(tails), frameon=False)
plt.show()

# %%
# On the right, each fit has the lowest curve at its own fraction, which a dot marks. It pays for
# that at the other fractions. The line for ``tail=0`` rests on three patients, so other patients
# would give quite another line. A tail of 5% rests on more than twenty.
