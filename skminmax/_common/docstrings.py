"""The documentation of what all entry points share, written once."""

import re
import textwrap
from typing import TypeVar

T = TypeVar("T")

SECTIONS = {
    "shared_kernel": """\
gamma : float, "scale" or "auto", default="scale"
    The coefficient of "rbf" and "poly". "scale" is ``1 / (n_features * X.var())``, where a sample
    counts as often as its weight says, and "auto" is ``1 / n_features``.
degree : int, default=3
    The degree of "poly".
coef0 : float, default=0.0
    The constant term of "poly".
cache_size : float or "auto", default="auto"
    A cap on the stored kernel values, in megabytes. "auto" is a quarter of the free memory.""",
    "shared_support_vectors": """\
support_vectors_ : {ndarray, sparse matrix} of shape (n_support, n_features)
    Those rows, if the kernel is not linear. With `dual_coef_`, they are then the model.""",
    "shared_warm_start": """\
warm_start : bool, default=False
    Whether the exact oracle starts from the last fit. That changes the time and not the answer,
    also if rows were added or dropped, or a parameter has changed.""",
    "shared_parameters": """\
eps : float or "auto", default="auto"
    Stop once the proven gap is at most `eps` times the answer. "auto" is 1e-6 with the exact
    oracle and 0.05 with the stochastic one.
r : float in (0, 1] or "auto", default="auto"
    The radius of the oracle's balls, as a fraction of the domain's radius. A smaller ball means
    more oracle calls, and the same answer. Each call of the exact oracle costs at least a pass,
    so it is fastest with "auto", the whole domain. The stochastic oracle's calls draw fewer
    samples in a smaller ball.
oracle : {"auto", "exact", "stochastic"}, default="auto"
    "exact" solves on a working set of rows. "stochastic" samples rows, and suits two digits.
    "auto" takes the exact oracle, except for a large, dense game on the simplex with a loose `eps`.
sketch : bool or "auto", default="auto"
    Whether the stochastic oracle tracks the rows' values through sketches and a copy of dense
    rows at one byte an entry, or through exact products. "auto" takes each where it is cheaper.
max_iter : int, default=None
    A cap on the number of oracle calls for each problem that is solved.
max_time : float, default=None
    A cap in seconds. At either cap the result is the best point so far, with true bounds, and
    there is a :class:`~sklearn.exceptions.ConvergenceWarning`.
random_state : int, RandomState instance or None, default=None
    Seeds the stochastic oracle. Where "auto" takes that, None stands for 0, so that results
    repeat. The exact oracle draws nothing.
verbose : int, default=0
    If positive, print the bounds, the gap and the time as they move.""",
    "shared_attributes": """\
gap_ : float
    The proven gap, in the units of `eps`. If the answer is zero, it is relative to the scale of
    the data instead.
converged_ : bool
    Whether the gap is at most `eps`, or as small as float64 allows. With the stochastic oracle,
    also whether an answer that may be zero is below `eps` times the scale of the data.
oracle_ : {"exact", "stochastic"}
    The oracle that ran.
n_iter_ : int
    The number of oracle calls.
n_passes_ : float
    The number of rows read, divided by the number of samples. A Dask chunk counts whole each time
    that it is computed, even if only its labels, targets or weights are.
history_ : dict of ndarrays
    "time", "passes", and the "lower" and "upper" bounds on the answer. If the fit solved several
    problems, they follow one another, and "problem" numbers them.
n_features_in_ : int
    The number of features seen in `fit`.
feature_names_in_ : ndarray of shape (n_features_in_,)
    The names of those features, if they are all strings.""",
}


def with_shared_docs(documented: T) -> T:
    """Expand each line such as ``{shared_parameters}`` in a docstring."""
    if documented.__doc__:
        documented.__doc__ = re.sub(
            r"^( *)\{(shared_\w+)\}$",
            lambda line: textwrap.indent(SECTIONS[line[2]], line[1]),
            documented.__doc__,
            flags=re.MULTILINE,
        )
    return documented
