"""
A grid search over r and eps
============================

The estimators go into pipelines and searches like any other. This search tells the digit 0 from
the digit 1 with the stochastic oracle, and records what each setting proves and what it costs.
Neither `r` nor `eps` changes the problem: they set how far it is solved, and in what steps.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MinMaxScaler

from skminmax import HardMarginSVM

X, y = load_digits(n_class=2, return_X_y=True)
svm = HardMarginSVM(oracle="stochastic", random_state=0)
pipeline = Pipeline([("scale", MinMaxScaler()), ("svm", svm)])
grid = {"svm__eps": [0.2, 0.1, 0.05, 0.02], "svm__r": [0.01, 0.03, 0.1, 0.3]}


def measure(pipeline, X, y):
    svm = pipeline["svm"]
    return {"accuracy": pipeline.score(X, y), "margin": svm.margin_, "calls": svm.n_iter_}


search = GridSearchCV(pipeline, grid, scoring=measure, refit="margin", cv=3).fit(X, y)
print("Widest margin with", search.best_params_)

# %%
# A smaller `eps` proves a wider margin, and a smaller `r` takes more oracle calls. The accuracy on
# held-out images hardly notices either, so these two parameters seldom need a search.

panels = [
    ("accuracy", "Held-out accuracy", ".3f", {"vmin": 0.9, "vmax": 1}),
    ("margin", "Margin", ".3f", {}),
    ("calls", "Oracle calls", ".0f", {"norm": "log"}),
]
fig, axes = plt.subplots(1, 3, figsize=(9.5, 3.5), sharey=True, layout="constrained")
for ax, (key, title, digits, scale) in zip(axes, panels, strict=True):
    table = search.cv_results_[f"mean_test_{key}"].reshape(4, 4)
    image = ax.imshow(table, cmap="Blues", **scale)
    for row in range(4):
        for column, value in enumerate(table[row]):
            color = "white" if image.norm(value) > 0.6 else "black"
            ax.text(column, row, format(value, digits), ha="center", va="center", color=color)
    ax.set_xticks(range(4), grid["svm__r"])
    ax.set(xlabel="r", title=title)
axes[0].set_yticks(range(4), grid["svm__eps"])
axes[0].set_ylabel("eps")
plt.show()
