"""The estimator: parameters, verdicts and attributes."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import ClassifierMixin

from .._common.callbacks import Watch
from .._common.docstrings import with_shared_docs
from .._common.estimator import MinMaxEstimator, linear_scores
from .._common.inputs import computed, is_dask
from .._common.parameters import check_choice, check_flag, check_number
from .._common.reports import one_or_each, tabulate
from .._common.scores import accuracy
from .._common.table import Table
from .._solver import Settings
from .._solver.bounds import Incumbent
from .._solver.data import Block, Rows
from .._solver.data.arrays import Array
from .._solver.protocols import Certificate
from ..exceptions import NotSeparableError, NotSeparableWarning
from .joint import by_rival, fit_joint
from .labels import as_labels, labelled_rows
from .pairs import Planes, Task, class_pairs, fit_pairs, vote


@with_shared_docs
class HardMarginSVM(ClassifierMixin, MinMaxEstimator):
    """The plane that separates the classes by the widest margin, or a proof that none does.

    The answer that `eps` refers to is the margin, or the objective of the soft margin where that
    is fitted. With one problem, `margin_`, `separable_` and the attributes from `gap_` to
    `n_passes_` are scalars. Otherwise they have an entry per pair of classes.

    Parameters
    ----------
    fit_intercept : bool, default=True
        Whether the plane may miss the origin. The intercept is not penalised.
    multi_class : {"ovo", "joint"}, default="ovo"
        "ovo" fits each pair of classes, and votes as ``SVC(break_ties=True)`` does. "joint" is one
        problem with a score for each class, even if there are only two: each sample's own class
        must outscore every other by 1, at the least Frobenius norm of `coef_`. It succeeds
        whenever any linear classifier fits the data, and needs the exact oracle.
    on_inseparable : {"warn", "raise"}, default="warn"
        What to do if no plane separates. "warn" emits a :class:`NotSeparableWarning` and fits
        the squared-hinge soft margin. "raise" raises a :class:`NotSeparableError`.
    C : float, default=1.0
        The weight of the squared hinge losses in that soft margin.
    n_jobs : int, default=None
        How many pairs of classes to fit at once, on threads, whatever joblib's backend. On Dask
        they take turns, and each uses all the workers.
    {shared_parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels that have a positive weight.
    coef_ : ndarray of shape (n_planes, n_features)
        The planes' normals, in the order and with the signs of ``SVC(kernel="linear")``, and
        scaled so that the nearest points score exactly +1 and -1. With "joint", a row for each
        class. The rows sum to 0, and so do the intercepts.
    intercept_ : ndarray of shape (n_planes,)
        The planes' intercepts.
    margin_ : float
        The distance from the plane to the nearest point, or 0 if it does not separate. With
        "joint" it is ``1 / (sqrt(2) * norm(coef_))``. That is the same for two classes, and for
        more no point is nearer than that to a boundary of its class.
    separable_ : bool
        Whether the plane separates the classes. False is a proof that no plane does, unless a
        cap ended the search first, which a warning then says.
    overlap_weights_ : sparse matrix of shape (n_planes, n_samples)
        For each inseparable problem, weights that sum to 1 within each class and whose two class
        means coincide. Without an intercept they sum to 1 in all, and the two weighted sums
        coincide. The row of a separable problem is empty. With "joint", entry (k, i) is the
        weight of sample i against the rival class k, and all sum to 1. For each class, its own
        samples under all their weights have the same weighted sum as the other samples under their
        weights against it, and with an intercept the same total weight too.
    support_ : ndarray of shape (n_support,)
        The indices of the support vectors.
    dual_coef_ : ndarray of shape (n_planes, n_support)
        Their weights, signed by class. At the optimum, ``coef_ = dual_coef_ @ X[support_]``.
        With "joint", a sample has minus its weight against each rival in the rival's row, and the
        sum of those weights in its own class's row. From Dask, a soft margin with more than a
        million weights has none listed, and a warning says so.
    {shared_attributes}

    Examples
    --------
    >>> from skminmax import HardMarginSVM
    >>> svm = HardMarginSVM().fit([[0, 0], [0, 1], [4, 0], [5, 1]], ["a", "a", "b", "b"])
    >>> svm.separable_, round(svm.margin_, 9)
    (True, 2.0)
    >>> svm.predict([[1, 7]]).tolist()
    ['a']
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        multi_class: str = "ovo",
        on_inseparable: str = "warn",
        C: float = 1.0,
        n_jobs: int | None = None,
        eps: float | str = "auto",
        r: float | str = "auto",
        oracle: str = "auto",
        sketch: bool | str = "auto",
        max_iter: int | None = None,
        max_time: float | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.multi_class = multi_class
        self.on_inseparable = on_inseparable
        self.C = C
        self.n_jobs = n_jobs
        self.eps = eps
        self.r = r
        self.oracle = oracle
        self.sketch = sketch
        self.max_iter = max_iter
        self.max_time = max_time
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Find the planes.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask collection} of shape (n_samples, n_features)
            The features.
        y : array-like of shape (n_samples,)
            The labels, of two classes or more.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of 0 drops the sample. Positive weights are all alike to the hard margin,
            and multiply the losses of the soft margin.

        Returns
        -------
        self : HardMarginSVM
            The fitted estimator.
        """
        with self._fitting(X, y, sample_weight) as watch:
            settings = watch.settings
            task = self._task(settings)
            table = self._read_training(X, settings)
            rows, classes = labelled_rows(table, y, sample_weight)
            if len(classes) < 2:
                weighted = "" if sample_weight is None else " of positive sample_weight"
                raise ValueError(
                    f"HardMarginSVM needs samples of 2 classes or more, but got 1 class{weighted}: "
                    f"{classes.tolist()[0]!r}."
                )
            self._is_joint = self.multi_class == "joint"
            fit = self._fit_joint if self._is_joint else self._fit_pairs
            self.classes_ = classes
            planes = fit(table, rows, task, watch)
            self.coef_ = np.concatenate([plane.coef for plane in planes])
            self.intercept_ = np.concatenate([plane.intercept for plane in planes])
            self.margin_ = one_or_each([plane.margin for plane in planes])
            self.separable_ = one_or_each([plane.overlap is None for plane in planes])
            self._report(table, [plane.result for plane in planes], settings)
        return self

    def decision_function(self, X: Any) -> Array:
        """Score the samples.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask collection} of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            With two classes, the plane's score, which is positive for ``classes_[1]``. With
            more, each class's votes plus a fraction that breaks ties, or its score if the fit was
            "joint". Lazy if `X` is.
        """
        return self._read(X).map(self._rule().scores)

    def predict(self, X: Any) -> Array:
        """Classify the samples.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask collection} of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_samples,)
            The labels. Lazy if `X` is.
        """
        return self._read(X).map(self._rule().labels)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy of the predictions.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask collection} of shape (n_samples, n_features)
            The features.
        y : array-like of shape (n_samples,)
            The true labels.
        sample_weight : array-like of shape (n_samples,), default=None
            How much each sample counts.

        Returns
        -------
        float
            The share that is classified rightly. On Dask, it takes one pass and gathers nothing.
        """
        if not is_dask(X):
            return super().score(X, computed(y), computed(sample_weight))
        table = self._read(X)
        rows = table.rows({"label": table.column(y, as_labels)}, sample_weight)
        return accuracy(rows, self._rule().labels)

    def _rule(self) -> "_Rule":
        return _Rule(self.classes_, self.coef_.copy(), self.intercept_.copy(), self._is_joint)

    def _task(self, settings: Settings) -> Task:
        joint = check_choice("multi_class", self.multi_class, ("ovo", "joint")) == "joint"
        if joint and settings.stochastic:
            raise ValueError(
                "The stochastic oracle cannot fit multi_class='joint'. Use oracle='exact', or "
                "multi_class='ovo'."
            )
        C = check_number("C", self.C, 0)
        if not (self.n_jobs is None or (isinstance(self.n_jobs, int | np.integer) and self.n_jobs)):
            raise ValueError(f"n_jobs must be None or a non-zero integer, got {self.n_jobs!r}.")
        soften = check_choice("on_inseparable", self.on_inseparable, ("warn", "raise")) == "warn"
        return Task(
            settings, check_flag("fit_intercept", self.fit_intercept), C if soften else None
        )

    def _fit_pairs(self, table: Table, rows: Rows, task: Task, watch: Watch) -> list[Planes]:
        """Solve, give the verdict, and set the attributes that hold the proofs."""
        classes, pairs = self.classes_, class_pairs(len(self.classes_))
        watch.begin(len(pairs), _snapshot)
        planes = fit_pairs(rows, classes, task, watch, 1 if table.is_lazy else self.n_jobs)
        self.overlap_weights_ = _sparse_rows([plane.witness for plane in planes], table.n_rows)
        if failed := [at for at, plane in enumerate(planes) if plane.inseparable]:
            failed = failed[:1] if task.C is None else failed
            names = [sorted(classes[list(pairs[at])].tolist()) for at in failed[:5]]
            which = "; ".join("{!r} and {!r}".format(*pair) for pair in names)
            which += f"; and {len(failed) - 5} more pairs" if len(failed) > 5 else ""
            plane = "plane" if task.fit_intercept else "plane through the origin"
            verdict = f"No {plane} separates the classes {which}"
            _give_verdict(verdict, lambda: self.overlap_weights_[failed[0]].toarray()[0], task)
        self.support_, self.dual_coef_ = tabulate([plane.certificate for plane in planes])
        labels = rows.side_at("label", self.support_)
        for row, found, (_, negative) in zip(self.dual_coef_, planes, pairs, strict=True):
            used = np.searchsorted(self.support_, found.certificate.ids)
            row[used[labels[used] == negative]] *= -1
        return planes

    def _fit_joint(self, table: Table, rows: Rows, task: Task, watch: Watch) -> list[Planes]:
        """As `_fit_pairs`."""
        n_classes = len(self.classes_)
        watch.begin(1, _snapshot)
        with watch.problem() as settings:
            planes = fit_joint(rows, n_classes, replace(task, settings=settings))
        overlap = planes.witness and by_rival(planes.witness, rows, n_classes)[0]
        self.overlap_weights_ = _sparse_rows(overlap or [None] * n_classes, table.n_rows)
        if planes.inseparable:
            classifier = "classifier" if task.fit_intercept else "classifier without intercepts"
            verdict = f"No linear {classifier} separates the {n_classes} classes"
            _give_verdict(verdict, self.overlap_weights_.toarray, task)
        weights, labels = by_rival(planes.certificate, rows, n_classes)
        self.support_, against = tabulate(weights)
        self.dual_coef_ = (labels == np.arange(n_classes)[:, None]) * against.sum(axis=0) - against
        return [planes]


