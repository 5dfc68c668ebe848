"""The hard-margin classifier: its parameters, its verdict and its own attributes."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._common.docstrings import with_shared_docs
from .._common.parameters import check_choice, check_flag, check_number
from .._common.reports import one_or_each
from .._solver import Settings, State
from .._solver.bounds import Certificate
from .._solver.data import Rows
from .._solver.data.arrays import Array
from ..exceptions import NotSeparableError, NotSeparableWarning
from .base import BaseSVM, by_rival
from .pairs import class_pairs
from .task import Planes, Task


@with_shared_docs
class HardMarginSVM(BaseSVM):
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
    class_weight : dict or "balanced", default=None
        Multiplies the weights of each class's samples, as in :class:`SoftMarginSVM`. Only the soft
        margin depends on it, except that a weight of 0 drops the class.
    n_jobs : int, default=None
        How many pairs of classes to fit at once, on threads, whatever joblib's backend. On Dask
        or with a kernel they take turns, and each uses all the workers or cores.
    kernel : {"linear", "rbf", "poly", "precomputed"} or callable, default="linear"
        As in ``SVC``, and positive semidefinite. Planes, margins and gaps are then those of its
        feature space, and there is no `coef_`. It needs the exact oracle, and cannot be "joint".
    {shared_kernel}
    {shared_warm_start}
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
    {shared_support_vectors}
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

    _schemes = ("ovo", "joint")

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        multi_class: str = "ovo",
        on_inseparable: str = "warn",
        C: float = 1.0,
        class_weight: Any = None,
        n_jobs: int | None = None,
        kernel: Any = "linear",
        gamma: float | str = "scale",
        degree: int = 3,
        coef0: float = 0.0,
        cache_size: float | str = "auto",
        warm_start: bool = False,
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
        self.class_weight = class_weight
        self.n_jobs = n_jobs
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.cache_size = cache_size
        self.warm_start = warm_start
        self.eps = eps
        self.r = r
        self.oracle = oracle
        self.sketch = sketch
        self.max_iter = max_iter
        self.max_time = max_time
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # A kernel separates noisy classes too, whatever their weights, and then scores poorly.
        tags.classifier_tags.poor_score = not self._is_linear
        return tags

    def _task(self, settings: Settings) -> Task:
        if self.multi_class == "joint" and settings.stochastic:
            raise ValueError(
                "The stochastic oracle cannot fit multi_class='joint'. Use oracle='exact', or "
                "multi_class='ovo'."
            )
        return Task(
            settings,
            check_flag("fit_intercept", self.fit_intercept),
            check_number("C", self.C, 0),
            on_inseparable=check_choice("on_inseparable", self.on_inseparable, ("warn", "raise")),
        )

    def _last_states(self) -> list[State]:
        states = super()._last_states()
        if self._kernel_state is not None:
            return states
        # A soft margin's weights are on very many rows, which would flood the working set.
        pairs = zip(states, np.atleast_1d(self.separable_), strict=True)
        return [state if is_hard else State(state.point) for state, is_hard in pairs]

    def _conclude(self, planes: list[Planes], rows: Rows, n_samples: int, task: Task) -> None:
        if self._is_joint:
            self._judge_joint(planes[0].witness, rows, n_samples, task)
        else:
            self._judge_pairs(planes, n_samples, task)
        self.margin_ = one_or_each([plane.margin for plane in planes])
        self.separable_ = one_or_each([plane.margin > 0 for plane in planes])

    def _judge_pairs(self, planes: list[Planes], n_samples: int, task: Task) -> None:
        witnesses = [plane.witness for plane in planes]
        self.overlap_weights_ = _sparse_rows(witnesses, n_samples)
        if failed := [at for at, witness in enumerate(witnesses) if witness]:
            failed = failed[:1] if task.on_inseparable == "raise" else failed
            pairs = class_pairs(len(self.classes_))
            names = [sorted(self.classes_[np.array(pairs[at])].tolist()) for at in failed[:5]]
            which = "; ".join("{!r} and {!r}".format(*pair) for pair in names)
            which += f"; and {len(failed) - 5} more pairs" if len(failed) > 5 else ""
            plane = "plane" if task.fit_intercept else "plane through the origin"
            plane += " of the feature space" if task.space else ""
            verdict = f"No {plane} separates the classes {which}{planes[failed[0]].cause}"
            _give_verdict(verdict, lambda: self.overlap_weights_[failed[0]].toarray()[0], task)

    def _judge_joint(
        self, witness: Certificate | None, rows: Rows, n_samples: int, task: Task
    ) -> None:
        n_classes = len(self.classes_)
        overlap = witness and by_rival(witness, rows, n_classes)[0]
        self.overlap_weights_ = _sparse_rows(overlap or [None] * n_classes, n_samples)
        if witness:
            classifier = "classifier" if task.fit_intercept else "classifier without intercepts"
            verdict = f"No linear {classifier} separates the {n_classes} classes"
            _give_verdict(verdict, self.overlap_weights_.toarray, task)


def _give_verdict(verdict: str, proof: Callable[[], Array], task: Task) -> None:
    """Warn or raise that some classes are proven to overlap."""
    if task.settings.stochastic:
        verdict += (
            f" by a margin above eps={task.settings.eps:g} times the data's radius. That is "
            "all that the stochastic oracle can prove; oracle='exact' decides"
        )
    if task.on_inseparable == "raise":
        raise NotSeparableError(f"{verdict}. This error's `weights` are the proof.", proof())
    warnings.warn(
        f"{verdict}. overlap_weights_ holds the proof. A soft margin with C={task.C:g} was "
        "fitted instead. SoftMarginSVM fits one without seeking a verdict.",
        NotSeparableWarning,
        stacklevel=5,
    )


def _sparse_rows(certificates: Sequence[Certificate | None], n: int) -> Any:
    rows = [certificate or Certificate.empty() for certificate in certificates]
    starts = np.cumsum([0] + [len(row.ids) for row in rows])
    data = np.concatenate([row.weights for row in rows])
    columns = np.concatenate([row.ids for row in rows])
    matrix = sp.csr_matrix((data, columns, starts), shape=(len(rows), n))
    matrix.sort_indices()
    return matrix
