"""The soft-margin classifier: its parameters and its own attributes."""

from typing import Any

from .._common.docstrings import with_shared_docs
from .._common.parameters import check_choice, check_flag, check_number
from .._common.reports import one_or_each
from .._solver import Settings
from .._solver.data import Rows
from .base import BaseSVM
from .task import Planes, Task


@with_shared_docs
class SoftMarginSVM(BaseSVM):
    """A support vector machine for classes that may overlap, with a proof of its objective.

    It minimises ``|w|^2 / 2 + C * sum_i v_i * loss(s_i * (w @ x_i + b))``, with the labels s as +1
    and -1 and the weights v. That objective is the answer that `eps` refers to. With one problem,
    `objective_` and the attributes from `gap_` to `n_passes_` are scalars. Otherwise they have an
    entry for each plane.

    Parameters
    ----------
    C : float, default=1.0
        The weight of the losses.
    loss : {"hinge", "squared_hinge"}, default="hinge"
        ``max(0, 1 - t)``, as in ``SVC``, or its square, as in ``LinearSVC``.
    fit_intercept : bool, default=True
        Whether the plane may miss the origin. The intercept is not penalised. If several are
        equally good, the middle one is taken.
    class_weight : dict or "balanced", default=None
        Multiplies the weights of each class's samples, in every problem that they are part of. A
        class that the dict lacks gets 1, and one that gets 0 is dropped. "balanced" gives all
        classes the same total weight, and keeps the sum over all.
    multi_class : {"ovo", "ovr", "joint"}, default="ovo"
        "ovo" fits each pair of classes, and votes as ``SVC(break_ties=True)`` does. "ovr" fits each
        class against the rest, as ``LinearSVC`` does. "joint" is one problem with a score for each
        class, and a loss for each sample and rival class. It needs the squared hinge.
    n_jobs : int, default=None
        How many planes to fit at once, on threads, whatever joblib's backend. On Dask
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
        The planes' normals. With "ovo" they have the order and the signs of
        ``SVC(kernel="linear")``. With "ovr" there is a row for each class, or one for two classes.
        With "joint" there is always a row for each, and the rows sum to 0, as the intercepts do.
    intercept_ : ndarray of shape (n_planes,)
        The planes' intercepts.
    objective_ : float
        The objective that the plane attains. No plane is below ``objective_ * (1 - gap_)``. It is
        infinite for a problem that a cap kept from starting.
    support_ : ndarray of shape (n_support,)
        The indices of the support vectors.
    {shared_support_vectors}
    dual_coef_ : ndarray of shape (n_planes, n_support)
        Their weights, signed by class. At the optimum, ``coef_ = dual_coef_ @ X[support_]``.
        With "joint", a sample has minus its weight against each rival in the rival's row, and the
        sum of those weights in its own class's row. From Dask, a problem with more than a million
        weights has none listed, and a warning says so.
    {shared_attributes}

    Examples
    --------
    >>> from skminmax import SoftMarginSVM
    >>> svm = SoftMarginSVM(loss="squared_hinge").fit([[0], [1], [2], [3]], ["a", "b", "a", "b"])
    >>> round(svm.objective_, 6), svm.predict([[1.4], [1.6]]).tolist()
    (3.272727, ['a', 'b'])
    """

    _schemes = ("ovo", "ovr", "joint")

    def __init__(
        self,
        *,
        C: float = 1.0,
        loss: str = "hinge",
        fit_intercept: bool = True,
        class_weight: Any = None,
        multi_class: str = "ovo",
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
        self.C = C
        self.loss = loss
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.multi_class = multi_class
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

    def _task(self, settings: Settings) -> Task:
        loss = check_choice("loss", self.loss, ("hinge", "squared_hinge"))
        if self.multi_class == "joint" and loss == "hinge":
            raise ValueError(
                "multi_class='joint' needs loss='squared_hinge'. The hinge has 'ovo' and 'ovr'."
            )
        if settings.stochastic:
            raise ValueError("The stochastic oracle cannot fit a soft margin. Use oracle='exact'.")
        fit_intercept = check_flag("fit_intercept", self.fit_intercept)
        return Task(settings, fit_intercept, check_number("C", self.C, 0), loss)

    def _conclude(self, planes: list[Planes], rows: Rows, n_samples: int, task: Task) -> None:
        self.objective_ = one_or_each([plane.result.bounds.upper for plane in planes])