class _Rule(NamedTuple):
    """All that predictions need. A lazy one holds this, which no later fit can change."""

    classes: Array
    coef: Array
    intercept: Array
    is_joint: bool

    def scores(self, block: Block) -> Array:
        if self.is_joint:
            scores = linear_scores(self.coef, self.intercept, block)
            return scores[:, 1] - scores[:, 0] if len(self.classes) == 2 else scores
        if len(self.classes) == 2:
            return linear_scores(self.coef[0], self.intercept[0], block)
        return vote(linear_scores(self.coef, self.intercept, block), len(self.classes))

    def labels(self, block: Block) -> Array:
        scores = self.scores(block)
        return self.classes[(scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(1)]


def _snapshot(incumbent: Incumbent) -> dict[str, Any]:
    if "problem" in incumbent.details:  # legacy
        coef, intercept = incumbent.details["problem"].planes()
        return {"coef_": np.atleast_2d(coef), "intercept_": np.atleast_1d(intercept)}
    planes = np.atleast_2d(incumbent.point)
    return {"coef_": planes[:, :-1].copy(), "intercept_": planes[:, -1].copy()}


def _give_verdict(verdict: str, proof: Callable[[], Array], task: Task) -> None:
    """Warn or raise that some classes are proven to overlap."""
    if task.settings.stochastic:
        verdict += (
            f" by a margin above eps={task.settings.eps:g} times the data's radius. That is "
            "all that the stochastic oracle can prove; oracle='exact' decides"
        )
    if task.C is None:
        raise NotSeparableError(f"{verdict}. This error's `weights` are the proof.", proof())
    warnings.warn(
        f"{verdict}. overlap_weights_ holds the proof. A soft margin with C={task.C:g} was "
        "fitted instead.",
        NotSeparableWarning,
        stacklevel=4,
    )


def _sparse_rows(certificates: Sequence[Certificate | None], n: int) -> Any:
    rows = [certificate or Certificate.empty() for certificate in certificates]
    starts = np.cumsum([0] + [len(row.ids) for row in rows])
    data = np.concatenate([row.weights for row in rows])
    columns = np.concatenate([row.ids for row in rows])
    matrix = sp.csr_matrix((data, columns, starts), shape=(len(rows), n))
    matrix.sort_indices()
    return matrix
