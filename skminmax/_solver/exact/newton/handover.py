"""When a working set should leave the verdict on separability to Newton's method.

A working set pays while its support is small. One that has no separating plane yet, and whose
support is large or takes up much of the unknowns, is heading for pivots on as many rows as there
are unknowns.
"""

import time
from functools import cached_property

import numpy as np

from ...budget import Report
from ...data import Block, Rows
from ...data.arrays import column_extents
from ...data.leads import Leads
from ...data.sparsity import LONG_ROW
from ...qp.normal import LARGEST_STORED
from ...settings import Progress, Settings

SUPPORT_SHARE = 0.4  # of the unknowns that its rows involve
SMALL_SUPPORT = 200  # rows, on which pivots cost less than Newton's passes whatever follows
# Up to a large support, the working set goes on if its plane is wrong on few rows of a sample,
# since its last rounds are then near.
LARGE_SUPPORT, FEW_ERRORS, SAMPLE_ROWS = 1500, 0.1, 256
TIME_SHARE = 1 / 3  # of what a deadline leaves, so that there is time to fit a good classifier


class Handover:
    """An observer that passes the reports on, and stops the run when the time has come."""

    def __init__(self, rows: Rows, leads: Leads, settings: Settings) -> None:
        self._rows, self._leads, self._observer = rows, leads, settings.observer
        now, deadline = time.monotonic(), settings.deadline
        has_time = deadline is not None and deadline > now
        self._due = now + TIME_SHARE * (deadline - now) if deadline and has_time else np.inf
        self.has_happened = False

    def __call__(self, report: Progress) -> bool:
        assert isinstance(report, Report)
        if self._observer is not None and self._observer(report):
            self.has_happened = False
            return True
        if not (self.has_happened or report.is_last or report.lower > 0):
            self.has_happened = time.monotonic() >= self._due or self._is_crowded(report)
        return self.has_happened

    @property
    def is_brief(self) -> bool:
        """Whether the working set should soon get the problem back.

        On short sparse rows the interior-point method finds a thin margin sooner than Newton's.
        """
        rows, sample = self._rows, self._sample
        unknowns = (rows.n_features + 1) * self._leads.n_scores
        is_short = sample.sparse and sample.matrix().nnz < LONG_ROW * len(sample)
        return is_short and unknowns <= LARGEST_STORED and self._due == np.inf

    def _is_crowded(self, report: Report) -> bool:
        rows, leads = self._rows, self._leads
        unknowns = (rows.n_features + 1) * (leads.n_classes - 1)
        support = min(report.n_support, unknowns)  # an interior point gives weight to every row
        if rows.n_rows <= rows.n_features:
            return False  # so few rows are separable, unless some are dependent
        if support >= LARGE_SUPPORT:
            return True
        if support < SMALL_SUPPORT or report.incumbent is None:
            return False
        if self._sample.sparse:  # so many rows see only some of the columns
            seen = int(np.count_nonzero(column_extents(rows.sample(support).matrix())))
            unknowns = (seen + 1) * (leads.n_classes - 1)
        if support < SUPPORT_SHARE * unknowns:
            return False
        shortfalls = leads.shortfalls(leads.coordinates(report.incumbent.point), self._sample)
        return bool(np.mean(np.atleast_2d(shortfalls).max(axis=0) >= 1) > FEW_ERRORS)

    @cached_property
    def _sample(self) -> Block:
        return self._rows.sample(SAMPLE_ROWS)
