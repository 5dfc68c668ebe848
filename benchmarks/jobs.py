"""What is solved on each workload, and by which peers.

A job has its workload's name, after a prefix if the workload serves several.
"""

from dataclasses import dataclass, field
from typing import Any

PEER_TOLERANCE = 1e-3  # a peer is right if its answer is this near to the best of all
KERNEL_TOLERANCE = 1e-2  # libsvm's default stopping rule leaves errors on both sides of 1e-3


@dataclass(frozen=True)
class Job:
    """A key of `ours.OURS`, the peers with the likely fastest first, and the options of all."""

    problem: str
    peers: tuple[str, ...]
    options: dict[str, Any] = field(default_factory=dict)
    tolerance: float = PEER_TOLERANCE
    may_overlap: bool = False  # if skminmax finds that the classes do, the job becomes OVERLAP


@dataclass(frozen=True)
class Group:
    """The jobs of one table."""

    note: str
    jobs: dict[str, Job]


def workload_of(name: str) -> str:
    return name.rpartition("/")[2]


DENSE = ("DAQP", "PIQP")
HIGHS = ("HiGHS simplex", "HiGHS interior")
HARD_LINEAR = ("hard LinearSVC 10", "hard LinearSVC 1")
SPARSE = ("sparse PIQP", *HIGHS)
OVERLAP = Job("overlap", ("LinearSVC",))
_NOISY = ("noisy-tall", "late-flights", "shirts", "reviews-5000")
_HINGE, _RIDGE, _TAIL = {"loss": "hinge"}, {"alpha": 0.01}, {"tail": 0.05}


def _kernel_svm(hard: bool) -> Job:
    return Job("kernel-svm", ("Intel's SVC", "SVC"), {"hard": hard}, KERNEL_TOLERANCE)


