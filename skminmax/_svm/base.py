"""What the two classifiers share: the course of a fit, its attributes, and prediction."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin

from .._common.callbacks import Watch
from .._common.estimator import MinMaxEstimator, linear_scores
from .._common.inputs import computed, is_dask
from .._common.kernels import KernelMixin, LinearOnly
from .._common.parameters import check_choice
from .._common.reports import tabulate, untabulate
from .._common.scores import accuracy
from .._solver import Settings, State
from .._solver.bounds import Certificate, Incumbent
from .._solver.data import Rows
from .._solver.data.arrays import Array
from .kernel import snapshot_in_space
from .labels import as_labels, labelled_rows, with_class_weights
from .pairs import class_pairs, fit_pairs
from .rule import Rule
from .solving import fit_problem
from .task import Planes, Task


class BaseSVM(KernelMixin, ClassifierMixin, MinMaxEstimator):
    """A subclass states its `Task`, and reports what only it has."""

    multi_class: str
    class_weight: Any
    n_jobs: int | None
    coef_: Any = LinearOnly()
    _kernel_names = (*KernelMixin._kernel_names, "precomputed")
    _schemes: tuple[str, ...]
    _is_joint = _is_ovr = False  # of the last fit, whatever `multi_class` has been set to since

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Find the planes.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask collection} of shape (n_samples, n_features)
            The features.
        y : array-like of shape (n_samples,)
            The labels, of two classes or more.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of 0 drops the sample. Positive weights multiply the losses of a soft margin,
            and are all alike to a hard one.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        with self._fitting(X, y, sample_weight) as watch:
            settings, n_jobs = watch.settings, self.n_jobs
            scheme = check_choice("multi_class", self.multi_class, self._schemes)
            task = self._task(settings)
            if not (n_jobs is None or (isinstance(n_jobs, int | np.integer) and n_jobs)):
                raise ValueError(f"n_jobs must be None or a non-zero integer, got {n_jobs!r}.")
            table = self._read_training(X, settings)
            labelled, classes = labelled_rows(table, y, sample_weight)
            rows, classes = with_class_weights(labelled, classes, self.class_weight)
            self._require_two(classes, sample_weight)
            space = self._feature_space(table, labelled, settings, task.fit_intercept)
            if space and scheme == "joint":
                raise ValueError("multi_class='joint' needs kernel='linear'. Use 'ovo'.")
            task = replace(task, space=space)
            self.classes_ = classes
            self._is_joint, self._is_ovr = scheme == "joint", scheme == "ovr"
            planes = self._solve(rows, task, watch, 1 if table.is_lazy or space else n_jobs)
            self._conclude(planes, rows, table.n_rows, task)
            self.intercept_ = np.concatenate([plane.intercept for plane in planes])
            self.support_, self.dual_coef_ = self._signed_duals(planes, rows)
            if space:
                self.support_vectors_ = space.support_vectors(rows, self.support_)
            else:
                self.coef_ = np.concatenate([plane.coef for plane in planes])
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
            not "ovo". Lazy if `X` is.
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

    def _task(self, settings: Settings) -> Task:
        """Check the parameters that are the subclass's own."""
        raise NotImplementedError

    def _conclude(self, planes: list[Planes], rows: Rows, n_samples: int, task: Task) -> None:
        """Set the attributes that are the subclass's own."""
        raise NotImplementedError

    @property
    def _scheme(self) -> str:
        return "joint" if self._is_joint else "ovr" if self._is_ovr else "ovo"

    def _last_states(self) -> list[State]:
        if (states := self._kernel_states()) is not None:
            return states
        planes, duals = np.column_stack([self.coef_, self.intercept_]), self.dual_coef_
        if not self._is_joint:
            return list(map(State, planes, untabulate(self.support_, np.abs(duals))))
        rivals, at = np.nonzero(duals < 0)
        terms = (rivals - duals.argmax(axis=0)[at] - 1) % len(duals)
        ids = self.support_[at] * (len(duals) - 1) + terms
        return [State(planes, Certificate(ids, -duals[rivals, at]))]

    def _rule(self) -> Rule:
        normals = self.coef_ if self._kernel_state is None else self.dual_coef_
        normals = (normals[0] if len(normals) == 1 else normals).copy()
        if self._kernel_state is None:
            products: Any = partial(linear_scores, normals, 0.0)
        else:
            products = self._kernel_sum(normals.T)
        return Rule(self.classes_, products, self.intercept_.copy(), self._scheme)

    def _require_two(self, classes: Array, sample_weight: Any) -> None:
        if len(classes) >= 2:
            return
        given = {"sample_weight": sample_weight, "class_weight": self.class_weight}
        names = " and ".join(name for name, value in given.items() if value is not None)
        weighted = f" of positive {names}" if names else ""
        found = f"1 class{weighted}: {classes.tolist()[0]!r}" if len(classes) else f"none{weighted}"
        raise ValueError(
            f"{type(self).__name__} needs samples of 2 classes or more, but got {found}."
        )

    def _solve(self, rows: Rows, task: Task, watch: Watch, n_jobs: int | None) -> list[Planes]:
        if not self._is_joint:
            pairs = class_pairs(len(self.classes_), self._scheme)
            snapshot = partial(snapshot_in_space, task.space, rows) if task.space else _snapshot
            watch.begin(len(pairs), snapshot)
            return fit_pairs(rows, self.classes_, pairs, task, watch, n_jobs)
        watch.begin(1, _snapshot)
        with watch.problem() as settings:
            return [fit_problem(rows, replace(task, settings=settings), len(self.classes_))]

    def _signed_duals(self, planes: list[Planes], rows: Rows) -> tuple[Array, Array]:
        """`support_` and `dual_coef_`."""
        n_classes = len(self.classes_)
        if self._is_joint:
            weights, labels = by_rival(planes[0].certificate, rows, n_classes)
            support, against = tabulate(weights)
            is_own = labels == np.arange(n_classes)[:, None]
            return support, is_own * against.sum(axis=0) - against
        support, duals = tabulate([plane.certificate for plane in planes])
        labels = rows.side_at("label", support)
        for row, (positive, _) in zip(duals, class_pairs(n_classes, self._scheme), strict=True):
            np.subtract(0.0, row, out=row, where=labels != positive)
        return support, duals


def by_rival(terms: Certificate, rows: Rows, n_classes: int) -> tuple[list[Certificate], Array]:
    """Weights on terms as those of samples against each class, and the distinct samples' labels."""
    ids, term = np.divmod(terms.ids, n_classes - 1)
    labels = rows.side_at("label", ids).astype(np.intp)
    rivals = (labels + 1 + term) % n_classes
    against = [Certificate(ids[rivals == k], terms.weights[rivals == k]) for k in range(n_classes)]
    return against, labels[np.unique(ids, return_index=True)[1]]


def _snapshot(incumbent: Incumbent) -> dict[str, Any]:
    planes = np.atleast_2d(incumbent.point)
    return {"coef_": planes[:, :-1].copy(), "intercept_": planes[:, -1].copy()}
