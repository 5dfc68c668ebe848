"""The softmax gradient estimator: propose from maintained values, and correct by rejection.

The proposal changes only when the lowest level is refreshed, so proposals are drawn here in
batches. The compiled loop accepts or rejects each one at the query point of that moment.
"""

from dataclasses import dataclass

import numpy as np

from ..data.arrays import Array
from ..native.walks import Tangents, Walk
from .maintenance import Level, Maintenance

SMALLEST_BATCH = 32
LARGEST_BATCH = 8192
BATCH_ENTRIES = 2**24  # the work of one visit to the compiled loop, which hears no Ctrl-C
FEWEST_DRAWS = 4  # in a batch, however long a row is
# A batch that went worse than this shows that the maintained values are off.
WORST_ACCEPTANCE = 0.25  # of the rate that exact values would give
WORST_OVERFLOW = 0.08  # the share of draws whose probability of acceptance exceeded 1


@dataclass(frozen=True)
class Draws:
    """Proposals for `Walk.run`. The 2-D arrays have a row per group and a column per draw.

    Attributes
    ----------
    keys, slots, estimates : 2-D arrays
        Each function's key, its place in `tangents`, and the value that it was proposed with.
    allowances : 2-D array
        Standard exponential numbers. A draw is accepted if minus its log probability is less.
    levels : array
        Each group's recent mean error, in temperatures. The loop updates it.
    tally : array
        The loop adds 1 here for each key that it steps with.
    """

    tangents: Tangents
    keys: Array
    slots: Array
    estimates: Array
    allowances: Array
    levels: Array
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
        by_memory = functions.batch_limit // len(functions.groups)
        by_time = BATCH_ENTRIES // max(maintenance.geometry.step_cost(functions.row_length), 1)
        self._largest = max(FEWEST_DRAWS, min(LARGEST_BATCH, by_memory, by_time))
        self._batch = min(SMALLEST_BATCH, self._largest)
        self._level: Level | None = None
        self._proposals: list[tuple[Array, Array, Array]] = []
        self._errors = np.zeros(len(functions.groups))

    def feed(self, walk: Walk, steps: int, radius: float, tally: Array) -> None:
        """Run the walk on one batch: to `steps` at most, and while it is within `radius`."""
        maintenance, x, first = self.maintenance, walk.point(), walk.steps
        level = maintenance.query(x)
        walk.watch(level.reference, maintenance.geometry.norm(x - level.reference))
        per_step = np.exp(maintenance.accuracy.headroom)
        size = min(self._batch, 8 + int(1.25 * per_step * (steps - first)))
        used, overflows = walk.run(self.draw(x, level, size, tally), steps, radius, level.leash)
        examined, most = int(used.sum()), int(used.max())
        self.draws += examined
        self.overflows += overflows
        self.functions.count(examined)
        self._batch = min(self._largest, max(SMALLEST_BATCH, 2 * most, self._batch // 2))
        starved = (walk.steps - first + 1) * per_step < WORST_ACCEPTANCE * most
        if starved or overflows > 2 + WORST_OVERFLOW * examined:
            maintenance.distrust(walk.point())

    def draw(self, x: Array, level: Level, size: int, tally: Array) -> Draws:
        """`size` proposals for each group from the values of `level`, with tangents at `x`."""
        if level is not self._level:
            self._prepare(level)
        shape = (len(self._proposals), size)
        keys, estimates = np.empty(shape, dtype=np.int64), np.empty(shape)
        for group, (names, values, cumulative) in enumerate(self._proposals):
            chosen = cumulative[:-1].searchsorted(self._rng.random(size) * cumulative[-1], "right")
            keys[group], estimates[group] = names[chosen], values[chosen]
        two_sided, maintenance = self.functions.two_sided, self.maintenance
        tangents, slots = self.functions.tangents(x, keys >> 1 if two_sided else keys)
        return Draws(
            tangents=tangents,
            keys=keys,
            slots=slots,
            estimates=estimates,
            allowances=self._rng.standard_exponential(shape),
            levels=self._errors,
            tally=tally,
            temperature=maintenance.temperature,
            headroom=maintenance.accuracy.headroom,
            two_sided=two_sided,
        )

    def _prepare(self, level: Level) -> None:
        self._level, self._proposals = level, []
        self._errors[:] = 0
        for group in level.groups:
            keys, values = group.positions, group.values
            if self.functions.two_sided:
                keys = np.concatenate([2 * keys, 2 * keys + 1])
                values = np.concatenate([values, -values])
            exponents = np.maximum((values - values.max()) / self.maintenance.temperature, -700)
            self._proposals.append((keys, values, np.exp(exponents).cumsum()))