GROUPS = {
    "real": Group(
        "MinimumEnclosingBall() on ball-fashion, and HardMarginSVM() on the others. The job "
        "verdict/ asks only whether a plane separates the classes.",
        {
            "ball-fashion": Job("ball", DENSE),
            "svm-fashion-easy": Job("svm", (*HARD_LINEAR, "SVC", *DENSE)),
            "svm-fashion-thin": Job("svm", (*DENSE, "SVC", *HARD_LINEAR)),
            "iris": Job("svm", ("SVC",)),
            "reviews-5000": Job("svm", ("LinearSVC",)),
            "late-flights": OVERLAP,
            "shirts": OVERLAP,
            "svm-fashion-overlap": OVERLAP,
            "verdict/svm-fashion-overlap": Job("witness", ()),
        },
    ),
    "few": Group(
        "Default fits: the enclosing ball, the hard margin, minimax regression and matrix games.",
        {
            "ball-3d": Job("ball", DENSE),
            "ball-gauss": Job("ball", DENSE),
            "ball-embed": Job("ball", DENSE),
            "svm-tall": Job("svm", (*DENSE, "SVC", *HARD_LINEAR)),
            "svm-wide": Job("svm", (*HARD_LINEAR, "PIQP", "DAQP", "SVC")),
            "svm-text": Job("svm", (*HARD_LINEAR[::-1], "SVC")),
            "reg-tall": Job("regression", (*DENSE, *HIGHS)),
            "reg-mid": Job("regression", ("PIQP", "DAQP", *HIGHS)),
            "reg-poly": Job("regression", (*HIGHS, *DENSE)),
            "game-square": Job("game", ("PIQP", "DAQP", *HIGHS)),
            "game-tall": Job("game", ("PIQP", "DAQP", *HIGHS)),
        },
    ),
    "degenerate": Group(
        "Sparse and degenerate programmes. The regressions on text have alpha=0.01, and PIQP "
        "solves their dual. pairs/network gives each equality as two rows.",
        {
            "reg-surface": Job("regression", (*SPARSE, "PIQP")),
            "reg-additive": Job("regression", (*SPARSE, "PIQP")),
            "reg-one-hot": Job("regression", SPARSE),
            "reg-filter": Job("regression", ("PIQP", "DAQP", *HIGHS)),
            "reg-text": Job("regression", ("PIQP", "sparse PIQP"), _RIDGE),
            "reg-text-large": Job("regression", (), _RIDGE),
            "game-banded": Job("game", (*HIGHS, "sparse PIQP")),
            "pairs/network": Job("network-pairs", (*HIGHS, "sparse PIQP")),
        },
    ),
    "overlap": Group(
        "HardMarginSVM() on labels with noise. The job joint/ has 30 classes and "
        'multi_class="joint".',
        {
            "noisy-text": OVERLAP,
            "noisy-text-large": OVERLAP,
            "noisy-tall": OVERLAP,
            "joint/noisy-classes": Job("joint", ("LinearSVC",)),
        },
    ),
    "soft": Group(
        "SoftMarginSVM() with each loss. The peers penalise the intercept, and their errors are "
        "those in our objective.",
        {
            "hinge/late-flights": Job(
                "soft", ("LinearSVC", "liblinear-multicore", "rehline"), _HINGE
            ),
            "hinge/shirts": Job("soft", ("rehline", "LinearSVC", "liblinear-multicore"), _HINGE),
            "hinge/reviews-5000": Job(
                "soft", ("LinearSVC", "liblinear-multicore", "rehline"), _HINGE
            ),
            "hinge/noisy-tall": Job(
                "soft", ("rehline", "LinearSVC", "liblinear-multicore"), _HINGE
            ),
            **{
                f"squared/{name}": Job("soft", ("LinearSVC",), {"loss": "squared_hinge"})
                for name in _NOISY
            },
        },
    ),
    "tail": Group(
        "MaxLossRegressor(tail=0.05), whose dual PIQP and HiGHS solve, and "
        "MinimumEnclosingBall(contamination=0.1).",
        {
            "tail/delays": Job("regression", ("sparse PIQP", "HiGHS interior", "cvqp"), _TAIL),
            "tail/heavy-tails": Job("regression", ("sparse PIQP", "HiGHS interior", "cvqp"), _TAIL),
            "soft-ball/strays": Job("ball", ("Clarabel",), {"contamination": 0.1}),
        },
    ),
    "kernels": Group(
        "The RBF kernel with the default gamma: the hard margin, the hinge at C=1, and the ball "
        "with contamination=0.05. Peers have a cache of 2,000 MB, and are right within 1e-2.",
        {
            "rbf-hard/shirts": _kernel_svm(hard=True),
            "rbf-hard/svm-fashion-thin": _kernel_svm(hard=True),
            "rbf-hinge/shirts": _kernel_svm(hard=False),
            "rbf-hinge/late-flights-8th": _kernel_svm(hard=False),
            "rbf-ball/tops": Job(
                "kernel-ball", ("OneClassSVM",), {"contamination": 0.05}, KERNEL_TOLERANCE
            ),
        },
    ),
    "constraints": Group(
        "A regression with bounds=(-1, 1), and the inscribed ball of a network within its "
        "equalities.",
        {
            "bounded/reg-tall": Job("regression", (*DENSE, *HIGHS), {"bounds": (-1, 1)}),
            "network": Job("network", HIGHS),
        },
    ),
    "smooth": Group(
        "minimize_max on weighted squared distances and on logistic losses, in the unit ball or "
        "the simplex. SLSQP solves the epigraph form.",
        {
            name: Job("smooth", ("SLSQP",))
            for name in ("distances", "logistic", "distances-simplex")
        },
    ),
}
JOBS = {name: job for group in GROUPS.values() for name, job in group.jobs.items()}
# The hard problems that the working set solves, in a few passes unless the columns are many.
WORKING_SET_JOBS = ["ball-fashion", "svm-fashion-easy", "svm-fashion-thin", *GROUPS["few"].jobs]
