"""The softmax gradient estimator: propose from maintained values, and correct by rejection.

The proposal changes only when the lowest level is refreshed, so proposals are drawn here in
batches. The compiled loop accepts or rejects each one at the query point of that moment.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..data.arrays import Array
from ..native.levels import Softmax
from ..native.walks import Tangents, Walk
from .maintenance import Level, Maintenance

SMALLEST_BATCH = 32  # draws. A batch doubles while it is used up, since a refresh wastes the rest.
LARGEST_BATCH = 8192  # At this, the work in Python is a small part of a batch.
BATCH_ENTRIES = 2**24  # the work of one visit to the compiled loop, which hears no Ctrl-C
FEWEST_DRAWS = 4  # in a batch, however long a row is
# The last batch has this many times the draws that its steps should take, and these few more.
SPARE_SHARE = 1.25
SPARE_DRAWS = 8
# A batch that went worse than this shows that the maintained values are off.
WORST_ACCEPTANCE = 0.25  # of the rate that exact values would give
WORST_OVERFLOW = 0.08  # the share of draws whose probability of acceptance exceeded 1
STRAY_OVERFLOWS = 2  # are allowed besides, since in a short batch they say little


@dataclass(frozen=True)
class Draws:
    """Proposals for `Walk.run`. The 2-D arrays have a row per group and a column per draw.

    Attributes
    ----------
    keys, slots, estimates : 2-D arrays
        Each function's key, its place in `tangents`, and the value that it was proposed with.
    allowances : 2-D array
        Standard exponential numbers. A draw is accepted if minus its log probability is less.
    mean_errors : array
        Each group's recent mean error, in temperatures. The loop updates it.
    tally : array
        The loop adds 1 here for each key that it steps with.
    """

    tangents: Tangents
    keys: Array
    slots: Array
    estimates: Array
    allowances: Array
    mean_errors: Array
    tally: Array
    temperature: float
    headroom: float
    two_sided: bool


class SoftmaxSampler:
    """Feeds a walk with functions drawn in proportion to ``exp(value / temperature)``.

    Attributes
    ----------
    draws, overflows : int
        The proposals examined, and those whose probability of acceptance exceeded 1. Only
        the latter bias the samples.
    """

    def __init__(self, maintenance: Maintenance, rng: np.random.Generator) -> None:
        self.maintenance, self._rng = maintenance, rng
        self.functions = functions = maintenance.functions
        self.n_keys = functions.n_rows * (2 if functions.two_sided else 1)
        self.draws = self.overflows = 0
        self._size = SMALLEST_BATCH
        self._level: Level | None = None
        self._proposals: list[Softmax] = []
        self._errors = np.zeros(len(functions.groups))

    def feed(self, walk: Walk, steps: int, radius: float, tally: Array) -> None:
        """Run the walk on one batch: to `steps` at most, and while it is within `radius`."""
        maintenance, x, first = self.maintenance, walk.point(), walk.samples
        level = maintenance.query(x)
        walk.watch(level.reference, maintenance.geometry.norm(x - level.reference))
        per_sample = math.exp(maintenance.accuracy.headroom)
        wanted = SPARE_DRAWS + int(SPARE_SHARE * per_sample * (steps * walk.batch - first))
        draws = self.draw(x, level, min(self._size, self._largest, wanted), tally)
        used, overflows = walk.run(draws, steps, radius, level.validity_radius)
        examined, most = int(used.sum()), int(used.max())
        self.draws += examined
        self.overflows += overflows
        self.functions.count_bytes(examined * self.functions.row_bytes)
        self._size = max(SMALLEST_BATCH, 2 * most, self._size // 2)
        starved = (walk.samples - first + 1) * per_sample < WORST_ACCEPTANCE * most
        if starved or overflows > STRAY_OVERFLOWS + WORST_OVERFLOW * examined:
            maintenance.distrust(walk.point())

    def draw(self, x: Array, level: Level, size: int, tally: Array) -> Draws:
        """`size` proposals for each group from the values of `level`, with tangents at `x`."""
        if level is not self._level:
            self._prepare(level)
        shape = (len(self._proposals), size)
        keys, estimates = np.empty(shape, dtype=np.int64), np.empty(shape)
        for group, proposal in enumerate(self._proposals):
            proposal.draw(self._rng.random(size), keys[group], estimates[group])
        two_sided, maintenance = self.functions.two_sided, self.maintenance
        tangents, slots = self.functions.tangents(x, keys >> 1 if two_sided else keys)
        return Draws(
            tangents=tangents,
            keys=keys,
            slots=slots,
            estimates=estimates,
            allowances=self._rng.standard_exponential(shape),
            mean_errors=self._errors,
            tally=tally,
            temperature=maintenance.temperature,
            headroom=maintenance.accuracy.headroom,
            two_sided=two_sided,
        )

    @property
    def _largest(self) -> int:
        functions, geometry = self.functions, self.maintenance.geometry
        by_memory = functions.batch_limit // len(functions.groups)
        by_time = BATCH_ENTRIES // max(geometry.step_cost(functions.row_length), 1)
        return max(FEWEST_DRAWS, min(LARGEST_BATCH, by_memory, by_time))

    def _prepare(self, level: Level) -> None:
        two_sided, temperature = self.functions.two_sided, self.maintenance.temperature
        self._level = level
        self._proposals = [
            Softmax(group.positions, group.values, two_sided, temperature) for group in level.groups
        ]
        self._errors[:] = 0
