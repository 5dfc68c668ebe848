"""How many samples a descent draws, and in how many mirror steps it spends them."""

import math
from dataclasses import dataclass

from ..framework import Call
from .functions import Functions
from .geometry import Geometry
from .mirror_descent import FORGETTING

SAMPLES = 16.0  # of a descent, in units of (a G / (rho lambda))^2. A quarter of it was erratic.
FEWEST_STEPS = 16
# As many steps would do even for kinks, so curvature may ask for no more than this multiple of
# them. If that is too few the walk overshoots, which raises G and with it the number of steps.
CURVED_STEPS = 32
MOST_SAMPLES = 2.0**60  # the compiled loop counts in 64 bits
# After this many steps the running mean hardly moves in one, so further samples go in batches.
UNBATCHED_STEPS = 128
LARGEST_BATCH = 64  # At this, the mirror step is a small part of a batch's work.
# More samples make a calmer walk, which needs fewer refreshes and calls. So a descent draws at
# least as many as cost this share of the last call's refreshes.
SAMPLING_SHARE = 0.3

# Costs, in bytes that a pass reads in the same time.
REFRESH_COST = 128  # of screening a row and weighing it, beyond reading it
SAMPLE_READS = 10  # of a sample, in rows: three draws and a step, scattered and on one thread
SAMPLE_COST = 10_000  # of a sample, beyond reading its rows


@dataclass(frozen=True)
class Effort:
    """`steps` mirror steps of `batch` samples each. The accuracy asks for `needed` in all."""

    steps: int
    batch: int
    needed: float


def plan_effort(
    functions: Functions,
    geometry: Geometry,
    call: Call,
    damping: float,
    *,
    lipschitz: float,
    rows_refreshed: int,
    allowance: float,
) -> Effort:
    """The effort for gradients of size `lipschitz`, within an `allowance` of samples."""
    noise = max(FEWEST_STEPS, SAMPLES * (call.step * lipschitz / (call.reach * damping)) ** 2)
    stable = 2 * FORGETTING * call.step * call.fraction * functions.smoothness / damping
    most = min(max(FEWEST_STEPS, allowance), MOST_SAMPLES)
    stable = min(stable, CURVED_STEPS * noise)
    needed = min(max(noise, stable), most)
    if geometry.is_lazy(functions.row_length):
        return Effort(math.ceil(needed), 1, needed)
    refreshing = rows_refreshed * (functions.row_bytes + REFRESH_COST)
    affordable = SAMPLING_SHARE * refreshing / (SAMPLE_READS * functions.row_bytes + SAMPLE_COST)
    steps = min(needed, max(UNBATCHED_STEPS, needed / LARGEST_BATCH, stable))
    return Effort(math.ceil(steps), round(max(needed, affordable) / steps), needed)
