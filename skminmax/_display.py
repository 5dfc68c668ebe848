"""The plot of the bounds of a fit. Matplotlib is imported only when something is drawn."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, Self

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ._common.parameters import check_choice
from ._solver.data.arrays import EPSILON, Array

X_LABELS = {"time": "Time (s)", "passes": "Passes over the data"}
Y_LABELS = {"gap": "Upper bound − lower bound", "bounds": "Bounds on the answer"}
MOST_NAMED = 10  # more problems than this share one colour and one entry in the legend
MOST_MARKED = 50  # a curve of more records than this has no markers


class ConvergenceDisplay:
    """The proven bounds of a fit, or the distance between them, as the fit went on.

    Make one with :meth:`from_estimator` or :meth:`from_result`. It needs Matplotlib, which the
    extra ``skminmax[plot]`` installs.

    Parameters
    ----------
    history : dict of ndarrays
        An estimator's `history_`, or the `history` of a function's result.
    name : str, default=None
        The name of the fit in the legend.
    problem_names : sequence of str, default=None
        A name for each number in ``history["problem"]``, if the fit solved several problems.

    Attributes
    ----------
    lines_ : list of matplotlib Line2D
        For each problem in turn, the gap, or else the upper bound and then the lower.
    ax_ : matplotlib Axes
        The axes with the curves.
    figure_ : matplotlib Figure
        The figure with the axes.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from skminmax import ConvergenceDisplay, MinimumEnclosingBall
    >>> ball = MinimumEnclosingBall().fit(load_digits().data)
    >>> display = ConvergenceDisplay.from_estimator(ball, against="passes")
    >>> display.ax_.get_xlabel()
    'Passes over the data'
    """

    def __init__(
        self,
        history: Mapping[str, Array],
        *,
        name: str | None = None,
        problem_names: Sequence[str] | None = None,
    ) -> None:
        self.history = history
        self.name = name
        self.problem_names = problem_names

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        kind: str = "gap",
        against: str = "time",
        name: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Plot the history of a fitted estimator, with a curve for each problem that it solved.

        Parameters
        ----------
        estimator : estimator
            A fitted estimator of skminmax, a pipeline that ends in one, or a search over either.
        kind : {"gap", "bounds"}, default="gap"
            As in :meth:`plot`.
        against : {"time", "passes"}, default="time"
            As in :meth:`plot`.
        name : str, default=None
            The name in the legend. If None, that of the estimator's class.
        ax : matplotlib Axes, default=None
            Where to draw. If None, in a new figure.
        **kwargs : dict
            Passed on to Matplotlib's ``plot``.

        Returns
        -------
        ConvergenceDisplay
            The display, drawn.
        """
        estimator = _innermost(estimator)
        if not hasattr(estimator, "history_"):
            raise ValueError(
                f"{type(estimator).__name__} has no history_. Pass an estimator of skminmax, a "
                "pipeline that ends in one, or a search with refit=True over either."
            )
        display = cls(
            estimator.history_,
            name=type(estimator).__name__ if name is None else name,
            problem_names=_problem_names(estimator),
        )
        return display.plot(ax, kind=kind, against=against, **kwargs)

    @classmethod
    def from_result(
        cls,
        result: Any,
        *,
        kind: str = "gap",
        against: str = "time",
        name: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Plot the history of a function's result.

        Parameters
        ----------
        result : scipy.optimize.OptimizeResult
            What :func:`solve_game`, :func:`minimize_max` or :func:`inscribed_ball` returned.
        kind : {"gap", "bounds"}, default="gap"
            As in :meth:`plot`.
        against : {"time", "passes"}, default="time"
            As in :meth:`plot`.
        name : str, default=None
            The name in the legend.
        ax : matplotlib Axes, default=None
            Where to draw. If None, in a new figure.
        **kwargs : dict
            Passed on to Matplotlib's ``plot``.

        Returns
        -------
        ConvergenceDisplay
            The display, drawn.
        """
        if not (isinstance(result, Mapping) and "history" in result):
            raise ValueError(
                f"{type(result).__name__} has no history. Pass what a function of skminmax "
                "returned, or give an estimator to from_estimator."
            )
        return cls(result["history"], name=name).plot(ax, kind=kind, against=against, **kwargs)

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str = "gap",
        against: str = "time",
        name: str | None = None,
        **kwargs: Any,
    ) -> Self:
        """Draw the curves. A bound is left out for as long as it is infinite.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. If None, in a new figure.
        kind : {"gap", "bounds"}, default="gap"
            "gap" is the upper bound minus the lower on a logarithmic axis. It is in the units of
            the answer, whereas `gap_` is relative. Bounds that meet are drawn one rounding error
            apart. "bounds" is the upper bound, solid, and the lower, dashed.
        against : {"time", "passes"}, default="time"
            The horizontal axis: seconds, or rows read over the number of samples.
        name : str, default=None
            The name in the legend. If None, that of the display.
        **kwargs : dict
            Passed on to Matplotlib's ``plot``.

        Returns
        -------
        ConvergenceDisplay
            This display.
        """
        check_choice("kind", kind, Y_LABELS)
        check_choice("against", against, X_LABELS)
        try:
            import matplotlib.pyplot as plt
            from matplotlib.cbook import normalize_kwargs
        except ImportError as error:
            raise ImportError(
                "ConvergenceDisplay needs matplotlib. Install it, or the extra skminmax[plot]."
            ) from error
        if ax is None:
            _, ax = plt.subplots()
        kwargs = normalize_kwargs(kwargs, plt.Line2D)
        runs = self._runs(kwargs.pop("label", self.name if name is None else name))

        self.lines_: list[Any] = []
        for label, run in runs:
            marker = "." if len(run[against]) <= MOST_MARKED else ""
            style = {"drawstyle": "steps-post", "marker": marker, **kwargs}
            if self.lines_ and len(runs) > MOST_NAMED:
                style["color"] = self.lines_[0].get_color()
            lower, upper = (np.where(np.isinf(run[k]), np.nan, run[k]) for k in ("lower", "upper"))
            first = _gaps(lower, upper) if kind == "gap" else upper
            self.lines_ += ax.plot(run[against], first, label=label, **style)
            if kind == "bounds":
                style.update(color=self.lines_[-1].get_color(), linestyle="--")
                self.lines_ += ax.plot(run[against], lower, **style)

        ax.set(xlabel=X_LABELS[against], ylabel=Y_LABELS[kind])
        if kind == "gap":
            ax.set_yscale("log")
        if any(label for label, _ in runs):
            ax.legend()
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _runs(self, name: str | None) -> list[tuple[str | None, dict[str, Array]]]:
        """The label and the history of each problem."""
        history = {key: np.asarray(column) for key, column in self.history.items()}
        if "problem" not in history:
            return [(name, history)]
        numbers = np.unique(history["problem"])
        labels: list[str | None]
        if len(numbers) > MOST_NAMED:
            labels = [f"{len(numbers)} problems", *[None] * (len(numbers) - 1)]
        elif self.problem_names is None:
            labels = [f"problem {number}" for number in numbers]
        else:
            labels = [self.problem_names[number] for number in numbers]
        return [
            (
                f"{name}, {label}" if name and label else label,
                {key: column[history["problem"] == number] for key, column in history.items()},
            )
            for number, label in zip(numbers, labels, strict=True)
        ]


def _innermost(estimator: Any) -> Any:
    """The fitted estimator at the end of any pipelines and searches."""
    if isinstance(estimator, Pipeline):
        return _innermost(estimator[-1])
    if isinstance(estimator, Mapping):
        raise ValueError("This is the result of a function. Give it to from_result.")
    check_is_fitted(estimator)
    best = getattr(estimator, "best_estimator_", None)
    return estimator if best is None else _innermost(best)


def _problem_names(estimator: Any) -> list[str] | None:
    if "problem" not in estimator.history_:
        return None
    if hasattr(estimator, "classes_"):
        return [f"{first} vs {second}" for first, second in combinations(estimator.classes_, 2)]
    return [f"target {number}" for number in range(len(estimator.gap_))]


def _gaps(lower: Array, upper: Array) -> Array:
    """``upper - lower``, but at least the bounds' rounding, since a logarithmic axis has no 0."""
    sizes = np.fmax(np.abs(lower), np.abs(upper))
    fallback = np.nanmax(sizes, initial=0.0) or 1.0
    return np.maximum(upper - lower, EPSILON * np.where(sizes > 0, sizes, fallback))
